"""Colours, dashes and labels that read well in print, in greyscale and to colour-blind readers."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib import cbook, colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cpkit.display.numbers import NOT_ESTIMABLE

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito's
DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))


def axes(ax: Axes | None, figsize: tuple[float, float] | None = None) -> Axes:
    """The axes given, or else the current ones. A new figure has room for its labels."""
    from matplotlib import pyplot  # on demand, since importing it is slow

    if ax is None and not pyplot.get_fignums():
        pyplot.figure(figsize=figsize, layout="constrained")
    return pyplot.gca() if ax is None else ax


def panels(count: int, ax: Any = None, size: tuple[float, float] = (4.2, 3.3)) -> list[Axes]:
    """The `count` axes given, or else a new figure of so many, up to three across and each of `size` inches."""
    from matplotlib import pyplot

    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"This plot has {count} panels, but ax holds {np.size(ax)}. Give one Axes for each.")
        return list(np.ravel(ax))
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    figure = pyplot.figure(figsize=(size[0] * across, size[1] * down), layout="constrained")
    return [figure.add_subplot(down, across, place + 1) for place in range(count)]


def line_style(colour: int, dash: int, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The numbered colour and dash, under the user's own styling."""
    style = {
        "color": COLOURS[colour % len(COLOURS)],
        "linestyle": DASHES[dash % len(DASHES)],
        "linewidth": 1.6,
    }
    return style | cbook.normalize_kwargs(dict(overrides), Line2D)


def require_line_options(options: Iterable[str]) -> None:
    """Refuse any option that is not part of a Matplotlib line's styling."""
    for name in options:
        if not hasattr(Line2D, f"set_{name}"):
            raise TypeError(
                f"This plot has no option {name!r}. Besides those in its signature, it takes the styling of a "
                "Matplotlib line, such as color, linestyle, linewidth and label."
            )


def colours_of(colour_map: Any, count: int) -> list[dict[str, Any]]:
    """A style for each of `count` lines, which spreads them over a colour map. Without a map, the styles are empty."""
    if colour_map is None:
        return [{}] * count
    return [{"color": colormaps.get_cmap(colour_map)(place / max(count - 1, 1))} for place in range(count)]


def lines_drawn(ax: Axes) -> int:
    """How many labelled lines the axes hold, so that another can differ from them."""
    return sum(not str(line.get_label()).startswith("_") for line in ax.lines)


def name_of_axis(ax: Axes, quantity: str) -> str:
    """A name for the vertical axis that is true of any lines that were drawn under its present one."""
    earlier = ax.get_ylabel().replace("\n", " ").replace(r"\$", "$")
    if not earlier or lines_drawn(ax) < 2 or earlier == quantity:
        return quantity
    if f" or {quantity}".lower() in f" or {earlier}".lower():  # the axis names it already
        return earlier
    return f"{earlier} or {quantity[:1].lower()}{quantity[1:]}"


def mark_not_estimable(ax: Axes) -> None:
    """Write that there is nothing to draw."""
    backing = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 1}
    ax.text(0.5, 0.5, NOT_ESTIMABLE, transform=ax.transAxes, ha="center", va="center", color="0.3", bbox=backing)


def literal(text: Any) -> str:
    """Text that Matplotlib shows as typed: no mathematics, and not hidden by a leading underscore."""
    text = str(text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def wrapped(text: str, width: int = 60) -> str:
    """Text that is broken into lines, and that Matplotlib shows as typed."""
    return literal(filled(text, width))


def filled(text: str, width: int) -> str:
    """Text that is broken into lines, after a comma, a colon or a semicolon where it can be."""
    lines: list[str] = []
    for phrase in re.split("(?<=[,:;]) ", text):
        if lines and len(lines[-1]) + len(phrase) < width:
            lines[-1] += f" {phrase}"
        else:
            lines += textwrap.wrap(phrase, width)
    return "\n".join(lines)


def cause_name(cause: Any) -> str:
    """A cause's label if it is text, and otherwise a name such as "cause 1"."""
    return cause if isinstance(cause, str) else f"cause {cause}"


def coefficient_name(name: str) -> str:
    """A coefficient's name in plain words, such as "stage = 4" for ``C(stage)[T.4]``."""
    # Take the column out of C(...), with any contrasts after it.
    name = re.sub(r"\bC\(([^,()]+)(?:,[^\[]*)?\)(?=\[T\.)", r"\1", name)
    # Write out each level. A colon after it is an interaction.
    return re.sub(r"\[T\.(.*?)\](:|$)", lambda found: f" = {found[1]} × " if found[2] else f" = {found[1]}", name)


def profile_name(values: Mapping[Any, Any]) -> str:
    """A profile's values as a name, such as "age = 70, sex = F"."""
    parts = []
    for name, value in values.items():
        shown = f"{value + 0.0:.6g}" if isinstance(value, float) else value  # adding 0.0 turns −0.0 into 0.0
        parts.append(f"{name} = {shown}")
    return ", ".join(parts)
