"""The forest plot: named rows of estimates with their intervals, for one model or several."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cpkit.display.curves import label_ratios
from cpkit.display.layout import make_room
from cpkit.display.numbers import capitalised
from cpkit.display.style import COLOURS, filled, literal, require_line_options, wrapped

Key = tuple[str, ...]  # a cause, a variable, any level, and until they are `told_apart` the variable's references
Value = TypeVar("Value")
Ordered = TypeVar("Ordered", bound=tuple[Any, ...])

_FONT = 9  # in points
_LINE = 12.0  # the height of a line of text, in points
_GAP = 0.35  # between rows, in lines
_INDENT = "    "
_MARKERS = "osD^v"
_REFERENCE_MARK: dict[str, Any] = {
    "linestyle": "none",
    "marker": "o",
    "markersize": 4,
    "color": "0.35",
    "markerfacecolor": "white",
    "zorder": 3,
}


class Entry(NamedTuple):
    """One model's part of a row: its text, and any estimate with its lower and upper limit."""

    text: str
    values: tuple[float, float, float] | None = None
    is_reference: bool = False


@dataclass(frozen=True)
class Model:
    """What one call draws. Its `name` is for the legend, and `quantity` for the axis. Intervals have a `level`."""

    entries: Mapping[Key, Entry]
    name: str
    quantity: str
    level: str | None
    as_ratios: bool
    style: Mapping[str, Any]


class _Row(NamedTuple):
    """A name on the vertical axis. A row that only names a cause or a variable has no key, and so no entries."""

    name: str
    key: Key | None = None
    is_cause: bool = False


class _Forest(Artist):
    """Remembers the models on some axes, so that they can be drawn again beside a new one."""

    def __init__(self) -> None:
        super().__init__()
        self.models: list[Model] = []
        self.parts: list[Any] = []
        self.set_in_layout(False)


def add_model(ax: Axes, model: Model, keep_size: bool) -> None:
    """Draw a model beside any that the axes already hold. Unless it is to `keep_size`, the figure grows to fit."""
    require_line_options(name for name in model.style if name not in inspect.signature(Axes.errorbar).parameters)
    forest = next((artist for artist in ax.artists if isinstance(artist, _Forest)), None)
    if forest is None:
        forest = _Forest()
        ax.add_artist(forest)

    # The new model may add rows, so rub out the earlier ones and draw them all again.
    for part in forest.parts:
        part.remove()
    models = [*forest.models, model]
    forest.models = models
    models = [replace(each, entries=own) for each, own in zip(models, told_apart([each.entries for each in models]))]
    centres, height, forest.parts = _lay_out(ax, models)
    handles = []
    for number, each in enumerate(models):
        parts, handle = _draw_model(ax, each, number, centres)
        forest.parts += parts
        handles.append(handle)
    forest.parts += _scale(ax, models)

    if len(models) > 1 or "label" in model.style:
        names = _legend_names(models)
        ax.legend(
            handles, names, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize=_FONT, borderaxespad=0.2
        )
    make_room(ax, (0.0, 0.0) if keep_size else (3.2, height * _LINE / 72))


def told_apart(models: Sequence[Mapping[Any, Value]]) -> list[dict[Any, Value]]:
    """Several models' rows, by keys that no longer end in the references against which their ratios are.

    Where the models differ in a variable's references, these join its name, so that unlike ratios share no row.
    """
    references: dict[tuple[Any, ...], dict[int, set[str]]] = {}
    for number, model in enumerate(models):
        for cause, variable, *_, against in model:
            if against:
                references.setdefault((cause, variable), {}).setdefault(number, set()).add(against)
    disputed = {key for key, by_model in references.items() if len(set(map(frozenset, by_model.values()))) > 1}

    def shown(cause: Any, variable: str, *rest: Any) -> tuple[Any, ...]:
        if rest[-1] and (cause, variable) in disputed:
            variable = f"{variable}, against {rest[-1]}"
        return cause, variable, *rest[:-1]

    return [{shown(*key): value for key, value in model.items()} for model in models]


def merged(orders: Iterable[Iterable[Ordered]]) -> list[Ordered]:
    """The keys of several models in one order, where those that begin alike stay together."""
    keys = list(dict.fromkeys(key for order in orders for key in order))

    # Sort by where a key's first part first appears, then by where its first two parts do, and so on.
    first_place: dict[tuple[Any, ...], int] = {}
    ranks = {}
    for place, key in enumerate(keys):
        ranks[key] = [first_place.setdefault(key[:depth], place) for depth in range(1, len(key) + 1)]
    return sorted(keys, key=lambda key: ranks[key])


def _rows(models: Sequence[Model]) -> list[_Row]:
    """The rows from top to bottom, with a heading for each cause and for each variable that has levels."""
    rows = []
    keys = merged(model.entries for model in models)
    for earlier, key in zip([("", "", ""), *keys], keys):
        cause, variable, level = key
        if cause != earlier[0]:
            rows.append(_Row(filled(cause, 38), is_cause=True))
        if level:
            if key[:2] != earlier[:2]:
                rows.append(_Row(filled(variable, 42)))
            rows.append(_Row(_INDENT + filled(level, 38).replace("\n", f"\n{_INDENT}"), key))
        else:
            rows.append(_Row(filled(variable, 42), key))
    return rows


