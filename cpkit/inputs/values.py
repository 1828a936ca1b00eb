"""Columns as numbers or as labels."""

import datetime
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import listing, warn
from cpkit.inputs.columns import decoded, plain_column
from cpkit.inputs.frames import offenders
from cpkit.inputs.spelling import MISSING_MARKS, differences, spelling
from cpkit.numerics.arrays import Array, as_floats

_WHOLE_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)(\.0*|,00?)?")
_DATES = {"datetime64", "datetime", "date", "period", "time"}
_DURATIONS = {"timedelta64", "timedelta"}


def kind_of(values: pd.Series) -> str:
    """What a column holds, by pandas' names, whatever its dtype."""
    return pd.api.types.infer_dtype(values, skipna=True)


def is_timedelta(values: pd.Series) -> bool:
    return kind_of(values) in _DURATIONS


def to_numbers(values: pd.Series) -> Array:
    """Floats, with NaN where a value is missing. Timedeltas become days, and unambiguous text is parsed."""
    if values.dtype.kind in "fiub":
        return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    given = values
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    kind = kind_of(values)
    if kind in _DURATIONS:
        return pd.to_timedelta(values).to_numpy() / np.timedelta64(1, "D")
    if kind in _DATES:
        raise ValueError(
            f"Column {values.name!r} holds dates, such as {values.dropna().iloc[:1].tolist()}. "
            "Subtract each subject's start date to get a duration; or if they are levels, write it in C()."
        )
    if kind == "boolean":
        return values.astype("boolean").to_numpy(dtype=float, na_value=np.nan)

    # Anything else is read as text, in which a blank is missing.
    text = values.astype("string").str.strip().fillna("")
    numbers = parse(text)
    bad = np.isnan(numbers) & text.ne("").to_numpy(bool)
    if bad.any():
        raise not_numbers(given, bad)
    return numbers


def parse(text: pd.Series) -> Array:
    """Text as floats, with NaN where it is not a plain number."""
    readable = pd.to_numeric(text.astype(object), errors="coerce").notna().to_numpy()
    numbers = np.full(len(text), np.nan)
    numbers[readable] = text.to_numpy(object)[readable].astype(float)  # pandas' own parser drops digits
    return numbers


def not_numbers(values: pd.Series, bad: Array, more: str = "") -> ValueError:
    """The error for values that are not numbers, with the remedy that suits the first of them."""
    example = str(values.iloc[int(np.argmax(bad))])
    remedy = "Remove any units and marks, so that only numbers are left."
    if re.fullmatch(r"[-+\d.,\s]*,\d+\s*", example):
        remedy = "Take out the comma, as read_csv does with decimal=',' or thousands=',', whichever it is."
    elif isinstance(values.dtype, pd.CategoricalDtype):
        remedy = "If these are Stata's value labels, give read_stata convert_categoricals=False."
    elif example.strip() == str(values.name).strip():
        remedy = "The header seems to be repeated among the rows: drop that row."
    return ValueError(f"Column {values.name!r} is not a number in {offenders(values, bad)}. {remedy}{more}")


def finite_numbers(values: pd.Series) -> Array:
    """A column as floats, none of them missing or infinite."""
    numbers = to_numbers(values)
    if not np.isfinite(numbers).all():
        raise incomplete(values, ~np.isfinite(numbers), "missing or infinite")
    return numbers


def non_negative(values: pd.Series) -> Array:
    """A column of times or weights as floats, all of them finite and none negative."""
    numbers = finite_numbers(values)
    if (numbers < 0).any():
        raise ValueError(
            f"Column {values.name!r} is negative in {offenders(values, numbers < 0)}. Correct or drop them."
        )
    return numbers


def incomplete(values: pd.Series, bad: Array, problem: str = "missing") -> ValueError:
    """The error for a column that lacks a usable value in the `bad` rows."""
    return ValueError(
        f"Column {values.name!r} is {problem} in {offenders(values, bad)}. "
        "No row is dropped silently: fill in the values or drop those rows."
    )


def plain_label(label: Any) -> Any:
    """One spelling for 1, 1.0, True, "1" and b"1", and one type for dates; other labels stay as they are."""
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, np.timedelta64):
        return pd.Timedelta(label)
    if isinstance(label, np.generic):
        label = (as_floats(label) if isinstance(label, np.floating) else label).item()
    if isinstance(label, bytes):
        label = decoded(label)
    if isinstance(label, str):
        return int(label.replace(",", ".").partition(".")[0]) if _WHOLE_NUMBER.fullmatch(label.strip()) else label
    if isinstance(label, bool) or (isinstance(label, float) and label.is_integer()):
        return int(label)
    return label


