"""A formula's text as formulaic's terms, in which every use of a column has a safe and unique alias."""

import ast
import builtins
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term, Token

from cpkit._storage import Stored, tagged
from cpkit.exceptions import suggestion
from cpkit.inputs.transforms import NAMESPACE
from cpkit.inputs.values import plain_label

# formulaic's tokenizer takes a bracket inside quotes for one of the formula's, so it is not shown what is quoted.
_STRING = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_QUOTED = re.compile(f"`[^`]+`|{_STRING.pattern}")
_LEVEL = r"\[T\.[^\]]*\]"  # in the name of a coefficient
_NATURAL_SPLINE = "cr(x, df=4, constraints='center'), a natural spline with four coefficients"
_FROM_R = {
    **dict.fromkeys(("factor", "as.factor"), "C(x)"),
    **dict.fromkeys(("ns", "rcs"), _NATURAL_SPLINE),
    "relevel": "C(x, contr.treatment('reference level'))",
    "as.numeric": "I(x.astype(float))",
    "ifelse": "np.where(condition, a, b)",
    "strata": "strata='x' among the options of fit",
    "cluster": "cluster_col='x' among the options of fit",
    "tt": "time_interactions={'x': 'log(t)'} among the options of fit",
}
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.LShift, ast.RShift)
_OWN_TYPE_ATTRIBUTES = ("str", "cat", "dt", "astype")


@tagged("column place")
class Place(Enum):
    """What a column meets where it is used, which says how it is to be handed over."""

    ALONE = auto()  # x
    CATEGORY = auto()  # C(x)
    NUMBERS = auto()  # x > 2
    OWN_TYPE = auto()  # x == '2', x.str[0], x | y
    OTHER = auto()  # log(x)


@tagged("column use")
class Use(NamedTuple):
    """One way in which a formula uses a column. Each has an alias of its own."""

    column: str
    place: Place


