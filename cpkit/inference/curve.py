"""An estimate over time that travels with its influence function."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit._storage import Stored, tagged
from cpkit.constants import NEAR_END, TIE_TOLERANCE
from cpkit.core import InfluenceFunction
from cpkit.display import style
from cpkit.display.labels import Labels
from cpkit.exceptions import checked_options, one_of, warn
from cpkit.inference import scales
from cpkit.inference.arithmetic import Operand, joint_reporting
from cpkit.inference.crossing import times_to
from cpkit.inference.imputed import carried
from cpkit.inference.paths import Combination, Integral, Path, Steps, require_elementwise, storable
from cpkit.inference.reciprocal import Reciprocal
from cpkit.inference.reporting import (
    BANDS,
    Reporting,
    central_range,
    draw_estimates,
    label_axes,
    warn_if_past_follow_up,
)
from cpkit.inference.results import HypothesisTest, checked_alpha, checked_small_sample
from cpkit.inference.supremum import draw_suprema, narrow, p_value, widen
from cpkit.inputs.values import read_times
from cpkit.numerics.arrays import Array, block_slices, last_index, lookup
from cpkit.numerics.correction import Correction

_AIPW_REMEDY = "AIPW's shares may be negative: check the models, or use method='mpple'."


class Curve(Stored, tag="curve"):
    """A function of time with standard errors, intervals, bands, arithmetic and a test.

    Fitters make curves, and so can an estimator of your own. ``a - b``, ``a + b``, ``a * b``,
    ``a / b`` and arithmetic with numbers give curves with the right joint variance. A number over
    a curve, such as a number needed to treat, has the reciprocals of that curve's limits.

    Parameters
    ----------
    estimate : array_like of shape (times,)
        A right-continuous step function at ``influence.times``, which is `initial` before them.
    influence : InfluenceFunction
    initial : float
        The value before the first time, such as 1 for a survival curve.
    scale : {"plain", "log", "log-log"}
        Where intervals are made: "log" for hazards and ratios, "log-log" for probabilities.
    alpha : float
        Intervals have the confidence level 1 − alpha.
    band_range : (float, float), optional
        The default span of bands and tests; by default the 5% and 95% points of the times.
    last_time : float, optional
        The end of follow-up, after which evaluating the curve warns.
    label : str, optional
        The name in a legend.
    small_sample : bool
        Whether intervals, bands and tests allow for the noise in the standard errors, by
        `InfluenceFunction.correction`. A combination of curves does so if either of them does.

    Examples
    --------
    >>> from cpkit import MissingCauseCoxFitter
    >>> from cpkit.datasets import load_flchain
    >>> model = MissingCauseCoxFitter().fit(load_flchain())
    >>> men = model.cif({"age": 70, "sex": "M", "kappa": 1.3}, cause=1)
    >>> women = model.cif({"age": 70, "sex": "F", "kappa": 1.3}, cause=1)
    >>> men.at(3652).round(4)
            estimate      se  lower   upper
    time
    3652.0    0.0992  0.0059 0.0879  0.1112
    >>> (men - women).test_zero().p_value < 0.01
    True
    """

    __array_ufunc__ = None  # so that ``numpy.float64(2) * curve`` comes here

    @checked_options
    def __init__(
        self,
        estimate: ArrayLike,
        influence: InfluenceFunction,
        *,
        initial: float = 0.0,
        scale: str = "plain",
        alpha: float = 0.05,
        band_range: tuple[float, float] | None = None,
        last_time: float = np.inf,
        label: str = "",
        small_sample: bool = True,
    ) -> None:
        estimate = np.array(estimate, dtype=float)
        times = influence.times
        if times is None or estimate.shape != times.shape:
            raise ValueError("A Curve needs an influence function of time, and one estimate for each of its times.")
        self._path: Path = Steps(times, estimate, influence, float(initial))
        band_range = band_range or central_range(times, np.ones(len(times)))
        scale = one_of("scale", scale, scales.RANGES)
        small_sample = checked_small_sample(small_sample)
        self._reporting = Reporting(
            scale=scale,
            alpha=checked_alpha(alpha),
            band_range=band_range,
            last_time=last_time,
            label=label,
            small_sample=small_sample,
        )

    @cached_property
    def timeline(self) -> Array:
        """Time 0 or the ``start_time``, the times at which the curve changes, and the end of follow-up."""
        first, last = self._reporting.start_time or 0.0, self._reporting.last_time
        knots = self._path.knots[self._path.knots >= first] if first else self._path.knots
        start = [first] if not len(knots) or knots[0] > first else []
        end = [last] if np.isfinite(last) and last > knots.max(initial=first) * (1 + TIE_TOLERANCE) else []
        return np.concatenate([start, knots, end])

    @property
    def influence(self) -> InfluenceFunction:
        """The influence function on the `timeline`. For other times, use `influence_at`."""
        return self._path.evaluate(self.timeline)[1]

    def influence_at(self, times: ArrayLike) -> InfluenceFunction:
        """The influence function at increasing `times`, which is right between an integral's jumps too."""
        wanted = read_times(times)
        if (np.diff(wanted) < 0).any():
            raise ValueError("The times of an influence function must be sorted.")
        distinct, place = np.unique(wanted, return_inverse=True)
        return self._path.evaluate(distinct)[1].take(place, wanted)

    def at(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """The estimate, its standard error and its pointwise interval.

        Parameters
        ----------
        times : number or array_like, optional
            In any order. By default, the `timeline`.

        Returns
        -------
        DataFrame
            Indexed by time, with the columns estimate, se, lower and upper. A penalised fit's last three are NaN.
        """
        wanted, estimate, variance, correction = self._pointwise(times)
        reporting = self._reporting
        table = np.empty((4, len(wanted)))
        table[0] = scales.within_range(estimate, reporting.scale, quiet=reporting.may_leave_range)

        # The limits take many passes, so make them in blocks that stay in the processor's cache.
        for block in block_slices(len(wanted), 1, cells=10_000):
            estimates = table[0, block]
            errors = np.where(np.isnan(estimates), np.nan, np.sqrt(variance[block]))
            margins = correction[block].margins(reporting.alpha, errors**2)
            table[1:, block] = errors, *self._limits(estimates, errors, margins)[1:]
        if reporting.reciprocal:
            table[2:] = reporting.reciprocal.limits(lambda curve: curve.at(wanted))
        return _table(wanted, table, ["estimate", "se", "lower", "upper"])

    def time_to(self, levels: ArrayLike) -> pd.DataFrame:
        """The first time at which the curve reaches each level, such as an incidence of 10%, with its interval.

        The limits are the first times at which the pointwise limits of `at` reach the level, as in Brookmeyer and
        Crowley's interval for a median. It does not matter if the curve or a limit later turns back.

        Parameters
        ----------
        levels : number or array_like
            The curve must rise to a level that is above its first value, and fall to one that is below.

        Returns
        -------
        DataFrame
            Indexed by level, with the columns estimate, lower and upper. A time is ``inf`` if the level is not
            reached during follow-up. A penalised fit's limits are NaN.

        Examples
        --------
        >>> from cpkit import ImputedAalenJohansenFitter
        >>> from cpkit.datasets import load_mgus2
        >>> df = load_mgus2()
        >>> ImputedAalenJohansenFitter().fit(df["time"], df["event"]).cif(1).time_to([0.05, 0.25])
               estimate  lower  upper
        level
        0.05       90.0   69.0  116.0
        0.25        inf    inf    inf
        """
        reporting = self._reporting
        return times_to(levels, self.at, self.timeline, reporting.last_time, reporting, self._path.is_step)

    @checked_options
    def band(
        self,
        kind: str = "equal-precision",
        *,
        t_min: float | None = None,
        t_max: float | None = None,
        n_draws: int = 1000,
        random_state: Any = 0,
    ) -> pd.DataFrame:
        """A band that holds the whole curve between `t_min` and `t_max` with probability 1 − alpha.

        Under the small-sample rule, if a curve that is no difference or ratio only rises or falls, so do its limits.

        Parameters
        ----------
        kind : {"equal-precision", "hall-wellner"}
            "equal-precision" is a multiple of the pointwise interval; "hall-wellner" is more even in width.
        t_min, t_max : float, optional
            By default, the 5% and 95% points of the cause's failures.
        n_draws : int
            The number of multiplier draws.
        random_state : int, Generator or None

        Returns
        -------
        DataFrame
            Indexed by time, with the columns estimate, lower and upper.
        """
        one_of("kind", kind, BANDS)
        times, estimate, variance, influence, index = self._span(t_min, t_max)
        if reciprocal := self._reporting.reciprocal:
            options = {"t_min": times[0], "t_max": times[-1], "n_draws": n_draws, "random_state": random_state}
            lower, upper = reciprocal.limits(lambda curve: curve.band(kind, **options).reindex(times, method="ffill"))
            return _table(times, [estimate, lower, upper], ["estimate", "lower", "upper"])

        # The margin is the band's shape, times the 1 − alpha quantile of the largest |process| / shape.
        widths = self._widths(kind, variance, influence)
        suprema = draw_suprema(influence, variance, widths, n_draws, random_state, index)
        margin = np.quantile(suprema, 1 - self._reporting.alpha) * widths
        correction = self._span_correction(influence, variance, index)
        if self._reporting.small_sample:
            margin = widen(margin, variance, correction, is_studentised=kind == "equal-precision")

        # Chance in the draws must not make a band narrower than the pointwise interval.
        margins = np.maximum(margin, correction.margins(self._reporting.alpha, variance))
        estimate, lower, upper = self._limits(estimate, np.sqrt(variance), margins)
        if self._reporting.small_sample and self._reporting.is_monotone:
            lower, upper = scales.monotone(estimate, lower, upper)
        return _table(times, [estimate, lower, upper], ["estimate", "lower", "upper"])

    @checked_options
    def test_zero(
        self,
        kind: str | None = None,
        *,
        t_min: float | None = None,
        t_max: float | None = None,
        n_draws: int = 1000,
        random_state: Any = 0,
    ) -> HypothesisTest:
        """Test that the curve is zero throughout a span, by its largest absolute value.

        For a ratio, test ``ratio - 1``.

        Parameters
        ----------
        kind : {None, "equal-precision", "hall-wellner"}
            Divides the curve by that band's width, so that the test rejects when the band leaves
            zero. This favours early differences, but holds its level less well in small samples.
        t_min, t_max : float, optional
            The span. By default, the 5% and 95% points of the cause's failures.
        n_draws : int
            The number of multiplier draws.
        random_state : int, Generator or None

        Returns
        -------
        lifelines.statistics.StatisticalResult
        """
        one_of("kind", kind, (None, *BANDS))
        times, estimate, variance, influence, index = self._span(t_min, t_max)
        widths = self._widths(kind, variance, influence)

        # The statistic is the largest |estimate| / width. The small-sample rule shrinks the one that meets the draws.
        gaps = np.abs(estimate)
        narrowed = gaps
        if self._reporting.small_sample:
            correction = self._span_correction(influence, variance, index)
            narrowed = narrow(estimate, variance, correction, is_studentised=kind == "equal-precision")
        varies = variance > 0
        statistic = float(np.max(gaps[varies] / widths[varies], initial=0.0))
        adjusted = float(np.max(narrowed[varies] / widths[varies], initial=0.0))
        if not varies.any() and (gaps > 1e-12).any():  # the curve is known exactly, and is not zero
            statistic = adjusted = np.inf
        p = p_value(adjusted, draw_suprema(influence, variance, widths, n_draws, random_state, index))

        header: dict[str, Any] = {"t_min": float(times[0]), "t_max": float(times[-1]), "n_draws": n_draws}
        if self._reporting.weight_type:
            header["weight_type"] = self._reporting.weight_type
        header["small_sample"] = self._reporting.small_sample
        return HypothesisTest(p, statistic, test_name="supremum test of a zero curve", **header)

    def plot(
        self,
        ax: Axes | None = None,
        band: str | None = "equal-precision",
        *,
        labels: Mapping[Any, str] | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw the curve, as far as its follow-up goes.

        A difference or a ratio has a line at no effect, and a ratio of risks a log axis.

        Parameters
        ----------
        ax : Axes, optional
        band : {"equal-precision", "hall-wellner", "pointwise", None}
            The pointwise intervals are shaded, unless this is None. A simultaneous band adds two thin lines.
        labels : dict, optional
            Names to print for the time, causes, states and groups, as in `regression_table`.
        **kwargs
            Styling for the line, such as ``color`` or ``label``.
        """
        one_of("band", band, (*BANDS, "pointwise", None))
        names = Labels(labels)
        ax = style.axes(ax, kwargs.pop("figsize", None))
        number = style.lines_drawn(ax)
        label = names.within(self._reporting.label, self._reporting.group_col)
        self._draw(ax, band, style.line_style(number, number, {"label": label, **kwargs}))
        label_axes(self._reporting, ax, band, names)
        return ax

    def integrate(self) -> "Curve":
        """The integral from time 0. Of a cumulative incidence, it is the restricted mean time lost."""
        names = {"Cumulative incidence": "Restricted mean time lost", "State probability": "Mean time in the state"}
        quantity = names.get(self._reporting.quantity, f"Integral of {self._reporting.quantity.lower()}")
        no_effect = 0.0 if self._reporting.no_effect == 0 else None
        path = Integral(self._path)
        return self._derived(
            path,
            "integral",
            pointwise=carried(path, Integral, [(self._path, self._reporting.pointwise)]),
            quantity=quantity,
            keeps_sign=self._reporting.is_non_negative,
            no_effect=no_effect,
        )

    def apply(self, function: Callable[[Array], Array]) -> "Curve":
        """Transform the curve, by the delta method.

        Parameters
        ----------
        function : callable
            Elementwise, and written with operators or ``autograd.numpy``.
        """
        try:
            require_elementwise(function, self._path)
            return self._combined(storable(function), (self,), quantity="Estimate", may_turn=True)
        except (TypeError, AttributeError, NotImplementedError) as error:
            raise TypeError(
                "apply needs a function that autograd can differentiate: write it with operators and "
                f"autograd.numpy, as in apply(autograd.numpy.log). It failed with: {error}"
            ) from error

    def subtract(self, other: "Curve", *, samples: str | None = None) -> "Curve":
        """This curve less another, with a standard error that allows for both.

        Parameters
        ----------
        other : Curve
        samples : {"independent", "same"}, optional
            For curves from different fits: whether they share no subjects, or were fitted to the
            same rows in the same order.
        """
        return self._arithmetic(operator.sub, other, samples)

    def divide(self, other: "Curve", *, samples: str | None = None) -> "Curve":
        """This curve divided by another. The ratio is NaN where `other` is zero.

        Parameters
        ----------
        other : Curve
        samples : {"independent", "same"}, optional
            For curves from different fits: whether they share no subjects, or were fitted to the
            same rows in the same order.
        """
        return self._arithmetic(operator.truediv, other, samples)

    def __add__(self, other: "Curve | float") -> "Curve":
        return self._arithmetic(operator.add, other)

    def __sub__(self, other: "Curve | float") -> "Curve":
        return self._arithmetic(operator.sub, other)

    def __mul__(self, other: "Curve | float") -> "Curve":
        return self._arithmetic(operator.mul, other)

    def __truediv__(self, other: "Curve | float") -> "Curve":
        return self._arithmetic(operator.truediv, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: float) -> "Curve":
        return -self + other

    def __rtruediv__(self, other: float) -> "Curve":
        return self._combined(partial(operator.truediv, float(other)), (self,), quantity="Estimate")

    def __neg__(self) -> "Curve":
        return self * -1.0

    def __repr__(self) -> str:
        name = ", ".join(filter(None, [self._reporting.quantity, self._reporting.label]))
        note = "" if self._reporting.has_intervals else "; penalised, so with no intervals"
        return f"<cpkit.Curve: {name}, at {len(self.timeline)} times{note}>"

    # The library's other modules use these, with `_path` and `_reporting`. Users do not.

    @classmethod
    def _from_path(cls, path: Path, reporting: Reporting) -> "Curve":
        """A curve of any path, where the constructor takes only steps."""
        curve = object.__new__(Curve)
        curve._path = path
        curve._reporting = reporting
        return curve

    def _reported_with(self, **changes: Any) -> "Curve":
        """A copy of this curve, with `changes` to its `Reporting`."""
        return self._from_path(self._path, replace(self._reporting, **changes))

    def _pointwise(self, times: ArrayLike | None) -> tuple[Array, Array, Array, Correction]:
        """The times as read, and at each the unclipped estimate, its variance and its correction."""
        reporting = self._reporting
        wanted = self.timeline if times is None else read_times(times)
        if times is not None:
            warn_if_past_follow_up(wanted, reporting.last_time)
        reporting.warn_at(wanted)
        if not reporting.has_intervals:
            distinct, place = np.unique(wanted, return_inverse=True)
            return (
                wanted,
                self._estimate_at(distinct)[place],
                np.full(len(wanted), np.nan),
                Correction.none(len(wanted)),
            )
        if times is None and reporting.pointwise is None and isinstance(self._path, Steps):
            return wanted, *self._on_timeline(self._path)
        return wanted, *self._at(wanted)

    def _estimate_at(self, times: Array) -> Array:
        """The unclipped estimate at sorted, distinct times, without the cost of its variance."""
        return self._path.evaluate(times)[0]

    def _draw(self, ax: Axes, band: str | None, line: dict[str, Any]) -> None:
        """Add the curve to the axes in the style `line`, with the intervals and the band that `band` asks for."""
        reporting = self._reporting
        times = reporting.drawn_times(self.timeline, self._path.is_step)
        band = band if reporting.has_intervals else None
        if band is None:
            reporting.warn_at(times)
            estimate = scales.within_range(self._estimate_at(times), reporting.scale, reporting.may_leave_range)
            table = _table(times, [estimate], ["estimate"])
        else:
            table = self.at(None if np.array_equal(times, self.timeline) else times)  # the whole timeline is faster
        draw_estimates(ax, reporting, table, self._path.is_step, line, self.band(band) if band in BANDS else None)

    def _warn_if_decreasing(self, remedy: str = _AIPW_REMEDY) -> None:
        """Warn if a step curve that should only rise, such as an incidence, drops by more than its standard error."""
        path = self._path
        reporting = self._reporting
        if not isinstance(path, Steps) or not reporting.has_intervals:
            return

        # Measure how far the reported curve is below its highest value so far.
        estimate = scales.within_range(path.estimate, reporting.scale, quiet=True)
        decreases = np.maximum.accumulate(estimate) - estimate
        least = 1e-9
        if reporting.may_leave_range:  # nothing else warns of what is clipped, and less than one subject's is routine
            decreases = decreases + np.abs(path.estimate - estimate)
            least = 1 / max(path.influence.n_units, 1.0)
        if not (decreases > least).any():
            return

        # Among the first few failures the standard error is as small as one step. That at the band's start stands in.
        at_start = self._moments(np.array(reporting.band_range[:1]))[1]
        errors = np.sqrt(np.maximum(self._moments(path.knots)[1], at_start))
        worst = np.argmax(decreases - errors)
        if decreases[worst] > max(errors[worst] + 1e-9, least):
            warn(
                f"The {reporting.quantity.lower()} of {reporting.label} falls by {decreases[worst]:.3g} by time "
                f"{path.knots[worst]:g}, which is more than its standard error of {errors[worst]:.3g}. Large weights "
                f"or a wrong model can cause this. {remedy}"
            )

    # Private steps

    @cached_property
    def _variance_at_knots(self) -> Array:
        return self._path.evaluate(self._path.knots)[1].variance()

    @cached_property
    def _has_no_events(self) -> bool:
        starts_at_once = self._reporting.band_range[0] == 0  # as the span of such a curve does
        return starts_at_once and not self._path.evaluate(self.timeline)[0].any()

    def _at(self, times: Array) -> tuple[Array, Array, Correction]:
        """The estimate, its variance and its correction, at times in any order."""
        pointwise = self._reporting.pointwise
        distinct, first, place = np.unique(times, return_index=True, return_inverse=True)
        if pointwise is None:
            estimate, variance = self._moments(times)
            degrees = None
        else:
            estimate = self._path.evaluate(distinct)[0][place]
            variance, degrees = pointwise(times)

        correction = Correction.none(len(times))
        if self._reporting.small_sample:
            # The variance saves work here only if it is the influence function's own.
            own = variance[first] if pointwise is None else None
            correction = self._path.evaluate(distinct)[1].correction(own, scale=self._reporting.scale)[place]
        return estimate, variance, correction.with_noise(degrees)

    def _on_timeline(self, steps: Steps) -> tuple[Array, Array, Correction]:
        """A step curve's estimate, variance and correction, on its whole `timeline`."""
        # All but the timeline's ends are consecutive knots, so they need no search, and no copy of the influence.
        index = np.arange(len(self.timeline)) + np.searchsorted(steps.knots, self.timeline[0], side="right") - 1
        index[[0, -1]] = last_index(steps.knots, self.timeline[[0, -1]])

        variance = self._variance_at_knots
        if self._reporting.small_sample and len(variance):
            # Before the first knot there is no variance, so the first knot's correction does no harm but by its floor.
            correction = steps.influence.correction(variance, scale=self._reporting.scale)[np.maximum(index, 0)]
            correction.shortfall[index < 0] = 0.0
        else:
            correction = Correction.none(len(index))
        return steps.values(index), lookup(variance, index), correction

    def _moments(self, times: Array) -> tuple[Array, Array]:
        """The estimate and its variance by the influence function."""
        if isinstance(self._path, Steps):
            index = last_index(self._path.knots, times)
            return self._path.values(index), lookup(self._variance_at_knots, index)
        distinct, place = np.unique(times, return_inverse=True)
        estimate, influence = self._path.evaluate(distinct)
        return estimate[place], influence.variance()[place]

    def _limits(self, estimate: Array, errors: Array, margins: Array) -> tuple[Array, Array, Array]:
        """The estimate as it is reported, and its lower and upper limits."""
        scale = self._reporting.scale
        may_leave_range = self._reporting.may_leave_range
        estimate = scales.within_range(estimate, scale, quiet=may_leave_range)
        # Landing near an end by chance would otherwise spread the interval over the whole range.
        return estimate, *scales.bounds(estimate, margins, scale, near=NEAR_END * errors if may_leave_range else 0.0)

    def _span(self, t_min: float | None, t_max: float | None) -> tuple[Array, Array, Array, InfluenceFunction, Array]:
        """The times of a span, the estimate and its variance there, and an influence function with their positions."""
        start, end = self._reporting.band_range
        start = start if t_min is None else float(read_times(t_min, "t_min")[0])
        end = end if t_max is None else float(read_times(t_max, "t_max")[0])
        warn_if_past_follow_up(np.array([end]), self._reporting.last_time)
        self._reporting.warn_at(np.array([end]))
        if start > end:
            raise ValueError(f"The span is empty, as it runs from {start:g} to {end:g}. Give t_min and t_max.")

        knots = self._path.knots
        times = np.unique(np.r_[start, knots[(start < knots) & (knots < end)], end])
        if isinstance(self._path, Steps):
            return times, *self._moments(times), self._path.influence, last_index(knots, times)
        estimate, influence = self._path.evaluate(times)
        return times, estimate, influence.variance(), influence, np.arange(len(times))

    def _span_correction(self, influence: InfluenceFunction, variance: Array, index: Array) -> Correction:
        """The correction along a `_span`."""
        if not self._reporting.small_sample:
            return Correction.none(len(index))
        along = influence.take(index, np.arange(len(index)))
        return along.correction(variance, scale=self._reporting.scale, rough=True)

    def _widths(self, kind: str | None, variance: Array, influence: InfluenceFunction) -> Array:
        """The shape of a band of some kind. With no kind, it is the same at every time."""
        if kind is None:
            return np.ones(len(variance))
        if kind == "equal-precision":
            return np.sqrt(variance)

        # Hall and Wellner's shape is (1 + n·variance)/√n, which is (floor + variance)/√floor with a floor of 1/n.
        # That presumes a pure number. A curve on the plain scale may be in days, say, so its median variance is used.
        if self._reporting.scale == "plain" and variance.any():
            floor = np.median(variance[variance > 0])
        else:
            floor = 1 / max(self._reporting.n_units or influence.n_units, 1.0)
        return np.where(variance > 0, (floor + variance) / np.sqrt(floor), 0.0)

    def _derived(self, path: Path, step: str, **changes: Any) -> "Curve":
        """A curve of a path that a `step` made from this one. It is on the plain scale, unless `changes` say so."""
        estimand = dict(self._reporting.estimand)
        steps = [*estimand.get("the list of steps", []), step]
        plain: dict[str, Any] = {
            "scale": "plain",
            "estimand": tuple((estimand | {"the list of steps": steps}).items()) if estimand else (),
            "keeps_sign": False,
            "may_turn": self._reporting.may_turn or self._reporting.no_effect is not None,
            "no_effect": None,
            "n_units": None,
            "reciprocal": None,
        }
        return self._from_path(path, replace(self._reporting, **plain | changes))

    def _arithmetic(self, operation: Callable[..., Array], other: Any, samples: str | None = None) -> "Curve":
        """The result of a binary operation on this curve and either a number or another curve."""
        if isinstance(other, Real):
            keeps_sign = operation is not operator.sub and self._reporting.is_non_negative and float(other) >= 0
            with_number = partial(_with_number, operation, float(other))
            return self._combined(with_number, (self,), quantity="Estimate", keeps_sign=keeps_sign)
        if not isinstance(other, Curve):
            raise TypeError(f"A Curve combines with a Curve or a number, not with {type(other).__name__}.")
        operands = (Operand(curve._path, curve._reporting, curve._has_no_events) for curve in (self, other))
        return self._combined(operation, (self, other), samples, **joint_reporting(operation, *operands))

    def _combined(
        self,
        function: Callable[..., Array],
        curves: tuple["Curve", ...],
        samples: str | None = None,
        **changes: Any,
    ) -> "Curve":
        """An elementwise function of some curves, with `changes` to this curve's reporting."""
        path: Path = Combination(function, tuple(curve._path for curve in curves), samples)
        if path.is_step:  # computed now, so that the function need not be kept
            times = np.union1d(0.0, path.knots)
            path = Steps(times, *path.evaluate(times), initial=path.evaluate(np.array([-np.inf]))[0][0])
        else:
            path.evaluate(np.zeros(1))  # so that a fault shows here
        operands = [(curve._path, curve._reporting.pointwise) for curve in curves]
        pointwise = carried(path, lambda *paths: Combination(function, paths), operands)
        if len(curves) == 1:
            changes["reciprocal"] = Reciprocal.of(function, self, self._reporting.reciprocal)
        return self._derived(path, _name_of(function), pointwise=pointwise, **changes)


@tagged("with number")
def _with_number(operation: Callable[..., Array], number: float, values: Array) -> Array:
    return operation(values, number)


def _name_of(function: Any) -> str:
    """A function's name, with any arguments that are bound to it."""
    if isinstance(function, partial):
        return " ".join(map(_name_of, [function.func, *function.args]))
    if isinstance(function, Real):
        return f"{function:.10g}"
    return str(getattr(function, "__name__", getattr(function, "name", type(function).__name__)))


def _table(times: Array, columns: ArrayLike, names: list[str]) -> pd.DataFrame:
    """A frame of some columns, indexed by time."""
    return pd.DataFrame(np.transpose(columns), index=pd.Index(times, name="time"), columns=names, copy=False)
