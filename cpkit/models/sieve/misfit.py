"""The failures that were observed and those that the sieve expects, and a test of their difference."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from cpkit.constants import MISFIT_PERIODS, MISFIT_RIDGE, NO_SURVIVORS
from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.models.sieve.likelihood import Rows
from cpkit.models.sieve.link import hazard
from cpkit.models.sieve.model import Model
from cpkit.numerics.arrays import Array, is_after, ratio, scale_rows


class _Incidences:
    """Every cause's incidence F at one time for each row, by the model's formula, as causes by rows."""

    def __init__(self, model: Model, times: Array, covariates: Array) -> None:
        self.times = times
        self._model = model
        self._covariates = covariates
        eta = model.baselines(times) + model.effects @ covariates.T
        cumulative, slope, _ = hazard(eta, model.rates[:, None])
        self.values = -np.expm1(-cumulative)
        self._slopes = np.exp(-cumulative) * slope  # of F in eta

    def gradient(self, cause: int, weights: Array) -> Array:
        """The derivative of ``weights.T @ F`` in that cause's coefficients."""
        weights = scale_rows(self._slopes[cause], weights)
        basis = self._model.spline.basis(self.times)
        by_spline = (basis.T @ (weights if len(self.times) > 1 else weights.sum(axis=0, keepdims=True))).T
        return np.hstack([by_spline, weights.T @ self._covariates])


class _Chance(NamedTuple):
    """A probability for each row, with its derivatives in some incidences: each is (those, a cause, the derivative)."""

    values: Array
    slopes: list[tuple[_Incidences, int, Array]]


class Excess(NamedTuple):
    """Sums of weight × covariate × (observed − expected), as periods by covariates, and their flattened covariance.

    `raw_covariance` is what that would be if the model's coefficients were known.
    """

    values: Array
    covariance: Array
    raw_covariance: Array

    def test(self, columns: list[int]) -> tuple[float, float, float]:
        """The statistic, degrees of freedom and p-value of some covariates' sums, in all the periods.

        The fit itself takes some combinations of the sums almost to zero. Wald's statistic would magnify the slightest
        error in those, so a part of the raw covariance is added before inverting. The statistic is then a weighted
        sum of chi-squares, and is scaled to the chi-squared distribution of the same mean and variance.
        """
        places = np.arange(self.values.size).reshape(self.values.shape)[:, columns].ravel()
        scales = ratio(1.0, np.sqrt(np.diag(self.raw_covariance)[places]))
        values = self.values.ravel()[places] * scales
        covariance, raw = (
            matrix[np.ix_(places, places)] * np.outer(scales, scales)
            for matrix in (self.covariance, self.raw_covariance)
        )
        inverse = np.linalg.pinv(covariance + MISFIT_RIDGE * raw, 1e-10, hermitian=True)
        product = inverse @ covariance
        mean = np.trace(product)
        half_variance = np.trace(product @ product)
        if not half_variance > 1e-12:
            return 0.0, 0.0, 1.0
        statistic = values @ inverse @ values * mean / half_variance
        degrees = mean**2 / half_variance
        return statistic, degrees, special.chdtrc(degrees, statistic)


def misfits(model: Model, rows: Rows, process: CountingProcess) -> Iterator["Misfit"]:
    """The `Misfit` of each cause in turn."""
    bounds = [_Incidences(model, times, rows.covariates) for times in (rows.entry, rows.lower, rows.upper)]
    return (Misfit(model, rows, process, cause, bounds) for cause in range(len(model.rates)))


