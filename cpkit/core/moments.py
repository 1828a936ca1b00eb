"""Variances and covariances from the stored terms of one sample's influence function."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from cpkit._progress import progress
from cpkit.core.arrays import Array, Segments, block_slices, by_column, tally
from cpkit.core.terms import Column, Jumps, Static, Stream, Term

ROUNDING = 1e-14  # a variance this small beside its own parts is zero


def variance(terms: Sequence[Term], size: int) -> Array:
    """The sum over units of the squared influence, at each of `size` positions."""
    if any(isinstance(term, Stream) for term in terms):
        return np.array([influence @ influence for influence in _stream(terms, size)])
    statics, jumps = _Statics(terms, size), _UnitJumps(terms, size)
    squares, cross = np.zeros(size), np.zeros(size)
    for times in block_slices(size, len(statics.gram), cells=100_000):
        loadings = statics.loadings(times)
        squares[times] = np.einsum("qt,qt->t", statics.gram @ loadings, loadings)
    for values, loadings in statics.blocks if jumps.columns else ():
        for column, loading in zip(values.T, loadings.T):
            cross += loading * jumps.project(column)
    for first, second, products in jumps.products():
        part = first.loading * second.loading * products
        if first is second:
            squares += part
        else:
            cross += part
    total = squares + 2 * cross
    return np.where(total < ROUNDING * np.abs(squares), 0.0, total)


def covariance(terms: Sequence[Term], size: int) -> Array:
    """The sum over units of the influence's outer product."""
    if any(isinstance(term, Stream) for term in terms):
        table = np.array(list(_stream(terms, size)))
        return table @ table.T
    statics, jumps = _Statics(terms, size), _UnitJumps(terms, size)
    total = statics.loadings().T @ statics.gram @ statics.loadings()
    if not jumps.columns:
        return total
    for values, loadings in statics.blocks:
        cross = by_column(jumps.project, values, size) @ loadings.T
        total += cross + cross.T
    return total + jumps.covariance()


def _stream(terms: Sequence[Term], size: int) -> Iterator[Array]:
    show = any(isinstance(term, Stream) and term.show_progress for term in terms)
    for parts in progress(zip(*(term.stream() for term in terms)), "Standard errors", show, size):
        yield terms[0].units.total(sum(parts[1:], parts[0]))


class _Statics:
    """The static terms, summed within units."""

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        self.blocks = [(t.units.total(t.values), t.loadings) for t in terms if isinstance(t, Static)]
        self._size = size
        edges = np.cumsum([0, *(values.shape[1] for values, _ in self.blocks)])
        self.gram = np.empty((edges[-1], edges[-1]))
        for i, j in combinations_with_replacement(range(len(self.blocks)), 2):
            left, right = slice(*edges[i : i + 2]), slice(*edges[j : j + 2])
            self.gram[left, right] = self.blocks[i][0].T @ self.blocks[j][0]
            self.gram[right, left] = self.gram[left, right].T

    def loadings(self, positions: slice = slice(None)) -> Array:
        """One row a parameter, one column a position."""
        return np.vstack([np.empty((0, self._size))[:, positions], *(block[positions].T for _, block in self.blocks)])


class _UnitJumps:
    """The jump terms, stacked in one list of jumps that is labelled by unit."""

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        jumps, units = [term for term in terms if isinstance(term, Jumps)], terms[0].units
        self.size, self.n_units = size, units.size
        nothing = np.empty(0, dtype=np.intp)
        self.units = units.of(np.concatenate([nothing, *(term.rows for term in jumps)]))
        self.positions = np.concatenate([nothing, *(term.positions for term in jumps)])
        self.columns: list[Column] = []
        start = 0
        for term in jumps:
            for column in term.columns:
                values = column.values
                if len(jumps) > 1:
                    values = np.zeros(len(self.units))
                    values[start : start + len(term.rows)] = column.values
                self.columns.append(column._replace(values=units.scaled(values, self.units)))
            start += len(term.rows)

    def project(self, multipliers: Array) -> Array:
        """The sum over units of the influence times the unit's multiplier."""
        total, spread = np.zeros(self.size), multipliers.take(self.units)
        for column in self.columns:
            total += column.loading * column.running(self._tally(column.values * spread))
        return total

    def products(self) -> Iterator[tuple[Column, Column, Array]]:
        """For each pair of columns, the sum over units of their product at each position."""
        pairs = combinations_with_replacement(range(len(self.columns)), 2)
        if np.bincount(self.units, minlength=1).max() <= 1:
            for first, second in ((self.columns[i], self.columns[j]) for i, j in pairs):
                if first.settled == second.settled:  # a lone jump is never both past and to come
                    yield first, second, first.running(self._tally(first.values * second.values))
            return
        order = np.argsort(self.units * (self.size + 1) + self.positions)
        segments, positions = Segments(self.units[order]), self.positions[order]
        before, after = [], []
        for column in self.columns:
            values = column.values[order]
            sums = segments.running_sum(values, reverse=not column.settled)
            before.append(sums - values if column.settled else sums)
            after.append(sums if column.settled else sums - values)
        for i, j in pairs:
            first, second = self.columns[i], self.columns[j]
            changes = tally(positions, after[i] * after[j] - before[i] * before[j], self.size + 1)
            pending = second if first.settled else first
            yield first, second, pending.running(changes if pending.settled else -changes)

    def covariance(self) -> Array:
        """The sum over units of the outer product of the jump terms."""
        few_units = self.n_units <= 1_000 or self.n_units <= min(20_000, len(self.units) / 5)
        shape = (self.size + 1, self.n_units)
        if few_units:  # a bounded table beats pairing the many jumps of each cluster
            cells = self.positions * self.n_units + self.units
            table = self._combine([tally(cells, c.values, shape[0] * shape[1]).reshape(shape) for c in self.columns])
            return table @ table.T
        # Numbering units in order of their first jump keeps the products' reads close together.
        number = np.zeros(self.n_units, dtype=np.int32)
        number[self.units[::-1]] = np.arange(len(self.units))[::-1]
        units, positions, shape = number[self.units], self.positions.astype(np.int32), (shape[0], number.max() + 1)
        tables = []
        for column in self.columns:
            held = np.flatnonzero(column.values)
            tables.append(sparse.csr_array((column.values[held], (positions[held], units[held])), shape=shape))
        transposes = (table.T.tocsr() for table in tables)
        return self._combine([self._combine([(a @ b).toarray() for a in tables]).T for b in transposes])

    def _combine(self, tallies: list[Array]) -> Array:
        parts = (c.loading[:, None] * c.running(table) for c, table in zip(self.columns, tallies))
        return sum(parts, np.zeros((self.size, tallies[0].shape[1])))

    def _tally(self, values: Array) -> Array:
        return tally(self.positions, values, self.size + 1)