def _lay_out(ax: Axes, models: Sequence[Model]) -> tuple[dict[tuple[Key, int], float], float, list[Any]]:
    """Name the rows on the vertical axis, whose unit is a line of text.

    Returns the centre of each entry by its key and its model's number, the total height, and the causes' grey strips.
    """
    rows = _rows(models)
    centres: dict[tuple[Key, int], float] = {}
    ticks = []
    strips = []
    top = 0.0
    for name, key, is_cause in rows:
        # A row has a line for each model that is in it, but a reference level that they all share is shown once.
        present = [number for number, model in enumerate(models) if key in model.entries]
        if key and all(models[number].entries[key].is_reference for number in present):
            present = present[:1]
        size = max(len(present), name.count("\n") + 1) + _GAP
        middle = top + size / 2
        ticks.append(middle)
        if key:
            for place, number in enumerate(present):
                centres[key, number] = middle + place - (len(present) - 1) / 2
        if is_cause:
            strips.append(ax.axhspan(top, top + size, color="0.93", linewidth=0, zorder=0))
        top += size

    ax.set_yticks(ticks, [literal(row.name) for row in rows], fontsize=_FONT, horizontalalignment="left")
    ax.set_ylim(top + _GAP, 0)
    for label, row in zip(ax.get_yticklabels(), rows):
        label.set_fontweight("bold" if row.is_cause else "normal")

    # The names are aligned on the left, so they must start as far from the axes as the widest is long.
    widest = max(label.get_window_extent().width for label in ax.get_yticklabels())
    ax.tick_params(axis="y", length=0, pad=widest * 72 / ax.figure.dpi + 8)
    ax.spines[["left", "right", "top"]].set_visible(False)
    return centres, top + _GAP, strips


def _draw_model(ax: Axes, model: Model, number: int, centres: Mapping[tuple[Key, int], float]) -> tuple[list[Any], Any]:
    """Draw one model's entries. Returns all that was drawn, and the handle for the legend."""
    placed = [(centres[key, number], entry) for key, entry in model.entries.items() if (key, number) in centres]

    # The estimates with their intervals. Matplotlib refuses an option that is given under both of its names.
    options: dict[str, Any] = {"fmt": _MARKERS[number % len(_MARKERS)], "capsize": 2 if model.level else 0}
    if "c" not in model.style:
        options["color"] = COLOURS[number % len(COLOURS)]
    if "ms" not in model.style:
        options["markersize"] = 5
    options.update(model.style)
    points = [(centre, *entry.values) for centre, entry in placed if entry.values]
    heights, estimate, lower, upper = np.reshape(points, (-1, 4)).T
    with np.errstate(invalid="ignore"):  # an extreme ratio is infinite
        bars = ax.errorbar(estimate, heights, xerr=[estimate - lower, upper - estimate], **options)

    # A hollow mark for each reference level.
    references = [centre for centre, entry in placed if entry.is_reference]
    parts: list[Any] = [bars, *ax.plot([_no_effect(model)] * len(references), references, **_REFERENCE_MARK)]

    # The text to the right of the axes, in the model's colour if there are several models.
    n_models = len({shown for _, shown in centres})
    colour = bars.lines[0].get_color() if n_models > 1 else "black"
    for centre, entry in placed:
        text = ax.annotate(
            literal(entry.text),
            xy=(1, centre),
            xytext=(8, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            annotation_clip=False,
            va="center",
            fontsize=_FONT,
            color="0.35" if entry.is_reference else colour,
        )
        parts.append(text)
    return parts, bars


def _scale(ax: Axes, models: Sequence[Model]) -> list[Line2D]:
    """Scale and name the horizontal axis, and return its lines of no effect."""
    nulls = {_no_effect(model) for model in models}
    lines = [ax.axvline(null, color="0.4", linestyle="--", linewidth=1, zorder=1) for null in nulls]

    scale = "log" if all(model.as_ratios for model in models) else "linear"
    if scale != ax.get_xscale():
        ax.set_xscale(scale)
    if scale == "log":
        entries = [entry for model in models for entry in model.entries.values()]
        values = np.array([1.0, *(value for entry in entries for value in entry.values or ())])
        values = values[np.isfinite(values) & (values > 0)]
        label_ratios(ax.xaxis, values.max() / values.min())

    # The no-break space keeps "95% interval" on one line.
    quantities = " or ".join(dict.fromkeys(model.quantity for model in models))
    levels = " or ".join(dict.fromkeys(model.level for model in models if model.level))
    notes = [f"{levels}\N{NO-BREAK SPACE}interval"] if levels else []
    if not all(model.level for model in models):
        notes.append("a penalised fit has no interval")
    label = wrapped(f"{capitalised(quantities)} ({'; '.join(notes)})", 48)
    ax.set_xlabel(label.replace("\N{NO-BREAK SPACE}", " "))
    return lines


def _no_effect(model: Model) -> float:
    return 1.0 if model.as_ratios else 0.0


def _legend_names(models: Sequence[Model]) -> list[str]:
    """The models' names. A name that several share is followed by the model's number."""
    names = [model.name for model in models]
    return [
        wrapped(name if names.count(name) == 1 else f"{name} ({number})", 60)
        for number, name in enumerate(names, start=1)
    ]
