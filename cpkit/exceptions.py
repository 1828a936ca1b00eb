"""The library's own warnings and errors, and the checks and phrases from which their messages are made."""

import difflib
import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, KeysView, ValuesView
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, ParamSpec, TypeVar

from lifelines.exceptions import ConvergenceError as ConvergenceError  # for the layers that know only arrays
from lifelines.exceptions import ConvergenceWarning

__all__ = ["CpkitWarning", "NotFittedError", "SmallSampleWarning"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# What to use in place of lifelines' options, by whether they are given to a constructor.
_FROM_LIFELINES = {
    **dict.fromkeys(
        [(True, "penalizer"), (True, "l1_ratio")],
        " Only MissingCauseCoxFitter and FineGrayFitter take a penalty. Leave it out; if the fit does not "
        "converge, merge rare levels or use fewer terms in formula=.",
    ),
    (True, "strata"): " Give strata= to fit, where the model has strata.",
    **dict.fromkeys(
        [(False, "start_col"), (False, "stop_col")],
        " For start–stop rows, give the start as entry_col, the stop as duration_col, and the subject as id_col.",
    ),
    (False, "conditional_after"): " Use start_time=, with one time for all rows. Times still count from the origin.",
}

# Packages whose frames can stand between the user's line and a warning: this library, and those that call it back.
_NOT_THE_USERS = ("cpkit", "autograd", "contextlib", "functools", "joblib", "lifelines", "pandas", "sklearn")

_TRANSIENT_TYPES = (Iterator, KeysView, ValuesView)  # which can be read only once, or cannot be pickled

_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


class CpkitWarning(UserWarning):
    """A result was computed, but the data or the request deserve a second look.

    Examples
    --------
    >>> import warnings
    >>> from cpkit.exceptions import CpkitWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", CpkitWarning)
    """


class SeparationWarning(CpkitWarning, ConvergenceWarning):
    """The cause model's coefficients diverge, though its probabilities and the fit are sound."""


class SmallSampleWarning(CpkitWarning):
    """There are too few clusters or known failures for intervals and tests to hold their level.

    Examples
    --------
    >>> import warnings
    >>> from cpkit.exceptions import SmallSampleWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", SmallSampleWarning)
    """


class NotFittedError(ValueError, AttributeError):
    """A result was asked of a fitter before `fit`.

    Examples
    --------
    >>> from cpkit import MissingCauseCoxFitter
    >>> hasattr(MissingCauseCoxFitter(), "params_")
    False
    """


def warn(message: str, category: type[Warning] = CpkitWarning) -> None:
    """Warn at the line of the user's code that called the library."""
    collected = _collected.get()
    if collected is not None:
        collected.append(category(message))
        return

    # Climb the stack to the first frame of the user's.
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Gather the library's warnings in place of issuing them. Unlike the filters, this is thread-safe."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn_once_each(caught: Iterable[Warning]) -> None:
    """Issue gathered warnings, without their repeats."""
    for message, category in {str(warning): type(warning) for warning in caught}.items():
        warn(message, category)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Issue each distinct warning once, after a loop over causes, times or groups that would repeat it."""
    with collected_warnings() as caught:
        yield
    warn_once_each(caught)


def listing(values: Iterable[Any], most: int = 12) -> str:
    """Values as they would be typed, cut short if there are many."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def suggestion(value: Any, choices: Iterable[Any]) -> str:
    """A sentence that offers the nearest choice, if any is near."""
    by_spelling = {str(choice).strip().casefold(): choice for choice in choices}
    typed = str(value).strip().casefold()
    for near in difflib.get_close_matches(typed, by_spelling):
        # An ending that many options share is no sign of a slip, so the rest must be near too.
        if difflib.get_close_matches(typed.removesuffix("_col"), [near.removesuffix("_col")]):
            return f" Did you mean {by_spelling[near]!r}?"
    return ""


def one_of(name: str, value: Result, choices: Collection[Any]) -> Result:
    """Return `value` if it is one of the choices."""
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise ValueError(f"{name} must be one of {listing(choices)}, not {value!r}.{suggestion(value, choices)}")
    return value


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return `value` if it is a whole number, and large enough."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def checked_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Answer a wrong call with the right options, under the name of the user's class. Iterators become lists."""
    if getattr(function, "has_checked_options", False):
        return function
    parameters = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    options = [name for name in parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Result:
        owner = f"{type(args[0]).__name__}." if "self" in parameters and args else ""
        called = f"{owner}{function.__name__}".removesuffix(".__init__")
        unknown = set() if takes_any else kwargs.keys() - options
        if unknown:
            name = next(iter(unknown))
            hint = _FROM_LIFELINES.get((function.__name__ == "__init__", name)) or suggestion(name, options)
            raise TypeError(f"{called} has no option {name!r}.{hint} Its options are {', '.join(options) or 'none'}.")

        args = tuple(map(_reusable, args))
        kwargs = {name: _reusable(value) for name, value in kwargs.items()}
        try:
            return function(*args, **kwargs)
        except TypeError as error:  # Python names the class that defines a method, which may be an internal one
            if str(error).startswith(f"{function.__qualname__}()"):
                error.args = (str(error).replace(function.__qualname__, called, 1),)
            raise

    checked.has_checked_options = True  # type: ignore[attr-defined]
    return checked


def _reusable(value: Any) -> Any:
    """An option that can be read again, and stored."""
    if isinstance(value, dict) and any(isinstance(item, _TRANSIENT_TYPES) for item in value.values()):
        return {key: _reusable(item) for key, item in value.items()}
    return list(value) if isinstance(value, _TRANSIENT_TYPES) else value
