"""Drawing curves with their bands, and labelling their axes and legends."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import AutoLocator, FuncFormatter, Locator, MaxNLocator, NullFormatter

from cpkit.display.layout import place_legend
from cpkit.display.style import filled, literal, require_line_options, wrapped
from cpkit.numerics.arrays import Array

_SHADE = 0.2  # the opacity of the shading
_THIN = 0.6  # the width of a band's lines, in points

# Labels and ids by which artists are found again. No legend shows a label that starts with an underscore.
_SHADING = "_shading"
_BAND = "_band"
_NO_EFFECT = "_no effect"
_KEY = "cpkit-key"  # an entry of a legend that is no curve
_OF_GROUPS = "cpkit-groups"  # a legend whose title is the groups' column


def draw_curve(
    ax: Axes,
    estimate: pd.Series,
    bounds: pd.DataFrame | None,
    step: bool,
    style: Mapping[str, Any],
    band: pd.DataFrame | None = None,
) -> None:
    """Draw a line, shade between its pointwise `bounds`, and draw the limits of a simultaneous `band` as thin lines."""
    require_line_options(style)
    _release_title(ax)
    options = {"drawstyle": "steps-post" if step else "default", **style}
    options["label"] = literal(options.get("label", ""))
    (line,) = ax.plot(estimate.index.to_numpy(), estimate.to_numpy(), **options)

    colour = line.get_color()
    if bounds is not None:
        look: dict[str, Any] = {"color": colour, "linewidth": 0, "alpha": _SHADE, "label": _SHADING}
        ax.fill_between(*_edges(bounds), step="post" if step else None, **look)
    if band is not None and len(band):
        times, *limits = cbook.pts_to_poststep(*_edges(band)) if step else _edges(band)
        segments = [np.column_stack([times, limit]) for limit in limits]
        ax.add_collection(LineCollection(segments, colors=[colour], linewidths=_THIN, label=_BAND), autolim=False)


def thin_shading(ax: Axes) -> None:
    """Lighten the shadings where more than two would pile up and hide the lines."""
    shadings = [artist for artist in ax.collections if artist.get_label() == _SHADING]
    for shading in shadings:
        shading.set_alpha(_SHADE * (2 / max(len(shadings), 2)) ** 0.75)


def mark_censored(ax: Axes, times: Array, values: Array, colour: Any, style: Mapping[str, Any]) -> None:
    """Put a tick on a curve wherever someone was censored."""
    look = {"linestyle": "none", "marker": "|", "markersize": 6, "markeredgewidth": 0.9, "color": colour}
    ax.plot(times, values, **look | cbook.normalize_kwargs(dict(style), Line2D))


def mark_no_effect(ax: Axes, level: float) -> None:
    """Draw a horizontal line at the level of no effect, unless there is one already."""
    if not any(line.get_label() == _NO_EFFECT and np.ravel(line.get_ydata())[0] == level for line in ax.lines):
        ax.axhline(level, color="0.35", linewidth=0.9, zorder=1.5, label=_NO_EFFECT)


def mark_landmark(ax: Axes, time: float) -> None:
    """Put a tick, and so any numbers at risk, at the time from which curves start. A user's own ticks are kept."""
    if isinstance(ax.xaxis.get_major_locator(), AutoLocator):
        ax.xaxis.set_major_locator(_LandmarkLocator(time))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


class _LandmarkLocator(AutoLocator):
    """The usual ticks, with a landmark in place of any that would crowd it."""

    def __init__(self, landmark: float) -> None:
        super().__init__()
        self._landmark = landmark

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        is_clear = np.abs(ticks - self._landmark) > 0.7 * (ticks[1] - ticks[0])
        return np.sort(np.append(ticks[is_clear], self._landmark))


def scale_to(ax: Axes, steady: Array, shown: Array, earlier: Array) -> None:
    """Span the `steady` values and the `earlier` limits. The other values `shown` stretch the scale only a little."""
    steady = steady[np.isfinite(steady)]
    if len(steady) and np.ptp(steady):
        stretch = np.ptp(steady) / 2
        values = np.r_[earlier[np.isfinite(earlier)], shown.clip(steady.min() - stretch, steady.max() + stretch)]
        ax.dataLim.intervaly = np.nanmin(values), np.nanmax(values)
        ax.autoscale_view()


def scale_as_probabilities(ax: Axes) -> None:
    """Start the vertical axis at 0, and give it no ticks above 1. A user's own ticks are kept."""
    ax.set_ylim(bottom=0, auto=None)
    if isinstance(ax.yaxis.get_major_locator(), AutoLocator):
        ax.yaxis.set_major_locator(_ProbabilityLocator())


