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
        Those of its coefficients.
    factors : dict
        From each factor's text to its levels, or to None for a number.
    columns : list of str
        The raw columns that it uses.
    levels : dict or None
        For each name, the level of each categorical factor. None if the coefficients mean nothing one by one,
        as those of a spline's bases.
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
    """Those that hold the coefficients named `fitted`. One that the formula does not explain is a term of its own."""
    own = _of_formula(design.encoder)
    with_time = [
        _with_time(term, names, function)
        for interacting, encoder in time_terms.interactions(design)
        for term in own
        if (names := [name for name in term.names if name in interacting])
        for function in _of_formula(encoder)
    ]
    present = set(fitted)
    terms = [term for term in own + with_time if term.names and present.issuperset(term.names)]
    explained = {name for term in terms for name in term.names}
    return terms + [Term(name, [name], {name: None}, [], {name: {}}) for name in fitted if name not in explained]


def _of_formula(encoder: Encoder) -> list[Term]:
    factors, columns = encoder.factors_of_terms, encoder.columns_of_terms
    return [
        Term(text, names, factors[text], columns[text], _levels(names, factors[text]))
        for text, names in encoder.terms.items()
    ]


def _levels(names: list[str], factors: dict[str, list[Any] | None]) -> dict[str, dict[str, Any]] | None:
    """A level may hold a colon, so names are not parsed, but sought among all that the factors could give."""
    choices: list[list[tuple[str, dict[str, Any]]]] = [
        [(text, {})]
        if levels is None
        else [("", {}), *((f"{text}[{mark}{level}]", {text: level}) for level in levels for mark in ("T.", ""))]
        for text, levels in factors.items()
    ]
    meanings = {
        ":".join(name for name, _ in parts if name): {text: level for _, own in parts for text, level in own.items()}
        for parts in product(*choices)
    }
    return {name: meanings[name] for name in names} if meanings.keys() >= set(names) else None


def _with_time(term: Term, names: list[str], function: Term) -> Term:
    pairs = {f"{name}:{of_time}": (name, of_time) for of_time in function.names for name in names}
    levels = None
    if term.levels and function.levels:
        levels = {both: term.levels[name] | function.levels[of_time] for both, (name, of_time) in pairs.items()}
    text = f"{term.text if names == term.names else names[0]}:{function.text}"
    return Term(text, list(pairs), term.factors | function.factors, [*term.columns, "t"], levels)
