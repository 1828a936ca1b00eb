"""Variances and covariances from the stored terms of one sample's influence function."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import combinations_with_replacement, pairwise
from operator import iadd

import numpy as np

from cpkit._progress import progress
from cpkit.core.terms import Jumps, Static, Stream, Term
from cpkit.core.unit_jumps import CACHED_CELLS, UnitJumps, jump_covariance
from cpkit.numerics.arrays import Array, block_slices, tally

NEGLIGIBLE_VARIANCE = 1e-14  # a variance this small beside its own parts is zero


def variance(terms: Sequence[Term], size: int) -> Array:
    """The sum over units of the squared influence, at each of `size` positions."""
    if any(isinstance(term, Stream) for term in terms):
        return np.array([influence @ influence for influence in _stream(terms, size)])
    statics = Statics(terms, size)
    jumps = [UnitJumps.of(term) for term in terms if isinstance(term, Jumps)]

    # Static terms with one another, and with jump terms.
    squares = statics.variance()
    cross = np.zeros(size)
    for term in jumps if len(statics.gram) else ():
        cross += statics.paired(term.project(statics.values))

    # Jump terms with one another.
    for left, right in combinations_with_replacement(jumps, 2):
        for first, second, products in left.products(right):
            part = squares if first is second else cross
            part += first.loading * second.loading * products
    return net_variance(squares, cross)


def net_variance(squares: Array, cross: Array) -> Array:
    """The variance of a sum, from its parts' squares and cross products. A total cancellation leaves exactly zero."""
    total = squares + 2 * cross
    return np.where(total < NEGLIGIBLE_VARIANCE * np.abs(squares), 0.0, total)


def covariance(terms: Sequence[Term], size: int) -> Array:
    """The sum over units of the influence's outer product."""
    if any(isinstance(term, Stream) for term in terms):
        rows = np.array(list(_stream(terms, size)))
        return rows @ rows.T
    statics = Statics(terms, size)
    jumps = [UnitJumps.of(term) for term in terms if isinstance(term, Jumps)]
    if not jumps:
        return statics.loadings().T @ statics.gram @ statics.loadings()
    total = jump_covariance(jumps)
    if len(statics.gram):
        total += statics.covariance(reduce(iadd, (term.project(statics.values) for term in jumps)))
    return total


def table(term: Static | Jumps, positions: Array) -> Array:
    """One term's influence as positions by units, scaled so that the squares add to a variance."""
    if isinstance(term, Static):
        return term.loadings[positions] @ term.units.total(term.values).T
    if len(term.rows) > 4 * term.units.size:  # clusters, whose jumps are best added up first
        return UnitJumps.of(term.take(positions)).table()

    # Positions by jumps. The past columns count from a jump on, and the others until it.
    jumps = UnitJumps.of(term)
    by_jump = np.zeros((len(positions), len(term.rows)))
    for is_past in (True, False):
        if columns := [column for column in jumps.columns if column.is_past == is_past]:
            loadings = np.array([column.loading[positions] for column in columns])
            part = loadings.T @ np.array([column.values for column in columns])
            np.copyto(by_jump, part, where=(term.positions <= positions[:, None]) == is_past)

    # Add up each unit's jumps.
    cells = jumps.units + jumps.n_units * np.arange(len(positions))[:, None]
    return tally(cells.ravel(), by_jump.ravel(), len(positions) * jumps.n_units).reshape(len(positions), -1)


def _stream(terms: Sequence[Term], size: int) -> Iterator[Array]:
    """Every unit's influence, one position after another."""
    show = any(isinstance(term, Stream) and term.show_progress for term in terms)
    for parts in progress(zip(*(term.stream() for term in terms)), "Standard errors", show, size):
        yield terms[0].units.total(sum(parts[1:], parts[0]))


class Statics:
    """The static terms of a sample, summed within units. Another term's *projection* is its product with `values`."""

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        self._blocks = [(term.units.total(term.values), term.loadings) for term in terms if isinstance(term, Static)]
        self._n_units = terms[0].units.size
        self._size = size

        # The inner products over units of all the terms' columns.
        edges = np.cumsum([0, *(values.shape[1] for values, _ in self._blocks)])
        self._places = [slice(start, stop) for start, stop in pairwise(edges.tolist())]
        self.gram = np.empty((edges[-1], edges[-1]))
        for i, j in combinations_with_replacement(range(len(self._blocks)), 2):
            left, right = self._places[i], self._places[j]
            self.gram[left, right] = self._blocks[i][0].T @ self._blocks[j][0]
            self.gram[right, left] = self.gram[left, right].T

    @cached_property
    def values(self) -> Array:
        """Units by parameters, stored row by row. A column of zeros makes the number of columns even."""
        joined = np.zeros((self._n_units, len(self.gram) + len(self.gram) % 2))
        for rows in block_slices(*joined.shape, cells=CACHED_CELLS):
            for (values, _), place in zip(self._blocks, self._places):
                joined[rows, place] = values[rows]
        return joined

    def loadings(self, positions: slice = slice(None)) -> Array:
        """The loadings of all the static terms, as parameters by positions."""
        return np.vstack([np.empty((0, self._size))[:, positions], *(block[positions].T for _, block in self._blocks)])

    def variance(self) -> Array:
        """The variance of the static terms alone."""
        squares = np.empty(self._size)
        for positions in block_slices(self._size, len(self.gram), cells=CACHED_CELLS):
            loadings = self.loadings(positions)
            squares[positions] = np.einsum("qt,qt->t", self.gram @ loadings, loadings)
        return squares

    def paired(self, projection: Array) -> Array:
        """At each position, the sum over units of the static terms times another, given its projection."""
        products = np.empty(self._size)
        for positions in block_slices(self._size, len(self.gram), cells=CACHED_CELLS):
            products[positions] = np.einsum(
                "qt,tq->t", self.loadings(positions), projection[positions, : len(self.gram)]
            )
        return products

    def covariance(self, projection: Array) -> Array:
        """The covariance of the static terms with themselves and, both ways, with another, given its projection."""
        loadings = self.loadings()
        half = projection[:, : len(self.gram)].T + self.gram @ loadings / 2
        return np.vstack([loadings, half]).T @ np.vstack([half, loadings])
