"""Large tables in which every row is, but for a checked error, a mixture of a few of the rows.

Tables such as ``exp(−r·Λ(t))`` and ``exp(z·g(t))`` are smooth in the row's r or z, and so of this kind.
Only some of their rows and columns are ever computed.
"""

from collections.abc import Callable, Iterator, Sequence
from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve, qr

from cpkit.numerics.arrays import Array, block_slices, scale_rows

Index = Array | slice
Entries = Callable[[Index, Index], Array]  # some rows by some columns of a table

FIRST_SAMPLE = 100  # the fewest rows in a sample, which has as many columns
LAST_SAMPLE = 3200  # the most rows that are drawn for one
HIGHEST = 15  # of each key are in every sample, since the greatest risks and the last times are each unlike the rest
FIRST_COLUMNS = 25  # at least so many are the first to span a table that is held
CHECKED = 12  # rows at every column, and columns at every row, besides the extremes
MARGIN = 300  # the sample is fitted this much more closely than the rest must be
REACH = 4.0  # in a piece of an exponential table, entries lie within e⁴ of a rank-one table, so little cancels
FEW_PATTERNS = 8  # this many rows are kept exactly, since they cost no more than a mixture would


class HighRank(ValueError):
    """A table has no short form, so the caller must compute it exactly or give up."""

    def __str__(self) -> str:
        return (
            "These rows' risks differ too wildly to be worked out together. Check for impossible values, or use fewer "
            "time interactions."
        )


class LowRank(NamedTuple):
    """The table ``left @ right.T``."""

    left: Array
    right: Array

    def entries(self, rows: Index, columns: Index) -> Array:
        """Some rows by some columns of the table."""
        left, right = self.left[rows], self.right[columns]
        product = np.multiply if left.shape[1] == 1 else np.matmul
        # The longer side runs along memory, on which later arithmetic is faster.
        return product(right, left.T).T if len(left) > len(right) else product(left, right.T)

    def total(self, weights: Array) -> Array:
        """The weighted sum of the rows, for a vector of weights or for each column of a matrix of them."""
        return self.right @ (self.left.T @ weights)


def added(tables: Sequence[LowRank]) -> LowRank:
    """The sum of tables of one shape."""
    if len(tables) == 1:
        return tables[0]
    left = np.vstack([table.left.T for table in tables]).T
    right = np.vstack([table.right.T for table in tables]).T
    return LowRank(left, right)


def stacked(parts: Sequence[tuple[Array, LowRank]], n_rows: int) -> LowRank:
    """One table, from tables of some of its rows each."""
    if len(parts) == 1 and np.array_equal(parts[0][0], np.arange(n_rows)):
        return parts[0][1]
    edges = np.cumsum([0, *(table.left.shape[1] for _, table in parts)])
    left = np.zeros((n_rows, edges[-1]), order="F")
    for (rows, table), start, stop in zip(parts, edges, edges[1:]):
        left[rows, start:stop] = table.left
    return LowRank(left, np.vstack([table.right.T for _, table in parts]).T)


