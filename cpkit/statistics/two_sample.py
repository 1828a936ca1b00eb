"""Pepe's and Lin's tests, which look at the difference between two cumulative incidence curves."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpkit.core import AalenJohansen, CountingProcess, InfluenceFunction, WeightedRiskSet
from cpkit.exceptions import checked_options, listing, one_of, whole_number
from cpkit.inference.reporting import warn_if_past_follow_up
from cpkit.inference.results import HypothesisTest, checked_alpha, confidence_level
from cpkit.inference.supremum import draw_suprema, narrow, p_value
from cpkit.inputs.encoding import Formula
from cpkit.inputs.options import documenting_options
from cpkit.inputs.values import read_times
from cpkit.models.aalen_johansen import variances
from cpkit.models.groups.grouping import warn_no_events
from cpkit.numerics.arrays import Array, last_index, lookup
from cpkit.numerics.correction import Correction
from cpkit.statistics.groups import GroupedSample

WeightFunction = Callable[[Array], Any]

# The Gauss–Legendre rule on [−1, 1], by which a weight function is integrated.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(5)


@checked_options
@documenting_options
def pepe_test(
    durations: Any,
    groups: Any,
    event_observed: Any,
    event_of_interest: Any,
    *,
    tau: Any = None,
    weight_function: WeightFunction | None = None,
    n_imputations: int | None = None,
    variance: str = "influence",
    alpha: float = 0.05,
    random_state: Any = 0,
    start_time: float | None = None,
    entry: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    cause_observed: Any = None,
    censored: Any = None,
    unknown: Any = None,
    candidates: Mapping[Any, Any] | None = None,
    misclassification: pd.DataFrame | None = None,
    auxiliary: Any = None,
    cause_formula: Formula | Mapping[Any, Formula] | None = None,
    cause_model: Any = "auto",
    eligible: Any = None,
    cause_offset: Mapping[Any, float] | None = None,
    clusters: Any = None,
    small_sample: bool = True,
) -> HypothesisTest:
    """Compare two groups by the area between their cumulative incidence curves.

    Without a weight function, the area is the difference in mean time lost to the cause by `tau`.

    Parameters
    ----------
    groups : array_like
        Each row's group.
    event_of_interest : label
        The cause whose incidence is compared.
    tau : float, optional
        The end of the integral; by default, the end of the shorter of the two follow-ups.
    weight_function : callable, optional
        From an array of times to their non-negative weights, which are taken as fixed.
    n_imputations : int, optional
        Improper imputations; by default, the exact limit of infinitely many.
    variance : {"influence", "martingale"}
        "martingale" is that of Lee, Dignam and Han, corrected. It cannot allow for clusters or sampling weights.
    alpha : float
        The area's interval has the confidence level 1 − alpha.
    random_state : int, Generator or None
        For the imputations.
    start_time : float, optional
        Compares those with no failure of any cause by then. Under delayed entry, it leaves out the early
        times at which few are at risk.
    clusters : array_like, optional
        Rows that share a value may be correlated. A cluster may span the groups.
    auxiliary : DataFrame, Series, dict or array, optional
        Variables for the cause models. They may be missing on rows that did not fail.
    cause_offset : dict, optional
        By cause, what to add to its log odds among unknown causes, in every group: missing not at random.
    cause_formula : str or dict by group, optional
        Each group has its own cause model; by default time + log(time) + auxiliaries.
    small_sample : bool
        Whether the statistic is referred to Student's t, which allows for few events or clusters, or to the normal.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        `test_statistic` is the area over its standard error. `difference` is the area, of the
        first of `groups` less the second, with its `standard_error` and `confidence_interval`.

    References
    ----------
    Lee, Dignam and Han (2014). Statistics in Medicine 33, 4605–4626, doi:10.1002/sim.6258.

    Examples
    --------
    >>> from cpkit.datasets import load_flchain
    >>> from cpkit.statistics import pepe_test
    >>> df = load_flchain()
    >>> result = pepe_test(df["time"], df["sex"], df["event"], 2, tau=3652)
    >>> result.groups, round(result.difference, 1), round(result.p_value, 3)
    (['F', 'M'], -23.9, 0.067)
    """
    arguments = dict(locals())
    one_of("variance", variance, variances.VARIANCES)
    alpha = checked_alpha(alpha)
    if n_imputations is not None:
        whole_number("n_imputations", n_imputations)
    pair = _Pair(arguments, random_state)
    if variance == "martingale":
        variances.require_martingale(pair.sample)

    # The area under a step function is the sum of its values, each times the weight's integral over its step.
    areas = [_areas(estimator.times, pair.tau, weight_function) for estimator in pair.estimators]
    (first, first_influence), (second, second_influence) = pair.curves
    totals = float(first @ areas[0]), float(second @ areas[1])
    difference = totals[0] - totals[1]
    influence = first_influence.chain(areas[0]) - second_influence.chain(areas[1])

    # The martingale variance takes the groups as independent, and adds their own variances.
    if variance == "martingale" and pair.cause is not None:
        area_variance = sum(
            variances.martingale_variance(estimator, pair.cause, model, area)
            for estimator, model, area in zip(pair.estimators, pair.models, areas)
        )
    else:
        area_variance = influence.variance()
    standard_error = float(np.sqrt(area_variance).item())
    if not any(totals):
        warn_no_events(pair.interest)
    elif standard_error <= 1e-8 * max(totals):
        raise pair.no_variance(pair.labels)

    z = difference / (standard_error or 1.0)  # without events, both are zero
    correction = pair.correction(influence)[0]
    below, above = correction.margins(alpha, np.array(standard_error**2))
    lower = float(difference - below)
    upper = float(difference + above)
    level = confidence_level(alpha)
    result = HypothesisTest(
        2 * float(correction.tail(np.array(difference), np.array((standard_error or 1.0) ** 2))),
        z,
        test_name="Pepe's test of equal cumulative incidence",
        estimates={"difference": difference, "se": standard_error, f"lower {level}": lower, f"upper {level}": upper},
        df=float(correction.degrees_towards(z)) if pair.small_sample else None,
        **pair.header,
        null_distribution="t" if pair.small_sample else "standard normal",
        small_sample=pair.small_sample,
        variance=variance,
        n_imputations=n_imputations or "infinite",
        tau=pair.tau,
    )
    result.difference = difference
    result.standard_error = standard_error
    result.confidence_interval = lower, upper
    return result


@checked_options
@documenting_options
def lin_test(
    durations: Any,
    groups: Any,
    event_observed: Any,
    event_of_interest: Any,
    *,
    tau: Any = None,
    weight_function: WeightFunction | None = None,
    n_draws: int = 1000,
    random_state: Any = 0,
    start_time: float | None = None,
    entry: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    cause_observed: Any = None,
    censored: Any = None,
    unknown: Any = None,
    candidates: Mapping[Any, Any] | None = None,
    misclassification: pd.DataFrame | None = None,
    auxiliary: Any = None,
    cause_formula: Formula | Mapping[Any, Formula] | None = None,
    cause_model: Any = "auto",
    eligible: Any = None,
    cause_offset: Mapping[Any, float] | None = None,
    clusters: Any = None,
    small_sample: bool = True,
) -> HypothesisTest:
    """Compare two groups by the largest gap between their cumulative incidence curves.

    It can find curves that cross, whose areas cancel in `pepe_test`.

    Parameters
    ----------
    groups : array_like
        Each row's group.
    event_of_interest : label
        The cause whose incidence is compared.
    tau : float, optional
        The last time compared. By default, the last at which each group of n still has √n subjects at risk.
    weight_function : callable, optional
        From an array of failure times to the non-negative weights of the gaps there.
    n_draws : int
        The number of multiplier draws from the null distribution.
    random_state : int, Generator or None
        For those draws.
    start_time : float, optional
        Compares those with no failure of any cause by then. Under delayed entry, it leaves out the early
        times at which few are at risk.
    clusters : array_like, optional
        Rows that share a value may be correlated. A cluster may span the groups.
    auxiliary : DataFrame, Series, dict or array, optional
        Variables for the cause models. They may be missing on rows that did not fail.
    cause_offset : dict, optional
        By cause, what to add to its log odds among unknown causes, in every group: missing not at random.
    cause_formula : str or dict by group, optional
        Each group has its own cause model; by default time + log(time) + auxiliaries.
    small_sample : bool
        False makes no allowance for few events or clusters, and runs to the end of the shorter follow-up.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        `test_statistic` is the largest gap.

    Examples
    --------
    >>> from cpkit.datasets import load_flchain
    >>> from cpkit.statistics import lin_test
    >>> df = load_flchain()
    >>> result = lin_test(df["time"], df["sex"], df["event"], 2)
    >>> round(result.test_statistic, 3), result.p_value < 0.05
    (0.023, True)
    """
    pair = _Pair(dict(locals()), random_state=None)

    # The curves are compared at every failure time up to tau.
    knots = [estimator.times for estimator in pair.estimators]
    times = np.union1d(*knots)
    tau = pair.last_time_with_enough_at_risk() if tau is None and pair.small_sample else pair.tau
    times = times[: last_index(times, np.array(tau)) + 1]

    # The statistic is the largest weighted gap.
    time_weights = _weights(weight_function, times)
    (first_estimate, first_influence), (second_estimate, second_influence) = pair.curves
    first = time_weights * lookup(first_estimate, last_index(knots[0], times))
    second = time_weights * lookup(second_estimate, last_index(knots[1], times))
    influence = (first_influence.at(times) - second_influence.at(times)) * time_weights
    gaps = np.abs(first - second)
    variance = influence.variance()
    statistic = float(gaps.max(initial=0.0))
    if not (first + second).any():
        warn_no_events(pair.interest)
    elif variance.max() <= 1e-16 * (first + second).max() ** 2:
        raise pair.no_variance(pair.labels)

    # Its null distribution is drawn from the influence. Gaps with few degrees of freedom are narrowed to match.
    suprema = draw_suprema(influence, variance, np.ones(len(times)), n_draws, random_state)
    if pair.small_sample:
        gaps = narrow(first - second, variance, pair.correction(influence, variance))
    name = "Lin's supremum test of equal cumulative incidence"
    header = {**pair.header, "tau": tau, "n_draws": n_draws, "small_sample": pair.small_sample}
    return HypothesisTest(p_value(gaps.max(initial=0.0), suprema), statistic, test_name=name, **header)


class _Pair(GroupedSample):
    """Two groups, with each one's estimator and its curve for the event of interest."""

    def __init__(self, arguments: Mapping[str, Any], random_state: Any) -> None:
        super().__init__(arguments)
        if len(self.labels) > 2:
            raise ValueError(
                f"This test compares two groups, but column {self.name!r} has {listing(self.labels)}. "
                "Choose two of them, or use gray_test."
            )
        self.tau = self._read_tau(arguments["tau"])
        imputed = self.impute(self.sample.process(strata=self.codes), random_state)
        self.models = [stage.cause_model for stage in imputed.stages]
        self.estimators = [AalenJohansen(imputed.process, code) for code in range(2)]
        self.curves = [estimator.incidence(self.cause) for estimator in self.estimators]
        self.warn_if_risk_sets_are_tiny(imputed.process)

    def correction(self, influence: InfluenceFunction, variance: Array | None = None) -> Correction:
        """The small-sample rule's correction of a difference between the groups."""
        if not self.small_sample:
            return Correction.none(influence.size)
        own = influence.correction(variance, rough=True)
        return own.with_noise(self.cause_model_degrees(self.estimators[0].process))

    def last_time_with_enough_at_risk(self) -> float:
        """The last time at which each group of n has √n subjects at risk, or as many as it ever has."""
        process = self.estimators[0].process
        start = self.start_time or 0
        ends = []
        for code in range(2):
            rows = np.flatnonzero((self.codes == code) & (process.counts > 0) & (process.durations >= start))
            exits = process.durations[rows]
            counts = process.counts[rows]
            entry = None if process.entry is None else process.entry[rows]

            # With every exit taken as a failure, the process has a risk set at each of them.
            leaving = CountingProcess(exits, np.ones(len(rows)), entry=entry, weights=counts)
            at_risk = WeightedRiskSet(leaving).sum(np.ones(len(rows)))
            enough = min(np.sqrt(counts.sum()), at_risk.max())
            ends.append(leaving.times[at_risk >= enough][-1])
        return float(min(ends))

    def _read_tau(self, tau: Any) -> float:
        """The last time to compare: by default, the end of the shorter follow-up."""
        if tau is None:
            return float(min(self.ends))
        times = read_times(tau, "tau")
        if len(times) != 1 or not (self.start_time or 0) < times[0] < np.inf:
            raise ValueError(f"tau must be one positive, finite time, after any start_time, not {tau!r}.")
        with self.naming(int(np.argmin(self.ends))):
            warn_if_past_follow_up(times, min(self.ends))
        return float(times[0])


