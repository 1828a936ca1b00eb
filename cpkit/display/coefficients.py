"""Coefficients with their intervals."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit.display.curves import label_ratios
from cpkit.display.style import COLOURS, cause_name, literal, mark_not_estimable, require_line_options


def draw_coefficients(ax: Axes, table: pd.DataFrame, label: str, as_ratios: bool, style: Mapping[str, Any]) -> None:
    """A forest plot of a table of (estimate, lower, upper), indexed by (cause, covariate).

    A row without limits is marked as not estimable, and has no say in the scale.
    """
    require_line_options(name for name in style if name not in inspect.signature(Axes.errorbar).parameters)
    estimable = table.notna().all(axis=1).to_numpy()
    values = np.where(estimable[:, None], table.to_numpy(), np.nan)
    values = np.exp(values) if as_ratios else values
    causes = table.index.get_level_values(0)
    for number, cause in enumerate(causes.unique()):
        rows = np.flatnonzero((causes == cause) & estimable)
        estimate, lower, upper = values[rows].T
        colour = {} if "c" in style else {"color": COLOURS[number % len(COLOURS)]}
        options = {"fmt": "osD^v"[number % 5], "capsize": 3, **colour, **style}
        ax.errorbar(estimate, rows, xerr=[estimate - lower, upper - estimate], **options)
    for row in np.flatnonzero(~estimable):
        mark_not_estimable(ax, 1 - (row + 0.5) / len(table))
    ax.axvline(float(as_ratios), color="0.4", linestyle="--", linewidth=1)
    ax.set_yticks(range(len(table)), [literal(f"{cause_name(cause)}: {term}") for cause, term in table.index])
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5))
    values = values[estimable]
    if as_ratios and values.size and values.max() > 4 * values.min():
        ax.set_xscale("log")
        label_ratios(ax.xaxis, values.max() / values.min())
