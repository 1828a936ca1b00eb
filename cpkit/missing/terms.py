"""The terms of a first-stage model at some rows, as arrays."""

from dataclasses import dataclass, field, replace

import numpy as np

from cpkit._storage import Stored, tagged
from cpkit.numerics import newton
from cpkit.numerics.arrays import Array, take_rows


@dataclass(frozen=True, eq=False)
class Blocks(Stored, tag="stratum blocks"):
    """The strata that may depart from the shared terms. Small strata make one block between them."""

    of_rows: Array  # the block of every row of the sample
    sizes: Array  # the number of failures in each block


@dataclass(frozen=True, eq=False)
class Terms(Stored, tag="first-stage terms"):
    """The standardised terms of a first-stage model, at some rows of a sample.

    Attributes
    ----------
    rows : ndarray
        The positions of those rows in the sample.
    shared : ndarray
        The terms whose coefficients all rows share, the intercept first.
    own : ndarray
        The terms in which each of the `blocks` has coefficients of its own. It is empty without blocks.
    ridge : ndarray or None
        If the shared terms are too many to estimate, the strength of a ridge penalty on each.
    """

    rows: Array
    shared: Array
    own: Array = field(default_factory=lambda: np.empty((0, 0)))
    blocks: Blocks | None = None
    ridge: Array | None = None

    @property
    def codes(self) -> Array:
        """The block of each of the rows."""
        assert self.blocks is not None
        return self.blocks.of_rows[self.rows]

    def take(self, places: Array) -> "Terms":
        """The terms at some sorted, distinct positions among the rows."""
        if len(places) == len(self.rows):
            return self
        own = take_rows(self.own, places) if self.blocks else self.own
        return replace(self, rows=self.rows[places], shared=take_rows(self.shared, places), own=own)


@tagged("outer slopes")
def outer(design: Array, slopes: Array) -> Array:
    """Turn slopes in the log odds into slopes in their coefficients, by the chain rule.

    `slopes` has one row for each class. The result has one row for each row of `design`, and its columns run
    through the terms, class after class.
    """
    return (slopes[:, None] * design.T).reshape(-1, len(design)).T


def independent_columns(matrix: Array) -> Array:
    """A mask of the columns that are not combinations of those before them."""
    return np.isin(np.arange(matrix.shape[1]), newton.independent_columns(matrix.T @ matrix, scale=1.0))
