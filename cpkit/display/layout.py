"""Room for legends and tables, so that they neither cover the data nor squeeze the axes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.layout_engine import PlaceHolderLayoutEngine
from matplotlib.legend import Legend
from matplotlib.path import Path
from matplotlib.transforms import Bbox, offset_copy

_LEAST_AXES = (5.0, 3.3)  # the width and height, in inches
_MARGIN = 0.2  # around a figure's contents, in inches
_SPOTS: tuple[Any, ...] = ("upper left", "lower right", "upper right", "lower left", "upper center")
_SMALL_FONT = 8.5  # in points, for a legend where the figure can widen instead
_SMALLEST_FONT = 7.0  # and where it cannot
_MOST_BESIDE = 0.35  # the part of the width that a legend beside the axes may take
_GROWN = "cpkit-grown"  # marks a figure whose width was set here, and not by the user

# The tallest strip that may be added above the data for a legend, as a fraction of their height.
_HEADROOM = 0.3  # where the figure can widen instead
_MOST_HEADROOM = 0.7  # where it cannot


def make_room(ax: Axes, least: tuple[float, float] = _LEAST_AXES) -> None:
    """Lay the figure out around what lies outside the axes. If they are alone in it, it grows to keep their size."""
    figure: Any = ax.figure.figure
    if isinstance(figure.get_layout_engine(), PlaceHolderLayoutEngine | None):
        figure.set_layout_engine("tight")
    if len(figure.axes) > 1 or not any(least):
        return

    # The figure must hold the least axes, all that lies around them, and a margin.
    outline: Any = ax.get_tightbbox()
    surroundings = (outline.size - ax.bbox.size) / figure.dpi
    wanted = np.array(least)
    if least == _LEAST_AXES and not _can_widen(ax):  # narrow axes need less height
        wanted *= np.clip((figure.get_figwidth() - surroundings[0]) / wanted[0], 0.7, 1)
    width, height = np.maximum(figure.get_size_inches(), wanted + surroundings + _MARGIN)
    if _can_widen(ax):
        figure.set_gid(_GROWN)
        figure.set_figwidth(width)
    figure.set_figheight(height)
    figure.get_layout_engine().execute(figure)


def width_for(ax: Axes, keep_size: bool = False) -> float:
    """The width, in points, that the axes and all around them may take. It is infinite if the figure can widen."""
    if _can_widen(ax) and not keep_size:
        return np.inf
    cell = ax.get_subplotspec()
    part = 1.0 if cell is None else len(cell.colspan) / cell.get_gridspec().ncols
    return 72 * (part * ax.figure.bbox.width / ax.figure.dpi - _MARGIN)


def place_legend(ax: Axes) -> None:
    """Move the legend to where there are no data: a corner, a strip added above them, or else outside the axes."""
    legend = ax.get_legend()
    if legend is None:
        return
    legend.set_bbox_to_anchor(None)

    # Heights are measured on the axis's own scale, which may be logarithmic. Limits that the user set are kept.
    limits = ax.get_ylim()
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(limits))
    most_headroom = _HEADROOM if _can_widen(ax) else _MOST_HEADROOM

    # Try ever taller strips, and then try them again with smaller text.
    smallest_font = _SMALL_FONT if _can_widen(ax) else _SMALLEST_FONT
    for largest_font, tallest in [(np.inf, _HEADROOM), (smallest_font, most_headroom)]:
        for text in [*legend.get_texts(), legend.get_title()]:
            text.set_fontsize(min(float(text.get_fontsize()), largest_font))
        for headroom in np.arange(0, tallest + 0.01, 0.1) if ax.get_autoscaley_on() else [0.0]:
            if headroom:
                (top,) = scale.inverted().transform(np.array([high + headroom * (high - low)]))
                ax.set_ylim(top=top, auto=None)
            if _find_spot(ax, legend):
                return
        ax.set_ylim(limits, auto=None)

    # There is no room inside, so the legend goes beside the axes. If it would squeeze them, it goes under all else.
    legend.set_loc("upper left")
    if 72 * legend.get_window_extent().width / ax.figure.dpi < _MOST_BESIDE * width_for(ax):
        legend.set_bbox_to_anchor((1, 1))
        make_room(ax, _LEAST_AXES if _can_widen(ax) else (0.0, 0.0))
        return
    others = [artist for artist in ax.get_default_bbox_extra_artists() if artist is not legend]
    outline: Any = ax.get_tightbbox(bbox_extra_artists=others)
    across, down = (outline.p0 - ax.bbox.p0) / ax.figure.dpi
    legend.set_bbox_to_anchor((0, 0), offset_copy(ax.transAxes, ax.figure.figure, across, down))
    make_room(ax)


def finish_layout(axes: Sequence[Axes]) -> None:
    """Lay out a figure of panels, and place their legends again now that the panels have their sizes."""
    figure: Any = axes[0].figure.figure
    for ax in axes:
        legend = ax.get_legend()
        if legend is not None:
            legend.set_bbox_to_anchor(None)  # a legend beside its panel would shrink the panel
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)
    for ax in axes:
        place_legend(ax)


def _can_widen(ax: Axes) -> bool:
    """Whether the axes are alone in a figure whose width nobody chose."""
    figure: Any = ax.figure.figure
    is_default = list(figure.get_size_inches()) == list(rcParams["figure.figsize"])
    return len(figure.axes) == 1 and (is_default or figure.get_gid() == _GROWN)


def _find_spot(ax: Axes, legend: Legend) -> bool:
    """Move the legend to the first spot inside the axes where it covers nothing, and say whether there was one."""
    shapes = list(_shapes(ax))
    for spot in _SPOTS:
        legend.set_loc(spot)
        box = legend.get_window_extent().padded(ax.figure.dpi / 36)  # by two points
        fits = box.width < ax.bbox.width and box.height < ax.bbox.height
        if fits and not any(_covers(box, path, kind) for path, kind in shapes):
            return True
    return False


def _covers(box: Bbox, path: Path, kind: str) -> bool:
    if kind == "points":
        return box.count_contains(path.vertices) > 0
    return path.intersects_bbox(box, filled=kind == "area")


def _shapes(ax: Axes) -> Iterator[tuple[Path, str]]:
    """Each thing that is drawn, as a path in pixels and its kind: "area", "line" or "points"."""
    ax.get_xlim()  # which brings the scaling up to date
    for line in ax.lines:
        kind = "points" if line.get_linestyle() == "None" else "line"
        yield line.get_transform().transform_path(line.get_path()), kind
    for patch in ax.patches:
        yield patch.get_transform().transform_path(patch.get_path()), "area"
    for collection in ax.collections:
        if isinstance(collection, PathCollection):
            yield Path(collection.get_offset_transform().transform(collection.get_offsets())), "points"
        else:
            kind = "line" if isinstance(collection, LineCollection) else "area"
            for path in collection.get_paths():
                yield collection.get_transform().transform_path(path), kind
