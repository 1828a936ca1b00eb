"""The options that every ``plot_cif`` takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit.display import style
from cpkit.display.curves import mark_censored, thin_shading
from cpkit.display.layout import finish_layout
from cpkit.display.stacked import draw_stacked, share_legend
from cpkit.exceptions import each_warning_once, one_of
from cpkit.fitting.cohort import Cohort
from cpkit.inference.curve import Curve
from cpkit.inference.reporting import BANDS, label_axes
from cpkit.numerics.arrays import Array


@dataclass(frozen=True)
class PlotOptions:
    """How curves are drawn.

    Attributes
    ----------
    censor_styles : mapping or None
        None for no marks.
    styling : mapping
        For the lines or, if `stacked`, the areas.
    """

    stacked: bool
    band: str | None
    censor_styles: Mapping[str, Any] | None
    label: Any
    colour_map: Any
    figsize: Any
    styling: Mapping[str, Any]

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "PlotOptions":
        """From the ``locals()`` of a ``plot_cif``."""
        band, styling = one_of("band", arguments["band"], (*BANDS, "pointwise", None)), dict(arguments["kwargs"])
        extras = band not in ("equal-precision", None) or arguments["show_censors"] or arguments.get("p_value")
        if arguments["stacked"] and extras:
            raise ValueError("A stacked plot has no bands, p-value or censoring marks. Leave those out, or stacked.")
        marks = (arguments["censor_styles"] or {}) if arguments["show_censors"] else None
        label, colour_map, figsize = (styling.pop(name, None) for name in ("label", "cmap", "figsize"))
        band = band if arguments["ci_show"] else None
        return cls(bool(arguments["stacked"]), band, marks, label, colour_map, figsize, styling)

    def line(self, colour: int, dash: int, place: int, count: int, *names: Any) -> dict[str, Any]:
        """The style of a line, which in a colour map has one `place` of `count`, and whose `names` may be None."""
        line = style.line_style(colour, dash, style.colours_of(self.colour_map, count)[place] | dict(self.styling))
        return line | {"label": ", ".join(str(name) for name in names if name not in (None, ""))}

    def draw(self, curve: Curve, ax: Axes, line: dict[str, Any], censored: Array | None = None) -> None:
        """A curve with its band, and any marks at the times when someone was `censored`."""
        curve._draw(ax, self.band, line)
        if self.censor_styles is not None and censored is not None:
            mark_censored(ax, censored, curve._estimate_at(censored).clip(0, 1), line["color"], self.censor_styles)

    def areas(self, count: int) -> list[dict[str, Any]]:
        """The styling of each layer of a stack."""
        return [mapped | dict(self.styling) for mapped in style.colours_of(self.colour_map, count)]

    def panels(self, count: int, ax: Any, size: tuple[float, float] = (4.6, 3.8)) -> list[Axes]:
        axes = style.panels(count, ax, size)
        if ax is None and self.figsize is not None:
            axes[0].figure.figure.set_size_inches(self.figsize)
        return axes

    def stack(self, ax: Axes, curves: list[Curve], names: list[str], time_label: str, title: Any) -> None:
        """Pile up the causes' curves."""
        times = np.unique(np.concatenate([curve.timeline for curve in curves]))
        with each_warning_once():
            for curve in curves:
                curve._reporting.warn_at(times)
        heights = [curve._estimate_at(times).clip(0, 1) for curve in curves]
        draw_stacked(ax, times, heights, names, time_label, title, self.areas(len(curves)))


MAX_PLOTTED_PROFILES = 12
MAX_COVARIATES_IN_TITLE = 8  # covariates in a legend's title


