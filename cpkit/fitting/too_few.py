"""Warnings for samples that are too small for any rule to mend."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from cpkit.exceptions import SmallSampleWarning, warn
from cpkit.inputs.sample import Sample

FEWEST_CLUSTERS = 8
CLUSTERS_EACH, FAILURES_EACH = 2, 3  # for each coefficient of a cause


def question_clusters(sample: Sample, n_coefficients: int = 1) -> None:
    """Warn if there are too few clusters to estimate a variance from."""
    if sample.clusters is None:
        return
    count = np.count_nonzero(np.bincount(sample.clusters, sample.weights))
    if count < max(FEWEST_CLUSTERS, CLUSTERS_EACH * n_coefficients):
        each = f" for {n_coefficients} coefficients of one cause" * (n_coefficients > 1)
        warn(
            f"Column {sample.roles.cluster_col!r} has only {count} clusters{each}, so intervals and tests may not "
            "hold their level. If the comparison is within clusters, consider them as strata instead.",
            SmallSampleWarning,
        )


def question_size(sample: Sample, causes: Iterable[int]) -> None:
    """Warn of too few clusters or known failures for a regression. `causes` has the cause of each coefficient."""
    sizes, known = Counter(causes), sample.codes >= 0
    question_clusters(sample, max(sizes.values(), default=1))
    subjects = sample.weights if sample.frequencies else sample.weights > 0
    counts = np.bincount(sample.codes[known], subjects[known], len(sample.causes))
    scarce = [
        f"cause {sample.causes[cause]!r} has {counts[cause]:g} for {size} coefficient{'s' * (size > 1)}"
        for cause, size in sizes.items()
        if counts[cause] < FAILURES_EACH * size
    ]
    if scarce:
        warn(
            f"There are few failures of known cause: {', and '.join(scarce)}. With under {FAILURES_EACH} for each, "
            "intervals and tests may not hold their level. Use fewer terms, as with formula={cause: ...}.",
            SmallSampleWarning,
        )
