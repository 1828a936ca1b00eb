"""The censoring weights of a validation: their model, and their check against the risks and the covariates."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpkit.core import CountingProcess
from cpkit.fitting.follow_up import FollowUp, Suspect, suspects_of
from cpkit.fitting.reading import read_censoring
from cpkit.fitting.regression_results import RegressionResults
from cpkit.fitting.unfollowed import Column, columns_of
from cpkit.inputs.covariates import Covariates
from cpkit.inputs.encoding import Formula, quoted
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array, standardise
from cpkit.validation.data import ValidationData
from cpkit.validation.logistic import clipped_logit
from cpkit.validation.measures import MEASURES
from cpkit.validation.outcome import Outcome


def with_censoring(sample: Sample, formula: Formula | None, risks: Mapping[Hashable, Array], times: Array) -> Sample:
    """The sample with one model for censoring, for all the times. Its formula may use the risks at the last."""
    sample = copy.copy(sample)
    sample.options = replace(sample.options, censoring_formula=formula)
    if formula is not None:
        logits = {_term(name): clipped_logit(table[:, times.argmax()]) for name, table in risks.items()}
        sample.frame = sample.frame.assign(**{name: each for name, each in logits.items() if name not in sample.frame})
    read_censoring(sample, horizon=times.max())
    return sample


def checked_follow_up(data: ValidationData, fitted: list[Any], summary: pd.DataFrame) -> FollowUp | None:
    """How the measures in a `summary` allowed for censoring, with a warning where that cannot be right."""
    sample = data.sample
    risks = data.risks_at(int(data.times.argmax()))
    results = [getattr(model, "_results", None) for model in fitted]  # an export has none
    covariates: list[Covariates] = [each.covariates for each in results if isinstance(each, RegressionResults)]
    covariates = [each for each in covariates if all(name in sample.frame for name in each.typical())]

    def suspects() -> list[Suspect]:
        pairs = (zip(each.designs.values(), each.transform(sample.frame).values()) for each in covariates)
        logits = np.array([clipped_logit(each) for each in risks.values()]).T
        units = list(zip(*standardise(logits, sample.weights)))
        of_risks = [
            Suspect(quoted(_term(name)), logits, [place], unit=units[place]) for place, name in enumerate(risks)
        ]
        return [*suspects_of(pair for own in pairs for pair in own), *of_risks]

    def columns() -> dict[Hashable, Column]:
        designs = (design for each in covariates for design in each.designs.values())
        return columns_of(sample.frame, designs) | {f"risk of {name}": Column(each) for name, each in risks.items()}

    follow_up = FollowUp.of(sample, suspects)
    assert follow_up is not None
    if not follow_up.warn_if_futile(sample, columns) and sample.options.censoring_formula is None:
        follow_up.warn_if_dependent(
            lambda process: refitted(data, summary, process),
            lambda key: f"the {key[2]} of {key[0]!r} at time {key[1]:g}",
        )
    return follow_up


def refitted(data: ValidationData, summary: pd.DataFrame, process: CountingProcess) -> pd.DataFrame:
    """The measures at the last time, and their values on a process with other censoring weights."""
    place = int(data.times.argmax())
    outcome = Outcome(process, data.cause, data.times[place])
    table = summary.xs(data.times[place], level="time", drop_level=False)[["estimate", "se"]]
    risks = data.risks_at(place).values()
    return table.assign(
        allowing=[measure.compute(outcome, each).estimate for each in risks for measure in MEASURES.values()]
    )


def _term(model: Hashable) -> str:
    """The name by which a ``censoring_formula`` knows a model's risks."""
    return f"logit({model})"
