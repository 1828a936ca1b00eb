"""Residuals against time, with a smooth."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit.display.curves import draw_curve
from cpkit.display.style import line_style
from cpkit.numerics.arrays import Array

_MOST_POINTS = 2_000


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
    """Draw the residuals, their smooth with its limits, any `resampled` smooths, and the `level` of a constant fit."""
    # Leave out far points, which would flatten the smooth, and thin the rest evenly if there are many.
    low, high = np.quantile(values, [0.01, 0.99])
    near = np.flatnonzero(np.abs(values - (low + high) / 2) <= 0.65 * (high - low))
    stride = max(math.ceil(len(near) / _MOST_POINTS), 1)
    shown = near[::stride]

    # A point of small weight is fainter.
    opacity = 0.4 * np.minimum(np.abs(weights) / np.median(np.abs(weights)), 1)
    ax.scatter(times[shown], values[shown], s=6, color="0.45", alpha=opacity[shown] if len(shown) else 0, linewidths=0)

    line = line_style(0, 0, {"linewidth": 2, "label": "smooth", **style})
    for each in resampled:
        ax.plot(smooth.index.to_numpy(), each, color=line["color"], alpha=0.25, linewidth=0.7)
    draw_curve(ax, smooth["estimate"], bounds=smooth, step=False, style=line)
    ax.axhline(level, color="black", linestyle="--", linewidth=1, label="fitted constant")
