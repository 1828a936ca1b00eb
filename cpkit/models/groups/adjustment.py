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
    effective_sizes : ndarray
        Kish's effective size of each group, under those weights.
    columns : list
        The raw covariates.
    terms : list of int
        The cause of each coefficient of the Cox models.
    header : dict
        What a summary says of the method.
    balance : DataFrame or None
        The covariates' standardised differences, before and after any weighting.
    propensities : ndarray of shape (rows, groups), or None
        Each row's estimated chance of each group.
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
    """Crude curves: each group has its own cause model, and its own Aalen–Johansen estimate."""
    defaults: dict[str, Any] = {"formula": None, "propensity_formula": None, "target": "all"}
    given = [name for name, default in defaults.items() if not np.array_equal(getattr(sample.options, name), default)]
    if given:
        raise ValueError(
            f"{given[0]} is for adjusted curves. Leave it out, or choose a method, as in "
            "GroupIncidenceFitter(adjustment='doubly-robust')."
        )

    stage = SeparateStages(sample, groups, sample.process(groups.strata))
    for code in np.flatnonzero(groups.n_units == 1).tolist():
        with groups.naming(code):
            warn("There is only one subject or cluster, so the standard errors are zero, and mean nothing.")
    sizes = effective_sizes(groups, sample.weights, np.ones(len(groups.codes)), sample.frequencies)
    return stage, Adjustment(
        method=None,
        estimator=Nonparametric(stage.process),
        weights=sample.weights,
        effective_sizes=sizes,
        header={"adjustment": "none"},
    )


def adjusted(method: str, sample: Sample, groups: Grouping, reference: int) -> tuple[FirstStage, Adjustment]:
    """Adjusted curves: one cause model is fitted to all the rows, and each group is made to stand for the target."""
    is_weighted = method != "regression"
    target = _read_target(sample.options.target, groups)
    _require_adjustable(method, sample, groups)
    outcome_covariates, all_covariates, matrices = _covariates(sample, groups)
    stage = _shared_stage(sample, groups, all_covariates, matrices)

    # Even a regression has a propensity model, by which the groups' overlap is checked.
    columns = {name: values for name, (values, _, _) in all_covariates.columns(matrices).items()}
    names = all_covariates.designs[_PROPENSITY].names if _PROPENSITY in matrices else list(columns)
    propensity = Propensity(stage.process, groups, {name: columns[name] for name in names}, target)
    propensity.check_overlap(is_weighted)
    header = {"adjustment": method, "target": f"group {groups.labels[target]}" if isinstance(target, int) else target}
    if is_weighted or target == "overlap":
        header["propensity model"] = " + ".join(names) or "1"

    # The estimator uses the propensity's weights, or Cox models, or both.
    estimator: Estimator
    terms: list[int] = []
    if method == "weighting":
        estimator = Nonparametric(propensity.weighted(stage.process))
    else:
        pooled = with_strata(stage.process, None)
        population = propensity.population(pooled)
        estimator = Standardised(pooled, groups, sample.causes, outcome_covariates, matrices, population)
        for cause, design in outcome_covariates.designs.items():
            n_coefficients = len(groups.labels) - 1 + len(design.names)
            terms += [cause] * n_coefficients
        header["outcome model"] = " + ".join([str(groups.name), *outcome_covariates.columns(matrices)])
        if is_weighted:
            estimator = DoublyRobust(Nonparametric(propensity.weighted(stage.process)), estimator, groups)

    # A resample keeps what the formulas' transforms have learnt, such as a spline's knots.
    resampling_options = outcome_covariates.fitted_formulas(sample.causes)
    if _PROPENSITY in all_covariates.designs:
        resampling_options["propensity_formula"] = all_covariates.designs[_PROPENSITY].encoder.fitted_formula

    factors = propensity.factors if is_weighted else np.ones(len(groups.codes))
    return stage, Adjustment(
        method=method,
        estimator=estimator,
        weights=sample.weights * factors,
        effective_sizes=effective_sizes(groups, sample.weights, factors, sample.frequencies),
        header=header,
        columns=list(all_covariates.typical()),
        terms=terms,
        balance=balance_table(groups, reference, columns, sample.weights, factors) if is_weighted else None,
        propensities=propensity.chances.T,
        resampling_options=resampling_options,
    )


def _read_target(target: Any, groups: Grouping) -> Target:
    if isinstance(target, str) and target in ("all", "overlap"):
        if target in groups.labels:
            raise ValueError(f"target={target!r} is also a group in column {groups.name!r}. Rename that group.")
        return target
    return groups.index(target, "target must be 'all', 'overlap' or a group")


def _require_adjustable(method: str, sample: Sample, groups: Grouping) -> None:
    """Refuse data and options that the method of adjustment cannot handle."""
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
    """The outcome models' covariates, the covariates of all the models together, and the matrices of all."""
    formula = sample.options.formula
    propensity_formula = sample.options.propensity_formula
    outcome_covariates = Covariates(sample, propensity_formula if formula is None else formula)

    # The copy shares the outcome models' designs, so what it learns is learnt for both.
    all_covariates = copy.copy(outcome_covariates)
    if propensity_formula is not None:
        propensity_design = Design(propensity_formula, "propensity_formula")
        all_covariates.designs = {_PROPENSITY: propensity_design} | outcome_covariates.designs

    for key, design in all_covariates.designs.items():
        option = "propensity_formula" if key == _PROPENSITY else "formula"
        used = design.encoder.columns_of(sample.frame)
        if groups.name in used:
            raise ValueError(
                f"{option} names {groups.name!r}, which is the group_col. Leave it out: the models hold the group."
            )
        if outcomes := [name for name in used if name in sample.options.outcome_columns()]:
            raise ValueError(f"{option} uses {listing(outcomes)}, which is part of the outcome. Leave it out.")
    return outcome_covariates, all_covariates, all_covariates.learn(sample)


def _shared_stage(sample: Sample, groups: Grouping, covariates: Covariates, matrices: Matrices) -> FirstStage:
    """One cause model, whose default terms have the groups as strata."""
    stratified = copy.copy(sample)
    stratified.strata = Strata(sample.frame, [groups.name], "group_col")
    stage = share_causes(stratified, Method(), covariates, matrices).first_stage
    stage.process = with_strata(stage.process, groups.strata)
    return stage
