"""The table of counts under a plot."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from cpkit.display.layout import make_room, place_legend
from cpkit.display.style import literal
from cpkit.numerics.arrays import Array

LINE, TOP, GUTTER = 11.5, 40.0, 22.0  # in points


class Row(NamedTuple):
    """A name, a function from times to the counts there, and the colour of the curve that they belong to."""

    name: Any
    counts: Callable[[Array], Array]
    colour: Any = None


Block = tuple[Any, Sequence[Row]]  # under a title, or None


def add_counts(ax: Axes, *blocks: Block) -> None:
    """Add to the axes' table, and make room for it."""
    table = next((artist for artist in ax.artists if isinstance(artist, _Table)), None)
    if table is None:
        ax.add_artist(table := _Table(ax))
    table.blocks += blocks
    make_room(ax)
    place_legend(ax)


class _Table(Artist):
    """Laid out when it is drawn, so that it follows the ticks as later curves or the user change them."""

    def __init__(self, ax: Axes) -> None:
        super().__init__()
        self._ax = ax
        self.blocks: list[Block] = []
        self.set_clip_on(False)

    def get_children(self) -> list[Artist]:
        (low, high), ticks = sorted(self._ax.get_xlim()), self._ax.get_xticks()
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        texts, line = [], 0.0
        for title, rows in self.blocks:
            if title is not None:
                texts.append(self._text(literal(title), None, line, fontweight="bold"))
                line += 1
            for name, counts, colour in rows:
                values = counts(ticks)
                digits = int(values.dtype.kind == "f")
                texts.append(self._text(literal(name), None, line, color=colour))
                texts += [self._text(f"{value:z.{digits}f}", tick, line) for tick, value in zip(ticks, values)]
                line += 1
            line += 0.4
        return texts

    def draw(self, renderer: Any) -> None:
        for text in self.get_children() if self.get_visible() else ():
            text.draw(renderer)

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        return Bbox.union([text.get_window_extent(renderer) for text in self.get_children()])

    def _text(self, text: str, tick: float | None, line: float, **font: Any) -> Artist:
        """Under a tick, or with none in the left margin."""
        annotation = Annotation(
            text,
            (tick or 0.0, 0.0),
            (-GUTTER if tick is None else 0.0, -TOP - LINE * line),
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
