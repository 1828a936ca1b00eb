"""A fitted sieve's curves and predictions."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cpkit.core import CountingProcess
from cpkit.exceptions import warn
from cpkit.fitting.average import Linear, Total
from cpkit.fitting.cohort import TrainingRows
from cpkit.fitting.incidence_model import Estimate, IncidenceModel, LaterWarnings
from cpkit.fitting.risk_equation import RiskRule
from cpkit.inference.reporting import central_range
from cpkit.inputs.covariates import Covariates, Matrices, Profiles
from cpkit.models.sieve.curves import Pooled, SievePath
from cpkit.models.sieve.link import log1p_over, odds_of
from cpkit.numerics.arrays import Array, block_slices, ratio
from cpkit.resampling import BootstrapResult

SUM_AT_LIMIT = 1 + 1e-8  # the sum of a row at which the limit binds, with its rounding error
STOPPED = (
    "the model's incidences would sum to more than 1, as they can beyond the observed covariates, or after such "
    "subjects were last seen. They are held flat from the time when they reach it."
)


class Sieve(IncidenceModel, tag="sieve predictor"):
    """The fitted splines and coefficients, with what the fitter reports of them."""

    is_step = False
    bootstrap: BootstrapResult | None = None
    training: TrainingRows | None = None

    def __init__(
        self, pooled: Pooled, process: CountingProcess, covariates: Covariates, fit: tuple[float, float, float]
    ) -> None:
        self.pooled = pooled
        self._process = process
        self._covariates = covariates
        self.log_likelihood, self.aic, self.bic = fit
        spline = pooled.centre.spline
        self.timeline = np.union1d(0.0, spline.grid())
        self.last_times = np.array([spline.last])

    def incidence_curves(self, profile: Profiles, causes: list[int]) -> Iterator[Estimate]:
        return self._curves(profile, causes, incidence=True)

    def hazard_curve(self, profile: Profiles, cause: int) -> Estimate:
        return next(self._curves(profile, [cause], incidence=False))

    def incidences(self, profiles: Profiles, times: Array, causes: list[int], incidence: bool = True) -> Array:
        covariates = joined(self._covariates, profiles.matrices)
        count = np.count_nonzero(self.pooled.centre.total(times.max(initial=0.0), covariates) > SUM_AT_LIMIT)
        if count:
            warn(f"For {count} of {len(covariates)} profiles, {STOPPED}")
        values = np.empty((len(causes), len(times), len(covariates)))
        for rows in block_slices(len(covariates), len(causes) * len(times)):
            values[:, :, rows] = self.pooled.predict(times, covariates[rows], causes, incidence)
        return values

    def hazards(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        return self.incidences(profiles, times, causes, incidence=False)

    def log_partial_hazard(self, profiles: Profiles, cause: int) -> Array:
        if self.pooled.centre.rates[cause]:
            raise ValueError("Hazards are proportional only at an odds rate of 0. Use predict_cumulative_hazard.")
        effects = np.mean([model.effects[cause] for model in self.pooled.models], axis=0)
        return joined(self._covariates, profiles.matrices) @ effects

    def risk_rules(self) -> list[RiskRule]:
        return [OddsRateRule(self.pooled.centre.rates)]

    def baselines(self, reference: Matrices, times: Array) -> list[tuple[Matrices, Array]]:
        names = list(self._covariates.columns(reference))
        places = {c: [names.index(name) for name in design.names] for c, design in self._covariates.designs.items()}
        pairs = []
        for model in self.pooled.models:
            coefficients = {cause: model.effects[cause, own] for cause, own in places.items()}
            shifts = np.array([reference[cause] @ values for cause, values in coefficients.items()])
            pairs.append((coefficients, odds_of(model.baselines(times) + shifts)[:, None]))
        return pairs

    def training_rows(self) -> TrainingRows | None:
        return self.training

    def total_incidence(self, profiles: Profiles, cause: int, weights: Array, times: Array) -> Total:
        return self.pooled.total(times, joined(self._covariates, profiles.matrices), cause, weights)

    def linearised(self, profiles: Profiles, cause: int, times: Array) -> Iterator[Linear]:
        path = SievePath(self.pooled, joined(self._covariates, profiles.matrices), cause, incidence=True)
        return map(path.linearised, times)

    def versions(self) -> list[IncidenceModel]:
        twins = [copy.copy(self) for _ in self.pooled.versions]
        for twin, version in zip(twins, self.pooled.versions):
            twin.pooled = version
        return list(twins)

    def _later_warnings(self, covariates: Array) -> LaterWarnings:
        """The warning for whoever reads a profile's curve after its incidences have reached a sum of 1."""
        model = self.pooled.centre
        if model.total(np.inf, covariates)[0] <= SUM_AT_LIMIT:
            return ()
        stop = model.ceilings(covariates)[0][0]
        after = stop if stop > model.spline.first else model.spline.origin
        return ((after, f"By time {stop:.4g}, {STOPPED}"),)

    def _curves(self, profile: Profiles, causes: list[int], incidence: bool) -> Iterator[Estimate]:
        covariates = joined(self._covariates, profile.matrices)
        later_warnings = self._later_warnings(covariates)
        for cause in causes:
            path = SievePath(self.pooled, covariates, cause, incidence)
            band_range = central_range(self._process.times, self._process.events(cause))
            yield Estimate(path, band_range, path.imputed(), later_warnings)


@dataclass(frozen=True, eq=False)
class OddsRateRule(RiskRule, tag="odds-rate rule"):
    """An export's risks under each cause's odds rate. As in the fit, they stop once their sum reaches 1."""

    rates: Array
    has_steps = True

    def risks(self, baselines: Array, predictors: Array) -> Array:
        odds = odds_of(predictors)[:, :, None] * baselines[:, None]
        steps = np.diff(-np.expm1(-log1p_over(odds, self.rates[:, None, None])), prepend=0.0)

        # Count the part of each step that still fits below a sum of 1.
        totals = steps.sum(axis=0)
        room = np.maximum(1 - totals.cumsum(axis=1) + totals, 0)
        return (steps * ratio(np.minimum(room, totals), totals)).cumsum(axis=2)

    def describe(self) -> dict[str, str]:
        return {
            "odds rate r": ", ".join(f"{rate:g}" for rate in self.rates),
            "u": "baseline * exp(lp)",
            "risk": "1 - (1 + r * u) ** (-1 / r), or 1 - exp(-u) if r is 0, until the causes' risks sum to 1",
        }


def joined(covariates: Covariates, matrices: Matrices) -> Array:
    """Every cause's covariates in one matrix, in the order of `Covariates.columns`."""
    columns = [values for values, _, _ in covariates.columns(matrices).values()]
    return np.reshape(columns, (len(columns), len(matrices[0]))).T
