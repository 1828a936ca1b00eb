"""What a fit keeps of its data."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.core import CountingProcess
from cpkit.exceptions import listing
from cpkit.fitting.late_entry import TinyRiskSets
from cpkit.inputs.frames import as_names
from cpkit.inputs.intervals import IntervalSample
from cpkit.inputs.outcomes import CENSORED, UNKNOWN
from cpkit.inputs.sample import Sample
from cpkit.missing.first_stage import FirstStage
from cpkit.numerics.arrays import Array, is_after

MAX_NAMED = 12  # terms of a first-stage model, in a summary


def options_among(variables: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a ``fit``, from its ``locals()`` on entry."""
    return {name: value for name, value in variables.items() if name not in ("self", "df", "__class__")}


class _RowLabels(Stored, tag="row labels"):
    """A frame's index, which may identify people, and so is left out of a pickle unless it only counts the rows."""

    def __init__(self, index: pd.Index | None = None) -> None:
        self.index = index

    def __getstate__(self) -> dict[str, Any]:
        if self.index is not None and self.index.equals(pd.RangeIndex(len(self.index))):
            return {"index": pd.RangeIndex(len(self.index))}
        return {"index": None}

    def __deepcopy__(self, memo: Any) -> "_RowLabels":
        return self


class Study(Stored, tag="cohort"):
    """A sample's outcomes and its first stage, without its frame.

    Attributes
    ----------
    counts : ndarray
        The weight of the censored, then of the unknown causes, then of each cause.
    facts : dict
        What a summary says of the data.
    """

    _entered: Array | None = None  # between visits, entry is not in the process
    _labels = _RowLabels()

    def __init__(self, sample: Sample, first_stage: FirstStage, options: Mapping[str, Any]) -> None:
        self.roles, self.causes, self.first_stage = sample.roles, sample.causes, first_stage
        self.durations, self.weights, self.codes = first_stage.process.durations, sample.weights, sample.codes
        self.weight_type, self._labels = sample.weight_type, _RowLabels(sample.frame.index)
        self.counts = np.bincount(sample.codes - UNKNOWN + 1, sample.subject_weights, len(sample.causes) + 2)
        name = "time" if sample.roles.duration_col is None else sample.roles.duration_col
        self.time_label = f"{name}{' (days)' * sample.in_days}"
        self.facts = self._describe(sample, options.get("cause_offset"))
        if isinstance(sample, IntervalSample) and sample.entered.any():
            self._entered = sample.entered

    @property
    def weight_facts(self) -> dict[str, str]:
        """What a result says of any weights."""
        return {"weight_type": self.weight_type} if self.weight_type else {}

    @property
    def row_index(self) -> pd.Index:
        """The frame's index; or after a pickle, which does not keep that, each row's position."""
        index = self._labels.index
        return pd.RangeIndex(len(self.codes), name="position") if index is None else index

    @cached_property
    def tiny_risk_sets(self) -> TinyRiskSets:
        """The failures that occurred before most subjects had entered."""
        process = self.first_stage.process
        if self._entered is not None:
            seen = self._entered < process.durations
            durations, shares, counts = process.durations[seen], process.shares[seen], process.counts[seen]
            process = CountingProcess(durations, shares, entry=self._entered[seen], weights=counts, frequencies=True)
        return TinyRiskSets(process)

    def censoring_times(self, start_time: float | None, among: Array | bool = True) -> Array:
        """The distinct times after `start_time` at which some of the rows were censored."""
        censored = among & (self.codes == CENSORED) & (self.weights > 0)
        return np.unique(self.durations[censored & is_after(self.durations, start_time)])

    def cause_probabilities(self) -> pd.DataFrame:
        """For each failure that has weight, the probability of each cause given its record."""
        table, stage = (self.codes[:, None] == np.arange(len(self.causes))).astype(float), self.first_stage
        table[self.codes == UNKNOWN] = np.nan
        stage.fill(table)
        frame = pd.DataFrame(table, self.row_index, pd.Index(self.causes, name="cause", tupleize_cols=False))
        return frame[(self.codes != CENSORED) & (self.weights > 0)]

    def _describe(self, sample: Sample, offsets: Mapping[Hashable, float] | None) -> dict[str, Any]:
        roles = self.roles
        facts = {option.replace("_", " "): listing(as_names(getattr(roles, option))) for option, _ in roles.named()}
        if sample.in_days:
            facts["time unit"] = "days"
        if self.weight_type:
            facts["weight type"] = self.weight_type
        facts |= {"number of observations": f"{self.counts.sum():.10g}", "censored": f"{self.counts[0]:.10g}"}
        facts |= {**sample.record_facts(), "method": self.first_stage.method}
        for model, names in self.first_stage.terms.items():
            more = f" + {len(names) - MAX_NAMED} more" * (len(names) > MAX_NAMED)
            facts[f"{model} model"] = (" + ".join(names[:MAX_NAMED]) or "1") + more
        if offsets:
            facts["cause offset"] = str(dict(offsets))
        if sample.clusters is not None:
            facts["number of clusters"] = f"{sample.clusters.max() + 1}"
        if sample.matched_sets is not None:
            facts["small strata, each one unit"] = f"{sample.small_strata.sum()} of {len(sample.strata)}"
        return facts
