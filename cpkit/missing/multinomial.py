"""Multinomial logistic regression, with its influence function. Two classes give the binary model."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from cpkit._storage import Stored, tagged
from cpkit.constants import HIGH_LEVERAGE, STRATUM_PENALTY, VANISHING_PROBABILITY
from cpkit.core import BlockInfluence, CountingProcess, InfluenceFunction, withheld_influence
from cpkit.missing.terms import Terms, outer
from cpkit.numerics.arrays import Array, Deferred, ratio, scale_rows, weighted_gram
from cpkit.numerics.blocks import Arrow, block_products, times_own
from cpkit.numerics.newton import dependent_columns, inverse, maximise

Chain = Callable[[Array], Array]  # from slopes in the log odds, one row a class, to slopes in some parameters


class Multinomial(Stored, tag="multinomial"):
    """The log odds of each class against the last, fitted to some rows of a process.

    `Likelihood` describes `terms`, `fitted` and `evidence`. The weights are the process's. Every class must occur.
    With `is_firth`, the shared coefficients have Firth's penalty, and their variance is at least the model-based one.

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
        self,
        process: CountingProcess,
        terms: Terms,
        fitted: Array,
        evidence: Array,
        show_progress: bool,
        is_firth: bool = False,
    ) -> None:
        # Find the maximum. Firth's penalty is scaled by the mean weight, so that it counts subjects.
        rows = terms.rows[fitted]
        n_fitted = process.counts[rows].sum()
        mean_weight = process.weights[rows].sum() / n_fitted
        firth = mean_weight if is_firth else 0.0
        likelihood = Likelihood(terms, process.weights[terms.rows], fitted, evidence, firth)
        start = likelihood.start()
        maximum = maximise(likelihood, start, likelihood(start), likelihood.weights.sum(), show_progress)
        self.coefficients, self.departures = likelihood.split(maximum.parameters)
        self.diverging = likelihood.split(maximum.diverging)[0]
        self._information = maximum.information

        # The next Newton step shows the direction in which any diverging coefficients go.
        self.drift = np.zeros_like(self.coefficients)
        if self.diverging.any():
            self.drift = likelihood.split(self._information.solve(maximum.point.derivatives()[0]))[0]

        # Across a narrow gap in a term, rounding takes the curvature first. There is then no step, but they diverge.
        if terms.ridge is None and not is_firth:
            flat = dependent_columns(self._information.reduced, likelihood.weights.sum()).reshape(self.drift.shape)
            self.drift = np.where(flat & ~self.diverging, self.coefficients, self.drift)
            self.diverging = self.diverging | flat
        self.covariance = inverse(self._information.reduced, floor=1e-10 if self.diverging.any() else 1e-15)

        # A row's score is its residuals times its terms.
        n_rows = len(process.weights)
        residuals = np.zeros((len(self.coefficients), len(terms.rows)))
        residuals[:, fitted] = maximum.point.residuals
        scores: Any = Deferred((n_rows, self.coefficients.size), partial(_scores, terms, residuals, n_rows))
        if terms.blocks:
            # Profile out the departures: take from the shared scores the part that a block's own terms absorb.
            scores = np.asarray(scores)
            residuals = residuals + likelihood.penalty_residuals(self.departures)
            own_scores = outer(terms.own, residuals)
            scores[terms.rows] -= times_own(own_scores, terms.codes, self._information.coupling)

            # Each row's influence on its own block's departure, with the shared coefficients held.
            values = np.zeros((len(scores), own_scores.shape[1]), order="F")
            values[terms.rows] = times_own(own_scores, terms.codes, self._information.inverses)
            self._own_influence = BlockInfluence(process, terms.blocks.of_rows, values)
        self.influence = process.influence(scores).chain(self.covariance)
        if terms.ridge is not None:
            self.influence = withheld_influence(process, self.coefficients.size)

        # The sandwich is too small under Firth's penalty, and where many terms follow few rows closely.
        has_high_leverage = terms.ridge is None and terms.shared.shape[1] >= HIGH_LEVERAGE * n_fitted
        if is_firth or has_high_leverage:
            self.influence = self.influence.at_least(mean_weight * self.covariance, limits_only=not is_firth)

    @property
    def information(self) -> Arrow:
        """Minus the second derivatives of the objective, at its maximum."""
        return self._information

    def allow_for(self, influence: InfluenceFunction, terms: Terms, slopes: Iterable[Array]) -> None:
        """Say that the evidence of the fitted rows, whose `terms` these are, rests on estimates from elsewhere.

        `slopes` holds, for each class but the last, the derivatives of the rows' weighted residuals in those.
        """
        information = self._information
        n_odds = len(self.coefficients)

        # Sum the scores' derivatives in those estimates, one class at a time.
        shared = np.zeros((self.coefficients.size, influence.size))
        own = np.zeros((*information.inverses.shape[:2], influence.size))
        for indicator, class_slopes in zip(np.eye(n_odds)[..., None], slopes):
            shared += _profiled(terms, information.coupling, indicator).T @ class_slopes
            if terms.blocks:
                own += block_products(outer(terms.own, indicator), class_slopes, terms.codes, len(own))

        # The maximum moves by the inverse information times the change in the scores.
        self.response = Response(influence, self.covariance @ shared, information.inverses @ own)

    def probabilities(self, terms: Terms, shifts: Array | float = 0.0, coefficients: Array | None = None) -> Array:
        """The probability of each class (down) at each row of the terms (across). `shifts` add to the log odds."""
        coefficients = self.coefficients if coefficients is None else coefficients
        probabilities = _softmax(_log_odds(terms, coefficients, self.departures) + shifts)[0]
        if self.diverging.any():
            probabilities[probabilities < VANISHING_PROBABILITY] = 0.0
            probabilities /= probabilities.sum(axis=0)
        return probabilities

    def channels(self, terms: Terms) -> list[tuple[InfluenceFunction | BlockInfluence, Chain]]:
        """The ways in which the fit's sampling error reaches some rows' log odds.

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
        """Turn slopes in some rows' log odds into slopes in the outside estimates."""
        total = profiled(slopes) @ self.shared
        return total + times_own(outer(terms.own, slopes), terms.codes, self.own) if terms.blocks else total


