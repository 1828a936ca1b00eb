"""Running products of factors that may be zero or tiny, for the recursion ψ(t) = keep(t)·ψ(t−) + dφ(t)."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dtbtrs

from cpkit.numerics.arrays import Array

DEPTH = 6.0  # a run of times ends when the product has fallen by e⁶, so dividing by it loses few digits
LANES = 7  # a jump is dropped once this many runs have begun since its own, when at most e⁻³⁶ of it is left


def recurse(values: Array, keep: Array) -> Array:
    """Solve ``ψ(t) = keep(t)·ψ(t−) + dφ(t)``, where `values` is the step function φ or a matrix of them."""
    steps = np.diff(values, axis=0, prepend=0.0).reshape(len(values), -1)

    # The recursion is a lower triangular system, with 1 on the diagonal and −keep just below it.
    bands = np.array([np.ones(len(keep)), np.append(-keep[1:], 0.0)])
    return np.asarray(dtbtrs(bands, steps, uplo="L", diag="U")[0]).reshape(values.shape)


def lanes(keep: Array) -> Iterator[tuple[Array, Array, Array]]:
    """The product of `keep` over (s, t], as a sum of at most `LANES` terms ``start[s]·loading[t]·(t < end[s])``.

    One ratio of running products would be 0/0 once a state has emptied, and would lose its digits long
    before. So the product starts afresh in each run of times, and the runs take the lanes in turn.
    """
    # Leaving out its zeros, the running product is sign·exp(−depth).
    emptied = keep == 0
    depth = -np.log(np.abs(np.where(emptied, 1.0, keep))).cumsum()
    sign = np.where(keep < 0, -1.0, 1.0).cumprod()

    # Number the runs. A zero skips `LANES` of them, which ends every earlier jump at once.
    level = np.maximum.accumulate(np.maximum(depth, 0) // DEPTH).astype(np.intp)
    run = level + LANES * emptied.cumsum()
    ends = np.searchsorted(run, run + LANES)

    # A lane's loading is the running product, rescaled at the start of the lane's latest run.
    for lane in np.unique(level % LANES):
        runs_since = (level - lane) % LANES
        loading = sign * np.exp((level - runs_since) * DEPTH - depth)
        yield np.where(runs_since == 0, 1 / loading, 0.0), loading, ends
