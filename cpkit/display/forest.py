"""The forest plot: named rows of estimates with their intervals, for one model or several."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cpkit.display.curves import label_ratios
from cpkit.display.layout import make_room
from cpkit.display.numbers import capitalised
from cpkit.display.style import COLOURS, filled, literal, require_line_options, wrapped

Key = tuple[str, str, str]  # a cause, a variable and any level
Ordered = TypeVar("Ordered", bound=tuple[Any, ...])

FONT, LINE = 9, 12.0  # in points
GAP = 0.35  # between rows, in lines
INDENT = "    "


class Entry(NamedTuple):
    """One model's part of a row: its text, and any estimate with its lower and upper limit."""

    text: str
    values: tuple[float, float, float] | None = None
    is_reference: bool = False


@dataclass(frozen=True)
class Model:
    """What one call draws. Its `name` is for the legend, and `quantity` for the axis."""

    entries: Mapping[Key, Entry]
    name: str
    quantity: str
    level: str
    as_ratios: bool
    style: Mapping[str, Any]


class _Forest(Artist):
    """Remembers the models on some axes, so that they can be drawn again beside a new one."""

    def __init__(self) -> None:
        super().__init__()
        self.models: list[Model] = []
        self.parts: list[Any] = []
        self.set_in_layout(False)


def add_model(ax: Axes, model: Model, keep_size: bool) -> None:
    """Draw a model, dodging any that the axes already hold. Unless it is to `keep_size`, the figure grows to fit."""
    require_line_options(name for name in model.style if name not in inspect.signature(Axes.errorbar).parameters)
    forest = next((artist for artist in ax.artists if isinstance(artist, _Forest)), None)
    if forest is None:
        ax.add_artist(forest := _Forest())
    for part in forest.parts:
        part.remove()
    models = forest.models = [*forest.models, model]
    centres, height, forest.parts = _lay_out(ax, models)
    handles = []
    for number, each in enumerate(models):
        parts, handle = _draw_model(ax, each, number, centres)
        forest.parts += parts
        handles.append(handle)
    forest.parts += _scale(ax, models)
    if len(models) > 1 or "label" in model.style:
        names = [each.name for each in models]
        names = [wrapped(n if names.count(n) == 1 else f"{n} ({at + 1})", 60) for at, n in enumerate(names)]
        ax.legend(
            handles, names, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize=FONT, borderaxespad=0.2
        )
    make_room(ax, (0.0, 0.0) if keep_size else (3.2, height * LINE / 72))


def merged(orders: Iterable[Iterable[Ordered]]) -> list[Ordered]:
    """The keys of several models in one order, where those that begin alike stay together."""
    keys = list(dict.fromkeys(key for order in orders for key in order))
    first = {key[:depth]: place for place, key in reversed(list(enumerate(keys))) for depth in range(1, len(key) + 1)}
    return sorted(keys, key=lambda key: [first[key[:depth]] for depth in range(1, len(key) + 1)])


