"""The groups of a sample."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.display.labels import Labels
from cpkit.exceptions import collected_warnings, listing, suggestion, warn
from cpkit.fitting.late_entry import TinyRiskSets
from cpkit.inference.null_variance import cause_model_degrees
from cpkit.inputs.sample import Sample
from cpkit.inputs.values import complete_labels, plain_label
from cpkit.numerics.arrays import Array

_MAX_GROUPS = 100


class Grouping(Stored, tag="grouping"):
    """The groups that the column `name` defines. They all live in one process, so that a cluster may span them.

    Attributes
    ----------
    labels : list
        The groups that have any weight, sorted or in a categorical's order.
    codes : ndarray
        Each row's place among them.
    sizes, n_units : ndarray
        The number of subjects in each, and of independent units.
    """

    def __init__(self, sample: Sample, name: Hashable, remedy: str) -> None:
        self.name = name
        self._records = sample.records

        # A group without weight is dropped. Its rows count for nothing, and take a neighbouring group's code.
        codes, labels = complete_labels(sample.frame[name])
        present = np.bincount(codes, sample.weights) > 0
        self.codes = np.maximum(np.cumsum(present) - 1, 0)[codes]
        self.labels = [label for label, kept in zip(labels, present) if kept]
        if not 2 <= len(self.labels) <= _MAX_GROUPS:
            raise ValueError(
                f"A comparison takes from 2 to {_MAX_GROUPS} groups, but column {name!r} has {len(self.labels)}: "
                f"{listing(self.labels, 4)}. {remedy}"
            )

        subjects = sample.subject_counts
        self.sizes = self.totals(subjects)
        self._failures = self.totals(subjects * sample.failed)
        self.n_units = self.sizes
        if sample.clusters is not None:
            # A cluster counts once in each group in which it has a member.
            pairs = np.unique((sample.clusters * len(self.labels) + self.codes)[sample.weights > 0])
            self.n_units = np.bincount(pairs % len(self.labels))

    @property
    def strata(self) -> Any:
        """Each row's label, for a process whose strata follow `labels`."""
        return pd.Categorical.from_codes(self.codes, pd.Index(self.labels, dtype=object, tupleize_cols=False))

    def index(self, label: Any, rule: str = "Name a group") -> int:
        """The place of a group that the user names."""
        if pd.api.types.is_list_like(label) or plain_label(label) not in self.labels:
            raise ValueError(
                f"{rule} of column {self.name!r}, not {label!r}.{suggestion(label, self.labels)} "
                f"The groups are {listing(self.labels)}."
            )
        return self.labels.index(plain_label(label))

    def name_of(self, code: int, labels: Labels | None = None) -> str:
        """A group's name in a legend. A label that is not text, such as 1, comes with the column's name."""
        return (labels or Labels(None)).group(self.name, self.labels[code])

    def legend_names(self, labels: Labels | None = None) -> list[str]:
        """Every group's name in a legend, in the order of the labels."""
        return [self.name_of(code, labels) for code in range(len(self.labels))]

    def short_names(self, labels: Labels) -> list[str]:
        """Every group's name without the column's, for a plot whose legend has that as its title."""
        return [name.removeprefix(f"{labels(self.name)} = ") for name in self.legend_names(labels)]

    def totals(self, values: Array) -> Array:
        """The sum of the rows' values in each group."""
        return np.bincount(self.codes, values, len(self.labels))

    @contextmanager
    def naming(self, code: int) -> Iterator[None]:
        """Put a group's name before any error or warning."""
        prefix = f"In group {self.labels[code]!r} of column {self.name!r}: "
        try:
            with collected_warnings() as caught:
                yield
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from None
        for warning in caught:
            warn(f"{prefix}{warning}", type(warning))

    def warn_if_risk_sets_are_tiny(self, process: CountingProcess) -> None:
        """Warn of each group in which, in some stratum, a failure came before all but a few had entered."""
        if process.entry is None:
            return

        # A cell is one group in one stratum.
        cells = process.with_events(process.failed, self.codes * len(process.strata) + process.row_strata)
        tiny = TinyRiskSets(cells)
        group_of_cell = np.array(cells.strata) // len(process.strata)
        for code in range(len(self.labels)):
            with self.naming(code):
                tiny.warn_if_used(strata=np.flatnonzero(group_of_cell == code))

    def cause_model_degrees(self, process: CountingProcess) -> float:
        """The degrees of freedom that the groups' own cause models leave a comparison. Small groups weigh most.

        The models learn from every failure, even if the `process` starts later.
        """
        noise = np.zeros(len(self.sizes))  # one over each group's degrees of freedom
        n_logits = max(process.shares.shape[1] - 1, 1)
        for influence, rows, _ in process.share_dependences:
            # Strata's own terms are shrunk, and a validation study has no units here: neither is counted.
            if len(rows) and isinstance(influence, InfluenceFunction) and influence.n_units:
                code = self.codes[rows[0]]
                unknown = float(process.counts[rows] @ self._records.take(rows).doubt)
                known = self._failures[code] - unknown
                noise[code] = 1 / cause_model_degrees(influence.size / n_logits, known, unknown)
        return float(1 / np.average(noise, weights=1 / self.sizes)) if noise.any() else np.inf

    def no_variance(self, labels: list[Any]) -> ValueError:
        """The error to raise for groups that a test cannot compare."""
        return ValueError(
            f"The groups {listing(labels)} of column {self.name!r} cannot be compared, as the statistic has no "
            "variance: too few subjects are at risk together when the failures occur. Merge or drop such groups."
        )


def with_strata(process: CountingProcess, strata: Any) -> CountingProcess:
    """A copy of a process in other strata, or in one stratum if `strata` is None. Its shares keep their influence."""
    return process.with_events(process.shares, strata).with_shares(process.shares, *process.share_dependences)


def warn_no_events(cause: Any) -> None:
    warn(f"No failure of cause {cause!r} falls in the time that is compared, so the p-value is 1.")
