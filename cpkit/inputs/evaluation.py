"""The matrix of a parsed formula, which formulaic computes."""

import ast
import copy
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor, Term
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.layered_mapping import LayeredMapping

from cpkit._storage import Stored
from cpkit.exceptions import listing
from cpkit.inputs.formula import ParsedFormula
from cpkit.inputs.transforms import COUNTS, NAMESPACE
from cpkit.numerics.arrays import Array

_PROBED_ROWS = 300
_NOT_NUMBERS = "A term gives values that are not numbers. If they are levels, put it in C()."

Columns = Mapping[str, Any]  # by alias


class Evaluator(Stored, tag="formula evaluator"):
    """A formula's terms, with what their transforms learn from the first data that they are given.

    Parameters
    ----------
    formula : ParsedFormula
    strata : collection of str
        Columns that have a baseline for each level.
    state : dict
        What the transforms learnt in an earlier fit.

    Attributes
    ----------
    terms : dict
        The names of each term's columns.
    columns_of_terms : dict
        The raw columns that each term uses.
    """

    def __init__(self, formula: ParsedFormula, strata: Collection[str], state: dict[str, Any]) -> None:
        self.formula = formula
        self._absorbed = [Term([Factor("1", eval_method="literal")]), *_held_by_baselines(formula, strata)]
        terms = formulaic.Formula(list(dict.fromkeys([*self._absorbed, *formula.terms])))
        self.spec = formulaic.ModelSpec(terms, na_action="ignore", output="numpy", transform_state=copy.deepcopy(state))

    def learn(self, columns: Columns, n_rows: int, counts: Array | None) -> Array:
        """Fix the transforms and the levels by the training data, and return their matrix."""
        built = self._build(columns if counts is None else {**columns, COUNTS: counts}, n_rows)
        self.spec = built.model_spec

        # Drop the terms that the baselines absorb, and name the others as the user typed them.
        kept = {term: list(places) for term, places in self.spec.term_indices.items() if term not in self._absorbed}
        self._kept = [place for places in kept.values() for place in places]
        typed = self.formula.as_typed
        self.terms = {typed(str(term)): [typed(self.spec.column_names[at]) for at in kept[term]] for term in kept}
        self.columns_of_terms = {typed(str(term)): self.formula.columns(term) for term in kept}
        return self._floats(built)

    def __call__(self, columns: Columns, n_rows: int) -> Array:
        return self._floats(self._build(columns, n_rows))

    def factors(self) -> list[dict[str, list[Any] | None]]:
        """For each term, from the text of each factor to its levels, or to None for a number."""
        states = {code: state for code, (_, state) in self.spec.encoder_state.items()}
        levels = {code: list(state["categories"]) for code, state in states.items() if "categories" in state}
        return [
            {self.formula.as_typed(factor.expr): levels.get(factor.expr) for factor in term.factors}
            for term in self.spec.term_indices
            if term not in self._absorbed
        ]

    def repeats_a_transform(self) -> bool:
        """Whether some factor calls a transform twice with the same arguments."""
        factors = {factor.expr for term in self.formula.terms for factor in term.factors}
        texts = ([text for text, _ in _stateful_calls(ast.parse(factor))] for factor in factors)
        return any(len(set(own)) < len(own) for own in texts)

    def uses_other_rows(self, columns: Columns, values: Mapping[str, Array], matrix: Array) -> Array:
        """A mask of the matrix's columns that change when rows are taken out of their frame."""
        suspects = {alias for factor in self.formula.opaque for alias in self.formula.uses(factor)}
        tolerance = 1e-12 * np.abs(matrix).max(axis=0)
        for rows in _probes([values[alias] for alias in sorted(suspects)]):
            try:
                apart = self({alias: column[rows] for alias, column in columns.items()}, len(rows))
            except ValueError:  # the rows cannot even be encoded alone, so every opaque factor is blamed
                names = [self.spec.column_names[place] for place in self._kept]
                return np.array([any(factor in name for factor in self.formula.opaque) for name in names])
            differs = ~np.isclose(apart, matrix[rows], rtol=1e-9, atol=tolerance).all(axis=0)
            if differs.any():
                return np.asarray(differs)
        return np.zeros(matrix.shape[1], dtype=bool)

    def _build(self, columns: Columns, n_rows: int) -> Any:
        """formulaic's model matrix, with any error put in the user's own words."""
        index = pd.RangeIndex(n_rows)
        data = pd.DataFrame({alias: pd.Series(c, index, c.dtype) for alias, c in columns.items()}, index)
        materializer = _Materializer(data, context=NAMESPACE)
        try:
            with np.errstate(all="ignore"):
                built = materializer.get_model_matrix(self.spec)
        except TypeError:  # one within a factor's own code comes wrapped
            raise ValueError(_NOT_NUMBERS) from None
        except Exception as error:
            raise ValueError(self.formula.as_typed(_reason(error))) from None

        # Refuse a level that was not learnt, which formulaic would take for the reference level.
        for code, (_, state) in built.model_spec.encoder_state.items():
            if "categories" in state:
                found = pd.Series(materializer.factor_cache[code].values.__wrapped__)
                unseen = found[~found.isin(state["categories"])].unique()
                if len(unseen):
                    raise ValueError(
                        f"The term {self.formula.as_typed(code)} has the value {listing(unseen)}, which is not among "
                        f"its levels, {listing(state['categories'])}."
                    )
        return built

    def _floats(self, built: Any) -> Array:
        try:
            return np.array(np.asarray(built)[:, self._kept], dtype=float, order="F")
        except (TypeError, ValueError):
            raise ValueError(_NOT_NUMBERS) from None


