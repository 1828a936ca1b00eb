"""A regression as the rows of a journal's table, which the forest plot shares."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from cpkit.display.labels import Labels
from cpkit.display.numbers import count_text
from cpkit.fitting.regression_results import RegressionResults
from cpkit.inputs.design import EVERYONE
from cpkit.inputs.structure import Term, mention, parts_of, reference_of
from cpkit.numerics.arrays import Array

INTERCEPT = "Intercept"
_SUMS_TO_ZERO = re.compile(r",\s*(contrasts=)?(contr\.(sum|helmert|poly|diff)|Sum|Helmert|Poly|Diff)\b")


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
    against : str
        The reference levels of its categories, which say what its ratio is of.
    """

    variable: str
    level: str
    places: list[int]
    counts: Array | None = None
    is_curve: bool = False
    is_flag: bool = False
    against: str = ""


def row_counts(results: RegressionResults[Any], cause: int, row: TableRow) -> dict[str, str]:
    """One row's numbers of subjects, of events and of unknown causes, as text under their headings."""
    counts = {} if row.counts is None else named_counts(results, cause, row.counts)
    return {name: count_text(count) for name, count in counts.items()}


def named_counts(results: RegressionResults[Any], cause: int, by_outcome: Array) -> dict[str, float]:
    """The numbers of subjects, of events and of unknown causes, from counts in the order of `Cohort.counts`."""
    horizon = results.covariates.designs[cause].horizon
    by = "" if horizon is None else f" by {horizon:g}"

    # The counts are of the censored, of the unknown, and then of each cause.
    unknown = by_outcome[1]
    are_dropped = results.cohort.first_stage.method == "complete-case"
    subjects = by_outcome.sum() - unknown if are_dropped else by_outcome.sum()
    counts = {"N": subjects, f"Events{by}": by_outcome[2 + cause]}
    if results.cohort.counts[1] and not are_dropped:
        counts[f"Unknown{by}"] = unknown
    return counts


def table_rows(
    results: RegressionResults[Any], cause: int, labels: Labels, chosen: Collection[int] | None = None
) -> list[TableRow]:
    """One cause's rows: all but an intercept, or those of the `chosen` coefficients."""
    places = results.places(cause)
    columns = list(dict.fromkeys(column for term in results.terms(cause) for column in term.columns))
    terms = list(parts_of(results.terms(cause)))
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
        variable = _variable(family, labels) + _conditions(family, terms, columns, labels)
        wanted_places = {name: places[name] for name in names if name in wanted}

        # A whole curve has one row. A part of one has a row for each coefficient, and any other term one a level.
        is_curve = len(family) > 1 or term.levels is None
        is_lone_contrast = len(names) == 1 and None not in term.factors.values()  # as under sum coding of two levels
        if not term.factors or (is_curve and (is_lone_contrast or not wanted.issuperset(names))):
            rows += [TableRow(labels(name), "", [place]) for name, place in wanted_places.items()]
        elif is_curve:
            level = f"{len(names)} df"
            if any(_is_spline(member.text) for member in family):
                level = f"spline, {level}"
            counts = total if len(term.factors) == 1 and not term.within else None
            rows.append(TableRow(variable, level, [places[name] for name in names], counts, is_curve=True))
        else:
            references = {factor: reference_of(factor, terms) for factor, levels in term.factors.items() if levels}
            against = " × ".join(_level(factor, at, columns, labels) for factor, at in references.items())
            found = _by_level(term, variable, references, wanted_places, tally or {}, total, labels)
            rows += [replace(row, against=against or row.against) for row in found]
    return rows


def _families(terms: list[Term], indicators: Collection[str]) -> Iterable[list[Term]]:
    """Group the terms that together make one curve, such as ``x + I(x**2)``. Any other term is a group of one."""
    families: dict[Any, list[Term]] = {}
    for term in terms:
        is_smooth = None in term.factors.values() and term.names[0] not in indicators
        is_apart = not is_smooth or len(term.columns) != len(term.factors)
        key = term.names[0] if is_apart else (frozenset(term.columns), *term.within.items())
        families.setdefault(key, []).append(term)
    return families.values()


