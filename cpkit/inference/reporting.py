"""How a curve is reported and drawn: its scale, its names, the span of its bands, and its warnings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit._storage import Stored
from cpkit.constants import BAND_QUANTILES, TIE_TOLERANCE
from cpkit.display import style
from cpkit.display.curves import annotate, draw_curve, mark_no_effect, scale_as_ratios
from cpkit.exceptions import warn
from cpkit.inference.paths import Path
from cpkit.inference.reciprocal import Reciprocal
from cpkit.inference.results import confidence_level
from cpkit.inference.scales import within_range
from cpkit.numerics.arrays import Array

BANDS = {"equal-precision": "equal-precision band", "hall-wellner": "Hall–Wellner band"}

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

    @property
    def is_non_negative(self) -> bool:
        return self.scale != "plain" or self.keeps_sign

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


def warn_if_past_follow_up(times: Array, last_time: float) -> None:
    if times.max(initial=0.0) > last_time * (1 + TIE_TOLERANCE):
        warn(f"Time {times.max():g} is after the last observed time, {last_time:g}, from which risks are held flat.")


def draw_path(
    ax: Axes,
    path: Path,
    reporting: Reporting,
    times: Array,
    bounds: pd.DataFrame | None,
    outside: Sequence[pd.DataFrame],
    line: dict[str, Any],
) -> None:
    """Draw the estimate over `times` in the style `line`, shaded between its `bounds`.

    The limits in `outside` are for the times beyond those bounds, and are shaded more lightly.
    """
    if not path.is_step:
        times = np.union1d(times, np.linspace(times[0], times[-1], 200))
    estimate = pd.Series(within_range(path.evaluate(times)[0], reporting.scale, reporting.may_leave_range), times)
    earlier_limits = ax.dataLim.intervaly.copy()
    draw_curve(ax, estimate, bounds, path.is_step, {"label": reporting.label, **line}, outside)
    if reporting.no_effect is not None:
        mark_no_effect(ax, reporting.no_effect)

    # A ratio is wild among the first few failures, so its axis is fitted to the values from the band's start.
    if reporting.no_effect == 1 and reporting.scale == "log":
        start, end = reporting.band_range
        steady = [estimate.loc[start:]]
        if bounds is not None:
            steady.append(bounds.loc[start:end, ["lower", "upper"]])
        scale_as_ratios(ax, np.concatenate([np.ravel(values) for values in steady]), earlier_limits)


def label_axes(
    reporting: Reporting, ax: Axes, band: str | None, title: str | None = None, notes: Sequence[str] = ()
) -> None:
    """Name the axes after a curve, and make the legend."""
    band = band if reporting.has_intervals else None
    shading = f"{confidence_level(reporting.alpha)} {BANDS.get(band, 'pointwise intervals')}" if band else None
    if reporting.scale == "log-log":
        ax.set_ylim(bottom=0, auto=None)
    outside = "pointwise limits outside it" if band in BANDS else None
    quantity = style.given(reporting.quantity, reporting.start_time)
    annotate(ax, reporting.time_label, quantity, shading, title, outside, notes)
