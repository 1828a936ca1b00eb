"""Parameters that come in many small blocks beside a few shared ones, at a cost linear in the blocks."""

import numpy as np
from scipy import sparse

from cpkit._storage import Stored
from cpkit.numerics.arrays import Array
from cpkit.numerics.newton import inverse


def spread(values: Array, blocks: Array, n_blocks: int) -> sparse.csr_array:
    """A sparse matrix with each row's `values` in the columns of its own block, and zeros in the others'."""
    n_rows, width = values.shape
    columns = blocks[:, None] * width + np.arange(width)
    starts = np.arange(n_rows + 1) * width
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(n_rows, n_blocks * width))


def block_products(left: Array, right: Array, blocks: Array, n_blocks: int) -> Array:
    """For each block, ``leftᵀ·right`` over its rows."""
    return np.reshape(spread(left, blocks, n_blocks).T @ right, (n_blocks, left.shape[1], right.shape[1]))


def times_own(values: Array, blocks: Array, matrices: Array) -> Array:
    """Each row of `values` times the matrix of its block."""
    n_blocks, width, columns = matrices.shape
    return np.asarray(spread(values, blocks, n_blocks) @ matrices.reshape(n_blocks * width, columns))


class Arrow(Stored, tag="arrow matrix"):
    """A symmetric matrix whose blocks meet the shared parameters, which come first, but not one another.

    Parameters
    ----------
    corner : ndarray of shape (shared, shared)
    edges : ndarray of shape (blocks, width, shared)
    diagonal : ndarray of shape (blocks, width, width)

    Attributes
    ----------
    inverses : ndarray
        The inverse of each block of the `diagonal`.
    coupling : ndarray
        How far each block's parameters fall, at their own maximum, as the shared ones rise.
    reduced : ndarray
        The `corner` with the blocks profiled out: the Schur complement.
    """

    def __init__(self, corner: Array, edges: Array, diagonal: Array) -> None:
        self.inverses = inverse(diagonal, floor=1e-13)
        self.coupling = self.inverses @ edges
        self.reduced = corner - edges.reshape(-1, len(corner)).T @ self.coupling.reshape(-1, len(corner))

    def solve(self, vector: Array) -> Array:
        """This matrix's inverse times a vector."""
        if not len(self.inverses):
            return inverse(self.reduced) @ vector

        # Solve for the shared parameters with the blocks profiled out, and then for each block given those.
        shared, own = np.split(vector, [len(self.reduced)])
        own = own.reshape(self.inverses.shape[:2])
        step = inverse(self.reduced) @ (shared - np.einsum("sbq,sb->q", self.coupling, own))
        return np.r_[step, (np.einsum("sab,sb->sa", self.inverses, own) - self.coupling @ step).ravel()]
