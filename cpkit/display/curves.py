"""Curves with their bands."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from matplotlib.ticker import AutoLocator, FuncFormatter, LogLocator, NullFormatter

from cpkit.display.layout import place_legend
from cpkit.display.style import filled, literal, require_line_options, wrapped
from cpkit.numerics.arrays import Array

SHADE, LIGHTER = 0.2, 0.4  # a band's opacity, and the fraction of it that the limits outside a band have
_BAND, _OUTSIDE, _NO_EFFECT = "_band", "_outside", "_no effect"  # labels that no legend shows


def draw_curve(
    ax: Axes,
    estimate: pd.Series,
    bounds: pd.DataFrame | None,
    step: bool,
    style: Mapping[str, Any],
    outside: Sequence[pd.DataFrame] = (),
) -> None:
    """A line, the region between the `bounds` in its colour, and more lightly those `outside` their span."""
    require_line_options(style)
    release_title(ax)
    options = {"drawstyle": "steps-post" if step else "default", **style}
    options["label"] = literal(options.get("label", ""))
    (line,) = ax.plot(estimate.index.to_numpy(), estimate.to_numpy(), **options)
    look: dict[str, Any] = {"color": line.get_color(), "linewidth": 0}
    if bounds is not None:
        ax.fill_between(*_edges(bounds), step="post" if step else None, alpha=SHADE, label=_BAND, **look)
    for limits in outside:
        if len(limits := limits.dropna()) > 1:
            times, lower, upper = cbook.pts_to_poststep(*_edges(limits)) if step else _edges(limits)
            outline = np.column_stack([np.r_[times, times[::-1]], np.r_[lower, upper[::-1]]])
            ax.add_artist(Polygon(outline, alpha=SHADE * LIGHTER, label=_OUTSIDE, **look))
            # Limits from the last few at risk may stretch the scale a little, but must not set it.
            values = pd.concat([estimate, *([] if bounds is None else [bounds["lower"], bounds["upper"]])])
            low, high = values.min(), values.max()
            ax.update_datalim(np.clip(outline, [-np.inf, low - (high - low) / 4], [np.inf, high + (high - low) / 4]))


def thin_shading(ax: Axes) -> None:
    """Lighten the bands where more than two would pile up and hide the lines."""
    labels = [(artist, artist.get_label()) for artist in ax.get_children()]
    opacity = SHADE * (2 / max(sum(label == _BAND for _, label in labels), 2)) ** 0.75
    for artist, label in labels:
        if label in (_BAND, _OUTSIDE):
            artist.set_alpha(opacity if label == _BAND else opacity * LIGHTER)


def mark_censored(ax: Axes, times: Array, values: Array, colour: Any, style: Mapping[str, Any]) -> None:
    """A tick on a curve wherever someone was censored."""
    look = {"linestyle": "none", "marker": "|", "markersize": 6, "markeredgewidth": 0.9, "color": colour}
    ax.plot(times, values, **look | cbook.normalize_kwargs(dict(style), Line2D))


def mark_no_effect(ax: Axes, level: float) -> None:
    if not any(line.get_label() == _NO_EFFECT and np.ravel(line.get_ydata())[0] == level for line in ax.lines):
        ax.axhline(level, color="0.35", linewidth=0.9, zorder=1.5, label=_NO_EFFECT)


def scale_as_ratios(ax: Axes, shown: Array, earlier: Array) -> None:
    """A log axis that spans 1, the `shown` values and the `earlier` limits, but not a ratio's first wild swings."""
    values = np.r_[1.0, shown, earlier]
    values = values[np.isfinite(values) & (values > 0)]
    ax.set_yscale("log")
    ax.dataLim.intervaly = max(values.min(), 1e-3), min(values.max(), 1e3)
    ax.autoscale_view()
    label_ratios(ax.yaxis, values.max() / values.min())


def label_ratios(axis: Axis, spread: float) -> None:
    """Plain numbers on a log axis whose largest value is `spread` times its smallest."""
    steps = (1,) if spread > 1e3 else (1, 2, 5) if spread > 8 else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps) if spread > 2.5 else AutoLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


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
    handles, _ = ax.get_legend_handles_labels()
    earlier = ax.get_legend()
    keys = {patch.get_label(): patch.get_alpha() for patch in ([] if earlier is None else earlier.get_patches())}
    for name, opacity in (keys | {band: 0.25, outside: 0.25 * LIGHTER} | dict.fromkeys(notes, 0.0)).items():
        if name and name not in [handle.get_label() for handle in handles]:
            handles.append(Patch(color="0.3", alpha=opacity, linewidth=0, label=name))
    if handles:
        labels = [filled(str(handle.get_label()), 44) for handle in handles]
        look: dict[str, Any] = {"frameon": False, "alignment": "left", "labelspacing": 0.3}
        if "\n".join(labels).count("\n") > 3 or len(ax.figure.axes) > 1:
            look |= {"fontsize": "small", "title_fontsize": "small"}
        ax.legend(handles, labels, title=title and wrapped(title, 44), **look)
        place_legend(ax)


def release_title(ax: Axes) -> None:
    """Move the legend's title into its lines' labels, before lines that it does not describe are added."""
    legend = ax.get_legend()
    if legend is not None and (title := legend.get_title().get_text().replace("\n", " ")):
        for line in ax.lines:
            if not str(line.get_label()).startswith("_"):
                line.set_label(f"{line.get_label()}, {title}")
        legend.set_title("")


def _edges(bounds: pd.DataFrame) -> tuple[Array, Array, Array]:
    return bounds.index.to_numpy(), bounds["lower"].to_numpy(), bounds["upper"].to_numpy()
