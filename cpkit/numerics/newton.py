"""Newton's method with step halving, for concave objectives on standardised covariates."""

from collections.abc import Callable
from itertools import count
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg.lapack import dposv

from cpkit._progress import progress
from cpkit.constants import CONVERGED_GAIN, DIVERGING_PART, DIVERGING_STEP, FLAT_CURVATURE, FLAT_GAIN, MAX_NEWTON_STEPS
from cpkit.numerics.arrays import Array


class Objective(Protocol):
    """An objective at one point. A value that is not finite marks a point to be avoided."""

    value: float

    def derivatives(self) -> tuple[Array, Any]:
        """The gradient, and minus the Hessian: an array, or a structured matrix that can ``solve(gradient)``."""


Point = TypeVar("Point", bound=Objective)


class Maximum(NamedTuple, Generic[Point]):
    """Where Newton's method stopped, with the objective and its information there."""

    parameters: Array
    point: Point
    information: Any
    diverging: Array  # a mask of the parameters that were still moving

    def is_root(self, gradient: Array, mass: float) -> bool:
        """Whether this is the one finite root of the `gradient`, which is given at this point.

        A weighted outcome can exceed 1, so a search may also run off to where there is no curvature left.
        """
        is_solved = np.abs(gradient).max() <= 1e-6 * mass
        return bool(is_solved and not self.diverging.any() and not dependent_columns(self.information).any())


def maximise(
    evaluate: Callable[[Array], Point], start: Array, point: Point, mass: float, show_progress: bool = False
) -> Maximum[Point]:
    """Climb from `start`, where the objective is `point`. `mass` is the total weight of its events."""
    parameters = start
    flat_steps = 0
    for iteration in progress(count(), "Newton steps", show_progress):
        gradient, information = point.derivatives()
        step = inverse(information) @ gradient if isinstance(information, np.ndarray) else information.solve(gradient)

        # Stop when nothing is left to gain. Long steps that gain nothing are heading for a maximum at infinity.
        gain = gradient @ step / (mass or 1.0)
        if gain < FLAT_GAIN:
            flat_steps += 1
        if gain < CONVERGED_GAIN or flat_steps == 3 or iteration == MAX_NEWTON_STEPS:
            break

        # Halve the step until the objective is no lower, but for rounding. If no step will do, stop.
        for fraction in 0.5 ** np.arange(40):
            with np.errstate(all="ignore"):
                trial = evaluate(parameters + fraction * step)
            if np.isfinite(trial.value) and trial.value >= point.value - 1e-12 * (mass + abs(point.value)):
                break
        else:
            break
        parameters = parameters + fraction * step
        point = trial
    return Maximum(parameters, point, information, still_moving(step))


def still_moving(step: Array, least: float = DIVERGING_STEP, part: float = DIVERGING_PART) -> Array:
    """A mask of the parameters that diverge: the next step would move them, though the objective no longer rises.

    Their steps must exceed both `least` and a `part` of the longest step.
    """
    return np.abs(step) > max(least, part * np.abs(step).max(initial=0.0))


def inverse(information: Array, floor: float = 1e-15) -> Array:
    """Invert a symmetric matrix, or each of a stack, leaving out directions whose curvature is lost to rounding."""
    if not information.size:
        return information
    if information.ndim == 2:  # Cholesky's way is several times quicker, where no direction is near to being lost
        _, result, failed = dposv(information, np.eye(len(information)), lower=True)
        if not failed and 0 < result.trace() < 1e8 / max(information.trace(), 1e-100):
            return (result + result.T) / 2

    # An eigenvalue that is lost to rounding is made infinite, so that its direction drops out of the inverse.
    values, vectors = np.linalg.eigh(information)
    values = np.abs(values)  # negative shares can bend an objective the wrong way far from its maximum
    values[values <= np.maximum(floor * values.max(axis=-1, initial=0.0, keepdims=True), 1e-150)] = np.inf
    return (vectors / values[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def independent_columns(gram: Array, scale: float) -> Array:
    """The positions of the columns that each add something to those before them, given their inner products.

    `scale` is about the square of a column that has not been lost to rounding.
    """
    left = np.array(gram)
    kept = []
    for place in range(len(left)):
        if left[place, place] > 1e-10 * max(gram[place, place], scale):
            left -= np.outer(left[place], left[place] / left[place, place])
            kept.append(place)
    return np.array(kept, dtype=np.intp)


def dependent_columns(gram: Array, scale: float | None = None) -> Array:
    """A mask of the columns that take part in a linear dependence, given their inner products."""
    values, vectors = np.linalg.eigh(gram)
    flat = np.abs(values) <= FLAT_CURVATURE * max(np.abs(values).max(initial=0.0), scale or 0.0)
    return np.asarray((np.abs(vectors[:, flat]) > 1e-4).any(axis=1))
