"""The Kaplan–Meier estimate of the censoring distribution, and its derivatives."""

import numpy as np

from cpkit.core.grid import Grid
from cpkit.numerics.arrays import Array, lookup, ratio, scale_rows, surviving, tally


class Censoring:
    """The probability G of being uncensored, within the strata of a grid whose slots are the censoring times.

    `last_slots` holds the last slot in which each row could have been censored, which settles whether
    a failure comes before a censoring tied with it.
    """

    def __init__(self, grid: Grid, weights: Array, censored: Array, last_slots: Array) -> None:
        self.grid, self._weights, self._censored, self._last_slots = grid, weights, censored, last_slots
        at_risk = grid.segments.running_sum(tally(last_slots, weights, grid.size), reverse=True)
        self._hazard = tally(last_slots, weights * censored, grid.size) / at_risk
        uncensored = surviving(self._hazard)  # where G reaches zero, it stays there whatever the weights
        logs = np.log(uncensored, out=np.full(len(uncensored), -np.inf), where=uncensored > 0)
        self._log_survival = grid.segments.running_sum(logs)
        self.log_slope = -ratio(1.0, at_risk * uncensored)  # of log G in the censoring martingale

    def survival(self, slots: Array) -> Array:
        """G just after each slot."""
        return np.exp(lookup(self._log_survival, slots))

    def differentiate(self, slots: Array, by_log_survival: Array) -> Array:
        """Turn derivatives in log G just after `slots` into derivatives in each row's log weight."""
        running_sum = self.grid.segments.running_sum
        integrand = scale_rows(self.log_slope, running_sum(tally(slots, by_log_survival, self.grid.size), reverse=True))
        observed = scale_rows(self._censored, lookup(integrand, self._last_slots))
        observed -= lookup(running_sum(scale_rows(self._hazard, integrand)), self._last_slots)
        return scale_rows(self._weights, observed)