class _Materializer(PandasMaterializer):
    """formulaic's materializer, with another way to hand each transform its state.

    formulaic hands it to only one of two equal calls in a factor, so the other learns again from the rows being
    predicted. It also pastes the call's text between quotes, which a quote within the call then ends.
    """

    INTERFACE_EXPLICIT_OVERRIDES = False

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, set[Any]]:
        names = LayeredMapping(self.layered_context)
        try:
            tree = ast.parse(expr, mode="eval")
        except SyntaxError:  # a fit of format 1 has its columns' names in backticks
            tree = ast.parse(sanitize_variable_names(expr, names, {}), mode="eval")

        # Equal calls share one state, which is kept under their text, as formulaic keeps it.
        for number, (text, call) in enumerate(_stateful_calls(tree)):
            state = spec.transform_state.setdefault(text, {})
            names[f"_given_{number}_"] = {"_state": state, "_context": names, "_spec": spec}
            call.keywords.append(ast.keyword(None, ast.Name(f"_given_{number}_", ast.Load())))
        return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), {}, names), set()


def _stateful_calls(tree: ast.AST) -> list[tuple[str, ast.Call]]:
    """The calls of the transforms that learn from the data, each with its text."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = [NAMESPACE.get(ast.unparse(call.func)) for call in calls]
    return [
        (ast.unparse(call), call)
        for call, function in zip(calls, functions)
        if getattr(function, "__is_stateful_transform__", False)
    ]


def _reason(error: Exception) -> str:
    """formulaic's message, without the name of any class."""
    where = str(error).partition(" [")[0] if error.__cause__ else ""
    what = str(error.__cause__ or error).partition(" They are being")[0]
    return f"{where} {what}".strip().rstrip(".") + "."


def _held_by_baselines(formula: ParsedFormula, strata: Collection[str]) -> list[Term]:
    """The terms in the strata alone that an interaction with them brings in, as ``arm * sex`` does ``sex``.

    Like the intercept, they are there to make each category leave out a level, and are then dropped.
    """
    held: list[Term] = []
    for term in formula.terms:
        factors = []
        for factor in term.factors:
            columns = formula.columns(factor)
            if columns and set(columns) <= set(strata):
                factors.append(factor)
        if 0 < len(factors) < term.degree:
            held += [*(Term([factor]) for factor in factors), Term(factors)]
    return held


def _probes(variables: list[Array]) -> Iterator[Array]:
    """Sets of rows whose summaries are unlike the whole's: for each variable, its extremes alone and its halves."""
    for values in variables:
        order = np.argsort(values, kind="stable")
        order = order[np.linspace(0, len(order) - 1, min(len(order), _PROBED_ROWS)).astype(int)]
        yield from (rows for rows in (order[:1], order[-1:], *np.array_split(order[::-1], 2)) if len(rows))
