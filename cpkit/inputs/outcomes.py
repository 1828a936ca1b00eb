"""Who failed, and of what: the outcome codings that every fitter shares."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpkit._lifelines import is_cross_validating
from cpkit.exceptions import listing, suggestion, warn
from cpkit.inputs.frames import as_names, offenders
from cpkit.inputs.spelling import differences, nearly_match, reads_as_censoring, reads_as_unknown, spelling
from cpkit.inputs.values import factorise, incomplete, kind_of, plain_label, require_distinct
from cpkit.numerics.arrays import Array

CENSORED, UNKNOWN = -2, -1  # the causes are coded from 0
_MAX_CAUSES = 100
_RARE = 0.2  # a label with this share of the rows of a near match, or less, may be a slip for it


def read_outcome(
    events: pd.Series,
    causes: pd.Series | None,
    censored: Any,
    unknown: Any,
    fitted: list[Any] | None = None,
    counted: Array | bool = True,
    others: Sequence[Any] = (),
) -> tuple[Array, list[Any]]:
    """Each row's code, and the labels of the causes. New data keep, in their `counted` rows, to the `fitted` causes.

    The labels in `others` are of failures, but are no causes; they are coded as unknown.
    """
    if isinstance(unknown, Mapping) and fitted is None:
        warn(
            f"unknown= is a dict, so its keys, {listing(unknown)}, are read as wholly unknown causes and its values "
            "are ignored. For labels that stand for some of the causes, use candidates=."
        )

    # Read the options.
    censoring = censoring_labels(censored)
    unknowns = plain_labels(unknown)
    if both := [label for label in censoring if label in unknowns]:
        raise ValueError(f"{listing(both)} cannot mean both censored and unknown. Change censored= or unknown=.")

    # Read the labels. A column of measurements is refused by its first rows, before all its values are sorted.
    values = events if causes is None else causes
    if values.dtype.kind == "f" and len(pd.unique(values.to_numpy()[:10_000])) > 2 * _MAX_CAUSES:
        raise _too_many(values)
    codes, levels = factorise(values)
    if len(levels) > _MAX_CAUSES + len(censoring) + len(unknowns) + len(others):
        raise _too_many(values)
    _require_no_booleans_among(values, levels, declared=[*as_names(censored), *as_names(unknown)])
    require_distinct(values, levels)
    _require_same_spelling(values, levels, censoring, unknowns)

    # Find who failed.
    is_censored = _among(codes, levels, censoring)
    is_unknown = _among(codes, levels, [*unknowns, None])
    if causes is None:
        failed = ~is_censored
        if fitted is None and censored is None and failed.all():
            _check_no_censoring(events, [label for label in levels if label not in unknowns])
    else:
        failed = _failures(events, censoring if None in censoring else [0, *censoring])
        blanks = [label for label in levels if not spelling(label)]
        no_cause = _among(codes, levels, [0, *censoring, *blanks])
        _require_agreement(events, causes, failed=failed, unknown=is_unknown, no_cause=no_cause)

    # The causes are the labels that the known failures have.
    known = failed & ~is_unknown & ~_among(codes, levels, list(others))
    labels = [levels[code] for code in np.flatnonzero(np.bincount(codes[known], minlength=len(levels)))]
    if len(labels) > _MAX_CAUSES:
        raise _too_many(values)
    if fitted is None:
        _warn_if_censoring_is_absent(events, causes, censoring, labels)
        _warn_if_labels_are_no_causes(values, labels)
        _warn_if_rare_labels(values, labels, codes, levels)
        if unknowns and None not in unknowns:
            _warn_if_blank(values, failed & (codes < 0), unknowns)
    else:
        for code in np.unique(codes[known & counted]):
            cause_index(levels[code], fitted)  # which refuses a cause that the fit has not seen
        labels = fitted

    # Number the causes from 0. The last entry serves a missing value, whose code is -1.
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


def plain_labels(option: Any) -> list[Any]:
    """An option's label or labels as a list of plain labels, with None for a missing value."""
    return [None if pd.isna(label) else plain_label(label) for label in as_names(option)]


