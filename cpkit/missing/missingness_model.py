"""The probability that a failure's cause is known, and the estimators that weight by its inverse."""

from dataclasses import dataclass

import numpy as np

from cpkit.core import CountingProcess, ShareDependence, WeightDependence
from cpkit.missing.cause_model import CauseModel
from cpkit.missing.multinomial import Multinomial
from cpkit.numerics.arrays import Array, ratio, scale_rows


class MissingnessModel:
    """A logistic model, fitted to the eligible failures `rows`, for whether the cause is `known`."""

    def __init__(self, process: CountingProcess, rows: Array, known: Array, design: Array, show_progress: bool) -> None:
        self._process, self.rows, self.design = process, rows, design
        self.model = Multinomial(process, rows, design, (~known).astype(np.intp), show_progress)
        self.probabilities = self.model.probabilities(design)[0]
        self.inverse_weights = ratio(known, self.probabilities)

    def weighted(self, last_rows: Array | None) -> CountingProcess:
        """IPW. A failure's weight goes to every row of its subject, whose last row is in `last_rows`."""
        jacobian = np.zeros((len(self._process.weights), self.design.shape[1]))
        jacobian[self.rows] = scale_rows(self.probabilities - 1, self.design)
        factors = np.ones(len(jacobian))
        factors[self.rows] = self.inverse_weights
        if last_rows is not None:
            factors, jacobian = factors[last_rows], jacobian[last_rows]
        return self._process.with_weights(factors, WeightDependence(self.model.influence, jacobian))

    def augmented(self, cause_model: CauseModel | None) -> CountingProcess:
        """AIPW. Without a cause model there is only one cause, and nothing to weight."""
        if cause_model is None:
            return self._process
        probabilities = cause_model.probabilities(cause_model.design, unknown=False)
        shares = self._process.shares.copy(order="F")
        corrections = self.inverse_weights * (shares[self.rows].T - probabilities)
        shares[self.rows] = (probabilities + corrections).T
        slopes = _WeightSlopes(corrections * (self.probabilities - 1), self.design)
        return self._process.with_shares(
            shares,
            cause_model.dependence(self.rows, probabilities, cause_model.design, 1 - self.inverse_weights),
            ShareDependence(self.model.influence, self.rows, slopes),
        )


@dataclass(frozen=True)
class _WeightSlopes:
    factors: Array
    design: Array

    def __getitem__(self, cause: int) -> Array:
        return scale_rows(self.factors[cause], self.design)
