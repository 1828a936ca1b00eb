"""A frame as checked arrays: everything about the rows but their covariates."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.constants import FEW_CLUSTERS, FEWEST_SMALL_STRATA
from cpkit.core import CensoringModel, CountingProcess
from cpkit.exceptions import one_of, warn
from cpkit.inputs import matching, subjects
from cpkit.inputs.faults import naming_all_faults
from cpkit.inputs.frames import as_names, offenders, read_frame
from cpkit.inputs.options import Options
from cpkit.inputs.outcomes import CENSORED, UNKNOWN, read_outcome
from cpkit.inputs.records import LabelMeanings
from cpkit.inputs.strata import Strata
from cpkit.inputs.values import flags, identifiers, is_timedelta, non_negative, to_numbers
from cpkit.numerics.arrays import MAX_CELLS, Array, in_order, repeat_rows, require_room, tied_follow_up


class Sample(Stored, tag="sample"):
    """The rows of a frame, in the frame's order.

    Parameters
    ----------
    data : DataFrame
    options : Options
    fitted_causes : list, optional
        Given for new data, which must keep to a fitted model's causes.

    Attributes
    ----------
    codes : ndarray
        The index of each row's cause among `causes`, or `CENSORED` or `UNKNOWN`, as recorded.
    records : Records
        What the labels say of the true causes. A label that stands for several has the code `UNKNOWN`.
    eligible : ndarray
        The failures, with weight, whose cause could have been unknown.
    last_rows : ndarray or None
        With start–stop rows, the last row of each row's subject.
    small_strata : ndarray of shape (strata,)
        Which strata are too small for their subjects to be the independent units.
    matched_sets : ndarray or None
        The units that the small strata make, as `CountingProcess` takes them.
    censoring, censoring_design
        The model for censoring that its processes have, and the `Design` of any ``censoring_formula``.
    """

    censoring: CensoringModel | None = None
    censoring_design: Any = None

    def __init__(self, data: Any, options: Options, fitted_causes: list[Any] | None = None) -> None:
        self.frame = read_frame(data)
        with naming_all_faults(self.frame, options.needs):
            self._read(self.frame, options, fitted_causes)

    def _read(self, frame: Any, options: Options, fitted_causes: list[Any] | None) -> None:
        options = options.resolved(frame)
        self.options = options

        # Who failed, and of what.
        counted = options.weights_col is None or to_numbers(frame[options.weights_col]) != 0
        meanings = LabelMeanings(options)
        recorded = frame[options.event_col if options.cause_col is None else options.cause_col]
        values = meanings.renamed(recorded)
        self.codes, self.causes = self._read_outcome(values, meanings.others, counted, fitted_causes)
        self.failed = self.codes != CENSORED

        # When each row was at risk, and in which strata.
        self.in_days = self._read_unit()
        self.durations, self.entry = self._read_follow_up()
        self.strata = Strata(frame, as_names(options.strata), "strata")
        self.censoring_strata = Strata(frame, as_names(options.censoring_strata), "censoring_strata")

        # The subjects, their weights, and the units that are independent.
        self.subjects = self.last_rows = None
        if options.id_col is not None:
            self.subjects = identifiers(frame[options.id_col])
            self.last_rows = subjects.last_rows(
                frame[options.id_col], self.subjects, self.entry, self.durations, self.failed
            )
        self.weights, self.frequencies = self._read_weights()
        self.clusters = self._read_clusters(quiet=fitted_causes is not None)
        self.small_strata, self.matched_sets = self._match()

        # What is known of each failure's cause. This needs the weights, as a row without weight is absent.
        self.eligible = self._read_eligible()
        if fitted_causes is None:
            self._drop_weightless_causes()
        self.records = meanings.records(values, self.codes, self.causes, self.weights > 0)
        if fitted_causes is None:
            meanings.warn_if_unsound(recorded)

    @property
    def has_unknown(self) -> bool:
        """Whether any failure's cause is in doubt: unknown, one of a set, or perhaps misrecorded."""
        return bool(self.records.take(self.eligible).in_doubt.any())

    @property
    def has_partly_known(self) -> bool:
        """Whether any failure's record says something of its cause, but leaves it in doubt."""
        records = self.records.take(self.eligible)
        return bool((records.in_doubt & records.informative).any())

    def failure_header(self) -> dict[str, str]:
        """The weight of the failures with each kind of record, under the names that summaries give them."""
        records = self.records
        table = self.options.misclassification

        # The kinds are moved up by 1, so that an unknown cause comes first.
        totals = np.bincount(records.kinds[self.failed] + 1, self.subject_weights[self.failed], records.table.shape[1])
        how = "of cause" if table is None else "recorded as"
        counts = {f"failures {how} {cause}": total for cause, total in zip(self.causes, totals[1:])}
        counts |= {f"failures recorded as {name}": totals[kind + 1] for kind, name in records.names.items()}
        counts["failures of unknown cause"] = totals[0]

        header = {name: f"{count:.10g}" for name, count in counts.items()}
        if table is not None and records.influence:
            header["misclassification"] = f"estimated from {table.astype(float).sum().sum():g} validated failures"
        elif table is not None:
            header["misclassification"] = "known probabilities"
        return header

    @property
    def weight_type(self) -> str | None:
        if self.options.weights_col is None:
            return None
        return "frequency" if self.frequencies else "sampling"

    @property
    def counts(self) -> Array | None:
        """The weights, if they count identical rows."""
        return self.weights if self.frequencies else None

    @property
    def subject_counts(self) -> Array:
        """How many subjects each row is. A sampling weight does not make a row more than one."""
        return subjects.count_subjects(self.weights, self.frequencies)

    @property
    def failure_times(self) -> Array:
        """The times of the failures that have weight, in the order of the rows."""
        return self.durations[self.failed & (self.weights > 0)]

    @property
    def subject_weights(self) -> Array:
        """The weights, with each subject counted on its last row alone."""
        return self.weights if self.last_rows is None else self.weights * (self.last_rows == np.arange(len(self.codes)))

    def at_risk_of(self, cause: int) -> Array:
        """The weights by which a table counts those who could fail of a cause."""
        return self.subject_weights

    def tie_breakers(self) -> list[Array]:
        """What, besides covariates, can differ between subjects who fail at one time."""
        if self.entry is None:
            return [self.weights]
        if self.last_rows is None:
            return [self.weights, self.entry]
        first_entry = self.entry.copy()
        np.minimum.at(first_entry, self.last_rows, self.entry)
        return [self.weights, first_entry]

    def process(self, strata: Array | None = None) -> CountingProcess:
        """The counting process, by default in the sample's strata. Unknown causes are shared equally for now."""
        n_causes = max(1, len(self.causes))
        require_room(len(self.codes), n_causes, "The event shares", "Group the causes.")
        shares = (self.codes == np.arange(n_causes)[:, None]) + (self.codes == UNKNOWN) / n_causes
        process = CountingProcess(
            self.durations,
            shares.T,
            entry=self.entry,
            weights=self.weights,
            frequencies=self.frequencies,
            strata=self.strata.labels() if strata is None else strata,
            subjects=self.subjects,
            clusters=self.clusters,
            matched_sets=self.matched_sets,
            censoring_strata=None if self.options.censoring_strata is None else self._censoring_labels(),
            _order=self._exit_order,
        )
        # One copy of each array is enough.
        self.durations = process.durations
        self.weights = process.weights
        return process.with_censoring(self.censoring)

    @cached_property
    def _exit_order(self) -> Array:
        """The rows in order of exit. Every process of the sample shares this one sort."""
        return in_order(self.durations)[0]

    def _censoring_labels(self) -> Any:
        """Each row's censoring stratum. An empty list of columns makes one stratum of all."""
        return self.censoring_strata.labels() if self.censoring_strata.columns else self.censoring_strata.codes

    def expanded(self) -> "Sample":
        """Frequencies as repeated rows, so that each copy of a row can have its own imputed cause, or its own fold."""
        if not self.frequencies or not self.has_unknown:
            return self
        options = self.options
        if self.weights.sum() > MAX_CELLS / 25:
            raise ValueError(
                f"Imputation and cross-fitting need one row a subject, and column {options.weights_col!r} counts "
                "too many. Use the default method and cause_model: they are the limit of infinitely many imputations."
            )
        for option, name in options.named():
            if name == options.weights_col and option != "weights_col":
                raise ValueError(
                    f"Imputation and cross-fitting repeat each row by its frequency, so column {name!r} cannot serve "
                    f"both weights_col and {option}. Give {option} a copy of that column."
                )

        # Each copy is a subject of its own, with a weight of 1.
        counts = self.weights.astype(np.intp)
        rows, copy_number = repeat_rows(counts)
        frame = self.frame.iloc[rows].copy()
        frame[options.weights_col] = 1.0
        if self.subjects is not None:
            frame[options.id_col] = self.subjects[rows] * counts.max() + copy_number
        sample = copy.copy(self)
        Sample.__init__(sample, frame, options, self.causes)

        # The copies stay in one cluster, even if its column was that of the subjects.
        if self.clusters is not None and options.cluster_col == options.id_col:
            sample.clusters = self.clusters[rows]
            sample.small_strata, sample.matched_sets = Sample._match(sample)
        return sample

    def _read_outcome(
        self, values: pd.Series, others: list[Any], counted: Array | bool, fitted_causes: list[Any] | None
    ) -> tuple[Array, list[Any]]:
        """Each row's code and the causes, given the `values` that name them. The labels in `others` are no causes."""
        options = self.options
        return read_outcome(
            events=values if options.cause_col is None else self.frame[options.event_col],
            causes=None if options.cause_col is None else values,
            censored=options.censored,
            unknown=options.unknown,
            fitted=fitted_causes,
            counted=counted,
            others=others,
        )

    def _read_unit(self) -> bool:
        """Whether the times are timedeltas, as all of them or none must be."""
        options = self.options
        names = (options.lower_bound_col, options.time_col, options.entry_col, options.censoring_time_col)
        columns = [self.frame[name] for name in names if name is not None]
        in_days = {values.name: is_timedelta(values) for values in columns}
        if not any(in_days.values()):
            return False
        for values in columns:
            # Zeros, blanks and infinities mean the same in any unit.
            if not in_days[values.name] and np.nan_to_num(to_numbers(values), posinf=0).any():
                raise ValueError(
                    f"Column {values.name!r} has plain numbers, where other times are timedeltas. Use one unit."
                )
        return True

    def _read_follow_up(self) -> tuple[Array, Array | None]:
        """The exits and any entries, with the ties that rounding has broken restored."""
        exits = non_negative(self.frame[self.options.duration_col])
        if self.options.entry_col is None:
            self._exit_order = in_order(exits)[0]
            return tied_follow_up(exits, None, self._exit_order)
        values = self.frame[self.options.entry_col]
        exits, entry = tied_follow_up(exits, non_negative(values))
        bad = exits <= entry
        if bad.any():
            raise ValueError(
                f"Column {values.name!r} is not before column {self.options.time_col!r} in {offenders(values, bad)}. "
                "A row is at risk on (entry, exit]: correct or drop those rows."
            )
        return exits, entry

    def _read_weights(self) -> tuple[Array, bool]:
        """The weights, and whether they are frequencies."""
        options = self.options
        weight_type = one_of("weight_type", options.weight_type, ("frequency", "sampling", None))
        if options.weights_col is None:
            if weight_type is not None:
                raise ValueError("weight_type describes weights, but none were given.")
            return np.ones(len(self.codes)), False
        values = self.frame[options.weights_col]
        weights = non_negative(values)
        if not weights.any():
            raise ValueError(f"Column {values.name!r} is zero in every row, which leaves no data.")

        # Whole numbers are frequencies, unless the user says otherwise.
        fractional = weights != np.floor(weights)
        if weight_type == "frequency" and fractional.any():
            raise ValueError(
                f"Frequencies must be whole numbers, but column {values.name!r} is not in "
                f"{offenders(values, fractional)}. Say weight_type='sampling'."
            )
        frequencies = weight_type != "sampling" and not fractional.any()
        if frequencies and weight_type is None and weights.max() > 1:
            warn(
                f"Column {values.name!r} holds whole numbers, which are taken to count identical rows. If they are "
                "sampling weights, the standard errors are too small. Say weight_type='frequency' or 'sampling'."
            )
        if frequencies and self.last_rows is not None:
            remedy = "A frequency counts whole subjects: make it constant, or say weight_type='sampling'."
            subjects.require_constant(self.frame[options.id_col], self.last_rows, weights, values.name, remedy)
        return weights, frequencies

    def _read_clusters(self, quiet: bool) -> Array | None:
        """Each row's cluster. With `quiet`, as for new data, there may be any number of clusters."""
        name = self.options.cluster_col
        if name is None:
            return None
        clusters = identifiers(self.frame[name])
        if self.last_rows is not None:
            remedy = "Put each subject in one cluster."
            subjects.require_constant(self.frame[self.options.id_col], self.last_rows, clusters, name, remedy)
        count = np.count_nonzero(np.bincount(clusters, self.weights))
        if count < 2 and not quiet:
            raise ValueError(f"Column {name!r} has only one cluster, which gives no standard errors. Leave it out.")
        if count < FEW_CLUSTERS and not quiet:
            warn(f"Column {name!r} has only {count} clusters, so the standard errors are likely to be too small.")
        return clusters

    def _match(self) -> tuple[Array, Array | None]:
        """Which strata are small, and the matched sets that they make."""
        if len(self.strata) < FEWEST_SMALL_STRATA:
            return np.zeros(len(self.strata), dtype=bool), None
        is_small = matching.small_strata(self.strata.codes, self.subjects, self.subject_counts)
        own_units = self.subjects if self.clusters is None else self.clusters
        return is_small, matching.matched_sets(self.strata.codes, is_small, own_units)

    def _read_eligible(self) -> Array:
        """A mask of the failures, with weight, whose cause could have been unknown."""
        counted = self.failed & (self.weights > 0)
        if self.options.eligible_col is None:
            return counted
        values = self.frame[self.options.eligible_col]
        eligible = flags(values, needed=self.failed)
        bad = ~eligible & (self.codes == UNKNOWN)
        if bad.any():
            raise ValueError(
                f"The cause is unknown where column {values.name!r} says that it could not be, in "
                f"{offenders(values, bad)}. Mark those rows as eligible, or give their causes."
            )
        return eligible & counted

    def _drop_weightless_causes(self) -> None:
        """Drop each cause whose failures all have no weight, and number the other causes again."""
        if self.weights.all():
            return
        known = self.codes >= 0
        present = np.bincount(self.codes[known], self.weights[known], len(self.causes)) > 0
        self.codes[known] = np.where(present, np.cumsum(present) - 1, UNKNOWN)[self.codes[known]]
        self.causes = [cause for cause, kept in zip(self.causes, present) if kept]
