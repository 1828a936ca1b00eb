"""Running products of small matrices that may be singular, with no loop over the times."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from cpkit.numerics.arrays import Array, repeat_rows

DEPTH = 6.0  # a run of times ends when the determinant has fallen by e⁶, so inverting its product loses few digits


class Level(NamedTuple):
    """One term of a product over (s, t]: ``starts[s] @ loadings[t]`` if ``first[s] <= t < end[s]``, and else zero.

    Attributes
    ----------
    places : ndarray of shape (times,)
        The place of each time s in `starts`, `first` and `end`, or −1 if this level has no term for it.
    """

    places: Array
    starts: Array
    first: Array
    end: Array
    loadings: Array


def propagate(steps: Array, keep: Array) -> Array:
    """Solve ``x(t) = x(t−1) @ keep(t) + steps(t)`` for a row vector x that is zero before the first time.

    `keep` has the shape (times, size, size). `steps` has the shape (times, size), or (any, times, size) for several.
    """
    n_times, size, _ = keep.shape

    # The recursion is one lower triangular system, with 1 on the diagonal and −keep in the band below it.
    bands = np.zeros((n_times, size, 2 * size))
    for row in range(size):
        bands[:-1, row, size - row : 2 * size - row] = -keep[1:, row]
    solution = dtbtrs(bands.reshape(-1, 2 * size).T, steps.reshape(-1, n_times * size).T, uplo="L", diag="U")[0]
    return np.asarray(solution).T.reshape(steps.shape)


def levels(keep: Array) -> Iterator[Level]:
    """The product of `keep` over (s, t], as a sum of a few terms that each part s from t.

    With P(s, t) for that product, P(s, t) = P(0, s)⁻¹·P(0, t) fails once a state has emptied, and loses its digits
    long before. So the times are cut into runs, within which a product is safe to invert. The run in the middle of
    a block of times starts at an origin b, and for every later t in the block:

    - P(s, t) = P(s, b)·P(b, t), if s is before that run;
    - P(s, t) = P(b, s)⁻¹·P(b, t), if s is in it.

    The times on each side of the run are the blocks of the next level, so there are at most log₂(times) levels.
    """
    n_times, size, _ = keep.shape

    # A singular step is as deep as a whole run, so that it starts a new one.
    depths = np.abs(np.log(np.maximum(np.abs(np.linalg.det(keep)), np.exp(-1.01 * DEPTH))))
    runs = depths.cumsum() // DEPTH

    lows = np.array([0])
    highs = np.array([n_times])
    while len(lows):
        middle_runs = runs[(lows + highs) // 2]
        origins = np.searchsorted(runs, middle_runs)
        run_ends = np.searchsorted(runs, middle_runs, side="right")

        # P(b, t), from each origin to the end of its block.
        later_blocks, offsets = repeat_rows(highs - origins)
        later = origins[later_blocks] + offsets
        loadings = np.zeros((n_times, size, size))
        loadings[later] = _restarting_products(keep[later], offsets == 0)
        in_run = later < run_ends[later_blocks]

        # P(s, b), from each origin back to the start of its block. Transposed, it too is a running product.
        earlier_blocks, offsets = repeat_rows(origins - lows + 1)
        earlier = origins[earlier_blocks] - offsets
        is_origin = offsets == 0
        backward = _restarting_products(keep[np.minimum(earlier + 1, n_times - 1)].swapaxes(1, 2), is_origin)

        # The loadings are zero after the last block, so its terms need no end.
        times = np.r_[later[in_run], earlier[~is_origin]]
        blocks = np.r_[later_blocks[in_run], earlier_blocks[~is_origin]]
        places = np.full(n_times, -1)
        places[times] = np.arange(len(times))
        starts = np.concatenate([np.linalg.inv(loadings[later[in_run]]), backward[~is_origin].swapaxes(1, 2)])
        ends = np.where(highs == highs.max(), n_times, highs)
        yield Level(places, starts, np.maximum(times, origins[blocks]), ends[blocks], loadings)

        lows = np.r_[lows, run_ends]
        highs = np.r_[origins, highs]
        lows, highs = lows[lows < highs], highs[lows < highs]


def _restarting_products(factors: Array, restarts: Array) -> Array:
    """The running product of some matrices, which is the identity again at each of the `restarts`, a mask."""
    steps = np.eye(factors.shape[1])[:, None, :] * restarts[:, None]
    return propagate(steps, factors * ~restarts[:, None, None]).swapaxes(0, 1)
