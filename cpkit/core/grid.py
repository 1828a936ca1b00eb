"""The distinct failure times of each stratum, and each row's place among them."""

import numpy as np

from cpkit._storage import Stored
from cpkit.numerics.arrays import Array, Segments, all_zero, in_order, last_index, previous


class Grid(Stored, tag="time grid"):
    """Failure times, stratum after stratum. A *slot* indexes them; the slot `size` means none.

    A row is at risk in the slots after its `entry_slot`, up to and including its `exit_slot`.
    The rows' own times are compared exactly, so any that rounding has parted must have been tied.
    `order` is a guess at the order of the exits, such as that of another grid of the same rows.
    """

    def __init__(
        self, durations: Array, failed: Array, entry: Array | None, strata: Array, order: Array | None = None
    ) -> None:
        self.row_strata = strata
        self.n_strata = int(strata.max()) + 1

        # Sort the rows by stratum, and then by exit.
        order, exits = in_order(durations, order)
        if self.n_strata > 1:
            by_stratum = np.argsort(strata[order], kind="stable")
            order = order[by_stratum]
            exits = exits[by_stratum]
        self._order = order
        exit_strata = strata[order] if self.n_strata > 1 else strata
        self._first_row = np.searchsorted(exit_strata, np.arange(self.n_strata + 1))
        self.last_exits = exits[self._first_row[1:] - 1]

        # Find the runs of rows that leave together. Each run that holds a failure is a slot, and has a first row.
        is_new = np.r_[True, exits[1:] > exits[:-1]]
        is_new[self._first_row[self._first_row < len(order)]] = True
        starts = np.flatnonzero(is_new)
        firsts = starts[np.logical_or.reduceat(failed.take(order), starts)]
        self.times = exits[firsts]
        self.size = len(firsts)
        self.strata = exit_strata[firsts] if self.n_strata > 1 else all_zero(self.size)
        self.segments = Segments(self.strata)
        self._first_slot = np.searchsorted(firsts, self._first_row)

        # A row's exit slot is the last at or before its exit, or none if that belongs to an earlier stratum.
        slots = np.repeat(np.arange(-1, self.size), np.diff(firsts, prepend=0, append=len(order)))
        self.exit_slot = np.empty(len(order), dtype=np.intp)
        slots[slots < (self._first_slot[exit_strata] if self.n_strata > 1 else 0)] = self.size
        self.exit_slot[order] = slots
        self.entry_slot = None if entry is None else self.locate(entry, strata, exact=True)

    def locate(self, times: Array, strata: Array, strict: bool = False, exact: bool = False) -> Array:
        """The last slot of each stratum at or, if `strict`, before each time: to within rounding, unless `exact`."""

        def index(among: Array) -> Array:
            if exact:
                return np.searchsorted(among, times, side="left" if strict else "right") - 1
            return last_index(among, times, strict)

        if self.n_strata == 1:
            slots = index(self.times)
            slots[slots < 0] = self.size
            return slots

        # One sorted key of stratum and time lets a single search serve all the strata.
        distinct, ranks = np.unique(self.times, return_inverse=True)
        keys = self.strata * len(distinct) + ranks
        wanted = strata * len(distinct) + index(distinct)
        slots = np.searchsorted(keys, wanted, side="right") - 1
        return np.where(slots >= self._first_slot[strata], slots, self.size)

    def before_exits(self, durations: Array) -> Array:
        """The last slot before each row's exit. Searching in order of exit is several times faster."""
        slots = np.empty_like(self.exit_slot)
        slots[self._order] = self.locate(durations[self._order], self.row_strata[self._order], strict=True)
        return slots

    def preceding(self, slots: Array) -> Array:
        """The slot before each of `slots` in its stratum, or none."""
        return np.where(slots > self._first_slot[self.strata[slots]], slots - 1, self.size)

    def span(self, stratum: int) -> slice:
        """The slots of one stratum."""
        return slice(self._first_slot[stratum], self._first_slot[stratum + 1])

    def rows(self, stratum: int) -> Array:
        """The rows of one stratum, in order of exit."""
        return self._order[self._first_row[stratum] : self._first_row[stratum + 1]]

    def positions(self, slots: Array, stratum: int) -> Array:
        """Slots of one stratum counted from its first, and -1 for none."""
        return np.where(slots == self.size, -1, slots - self._first_slot[stratum])

    def sum_before(self, values: Array) -> Array:
        """Sum over the earlier slots of the same stratum."""
        sums = previous(self.segments.running_sum(values))
        sums[self._first_slot[self._first_slot < self.size]] = 0
        return sums

    def sum_after(self, values: Array) -> Array:
        """Sum over the later slots of the same stratum."""
        sums = previous(self.segments.running_sum(values, reverse=True)[::-1])[::-1]
        sums[self._first_slot[self._first_slot > 0] - 1] = 0
        return sums
