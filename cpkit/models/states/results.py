"""What the Aalen–Johansen estimator of several states found, and the curves and tables that follow from it."""

from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.exceptions import each_warning_once, warn
from cpkit.fitting.cohort import Cohort
from cpkit.inference.curve import Curve
from cpkit.inputs.frames import as_names
from cpkit.models.aalen_johansen.results import distinct_times, usual_times
from cpkit.models.groups.grouping import Grouping
from cpkit.models.states.moves import Moves
from cpkit.models.states.occupation import Occupation, Start
from cpkit.models.states.steps import product_limit
from cpkit.numerics.arrays import Array


@dataclass(frozen=True)
class StateResults(Stored, tag="state results"):
    """Every state's probability in every group. Groups and states are indexes; without `groups` there is only 0.

    Attributes
    ----------
    cohort : Cohort
        Its causes are the absorbing states, and its strata are the groups.
    """

    cohort: Cohort
    moves: Moves
    groups: Grouping | None
    alpha: float
    small_sample: bool

    @property
    def n_groups(self) -> int:
        return 1 if self.groups is None else len(self.groups.labels)

    @property
    def modelled_columns(self) -> list[Hashable]:
        """The columns whose values enter some model."""
        options = self.cohort.options
        return [*as_names(options.group_col), *as_names(options.auxiliary)]

    def curves(self, group: int, start: Start) -> list[Curve]:
        """One group's curve of every state. Those of the latest start are kept."""
        if start not in self._latest:
            self._latest.clear()
        made = self._latest.setdefault(start, {})
        if group not in made:
            with self._naming(group):
                made[group] = self._curves(group, start)
        return made[group]

    def read_times(self, times: Any, start: Start) -> Array:
        """The times asked for, once each and in order, or else a few round ones that every group reaches."""
        process = self.cohort.first_stage.process
        return usual_times(process, start.time, process.last_times.min()) if times is None else distinct_times(times)

    def table(self, times: Array, start: Start) -> pd.DataFrame:
        """The numbers at risk and the probabilities, by (state, time) and any group."""
        weights = self.cohort.weights
        parts = []
        with each_warning_once():
            for group in range(self.n_groups):
                curves = self.curves(group, start)
                at_risk = self.moves.at_risk(times, weights * self._members(group, start))
                at_risk = at_risk if (weights % 1).any() else at_risk.astype(np.int64)
                with self._naming(group):
                    tables = [curve.at(times) for curve in curves]
                for table, counts in zip(tables, at_risk.T):
                    table.insert(0, "at risk", counts)
                parts.append(pd.concat(tables, keys=self.moves.states, names=["state"]))
        if self.groups is None:
            return parts[0]

        # The rows run by (group, state, time). Put the group last.
        table = pd.concat(parts, keys=self.groups.labels, names=["group"]).reorder_levels([1, 2, 0])
        return table.iloc[np.arange(len(table)).reshape(self.n_groups, -1).T.ravel()]

    def named_curves(self) -> dict[tuple[Any, str], Curve]:
        """The curves from the origin, by (state, name): each group's, and then its difference from the first."""
        curves = [self.curves(group, Start(None, None)) for group in range(self.n_groups)]
        if self.groups is None:
            return {(state, "probability"): curve for state, curve in zip(self.moves.states, curves[0])}
        names = self.groups.legend_names()
        named: dict[tuple[Any, str], Curve] = {}
        for state, (first, *others) in zip(self.moves.states, zip(*curves)):
            named |= {(state, name): curve for name, curve in zip(names, (first, *others))}
            named |= {(state, f"{name} vs {names[0]}"): curve - first for name, curve in zip(names[1:], others)}
        return named

    @cached_property
    def _latest(self) -> dict[Start, dict[int, list[Curve]]]:
        return {}

    def _naming(self, group: int) -> AbstractContextManager[None]:
        return nullcontext() if self.groups is None else self.groups.naming(group)

    def _members(self, group: int, start: Start) -> Array:
        """A mask of the rows of a group. From a state, it keeps only the subjects in that state at the start."""
        moves = self.moves
        members = moves.rows_of(group)
        if start.state is None:
            return members
        in_state = moves.followed_from(start.origin) & (moves.row_states == start.state)
        return members & (np.bincount(moves.subjects, in_state)[moves.subjects] > 0)

    def _curves(self, group: int, start: Start) -> list[Curve]:
        moves = self.moves
        members = self._members(group, start)
        if not members.any():
            assert start.state is not None
            raise ValueError(
                f"Nobody is in the state {moves.states[start.state]!r} just after time {start.origin:g}. "
                "Give a start_time at which many are."
            )
        n_subjects = moves.process.counts @ moves.one_row_each(members)
        if n_subjects == 1:
            warn("There is only one subject, so the standard errors are zero, and mean nothing.")
        n_units: Any = n_subjects
        if self.cohort.options.cluster_col is not None:
            n_units = None if self.groups is None else self.groups.n_units[group]
        hazards = moves.crude_hazards(group, None if start.state is None else members)
        return Occupation(moves, group, members, start, hazards, product_limit).curves(
            self.cohort,
            whose="" if self.groups is None else self.groups.name_of(group),
            n_units=n_units,
            alpha=self.alpha,
            small_sample=self.small_sample,
        )


@dataclass(frozen=True, eq=False)  # Dask hashes what it calls
class Probabilities:
    """The probabilities and their differences at fixed times, as a statistic for the bootstrap."""

    times: Array

    def __call__(self, fitter: Any) -> pd.Series:
        curves = fitter._results.named_curves()
        parts = {key: pd.Series(curve._estimate_at(self.times), self.times) for key, curve in curves.items()}
        return pd.concat(parts, names=["state", "curve", "time"])
