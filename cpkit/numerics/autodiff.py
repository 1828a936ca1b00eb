"""Derivatives of functions that users write, by autograd."""

from collections.abc import Callable

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp

from cpkit.exceptions import ConvergenceError, listing
from cpkit.numerics.arrays import Array, by_column, ratio
from cpkit.numerics.newton import still_moving


def tall_jacobian(function: Callable[[Array], Array], parameters: Array) -> tuple[Array, Array]:
    """A function's value, and its derivative with the parameters on the last axis.

    Transposing the reverse mode takes one pass a parameter, not one an output.
    """
    backward, value = make_vjp(function)(parameters)
    forward, _ = make_vjp(backward)(np.zeros_like(value))
    return value, np.stack([forward(direction) for direction in np.eye(len(parameters))], axis=-1)


def solve(
    equations: Callable[[Array], Array], start: Array, weights: Array, names: Array
) -> tuple[Array, Array, Array]:
    """Solve ``weights @ equations(θ) = 0``: the root, the rows' terms there, and the sum's derivative."""
    parameters = start
    step = np.zeros(len(start))
    distance = np.inf
    for _ in range(100):
        backward, terms = make_vjp(equations)(parameters)
        # One pass for each equation's sum, so that no table of rows by equations by parameters is made.
        slope = np.array([backward(np.outer(weights, direction)) for direction in np.eye(len(start))])
        del backward  # it holds every intermediate array
        if not _is_invertible(slope):
            break

        # Newton's step, unless this is the root already.
        total = weights @ terms
        last_distance = distance
        step = np.linalg.solve(slope, -total)
        distance = float(np.linalg.norm(step))
        if (np.abs(step) <= 1e-14 * np.abs(parameters)).all():  # an exact fit, whose terms are only rounding
            return parameters, terms, slope
        if (np.abs(total) <= 1e-12 * (weights @ np.abs(terms))).all():
            if distance > 0.3 * last_distance:  # steps that do not shrink are heading for a root at infinity
                break
            return parameters, terms, slope

        # Halve the step until the one after it would be shorter.
        for _ in range(30):
            with np.errstate(all="ignore"):
                remaining = np.linalg.norm(np.linalg.solve(slope, weights @ equations(parameters + step)))
            if remaining < distance:
                break
            step = step / 2
        parameters = parameters + step

    moving = names[still_moving(step, least=0.0)]
    reason = f", as {listing(moving)} kept moving" if len(moving) else ""
    raise ConvergenceError(
        f"The estimating equations found no single root{reason}. "
        "The outcome may never, or always, occur at some values of a term: merge levels, or leave it out. "
        "Otherwise check that the equations identify every parameter, or start closer."
    )


def slopes_of_sum(equations: Callable[[Array], Array], values: Array, weights: Array) -> Array:
    """The derivative of ``weights @ equations(values)``, with the values down and the equations across."""
    # Adding nothing spares autograd's warning, when the equations leave the values unused.
    backward, total = make_vjp(lambda v: anp.dot(weights, equations(v)) + 0 * v[0])(values)
    return by_column(backward, np.eye(len(total)), len(values))


def _is_invertible(slope: Array) -> bool:
    """Whether a matrix has full rank, once its rows and columns are scaled so that their units do not matter."""
    if not np.isfinite(slope).all():
        return False
    scaled = ratio(slope, np.abs(slope).max(axis=1, keepdims=True))
    return bool(np.linalg.matrix_rank(ratio(scaled, np.abs(scaled).max(axis=0))) == len(slope))