def factorise(
    entries: Entries, row_keys: Array, column_keys: Array, tolerance: float, max_rank: float = np.inf
) -> tuple[LowRank, Array]:
    """A table in low rank, and the rows of which the others are mixtures.

    The mixtures are fitted to a sample of the table, and checked on other whole rows and whole columns. Those
    that fail join the sample.

    Parameters
    ----------
    entries : callable
    row_keys, column_keys : ndarray of shape (rows, keys) and (columns, keys)
        What the entries depend on. The sample and the check cover the range of each key, and both its ends.
    tolerance : float
        On the error of each entry, relative to the largest in its row.
    max_rank : float
        Past it, or if an entry is not finite, `HighRank` is raised.
    """
    n_rows = len(row_keys)
    n_columns = len(column_keys)
    generator = np.random.default_rng(0)
    first_size = min(max(FIRST_SAMPLE, isqrt(n_rows + n_columns)), 1000)
    size = first_size
    rows = columns = np.empty(0, dtype=np.intp)
    if not n_columns:
        return LowRank(np.empty((n_rows, 0)), np.empty((0, 0))), rows

    while size <= min(2 * max(first_size, max_rank), LAST_SAMPLE):
        # Enlarge the sample, and choose the rows that span it.
        rows = np.unique(np.concatenate([rows, _spread(row_keys, size, generator), _highest(row_keys)]))
        columns = np.unique(np.concatenate([columns, _spread(column_keys, size, generator), _highest(column_keys)]))
        sample = entries(rows, columns)
        if not np.isfinite(sample).all():
            break
        chosen, crossing = _pivots(scale_rows(1 / _row_sizes(sample), sample), tolerance / MARGIN)
        if len(chosen) > max_rank:
            break
        size *= 2

        # A sample that is hardly larger than its rank can be fitted whatever the rest may be.
        too_few_rows = 0.7 * len(rows) < len(chosen) and len(rows) < n_rows
        too_few_columns = 0.7 * len(columns) < len(chosen) and len(columns) < n_columns
        if too_few_rows or too_few_columns:
            continue

        # Fit every row's mixture. Check all rows at some columns, and all columns at some rows.
        checked_columns = np.r_[columns[crossing], _spread(column_keys, CHECKED, generator)]
        table, row_errors = _fit_mixtures(entries, rows[chosen], checked_columns, n_rows, n_columns)
        checked_rows = np.r_[_spread(row_keys, CHECKED, generator), _worst(row_errors, 0.0, 4)]
        column_errors = _column_errors(entries, table, checked_rows)
        largest = np.max([row_errors.max(), column_errors.max()])
        if largest <= tolerance:
            return table, rows[chosen]
        if not np.isfinite(largest):
            break

        # The worst rows and columns join the next sample.
        rows = np.r_[rows, _worst(row_errors, tolerance / MARGIN, size // 4)]
        columns = np.r_[columns, _worst(column_errors, tolerance / MARGIN, size // 4)]
    raise HighRank


def compressed(table: Array, tolerance: float) -> LowRank:
    """A table that is small enough to hold, in low rank. The `tolerance` is that of `factorise`, on every entry."""
    if not table.size:
        return LowRank(table, np.eye(table.shape[1]))
    sizes = _row_sizes(table)
    scaled = scale_rows(1 / sizes, table)
    n_columns = table.shape[1]

    # Find a basis for some evenly spaced columns and the last few. Take more of them until it fits them all.
    step = max(n_columns // FIRST_COLUMNS, 1)
    while True:
        sample = scaled[:, (np.arange(n_columns) % step == 0) | (np.arange(n_columns) >= n_columns - HIGHEST)]
        basis, triangle, _ = qr(sample, mode="economic", pivoting=True, check_finite=False)
        basis = basis[:, np.abs(np.diag(triangle)) > tolerance / MARGIN]
        right = scaled.T @ basis
        if step == 1 or np.abs(basis @ right.T - scaled).max() <= tolerance:
            return LowRank(scale_rows(sizes, basis), right)
        step //= 2


def places(count: int) -> Array:
    """Keys for columns in order of time, which favour both ends: there, risk sets are new or small."""
    ranks = np.arange(1.0, count + 1)
    return np.log(ranks / ranks[::-1])[:, None]


class Piece(NamedTuple):
    """Some `rows` of a table, each the mixture of the rows `chosen` that its row of `mixtures` gives."""

    rows: Array
    mixtures: Array
    chosen: Array


def exponential_pieces(patterns: Array, slopes: Array, max_rank: float) -> list[Piece]:
    """``exp(patterns @ slopes.T)``, with every entry right to a relative 1e-7, or else `HighRank`."""
    if not (np.isfinite(slopes).all() and np.isfinite(patterns).all()):
        raise HighRank

    # Turn to the principal axes of the slopes, and centre them. The centre gives each row a constant factor,
    # exp(level).
    centred = slopes - slopes.mean(axis=0)
    directions = np.linalg.eigh(centred.T @ centred)[1]  # several terms may share one function of time
    keys = patterns @ directions
    turned = slopes @ directions
    middle, reach = _middle(turned)
    levels = keys @ middle
    turned = turned - middle

    # Factorise each group of similar rows by itself. Centring its keys only scales the columns, which leaves the
    # mixtures as they are.
    pieces: list[Piece] = []
    for rows in _groups(keys * reach, np.arange(len(keys))):
        mixtures = np.eye(min(len(rows), FEW_PATTERNS))
        chosen = np.arange(len(rows))
        if len(rows) > FEW_PATTERNS:
            own = keys[rows] - _middle(keys[rows])[0]
            tolerance = 1e-7 * np.exp(-2 * np.abs(own).max(axis=0) @ reach)
            (mixtures, _), chosen = factorise(_exponential(own, turned), own, turned, min(tolerance, 1e-9), max_rank)
            level = levels[rows] - levels[rows].mean()
            mixtures *= np.exp(level)[:, None]
            mixtures *= np.exp(-level[chosen])
        pieces.append(Piece(rows, mixtures, rows[chosen]))
        max_rank -= len(chosen)
        if max_rank < 0:
            raise HighRank
    return pieces


def decay_table(rates: Array, times: Array, tolerance: float) -> LowRank:
    """``exp(−rate·time)`` as rates by times, neither of them negative, with every entry within `tolerance`."""
    few = np.unique(rates[: 20 * FEW_PATTERNS])
    if len(few) <= FEW_PATTERNS and np.isin(rates, few).all():
        return LowRank(1.0 * (rates[:, None] == few), np.exp(-np.outer(few, times)).T)

    # The time 0 is put first, so that the largest entry of every row is 1.
    padded = np.r_[0.0, times]
    logs = np.log(padded + padded[padded > 0].min(initial=1.0))
    entries = _exponential(-rates[:, None], padded[:, None])
    left, right = factorise(entries, np.log(rates)[:, None], np.column_stack([logs, padded]), tolerance)[0]
    return LowRank(left, right[1:])


def _spread(keys: Array, count: int, generator: np.random.Generator) -> Array:
    """About `count` positions: half at random, and half evenly over the values of the keys."""
    if len(keys) <= count:
        return np.arange(len(keys))
    chosen = [generator.integers(len(keys), size=count // 2)]
    bins = max(count // 2 // max(keys.shape[1], 1), 1)
    for key in keys.T:
        ends = np.array([key.argmin(), key.argmax()])
        low, high = key[ends]

        # Take one position from each bin of the key's range. An empty bin repeats the lowest key's.
        in_bin = np.full(bins + 2, ends[0])
        if high > low:
            in_bin[((key - low) / (high - low) * bins + generator.random()).astype(np.intp)] = np.arange(len(key))
        chosen += [ends, in_bin]
    return np.unique(np.concatenate(chosen))


def _highest(keys: Array) -> Array:
    """The positions of each key's `HIGHEST` values."""
    first = max(len(keys) - HIGHEST, 0)
    return np.argpartition(keys.T, first, axis=1)[:, first:].ravel() if len(keys) else np.empty(0, dtype=np.intp)


def _row_sizes(rows: Array) -> Array:
    """The largest absolute entry of each row, kept above zero."""
    return np.maximum(np.abs(rows).max(axis=1, initial=0.0), 1e-200)


def _pivots(sample: Array, tolerance: float) -> tuple[Array, Array]:
    """Rows that span the others but for a root mean square of `tolerance`, and as many columns that tell them apart."""
    basis, triangle, rows = qr(sample.T, mode="economic", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > tolerance * np.sqrt(sample.shape[1]))
    columns = qr(basis[:, :rank].T, mode="r", pivoting=True, check_finite=False)[1] if rank else rows
    return rows[:rank], columns[:rank]


def _fit_mixtures(
    entries: Entries, chosen: Array, columns: Array, n_rows: int, n_columns: int
) -> tuple[LowRank, Array]:
    """The mixtures that match the first of `columns`, one for each chosen row, and each row's error in all."""
    rank = len(chosen)
    left = np.empty((n_rows, rank), order="F")
    right = np.empty((n_columns, rank), order="F")
    for block in block_slices(n_columns, rank, cells=30_000):
        right[block] = entries(chosen, block).T

    # Solve for each row's mixture on the first `rank` columns, and measure its error on the others.
    sizes = _row_sizes(right.T)
    errors = np.empty(n_rows)
    known = right[columns] / sizes
    factors = lu_factor(known[:rank], check_finite=False) if rank else None
    for block in block_slices(n_rows, min(len(columns), 200), cells=30_000):
        values = entries(block, columns).T
        mixtures = lu_solve(factors, values[:rank], check_finite=False) if rank else values[:0]
        errors[block] = np.abs(known[rank:] @ mixtures - values[rank:]).max(axis=0) / _row_sizes(values.T)
        left[block] = mixtures.T

    # Undo the scaling. A chosen row is exactly itself.
    left /= sizes
    left[chosen] = np.eye(rank)
    errors[chosen] = 0.0
    return LowRank(left, right), errors


def _column_errors(entries: Entries, table: LowRank, rows: Array) -> Array:
    """Each column's largest error among some rows, relative to the size of the row."""
    errors = np.zeros(len(table.right))
    for block in block_slices(len(rows), len(errors), cells=500_000):
        values = entries(rows[block], slice(None))
        wrong = np.abs(table.entries(rows[block], slice(None)) - values)
        errors = np.maximum(errors, scale_rows(1 / _row_sizes(values), wrong).max(axis=0))
    return errors


def _worst(errors: Array, tolerance: float, count: int) -> Array:
    """The positions of the largest errors above `tolerance`: at most `count` of them."""
    wrong = np.flatnonzero(errors > tolerance)
    return wrong if len(wrong) <= count else wrong[np.argpartition(-errors[wrong], count)[:count]]


def _exponential(patterns: Array, slopes: Array) -> Entries:
    """The entries of the table ``exp(patterns @ slopes.T)``."""
    exponents = LowRank(patterns, slopes)
    return lambda rows, columns: np.exp(exponents.entries(rows, columns))


def _middle(values: Array) -> tuple[Array, Array]:
    """The middle of each column's range, and half its width."""
    low, high = np.array([(column.min(), column.max()) for column in values.T]).T
    return (low + high) / 2, (high - low) / 2


def _groups(keys: Array, rows: Array) -> Iterator[Array]:
    """Halve the rows along their widest key, until the keys' half-widths add to at most `REACH`."""
    middle, reach = _middle(keys[rows])
    low = keys[rows, reach.argmax()] <= middle[reach.argmax()]
    if len(rows) <= FEW_PATTERNS or reach.sum() <= REACH or low.all():
        yield rows
    else:
        yield from _groups(keys, rows[low])
        yield from _groups(keys, rows[~low])
