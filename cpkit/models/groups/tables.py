"""The groups' incidences, counts and contrasts at chosen times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpkit.display import style
from cpkit.exceptions import each_warning_once
from cpkit.fitting.refit import record_of
from cpkit.fitting.tables import RULES
from cpkit.inference.curve import Curve, estimate_at
from cpkit.inference.results import confidence_level
from cpkit.models.aalen_johansen.tables import interval_cells
from cpkit.models.groups.equality import describe, equality_test
from cpkit.models.groups.record import KINDS, Comparison
from cpkit.numerics.arrays import Array


def table(record: Comparison, times: Array, causes: list[int], kinds: tuple[str, ...] = KINDS) -> pd.DataFrame:
    """By (cause, time, group)."""
    labels, groups = [record.study.causes[cause] for cause in causes], range(len(record.groups.labels))
    with each_warning_once():
        parts = [_rows(record, times, cause, group, kinds) for cause in causes for group in groups]
    order = np.arange(len(parts) * len(times)).reshape(len(causes), len(groups), -1).transpose(0, 2, 1).ravel()
    index = pd.MultiIndex.from_product([labels, times, record.groups.labels], names=["cause", "time", "group"])
    return pd.concat(parts).iloc[order].set_axis(index)


def _rows(record: Comparison, times: Array, cause: int, group: int, kinds: tuple[str, ...]) -> pd.DataFrame:
    columns: dict[str, Any] = record.counts(group).columns(cause, times)
    columns |= _at(record, group, record.incidence(group, cause), times).to_dict("series")
    for kind in kinds:
        values = np.full((len(times), 3), np.nan)
        if group != record.reference:
            shorter = min(group, record.reference, key=record.last_times.__getitem__)
            found = _at(record, shorter, record.contrast(group, cause, kind), times)
            values = found[["estimate", "lower", "upper"]].to_numpy(copy=True)
        if kind == "ratio":  # before a group's first failure, its ratio has no interval
            values[values[:, 0] == 0, 1:] = np.nan
        name = kind.replace("-", " ")
        columns |= zip((name, f"{name} lower", f"{name} upper"), values.T)
    return pd.DataFrame(columns)


def _at(record: Comparison, group: int, curve: Curve, times: Array) -> pd.DataFrame:
    """A curve that ends with a group's follow-up, so that a warning of later times can name it."""
    with record.groups.naming(group):
        return curve.at(times).reset_index(drop=True)


def as_text(record: Comparison, numbers: pd.DataFrame, decimals: int) -> pd.DataFrame:
    """The counts, the incidence and its difference, with each estimate and its interval in one cell."""

    level = confidence_level(record.alpha)
    intervals = {
        f"incidence ({level} CI)": interval_cells(numbers, decimals, "estimate", "lower", "upper"),
        f"difference ({level} CI)": interval_cells(
            numbers, decimals, "difference", "difference lower", "difference upper"
        ),
    }
    return numbers.loc[:, :"estimate"].iloc[:, :-1].assign(**intervals)


def facts(record: Comparison, causes: list[int]) -> dict[str, Any]:
    """The header of a summary: the data, the method, the groups and each cause's test."""
    groups, adjustment = record.groups, record.adjustment
    header = {**record.study.facts, **adjustment.facts, "reference": groups.labels[record.reference]}
    header["small sample"] = RULES[record.small_sample]
    del header["method"]  # of sharing unknown causes, of which there is no choice
    if record.start_time is not None:
        header["start time"] = f"{record.start_time:g}"
    for group, (size, effective) in enumerate(zip(groups.sizes, adjustment.effective_sizes)):
        weighted = "" if np.isclose(size, effective) else f" (effective {effective:.0f})"
        header[f"subjects in group {groups.labels[group]}"] = f"{size:.10g}{weighted}"
    for cause in causes:
        try:
            verdict = ", ".join(describe(equality_test(record, cause)))
        except ValueError as error:  # one rare cause must not keep back the rest
            verdict = f"not made. {error}"
        header[f"test of {style.cause_name(record.study.causes[cause])}"] = verdict
    return header


def differences(record: Comparison, times: Array) -> pd.DataFrame:
    """Each difference from the reference with its interval, by (cause, contrast)."""
    with each_warning_once():
        parts = {
            (label, f"{record.versus(group)} at {time:g}"): row
            for cause, label in enumerate(record.study.causes)
            for group in record.others
            for time, row in record.contrast(group, cause, "difference").at(times).iterrows()
        }
    return pd.DataFrame(parts.values(), pd.MultiIndex.from_tuples(parts, names=["cause", "contrast"]))


@dataclass(frozen=True, eq=False)  # Dask hashes what it calls
class Estimates:
    """The incidences and their differences at fixed times, as a statistic for the bootstrap."""

    times: Array

    def __call__(self, fitter: Any) -> pd.Series:
        record = record_of(fitter)
        parts: dict[tuple[Any, str], pd.Series] = {}
        for cause, label in enumerate(record.study.causes):
            groups = range(len(record.groups.labels))
            values = [estimate_at(record.incidence(group, cause), self.times) for group in groups]
            named = {record.groups.name_of(group): values[group] for group in groups}
            named |= {record.versus(group): values[group] - values[record.reference] for group in record.others}
            parts |= {(label, name): pd.Series(each, self.times) for name, each in named.items()}
        return pd.concat(parts, names=["cause", "curve", "time"])
