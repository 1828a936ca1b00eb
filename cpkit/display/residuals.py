"""Residuals against time, with a smooth."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cpkit.display.style import line_style
from cpkit.numerics.arrays import Array

SPAN = 0.5  # the share of the failures in each local fit, as in Fine and Gray's figure
MOST_POINTS = 2_000


def draw_residuals(
    ax: Axes,
    times: Array,
    values: Array,
    weights: Array,
    level: float,
    n_bootstraps: int,
    style: Mapping[str, Any],
) -> None:
    """The points, fainter where their weight is small, their smooth, and the level it should keep."""
    shown = slice(None, None, -(-len(times) // MOST_POINTS))
    opacity = 0.4 * np.minimum(np.abs(weights) / np.median(np.abs(weights)), 1)
    ax.scatter(times[shown], values[shown], s=6, color="0.45", alpha=opacity[shown], linewidths=0)
    grid, generator = np.unique(np.quantile(times, np.linspace(0, 1, 50))), np.random.default_rng(0)
    line = line_style(0, 0, {"linewidth": 2, "label": "smooth", **style})
    for _ in range(n_bootstraps):
        resampled = weights * generator.exponential(size=len(weights))
        ax.plot(grid, smooth(times, values, resampled, grid), color=line["color"], alpha=0.25, linewidth=0.7)
    ax.plot(grid, smooth(times, values, weights, grid), **line)
    ax.axhline(level, color="black", linestyle="--", linewidth=1, label="fitted constant")
    low, high = np.quantile(values, [0.01, 0.99])
    if high > low:  # a few far residuals would flatten the smooth
        ax.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper right")


def smooth(times: Array, values: Array, weights: Array, grid: Array) -> Array:
    """Weighted local linear regression with a tricube kernel. lifelines' lowess takes no weights and is quadratic."""
    fitted = []
    for centre in grid:
        distance = np.abs(times - centre)
        reach = 1.001 * (np.quantile(distance, SPAN) or distance.max() or 1.0)
        kernel = weights * np.maximum(1 - (distance / reach) ** 3, 0) ** 3
        basis = np.array([np.ones(len(times)), (times - centre) / reach])
        fitted.append(np.linalg.lstsq(basis * kernel @ basis.T, basis * kernel @ values, rcond=1e-10)[0][0])
    return np.array(fitted)
