"""Warnings for samples that are too small for any rule to mend."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from cpkit.constants import (
    CLUSTERS_AT_LEVEL,
    CLUSTERS_PER_COEFFICIENT,
    FAILURES_PER_COEFFICIENT,
    FEW_CLUSTERS,
    SUBJECTS_AT_LEVEL,
)
from cpkit.exceptions import SmallSampleWarning, warn
from cpkit.fitting.reading import ModelData
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array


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


def warn_if_levels_are_rare(data: ModelData) -> None:
    """Warn of each term that has a level with too few subjects, or too few clusters, for its limits to hold."""
    sample = data.sample
    rare = {}
    for cause, design in data.covariates.designs.items():
        for term, count in (design.smallest_groups or {}).items():
            if count < SUBJECTS_AT_LEVEL:
                rare[term] = f"{count:g} subject" + "s" * bool(count != 1)
        if sample.clusters is None:
            continue
        for term, names in design.encoder.terms.items():
            if term not in rare and all(name in (design.tally or {}) for name in names):
                count = _fewest_clusters(sample, data.matrices[cause][:, [design.names.index(name) for name in names]])
                if count < CLUSTERS_AT_LEVEL:
                    rare[term] = f"{count:g} cluster" + "s" * (count != 1)
    if rare:
        levels = ", and ".join(f"{term!r} has a level with only {count}" for term, count in rare.items())
        warn(
            f"The term {levels}. No rule makes the limits and p-values of so rare a level hold: they claim too much. "
            "Merge it with another level, or leave the term out.",
            SmallSampleWarning,
        )


def _fewest_clusters(sample: Sample, indicators: Array) -> int:
    """The number of clusters that hold the rarest level of a term, from its standardised columns of zeros and ones."""
    assert sample.clusters is not None
    counted = sample.weights > 0
    levels = (indicators[counted] > 0) @ np.arange(1, indicators.shape[1] + 1)
    size = levels.max() + 1
    counts = np.bincount(np.unique(sample.clusters[counted] * size + levels) % size)
    return int(counts[counts > 0].min())
