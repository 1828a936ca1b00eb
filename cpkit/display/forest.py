"""The forest plot: named rows of estimates with their intervals, for one model or several."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D, ScaledTranslation, blended_transform_factory

from cpkit.display.curves import label_ratios
from cpkit.display.layout import make_room, width_for
from cpkit.display.numbers import capitalised
from cpkit.display.style import COLOURS, filled, literal, require_line_options, wrapped

Key = tuple[str, ...]  # a cause, a variable, any level, and until they are `told_apart` the variable's references
Value = TypeVar("Value")
Ordered = TypeVar("Ordered", bound=tuple[Any, ...])

# The sizes of text, in points, and the most letters in a line of a name. Each is tried until the plot has room.
_SIZES = ((9.0, 42), (8.0, 30), (7.0, 22), (6.5, 16))
_USUAL_WIDTH = 200.0  # of the axes, in points, in a figure that can widen
_LEAST_WIDTH = 85.0  # and in one that cannot
_GUTTER = 0.9  # between columns, in sizes of the text
_HINTING = 1.07  # on a screen, a name can be this much wider than its outline
_LINE = 4 / 3  # the height of a line, in sizes of the text
_GAP = 0.35  # between rows, in lines
_INDENT = "    "
_NO_BREAK = "\N{NO-BREAK SPACE}"  # which keeps "95% interval" on one line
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
    """One model's part of a row: its text, and any estimate with its lower and upper limit.

    `counts` and `notes` are more text, by the headings of their columns. The counts come before the plot, and the
    notes, such as p-values, come last. An entry whose key has no level shares the row that names the variable.
    """

    text: str
    values: tuple[float, float, float] | None = None
    is_reference: bool = False
    counts: Mapping[str, str] = MappingProxyType({})
    notes: Mapping[str, str] = MappingProxyType({})


@dataclass(frozen=True)
class Model:
    """What one call draws. Its `name` is for the legend, and `quantity` for the axis. Intervals have a `level`.

    The `counts` of its entries are shown if that is True, or if it is None and there is room for them.
    """

    entries: Mapping[Key, Entry]
    name: str
    quantity: str
    level: str | None
    as_ratios: bool
    style: Mapping[str, Any]
    counts: bool | None = None


class _Row(NamedTuple):
    """A name on the vertical axis. A row that only names a cause or a variable has no key, and so no entries."""

    name: str
    key: Key | None = None
    is_cause: bool = False


class _Column(NamedTuple):
    """A column of text: its cells by row and model, and its width in points."""

    heading: str
    cells: dict[tuple[Key, int], str]
    width: float


class _Table(NamedTuple):
    """The text around the axes, in one size of `font`: the rows' names, and the columns before and after the axes."""

    font: float
    rows: list[_Row]
    names_width: float
    before: list[_Column]
    after: list[_Column]

    @property
    def left(self) -> float:
        """How far the text reaches to the left of the axes, in points."""
        return self.names_width + _GUTTER * self.font + self.width_of(self.before)

    @property
    def right(self) -> float:
        """How far the text reaches to the right of the axes, in points."""
        return self.width_of(self.after)

    def width_of(self, columns: Sequence[_Column]) -> float:
        return sum(column.width + _GUTTER * self.font for column in columns)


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
        if part in ax.containers:  # Matplotlib 3.8 still lists error bars that are removed
            ax.containers.remove(part)
    models = [*forest.models, model]
    forest.models = models
    models = [replace(each, entries=own) for each, own in zip(models, told_apart([each.entries for each in models]))]
    table = _fitted_table(models, width_for(ax, keep_size))
    centres, height, forest.parts = _lay_out(ax, models, table)
    handles = []
    for number, each in enumerate(models):
        bars, references = _draw_model(ax, each, number, centres)
        forest.parts += [bars, references]
        handles.append(bars)
    colours = [bars.lines[0].get_color() for bars in handles] if len(models) > 1 else ["black"]
    forest.parts += _write_columns(ax, models, table, centres, colours)
    forest.parts += _scale(ax, models, table.font)

    if len(models) > 1 or "label" in model.style:
        look: dict[str, Any] = {"frameon": False, "fontsize": table.font, "borderaxespad": 0.2}
        ax.legend(handles, _legend_names(models), loc="lower left", bbox_to_anchor=(0, 1), **look)
    make_room(ax, (0.0, 0.0) if keep_size else (_USUAL_WIDTH / 72, height * _LINE * table.font / 72))


def keyed(rows: Iterable[tuple[Key, Entry]]) -> dict[Key, Entry]:
    """One model's entries by their keys. Where two terms were given one label, the later gains an invisible mark."""
    entries: dict[Key, Entry] = {}
    for (cause, variable, level, against), entry in rows:
        while any(key[:3] == (cause, variable, level) for key in entries):
            variable += "\N{ZERO WIDTH SPACE}"
        entries[cause, variable, level, against] = entry
    return entries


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


