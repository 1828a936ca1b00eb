"""The record of a nonparametric fit."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cpkit._storage import Stored
from cpkit.core import AalenJohansen
from cpkit.fitting.study import Study
from cpkit.models.aalen_johansen.variances import StepVariance
from cpkit.numerics.arrays import Array, last_index, lookup


@dataclass(frozen=True)
class Incidences(Stored, tag="Aalen-Johansen results"):
    """Every cause's incidence.

    Attributes
    ----------
    rubin : list of StepVariance, or None
        Each cause's variance, under proper imputation.
    event_of_interest, interest
        Its label, and its place among the causes if it occurs.
    ci_labels : list
        The names of the lower and upper limits.
    made : dict
        The tables and curves that have been asked for so far.
    start_time : float or None
        The time by which the `estimator` takes it that no failure has occurred.
    """

    study: Study
    estimator: AalenJohansen
    rubin: list[StepVariance] | None
    event_of_interest: Any
    interest: int | None
    alpha: float
    ci_labels: list[str]
    made: dict[Any, Any] = field(default_factory=dict)
    start_time: float | None = None

    @cached_property
    def last_time(self) -> float:
        return float(np.max(self.study.durations, where=self.study.weights > 0, initial=0.0))

    def question(self, until: float = np.inf) -> None:
        """Warn if the estimates up to a time rest on a tiny risk set."""
        self.study.tiny_risk_sets.question(self.start_time, until)

    def incidence_at(self, index: int | None, times: Array) -> Array:
        self.question(times.max(initial=0.0))
        if (key := ("estimate", index)) not in self.made:
            self.made[key] = self.estimator.estimate(self.estimator.events(index))
        return np.minimum(lookup(self.made[key], last_index(self.estimator.times, times)), 1.0)

    def survival_at(self, times: Array) -> Array:
        self.question(times.max(initial=0.0))
        return np.append(self.estimator.survival, 1.0)[last_index(self.estimator.times, times)]

    def survival_times(self, levels: Array) -> Array:
        """When survival first falls to each level."""
        self.question()
        reached = np.searchsorted(-self.estimator.survival, -levels * (1 + 1e-12))
        return np.append(self.estimator.times, np.inf)[reached]
