"""Sparse designs stored as stacks of small dense blocks.

Rows whose times lie between the same knots have their non-zeros in the same columns. Batching them
turns every product into dense ones, several times quicker than general sparse algebra and still
linear in the number of rows.
"""

from dataclasses import dataclass

import numpy as np


def batch(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions in `keys`, in equal batches that each share a key, and which are real.

    A key's last batch is filled up with repeats of a real position.
    """
    order = np.argsort(keys, kind="stable")
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    size = int(np.clip(len(keys) / max(len(counts), 1) / 2, 8, 128))
    n_batches = -(-counts // size)  # for each key, rounded up

    # Each batch's key, and the place of each of its entries among that key's positions.
    key = np.repeat(np.arange(len(counts)), n_batches)
    first_batch = np.cumsum(n_batches) - n_batches
    place = (np.arange(len(key)) - first_batch[key])[:, None] * size + np.arange(size)
    real = place < counts[key, None]
    return order[starts[key, None] + place * real], real


@dataclass(frozen=True)
class Design:
    """A matrix of `width` columns. Its non-zeros are `values`, batches by `columns` by rows.

    Every method works on all causes at once: `factors` are causes by batches by rows.
    """

    values: np.ndarray
    columns: np.ndarray
    width: int
    offset: np.ndarray | float = 0.0

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """X @ coefficients + offset."""
        return (coefficients[:, self.columns[:, None]] @ self.values)[:, :, 0] + self.offset

    def total(self, factors: np.ndarray) -> np.ndarray:
        """X.T @ factors."""
        return _scatter(self.values @ factors[..., None], self.columns, self.width)

    def gram(self, factors: np.ndarray, other: "Design") -> np.ndarray:
        """X.T @ diag(factors) @ other."""
        blocks = (factors[:, :, None] * self.values) @ other.values.transpose(0, 2, 1)
        cells = self.columns[:, :, None] * self.width + other.columns[:, None]
        return _scatter(blocks, cells, self.width**2).reshape(-1, self.width, self.width)

    def spread(self, factors: np.ndarray, rows: np.ndarray, n_rows: int) -> np.ndarray:
        """diag(factors) @ X in full, each row added to its place in `rows`."""
        cells = rows[:, None] * self.width + self.columns[:, :, None]
        return _scatter(factors[:, :, None] * self.values, cells, n_rows * self.width).reshape(-1, n_rows, self.width)


def _scatter(values: np.ndarray, cells: np.ndarray, size: int) -> np.ndarray:
    """For each cause, sum `values` into `cells`."""
    return np.array([np.bincount(cells.ravel(), cause.ravel(), size) for cause in values], dtype=float)
