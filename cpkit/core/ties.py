"""Efron's and Breslow's denominators at tied failure times."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpkit._storage import Stored, tagged
from cpkit.core.counting_process import CountingProcess
from cpkit.numerics.arrays import Array, ratio, scale_rows, take_rows, tally

MAX_STEPS = 50_000_000  # Efron's method holds several numbers for each tied failure


@tagged("tie denominators")
class Denominators(NamedTuple):
    """Means over the steps at each time, where a step has removed the fraction f and leaves R at risk."""

    log: Array  # log R
    inverse: Array  # 1/R
    inverse_square: Array  # 1/R²
    # The rest are given at the tied slots alone.
    removed_inverse: Array  # f/R
    removed_inverse_square: Array  # f/R²
    removed_squared: Array  # f²/R²


class Ties(Stored, tag="ties"):
    """The slots in which several rows share a cause's failures. Breslow's method sees none."""

    def __init__(self, process: CountingProcess, cause: int | None, method: str) -> None:
        if method not in ("efron", "breslow"):
            raise ValueError(f"ties must be 'efron' or 'breslow', not {method!r}.")

        # Find the slots with several failures, and the rows that fail in them.
        grid = process._grid
        mass = process.weights * process.share(cause)
        may_tie = method == "efron" and (process._counts is not None or np.count_nonzero(process.failed) > grid.size)
        rows = np.flatnonzero(mass) if may_tie else np.empty(0, dtype=np.intp)
        row_counts = np.ones(len(rows)) if process._counts is None else process._counts[rows]
        counts = tally(grid.exit_slot[rows], row_counts, grid.size)
        self.slots = np.flatnonzero(counts > 1)
        self.rows = rows[counts[grid.exit_slot[rows]] > 1]
        self._mass = mass[self.rows]
        self._place = np.searchsorted(self.slots, grid.exit_slot[self.rows])
        self._slot_places = np.full(grid.size + 1 if len(self.slots) else 0, -1)
        self._slot_places[self.slots] = np.arange(len(self.slots))

        # A tie of d failures takes d steps, which remove the fractions 0, 1/d, ..., (d − 1)/d of their risk.
        self._counts = counts[self.slots].astype(np.intp)
        if self._counts.sum() > MAX_STEPS:
            raise ValueError(f"Efron's method is limited to {MAX_STEPS:,} tied failures. Use ties='breslow'.")
        self._starts = np.cumsum(self._counts) - self._counts
        self._fractions = (np.arange(self._counts.sum()) - self._repeat(self._starts)) / self._repeat(self._counts)

    def __bool__(self) -> bool:
        return len(self.slots) > 0

    def sum(self, values: Array, risks: Array | None = None) -> Array:
        """In each tied slot, the sum of weight × share × risk × value over its failures."""
        mass = self._mass if risks is None else self._mass * risks[self.rows]
        return tally(self._place, scale_rows(mass, take_rows(values, self.rows)), len(self.slots))

    def leaving(self, exit_slots: Array) -> tuple[Array, Array]:
        """The rows whose exit slots are tied, whether or not they fail, and the places of those among `slots`.

        The answer is kept, so `exit_slots` must be those of the process whose ties these are.
        """
        if not self._leaving:
            rows = np.flatnonzero((self._slot_places >= 0).take(exit_slots))
            self._leaving.extend([rows, self._slot_places[exit_slots[rows]]])
        rows, places = self._leaving
        return rows, places

    @cached_property
    def _leaving(self) -> list[Array]:
        """The result of `leaving`, once it is known."""
        return []

    def denominators(self, at_risk: Array, risks: Array) -> Denominators:
        """The means over the steps at each time, given the total risk there and each row's risk when it leaves."""
        inverse = ratio(1.0, at_risk)  # nothing is expected of an empty risk set
        log = _log(at_risk)
        square = inverse**2
        if not self:
            return Denominators(log, inverse, square, *np.empty((3, 0)))

        # In the tied slots, put the means over Efron's steps in place of Breslow's values.
        fractions = self._fractions
        left = self._repeat(at_risk[self.slots]) - fractions * self._repeat(self.sum(risks))
        steps = ratio(1.0, left)
        removed = fractions * steps
        log[self.slots] = self._mean(_log(left))
        inverse[self.slots] = self._mean(steps)
        square[self.slots] = self._mean(steps**2)
        return Denominators(
            log,
            inverse,
            square,
            removed_inverse=self._mean(removed),
            removed_inverse_square=self._mean(removed * steps),
            removed_squared=self._mean(removed**2),
        )

    def _repeat(self, values: Array) -> Array:
        """Each tied slot's value, once for each of its steps."""
        return np.repeat(values, self._counts)

    def _mean(self, steps: Array) -> Array:
        """In each tied slot, the mean over its steps."""
        return np.add.reduceat(steps, self._starts) / self._counts


def _log(at_risk: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):  # the likelihood then has no finite value
        return np.log(at_risk)
