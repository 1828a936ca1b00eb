"""The boundary between the library's objects and their pickles.

A pickle names no module of the library but this one. It knows each class by a tag, such as "curve", and holds the
version of the format with every object. A class can therefore move or take another name freely. Its tag and the
names of its attributes cannot: to change those, add an upgrade in `cpkit._legacy`.
"""

from collections.abc import Callable
from enum import Enum
from functools import cached_property, update_wrapper
from importlib import import_module
from types import SimpleNamespace
from typing import Any, ClassVar, Self, TypeVar, cast

FORMAT_VERSION = 3

Tagged = TypeVar("Tagged")

BY_TAG: dict[str, Any] = {}
_TAG_OF: dict[Any, SimpleNamespace] = {}


class Stored:
    """The base of every class that can be in a pickle: ``class Curve(Stored, tag="curve")``.

    The attributes are stored by name, apart from cached properties, which pickles and copies leave out.
    A user's subclass needs no tag, and is stored under its own module and name.
    """

    _cached: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls, tag: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        ours = [base for base in cls.__mro__ if base.__module__.startswith("cpkit.")]
        cls._cached = frozenset(
            name for base in ours for name, member in vars(base).items() if isinstance(member, cached_property)
        )
        if tag is not None:
            _register(cls, tag)

    def __reduce__(self) -> tuple[Any, ...]:
        text = [str(self)] if isinstance(self, str) else []
        return *_recipe(type(self), *text), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return self._attributes()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Formats 1 and 2 made most objects without `_restore`, so those come with no version.
        version = vars(self).pop("_format", None)
        vars(self).update(state)
        if version != FORMAT_VERSION:
            import_module("cpkit._legacy").upgrade(self)

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self), *([str(self)] if isinstance(self, str) else []))
        vars(twin).update(self._attributes())
        return twin

    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._cached}

    def _clear_cache(self) -> None:
        """Free the cached properties until they are next needed."""
        for name in self._cached:
            vars(self).pop(name, None)


def tagged(tag: str) -> Callable[[Tagged], Tagged]:
    """Give a tag to what cannot subclass `Stored`: a named tuple, an enumeration, or a function kept in a partial."""

    def decorate(target: Any) -> Any:
        if isinstance(target, type):
            cast(Any, target).__reduce_ex__ = _reduce_by_value
        else:
            target = _Function(target)
        _register(target, tag)
        return target

    return decorate


class _Function:
    """A function that pickle stores by its tag."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _recipe(self)


def _register(target: Any, tag: str) -> None:
    if tag in BY_TAG and BY_TAG[tag].__qualname__ != target.__qualname__:  # a reloaded module is no clash
        raise TypeError(f"The tag {tag!r} belongs to {BY_TAG[tag].__qualname__}. Choose another.")
    BY_TAG[tag] = target
    # Earlier releases put `kind.__name__` in their message that a pickle is too new, so a tag has one too.
    _TAG_OF[target] = SimpleNamespace(__name__=tag)


def _recipe(target: Any, *arguments: Any) -> tuple[Any, tuple[Any, ...]]:
    """The call by which pickle will make an object of a class again, or find a function."""
    return _restore, (FORMAT_VERSION, _TAG_OF.get(target, target), *arguments)


def _reduce_by_value(value: Any, protocol: int) -> tuple[Any, ...]:
    arguments = [value.value] if isinstance(value, Enum) else value
    return _recipe(type(value), *arguments)


def _restore(version: int, kind: Any, *arguments: Any) -> Any:
    """An object without its attributes yet. Every pickle calls this function, so its name and module must stay."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {kind.__name__} was stored in format {version}, but this cpkit reads formats up to "
            f"{FORMAT_VERSION}. Upgrade cpkit to open it."
        )
    target = kind if isinstance(kind, type) else BY_TAG[kind.__name__]
    if isinstance(target, _Function):
        return target
    blank = target.__new__(target, *arguments)
    if isinstance(blank, Stored):
        vars(blank)["_format"] = version
    return blank
