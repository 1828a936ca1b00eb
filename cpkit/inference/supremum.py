"""The multiplier distribution of a process's supremum.

With standard normal multipliers, ``Σ ξᵤ φᵤ(t)`` is exactly Gaussian with the influence function's
covariance. Drawing it from that covariance makes a draw's cost independent of the number of rows,
and its value independent of their order.
"""

from typing import Any

import numpy as np

from cpkit.constants import BAND_GRID_SIZE, POOLED_DEGREES
from cpkit.core import InfluenceFunction
from cpkit.exceptions import whole_number
from cpkit.numerics import student
from cpkit.numerics.arrays import Array, block_slices, ratio
from cpkit.numerics.correction import Correction

_OVERSHOOT = 0.5826  # −ζ(1/2)/√(2π): Siegmund's gap between a random walk's maximum and Brownian motion's


def draw_suprema(
    influence: InfluenceFunction,
    variance: Array,
    widths: Array,
    n_draws: int,
    random_state: Any,
    index: Array | None = None,
) -> Array:
    """Draws of the largest ``|process| / widths`` where there is any variance.

    `variance` and `widths` are given at the influence function's positions, or at those in `index`.
    """
    n_draws = whole_number("n_draws", n_draws)
    generator = np.random.default_rng(random_state)

    # A time at which nothing moves would only repeat its neighbour.
    moving = np.flatnonzero((variance > 0) & (np.abs(np.diff(variance, prepend=0.0)) > 1e-12 * variance))
    if not len(moving):
        return np.zeros(n_draws)

    # On a grid of the times, factorise the covariance of process / widths.
    places = _thin(variance[moving], influence.affordable_positions(BAND_GRID_SIZE))
    chosen = moving[places]
    covariance = influence.take(chosen if index is None else index[chosen]).covariance()
    errors = np.sqrt(variance[chosen])
    factor = _square_root(covariance / np.outer(errors, errors)) * (errors / widths[chosen])[:, None]

    # The grid misses the peaks between its times. A step with standard deviation s that spans k times misses about
    # overshoot·s·(1 − 1/√k). Each time of the grid is allowed the mean of that for the steps on its two sides.
    steps = np.linalg.norm(np.diff(factor, axis=0), axis=1)
    missed = np.r_[0.0, _OVERSHOOT * steps * (1 - 1 / np.sqrt(np.diff(places))), 0.0]
    allowance = (missed[:-1] + missed[1:]) / 2

    suprema = np.empty(n_draws)
    for block in block_slices(n_draws, len(chosen)):
        paths = generator.standard_normal((block.stop - block.start, len(chosen))) @ factor.T
        suprema[block] = (np.abs(paths) + allowance).max(axis=1)
    return suprema


def p_value(statistic: float, suprema: Array) -> float:
    """The Monte Carlo p-value, which counts the data as one of the draws and so is never zero."""
    return float((1 + (suprema >= statistic).sum()) / (1 + len(suprema)))


def widen(margin: Array, variance: Array, correction: Correction, is_studentised: bool) -> Array:
    """The margins below and above: a normal margin carried to the same tail of Student's t, or to the floor."""
    errors = np.sqrt(variance)
    by_student = student.widened(ratio(margin, errors), _band_degrees(correction.degrees, is_studentised)) * errors
    return np.maximum(by_student, margin * correction.inflation(variance))


def narrow(distance: Array, variance: Array, correction: Correction, is_studentised: bool = False) -> Array:
    """Gaps that would be as surprising as a signed `distance` if the variance were known. It undoes `widen`."""
    errors = np.sqrt(variance)
    gaps = np.abs(distance)
    degrees = _band_degrees(correction.degrees_towards(distance), is_studentised)
    by_student = student.narrowed(ratio(gaps, errors), degrees) * errors
    return np.where(errors > 0, np.minimum(by_student, gaps / correction.inflation(variance)), gaps)


def _band_degrees(degrees: Array, is_studentised: bool) -> Array:
    """A band's degrees of freedom, which are more if it is not divided by each time's own standard error."""
    return degrees if is_studentised else degrees + POOLED_DEGREES


def _thin(variance: Array, size: int) -> Array:
    """At most `size` positions, closer together where the variance changes fast."""
    if len(variance) <= size:
        return np.arange(len(variance))

    # Space them evenly in a distance that is half the change in log variance, and half the count of positions.
    change = np.abs(np.diff(np.log(variance), prepend=np.log(variance[0]))).cumsum()
    distance = change / change[-1] + np.linspace(0, 1, len(variance))
    return np.unique(np.searchsorted(distance, np.linspace(0, distance[-1], size)))


def _square_root(correlation: Array) -> Array:
    """A matrix L for which L·Lᵀ is nearly the correlation matrix, even if that is singular."""
    try:
        return np.linalg.cholesky(correlation + 1e-8 * np.eye(len(correlation)))
    except np.linalg.LinAlgError:  # rounding has left it slightly indefinite
        values, vectors = np.linalg.eigh(correlation)
        return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