@dataclass(frozen=True)
class ProfilePlot:
    """The `values` of some profiles, and for each its curve of every cause, by the cause's index."""

    cohort: Cohort
    values: pd.DataFrame
    curves: list[dict[int, Curve]]
    options: PlotOptions
    start_time: float | None

    def draw(self, ax: Any) -> list[Axes]:
        """All on one Axes, or each cause on one of a list; or if stacked, each profile in a panel."""
        causes = list(self.curves[0])
        if self.options.stacked:
            return self._stack(ax)
        if ax is None or isinstance(ax, Axes):
            self._compare(ax := style.axes(ax, self.options.figsize), causes)
            return [ax]
        for panel, cause in zip(axes := style.panels(len(causes), ax), causes):
            self._compare(panel, [cause])
        finish_layout(axes)
        return axes

    def _compare(self, ax: Axes, causes: list[int]) -> None:
        """The colour tells the profile, or with only one the cause. The dash tells every line apart while it can."""
        options, drawn, count = self.options, style.lines_drawn(ax), len(self.values)
        names, shared = self._names(spell_out=bool(drawn) and options.label is None)
        # One cause is named once, if the lines have names of their own or the figure has other causes.
        is_in_title = len(causes) == 1 and not drawn and count > 1 and (self._has_names or len(self.curves[0]) > 1)
        shared = ", ".join(filter(None, [self._cause_name(causes[0]) * is_in_title, shared]))
        is_unnamed = is_in_title or (options.label is not None and len(self.curves[0]) == 1)
        for (place, cause), row in product(enumerate(causes), range(count)):
            number = drawn + place * count + row
            dash = number if drawn + count * len(causes) <= len(style.DASHES) else drawn // count + place
            colour, shade, n_shades = (
                (cause, place, len(causes)) if count == 1 < len(causes) else (drawn + row, row, count)
            )
            named = None if is_unnamed else self._cause_name(cause)
            line = options.line(colour, dash, shade, n_shades, options.label, named, names[row])
            options.draw(self.curves[row][cause], ax, line)
        thin_shading(ax)
        label_axes(self.curves[0][causes[0]]._reporting, ax, options.band, None if drawn else shared)

    def _stack(self, ax: Any) -> list[Axes]:
        options, (names, shared), count = self.options, self._names(spell_out=False), len(self.values)
        axes = (
            [style.axes(ax, options.figsize)] if count == 1 and not isinstance(ax, list) else options.panels(count, ax)
        )
        title = ", ".join(str(part) for part in (options.label, shared) if part) or None
        for panel, name, curves in zip(axes, names, self.curves):
            options.stack(
                panel, list(curves.values()), list(map(self._cause_name, curves)), self.cohort.time_label, title
            )
            label = style.given(panel.get_ylabel(), self.start_time)
            panel.set(title=style.wrapped(name, 40), ylabel=style.wrapped(label, 36))
        if count > 1:
            share_legend(axes, top=1.05 * max(panel.dataLim.ymax for panel in axes))
        return axes

    def _names(self, spell_out: bool) -> tuple[list[str], str]:
        """What tells each profile apart, which is the frame's index if that names them, and what they all share."""
        values, index = self.values, self.values.index
        varying = [name for name in values if spell_out or values[name].nunique() > 1]
        names = [style.profile_name(_row(values[varying], row)) for row in range(len(values))]
        if self._has_names:
            names = [", ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in index]
        elif index.name is not None and index.is_unique:
            names = [style.profile_name({index.name: name}) for name in index]
        elif len(index) > 1 and index.is_unique and not index.equals(pd.RangeIndex(len(index))):
            names = [", ".join(filter(None, [f"row {number}", name])) for number, name in zip(index, names)]
        shared = list(_row(values.drop(columns=varying), 0).items())
        more = f" and {len(shared) - MAX_COVARIATES_IN_TITLE} more" * (len(shared) > MAX_COVARIATES_IN_TITLE)
        return names, style.profile_name(dict(shared[:MAX_COVARIATES_IN_TITLE])) + more

    @property
    def _has_names(self) -> bool:
        return bool(self.values.index.dtype.kind not in "iu" and self.values.index.is_unique)

    def _cause_name(self, cause: int) -> str:
        return style.cause_name(self.cohort.causes[cause])


def _row(frame: pd.DataFrame, position: int) -> Mapping[Any, Any]:
    return {name: values.iloc[position] for name, values in frame.items()}
