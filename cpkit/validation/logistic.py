"""Logistic regression of an outcome on functions of its predicted risk."""

from typing import NamedTuple

import numpy as np

from cpkit.constants import SMALLEST_RISK
from cpkit.numerics.arrays import Array, weighted_gram
from cpkit.numerics.newton import maximise


def clipped_logit(risks: Array) -> Array:
    """The log odds of some risks, kept finite at 0 and 1."""
    inside = np.clip(risks, SMALLEST_RISK, 1 - SMALLEST_RISK)
    return np.log(inside / (1 - inside))


class Logistic(NamedTuple):
    """The coefficients, and their derivatives in each row's cases and total: coefficients down, rows across."""

    coefficients: Array
    by_case: Array
    by_total: Array


def fit_logistic(x: Array, cases: Array, totals: Array, start: Array, offset: Array | float = 0.0) -> Logistic | None:
    """Solve ``Σ x·{cases − totals·expit(offset + x·β)} = 0``. None says that there is no finite root."""

    def evaluate(coefficients: Array) -> _Point:
        return _Point(x, cases, totals, offset + x.dot(coefficients))

    maximum = maximise(evaluate, start, evaluate(start), cases.sum())
    coefficients, point, information, _ = maximum
    if not maximum.is_root(point.gradient, cases.sum()):
        return None

    # Differentiating the equation gives ∂β/∂cases = information⁻¹·x, and ∂β/∂totals = −mean·information⁻¹·x.
    by_case = np.linalg.inv(information).dot(x.T)
    return Logistic(coefficients, by_case, by_total=-by_case * point.means)


class _Point:
    """The log likelihood Σ cases·η − totals·log(1 + exp η) at the log odds η, for Newton's method."""

    def __init__(self, x: Array, cases: Array, totals: Array, log_odds: Array) -> None:
        self._x = x
        self._cases = cases
        self._totals = totals
        odds = np.exp(log_odds)  # if it overflows, the value says to avoid this point
        self._normaliser = 1 + odds
        self.means = np.divide(odds, self._normaliser, out=odds)
        self.value = float(cases @ log_odds - totals @ np.log(self._normaliser))

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and the information Σ totals·mean·(1 − mean)·x·xᵀ."""
        expected = self._totals * self.means
        self.gradient = self._cases @ self._x - expected @ self._x
        return self.gradient, weighted_gram(self._x, expected / self._normaliser)
