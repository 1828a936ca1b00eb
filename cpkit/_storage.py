"""The format version that every pickled fitter and curve carries."""

from typing import Any

FORMAT_VERSION = 2


class Versioned:
    """Checks the format before the state is read, since a newer one may name classes that are not here."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (FORMAT_VERSION, type(self)), self.__dict__


def _restore(version: int, kind: type) -> Any:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {kind.__name__} was stored in format {version}, but this cpkit reads formats up to "
            f"{FORMAT_VERSION}. Upgrade cpkit to open it."
        )
    return object.__new__(kind)
