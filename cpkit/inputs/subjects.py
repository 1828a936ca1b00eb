"""Rows and subjects: a row that counts several subjects, and a subject who has several start–stop rows."""

import numpy as np
import pandas as pd

from cpkit.exceptions import listing
from cpkit.numerics.arrays import Array


def count_subjects(weights: Array, frequencies: bool) -> Array:
    """How many subjects each row is: its weight if that is a frequency, and otherwise 1, or 0 if it has no weight."""
    return weights if frequencies else (weights > 0).astype(float)


def subjects_by_code(codes: Array, subjects: Array | None, counts: Array) -> Array:
    """How many subjects have each code, given each row's `counts`. A subject counts once at each that it ever has."""
    if subjects is not None:
        firsts = np.unique(subjects * (codes.max() + 1) + codes, return_index=True)[1]
        codes, counts = codes[firsts], counts[firsts]
    return np.bincount(codes, counts)


def last_rows(ids: pd.Series, subjects: Array, entry: Array | None, durations: Array, failed: Array) -> Array:
    """For each row, the last row of its subject, once the rows are known to follow one another."""
    order = np.lexsort((durations, subjects))
    earlier, later = order[:-1], order[1:]
    continues = subjects[earlier] == subjects[later]
    starts = np.full(len(later), -np.inf) if entry is None else entry[later]

    bad = continues & (starts < durations[earlier])
    if bad.any():
        raise ValueError(
            f"Rows overlap in time for {naming(ids, later[bad])}. Each row must start, in entry_col, at or after "
            "the end of the one before. For separate subjects who belong together, use cluster_col."
        )
    bad = continues & failed[earlier]
    if bad.any():
        raise ValueError(
            f"There is a failure before the last row of {naming(ids, earlier[bad])}. "
            "Mark the earlier rows as censored, or drop the rows after the failure."
        )
    return order[np.r_[~continues, True]][subjects]


def require_constant(ids: pd.Series, last: Array, values: Array, name: object, remedy: str) -> None:
    """Refuse a column that changes within a subject."""
    bad = values != values[last]
    if bad.any():
        raise ValueError(f"Column {name!r} changes within {naming(ids, np.flatnonzero(bad))}. {remedy}")


def naming(ids: pd.Series, rows: Array) -> str:
    """The subjects of some rows, as an error names them."""
    return f"the subject {listing(ids.iloc[rows].unique(), 5)} of column {ids.name!r}"
