"""Array operations that the whole library shares."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpkit._storage import Stored, tagged
from cpkit.constants import CERTAIN_FAILURE_GAP, TIE_TOLERANCE

Array = NDArray[Any]

MAX_CELLS = 500_000_000  # 4 GB of floats


@dataclass(frozen=True, eq=False)
class Deferred(Stored, tag="deferred matrix"):
    """A matrix that is made whenever it is needed, because what makes it is smaller."""

    shape: tuple[int, int]
    make: Callable[[], Array]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.make()


@dataclass(frozen=True, eq=False)
class Scattered(Stored, tag="scattered matrix"):
    """A matrix that is zero but for some `rows`, to each of which a row of `values` is added."""

    n_rows: int
    rows: Array
    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, self.values.shape[1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return tally(self.rows, self.values, self.n_rows)


def require_room(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse an oversized table before it is allocated."""
    if int(rows) * int(columns) > MAX_CELLS:
        raise ValueError(
            f"{what} would be too large for memory: {rows:,} by {columns:,} numbers, "
            f"where the limit is {MAX_CELLS:,}. {remedy}"
        )


def checked(values: ArrayLike, length: int, name: str, each: str = "row") -> Array:
    """A vector or a matrix of floats with `length` rows. A number stands for a vector of it."""
    array = np.asarray(values, dtype=float)
    if array.ndim == 0:
        return np.full(length, array)
    if len(array) != length or array.ndim > 2:
        raise ValueError(f"Expected {length} values of {name}, one for each {each}, but got shape {array.shape}.")
    return array


def as_vector(values: ArrayLike, length: int, name: str, each: str = "row") -> Array:
    """A vector of `length` floats, from a vector or a number. A matrix is refused, as it would broadcast wrongly."""
    array = checked(values, length, name, each)
    if array.ndim > 1:
        raise ValueError(f"Expected a vector of {name}, with a value for each {each}, but got shape {array.shape}.")
    return array


def as_columns(values: ArrayLike, length: int, name: str) -> Array:
    """A matrix of floats with `length` rows. A vector or a number becomes one column."""
    array = checked(values, length, name)
    return array[:, None] if array.ndim == 1 else array


def as_floats(values: ArrayLike) -> Array:
    """A copy in double precision. Single precision is read as its shortest decimal, so that 0.3 stays 0.3."""
    stored = np.asarray(values)
    if stored.dtype.kind != "f" or stored.dtype.itemsize >= 8:
        return np.array(values, dtype=float)

    # Round to more and more digits. A number is done once its rounded form would be stored as the same value.
    numbers = stored.astype(float).ravel()
    narrow = stored.ravel()
    left = np.flatnonzero(np.isfinite(numbers) & (numbers != 0))
    fewest = np.finfo(stored.dtype).precision
    for digits in range(fewest, fewest + 4):
        places = digits - 1 - np.floor(np.log10(np.abs(numbers[left])))
        up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)  # exact, unlike negative powers
        rounded = np.rint(numbers[left] * up / down) * down / up
        with np.errstate(over="ignore"):
            same = rounded.astype(stored.dtype) == narrow[left]
        numbers[left[same]] = rounded[same]
        left = left[~same]
    return numbers.reshape(stored.shape)


