"""What a comparison of groups found, and the curves that follow from it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np

from cpkit._storage import Stored
from cpkit.display import style
from cpkit.exceptions import warn
from cpkit.fitting.cohort import Cohort
from cpkit.fitting.follow_up import FollowUp
from cpkit.fitting.incidence_model import LaterWarnings
from cpkit.fitting.late_entry import TinyRiskSets, read_start_time
from cpkit.inference.curve import Curve
from cpkit.inference.paths import Steps, as_steps
from cpkit.inference.reporting import central_range
from cpkit.inputs.frames import as_names
from cpkit.models.aalen_johansen.counts import Counts
from cpkit.models.aalen_johansen.results import distinct_times, usual_times
from cpkit.models.groups.adjustment import Adjustment
from cpkit.models.groups.grouping import Grouping, with_strata
from cpkit.numerics.arrays import Array, is_after

KINDS = ("difference", "ratio", "time-lost")


@dataclass(frozen=True)
class GroupResults(Stored, tag="group results"):
    """Every group's incidence of every cause. Groups and causes are indexes.

    Attributes
    ----------
    cohort : Cohort
        Its process has the groups as strata, and the case weights alone.
    gray_variance : str
        The kind that is valid for these data.
    start_time : float or None
        The curves are of those with no failure by then.
    cache : dict
        The curves that have been asked for so far.
    follow_up : FollowUp or None
        How the curves allow for censoring, unless they are a regression's.
    later_warnings : list, optional
        For each group, the warnings for whoever reads its curves after some time.
    """

    cohort: Cohort
    groups: Grouping
    reference: int
    adjustment: Adjustment
    gray_variance: str
    alpha: float
    small_sample: bool
    start_time: float | None = None
    cache: dict[Any, Curve] = field(default_factory=dict)
    follow_up: FollowUp | None = None
    later_warnings: list[LaterWarnings] | None = None

    @property
    def others(self) -> list[int]:
        """The groups that are set against the reference."""
        return [group for group in range(len(self.groups.labels)) if group != self.reference]

    @property
    def modelled_columns(self) -> list[Hashable]:
        """The columns whose values enter some model."""
        of_censoring = self.follow_up.modelled_columns if self.follow_up else []
        return [self.groups.name, *self.adjustment.columns, *of_censoring, *as_names(self.cohort.options.auxiliary)]

    @cached_property
    def last_times(self) -> Array:
        """The end of each group's curve: that of its own follow-up, or under regression that of the longest."""
        ends = self._last_exits
        return np.full(len(ends), ends.max()) if self.adjustment.method == "regression" else ends

    @cached_property
    def usual_times(self) -> Array:
        """A few round times that every group reaches, for a summary that names none."""
        return usual_times(self.cohort.first_stage.process, self.start_time, self.last_times.min())

    def starting_at(self, start_time: Any) -> "GroupResults":
        """The results for those with no failure by a time."""
        start = read_start_time(start_time, self.last_times.min())
        if start is None:
            return self
        return replace(self, adjustment=self.adjustment.starting_at(start), start_time=start, cache={})

    def read_times(self, times: Any) -> Array:
        """The times asked for, once each and in order, or else the usual ones."""
        return self.usual_times if times is None else distinct_times(times)

    def counts(self, group: int) -> Counts:
        return Counts(self.cohort, self.groups.codes == group, start_time=self.start_time)

    def versus(self, group: int) -> str:
        """The name of a group's contrast."""
        return f"{self.groups.name_of(group)} vs {self.groups.labels[self.reference]}"

    def incidence(self, group: int, cause: int) -> Curve:
        """A group's incidence of a cause, which is made once and then kept."""
        self.warn_if_risk_sets_are_tiny(group)
        key = (group, cause)
        if key not in self.cache:
            start = None if self.adjustment.is_landmark else self.start_time
            path = self.adjustment.estimator.incidence(group, cause, start)
            path = _until(path, self.last_times[group])
            reporting = self.cohort.reporting(
                among=self.groups.codes == group,
                estimand={
                    "adjustment": self.adjustment.method,
                    "target": self.cohort.options.target,
                    "the list of confounders": sorted(self.adjustment.columns, key=str),
                },
                alpha=self.alpha,
                small_sample=self.small_sample,
                label=f"{self.groups.name_of(group)}, {style.cause_name(self.cohort.causes[cause])}",
                band_range=self._band_range(group, cause),
                last_time=float(self.last_times[group]),
                last_exit=float(self._last_exits[group]),
                start_time=self.start_time,
                may_leave_range=self.adjustment.method == "doubly-robust",
                later_warnings=self.later_warnings[group] if self.later_warnings else (),
                n_units=None if self.adjustment.method == "regression" else self.groups.n_units[group],
            )
            self.cache[key] = Curve._from_path(path, reporting)
            if reporting.may_leave_range:
                self.cache[key]._warn_if_decreasing("Look at plot_balance(), and revise propensity_formula.")
        return self.cache[key]

    def contrast(self, group: int, cause: int, kind: str) -> Curve:
        """A group's curve against the reference's."""
        own = self.incidence(group, cause)
        reference = self.incidence(self.reference, cause)
        for code in (group, self.reference):
            if not self.counts(code).events(cause, self.last_times[[code]]).any():
                with self.groups.naming(code):
                    warn(
                        f"No failure is known to be of cause {self.cohort.causes[cause]!r}, so the curve has no sound "
                        "standard error. The intervals of its contrasts are too narrow."
                    )

        key = (group, cause, kind)
        if key not in self.cache:
            if kind == "ratio":
                curve = own / reference.apply(_if_positive)
                curve = curve._reported_with(scale="log", quantity="Cumulative incidence ratio")
            elif kind == "time-lost":
                curve = (own - reference).integrate()._reported_with(quantity="Difference in mean time lost")
            else:
                curve = own - reference
            label = f"{self.versus(group)}, {style.cause_name(self.cohort.causes[cause])}"
            self.cache[key] = curve._reported_with(label=label)
        return self.cache[key]

    def warn_if_risk_sets_are_tiny(self, group: int) -> None:
        """Warn if delayed entry leaves a group's curve resting on very few."""
        if self.adjustment.method == "regression":
            self._pooled_risk_sets.warn_if_used(self.start_time)
            return
        with self.groups.naming(group):
            self.cohort.tiny_risk_sets.warn_if_used(self.start_time, strata=np.array([group]))

    @cached_property
    def _last_exits(self) -> Array:
        """The end of each group's own follow-up."""
        counted = self.adjustment.weights > 0
        ends = np.zeros(len(self.groups.labels))
        np.maximum.at(ends, self.groups.codes[counted], self.cohort.durations[counted])
        return ends

    @cached_property
    def _pooled_risk_sets(self) -> TinyRiskSets:
        return TinyRiskSets(with_strata(self.cohort.first_stage.process, None))

    @cached_property
    def _failures(self) -> Array:
        """The rows that fail after the start, in order of time."""
        process = self.cohort.first_stage.process
        rows = np.flatnonzero(process.failed & (process.weights > 0) & is_after(process.durations, self.start_time))
        return rows[np.argsort(process.durations[rows])]

    def _band_range(self, group: int, cause: int) -> tuple[float, float]:
        """The span of a curve's band: the central range of the group's failures of this cause.

        A regression's curves jump at every group's failures, so all of those count if this group has any.
        """
        process = self.cohort.first_stage.process
        rows = self._failures
        events = (process.weights * process.share(cause))[rows]
        own = self.groups.codes[rows] == group
        chosen = own | (self.adjustment.method == "regression" and events[own].any())
        return central_range(self.cohort.durations[rows][chosen], events[chosen])


def _until(path: Steps, end: float) -> Steps:
    """A path held flat after `end`, where a doubly robust curve would go on moving with the other groups' failures."""
    knots = path.knots[~is_after(path.knots, end)]
    return path if len(knots) == len(path.knots) else as_steps(path, knots)


def _if_positive(values: Array) -> Array:
    """The values that are positive, and NaN for the rest, so that a ratio is never divided by zero."""
    return anp.where(values > 0, values, np.nan)
