"""What a nonparametric fit found, and its table of incidences and counts at a few times."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.core import AalenJohansen, CountingProcess
from cpkit.fitting.cohort import Cohort
from cpkit.inference.curve import Curve
from cpkit.inference.reporting import central_range
from cpkit.inference.results import confidence_level
from cpkit.inputs.values import read_times
from cpkit.models.aalen_johansen.counts import Counts
from cpkit.models.aalen_johansen.variances import StepVariance
from cpkit.numerics.arrays import Array, is_after, last_index, lookup

Rubin = list[StepVariance] | None


@dataclass(frozen=True)
class AalenJohansenResults(Stored, tag="Aalen-Johansen results"):
    """Every cause's incidence.

    Attributes
    ----------
    rubin : list of StepVariance, or None
        Each cause's variance, under proper imputation.
    event_of_interest, interest
        Its label, and its place among the causes if it occurs.
    ci_labels : list
        The names of the lower and upper limits.
    cache : dict
        The tables and curves that have been asked for so far.
    start_time : float or None
        The time by which the `estimator` takes it that no failure has occurred.
    """

    cohort: Cohort
    estimator: AalenJohansen
    rubin: Rubin
    event_of_interest: Any
    interest: int | None
    alpha: float
    ci_labels: list[str]
    cache: dict[Any, Any] = field(default_factory=dict)
    start_time: float | None = None

    @cached_property
    def last_time(self) -> float:
        return float(np.max(self.cohort.durations, where=self.cohort.weights > 0, initial=0.0))

    def warn_if_risk_sets_are_tiny(self, until: float = np.inf) -> None:
        """Warn if the estimates up to a time rest on a tiny risk set."""
        self.cohort.tiny_risk_sets.warn_if_used(self.start_time, until)

    def incidence_at(self, index: int | None, times: Array) -> Array:
        self.warn_if_risk_sets_are_tiny(times.max(initial=0.0))
        if (key := ("estimate", index)) not in self.cache:
            self.cache[key] = self.estimator.estimate(self.estimator.events(index))
        return np.minimum(lookup(self.cache[key], last_index(self.estimator.times, times)), 1.0)

    def survival_at(self, times: Array) -> Array:
        self.warn_if_risk_sets_are_tiny(times.max(initial=0.0))
        return np.append(self.estimator.survival, 1.0)[last_index(self.estimator.times, times)]

    def survival_times(self, levels: Array) -> Array:
        """When survival first falls to each level."""
        self.warn_if_risk_sets_are_tiny()
        reached = np.searchsorted(-self.estimator.survival, -levels * (1 + 1e-12))
        return np.append(self.estimator.times, np.inf)[reached]


def usual_times(process: CountingProcess, start_time: float | None, last_time: float) -> Array:
    """A few round times before `last_time` that a twentieth of the sample reach."""
    start = start_time or (0.0 if process.entry is None else process.entry[process.weights > 0].min())
    order = np.argsort(process.durations)
    end = min(last_time, central_range(process.durations[order], process.weights[order])[1])
    end = end if end > start else last_time
    ticks = np.array([float(f"{t:.12g}") for t in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(start, end)])
    times = ticks[is_after(ticks, start) & (ticks < end)]
    return times if len(times) else np.array([end])


def incidence_table(
    results: AalenJohansenResults, curves: Mapping[int | None, Curve], times: ArrayLike | None
) -> pd.DataFrame:
    """By (cause, time), for the curve of each cause's index."""
    cohort, counts = results.cohort, Counts(results.cohort, start_time=results.start_time)
    if times is None:
        times = usual_times(cohort.first_stage.process, results.start_time, results.last_time)
    at = np.unique(read_times(times))
    parts = [
        pd.DataFrame(counts.columns(index, at) | curve.at(at).to_dict("series")) for index, curve in curves.items()
    ]
    causes = [results.event_of_interest if index is None else cohort.causes[index] for index in curves]
    return pd.concat(parts, keys=causes, names=["cause"])


def as_text(numbers: pd.DataFrame, alpha: float, decimals: int) -> pd.DataFrame:
    """The counts, and each incidence with its interval in one cell."""
    cells = interval_cells(numbers, decimals, "estimate", "lower", "upper")
    return numbers.loc[:, :"estimate"].iloc[:, :-1].assign(**{f"incidence ({confidence_level(alpha)} CI)": cells})


def interval_cells(numbers: pd.DataFrame, decimals: int, *columns: str) -> list[str]:
    """From the columns of an estimate and its two limits."""
    rows = numbers[list(columns)].to_numpy()
    return ["-" if np.isnan(row[0]) else "{:z.{d}f} ({:z.{d}f}, {:z.{d}f})".format(*row, d=decimals) for row in rows]
