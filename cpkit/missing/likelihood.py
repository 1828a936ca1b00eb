"""The multinomial likelihood of records that may leave their class in doubt."""

from itertools import combinations_with_replacement

import numpy as np

from cpkit.missing.terms import Terms
from cpkit.numerics.arrays import Array, ratio, scale_rows, weighted_gram
from cpkit.numerics.blocks import Arrow, block_products, times_own

PENALTY = 0.2  # on a block's departure; as much information as one failure that could go either way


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
            self._all, self._rates = terms, PENALTY * ratio(weights, terms.blocks.sizes[terms.codes])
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
