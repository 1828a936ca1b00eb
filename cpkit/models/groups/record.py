"""The record of a comparison of groups, and the curves that follow from it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np

from cpkit._storage import Stored
from cpkit.display import style
from cpkit.exceptions import listing, warn
from cpkit.fitting.late_entry import TinyRiskSets, read_start_time
from cpkit.fitting.study import Study
from cpkit.inference.curve import Curve, curve_of, restyled
from cpkit.inference.falls import question_fall
from cpkit.inference.paths import Steps, as_steps
from cpkit.inference.setting import Setting, central_range
from cpkit.inputs.frames import as_names
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.values import read_times
from cpkit.models.aalen_johansen.counts import Counts
from cpkit.models.aalen_johansen.tables import usual_times
from cpkit.models.groups.adjustment import Adjustment
from cpkit.models.groups.grouping import Grouping, with_strata
from cpkit.numerics.arrays import Array, is_after

KINDS = ("difference", "ratio", "time-lost")


@dataclass(frozen=True)
class Comparison(Stored, tag="group results"):
    """Every group's incidence of every cause. Groups and causes are indexes.

    Attributes
    ----------
    study : Study
        Its process has the groups as strata, and the case weights alone.
    gray_variance : str
        The kind that is valid for these data.
    start_time : float or None
        The curves are of those with no failure by then.
    made : dict
        The curves that have been asked for so far.
    """

    study: Study
    groups: Grouping
    reference: int
    adjustment: Adjustment
    gray_variance: str
    alpha: float
    small_sample: bool
    start_time: float | None = None
    made: dict[Any, Curve] = field(default_factory=dict)

    @property
    def others(self) -> list[int]:
        """The groups that are set against the reference."""
        return [group for group in range(len(self.groups.labels)) if group != self.reference]

    @property
    def modelled_columns(self) -> list[Hashable]:
        """The columns whose values enter some model."""
        return [self.groups.name, *self.adjustment.columns, *as_names(self.study.roles.auxiliary)]

    @cached_property
    def last_times(self) -> Array:
        """The end of each group's curve."""
        ends, weights = np.zeros(len(self.groups.labels)), self.adjustment.weights
        np.maximum.at(ends, self.groups.codes[weights > 0], self.study.durations[weights > 0])
        return np.full(len(ends), ends.max()) if self.adjustment.method == "regression" else ends

    @cached_property
    def usual_times(self) -> Array:
        """A few round times that every group reaches, for a summary that names none."""
        return usual_times(self.study.first_stage.process, self.start_time, self.last_times.min())

    def starting_at(self, start_time: Any) -> "Comparison":
        """The record of those with no failure by a time."""
        start = read_start_time(start_time, self.last_times.min())
        return self if start is None else replace(self, start_time=start, made={})

    def read_times(self, times: Any) -> Array:
        """The times asked for, once each and in order, or else the usual ones."""
        if not len(chosen := self.usual_times if times is None else np.unique(read_times(times))):
            raise ValueError("times must hold at least one time.")
        return chosen

    def some_causes(self, cause: Any) -> list[int]:
        """The causes named, or all."""
        causes = self.study.causes
        return [cause_index(label, causes) for label in as_names(cause)] or list(range(len(causes)))

    def one_cause(self, cause: Any) -> int:
        first, *others = self.some_causes(cause)
        if others:
            raise ValueError(f"Name one cause: the causes are {listing(self.study.causes)}.")
        return first

    def counts(self, group: int) -> Counts:
        return Counts(self.study, self.groups.codes == group, start_time=self.start_time)

    def versus(self, group: int) -> str:
        """The name of a group's contrast."""
        return f"{self.groups.name_of(group)} vs {self.groups.labels[self.reference]}"

    def incidence(self, group: int, cause: int) -> Curve:
        self.question_risk_sets(group)
        if (key := (group, cause)) not in self.made:
            path = self.adjustment.estimator.incidence(group, cause, self.start_time)
            path = _until(path, self.last_times[group])
            setting = Setting(
                "log-log",
                self.alpha,
                self._band_range(group, cause),
                float(self.last_times[group]),
                f"{self.groups.name_of(group)}, {style.cause_name(self.study.causes[cause])}",
                "Cumulative incidence",
                self.study.time_label,
                strays=self.adjustment.method == "doubly-robust",
                start_time=self.start_time,
                small_sample=self.small_sample,
                weight_type=self.study.weight_type,
                n_units=None if self.adjustment.method == "regression" else self.groups.n_units[group],
            )
            self.made[key] = curve_of(path, setting)
            if setting.strays:
                question_fall(self.made[key], "Look at plot_balance(), and revise propensity_formula.")
        return self.made[key]

    def contrast(self, group: int, cause: int, kind: str) -> Curve:
        """A group's curve against the reference's."""
        own, reference = self.incidence(group, cause), self.incidence(self.reference, cause)
        for code in (group, self.reference):
            if not self.counts(code).events(cause, self.last_times[[code]]).any():
                with self.groups.naming(code):
                    warn(
                        f"No failure is known to be of cause {self.study.causes[cause]!r}, so the curve has no sound "
                        "standard error. The intervals of its contrasts are too narrow."
                    )
        if (key := (group, cause, kind)) not in self.made:
            if kind == "ratio":
                curve = restyled(
                    own / reference.apply(_if_positive), scale="log", quantity="Cumulative incidence ratio"
                )
            elif kind == "time-lost":
                curve = restyled((own - reference).integrate(), quantity="Difference in mean time lost")
            else:
                curve = own - reference
            label = f"{self.versus(group)}, {style.cause_name(self.study.causes[cause])}"
            self.made[key] = restyled(curve, label=label)
        return self.made[key]

    def question_risk_sets(self, group: int) -> None:
        """Warn if delayed entry leaves a group's curve resting on very few."""
        if self.adjustment.method == "regression":
            self._pooled_risk_sets.question(self.start_time)
            return
        with self.groups.naming(group):
            self.study.tiny_risk_sets.question(self.start_time, strata=np.array([group]))

    @cached_property
    def _pooled_risk_sets(self) -> TinyRiskSets:
        return TinyRiskSets(with_strata(self.study.first_stage.process, None))

    @cached_property
    def _failures(self) -> Array:
        """The rows that fail after the start, in order of time."""
        process = self.study.first_stage.process
        rows = np.flatnonzero(process.failed & (process.weights > 0) & is_after(process.durations, self.start_time))
        return rows[np.argsort(process.durations[rows])]

    def _band_range(self, group: int, cause: int) -> tuple[float, float]:
        """That of the group's own failures, except that a regression's curves jump at every group's."""
        process, rows = self.study.first_stage.process, self._failures
        events = (process.weights * process.share(cause))[rows]
        own = self.groups.codes[rows] == group
        chosen = own | (self.adjustment.method == "regression" and events[own].any())
        return central_range(self.study.durations[rows][chosen], events[chosen])


def _until(path: Steps, end: float) -> Steps:
    """Held flat after `end`, where a doubly robust curve would go on moving with the other groups' failures."""
    knots = path.knots[~is_after(path.knots, end)]
    return path if len(knots) == len(path.knots) else as_steps(path, knots)


def _if_positive(values: Array) -> Array:
    return anp.where(values > 0, values, np.nan)
