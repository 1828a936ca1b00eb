"""Room for legends and tables, so that they neither cover the data nor squeeze the axes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.layout_engine import PlaceHolderLayoutEngine
from matplotlib.legend import Legend
from matplotlib.path import Path

LEAST_AXES = (5.0, 3.3)  # inches
SPOTS: tuple[Any, ...] = ("upper left", "lower right", "upper right", "lower left", "upper center")
HEADROOM, MOST_HEADROOM = 0.3, 1.0  # of the data's height: where the figure can widen instead, and where not
SMALLEST_FONT = 7.0  # in points
_GROWN = "cpkit-grown"


def make_room(ax: Axes, least: tuple[float, float] = LEAST_AXES) -> None:
    """Lay the figure out around what lies outside the axes. If they are alone in it, it grows to keep their size."""
    figure: Any = ax.figure.figure
    if isinstance(figure.get_layout_engine(), PlaceHolderLayoutEngine | None):
        figure.set_layout_engine("tight")
    if len(figure.axes) > 1 or not any(least):
        return
    outline: Any = ax.get_tightbbox()
    width, height = np.maximum(
        figure.get_size_inches(), np.array(least) + (outline.size - ax.bbox.size) / figure.dpi + 0.2
    )
    if _can_widen(ax):
        figure.set_gid(_GROWN)
        figure.set_figwidth(width)
    figure.set_figheight(height)
    figure.get_layout_engine().execute(figure)


def place_legend(ax: Axes) -> None:
    """Move the legend to where there are no data: a corner, a strip added above them, or else beside the axes."""
    if (legend := ax.get_legend()) is None:
        return
    legend.set_bbox_to_anchor(None)
    limits, scale = ax.get_ylim(), ax.yaxis.get_transform()
    low, high = scale.transform(np.array(limits))
    most = (HEADROOM if _can_widen(ax) else MOST_HEADROOM) * ax.get_autoscaley_on()
    for largest_font in (np.inf,) if _can_widen(ax) else (np.inf, SMALLEST_FONT):
        for text in [*legend.get_texts(), legend.get_title()]:
            text.set_fontsize(min(float(text.get_fontsize()), largest_font))
        for headroom in np.arange(0, most + 0.01, 0.1):
            if headroom:
                ax.set_ylim(top=scale.inverted().transform(np.array([high + headroom * (high - low)]))[0], auto=None)
            if _find_spot(ax, legend):
                return
        ax.set_ylim(limits, auto=None)
    legend.set_loc("upper left")
    legend.set_bbox_to_anchor((1, 1))
    make_room(ax, LEAST_AXES if _can_widen(ax) else (0.0, 0.0))


def finish_layout(axes: Sequence[Axes]) -> None:
    """Lay out a figure of panels, and place their legends again now that the panels have their sizes."""
    figure: Any = axes[0].figure.figure
    for legend in filter(None, (ax.get_legend() for ax in axes)):  # one beside its panel would shrink it
        legend.set_bbox_to_anchor(None)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    for ax in axes:
        place_legend(ax)


def _can_widen(ax: Axes) -> bool:
    """Whether the axes are alone in a figure whose width nobody chose."""
    figure: Any = ax.figure.figure
    is_default = list(figure.get_size_inches()) == list(rcParams["figure.figsize"])
    return len(figure.axes) == 1 and (is_default or figure.get_gid() == _GROWN)


def _find_spot(ax: Axes, legend: Legend) -> bool:
    shapes = list(_shapes(ax))
    for spot in SPOTS:
        legend.set_loc(spot)
        box = legend.get_window_extent().padded(ax.figure.dpi / 36)
        fits = box.width < ax.bbox.width and box.height < ax.bbox.height
        if fits and not any(
            box.count_contains(path.vertices) if filled is None else path.intersects_bbox(box, filled)
            for path, filled in shapes
        ):
            return True
    return False


def _shapes(ax: Axes) -> Iterator[tuple[Path, bool | None]]:
    """What is drawn, in pixels, and whether each is an area, a line or (None) loose points."""
    ax.get_xlim()  # which brings the scaling up to date
    for line in ax.lines:
        yield line.get_transform().transform_path(line.get_path()), None if line.get_linestyle() == "None" else False
    for patch in ax.patches:
        yield patch.get_transform().transform_path(patch.get_path()), True
    for collection in ax.collections:
        if isinstance(collection, PathCollection):
            yield Path(collection.get_offset_transform().transform(collection.get_offsets())), None
        else:
            yield from ((collection.get_transform().transform_path(path), True) for path in collection.get_paths())
