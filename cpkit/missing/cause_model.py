"""The probability of each cause given failure, and the event shares that follow from it."""

from collections.abc import Sequence

import numpy as np

from cpkit.core import CountingProcess, ShareDependence
from cpkit.inputs.sample import Sample
from cpkit.missing.multinomial import Multinomial, ProbabilitySlopes
from cpkit.missing.strata import subject_counts
from cpkit.missing.terms import Terms
from cpkit.numerics.arrays import Array


class CauseModel:
    """Fitted to the eligible failures of known cause, and applied to the others.

    Parameters
    ----------
    sample : Sample
    process : CountingProcess
        With the shares of the known causes.
    terms : Terms
        Of the eligible failures.
    offsets : ndarray
        What is added to each cause's log odds where the cause is unknown.
    keys : sequence of ndarray
        Whatever else tells the rows apart, so that imputations do not depend on their order.
    show_progress : bool
    """

    def __init__(
        self,
        sample: Sample,
        process: CountingProcess,
        terms: Terms,
        offsets: Array,
        keys: Sequence[Array],
        show_progress: bool,
    ) -> None:
        self.process, self.terms, self._offsets, self._keys = process, terms, offsets, keys
        self.strata, self.counts, causes = sample.strata, subject_counts(sample)[terms.rows], sample.codes[terms.rows]
        self.known, self.unknown = np.flatnonzero(causes >= 0), np.flatnonzero(causes < 0)
        seen = np.bincount(causes[self.known]) > 0
        self.classes = np.flatnonzero(seen)  # the other causes have probability zero
        self.model = Multinomial(process, terms, self.known, causes[self.known] == self.classes[:, None], show_progress)

    def probabilities(self, terms: Terms, unknown: bool = False, coefficients: Array | None = None) -> Array:
        """One row a cause, one column a row of the terms."""
        probabilities = np.zeros((len(self._offsets), len(terms.rows)))
        offsets = self._offsets[self.classes, None] if unknown else 0.0
        probabilities[self.classes] = self.model.probabilities(terms, offsets, coefficients)
        return probabilities

    def dependences(self, terms: Terms, probabilities: Array, factor: Array | float = 1.0) -> list[ShareDependence]:
        """Those of shares which hold ``factor × probabilities``."""
        return [
            ShareDependence(influence, terms.rows, ProbabilitySlopes(probabilities, self.classes[:-1], chain, factor))
            for influence, chain in self.model.channels(terms)
        ]

    def shared(self, n_draws: int | None = None, generator: np.random.Generator | None = None) -> CountingProcess:
        """Unknown causes shared by their probabilities, or by the mean of `n_draws` improper imputations."""
        terms = self.terms.take(self.unknown)
        shares = probabilities = self.probabilities(terms, unknown=True)
        if n_draws and generator:
            shares = self._draw(terms, probabilities, n_draws, generator)
        return self._filled(terms.rows, shares, *self.dependences(terms, probabilities))

    def properly_imputed(self, generator: np.random.Generator) -> CountingProcess:
        """One proper imputation, as complete data: the coefficients are drawn too, as Rubin's rules need."""
        values, vectors = np.linalg.eigh(self.model.covariance)
        noise = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ generator.standard_normal(len(values))
        coefficients = self.model.coefficients + noise.reshape(self.model.coefficients.shape)
        terms = self.terms.take(self.unknown)
        return self._filled(terms.rows, self._draw(terms, self.probabilities(terms, True, coefficients), 1, generator))

    def residuals(self) -> CountingProcess:
        """The failures of known cause, without strata, whose shares are the observed less the expected."""
        terms = self.terms.take(self.known)
        probabilities, residuals = self.probabilities(terms), np.zeros_like(self.process.shares)
        residuals[terms.rows] = self.process.shares[terms.rows] - probabilities.T
        counted = np.zeros(len(residuals), dtype=bool)
        counted[terms.rows] = True
        return self.process.with_events(counted).with_shares(residuals, *self.dependences(terms, probabilities, -1.0))

    def _draw(self, terms: Terms, probabilities: Array, n_draws: int, generator: np.random.Generator) -> Array:
        keys = [*(key[terms.rows] for key in self._keys), *terms.shared.T[1:]]
        # Single precision hides the rounding that standardising in another order leaves.
        order = np.lexsort([*(key.astype(np.float32) for key in keys), self.process.exit_index[terms.rows]])
        shares = np.empty_like(probabilities)
        shares[:, order] = generator.multinomial(n_draws, probabilities.T[order]).T / n_draws
        return shares

    def _filled(self, rows: Array, their_shares: Array, *dependences: ShareDependence) -> CountingProcess:
        shares = self.process.shares.copy(order="F")
        shares[rows] = their_shares.T
        return self.process.with_shares(shares, *dependences)
