"""What a fitted model must answer, for its fitter to give curves and predictions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpkit._storage import Stored
from cpkit.fitting.average import Average, Linear, Population, Total
from cpkit.fitting.cohort import TrainingRows
from cpkit.fitting.risk_equation import RiskRule
from cpkit.inference.imputed import Imputed
from cpkit.inference.paths import Path, as_steps
from cpkit.inference.reporting import Pointwise
from cpkit.inputs.covariates import Matrices, Profiles
from cpkit.numerics.arrays import Array

LaterWarnings = tuple[tuple[float, str], ...]


class Estimate(NamedTuple):
    """A curve, short of how it is reported. `pointwise` and `later_warnings` are as in its `Reporting`."""

    path: Path
    band_range: tuple[float, float]
    pointwise: Pointwise | None = None
    later_warnings: LaterWarnings = ()


class IncidenceModel(Stored, ABC):
    """A model of each cause's incidence given covariates. Causes are indexes, and times are sorted and distinct.

    Attributes
    ----------
    timeline : ndarray
        The default times of a prediction.
    last_times : ndarray
        The end of follow-up in each stratum.
    log_likelihood : float
    """

    hazard_name = "Cumulative subdistribution hazard"
    show_progress = False
    is_step = True  # whether incidence changes only on the timeline

    timeline: Array
    last_times: Array
    log_likelihood: float

    @abstractmethod
    def incidence_curves(self, profile: Profiles, causes: list[int]) -> Iterator[Estimate]:
        """One profile's cumulative incidence of each cause."""

    @abstractmethod
    def hazard_curve(self, profile: Profiles, cause: int) -> Estimate:
        """One profile's cumulative hazard."""

    @abstractmethod
    def incidences(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        """Cumulative incidences, of shape (causes, times, profiles)."""

    @abstractmethod
    def hazards(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        """Cumulative hazards, of shape (causes, times, profiles)."""

    @abstractmethod
    def log_partial_hazard(self, profiles: Profiles, cause: int) -> Array:
        """Each profile's log hazard ratio against the mean covariates."""

    @abstractmethod
    def total_incidence(self, profiles: Profiles, cause: int, weights: Array, times: Array) -> Total:
        """The weighted sum of the incidences of some profiles of one stratum.

        It is at the `times` or, for a model with steps, at the stratum's own failure times.
        """

    @abstractmethod
    def linearised(self, profiles: Profiles, cause: int, times: Array) -> Iterator[Linear]:
        """The incidences of some profiles of one stratum, and their influence, at each time in turn."""

    def average_incidence(
        self,
        profiles: Profiles,
        cause: int,
        population: Population,
        less: Population | None = None,
        samples: str | None = None,
    ) -> Path:
        """The mean incidence under the weights of a `population` of these profiles, `less` that under another's."""
        strata = [
            (rows, partial(self.total_incidence, profiles.take(rows), cause)) for rows in profiles.rows_by_stratum()
        ]
        populations = ((1.0, population),) if less is None else ((1.0, population), (-1.0, less))
        path = Average(strata, populations, self.timeline, samples)
        return as_steps(path) if self.is_step else path

    def risk_rules(self) -> list[RiskRule]:
        """For an export: the rules by which `baselines` may give the risks, with the simplest first."""
        raise ValueError("This kind of model cannot be exported.")

    def baselines(self, reference: Matrices, times: Array) -> list[tuple[Matrices, Array]]:
        """For an export: each cause's standardised coefficients, and the baselines of one `reference` profile.

        The baselines are causes by strata by times. A model that averages over imputations gives a pair for each.
        """
        raise NotImplementedError

    def versions(self) -> list["IncidenceModel"]:
        """If the model follows Rubin's rules, the models that give the `Imputed.versions` of a curve."""
        return []

    def imputed(self, path: Path, path_of: Callable[[Any], Path]) -> Imputed | None:
        """Any variance by Rubin's rules of a `path`, given the function that makes such a path from a model."""
        versions = tuple(map(path_of, self.versions()))
        return Imputed(path, versions) if versions else None

    def training_rows(self) -> TrainingRows | None:
        """What recognises the rows of the fit, or None if the model did not keep it."""
        return None

    def starting_at(self, start_time: float) -> "IncidenceModel | None":
        """The model given no failure by a time; None if that must be worked out from every cause's incidence."""
        return None

    def warn_if_unreliable(self, strata: Array, causes: list[int], start_time: float | None, until: float) -> None:
        """Warn of what spoils the estimates in some strata between two times.

        Some faults spoil every estimate. Those that spoil only a cause's risk are checked for the `causes`.
        """
        return None

    def restarted_by(self, start_time: float) -> "IncidenceModel":
        """The model to condition on no failure by a time: this one, unless it has a later origin by then."""
        return self

    def survival(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        """The probability of no failure, of shape (1, times, profiles), whatever the `causes`."""
        incidences = self.incidences(profiles, times, list(profiles.matrices))
        return np.maximum(1 - incidences.sum(axis=0, keepdims=True), 0)
