"""What a formula's columns stand for: which term each belongs to, and which levels it marks."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from cpkit.inputs.design import Design
from cpkit.inputs.encoding import Encoder
from cpkit.inputs.time_terms import TimeTerms


@dataclass(frozen=True)
class Term:
    """One term of a model.

    Attributes
    ----------
    text : str
    names : list of str
        The names of its coefficients.
    factors : dict
        From each factor's text to its levels, or to None for a number.
    columns : list of str
        The raw columns that it uses.
    levels : dict or None
        For each name, the level of each categorical factor. None if the coefficients mean nothing one by one,
        as in a spline.
    within : dict
        In a part from `parts_of`: the level of each category within which its effect is taken.
    """

    text: str
    names: list[str]
    factors: dict[str, list[Any] | None]
    columns: list[str]
    levels: dict[str, dict[str, Any]] | None
    within: dict[str, Any] = field(default_factory=dict)


def terms_of(design: Design, time_terms: TimeTerms, fitted: list[str]) -> list[Term]:
    """The terms that hold the coefficients named in `fitted`.

    A coefficient that the formula does not explain is a term of its own.
    """
    own = _formula_terms(design.encoder)
    with_time = []
    for interacting, encoder in time_terms.interactions(design):
        for term in own:
            if names := [name for name in term.names if name in interacting]:
                with_time += [_with_time(term, names, function) for function in _formula_terms(encoder)]

    present = set(fitted)
    terms = [term for term in own + with_time if term.names and present.issuperset(term.names)]
    explained = {name for term in terms for name in term.names}
    unexplained = [name for name in fitted if name not in explained]
    return terms + [
        Term(name, names=[name], factors={name: None}, columns=[], levels={name: {}}) for name in unexplained
    ]


def parts_of(terms: list[Term]) -> Iterator[Term]:
    """The terms, split so that each part is a contrast in every one of its factors.

    Where a main effect is absent, as in ``a / b``, an interaction's coefficients are no interaction. They are the
    effects of b within each level of a, and each level then has a part whose only factor is b.
    """
    for term in terms:
        # A category that a term's names mark by every level, with no reference, is one to take effects within.
        categories = {factor: levels for factor, levels in term.factors.items() if levels is not None}
        nesting = {
            factor: {name: level for level in levels for name in _having(term.names, f"{factor}[{level}]")}
            for factor, levels in categories.items()
            if all(_having([name for each in terms for name in each.names], f"{factor}[{at}]") for at in levels)
        }

        groups: dict[tuple[Any, ...], list[str]] = {}
        for name in term.names:
            within = {factor: marks[name] for factor, marks in nesting.items() if name in marks}
            absent = {factor for factor in categories if f":{factor}[" not in f":{name}"}
            own = tuple(factor for factor in term.factors if factor not in {*within, *absent})
            groups.setdefault((own, tuple(within.items())), []).append(name)

        for (own, pairs), names in groups.items():
            factors = {factor: term.factors[factor] for factor in own}
            yield _part(term, names, factors, dict(pairs))


def reference_of(factor: str, terms: list[Term]) -> Any:
    """The level against which a category's others are set, or None if it has some other coding."""
    levels = next(term.factors[factor] for term in terms if factor in term.factors) or []
    names = [name for term in terms for name in term.names]
    unmarked = [level for level in levels if not _having(names, f"{factor}[T.{level}]")]
    return unmarked[0] if len(unmarked) == 1 else None


def mention(column: str) -> str:
    """The pattern of a column's name in the text of a factor."""
    return rf"`{re.escape(column)}`|(?<![\w.]){re.escape(column)}(?![\w(])"


def columns_in(text: str, columns: Iterable[str]) -> list[str]:
    """The columns, among some, that the text of a factor or a term mentions."""
    return [column for column in columns if re.search(mention(column), text)]


def _having(names: list[str], part: str) -> list[str]:
    """The names of coefficients that have a part, such as "arm[T.b]", among those that they multiply."""
    return [name for name in names if f":{part}:" in f":{name}:"]


def _part(term: Term, names: list[str], factors: dict[str, list[Any] | None], within: dict[str, Any]) -> Term:
    """Some coefficients of a term, with the factors in which they are contrasts."""
    levels = _levels_by_name(names, term.factors) if term.levels is None else term.levels
    own = levels and {name: {f: at for f, at in levels[name].items() if f in factors} for name in names}

    # Contrasts of the user's own are numbered, and a number that happens to be a level does not mark that level.
    marks = (f":{f}[T.{at}]:" in f":{name}:" for name, found in (own or {}).items() for f, at in found.items())
    own = own if all(marks) else None
    if len(factors) == len(term.factors):
        return Term(term.text, names, factors, term.columns, own)
    columns = columns_in(":".join(factors), term.columns)
    return Term(":".join(factors), names, factors, columns, own, within)


def _formula_terms(encoder: Encoder) -> list[Term]:
    factors = encoder.factors_of_terms
    columns = encoder.columns_of_terms
    return [
        Term(text, names, factors[text], columns[text], _levels_by_name(names, factors[text]))
        for text, names in encoder.terms.items()
    ]


def _levels_by_name(names: list[str], factors: dict[str, list[Any] | None]) -> dict[str, dict[str, Any]] | None:
    """For each coefficient's name, the level of each categorical factor. None if some name cannot be explained.

    A level may hold a colon, so names are not parsed, but sought among all that the factors could give.
    """
    meanings = {}
    for parts in product(*(_name_parts(text, levels) for text, levels in factors.items())):
        name = ":".join(part for part, _ in parts if part)
        meanings[name] = {text: level for _, marked in parts for text, level in marked.items()}
    return {name: meanings[name] for name in names} if meanings.keys() >= set(names) else None


def _name_parts(factor: str, levels: list[Any] | None) -> list[tuple[str, dict[str, Any]]]:
    """Each part that a factor could add to a coefficient's name, with the level that the part marks."""
    if levels is None:
        return [(factor, {})]
    parts: list[tuple[str, dict[str, Any]]] = [("", {})]  # a category may be absent from the name
    for level in levels:
        parts += [(f"{factor}[T.{level}]", {factor: level}), (f"{factor}[{level}]", {factor: level})]
    return parts


def _with_time(term: Term, names: list[str], function: Term) -> Term:
    """The interaction of some of a term's coefficients with a function of time."""
    pairs = {f"{name}:{of_time}": (name, of_time) for of_time in function.names for name in names}
    levels = None
    if term.levels and function.levels:
        levels = {both: term.levels[name] | function.levels[of_time] for both, (name, of_time) in pairs.items()}
    text = f"{term.text if names == term.names else names[0]}:{function.text}"
    return Term(text, list(pairs), term.factors | function.factors, [*term.columns, "t"], levels)
