"""Where a regression at a horizon has no finite root, as when a level has no failure by then."""

from collections.abc import Callable

import numpy as np
from autograd import elementwise_grad

from cpkit.constants import (
    DEGENERATE_HAZARDS,
    DIVERGING_PART,
    DIVERGING_STEP,
    FLAT_CURVATURE,
    MAX_NEWTON_STEPS,
    VANISHING_PROBABILITY,
)


def limit(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, mean: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Follow ``Σ weight·x·(y − mean) = 0`` to its limit.

    Returns the coefficients there, and the projection on the directions in which they have no finite value.
    """
    slope = elementwise_grad(mean)
    vanished = VANISHING_PROBABILITY * slope(x @ start)
    beta = start
    inside = weights > 0
    for _ in range(MAX_NEWTON_STEPS * len(start)):
        # Newton's step among the rows that have not left for an end of the range.
        eta = x @ beta
        information = x.T * (inside * weights * slope(eta)) @ x
        step = np.linalg.lstsq(information, x.T @ (inside * weights * (y - mean(eta))), rcond=FLAT_CURVATURE)[0]
        moves = np.abs(x @ step) * inside
        if moves.max() < DIVERGING_STEP:
            break

        # If the fastest row has reached an end and is still going, all that move with it are on their way there.
        fastest = moves.argmax()
        if slope(eta)[fastest] < vanished[fastest]:
            inside &= moves < DIVERGING_PART * moves.max()
        else:
            beta = beta + step / max(moves.max(), 1)

    sizes, axes = np.linalg.eigh(x[inside].T @ x[inside])
    free = axes[:, sizes <= FLAT_CURVATURE * len(x)]
    return beta, free @ free.T


def reaches(rows: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Which rows, as weights on the coefficients, have a part in the directions that `free` projects on."""
    return np.asarray(np.linalg.norm(rows @ free, axis=1) > 1e-6 * np.linalg.norm(rows, axis=1))


def is_at_end(mean: Callable[[np.ndarray], np.ndarray], eta: np.ndarray) -> np.ndarray:
    """Which linear predictors give a mean that no longer follows them, as it is at an end of its range."""
    return np.asarray(elementwise_grad(mean)(eta) < DEGENERATE_HAZARDS[0])
