"""What each column is for."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from cpkit._storage import Stored
from cpkit.inputs.frames import as_names, column, find_column

_COMPLETE = (
    "duration_col",
    "lower_bound_col",
    "entry_col",
    "weights_col",
    "cluster_col",
    "id_col",
    "strata",
    "censoring_strata",
)


@dataclass(frozen=True)
class Roles(Stored, tag="options"):
    """The options of `fit` that say how to read a frame, under their public names."""

    duration_col: Hashable = None
    lower_bound_col: Hashable = None
    upper_bound_col: Hashable = None
    event_col: Hashable = None
    cause_col: Hashable = None
    group_col: Hashable = None
    entry_col: Hashable = None
    censoring_time_col: Hashable = None
    weights_col: Hashable = None
    cluster_col: Hashable = None
    id_col: Hashable = None
    eligible_col: Hashable = None
    strata: Any = None
    censoring_strata: Any = None
    auxiliary: Any = None
    censored: Any = None
    unknown: Any = None
    candidates: Any = None
    misclassification: Any = None
    weight_type: str | None = None

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> "Roles":
        """Pick the roles out of all the options of a fit."""
        return cls(**{field.name: options[field.name] for field in fields(cls) if field.name in options})

    def named(self) -> list[tuple[str, Hashable]]:
        """Every (option, column) pair."""
        single = [(name, value) for name, value in vars(self).items() if name.endswith("_col") and value is not None]
        several = ("strata", "censoring_strata", "auxiliary")
        return single + [(option, name) for option in several for name in as_names(getattr(self, option))]

    def resolved(self, frame: pd.DataFrame) -> "Roles":
        """Check that the named columns exist, and find the duration and the event."""
        for option, name in self.named():
            column(frame, name, option)
        return self.with_outcome(frame)

    def with_outcome(self, frame: pd.DataFrame) -> "Roles":
        """With the duration and the event named, if need be by their usual names."""
        roles, taken = self, {name for _, name in self.named()}
        if self.duration_col is None and self.upper_bound_col is None:
            roles = replace(roles, duration_col=find_column(frame, "duration_col", ("time", "duration", "T"), taken))
        if self.event_col is None:
            roles = replace(roles, event_col=find_column(frame, "event_col", ("event", "status", "cause", "E"), taken))
        if roles.duration_col == roles.event_col:
            raise ValueError(f"Column {roles.event_col!r} cannot be both duration_col and event_col.")
        return roles

    def needs(self, frame: pd.DataFrame) -> dict[Hashable, bool]:
        """Each column that has a role, and whether it must have a value in every row."""
        roles = self
        with suppress(ValueError):
            roles = self.with_outcome(frame)
        return {name: option in _COMPLETE for option, name in roles.named()}

    @property
    def time_col(self) -> Hashable:
        """The column that stands for the time of failure."""
        return self.upper_bound_col if self.duration_col is None else self.duration_col

    def outcome_columns(self) -> list[Hashable]:
        return [self.duration_col, self.lower_bound_col, self.upper_bound_col, self.event_col, self.cause_col]

    def free_columns(self, frame: pd.DataFrame) -> list[Hashable]:
        """The columns that have no role."""
        taken = {name for _, name in self.named()}
        return [name for name in frame.columns if name not in taken]
