"""Formulas and lists of columns, as matrices that are built the same way at prediction."""

import ast
import keyword
import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.inputs.evaluation import Evaluator
from cpkit.inputs.faults import naming_all_faults
from cpkit.inputs.formula import ParsedFormula, Place, Use
from cpkit.inputs.frames import column, offenders
from cpkit.inputs.powers import netting
from cpkit.inputs.variables import Variable
from cpkit.numerics.arrays import Array, require_room

MAX_TERMS = 2_000

Formula = str | Sequence[Hashable]


class FittedFormula(Stored, str, tag="fitted formula"):
    """A formula with what its transforms have learnt, such as knots, which a fit to other rows then keeps."""

    state: dict[str, Any]

    def having(self, state: dict[str, Any]) -> Self:
        self.state = state
        return self


class Encoder(Stored, tag="encoder"):
    """Turns raw columns into a matrix without an intercept.

    A sum of plain columns is encoded directly, which is much faster and never evaluates their names.

    Attributes
    ----------
    names : list of str
        The matrix's columns.
    terms : dict
        The names that belong to each term of the formula.
    variables : list of Variable
        The raw columns. One that is used both as text and as a number is there twice.
    dependent_term : str or None
        A column of the matrix that depends on other rows, as ``I(x - x.mean())`` does.
    """

    def __init__(self, formula: Formula, option: str) -> None:
        if not isinstance(formula, str) and not pd.api.types.is_list_like(formula):
            raise TypeError(f"{option} must be a string such as 'age + sex' or a list of columns, not {formula!r}.")
        self._formula = formula if isinstance(formula, str) else list(formula)
        self._option = option
        self._evaluator: Evaluator | None = None
        self._inputs: dict[str, tuple[int, bool]] = {}  # by alias: the variable, and whether in the user's own type
        self.variables: list[Variable] = []
        self.names: list[str] = []
        self.terms: dict[str, list[str]] = {}
        self.dependent_term: str | None = None

    @property
    def fitted_formula(self) -> Formula:
        """The formula for a resample, whose columns must mean what these do."""
        if self._evaluator is None:
            return self._formula
        return FittedFormula(self._formula).having(self._evaluator.spec.transform_state)

    @property
    def columns_of_terms(self) -> dict[str, list[str]]:
        """The raw columns that each term uses."""
        return {term: [term] for term in self.terms} if self._evaluator is None else self._evaluator.columns_of_terms

    @property
    def factors_of_terms(self) -> dict[str, dict[str, list[Any] | None]]:
        """The factors that each term multiplies, each with its levels, or with None if it is a number."""
        if self._evaluator is None:
            return {str(variable.name): {str(variable.name): variable.levels} for variable in self.variables}
        return dict(zip(self.terms, self._evaluator.factors()))

    @property
    def formulas_of_terms(self) -> dict[str, str]:
        """Each term as a formula must write it. Its name lacks the backticks of a column and the braces of code."""
        columns = self.columns_of_terms
        return {
            term: ":".join(written(factor, columns[term]) for factor in factors)
            for term, factors in self.factors_of_terms.items()
        }

    def extended(self, frame: pd.DataFrame, terms: Sequence[str]) -> str:
        """The formula for a frame, with more terms. Plain columns gain backticks, so that they stay columns."""
        plain = self._plain_columns(frame)
        own = [str(self._formula)] if plain is None else map(quoted, plain)
        return " + ".join([*own, *terms]) or "1"

    def forget_data(self) -> None:
        """Keep of the training data only the levels that occurred, and what the transforms need."""
        for place, variable in enumerate(self.variables):
            if isinstance(variable.originals, pd.Categorical):
                self.variables[place] = replace(variable, originals=variable.originals.remove_unused_categories())
        if self._evaluator is not None:
            self._formula = str(self._formula)
            for state in self._evaluator.spec.transform_state.values():
                state.pop("reach", None)  # the data's range, beside a spline's own

    def columns_of(self, frame: pd.DataFrame) -> list[Hashable]:
        """The raw columns that the formula uses, whether or not the frame has them."""
        plain = self._plain_columns(frame)
        if plain is not None:
            return plain
        parsed = self._parsed(frame)
        by_text = _by_text(frame)
        return [by_text.get(name, name) for name in parsed.columns(parsed.terms)]

    def learn(
        self, frame: pd.DataFrame, counts: Array | None = None, strata: Collection[Hashable] = ()
    ) -> tuple[Array, list[Array]]:
        """Fix the encoding by training data, whose rows may have `counts`. Returns the matrix and variables' values."""
        with naming_all_faults(frame, lambda frame: dict.fromkeys(self.columns_of(frame), True)):
            plain = self._plain_columns(frame)
            if plain is not None:
                return self._learn_plain(frame, plain)
            return self._learn_formula(frame, counts, strata)

    def netting(self, matrix: Array) -> Array | None:
        """The mixing that takes any nearly collinear powers among the matrix's columns to their net versions."""
        if self._evaluator is None:
            return None
        sources = [set(self.columns_of_terms[term]) for term, names in self.terms.items() for _ in names]
        return netting(matrix, sources)

    def require_row_wise(self) -> None:
        """Refuse a term that new rows would compute from themselves."""
        if self.dependent_term is not None:
            raise ValueError(
                f"The term {self.dependent_term!r} of {self._option} depends on the other rows, so it would be wrong "
                "for new ones. Use center() or scale(), which remember the data, or make it a column."
            )

    def names_of(self, term: Any) -> list[str]:
        """The names of the matrix's columns that `term` stands for.

        It may be one such name, a term with any spacing, or a raw column that only one term uses.
        """
        text = "".join(str(term).split())
        for candidates in ({name: [name] for name in self.names}, self.terms):
            if found := [names for name, names in candidates.items() if "".join(name.split()) == text]:
                return found[0]
        using = [name for name, columns in self.columns_of_terms.items() if str(term).strip() in columns]
        return self.terms[using[0]] if len(using) == 1 else []

    def transform(self, frame: pd.DataFrame) -> Array:
        """The matrix of new data."""
        require_room(len(frame), len(self.names), "The design", "Use fewer rows at a time.")
        with naming_all_faults(frame, lambda _: {variable.name: True for variable in self.variables}):
            values = [variable.read(column(frame, variable.name, "The model")) for variable in self.variables]
        if self._evaluator is None:
            return self._assemble(len(frame), values)
        try:
            matrix = self._evaluator(self._columns(values), len(frame))
        except ValueError as error:
            raise ValueError(
                f"{self._option} {self._formula!r} cannot encode these values: use levels and ranges that the "
                f"training data had. {error}"
            ) from None
        return self._finite(matrix, frame.index)

    def _plain_columns(self, frame: pd.DataFrame) -> list[Hashable] | None:
        """The formula's columns if it is only a list or a sum of them, and otherwise None."""
        if not isinstance(self._formula, str):
            return list(dict.fromkeys(self._formula))
        by_text = _by_text(frame)
        parts = [part.strip() for part in self._formula.strip().removeprefix("~").split("+")]
        parts = [part[1:-1] if part[0] + part[-1] == "``" else part for part in parts if part not in ("", "1")]
        if all(part in by_text or part.isidentifier() for part in parts):
            return list(dict.fromkeys(by_text.get(part, part) for part in parts))
        return None

    def _parsed(self, frame: pd.DataFrame) -> ParsedFormula:
        return ParsedFormula(str(self._formula), self._option, _by_text(frame))

    def _learn_plain(self, frame: pd.DataFrame, names: list[Hashable]) -> tuple[Array, list[Array]]:
        """Learn a sum of plain columns, in which a category has a column for each level but its first."""
        learnt = [Variable.learn(column(frame, name, self._option)) for name in names]
        self.variables = [variable for variable, _ in learnt]
        values = [read for _, read in learnt]
        for variable in self.variables:
            name = str(variable.name)
            indicators = [f"{name}[T.{level}]" for level in (variable.levels or [])[1:]]
            # A lone level keeps a column, so that it is reported as constant.
            self.terms[name] = indicators or [name]
        self.names = [name for names in self.terms.values() for name in names]
        self._require_room(len(frame), len(self.names))
        return self._assemble(len(frame), values), values

    def _learn_formula(
        self, frame: pd.DataFrame, counts: Array | None, strata: Collection[Hashable]
    ) -> tuple[Array, list[Array]]:
        """Learn a formula that formulaic has to evaluate."""
        parsed = self._parsed(frame)
        uses = parsed.uses(parsed.terms)
        values = self._learn_variables(frame, uses)

        # Estimate the matrix's size before it is built. A term's width is the product of its factors' widths.
        widths = {
            alias: max(len(self.variables[self._inputs[alias][0]].levels or []) - 1, 1)
            for alias, use in uses.items()
            if use.place in (Place.ALONE, Place.CATEGORY)
        }
        n_terms = sum(math.prod(widths.get(alias, 1) for alias in parsed.uses(term)) for term in parsed.terms)
        self._require_room(len(frame), n_terms)

        # Build the matrix. The transforms of a `FittedFormula` keep what they have already learnt.
        evaluator = Evaluator(parsed, list(map(str, strata)), state=getattr(self._formula, "state", {}))
        columns = self._columns(values)
        try:
            matrix = evaluator.learn(columns, len(frame), counts)
        except ValueError as error:
            raise ValueError(f"{self._option} {self._formula!r} cannot be evaluated. {error}") from None
        self._evaluator = evaluator
        self.terms = evaluator.terms
        self.names = [name for names in self.terms.values() for name in names]

        # Note any column that new rows could not reproduce.
        by_alias = {alias: values[place] for alias, (place, _) in self._inputs.items()}
        dependent = evaluator.uses_other_rows(columns, by_alias, self._finite(matrix, frame.index))
        if dependent.any():
            self.dependent_term = self.names[dependent.argmax()]
        return matrix, values

    def _learn_variables(self, frame: pd.DataFrame, uses: Mapping[str, Use]) -> list[Array]:
        """Learn a variable for each use of a column, and return the values of the distinct variables."""
        by_text = _by_text(frame)
        values = []
        for alias, (name, place) in uses.items():
            raw = column(frame, by_text.get(name, name), self._option)
            is_only_in_c = all(use.place is Place.CATEGORY for use in uses.values() if use.column == name)
            is_text_or_date = place is Place.OWN_TYPE and raw.dtype.kind in "OM"
            variable, read = Variable.learn(raw, as_category=is_only_in_c or is_text_or_date)
            if variable not in self.variables:
                self.variables.append(variable)
                values.append(read)
            in_own_type = place is Place.OWN_TYPE or (place is Place.OTHER and variable.levels is not None)
            self._inputs[alias] = self.variables.index(variable), in_own_type
        return values

    def _columns(self, values: list[Array]) -> dict[str, Any]:
        """The variables' values by alias, each in the type that its place in the formula needs."""
        return {
            alias: self.variables[position].column(values[position], in_own_type)
            for alias, (position, in_own_type) in self._inputs.items()
        }

    def _require_room(self, n_rows: int, n_terms: int) -> None:
        remedy = "Group the levels of its categories, or use strata."
        if n_terms > MAX_TERMS:
            raise ValueError(
                f"{self._option} is too large: about {n_terms:,} terms, of {MAX_TERMS:,} allowed. {remedy}"
            )
        require_room(n_rows, n_terms, f"The design of {self._option}", remedy)

    def _assemble(self, n_rows: int, values: list[Array]) -> Array:
        """The matrix of a sum of plain columns: each number as it is, and each category as indicators."""
        matrix = np.empty((n_rows, len(self.names)), order="F")
        columns = iter(matrix.T)
        for variable, read in zip(self.variables, values):
            for code in range(1, max(2, len(variable.levels or []))):
                next(columns)[:] = read if variable.levels is None else read == code
        return matrix

    def _finite(self, matrix: Array, index: pd.Index) -> Array:
        """Return the matrix if all of its values are finite."""
        for name, term in zip(self.names, matrix.T):
            bad = ~np.isfinite(term)
            if bad.any():
                raise ValueError(
                    f"The term {name!r} of {self._option} is missing or infinite in "
                    f"{offenders(pd.Series(term, index), bad)}. Change the term or drop those rows."
                )
        return matrix


def quoted(column: Hashable) -> str:
    """A column's name as a formula needs it."""
    name = str(column)
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def written(factor: str, columns: Collection[str]) -> str:
    """A factor as a formula needs it, whether it is one of some `columns` or code."""
    if factor in columns:
        return quoted(factor)

    # Code that is not a call needs braces, or its signs would join terms.
    code = re.sub(r"`[^`]+`", "name", factor)
    is_call = re.match(r"[\w.]+\(", code) and isinstance(ast.parse(code, mode="eval").body, ast.Call)
    return factor if is_call else f"{{{factor}}}"


def _by_text(frame: pd.DataFrame) -> dict[str, Hashable]:
    """The frame's column names, by the text that a formula would use for each."""
    return {str(name): name for name in frame.columns}
