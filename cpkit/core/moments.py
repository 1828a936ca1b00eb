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
    statics = _Statics(terms, size)
    jumps = [UnitJumps.of(term) for term in terms if isinstance(term, Jumps)]
    squares = np.zeros(size)
    cross = np.zeros(size)

    # Static terms with one another.
    for times in block_slices(size, len(statics.gram), cells=100_000):
        loadings = statics.loadings(times)
        squares[times] = np.einsum("qt,qt->t", statics.gram @ loadings, loadings)

    # Static terms with jump terms.
    for term, (values, loadings) in product(jumps, statics.blocks):
        for column in term.meeting(values):
            cross += loadings[:, column] * term.project(values[:, column])

    # Jump terms with one another.
    for left, right in combinations_with_replacement(jumps, 2):
        for first, second, products in left.products(right):
            part = squares if first is second else cross
            part += first.loading * second.loading * products

    # What is left of a total cancellation is only rounding.
    total = squares + 2 * cross
    return np.where(total < NEGLIGIBLE_VARIANCE * np.abs(squares), 0.0, total)


def covariance(terms: Sequence[Term], size: int) -> Array:
    """The sum over units of the influence's outer product."""
    if any(isinstance(term, Stream) for term in terms):
        table = np.array(list(_stream(terms, size)))
        return table @ table.T
    statics = _Statics(terms, size)
    jumps = [UnitJumps.of(term) for term in terms if isinstance(term, Jumps)]
    total = statics.loadings().T @ statics.gram @ statics.loadings()
    if not jumps:
        return total

    # Static terms with jump terms.
    for values, loadings in statics.blocks:
        projected = np.zeros((size, values.shape[1]), order="F")
        for term in jumps:
            for column in term.meeting(values):
                projected[:, column] += term.project(values[:, column])
        cross = projected @ loadings.T
        total += cross + cross.T
    return total + jump_covariance(jumps)


def _stream(terms: Sequence[Term], size: int) -> Iterator[Array]:
    """Every unit's influence, one position after another."""
    show = any(isinstance(term, Stream) and term.show_progress for term in terms)
    for parts in progress(zip(*(term.stream() for term in terms)), "Standard errors", show, size):
        yield terms[0].units.total(sum(parts[1:], parts[0]))


class _Statics:
    """The static terms, summed within units."""

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        self.blocks = [(term.units.total(term.values), term.loadings) for term in terms if isinstance(term, Static)]
        self._size = size

        # The inner products over units of all the terms' columns.
        edges = np.cumsum([0, *(values.shape[1] for values, _ in self.blocks)])
        self.gram = np.empty((edges[-1], edges[-1]))
        for i, j in combinations_with_replacement(range(len(self.blocks)), 2):
            left, right = slice(*edges[i : i + 2]), slice(*edges[j : j + 2])
            self.gram[left, right] = self.blocks[i][0].T @ self.blocks[j][0]
            self.gram[right, left] = self.gram[left, right].T

    def loadings(self, positions: slice = slice(None)) -> Array:
        """The loadings of all the static terms, as parameters by positions."""
        return np.vstack([np.empty((0, self._size))[:, positions], *(block[positions].T for _, block in self.blocks)])