def _by_level(
    term: Term,
    variable: str,
    references: Mapping[str, Any],
    places: dict[str, int],
    tally: Mapping[str, Array],
    total: Array | None,
    labels: Labels,
) -> Iterator[TableRow]:
    """The rows of a term that is not a curve: one for each level, or a single row for a number."""
    assert term.levels is not None
    (factor, levels), *others = term.factors.items()
    column = term.columns[0] if len(term.columns) == 1 else factor
    first = term.names[0]

    # The reference level has the subjects that no indicator marks. Within another category, its total is not kept.
    total = None if term.within else total
    marked = [tally[name] for name in term.names if name in tally]
    are_indicators = len(marked) == len(term.names)
    rest = total - np.sum(marked, axis=0) if total is not None and are_indicators else None

    if others:  # an interaction
        for name, place in places.items():
            shown = [_level(f, at, term.columns, labels) for f, at in term.levels[name].items()]
            yield TableRow(variable, " × ".join(shown), [place], tally.get(name))
    elif levels is not None:  # a category
        if references[factor] is not None:
            yield TableRow(variable, labels.level(column, references[factor]), [], rest)
        for name, place in places.items():
            yield TableRow(variable, labels.level(column, term.levels[name][factor]), [place], tally.get(name))
    elif are_indicators:  # a number that is only 0 or 1
        zero = labels.level(column, 0)
        yield TableRow(variable, zero, [], rest, is_flag=True, against=zero)
        yield TableRow(variable, labels.level(column, 1), [places[first]], tally[first], is_flag=True, against=zero)
    else:
        yield TableRow(variable, "", [places[first]], total)


def _variable(family: list[Term], labels: Labels) -> str:
    """The name to print for a family of terms."""
    term = family[0]
    if len(family) > 1:
        return " × ".join(map(labels, term.columns))
    factors = [_factor_name(labels, text, term.columns, is_basis=term.levels is None) for text in term.factors]
    return labels(term.text, " × ".join(factors))


def _conditions(family: list[Term], terms: list[Term], columns: list[str], labels: Labels) -> str:
    """Where a family's coefficients hold, if they are taken within a category or are part of an interaction."""
    within = family[0].within
    fixed = {_factor_name(labels, text, columns): _level(text, at, columns, labels) for text, at in within.items()}
    averaged = []

    # A term that involves all of this one's factors drops out only where its further factors are coded as zero.
    for term, other in product(family, terms):
        is_elsewhere = any(within.get(text, at) != at for text, at in other.within.items())
        if is_elsewhere or other in family or not term.factors.keys() <= {*other.factors, *other.within}:
            continue
        for text in [text for text in other.factors if text not in {*term.factors, *within}]:
            reference = reference_of(text, terms)
            if other.factors[text] is None:
                fixed[_factor_name(labels, text, columns)] = "0"
            elif reference is not None:
                fixed[_factor_name(labels, text, columns)] = _level(text, reference, columns, labels)
            elif _SUMS_TO_ZERO.search(text):
                averaged.append(_factor_name(labels, text, columns))
            else:
                fixed[text] = "0"

    at = " at " + ", ".join(f"{name} = {level}" for name, level in fixed.items()) if fixed else ""
    return f"{at}, averaged over {' and '.join(dict.fromkeys(averaged))}" if averaged else at


def _factor_name(labels: Labels, text: str, columns: Iterable[str], is_basis: bool = False) -> str:
    """The plain name of a factor, as "stage" for ``C(stage)``; other code keeps its form, with new names."""
    mentions = {name: mention(name) for name in columns}
    used = [name for name, pattern in mentions.items() if re.search(pattern, text)]
    if text in mentions or not used:
        return labels(text)

    # A spline of one column, or a column in C() or Q(), goes by that column's name.
    if (is_basis and len(used) == 1) or re.match(rf"[CQ]\(['\"]?({mentions[used[0]]})['\"]?[,)]", text):
        return labels(text, labels(used[0]))

    # Other code loses its wrapper, and has its columns renamed. The longest names are tried first.
    code = re.sub(r"^[CI]\((.*)\)$", r"\1", text).replace("np.", "")
    pattern = "|".join(mentions[name] for name in sorted(used, key=len, reverse=True))
    return labels(text, re.sub(pattern, lambda found: labels(found[0].strip("`")), code))


def _level(factor: str, level: Any, columns: list[str], labels: Labels) -> str:
    """The name to print for a level of a factor."""
    return labels.level(_factor_name(Labels(None), factor, columns), level)


def _is_spline(text: str) -> bool:
    return bool(re.search(r"(?<![\w.])(bs|cr|cs|cc)\(", text))
