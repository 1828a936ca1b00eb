"""The chance of being under observation, when subjects both enter late and are censored."""

import numpy as np

from cpkit._storage import Stored
from cpkit.core.grid import Grid
from cpkit.core.influence import InfluenceFunction
from cpkit.core.terms import Column, Jumps
from cpkit.core.units import Units
from cpkit.numerics.arrays import Array, lookup, ratio, scale_rows, tally


class Observation(Stored, tag="observation weights"):
    """The censoring survival times the entry distribution, up to a constant in each group (Geskus, 2011).

    It takes the place of `Censoring`, on a grid of every entry and exit. It is computed as Y/S, where Y is the weight
    under observation and S the Kaplan–Meier estimate for all causes: unlike the product of two distributions, that
    survives a gap in which nobody is observed. Censorings leave S before the failures tied with them, so without
    late entry Y/S is in proportion to the G of `Censoring`.

    If all who are observed fail before the next one enters, S is zero and no weight can carry them further. Those
    who come later then form a new group.

    Attributes
    ----------
    ended : ndarray of shape (rows,)
        The rows after whose exit their group is never observed again.
    """

    def __init__(self, exits: Array, entry: Array, failed: Array, weights: Array, groups: Array) -> None:
        self._weights = weights
        self._count(exits, entry, failed, groups)

        # Where S reaches zero before the end, start a new group and count again.
        wiped_out = (self._survivors == 0) & (self.grid.times < exits.max()) & (self._failures > 0)
        # A group that ends in failures alone gives no sign that observation would have stopped.
        lasting = lookup(wiped_out & self._is_last, self._left) > 0
        if wiped_out.any():
            restarts = wiped_out & ~self._is_last
            groups = groups + lookup(restarts.cumsum() - restarts, self._left).astype(np.intp)
            self._count(np.where(lasting, 2 * np.abs(exits).max() + 1, exits), entry, failed & ~lasting, groups)
        self.ended = (lookup(self._is_last, self._left) > 0) & ~lasting

        # With d failures and s survivors in a slot, −log S rises by log(1 + d/s). Its derivatives are 1/(s + d) in d,
        # and minus d/(s·(s + d)) in s.
        self._per_failure = ratio(self._survivors > 0, self._survivors + self._failures)
        odds = ratio(self._failures, self._survivors)
        self._per_survivor = self._per_failure * odds
        self._per_observed = ratio(1.0, self._observed)
        self._chance = self._observed * np.exp(self.grid.segments.running_sum(np.log1p(odds)))

        # At its exit a failure raises −log S. So does a row censored with the last failures, but in reverse.
        self._at_exit = np.where(
            failed, lookup(self._per_failure, self._left), -lookup(self._per_survivor * self._emptied, self._left)
        )

    def _count(self, exits: Array, entry: Array, failed: Array, groups: Array) -> None:
        """Lay the grid, find each row's two slots, and sum the weight that fails, survives and stays in each slot."""
        weights = self._weights
        counted = weights > 0
        grid = Grid(np.r_[exits, entry], failed=np.tile(counted, 2), entry=None, strata=np.tile(groups, 2))
        self.grid = grid
        self._left, self._entered = np.split(np.where(np.tile(counted, 2), grid.exit_slot, grid.size), 2)
        self._is_last = np.diff(grid.strata, append=-1) != 0

        # Sums of weights can miss zero by rounding, and counts cannot.
        arrivals, departures = (np.bincount(slots, None, grid.size + 1)[:-1] for slots in (self._entered, self._left))
        present = (arrivals - departures).cumsum()

        entering = tally(self._entered, weights, grid.size)
        self._failures, censored = (tally(self._left, weights * kind, grid.size) for kind in (failed, ~failed))
        self._observed = grid.segments.running_sum(entering - self._failures - censored) * (present > 0)
        self._emptied = present == arrivals
        self._survivors = np.where(self._emptied, censored, self._observed - entering)

    def survival(self, slots: Array) -> Array:
        """The chance of being under observation just after each slot, up to its group's constant."""
        return lookup(self._chance, slots)

    def differentiate(self, slots: Array, by_log_survival: Array) -> Array:
        """Turn derivatives in the log of the chance just after `slots` into those in each row's log weight."""
        # The log of the chance is log Y − log S. Y counts in its own slot, and a factor of S in all later ones too.
        by_slot = tally(slots, by_log_survival, self.grid.size)
        later = self.grid.segments.running_sum(by_slot, reverse=True)
        as_survivor = later * self._per_survivor

        # Sum over the slots in which each row is observed, and add what its exit does to S.
        exposure = self.grid.sum_before(by_slot * self._per_observed - as_survivor)
        total = lookup(exposure, self._left) - lookup(exposure - as_survivor, self._entered)
        return scale_rows(self._weights, total + self._at_exit * lookup(later, self._left))

    def integrate(self, integrand: Array, group: int, units: Units) -> InfluenceFunction:
        """The direct influence of the running sum of `integrand` times the log chance's jumps, in a group's slots."""
        span = self.grid.span(group)
        rows = np.sort(self.grid.rows(group))
        rows = rows[: len(rows) // 2]  # the grid has each row's exit, and then its entry
        rows = rows[self._left[rows] < self.grid.size]
        entered = self._entered[rows] - span.start
        left = self._left[rows] - span.start
        weights = self._weights[rows]

        # The influence of the log chance has two jumps for each row: its entry, and its exit.
        survived = self._per_survivor[span].cumsum()
        on_leaving = self._at_exit[rows] - survived[left - 1]
        columns = (
            Column(np.r_[weights, -weights], self._per_observed[span] - survived, True),
            Column(np.r_[weights * survived[entered], weights * on_leaving], np.ones(len(survived)), True),
        )
        of_log = Jumps(units, np.tile(rows, 2), np.r_[entered, left], columns)
        return InfluenceFunction([of_log], len(survived), self.grid.times[span]).integrate(integrand)
