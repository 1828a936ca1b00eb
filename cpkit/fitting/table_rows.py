"""A regression as the rows of a journal's table, which the forest plot shares."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpkit.fitting.regression_results import RegressionResults
from cpkit.inputs.design import EVERYONE
from cpkit.inputs.structure import Term
from cpkit.numerics.arrays import Array

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class TableRow:
    """A coefficient, a reference level, or a curve whose coefficients are tested together.

    Attributes
    ----------
    places : list of int
        The positions of the row's coefficients: none for a reference.
    counts : ndarray or None
        The row's subjects by their outcome, in the order of `Cohort.counts`.
    is_flag : bool
        Whether its levels are just the 0 and 1 of a number.
    """

    variable: str
    level: str
    places: list[int]
    counts: Array | None = None
    is_curve: bool = False
    is_flag: bool = False


class Labels:
    """The names that a user prefers for columns, terms and causes. A pair (column, level) renames a level."""

    def __init__(self, labels: Mapping[Any, Any] | None) -> None:
        if labels is not None and not isinstance(labels, Mapping | pd.Series):
            raise TypeError(f"labels must be a dict such as {{'age': 'Age, per year'}}, not {labels!r}.")
        self._given = {} if labels is None else {_key(name): str(label) for name, label in labels.items()}

    def __call__(self, name: Any, default: str | None = None) -> str:
        return self._given.get(_key(name), str(name) if default is None else default)

    def level(self, column: Any, level: Any) -> str:
        return self((column, level), str(level))

    def factor(self, text: str, columns: Iterable[str], is_basis: bool = False) -> str:
        """The plain name of a factor, as "stage" for ``C(stage)``; other code keeps its form, with new names."""
        mentions = {name: rf"`{re.escape(name)}`|(?<![\w.]){re.escape(name)}(?![\w(])" for name in columns}
        used = [name for name, pattern in mentions.items() if re.search(pattern, text)]
        if text in mentions or not used:
            return self(text)

        # A spline of one column, or a column in C() or Q(), goes by that column's name.
        if (is_basis and len(used) == 1) or re.match(rf"[CQ]\(['\"]?({mentions[used[0]]})['\"]?[,)]", text):
            return self(text, self(used[0]))

        # Other code loses its wrapper, and has its columns renamed. The longest names are tried first.
        code = re.sub(r"^[CI]\((.*)\)$", r"\1", text).replace("np.", "")
        pattern = "|".join(mentions[name] for name in sorted(used, key=len, reverse=True))
        return self(text, re.sub(pattern, lambda found: self(found[0].strip("`")), code))


def _key(name: Any) -> Any:
    return tuple(map(str, name)) if isinstance(name, tuple) else str(name)


def table_rows(
    results: RegressionResults[Any], cause: int, labels: Labels, chosen: Collection[int] | None = None
) -> list[TableRow]:
    """One cause's rows: all but an intercept, or those of the `chosen` coefficients."""
    places = results.places(cause)
    terms = results.terms(cause)
    if chosen is None:
        wanted = places.keys() - {INTERCEPT}
    else:
        wanted = {name for name, place in places.items() if place in chosen}
    tally = results.covariates.designs[cause].tally
    total = None if tally is None else tally[EVERYONE]

    rows: list[TableRow] = []
    for family in _families(terms, tally or {}):
        term = family[0]
        names = [name for member in family for name in member.names]
        if not wanted.intersection(names):
            continue
        variable = _variable(family, labels) + _conditions(term, terms, labels)
        wanted_places = {name: places[name] for name in names if name in wanted}

        # A whole curve has one row. A part of one has a row for each coefficient, and any other term one a level.
        is_curve = len(family) > 1 or term.levels is None
        if is_curve and wanted.issuperset(names):
            level = f"{len(names)} df"
            if any(_is_spline(member.text) for member in family):
                level = f"spline, {level}"
            counts = total if len(term.factors) == 1 else None
            rows.append(TableRow(variable, level, [places[name] for name in names], counts, is_curve=True))
        elif is_curve:
            rows += [TableRow(labels(name), "", [place]) for name, place in wanted_places.items()]
        else:
            rows += _by_level(term, variable, wanted_places, tally or {}, total, labels)
    return rows


def _families(terms: list[Term], indicators: Collection[str]) -> Iterable[list[Term]]:
    """Group the terms that together make one curve, such as ``x + I(x**2)``. Any other term is a group of one."""
    families: dict[Any, list[Term]] = {}
    for term in terms:
        is_smooth = None in term.factors.values() and term.names[0] not in indicators
        is_apart = not is_smooth or len(term.columns) != len(term.factors)
        families.setdefault(term.text if is_apart else frozenset(term.columns), []).append(term)
    return families.values()


def _by_level(
    term: Term, variable: str, places: dict[str, int], tally: Mapping[str, Array], total: Array | None, labels: Labels
) -> Iterator[TableRow]:
    """The rows of a term that is not a curve: one for each level, or a single row for a number."""
    assert term.levels is not None
    (factor, levels), *others = term.factors.items()
    column = term.columns[0] if len(term.columns) == 1 else factor
    first = term.names[0]

    # The reference level has the subjects that no indicator marks.
    marked = [tally[name] for name in term.names if name in tally]
    rest = total - np.sum(marked, axis=0) if total is not None and len(marked) == len(term.names) else None

    if others:  # an interaction
        for name, place in places.items():
            shown = [labels.level(Labels(None).factor(f, term.columns), at) for f, at in term.levels[name].items()]
            yield TableRow(variable, " × ".join(shown), [place], tally.get(name))
    elif levels is not None:  # a category
        reference = term.reference(factor)
        if reference is not None:
            yield TableRow(variable, labels.level(column, reference), [], rest)
        for name, place in places.items():
            yield TableRow(variable, labels.level(column, term.levels[name][factor]), [place], tally.get(name))
    elif rest is not None:  # a number that is only 0 or 1
        yield TableRow(variable, labels.level(column, 0), [], rest, is_flag=True)
        yield TableRow(variable, labels.level(column, 1), [places[first]], tally[first], is_flag=True)
    else:
        yield TableRow(variable, "", [places[first]], total)


def _variable(family: list[Term], labels: Labels) -> str:
    """The name to print for a family of terms."""
    term = family[0]
    if len(family) > 1:
        return " × ".join(map(labels, term.columns))
    factors = [labels.factor(text, term.columns, is_basis=term.levels is None) for text in term.factors]
    return labels(term.text, " × ".join(factors))


def _conditions(term: Term, terms: list[Term], labels: Labels) -> str:
    """Where a term's coefficients hold, if it is part of an interaction."""
    found: dict[str, str] = {}
    for other in terms:
        if not other.factors.keys() > term.factors.keys():  # it is not an interaction that contains this term
            continue
        for text in other.factors:
            if text not in term.factors:
                at = other.reference(text)
                if at is None:  # its own term may show the reference, where a spline's product does not
                    at = next((own.reference(text) for own in terms if list(own.factors) == [text]), None)
                level = "0" if at is None else labels.level(Labels(None).factor(text, other.columns), at)
                found[labels.factor(text, other.columns)] = level
    if not found:
        return ""
    return " at " + ", ".join(f"{name} = {level}" for name, level in found.items())


def _is_spline(text: str) -> bool:
    return bool(re.search(r"(?<![\w.])(bs|cr|cs|cc)\(", text))
