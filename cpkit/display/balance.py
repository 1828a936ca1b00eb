"""Standardised differences before and after weighting."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cpkit.display.layout import make_room, place_legend, width_for
from cpkit.display.style import line_style, literal, require_line_options, wrapped

_USUAL_LIMIT = 0.1  # a smaller standardised difference is usually taken as balance


def draw_balance(
    ax: Axes,
    tables: Mapping[str, pd.DataFrame],
    colours: list[int],
    reference: str,
    title: str,
    style: Mapping[str, Any],
) -> None:
    """For each group and covariate, draw a hollow mark at ``before``, joined to a full one at ``after``.

    The `title` of the legend is the groups' column, so their names do not repeat it.
    """
    require_line_options(style)
    for place, ((name, table), colour) in enumerate(zip(tables.items(), colours)):
        shift = 0.7 * ((place + 0.5) / len(tables) - 0.5)  # so that the groups do not cover each other
        rows = np.arange(len(table)) + shift
        marks = {"linestyle": "none", "marker": "osD^v"[place % 5], "markersize": 5, "label": literal(name)}
        look = line_style(colour, 0, marks | dict(style))
        ax.hlines(rows, table["before"], table["after"], color=look["color"], linewidth=0.7, alpha=0.5)
        hollow: dict[str, Any] = {**look, "markerfacecolor": "white", "label": None}
        ax.plot(table["before"], rows, **hollow)
        ax.plot(table["after"], rows, **look)

    ax.axvline(0, color="0.35", linewidth=0.9, zorder=1)
    ax.axvspan(-_USUAL_LIMIT, _USUAL_LIMIT, color="0.92", linewidth=0, zorder=0, label=f"within {_USUAL_LIMIT}")
    is_narrow = width_for(ax) < 300  # in points
    ax.set_yticks(range(len(table)), [wrapped(name, 18 if is_narrow else 36) for name in table.index])
    quantity = f"Standardised difference from {title} = {reference}"
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=wrapped(quantity, 26 if is_narrow else 66))

    keys = [
        Line2D([], [], color="0.3", linestyle="none", marker="o", markersize=5, markerfacecolor=fill, label=label)
        for label, fill in (("before weighting", "white"), ("after weighting", "0.3"))
    ]
    handles = [*ax.get_legend_handles_labels()[0], *keys]
    font: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small"}
    ax.legend(handles=handles, title=wrapped(title, 44), frameon=False, alignment="left", **font)
    make_room(ax)
    place_legend(ax)
