"""What is stored: the format version of every pickled fitter and curve, and nothing that can be made again."""

from functools import cached_property
from typing import Any

FORMAT_VERSION = 2


class Versioned:
    """Checks the format before the state is read, since a newer one may name classes that are not here."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (FORMAT_VERSION, type(self)), self.__dict__


class Forgetful:
    """Leaves its cached properties, which are as large as the data, out of pickles and copies."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not self._is_cached(name)}

    def forget(self) -> None:
        """Free the cached properties until they are next needed."""
        for name in filter(self._is_cached, list(vars(self))):
            del vars(self)[name]

    def _is_cached(self, name: str) -> bool:
        return isinstance(getattr(type(self), name, None), cached_property)


def _restore(version: int, kind: type) -> Any:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {kind.__name__} was stored in format {version}, but this cpkit reads formats up to "
            f"{FORMAT_VERSION}. Upgrade cpkit to open it."
        )
    return object.__new__(kind)
