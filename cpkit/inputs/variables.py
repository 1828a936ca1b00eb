"""Raw covariate columns: whether each is a number or a category, and how it is read again later."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.constants import MANY_LEVELS
from cpkit.exceptions import listing, warn
from cpkit.inputs.transforms import repeated_order_statistics
from cpkit.inputs.values import complete_labels, finite_numbers, kind_of, known_levels, not_numbers, parse
from cpkit.numerics.arrays import Array, lower_median

# Decimal commas, thousands marks, currencies and units; but not "1st" or "50-59", which are levels.
_QUANTITY = r"[$€£]?[-+−]?\d[\d.,'\s]*(?!st$|nd$|rd$|th$)(?:[^\W\d]|[%°$€£/^])*(?:/\w+)?"
_IF_CATEGORIES = " If they are categories, say so with .astype('category')."
_FEW_LEVELS = 10

_IDENTIFIER = re.compile(r"unnamed: \d+|index|level_0|(.*[_. ]|pat|patient|subj|subject)?id", re.IGNORECASE)


@dataclass(frozen=True)
class Variable(Stored, tag="variable"):
    """A column as the training data showed it.

    Attributes
    ----------
    levels : list or None
        Plain labels, the first of them the reference. None for a number.
    originals : array
        The levels in the column's own type. For a number it is empty, and has only that type.
    """

    name: Hashable
    levels: list[Any] | None
    originals: Any = field(compare=False)

    @classmethod
    def learn(cls, values: pd.Series, as_category: bool = False) -> tuple["Variable", Array]:
        """The variable, and its numbers or level codes."""
        try:
            return cls._learn(values, as_category)
        except ValueError as error:
            if values.isna().any() and " is missing" in str(error):
                error.args = (f"{error} To keep them, impute several data sets and combine the fits with cpkit.pool.",)
            raise

    @classmethod
    def _learn(cls, values: pd.Series, as_category: bool) -> tuple["Variable", Array]:
        if not (as_category or _is_category(values)):
            return cls(values.name, None, np.empty(0, _number_type(values))), finite_numbers(values)

        # One row of each level shows that level in the column's own type.
        codes, levels = complete_labels(values)
        examples = np.empty(len(levels), dtype=np.intp)
        examples[codes] = np.arange(len(codes))
        originals = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
        return cls(values.name, levels, originals.take(examples)), codes

    def column(self, read: Array, in_own_type: bool) -> Any:
        """The values for a formula: in the training data's type, or else as plain levels, Booleans or floats."""
        if self.levels is not None:
            if in_own_type:
                return self.originals.take(read)
            return pd.Categorical.from_codes(read, self.levels, getattr(self.originals, "ordered", False))
        if in_own_type or self.originals.dtype == bool:  # whole numbers stay floats in sums, where they could overflow
            converted = read.astype(self.originals.dtype)
            if (converted == read).all():
                return converted
        return read

    def read(self, values: pd.Series) -> Array:
        """A new column's numbers or level codes."""
        return finite_numbers(values) if self.levels is None else known_levels(values, self.levels)

    def typical(self, read: Array, counts: Array | None) -> Any:
        """The commonest level, or a median that is one of the values."""
        if self.levels is not None:
            return self.levels[np.bincount(read, counts).argmax()]
        if counts is not None:
            return float(repeated_order_statistics(read, counts, (counts.sum() - 1) // 2))
        return lower_median(read)


def _number_type(values: pd.Series) -> type:
    if kind_of(values) == "boolean":
        return bool
    return np.int64 if values.dtype.kind in "iu" else float


def _is_category(values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _holds_levels(values)
    return kind_of(values) in ("string", "mixed", "mixed-integer") and _is_words(values)


def _holds_levels(values: pd.Series) -> bool:
    """Whether a categorical holds levels, and is not a number to which Stata gave value labels."""
    categories = values.cat.categories
    words = [label for label in categories if not isinstance(label, Real)]
    n_numbers = len(categories) - len(words)
    remedy = "Read the file with convert_categoricals=False"
    if words and n_numbers > max(len(words), _FEW_LEVELS):
        warn(
            f"Column {values.name!r} is categorical, with {n_numbers} numbers beside {listing(words)}, as Stata's "
            f"value labels make it, so each number gets a coefficient of its own. {remedy}, and recode the labelled "
            "values; or if they are all levels, write it in C()."
        )
    elif not words and n_numbers > MANY_LEVELS and values.cat.ordered:
        warn(
            f"Column {values.name!r} is an ordered categorical of {n_numbers} numbers, as Stata's value labels make "
            f"it, and is used as a number. {remedy}; or for a coefficient for each level, write it in C()."
        )
        return False
    return True


def _is_words(values: pd.Series) -> bool:
    """Whether text holds levels. If it holds numbers, they must be plain ones."""
    stripped = (str(label).strip() for label in values.unique() if not pd.isna(label))
    labels = [label for label in stripped if label]
    if 0 < len(labels) <= _FEW_LEVELS and not any(mark.isdigit() for mark in "".join(labels)):
        return True

    # Plain numbers are numbers. Labels that are mostly numbers, with or without units, are a mistake.
    text = pd.Series(labels, dtype=object)
    is_number = ~np.isnan(parse(text))
    if is_number.all():
        return False
    if text.str.fullmatch(r"\d[a-c]?", case=False).all():  # stages, such as 2, 3a and 3b
        return True
    if (is_number | text.str.fullmatch(_QUANTITY).to_numpy()).mean() >= 0.5:
        bad = values.astype(str).str.strip().isin(text[~is_number]).to_numpy()
        raise not_numbers(values, bad, _IF_CATEGORIES)

    if len(text) > max(_FEW_LEVELS, len(values) / 2):
        raise ValueError(
            f"Column {values.name!r} is text with mostly unique values, such as {listing(text[:3])}, so it looks "
            "like an identifier and cannot be a covariate. Drop it, or name the covariates in formula=."
        )

    # Many labels that differ only in their digits are numbers too, unless they are codes.
    templates = text.str.replace(r"\d+(\.\d+)?", "0", regex=True)
    commonest = templates.mode()[0]
    is_code = commonest[0].isalpha() and commonest.count("0") < 2  # as "C50.9" and "Site 12" are
    if not is_code and (templates == commonest).sum() > MANY_LEVELS:  # as with units of several words, or dates
        bad = values.astype(str).str.strip().isin(text[templates == commonest]).to_numpy()
        raise not_numbers(values, bad, _IF_CATEGORIES)
    return True


def warn_if_identifier(values: pd.Series) -> None:
    """Warn if a numeric column, taken as a covariate only by default, seems to number the rows."""
    if pd.isna(values.iloc[0]) and values.isna().all():
        raise ValueError(
            f"Column {values.name!r} is empty. Drop it, or name the covariates in formula=. If the file's rows end "
            "in a separator, read it with index_col=False."
        )
    if values.dtype.kind not in "fiu":
        return

    # Row numbers are whole and distinct, and either close together or in order.
    counts_rows = False
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    if len(numbers) >= 30 and (numbers[:30] == np.floor(numbers[:30])).all():
        dense = numbers.max() < numbers.min() + 2 * len(numbers)
        counts_rows = (dense or values.is_monotonic_increasing) and values.is_unique
    if counts_rows or _IDENTIFIER.fullmatch(str(values.name).strip()):
        warn(
            f"Column {values.name!r} looks like an identifier, but is used as a covariate. "
            "Drop it, or name the covariates in formula=."
        )