def _fitted_table(models: Sequence[Model], width: float) -> _Table:
    """The table in the largest text that leaves the axes room, out of a `width` in points. Counts may give way."""
    for with_counts in (True, False):
        for font, letters in _SIZES:
            table = _table(models, font, letters, with_counts)
            if table.left + table.right + _LEAST_WIDTH <= width:
                return table
    return table


def _table(models: Sequence[Model], font: float, letters: int, with_counts: bool) -> _Table:
    """The text of the models, with names of so many `letters` to a line."""
    quantities = {model.quantity for model in models}
    quantity = quantities.pop() if len(quantities) == 1 else "estimate"
    levels = _levels(models)
    heading = capitalised(f"{quantity} ({levels}{_NO_BREAK}CI)" if levels else quantity)

    # Gather the cells under their headings.
    before: dict[str, dict[tuple[Key, int], str]] = {}
    after: dict[str, dict[tuple[Key, int], str]] = {}
    for number, model in enumerate(models):
        shows_counts = with_counts if model.counts is None else model.counts
        for key, entry in model.entries.items():
            for name, text in entry.counts.items() if shows_counts else ():
                before.setdefault(name, {})[key, number] = text
            for name, text in {heading: entry.text, **entry.notes}.items():
                after.setdefault(name, {})[key, number] = text

    def column(name: str, cells: dict[tuple[Key, int], str]) -> _Column:
        # A heading is broken into lines that are about as wide as the cells, or a little wider if names are long.
        longest = max(letters // 12 + max(map(len, cells.values())), *map(len, name.split(" ")), letters // 3)
        name = filled(name, longest).replace(_NO_BREAK, " ")
        return _Column(name, cells, max(_width([name], font, "bold"), _width(cells.values(), font)))

    rows = _rows(models, letters)
    table = _Table(font, rows, 0.0, *([column(*item) for item in side.items()] for side in (before, after)))

    # A name that only heads other rows may run on over the columns of counts.
    spare = table.width_of(table.before)
    widths = [
        _width([name], font, "bold" if is_cause else "normal") - (0 if key else spare) for name, key, is_cause in rows
    ]
    return table._replace(names_width=_HINTING * max(widths))


def _width(texts: Iterable[str], font: float, weight: str = "normal") -> float:
    """The width of the longest line in some texts, in points."""
    properties = FontProperties(size=font, weight=weight)
    lines = {line.replace(_INDENT, "__") for text in texts for line in text.split("\n")}  # only ink is measured
    return max(text_to_path.get_text_width_height_descent(line, properties, ismath=False)[0] for line in lines)


def _rows(models: Sequence[Model], letters: int) -> list[_Row]:
    """The rows from top to bottom, with a heading for each cause and for each variable that has levels."""
    rows = []
    keys = merged(model.entries for model in models)
    for earlier, key in zip([("", "", ""), *keys], keys):
        cause, variable, level = key
        if cause != earlier[0]:
            rows.append(_Row(filled(cause, letters), is_cause=True))
        if level:
            if key[:2] != earlier[:2]:
                rows.append(_Row(filled(variable, letters)))
            rows.append(_Row(_INDENT + filled(level, letters - 2).replace("\n", f"\n{_INDENT}"), key))
        else:
            rows.append(_Row(filled(variable, letters), key))
    return rows


def _lay_out(ax: Axes, models: Sequence[Model], table: _Table) -> tuple[dict[tuple[Key, int], float], float, list[Any]]:
    """Name the rows on the vertical axis, whose unit is a line of text. The headings lie above its zero.

    Returns the centre of each entry by its key and its model's number, the total height, and what was drawn.
    """
    centres: dict[tuple[Key, int], float] = {}
    ticks = []
    parts = _strip(ax, table, -0.06, 0.06, "0.2")  # a rule under the headings
    top = 0.0
    for name, key, is_cause in table.rows:
        # A row has a line for each model that is in it, but a reference level that they all share is shown once.
        present = [number for number, model in enumerate(models) if key in model.entries]
        entries = [models[number].entries[key] for number in present if key]
        if all(entry.is_reference and entry == entries[0] for entry in entries):
            present = present[:1]
        size = max(len(present), name.count("\n") + 1) + _GAP
        middle = top + size / 2
        ticks.append(middle)
        if key:
            for place, number in enumerate(present):
                centres[key, number] = middle + place - (len(present) - 1) / 2
        if is_cause:
            parts += _strip(ax, table, top, size, "0.93")
        top += size

    # The names are aligned on the left, so they start as far from the axes as the text reaches.
    ax.set_yticks(ticks, [literal(row.name) for row in table.rows], fontsize=table.font, horizontalalignment="left")
    for label, row in zip(ax.get_yticklabels(), table.rows):
        label.set_fontweight("bold" if row.is_cause else "normal")
    ax.tick_params(axis="y", length=0, pad=table.left)
    ax.spines[["left", "right", "top"]].set_visible(False)

    headings = max(column.heading.count("\n") + 1 for column in [*table.before, *table.after]) + _GAP
    ax.set_ylim(top + _GAP, -headings)
    return centres, headings + top + _GAP, parts


def _strip(ax: Axes, table: _Table, top: float, height: float, colour: str) -> list[Any]:
    """Colour a strip across the axes and the text on both sides of them."""
    in_points = Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans
    in_axes: Any = ax.transAxes
    pieces = [
        (in_axes, 1.0),
        (in_points + ScaledTranslation(0, 0, in_axes), -table.left),
        (in_points + ScaledTranslation(1, 0, in_axes), table.right),
    ]
    look: dict[str, Any] = {"color": colour, "linewidth": 0, "antialiased": False, "clip_on": False, "in_layout": False}
    strips = []
    for across, width in pieces:
        transform = blended_transform_factory(across, ax.transData)
        strips.append(ax.add_artist(Rectangle((0, top), width, height, transform=transform, zorder=0, **look)))
    return strips


def _draw_model(ax: Axes, model: Model, number: int, centres: Mapping[tuple[Key, int], float]) -> tuple[Any, Line2D]:
    """Draw one model's entries. Returns the estimates with their bars, and the marks of the reference levels."""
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
    (marks,) = ax.plot([_no_effect(model)] * len(references), references, **_REFERENCE_MARK)
    return bars, marks


def _write_columns(
    ax: Axes, models: Sequence[Model], table: _Table, centres: Mapping[tuple[Key, int], float], colours: Sequence[Any]
) -> list[Any]:
    """Write each column's cells, in their models' `colours`, and then its heading."""
    texts = []

    def write(text: str, side: int, offset: float, height: float, **look: Any) -> None:
        place: dict[str, Any] = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        look = {"ha": "left" if side else "right", "va": "center_baseline", "fontsize": table.font, **look}
        texts.append(ax.annotate(literal(text), (side, height), (offset, 0), annotation_clip=False, **place, **look))

    # Work outwards from the axes, first to the right and then to the left.
    for side, direction, columns in [(1, 1, table.after), (0, -1, table.before[::-1])]:
        for place, (heading, cells, _) in enumerate(columns):
            offset = direction * (table.width_of(columns[:place]) + _GUTTER * table.font)
            shown = cells.keys() & centres.keys()
            for key in dict.fromkeys(key for key, _ in cells):
                numbers = [number for number in range(len(models)) if (key, number) in shown]
                if not side and len({cells[key, number] for number in numbers}) == 1:  # the models share this count
                    middle = float(np.mean([centres[key, number] for number in numbers]))
                    write(cells[key, numbers[0]], side, offset, middle)
                    continue
                for number in numbers:
                    entry = models[number].entries[key]
                    colour = colours[number] if entry.text else "black"  # a note on its own is of all the models
                    if side and entry.is_reference:
                        colour = "0.35"
                    write(cells[key, number], side, offset, centres[key, number], color=colour)
            write(heading, side, offset, -_GAP / 2, va="bottom", fontweight="bold")
    return texts


def _scale(ax: Axes, models: Sequence[Model], font: float) -> list[Line2D]:
    """Scale and name the horizontal axis, and return its lines of no effect, which stop below the headings."""
    bottom, top = ax.get_ylim()
    look: dict[str, Any] = {"ymax": bottom / (bottom - top), "color": "0.4", "linestyle": "--", "linewidth": 1}
    lines = [ax.axvline(null, zorder=1, **look) for null in {_no_effect(model) for model in models}]

    scale = "log" if all(model.as_ratios for model in models) else "linear"
    if scale != ax.get_xscale():
        ax.set_xscale(scale)
    if scale == "log":
        label_ratios(ax.xaxis)

    quantities = " or ".join(dict.fromkeys(model.quantity for model in models))
    notes = [f"{levels}{_NO_BREAK}interval"] if (levels := _levels(models)) else []
    if not all(model.level for model in models):
        notes.append("a penalised fit has no interval")
    label = wrapped(f"{capitalised(quantities)} ({'; '.join(notes)})", 48)
    ax.set_xlabel(label.replace(_NO_BREAK, " "), fontsize=font)
    ax.tick_params(axis="x", labelsize=font)
    return lines


def _levels(models: Sequence[Model]) -> str:
    """The confidence levels of the models that have intervals."""
    return " or ".join(dict.fromkeys(model.level for model in models if model.level))


def _no_effect(model: Model) -> float:
    return 1.0 if model.as_ratios else 0.0


def _legend_names(models: Sequence[Model]) -> list[str]:
    """The models' names. A name that several share is followed by the model's number."""
    names = [model.name for model in models]
    return [
        wrapped(name if names.count(name) == 1 else f"{name} ({number})", 60)
        for number, name in enumerate(names, start=1)
    ]
