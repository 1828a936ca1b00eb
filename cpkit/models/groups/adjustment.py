"""From a sample in groups to the estimator of their curves, with the models that it needs."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.exceptions import listing, warn
from cpkit.fitting.reading import share_causes
from cpkit.inputs.covariates import Covariates, Matrices
from cpkit.inputs.design import Design
from cpkit.inputs.sample import Sample
from cpkit.inputs.strata import Strata
from cpkit.missing.first_stage import FirstStage, Method
from cpkit.models.groups.estimators import DoublyRobust, Estimator, Nonparametric, Standardised
from cpkit.models.groups.grouping import Grouping, with_strata
from cpkit.models.groups.propensity import Propensity, Target, balance_table, effective_sizes
from cpkit.models.groups.stages import SeparateStages
from cpkit.numerics.arrays import Array, is_after

METHODS = (None, "regression", "weighting", "doubly-robust")

_PROPENSITY = -1  # the key of its design, beside the causes'


@dataclass(frozen=True)
class Adjustment(Stored, tag="group adjustment"):
    """How the groups were made alike, if they were.

    Attributes
    ----------
    weights : ndarray
        The case weights, times any from the propensity model.
    columns : list
        The raw covariates.
    terms : list of int
        The cause of each coefficient of the Cox models.
    header : dict
        What a summary says of the method.
    propensities : ndarray of shape (rows, groups), or None
    resampling_options : dict
        The formulas for a resample, with what their transforms have learnt.
    """

    method: str | None
    estimator: Estimator
    weights: Array
    effective_sizes: Array
    header: dict[str, Any]
    columns: list[Hashable] = field(default_factory=list)
    terms: list[int] = field(default_factory=list)
    balance: pd.DataFrame | None = None
    propensities: Array | None = None
    resampling_options: dict[str, Any] = field(default_factory=dict)


def unadjusted(sample: Sample, groups: Grouping) -> tuple[FirstStage, Adjustment]:
    """Each group by itself."""
    defaults: dict[str, Any] = {"formula": None, "propensity_formula": None, "target": "all"}
    if given := [
        name for name, default in defaults.items() if not np.array_equal(getattr(sample.options, name), default)
    ]:
        raise ValueError(
            f"{given[0]} is for adjusted curves. Leave it out, or choose a method, as in "
            "GroupIncidenceFitter(adjustment='doubly-robust')."
        )
    stage = SeparateStages(sample, groups, sample.process(groups.strata))
    for code in np.flatnonzero(groups.n_units == 1).tolist():
        with groups.naming(code):
            warn("There is only one subject or cluster, so the standard errors are zero, and mean nothing.")
    sizes = effective_sizes(groups, sample.weights, np.ones(len(groups.codes)), sample.frequencies)
    return stage, Adjustment(None, Nonparametric(stage.process), sample.weights, sizes, {"adjustment": "none"})


def adjusted(method: str, sample: Sample, groups: Grouping, reference: int) -> tuple[FirstStage, Adjustment]:
    """The groups carried to one population, after one cause model on all the rows."""
    weighs, target = method != "regression", _read_target(sample.options.target, groups)
    _require_adjustable(method, sample, groups)
    outcome, both, matrices = _covariates(sample, groups)
    stage = _shared_stage(sample, groups, both, matrices)

    columns = {name: values for name, (values, _, _) in both.columns(matrices).items()}
    names = both.designs[_PROPENSITY].names if _PROPENSITY in matrices else list(columns)
    propensity = Propensity(stage.process, groups, {name: columns[name] for name in names}, target)
    propensity.check_overlap(weighs)
    header = {"adjustment": method, "target": f"group {groups.labels[target]}" if isinstance(target, int) else target}
    if weighs or target == "overlap":
        header["propensity model"] = " + ".join(names) or "1"

    estimator: Estimator
    terms: list[int] = []
    if method == "weighting":
        estimator = Nonparametric(propensity.weighted(stage.process))
    else:
        pooled = with_strata(stage.process, None)
        estimator = Standardised(pooled, groups, sample.causes, outcome, matrices, propensity.population(pooled))
        terms = [cause for cause, design in outcome.designs.items() for _ in [*groups.labels[1:], *design.names]]
        header["outcome model"] = " + ".join([str(groups.name), *outcome.columns(matrices)])
        if weighs:
            estimator = DoublyRobust(Nonparametric(propensity.weighted(stage.process)), estimator, groups)

    resampling_options = outcome.fitted_formulas(sample.causes)
    if _PROPENSITY in both.designs:
        resampling_options["propensity_formula"] = both.designs[_PROPENSITY].encoder.fitted_formula
    factors = propensity.factors if weighs else np.ones(len(groups.codes))
    return stage, Adjustment(
        method,
        estimator,
        sample.weights * factors,
        effective_sizes(groups, sample.weights, factors, sample.frequencies),
        header,
        list(both.typical()),
        terms,
        balance_table(groups, reference, columns, sample.weights, factors) if weighs else None,
        propensity.chances.T,
        resampling_options,
    )


def _read_target(target: Any, groups: Grouping) -> Target:
    if isinstance(target, str) and target in ("all", "overlap"):
        if target in groups.labels:
            raise ValueError(f"target={target!r} is also a group in column {groups.name!r}. Rename that group.")
        return target
    return groups.index(target, "target must be 'all', 'overlap' or a group")


def _require_adjustable(method: str, sample: Sample, groups: Grouping) -> None:
    if lone := np.flatnonzero(groups.n_units == 1).tolist():
        raise ValueError(
            f"The group {listing(groups.labels[code] for code in lone)} of column {groups.name!r} has only one "
            "subject or cluster, which cannot stand for a population. Merge or drop it."
        )
    if isinstance(sample.options.cause_formula, Mapping):
        raise ValueError(
            "Adjusted curves have one cause model for all the groups. Give one cause_formula, which may name "
            f"{groups.name!r}."
        )
    if method == "regression" and sample.options.propensity_formula is not None and sample.options.target != "overlap":
        raise ValueError(
            "adjustment='regression' uses propensity_formula only for target='overlap'. Leave it out, or say "
            "adjustment='doubly-robust'."
        )
    last_entry = 0.0 if sample.entry is None else sample.entry[sample.weights > 0].max()
    if method != "regression" and last_entry > 0 and not is_after(sample.failure_times, last_entry).all():
        raise ValueError(
            f"adjustment={method!r} is biased under delayed entry, as in column {sample.options.entry_col!r}: the "
            "propensity model sees only those who lived to enter, and the groups lose different subjects on the "
            "way. Use adjustment='regression'."
        )


def _covariates(sample: Sample, groups: Grouping) -> tuple[Covariates, Covariates, Matrices]:
    """Those of the outcome models; those and any of the propensity model; and the matrices of all."""
    formula, propensity_formula = sample.options.formula, sample.options.propensity_formula
    outcome = Covariates(sample, propensity_formula if formula is None else formula)
    both = copy.copy(outcome)
    if propensity_formula is not None:
        both.designs = {_PROPENSITY: Design(propensity_formula, "propensity_formula")} | outcome.designs
    for key, design in both.designs.items():
        option, used = (
            "propensity_formula" if key == _PROPENSITY else "formula",
            design.encoder.columns_of(sample.frame),
        )
        if groups.name in used:
            raise ValueError(
                f"{option} names {groups.name!r}, which is the group_col. Leave it out: the models hold the group."
            )
        if outcomes := [name for name in used if name in sample.options.outcome_columns()]:
            raise ValueError(f"{option} uses {listing(outcomes)}, which is part of the outcome. Leave it out.")
    return outcome, both, both.learn(sample)


def _shared_stage(sample: Sample, groups: Grouping, covariates: Covariates, matrices: Matrices) -> FirstStage:
    """One cause model, whose default terms have the groups as strata."""
    stratified = copy.copy(sample)
    stratified.strata = Strata(sample.frame, [groups.name], "group_col")
    stage = share_causes(stratified, Method(), covariates, matrices).first_stage
    stage.process = with_strata(stage.process, groups.strata)
    return stage
