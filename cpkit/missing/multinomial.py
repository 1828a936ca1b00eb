"""Multinomial logistic regression, with its influence function. Two classes give the binary model."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from cpkit._storage import Stored, tagged
from cpkit.constants import STRATUM_PENALTY, VANISHING_PROBABILITY
from cpkit.core import BlockInfluence, CountingProcess, InfluenceFunction
from cpkit.missing.terms import Terms, outer
from cpkit.numerics.arrays import Array, Deferred, ratio, scale_rows, weighted_gram
from cpkit.numerics.blocks import Arrow, block_products, times_own
from cpkit.numerics.newton import inverse, maximise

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
            probabilities[probabilities < VANISHING_PROBABILITY] = 0.0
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


class Likelihood:
    """``Σ weight·log Σⱼ πⱼ·Lⱼ``, less a slight penalty on each block's departure from the shared log odds.

    The parameters are the shared coefficients, class after class, and then those of each block in turn.

    Parameters
    ----------
    terms : Terms
        Of all the rows that the model describes.
    weights : ndarray
        Of the same rows.
    fitted : ndarray
        The positions among them of those whose record says something of their class.
    evidence : ndarray of shape (classes, len(fitted))
        L, the chance of each record under each class.
    """

    def __init__(self, terms: Terms, weights: Array, fitted: Array, evidence: Array) -> None:
        self.terms, self.weights, self.n_odds = terms.take(fitted), weights[fitted], len(evidence) - 1
        self.n_shared = self.n_odds * terms.shared.shape[1]
        self.shape = (len(terms.blocks.sizes) if terms.blocks else 0, self.n_odds, terms.own.shape[1])
        self.flat_shares = evidence / evidence.sum(axis=0)
        self.evidence = None if np.count_nonzero(evidence) == len(fitted) else evidence  # None if all are certain
        if terms.blocks:
            # It is the departures' variance among the classes, so the choice of the last class does not matter.
            self._contrast = np.eye(self.n_odds) - 1 / len(evidence)
            self._all, self._rates = terms, STRATUM_PENALTY * ratio(weights, terms.blocks.sizes[terms.codes])
            self._gram = block_products(terms.own, scale_rows(self._rates, terms.own), terms.codes, self.shape[0])

    def start(self) -> Array:
        totals, shared = self.flat_shares @ self.weights, np.zeros((self.n_odds, self.terms.shared.shape[1]))
        shared[:, 0] = np.log(totals[:-1] / totals[-1])
        return np.r_[shared.ravel(), np.zeros(np.prod(self.shape))]

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """The shared coefficients, one row a class, and the departures: blocks by classes by terms."""
        return parameters[: self.n_shared].reshape(self.n_odds, -1), parameters[self.n_shared :].reshape(self.shape)

    def penalty_gradient(self, departures: Array) -> Array:
        return self._contrast @ departures @ self._gram

    def penalty_curvature(self) -> Array:
        return np.einsum("jk,sab->sjakb", self._contrast, self._gram)

    def penalty_residuals(self, departures: Array) -> Array:
        """The penalty is a sum over all the rows; these are their slopes in the departures of their log odds."""
        return -self._rates * (self._contrast @ own_log_odds(self._all, departures))

    def __call__(self, parameters: Array) -> "Point":
        return Point(self, *self.split(parameters))


class Point:
    """The likelihood at one value of the parameters."""

    def __init__(self, likelihood: Likelihood, coefficients: Array, departures: Array) -> None:
        self._likelihood, self._departures, weights = likelihood, departures, likelihood.weights
        odds = log_odds(likelihood.terms, coefficients, departures)
        self._probabilities, log_total = softmax(odds)
        if likelihood.evidence is None:
            self._shares = likelihood.flat_shares
            self.value = float(((self._shares[:-1] * odds[:-1]).sum(axis=0) - log_total) @ weights)
        else:
            self._shares = self._probabilities * likelihood.evidence
            chances = self._shares.sum(axis=0)
            self._shares /= chances
            self.value = float(np.log(chances) @ weights)
        if likelihood.terms.blocks:
            self.value -= np.vdot(departures, likelihood.penalty_gradient(departures)) / 2
        self.residuals = weights * (self._shares[:-1] - self._probabilities[:-1])

    def derivatives(self) -> tuple[Array, Arrow]:
        likelihood, terms = self._likelihood, self._likelihood.terms
        (n_blocks, n_odds, width), size = likelihood.shape, terms.shared.shape[1]
        corner = np.empty((n_odds, size, n_odds, size))
        edges, diagonal = (np.empty((n_blocks, n_odds, width, n_odds, columns)) for columns in (size, width))
        gradient = (self.residuals @ terms.shared).ravel()
        if terms.blocks:
            codes, both = terms.codes, np.ascontiguousarray(np.hstack([terms.own, terms.shared]))
        for j, k in combinations_with_replacement(range(n_odds), 2):
            curvature = self._curvature(j, k)
            corner[j, :, k] = corner[k, :, j] = weighted_gram(terms.shared, curvature)
            if terms.blocks:
                products = block_products(scale_rows(curvature, terms.own), both, codes, n_blocks)
                diagonal[:, j, :, k] = diagonal[:, k, :, j] = products[..., :width]
                edges[:, j, :, k] = edges[:, k, :, j] = products[..., width:]
        if terms.blocks:
            own = block_products(self.residuals.T, terms.own, codes, n_blocks)
            gradient = np.r_[gradient, (own - likelihood.penalty_gradient(self._departures)).ravel()]
            diagonal += likelihood.penalty_curvature()
        shared, each = n_odds * size, n_odds * width
        return gradient, Arrow(
            corner.reshape(shared, shared),
            edges.reshape(n_blocks, each, shared),
            diagonal.reshape(n_blocks, each, each),
        )

    def _curvature(self, j: int, k: int) -> Array:
        """Each row's information on two log odds: that of a known class, less what its record leaves in doubt."""
        curvature = self._probabilities[j] * ((j == k) - self._probabilities[k])
        if self._likelihood.evidence is not None:
            curvature -= self._shares[j] * ((j == k) - self._shares[k])
        return self._likelihood.weights * curvature


def own_log_odds(terms: Terms, departures: Array) -> Array:
    return times_own(terms.own, terms.codes, np.swapaxes(departures, 1, 2)).T


def log_odds(terms: Terms, coefficients: Array, departures: Array) -> Array:
    """Against the last class: one row a class, one column a row of the terms."""
    odds = np.vstack([coefficients @ terms.shared.T, np.zeros(len(terms.rows))])
    if terms.blocks:
        odds[:-1] += own_log_odds(terms, departures)
    return odds


def softmax(log_odds: Array) -> tuple[Array, Array]:
    """The probabilities, and the logarithm of the total that divides the odds."""
    largest = log_odds.max(axis=0)
    odds = np.exp(log_odds - largest)
    total = odds.sum(axis=0)
    odds /= total
    return odds, largest + np.log(total)
