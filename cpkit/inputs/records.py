"""What each failure's record says of its cause: that it is one, any, one of a set, or perhaps misrecorded."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.core import InfluenceFunction
from cpkit.exceptions import listing, suggestion, warn
from cpkit.inputs.misclassification import Misclassification
from cpkit.inputs.options import Options
from cpkit.inputs.outcomes import CENSORED, UNKNOWN, censoring_labels, plain_labels
from cpkit.inputs.values import factorise
from cpkit.numerics.arrays import Array, ratio


@dataclass(frozen=True, eq=False)
class Records(Stored, tag="cause records"):
    """The kinds of some rows' records, and the chance of each kind under each cause.

    The first kinds are the causes' own labels, and the last, -1, is an unknown cause.

    Attributes
    ----------
    kinds : ndarray of shape (rows,)
    table : ndarray of shape (causes, kinds)
    names : dict
        What a summary calls each kind that is neither a cause's own label nor unknown.
    influence : InfluenceFunction or None
        The influence of the table's logarithm, cause after cause, where a validation study estimated it.
    """

    kinds: Array
    table: Array
    names: dict[int, str] = field(default_factory=dict)
    influence: InfluenceFunction | None = None

    @classmethod
    def plain(cls, codes: Array, n_causes: int) -> Self:
        """The records of causes that are either known or unknown."""
        return cls(np.maximum(codes, UNKNOWN), np.c_[np.eye(n_causes), np.ones(n_causes)])

    def take(self, rows: Array) -> Self:
        return replace(self, kinds=self.kinds[rows])

    @property
    def chances(self) -> Array:
        """The chance of each record under each cause, of shape (causes, rows)."""
        return self.table.take(self.kinds, axis=1)

    @property
    def name_a_cause(self) -> Array:
        """Whether each record is the label of a single cause."""
        return (self.kinds >= 0) & (self.kinds < len(self.table))

    @property
    def informative(self) -> Array:
        """Whether each record says anything of its cause."""
        return self.kinds != UNKNOWN

    @property
    def doubt(self) -> Array:
        """What part of each cause's variance its record leaves, among equally common causes: 0 if it is known."""
        # Given a record, the causes have chances p, and their indicators' variances sum to 1 - sum(p^2).
        spread = 1 - (ratio(self.table, self.table.sum(axis=0)) ** 2).sum(axis=0)
        return ratio(spread, spread[-1:])[self.kinds]

    @property
    def in_doubt(self) -> Array:
        """Whether each record may be of a cause that it does not name."""
        off_diagonal = self.table * (1 - np.eye(*self.table.shape))
        return np.asarray(off_diagonal.any(axis=0))[self.kinds] | ~self.name_a_cause