def censoring_labels(censored: Any) -> list[Any]:
    """The plain labels that mean censoring, given the option ``censored``."""
    return [0] if censored is None else plain_labels(censored)


def _among(codes: Array, levels: list[Any], labels: list[Any]) -> Array:
    """Whether each row has one of the `labels`, among which None stands for a missing value."""
    return np.array([label in labels for label in (*levels, None)])[codes]


def _require_no_booleans_among(values: pd.Series, levels: list[Any], declared: list[Any]) -> None:
    """Refuse a column that mixes True or False with other labels, unless ``censored`` or ``unknown`` names them."""
    is_mixed = values.dtype.kind == "O" and kind_of(values) in ("mixed", "mixed-integer", "categorical")
    if not is_mixed and not any(map(_is_boolean, levels)):
        return

    # True equals 1, so the labels are told apart by their text. That also finds them after a trip through a file.
    codes, texts = pd.factorize(values.astype(object).dropna().astype(str).to_numpy())
    named = [str(label) for label in declared]
    booleans = [code for code, text in enumerate(texts) if _is_boolean(text) and text not in named]
    others = [text for text in texts if not _is_boolean(text) and text not in named]
    if booleans and others:
        raise ValueError(
            f"Column {values.name!r} mixes the labels {listing(others)} with True or False, in "
            f"{offenders(values.dropna(), np.isin(codes, booleans))}. True says that a row failed, but not of which "
            "cause. lifelines' add_covariate_to_timeline writes Booleans over the causes: copy each subject's cause "
            "back to its last row, and give its other rows the censoring label."
        )


def _is_boolean(label: Any) -> bool:
    return isinstance(label, str) and spelling(label) in ("true", "false")


def _require_same_spelling(values: pd.Series, levels: list[Any], censoring: list[Any], unknowns: list[Any]) -> None:
    """Refuse a label that is one of ``censored`` or ``unknown``, typed in another way."""
    declared = {spelling(label): ("censored", label) for label in censoring if label is not None}
    declared |= {spelling(label): ("unknown", label) for label in unknowns if label is not None}
    if isinstance(values.dtype, pd.CategoricalDtype):  # which may hold both spellings on purpose
        for label in set(levels).intersection(censoring + unknowns):
            declared.pop(spelling(label), None)
    for label in levels:
        if spelling(label) in declared and label not in censoring + unknowns:
            option, given = declared[spelling(label)]
            raise ValueError(
                f"Column {values.name!r} has the label {label!r}, which differs from that of {option}= only in "
                f"{differences([label, given])}. Tidy the column, or say {option}={label!r}."
            )


def _too_many(values: pd.Series) -> ValueError:
    return ValueError(
        f"Column {values.name!r} has more than {_MAX_CAUSES} causes, such as {listing(values.dropna().iloc[:3])}. "
        "Check that it is the right column, or group the causes."
    )


def _check_no_censoring(events: pd.Series, labels: list[Any]) -> None:
    """Where no row has the default censoring label, refuse or warn of the codings that are likely mistakes."""
    name = events.name
    blank = events.isna().to_numpy()
    if any(isinstance(label, str) for label in labels):
        raise ValueError(
            f"Column {name!r} has the labels {listing(labels)}, and none is the censoring label 0. "
            "Give censored= the label that means censored, or censored=[] if nobody is."
        )
    if blank.any():
        raise ValueError(
            f"Column {name!r} has no censored row, and is missing in {offenders(events, blank)}. If a blank is "
            "a failure of unknown cause, say censored=0. If it means alive, say censored=float('nan')."
        )
    if set(labels) == {1, 2}:
        warn(
            f"Column {name!r} has the codes 1 and 2 but no 0, and is read as two causes with nobody censored. "
            "Say censored=1 if 1 means censored, as in R, or censored=0 to confirm."
        )
    elif name == "E" and labels == [1] and is_cross_validating():
        warn(
            "Without event_col, lifelines' k_fold_cross_validation makes every row a failure of one cause, and your "
            "outcome becomes a covariate. Give it event_col."
        )