def _areas(times: Array, tau: float, weight_function: WeightFunction | None) -> Array:
    """The integral of the weight from each time to the next, up to `tau`."""
    edges = np.minimum(np.r_[times, tau], tau)
    widths = np.diff(edges)
    inside = widths > 0
    if weight_function is not None and inside.any():
        starts = edges[:-1][inside]
        half_widths = widths[inside] / 2
        widths[inside] = half_widths * sum(
            node_weight * _weights(weight_function, starts + half_widths * (1 + node))
            for node, node_weight in zip(_NODES, _NODE_WEIGHTS)
        )
    return widths


def _weights(weight_function: WeightFunction | None, times: Array) -> Array:
    """The user's weight function at some times, checked."""
    if weight_function is None:
        return np.ones(len(times))
    remedy = "weight_function must map an array of times to finite, non-negative weights, as lambda t: np.exp(-t) does."
    try:
        with np.errstate(all="ignore"):
            weights = np.broadcast_to(np.asarray(weight_function(times.copy()), dtype=float), times.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{remedy} It failed with: {error}") from error
    bad = ~np.isfinite(weights) | (weights < 0)
    if bad.any():
        raise ValueError(f"{remedy} At time {times[bad][0]:g} it gave {weights[bad][0]:g}.")
    return weights
