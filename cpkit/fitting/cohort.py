"""What a fit keeps of its data, and how it recognises the same rows later."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpkit._storage import Stored, tagged
from cpkit.core import CountingProcess
from cpkit.exceptions import listing
from cpkit.fitting.late_entry import TinyRiskSets
from cpkit.inference.reporting import Reporting
from cpkit.inputs.covariates import Matrices
from cpkit.inputs.frames import as_names
from cpkit.inputs.intervals import IntervalSample
from cpkit.inputs.options import ABOUT, Kind
from cpkit.inputs.outcomes import CENSORED, UNKNOWN, cause_index
from cpkit.inputs.sample import Sample
from cpkit.missing.first_stage import FirstStage
from cpkit.numerics.arrays import Array, is_after

MAX_TERMS_IN_HEADER = 12  # terms of a first-stage model, in a summary

# Rows that differ in the columns of these options are treated differently by a fit.
_DISTINGUISHING_OPTIONS = (
    "entry_col",
    "weights_col",
    "eligible_col",
    "strata",
    "censoring_strata",
    "censoring_time_col",
)
NOT_THE_ROWS = (
    "These are not the rows that the model was fitted to. Pass the training data; to judge other data, use score."
)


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


class Cohort(Stored, tag="cohort"):
    """A sample's outcomes and its first stage, without its frame.

    Attributes
    ----------
    counts : ndarray
        The weight of the censored, then of the unknown causes, then of each cause.
    header : dict
        What a summary says of the data.
    """

    _entered: Array | None = None  # between visits, entry is not in the process
    _goes_on: Array | None = None  # a mask of the rows that are not their subject's last, if there are any
    _labels = _RowLabels()

    def __init__(self, sample: Sample, first_stage: FirstStage) -> None:
        self.options = sample.options
        self.causes = sample.causes
        self.first_stage = first_stage
        self.durations = first_stage.process.durations
        self.weights = sample.weights
        self.codes = sample.codes
        self.weight_type = sample.weight_type
        self._labels = _RowLabels(sample.frame.index)
        self.counts = np.bincount(sample.codes - UNKNOWN + 1, sample.subject_weights, minlength=len(sample.causes) + 2)

        name = "time" if sample.options.duration_col is None else sample.options.duration_col
        self.time_label = f"{name} (days)" if sample.in_days else f"{name}"
        self.header = self._describe(sample)
        if isinstance(sample, IntervalSample) and sample.entered.any():
            self._entered = sample.entered
        if sample.last_rows is not None:
            self._goes_on = sample.last_rows != np.arange(len(sample.codes))

    @property
    def weight_header(self) -> dict[str, str]:
        """What a result says of any weights."""
        return {"weight_type": self.weight_type} if self.weight_type else {}

    @property
    def row_index(self) -> pd.Index:
        """The frame's index; or after a pickle, which does not keep that, each row's position."""
        index = self._labels.index
        return pd.RangeIndex(len(self.codes), name="position") if index is None else index

    @property
    def entry(self) -> Array:
        """Each row's time of entry, which is 0 without delayed entry."""
        entry = self.first_stage.process.entry if self._entered is None else self._entered
        return np.zeros(len(self.durations)) if entry is None else entry

    @property
    def censored(self) -> Array:
        """A mask of the rows that end in a censoring, and not in their subject's next row."""
        censored = self.codes == CENSORED
        return censored if self._goes_on is None else censored & ~self._goes_on

    @cached_property
    def tiny_risk_sets(self) -> TinyRiskSets:
        """The failures that occurred before most subjects had entered."""
        process = self.first_stage.process
        if self._entered is not None:
            seen = self._entered < process.durations
            process = CountingProcess(
                process.durations[seen],
                process.shares[seen],
                entry=self._entered[seen],
                weights=process.counts[seen],
                frequencies=True,
            )
        return TinyRiskSets(process)

    def chosen_causes(self, cause: Any, modelled: Iterable[int] | None = None) -> list[int]:
        """The indexes of the causes that a user names by a label or a list, or by default of all those `modelled`."""
        modelled = list(range(len(self.causes)) if modelled is None else modelled)
        chosen = [cause_index(label, self.causes) for label in as_names(cause)] or modelled
        if set(chosen) - set(modelled):
            raise ValueError(
                f"Cause {cause!r} was not modelled. Use {listing(self.causes[index] for index in modelled)}, "
                "or fit without event_of_interest."
            )
        return chosen

    def single_cause(self, cause: Any, modelled: Iterable[int] | None = None) -> int:
        """The index of the one cause that a user names, which may be left out if only one was `modelled`."""
        first, *others = self.chosen_causes(cause, modelled)
        if others:
            raise ValueError(f"Name one cause: the causes are {listing(self.causes)}.")
        return first

    @property
    def estimand(self) -> dict[str, Any]:
        """The options that say how the data were read, and so what any model of them estimates."""
        options = {name: getattr(self.options, name) for name in ABOUT if ABOUT[name].kind is not Kind.MODEL}
        others = {"weight type": self.weight_type, "cause offset": self.options.cause_offset or None}
        return {name: value for name, value in (options | others).items() if value is not None}

    def reporting(
        self, *, among: Array | None = None, estimand: Mapping[str, Any] | None = None, **details: Any
    ) -> Reporting:
        """How to report a curve of these rows, or of those `among` them. By default it is a cumulative incidence.

        The `estimand` is added to the cohort's own. The `details` are other fields of `Reporting`.
        """
        n_subjects = self.counts.sum() if among is None else self.weights[among].sum()
        first_entry = self.first_entry(True if among is None else among)
        usual: dict[str, Any] = {"scale": "log-log", "quantity": "Cumulative incidence", "first_entry": first_entry}
        return Reporting(
            time_label=self.time_label,
            group_col=self.options.group_col,
            weight_type=self.weight_type,
            n_subjects=float(n_subjects),
            estimand=tuple({**(estimand or {}), "method": self.first_stage.method, **self.estimand}.items()),
            **usual | details,
        )

    def first_entry(self, among: Array | bool) -> float:
        """The time at which the first of some rows entered."""
        return float(np.min(self.entry, where=among & (self.weights > 0), initial=np.inf))

    def censoring_times(self, start_time: float | None, among: Array | bool = True) -> Array:
        """The distinct times after `start_time` at which some of the rows were censored."""
        censored = among & self.censored & (self.weights > 0)
        return np.unique(self.durations[censored & is_after(self.durations, start_time)])

    def cause_probabilities(self) -> pd.DataFrame:
        """For each failure that has weight, the probability of each cause given its record."""
        table = (self.codes[:, None] == np.arange(len(self.causes))).astype(float)
        table[self.codes == UNKNOWN] = np.nan
        self.first_stage.fill(table)
        frame = pd.DataFrame(table, self.row_index, pd.Index(self.causes, name="cause", tupleize_cols=False))
        return frame[(self.codes != CENSORED) & (self.weights > 0)]

    def _describe(self, sample: Sample) -> dict[str, Any]:
        """The header of a summary: the columns used, the counts, and how unknown causes were handled."""
        options = self.options
        header = {
            option.replace("_", " "): listing(as_names(getattr(options, option))) for option, _ in options.named()
        }
        if sample.in_days:
            header["time unit"] = "days"
        if self.weight_type:
            header["weight type"] = self.weight_type
        header |= {"number of observations": f"{self.counts.sum():.10g}", "censored": f"{self.counts[0]:.10g}"}
        header |= {**sample.failure_header(), "method": self.first_stage.method}
        for model, names in self.first_stage.terms.items():
            formula = " + ".join(names[:MAX_TERMS_IN_HEADER]) or "1"
            if len(names) > MAX_TERMS_IN_HEADER:
                formula += f" + {len(names) - MAX_TERMS_IN_HEADER} more"
            header[f"{model} model"] = formula
        header |= self.first_stage.header
        if sample.censoring_design is not None:
            header["censoring model"] = " + ".join(sample.censoring_design.encoder.terms)
        if options.cause_offset:
            header["cause offset"] = str(dict(options.cause_offset))
        if sample.clusters is not None:
            header["number of clusters"] = f"{sample.clusters.max() + 1}"
        if sample.matched_sets is not None:
            header["small strata, each one unit"] = f"{sample.small_strata.sum()} of {len(sample.strata)}"
        return header


