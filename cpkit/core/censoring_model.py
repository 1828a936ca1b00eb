"""Cox's model for the censoring times, and the weights that it gives."""

import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.constants import LARGE_WEIGHT, MAX_NEWTON_STEPS
from cpkit.core.counting_process import CountingProcess
from cpkit.core.dependence import EstimatedValues
from cpkit.core.horizon import checked_horizon, require_follow_up, warn_if_weights_are_large
from cpkit.core.influence import InfluenceFunction
from cpkit.core.partial_likelihood import PartialLikelihood
from cpkit.core.risk_set import WeightedRiskSet
from cpkit.core.terms import Column, Jumps
from cpkit.numerics.arrays import Array, as_columns, by_column, compared, lookup, scale_rows, tally
from cpkit.numerics.newton import independent_columns, inverse


class Request(NamedTuple):
    """What an estimator asked of a `CensoringModel`: G within the `groups`, up to any `horizon`; and the answer."""

    process: CountingProcess
    groups: Array | None
    horizon: float | None
    fit: "CensoringFit | None"


class CensoringModel(Stored, tag="censoring model"):
    """A Cox model for the censoring times, for `CountingProcess.with_censoring`.

    The process fits it when its `censoring_weights` or a `SubdistributionRiskSet` need it.

    Parameters
    ----------
    covariates : array_like of shape (rows, terms), optional
        They should be standardised. With none, G is the Kaplan–Meier estimate.
    horizon : float, optional
        The last horizon at which weights will be wanted. One fit then serves all the earlier ones.

    Examples
    --------
    >>> from cpkit.core import CensoringModel, CountingProcess
    >>> process = CountingProcess([1, 2, 3, 4, 5, 6], [False, False, True, False, True, True])
    >>> process.with_censoring(CensoringModel([1, -1, 1, 1, -1, -1])).censoring_weights(5.5).values.round(2)
    array([0.  , 0.  , 1.89, 0.  , 1.69, 1.69])
    """

    def __init__(self, covariates: ArrayLike | None = None, horizon: float | None = None) -> None:
        self.covariates = None if covariates is None else as_columns(covariates, np.shape(covariates)[0], "covariates")
        self.horizon = horizon

    def fitted(self, process: CountingProcess, groups: Array | None, horizon: float | None) -> "CensoringFit | None":
        """The model within some groups, up to any horizon; None if it has no covariates."""
        if horizon is not None:
            horizon = float(checked_horizon(horizon)[0])
        request = Request(process, groups, horizon, fit=None)
        if self.covariates is not None and self.covariates.size:
            earlier = (each.fit for each in self._requests.values() if self._have_one_fit(each, request))
            fit = next(earlier, None) or CensoringFit(process, self.covariates, groups, self._reach(request))
            request = request._replace(fit=fit)

        furthest = self.furthest_request
        if furthest is None or horizon is None or (furthest.horizon is not None and horizon >= furthest.horizon):
            self._requests["furthest"] = request
        self._requests["latest"] = request
        return request.fit

    @property
    def furthest_request(self) -> Request | None:
        """Of all that estimators have asked for, what reached the latest time. None if they used no weights."""
        return self._requests.get("furthest")

    @cached_property
    def _requests(self) -> dict[str, Request]:
        """The "latest" request and the "furthest", whose fits may serve again."""
        return {}

    def _reach(self, request: Request) -> float | None:
        """The time before which censorings count in the fit for a request."""
        return (
            request.horizon if request.horizon is None or self.horizon is None else max(request.horizon, self.horizon)
        )

    def _have_one_fit(self, first: Request, second: Request) -> bool:
        parts = [
            (self._reach(each), each.groups, each.process.weights, each.process.failed) for each in (first, second)
        ]
        return all(mine is theirs or np.array_equal(mine, theirs) for mine, theirs in zip(*parts))

    @staticmethod
    def likelihoods(
        process: CountingProcess, groups: Array | None, horizon: float | None, covariates: Array
    ) -> dict[str, PartialLikelihood]:
        """For tests, the partial likelihoods of the times of "censoring" that count, and of any delayed "entry"."""
        processes = {"censoring": _censorings(process, groups, horizon)}
        if process.has_late_entry:
            processes["entry"] = _entries(process, groups)
        return {kind: PartialLikelihood(WeightedRiskSet(each), 0, covariates) for kind, each in processes.items()}


