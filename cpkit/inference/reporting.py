"""How a curve is reported and drawn: its scale, its names, the span of its bands, and its warnings."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit._storage import Stored
from cpkit.constants import BAND_QUANTILES, NEAR_END, TIE_TOLERANCE
from cpkit.display.curves import (
    annotate,
    draw_curve,
    mark_landmark,
    mark_no_effect,
    scale_as_probabilities,
    scale_as_ratios,
    scale_to,
)
from cpkit.display.labels import Labels
from cpkit.exceptions import warn
from cpkit.inference.reciprocal import Reciprocal, drawable
from cpkit.inference.results import confidence_level
from cpkit.numerics.arrays import Array

BANDS = {"equal-precision": "equal-precision band", "hall-wellner": "Hall–Wellner band"}

_LATE_START = 0.1  # a plot starts at the first entry only if that comes after this part of its span
_SMOOTH_POINTS = 200  # along a curve that is not a step function

Pointwise = Callable[[Array], tuple[Array, Array | None]]


@dataclass(frozen=True)
class Reporting(Stored, tag="curve reporting"):
    """How a curve is reported.

    Attributes
    ----------
    scale, alpha, band_range, last_time, label, small_sample
        The arguments of `Curve` that have these names.
    quantity, time_label : str
        The names of the vertical and the horizontal axis.
    pointwise : callable, optional
        It maps times to the variances and degrees of freedom that replace the influence function's in `Curve.at`.
    keeps_sign : bool
        Whether a curve on the plain scale cannot be negative, by its construction.
    may_leave_range : bool
        Whether the curve can leave its range in ordinary use. It is then clipped without a warning.
    may_turn : bool
        Whether the true curve can both rise and fall, whatever the estimate does. Its band is then not made monotone.
    no_effect : float, optional
        The value of a contrast when there is no effect, which its plot marks.
    start_time : float, optional
        If given, the curve describes the subjects with no failure by then.
    n_units : float, optional
        The number of independent units behind a curve of one part of a sample.
    later_warnings : tuple of (float, str)
        Each is a time, and a warning for whoever reads the curve after it.
    n_subjects : float
        The number of subjects, which says whether having no events could be chance.
    weight_type : str, optional
        The kind of any weights, for the header of a test.
    reciprocal : Reciprocal, optional
        If the curve is a number over another curve, those two, from which its limits come.
    has_intervals : bool
        False if the curve rests on a penalised fit. It is then shown without standard errors or limits.
    estimand : tuple of (str, value)
        What the curve is of, where its label does not say: the model, the profile, the target. `pool` compares these.
    start_phrase : str
        The words before the `start_time`, on the vertical axis.
    first_entry, last_exit : float
        A plot keeps to the times between these, when the curve's own subjects were followed.
    group_col : column, optional
        The column of any groups that the label names, by which a plot's ``labels`` find them.
    """

    scale: str
    alpha: float
    band_range: tuple[float, float]
    last_time: float
    label: str = ""
    quantity: str = "Estimate"
    time_label: str = "time"
    pointwise: Pointwise | None = None
    keeps_sign: bool = False
    may_leave_range: bool = False
    may_turn: bool = False
    no_effect: float | None = None
    start_time: float | None = None
    small_sample: bool = True
    n_units: float | None = None
    later_warnings: tuple[tuple[float, str], ...] = ()
    n_subjects: float = np.inf
    weight_type: str | None = None
    reciprocal: Reciprocal | None = None
    has_intervals: bool = True
    estimand: tuple[tuple[str, Any], ...] = ()
    start_phrase: str = "given no failure by"
    first_entry: float = 0.0
    last_exit: float = np.inf
    group_col: Hashable = None

    @property
    def is_non_negative(self) -> bool:
        return self.scale != "plain" or self.keeps_sign

    @property
    def is_monotone(self) -> bool:
        """Whether the true curve is taken to only rise or only fall, if its estimate does."""
        return self.no_effect is None and not self.may_turn

    def with_early_cap(self, table: pd.DataFrame) -> pd.DataFrame:
        """A whole curve's table, without the spike in its upper limit while it rests on a tiny share of a failure.

        A rising curve is no higher then than at its first whole failure, so the limit there holds earlier too.
        """
        if self.scale == "plain" or not self.is_monotone:
            return table
        estimate, errors, upper = table[["estimate", "se", "upper"]].to_numpy().T
        first = first_whole_failure(estimate, errors)
        is_tiny = (np.arange(len(table)) < first) & (estimate < np.minimum(NEAR_END * errors, estimate[first]))
        return table.assign(upper=np.where(is_tiny, np.minimum(upper, upper[first]), upper))

    def axis_name(self, detail: str = "") -> str:
        """The name of the vertical axis: the quantity, any `detail`, and the time from which the curve starts."""
        start = "" if self.start_time is None else f"{self.start_phrase} {self.start_time:g}"
        return ", ".join(filter(None, [self.quantity, detail, start]))

    def drawn_times(self, timeline: Array, is_step: bool = True) -> Array:
        """The part of a timeline that lies within follow-up, and both ends of that part."""
        start = timeline[0]
        end = max(start, min(timeline[-1], self.last_time, self.last_exit))
        if start + _LATE_START * (end - start) < self.first_entry < end:
            start = self.first_entry
        grid = np.linspace(start, end, 2 if is_step else _SMOOTH_POINTS)
        return np.union1d(grid, timeline[(start < timeline) & (timeline < end)])

    def warn_at(self, times: Array) -> None:
        """Give the warnings that reading the curve at these times calls for."""
        for after, message in self.later_warnings:
            if (times > after).any():
                warn(message)


def central_range(times: Array, events: Array) -> tuple[float, float]:
    """The 5% and 95% points of the events that occur at sorted times."""
    running = np.maximum(events, 0).cumsum()
    if not running.any():
        return 0.0, float(times.max(initial=0.0))
    first, last = np.searchsorted(running, np.array(BAND_QUANTILES) * running[-1] * (1 - 1e-12))
    return float(times[first]), float(times[last])


def first_whole_failure(changes: Array, errors: Array) -> int:
    """The place at which a curve's change first reaches its standard error, as one known failure's does; or else 0."""
    return int(((errors > 0) & (errors <= changes)).argmax())


def warn_if_past_follow_up(times: Array, last_time: float) -> None:
    if times.max(initial=0.0) > last_time * (1 + TIE_TOLERANCE):
        warn(f"Time {times.max():g} is after the last observed time, {last_time:g}, from which risks are held flat.")


def draw_estimates(
    ax: Axes,
    reporting: Reporting,
    table: pd.DataFrame,
    is_step: bool,
    line: dict[str, Any],
    band: pd.DataFrame | None = None,
) -> None:
    """Draw a table's ``estimate`` in the style `line`, shaded between any ``lower`` and ``upper``, and any `band`."""
    estimate = table["estimate"]
    bounds = drawable(reporting.with_early_cap(table)) if "lower" in table else None
    band = None if band is None else drawable(band).loc[: table.index[-1]]
    earlier_limits = np.r_[ax.dataLim.intervaly, np.nan if reporting.no_effect is None else reporting.no_effect]
    draw_curve(ax, estimate, bounds, is_step, line, band)
    if reporting.no_effect is not None:
        mark_no_effect(ax, reporting.no_effect)

    # The limits are wild among the first few failures and the last few at risk, and so is a ratio itself at first.
    # The axis is fitted to the other values.
    start, end = reporting.band_range
    limits = [each[["lower", "upper"]] for each in (bounds, band) if each is not None]
    steady = np.concatenate([estimate.loc[start:], *(np.ravel(each.loc[start:end]) for each in limits)])
    if reporting.no_effect == 1 and reporting.scale == "log":
        scale_as_ratios(ax, steady, earlier_limits)
    else:
        shown = np.concatenate([estimate, *map(np.ravel, limits)])
        scale_to(ax, np.r_[steady, estimate], shown, earlier_limits)


def label_axes(
    reporting: Reporting,
    ax: Axes,
    band: str | None,
    labels: Labels,
    title: str | None = None,
    *,
    notes: Sequence[str] = (),
    groups: str | None = None,
) -> None:
    """Name the axes after a curve, and make the legend. The `title`, `notes` and `groups` are those of `annotate`."""
    band = band if reporting.has_intervals else None
    level = confidence_level(reporting.alpha)
    if reporting.scale == "log-log":
        scale_as_probabilities(ax)
    if reporting.start_time:
        mark_landmark(ax, reporting.start_time)
    annotate(
        ax,
        labels.time(reporting.time_label),
        reporting.axis_name(),
        f"{level} pointwise intervals" if band else None,
        title,
        band=f"{level} {BANDS[band]}" if band in BANDS else None,
        notes=notes,
        groups=groups,
    )
