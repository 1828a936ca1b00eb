"""The smooth of some failures' residuals over time, with its limits."""

import numpy as np
import pandas as pd

from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.numerics.arrays import Array

SPAN = 0.5  # the share of the failures in each local fit, as in Fine and Gray's figure
N_TIMES = 40


def smooth_with_limits(
    process: CountingProcess, cause: int, rows: Array, values: Array, alpha: float, small_sample: bool
) -> pd.DataFrame:
    """By time. The limits take the `values` of those `rows` as data, and allow for weights, clusters and shares."""
    times, found = process.durations[rows], {}
    for centre in np.unique(np.quantile(times, np.linspace(0, 1, N_TIMES))):
        estimate, influence = local_fit(process, cause, rows, values, centre)
        found[centre] = np.r_[estimate, *influence.limits(estimate, alpha, small_sample=small_sample)]
    return pd.DataFrame(found.values(), list(found), ["estimate", "lower", "upper"])


def local_fit(
    process: CountingProcess, cause: int, rows: Array, values: Array, centre: float
) -> tuple[float, InfluenceFunction]:
    """The smooth at one time, and its influence."""
    share = process.share(cause)
    estimate, slopes = _local_line(process.durations[rows], values, (process.weights * share)[rows], centre)
    by_share = np.bincount(rows, slopes, len(share)) * process.weights
    return estimate, process.influence(by_share * share, {cause: by_share})


def smooth(times: Array, values: Array, weights: Array, grid: Array) -> Array:
    return np.array([_local_line(times, values, weights, centre)[0] for centre in grid])


def _local_line(times: Array, values: Array, weights: Array, centre: float) -> tuple[float, Array]:
    """Local linear regression with a tricube kernel, and its derivative in each weight.

    lifelines' lowess takes no weights, and is quadratic.
    """
    distance = np.abs(times - centre)
    reach = 1.05 * (np.quantile(distance, SPAN) or distance.max() or 1.0)  # so that ties at the edge still count
    basis = np.array([np.ones(len(times)), (times - centre) / reach])
    weighted = basis * np.maximum(1 - (distance / reach) ** 3, 0) ** 3
    solution = np.linalg.pinv(weighted * weights @ basis.T, rcond=1e-10) @ weighted
    line = solution @ (weights * values)
    return float(line[0]), solution[0] * (values - line @ basis)
