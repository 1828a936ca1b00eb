"""Multinomial logistic regression, with its influence function. Two classes give the binary model."""

from dataclasses import dataclass

import numpy as np

from cpkit.core import CountingProcess
from cpkit.numerics.arrays import Array, weighted_gram
from cpkit.numerics.newton import inverse, maximise

LIMIT = 1e-7  # under separation, a probability this small is on its way to zero


class Multinomial:
    """The log odds of each class against the last, fitted to some rows of a process.

    The design is standardised, with the intercept first. The classes run from 0, and all occur.
    """

    def __init__(
        self, process: CountingProcess, rows: Array, design: Array, classes: Array, show_progress: bool
    ) -> None:
        weights, size = process.weights[rows], design.shape[1]
        totals = np.bincount(classes, weights)
        observed = classes == np.arange(len(totals))[:, None]
        start = np.zeros((len(totals) - 1, size))
        start[:, 0] = np.log(totals[:-1] / totals[-1])

        def evaluate(parameters: Array) -> _Point:
            return _Point(design, observed, weights, parameters.reshape(-1, size))

        maximum = maximise(evaluate, start.ravel(), evaluate(start), weights.sum(), show_progress)
        self.coefficients = maximum.parameters.reshape(-1, size)
        self.diverging = maximum.diverging.reshape(-1, size)
        self.covariance = inverse(maximum.information, floor=1e-10 if self.diverging.any() else 1e-15)
        scores = np.zeros((start.size, len(process.weights)))
        scores[:, rows] = (maximum.point.residuals[:, None] * design.T).reshape(start.size, -1)
        self.influence = process.influence(scores.T).chain(self.covariance)

    def probabilities(self, design: Array, offsets: Array | float = 0.0, coefficients: Array | None = None) -> Array:
        """One row a class, one column a row of the design."""
        coefficients = self.coefficients if coefficients is None else coefficients
        probabilities = _softmax(_log_odds(design, coefficients) + np.reshape(offsets, (-1, 1)))[0]
        if self.diverging.any():
            probabilities[probabilities < LIMIT] = 0.0
            probabilities /= probabilities.sum(axis=0)
        return probabilities


@dataclass(frozen=True)
class ProbabilitySlopes:
    """``factor`` times the derivative of a cause's probability in the coefficients, made on demand."""

    probabilities: Array  # one row a cause
    modelled: Array  # the causes that have coefficients
    design: Array
    factor: Array | float = 1.0

    def __getitem__(self, cause: int) -> Array:
        own = (self.modelled == cause)[:, None]
        slopes = self.factor * self.probabilities[cause] * (own - self.probabilities[self.modelled])
        return (slopes[:, None] * self.design.T).reshape(-1, len(self.design)).T


class _Point:
    def __init__(self, design: Array, observed: Array, weights: Array, coefficients: Array) -> None:
        self._design, self._weights = design, weights
        log_odds = _log_odds(design, coefficients)
        probabilities, log_total = _softmax(log_odds)
        self.value = float(((observed[:-1] * log_odds[:-1]).sum(axis=0) - log_total) @ weights)
        self._probabilities = probabilities[:-1]
        self.residuals = weights * (observed[:-1] - self._probabilities)

    def derivatives(self) -> tuple[Array, Array]:
        design, probabilities, size = self._design, self._probabilities, self._design.shape[1]
        information = np.empty((len(probabilities), size, len(probabilities), size))
        for j, first in enumerate(probabilities):
            for k, second in enumerate(probabilities[: j + 1]):
                block = weighted_gram(design, self._weights * first * ((j == k) - second))
                information[j, :, k] = information[k, :, j] = block
        gradient = (self.residuals @ design).ravel()
        return gradient, information.reshape(len(gradient), -1)


def _log_odds(design: Array, coefficients: Array) -> Array:
    return np.vstack([coefficients @ design.T, np.zeros(len(design))])


def _softmax(log_odds: Array) -> tuple[Array, Array]:
    """The probabilities, and the logarithm of the total that divides the odds."""
    largest = log_odds.max(axis=0)
    odds = np.exp(log_odds - largest)
    total = odds.sum(axis=0)
    odds /= total
    return odds, largest + np.log(total)
