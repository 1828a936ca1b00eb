"""Curves with their bands."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from cpkit.display.style import literal, require_line_options, wrapped


def draw_curve(
    ax: Axes, estimate: pd.Series, bounds: pd.DataFrame | None, step: bool, style: Mapping[str, Any]
) -> None:
    """A line, and the region between the `bounds` in its colour."""
    require_line_options(style)
    release_title(ax)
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
    earlier = ax.get_legend()
    shadings = [] if earlier is None else [patch.get_label() for patch in earlier.get_patches()]
    for name in dict.fromkeys([*shadings, band]):
        if name and name not in [handle.get_label() for handle in handles]:
            handles.append(Patch(color="0.3", alpha=0.25, linewidth=0, label=name))
    if handles:
        labels = [textwrap.fill(str(handle.get_label()), 44) for handle in handles]
        # A long legend would cover the curves.
        beside: dict[str, Any] = (
            {"loc": "upper left", "bbox_to_anchor": (1, 1)} if "\n".join(labels).count("\n") > 7 else {}
        )
        ax.legend(handles, labels, title=title and wrapped(title, 44), frameon=False, alignment="left", **beside)


def release_title(ax: Axes) -> None:
    """Move the legend's title into its lines' labels, before lines that it does not describe are added."""
    legend = ax.get_legend()
    if legend is not None and (title := legend.get_title().get_text().replace("\n", " ")):
        for line in ax.lines:
            if not str(line.get_label()).startswith("_"):
                line.set_label(f"{line.get_label()}, {title}")
        legend.set_title("")
