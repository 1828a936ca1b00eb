"""Who failed, and of what: the outcome codings that every fitter shares."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import listing, suggestion, warn
from cpkit.inputs.frames import as_names, offenders
from cpkit.inputs.values import MISSING_MARKS, factorise, incomplete, plain_label, require_distinct, spelling
from cpkit.numerics.arrays import Array

CENSORED, UNKNOWN = -2, -1  # the causes are coded from 0
MAX_CAUSES = 100

_LOOKS_UNKNOWN = re.compile(r"unknown.*|unk|notknown|undetermined|missing|none|inf")
_LOOKS_UNKNOWN_NUMBERS = {9, 99, 999, 9999}


def read_outcome(
    events: pd.Series,
    causes: pd.Series | None,
    censored: Any,
    unknown: Any,
    fitted: list[Any] | None = None,
    counted: Array | bool = True,
) -> tuple[Array, list[Any]]:
    """Each row's code, and the labels of the causes. New data keep, in their `counted` rows, to the `fitted` causes."""
    censoring = [0] if censored is None else _labels(censored)
    unknowns = _labels(unknown)
    if both := [label for label in censoring if label in unknowns]:
        raise ValueError(f"{listing(both)} cannot mean both censored and unknown. Change censored= or unknown=.")
    values = events if causes is None else causes
    if values.dtype.kind == "f" and len(pd.unique(values.to_numpy()[:10_000])) > 2 * MAX_CAUSES:
        raise _too_many(values)
    codes, levels = factorise(values)
    if len(levels) > MAX_CAUSES + len(censoring) + len(unknowns):
        raise _too_many(values)
    require_distinct(values.name, levels)
    _require_same_spelling(values, levels, censoring, unknowns)
    is_censored, is_unknown = _among(codes, levels, censoring), _among(codes, levels, [*unknowns, None])
    if causes is None:
        failed = ~is_censored
        if fitted is None and failed.all():
            _question_no_censoring(events, [label for label in levels if label not in unknowns], censored, is_unknown)
    else:
        failed = _failures(events, [0, *censoring] if censored is None or None not in censoring else censoring)
        _require_agreement(
            events,
            causes,
            failed,
            is_unknown,
            _among(codes, levels, [0, *censoring, *(label for label in levels if not spelling(label))]),
        )

    known = failed & ~is_unknown
    labels = [levels[code] for code in np.flatnonzero(np.bincount(codes[known], minlength=len(levels)))]
    if len(labels) > MAX_CAUSES:
        raise _too_many(values)
    if fitted is None:
        _question_labels(values, labels)
    else:
        for code in np.unique(codes[known & counted]):
            cause_index(levels[code], fitted)
        labels = fitted
    recoded = np.array([*(labels.index(label) if label in labels else UNKNOWN for label in levels), UNKNOWN])
    return np.where(failed, recoded[codes], CENSORED), labels


def cause_index(cause: Any, causes: Sequence[Any]) -> int:
    """Where a cause that the user names stands among `causes`."""
    label = plain_label(cause)
    if pd.api.types.is_list_like(label) or label is pd.NA or label not in causes:
        raise ValueError(
            f"There is no cause {cause!r} here.{suggestion(cause, causes)} The causes are {listing(causes)}."
        )
    return causes.index(label)


def _labels(option: Any) -> list[Any]:
    """Plain labels, with None for a missing value."""
    return [None if pd.isna(label) else plain_label(label) for label in as_names(option)]


def _among(codes: Array, levels: list[Any], labels: list[Any]) -> Array:
    return np.array([label in labels for label in (*levels, None)])[codes]


def _require_same_spelling(values: pd.Series, levels: list[Any], censoring: list[Any], unknowns: list[Any]) -> None:
    declared = {spelling(label): "censored" for label in censoring if label is not None}
    declared |= {spelling(label): "unknown" for label in unknowns if label is not None}
    for label in levels:
        if (option := declared.get(spelling(label))) and label not in censoring + unknowns:
            raise ValueError(
                f"Column {values.name!r} has the label {label!r}, which differs from that of {option}= only in "
                f"letter case, spaces or zeros. Tidy the column, or say {option}={label!r}."
            )


