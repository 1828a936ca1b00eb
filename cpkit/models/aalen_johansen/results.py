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

RubinVariances = list[StepVariance] | None  # one for each cause, under proper imputation


@dataclass(frozen=True)
class AalenJohansenResults(Stored, tag="Aalen-Johansen results"):
    """Every cause's incidence.

    Attributes
    ----------
    rubin : list of StepVariance, or None
        Each cause's variance, under proper imputation.
    event_of_interest, interest
        The label of the event of interest, and its index among the causes, or None if it never occurs.
    ci_labels : list
        The names of the lower and upper limits.
    cache : dict
        The tables and curves that have been asked for so far.
    start_time : float or None
        The estimates are for those with no failure by this time.
    """

    cohort: Cohort
    estimator: AalenJohansen
    rubin: RubinVariances
    event_of_interest: Any
    interest: int | None
    alpha: float
    ci_labels: list[str]
    cache: dict[Any, Any] = field(default_factory=dict)
    start_time: float | None = None

    @cached_property
    def last_time(self) -> float:
        """The end of follow-up."""
        return float(np.max(self.cohort.durations, where=self.cohort.weights > 0, initial=0.0))

    def warn_if_risk_sets_are_tiny(self, until: float = np.inf) -> None:
        """Warn if the estimates up to a time rest on a tiny risk set."""
        self.cohort.tiny_risk_sets.warn_if_used(self.start_time, until)

    def incidence_at(self, index: int | None, times: Array) -> Array:
        """The incidence of the cause at `index`, without the cost of its influence."""
        self.warn_if_risk_sets_are_tiny(times.max(initial=0.0))
        key = ("estimate", index)
        if key not in self.cache:
            self.cache[key] = self.estimator.estimate(self.estimator.events(index))
        return np.minimum(lookup(self.cache[key], last_index(self.estimator.times, times)), 1.0)

    def survival_at(self, times: Array) -> Array:
        """The Kaplan–Meier probability of no failure of any cause."""
        self.warn_if_risk_sets_are_tiny(times.max(initial=0.0))
        return np.append(self.estimator.survival, 1.0)[last_index(self.estimator.times, times)]

    def survival_times(self, levels: Array) -> Array:
        """The first time at which survival is at or below each level; infinite if it never is."""
        self.warn_if_risk_sets_are_tiny()
        reached = np.searchsorted(-self.estimator.survival, -levels * (1 + 1e-12))
        return np.append(self.estimator.times, np.inf)[reached]


def usual_times(process: CountingProcess, start_time: float | None, last_time: float) -> Array:
    """A few round times before `last_time` that a twentieth of the sample reach."""
    start = start_time or (0.0 if process.entry is None else process.entry[process.weights > 0].min())
    order = np.argsort(process.durations)
    end = min(last_time, central_range(process.durations[order], process.weights[order])[1])
    if not end > start:
        end = last_time

    # Take the ticks of an axis, with their rounding errors removed.
    locator = MaxNLocator(5, steps=[1, 2, 5, 10])
    ticks = np.array([float(f"{tick:.12g}") for tick in locator.tick_values(start, end)])
    times = ticks[is_after(ticks, start) & (ticks < end)]
    return times if len(times) else np.array([end])


def distinct_times(times: ArrayLike) -> Array:
    """The times that a user asks for in a table, once each and in order."""
    chosen = np.unique(read_times(times))
    if not len(chosen):
        raise ValueError("times must hold at least one time.")
    return chosen


def incidence_table(
    results: AalenJohansenResults, curves: Mapping[int | None, Curve], times: ArrayLike | None
) -> pd.DataFrame:
    """The counts and incidences by (cause, time). The keys of `curves` are the causes' indexes."""
    cohort = results.cohort
    counts = Counts(cohort, start_time=results.start_time)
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
    counts = numbers.loc[:, :"estimate"].iloc[:, :-1]
    return counts.assign(**{f"incidence ({confidence_level(alpha)} CI)": cells})


def interval_cells(numbers: pd.DataFrame, decimals: int, *columns: str) -> list[str]:
    """Cells of the form "estimate (lower, upper)", from the three named columns. A missing estimate is a dash."""
    rows = numbers[list(columns)].to_numpy()
    return ["-" if np.isnan(row[0]) else "{:z.{d}f} ({:z.{d}f}, {:z.{d}f})".format(*row, d=decimals) for row in rows]
