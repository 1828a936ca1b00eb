"""From the jumps of the moves' hazards to the probabilities of the states, in two forms."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from cpkit.constants import LARGEST_STEP
from cpkit.models.hazards.incidence_forms import conversion, conversion_slope
from cpkit.numerics.arrays import Array, previous, scale_rows, surviving
from cpkit.numerics.products import propagate


class StatePaths(NamedTuple):
    """The solution of ``p(t) = p(t−) @ keep(t)``.

    Attributes
    ----------
    probabilities : ndarray of shape (times, states)
    keep : ndarray of shape (times, states, states)
    slopes : ndarray of shape (moves, times, states)
        The derivative of p(t) in each move's jump at t, wherever it has one.
    """

    probabilities: Array
    keep: Array
    slopes: Array


def product_limit(initial: Array, pairs: Array, jumps: Array) -> StatePaths:
    """The Aalen–Johansen estimator, whose steps are I + dA. `jumps` has a row for each move, and is 0 at the origin."""
    keep = _increments(len(initial), pairs, jumps)
    diagonal = np.arange(len(initial))
    keep[:, diagonal, diagonal] = surviving(-keep[:, diagonal, diagonal])
    probabilities = follow(initial, keep)
    slopes = previous(probabilities).T[pairs[:, 0], :, None] * _changes(len(initial), pairs)[:, None]
    return StatePaths(probabilities, keep, slopes)


def exponential(initial: Array, pairs: Array, jumps: Array) -> StatePaths:
    """The form whose steps are the matrix exponential of dA, which stays a transition matrix for any profile."""
    n_states = len(initial)
    origins = pairs[:, 0]
    changes = _changes(n_states, pairs)
    increments = _increments(n_states, pairs, jumps)

    # Where only one state is left, at the total rate λ, dA² is −λ·dA. The exponential is then I + c(λ)·dA.
    rates = jumps.sum(axis=0)
    factors = conversion(rates, "exponential")
    keep = np.eye(n_states) + factors[:, None, None] * increments

    # Elsewhere it is computed in full. A huge step is first scaled down, which leaves its limit as it is.
    mixed = np.flatnonzero(increments.any(axis=2).sum(axis=1) > 1)
    scales = 1 / np.maximum(np.abs(rates[mixed]) / LARGEST_STEP, 1)
    scaled = scales[:, None, None] * increments[mixed]
    if len(mixed):
        keep[mixed] = expm(scaled)
    probabilities = follow(initial, keep)
    before = previous(probabilities)

    # By the product rule, a jump moves I + c(λ)·dA through its own entry and through c.
    through_factor = scale_rows(conversion_slope(rates, factors, "exponential"), increments.sum(axis=1))
    slopes = before.T[origins, :, None] * (factors[:, None] * changes[:, None] + through_factor)

    # The derivative of exp(A) in the direction E is the upper right block of the exponential of [[A, E], [0, A]].
    moves, places = np.nonzero(jumps[:, mixed])
    if len(moves):
        blocks = np.zeros((len(moves), 2 * n_states, 2 * n_states))
        blocks[:, :n_states, :n_states] = blocks[:, n_states:, n_states:] = scaled[places]
        blocks[np.arange(len(moves)), origins[moves], n_states:] = scale_rows(scales[places], changes[moves])
        derivatives = expm(blocks)[:, :n_states, n_states:]
        slopes[moves, mixed[places]] = np.einsum("ti,tij->tj", before[mixed[places]], derivatives)
    return StatePaths(probabilities, keep, slopes)


def follow(initial: Array, keep: Array) -> Array:
    """The probabilities after each of the steps `keep`. They are `initial` at the first time."""
    steps = np.zeros(keep.shape[:2])
    steps[0] = initial
    return propagate(steps, keep)


def _changes(n_states: int, pairs: Array) -> Array:
    """For each move, −1 in the state that it leaves and 1 in the state that it enters."""
    return np.eye(n_states)[pairs[:, 1]] - np.eye(n_states)[pairs[:, 0]]


def _increments(n_states: int, pairs: Array, jumps: Array) -> Array:
    """The matrix dA at each time. It has each move's jump, and rows that sum to zero."""
    increments = np.zeros((jumps.shape[1], n_states, n_states))
    for (origin, target), own in zip(pairs, jumps):
        increments[:, origin, target] = own
        increments[:, origin, origin] -= own
    return increments
