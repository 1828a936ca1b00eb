"""The table of counts under a plot."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from cpkit.display.layout import make_room, place_legend, width_for
from cpkit.display.style import wrapped
from cpkit.numerics.arrays import Array

# Distances, in points.
LINE = 11.5  # from one line of the table to the next
LETTER = 4.8  # the mean width of a letter
_TOP = 40.0  # from the axes down to the table
_GUTTER = 22.0  # from the rows' names across to the axes

_NAMES_PART = 0.33  # the most of a figure's width that the rows' names may take


class Row(NamedTuple):
    """A name, a function from times to the counts there, and the colour of the curve that they belong to."""

    name: Any
    counts: Callable[[Array], Array]
    colour: Any = None


Block = tuple[Any, Sequence[Row]]  # under a title, or None


def add_counts(ax: Axes, *blocks: Block) -> None:
    """Add blocks of rows to the table under the axes, and make room for it."""
    table = next((artist for artist in ax.artists if isinstance(artist, _Table)), None)
    if table is None:
        table = _Table(ax)
        ax.add_artist(table)
    table.blocks += blocks
    make_room(ax)
    place_legend(ax)


class _Table(Artist):
    """The table of counts. It is laid out when it is drawn, so that it follows any later change to the ticks."""

    def __init__(self, ax: Axes) -> None:
        super().__init__()
        self._ax = ax
        self.blocks: list[Block] = []
        self.set_clip_on(False)

    def get_children(self) -> list[Artist]:
        low, high = sorted(self._ax.get_xlim())
        ticks = self._ax.get_xticks()
        ticks = ticks[(low <= ticks) & (ticks <= high)]

        letters = int(np.clip(_NAMES_PART * width_for(self._ax) / LETTER, 14, 44))
        texts = []
        line = 0.0
        for title, rows in self.blocks:
            if title is not None:
                heading = wrapped(str(title), letters)
                texts.append(self._text(heading, None, line, fontweight="bold"))
                line += 1 + heading.count("\n")
            for name, counts, colour in rows:
                values = counts(ticks)
                digits = 1 if values.dtype.kind == "f" else 0
                name = wrapped(str(name), letters)
                texts.append(self._text(name, None, line, color=colour))
                texts += [self._text(f"{value:z.{digits}f}", tick, line) for tick, value in zip(ticks, values)]
                line += 1 + name.count("\n")
            line += 0.4  # the gap between blocks
        return texts

    def draw(self, renderer: Any) -> None:
        if self.get_visible():
            for text in self.get_children():
                text.draw(renderer)

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        return Bbox.union([text.get_window_extent(renderer) for text in self.get_children()])

    def _text(self, text: str, tick: float | None, line: float, **font: Any) -> Artist:
        """A piece of text on a line of the table: under a tick, or in the left margin if `tick` is None."""
        annotation = Annotation(
            text,
            xy=(tick or 0.0, 0.0),
            xytext=(-_GUTTER if tick is None else 0.0, -_TOP - LINE * line),
            xycoords=self._ax.transAxes if tick is None else self._ax.get_xaxis_transform(),
            textcoords="offset points",
            annotation_clip=False,
            horizontalalignment="right" if tick is None else "center",
            verticalalignment="top",
            fontsize=8.5,
            **font,
        )
        annotation.set_figure(self._ax.figure)
        return annotation
