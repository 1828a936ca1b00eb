"""Residuals against time, with a smooth."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit.display.curves import draw_curve
from cpkit.display.style import line_style
from cpkit.numerics.arrays import Array

MOST_POINTS = 2_000


def draw_residuals(
    ax: Axes,
    times: Array,
    values: Array,
    weights: Array,
    level: float,
    smooth: pd.DataFrame,
    resampled: Sequence[Array],
    style: Mapping[str, Any],
) -> None:
    """The points, fainter where their weight is small, their smooth with its limits, and the level it should keep."""
    low, high = np.quantile(values, [0.01, 0.99])
    near = np.flatnonzero(np.abs(values - (low + high) / 2) <= 0.65 * (high - low))  # far ones would flatten the smooth
    shown = near[:: max(-(-len(near) // MOST_POINTS), 1)]
    opacity = 0.4 * np.minimum(np.abs(weights) / np.median(np.abs(weights)), 1)
    ax.scatter(times[shown], values[shown], s=6, color="0.45", alpha=opacity[shown] if len(shown) else 0, linewidths=0)
    line = line_style(0, 0, {"linewidth": 2, "label": "smooth", **style})
    for each in resampled:
        ax.plot(smooth.index.to_numpy(), each, color=line["color"], alpha=0.25, linewidth=0.7)
    draw_curve(ax, smooth["estimate"], smooth, False, line)
    ax.axhline(level, color="black", linestyle="--", linewidth=1, label="fitted constant")