def _lay_out(ax: Axes, models: Sequence[Model]) -> tuple[dict[tuple[Key, int], float], float, list[Any]]:
    """Name the rows. Returns each model's place in each, the height in lines of text, and the headings' strips."""
    rows: list[tuple[str, bool, Key | None]] = []  # the name, whether it heads a cause, and the key of its entries
    keys = merged(model.entries for model in models)
    for earlier, key in zip([("", "", ""), *keys], keys):
        cause, variable, level = key
        rows += [(filled(cause, 38), True, None)] * (cause != earlier[0])
        rows += [(filled(variable, 42), False, None)] * (bool(level) and key[:2] != earlier[:2])
        rows.append(
            (INDENT + filled(level, 38).replace("\n", f"\n{INDENT}") if level else filled(variable, 42), False, key)
        )
    centres: dict[tuple[Key, int], float] = {}
    top, ticks, strips = 0.0, [], []
    for name, is_heading, own in rows:
        present = [number for number, model in enumerate(models) if own in model.entries]
        if own and all(models[number].entries[own].is_reference for number in present):
            present = present[:1]
        size = max(len(present), name.count("\n") + 1) + GAP
        ticks.append(top + size / 2)
        centres |= {(own, n): ticks[-1] + at - (len(present) - 1) / 2 for at, n in enumerate(present) if own}
        strips += [ax.axhspan(top, top + size, color="0.93", linewidth=0, zorder=0)] if is_heading else []
        top += size
    ax.set_yticks(ticks, [literal(name) for name, _, _ in rows], fontsize=FONT, horizontalalignment="left")
    ax.set_ylim(top + GAP, 0)
    for label, (_, is_heading, _) in zip(ax.get_yticklabels(), rows):
        label.set_fontweight("bold" if is_heading else "normal")
    widest = max(label.get_window_extent().width for label in ax.get_yticklabels())
    ax.tick_params(axis="y", length=0, pad=widest * 72 / ax.figure.dpi + 8)
    ax.spines[["left", "right", "top"]].set_visible(False)
    return centres, top + GAP, strips


def _draw_model(ax: Axes, model: Model, number: int, centres: Mapping[tuple[Key, int], float]) -> tuple[list[Any], Any]:
    rows = [(centres[key, number], entry) for key, entry in model.entries.items() if (key, number) in centres]
    heights, estimate, lower, upper = np.reshape([(at, *e.values) for at, e in rows if e.values], (-1, 4)).T
    colour = {} if "c" in model.style else {"color": COLOURS[number % len(COLOURS)]}
    size = {} if "ms" in model.style else {"markersize": 5}
    options: dict[str, Any] = {"fmt": "osD^v"[number % 5], "capsize": 2, **colour, **size, **model.style}
    with np.errstate(invalid="ignore"):  # an extreme ratio is infinite
        bars = ax.errorbar(estimate, heights, xerr=[estimate - lower, upper - estimate], **options)
    references = [at for at, entry in rows if entry.is_reference]
    hollow: dict[str, Any] = {
        "linestyle": "none",
        "marker": "o",
        "markersize": 4,
        "color": "0.35",
        "markerfacecolor": "white",
    }
    parts: list[Any] = [bars, *ax.plot([float(model.as_ratios)] * len(references), references, zorder=3, **hollow)]
    for at, entry in rows:
        ink = (
            "0.35" if entry.is_reference else bars.lines[0].get_color() if len({n for _, n in centres}) > 1 else "black"
        )
        place: dict[str, Any] = {
            "xycoords": ax.get_yaxis_transform(),
            "textcoords": "offset points",
            "annotation_clip": False,
        }
        parts.append(ax.annotate(literal(entry.text), (1, at), (8, 0), va="center", fontsize=FONT, color=ink, **place))
    return parts, bars


def _scale(ax: Axes, models: Sequence[Model]) -> list[Line2D]:
    """Set and name the axis, and return its lines of no effect."""
    nulls = {float(model.as_ratios) for model in models}
    values = np.array([*nulls, *(v for model in models for e in model.entries.values() for v in e.values or ())])
    values = values[np.isfinite(values) & ((values > 0) | (nulls != {1.0}))]
    lines = [ax.axvline(null, color="0.4", linestyle="--", linewidth=1, zorder=1) for null in nulls]
    if (scale := "log" if nulls == {1.0} else "linear") != ax.get_xscale():
        ax.set_xscale(scale)
    if scale == "log":
        label_ratios(ax.xaxis, values.max() / values.min())
    quantities, levels = (
        " or ".join(dict.fromkeys(getattr(m, name) for m in models)) for name in ("quantity", "level")
    )
    ax.set_xlabel(
        wrapped(f"{capitalised(quantities)} ({levels}\N{NO-BREAK SPACE}interval)", 48).replace(
            "\N{NO-BREAK SPACE}", " "
        )
    )
    return lines
