"""The partial likelihood's score, information and influence, each under a weight in time."""

import numpy as np

from cpkit.core.counting_process import CountingProcess
from cpkit.core.influence import InfluenceFunction
from cpkit.core.risk_set import WeightedRiskSet
from cpkit.core.spells import Departure
from cpkit.core.ties import Denominators, Ties
from cpkit.numerics.arrays import Array, scale_rows, weighted_gram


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
        return self._exit_risks * ties.in_slots(self.events[ties.slots] * means, self.process._grid.exit_slot)


class Score:
    """Covariates set against their mean over the risk set. No weight means a weight of 1."""

    def __init__(self, martingale: Compensated, covariates: Array) -> None:
        self._martingale, self._covariates = martingale, covariates
        self._process, self._ties = martingale.process, martingale._ties
        self._means = martingale._denominators
        self._sums = martingale.risk_set._sum(covariates, martingale.risks)
        if self._ties:
            self._tied_sums = self._ties.sum(covariates, martingale._exit_risks)

    def mean(self) -> Array:
        """The covariates' mean over the risk set at each time."""
        mean = scale_rows(self._means.inverse, self._sums)
        if self._ties:
            mean[self._ties.slots] -= scale_rows(self._means.removed_inverse, self._tied_sums)
        return mean

    def value(self, weight: Array | None = None) -> Array:
        """The score."""
        events, mass = self._events(weight), self._process.weights * self._process.share(self._martingale.cause)
        score = self._weighted(mass, weight) @ self._covariates - (events * self._means.inverse) @ self._sums
        return (
            score + (events[self._ties.slots] * self._means.removed_inverse) @ self._tied_sums if self._ties else score
        )

    def information(self, weight: Array | None = None) -> Array:
        """Minus the score's derivative in the coefficients, as two matrix products."""
        martingale, process, means, events = self._martingale, self._process, self._means, self._events(weight)
        expected = martingale.risks * martingale.risk_set.exposure(events * means.inverse)
        between = weighted_gram(self._sums, events * means.inverse_square)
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
        return self._process.influence(*self.slopes(weight))

    def slopes(self, weight: Array | None = None) -> tuple[Array, dict[int, Array]]:
        """The score's derivatives in each row's log weight, and in its share of each cause."""
        martingale, process, ties = self._martingale, self._process, self._ties
        events, cause = self._events(weight), martingale.cause
        by_share = process.at_exit(self.mean())
        np.subtract(self._covariates, by_share, out=by_share)
        if ties:
            slopes = scale_rows(martingale.events[ties.slots], self._removed_slope())
            by_share += scale_rows(np.asarray(martingale._tied(self._means.removed_inverse)), self._covariates)
            by_share -= scale_rows(martingale._exit_risks, ties.in_slots(slopes, process._grid.exit_slot))
        by_share *= self._weighted(process.weights, weight)[:, None]
        by_weight = scale_rows(process.share(cause), by_share)
        by_cause = {} if cause is None else {cause: by_share}
        expected = self.mean_slope()
        expected *= events[:, None]
        departure = Departure(martingale.risks, self._covariates, events * self._means.inverse, expected)
        martingale.risk_set._differentiate(departure, by_weight, by_cause)
        return by_weight, by_cause

    def mean_slope(self) -> Array:
        """Minus the derivative of the hazard's jumps in the coefficients, per event."""
        slope = scale_rows(self._means.inverse_square, self._sums)
        if self._ties:
            slope[self._ties.slots] -= scale_rows(self._means.removed_inverse_square, self._tied_sums)
        return slope

    def _removed_slope(self) -> Array:
        at_risk = scale_rows(self._means.removed_inverse_square, self._sums[self._ties.slots])
        return at_risk - scale_rows(self._means.removed_squared, self._tied_sums)

    def _events(self, weight: Array | None) -> Array:
        return self._martingale.events if weight is None else self._martingale.events * weight

    def _weighted(self, values: Array, weight: Array | None) -> Array:
        return values if weight is None else values * self._process.at_exit(weight)
