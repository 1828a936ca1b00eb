"""The attributes and methods that lifelines' univariate fitters have, made right for competing risks."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from lifelines.fitters import NonParametricUnivariateFitter
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit import _lifelines
from cpkit.display import style
from cpkit.display.at_risk import Row, add_counts
from cpkit.display.layout import place_legend
from cpkit.fitting.base import CompetingRisksFitter
from cpkit.fitting.refit import record_of
from cpkit.inference.curve import Curve
from cpkit.inference.setting import warn_past_follow_up
from cpkit.inputs.outcomes import UNKNOWN
from cpkit.inputs.values import read_times
from cpkit.models.aalen_johansen.counts import Counts
from cpkit.models.aalen_johansen.event_table import event_table
from cpkit.models.aalen_johansen.record import Incidences
from cpkit.numerics.arrays import Array

DEFAULT_LABEL = "AJ_estimate"


def _table(compute: Callable[[Any], Any]) -> Any:
    """A property that is computed when first read, and kept until the next fit."""

    @wraps(compute)
    def read(self: "UnivariateIncidenceFitter") -> Any:
        if compute.__name__ not in self._record.made:
            self._record.made[compute.__name__] = compute(self)
        return self._record.made[compute.__name__]

    return property(read)


def _refusal(name: str, remedy: str) -> Callable[..., NoReturn]:
    def refuse(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(f"{type(self).__name__} has no {name}. {remedy}")

    refuse.__name__, refuse.__doc__ = name, "Not available: calling it says what to use."
    return refuse


def _show_as_typed(ax: Axes, labels: Any) -> None:
    """Escape the labels that lifelines has given to lines and to the legend, as it does with ``ci_legend``."""
    for line in ax.lines:
        if line.get_label() in labels:
            line.set_label(style.literal(line.get_label()))
    for text in getattr(ax.get_legend(), "texts", []):
        if text.get_text() in labels:
            text.set_text(style.literal(text.get_text()))


_FOR_HAZARDS = "Use cif(cause) for risks, or cumulative_hazard of a MissingCauseCoxFitter with formula='1'."


class UnivariateIncidenceFitter(CompetingRisksFitter, NonParametricUnivariateFitter):
    """Incidence is that of the event of interest. Survival is freedom from failure of every cause."""

    _estimate_name = _estimation_method = "cumulative_density_"

    calculate_variance: bool
    _record: Incidences

    def cif(self, cause: Any = None) -> Curve:
        raise NotImplementedError

    def _record_from(self, start_time: Any) -> Incidences:
        """The record of those with no failure by `start_time`."""
        raise NotImplementedError

    @property
    def event_of_interest(self) -> Any:
        """The cause that lifelines' attributes and methods are about."""
        return self._record.event_of_interest

    @_table
    def event_table(self) -> pd.DataFrame:
        """Entries and exits at each time. ``observed`` counts every failure, of known cause or not."""
        kinds = {f"observed_{self.event_of_interest}": self._study.codes == self._record.interest}
        return event_table(
            self._record.estimator.process,
            kinds | ({"unknown": self._study.codes == UNKNOWN} if self._study.counts[1] else {}),
        )

    @_table
    def timeline(self) -> Array:
        """The times of `cumulative_density_`."""
        return self.event_table.index.to_numpy()

    @_table
    def cumulative_density_(self) -> pd.DataFrame:
        """The cumulative incidence of the event of interest."""
        return self._on_timeline({self._column: self._record.incidence_at(self._record.interest, self.timeline)})

    @_table
    def variance_(self) -> pd.Series | None:
        """The variance of `cumulative_density_`."""
        return (self._pointwise["se"] ** 2).rename("variance") if self.calculate_variance else None

    @_table
    def confidence_interval_(self) -> pd.DataFrame | None:
        """The lower and upper log(−log) limits of `cumulative_density_`."""
        if not self.calculate_variance:
            return None
        return self._pointwise[["lower", "upper"]].set_axis(self._record.ci_labels, axis=1)

    confidence_interval_cumulative_density_ = confidence_interval_

    @_table
    def survival_function_(self) -> pd.DataFrame:
        """The Kaplan–Meier probability of no failure of any cause."""
        return self._on_timeline({self._label: self._record.survival_at(self.timeline)})

    @_table
    def _pointwise(self) -> pd.DataFrame:
        table = self.cif().at(np.minimum(self.timeline, self._record.last_time))  # fit has warned of later times
        return table.set_axis(self.cumulative_density_.index)

    def predict(self, times: ArrayLike, interpolate: bool = False, *, start_time: float | None = None) -> Any:
        """The cumulative incidence of the event of interest: a number for one time, or else a Series.

        Parameters
        ----------
        times : number or array_like
        interpolate : bool
            Whether to join the points of `cumulative_density_` by straight lines.
        start_time : float, optional
            As in `cif`.
        """
        if _lifelines.is_integrating_survival():
            raise ValueError(
                "lifelines' restricted mean takes an incidence for a survival curve. Use cif(cause).integrate() for "
                "the mean time lost to a cause, or a KaplanMeierFitter of all failures for the mean time free of them."
            )
        if _lifelines.is_drawing_survival():
            return self.survival_function_at_times(times)
        predicted = self.cumulative_density_at_times(times, start_time=start_time)
        if interpolate:
            record = self._record_from(start_time)
            points = self.timeline if record.start_time is None else np.union1d(self.timeline, record.start_time)
            predicted[:] = np.interp(predicted.index, points, record.incidence_at(record.interest, points))
        return predicted.rename(self._column).squeeze()

    def cumulative_density_at_times(
        self, times: ArrayLike, label: str | None = None, *, start_time: float | None = None
    ) -> pd.Series:
        """The cumulative incidence of the event of interest, given no failure by any `start_time`."""
        times, record = self._read_times(times), self._record_from(start_time)
        return pd.Series(record.incidence_at(record.interest, times), times, name=label or self._label)

    def survival_function_at_times(
        self, times: ArrayLike, label: str | None = None, *, start_time: float | None = None
    ) -> pd.Series:
        """The probability of no failure of any cause, given none by any `start_time`."""
        times = self._read_times(times)
        return pd.Series(self._record_from(start_time).survival_at(times), times, name=label or self._label)

    def percentile(self, p: float) -> float:
        """The first time at which survival from all causes is `p` or less; infinite if it never is."""
        if not 0 <= p <= 1:
            raise ValueError(f"p must be between 0 and 1, not {p!r}.")
        return 0.0 if p == 1 else float(self._record.survival_times(np.array(p)))

    @property
    def conditional_time_to_event_(self) -> pd.DataFrame:
        """The median time left until a failure of any cause, for those free of failure at each time."""
        survival = self._record.survival_at(self.timeline)
        remaining = np.where(survival > 0, self._record.survival_times(survival / 2) - self.timeline, 0.0)
        return self._on_timeline({f"{self._label} - Conditional median duration remaining to event": remaining})

    def subtract(self, other: Any) -> pd.DataFrame:
        """This incidence less another fit's. For errors and bands, use `Curve.subtract` on their `cif`."""
        mine, theirs = self._beside(other)
        return (mine - theirs).to_frame("diff")

    def divide(self, other: Any) -> pd.DataFrame:
        """This incidence over another fit's. For errors and bands, use `Curve.divide` on their `cif`."""
        mine, theirs = self._beside(other)
        return (mine / theirs).to_frame("ratio")

    def plot_cumulative_density(self, *, ax: Axes | None = None, at_risk_counts: Any = False, **kwargs: Any) -> Axes:
        """Draw the incidence of the event of interest with its pointwise intervals.

        Parameters
        ----------
        ax : Axes, optional
        at_risk_counts : bool or list of str
            As in `plot_cif`.
        **kwargs
            lifelines' options, such as ``ci_show``, ``show_censors`` and ``loc``, and styling for the line.
        """
        label, marked = kwargs.pop("label", self._label), kwargs.pop("point_in_time", None)
        if not self.calculate_variance and kwargs.setdefault("ci_show", False):
            raise ValueError("There are no intervals to show, since calculate_variance is False.")
        ax = style.axes(ax)
        drawn = style.lines_drawn(ax)
        line = style.line_style(drawn, drawn, {"label": style.literal(label), **kwargs})
        _lifelines.plot_cumulative_density(self, ax=ax, **{"ci_no_lines": True, **line})
        _show_as_typed(ax, self._record.ci_labels)
        if marked is not None:
            ax.scatter(marked, self.cumulative_density_at_times(marked), color=line["color"])
        quantity = f"Cumulative incidence of {self._cause_name(self._record.interest)}"
        ax.set(
            xlabel=kwargs.get("xlabel", style.literal(self._study.time_label)),
            ylabel=kwargs.get("ylabel", style.wrapped(quantity, 42)),
        )
        place_legend(ax)
        if at_risk_counts:
            self._add_at_risk_counts(
                ax, [self._record.interest], None if label == DEFAULT_LABEL else label, at_risk_counts
            )
        return ax

    plot = plot_cumulative_density

    hazard_at_times = _refusal("hazard_at_times", _FOR_HAZARDS)
    cumulative_hazard_at_times = _refusal("cumulative_hazard_at_times", _FOR_HAZARDS)
    plot_hazard = _refusal("plot_hazard", _FOR_HAZARDS)
    plot_cumulative_hazard = _refusal("plot_cumulative_hazard", _FOR_HAZARDS)
    plot_density = _refusal("plot_density", "Use plot_cif for the cumulative incidence.")
    plot_survival_function = _refusal(
        "plot_survival_function", "Use plot_cif(stacked=True), above which lies survival, or survival_function_.plot()."
    )

    @property
    def _given_label(self) -> Any:
        return None if self._label == DEFAULT_LABEL else self._label

    @property
    def _column(self) -> str:
        return f"CIF_{self.event_of_interest}"

    def _cause_name(self, index: int | None) -> str:
        return style.cause_name(self.event_of_interest if index is None else self.causes_[index])

    def _read_times(self, times: ArrayLike) -> Array:
        times = read_times(times)
        warn_past_follow_up(times, self._record.last_time)
        return times

    def _on_timeline(self, columns: dict[Any, Array]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=pd.Index(self.timeline, name="event_at"))

    def _beside(self, other: Any) -> tuple[pd.Series, pd.Series]:
        """Both fits' incidences, on the union of their timelines."""
        theirs = list(getattr(other, "cumulative_density_", []))
        if theirs != [self._column]:
            raise ValueError(
                f"The other fit must be an Aalen–Johansen fit of the same event_of_interest, "
                f"{self.event_of_interest!r}. To compare causes, use cif(cause) - cif(other_cause)."
            )
        times = np.union1d(self.timeline, other.timeline)
        if isinstance(other, UnivariateIncidenceFitter):
            values = record_of(other).incidence_at(record_of(other).interest, times)
        else:
            values = other.cumulative_density_.iloc[:, 0].asof(times).fillna(0.0).to_numpy()
        return pd.Series(self._record.incidence_at(self._record.interest, times), times), pd.Series(values, times)

    def _add_at_risk_counts(
        self, ax: Axes, shown: list[int | None], label: Any, wanted: Any = True, start_time: float | None = None
    ) -> None:
        counts = Counts(self._study, after=True, start_time=start_time)
        rows = counts.rows(wanted, {self._cause_name(index): index for index in shown})
        add_counts(ax, (label, [Row(*row) for row in rows.items()]))