@dataclass(frozen=True)
class ProbabilitySlopes(Stored, tag="probability slopes"):
    """``factor`` times the derivative of a cause's probability in some parameters, made on demand."""

    probabilities: Array  # one row a cause
    modelled: Array  # the causes that have coefficients
    chain: Chain
    factor: Array | float = 1.0

    def __getitem__(self, cause: int) -> Array:
        # The slope of πⱼ in the log odds of class k is πⱼ(δⱼₖ − πₖ).
        is_cause = (self.modelled == cause)[:, None]
        return self.chain(self.factor * self.probabilities[cause] * (is_cause - self.probabilities[self.modelled]))


class Likelihood:
    """The log likelihood ``Σ weight·log Σⱼ πⱼ·Lⱼ``, less any ridge, and a slight penalty on each block's departure.

    The parameters are the shared coefficients, class after class, and then those of each block in turn.

    Parameters
    ----------
    terms : Terms
        The terms of all the rows that the model describes.
    weights : ndarray
        The weights of those rows.
    fitted : ndarray
        The positions among them of those whose record says something of their class.
    evidence : ndarray of shape (classes, len(fitted))
        L, the chance of each record under each class.
    firth : float
        The strength of Firth's penalty: 0 for none, and otherwise the weight that stands for one subject.
    """

    def __init__(self, terms: Terms, weights: Array, fitted: Array, evidence: Array, firth: float = 0.0) -> None:
        self.firth = firth
        self.terms = terms.take(fitted)
        self.weights = weights[fitted]
        self.n_odds = len(evidence) - 1
        self.n_shared = self.n_odds * terms.shared.shape[1]
        n_blocks = len(terms.blocks.sizes) if terms.blocks else 0
        self.shape = (n_blocks, self.n_odds, terms.own.shape[1])  # of the departures
        self.flat_shares = evidence / evidence.sum(axis=0)  # the shares if all classes were equally likely
        self.evidence = None if np.count_nonzero(evidence) == len(fitted) else evidence  # None if all are certain

        # Each penalty is on a coefficient's variance among the classes, so it does not matter which class is last.
        self._contrast = np.eye(self.n_odds) - 1 / len(evidence)
        self.ridge = None if terms.ridge is None else np.kron(self._contrast, np.diag(terms.ridge))
        if terms.blocks:
            self._all_terms = terms
            self._penalty_weights = STRATUM_PENALTY * ratio(weights, terms.blocks.sizes[terms.codes])
            self._gram = block_products(terms.own, scale_rows(self._penalty_weights, terms.own), terms.codes, n_blocks)

    def start(self) -> Array:
        """Starting values: the overall log odds as the intercepts, and zero for all else."""
        totals = self.flat_shares @ self.weights
        shared = np.zeros((self.n_odds, self.terms.shared.shape[1]))
        shared[:, 0] = np.log(totals[:-1] / totals[-1])
        return np.r_[shared.ravel(), np.zeros(np.prod(self.shape))]

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """The shared coefficients, one row a class, and the departures: blocks by classes by terms."""
        return parameters[: self.n_shared].reshape(self.n_odds, -1), parameters[self.n_shared :].reshape(self.shape)

    def penalty_gradient(self, departures: Array) -> Array:
        """The penalty's first derivatives, in the shape of the departures."""
        return self._contrast @ departures @ self._gram

    def penalty_curvature(self) -> Array:
        """The penalty's second derivatives: for each block, classes by terms by classes by terms."""
        return np.einsum("jk,sab->sjakb", self._contrast, self._gram)

    def penalty_residuals(self, departures: Array) -> Array:
        """The penalty's part in each row's residuals. It is a sum over the rows, so it has slopes in their log odds."""
        return -self._penalty_weights * (self._contrast @ _own_log_odds(self._all_terms, departures))

    def __call__(self, parameters: Array) -> "Point":
        return Point(self, *self.split(parameters))