def label_order(label: Any) -> tuple[bool, Any]:
    """A sort key that puts numbers before text."""
    return (False, label) if isinstance(label, int | float) else (True, str(label))


def factorise(values: pd.Series) -> tuple[Array, list[Any]]:
    """Codes, -1 where missing, and the plain labels that occur: sorted, or in a categorical's order."""
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    codes, found = pd.factorize(values.array if values.dtype.kind in "mM" else values.values, sort=categorical)
    labels = [plain_label(label) for label in found.tolist()]
    levels = list(dict.fromkeys(labels)) if categorical else sorted(set(labels), key=label_order)

    # Several values may have one plain label, so the codes are mapped again. The last entry keeps -1 as it is.
    place = {label: code for code, label in enumerate(levels)}
    return np.array([*(place[label] for label in labels), -1])[codes], levels


def require_distinct(values: pd.Series, labels: Iterable[Any]) -> None:
    """Refuse labels of a column that are one label typed in several ways. A categorical is taken at its word."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    spellings = defaultdict(list)
    for label in dict.fromkeys(labels):
        spellings[spelling(label)].append(label)
    if clashes := [label for group in spellings.values() if len(group) > 1 for label in group]:
        raise ValueError(
            f"Column {values.name!r} has labels that differ only in {differences(clashes)}: {listing(clashes)}. "
            "Spell each in one way, as with .str.normalize('NFKC').str.strip(' .').str.lower() or .replace(); "
            "if they are distinct, use .astype('category')."
        )


def complete_labels(values: pd.Series) -> tuple[Array, list[Any]]:
    """A column's codes and plain labels, where no label may be missing, blank or misspelt."""
    codes, levels = factorise(values)
    blank = [code for code, label in enumerate(levels) if isinstance(label, str) and not label.strip()]
    bad = np.isin(codes, [-1, *blank])
    if bad.any():
        raise incomplete(values, bad)
    require_distinct(values, levels)
    if marks := [label for label in levels if isinstance(label, str) and spelling(label) in MISSING_MARKS]:
        warn(
            f"Column {values.name!r} has the label {listing(marks)}, which is taken as a level of its own. "
            "If it means a missing value, fill it in or drop those rows; if not, rename it."
        )
    return codes, levels


def identifiers(values: pd.Series) -> Array:
    """Codes for subjects or clusters, of which there can be as many as rows."""
    codes, found = pd.factorize(values.values)
    missing = codes < 0
    if missing.any():
        raise incomplete(values, missing)
    if values.dtype.kind in "fiub":
        return codes

    text = pd.Series(found).astype(str).str.strip()
    blank = text.eq("").to_numpy()[codes]
    if blank.any():
        raise incomplete(values, blank)
    clashes = text.str.casefold().duplicated(keep=False).to_numpy()
    if clashes.any():
        require_distinct(values, found[clashes])
        return pd.factorize(text)[0][codes]  # 1 and "1" are one identifier
    return codes


def known_levels(values: pd.Series, levels: list[Any]) -> Array:
    """A new column's codes, by the levels of the training data."""
    codes, found = complete_labels(values)
    place = {label: code for code, label in enumerate(levels)}
    if unseen := [label for label in found if label not in place]:
        raise ValueError(
            f"Column {values.name!r} has the level {listing(unseen)}, which the model has not seen. "
            f"Use one of {listing(levels)}."
        )
    return np.array([place[label] for label in found], dtype=np.intp)[codes]


def flags(values: pd.Series, needed: Array) -> Array:
    """A column as Booleans, which may be missing in rows where they are not `needed`."""
    codes, levels = factorise(values)
    meanings = {"0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}
    read = np.array([*(meanings.get(str(label).strip().casefold(), -1) for label in levels), -1])[codes]
    bad = needed & (read < 0)
    if bad.any():
        raise ValueError(
            f"Column {values.name!r} must be True or False (1 or 0), but is not in {offenders(values, bad)}."
        )
    return read == 1


def read_times(times: Any, name: str = "times") -> Array:
    """Times at which a curve is wanted, in any order."""
    if isinstance(times, set):
        times = sorted(times)
    elif isinstance(times, Iterator):
        times = list(times)
    if np.ndim(times) > 1:
        raise ValueError(f"{name} must be a number or a list of numbers, not a table.")
    numbers = np.asarray(times)
    if numbers.dtype.kind not in "fiu":
        numbers = to_numbers(plain_column(pd.Series(times, name=name)))
    if np.isnan(numbers).any():
        raise ValueError(f"{name} must not hold missing values.")
    return np.atleast_1d(as_floats(numbers))
