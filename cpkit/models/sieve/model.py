"""A fitted sieve as a function of time and covariates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from cpkit._storage import Stored
from cpkit.models.sieve.likelihood import Likelihood, Rows
from cpkit.models.sieve.link import hazard
from cpkit.models.sieve.spline import Spline
from cpkit.numerics.arrays import ratio


@dataclass(frozen=True)
class Model(Stored, tag="sieve model"):
    """A fitted sieve. `coefficients` has a row for each cause: the spline's coefficients, then the covariates'."""

    spline: Spline
    rates: np.ndarray
    coefficients: np.ndarray

    @property
    def effects(self) -> np.ndarray:
        """The covariates' coefficients, as causes by covariates."""
        return self.coefficients[:, self.spline.size :]

    def baselines(self, times: np.ndarray) -> np.ndarray:
        """Each cause's eta at the mean covariates, as causes by times."""
        spline = self.spline
        return (spline.basis(times) @ self.coefficients[:, : spline.size].T).T + spline.ramp(times)

    def ceilings(self, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """When each row's incidences come to a sum of 1, and each cause's eta then; infinite if they never do.

        The fit limits the sum only where there are data. Elsewhere the formula can pass 1, and since
        nobody is then left to fail, the curves stop there. A time before the first knot is given as that knot.
        """
        stops = np.full(len(covariates), np.inf)
        ceilings = np.full((len(self.rates), len(covariates)), np.inf)
        rows = self.total(self.spline.last, covariates) > 1
        if not rows.any():
            return stops, ceilings

        # The search reads the baselines many times, which costs far less without a design matrix.
        spline = self.spline
        baselines = BSpline(spline.knots, self.coefficients[:, : spline.size], spline.degree, axis=1)
        effects = self.effects @ covariates[rows].T
        first = np.full(rows.sum(), spline.first)
        stops[rows] = _last_true(lambda times: self._sum(effects + baselines(times)) <= 1, first, spline.last)
        eta = effects + baselines(stops[rows])

        # Before the first knot, time moves every cause's eta alike.
        early = self._sum(eta) > 1
        if early.any():
            before = eta[:, early]
            lowest = np.minimum(-before.max(axis=0) - np.log(len(eta)), 0)
            eta[:, early] += _last_true(lambda shift: self._sum(before + shift) <= 1, lowest, 0.0)
        ceilings[:, rows] = eta
        return stops, ceilings

    def total(self, time: float | np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Each row's sum of incidences at one time, or at its own, by the formula alone."""
        return self._sum(self.baselines(np.atleast_1d(time)) + self.effects @ covariates.T)

    def log_likelihood(self, rows: Rows, shares: np.ndarray) -> float:
        """The log-likelihood of new rows. A failure after the last knot counts only as survival to it."""
        later = (rows.lower >= self.spline.last) & (rows.upper > self.spline.last)
        rows = replace(rows, upper=np.where(later, np.inf, rows.upper))
        with np.errstate(all="ignore"):
            value = Likelihood(rows, self.spline, self.rates).at(self.coefficients, shares).value
        return value if np.isfinite(value) else -np.inf

    def cumulative_hazards(self, times: np.ndarray, covariates: np.ndarray, causes: list[int]) -> np.ndarray:
        """-log(1 - F), as causes by times by covariate rows."""
        return hazard(self._predictors(times, covariates, causes), self.rates[causes, None, None])[0]

    def hazard_gradient(self, times: np.ndarray, covariates: np.ndarray, cause: int) -> np.ndarray:
        """The derivative of -log(1 - F) in the flattened coefficients: for one row at each time, or the reverse."""
        stops, ceilings = self.ceilings(covariates)
        eta = self.baselines(times)[cause] + covariates @ self.effects[cause]
        gradient = np.zeros((len(eta), *self.coefficients.shape))
        gradient[:, cause] = self._design(times, covariates)

        # Where the curve has stopped, eta is its ceiling, which depends on every cause's coefficients.
        stopped = eta > ceilings[cause]
        if stopped.any():
            rows = stopped if len(covariates) > 1 else slice(None)
            gradient[stopped] = self._ceiling_gradients(covariates[rows], stops[rows], ceilings[:, rows], cause)
        slope = hazard(np.minimum(eta, ceilings[cause]), self.rates[cause])[1]
        return slope[:, None] * gradient.reshape(len(eta), self.coefficients.size)

    def total_gradient(self, times: np.ndarray, covariates: np.ndarray, cause: int, weights: np.ndarray) -> np.ndarray:
        """The derivative of the rows' weighted sum of F, as times by flattened coefficients."""
        stops, ceilings = self.ceilings(covariates)
        eta = self.baselines(times)[cause, :, None] + covariates @ self.effects[cause]
        cumulative, slope, _ = hazard(np.minimum(eta, ceilings[cause]), self.rates[cause])
        slopes = np.exp(-cumulative) * slope * weights  # of each weighted F in its eta
        stopped = eta > ceilings[cause]

        # A curve that still rises depends on its own cause's coefficients alone.
        moving = slopes * ~stopped
        gradient = np.zeros((len(times), *self.coefficients.shape))
        gradient[:, cause] = np.hstack(
            [self.spline.basis(times).toarray() * moving.sum(1)[:, None], moving @ covariates]
        )

        # A curve that has stopped moves with its ceiling.
        rows = stopped.any(axis=0)
        if rows.any():
            held = self._ceiling_gradients(covariates[rows], stops[rows], ceilings[:, rows], cause)
            gradient += np.tensordot((slopes - moving)[:, rows], held, 1)
        return gradient.reshape(len(times), self.coefficients.size)

    def _ceiling_gradients(
        self, covariates: np.ndarray, stops: np.ndarray, ceilings: np.ndarray, cause: int
    ) -> np.ndarray:
        """The derivatives of one cause's ceilings in the coefficients, as rows by causes by terms.

        A row's stop moves to keep its sum at 1. With f = dF/deta and v = deta/dt, a unit rise in cause k's eta
        moves the stop by ``−fₖ / Σ f·v``, and so moves cause j's ceiling by ``δⱼₖ − vⱼ·fₖ / Σ f·v``.
        """
        cumulative, slope, _ = hazard(ceilings.T, self.rates)
        densities = np.exp(-cumulative) * slope
        speeds = self.spline.slopes(stops) @ self.coefficients[:, : self.spline.size].T
        speeds[stops <= self.spline.first] = 1.0
        pulls = ratio(speeds[:, [cause]] * densities, (densities * speeds).sum(axis=1, keepdims=True))
        return (np.eye(len(self.rates))[cause] - pulls)[:, :, None] * self._design(stops, covariates)[:, None]

    def _design(self, times: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The spline's basis beside the covariates: for one row at each time, the reverse, or pairs of the two."""
        count = np.broadcast_shapes(times.shape, covariates.shape[:1])
        parts = self.spline.basis(times).toarray(), covariates
        return np.hstack([np.broadcast_to(part, (*count, part.shape[1])) for part in parts])

    def _predictors(self, times: np.ndarray, covariates: np.ndarray, causes: list[int]) -> np.ndarray:
        """Eta, held at its ceiling, as causes by times by covariate rows."""
        eta = self.baselines(times)[causes, :, None] + (self.effects[causes] @ covariates.T)[:, None]
        return np.minimum(eta, self.ceilings(covariates)[1][causes, None], out=eta)

    def _sum(self, eta: np.ndarray) -> np.ndarray:
        """The sum of the incidences, given eta as causes by rows."""
        return -np.expm1(-hazard(eta, self.rates[:, None])[0]).sum(axis=0)


def _last_true(holds: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: float) -> np.ndarray:
    """By bisection, the largest values up to `high` at which `holds`; or else `low`."""
    width = high - low
    for fraction in 0.5 ** np.arange(1, 53):
        trial = low + fraction * width
        low = np.where(holds(trial), trial, low)
    return low
