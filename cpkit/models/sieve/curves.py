"""The sieve's smooth curves, pooled over imputations where there are several."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cpkit._storage import Stored
from cpkit.constants import LOW_RANK_VARIANCE_TOLERANCE
from cpkit.core import InfluenceFunction
from cpkit.fitting.average import Linear, Total
from cpkit.inference.imputed import Imputed, pool_imputations
from cpkit.models.sieve.model import Model
from cpkit.numerics.arrays import Array, block_slices, ratio, scale_rows
from cpkit.numerics.low_rank import Index, factorise, places


@dataclass(frozen=True)
class Pooled(Stored, tag="pooled sieve"):
    """A fitted sieve.

    Attributes
    ----------
    models : list of Model
        One, or one for each imputation; curves are their mean.
    covariances : list of ndarray
        The covariance of each imputation's coefficients; empty without imputations.
    centre, influence
        The model, and its coefficients' influence, with unknown causes shared in place of drawn.
    """

    models: list[Model]
    covariances: list[Array]
    centre: Model
    influence: InfluenceFunction

    @cached_property
    def versions(self) -> list["Pooled"]:
        """The shared fit and then each imputation's, with stand-ins for their influences; none without imputations."""
        if not self.covariances:
            return []
        imputed = (Pooled([own], [], own, _having(matrix)) for own, matrix in zip(self.models, self.covariances))
        return [Pooled(self.models, [], self.centre, _having(self.influence.covariance())), *imputed]

    def predict(self, times: Array, covariates: Array, causes: list[int], incidence: bool) -> Array:
        """Incidences or cumulative hazards, as causes by times by covariate rows."""
        total = sum(_values(model, times, covariates, causes, incidence) for model in self.models)
        return np.asarray(total) / len(self.models)

    def total(self, times: Array, covariates: Array, cause: int, weights: Array) -> Total:
        """The weighted sum of the rows' incidences."""
        estimate = np.zeros(len(times))
        gradient = np.zeros((len(times), self.influence.size))
        for rows in block_slices(len(covariates), len(times)):
            estimate += self.predict(times, covariates[rows], [cause], incidence=True)[0] @ weights[rows]
            gradient += self.centre.total_gradient(times, covariates[rows], cause, weights[rows])

        def entries(rows: Index, columns: Index) -> Array:
            return self.predict(times[columns], covariates[rows], [cause], incidence=True)[0].T

        row_keys = covariates @ self.centre.effects.T
        table = factorise(entries, row_keys, places(len(times)), LOW_RANK_VARIANCE_TOLERANCE)[0]
        return Total(estimate, self.influence.chain(gradient, times), table)


@dataclass(frozen=True)
class SievePath(Stored, tag="sieve path"):
    """A cause's incidence or cumulative subdistribution hazard: for one profile over time, or many at one time."""

    fit: Pooled
    covariates: Array
    cause: int
    incidence: bool
    is_step = False

    @property
    def knots(self) -> Array:
        return self.fit.centre.spline.grid()

    def evaluate(self, times: Array) -> tuple[Array, InfluenceFunction]:
        estimate = self.fit.predict(times, self.covariates, [self.cause], self.incidence)[0, :, 0]
        return estimate, self.fit.influence.chain(self._linearise(self.fit.centre, times)[1], times)

    def linearised(self, time: float) -> Linear:
        times = np.array([time])
        values = self.fit.predict(times, self.covariates, [self.cause], self.incidence).ravel()
        pooled = self.rubin(times) if self.fit.covariances else None
        return Linear(values, self._linearise(self.fit.centre, times)[1], self.fit.influence, pooled)

    def imputed(self) -> Imputed | None:
        """What gives the variance of this curve, and of any that is derived from it, if there were imputations."""
        versions = tuple(replace(self, fit=version) for version in self.fit.versions)
        return Imputed(self, versions) if versions else None

    def rubin(self, times: Array) -> tuple[Array, Array]:
        """The variance and its degrees of freedom by Rubin's rules, straight from the imputations' covariances."""
        values, slopes = zip(*(self._linearise(model, times) for model in self.fit.models))
        within = [(slope @ covariance * slope).sum(axis=1) for slope, covariance in zip(slopes, self.fit.covariances)]
        return pool_imputations(values, within)

    def _linearise(self, model: Model, times: Array) -> tuple[Array, Array]:
        """One model's values and their derivatives in its coefficients. As F = 1 − exp(−H), dF = (1 − F)·dH."""
        values = _values(model, times, self.covariates, [self.cause], self.incidence).ravel()
        slopes = model.hazard_gradient(times, self.covariates, self.cause)
        return values, scale_rows(1 - values, slopes) if self.incidence else slopes


def _values(model: Model, times: Array, covariates: Array, causes: list[int], incidence: bool) -> Array:
    hazards = model.cumulative_hazards(times, covariates, causes)
    return -np.expm1(-hazards) if incidence else hazards


def _having(covariance: Array) -> InfluenceFunction:
    """An influence function that has a covariance, and is independent of any that has another."""
    scales = np.sqrt(np.maximum(np.diag(covariance), 0))
    values, vectors = np.linalg.eigh(ratio(covariance, np.outer(scales, scales)))
    root = scales[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    name = hashlib.sha256(covariance.tobytes()).hexdigest()
    return InfluenceFunction.of_counts(np.ones(len(root)), name).chain(root)  # the log of a count of 1 has variance 1
