"""The library's own warnings and errors."""

import difflib
import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, ParamSpec, TypeVar

from lifelines.exceptions import ConvergenceError as ConvergenceError  # for the layers that know only arrays
from lifelines.exceptions import ConvergenceWarning

__all__ = ["CpkitWarning", "NotFittedError"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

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
    if (collected := _collected.get()) is not None:
        collected.append(category(message))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("cpkit."):
        frame, level = frame.f_back, level + 1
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
    """For a loop over causes, times or groups that would repeat a warning."""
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
    nearest = difflib.get_close_matches(str(value).strip().casefold(), by_spelling, n=1)
    return f" Did you mean {by_spelling[nearest[0]]!r}?" if nearest else ""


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
    """Answer a misspelt keyword with the list of the right ones."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return function
    options = [name for name in parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name in kwargs.keys() - options:
            raise TypeError(
                f"{function.__qualname__} has no option {name!r}.{suggestion(name, options)} "
                f"Its options are {', '.join(options)}."
            )
        return function(*args, **kwargs)

    return checked
