"""Variances and covariances from the stored terms of one sample's influence function."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import accumulate, combinations_with_replacement, pairwise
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
    cross = sum(map(statics.paired, jumps), np.zeros(size))
    squares = statics.variance()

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
        return statics.loadings() @ statics.gram @ statics.loadings().T
    total = jump_covariance(jumps)
    if statics.width:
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
    """The static terms of a sample, summed within units. Another term's *projection* is its product with `values`.

    If there are other terms, a column of zeros may make the `width` even, as `UnitJumps.running_sums` needs.
    """

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        self._blocks = [(term.units.total(term.values), term.loadings) for term in terms if isinstance(term, Static)]
        self._are_alone = len(self._blocks) == len(terms)
        self._n_units = terms[0].units.size
        self._size = size
        edges = list(accumulate((values.shape[1] for values, _ in self._blocks), initial=0))
        self._places = [slice(start, stop) for start, stop in pairwise(edges)]
        self.width = edges[-1] if self._are_alone else edges[-1] + edges[-1] % 2

    @cached_property
    def values(self) -> Array:
        """Units by parameters, stored row by row."""
        joined = np.zeros((self._n_units, self.width))
        for rows in block_slices(self._n_units, self.width, cells=CACHED_CELLS):
            for (values, _), place in zip(self._blocks, self._places):
                joined[rows, place] = values[rows]
        return joined

    @cached_property
    def gram(self) -> Array:
        """The inner products over units of all the parameters' values."""
        if not self._are_alone:
            return self.values.T @ self.values

        # Nothing else needs a copy of the values, which are as large as the design.
        gram = np.empty((self.width, self.width))
        for i, j in combinations_with_replacement(range(len(self._blocks)), 2):
            left, right = self._places[i], self._places[j]
            gram[left, right] = self._blocks[i][0].T @ self._blocks[j][0]
            gram[right, left] = gram[left, right].T
        return gram

    def loadings(self, positions: slice = slice(None)) -> Array:
        """Positions by parameters, stored row by row."""
        joined = np.zeros((len(range(self._size)[positions]), self.width))
        for (_, loadings), place in zip(self._blocks, self._places):
            joined[:, place] = loadings[positions]
        return joined

    def variance(self) -> Array:
        """The variance of the static terms alone."""
        squares = np.empty(self._size)
        for positions in block_slices(self._size, self.width, cells=CACHED_CELLS):
            loadings = self.loadings(positions)
            squares[positions] = np.einsum("tq,tq->t", loadings @ self.gram, loadings)
        return squares

    def paired(self, term: UnitJumps) -> Array:
        """At each position, the sum over units of the static terms times a jump term."""
        products = np.zeros(self._size)
        for positions, parts in term.running_sums(self.values) if self.width else ():
            loadings = self.loadings(positions)
            for loading, sums in parts:
                products[positions] += loading * np.einsum("tq,tq->t", loadings, sums)
        return products

    def covariance(self, projection: Array) -> Array:
        """The covariance of the static terms with themselves and, both ways, with another, given its projection."""
        loadings = self.loadings()
        half = projection + loadings @ self.gram / 2
        return np.hstack([loadings, half]) @ np.hstack([half, loadings]).T