class CensoringFit(Stored, tag="censoring fit"):
    """A fitted `CensoringModel`: a row of relative rate r is still uncensored with the chance G = exp(−r·A(t)).

    A is minus the logarithm of Kalbfleisch and Prentice's baseline, which without covariates is Kaplan and Meier's.
    Its slots are the times of the censorings that count. A failure comes before a censoring tied with it.

    Attributes
    ----------
    kept : ndarray
        The positions of the covariates that have a coefficient. The others are constant or collinear within groups.
    coefficients, diverging : ndarray
        The log hazard ratios of censoring, and whether each has no finite estimate.
    rates : ndarray of shape (rows,)
        The relative rates r.
    before_exits : ndarray of shape (rows,)
        The last slot that each row outlasts.
    ends, closes : ndarray of shape (groups,)
        Each group's last exit, and whether a row is censored then, so that G is zero afterwards.
    """

    def __init__(self, process: CountingProcess, covariates: Array, groups: Array | None, horizon: float | None):
        if process.has_late_entry:
            raise ValueError(
                "A model for censoring cannot allow for delayed entry. Leave out censoring_formula, and use "
                "censoring_strata or a model of the cause-specific hazards."
            )
        censorings = _censorings(process, groups, horizon)
        self.grid = censorings._grid
        self._process = process
        self._weights = process.weights
        self._censored = np.flatnonzero(censorings.failed)
        self.before_exits = self.grid.exit_slot.copy()
        self.before_exits[self._censored] = self.grid.preceding(self.before_exits[self._censored])
        self.ends = _ends(process, self.grid.row_strata)
        closing = ~process.failed & (process.weights > 0) & (process.durations == self.ends[self.grid.row_strata])
        self.closes = np.bincount(self.grid.row_strata, closing, len(self.ends)) > 0

        self._fit_coefficients(WeightedRiskSet(censorings), as_columns(covariates, len(self._weights), "covariates"))
        self._fit_baseline()

    def _fit_coefficients(self, risk_set: WeightedRiskSet, covariates: Array) -> None:
        """Maximise the partial likelihood in the covariates on which the censorings have information."""
        likelihood = PartialLikelihood(risk_set, 0, covariates, ties="efron")
        information = likelihood(np.zeros(likelihood.size)).derivatives()[1]
        self.kept = independent_columns(information, likelihood.mass.sum())
        if len(self.kept) < likelihood.size:
            likelihood = PartialLikelihood(risk_set, 0, covariates[:, self.kept], ties="efron")
        self.covariates = likelihood.covariates

        names = [f"term {place}" for place in self.kept]
        self.coefficients, point, information, self.diverging = likelihood._maximise(names, "For censoring")
        self._by_weight = (inverse(information) @ point.score.slopes()[0].T).T
        self.rates = np.exp(np.clip(self.covariates @ self.coefficients, -100, 100))

    def _fit_baseline(self) -> None:
        """In each slot, find the jump a of A at which Σ w·r/(exp(a·r) − 1) over the censored is Σ w·r over the rest."""
        size = self.grid.size
        slots = self.grid.exit_slot[self._censored]
        rates = self.rates[self._censored]
        weights = self._weights[self._censored]
        staying = self.grid.segments.running_sum(tally(self.before_exits, self._weights * self.rates, size), True)

        # The sum's logarithm is convex in a, so Newton's method climbs steadily to the root from this lower bound.
        jumps = tally(slots, weights, size) / (staying + tally(slots, weights * rates, size) / 2)
        for _ in range(MAX_NEWTON_STEPS):
            own = weights * rates / np.expm1(np.minimum(jumps[slots] * rates, 300))
            by_jump = own * (rates + own / weights)  # minus the derivative of `own`
            total = tally(slots, own, size)
            slope = tally(slots, by_jump, size)
            step = np.log(total / staying) * total / slope
            if (np.abs(step) <= 1e-13 * jumps).all():
                break
            jumps = jumps + step
        self._baseline = self.grid.segments.running_sum(jumps)

        # The equation's derivatives: in the jump, and in a censored row's own log weight and log rate.
        self._per_slope = 1 / slope
        self._own_by_weight = own
        self._own_by_rate = own - by_jump * jumps[slots]

    def baseline(self, slots: Array) -> Array:
        """A just after each slot."""
        return lookup(self._baseline, slots)

    def differentiate(self, slots: Array, by_baseline: Array, by_log_rate: Array) -> Array:
        """Turn derivatives in A just after `slots`, and in each row's log rate, into those in each row's log weight."""
        running_sum = self.grid.segments.running_sum
        by_equation = self._per_slope * running_sum(tally(slots, by_baseline, self.grid.size), reverse=True)

        # A row enters the equation of every slot that it outlasts, and that of its own censoring.
        by_weight = -self._weights * self.rates * lookup(running_sum(by_equation), self.before_exits)
        by_log_rate = by_log_rate + by_weight
        own = by_equation[self.grid.exit_slot[self._censored]]
        by_weight[self._censored] += own * self._own_by_weight
        by_log_rate[self._censored] += own * self._own_by_rate
        return by_weight + self._by_weight @ (by_log_rate @ self.covariates)

    def baseline_influence(self, group: int, times: Array) -> InfluenceFunction:
        """The influence of one group's A just before some times."""
        process = self._process
        grid = self.grid
        span = grid.span(group)
        rows = grid.rows(group)
        rows = rows[grid.exit_slot[rows] < grid.size]
        if not len(rows):
            return InfluenceFunction([], len(times), times)

        # A row lowers each jump that it outlasts. If it is censored, it raises its own.
        gathered = self._per_slope[span].cumsum()
        masses = (self._weights * self.rates)[rows]
        last = grid.exit_slot[rows] - span.start
        own = np.zeros(len(self._weights))
        own[self._censored] = self._own_by_weight
        outlasted = lookup(gathered, grid.positions(self.before_exits[rows], group))
        past = own[rows] * self._per_slope[span][last] - masses * outlasted
        columns = Column(past, np.ones(len(gathered)), is_past=True), Column(masses, -gathered, is_past=False)
        direct = InfluenceFunction([Jumps(process._units, rows, last, columns)], len(gathered), grid.times[span])
        through_coefficients = self.influence.chain(self._jump_slopes[span].cumsum(axis=0), grid.times[span])
        return (process._through_weights(direct) + through_coefficients).at(times, before=True)

    @cached_property
    def _jump_slopes(self) -> Array:
        """The derivatives of A's jumps in the coefficients."""
        grid = self.grid
        censored = self._censored
        own = tally(grid.exit_slot[censored], scale_rows(self._own_by_rate, self.covariates[censored]), grid.size)
        leaving = tally(self.before_exits, scale_rows(self._weights * self.rates, self.covariates), grid.size)
        return scale_rows(self._per_slope, own - grid.segments.running_sum(leaving, reverse=True))

    @cached_property
    def influence(self) -> InfluenceFunction:
        """The influence of the coefficients."""
        return self._process.influence(self._by_weight)

    def weights_at(self, process: CountingProcess, horizon: float) -> EstimatedValues:
        """1/G just before its exit for a failure by the horizon, and just before the horizon for a row that reaches it.

        A row that is censored at the horizon has reached it, since a failure then would have been seen.
        """
        cut = checked_horizon(horizon)
        require_follow_up(cut, self.ends, ~self.closes, process._censoring_labels)
        groups = np.arange(len(self.ends))
        reaches = compared(cut[0], process.durations) <= 0
        before_horizon = self.grid.locate(np.full(len(groups), cut[0]), groups, strict=True)
        slots = np.where(reaches, before_horizon[self.grid.row_strata], self.before_exits)
        is_seen = (reaches | process.failed) & (self._weights > 0)
        values = is_seen * np.exp(is_seen * self.rates * self.baseline(slots))

        # A large sample will have some large weights. One matters if it can move a risk by its standard error.
        warn_if_weights_are_large(cut[0], values.max(), max(LARGE_WEIGHT, np.sqrt(process.counts.sum()) / 2))
        return EstimatedValues(values, partial(self._through_weights, process, slots, values))

    def _through_weights(
        self, process: CountingProcess, slots: Array, values: Array, slopes: Array
    ) -> InfluenceFunction:
        """The influence that estimates take from the model, given their `slopes` in the weights `values`."""

        def by_log_weight(slope: Array) -> Array:
            by_baseline = slope * values * self.rates  # a weight is exp(r·A)
            return self.differentiate(slots, by_baseline, by_baseline * self.baseline(slots))

        return process.influence(by_column(by_log_weight, slopes, len(slots)))


