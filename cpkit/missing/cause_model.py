"""The probability of each cause given failure, and the event shares that follow from it."""

from collections.abc import Sequence

import numpy as np

from cpkit.core import CountingProcess, InfluenceFunction, ShareDependence
from cpkit.missing.multinomial import Multinomial, ProbabilitySlopes
from cpkit.numerics.arrays import Array, take_rows


class CauseModel:
    """Fitted to the eligible failures of known cause, and applied to the others.

    Parameters
    ----------
    process : CountingProcess
        With the shares of the known causes.
    rows : ndarray
        The eligible failures.
    causes : ndarray
        Their causes from 0, or a negative number if unknown.
    design : ndarray
        Their standardised terms, the intercept first.
    offsets : ndarray
        What is added to each cause's log odds where the cause is unknown.
    keys : sequence of ndarray
        Whatever else tells the rows apart, so that imputations do not depend on their order.
    show_progress : bool
    """

    def __init__(
        self,
        process: CountingProcess,
        rows: Array,
        causes: Array,
        design: Array,
        offsets: Array,
        keys: Sequence[Array],
        show_progress: bool,
    ) -> None:
        self._process, self.rows, self.design, self._offsets = process, rows, design, offsets
        self._keys = keys
        self.known, self.unknown = np.flatnonzero(causes >= 0), np.flatnonzero(causes < 0)
        seen = np.bincount(causes[self.known]) > 0
        self.classes = np.flatnonzero(seen)  # the other causes have probability zero
        classes = (np.cumsum(seen) - 1)[causes[self.known]]
        self.model = Multinomial(process, rows[self.known], take_rows(design, self.known), classes, show_progress)

    def probabilities(self, design: Array, unknown: bool, coefficients: Array | None = None) -> Array:
        """One row a cause, one column a row of the design."""
        probabilities = np.zeros((len(self._offsets), len(design)))
        offsets = self._offsets[self.classes] if unknown else 0.0
        probabilities[self.classes] = self.model.probabilities(design, offsets, coefficients)
        return probabilities

    def dependence(self, rows: Array, probabilities: Array, design: Array, factor: Array | float) -> ShareDependence:
        """That of shares which hold ``factor × probabilities``."""
        slopes = ProbabilitySlopes(probabilities, self.classes[:-1], design, factor)
        return ShareDependence(self.model.influence, rows, slopes)

    def shared(self, n_draws: int | None = None, generator: np.random.Generator | None = None) -> CountingProcess:
        """Unknown causes shared by their probabilities, or by the mean of `n_draws` improper imputations."""
        rows, design = self.rows[self.unknown], take_rows(self.design, self.unknown)
        shares = probabilities = self.probabilities(design, unknown=True)
        if n_draws and generator:
            shares = self._draw(probabilities, n_draws, generator)
        return self._filled(shares, self.dependence(rows, probabilities, design, 1.0))

    def properly_imputed(self, generator: np.random.Generator) -> CountingProcess:
        """One proper imputation, as complete data: the coefficients are drawn too, as Rubin's rules need."""
        values, vectors = np.linalg.eigh(self.model.covariance)
        noise = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ generator.standard_normal(len(values))
        coefficients = self.model.coefficients + noise.reshape(self.model.coefficients.shape)
        probabilities = self.probabilities(take_rows(self.design, self.unknown), True, coefficients)
        return self._filled(self._draw(probabilities, 1, generator))

    def residual_process(self, cause: int) -> tuple[Array, InfluenceFunction]:
        """The running sum in time of observed less expected failures, among those of known cause."""
        rows, design = self.rows[self.known], take_rows(self.design, self.known)
        probabilities = self.probabilities(design, unknown=False)
        residuals = np.zeros_like(self._process.shares)
        residuals[rows] = self._process.shares[rows] - probabilities.T
        counted = np.zeros(len(residuals), dtype=bool)
        counted[rows] = True
        process = self._process.with_events(counted)
        process = process.with_shares(residuals, self.dependence(rows, probabilities, design, -1.0))
        return process.events(cause).cumsum(), process.event_influence(cause)

    def _draw(self, probabilities: Array, n_draws: int, generator: np.random.Generator) -> Array:
        rows = self.rows[self.unknown]
        keys = [*(key[rows] for key in self._keys), *take_rows(self.design, self.unknown).T[1:]]
        # Single precision hides the rounding that standardising in another order leaves.
        order = np.lexsort([*(key.astype(np.float32) for key in keys), self._process.exit_index[rows]])
        shares = np.empty_like(probabilities)
        shares[:, order] = generator.multinomial(n_draws, probabilities.T[order]).T / n_draws
        return shares

    def _filled(self, unknown_shares: Array, *dependences: ShareDependence) -> CountingProcess:
        shares = self._process.shares.copy(order="F")
        shares[self.rows[self.unknown]] = unknown_shares.T
        return self._process.with_shares(shares, *dependences)
