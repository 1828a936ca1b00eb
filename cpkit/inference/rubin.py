"""Rubin's rules for proper imputations."""

from collections.abc import Sequence

import numpy as np

from cpkit.inference.scales import RANGES, TRANSFORMS
from cpkit.numerics.arrays import Array, ratio


def pool(within: Array, between: Array, n_imputations: int) -> tuple[Array, Array]:
    """The total variance and its degrees of freedom, from the mean and the between-imputation variance."""
    added = (1 + 1 / n_imputations) * between
    fraction = ratio(added, within + added)
    return within + added, (n_imputations - 1) / np.maximum(fraction**2, 1e-12)


def pool_on_scale(estimates: Array, variances: Array, scale: str) -> tuple[Array, Array, Array]:
    """The estimate, its variance and their degrees of freedom, from tables of imputations by times.

    They are pooled on `scale` and carried back, unless some imputation is at an end of the scale's range.
    """
    forward, slope, back = TRANSFORMS[scale]
    count, (low, high) = len(estimates), RANGES[scale]
    plain = estimates.mean(axis=0), *pool(variances.mean(axis=0), estimates.var(axis=0, ddof=1), count)
    with np.errstate(all="ignore"):  # the ends are replaced below
        values, within = forward(estimates), (np.sqrt(variances) * slope(estimates)) ** 2
        variance, degrees = pool(within.mean(axis=0), values.var(axis=0, ddof=1), count)
        estimate = back(values.mean(axis=0))
        scaled = estimate, (np.sqrt(variance) / slope(estimate)) ** 2, degrees
    estimate, variance, degrees = np.where(((estimates > low) & (estimates < high - 1e-12)).all(axis=0), scaled, plain)
    return estimate, variance, np.nan_to_num(degrees, nan=np.inf)


def joint_increase(within: Array, between: Array, n_imputations: int) -> tuple[float, float]:
    """For a joint test: the mean relative increase in variance, and the degrees of freedom of F's denominator.

    They are Li, Raghunathan and Rubin's, which for one estimate give way to those of `pool`.
    """
    size, scales = len(within), ratio(1.0, np.sqrt(np.outer(np.diag(within), np.diag(within))))
    increase = (1 + 1 / n_imputations) * np.trace(np.linalg.pinv(within * scales) @ (between * scales)) / size
    odds, count = 1 / max(increase, 1e-6), size * (n_imputations - 1)
    if size == 1 or count <= 4:
        return increase, count * (1 + 1 / size) * (1 + odds) ** 2 / 2
    return increase, 4 + (count - 4) * (1 + (1 - 2 / count) * odds) ** 2


def typical_degrees(degrees: Sequence[Array | float | None]) -> Array:
    """The harmonic mean of the imputations' own degrees of freedom, where None stands for the normal distribution."""
    with np.errstate(divide="ignore"):
        return 1 / np.mean([0.0 if each is None else 1 / np.asarray(each) for each in degrees], axis=0)