class Point:
    """The likelihood at one value of the parameters."""

    def __init__(self, likelihood: Likelihood, coefficients: Array, departures: Array) -> None:
        self._likelihood = likelihood
        self._coefficients = coefficients.ravel()
        self._departures = departures
        weights = likelihood.weights
        odds = _log_odds(likelihood.terms, coefficients, departures)
        self._probabilities, log_total = _softmax(odds)

        # A row's shares are the probabilities of the classes given its record, πL/ΣπL.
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
        if likelihood.ridge is not None:
            self.value -= self._coefficients @ likelihood.ridge @ self._coefficients / 2
        self.residuals = weights * (self._shares[:-1] - self._probabilities[:-1])
        self._added_weights: Array | None = None
        if likelihood.firth:
            self._add_firths_penalty()

    def _add_firths_penalty(self) -> None:
        """Add half the log determinant of the information that the shared terms would have with known classes."""
        likelihood = self._likelihood
        x = np.asarray(likelihood.terms.shared)
        pi = self._probabilities[:-1]
        classes = range(len(pi))
        spread = class_covariances(self._probabilities)
        information = np.block([[weighted_gram(x, likelihood.weights * each) for each in row] for row in spread])
        sign, log_determinant = np.linalg.slogdet(information)
        self.value = self.value + likelihood.firth * log_determinant / 2 if sign > 0 else -np.inf

        # Q holds the covariances of each row's log odds. The penalty's slopes in those odds join the residuals.
        blocks = inverse(information).reshape(len(pi), x.shape[1], len(pi), x.shape[1])
        q = np.array([[np.einsum("ia,ia->i", x @ blocks[j, :, k], x) for k in classes] for j in classes])
        own = np.einsum("jji->ji", q) - 2 * np.einsum("jki,ki->ji", q, pi)
        strength = likelihood.firth * likelihood.weights / 2
        self.residuals += strength * pi * (own - (pi * own).sum(axis=0))

        # In a saturated model, it adds half a row to each class of each cell. Its curvature is taken as that of those.
        self._added_weights = strength * np.einsum("jki,jki->i", q, spread) * (len(pi) + 1) / len(pi)

    def derivatives(self) -> tuple[Array, Arrow]:
        """The gradient, and the information as an arrow matrix: no block's departure meets another's."""
        likelihood = self._likelihood
        terms = likelihood.terms
        n_blocks, n_odds, n_own = likelihood.shape
        n_shared = terms.shared.shape[1]
        gradient = (self.residuals @ terms.shared).ravel()

        # For each pair of classes, the information is Σ curvature·x·xᵀ over the rows.
        corner = np.empty((n_odds, n_shared, n_odds, n_shared))  # shared terms by shared terms
        edges = np.empty((n_blocks, n_odds, n_own, n_odds, n_shared))  # own by shared
        diagonal = np.empty((n_blocks, n_odds, n_own, n_odds, n_own))  # own by own
        if terms.blocks:
            codes = terms.codes
            own_and_shared = np.ascontiguousarray(np.hstack([terms.own, terms.shared]))
        for j, k in combinations_with_replacement(range(n_odds), 2):
            curvature = self._curvature(j, k)
            corner[j, :, k] = corner[k, :, j] = weighted_gram(terms.shared, curvature)
            if terms.blocks:
                products = block_products(scale_rows(curvature, terms.own), own_and_shared, codes, n_blocks)
                diagonal[:, j, :, k] = diagonal[:, k, :, j] = products[..., :n_own]
                edges[:, j, :, k] = edges[:, k, :, j] = products[..., n_own:]

        # Add any ridge, and the departures' gradient with their penalty.
        if likelihood.ridge is not None:
            gradient -= likelihood.ridge @ self._coefficients
            corner += likelihood.ridge.reshape(corner.shape)
        if terms.blocks:
            own_gradient = block_products(self.residuals.T, terms.own, codes, n_blocks)
            gradient = np.r_[gradient, (own_gradient - likelihood.penalty_gradient(self._departures)).ravel()]
            diagonal += likelihood.penalty_curvature()

        corner_size = n_odds * n_shared
        block_size = n_odds * n_own
        return gradient, Arrow(
            corner.reshape(corner_size, corner_size),
            edges.reshape(n_blocks, block_size, corner_size),
            diagonal.reshape(n_blocks, block_size, block_size),
        )

    def _curvature(self, j: int, k: int) -> Array:
        """Each row's information on two log odds: that of a known class, less what its record leaves in doubt."""
        weights = self._likelihood.weights
        spread = self._probabilities[j] * ((j == k) - self._probabilities[k])
        curvature = spread * (weights if self._added_weights is None else weights + self._added_weights)
        if self._likelihood.evidence is not None:
            curvature -= weights * self._shares[j] * ((j == k) - self._shares[k])
        return curvature


