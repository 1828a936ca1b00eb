"""Spells at risk: the pieces of which every risk set is a sum."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cpkit._storage import Stored
from cpkit.core.counting_process import ByStratum, CountingProcess
from cpkit.core.influence import InfluenceFunction
from cpkit.core.terms import Column, Jumps
from cpkit.numerics.arrays import Array, as_columns, lookup, scale_rows, tally

MAX_CANCELLATION = 1e10  # the most by which a subtraction may shrink a sum, so that about six digits are left


class Departure(NamedTuple):
    """``Σₜ Σᵢ weightᵢ(t)·risksᵢ·(expected(t) − covariatesᵢ·hazard(t))``: the risk set's part in a score."""

    risks: Array
    covariates: Array
    hazard: Array
    expected: Callable[[int], Array]  # for one column of the covariates


@dataclass(frozen=True)
class Spell(Stored, tag="spell"):
    """`rows` are at risk after the slot `start` and up to `stop`, with ``row_weight × time_weight``.

    Arrays about rows are as long as `rows`. No `start` means from the first slot of the stratum,
    and no `stop` to its last. `share_slope` is the derivative of `row_weight` in the row's share.
    Large matrices are worked one column at a time, which keeps the temporary arrays in the cache.
    """

    process: CountingProcess
    rows: Array | slice
    start: Array | None
    stop: Array | None
    row_weight: Array | float = 1.0
    time_weight: Array | None = None
    share_slope: Array | None = None

    def among(self, members: Array | slice) -> Self:
        """The spell of those at some positions of `rows`."""
        if isinstance(members, slice):
            return self
        about_rows = {name: getattr(self, name) for name in ("start", "stop", "row_weight", "share_slope")}
        chosen = {name: values[members] for name, values in about_rows.items() if np.ndim(values)}
        return replace(self, rows=members if isinstance(self.rows, slice) else self.rows[members], **chosen)

    def times(self, by_row: Array, by_slot: Array) -> Self:
        """The spell with each of its two weights multiplied."""
        slope = None if self.share_slope is None else self.share_slope * by_row
        return replace(self, row_weight=self.row_weight * by_row, time_weight=self._in_time(by_slot), share_slope=slope)

    def add_sum(self, total: Array, values: Array, factor: Array | float) -> None:
        """Add, in each slot, the sum of case weight × `factor` × `values` (a matrix about all rows)."""
        weights = self.process.weights[self.rows] * factor
        scratch = np.empty(len(weights))
        for sums, column in zip(total.T, values.T):
            sums += self._in_time(self._cover(np.multiply(weights, column[self.rows], out=scratch)))

    def exposure(self, integrand: Array) -> Array:
        """For each of `rows`, the sum of `integrand` over its spell, short of its own weight."""
        return self._expose(self._in_time(integrand))

    def differentiate(self, departure: Departure, by_weight: Array) -> Array:
        """Add the departure's derivative in each log weight to `by_weight`.

        Return its derivative in `row_weight`. That matrix has no columns if the weight does not depend on the shares.
        """
        risks = self.process.weights[self.rows] * departure.risks[self.rows]
        hazard = self.exposure(departure.hazard)
        slopes = np.empty((len(risks), 0 if self.share_slope is None else by_weight.shape[1]), order="F")
        for column, (total, values) in enumerate(zip(by_weight.T, departure.covariates.T)):
            slope = self.exposure(departure.expected(column))
            slope -= values[self.rows] * hazard
            slope *= risks
            if slopes.size:
                slopes[:, column] = slope
            total[self.rows] += self.weighted(slope)
        return slopes

    def weighted(self, values: Array) -> Array:
        """Values about `rows`, times their weights."""
        return values * self.row_weight if np.ndim(self.row_weight) else values

    def influences(self, values: Array, integrand: Array) -> ByStratum:
        """For any stratum, the direct influence of the running sum of ``integrand × sum(values)``."""
        grid = self.process._grid
        steps = self._in_time(integrand)
        masses = self._masses(values)

        # Each row jumps at its stop, and with the opposite sign at its start.
        signs = ((self.stop, 1), (self.start, -1))
        ends = [(self._spread(slots, grid.size), sign) for slots, sign in signs if slots is not None]

        def of_stratum(stratum: int) -> InfluenceFunction:
            span = grid.span(stratum)
            rows = grid.rows(stratum)
            times = grid.times[span]
            running = steps[span].cumsum()
            mass = masses[rows]
            positions = np.concatenate([grid.positions(slots[rows], stratum) for slots, _ in ends])
            reached = positions >= 0
            signed = np.concatenate([sign * mass for _, sign in ends])[reached]
            positions = positions[reached]

            # A spell is the running sum stopped at its end, less that stopped at its start.
            frozen = Column(signed * running[positions], np.ones(len(times)), is_past=True)
            growing = (
                Column(-signed, running, is_past=True) if self.stop is None else Column(signed, running, is_past=False)
            )
            term = Jumps(self.process._units, np.tile(rows, len(ends))[reached], positions, (frozen, growing))
            return InfluenceFunction([term], len(times), times)

        return of_stratum

    def loses_precision(self, values: Array) -> Array:
        """The slots in which subtracting the rows yet to enter would leave too few digits of a variance."""
        grid = self.process._grid
        if self.start is None or self.stop is None:
            return np.zeros(grid.size, dtype=bool)
        squares = (self.process.weights * values)[self.rows] ** 2
        late = grid.segments.running_sum(tally(self.start, squares, grid.size), reverse=True)
        staying = grid.segments.running_sum(tally(self.stop, squares, grid.size), reverse=True)
        return np.asarray(late > MAX_CANCELLATION * (staying - late))

    def count(self, values: Array) -> Array:
        """In each slot, how many of the rows at risk have a weight and a value. Whole numbers subtract exactly."""
        return self._cover(((self.process.weights * values)[self.rows] != 0).astype(float))

    def in_slot(self, values: Array, slot: int) -> Array:
        """The derivative of ``sum(values)[slot]`` in every row's log weight."""
        grid = self.process._grid
        present = grid.row_strata[self.rows] == grid.strata[slot]
        if self.start is not None:
            present &= (self.start < slot) | (self.start == grid.size)
        if self.stop is not None:
            present &= (slot <= self.stop) & (self.stop < grid.size)
        weight = self.row_weight * (1.0 if self.time_weight is None else self.time_weight[slot])
        return self._spread(np.where(present, (self.process.weights * values)[self.rows] * weight, 0.0), 0.0)

    def _cover(self, values: Array) -> Array:
        """In each slot, the sum of `values` over the rows whose spell covers it."""
        grid = self.process._grid
        if self.stop is None:
            assert self.start is not None
            return grid.sum_before(tally(self.start, values, grid.size))
        changes = tally(self.stop, values, grid.size)
        if self.start is not None:
            changes -= tally(self.start, values, grid.size)
        return grid.segments.running_sum(changes, reverse=True)

    def _expose(self, integrand: Array) -> Array:
        """For each of `rows`, the sum of `integrand` over the slots of its spell."""
        grid = self.process._grid
        if self.stop is None:
            assert self.start is not None
            return lookup(grid.sum_after(integrand), self.start)
        running = grid.segments.running_sum(integrand)
        total = lookup(running, self.stop)
        return total if self.start is None else total - lookup(running, self.start)

    def _in_time(self, values: Array) -> Array:
        """Values about slots, times any `time_weight`."""
        return values if self.time_weight is None else scale_rows(self.time_weight, values)

    def _masses(self, values: Array) -> Array:
        """For all the process's rows, case weight × `row_weight` × value; zero outside the spell."""
        return self._spread(self.weighted(self.process.weights[self.rows] * values[self.rows]), 0.0)

    def _spread(self, values: Array, elsewhere: float) -> Array:
        """Values about `rows` as values about all the process's rows, with `elsewhere` for the others."""
        if isinstance(self.rows, slice):
            return values
        spread = np.full(len(self.process.weights), elsewhere, dtype=values.dtype)
        spread[self.rows] = values
        return spread


