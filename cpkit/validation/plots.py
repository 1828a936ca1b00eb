"""The plots of a validation. Each takes tables by model, and gives a model the same colour and dash."""

import textwrap
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from cpkit.display import style
from cpkit.display.curves import draw_curve
from cpkit.display.layout import place_legend
from cpkit.numerics.arrays import Array

Styles = Mapping[Hashable, dict[str, Any]]

_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "zorder": 1}
_MARKERS = "osD^vP"


class Calibration(NamedTuple):
    """One model's part of the plot. The tables are indexed by the predicted risk."""

    smooth: pd.DataFrame | None
    groups: pd.DataFrame
    risks: Array
    weights: Array


def free_axes(ax: Axes | None, figsize: tuple[float, float] | None) -> Axes:
    """The axes given, or the current ones if they are empty, or those of a new figure."""
    from matplotlib import pyplot  # on demand, since importing it is slow

    if ax is None and pyplot.get_fignums() and pyplot.gca().has_data():
        pyplot.figure(figsize=figsize, layout="constrained")
    return style.axes(ax, figsize)


def draw_calibration(ax: Axes, models: Mapping[Hashable, Calibration], styles: Styles, level: str) -> None:
    """Draw observed against predicted risk, above a histogram of each model's risks."""
    tables = [table for model in models.values() for table in (model.smooth, model.groups) if table is not None]
    top = min(1.0, 1.05 * max(max(table.index.max(), table["upper"].max()) for table in tables))
    edges = np.linspace(0, top, 61)
    depth = 0.07 * top  # of each histogram's strip, below zero

    for place, (name, (smooth, groups, risks, weights)) in enumerate(models.items()):
        # A model with no smooth curve gets an empty one, which keeps its name in the legend.
        colour = styles[name]["color"]
        line = pd.DataFrame(columns=groups.columns, dtype=float) if smooth is None else smooth
        draw_curve(ax, line["estimate"], bounds=line, step=False, style=styles[name])
        _draw_points(ax, groups, {"color": colour, "marker": _MARKERS[place % len(_MARKERS)], "linestyle": "none"})

        # The histogram. The few risks past the edge join the last bar.
        counts, _ = np.histogram(np.minimum(risks, top), edges, weights=weights)
        heights = np.where(counts > 0, np.maximum(0.9 * counts / counts.max(), 0.06), 0)  # no bar is too low to see
        floor = -depth * (place + 1.3)
        ax.stairs(floor + depth * heights, edges, baseline=floor, fill=True, color=colour)

    ax.plot([0, top], [0, top], label="ideal", **_GUIDE)
    ticks = [tick for tick in ax.xaxis.get_major_locator().tick_values(0, top) if 0 <= tick <= top]
    ax.set(xticks=ticks, yticks=ticks, xlim=(0, top), ylim=(-depth * (len(models) + 0.4), top))
    ax.set(xlabel="Predicted risk, with its spread", ylabel="Observed risk")
    ax.axhline(0, color="black", linewidth=0.6)
    groups_key = Line2D([], [], color="0.3", marker="o", markersize=4, linestyle="none", label="groups by risk")
    _legend(ax, groups_key, Patch(color="0.3", alpha=0.25, linewidth=0, label=f"{level} interval"))


def draw_roc(ax: Axes, curves: Mapping[Hashable, pd.Series], styles: Styles) -> None:
    """Draw each model's ROC curve, and the diagonal of chance."""
    for name, curve in curves.items():
        draw_curve(ax, curve, bounds=None, step=False, style=styles[name])
    ax.plot([0, 1], [0, 1], label="chance", **_GUIDE)
    ax.set(xlabel="1 − specificity", ylabel="Sensitivity", xlim=(-0.01, 1.01), ylim=(-0.01, 1.01))
    _legend(ax)


def draw_net_benefit(ax: Axes, curves: Mapping[Hashable, pd.Series], of_all: pd.Series, styles: Styles) -> None:
    """Draw each model's net benefit, beside that of treating all and that of treating none."""
    for name, curve in curves.items():
        draw_curve(ax, curve, bounds=None, step=False, style=styles[name])
    ax.plot(of_all.index.to_numpy(), of_all.to_numpy(), label="treat all", **_GUIDE)
    ax.plot(of_all.index.to_numpy(), np.zeros(len(of_all)), label="treat none", color="black", linewidth=0.9)

    top = max(curve.max() for curve in (of_all, *curves.values()))
    if top > 0:
        ax.set_ylim(-0.2 * top, 1.05 * top)  # treating all soon does so much harm as to flatten the rest
    ax.set(xlabel="Risk at which one treats", ylabel="Net benefit")
    ax.margins(x=0)
    _legend(ax)


def draw_measure(
    ax: Axes, tables: Mapping[Hashable, pd.DataFrame], landmark: tuple[float, str] | None, styles: Styles
) -> None:
    """Draw each model's estimates by time, moved a little apart so that their intervals can be seen."""
    for place, (name, table) in enumerate(tables.items()):
        times = table.index.to_numpy()
        shift = 0.008 * (np.ptp(times) or times[0]) * (place - (len(tables) - 1) / 2)
        line = {
            "marker": _MARKERS[place % len(_MARKERS)],
            **styles[name],
            "label": style.literal(styles[name]["label"]),
        }
        _draw_points(ax, table, line, shift)
        if len(times) == 1:
            ax.set(xticks=times, xlim=(0.9 * times[0], 1.1 * times[0] or 1))
    if landmark:
        value, label = landmark
        ax.axhline(value, label=label, **_GUIDE)
    _legend(ax)


def _draw_points(ax: Axes, table: pd.DataFrame, line: Mapping[str, Any], shift: float = 0.0) -> None:
    """Mark each estimate, with a vertical line for its interval."""
    places = table.index.to_numpy() + shift
    ax.plot(places, table["estimate"].to_numpy(), **{"markersize": 4, **line})
    ax.vlines(places, table["lower"].to_numpy(), table["upper"].to_numpy(), color=line["color"], linewidth=0.9)


def _legend(ax: Axes, *keys: Any) -> None:
    """Add a legend of the labelled lines, and of any more `keys`."""
    handles = [*ax.get_legend_handles_labels()[0], *keys]
    labels = [textwrap.fill(str(handle.get_label()), 30) for handle in handles]
    ax.legend(handles, labels, frameon=False, labelspacing=0.3, fontsize="small")
    place_legend(ax)
