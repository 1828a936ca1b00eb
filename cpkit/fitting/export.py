"""From a fit to the equations of its risk model, and the checks that they are accurate and disclose nobody."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cpkit.constants import (
    EXPORT_CHECKED_ROWS,
    EXPORT_STEPS,
    EXPORT_TOLERANCE,
    EXPORTED_BASELINE_VALUES,
    SMALLEST_EXPORTED_GROUP,
    SUBJECTS_FOR_BASELINE,
)
from cpkit.exceptions import collected_warnings, listing
from cpkit.fitting.incidence_model import IncidenceModel
from cpkit.fitting.regression_results import RegressionResults
from cpkit.fitting.risk_equation import RiskEquation, RiskRule, grid_of
from cpkit.inputs.covariates import Matrices, Profiles
from cpkit.inputs.design import Design
from cpkit.inputs.powers import mixed
from cpkit.inputs.values import read_times
from cpkit.numerics.arrays import Array, is_after, take_rows


def require_exportable(results: RegressionResults[Any]) -> None:
    """Refuse a fit that an equation cannot describe, or whose equation would describe a few of its subjects."""
    covariates = results.covariates
    if covariates.time_terms:
        raise ValueError(
            "An export cannot carry time_interactions, as it has one coefficient for each term. Fit without them, or "
            "use HorizonRegressionFitter, which needs no proportional hazards."
        )
    if diverging := [term for cause in covariates.designs for term in results.diverging(cause)]:
        raise ValueError(
            f"The coefficient of {listing(diverging)} is not estimable, so the model cannot be exported. Merge levels, "
            "leave the term out, or give a penalizer."
        )

    # The coefficient of a rare level, and the baseline of a tiny stratum, tell what happened to those few.
    for design in covariates.designs.values():
        if design.smallest_groups is None:
            raise ValueError("This fit was stored by an earlier cpkit, which did not count its levels. Fit it again.")
        if rare := [name for name, size in design.smallest_groups.items() if size < SMALLEST_EXPORTED_GROUP]:
            raise ValueError(
                f"Some level of {listing(rare)} has fewer than {SMALLEST_EXPORTED_GROUP} subjects, whose outcomes an "
                "export would disclose. Merge it with another level, or leave the term out."
            )
    if covariates.strata.columns and covariates.smallest_stratum < SUBJECTS_FOR_BASELINE:
        raise ValueError(
            f"Some stratum of {listing(covariates.strata.columns)} has fewer than {SUBJECTS_FOR_BASELINE} "
            "subjects, whose outcomes an export would disclose. Merge it with another, or fit without strata."
        )


def read_export_times(times: Any, last_time: float) -> Array:
    """The sorted, distinct times of an export."""
    wanted = np.unique(read_times(times))
    if not len(wanted) or wanted[0] <= 0:
        raise ValueError(f"times must hold one or more positive times at which to predict, not {times!r}.")
    if is_after(wanted, last_time).any():
        raise ValueError(f"The time {wanted[-1]:g} is past the end of follow-up, {last_time:g}. Choose an earlier one.")
    return wanted


def centres_of(design: Design) -> Array:
    """A value near the mean of each of the formula's columns. It is rounded, as an exact mean can disclose a row."""
    means = _of_formula(design, np.zeros((1, len(design.names))))[0]
    if design.mixing is not None:  # nearly collinear powers must stay in step with one another
        return means
    decimals = 1 - np.floor(np.log10(design.scales)).astype(int)
    return np.array([round(mean, places) for mean, places in zip(means.tolist(), decimals.tolist())]) + 0.0


