"""The partial likelihood's score, information and influence, each under a weight in time."""

import numpy as np

from cpkit._storage import Stored
from cpkit.core.counting_process import CountingProcess
from cpkit.core.influence import InfluenceFunction
from cpkit.core.risk_set import WeightedRiskSet
from cpkit.core.spells import Departure
from cpkit.core.ties import Denominators, Ties
from cpkit.numerics.arrays import Array, block_slices, scale_rows, take_rows, weighted_gram


class Compensated:
    """One cause's events set against a risk set: what a score needs of a `Martingale`."""

    process: CountingProcess
    risk_set: WeightedRiskSet
    cause: int | None
    events: Array
    risks: Array
    _exit_risks: Array
    _ties: Ties
    _denominators: Denominators

    def _tied(self, means: Array) -> Array | float:
        """What Efron's method gives back to a row that fails in a tie and so is removed early."""
        ties = self._ties
        if not ties:
            return 0.0
        rows, places = ties.leaving(self.process._grid.exit_slot)
        given_back = np.zeros(len(self.risks))
        given_back[rows] = self._exit_risks[rows] * (self.events[ties.slots] * means)[places]
        return given_back


class Score(Stored, tag="score"):
    """Covariates set against their mean over the risk set. No weight means a weight of 1."""

    def __init__(self, martingale: Compensated, covariates: Array) -> None:
        self._martingale = martingale
        self._covariates = covariates
        self._process = martingale.process
        self._ties = martingale._ties
        self._means = martingale._denominators
        self._sums = martingale.risk_set._sum(covariates, martingale.risks)
        if self._ties:
            self._tied_sums = self._ties.sum(covariates, martingale._exit_risks)

    def mean(self, columns: slice = slice(None)) -> Array:
        """The covariates' mean over the risk set at each time."""
        mean = scale_rows(self._means.inverse, self._sums[:, columns])
        if self._ties:
            mean[self._ties.slots] -= scale_rows(self._means.removed_inverse, self._tied_sums[:, columns])
        return mean

    def value(self, weight: Array | None = None) -> Array:
        """The score ``Σ weight·(z − z̄)`` over the failures, where z̄ is the mean over the risk set."""
        events = self._events(weight)
        mass = self._process.weights * self._process.share(self._martingale.cause)
        score = self._weighted(mass, weight) @ self._covariates - (events * self._means.inverse) @ self._sums
        if not self._ties:
            return score
        return score + (events[self._ties.slots] * self._means.removed_inverse) @ self._tied_sums

    def information(self, weight: Array | None = None) -> Array:
        """Minus the score's derivative in the coefficients, as two matrix products."""
        martingale = self._martingale
        process = self._process
        means = self._means
        events = self._events(weight)

        # The information is Σ expected·z·zᵀ over the rows, less Σ events·z̄·z̄ᵀ over the times.
        expected = martingale.risks * martingale.risk_set.exposure(events * means.inverse)
        between = weighted_gram(self._sums, events * means.inverse_square)

        # Efron's method takes part of the tied failures out of both sums.
        if self._ties:
            expected -= self._weighted(
                process.share(martingale.cause) * martingale._tied(means.removed_inverse), weight
            )
            events = events[self._ties.slots]
            cross = self._tied_sums.T @ scale_rows(events * means.removed_inverse_square, self._sums[self._ties.slots])
            between += weighted_gram(self._tied_sums, events * means.removed_squared) - cross - cross.T
        return weighted_gram(self._covariates, process.weights * expected) - between

    def influence(self, weight: Array | None = None) -> InfluenceFunction:
        """The score's influence, with the coefficients held fixed."""
        process = self._process
        cause = self._martingale.cause

        # A failure's own term is linear in its share, so times the share it is the derivative in the log weight.
        values = self._by_own_share(weight)
        through_share = process._through_share(cause, values)
        values *= process.share(cause)[:, None]  # in place, since it is as large as the design
        by_cause = self._add_departure(values, {}, weight)
        return process.influence(values, by_cause) + through_share

    def slopes(self, weight: Array | None = None) -> tuple[Array, dict[int, Array]]:
        """The score's derivatives in each row's log weight, and in its share of each cause."""
        cause = self._martingale.cause
        by_share = self._by_own_share(weight)
        by_weight = scale_rows(self._process.share(cause), by_share)
        return by_weight, self._add_departure(by_weight, {} if cause is None else {cause: by_share}, weight)

    def mean_slope(self, columns: slice = slice(None)) -> Array:
        """Minus the derivative of the hazard's jumps in the coefficients, per event."""
        slope = scale_rows(self._means.inverse_square, self._sums[:, columns])
        if self._ties:
            slope[self._ties.slots] -= scale_rows(self._means.removed_inverse_square, self._tied_sums[:, columns])
        return slope

    def _by_own_share(self, weight: Array | None) -> Array:
        """The score's derivative in each row's share of the cause, as a failure and not as one at risk."""
        martingale = self._martingale
        process = self._process
        ties = self._ties
        values = np.empty(self._covariates.shape, order="F")
        weights = self._weighted(process.weights, weight)
        if ties:
            rows, places = ties.leaving(process._grid.exit_slot)
            events = martingale.events[ties.slots]
            removed = (events * self._means.removed_inverse)[places]
            slopes = scale_rows(events, self._removed_slope())

        # weight·(z − z̄) at each row's exit, with Efron's correction, for a few columns at a time.
        for columns in block_slices(len(values.T), len(values), cells=50_000):
            own = values[:, columns]
            covariates = self._covariates[:, columns]
            np.subtract(covariates, process.at_exit(self.mean(columns)), out=own)
            if ties:
                correction = scale_rows(removed, take_rows(covariates, rows)) - take_rows(slopes[:, columns], places)
                own[rows] += scale_rows(martingale._exit_risks[rows], correction)
            own *= weights[:, None]
        return values

    def _add_departure(self, by_weight: Array, by_cause: dict[int, Array], weight: Array | None) -> dict[int, Array]:
        """Add the derivatives through the risk set to `by_weight` and `by_cause`, and return `by_cause`."""
        martingale = self._martingale
        events = self._events(weight)

        def expected(column: int) -> Array:
            return events * self.mean_slope(slice(column, column + 1))[:, 0]

        departure = Departure(martingale.risks, self._covariates, events * self._means.inverse, expected)
        martingale.risk_set._differentiate(departure, by_weight, by_cause)
        return by_cause

    def _removed_slope(self) -> Array:
        """In each tied slot, the mean over Efron's steps of f·z̄/R, in the terms of `Denominators`."""
        at_risk = scale_rows(self._means.removed_inverse_square, self._sums[self._ties.slots])
        return at_risk - scale_rows(self._means.removed_squared, self._tied_sums)

    def _events(self, weight: Array | None) -> Array:
        """The events at each time, times any weight in time."""
        return self._martingale.events if weight is None else self._martingale.events * weight

    def _weighted(self, values: Array, weight: Array | None) -> Array:
        """Values about rows, times any weight in time at each row's exit."""
        return values if weight is None else values * self._process.at_exit(weight)
