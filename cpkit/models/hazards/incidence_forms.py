"""The three forms in which the jumps of hazards give survival and incidence."""

import numpy as np

from cpkit.constants import LOWEST_JUMP
from cpkit.numerics.arrays import Array

METHODS = ("exponential", "product-limit", "plug-in")


def survival(total: Array, method: str) -> Array:
    """Survival after each jump of the all-cause hazard, with time on the last axis."""
    total = np.maximum(total, LOWEST_JUMP)
    if method == "product-limit":
        return np.cumprod(np.maximum(1 - total, 0), axis=-1)
    return np.exp(-total.cumsum(axis=-1))


def conversion(total: Array, method: str) -> Array:
    """The chance of failing at a time, for someone at risk, per unit of the hazard's jump."""
    if method == "exponential":
        # (1 − exp(−h)) / h for a jump h, which tends to 1 as h does to 0.
        negated = -1e-300 - np.maximum(total, LOWEST_JUMP)
        return np.expm1(negated) / negated
    # A product-limit jump above 1 takes everyone who is left, and no more.
    return 1 / np.maximum(total, 1) if method == "product-limit" else np.ones_like(total)


def incidence_per_hazard(total: Array, method: str) -> Array:
    """What a cause's hazard jump is multiplied by to give its incidence jump."""
    factor = conversion(total, method)
    factor[..., 1:] *= survival(total[..., :-1], method)
    return factor


def conversion_slope(total: Array, factor: Array, method: str) -> Array:
    """The derivative of the `conversion`, which is `factor`, in the all-cause jump."""
    if method == "exponential":
        total = np.maximum(total, LOWEST_JUMP)
        # The closed form (exp(−h) − factor) / h cancels for a small jump h, so its Taylor series is used there.
        slope = total * (1 / 3 - total / 8) - 1 / 2
        is_large = np.abs(total) >= 1e-4
        return np.divide(np.exp(-total) - factor, total, out=slope, where=is_large)
    if method == "product-limit":
        return np.where(total > 1, -(factor**2), 0.0)
    return np.zeros_like(total)