def _rounding(times: Array, distinct: Array) -> Array:
    """How far rounding may have moved each of `times`, in data that have these sorted, `distinct` times.

    A short time that is a difference of ages or years has their error, so it is judged on the scale of the data.
    That is their upper quartile, which an outlier cannot move.
    """
    scale = abs(distinct[3 * (len(distinct) - 1) // 4]) if len(distinct) else 0.0
    return TIE_TOLERANCE * np.minimum(np.maximum(np.abs(times), scale), np.finfo(float).max)


def in_order(values: Array, guess: Array | None = None) -> tuple[Array, Array]:
    """The order that sorts a vector of floats, and the sorted vector. A good `guess` at that order saves time."""
    if guess is None:
        # A sort is twice as fast as `np.argsort`. So put each value's position in place of its last bits, and sort.
        last_bits = (1 << len(values).bit_length()) - 1
        guess = values.view(np.int64) & ~last_bits
        guess |= np.arange(len(values))
        guess.sort()
        guess &= last_bits
    ordered = values.take(guess)
    if (ordered[1:] >= ordered[:-1]).all():
        return guess, ordered

    # A stable sort is quick where the values are nearly in order.
    mending = np.argsort(ordered, kind="stable")
    return guess.take(mending), ordered.take(mending)


def lower_median(values: Array) -> float:
    """The middle value, or the lower of the two. Bracketing it by a few of the values makes the search shorter."""
    rank = (len(values) - 1) // 2
    few = np.sort(values[:: len(values) // 1500 + 1])
    low = few[int(0.46 * len(few))]
    high = few[int(0.54 * len(few))]
    between = values.compress((low <= values) & (values <= high))
    rank_between = rank - np.count_nonzero(values < low)
    if 0 <= rank_between < len(between):
        return float(np.partition(between, rank_between)[rank_between])
    return float(np.partition(values, rank)[rank])


def distinct_values(nearly_sorted: Array) -> Array:
    """The distinct values of a vector, in order. Unlike `np.unique`, it is quick if they come in a few sorted runs."""
    ordered = np.sort(nearly_sorted, kind="stable")
    return ordered[np.r_[True, ordered[1:] > ordered[:-1]][: len(ordered)]]


def tied(times: Array, order: Array | None = None) -> Array:
    """The times, with those that differ only by rounding made equal to the earliest of them.

    The `order` that sorts a vector of times saves a sort, if it is known.
    """
    distinct = np.unique(times) if order is None else distinct_values(times.take(order))
    distinct = distinct[np.searchsorted(distinct, -np.inf, side="right") : np.searchsorted(distinct, np.inf)]

    # Find the times that are close to the one before: first by the largest tolerance, and then by their own.
    gaps = np.diff(distinct)
    close = np.flatnonzero(gaps <= TIE_TOLERANCE * np.abs(np.r_[distinct[:1], distinct[-1:]]).max(initial=0.0)) + 1
    close = close[gaps[close - 1] <= _rounding(distinct[close], distinct)]
    if not len(close):
        return times
    starts = np.diff(close, prepend=-1) > 1  # of the runs of times that are each close to the one before
    return _replaced(times, distinct[close], distinct[close[starts] - 1][starts.cumsum() - 1])


def _replaced(values: Array, old: Array, new: Array) -> Array:
    """A copy with each of the sorted `old` made `new`. Their last bits rule out most values, faster than a search."""
    values = np.array(values, dtype=float)
    endings = np.zeros(2**16, dtype=bool)
    endings[old.astype(float).view(np.int64) & 0xFFFF] = True
    suspects = np.flatnonzero(endings[values.view(np.int64) & 0xFFFF])
    places = np.searchsorted(old[:-1], values.flat[suspects])
    found = old[places] == values.flat[suspects]
    values.flat[suspects[found]] = new[places[found]]
    return values


def tied_follow_up(exits: Array, entry: Array | None, order: Array | None = None) -> tuple[Array, Array | None]:
    """Exits and entries, `tied` together. An entry at 0 is exact, and stays before the earliest positive exit."""
    if entry is None:
        return tied(exits, order), None
    times = tied(np.array([exits, np.where(entry == 0, np.nan, entry)]))
    return times[0], np.where(entry == 0, 0.0, times[1])


def compared(times: Array, data: Array) -> Array:
    """The sign of each time less its counterpart in the `data`, or 0 where they differ only by rounding."""
    differences = times - data
    signs = np.sign(differences)

    # The data's scale needs a sort, so first look for any difference under the largest tolerance.
    close = np.abs(differences) <= TIE_TOLERANCE * np.abs(data).max(initial=0.0)
    if (close & (signs != 0)).any():
        return signs * (np.abs(differences) > _rounding(data, np.unique(data)))
    return signs


def last_index(sorted_times: Array, times: Array, strict: bool = False) -> Array:
    """Index of the last sorted time at or, if `strict`, before each of `times`; -1 if there is none."""
    margin = _rounding(times, sorted_times)
    if strict:
        return np.searchsorted(sorted_times, times - margin, side="left") - 1
    return np.searchsorted(sorted_times, times + margin, side="right") - 1


def is_after(times: Array, time: float | None) -> Array:
    """Whether each of `times` is later than `time` by more than rounding. All are later than None."""
    return np.ones(len(times), dtype=bool) if time is None else compared(as_floats(time), times) < 0


def by_column(function: Callable[[Array], Array], values: Array, length: int) -> Array:
    """Apply a vector function to a vector, or to each column of a matrix."""
    if values.ndim == 1:
        return function(values)
    result = np.empty((length, values.shape[1]), order="F")
    for column in range(values.shape[1]):
        result[:, column] = function(values[:, column])
    return result


def tally(index: Array, values: Array, size: int) -> Array:
    """Sum the values that share an index. The index `size` means nowhere."""
    if index.strides == (0,) and size == 1 and not index[:1].any():  # the codes of `all_zero`
        return values.sum(axis=0, dtype=float, keepdims=True)
    # NumPy counts in integers when there is nothing to count.
    return by_column(lambda v: np.bincount(index, v, size + 1)[:size].astype(float, copy=False), values, size)


def sum_of_steps(functions: Iterable[tuple[Array, Array]], size: int, width: int) -> Array:
    """The sum of step functions at `size` positions, with `width` columns each.

    Each is given as distinct, increasing positions, and the row of values that it takes from each of them on. It starts
    at zero.
    """
    changes = np.zeros((size, width))
    for starts, values in functions:
        steps = values.copy()
        steps[1:] -= values[:-1]
        changes[starts] += steps
    return changes.cumsum(axis=0, out=changes)


def lookup(table: Array, index: Array) -> Array:
    """Rows of `table`, or zero where the index is -1 or just past the end."""
    columns = table[:, None] if table.ndim == 1 else table
    padded = np.zeros(len(table) + 1)
    found = np.empty((len(index), columns.shape[1]), order="F")
    for column, own in zip(columns.T, found.T):
        padded[:-1] = column
        padded.take(index, out=own, mode="wrap")  # under the default mode, NumPy would fill a copy first
    return found[:, 0] if table.ndim == 1 else found


@tagged("take rows")
def take_rows(values: Array, rows: Array | slice) -> Array:
    """``values[rows]`` with each column kept contiguous."""
    if isinstance(rows, slice):
        return values[rows]
    if values.ndim == 2 and values.flags.f_contiguous and values.dtype == float:
        return values.T.take(rows, axis=1).T
    return by_column(lambda v: v.take(rows), values, len(rows))


def scale_rows(factor: Array, values: Array) -> Array:
    """Multiply each element of a vector, or each row of a matrix, by its factor."""
    return (values.T * factor).T


def previous(values: Array, first: float = 0.0) -> Array:
    """Shift down by one row: a step function's left limits."""
    shifted = np.empty_like(values, dtype=float)
    shifted[:1] = first
    shifted[1:] = values[:-1]
    return shifted


def running_sum(values: Array, reverse: bool = False) -> Array:
    """Cumulative sums down the rows, or up from the last."""
    if not reverse:
        return values.cumsum(axis=0)
    sums = np.empty_like(values)  # in forward order, on which later arithmetic is faster
    values[::-1].cumsum(axis=0, out=sums[::-1])
    return sums


def all_zero(length: int) -> Array:
    """The codes of a single group, which take no memory and cannot be written to."""
    return np.broadcast_to(np.intp(0), length)


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """Divide, giving zero where the denominator is zero."""
    result = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=result, where=denominator != 0)


def surviving(hazard: Array) -> Array:
    """One less each jump of a hazard, and exactly zero where everyone at risk fails."""
    return np.where(hazard > 1 - CERTAIN_FAILURE_GAP, 0.0, 1 - hazard)


def standardise(matrix: Array, weights: Array) -> tuple[Array, Array]:
    """Centre and scale the columns in place. Returns the centres and scales; a constant column becomes zero."""
    weights = weights / weights.sum()
    centres = weights @ matrix
    scales = np.ones(matrix.shape[1])
    for place, values in enumerate(matrix.T):
        values -= centres[place]
        correction = values @ weights  # the rounding error of the first mean
        centres[place] += correction
        values -= correction
        spread = np.sqrt((values * values) @ weights)
        if spread > 1e-14 * abs(centres[place]):
            scales[place] = spread
            values /= spread
        else:
            values[:] = 0.0
    return centres, scales


def block_slices(length: int, width: int, cells: int = 1_000_000) -> list[slice]:
    """Cut `length` items of `width` numbers each into blocks of bounded memory."""
    step = max(1, cells // max(1, width))
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def repeat_rows(counts: Array) -> tuple[Array, Array]:
    """Each row `counts` times over, and the number of each copy from 0."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def dealt(order: Array, n_folds: int, generator: np.random.Generator) -> Array:
    """The fold of each item, dealt like cards in their `order`: each round gives one to every fold, at random."""
    rounds = np.tile(np.arange(n_folds), (math.ceil(len(order) / n_folds), 1))
    folds = np.empty(len(order), dtype=np.intp)
    folds[order] = generator.permuted(rounds, axis=1).ravel()[: len(order)]
    return folds


def weighted_gram(values: Array, weights: Array) -> Array:
    """``Σ weight·v·vᵀ`` over the rows v, in blocks that stay in the processor's cache."""
    width = values.shape[1]
    total = np.zeros((width, width))
    if width < 12 and len(values) > 4_000 and values.flags.f_contiguous:  # BLAS is slow on so thin a product
        for block, j in product(block_slices(len(values), 1, cells=50_000), range(width)):
            total[j, : j + 1] += (values[block, j] * weights[block]) @ values[block, : j + 1]
        return total + np.tril(total, -1).T

    for block in block_slices(len(values), min(width, 32), cells=16_000):
        total += (values[block].T * weights[block]) @ values[block]
    return total


class Segments(Stored, tag="segments"):
    """Runs of equal labels, within which sums restart.

    Subtracting offsets from one long sum would let a large run's rounding error spoil a small run,
    so runs of similar length are padded into a table and summed along its rows.
    """

    def __init__(self, sorted_labels: Array) -> None:
        size = len(sorted_labels)
        self._tables: list[Array] = []
        if size == 0 or sorted_labels[0] == sorted_labels[-1]:
            return

        # Runs whose lengths are within a factor of two share a table of indices. The index `size` pads it.
        starts = np.flatnonzero(np.diff(sorted_labels, prepend=sorted_labels[0] - 1))
        lengths = np.diff(starts, append=size)
        magnitudes = np.frexp(lengths)[1]
        for magnitude in np.unique(magnitudes):
            chosen = magnitudes == magnitude
            offsets = np.arange(lengths[chosen].max())
            inside = offsets < lengths[chosen, None]
            self._tables.append(np.where(inside, starts[chosen, None] + offsets, size))

    def running_sum(self, values: Array, reverse: bool = False) -> Array:
        """Cumulative sums down the rows of each run, or up from its last."""
        if not self._tables:
            return running_sum(values, reverse)
        padded = np.concatenate((values, np.zeros((1, *values.shape[1:]))))
        sums = np.empty_like(padded)
        for table in self._tables:
            index = table[:, ::-1] if reverse else table
            sums[index] = padded[index].cumsum(axis=1)
        return sums[:-1]