@tagged("training rows")
class TrainingRows(NamedTuple):
    """What tells the rows of a fit apart, besides their times."""

    digest: Array
    matrices: Matrices

    def columns(self) -> list[Array]:
        """The digest and the columns of the matrices. A matrix that several causes share is given once."""
        distinct = {id(matrix): matrix for matrix in self.matrices.values()}
        return [self.digest, *(column for matrix in distinct.values() for column in matrix.T)]


def row_digest(sample: Sample, first_stage_columns: list[Hashable]) -> Array:
    """A number that differs between rows which the fit treats differently, times and covariates apart."""
    names = [name for option, name in sample.options.named() if option in _DISTINGUISHING_OPTIONS]
    names += [name for name in first_stage_columns if name in sample.frame]
    if sample.censoring_design is not None:
        names += list(sample.censoring_design.typical)
    digest = pd.util.hash_pandas_object(sample.frame[names], index=False).to_numpy() if names else np.uint64(0)

    # Keep 20 bits of the hash, so that a float holds it exactly together with the row's outcome.
    return (digest % np.uint64(2**20)).astype(float) * (len(sample.causes) + 2) + sample.codes


def places_in_fit(sample: Sample, matrices: Matrices, cohort: Cohort, fitted: TrainingRows | None) -> Array:
    """Where each row of the sample stood in the fit. Without `fitted`, the rows must be in the fit's order."""
    places = paired_rows(sample, matrices, cohort, fitted)
    if places is None or (fitted is None and (np.diff(places) < 0).any()):
        raise ValueError(NOT_THE_ROWS)
    return places


def paired_rows(sample: Sample, matrices: Matrices, cohort: Cohort, fitted: TrainingRows | None) -> Array | None:
    """For each row of the sample, a like row of the fit; or None if these are not the fit's rows.

    Without `fitted`, the rows are known only by their outcomes and their covariates' means.
    """
    if fitted is not None:
        given = TrainingRows(row_digest(sample, cohort.first_stage.columns), matrices)
        return _match([sample.durations, *given.columns()], [cohort.durations, *fitted.columns()])
    if not all(np.allclose(sample.weights @ matrix / sample.weights.sum(), 0) for matrix in matrices.values()):
        return None
    return _match([sample.durations, sample.codes, sample.weights], [cohort.durations, cohort.codes, cohort.weights])


def _match(given: Sequence[Array], fitted: Sequence[Array]) -> Array | None:
    """Where each given row stands among the fitted ones, if both lists of columns hold the same rows in some order."""

    def same(order: Array | slice) -> bool:
        return all(np.allclose(mine, theirs[order], rtol=1e-12, atol=1e-9) for mine, theirs in zip(given, fitted))

    if len(given[0]) != len(fitted[0]):
        return None
    if same(slice(None)):
        return np.arange(len(given[0]))

    # Pair the rows by sorting both sides. Rounding keeps tiny differences from changing the order.
    order = np.empty(len(given[0]), dtype=np.intp)
    order[np.lexsort(np.round(given, 6))] = np.lexsort(np.round(fitted, 6))
    return order if same(order) else None
