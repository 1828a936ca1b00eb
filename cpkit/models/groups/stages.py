"""A cause model of its own for each group."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cpkit.core import CountingProcess, ShareDependence
from cpkit.exceptions import listing
from cpkit.fitting.reading import share_causes
from cpkit.inputs.encoding import FittedFormula
from cpkit.inputs.sample import Sample
from cpkit.inputs.values import plain_label
from cpkit.missing.first_stage import FirstStage, Method
from cpkit.models.groups.grouping import Grouping
from cpkit.numerics.arrays import Array


class SeparateStages(FirstStage, tag="first stage by group"):
    """One `FirstStage` for each group, whose ``cause_formula`` may be a dict by group.

    Attributes
    ----------
    stages : list of FirstStage
    process : CountingProcess
        The one given, with every group's unknown causes filled in.
    """

    def __init__(
        self,
        sample: Sample,
        grouping: Grouping,
        process: CountingProcess,
        n_imputations: int | None = None,
        random_state: Any = None,
    ) -> None:
        method = Method("imputation", n_imputations, np.random.default_rng(random_state))
        self.stages: list[FirstStage] = []
        self._formulas: dict[Any, Any] = {}
        dependences: list[ShareDependence] = []

        # Each group's model fills in that group's unknown causes, and hands the shares on to the next.
        for code, formula in enumerate(_by_group(sample.options.cause_formula, grouping.labels)):
            with grouping.naming(code):
                group_sample = _GroupSample(sample, grouping.codes == code, process, formula)
                stage = share_causes(group_sample, method).first_stage
            self.stages.append(stage)
            self._formulas[grouping.labels[code]] = stage.resampling_options.get("cause_formula", formula)
            dependences += stage.process.share_dependences
            process = process.with_shares(stage.process.shares)
        self.process = process.with_shares(process.shares, *dependences)

        # There is no model for the sample as a whole.
        self.method = "imputation"
        self.cause_model = None
        self.cause_fit = None
        self._designs = {}

    def fill(self, probabilities: Array) -> None:
        for stage in self.stages:
            stage.fill(probabilities)

    @property
    def resampling_options(self) -> dict[str, Any]:
        """Each group's formula for a resample, with what its transforms have learnt."""
        has_learnt = any(isinstance(formula, FittedFormula) for formula in self._formulas.values())
        return {"cause_formula": self._formulas} if has_learnt else {}

    @property
    def added_terms(self) -> list[str]:
        """The terms that each group's cause model gained."""
        pairs = zip(self._formulas, self.stages)
        return [f"{name} in group {label}" for label, stage in pairs for name in stage.added_terms]

    @property
    def terms(self) -> dict[str, list[str]]:
        """The terms that are in any group's cause model."""
        fitted = [stage.terms["cause"] for stage in self.stages if stage.terms]
        if not fitted:
            return {}
        distinct = dict.fromkeys(name for names in fitted for name in names)
        return {"each group's cause": list(distinct)}


def _by_group(formula: Any, labels: list[Any]) -> list[Any]:
    """Each group's cause formula, from one formula for all or from a dict by group."""
    if not isinstance(formula, Mapping):
        return [formula] * len(labels)
    formulas = {plain_label(label): own for label, own in formula.items()}
    if invalid := [label for label in formulas if label not in labels]:
        raise ValueError(f"cause_formula names the group {listing(invalid)}. Use {listing(labels)}.")
    return [formulas.get(label) for label in labels]


class _GroupSample(Sample):
    """The whole sample as one group's cause model sees it: with that group's failures alone."""

    def __init__(self, sample: Sample, members: Array, process: CountingProcess, cause_formula: Any) -> None:
        vars(self).update(vars(sample))
        self.options = replace(sample.options, cause_formula=cause_formula)
        self.failed = sample.failed & members
        self.eligible = sample.eligible & members
        self._process = process

    def process(self, strata: Array | None = None) -> CountingProcess:
        return self._process
