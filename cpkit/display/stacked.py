"""Cumulative incidences piled on one another."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import cbook, colors
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from cpkit.display.layout import place_legend
from cpkit.display.style import COLOURS, literal
from cpkit.numerics.arrays import Array

HATCHES = ("", "//", "..", "\\\\", "xx", "||")  # so that the layers differ in greyscale too


def draw_stacked(
    ax: Axes,
    times: Array,
    heights: Sequence[Array],
    names: Sequence[str],
    time_label: str,
    title: Any,
    styling: Mapping[str, Any],
) -> None:
    """One layer for each step function, the first lowest."""
    edges, layers = np.cumsum([np.zeros(len(times)), *heights], axis=0), []
    for place, name in enumerate(names):
        colour = COLOURS[place % len(COLOURS)]
        look = {"facecolor": colors.to_rgba(colour, 0.45), "edgecolor": colour, "hatch": HATCHES[place % len(HATCHES)]}
        options: dict[str, Any] = {"step": "post", "label": literal(name), **({} if "color" in styling else look)}
        options |= cbook.normalize_kwargs(dict(styling), Collection)
        layers.append(ax.fill_between(times, edges[place], edges[place + 1], **options))
    ax.set(xlabel=literal(time_label), ylabel="Cumulative incidence, stacked")
    ax.margins(x=0)
    ax.set_ylim(bottom=0, auto=None)
    title = None if title is None else literal(title)
    ax.legend(handles=layers[::-1], title=title, frameon=False, alignment="left")
    place_legend(ax)


def share_legend(axes: Sequence[Axes], top: float) -> None:
    """Put stacked panels of the same causes on one scale, and keep the legend of the upper right one."""
    keeper = max(axes, key=lambda ax: (round(ax.get_position().x1, 3), ax.get_position().y1))
    for ax in axes:
        ax.set_ylim(0, top)
        if ax is not keeper:
            ax.legend_ = None
    place_legend(keeper)
