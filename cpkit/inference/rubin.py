"""Rubin's rules for proper imputations."""

import numpy as np

from cpkit.inference.scales import RANGES, TRANSFORMS
from cpkit.numerics.arrays import Array, ratio


def pool(within: Array, between: Array, n_imputations: int) -> tuple[Array, Array]:
    """The total variance and its degrees of freedom, from the mean and the between-imputation variance."""
    # For m imputations, the total is W + (1 + 1/m)·B. Its degrees of freedom are (m − 1) / fraction².
    added = (1 + 1 / n_imputations) * between
    fraction = ratio(added, within + added)
    return within + added, (n_imputations - 1) / np.maximum(fraction**2, 1e-12)


def pool_on_scale(estimates: Array, variances: Array, scale: str) -> tuple[Array, Array, Array]:
    """The estimate, its variance and their degrees of freedom, from tables of imputations by times.

    They are pooled on `scale` and carried back, unless some imputation is at an end of the scale's range.
    """
    forward, slope, back = TRANSFORMS[scale]
    low, high = RANGES[scale]
    n_imputations = len(estimates)
    plain = estimates.mean(axis=0), *pool(variances.mean(axis=0), estimates.var(axis=0, ddof=1), n_imputations)

    # The delta method carries the variances to the scale, and their total back again.
    with np.errstate(all="ignore"):  # the ends are replaced below
        values = forward(estimates)
        within = (np.sqrt(variances) * slope(estimates)) ** 2
        variance, degrees = pool(within.mean(axis=0), values.var(axis=0, ddof=1), n_imputations)
        estimate = back(values.mean(axis=0))
        scaled = estimate, (np.sqrt(variance) / slope(estimate)) ** 2, degrees

    all_inside = ((estimates > low) & (estimates < high - 1e-12)).all(axis=0)
    estimate, variance, degrees = np.where(all_inside, scaled, plain)
    return estimate, variance, np.nan_to_num(degrees, nan=np.inf)


def joint_increase(within: Array, between: Array, n_imputations: int) -> tuple[float, float]:
    """For a joint test: the mean relative increase in variance, and the degrees of freedom of F's denominator.

    The formulas are Li, Raghunathan and Rubin's. For one estimate they give way to Rubin's own, as in `pool`.
    """
    # For k estimates and m imputations, the increase is (1 + 1/m)·trace(W⁻¹B)/k. W is inverted as a correlation.
    size = len(within)
    scales = ratio(1.0, np.sqrt(np.outer(np.diag(within), np.diag(within))))
    increase = (1 + 1 / n_imputations) * np.trace(np.linalg.pinv(within * scales) @ (between * scales)) / size

    reciprocal = 1 / max(increase, 1e-6)
    between_degrees = size * (n_imputations - 1)
    if size == 1 or between_degrees <= 4:
        return increase, between_degrees * (1 + 1 / size) * (1 + reciprocal) ** 2 / 2
    return increase, 4 + (between_degrees - 4) * (1 + (1 - 2 / between_degrees) * reciprocal) ** 2
