"""From a sample in groups to the estimator of their curves, with the models that it needs."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.core import CountingProcess
from cpkit.exceptions import listing, warn
from cpkit.fitting.reading import share_causes
from cpkit.inputs.covariates import Covariates, Matrices
from cpkit.inputs.design import Design
from cpkit.inputs.sample import Sample
from cpkit.inputs.strata import Strata
from cpkit.missing.first_stage import FirstStage, Method
from cpkit.models.groups.estimators import CensoringWeighted, DoublyRobust, Estimator, Standardised, weighted_curves
from cpkit.models.groups.grouping import Grouping, with_strata
from cpkit.models.groups.propensity import Propensity, Target, balance_table, effective_sizes, warn_if_unbalanced
from cpkit.models.groups.stages import SeparateStages
from cpkit.numerics.arrays import Array, is_after
from cpkit.numerics.newton import independent_columns

METHODS = (None, "regression", "weighting", "doubly-robust")

_PROPENSITY = -1  # the key of its design, beside the causes'


@dataclass(frozen=True)
class Models(Stored, tag="group models"):
    """All that the models behind adjusted curves are fitted to. The `process` has the groups as its strata."""

    method: str
    process: CountingProcess
    groups: Grouping
    causes: list[Any]
    reference: int
    target: Target
    outcome_covariates: Covariates
    all_covariates: Covariates
    matrices: Matrices
    frequencies: bool

    @property
    def columns(self) -> dict[str, Array]:
        """The standardised columns of all the models, by name."""
        return {name: values for name, (values, _, _) in self.all_covariates.columns(self.matrices).items()}

    @property
    def propensity_terms(self) -> list[str]:
        return self.all_covariates.designs[_PROPENSITY].names if _PROPENSITY in self.matrices else list(self.columns)

    def fit(self, landmark: float | None = None) -> tuple[Estimator, Propensity, pd.DataFrame | None]:
        """The estimator, the propensity model and any table of balance: of all, or of those at risk after a time.

        The cause model keeps all its rows either way.
        """
        groups = self.groups
        is_weighted = self.method != "regression"
        columns = self.columns
        terms = {name: columns[name] for name in self.propensity_terms}
        process = self.process
        if landmark is not None:
            process = self._at_risk(landmark)
            terms = _varying(terms, process.weights)

        # Even a regression has a propensity model, by which the groups' overlap is checked.
        propensity = Propensity(process, groups, terms, self.target)
        propensity.check_overlap(is_weighted)

        # The estimator uses the propensity's weights, or Cox models, or both.
        if self.method != "weighting":
            pooled = with_strata(process, None)
            population = propensity.population(pooled)
            regression = Standardised(
                pooled, groups, self.causes, self.outcome_covariates, self.matrices, population, landmark
            )
            if not is_weighted:
                return regression, propensity, None
        weighted = weighted_curves(process, propensity.weighted(process))
        balance = balance_table(groups, self.reference, columns, process.weights, propensity.factors)
        sizes = effective_sizes(groups, process.weights, propensity.factors, self.frequencies)
        warn_if_unbalanced(balance, groups, self.reference, sizes, terms)
        estimator = weighted if self.method == "weighting" else DoublyRobust(weighted, regression, groups)
        return estimator, propensity, balance

    def _at_risk(self, landmark: float) -> CountingProcess:
        """The process in which only the rows that are followed past a time have weight."""
        process = self.process.with_weights(is_after(self.process.durations, landmark))
        if gone := np.flatnonzero(self.groups.totals(process.weights) == 0).tolist():
            raise ValueError(
                f"Nobody in group {listing(self.groups.labels[code] for code in gone)} of column {self.groups.name!r} "
                f"is followed past the start_time {landmark:g}. Choose an earlier one."
            )
        return process


def _varying(terms: dict[str, Array], weights: Array) -> dict[str, Array]:
    """The terms that are neither constant nor collinear among the rows that have weight."""
    matrix = np.array([np.ones(len(weights)), *terms.values()])
    kept = independent_columns((matrix * weights) @ matrix.T, weights.sum())
    return {name: values for place, (name, values) in enumerate(terms.items(), start=1) if place in kept}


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
    models : Models or None
        What a landmark fits again. It is None for crude curves, and in a fit that an earlier release stored.
    is_landmark : bool
        Whether the estimator is of those at risk at a later start.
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
    models: Models | None = None
    is_landmark: bool = False

    @property
    def is_aalen_johansen(self) -> bool:
        """Whether each curve is its group's own Aalen–Johansen estimate."""
        return self.method is None and not isinstance(self.estimator, CensoringWeighted)

    def starting_at(self, start_time: float) -> "Adjustment":
        """A landmark analysis, whose models are fitted to those at risk after a time. Crude curves need no refit."""
        if self.method is None:
            return self
        if self.models is None:
            warn(
                "An earlier release stored this fit, so its models cannot be fitted to those at risk at the "
                "start_time. If the groups were defined after time 0, the curves may be biased. Fit again."
            )
            return self
        return replace(self, estimator=self.models.fit(start_time)[0], is_landmark=True)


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
        estimator=weighted_curves(stage.process, stage.process),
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

    models = Models(
        method,
        stage.process,
        groups,
        sample.causes,
        reference,
        target,
        outcome_covariates,
        all_covariates,
        matrices,
        sample.frequencies,
    )
    estimator, propensity, balance = models.fit()

    header = {"adjustment": method, "target": f"group {groups.labels[target]}" if isinstance(target, int) else target}
    if stage.process.has_late_entry:
        header["target"] = f"{header['target']}, of those who lived to enter"
    if is_weighted or target == "overlap":
        header["propensity model"] = " + ".join(models.propensity_terms) or "1"
    terms: list[int] = []
    if method != "weighting":
        for cause, design in outcome_covariates.designs.items():
            n_coefficients = len(groups.labels) - 1 + len(design.names)
            terms += [cause] * n_coefficients
        header["outcome model"] = " + ".join([str(groups.name), *outcome_covariates.columns(matrices)])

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
        balance=balance,
        propensities=propensity.chances.T,
        resampling_options=resampling_options,
        models=models,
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
    if method == "regression" and sample.censoring_design is not None:
        raise ValueError(
            "adjustment='regression' needs no censoring weights. Leave out censoring_formula, and put its terms in "
            "formula."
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
