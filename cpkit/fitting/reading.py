"""The one path from a user's frame to a counting process, whose unknown causes are shared out."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from cpkit.core import CensoringModel, CountingProcess
from cpkit.exceptions import checked_options, listing, one_of
from cpkit.fitting.cohort import Cohort, TrainingRows, row_digest
from cpkit.inputs.covariates import Covariates, Matrices, needs
from cpkit.inputs.design import Design
from cpkit.inputs.encoding import Formula
from cpkit.inputs.faults import naming_all_faults
from cpkit.inputs.frames import as_names
from cpkit.inputs.intervals import IntervalSample
from cpkit.inputs.options import Options, documenting_options
from cpkit.inputs.sample import Sample
from cpkit.missing.classifier_stage import ClassifierStage
from cpkit.missing.first_stage import OPTIONS_OF_METHOD, WITHOUT_DRAWS, FirstStage, Method


@dataclass(frozen=True)
class ModelData:
    """All that a model is fitted to. It holds the user's frame, so a fit keeps only its `cohort` and `covariates`.

    Attributes
    ----------
    matrices : dict
        The standardised design of each modelled cause; empty without covariates.
    """

    sample: Sample
    first_stage: FirstStage
    learnt_covariates: Covariates | None
    matrices: Matrices

    @property
    def options(self) -> Options:
        return self.sample.options

    @property
    def process(self) -> CountingProcess:
        return self.first_stage.process

    @property
    def covariates(self) -> Covariates:
        """The encoding of the formula, which a regression always has."""
        assert self.learnt_covariates is not None
        return self.learnt_covariates

    @cached_property
    def cohort(self) -> Cohort:
        return Cohort(self.sample, self.first_stage)

    @property
    def training_rows(self) -> TrainingRows:
        """What lets a fit recognise these rows later."""
        return TrainingRows(row_digest(self.sample, self.first_stage.columns), self.matrices)


def read_data(
    df: Any, options: Options, method: Method, *, is_regression: bool = False, horizon: float | None = None
) -> ModelData:
    """Check the frame, encode the covariates, and share out the unknown causes.

    Without a formula, a regression takes every free column as a covariate, and any other model takes none.
    With a `horizon`, the counts of each level leave out later failures.
    """
    if options.formula is None and not is_regression:
        return share_causes(read_sample(df, options, method), method)
    with naming_all_faults(df, partial(needs, options)):
        sample = read_sample(df, options, method)
        covariates = Covariates(sample, options.formula, options.event_of_interest)
        matrices = covariates.learn(sample, options.time_interactions, horizon, method.is_shrunken)
    return share_causes(sample, method, covariates, matrices)


def read_sample(
    df: Any, options: Options, method: Method | None = None, fitted_causes: list[Any] | None = None
) -> Sample:
    """The frame as checked arrays, without its covariates. New data must keep to a fit's `fitted_causes`."""
    kind = Sample if options.upper_bound_col is None else IntervalSample
    sample = kind(df, options, fitted_causes)
    if method is not None and method.repeats_rows(options):
        sample = sample.expanded()
    read_censoring(sample, is_new_data=fitted_causes is not None)
    return sample


def read_censoring(sample: Sample, horizon: float | None = None, is_new_data: bool = False) -> None:
    """Give a sample its model for censoring, which serves up to any `horizon`. New data may lack some levels."""
    sample.censoring = CensoringModel(horizon=horizon)
    if sample.options.censoring_formula is None:
        return
    design = Design(sample.options.censoring_formula, "censoring_formula")
    used = design.encoder.columns_of(sample.frame)
    if outcomes := [name for name in used if name in sample.options.outcome_columns()]:
        raise ValueError(f"censoring_formula uses {listing(outcomes)}, which is part of the outcome. Leave it out.")
    matrix = design.learn(sample, is_shrunken=is_new_data)
    if design.names:
        sample.censoring = CensoringModel(matrix, horizon)
        sample.censoring_design = design


def share_causes(
    sample: Sample, method: Method, covariates: Covariates | None = None, matrices: Matrices | None = None
) -> ModelData:
    """Fit the models for the unknown causes, whose default terms include any covariates."""
    matrices = matrices or {}
    included = method.covariates or covariates
    their_matrices = method.covariates.transform(sample.frame) if method.covariates else matrices
    kind = ClassifierStage if sample.options.has_classifier else FirstStage
    first_stage = kind(_with_censoring_columns(sample, method, included), method, included, their_matrices)
    return ModelData(sample, first_stage, covariates, matrices)


def _with_censoring_columns(sample: Sample, method: Method, covariates: Covariates | None) -> Sample:
    """The sample with the columns of its model for censoring as auxiliaries, where default terms would lack them.

    A failure's weight depends on those columns, so its share in each cause must be right at each of their values.
    """
    options = sample.options
    formulas = OPTIONS_OF_METHOD[method.name] & {"cause_formula", "missingness_formula"}
    if sample.censoring_design is None or all(getattr(options, name) is not None for name in formulas):
        return sample
    auxiliaries = as_names(options.auxiliary)
    present = {*auxiliaries, *sample.strata.columns, *(covariates.typical() if covariates else ())}
    lacking = [name for name in sample.censoring_design.typical if name not in present]
    if lacking:
        sample = copy.copy(sample)
        sample.options = replace(options, auxiliary=[*auxiliaries, *lacking])
    return sample


@checked_options
@documenting_options
def read_process(
    df: Any,
    duration_col: Hashable = None,
    event_col: Hashable = None,
    *,
    method: str = "mpple",
    cause_col: Hashable = None,
    censored: Any = None,
    unknown: Any = None,
    candidates: Mapping[Any, Any] | None = None,
    misclassification: pd.DataFrame | None = None,
    formula: Formula | Mapping[Any, Formula] | None = None,
    auxiliary: Any = None,
    cause_formula: Formula | None = None,
    cause_model: Any = "auto",
    missingness_formula: Formula | None = None,
    eligible_col: Hashable = None,
    cause_offset: Mapping[Any, float] | None = None,
    entry_col: Hashable = None,
    id_col: Hashable = None,
    strata: Any = None,
    censoring_strata: Any = None,
    censoring_formula: Formula | None = None,
    weights_col: Hashable = None,
    weight_type: str | None = None,
    cluster_col: Hashable = None,
) -> tuple[CountingProcess, list[Any]]:
    """Read a frame as the fitters do, and share out its unknown causes.

    Parameters
    ----------
    method : {"mpple", "aipw", "ipw", "complete-case"}
        For unknown causes, as in `MissingCauseCoxFitter`.
    formula : str, list or dict by cause, optional
        Covariates to add to the default terms of the models for unknown causes. By default there are none.
    strata : column or list, optional
        The strata of the process.

    Returns
    -------
    process : CountingProcess
        Every influence function made from it includes the first stage's.
    causes : list
        The label of each column of its shares.

    Examples
    --------
    >>> import cpkit
    >>> process, causes = cpkit.read_process(cpkit.datasets.load_flchain(), auxiliary="age")
    >>> causes, process.shares.sum(axis=0).round(1)
    ([1, 2, 3], array([758.6, 574.2, 836.2]))
    """
    options = Options.among(locals())
    data = read_data(df, options, Method(one_of("method", method, WITHOUT_DRAWS), takes_classifier=True))
    return data.process, data.sample.causes
