"""Coefficients with their intervals."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from cpkit.display.style import COLOURS, cause_name, literal, require_line_options


def draw_coefficients(ax: Axes, table: pd.DataFrame, label: str, as_ratios: bool, style: Mapping[str, Any]) -> None:
    """A forest plot of a table of (estimate, lower, upper), indexed by (cause, covariate)."""
    require_line_options(name for name in style if name not in inspect.signature(Axes.errorbar).parameters)
    values = np.exp(table.to_numpy()) if as_ratios else table.to_numpy()
    causes = table.index.get_level_values(0)
    for number, cause in enumerate(causes.unique()):
        rows = np.flatnonzero(causes == cause)
        estimate, lower, upper = values[rows].T
        colour = {} if "c" in style else {"color": COLOURS[number % len(COLOURS)]}
        options = {"fmt": "osD^v"[number % 5], "capsize": 3, **colour, **style}
        ax.errorbar(estimate, rows, xerr=[estimate - lower, upper - estimate], **options)
    ax.axvline(float(as_ratios), color="0.4", linestyle="--", linewidth=1)
    ax.set_yticks(range(len(table)), [literal(f"{cause_name(cause)}: {term}") for cause, term in table.index])
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5))
    if as_ratios and values.max() > 4 * values.min():
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if values.max() < 1e3 * values.min() else (1,)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
