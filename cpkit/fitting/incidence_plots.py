"""Plots of cumulative incidence: the options of every ``plot_cif``, and the figure of a regression's profiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit.display import style
from cpkit.display.curves import mark_censored, mark_landmark, thin_shading
from cpkit.display.labels import Labels
from cpkit.display.layout import finish_layout
from cpkit.display.stacked import draw_stacked, share_legend
from cpkit.exceptions import each_warning_once, one_of
from cpkit.inference.curve import Curve
from cpkit.inference.reporting import BANDS, label_axes
from cpkit.inputs.covariates import Profiles
from cpkit.numerics.arrays import Array

MAX_PLOTTED_PROFILES = 12
MAX_COVARIATES_IN_TITLE = 8  # of a legend


def require_profiles(profiles: Profiles, most: int = 1) -> Profiles:
    """Refuse more profiles than a curve, or than a plot, can take."""
    count = len(profiles.frame)
    if not 1 <= count <= most:
        wanted = "one profile" if most == 1 else f"from 1 to {most} profiles"
        raise ValueError(f"z0 must be {wanted}, not {count}. Choose among its rows, or take them in turn.")
    return profiles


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
    labels: Labels
    colour_map: Any
    figsize: Any
    styling: Mapping[str, Any]

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "PlotOptions":
        """Pick the options out of the ``locals()`` of a ``plot_cif``."""
        band = one_of("band", arguments["band"], (*BANDS, "pointwise", None))
        if arguments["stacked"] and (arguments["show_censors"] or arguments.get("p_value")):
            raise ValueError("A stacked plot has no p-value or censoring marks. Leave those out, or stacked.")

        styling = dict(arguments["kwargs"])
        label = styling.pop("label", None)
        colour_map = styling.pop("cmap", None)
        figsize = styling.pop("figsize", None)
        return cls(
            stacked=bool(arguments["stacked"]),
            band=band if arguments["ci_show"] else None,
            censor_styles=(arguments["censor_styles"] or {}) if arguments["show_censors"] else None,
            label=label,
            labels=Labels(arguments["labels"]),
            colour_map=colour_map,
            figsize=figsize,
            styling=styling,
        )

    def line(self, colour: int, dash: int, place: int, count: int, *names: Any) -> dict[str, Any]:
        """The style of a line. In a colour map it has one `place` of `count`. Its label joins any `names`."""
        line = style.line_style(colour, dash, style.colours_of(self.colour_map, count)[place] | dict(self.styling))
        return line | {"label": ", ".join(str(name) for name in names if name not in (None, ""))}

    def draw(self, curve: Curve, ax: Axes, line: dict[str, Any], censored: Array | None = None) -> None:
        """Draw a curve with its band, and any marks at the times when someone was `censored`."""
        curve._draw(ax, self.band, line)
        if self.censor_styles is not None and censored is not None:
            censored = censored[censored <= curve._reporting.last_time]
            mark_censored(ax, censored, curve._estimate_at(censored).clip(0, 1), line["color"], self.censor_styles)

    def areas(self, count: int) -> list[dict[str, Any]]:
        """The styling of each layer of a stack."""
        return [mapped | dict(self.styling) for mapped in style.colours_of(self.colour_map, count)]

    def panels(self, count: int, ax: Any, size: tuple[float, float] = (4.6, 3.8)) -> list[Axes]:
        """The axes of `count` panels: those given, or those of a new figure."""
        axes = style.panels(count, ax, size)
        if ax is None and self.figsize is not None:
            axes[0].figure.figure.set_size_inches(self.figsize)
        return axes

    def stack(self, ax: Axes, curves: list[Curve], names: list[str], title: Any) -> None:
        """Pile up the causes' curves."""
        reporting = curves[0]._reporting
        times = np.unique(np.concatenate([curve.timeline for curve in curves]))
        times = reporting.drawn_times(times, curves[0]._path.is_step)
        with each_warning_once():
            for curve in curves:
                curve._reporting.warn_at(times)
        heights = [curve._estimate_at(times).clip(0, 1) for curve in curves]
        ax.set_ylabel(style.wrapped(reporting.axis_name("stacked"), 36))
        if reporting.start_time:
            mark_landmark(ax, reporting.start_time)
        draw_stacked(ax, times, heights, names, self.labels.time(reporting.time_label), title, self.areas(len(curves)))


