"""The terms of a first-stage model at some rows, as arrays."""

from dataclasses import dataclass, field, replace

import numpy as np

from cpkit._storage import Stored, tagged
from cpkit.numerics.arrays import Array, take_rows


@dataclass(frozen=True, eq=False)
class Blocks(Stored, tag="stratum blocks"):
    """The strata that may depart from the shared terms. Small strata make one block between them."""

    of_rows: Array  # the block of every row of the sample
    sizes: Array  # the number of failures in each block


@dataclass(frozen=True, eq=False)
class Terms(Stored, tag="first-stage terms"):
    """Standardised terms with coefficients that all `rows` share, the intercept first, and any with a block's own."""

    rows: Array
    shared: Array
    own: Array = field(default_factory=lambda: np.empty((0, 0)))
    blocks: Blocks | None = None

    @property
    def codes(self) -> Array:
        """The block of each of the rows."""
        assert self.blocks is not None
        return self.blocks.of_rows[self.rows]

    def take(self, places: Array) -> "Terms":
        """The rows at some sorted, distinct positions."""
        if len(places) == len(self.rows):
            return self
        own = take_rows(self.own, places) if self.blocks else self.own
        return replace(self, rows=self.rows[places], shared=take_rows(self.shared, places), own=own)


@tagged("outer slopes")
def outer(design: Array, slopes: Array) -> Array:
    """From slopes in the log odds, one row a class, to slopes in their coefficients, one row a row of `design`."""
    return (slopes[:, None] * design.T).reshape(-1, len(design)).T
