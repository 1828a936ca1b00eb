"""Raw covariate columns: whether each is a number or a category, and how it is read again later."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import listing, warn
from cpkit.inputs.values import complete_labels, finite_numbers, kind_of, known_levels, not_numbers, parse
from cpkit.numerics.arrays import Array

# Decimal commas, thousands marks, currencies and units; but not "1st" or "50-59", which are levels.
_QUANTITY = r"[$€£]?[-+−]?\d[\d.,'\s]*(?!st$|nd$|rd$|th$)(?:[^\W\d]|[%°$€£/^])*(?:/\w+)?"
_IF_CATEGORIES = " If they are categories, say so with .astype('category')."
MANY_LEVELS = 20  # that differ only in their digits
_IDENTIFIER = re.compile(r"unnamed: \d+|index|level_0|(.*[_. ]|pat|patient|subj|subject)?id", re.IGNORECASE)


@dataclass(frozen=True)
class Variable:
    """A column as the training data showed it. `levels` is None for a number."""

    name: Hashable
    levels: list[Any] | None
    is_boolean: bool = False

    @classmethod
    def learn(cls, values: pd.Series, as_category: bool = False) -> tuple["Variable", Array]:
        """The variable, and its numbers or level codes."""
        categorical = isinstance(values.dtype, pd.CategoricalDtype)
        is_text = not categorical and kind_of(values) in ("string", "mixed", "mixed-integer")
        if not (categorical or as_category or (is_text and _is_category(values))):
            return cls(values.name, None, kind_of(values) == "boolean"), finite_numbers(values)
        codes, levels = complete_labels(values)
        return cls(values.name, levels), codes

    def read(self, values: pd.Series) -> Array:
        return finite_numbers(values) if self.levels is None else known_levels(values, self.levels)

    def typical(self, read: Array) -> Any:
        """The commonest level, or a median that is one of the values."""
        if self.levels is not None:
            return self.levels[np.bincount(read).argmax()]
        middle = (len(read) - 1) // 2
        return float(np.partition(read, middle)[middle])


def _is_category(values: pd.Series) -> bool:
    text = pd.Series(values.dropna().unique()).astype(str).str.strip()
    text = text[text.ne("")]
    is_number = ~np.isnan(parse(text))
    if is_number.all():
        return False
    if (is_number | text.str.fullmatch(_QUANTITY).to_numpy()).mean() >= 0.5:
        bad = values.astype(str).str.strip().isin(text[~is_number]).to_numpy()
        raise not_numbers(values, bad, _IF_CATEGORIES)
    if len(text) > max(10, len(values) / 2):
        raise ValueError(
            f"Column {values.name!r} is text with mostly unique values, such as {listing(text[:3])}, so it looks "
            "like an identifier and cannot be a covariate. Drop it, or name the covariates in formula=."
        )
    templates = text.str.replace(r"\d+", "0", regex=True)
    if templates.value_counts().iloc[0] > MANY_LEVELS:  # as with units of several words, or dates
        bad = values.astype(str).str.strip().isin(text[templates == templates.mode()[0]]).to_numpy()
        raise not_numbers(values, bad, _IF_CATEGORIES)
    return True


def question_identifier(values: pd.Series) -> None:
    """Warn if a numeric column, taken as a covariate only by default, seems to number the rows."""
    if pd.isna(values.iloc[0]) and values.isna().all():
        raise ValueError(
            f"Column {values.name!r} is empty. Drop it, or name the covariates in formula=. If the file's rows end "
            "in a separator, read it with index_col=False."
        )
    if values.dtype.kind not in "fiu":
        return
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
