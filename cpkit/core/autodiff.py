"""Derivatives of functions that users write, by autograd."""

from collections.abc import Callable

import numpy as np
from autograd import make_vjp

from cpkit.core.arrays import Array


def tall_jacobian(function: Callable[[Array], Array], parameters: Array) -> tuple[Array, Array]:
    """A function's value, and its derivative with the parameters on the last axis.

    Transposing the reverse mode takes one pass a parameter, not one an output.
    """
    backward, value = make_vjp(function)(parameters)
    forward, _ = make_vjp(backward)(np.zeros_like(value))
    return value, np.stack([forward(direction) for direction in np.eye(len(parameters))], axis=-1)


def solve(equations: Callable[[Array], Array], start: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Solve ``weights @ equations(θ) = 0``: the root, the rows' terms there, and the sum's derivative."""
    parameters = start
    for _ in range(100):
        terms, jacobian = tall_jacobian(equations, parameters)
        if terms.shape != (len(weights), len(start)):
            raise ValueError(f"The equations must have shape {(len(weights), len(start))}, not {terms.shape}.")
        slope = np.tensordot(weights, jacobian, axes=1)
        if not np.isfinite(slope).all() or np.linalg.matrix_rank(slope) < len(start):
            break
        step = np.linalg.solve(slope, -weights @ terms)
        if (np.abs(slope @ step) <= 1e-12 * (weights @ np.abs(terms))).all():
            return parameters, terms, slope
        for _ in range(30):
            with np.errstate(all="ignore"):
                remaining = np.linalg.solve(slope, weights @ equations(parameters + step))
            if np.linalg.norm(remaining) < np.linalg.norm(np.linalg.solve(slope, weights @ terms)):
                break
            step = step / 2
        parameters = parameters + step
    raise ValueError(
        "The estimating equations found no single root. Check that they identify every parameter, "
        "scale the covariates, or start closer."
    )
