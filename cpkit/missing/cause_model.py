"""The probability of each cause given failure, and the event shares that follow from it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cpkit._storage import Stored
from cpkit.constants import FAILURES_PER_COEFFICIENT
from cpkit.core import CountingProcess, ShareDependence
from cpkit.inputs.records import Records
from cpkit.inputs.sample import Sample
from cpkit.missing.candidate_terms import AddedTerms, CandidateTerms, Term
from cpkit.missing.multinomial import Multinomial, ProbabilitySlopes
from cpkit.missing.predictors import Source
from cpkit.missing.terms import Terms, outer
from cpkit.numerics.arrays import Array, Deferred, scale_rows, take_rows


class CauseModel(Stored, tag="cause model"):
    """A multinomial model for a failure's cause.

    It is fitted to the eligible failures whose record says something of their cause, and applied to those in doubt.

    With π the model's probabilities and L the chance of a record under each cause, a share is πL/ΣπL.

    Parameters
    ----------
    sample : Sample
    process : CountingProcess
        With the shares of the causes as recorded.
    terms : Terms
        Of the eligible failures.
    offsets : ndarray
        What is added to each cause's log odds where the record names no cause.
    keys : sequence of ndarray
        Vectors or matrices of whatever else tells the rows apart, so that imputations ignore their order.
    show_progress : bool
    is_firth : bool
        Whether the model has Firth's penalty, under which no cause is impossible at any level.

    Attributes
    ----------
    fitted, in_doubt : ndarray
        Positions among the eligible failures. A partly known cause is in both.
    classes : ndarray
        The causes that are recorded. Any others have probability zero.
    sources : dict or None
        What further terms could be made of, as `CandidateTerms` takes it. Fits of earlier releases have none.
    added : AddedTerms or None
        The terms that the model has gained.
    """

    sources: dict[Source, Any] | None = None
    added: AddedTerms | None = None

    def __init__(
        self,
        sample: Sample,
        process: CountingProcess,
        terms: Terms,
        offsets: Array,
        keys: Sequence[Array],
        show_progress: bool,
        is_firth: bool = False,
    ) -> None:
        self.process = process
        self.terms = terms
        self._offsets = offsets
        self._keys = keys
        self.strata = sample.strata
        self.counts = sample.subject_counts[terms.rows]
        self.records = records = sample.records.take(terms.rows)
        self.fitted = np.flatnonzero(records.informative)
        self.in_doubt = np.flatnonzero(records.in_doubt)
        self.classes = np.flatnonzero(np.bincount(records.kinds[records.name_a_cause]))

        evidence = records.take(self.fitted).chances[self.classes]
        self.model = Multinomial(process, terms, self.fitted, evidence, show_progress, is_firth)

        # If L was estimated from a validation study, that study's sampling error reaches the fit too.
        influence = records.influence
        if influence is not None:
            terms, records = self._at(self.fitted)
            slopes = _table_slopes(records, self.probabilities(terms, records))
            weights = process.weights[terms.rows]
            self.model.allow_for(influence, terms, (scale_rows(weights, slopes[cause]) for cause in self.classes[:-1]))

    @property
    def added_terms(self) -> list[Term]:
        return self.added.terms if self.added else []

    def candidates(self) -> CandidateTerms:
        """The terms that the model could gain."""
        known = self.counts * (1 - self.records.doubt)
        return CandidateTerms(self.sources or {}, self.terms, self.counts, known, self.added)

    def probabilities(
        self, terms: Terms, records: Records | None = None, tilted: bool = False, coefficients: Array | None = None
    ) -> Array:
        """The probability of each cause, with one row for each cause and one column for each row of the terms.

        With `records`, they are conditional on those records. If also `tilted`, the offsets are added wherever a
        record names no cause.
        """
        n_causes = len(self._offsets)
        probabilities = np.zeros((n_causes, len(terms.rows)))
        shifts = np.zeros((len(self.classes), 1))
        if records is not None:
            # Bayes' rule, πL/ΣπL, adds log L to the log odds.
            with np.errstate(divide="ignore"):
                table = np.log(records.table[self.classes])
            if tilted:
                table[:, n_causes:] += self._offsets[self.classes, None]
            shifts = table.take(records.kinds, axis=1)
        probabilities[self.classes] = self.model.probabilities(terms, shifts, coefficients)
        return probabilities

    def failures_ruled_out(self) -> float:
        """How many failures would, by the causes' overall shares, have a cause whose probability for them is zero.

        A cause with few failures for the terms is often separated by chance. It counts only among the
        failures in doubt, where a zero can change a result.
        """
        probabilities = self.probabilities(self.terms)
        totals = probabilities @ self.counts
        is_counted = (totals >= FAILURES_PER_COEFFICIENT * self.terms.shared.shape[1])[:, None] | self.records.in_doubt
        return float(totals / totals.sum() @ ((probabilities == 0) & is_counted) @ self.counts)

    def dependences(
        self, terms: Terms, probabilities: Array, factor: Array | float = 1.0, records: Records | None = None
    ) -> list[ShareDependence]:
        """How shares that hold ``factor × probabilities`` depend on what was estimated.

        Give the `records` if the probabilities are conditional on them.
        """
        dependences = [
            ShareDependence(influence, terms.rows, ProbabilitySlopes(probabilities, self.classes[:-1], chain, factor))
            for influence, chain in self.model.channels(terms)
        ]
        if records is not None and records.influence is not None:
            dependences.append(ShareDependence(records.influence, terms.rows, _table_slopes(records, probabilities)))
        return dependences

    def shared(self, n_draws: int | None = None, generator: np.random.Generator | None = None) -> CountingProcess:
        """The process with each cause in doubt shared out: by its probabilities, or by `n_draws` improper draws."""
        terms, records = self._at(self.in_doubt)
        shares = probabilities = self.probabilities(terms, records, tilted=True)
        if n_draws and generator:
            shares = self._draw(terms, records, probabilities, n_draws, generator)

        # The dependences keep their terms. Defer these, so that a fit does not hold a second copy.
        deferred: Any = Deferred(terms.shared.shape, partial(take_rows, self.terms.shared, self.in_doubt))
        terms = replace(terms, shared=deferred)
        dependences = self.dependences(terms, probabilities, records=records)
        return with_shares_at(self.process, terms.rows, shares, *dependences)

    def properly_imputed(self, generator: np.random.Generator) -> CountingProcess:
        """One proper imputation, as complete data: the parameters are drawn too, as Rubin's rules need.

        It is for fits without strata: their departures would have to be drawn with the shared coefficients.
        """
        assert self.terms.blocks is None
        terms, records = self._at(self.in_doubt)

        # Draw the coefficients. Any estimated table of misclassification is drawn too, and moves them with it.
        noise = normal_draws(self.model.covariance, generator)
        if response := self.model.response:
            change = normal_draws(response.influence.covariance(), generator)
            noise += response.shared @ change
            records = replace(records, table=records.table * np.exp(change).reshape(records.table.shape))
        coefficients = self.model.coefficients + noise.reshape(self.model.coefficients.shape)

        # Draw the causes, given those parameters.
        probabilities = self.probabilities(terms, records, tilted=True, coefficients=coefficients)
        return with_shares_at(self.process, terms.rows, self._draw(terms, records, probabilities, 1, generator))

    def residuals(self) -> CountingProcess:
        """A process of the fitted failures, without strata, whose shares are residuals.

        A residual is a cause's probability given the record, less its probability under the model alone.
        """
        terms, records = self._at(self.fitted)
        expected = self.probabilities(terms)
        observed = self.probabilities(terms, records)
        dependences = self.dependences(terms, expected, -1.0)
        if records.in_doubt.any():
            dependences += self.dependences(terms, observed, records=records)

        residuals = np.zeros_like(self.process.shares)
        residuals[terms.rows] = (observed - expected).T
        counted = np.zeros(len(self.process.shares), dtype=bool)
        counted[terms.rows] = True
        return self.process.with_events(counted).with_shares(residuals, *dependences)

    def _at(self, places: Array) -> tuple[Terms, Records]:
        """The terms and the records at some positions among the eligible failures."""
        return self.terms.take(places), self.records.take(places)

    def _draw(
        self, terms: Terms, records: Records, probabilities: Array, n_draws: int, generator: np.random.Generator
    ) -> Array:
        """The part of `n_draws` draws that gives each cause, for each row of the terms."""
        # Sort the rows by their contents, so that the draws do not depend on their order in the frame.
        columns = (column for key in self._keys for column in np.atleast_2d(key.T))
        keys = [*(column[terms.rows] for column in columns), *terms.shared.T[1:], records.kinds]
        # Single precision hides the rounding that standardising in another order leaves.
        order = np.lexsort([*(key.astype(np.float32) for key in keys), self.process.exit_index[terms.rows]])

        shares = np.empty_like(probabilities)
        shares[:, order] = generator.multinomial(n_draws, probabilities.T[order]).T / n_draws
        return shares


def with_shares_at(
    process: CountingProcess, rows: Array, their_shares: Array, *dependences: ShareDependence
) -> CountingProcess:
    """A copy of a process in which some rows have other shares, given as causes by rows."""
    shares = process.shares.copy(order="F")
    shares[rows] = their_shares.T
    return process.with_shares(shares, *dependences)


def normal_draws(covariance: Array, generator: np.random.Generator, *shape: int) -> Array:
    """Normal draws with a mean of zero and a covariance that may be singular. The variables are on the first axis."""
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return np.asarray(root @ generator.standard_normal((len(values), *shape)))


def _table_slopes(records: Records, probabilities: Array) -> ProbabilitySlopes:
    """The derivatives of probabilities given `records` in the logarithm of their table, with the model held."""
    kinds = np.eye(records.table.shape[1]).take(records.kinds, axis=1).T
    return ProbabilitySlopes(probabilities, np.arange(len(probabilities)), partial(outer, kinds))
