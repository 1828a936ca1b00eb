"""The arrays that describe a counting process's rows, read and checked."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpkit.numerics.arrays import Array, as_floats


def as_numbers(values: ArrayLike, name: str, n_rows: int) -> Array:
    """One finite float for each row."""
    numbers = as_floats(values)
    if numbers.shape != (n_rows,) or n_rows == 0 or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must hold one finite number for each row.")
    return numbers


def as_shares(events: ArrayLike, n_rows: int) -> Array:
    """The events as a matrix of rows by causes. A vector of 0 and 1 is a single cause."""
    shares = np.array(events, dtype=float, order="F")
    if shares.ndim not in (1, 2) or len(shares) != n_rows or not np.isfinite(shares).all():
        raise ValueError("events must hold finite numbers, with one row for each duration.")
    if shares.ndim == 1 and ((shares != 0) & (shares != 1)).any():
        raise ValueError("A vector of events must be 0 or 1. For several causes, give one column a cause.")
    return shares[:, None] if shares.ndim == 1 else shares


def as_codes(labels: Any, name: str, n_rows: int) -> tuple[list[Any], Array]:
    """The distinct labels in order, and the position of each row's among them."""
    categories: Any = getattr(labels, "categories", None)
    if categories is not None:  # a pandas Categorical, whose order is kept
        present, codes = as_codes(np.where(labels.codes < 0, np.nan, labels.codes), name, n_rows)
        return categories[np.array(present, dtype=np.intp)].tolist(), codes
    labels = np.asarray(labels)
    if labels.shape != (n_rows,) or (labels != labels).any():
        raise ValueError(f"{name} must hold one label for each row, with none missing.")
    levels, codes = np.unique(labels, return_inverse=True)
    return levels.tolist(), codes
