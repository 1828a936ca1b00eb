"""Curves with their bands."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from cpkit.plotting.style import literal, wrapped


def draw_curve(
    ax: Axes, estimate: pd.Series, bounds: pd.DataFrame | None, step: bool, style: Mapping[str, Any]
) -> None:
    """A line, and the region between the `bounds` in its colour."""
    options = {"drawstyle": "steps-post" if step else "default", **style}
    options["label"] = literal(options.get("label", ""))
    (line,) = ax.plot(estimate.index.to_numpy(), estimate.to_numpy(), **options)
    if bounds is not None:
        ax.fill_between(
            bounds.index.to_numpy(),
            bounds["lower"].to_numpy(),
            bounds["upper"].to_numpy(),
            step="post" if step else None,
            color=line.get_color(),
            alpha=0.2,
            linewidth=0,
        )


def annotate(ax: Axes, time_label: str, value_label: str, band: str | None, title: str | None = None) -> None:
    """Label the axes, and give the legend the lines, the name of the shading and a title."""
    ax.set(xlabel=literal(time_label), ylabel=literal(value_label))
    ax.margins(x=0)
    handles, _ = ax.get_legend_handles_labels()
    if band:
        handles.append(Patch(color="0.3", alpha=0.25, linewidth=0, label=band))
    if handles:
        ax.legend(handles=handles, title=title and wrapped(title, 48), frameon=False, alignment="left")
