"""The options that the fitters share: one class that holds them, from which their documentation is also made."""

import inspect
import re
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from textwrap import fill
from typing import Any, Self, TypeVar

import pandas as pd

from cpkit._storage import Stored
from cpkit.inputs.classifier import Classifier
from cpkit.inputs.frames import as_names, column, find_column

Function = TypeVar("Function", bound=Callable[..., Any])


class Kind(Enum):
    """What an option holds."""

    COLUMN = auto()  # the name of a column
    COLUMNS = auto()  # the names of any number of columns
    CODING = auto()  # how to read the values in a column
    MODEL = auto()  # what to fit, and how


@dataclass(frozen=True)
class About:
    """All that the library knows of an option, besides its name and its default.

    Attributes
    ----------
    kind : Kind
    types, description : str
        Its entry in a docstring.
    is_complete : bool
        Whether its columns must have a value in every row.
    is_inherited : bool
        Whether `validate` takes it from the fitted models, when it is not given.
    vector : str or None
        The argument that takes the column's values, in functions that take arrays in place of a frame.
    """

    kind: Kind
    types: str
    description: str
    is_complete: bool = False
    is_inherited: bool = False
    vector: str | None = None


def _option(kind: Kind, types: str, description: str, default: Any = None, **more: Any) -> Any:
    return field(default=default, metadata={"about": About(kind, types, description, **more)})


def _column(description: str, **more: Any) -> Any:
    return _option(Kind.COLUMN, "column, optional", description, **more)


def _columns(description: str, **more: Any) -> Any:
    return _option(Kind.COLUMNS, "column or list, optional", description, **more)


