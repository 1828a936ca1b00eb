"""The partial likelihood's score, information and influence, each under a weight in time."""

from typing import TYPE_CHECKING

import numpy as np

from cpkit.core.arrays import Array, scale_rows
from cpkit.core.influence import InfluenceFunction

if TYPE_CHECKING:
    from cpkit.core.martingale import Martingale


class Score:
    """Covariates set against their mean over the risk set. No weight means a weight of 1."""

    def __init__(self, martingale: "Martingale", covariates: Array) -> None:
        self._martingale, self._covariates = martingale, covariates
        self._process, self._ties = martingale.process, martingale._ties
        self._means = means = martingale._denominators
        self._sums = martingale.risk_set.sum(scale_rows(martingale.risks, covariates))
        self.mean = scale_rows(means.inverse, self._sums)
        if self._ties:
            self._tied_sums = self._ties.sum(scale_rows(martingale._exit_risks, covariates))
            self.mean[self._ties.slots] -= scale_rows(means.removed_inverse, self._tied_sums)

    def value(self, weight: Array | None = None) -> Array:
        """The score."""
        mass = self._process.weights * self._process.share(self._martingale.cause) * self._at_exit(weight)
        return mass @ self._covariates - self._events(weight) @ self.mean

    def information(self, weight: Array | None = None) -> Array:
        """Minus the score's derivative in the coefficients, as two matrix products."""
        martingale, process, events = self._martingale, self._process, self._events(weight)
        expected = martingale.risks * martingale.risk_set.exposure(events * self._means.inverse)
        between = self._sums.T @ scale_rows(events, self.mean_slope())
        if self._ties:
            returned = martingale._tied(self._means.removed_inverse) * self._at_exit(weight)
            expected -= process.share(martingale.cause) * returned
            between -= self._tied_sums.T @ scale_rows(events[self._ties.slots], self._removed_slope())
        return self._covariates.T @ scale_rows(process.weights * expected, self._covariates) - between

    def influence(self, weight: Array | None = None) -> InfluenceFunction:
        """The score's influence, with the coefficients held fixed."""
        martingale, process, ties = self._martingale, self._process, self._ties
        events, cause = self._events(weight), martingale.cause
        by_share = self._covariates - process.at_exit(self.mean)
        if ties:
            slopes = scale_rows(martingale.events[ties.slots], self._removed_slope())
            by_share += scale_rows(np.asarray(martingale._tied(self._means.removed_inverse)), self._covariates)
            by_share -= scale_rows(martingale._exit_risks, ties.in_slots(slopes, process._grid.exit_slot))
        by_share = scale_rows(process.weights * self._at_exit(weight), by_share)
        by_weight = np.asfortranarray(scale_rows(process.share(cause), by_share))
        by_cause = {} if cause is None else {cause: by_share}
        forms = [
            (scale_rows(martingale.risks, self._covariates), -(events * self._means.inverse)[:, None]),
            (martingale.risks[:, None], scale_rows(events, self.mean_slope())),
        ]
        martingale.risk_set._differentiate(forms, by_weight, by_cause)
        return process.influence(by_weight, by_cause)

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

    def _at_exit(self, weight: Array | None) -> Array | float:
        return 1.0 if weight is None else self._process.at_exit(weight)