class _ProbabilityLocator(AutoLocator):
    """The usual ticks, without those above 1, where the axes may reach to make room for a legend."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        return ticks[ticks <= 1 + 1e-9] if vmax < 2 else ticks  # beyond that, the axes hold more than probabilities


def scale_as_ratios(ax: Axes, shown: Array, earlier: Array) -> None:
    """Use a log axis that spans 1, the `shown` values and the `earlier` limits, but not a ratio's first wild swings."""
    values = np.r_[1.0, shown, earlier]
    values = values[np.isfinite(values) & (values > 0)]
    ax.set_yscale("log")
    ax.dataLim.intervaly = max(values.min(), 1e-3), min(values.max(), 1e3)
    ax.autoscale_view()
    label_ratios(ax.yaxis)


def label_ratios(axis: Axis) -> None:
    """Put plain numbers on a log axis."""
    axis.set_major_locator(_RatioLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


class _RatioLocator(Locator):
    """Round ticks on a log axis, as many as its length has room for."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        if high / low < 2.5:
            return MaxNLocator(max(min(axis.get_tick_space(), 7), 2), steps=[1, 2, 5, 10]).tick_values(low, high)

        # Take the finest steps whose closest ticks stay apart.
        least_gap = 0.75 * np.log10(high / low) / max(axis.get_tick_space(), 3)
        decades = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        for steps in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3]):
            if np.diff(np.log10([*steps, 10])).min() >= least_gap and len(steps) * np.log10(high / low) < 10:
                return np.outer(10**decades, steps).ravel()
        return 10 ** decades[decades % np.ceil(least_gap) == 0]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return (v0, v1) if 0 < v0 < v1 < np.inf else (0.5, 2.0)


def name_axes(ax: Axes, across: str, up: str) -> None:
    """Name both axes. The vertical one's name is broken into lines that fit its height."""
    is_tall = ax.bbox.height / ax.figure.dpi > 3.1  # in inches
    ax.set(xlabel=literal(across), ylabel=wrapped(up, 42 if is_tall else 32))


def annotate(
    ax: Axes,
    time_label: str,
    value_label: str,
    shading: str | None,
    title: str | None = None,
    *,
    band: str | None = None,
    notes: Sequence[str] = (),
    groups: str | None = None,
) -> None:
    """Label the axes, and make a legend of the lines, the `shading`, the thin lines of a `band`, and any `notes`.

    A `title` says what the lines have in common. If they are `groups`, the name of that column is the title.
    """
    name_axes(ax, time_label, value_label)
    ax.margins(x=0)

    # The keys follow the lines, and those of an earlier legend are kept. A note has an invisible one.
    earlier = ax.get_legend()
    keys: list[Any] = [key for key in getattr(earlier, "legend_handles", []) if key and key.get_gid() == _KEY]
    if shading:
        keys.append(Patch(color="0.3", alpha=0.25, linewidth=0, label=shading))
    if band:
        keys.append(Line2D([], [], color="0.3", linewidth=_THIN, label=band))
    keys += [Patch(alpha=0, label=literal(note)) for note in notes]
    lines, names = ax.get_legend_handles_labels()
    named_keys = {key.get_label(): key for key in keys if key.get_label() not in names}
    if not lines and not named_keys:
        return

    # The groups' column is the title only while it is true of every line. The lines then need not repeat it.
    is_of_groups = bool(groups) and (earlier is None or earlier.get_title().get_text() == wrapped(str(groups), 44))
    if is_of_groups:
        title = groups
        names = [name.removeprefix(literal(f"{groups} = ")) for name in names]

    labels = [filled(name, 44) for name in [*names, *named_keys]]
    n_lines = sum(label.count("\n") + 1 for label in labels)
    look: dict[str, Any] = {"frameon": False, "alignment": "left", "labelspacing": 0.3}
    if n_lines > 4 or len(ax.figure.axes) > 1:
        look |= {"fontsize": "small", "title_fontsize": "small"}
    legend: Any = ax.legend([*lines, *named_keys.values()], labels, title=title and wrapped(title, 44), **look)
    legend.set_gid(_OF_GROUPS if is_of_groups else None)
    for key in legend.legend_handles[len(lines) :]:
        key.set_gid(_KEY)
    place_legend(ax)


def _release_title(ax: Axes) -> None:
    """Move the legend's title into its lines' labels, before lines that it does not describe are added."""
    legend = ax.get_legend()
    if legend is None or legend.get_gid() == _OF_GROUPS:  # a group's label stands alone
        return
    if title := legend.get_title().get_text().replace("\n", " "):
        for line in ax.lines:
            if not str(line.get_label()).startswith("_"):
                line.set_label(f"{line.get_label()}, {title}")
        legend.set_title("")


def _edges(bounds: pd.DataFrame) -> tuple[Array, Array, Array]:
    return bounds.index.to_numpy(), bounds["lower"].to_numpy(), bounds["upper"].to_numpy()