@dataclass(frozen=True)
class Options(Stored, tag="options"):
    """The options of one call of `fit`, under their public names. Any that it does not take has its default."""

    duration_col: Hashable = _column(
        "The time of failure or censoring. By default, the column named time, duration or T.",
        is_complete=True,
        is_inherited=True,
        vector="durations",
    )
    lower_bound_col: Hashable = _column("The last time at which a row had not failed.", is_complete=True)
    upper_bound_col: Hashable = _column("The first time at which a row was seen to have failed.")
    event_col: Hashable = _column(
        "It is 0 if censored, missing if the cause is unknown, and otherwise the cause. By default, the column named "
        "event, status, cause or E.",
        is_inherited=True,
        vector="event_observed",
    )
    cause_col: Hashable = _column(
        "The causes, when the events say only whether each row failed.", is_inherited=True, vector="cause_observed"
    )
    group_col: Hashable = _column("The groups to compare: from 2 to 100.")
    state_col: Hashable = _column(
        'The state that a row is in. By default everyone starts in "start", and is then in the state last entered.',
        is_complete=True,
    )
    entry_col: Hashable = _column(
        "The time of delayed entry. A row is at risk on (entry, duration].",
        is_complete=True,
        is_inherited=True,
        vector="entry",
    )
    censoring_time_col: Hashable = _column(
        "When each row would have been censored, had it not failed. The risk sets then need no weights."
    )
    weights_col: Hashable = _column("Each row's weight.", is_complete=True, is_inherited=True, vector="weights")
    cluster_col: Hashable = _column(
        "Rows that share a value, such as a clinic's patients, may be correlated.",
        is_complete=True,
        is_inherited=True,
        vector="clusters",
    )
    id_col: Hashable = _column(
        "The subject, where each has several start–stop rows. Give the starts as `entry_col`.", is_complete=True
    )
    eligible_col: Hashable = _column(
        "Marks the failures whose cause could have been unknown, as in double sampling.",
        is_inherited=True,
        vector="eligible",
    )
    strata: Any = _columns("Each stratum has its own baseline hazards.", is_complete=True)
    censoring_strata: Any = _columns(
        "Groups with censoring distributions of their own.", is_complete=True, is_inherited=True
    )
    auxiliary: Any = _columns(
        "Variables that help to say what an unknown cause was, but are not adjusted for. They may be missing on rows "
        "that did not fail.",
        is_inherited=True,
    )

    censored: Any = _option(
        Kind.CODING, "label or list, optional", "The labels for censoring, in place of 0.", is_inherited=True
    )
    unknown: Any = _option(
        Kind.CODING,
        "label or list, optional",
        "The labels that mean an unknown cause, as a missing value does.",
        is_inherited=True,
    )
    candidates: Mapping[Any, Any] | None = _option(
        Kind.CODING,
        "dict, optional",
        'From a label to the causes that it stands for, as in ``{"not cancer": ["heart", "stroke"]}``.',
        is_inherited=True,
    )
    misclassification: Any = _option(
        Kind.CODING,
        "DataFrame, optional",
        "True causes down and recorded ones across: known chances, or the counts of a validation study.",
        is_inherited=True,
    )
    weight_type: str | None = _option(
        Kind.CODING,
        '{"frequency", "sampling"}, optional',
        "By default, whole numbers are frequencies and other weights are sampling weights.",
        is_inherited=True,
    )

    event_of_interest: Any = _option(
        Kind.MODEL,
        "label, optional",
        "The one cause to model. By default there is a model for every cause, with a joint covariance.",
    )
    formula: Any = _option(
        Kind.MODEL,
        "str, list or dict by cause, optional",
        "The covariates. By default, every column that has no other role.",
    )
    time_interactions: Mapping[str, str] | None = _option(
        Kind.MODEL,
        "dict, optional",
        'Effects that change with time: from a term to a formula in ``t``, such as ``{"trt": "t + I(t**2)"}``.',
    )
    cause_formula: Any = _option(
        Kind.MODEL,
        "str, optional",
        "The model for a failure's cause. By default, time + log(time) + covariates + strata + auxiliaries.",
    )
    cause_model: Any = _option(
        Kind.MODEL,
        '{"auto", "linear", "flexible"} or classifier',
        'How the cause model\'s terms are chosen. "linear" keeps to the default terms. "auto" adds the bends and '
        'products that the known causes call for. "flexible" adds all that they can bear, with no test. '
        "Cox, Fine–Gray, Aalen–Johansen and horizon regression also take a scikit-learn classifier, which is "
        "cross-fitted on the terms of `cause_formula`.",
        default="auto",
        is_inherited=True,
    )
    missingness_formula: Any = _option(
        Kind.MODEL,
        "str, optional",
        "The model for whether a cause is known. By default, time + log(time) + covariates + strata + auxiliaries.",
    )
    censoring_formula: Any = _option(
        Kind.MODEL,
        "str, optional",
        "A Cox model for censoring, within any `censoring_strata`. By default the weights are Kaplan–Meier's, and a "
        'warning says if that is not enough. "1" keeps them without the check.',
        is_inherited=True,
    )
    cause_offset: Mapping[Any, float] | None = _option(
        Kind.MODEL,
        "dict, optional",
        "By cause, what to add to its log odds among unknown causes, if they are not missing at random.",
        is_inherited=True,
    )
    propensity_formula: Any = _option(
        Kind.MODEL, "str or list, optional", "The confounders in the model for the group. By default, `formula`."
    )
    target: Any = _option(
        Kind.MODEL,
        '"all", "overlap" or a group\'s label',
        "The population that adjusted curves describe: everyone, those who could be in any group, or one group.",
        default="all",
    )
    robust: bool = _option(
        Kind.MODEL,
        "bool",
        "False gives standard errors from the inverse information. They need every cause known, and no clusters or "
        "sampling weights.",
        default=True,
    )
    show_progress: bool = _option(Kind.MODEL, "bool", "Whether slow steps show a progress bar.", default=False)

    def __post_init__(self) -> None:
        if not isinstance(self.cause_model, str | Classifier | None):
            object.__setattr__(self, "cause_model", Classifier(self.cause_model))

    @property
    def has_classifier(self) -> bool:
        return isinstance(self.cause_model, Classifier)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick the options out of a function's arguments."""
        return cls(**{name: value for name, value in arguments.items() if name in ABOUT})

    def given(self) -> dict[str, Any]:
        """The options that do not have their defaults, as keywords for another call."""
        return {name: getattr(self, name) for name in ABOUT if getattr(self, name) is not getattr(Options, name)}

    def named(self) -> list[tuple[str, Hashable]]:
        """Each column that has a role, as a pair of the option and the column's name."""
        single = [(option, getattr(self, option)) for option in options_of_kind(Kind.COLUMN)]
        several = [
            (option, name) for option in options_of_kind(Kind.COLUMNS) for name in as_names(getattr(self, option))
        ]
        return [(option, name) for option, name in single if name is not None] + several

    def resolved(self, frame: pd.DataFrame) -> Self:
        """Check that the named columns exist, and find the duration and the event."""
        for option, name in self.named():
            column(frame, name, option)
        return self.with_outcome(frame)

    def with_outcome(self, frame: pd.DataFrame) -> Self:
        """A copy that names the duration and the event, if need be by their usual names."""
        options = self
        taken = {name for _, name in self.named()}
        if self.duration_col is None and self.upper_bound_col is None:
            duration_col = find_column(frame, "duration_col", ("time", "duration", "T"), taken)
            options = replace(options, duration_col=duration_col)
        if self.event_col is None:
            event_col = find_column(frame, "event_col", ("event", "status", "cause", "E"), taken)
            options = replace(options, event_col=event_col)
        if options.duration_col == options.event_col:
            raise ValueError(f"Column {options.event_col!r} cannot be both duration_col and event_col.")
        return options

    def needs(self, frame: pd.DataFrame) -> dict[Hashable, bool]:
        """Each column that has a role, and whether it must have a value in every row."""
        options = self
        with suppress(ValueError):
            options = self.with_outcome(frame)
        return {name: ABOUT[option].is_complete for option, name in options.named()}

    @property
    def time_col(self) -> Hashable:
        """The column that stands for the time of failure."""
        return self.upper_bound_col if self.duration_col is None else self.duration_col

    def outcome_columns(self) -> list[Hashable]:
        """The columns that say when and how a row failed, which no formula may use."""
        return [self.duration_col, self.lower_bound_col, self.upper_bound_col, self.event_col, self.cause_col]

    def free_columns(self, frame: pd.DataFrame) -> list[Hashable]:
        """The columns that have no role."""
        taken = {name for _, name in self.named()}
        return [name for name in frame.columns if name not in taken]


