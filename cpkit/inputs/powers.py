"""Powers of a number that is far from zero, such as the calendar year.

Its square and cube differ from a straight line only in their last digits, too few to survive in an information
matrix. So each is fitted net of the columns before it, and the coefficients are mapped back afterwards.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from cpkit.constants import EXACTLY_COLLINEAR, NEARLY_COLLINEAR
from cpkit.numerics.arrays import Array, standardise


def netting(matrix: Array, sources: Sequence[set[str]]) -> Array | None:
    """The matrix that takes the columns to their net versions, or None if none needs one.

    `sources` are the raw columns that each is made from. A column is netted only of others made from its own
    sources, since elsewhere so close a relation is a mistake in the model.
    """
    repeated = {frozenset(source) for place, source in enumerate(sources) if source in sources[:place]}
    if not repeated or len(matrix) <= len(sources):
        return None
    mixing = np.eye(len(sources))
    for shared in repeated:
        family = np.flatnonzero([source <= shared for source in sources])

        # The least eigenvalue is a cheap lower bound on what is left of any column, squared.
        rows = np.asfortranarray(matrix[:, family])
        centres, scales = standardise(rows, np.ones(len(rows)))
        if np.linalg.eigvalsh(rows.T @ rows)[0] > len(rows) * NEARLY_COLLINEAR**2:
            continue

        # With X = QR, what is left of column j, net of those before it, has length |R_jj|.
        factor = np.linalg.qr(rows, mode="r")
        least = np.abs(np.diag(factor)).min() / np.sqrt(len(rows))
        rounding = EXACTLY_COLLINEAR * (1 + np.abs(centres / scales).max())
        if rounding < least < NEARLY_COLLINEAR:
            # The net columns are Q diag(R) = X R^-1 diag(R), which is here put back in the columns' own scales.
            own = np.array([sources[place] == shared for place in family.tolist()])
            net = linalg.solve_triangular(factor, np.diag(np.diag(factor))) * scales / scales[:, None]
            mixing[np.ix_(family, family[own])] = net[:, own]
    return mixing if netted(mixing).any() else None


def netted(mixing: Array) -> Array:
    """A mask of the columns that a mixing changes."""
    return np.count_nonzero(mixing, axis=0) > 1


def mixed(matrix: Array, mixing: Array | None) -> Array:
    """``matrix @ mixing``, summed in a fixed order, so that a row is rounded alike in any frame."""
    if mixing is None:
        return matrix
    result = matrix.copy(order="F")
    for place in np.flatnonzero(netted(mixing)):
        result[:, place] = sum(matrix[:, other] * mixing[other, place] for other in range(place + 1))
    return result
