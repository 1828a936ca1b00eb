"""Powers of a number that is far from zero, such as the calendar year.

Its square and cube differ from a straight line only in their last digits, too few to survive in an information
matrix. So each is fitted net of the columns before it, and the coefficients are mapped back afterwards.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from cpkit.numerics.arrays import Array

# For what is left of a standardised column, net of those before it:
NEARLY_COLLINEAR = 1e-4  # less than this costs the standard errors some digits
COLLINEAR = 1e-11  # less than this is rounding


def netting(rows: Array, gram: Array, sources: Sequence[frozenset[str]]) -> Array | None:
    """The matrix that takes standardised columns to their net versions, or None if none needs one.

    Only a column made from the same raw columns as an earlier one does. Between others, so close a
    relation is collinearity that rounding has blurred.
    """
    repeats = np.array([source in sources[:place] for place, source in enumerate(sources)], dtype=bool)
    if not repeats.any() or len(rows) < len(gram) or np.linalg.eigvalsh(gram)[0] > len(rows) * NEARLY_COLLINEAR**2:
        return None
    factor = np.linalg.qr(rows, mode="r")
    left = np.abs(np.diag(factor)) / np.sqrt(len(rows))
    if not (repeats & (left < NEARLY_COLLINEAR)).any() or (left < np.where(repeats, COLLINEAR, 1e-6)).any():
        return None
    chosen = repeats & (left < np.sqrt(NEARLY_COLLINEAR))  # with the cube goes the square
    return np.where(chosen, linalg.solve_triangular(factor, np.diag(np.diag(factor))), np.eye(len(gram)))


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
