"""A fitted sieve as a function of time and covariates."""

from dataclasses import dataclass

import numpy as np

from cpkit.sieve.link import hazard
from cpkit.sieve.spline import Spline


@dataclass(frozen=True)
class Model:
    """`coefficients` has a row for each cause: the spline's coefficients, then the covariates'."""

    spline: Spline
    rates: np.ndarray
    coefficients: np.ndarray

    @property
    def effects(self) -> np.ndarray:
        return self.coefficients[:, self.spline.size :]

    def baselines(self, times: np.ndarray) -> np.ndarray:
        """Each cause's spline (causes by times).

        No visit tells what happens before the first knot. There exp(eta) rises in a line from 0.
        """
        spline = self.spline
        elapsed = np.clip((times - spline.origin) / (spline.first - spline.origin), 0, 1)
        ramp = np.log(elapsed, out=np.full(len(times), -np.inf), where=elapsed > 0)
        return (spline.basis(times) @ self.coefficients[:, : spline.size].T).T + ramp

    def cumulative_hazard(self, cause: int, times: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """-log(1 - F) for one cause, as times by covariate rows."""
        eta = self.baselines(times)[cause, :, None] + covariates @ self.effects[cause]
        return hazard(eta, self.rates[cause])[0]

    def hazard_gradient(self, cause: int, times: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The derivative of `cumulative_hazard` for one covariate row, as times by flattened coefficients."""
        eta = self.baselines(times)[cause] + covariates @ self.effects[cause]
        design = np.hstack([self.spline.basis(times).toarray(), np.tile(covariates, (len(times), 1))])
        gradient = np.zeros((len(times), *self.coefficients.shape))
        gradient[:, cause] = hazard(eta, self.rates[cause])[1][:, None] * design
        return gradient.reshape(len(times), self.coefficients.size)

    def exhausted_at(self, covariates: np.ndarray) -> np.ndarray:
        """When each row's incidences come to a sum of 1; infinite if they never do.

        The fit limits the sum at the observed covariates. Beyond them the formula can pass 1.
        """
        effects = self.effects @ covariates.T

        def passes(times: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
            cumulative = hazard(self.baselines(times) + effects[:, rows], self.rates[:, None])[0]
            return -np.expm1(-cumulative).sum(axis=0) > 1

        result = np.full(len(covariates), np.inf)
        rows = np.flatnonzero(passes(np.array([self.spline.last]), slice(None)))
        if len(rows):
            time, width = np.full(len(rows), float(self.spline.origin)), self.spline.last - self.spline.origin
            for step in width * 0.5 ** np.arange(1, 50):
                time += step * ~passes(time + step, rows)
            result[rows] = time
        return result
