"""Penalties on an objective, in the form that Newton's method can climb."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.optimize import nnls

from cpkit.numerics.arrays import Array
from cpkit.numerics.newton import Objective, inverse

_FIRTH_STEP = 1e-4  # in standard errors; truncation and rounding then each move an estimate by about 1e-9 of one


class Penalty(Protocol):
    """What changes an objective at each point."""

    def __call__(self, point: Any, parameters: Array) -> Objective:
        """The penalised objective, given the plain one at these parameters."""


@dataclass(frozen=True)
class HeldAtZero:
    """An infinite penalty on the parameters in the mask `held`. They have no gradient and no information."""

    held: Array

    def __call__(self, point: Objective, parameters: Array) -> "HeldPoint":
        return HeldPoint(point, ~self.held)


class HeldPoint:
    """An objective at one point, as a function of its `free` parameters alone."""

    def __init__(self, point: Objective, free: Array) -> None:
        self._point = point
        self._free = free
        self.value = point.value

    def derivatives(self) -> tuple[Array, Array]:
        gradient, information = self._point.derivatives()
        return gradient * self._free, information * np.outer(self._free, self._free)


@dataclass(frozen=True)
class Firth:
    """Firth's penalty, ``strength·log det(information)/2``, on the log likelihood that `evaluate` gives.

    The `strength` is 1 where a weight counts subjects. Otherwise it is the weight that stands for one subject.
    """

    evaluate: Callable[[Array], Objective]
    strength: float = 1.0

    def __call__(self, point: Objective, parameters: Array) -> "FirthPoint":
        return FirthPoint(self, point, parameters)


class FirthPoint:
    """A log likelihood plus Firth's penalty, at one value of the parameters."""

    def __init__(self, penalty: Firth, point: Objective, parameters: Array) -> None:
        self._penalty = penalty
        self._parameters = parameters
        self.value = -np.inf
        if np.isfinite(point.value):
            self._score, self._information = point.derivatives()
            self._sizes, self._axes = np.linalg.eigh(self._information)
            if (self._sizes > 0).all():
                self.value = point.value + penalty.strength * float(np.log(self._sizes).sum()) / 2

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and the information, with the penalty's parts from central differences of the information.

        With I the information, A its inverse and subscripts for derivatives, log det(I) has the gradient tr(A·Iₖ) and
        the Hessian tr(A·Iₖₗ) − tr(A·Iₖ·A·Iₗ). All the subscripts can be exchanged, as I is itself a Hessian.
        """
        # Work along directions that are one standard error long, so that one step suits them all.
        roots = np.sqrt(self._sizes / self._penalty.strength)
        directions = self._axes / roots
        middle = directions.T @ self._information @ directions
        first = np.empty((len(roots), *middle.shape))
        second = np.zeros(middle.shape)
        for place, step in enumerate(_FIRTH_STEP * directions.T):
            after, before = (self._information_at(self._parameters + move, directions) for move in (step, -step))
            first[place] = (after - before) / (2 * _FIRTH_STEP)
            second += (after - 2 * middle + before) / _FIRTH_STEP**2

        # Take the traces, and return to the parameters.
        first = first.reshape(len(roots), -1)
        gradient = first[:, :: len(roots) + 1].sum(axis=1) / 2
        hessian = (second - first @ first.T / self._penalty.strength) / 2
        back = self._axes * roots
        return self._score + back @ gradient, self._information - back @ hessian @ back.T

    def _information_at(self, parameters: Array, directions: Array) -> Array:
        return np.asarray(directions.T @ self._penalty.evaluate(parameters).derivatives()[1] @ directions)


class SparseObjective(Objective, Protocol):
    """An objective that can give its information on some parameters alone."""

    def gradient(self) -> Array: ...

    def information_among(self, places: Array) -> Array: ...


@dataclass(frozen=True)
class ElasticNet:
    """The penalty ``Σ lasso·|b| + ridge·b²/2``, with both factors given for each parameter b."""

    lasso: Array
    ridge: Array

    def __call__(self, point: SparseObjective, parameters: Array) -> "ElasticNetPoint":
        return ElasticNetPoint(self, point, parameters)


class ElasticNetPoint:
    """An objective less an elastic net, at one value of the parameters.

    The lasso has no derivative at zero. So Newton's step goes to the maximum of the smooth part's quadratic
    approximation, less the lasso itself. That is the proximal Newton method, and its zeros are exact.
    """

    def __init__(self, penalty: ElasticNet, point: SparseObjective, parameters: Array) -> None:
        self._penalty = penalty
        self._point = point
        self._parameters = parameters
        self.value = point.value - float(penalty.lasso @ np.abs(parameters) + penalty.ridge @ parameters**2 / 2)

    def derivatives(self) -> tuple[Array, "ElasticNetPoint"]:
        """The direction of steepest ascent, which is zero at the maximum, and what can `solve` for a step."""
        gradient = self._smooth_gradient
        lasso = self._penalty.lasso
        pull = np.where(self._parameters == 0, np.clip(gradient, -lasso, lasso), lasso * np.sign(self._parameters))
        return gradient - pull, self

    def solve(self, ascent: Array) -> Array:
        """Newton's step. A parameter that is zero stays so for this step, unless `ascent` would move it."""
        free = np.flatnonzero((self._parameters != 0) | (ascent != 0))
        start = self._parameters[free]
        lasso = self._penalty.lasso[free]
        gradient = self._smooth_gradient[free]
        information = self._point.information_among(free) + np.diag(self._penalty.ridge[free])

        step = np.zeros(len(ascent))
        if lasso.any():
            step[free] = _lasso_maximum(start, gradient, information, lasso) - start
        else:
            step[free] = inverse(information) @ gradient
        return step

    @cached_property
    def _smooth_gradient(self) -> Array:
        return self._point.gradient() - self._penalty.ridge * self._parameters


def _lasso_maximum(start: Array, gradient: Array, information: Array, lasso: Array) -> Array:
    """The b that maximises ``gradient·s − s·information·s/2 − lasso·|b|``, where s is b − start."""
    # Write the information as RᵀR, in a unit that makes it about 1. With more terms than failures some directions
    # are flat, and negative shares can bend others the wrong way. Mending those changes the steps, but not their end.
    values, vectors = np.linalg.eigh(information)
    unit = max(np.abs(values).max(), np.abs(gradient).max(), lasso.max())
    root = np.sqrt(np.maximum(np.abs(values) / unit, 1e-12))[:, None] * vectors.T
    slope = gradient / unit + root.T @ (root @ start)  # at b = 0
    limit = lasso / unit

    # The dual problem is to find the shortest r with |slope − Rᵀr| ≤ limit, and its multipliers are the positive and
    # the negative parts of b. Lawson and Hanson solve such a problem by non-negative least squares.
    bounds = np.r_[slope - limit, -slope - limit]
    system = np.vstack([np.hstack([root, -root]), bounds])
    solution = nnls(system, np.r_[np.zeros(len(start)), 1.0], maxiter=100 * len(bounds))[0]
    positive, negative = np.split(solution / (1 - bounds @ solution), 2)
    return positive - negative
