"""Formulas and lists of columns, as matrices that are built the same way at prediction."""

import re
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from cpkit.exceptions import suggestion
from cpkit.inputs.frames import column, describe_columns, offenders
from cpkit.inputs.variables import Variable
from cpkit.numerics.arrays import Array, require_room

MAX_TERMS = 2_000

Formula = str | Sequence[Hashable]

_FUNCTIONS = {"sqrt": np.sqrt, "log1p": np.log1p}  # beside formulaic's own, such as log, bs and np
_NAME = re.compile(
    r"`([^`]+)`|Q\(\s*['\"](.+?)['\"]\s*\)|'[^']*'|\"[^\"]*\"|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=[^=]))"
)
_VANISHING = re.compile(r"(?<![\w.])\.(?![\w.])|\w\s*(\^|\*\*)")
_AS_CATEGORY = re.compile(r"\bC\(\s*(?:`([^`]+)`|([\w.]+))\s*[,)]")


class Encoder:
    """Turns raw columns into a matrix without an intercept.

    A sum of plain columns is encoded directly, which is much faster and never evaluates their names.

    Attributes
    ----------
    names : list of str
        The matrix's columns.
    terms : dict
        The names that belong to each term of the formula.
    """

    def __init__(self, formula: Formula, option: str) -> None:
        if not isinstance(formula, str) and not pd.api.types.is_list_like(formula):
            raise TypeError(f"{option} must be a string such as 'age + sex' or a list of columns, not {formula!r}.")
        if isinstance(formula, str) and "~" in re.sub(r"`[^`]*`|\(.*\)", "", formula.strip()[1:]):
            raise ValueError(f"{option} takes only a right-hand side, such as 'age + sex', not {formula!r}.")
        if isinstance(formula, str) and _VANISHING.search(_outside_calls(formula)):
            raise ValueError(
                f"In {option} {formula!r}, a dot or a power would not mean what it seems to. "
                "Name each column, and write a power as I(x**2)."
            )
        self._formula = formula.strip().removeprefix("~") if isinstance(formula, str) else list(formula)
        self._option, self._spec = option, None
        self.variables: list[Variable] = []
        self.names: list[str] = []
        self.terms: dict[str, list[str]] = {}

    def columns_of(self, frame: pd.DataFrame) -> list[Hashable]:
        """The raw columns that the formula uses."""
        if (plain := self._plain_columns(frame)) is not None:
            return plain
        used = {"".join(groups) for groups in _NAME.findall(str(self._formula))}
        used |= {name.partition(".")[0] for name in re.findall(r"([^\W\d]\w*)\.\w+\(", str(self._formula))}  # x.clip(…)
        return [name for name in frame.columns if str(name) in used]

    def learn(self, frame: pd.DataFrame) -> tuple[Array, list[Array]]:
        """Fix the encoding by the training data. Returns their matrix, and each variable's values."""
        wrapped, used = (
            Counter(map("".join, pattern.findall(str(self._formula)))) for pattern in (_AS_CATEGORY, _NAME)
        )
        categories = {name for name, count in wrapped.items() if count == used[name]}  # those only ever inside C()
        learnt = [
            Variable.learn(column(frame, name, self._option), str(name) in categories)
            for name in self.columns_of(frame)
        ]
        self.variables, values = [variable for variable, _ in learnt], [read for _, read in learnt]
        widths = [len(variable.levels or [0]) for variable in self.variables]
        if self._plain_columns(frame) is None:
            crossed = bool(re.search(r"[:/]|(?<!\*)\*(?!\*)", str(self._formula)))
            self._require_room(len(frame), int(np.prod(sorted(widths)[-2:])) if crossed else sum(widths))
            return self._evaluate(frame, values), values
        self._require_room(len(frame), sum(widths))
        for variable in self.variables:
            name, levels = str(variable.name), variable.levels
            # A lone level keeps a column, so that it is reported as constant.
            self.terms[name] = [f"{name}[T.{level}]" for level in levels[1:]] if levels and levels[1:] else [name]
        self.names = [name for names in self.terms.values() for name in names]
        return self._assemble(len(frame), values), values

    def require_row_wise(self, frame: pd.DataFrame, values: list[Array], matrix: Array) -> None:
        """Refuse a term such as ``I(x - x.mean())``, which new rows would compute from themselves."""
        if self._spec is None:
            return
        rows = np.unique([0, *(read.argmax() for read in values)][-max(len(values), 1) :])
        differs = ~np.isclose(
            self.transform(frame.iloc[rows]), matrix[rows], rtol=1e-9, atol=1e-12 * np.abs(matrix).max(axis=0)
        ).all(axis=0)
        if differs.any():
            raise ValueError(
                f"The term {self.names[differs.argmax()]!r} of {self._option} depends on the other rows, so "
                "predictions would be wrong. Use center() or scale(), which remember the data, or make it a column."
            )

    def names_of(self, term: Any) -> list[str]:
        """The matrix's columns for one of them, for a term however it is spaced, or for a raw column's lone term."""
        text = "".join(str(term).split())
        for candidates in ({name: [name] for name in self.names}, self.terms):
            if found := [names for name, names in candidates.items() if "".join(name.split()) == text]:
                return found[0]
        using = [names for name, names in self.terms.items() if text in map("".join, _NAME.findall(name))]
        return using[0] if len(using) == 1 and self._spec is not None else []

    def transform(self, frame: pd.DataFrame) -> Array:
        """The matrix of new data."""
        require_room(len(frame), len(self.names), "The design", "Use fewer rows at a time.")
        values = [variable.read(column(frame, variable.name, "The model")) for variable in self.variables]
        return self._assemble(len(frame), values) if self._spec is None else self._evaluate(frame, values)

    def _plain_columns(self, frame: pd.DataFrame) -> list[Hashable] | None:
        if not isinstance(self._formula, str):
            return list(dict.fromkeys(self._formula))
        by_text = {str(name): name for name in frame.columns}
        parts = [part.strip() for part in self._formula.split("+") if part.strip() not in ("", "1")]
        parts = [part[1:-1] if re.fullmatch("`[^`]*`", part) else part for part in parts]
        if all(part in by_text or part.isidentifier() for part in parts):
            return list(dict.fromkeys(by_text.get(part, part) for part in parts))
        return None

    def _require_room(self, n_rows: int, n_terms: int) -> None:
        remedy = "Group the levels of its categories, or use strata."
        if n_terms > MAX_TERMS:
            raise ValueError(
                f"{self._option} is too large: about {n_terms:,} terms, of {MAX_TERMS:,} allowed. {remedy}"
            )
        require_room(n_rows, n_terms, f"The design of {self._option}", remedy)

    def _assemble(self, n_rows: int, values: list[Array]) -> Array:
        matrix = np.empty((n_rows, len(self.names)), order="F")
        columns = iter(matrix.T)
        for variable, read in zip(self.variables, values):
            for code in range(1, max(2, len(variable.levels or []))):
                next(columns)[:] = read if variable.levels is None else read == code
        return matrix

    def _evaluate(self, frame: pd.DataFrame, values: list[Array]) -> Array:
        data = pd.DataFrame(
            {str(variable.name): _as_typed(variable, read) for variable, read in zip(self.variables, values)},
            index=pd.RangeIndex(len(frame)),
        )
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)  # it would use the reference level
                # The baseline stands for an intercept, so a category always leaves out a level.
                spec = self._spec or f"{self._formula} + 1"
                options = {} if self._spec else {"na_action": "ignore", "output": "numpy"}
                built = formulaic.model_matrix(spec, data, context=_FUNCTIONS, **options)
                matrix = np.array(np.asarray(built)[:, 1:], dtype=float, order="F")
        except Exception as error:
            raise self._unreadable(frame, error) from error
        if self._spec is None:
            self._spec = spec = built.model_spec
            self.names = list(spec.column_names[1:])
            self.terms = {str(t): [self.names[i - 1] for i in at] for t, at in spec.term_indices.items() if t != "1"}
        for name, term in zip(self.names, matrix.T):
            if (bad := ~np.isfinite(term)).any():
                raise ValueError(
                    f"The term {name!r} of {self._option} is missing or infinite in "
                    f"{offenders(pd.Series(term, frame.index), bad)}. Change the term or drop those rows."
                )
        return matrix

    def _unreadable(self, frame: pd.DataFrame, error: Exception) -> ValueError:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        if self._spec is not None:
            return ValueError(
                f"{self._option} {self._formula!r} cannot encode these values: use levels and ranges "
                f"that the training data had. {reason.partition(' They are being')[0]}"
            )
        absent = re.search(r"`([^`]+)` is not present|name '(\w+)' is not defined", reason)
        hint = suggestion(absent[1] or absent[2], frame.columns) if absent else ""
        return ValueError(
            f"{self._option} {self._formula!r} cannot be evaluated: {reason}{hint} "
            f"Put unusual names in `backticks`. {describe_columns(frame)}"
        )


def _as_typed(variable: Variable, read: Array) -> Any:
    if variable.levels is not None:
        return pd.Categorical.from_codes(read, variable.levels)
    return read.astype(bool) if variable.is_boolean and np.isin(read, (0, 1)).all() else read


def _outside_calls(formula: str) -> str:
    """The formula with its quoted names and its functions' arguments taken out."""
    text, count = re.sub(r"`[^`]*`|\{[^}]*\}", "x", formula), 1
    while count:
        text, count = re.subn(r"(\w?)\(([^()]*)\)", lambda call: call[1] or f"[{call[2]}]", text)
    return text
