"""Newton's method under bounds and smooth constraints, by active sets (sequential quadratic programming)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import nnls

from cpkit.models.sieve.problem import Point, Problem

_MAX_ITERATIONS = 200
_LONGEST_STEP = 3.0  # in any one parameter
_FEASIBLE = 1e-10  # the largest violation of a constraint that counts as none
_STIFFNESS = 100.0  # the curvature that is added across an active constraint


@dataclass(frozen=True)
class Step:
    """The solution of one quadratic model, and the constraints that hold it back."""

    change: np.ndarray
    fixed: np.ndarray  # which parameters end on a bound
    rows: np.ndarray  # whose incidences end with a sum of 1
    multipliers: np.ndarray  # of those rows


@dataclass(frozen=True)
class Optimum:
    """Where the search ended, with the step that it would have taken next."""

    point: Point
    step: Step
    iterations: int
    converged: bool

    def inverse_information(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters' derivative in the gradient, along the active bounds and constraints.

        Directions in which the objective is level are left out. The second result marks the
        parameters that move along one, which the data do not determine.
        """
        point = self.point
        step = self.step
        free = ~step.fixed
        information = point.information(step.rows, step.multipliers)
        scale = _unit_scale(information, 1e-9 * np.median(np.abs(np.diag(information))))

        # A basis of the directions that keep to the active bounds and constraints.
        tangent = np.eye(len(free))[:, free]
        if len(step.rows):
            tangent = tangent @ null_space((point.normals(step.rows) * scale)[:, free], rcond=1e-9)

        # Invert the information within those directions, where it is not zero.
        values, vectors = np.linalg.eigh(tangent.T @ (information * scale * scale[:, None]) @ tangent)
        vectors = tangent @ vectors
        level = np.abs(values) < 1e-11
        curved = scale[:, None] * vectors[:, ~level]
        return curved / values[~level] @ curved.T, np.linalg.norm(vectors[:, level], axis=1) > 1e-3


def maximise(problem: Problem, start: np.ndarray | None = None, max_iterations: int | None = None) -> Optimum:
    """Climb to a local maximum, by default from the problem's own starting values."""
    if start is None:
        start = problem.start()
    total = problem.likelihood.sample.weights.sum()

    # A trial point may lie outside the model, where the value is not a number and the search backs off.
    with np.errstate(all="ignore"):
        point = problem.at(start)
        step = Step(
            change=np.zeros_like(start),
            fixed=np.zeros(len(start), bool),
            rows=np.zeros(0, int),
            multipliers=np.zeros(0),
        )
        last_sound = point
        recent = [(point.value, point.violation)]
        for iteration in range(1, (max_iterations or _MAX_ITERATIONS) + 1):
            try:
                step = _newton_step(problem, point, step, total)
            except (RuntimeError, ValueError):  # the quadratic model has no solution, or has overflowed
                point = last_sound
                break
            last_sound = point

            # A point's merit is its value less a penalty for its violation. Stop when the step would gain none.
            penalty = 2 * step.multipliers.sum()
            gain = point.gradient @ step.change + penalty * point.violation
            if abs(gain) <= 1e-13 * total and point.violation <= _FEASIBLE:
                return Optimum(point, step, iteration, converged=True)

            # A step along a curved constraint loses a little before the next one repairs it, so a trial
            # need only beat the worst of the last few points.
            n_recent = 3 if penalty else 1
            target = min(value - penalty * violation for value, violation in recent[-n_recent:])

            # Halve the step until it gains enough (Armijo's rule), or give up.
            for length in 0.5 ** np.arange(30):
                trial = problem.at(np.clip(point.parameters + length * step.change, problem.lower, problem.upper))
                merit = trial.value - penalty * trial.violation
                if np.isfinite(merit) and merit >= target + 1e-4 * length * gain - 1e-14 * total:
                    break
            else:
                break
            point = trial
            recent.append((point.value, point.violation))
    return Optimum(point, step, iteration, converged=False)


def _inverse_root(problem: Problem, point: Point, last: Step, total: float) -> np.ndarray:
    """A square root of the inverse information, made positive definite where it is not."""
    information = point.information(last.rows, last.multipliers)
    scale = _unit_scale(information, 1e-9 * total)
    information = information * scale * scale[:, None]

    # Cholesky's factor serves where the information is clearly positive definite.
    factor, not_concave = dpotrf(information)
    if not not_concave and factor.diagonal().min() > 1e-4:
        return scale[:, None] * dtrtri(factor)[0]

    # The objective need only be concave along the active constraints. Stiffening it across them
    # leaves the step as it is while they stay active, and so keeps convergence quadratic.
    held = last.fixed & (np.minimum(point.parameters - problem.lower, problem.upper - point.parameters) < 1e-12)
    information[held] = information[:, held] = 0
    information[held, held] = 1
    normals = point.normals(last.rows) * scale
    stiff = _STIFFNESS * normals.T / (normals**2).sum(axis=1)
    values, vectors = np.linalg.eigh(information + stiff @ normals)
    # A higher floor would make a baseline crawl on its way to a bound, as where a cause starts late.
    return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))


def _newton_step(problem: Problem, point: Point, last: Step, total: float) -> Step:
    """Maximise the quadratic model under the bounds and the linearised constraints."""
    below = problem.lower - point.parameters
    above = problem.upper - point.parameters
    root = _inverse_root(problem, point, last, total)

    # In the coordinates of `root` the step is the feasible point nearest to the unconstrained one. Few of the
    # rows' constraints matter, so they join one at a time, the most violated first.
    limits = np.minimum(np.append(-below, above), _LONGEST_STEP)
    rows = last.rows
    while True:
        walls = np.vstack([-root, root, point.normals(rows) @ root])
        nearest, multipliers = _project(point.gradient @ root, walls, np.append(limits, -point.excess[rows]))
        change = root @ nearest
        excess = point.excess_after(change)
        if not excess.max(initial=0.0) > excess[rows].max(initial=0.0) + _FEASIBLE / 10:
            break
        rows = np.append(rows, excess.argmax())

    # Put each parameter that met a limit exactly on it, free of rounding error.
    at_lower, at_upper = multipliers[: len(limits)].reshape(2, -1) > 0
    change = np.where(at_upper, limits[len(change) :], change)
    change = np.where(at_lower, -limits[: len(change)], change)

    multipliers = multipliers[len(limits) :]
    active = multipliers > 0
    return Step(change, fixed=(change == below) | (change == above), rows=rows[active], multipliers=multipliers[active])


def _unit_scale(information: np.ndarray, floor: float) -> np.ndarray:
    """The scale of each parameter that brings the information's diagonal to about 1."""
    return 1 / np.sqrt(np.abs(np.diag(information)) + floor)


def _project(point: np.ndarray, walls: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x nearest to `point` with `walls @ x <= limits`, and the multipliers, from the dual problem."""
    lengths = np.linalg.norm(walls, axis=1)
    walls = walls / lengths[:, None]
    distances = walls @ point - limits / lengths
    furthest = distances.max()
    if not np.isfinite(distances).all():
        raise RuntimeError("The derivatives have overflowed.")
    if furthest <= 0:
        return point, np.zeros(len(limits))

    # Lawson and Hanson's least-distance problem, which is solved by non-negative least squares.
    dual, residual = nnls(np.vstack([walls.T, distances / furthest]), np.append(np.zeros(len(point)), 1.0))
    if not residual > 1e-12:
        raise RuntimeError("No point lies within all the walls.")
    multipliers = dual * furthest / residual**2
    return point - multipliers @ walls, multipliers / lengths
