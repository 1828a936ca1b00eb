"""What a formula's columns stand for: which term each belongs to, and which levels it marks."""

from dataclasses import dataclass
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
    """

    text: str
    names: list[str]
    factors: dict[str, list[Any] | None]
    columns: list[str]
    levels: dict[str, dict[str, Any]] | None

    def reference(self, factor: str) -> Any:
        """The one level of a factor that no coefficient marks, or None."""
        marked = [levels[factor] for levels in (self.levels or {}).values() if factor in levels]
        left = [level for level in self.factors[factor] or [] if level not in marked]
        return left[0] if len(left) == 1 else None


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