class ParsedFormula(Stored, tag="parsed formula"):
    """The right-hand side of a formula, for a frame whose columns have these names.

    Attributes
    ----------
    terms : list of Term
        Without an intercept.
    opaque : set of str
        The factors whose code does not show that they use each row alone.
    """

    def __init__(self, text: str, option: str, columns: Collection[str]) -> None:
        self._text = text
        self._option = option
        self._columns = {unicodedata.normalize("NFKC", name): name for name in columns}  # as Python reads names
        self._columns |= {name: name for name in columns}
        self._quoted: dict[str, str] = {}
        self._aliases: dict[Use, str] = {}
        self._labels: dict[str, str] = {}
        self._factors: dict[str, Factor] = {}
        self.opaque: set[str] = set()

        # formulaic expands the terms with a stand-in for each factor, and the factors are then put back.
        try:
            tokens = self._checked(list(tokenize(_QUOTED.sub(self._hide, text))))
            parsed = formulaic.Formula(" ".join(map(self._stand_in, tokens)))
        except (FormulaicError, SyntaxError) as error:
            reason = error.msg if isinstance(error, SyntaxError) else str(error).partition("\n")[0]
            raise self._refusal(f"{self.as_typed(reason).rstrip('.?')}. Put unusual names in `backticks`.") from None
        finally:
            self._columns = {}  # a fit keeps nothing of the columns that it does not use
        self.terms = [Term(self._factors.get(f.expr, f) for f in term.factors) for term in parsed if term.degree]

    def uses(self, part: Any) -> dict[str, Use]:
        """The columns in a factor, a term or a list of terms, by their aliases."""
        text = _STRING.sub("", str(part))
        return {alias: use for use, alias in self._aliases.items() if alias in text}

    def columns(self, part: Any) -> list[str]:
        return list(dict.fromkeys(use.column for use in self.uses(part).values()))

    def as_typed(self, text: str) -> str:
        """A name or a message of formulaic's, in the user's own words."""
        words = {alias: use.column for use, alias in self._aliases.items()} | self._labels | self._quoted
        words |= {stand_in: words.get(factor.expr, factor.expr) for stand_in, factor in self._factors.items()}
        return _replaced(text, words)

    def _hide(self, quoted: re.Match[str]) -> str:
        """Remember some quoted text, and return a plain name to stand in for it, which the formula does not hold."""
        stand_in = f"_quoted_{len(self._quoted)}_"
        while stand_in in self._text:
            stand_in += "_"
        self._quoted[stand_in] = quoted[0]
        return stand_in

    def _reveal(self, text: str, marks: str = "`'\"") -> str:
        """Put back the hidden text that was quoted with any of the `marks`."""
        return _replaced(text, {stand_in: quoted for stand_in, quoted in self._quoted.items() if quoted[0] in marks})

    def _checked(self, tokens: list[Token]) -> list[Token]:
        """Refuse what formulaic would read otherwise than it seems."""
        if tokens and tokens[-1].token == "+":
            tokens = tokens[:-1]
        for before, token in zip([None, *tokens], tokens):
            operator = token.token if token.kind is Token.Kind.OPERATOR else ""
            if "|" in operator or ("~" in operator and before is not None):
                raise self._refusal("It takes only a right-hand side, such as 'age + sex'.")
            if token.token == "." or (operator in ("^", "**") and before and before.token != ")"):
                raise self._refusal(
                    "A dot or a power would not mean what it seems to. Name each column, and write a power as I(x**2)."
                )
            if operator and token is tokens[-1]:
                raise self._refusal(f"It ends in {operator!r}, so a term is missing.")
        return tokens

    def _stand_in(self, token: Token) -> str:
        """A plain name for each factor, so that formulaic is left with the algebra of terms."""
        if token.kind is Token.Kind.NAME:
            label = self._reveal(token.token).strip("`")
            code = self._alias(label, Place.ALONE)
        elif token.kind is Token.Kind.PYTHON:
            self._refuse_r(token.token.partition("(")[0])
            tree = ast.parse(self._reveal(token.token, "'\"").strip(), mode="eval")
            label = self._reveal(ast.unparse(tree), "`")
            is_opaque = any(map(_is_opaque, ast.walk(tree)))  # before the aliases change the tree
            code = ast.unparse(self._aliased(tree.body, [], _bound_names(tree)))
            if is_opaque:
                self.opaque.add(code)
        else:
            return "%in%" if token.token == "in" else token.token
        self._labels.setdefault(code, label)
        stand_in = f"_factor_{list(self._labels).index(code)}_"
        self._factors[stand_in] = Factor(code, eval_method="lookup" if code.isidentifier() else "python")
        return stand_in

    def _alias(self, column: str, place: Place) -> str:
        return self._aliases.setdefault(Use(column, place), f"_column_{len(self._aliases)}_")

    def _aliased(self, node: Any, outer: list[ast.AST], bound: set[str]) -> Any:
        """The code with aliases for its columns. `outer` holds the nodes around it, innermost first."""
        column = self._column(node, outer, bound)
        if column is not None:
            place = _place(node, outer)
            if place is Place.CATEGORY:
                _plain_levels(outer[0])
            return ast.Name(self._alias(column, place))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and any(_literals([node.right])):
            raise self._refusal("In Python, ^ is not a power. Write I(x**2).")
        for field, value in ast.iter_fields(node):
            if isinstance(value, ast.AST):
                setattr(node, field, self._aliased(value, [node, *outer], bound))
            elif isinstance(value, list):
                setattr(node, field, [item and self._aliased(item, [node, *outer], bound) for item in value])
        return node

    def _column(self, node: ast.AST, outer: list[ast.AST], bound: set[str]) -> str | None:
        """The column that a node names, whether or not the frame has it."""
        if _is_call(node, "Q"):
            names = list(_literals(getattr(node, "args", [])))
            if names:
                return str(names[0])
        if not isinstance(node, ast.Name | ast.Attribute):
            return None
        name = ast.unparse(node)
        if name in bound:
            return None

        # What is called is a function, and never a column.
        is_known = name in NAMESPACE or hasattr(builtins, name)
        if outer and getattr(outer[0], "func", None) is node:
            if isinstance(node, ast.Name) and not is_known:
                self._refuse_r(name)
                raise self._refusal(
                    f"There is no function {name!r}.{suggestion(name, NAMESPACE)} Use formulaic's functions and "
                    "those of np, or make the term a column."
                )
            return None

        if name in self._quoted:
            return self._quoted[name].strip("`")
        if name in ("np", "contr") and outer and isinstance(outer[0], ast.Attribute):
            return None
        if name in self._columns:
            return self._columns[name]
        return None if is_known or isinstance(node, ast.Attribute) else name

    def _refuse_r(self, function: str) -> None:
        """Refuse a function of R's, and say what to write in its place."""
        if function in _FROM_R:
            raise self._refusal(f"{function}() is R's. Write {_FROM_R[function]}.")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"{self._option} {self._text!r} cannot be read. {reason}")