def class_covariances(probabilities: Array) -> Array:
    """The covariances of the indicators of all the classes but the last: classes by classes by rows."""
    modelled = probabilities[:-1]
    return np.asarray(modelled[:, None] * (np.eye(len(modelled))[..., None] - modelled))


def _own_log_odds(terms: Terms, departures: Array) -> Array:
    """What its block's departure adds to each row's log odds, with one row for each class but the last."""
    return times_own(terms.own, terms.codes, np.swapaxes(departures, 1, 2)).T


def _log_odds(terms: Terms, coefficients: Array, departures: Array) -> Array:
    """The log odds of each class (down) against the last, at each row of the terms (across)."""
    odds = np.vstack([coefficients @ terms.shared.T, np.zeros(len(terms.rows))])
    if terms.blocks:
        odds[:-1] += _own_log_odds(terms, departures)
    return odds


def _softmax(logits: Array) -> tuple[Array, Array]:
    """The probabilities that some log odds give, and the logarithm of the total that divides the odds."""
    largest = logits.max(axis=0)  # taken out so that the exponentials cannot overflow
    odds = np.exp(logits - largest)
    total = odds.sum(axis=0)
    odds /= total
    return odds, largest + np.log(total)


@tagged("multinomial scores")
def _scores(terms: Terms, residuals: Array, n_rows: int) -> Array:
    """Every row's score in the shared coefficients, class after class. It is zero outside the rows of the terms."""
    scores = np.zeros((n_rows, len(residuals) * terms.shared.shape[1]), order="F")
    for column, (residual, values) in zip(scores.T, product(residuals, terms.shared.T)):
        column[terms.rows] = residual * values
    return scores


@tagged("profiled slopes")
def _profiled(terms: Terms, coupling: Array, slopes: Array) -> Array:
    """Turn slopes in the log odds into slopes in the shared coefficients, with each block's departure following."""
    shared = outer(np.asarray(terms.shared), slopes)
    return shared - times_own(outer(terms.own, slopes), terms.codes, coupling) if terms.blocks else shared
