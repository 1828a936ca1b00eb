"""Drawing curves with their bands, and labelling their axes and legends."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullFormatter

from cpkit.display.layout import place_legend
from cpkit.display.style import filled, literal, require_line_options, wrapped
from cpkit.numerics.arrays import Array

_SHADE = 0.2  # a band's opacity
_LIGHTER = 0.4  # the fraction of that opacity which the limits outside a band have

# Labels by which artists are found again. No legend shows a label that starts with an underscore.
_BAND = "_band"
_OUTSIDE = "_outside"
_NO_EFFECT = "_no effect"


def draw_curve(
    ax: Axes,
    estimate: pd.Series,
    bounds: pd.DataFrame | None,
    step: bool,
    style: Mapping[str, Any],
    outside: Sequence[pd.DataFrame] = (),
) -> None:
    """Draw a line, and shade between its `bounds`. Limits `outside` the span of the bounds are shaded more lightly."""
    require_line_options(style)
    _release_title(ax)
    options = {"drawstyle": "steps-post" if step else "default", **style}
    options["label"] = literal(options.get("label", ""))
    (line,) = ax.plot(estimate.index.to_numpy(), estimate.to_numpy(), **options)

    look: dict[str, Any] = {"color": line.get_color(), "linewidth": 0}
    if bounds is not None:
        ax.fill_between(*_edges(bounds), step="post" if step else None, alpha=_SHADE, label=_BAND, **look)

    for limits in outside:
        limits = limits.dropna()
        if len(limits) < 2:
            continue
        times, lower, upper = cbook.pts_to_poststep(*_edges(limits)) if step else _edges(limits)
        outline = np.column_stack([np.r_[times, times[::-1]], np.r_[lower, upper[::-1]]])
        ax.add_artist(Polygon(outline, alpha=_SHADE * _LIGHTER, label=_OUTSIDE, **look))

        # Limits from the last few at risk may stretch the scale a little, but must not set it.
        values = estimate if bounds is None else pd.concat([estimate, bounds["lower"], bounds["upper"]])
        low, high = values.min(), values.max()
        stretch = (high - low) / 4
        ax.update_datalim(np.clip(outline, [-np.inf, low - stretch], [np.inf, high + stretch]))


def thin_shading(ax: Axes) -> None:
    """Lighten the bands where more than two would pile up and hide the lines."""
    artists = ax.get_children()
    n_bands = sum(artist.get_label() == _BAND for artist in artists)
    opacity = _SHADE * (2 / max(n_bands, 2)) ** 0.75
    for artist in artists:
        if artist.get_label() == _BAND:
            artist.set_alpha(opacity)
        elif artist.get_label() == _OUTSIDE:
            artist.set_alpha(opacity * _LIGHTER)


def mark_censored(ax: Axes, times: Array, values: Array, colour: Any, style: Mapping[str, Any]) -> None:
    """Put a tick on a curve wherever someone was censored."""
    look = {"linestyle": "none", "marker": "|", "markersize": 6, "markeredgewidth": 0.9, "color": colour}
    ax.plot(times, values, **look | cbook.normalize_kwargs(dict(style), Line2D))


def mark_no_effect(ax: Axes, level: float) -> None:
    """Draw a horizontal line at the level of no effect, unless there is one already."""
    if not any(line.get_label() == _NO_EFFECT and np.ravel(line.get_ydata())[0] == level for line in ax.lines):
        ax.axhline(level, color="0.35", linewidth=0.9, zorder=1.5, label=_NO_EFFECT)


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
        least_gap = 0.75 * np.log10(high / low) / max(axis.get_tick_space(), 1)
        decades = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        for steps in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3]):
            if np.diff(np.log10([*steps, 10])).min() >= least_gap and len(steps) * np.log10(high / low) < 10:
                return np.outer(10**decades, steps).ravel()
        return 10 ** decades[decades % np.ceil(least_gap) == 0]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return (v0, v1) if 0 < v0 < v1 < np.inf else (0.5, 2.0)


def annotate(
    ax: Axes,
    time_label: str,
    value_label: str,
    band: str | None,
    title: str | None = None,
    outside: str | None = None,
    notes: Sequence[str] = (),
) -> None:
    """Label the axes, and give the legend a title, the lines, the names of the shadings and any notes."""
    ax.set(xlabel=literal(time_label), ylabel=wrapped(value_label, 42))
    ax.margins(x=0)

    # Each shading has a grey patch, as do those of an earlier legend. A note has an invisible one.
    earlier = ax.get_legend()
    patches = [] if earlier is None else earlier.get_patches()
    opacities: dict[Any, float | None] = {patch.get_label(): patch.get_alpha() for patch in patches}
    opacities |= {band: 0.25, outside: 0.25 * _LIGHTER}
    opacities |= dict.fromkeys(map(literal, notes), 0.0)
    handles, _ = ax.get_legend_handles_labels()
    for name, opacity in opacities.items():
        if name and name not in [handle.get_label() for handle in handles]:
            handles.append(Patch(color="0.3", alpha=opacity, linewidth=0, label=name))
    if not handles:
        return

    labels = [filled(str(handle.get_label()), 44) for handle in handles]
    n_lines = sum(label.count("\n") + 1 for label in labels)
    look: dict[str, Any] = {"frameon": False, "alignment": "left", "labelspacing": 0.3}
    if n_lines > 4 or len(ax.figure.axes) > 1:
        look |= {"fontsize": "small", "title_fontsize": "small"}
    ax.legend(handles, labels, title=title and wrapped(title, 44), **look)
    place_legend(ax)


def _release_title(ax: Axes) -> None:
    """Move the legend's title into its lines' labels, before lines that it does not describe are added."""
    legend = ax.get_legend()
    if legend is None:
        return
    if title := legend.get_title().get_text().replace("\n", " "):
        for line in ax.lines:
            if not str(line.get_label()).startswith("_"):
                line.set_label(f"{line.get_label()}, {title}")
        legend.set_title("")


def _edges(bounds: pd.DataFrame) -> tuple[Array, Array, Array]:
    return bounds.index.to_numpy(), bounds["lower"].to_numpy(), bounds["upper"].to_numpy()
