"""The Kaplan–Meier estimate of the censoring distribution, and its derivatives."""

import numpy as np

from cpkit._storage import Stored
from cpkit.core.grid import Grid
from cpkit.core.influence import InfluenceFunction
from cpkit.core.terms import Column, Jumps
from cpkit.core.units import Units
from cpkit.numerics.arrays import Array, lookup, ratio, scale_rows, surviving, tally


class Censoring(Stored, tag="censoring distribution"):
    """The probability G of being uncensored, within the strata of a grid whose slots are the censoring times.

    `last_slots` holds the last slot in which each row could have been censored, which decides whether
    a failure comes before a censoring tied with it. Either way, G is zero once a stratum's last rows include a
    censored one.
    """

    def __init__(self, grid: Grid, durations: Array, weights: Array, censored: Array, last_slots: Array) -> None:
        self.grid = grid
        self._weights = weights
        self._censored = censored
        self._last_slots = last_slots

        # The hazard of censoring in each slot.
        at_risk = grid.segments.running_sum(tally(last_slots, weights, grid.size), reverse=True)
        self._hazard = tally(last_slots, weights * censored, grid.size) / at_risk

        # G reaches zero in a stratum's last slot if nobody outlasts it, whatever the weights.
        outlasting = weights * (durations > lookup(grid.times, grid.exit_slot))
        goes_on = (tally(grid.exit_slot, outlasting, grid.size) > 0) | (np.diff(grid.strata, append=-1) == 0)
        uncensored = surviving(self._hazard) * goes_on

        # log G = Σ log(1 − hazard). Its derivative in the censoring martingale is −1/(Y·(1 − hazard)).
        logs = np.log(uncensored, out=np.full(len(uncensored), -np.inf), where=uncensored > 0)
        self._log_survival = grid.segments.running_sum(logs)
        self.log_slope = -ratio(1.0, at_risk * uncensored)

    def survival(self, slots: Array) -> Array:
        """G just after each slot."""
        return np.exp(lookup(self._log_survival, slots))

    def differentiate(self, slots: Array, by_log_survival: Array) -> Array:
        """Turn derivatives in log G just after `slots` into derivatives in each row's log weight."""
        # A censoring moves log G in its own slot and in every later one.
        running_sum = self.grid.segments.running_sum
        integrand = scale_rows(self.log_slope, running_sum(tally(slots, by_log_survival, self.grid.size), reverse=True))

        # Integrate against each row's censoring martingale: its own censoring, less its compensator.
        observed = scale_rows(self._censored, lookup(integrand, self._last_slots))
        observed -= lookup(running_sum(scale_rows(self._hazard, integrand)), self._last_slots)
        return scale_rows(self._weights, observed)

    def integrate(self, integrand: Array, group: int, units: Units) -> InfluenceFunction:
        """The direct influence of the running sum of `integrand` times the jumps of log G, in one stratum's slots."""
        span = self.grid.span(group)
        rows = self.grid.rows(group)
        rows = rows[self._last_slots[rows] < self.grid.size]
        last = self._last_slots[rows] - span.start
        weights = self._weights[rows]

        # A row has minus the running compensator until it leaves. Then that stops, and any censoring of its own is
        # added.
        marks = integrand * self.log_slope[span]
        expected = (marks * self._hazard[span]).cumsum()
        past = weights * (self._censored[rows] * marks[last] - expected[last])
        columns = Column(past, np.ones(len(marks)), is_past=True), Column(weights, -expected, is_past=False)
        return InfluenceFunction([Jumps(units, rows, last, columns)], len(marks), self.grid.times[span])