def _failures(events: pd.Series, censoring: list[Any]) -> Array:
    """Whether each row failed, from a column that says nothing of the cause."""
    codes, levels = factorise(events)
    failed = ~_among(codes, levels, censoring)
    missing = failed & (codes < 0)
    if missing.any():
        raise incomplete(events, missing)
    failure_labels = [label for label in levels if label not in censoring]
    if len(failure_labels) > 1 or (failed.all() and failure_labels != [1]):
        raise ValueError(
            f"With cause_col, column {events.name!r} must say only whether a row failed, as 0 or 1, but it has "
            f"{listing(levels)}. Recode it, give censored=, or leave out cause_col."
        )
    return failed


def _require_agreement(events: pd.Series, causes: pd.Series, failed: Array, unknown: Array, no_cause: Array) -> None:
    """Refuse a censored row that has a cause, and a failure whose cause is the censored rows' placeholder."""
    bad = ~failed & ~unknown & ~no_cause
    if bad.any():
        raise ValueError(
            f"Column {causes.name!r} gives a cause where column {events.name!r} says censored, in "
            f"{offenders(causes, bad)}. Blank the cause or mark the row as failed."
        )
    placeholders = causes[~failed & ~unknown].unique()
    bad = failed & ~unknown & causes.isin(placeholders).to_numpy(bool)
    if bad.any():
        raise ValueError(
            f"Column {causes.name!r} has the censored rows' label where column {events.name!r} says failed, in "
            f"{offenders(causes, bad)}. Name that label in unknown= if these causes are unknown."
        )


def _warn_if_censoring_is_absent(
    events: pd.Series, causes: pd.Series | None, censoring: list[Any], labels: list[Any]
) -> None:
    """Warn of a censoring label, other than 0, that neither column has."""
    absent = [label for label in censoring if label != 0]
    if not absent:
        return
    for values in (events, causes):
        if values is not None:
            codes, levels = factorise(values)
            absent = [label for label in absent if not _among(codes, levels, [label]).any()]
    if shown := listing(np.nan if label is None else label for label in absent):
        warn(
            f"No row of column {events.name!r} has the censoring label {shown}, and each of "
            f"{listing(labels)} counts as a cause. Correct censored=, or say censored=[] if nobody is censored."
        )


def _warn_if_rare_labels(values: pd.Series, labels: list[Any], codes: Array, levels: list[Any]) -> None:
    """Warn of a rare cause whose label looks like a slip for a common one."""
    words = [label for label in labels if isinstance(label, str)]
    counts = dict(zip(levels, np.bincount(codes + 1)[1:])) if words else {}
    for label in words:
        common = (other for other, count in counts.items() if counts[label] <= _RARE * count)
        if matches := [other for other in common if nearly_match(label, other)]:
            warn(
                f"Column {values.name!r} has the label {label!r} in {counts[label]} of its rows, which is taken as a "
                f"cause of its own. If it is a slip for {matches[0]!r}, correct it."
            )


def _warn_if_blank(values: pd.Series, blank: Array, unknowns: list[Any]) -> None:
    if blank.any():
        warn(
            f"Column {values.name!r} is blank in {offenders(values, blank)}. Blanks are taken as failures of unknown "
            f"cause, like {listing(unknowns)}. To confirm it, add float('nan') to the list in unknown=; if they mean "
            "alive, add it to the list in censored=."
        )


def _warn_if_labels_are_no_causes(values: pd.Series, labels: list[Any]) -> None:
    if suspects := [label for label in labels if reads_as_censoring(label)]:
        warn(
            f"Column {values.name!r} has the label {listing(suspects)}, which is taken as a cause of failure. "
            "If it means that follow-up ended without one, add it to the list in censored=."
        )
    if suspects := [label for label in labels if reads_as_unknown(label, labels)]:
        warn(
            f"Column {values.name!r} has the label {listing(suspects)}, which is taken as a cause of its own. "
            f"If it means that the cause is unknown, say unknown={suspects[0] if len(suspects) == 1 else suspects!r}."
        )
