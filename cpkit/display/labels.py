"""The names that a user prefers in tables and plots."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpkit.display import style

# What may come before and after a name, in a text that joins several.
_BEFORE = r"(?:^|(?<=[,:×] )|(?<=:)|(?<= vs )|(?<=, from ))"
_AFTER = r"(?=$|, |:| (?:vs|at|×|=) )"


class Labels:
    """The names that a user prefers for columns, terms, causes and states. A pair (column, level) renames a level."""

    def __init__(self, labels: Mapping[Any, Any] | None) -> None:
        if labels is not None and not isinstance(labels, Mapping | pd.Series):
            raise TypeError(f"labels must be a dict such as {{'age': 'Age, per year'}}, not {labels!r}.")
        items = [] if labels is None else list(labels.items())
        self._given = {_key(name): str(label) for name, label in items}
        self._of_text = {name: str(label) for name, label in items if isinstance(name, str)}

    def __call__(self, name: Any, default: str | None = None) -> str:
        return self._given.get(_key(name), str(name) if default is None else default)

    def level(self, column: Any, level: Any) -> str:
        return self((column, level), str(level))

    def cause(self, cause: Any) -> str:
        """A cause's name. A move between states, as in "care -> lost", takes the names of its two states."""
        if isinstance(cause, str):
            return self(cause, " -> ".join(map(self, cause.split(" -> "))))
        return self(cause, style.cause_name(cause))

    def time(self, time_label: str) -> str:
        """The name of a time axis. A name for its column replaces any unit that was added to it."""
        return self(time_label, self(time_label.removesuffix(" (days)"), time_label))

    def group(self, column: Hashable, group: Any) -> str:
        """A group's name. One that is not text, such as 1, comes with the column's name unless it is renamed."""
        return self((column, group), self.text(group) if isinstance(group, str) else f"{self(column)} = {group}")

    def text(self, name: Any) -> str:
        """The name of a model or a profile. A number is not renamed, since the same key would be meant for a cause."""
        return self._of_text.get(name, str(name))

    def profile(self, values: Mapping[Any, Any]) -> str:
        """A profile's values as a name, such as "Age = 70, Sex = Women"."""
        parts = [style.profile_name({self(name): self((name, value), "") or value}) for name, value in values.items()]
        return ("; " if any("," in self(name) for name in values) else ", ").join(parts)

    def coefficient(self, name: str, group_col: Hashable = None) -> str:
        """A coefficient's name in plain words, such as "Stage = IV" for ``C(stage)[T.4]``."""
        return self(name, self.within(style.coefficient_name(name), group_col))

    def within(self, text: str, group_col: Hashable = None) -> str:
        """Rename the parts of a name that is already made, such as "M vs F, cause 1" for the groups of `group_col`."""
        # List the forms in which each key may appear.
        new: dict[str, str] = {}
        for key, label in self._given.items():
            if isinstance(key, str):
                new |= {f"cause {key}": label, f"state {key}": label}
        new |= self._of_text
        for key, label in self._given.items():
            if isinstance(key, tuple) and group_col is not None and key[0] == str(group_col):
                new |= {" = ".join(key): label, key[-1]: label}
            elif isinstance(key, tuple):
                new[" = ".join(key)] = f"{self(key[0])} = {label}"
        if not new:
            return text

        # The longest forms are tried first.
        forms = "|".join(map(re.escape, sorted(new, key=len, reverse=True)))
        return re.sub(f"{_BEFORE}(?:{forms}){_AFTER}", lambda found: new[found[0]], text)


def _key(name: Any) -> Any:
    """A name, or a pair of them, as text. 1, 1.0 and True are one level, so they have one key."""
    if isinstance(name, tuple):
        return tuple(map(_key, name))
    is_whole = isinstance(name, bool | float | np.bool_ | np.floating) and float(name).is_integer()
    return str(int(name) if is_whole else name)
