"""The table of counts under a plot."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.layout_engine import PlaceHolderLayoutEngine
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from cpkit.display.style import literal
from cpkit.numerics.arrays import last_index, lookup

Rows = Sequence[tuple[str, pd.Series]]

LINE, TOP, GUTTER = 11.5, 40.0, 22.0  # in points


def add_counts(ax: Axes, title: Any, rows: Rows) -> None:
    """Add a block of named step functions to the axes' table, and make room for it."""
    table = next((artist for artist in ax.artists if isinstance(artist, _Table)), None)
    if table is None:
        ax.add_artist(table := _Table(ax))
    table.blocks.append((title, rows))
    figure = ax.figure.figure
    if len(figure.axes) == 1:  # a long table would squeeze the plot away
        lines = sum(len(block) + 1.5 for _, block in table.blocks)
        figure.set_figheight(max(figure.get_figheight(), 3.3 + (TOP + LINE * lines) / 72))
    if isinstance(figure.get_layout_engine(), PlaceHolderLayoutEngine | None):
        figure.set_layout_engine("tight")


class _Table(Artist):
    """Laid out when it is drawn, so that it follows the ticks as later curves or the user change them."""

    def __init__(self, ax: Axes) -> None:
        super().__init__()
        self._ax = ax
        self.blocks: list[tuple[Any, Rows]] = []
        self.set_clip_on(False)

    def get_children(self) -> list[Artist]:
        (low, high), ticks = sorted(self._ax.get_xlim()), self._ax.get_xticks()
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        texts, line = [], 0.0
        for title, rows in self.blocks:
            if title is not None:
                texts.append(self._text(literal(title), None, line, fontweight="bold"))
                line += 1
            for name, counts in rows:
                values = lookup(counts.to_numpy(float), last_index(counts.index.to_numpy(), ticks))
                digits = int(counts.dtype.kind == "f")
                texts.append(self._text(literal(name), None, line))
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