def _too_many(values: pd.Series) -> ValueError:
    return ValueError(
        f"Column {values.name!r} has more than {MAX_CAUSES} causes, such as {listing(values.dropna().iloc[:3])}. "
        "Check that it is the right column, or group the causes."
    )


def _question_no_censoring(events: pd.Series, labels: list[Any], censored: Any, is_unknown: Array) -> None:
    name = events.name
    if censored is not None:
        if words := [label for label in _labels(censored) if label not in (0, None)]:
            warn(
                f"No row of column {name!r} has the censoring label {listing(words)}, so each of "
                f"{listing(labels)} counts as a cause. If nobody is censored, say censored=[]."
            )
    elif any(isinstance(label, str) for label in labels):
        raise ValueError(
            f"Column {name!r} has the labels {listing(labels)}, and none is the censoring label 0. "
            "Give censored= the label that means censored, or censored=[] if nobody is."
        )
    elif (blank := events.isna().to_numpy()).any():
        raise ValueError(
            f"Column {name!r} has no censored row, and is missing in {offenders(events, blank)}. If a blank is "
            "a failure of unknown cause, say censored=0. If it means alive, say censored=float('nan')."
        )
    elif set(labels) == {1, 2}:
        warn(
            f"Column {name!r} has the codes 1 and 2 but no 0, and is read as two causes with nobody censored. "
            "Say censored=1 if 1 means censored, as in R, or censored=0 to confirm."
        )


def _failures(events: pd.Series, censoring: list[Any]) -> Array:
    codes, levels = factorise(events)
    failed = ~_among(codes, levels, censoring)
    if (missing := failed & (codes < 0)).any():
        raise incomplete(events, missing)
    failure_labels = [label for label in levels if label not in censoring]
    if len(failure_labels) > 1 or (failed.all() and failure_labels != [1]):
        raise ValueError(
            f"With cause_col, column {events.name!r} must say only whether a row failed, as 0 or 1, but it has "
            f"{listing(levels)}. Recode it, give censored=, or leave out cause_col."
        )
    return failed


def _require_agreement(events: pd.Series, causes: pd.Series, failed: Array, unknown: Array, no_cause: Array) -> None:
    if (bad := ~failed & ~unknown & ~no_cause).any():
        raise ValueError(
            f"Column {causes.name!r} gives a cause where column {events.name!r} says censored, in "
            f"{offenders(causes, bad)}. Blank the cause or mark the row as failed."
        )
    placeholders = causes[~failed & ~unknown].unique()
    if (bad := failed & ~unknown & causes.isin(placeholders).to_numpy(bool)).any():
        raise ValueError(
            f"Column {causes.name!r} has the censored rows' label where column {events.name!r} says failed, in "
            f"{offenders(causes, bad)}. Name that label in unknown= if these causes are unknown."
        )


def _question_labels(values: pd.Series, labels: list[Any]) -> None:
    def suspect(label: Any) -> bool:
        if isinstance(label, str):
            return spelling(label) in MISSING_MARKS or bool(_LOOKS_UNKNOWN.fullmatch(spelling(label)))
        is_code = label in _LOOKS_UNKNOWN_NUMBERS and label - 1 not in labels
        return is_code or (isinstance(label, int | float) and not 0 <= label < np.inf)

    if "censored" in map(spelling, labels):
        warn(f"Column {values.name!r} has a cause named censored. If it is none, add it to the list in censored=.")
    if suspects := [label for label in labels if suspect(label)]:
        warn(
            f"Column {values.name!r} has the label {listing(suspects)}, which is taken as a cause of its own. "
            f"If it means that the cause is unknown, say unknown={suspects[0] if len(suspects) == 1 else suspects!r}."
        )
