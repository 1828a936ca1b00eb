"""Cross-validation: each row's risk from a fit that did not see it."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import collected_warnings, warn, whole_number
from cpkit.fitting.provenance import INHERITED
from cpkit.fitting.refit import Refit
from cpkit.fitting.regression_results import RegressionResults
from cpkit.fitting.risk_model import provenance_of
from cpkit.inputs.options import Options
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array, dealt
from cpkit.resampling import run_all
from cpkit.validation.defaults import covariates_of
from cpkit.validation.risks import is_fitted, predict


def deal(sample: Sample, cause: int, n_folds: int, random_state: Any) -> Array:
    """Each row's fold. Clusters stay whole, and units with like outcomes are spread evenly."""
    units = np.arange(len(sample.codes)) if sample.clusters is None else sample.clusters
    weights = np.bincount(units, sample.weights)
    n_units = np.count_nonzero(weights)
    if whole_number("cv", n_folds, least=2) > n_units:
        kind = "rows" if sample.clusters is None else "clusters"
        raise ValueError(f"cv={n_folds} asks for more folds than the {n_units} {kind}. Give fewer.")

    # Sort the units by their outcomes, with those of no weight last. Unbalanced folds would give the lowest risks to
    # the fold with the most cases, which reads as poor ranking.
    outcomes = (sample.durations, sample.codes, sample.failed, sample.codes == cause)
    totals = [np.bincount(units, sample.weights * values) for values in outcomes]
    order = np.lexsort([*totals, weights == 0])
    return dealt(order, n_folds, np.random.default_rng(random_state))[units]


def out_of_fold(
    fitters: Mapping[Hashable, Any],
    frame: pd.DataFrame,
    folds: Array,
    times: Array,
    cause: Any,
    options: Options,
    n_jobs: int | None,
) -> tuple[dict[Hashable, Array], dict[Hashable, bool]]:
    """Each fitter's risks, rows by times, with every fold predicted from the others; and the variables of them all."""
    refits = {name: _refit(fitter, frame, options) for name, fitter in fitters.items()}
    tasks = [(name, fold) for name in refits for fold in range(folds.max() + 1)]
    held_out = _HeldOut(refits, frame, folds, times, cause)
    predictions = run_all(held_out, tasks, "Cross-validation", n_jobs, options.show_progress)

    risks = {name: np.empty((len(frame), len(times)), order="F") for name in refits}
    warnings: dict[tuple[Hashable, str], Warning] = {}  # one of each, though their figures differ between folds
    without_covariates = set()
    variables: dict[Hashable, bool] = {}
    for (name, fold), (predicted, own_variables, caught) in zip(tasks, predictions):
        risks[name][folds == fold] = predicted
        warnings |= {(name, re.sub(r"[\d.]+", "", str(warning))): warning for warning in caught}
        variables |= own_variables
        if not own_variables:
            without_covariates.add(name)

    for (name, _), warning in warnings.items():
        warn(f"In a fold of {name!r}: {warning}", type(warning))

    # With no covariates, only the folds' noise would rank the rows.
    for name in without_covariates:
        risks[name][:] = risks[name].mean(axis=0)
    return risks, variables


def _refit(fitter: Any, frame: pd.DataFrame, options: Options) -> Refit:
    """How to fit a model on a fold: with the options of its last fit, or else with those of the validation."""
    if not is_fitted(fitter):
        # The options about censoring serve only the validation's own weights.
        given = replace(options, censoring_strata=None, censoring_formula=None).given()
        return Refit.of(fitter, {name: value for name, value in given.items() if name in INHERITED})

    refit = Refit.of(fitter, {}).keeping_choices_of(fitter)
    results = fitter._results

    # The default formula takes every free column, and the frame may have gained some since the fit.
    if isinstance(results, RegressionResults) and refit.options.get("formula") is None:
        refit = refit.updated({"formula": covariates_of(fitter)})

    # Keep the fit's columns for the outcome if the frame has them, and otherwise use the validation's.
    outcome_columns = {}
    for option in ("duration_col", "event_col"):
        name = getattr(results.cohort.options, option)
        if name is not None:
            outcome_columns[option] = name if name in frame.columns else getattr(options, option)
    return refit.updated(outcome_columns)


@dataclass(eq=False)  # Dask hashes what it calls
class _HeldOut:
    """The work that is sent to each process: fit a model without one fold, and predict that fold."""

    refits: Mapping[Hashable, Refit]
    frame: pd.DataFrame
    folds: Array
    times: Array
    cause: Any

    def __call__(self, task: tuple[Hashable, int]) -> tuple[Array, dict[Hashable, bool], list[Warning]]:
        """One model's risks for one fold, the variables that they depend on, and the warnings given."""
        name, fold = task
        try:
            with collected_warnings() as caught:
                fitted = self.refits[name](self.frame[self.folds != fold])
                risks = predict(name, fitted, self.frame[self.folds == fold], self.times, self.cause)
        except ValueError as error:
            error.args = (f"Cross-validation of {name!r} failed with fold {fold + 1} held out: {error}",)
            raise
        return risks, provenance_of(fitted).variables, caught
