"""Cumulative incidences piled on one another."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import cbook, colors
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from cpkit.display.curves import scale_as_probabilities
from cpkit.display.layout import finish_layout, place_legend
from cpkit.display.style import COLOURS, literal, wrapped
from cpkit.numerics.arrays import Array

_HATCHES = ("", "//", "..", "\\\\", "xx", "||")  # so that the layers differ in greyscale too


def draw_stacked(
    ax: Axes,
    times: Array,
    heights: Sequence[Array],
    names: Sequence[str],
    time_label: str,
    title: Any,
    stylings: Sequence[Mapping[str, Any]],
) -> None:
    """Draw one layer for each step function, with the first lowest."""
    edges = np.cumsum([np.zeros(len(times)), *heights], axis=0)
    layers = []
    for place, (name, styling) in enumerate(zip(names, stylings)):
        options: dict[str, Any] = {"step": "post", "label": literal(name)}
        if "color" not in styling:
            colour = COLOURS[place % len(COLOURS)]
            hatch = _HATCHES[place % len(_HATCHES)]
            options |= {"facecolor": colors.to_rgba(colour, 0.45), "edgecolor": colour, "hatch": hatch}
        options |= cbook.normalize_kwargs(dict(styling), Collection)
        layers.append(ax.fill_between(times, edges[place], edges[place + 1], **options))

    ax.set_xlabel(literal(time_label))
    ax.margins(x=0)
    scale_as_probabilities(ax)

    # The legend lists the layers from the top down, as they lie.
    size = "small" if len(ax.figure.axes) > 1 else None
    look: dict[str, Any] = {"frameon": False, "alignment": "left", "fontsize": size, "title_fontsize": size}
    title = None if title is None else wrapped(str(title), 44)
    ax.legend(layers[::-1], [wrapped(name, 44) for name in names[::-1]], title=title, **look)
    place_legend(ax)


def share_legend(axes: Sequence[Axes], top: float) -> None:
    """Put stacked panels of the same causes on the same scales, and keep the legend of the upper right one."""
    upper_right = max(axes, key=lambda ax: (round(ax.get_position().x1, 3), ax.get_position().y1))
    starts, ends = zip(*(ax.get_xlim() for ax in axes))
    for ax in axes:
        ax.set_xlim(min(starts), max(ends), auto=None)
        ax.set_ylim(0, top, auto=None)
        if ax is not upper_right:
            ax.legend_ = None
    finish_layout(axes)
    for ax in axes:  # the legend may have needed a strip above the data
        ax.set_ylim(upper_right.get_ylim())