def _ends(process: CountingProcess, groups: Array) -> Array:
    """Each group's last exit among the rows that have weight."""
    exits = np.where(process.weights > 0, process.durations, -np.inf)
    if not groups.any():
        return exits.max(keepdims=True)
    ends = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(ends, groups, exits)
    return ends


def _censorings(process: CountingProcess, groups: Array | None, horizon: float | None) -> CountingProcess:
    """The process whose events are the censorings before the horizon and before their group's last time.

    A study that closes for everyone at once says nothing of the covariates, and would pull their effects to zero.
    """
    durations = process.durations
    codes = np.zeros(len(durations), dtype=np.intp) if groups is None else groups
    counts = ~process.failed & (process.weights > 0) & (durations < _ends(process, codes)[codes])
    if horizon is not None:
        counts &= compared(np.array(horizon), durations) > 0
    censorings = process.with_events(counts, groups if codes.any() else None)

    # A failure is not at risk of a censoring that is tied with it.
    grid = censorings._grid
    tied = np.flatnonzero(~counts & (grid.exit_slot < grid.size) & (lookup(grid.times, grid.exit_slot) == durations))
    grid.exit_slot[tied] = grid.preceding(grid.exit_slot[tied])
    return censorings


def _entries(process: CountingProcess, groups: Array | None) -> CountingProcess:
    """The process whose events are the late entries. Its time runs backwards, so all under observation are at risk."""
    assert process.entry is not None
    backwards = copy.copy(process)
    backwards.durations = -process.entry
    backwards.entry = -process.durations
    return backwards.with_events(process.entry > process.entry[process.weights > 0].min(), groups)
