"""The scales on which intervals are symmetric."""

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


def bounds(estimate: Array, margin: Array, scale: str, near: Array | float = 0.0) -> tuple[Array, Array]:
    """The interval whose half-width, carried to the plain scale by the delta method, is `margin`.

    At an end of the range, or within `near` of one, it is the plain interval cut to the range.
    """
    low, high = RANGES[scale]
    with np.errstate(all="ignore"):  # the ends of the range are replaced below
        if scale == "plain":
            return estimate - margin, estimate + margin
        if scale == "log":
            # On the log scale, the half-width is margin / estimate. It is capped so that the factor stays finite.
            factor = np.exp(np.minimum(margin / estimate, 300))
            lower, upper = estimate / factor, estimate * factor
        else:
            # On the log(−log) scale, it is margin / |p·log p|, and the limits are powers of the estimate p.
            logs = np.log(estimate)
            factor = np.exp(-margin / (estimate * logs))
            lower, upper = np.exp(logs * factor), np.exp(logs / factor)

    at_end = (estimate <= low + near) | (estimate >= high - 1e-12 - near)
    if at_end.any():
        lower[at_end] = np.maximum(estimate[at_end] - margin[at_end], low)
        upper[at_end] = np.minimum(estimate[at_end] + margin[at_end], high)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)
