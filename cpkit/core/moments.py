"""Variances and covariances from the stored terms of one sample's influence function."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, product

import numpy as np

from cpkit._progress import progress
from cpkit.core.terms import Jumps, Static, Stream, Term
from cpkit.core.unit_jumps import UnitJumps, jump_covariance
from cpkit.numerics.arrays import Array, block_slices

NEGLIGIBLE_VARIANCE = 1e-14  # a variance this small beside its own parts is zero


def variance(terms: Sequence[Term], size: int) -> Array:
    """The sum over units of the squared influence, at each of `size` positions."""
    if any(isinstance(term, Stream) for term in terms):
        return np.array([influence @ influence for influence in _stream(terms, size)])
    statics, jumps = _Statics(terms, size), [UnitJumps.of(term) for term in terms if isinstance(term, Jumps)]
    squares, cross = np.zeros(size), np.zeros(size)
    for times in block_slices(size, len(statics.gram), cells=100_000):
        loadings = statics.loadings(times)
        squares[times] = np.einsum("qt,qt->t", statics.gram @ loadings, loadings)
    for term, (values, loadings) in product(jumps, statics.blocks):
        for column in term.meeting(values):
            cross += loadings[:, column] * term.project(values[:, column])
    for left, right in combinations_with_replacement(jumps, 2):
        for first, second, products in left.products(right):
            part = squares if first is second else cross
            part += first.loading * second.loading * products
    total = squares + 2 * cross
    return np.where(total < NEGLIGIBLE_VARIANCE * np.abs(squares), 0.0, total)


def covariance(terms: Sequence[Term], size: int) -> Array:
    """The sum over units of the influence's outer product."""
    if any(isinstance(term, Stream) for term in terms):
        table = np.array(list(_stream(terms, size)))
        return table @ table.T
    statics, jumps = _Statics(terms, size), [UnitJumps.of(term) for term in terms if isinstance(term, Jumps)]
    total = statics.loadings().T @ statics.gram @ statics.loadings()
    if not jumps:
        return total
    for values, loadings in statics.blocks:
        projected = np.zeros((size, values.shape[1]), order="F")
        for term in jumps:
            for column in term.meeting(values):
                projected[:, column] += term.project(values[:, column])
        cross = projected @ loadings.T
        total += cross + cross.T
    return total + jump_covariance(jumps)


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
