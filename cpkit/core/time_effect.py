"""Relative risks that change with time, for time-by-covariate interactions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cpkit.numerics.arrays import Array, block_slices

BLOCK_CELLS = 250_000


@dataclass(frozen=True)
class TimeEffect:
    """Multiplies a row's risk in each slot by ``exp(slopes[slot] · patterns[pattern_of[row]])``."""

    patterns: Array
    pattern_of: Array
    slopes: Array
    show_progress: bool = False

    def in_slot(self, slot: int) -> Array:
        """Every row's factor in one slot."""
        return np.exp(self.patterns @ self.slopes[slot])[self.pattern_of]

    def blocks(self, rows: Array | slice) -> Iterator[tuple[Array, Array, Array]]:
        """By blocks of patterns: which of `rows` have them, their column, and the slots × patterns factors."""
        pattern_of = self.pattern_of[rows]
        blocks = block_slices(len(self.patterns), len(self.slopes), BLOCK_CELLS)
        order = np.argsort(pattern_of) if len(blocks) > 1 else np.arange(len(pattern_of))
        edges = np.r_[0, np.cumsum(np.bincount(pattern_of, minlength=len(self.patterns)))]
        for block in blocks:
            members = order[edges[block.start] : edges[block.stop]]
            yield members, pattern_of[members] - block.start, np.exp(self.patterns[block] @ self.slopes.T).T