class LabelMeanings:
    """The options ``candidates`` and ``misclassification``, which say what the labels of a column stand for.

    Attributes
    ----------
    others : list
        The labels that are no cause of their own, though they are neither censoring nor wholly unknown.
    """

    def __init__(self, options: Options) -> None:
        sets = _read_candidates(options.candidates)
        self._aliases = {label: members[0] for label, members in sets.items() if len(members) == 1}
        self._sets = {label: members for label, members in sets.items() if len(members) > 1}
        self._errors = None if options.misclassification is None else Misclassification(options.misclassification)
        self._columns = [] if self._errors is None else self._errors.others
        self.others = [*self._columns, *self._sets]
        self._declared = list(sets)

        # A label can have only one meaning.
        censoring = censoring_labels(options.censored)
        taken = {"censored": censoring, "unknown": plain_labels(options.unknown), "misclassification": self._columns}
        for option, labels in taken.items():
            if both := [label for label in sets if label in labels]:
                raise ValueError(f"{listing(both)} is named by both candidates= and {option}=. Leave it out of one.")

    def renamed(self, values: pd.Series) -> pd.Series:
        """The column, with each label that stands for a single cause replaced by that cause."""
        if not self._aliases:
            return values
        codes, levels = factorise(values)
        meant = [self._aliases.get(label, label) for label in levels]
        renamed: Any = np.array([*meant, None], dtype=object)[codes]
        if isinstance(values.dtype, pd.CategoricalDtype):
            order = [own for label, own in zip(levels, meant) if label == own or own not in levels]
            renamed = pd.Categorical(renamed, list(dict.fromkeys(order)))
        return pd.Series(renamed, values.index, name=values.name)

    def warn_if_unsound(self, values: pd.Series) -> None:
        """Warn of labels that the column lacks, since a misspelt one leaves the real one as a cause of its own."""
        if self._errors is not None:
            self._errors.warn_if_too_few()
        levels = factorise(values)[1] if self._declared else []
        for label in [label for label in self._declared if label not in levels]:
            warn(f"candidates= has the label {label!r}, but column {values.name!r} has not.{suggestion(label, levels)}")

    def records(self, values: pd.Series, codes: Array, causes: list[Any], counted: Array) -> Records:
        """The records of all the rows, given the `codes` that leave `others` unknown."""
        if not self.others and self._errors is None:
            return Records.plain(codes, len(causes))

        # Find the labels that the counted failures have.
        label_codes, levels = factorise(values)
        level_of = np.where(counted & (codes != CENSORED), label_codes, len(levels))
        present = [label for label, count in zip(levels, np.bincount(level_of + 1)[1:]) if count]
        if None in self._columns and (level_of < 0).any():
            present.append(None)

        # The chance of each single label under each true cause.
        if self._errors is None:
            recorded = causes
            table = np.eye(len(causes))
        else:
            recorded = [*causes, *self._columns]
            table = self._errors.chances(causes, present, values.name)

        # The labels that stand for sets. A set of all the single labels is just an unknown cause.
        sets = {label: members for label, members in self._sets.items() if label in present}
        _require_identified(sets, recorded, values.name)
        sets = {label: members for label, members in sets.items() if len(members) < len(recorded)}

        # Each kind of record is a group of single labels: one alone, a set, or all of them.
        labels = [*recorded, *sets]
        members = [[label] for label in recorded] + list(sets.values()) + [recorded]
        grouping = np.array([[label in own for own in members] for label in recorded], dtype=float)
        kind_of = np.array([labels.index(label) if label in labels else UNKNOWN for label in [*levels, None]])

        names = {kind: f"{label}" for kind, label in enumerate(labels) if kind >= len(causes) and label in present}
        names |= {labels.index(label): f"{label} ({' or '.join(map(str, own))})" for label, own in sets.items()}
        influence = None if self._errors is None else self._errors.influence(causes, grouping)
        kinds = np.where(codes == UNKNOWN, kind_of[label_codes], codes).clip(UNKNOWN)
        return Records(kinds, table @ grouping, names, influence)


def _read_candidates(candidates: Any) -> dict[Any, list[Any]]:
    """The option ``candidates``, checked, as a dict from each plain label to its distinct causes."""
    if candidates is None:
        return {}
    if not isinstance(candidates, Mapping):
        raise TypeError(
            "candidates must be a dict from a label to the causes that it stands for, such as "
            f"{{'not cancer': ['heart', 'stroke']}}, not {candidates!r}."
        )
    sets = {plain_labels([label])[0]: list(dict.fromkeys(plain_labels(own))) for label, own in candidates.items()}
    if None in sets:
        raise ValueError("A missing value cannot stand for candidates. Give those rows a label first, with fillna.")
    if empty := [label for label, members in sets.items() if not members]:
        raise ValueError(f"candidates= gives {listing(empty)} no cause. List them, or name that label in unknown=.")
    return sets


def _require_identified(sets: Mapping[Any, list[Any]], recorded: list[Any], column: Any) -> None:
    """Refuse a set with a member that is never recorded alone."""
    for label, members in sets.items():
        if unrecorded := [member for member in members if member not in recorded]:
            raise ValueError(
                f"The records cannot identify the causes: {label!r} stands for {listing(members)}, but no failure in "
                f"column {column!r} is recorded as {listing(unrecorded)} alone.{suggestion(unrecorded[0], recorded)} "
                "Correct candidates=, or treat that label as one cause."
            )
