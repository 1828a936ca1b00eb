"""The scales on which intervals are made."""

from collections.abc import Callable

import numpy as np

from cpkit.exceptions import warn
from cpkit.numerics.arrays import Array

RANGES = {"plain": (-np.inf, np.inf), "log": (0.0, np.inf), "log-log": (0.0, 1.0)}

# For each scale: the transform to it, that transform's slope, and its inverse.
TRANSFORMS: dict[str, tuple[Callable[[Array], Array], ...]] = {
    "plain": (np.asarray, np.ones_like, np.asarray),
    "log": (np.log, np.reciprocal, np.exp),
    "log-log": (lambda p: np.log(-np.log(p)), lambda p: 1 / (p * np.log(p)), lambda x: np.exp(-np.exp(x))),
}


def within_range(estimate: Array, scale: str, quiet: bool = False) -> Array:
    """The estimate as it is reported: clipped to its range, with a warning if that is more than rounding."""
    low, high = RANGES[scale]
    if not quiet:
        outside = (estimate < low - 1e-9) | (estimate > high + 1e-9)
        if outside.any():
            warn(
                f"The estimate leaves its range [{low:g}, {high:g}], reaching {estimate[outside].flat[-1]:.4g}, and is "
                "clipped. Negative AIPW shares or cif_method='plug-in' can cause this; the defaults cannot."
            )
    return np.clip(estimate, low, high)


def bounds(estimate: Array, margins: Array, scale: str, near: Array | float = 0.0) -> tuple[Array, Array]:
    """The limits whose distances below and above, carried to the plain scale by the delta method, are `margins`.

    At an end of the range, or within `near` of one, it is the plain interval cut to the range.
    """
    low, high = RANGES[scale]
    below, above = margins
    with np.errstate(all="ignore"):  # the ends of the range are replaced below
        if scale == "plain":
            return estimate - below, estimate + above
        if scale == "log":
            # On the log scale, a distance is margin / estimate. It is capped so that the factor stays finite.
            factors = np.exp(np.minimum(margins / estimate, 300))
            lower, upper = estimate / factors[0], estimate * factors[1]
        else:
            # On the log(−log) scale, it is margin / |p·log p|, and the limits are powers of the estimate p.
            logs = np.log(estimate)
            factors = np.exp(-margins / (estimate * logs))
            lower, upper = np.exp(logs * factors[0]), np.exp(logs / factors[1])

    at_end = (estimate <= low + near) | (estimate >= high - 1e-12 - near)
    if at_end.any():
        lower[at_end] = np.maximum(estimate[at_end] - below[at_end], low)
        upper[at_end] = np.minimum(estimate[at_end] + above[at_end], high)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def monotone(estimate: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """A band with whatever no monotone curve could reach cut away, if the estimate only rises or only falls.

    A rising curve that is under the upper limit at a later time is under it now. So the band holds the same curves.
    """
    steps = np.diff(estimate)
    if (steps >= -1e-12).all() and (steps > 1e-12).any():
        return np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]
    if (steps <= 1e-12).all() and (steps < -1e-12).any():
        return np.maximum.accumulate(lower[::-1])[::-1], np.minimum.accumulate(upper)
    return lower, upper
