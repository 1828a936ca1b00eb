"""Sums over units of products of jump terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, pairwise, product

import numpy as np
from scipy import sparse

from cpkit.core.terms import Column, Jumps
from cpkit.numerics.arrays import Array, Segments, block_slices, tally

CACHED_CELLS = 40_000  # a few tables of this many numbers fit in the processor's cache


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
        """At each position, the sum over units of the influence times each column of `multipliers`.

        The multipliers are stored row by row, and have an even number of columns.
        """
        total = np.zeros((self.size, multipliers.shape[1]))
        for block, parts in self.running_sums(multipliers):
            for loading, sums in parts:
                total[block] += loading[:, None] * sums
        return total

    def running_sums(self, multipliers: Array) -> Iterator[tuple[slice, list[tuple[Array, Array]]]]:
        """The parts of `project`, in blocks of positions that stay in the processor's cache. A block may come twice.

        Each part is a column's loading, and its sums over the jumps that count of their values times the multipliers.
        The multipliers are stored row by row, and have an even number of columns.
        """
        is_sorted = (self.positions[1:] >= self.positions[:-1]).all()
        jumps = self if is_sorted else self._select(np.argsort(self.positions, kind="stable"))
        firsts = np.bincount(self.positions + 1, minlength=self.size + 2).cumsum()

        # Cut the positions into blocks, each of about as many positions and jumps together.
        counts = firsts[: self.size] + np.arange(self.size)
        cuts = np.searchsorted(counts, np.arange(0, counts[-1] + 1, max(2 * CACHED_CELLS // multipliers.shape[1], 1)))
        blocks = [slice(*ends) for ends in pairwise([*dict.fromkeys(cuts.tolist()), self.size])]

        # The past columns go forwards. The others go backwards, and count the jumps from the next position on.
        for is_past, step, shift in ((True, 1, 0), (False, -1, 1)):
            columns = [column for column in jumps.columns if column.is_past == is_past]
            carried = np.zeros((len(columns), multipliers.shape[1]))
            for block in blocks[::step] if columns else ():
                edges = firsts[block.start + shift : block.stop + shift + 1]
                own = slice(edges[0], edges[-1])
                spread = multipliers.take(jumps.units[own], axis=0)
                pattern = np.arange(len(spread)), edges - own.start
                by_position = sparse.csr_array((columns[0].values[own], *pattern), (len(edges) - 1, len(spread)))
                parts = []
                for column, carry in zip(columns, carried):
                    by_position.data = np.ascontiguousarray(column.values[own])
                    sums = by_position @ spread
                    ordered = sums[::step]
                    ordered[0] += carry
                    pairs = ordered.view(complex)  # which sums two columns in the time of one
                    pairs.cumsum(axis=0, out=pairs)
                    carry[:] = ordered[-1]
                    parts.append((column.loading[block], sums))
                yield block, parts

    def table(self) -> Array:
        """The influence, as positions by units."""
        cells = self.positions * self.n_units + self.units
        shape = (self.size + 1, self.n_units)
        tallies = (tally(cells, column.values, shape[0] * shape[1]).reshape(shape) for column in self.columns)
        return _combine(self.columns, tallies)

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
        elif not self.are_lone():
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

    def are_lone(self) -> bool:
        """Whether no unit has more than one jump."""
        seen = np.zeros(self.n_units, dtype=bool)
        seen[self.units] = True
        return np.count_nonzero(seen) == len(self.units)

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
    """The sum over units of the outer product of the terms' total, by the cheapest of three routes."""
    if len(terms) == 1 and terms[0].are_lone():
        return _of_lone_jumps(terms[0])
    size = terms[0].size
    n_units = terms[0].n_units
    n_columns = sum(len(term.columns) for term in terms)
    entries = np.sum([len(term.columns) * term._counts() for term in terms], axis=0, dtype=float)

    # Rough nanoseconds. Pairing suits many units with few jumps each; the table, big clusters or many columns.
    pairing = 4 * (n_columns * size) ** 2 + 3e5 * n_columns**2 + 10 * entries @ entries
    table = 6 * size * sum(len(term.columns) * min(len(term.units), n_units) for term in terms) + n_units * size**2 / 25
    return _by_pairing(terms) if pairing < table else _by_table(terms)


def _of_lone_jumps(term: UnitJumps) -> Array:
    """The covariance from running sums alone, if no unit has more than one jump."""
    # For s ≤ t it is a sum of products, of a function of s and a function of t.
    of_earlier = np.zeros((len(term.columns), term.size))
    of_later = np.zeros((len(term.columns), term.size))
    for (i, first), (j, second) in product(enumerate(term.columns), repeat=2):
        if (i > j and first.is_past == second.is_past) or (first.is_past and not second.is_past):
            continue  # the pair has been seen, or never counts
        sums = first.running(tally(term.positions, first.values * second.values, term.size + 1))
        if first.is_past:  # the jump came by s
            of_earlier[j] += first.loading * sums
            of_earlier[i] += second.loading * sums * (i != j)
        elif not second.is_past:  # it comes after t
            of_later[i] += second.loading * sums
            of_later[j] += first.loading * sums * (i != j)
        else:  # it comes after s, but not after t
            of_earlier[j] += first.loading * sums
            of_later[i] -= second.loading * sums
    loadings = np.array([column.loading for column in term.columns])
    upper = np.vstack([of_earlier, loadings]).T @ np.vstack([loadings, of_later])
    return np.where(np.tri(term.size, dtype=bool), upper.T, upper)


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
            table[:, present - block.start] += replace(part, n_units=len(present), units=place).table()
        total += table @ table.T
    return total


def _combine(columns: Sequence[Column], tallies: Iterator[Array]) -> Array:
    """The sum over columns of the loading times the jumps that count, given each column's tallies by position."""
    parts = (column.loading[:, None] * column.running(table) for column, table in zip(columns, tallies))
    return sum(parts, next(parts))
