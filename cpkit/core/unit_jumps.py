"""Sums over units of products of jump terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import sparse

from cpkit.core.terms import Column, Jumps
from cpkit.numerics.arrays import Array, Segments, block_slices, take_rows, tally


@dataclass(frozen=True, eq=False)
class UnitJumps:
    """A jump term labelled by unit, and scaled so that squares add to a variance."""

    n_units: int
    size: int
    units: Array
    positions: Array
    columns: tuple[Column, ...]

    @classmethod
    def of(cls, term: Jumps) -> "UnitJumps":
        units = term.units.of(term.rows)
        columns = tuple(column._replace(values=term.units.scaled(column.values, units)) for column in term.columns)
        return cls(term.units.size, term.size, units, term.positions, columns)

    def project(self, multipliers: Array) -> Array:
        """The sum over units of the influence times the unit's multiplier."""
        total = np.zeros(self.size)
        spread = multipliers.take(self.units)
        for column in self.columns:
            total += column.loading * column.running(tally(self.positions, column.values * spread, self.size + 1))
        return total

    def table(self) -> Array:
        """The influence, as positions by units."""
        cells = self.positions * self.n_units + self.units
        shape = (self.size + 1, self.n_units)
        tallies = (tally(cells, column.values, shape[0] * shape[1]).reshape(shape) for column in self.columns)
        return _combine(self.columns, tallies)

    def meeting(self, values: Array) -> Array:
        """The columns of a table of units that may not vanish on this term's. Another stratum's columns do."""
        if 3 * len(self.units) > self.n_units:
            return np.arange(values.shape[1])
        return np.flatnonzero(take_rows(values, self.units).any(axis=0))

    def products(self, other: "UnitJumps") -> Iterator[tuple[Column, Column, Array]]:
        """For each pair of columns, once, the sum over units of their product at each position."""
        if other is not self:
            # Two terms meet only in the units that have jumps in both.
            left = self._select(other._counts()[self.units] > 0)
            right = other._select(self._counts()[other.units] > 0)
            if len(left.units):
                places = range(len(left.columns) + len(right.columns))
                pairs = product(places[: len(left.columns)], places[len(left.columns) :])
                yield from left._joined(right)._changing_products(pairs)
        elif self._counts().max() > 1:
            # Some unit has several jumps, whose products with one another count too.
            yield from self._changing_products(combinations_with_replacement(range(len(self.columns)), 2))
        else:
            for first, second in combinations_with_replacement(self.columns, 2):
                if first.is_past == second.is_past:  # a lone jump is never both past and to come
                    products = first.running(tally(self.positions, first.values * second.values, self.size + 1))
                    yield first, second, products

    def _changing_products(self, pairs: Iterator[tuple[int, int]]) -> Iterator[tuple[Column, Column, Array]]:
        """Follow each unit through its jumps, and add up the changes in its products."""
        order = np.argsort(self.units * (self.size + 1) + self.positions)
        segments = Segments(self.units[order])
        positions = self.positions[order]

        # Each column's total within the unit, just before and just after each jump.
        before, after = [], []
        for column in self.columns:
            values = column.values[order]
            sums = segments.running_sum(values, reverse=not column.is_past)
            before.append(sums - values if column.is_past else sums)
            after.append(sums if column.is_past else sums - values)

        # A product of two past columns starts at zero, and is summed forwards. Any other ends at zero, and is summed
        # backwards.
        for i, j in pairs:
            first = self.columns[i]
            second = self.columns[j]
            changes = tally(positions, after[i] * after[j] - before[i] * before[j], self.size + 1)
            pending = second if first.is_past else first
            yield first, second, pending.running(changes if pending.is_past else -changes)

    def _counts(self) -> Array:
        """The number of jumps of each unit."""
        return np.bincount(self.units, minlength=self.n_units)

    def _select(self, jumps: Array) -> "UnitJumps":
        """The term with only some of its jumps."""
        columns = tuple(column._replace(values=column.values[jumps]) for column in self.columns)
        return UnitJumps(self.n_units, self.size, self.units[jumps], self.positions[jumps], columns)

    def _joined(self, other: "UnitJumps") -> "UnitJumps":
        """Both lists of jumps as one, with each one's columns zero on the other's."""
        mine = (column._replace(values=np.pad(column.values, (0, len(other.units)))) for column in self.columns)
        theirs = (column._replace(values=np.pad(column.values, (len(self.units), 0))) for column in other.columns)
        units = np.r_[self.units, other.units]
        positions = np.r_[self.positions, other.positions]
        return UnitJumps(self.n_units, self.size, units, positions, (*mine, *theirs))


def jump_covariance(terms: Sequence[UnitJumps]) -> Array:
    """The sum over units of the outer product of the terms' total, by the cheaper of two routes."""
    size = terms[0].size
    n_units = terms[0].n_units
    n_columns = sum(len(term.columns) for term in terms)
    entries = np.sum([len(term.columns) * term._counts() for term in terms], axis=0, dtype=float)

    # Rough nanoseconds. Pairing suits many units with few jumps each; the table, big clusters or many columns.
    pairing = 4 * (n_columns * size) ** 2 + 3e5 * n_columns**2 + 10 * entries @ entries
    table = 6 * size * sum(len(term.columns) * min(len(term.units), n_units) for term in terms) + n_units * size**2 / 25
    return _by_pairing(terms) if pairing < table else _by_table(terms)


def _by_pairing(terms: Sequence[UnitJumps]) -> Array:
    """The covariance from sparse products, which pair the jumps of each unit."""
    # Numbering units in order of a jump of theirs keeps the sparse products' reads close together.
    number = np.zeros(terms[0].n_units, dtype=np.int32)
    start = 0
    for term in terms[::-1]:
        number[term.units] = start + np.arange(len(term.units))
        start += len(term.units)

    # One sparse table of positions by units for each column.
    columns = [column for term in terms for column in term.columns]
    tables = []
    for term in terms:
        cells = term.positions.astype(np.int32), number[term.units]
        tables += [
            sparse.csr_array((column.values, cells), shape=(term.size + 1, start + 1)) for column in term.columns
        ]

    def paired_with(transpose: sparse.csr_array) -> Array:
        """The sum over units of one column's jumps (down) times the whole influence (across)."""
        return _combine(columns, ((table @ transpose).toarray() for table in tables)).T

    return _combine(columns, (paired_with(table.T.tocsr()) for table in tables))


def _by_table(terms: Sequence[UnitJumps]) -> Array:
    """The covariance from the dense table of positions by units, for one block of units at a time."""
    size = terms[0].size
    total = np.zeros((size, size))
    orders = [np.argsort(term.units) for term in terms]
    for block in block_slices(terms[0].n_units, size):
        table = np.zeros((size, block.stop - block.start))
        for term, order in zip(terms, orders):
            start, stop = np.searchsorted(term.units, [block.start, block.stop], sorter=order)
            part = term._select(order[start:stop])
            present, place = np.unique(part.units, return_inverse=True)
            cells = part.positions * len(present) + place
            shape = (size + 1, len(present))
            tallies = (tally(cells, column.values, shape[0] * shape[1]).reshape(shape) for column in part.columns)
            table[:, present - block.start] += _combine(part.columns, tallies)
        total += table @ table.T
    return total


def _combine(columns: Sequence[Column], tallies: Iterator[Array]) -> Array:
    """The sum over columns of the loading times the jumps that count, given each column's tallies by position."""
    parts = (column.loading[:, None] * column.running(table) for column, table in zip(columns, tallies))
    return sum(parts, next(parts))
