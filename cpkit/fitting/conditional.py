"""Incidence given no failure by some time, from a model of each cause's incidence since the origin."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cpkit._storage import Stored
from cpkit.constants import NO_SURVIVORS
from cpkit.core import InfluenceFunction
from cpkit.exceptions import warn
from cpkit.fitting.average import Linear, Total
from cpkit.fitting.incidence_model import Estimate, IncidenceModel
from cpkit.inference.imputed import pool_imputations
from cpkit.inference.paths import Path, as_steps
from cpkit.inputs.covariates import Profiles
from cpkit.numerics.arrays import Array, is_after, scale_rows
from cpkit.numerics.low_rank import LowRank


class Conditional(IncidenceModel, tag="conditional model"):
    """``(F(t) − F(s))/S(s)`` after the start s, where S is one less the sum of every cause's F."""

    def __init__(self, model: IncidenceModel, start_time: float) -> None:
        self._model = model
        self._start = start_time
        self.is_step = model.is_step
        self.show_progress = model.show_progress
        self.timeline = model.timeline
        self.last_times = model.last_times
        self.log_likelihood = model.log_likelihood

    def incidence_curves(self, profile: Profiles, causes: list[int]) -> Iterator[Estimate]:
        return self._curves(profile, causes, as_hazard=False)

    def hazard_curve(self, profile: Profiles, cause: int) -> Estimate:
        return next(self._curves(profile, [cause], as_hazard=True))

    def incidences(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        later = is_after(times, self._start)
        values = self._model.incidences(profiles, np.r_[self._start, times[later]], list(profiles.matrices))
        survival = 1 - values[:, 0].sum(axis=0)
        nobody = survival < NO_SURVIVORS
        if nobody.any():
            warn(f"{self._nobody_left(f'{nobody.sum()} of the rows')} Their predictions are NaN.")
        incidences = np.zeros((len(causes), len(times), len(survival)))
        incidences[:, later] = (values[causes, 1:] - values[causes, :1]) / np.where(nobody, np.nan, survival)
        return incidences

    def hazards(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        return _hazard(self.incidences(profiles, times, causes))

    def log_partial_hazard(self, profiles: Profiles, cause: int) -> Array:
        raise ValueError("Subdistribution hazards are proportional only from the origin. Leave out start_time.")

    def total_incidence(self, profiles: Profiles, cause: int, weights: Array, times: Array) -> Total:
        before, survival = self._at_start(profiles, cause)
        nobody = np.isnan(survival.values)
        if nobody.any():
            raise ValueError(f"{self._nobody_left(f'{nobody.sum()} of the rows')} Choose an earlier start_time.")

        # Σ w·F(t)/S(s) is the model's own total, under the weights w/S(s).
        weights = weights / survival.values
        estimate, influence, (left, right) = self._model.total_incidence(profiles, cause, weights, times)
        assert influence.times is not None
        times = influence.times
        later = is_after(times, self._start)

        # The table of conditional incidences has one more column in each factor, which subtracts F(s).
        table = LowRank(
            scale_rows(1 / survival.values, np.column_stack([left, before.values])),
            scale_rows(later, np.column_stack([right, -np.ones(len(times))])),
        )

        # Add the influence through F(s) and S(s), by the quotient rule that `linearised` shows.
        slopes = table.total(scale_rows(weights, survival.jacobian)) + np.outer(later, weights @ before.jacobian)
        influence = influence * later + survival.influence.chain(-slopes, times)
        return Total((estimate - weights @ before.values) * later, influence, table)

    def versions(self) -> list[IncidenceModel]:
        return [Conditional(version, self._start) for version in self._model.versions()]

    def linearised(self, profiles: Profiles, cause: int, times: Array) -> Iterator[Linear]:
        imputations = [version.linearised(profiles, cause, times) for version in self.versions()[1:]]
        for own, *imputed in zip(self._linearised(profiles, cause, times), *imputations):
            variances = [each.influence.chain(np.nan_to_num(each.jacobian)).variance() for each in imputed]
            yield (
                own._replace(pooled=pool_imputations([each.values for each in imputed], variances)) if imputed else own
            )

    def _linearised(self, profiles: Profiles, cause: int, times: Array) -> Iterator[Linear]:
        before, survival = self._at_start(profiles, cause)
        for later, now in zip(is_after(times, self._start), self._model.linearised(profiles, cause, times)):
            # With C = (F(t) − F(s))/S(s), the quotient rule gives dC = (dF(t) − dF(s) − C·dS(s))/S(s).
            scale = later / survival.values
            values = (now.values - before.values) * scale
            jacobian = np.hstack([now.jacobian, -before.jacobian - scale_rows(values, survival.jacobian)])
            jacobian = scale_rows(scale, jacobian)
            yield Linear(values, jacobian, InfluenceFunction.concatenate([now.influence, survival.influence]))

    def _at_start(self, profiles: Profiles, cause: int) -> tuple[Linear, Linear]:
        """A cause's F(s), and S(s), in terms of one influence. S(s) is NaN where nobody is left."""
        parts = {c: next(self._model.linearised(profiles, c, np.array([self._start]))) for c in profiles.matrices}
        influence = InfluenceFunction.concatenate([part.influence for part in parts.values()])

        own_slopes = np.hstack([part.jacobian * (c == cause) for c, part in parts.items()])
        before = Linear(parts[cause].values, own_slopes, influence)

        survival = 1 - np.sum([part.values for part in parts.values()], axis=0)
        survival_slopes = -np.hstack([part.jacobian for part in parts.values()])
        return before, Linear(np.where(survival < NO_SURVIVORS, np.nan, survival), survival_slopes, influence)

    def _curves(self, profile: Profiles, causes: list[int], as_hazard: bool) -> Iterator[Estimate]:
        """One profile's conditional incidence of each cause, or the cumulative hazard of that incidence."""
        curves = list(self._model.incidence_curves(profile, list(profile.matrices)))
        before, influence = at_start([curve.path for curve in curves], self._start)
        if 1 - before.sum() < NO_SURVIVORS:
            raise ValueError(f"{self._nobody_left('this profile')} Choose an earlier start_time.")
        for cause in causes:
            path: Path = ConditionalPath(curves[cause].path, cause, self._start, before, influence, as_hazard)
            if path.is_step:
                path = as_steps(path)
            imputed = self.imputed(path, partial(Conditional._path, profile=profile, cause=cause, as_hazard=as_hazard))
            yield Estimate(path, curves[cause].band_range, imputed, curves[cause].later_warnings)

    def _path(self, profile: Profiles, cause: int, as_hazard: bool) -> Path:
        return next(self._curves(profile, [cause], as_hazard)).path

    def _nobody_left(self, whom: str) -> str:
        return f"For {whom}, the model's incidences sum to 1 or more by time {self._start:g}, which leaves nobody."


@dataclass(frozen=True)
class ConditionalPath(Stored, tag="conditional path"):
    """One cause's conditional incidence F, or ``−log(1 − F)``. `before` is every cause's incidence at the start."""

    incidence: Path
    cause: int
    start: float
    before: Array
    before_influence: InfluenceFunction
    as_hazard: bool

    @property
    def knots(self) -> Array:
        knots = self.incidence.knots
        return np.r_[self.start, knots[is_after(knots, self.start)]]

    @property
    def is_step(self) -> bool:
        return self.incidence.is_step

    def evaluate(self, times: Array) -> tuple[Array, InfluenceFunction]:
        values, influence = self.incidence.evaluate(times)
        scale = is_after(times, self.start) / (1 - self.before.sum())
        values = (values - self.before[self.cause]) * scale

        # The slope in any cause's F(s) is values/S(s), through S(s). For this cause it is 1/S(s) less.
        by_before = values[:, None] - (np.arange(len(self.before)) == self.cause)
        influence = (influence + self.before_influence.chain(by_before, times)) * scale
        if self.as_hazard:
            return _hazard(values), influence * np.exp(_hazard(values))
        return values, influence


def at_start(incidences: list[Path], start: float) -> tuple[Array, InfluenceFunction]:
    """Every cause's incidence at one time, as a vector with its influence."""
    values, influences = zip(*(path.evaluate(np.array([start])) for path in incidences))
    return np.concatenate(values), InfluenceFunction.concatenate([each.chain([[1.0]]) for each in influences])


def _hazard(incidence: Array) -> Array:
    """The cumulative hazard −log(1 − F), kept finite where F reaches 1."""
    return -np.log1p(-np.minimum(incidence, 1 - NO_SURVIVORS))