@dataclass(frozen=True)
class ProfilePlot:
    """The `values` of some profiles, and for each its curve of every cause, by the cause's place among `names`.

    Attributes
    ----------
    censored : sequence of ndarray, optional
        For each profile, the times at which to mark a censoring.
    groups : str, optional
        If the profiles are groups, the name of their column. The index of `values` then has the names to print.
    """

    names: list[str]
    values: pd.DataFrame
    curves: list[dict[int, Curve]]
    options: PlotOptions
    censored: Sequence[Array] | None = None
    groups: str | None = None

    def draw(self, ax: Any) -> list[Axes]:
        """Draw every curve on one Axes, or each cause on one of a list. If stacked, each profile has a panel."""
        causes = list(self.curves[0])
        if self.options.stacked:
            return self._stack(ax)
        if ax is None or isinstance(ax, Axes):
            ax = style.axes(ax, self.options.figsize)
            self._compare(ax, causes)
            return [ax]
        axes = style.panels(len(causes), ax)
        for panel, cause in zip(axes, causes):
            self._compare(panel, [cause])
        finish_layout(axes)
        return axes

    def _compare(self, ax: Axes, causes: list[int]) -> None:
        """Draw the profiles' curves of some causes on one Axes, after any lines that it already has."""
        options = self.options
        n_drawn = style.lines_drawn(ax)
        n_profiles = len(self.values)
        names, shared = self._names(spell_out=bool(n_drawn) and options.label is None)

        # One cause is named once, if the lines have names of their own or the figure has other causes.
        has_other_causes = len(self.curves[0]) > 1
        is_in_title = len(causes) == 1 and not n_drawn and n_profiles > 1 and (self._has_names or has_other_causes)
        reporting = self.curves[0][causes[0]]._reporting
        if is_in_title and self.groups:  # whose column is the title
            reporting = replace(reporting, quantity=f"{reporting.quantity}: {self.names[causes[0]]}")
        elif is_in_title:
            shared = ", ".join(filter(None, [self.names[causes[0]], shared]))
        is_unnamed = is_in_title or (options.label is not None and not has_other_causes)

        # Each line has its own dash, while there are enough. Otherwise each cause has one.
        has_enough_dashes = n_drawn + n_profiles * len(causes) <= len(style.DASHES)
        for (place, cause), row in product(enumerate(causes), range(n_profiles)):
            dash = n_drawn + place * n_profiles + row if has_enough_dashes else n_drawn // n_profiles + place

            # The colour tells the profile, or the cause if there is only one profile.
            if n_profiles == 1 and len(causes) > 1:
                colour = cause
                shade, n_shades = place, len(causes)
            else:
                colour = n_drawn + row
                shade, n_shades = row, n_profiles

            cause_name = None if is_unnamed else self.names[cause]
            line = options.line(colour, dash, shade, n_shades, options.label, cause_name, names[row])
            options.draw(self.curves[row][cause], ax, line, self.censored[row] if self.censored else None)

        thin_shading(ax)
        label_axes(reporting, ax, options.band, options.labels, None if n_drawn else shared, groups=self.groups)

    def _stack(self, ax: Any) -> list[Axes]:
        """Pile up each profile's causes, in a panel of its own."""
        options = self.options
        names, shared = self._names(spell_out=False)
        n_profiles = len(self.values)
        if n_profiles == 1 and not isinstance(ax, list):
            axes = [style.axes(ax, options.figsize)]
        else:
            axes = options.panels(n_profiles, ax)

        title = ", ".join(str(part) for part in (options.label, shared) if part) or None
        for panel, name, curves in zip(axes, names, self.curves):
            cause_names = [self.names[cause] for cause in curves]
            options.stack(panel, list(curves.values()), cause_names, title)
            panel.set_title(style.wrapped(name, 40))
        if n_profiles > 1:
            share_legend(axes, top=1.05 * max(panel.dataLim.ymax for panel in axes))
        return axes

    def _names(self, spell_out: bool) -> tuple[list[str], str]:
        """A name for each profile, and a text of the values that they all share.

        A name gives the values that vary, or all of them with `spell_out`. An index that names the rows comes first.
        """
        labels = self.options.labels
        values = self.values
        index = values.index
        varying = [name for name in values if spell_out or values[name].nunique() > 1]
        names = [labels.profile(_row(values[varying], row)) for row in range(len(values))]
        if self.groups:
            names = list(index)
        elif self._has_names:
            names = [", ".join(map(labels.text, name if isinstance(name, tuple) else [name])) for name in index]
        elif index.name is not None and index.is_unique:
            names = [labels.profile({index.name: name}) for name in index]
        elif len(index) > 1 and index.is_unique and not index.equals(pd.RangeIndex(len(index))):
            names = [", ".join(filter(None, [f"row {number}", name])) for number, name in zip(index, names)]

        shared = list(_row(values.drop(columns=varying), 0).items())
        title = labels.profile(dict(shared[:MAX_COVARIATES_IN_TITLE]))
        if len(shared) > MAX_COVARIATES_IN_TITLE:
            title += f" and {len(shared) - MAX_COVARIATES_IN_TITLE} more"
        return names, title

    @property
    def _has_names(self) -> bool:
        return bool(self.groups or (self.values.index.dtype.kind not in "iu" and self.values.index.is_unique))


def _row(frame: pd.DataFrame, position: int) -> Mapping[Any, Any]:
    """One row of a frame, in which each value keeps the type of its column."""
    return {name: values.iloc[position] for name, values in frame.items()}