class Misfit:
    """One cause's observed and expected failures in a few periods, each of which holds about as many.

    A failure is spread over its interval as the model spreads it. A row is expected to fail by its incidence since
    entry, less the part of that which would follow its censoring. Under the model the difference has a mean of zero
    whatever the covariates are, so it should be uncorrelated with each.

    Attributes
    ----------
    edges : ndarray
        The model's origin, and the time at which each period ends.
    observed, expected : ndarray of shape (rows, periods)
        Each is multiplied by the row's weight.
    """

    def __init__(
        self, model: Model, rows: Rows, process: CountingProcess, cause: int, bounds: list[_Incidences]
    ) -> None:
        self._model = model
        self._rows = rows
        self._process = process
        self._cause = cause

        # The periods end at quantiles of the failures' upper bounds, which on a grid of visits are visits.
        failures = np.maximum(process.events(cause), 0).cumsum()
        parts = np.arange(1, MISFIT_PERIODS + 1) / MISFIT_PERIODS
        ends = process.times[np.searchsorted(failures, parts * failures[-1] * (1 - 1e-9))]
        self.edges = np.r_[model.spline.origin, np.unique(np.maximum(ends, model.spline.first))]

        # By each end: whether a row's failure has come, its chance of one since entry, and that since its censoring.
        entry, lower, upper = bounds
        is_censored = np.isinf(rows.upper)
        self._chances = []
        for end in self.edges[1:]:
            now = _Incidences(model, np.array([end]), rows.covariates)
            chances = self._reached(now, lower, upper), self._since(now, entry), self._since(now, lower, is_censored)
            self._chances.append(chances)

        # A period has the differences of those.
        by_end = np.transpose([[chance.values for chance in chances] for chances in self._chances], (1, 2, 0))
        self._within, since_entry, since_censoring = np.diff(by_end, prepend=0.0) * rows.weights[:, None]
        self.observed = scale_rows(process.share(cause), self._within)
        self.expected = since_entry - since_censoring

    def sizes(self, columns: list[int]) -> Array:
        """For each standardised covariate: the most by which observed over expected changes with it, in any period."""
        sums = self._rows.covariates[:, columns].T @ (self.observed - self.expected)
        return np.abs(ratio(sums, self.expected.sum(axis=0))).max(axis=1)

    def excess(self, columns: list[int], coefficients: InfluenceFunction, subjects: Array) -> Excess:
        """The `Excess` of some covariates, given the coefficients' influence and each row's number of `subjects`."""
        weights = self._rows.weights
        covariates = self._rows.covariates[:, columns]
        residuals = self.observed - self.expected

        def by_covariate(values: Array) -> Array:
            return (values[:, :, None] * covariates[:, None]).reshape(len(covariates), -1)

        # The influence comes from each row's own residual, from the shares, and from the model's coefficients.
        raw = self._process.influence(by_covariate(residuals), {self._cause: by_covariate(self._within)})
        gradient = np.zeros((len(self._chances), len(columns), *self._model.coefficients.shape))
        factors = weights * self._process.share(self._cause), -weights, weights
        for by_end, chances in zip(gradient, self._chances):
            for chance, factor in zip(chances, factors):
                for incidences, cause, slope in chance.slopes:
                    by_end[:, cause] += incidences.gradient(cause, scale_rows(factor * slope, covariates))
        influence = raw + coefficients.chain(np.diff(gradient, axis=0, prepend=0.0).reshape(raw.size, -1))

        # A sandwich sees no variance in failures that did not happen, so any that were expected add Poisson's.
        raw_covariance = raw.covariance()
        missing = -residuals.T @ scale_rows(ratio(weights, subjects), covariates**2)
        scales = np.sqrt(1 + ratio(np.maximum(missing.ravel(), 0), np.diag(raw_covariance)))
        inflation = np.outer(scales, scales)
        return Excess(residuals.T @ covariates, influence.covariance() * inflation, raw_covariance * inflation)

    def _reached(self, now: _Incidences, lower: _Incidences, upper: _Incidences) -> _Chance:
        """The chance that a failure of this cause in (lower, upper] came by now."""
        cause = self._cause
        end = float(now.times[0])
        is_inside = np.isfinite(upper.times) & is_after(upper.times, end) & (lower.times < end)
        scale = ratio(is_inside * 1.0, upper.values[cause] - lower.values[cause])
        part = (now.values[cause] - lower.values[cause]) * scale
        slopes = [(now, cause, scale), (lower, cause, (part - 1) * scale), (upper, cause, -part * scale)]
        return _Chance(part + ~is_after(upper.times, end), slopes)

    def _since(self, now: _Incidences, start: _Incidences, rows: Array | bool = True) -> _Chance:
        """The chance of failing of this cause by now, given no failure by the start; or zero outside some `rows`."""
        cause = self._cause
        survival = np.maximum(1 - start.values.sum(axis=0), NO_SURVIVORS)
        scale = (rows & (start.times < now.times)) / survival
        chance = (now.values[cause] - start.values[cause]) * scale

        # Beyond the data the formula can give a chance above 1, which is cut.
        scale = scale * (chance < 1)
        slopes = [(start, other, (chance - (other == cause)) * scale) for other in range(len(start.values))]
        return _Chance(np.minimum(chance, 1), [(now, cause, scale), *(slopes if start.values.any() else [])])