class ExactSpell(Spell, tag="exact spell"):
    """A spell summed without subtraction, at a logarithmic cost, for when late entrants dwarf those at risk.

    Each row's slots straddle the boundary of two aligned blocks whose width is a power of two. They
    are then the end of one block and the start of the next.
    """

    def _cover(self, values: Array) -> Array:
        size = self.process._grid.size
        parts = (
            _block_sums(tally(first, values, size), width, reverse=False)
            + _block_sums(tally(last, values, size), width, reverse=True)
            for width, first, last in self._straddles()
        )
        return sum(parts, next(parts))

    def _expose(self, integrand: Array) -> Array:
        parts = (
            lookup(_block_sums(integrand, width, reverse=True), first)
            + lookup(_block_sums(integrand, width, reverse=False), last)
            for width, first, last in self._straddles()
        )
        return sum(parts, next(parts))

    def _straddles(self) -> Iterator[tuple[int, Array, Array]]:
        """Each width, with the first and the last slots of its rows, and none for other rows."""
        grid = self.process._grid
        nowhere = self.process._grid.size
        assert self.start is not None and self.stop is not None
        first = np.where(self.start == nowhere, grid._first_slot[grid.row_strata[self.rows]], self.start + 1)

        # The highest bit in which a row's first and last slots differ gives its width. A spell of one slot has the
        # level 0, and an empty spell −1.
        levels = np.where((self.stop < nowhere) & (first <= self.stop), np.frexp(first ^ self.stop)[1], -1)
        for level in range(max(levels.max(), 0) + 1):
            own = levels == level
            width = 1 << max(level - 1, 0)
            yield width, np.where(own, first, nowhere), np.where(own & (level > 0), self.stop, nowhere)


def sum_over(
    spells: Iterable[Spell], process: CountingProcess, values: Array | float, factors: Array | None = None
) -> Array:
    """At each time, the sum over some spells of weight × factor × each column of the values."""
    matrix = as_columns(values, len(process.weights), "values")
    total = np.zeros((len(process.times), matrix.shape[1]), order="F")
    for spell in spells:
        spell.add_sum(total, matrix, spell.row_weight if factors is None else spell.weighted(factors[spell.rows]))
    return total


def _block_sums(values: Array, width: int, reverse: bool) -> Array:
    """Running sums that restart in each aligned block of `width` slots."""
    padded = np.concatenate([values, np.zeros((-len(values) % width, *values.shape[1:]))])
    blocks = padded.reshape(-1, width, *values.shape[1:])
    sums = blocks[:, ::-1].cumsum(axis=1)[:, ::-1] if reverse else blocks.cumsum(axis=1)
    return sums.reshape(padded.shape)[: len(values)]
