"""Checks for those who write their own estimators."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cpkit.core import InfluenceFunction
from cpkit.inference.curve import Curve
from cpkit.numerics.arrays import Array

__all__ = ["check_influence"]

Estimate = Curve | tuple[ArrayLike, InfluenceFunction]


def check_influence(
    estimator: Callable[[Array], Estimate], weights: ArrayLike, *, step: float = 1e-4, tolerance: float = 1e-5
) -> float:
    """Compare an influence function with the numerical derivative in each row's log weight.

    It runs the estimator twice a row, so give it a small sample, with ties.

    Parameters
    ----------
    estimator : callable
        From case weights, used as sampling weights, to a `Curve` or a pair (estimate, influence).
    weights : array_like of shape (rows,)
        Where the derivative is taken.
    step : float
        The step of the central differences.
    tolerance : float
        The largest error allowed, as a fraction of the largest derivative of the same output.

    Returns
    -------
    float
        The largest such error.

    Raises
    ------
    AssertionError
        Naming the row and the output where the two differ most.

    Examples
    --------
    >>> from cpkit import CountingProcess, Martingale, WeightedRiskSet
    >>> from cpkit.testing import check_influence
    >>> def nelson_aalen(weights):
    ...     process = CountingProcess([1, 2, 2, 3], [True, True, False, True], weights=weights)
    ...     return Martingale(WeightedRiskSet(process)).cumulative_hazard()
    >>> check_influence(nelson_aalen, [1, 0.5, 2, 1]) < 1e-7
    True
    """
    weights = np.asarray(weights, dtype=float)

    def evaluate(row: int, change: float) -> tuple[Array, InfluenceFunction]:
        """The estimate and its influence, with `change` added to one row's log weight."""
        result = estimator(weights * np.exp(change * (np.arange(len(weights)) == row)))
        estimate, influence = result._path.evaluate(result.timeline) if isinstance(result, Curve) else result
        return np.ravel(estimate), influence

    claimed = evaluate(0, 0.0)[1].to_array()
    numerical = np.array([evaluate(row, step)[0] - evaluate(row, -step)[0] for row in range(len(weights))]) / (2 * step)
    if claimed.shape != numerical.shape:
        raise AssertionError(f"The influence has {claimed.shape} rows and outputs, but the estimate {numerical.shape}.")
    numerical[np.isnan(numerical) & (claimed == 0)] = 0  # where the estimate is undefined, as a ratio can be

    # An output that hardly moves is measured against a part of the largest derivative, so that rounding passes.
    sizes = np.abs(numerical).max(axis=0)
    errors = np.abs(claimed - numerical) / np.maximum(sizes, 1e-4 * sizes.max() + 1e-300)
    if not errors.max() <= tolerance:
        row, output = np.unravel_index(errors.argmax(), errors.shape)
        raise AssertionError(
            f"The influence of row {row} on output {output} is {claimed[row, output]:.6g}, "
            f"but the numerical derivative is {numerical[row, output]:.6g}."
        )
    return float(errors.max())
