"""The groups' incidences, counts and contrasts at chosen times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpkit.display import style
from cpkit.exceptions import each_warning_once
from cpkit.fitting.coefficient_tables import RULES
from cpkit.inference.curve import Curve
from cpkit.inference.results import confidence_level
from cpkit.models.aalen_johansen import results as one_group
from cpkit.models.groups.equality import describe, equality_test
from cpkit.models.groups.rates import median_follow_up
from cpkit.models.groups.results import KINDS, GroupResults
from cpkit.numerics.arrays import Array


def table(results: GroupResults, times: Array, causes: list[int], kinds: tuple[str, ...] = KINDS) -> pd.DataFrame:
    """The counts, the incidences and the `kinds` of contrast, by (cause, time, group)."""
    labels = [results.cohort.causes[cause] for cause in causes]
    groups = range(len(results.groups.labels))
    with each_warning_once():
        parts = [_rows(results, times, cause, group, kinds) for cause in causes for group in groups]

    # The parts' rows run by (cause, group, time). Put time before group.
    order = np.arange(len(parts) * len(times)).reshape(len(causes), len(groups), -1).transpose(0, 2, 1).ravel()
    index = pd.MultiIndex.from_product([labels, times, results.groups.labels], names=["cause", "time", "group"])
    return pd.concat(parts).iloc[order].set_axis(index)


def as_text(results: GroupResults, numbers: pd.DataFrame, decimals: int) -> pd.DataFrame:
    """The counts, the incidence and its difference, with each estimate and its interval in one cell."""
    incidences = one_group.as_text(numbers, results.alpha, decimals)
    contrasts = one_group.interval_cells(numbers, decimals, "difference", "difference lower", "difference upper")
    return incidences.assign(**{f"difference ({confidence_level(results.alpha)} CI)": contrasts})


def header(results: GroupResults, causes: list[int]) -> dict[str, Any]:
    """The header of a summary: the data, the method, the groups, their follow-up and each cause's test."""
    groups = results.groups
    adjustment = results.adjustment
    entries = {**results.cohort.header, **adjustment.header, "reference": groups.labels[results.reference]}
    entries["small sample"] = RULES[results.small_sample]
    del entries["method"]  # of sharing unknown causes, of which there is no choice
    if results.start_time is not None:
        entries["start time"] = f"{results.start_time:g}"

    for group, (size, effective) in enumerate(zip(groups.sizes, adjustment.effective_sizes)):
        weighted = "" if np.isclose(size, effective) else f" (effective {effective:.0f})"
        entries[f"subjects in group {groups.labels[group]}"] = f"{size:.10g}{weighted}"

    entries["median follow-up"] = f"{_follow_up_text(results, None)}, by reverse Kaplan–Meier"
    for group, label in enumerate(groups.labels):
        entries[f"median follow-up in group {label}"] = _follow_up_text(results, group)

    for cause in causes:
        try:
            verdict = describe(results, equality_test(results, cause))
        except ValueError as error:  # one rare cause must not keep back the rest
            verdict = f"not made. {error}"
        entries[f"test of {style.cause_name(results.cohort.causes[cause])}"] = verdict
    return entries


def differences(results: GroupResults, times: Array) -> pd.DataFrame:
    """Each difference from the reference with its interval, by (cause, contrast)."""
    with each_warning_once():
        parts = {}
        for cause, label in enumerate(results.cohort.causes):
            for group in results.others:
                estimates = results.contrast(group, cause, "difference").at(times)
                for time, row in estimates.iterrows():
                    parts[label, f"{results.versus(group)} at {time:g}"] = row
    return pd.DataFrame(parts.values(), pd.MultiIndex.from_tuples(parts, names=["cause", "contrast"]))


@dataclass(frozen=True, eq=False)  # Dask hashes what it calls
class Estimates:
    """The incidences and their differences at fixed times, as a statistic for the bootstrap."""

    times: Array

    def __call__(self, fitter: Any) -> pd.Series:
        results = fitter._results
        parts: dict[tuple[Any, str], pd.Series] = {}
        for cause, label in enumerate(results.cohort.causes):
            groups = range(len(results.groups.labels))
            values = [results.incidence(group, cause)._estimate_at(self.times) for group in groups]
            named = {results.groups.name_of(group): values[group] for group in groups}
            named |= {results.versus(group): values[group] - values[results.reference] for group in results.others}
            parts |= {(label, name): pd.Series(each, self.times) for name, each in named.items()}
        return pd.concat(parts, names=["cause", "curve", "time"])


def _follow_up_text(results: GroupResults, group: int | None) -> str:
    median = median_follow_up(results, group)
    return f"{median:.5g}" if np.isfinite(median) else "not reached"


def _rows(results: GroupResults, times: Array, cause: int, group: int, kinds: tuple[str, ...]) -> pd.DataFrame:
    """The table's rows for one cause and group, with one for each time."""
    columns: dict[str, Any] = results.counts(group).columns(cause, times)
    columns |= _at(results, group, results.incidence(group, cause), times).to_dict("series")
    for kind in kinds:
        values = np.full((len(times), 3), np.nan)
        if group != results.reference:
            first_to_end = min(group, results.reference, key=lambda code: results.last_times[code])
            contrast = _at(results, first_to_end, results.contrast(group, cause, kind), times)
            values = contrast[["estimate", "lower", "upper"]].to_numpy(copy=True)
        if kind == "ratio":  # before a group's first failure, its ratio has no interval
            values[values[:, 0] == 0, 1:] = np.nan
        name = kind.replace("-", " ")
        columns |= zip((name, f"{name} lower", f"{name} upper"), values.T)
    return pd.DataFrame(columns)


def _at(results: GroupResults, group: int, curve: Curve, times: Array) -> pd.DataFrame:
    """A curve's values at some times. A warning of times past its end names the `group` whose follow-up ends there."""
    with results.groups.naming(group):
        return curve.at(times).reset_index(drop=True)
