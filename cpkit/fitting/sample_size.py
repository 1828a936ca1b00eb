"""Warnings for samples that are too small for any rule to mend."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from cpkit.constants import CLUSTERS_PER_COEFFICIENT, FAILURES_PER_COEFFICIENT, FEW_CLUSTERS
from cpkit.exceptions import SmallSampleWarning, warn
from cpkit.inputs.sample import Sample


def warn_if_too_small(sample: Sample, causes: Iterable[int]) -> None:
    """Warn of too few clusters or known failures for a regression. `causes` has the cause of each coefficient."""
    n_coefficients = Counter(causes)
    most = max(n_coefficients.values(), default=0)

    # Too few independent units, which are clusters or small strata.
    if sample.clusters is not None:
        count = np.count_nonzero(np.bincount(sample.clusters, sample.weights))
        if FEW_CLUSTERS <= count < CLUSTERS_PER_COEFFICIENT * most:  # the sample has warned of fewer
            warn(
                f"There are only {count} clusters for {most} coefficients of one cause, so intervals and tests may "
                "not hold their level. Use fewer terms.",
                SmallSampleWarning,
            )
    elif sample.small_strata.all() and len(sample.strata) < max(FEW_CLUSTERS, CLUSTERS_PER_COEFFICIENT * most):
        warn(
            f"The strata are so small that each is one independent unit, and there are only {len(sample.strata)}, "
            "so intervals and tests may not hold their level.",
            SmallSampleWarning,
        )

    # Too few failures that are known to be of a cause.
    known = sample.codes >= 0
    counts = np.bincount(sample.codes[known], sample.subject_counts[known], minlength=len(sample.causes))
    scarce = []
    for cause, size in n_coefficients.items():
        if counts[cause] < FAILURES_PER_COEFFICIENT * size:
            noun = "coefficients" if size > 1 else "coefficient"
            scarce.append(f"cause {sample.causes[cause]!r} has {counts[cause]:g} for {size} {noun}")
    if scarce:
        warn(
            f"There are few failures of known cause: {', and '.join(scarce)}. With under {FAILURES_PER_COEFFICIENT} "
            "for each, intervals and tests may not hold their level. Use fewer terms, as with formula={cause: ...}.",
            SmallSampleWarning,
        )