def equations_of(results: RegressionResults[IncidenceModel], times: Array) -> list[RiskEquation]:
    """The equations, one for each imputation, on the coarsest grid on which they give the fit's own risks."""
    rules = results.model.risk_rules()
    profiles = _rows_to_check(results)
    terms = {
        cause: _of_formula(design, profiles.matrices[cause]) for cause, design in results.covariates.designs.items()
    }
    with collected_warnings():  # they are about single training rows
        expected = results.model.incidences(profiles, times, list(terms))

    # Stop with room to spare for new rows. On the finest grid, be content with the tolerance itself.
    best_error = np.inf
    best = []
    for n_steps in _grid_sizes(results, times, rules[0]):
        for rule in rules:
            equations = _equations(results, rule, times, n_steps)
            risks = np.mean([equation.risks(terms, profiles.strata) for equation in equations], axis=0)
            error = np.abs(risks.clip(0, 1) - expected.clip(0, 1)).max()
            if error <= EXPORT_TOLERANCE / 2:
                return equations
            if error < best_error:
                best_error, best = error, equations
    if best_error > EXPORT_TOLERANCE:
        raise ValueError(
            f"No baseline that is small enough to export gives this fit's risks to within {EXPORT_TOLERANCE:g}: some "
            f"are off by {best_error:.2g}. Use fewer strata, transform covariates that have extreme values, or use "
            "FineGrayFitter, which needs no grid of times."
        )
    return best


def _grid_sizes(results: RegressionResults[IncidenceModel], times: Array, rule: RiskRule) -> Iterator[int]:
    """The numbers of steps to try: the usual one, and its doubles for as long as the baselines stay small."""
    n_baselines = len(results.covariates.designs) * len(results.covariates.strata)
    most = EXPORTED_BASELINE_VALUES // n_baselines - len(times)
    if most < 0:
        raise ValueError(
            f"An export of {n_baselines} baselines at {len(times)} times would be too large. Give fewer times, or "
            "use fewer strata."
        )
    if not rule.has_steps:
        yield 0
        return
    n_steps = EXPORT_STEPS
    while n_steps < most:
        yield n_steps
        n_steps *= 2
    yield most


def _equations(
    results: RegressionResults[IncidenceModel], rule: RiskRule, times: Array, n_steps: int
) -> list[RiskEquation]:
    """The model's equations under one rule and on one grid."""
    designs = results.covariates.designs
    centres = {cause: centres_of(design) for cause, design in designs.items()}
    reference = {
        cause: (mixed(centres[cause][None], design.mixing) - design.centres) / design.scales
        for cause, design in designs.items()
    }
    equations = []
    for standardised, baselines in results.model.baselines(reference, grid_of(times, n_steps)):
        coefficients = {}
        for cause, design in designs.items():
            unscaled = standardised[cause] / design.scales
            coefficients[cause] = unscaled if design.mixing is None else design.mixing @ unscaled
        equations.append(RiskEquation(rule, times, n_steps, coefficients, centres, baselines.astype(np.float32)))
    return equations


def _rows_to_check(results: RegressionResults[IncidenceModel]) -> Profiles:
    """Some training rows: an even sample, and those at the highest risk of each cause, which a grid serves worst."""
    training = results.model.training_rows()
    assert training is not None
    n_rows = len(results.cohort.weights)
    chosen = [np.linspace(0, n_rows - 1, EXPORT_CHECKED_ROWS).astype(np.intp)]
    at_means: Matrices = {cause: np.zeros((1, matrix.shape[1])) for cause, matrix in training.matrices.items()}
    coefficients, _ = results.model.baselines(at_means, results.model.timeline[-1:])[0]
    for cause, matrix in training.matrices.items():
        chosen.append(np.argsort(matrix @ coefficients[cause])[-EXPORT_CHECKED_ROWS:])

    rows = np.unique(np.concatenate(chosen))
    rows = rows[results.cohort.weights[rows] > 0]
    matrices = {cause: take_rows(matrix, rows) for cause, matrix in training.matrices.items()}
    return Profiles(pd.DataFrame(index=range(len(rows))), matrices, results.cohort.first_stage.process.row_strata[rows])


def _of_formula(design: Design, standardised: Array) -> Array:
    """The formula's own columns, from a design's standardised ones."""
    unscaled = standardised * design.scales + design.centres
    return unscaled if design.mixing is None else unscaled @ np.linalg.inv(design.mixing)
