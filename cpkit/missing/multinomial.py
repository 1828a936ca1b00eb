"""Multinomial logistic regression, with its influence function. Two classes give the binary model."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from cpkit._storage import Stored, tagged
from cpkit.core import BlockInfluence, CountingProcess, InfluenceFunction
from cpkit.missing.likelihood import Likelihood, log_odds, softmax
from cpkit.missing.terms import Terms, outer
from cpkit.numerics.arrays import Array, Deferred
from cpkit.numerics.blocks import block_products, times_own
from cpkit.numerics.newton import inverse, maximise

LIMIT = 1e-7  # under separation, a probability this small is on its way to zero

Chain = Callable[[Array], Array]  # from slopes in the log odds, one row a class, to slopes in some parameters


class Multinomial(Stored, tag="multinomial"):
    """The log odds of each class against the last, fitted to some rows of a process.

    The arguments are those of `Likelihood`. Every class must occur.

    Attributes
    ----------
    coefficients, diverging, drift : ndarray of shape (classes - 1, shared terms)
        The last two are a mask of those that have no finite maximum, and the direction in which they go.
    departures : ndarray of shape (blocks, classes - 1, own terms)
    covariance : ndarray
        The inverse information of the coefficients.
    influence : InfluenceFunction
        Of the coefficients, with the evidence taken as known.
    response : Response or None
        How the fit follows the evidence, once `allow_for` has said that it was estimated.
    """

    response: "Response | None" = None

    def __init__(
        self, process: CountingProcess, terms: Terms, fitted: Array, evidence: Array, show_progress: bool
    ) -> None:
        likelihood = Likelihood(terms, process.weights[terms.rows], fitted, evidence)
        start = likelihood.start()
        maximum = maximise(likelihood, start, likelihood(start), likelihood.weights.sum(), show_progress)
        self.coefficients, self.departures = likelihood.split(maximum.parameters)
        self.diverging, self._information = likelihood.split(maximum.diverging)[0], maximum.information
        self.drift = np.zeros_like(self.coefficients)
        if self.diverging.any():
            self.drift = likelihood.split(self._information.solve(maximum.point.derivatives()[0]))[0]
        self.covariance = inverse(self._information.reduced, floor=1e-10 if self.diverging.any() else 1e-15)
        n_rows, residuals = len(process.weights), np.zeros((len(self.coefficients), len(terms.rows)))
        residuals[:, fitted] = maximum.point.residuals
        scores: Any = Deferred((n_rows, self.coefficients.size), partial(_scores, terms, residuals, n_rows))
        if terms.blocks:
            scores, residuals = np.asarray(scores), residuals + likelihood.penalty_residuals(self.departures)
            own = outer(terms.own, residuals)
            scores[terms.rows] -= times_own(own, terms.codes, self._information.coupling)
            values = np.zeros((len(scores), own.shape[1]), order="F")
            values[terms.rows] = times_own(own, terms.codes, self._information.inverses)
            self._own_influence = BlockInfluence(process, terms.blocks.of_rows, values)
        self.influence = process.influence(scores).chain(self.covariance)

    def allow_for(self, influence: InfluenceFunction, terms: Terms, slopes: Iterable[Array]) -> None:
        """Say that the evidence of the fitted rows, whose `terms` these are, rests on estimates from elsewhere.

        `slopes` holds, for each class but the last, the derivatives of the rows' weighted residuals in those.
        """
        information, n_odds = self._information, len(self.coefficients)
        shared = np.zeros((self.coefficients.size, influence.size))
        own = np.zeros((*information.inverses.shape[:2], influence.size))
        for unit, its_slopes in zip(np.eye(n_odds)[..., None], slopes):
            shared += _profiled(terms, information.coupling, unit).T @ its_slopes
            if terms.blocks:
                own += block_products(outer(terms.own, unit), its_slopes, terms.codes, len(own))
        self.response = Response(influence, self.covariance @ shared, information.inverses @ own)

    def probabilities(self, terms: Terms, shifts: Array | float = 0.0, coefficients: Array | None = None) -> Array:
        """One row a class, one column a row of the terms. `shifts` are added to the log odds."""
        coefficients = self.coefficients if coefficients is None else coefficients
        probabilities = softmax(log_odds(terms, coefficients, self.departures) + shifts)[0]
        if self.diverging.any():
            probabilities[probabilities < LIMIT] = 0.0
            probabilities /= probabilities.sum(axis=0)
        return probabilities

    def channels(self, terms: Terms) -> list[tuple[InfluenceFunction | BlockInfluence, Chain]]:
        """The ways in which the fit's error reaches some rows' log odds.

        One is through the shared coefficients, with every block following them to its own maximum. The other is
        through each block's departure, with the shared coefficients held. Neither needs a table of rows by blocks.
        Estimated evidence is a third.
        """
        profiled = partial(_profiled, terms, self._information.coupling if terms.blocks else np.empty(0))
        channels: list[tuple[InfluenceFunction | BlockInfluence, Chain]] = [(self.influence, profiled)]
        if terms.blocks:
            channels.append((self._own_influence, partial(outer, terms.own)))
        if self.response:
            channels.append((self.response.influence, partial(self.response.chain, terms, profiled)))
        return channels


@dataclass(frozen=True, eq=False)
class Response(Stored, tag="multinomial response"):
    """The derivatives of a fit in outside estimates: of its shared coefficients, and of its blocks with those held."""

    influence: InfluenceFunction
    shared: Array
    own: Array

    def chain(self, terms: Terms, profiled: Chain, slopes: Array) -> Array:
        total = profiled(slopes) @ self.shared
        return total + times_own(outer(terms.own, slopes), terms.codes, self.own) if terms.blocks else total


@tagged("multinomial scores")
def _scores(terms: Terms, residuals: Array, n_rows: int) -> Array:
    scores = np.zeros((n_rows, len(residuals) * terms.shared.shape[1]), order="F")
    for column, (residual, values) in zip(scores.T, product(residuals, terms.shared.T)):
        column[terms.rows] = residual * values
    return scores


@tagged("profiled slopes")
def _profiled(terms: Terms, coupling: Array, slopes: Array) -> Array:
    shared = outer(np.asarray(terms.shared), slopes)
    return shared - times_own(outer(terms.own, slopes), terms.codes, coupling) if terms.blocks else shared


@dataclass(frozen=True)
class ProbabilitySlopes(Stored, tag="probability slopes"):
    """``factor`` times the derivative of a cause's probability in some parameters, made on demand."""

    probabilities: Array  # one row a cause
    modelled: Array  # the causes that have coefficients
    chain: Chain
    factor: Array | float = 1.0

    def __getitem__(self, cause: int) -> Array:
        own = (self.modelled == cause)[:, None]
        return self.chain(self.factor * self.probabilities[cause] * (own - self.probabilities[self.modelled]))