def _replaced(text: str, words: Mapping[str, str]) -> str:
    """The text with some words replaced, the longest first. What is put in is not read again, and nor is a level."""
    pattern = "|".join([_LEVEL, *map(re.escape, sorted(words, key=len, reverse=True))])
    return re.sub(pattern, lambda found: words.get(found[0], found[0]), text)


def _place(node: ast.AST, outer: list[Any]) -> Place:
    """The place of a column in the code. `outer` holds the nodes around it, innermost first."""
    if all(_is_call(around, "I") for around in outer):
        return Place.ALONE
    parent = outer[0]
    if _is_call(parent, "C") and parent.args[:1] == [node]:
        return Place.CATEGORY
    if isinstance(getattr(parent, "op", None), _BITWISE) or getattr(parent, "attr", "") in _OWN_TYPE_ATTRIBUTES:
        return Place.OWN_TYPE

    # Otherwise the constants beside the column say whether it is meant as text or as numbers.
    beside = []
    if isinstance(parent, ast.Compare):
        beside = [parent.left, *parent.comparators]
    elif isinstance(parent, ast.Call):
        beside = parent.args
    elif isinstance(parent, ast.Attribute) and outer[1:]:  # a method
        beside = getattr(outer[1], "args", [])
    are_text = [isinstance(value, str) for value in _literals(beside)]
    if not are_text:
        return Place.OTHER
    return Place.OWN_TYPE if all(are_text) else Place.NUMBERS


def _literals(nodes: list[Any]) -> Iterator[Any]:
    """The constants among some nodes, in their lists and as the keys of their dicts."""
    for node in nodes:
        if isinstance(node, ast.Constant):
            yield node.value
        yield from _literals(getattr(node, "elts", getattr(node, "keys", [])))


def _plain_levels(call: Any) -> None:
    """In C(x, ...), spell the levels that are named as those of x will be: "2" is 2."""
    for option in [*call.args[1:], *call.keywords]:
        for node in ast.walk(option):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                node.value = plain_label(node.value)


def _is_call(node: ast.AST, function: str) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func) == function


def _bound_names(tree: ast.AST) -> set[str]:
    """The names that lambdas and comprehensions bind, which are not columns."""
    stored = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    return stored | {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}


def _is_opaque(node: ast.AST) -> bool:
    """Whether a node is more than arithmetic, an elementwise function or a transform that remembers."""
    if isinstance(node, ast.Attribute):
        owner = ast.unparse(node.value)
        function = vars(np).get(node.attr)
        is_elementwise = isinstance(function, np.ufunc) and function.signature is None
        return not (owner == "contr" or (owner == "np" and is_elementwise))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id == "lag" or node.func.id not in NAMESPACE
    return isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension | ast.In | ast.NotIn | ast.Starred)
