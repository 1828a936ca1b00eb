"""The root of ``Σ weight·x·(y − mean) = 0``, or its limit where it is not finite, as when a level has no failure."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from cpkit.constants import (
    DEGENERATE_HAZARDS,
    DIVERGING_PART,
    DIVERGING_STEP,
    FLAT_CURVATURE,
    MAX_NEWTON_STEPS,
    VANISHING_PROBABILITY,
)
from cpkit.exceptions import ConvergenceError
from cpkit.numerics.arrays import Array, weighted_gram
from cpkit.numerics.newton import maximise


class Link(NamedTuple):
    """A link function, and three functions of the linear predictor: the mean, its derivative, and its integral."""

    of_mean: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    integral: Callable[[Array], Array]


LINKS = {
    "identity": Link(np.asarray, np.asarray, np.ones_like, lambda eta: eta**2 / 2),
    "log": Link(np.log, np.exp, np.exp, np.exp),
    "logit": Link(
        special.logit,
        mean=lambda eta: 1 / (1 + _bounded_exp(-eta)),
        slope=lambda eta: 1 / (2 + _bounded_exp(eta) + _bounded_exp(-eta)),
        integral=lambda eta: np.maximum(eta, 0) + np.log(1 + np.exp(-np.abs(eta))),
    ),
}


class Root(NamedTuple):
    """The coefficients, and minus the equations' derivative there.

    Attributes
    ----------
    inside : ndarray
        A mask of the rows whose means stay inside the outcome's range. The others no longer count.
    free : ndarray
        The projection on the directions in which the coefficients have no finite value. They are held in those.
    """

    coefficients: Array
    information: Array
    inside: Array
    free: Array


def solve(x: Array, y: Array, weights: Array, link: Link, start: Array) -> Root:
    """Solve the equations for standardised terms `x`."""
    free = np.zeros((len(start), len(start)))
    inside = np.ones(len(x), dtype=bool)
    found = _maximum(x, y, weights, link, start, free)

    # Without a root, leave out the rows whose means go to an end, and hold the directions that only they inform.
    if found is None:
        stopped, free = _limit(x, y, weights, link, start)
        inside = ~reaches(x, free)
        found = _maximum(x, y, weights * inside, link, stopped, free * weights.sum())
    if found is None:
        raise ConvergenceError(
            "The estimating equations found no single root. The outcome may never, or always, occur at some values "
            "of a term: merge levels, or leave it out."
        )
    return Root(*found, inside, free)


def reaches(rows: Array, free: Array) -> Array:
    """Which rows, as weights on the coefficients, have a part in the directions that `free` projects on."""
    return np.asarray(np.linalg.norm(rows @ free, axis=1) > 1e-6 * np.linalg.norm(rows, axis=1))


def is_at_end(link: Link, eta: Array) -> Array:
    """Which linear predictors give a mean that no longer follows them, as it is at an end of its range."""
    return np.asarray(link.slope(eta) < DEGENERATE_HAZARDS[0])


def _maximum(x: Array, y: Array, weights: Array, link: Link, start: Array, hold: Array) -> tuple[Array, Array] | None:
    """The coefficients and the information at the maximum of the quasi-likelihood, or None if it has none.

    The quasi-likelihood is ``Σ weight·(y·η − integral(η))``. `hold` is added to its information.
    """
    observed = (weights * y) @ x
    mass = float(weights @ np.abs(y))

    class Point:
        def __init__(self, coefficients: Array) -> None:
            self.eta = x @ coefficients
            self.value = float(observed @ coefficients - weights @ link.integral(self.eta))

        def derivatives(self) -> tuple[Array, Array]:
            self.gradient = observed - (weights * link.mean(self.eta)) @ x
            return self.gradient, weighted_gram(x, weights * link.slope(self.eta)) + hold

    maximum = maximise(Point, start, Point(start), mass)
    coefficients, point, information, _ = maximum
    if not maximum.is_root(point.gradient, mass):
        return None
    return coefficients + np.linalg.solve(information, point.gradient), information


def _limit(x: Array, y: Array, weights: Array, link: Link, start: Array) -> tuple[Array, Array]:
    """The coefficients at the limit of the equations, and the projection on the directions that are not finite."""
    vanished = VANISHING_PROBABILITY * link.slope(x @ start)
    beta = start
    inside = weights > 0
    for _ in range(MAX_NEWTON_STEPS * len(start)):
        # Newton's step among the rows that have not left for an end of the range.
        eta = x @ beta
        slopes = link.slope(eta)
        information = x.T * (inside * weights * slopes) @ x
        gradient = x.T @ (inside * weights * (y - link.mean(eta)))
        step = np.linalg.lstsq(information, gradient, rcond=FLAT_CURVATURE)[0]
        moves = np.abs(x @ step) * inside
        if moves.max() < DIVERGING_STEP:
            break

        # If the fastest row has reached an end and is still going, all that move with it are on their way there.
        fastest = moves.argmax()
        if slopes[fastest] < vanished[fastest]:
            inside &= moves < DIVERGING_PART * moves.max()
        else:
            beta = beta + step / max(moves.max(), 1)

    # The directions that are not finite are those in which the rows that remain do not vary.
    sizes, axes = np.linalg.eigh(x[inside].T @ x[inside])
    free = axes[:, sizes <= FLAT_CURVATURE * len(x)]
    return beta, free @ free.T


def _bounded_exp(values: Array) -> Array:
    """An exponential that does not overflow. A logistic function made from it is several times faster than SciPy's."""
    return np.asarray(np.exp(np.minimum(values, 700.0)))