ABOUT: dict[str, About] = {option.name: option.metadata["about"] for option in fields(Options)}


def options_of_kind(*kinds: Kind) -> list[str]:
    """The names of the options of some kinds, in the order of the fields of `Options`."""
    return [name for name, about in ABOUT.items() if about.kind in kinds]


def documenting_options(function: Function) -> Function:
    """Complete a docstring's Parameters with the shared options that it leaves out, in the signature's order."""
    if function.__doc__ is None:  # as under python -OO
        return function
    before, heading, rest = inspect.cleandoc(function.__doc__).partition("Parameters\n----------\n")
    section, gap, after = rest.partition("\n\n")

    # An entry starts at the margin, and may name several parameters.
    entries = dict(_SHARED_ENTRIES)
    for entry in re.split(r"\n(?=\S)", section):
        names = entry.splitlines()[0].partition(" :")[0].split(", ")
        entries |= dict.fromkeys(names, entry)

    wanted = dict.fromkeys(entries[name] for name in inspect.signature(function).parameters if name in entries)
    function.__doc__ = before + heading + "\n".join(wanted) + gap + after
    return function


def _entry(name: str, types: str, description: str) -> str:
    return f"{name} : {types}\n" + fill(description, 108, initial_indent="    ", subsequent_indent="    ")


_SHARED_ENTRIES = {
    "df": _entry("df", "DataFrame", "From pandas or polars. It is never changed."),
    **{name: _entry(name, about.types, about.description) for name, about in ABOUT.items()},
    **{
        about.vector: _entry(about.vector, "array_like, optional", about.description)
        for about in ABOUT.values()
        if about.vector
    },
    "durations": _entry("durations", "array_like", "The times of failure or censoring."),
    "event_observed": _entry(
        "event_observed", "array_like", "It is 0 if censored, missing if the cause is unknown, and otherwise the cause."
    ),
}
