"""A sample in groups, each with a cause model of its own."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from cpkit.core import CountingProcess, ShareDependence
from cpkit.exceptions import collected_warnings, listing, warn
from cpkit.inputs.roles import Roles
from cpkit.inputs.sample import Sample
from cpkit.inputs.values import complete_labels, plain_label
from cpkit.inputs.vectors import as_roles, frame_of
from cpkit.missing.cause_model import CauseModel
from cpkit.missing.first_stage import FirstStage
from cpkit.models.aalen_johansen.interest import find_interest
from cpkit.numerics.arrays import Array

MAX_GROUPS = 100


class Groups:
    """The arguments of a test, read and checked.

    All groups live in one process, so that a cluster may span them.

    Attributes
    ----------
    labels : list
        The groups that have any weight, sorted or in a categorical's order.
    codes : ndarray
        Each row's place among them.
    cause : int or None
        The place of the event of interest among the causes, if it occurs.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        frame, names = frame_of(arguments)
        sample = Sample(frame, Roles.among(as_roles({**arguments, **names})))
        self._draws = arguments.get("n_imputations")
        self.sample = sample = sample if self._draws is None else sample.expanded()
        self.name = names["groups"]
        codes, labels = complete_labels(sample.frame[self.name])
        present = np.bincount(codes, sample.weights) > 0
        self.codes = np.maximum(np.cumsum(present) - 1, 0)[codes]
        self.labels = [label for label, kept in zip(labels, present) if kept]
        if not 2 <= len(self.labels) <= MAX_GROUPS:
            raise ValueError(
                f"A test compares from 2 to {MAX_GROUPS} groups, but column {self.name!r} has {len(self.labels)}: "
                f"{listing(self.labels, 4)}. Check that the arguments are in the order durations, groups, events."
            )
        self.interest, self.cause = find_interest(arguments["event_of_interest"], sample)
        self._formulas = self._by_group(arguments["cause_formula"])

    @property
    def facts(self) -> dict[str, Any]:
        """What every result says of its data."""
        weights = {"weight_type": self.sample.weight_type} if self.sample.weight_type else {}
        return {"event_of_interest": self.interest, "groups": self.labels, **weights}

    def impute(
        self, process: CountingProcess, random_state: Any = None
    ) -> tuple[CountingProcess, list[CauseModel | None]]:
        """The sample's `process` with each group's unknown causes filled in, and the groups' cause models."""
        generator, models = np.random.default_rng(random_state), []
        dependences: list[ShareDependence] = []
        for code, formula in enumerate(self._formulas):
            group, options = _Group(self.sample, self.codes == code, process), {"cause_formula": formula}
            with self.naming(code):
                stage = FirstStage(group, None, {}, "imputation", options, 0.05, self._draws, generator)
            models.append(stage.cause_model)
            dependences += stage.process.share_dependences
            process = process.with_shares(stage.process.shares)
        return process.with_shares(process.shares, *dependences), models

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

    def warn_no_events(self) -> None:
        warn(f"No failure of cause {self.interest!r} falls in the time that is compared, so the p-value is 1.")

    def no_variance(self, labels: list[Any]) -> ValueError:
        return ValueError(
            f"The groups {listing(labels)} of column {self.name!r} cannot be compared, as the statistic has no "
            "variance: too few subjects are at risk together when the failures occur. Merge or drop such groups."
        )

    def _by_group(self, formula: Any) -> list[Any]:
        if not isinstance(formula, Mapping):
            return [formula] * len(self.labels)
        formulas = {plain_label(label): own for label, own in formula.items()}
        if strangers := [label for label in formulas if label not in self.labels]:
            raise ValueError(f"cause_formula names the group {listing(strangers)}. Use {listing(self.labels)}.")
        return [formulas.get(label) for label in self.labels]


class _Group(Sample):
    """The whole sample as one group's cause model sees it: with that group's failures alone."""

    def __init__(self, sample: Sample, members: Array, process: CountingProcess) -> None:
        vars(self).update(vars(sample))
        self.failed, self.eligible, self._process = sample.failed & members, sample.eligible & members, process

    def process(self, strata: Array | None = None) -> CountingProcess:
        return self._process
