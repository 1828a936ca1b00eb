"""The probability that a failure's cause is known, and the estimators that weight by its inverse."""

from dataclasses import dataclass

import numpy as np

from cpkit._storage import Stored
from cpkit.core import BlockInfluence, CountingProcess, ShareDependence, WeightDependence
from cpkit.missing.cause_model import CauseModel, with_shares_at
from cpkit.missing.multinomial import Chain, Multinomial
from cpkit.missing.terms import Terms
from cpkit.numerics.arrays import Array, ratio


class MissingnessModel(Stored, tag="missingness model"):
    """A logistic model, fitted to the `terms` of the eligible failures, for whether the cause is `known`."""

    def __init__(self, process: CountingProcess, terms: Terms, known: Array, show_progress: bool) -> None:
        self._process = process
        self.terms = terms
        self.model = Multinomial(process, terms, np.arange(len(known)), np.array([known, ~known]), show_progress)
        self.probabilities = self.model.probabilities(terms)[0]
        self.inverse_weights = ratio(known, self.probabilities)

    def weighted(self, last_rows: Array | None) -> CountingProcess:
        """The process under inverse probability weighting (IPW).

        A failure's weight goes to every row of its subject, whose last row is in `last_rows`.
        """
        rows = self.terms.rows
        n_rows = len(self._process.weights)
        subjects = slice(None) if last_rows is None else last_rows
        factors = np.ones(n_rows)
        factors[rows] = self.inverse_weights

        # With π the probability of a known cause, the slope of log(1/π) in the log odds is π − 1.
        dependences = []
        for influence, chain in self.model.channels(self.terms):
            slopes = chain(self.probabilities[None] - 1)
            jacobian = np.zeros((n_rows, slopes.shape[1]))
            jacobian[rows] = slopes
            if last_rows is not None and isinstance(influence, BlockInfluence):  # a subject may have changed strata
                influence = BlockInfluence(self._process, influence.blocks[last_rows], influence.values)
            dependences.append(WeightDependence(influence, jacobian[subjects]))
        return self._process.with_weights(factors[subjects], *dependences)

    def augmented(self, cause_model: CauseModel | None) -> CountingProcess:
        """The process under augmented inverse probability weighting (AIPW).

        Without a cause model there is only one cause, and nothing to weight.
        """
        if cause_model is None:
            return self._process

        # share = p + (known/π)(observed − p), with p from the cause model and π from this one.
        rows = self.terms.rows
        probabilities = cause_model.probabilities(cause_model.terms)
        corrections = self.inverse_weights * (self._process.shares[rows].T - probabilities)

        # A share's slope in p is 1 − known/π. Its slope in the log odds of π is the correction times π − 1.
        slopes = corrections * (self.probabilities - 1)
        dependences = cause_model.dependences(cause_model.terms, probabilities, 1 - self.inverse_weights)
        for influence, chain in self.model.channels(self.terms):
            dependences.append(ShareDependence(influence, rows, _WeightSlopes(slopes, chain)))
        return with_shares_at(self._process, rows, probabilities + corrections, *dependences)


@dataclass(frozen=True)
class _WeightSlopes(Stored, tag="weight slopes"):
    """The derivatives of a cause's AIPW shares in the missingness model's parameters, made on demand."""

    factors: Array
    chain: Chain

    def __getitem__(self, cause: int) -> Array:
        return self.chain(self.factors[cause][None])
