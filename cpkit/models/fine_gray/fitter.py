"""Fine and Gray's proportional subdistribution hazards."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from cpkit.core import CountingProcess, SubdistributionRiskSet
from cpkit.exceptions import checked_options, warn
from cpkit.fitting.base import Choices
from cpkit.fitting.late_entry import TinyRiskSets
from cpkit.fitting.reading import ModelData
from cpkit.inference.coefficients import Coefficients
from cpkit.inputs.encoding import Formula
from cpkit.inputs.frames import offenders
from cpkit.inputs.options import Options, documenting_options
from cpkit.inputs.sample import Sample
from cpkit.inputs.values import incomplete, to_numbers
from cpkit.models.fine_gray.predictor import SubdistributionHazards
from cpkit.models.hazards.coarse_times import warn_if_ties_bias
from cpkit.models.hazards.fitter import ProportionalHazardsFitter
from cpkit.models.hazards.penalty import checked_penalty
from cpkit.models.hazards.predictor import Hazards
from cpkit.numerics.arrays import Array, compared


class FineGrayFitter(ProportionalHazardsFitter, tag="Fine-Gray fitter"):
    """Regression on each cause's cumulative incidence, by proportional subdistribution hazards.

    Unknown causes are shared by a model for the cause. Ties are Breslow's.

    Parameters
    ----------
    alpha : float
        Intervals have the confidence level 1 − alpha.
    penalizer : float or "firth"
        The strength of a penalty that shrinks the coefficients of the standardised terms, as in lifelines and glmnet.
        A number is for prediction: such a fit has no standard errors, intervals or p-values. "firth" is Firth's
        penalty, which keeps them, and gives a finite ratio and limits even to a level with no failure.
    l1_ratio : float
        The lasso's part of that penalty, from 0 for ridge to 1. The lasso sets some coefficients to exactly zero.
    label : str, optional
        The model's name in legends.
    small_sample : bool
        Whether intervals, bands and tests allow for few events or clusters. False gives the normal and
        chi-squared references of R and the papers. Estimates and standard errors are the same under both.

    References
    ----------
    Fine and Gray (1999). Journal of the American Statistical Association 94, 496–509.

    Examples
    --------
    >>> from cpkit import FineGrayFitter
    >>> from cpkit.datasets import load_mgus2
    >>> model = FineGrayFitter().fit(load_mgus2(), event_of_interest=1, censoring_formula="mspike")
    >>> model.cif({"age": 70, "sex": "M", "mspike": 1.2}).at(120).round(3)
           estimate     se  lower  upper
    time
    120.0     0.053  0.008  0.039   0.07
    """

    ratio_name = "subdistribution hazard ratio"

    @checked_options
    def __init__(
        self,
        alpha: float = 0.05,
        *,
        penalizer: float | str = 0.0,
        l1_ratio: float = 0.0,
        label: str | None = None,
        small_sample: bool = True,
    ) -> None:
        super().__init__(alpha, label=label, small_sample=small_sample)
        self.penalizer, self.l1_ratio = checked_penalty(penalizer, l1_ratio)

    @documenting_options
    def fit(  # type: ignore[override]
        self,
        df: Any,
        duration_col: Hashable = None,
        event_col: Hashable = None,
        *,
        event_of_interest: Any = None,
        cause_col: Hashable = None,
        censored: Any = None,
        unknown: Any = None,
        candidates: Mapping[Any, Any] | None = None,
        misclassification: pd.DataFrame | None = None,
        formula: Formula | Mapping[Any, Formula] | None = None,
        auxiliary: Any = None,
        cause_formula: Formula | None = None,
        cause_model: Any = "auto",
        eligible_col: Hashable = None,
        cause_offset: Mapping[Any, float] | None = None,
        strata: Any = None,
        censoring_strata: Any = None,
        censoring_formula: Formula | None = None,
        censoring_time_col: Hashable = None,
        time_interactions: Mapping[str, str] | None = None,
        weights_col: Hashable = None,
        weight_type: str | None = None,
        cluster_col: Hashable = None,
        robust: bool = True,
        show_progress: bool = False,
        entry_col: Hashable = None,
        id_col: Hashable = None,
    ) -> Self:
        """Fit one cause, or each.

        Parameters
        ----------
        censoring_strata : column or list, optional
            Groups with censoring distributions of their own. By default, each of the `strata` with over 20
            subjects has one, and the smaller ones share another. ``[]`` gives one for all rows.
        robust : bool
            False gives standard errors from the inverse information. They need every cause known, no clusters or
            sampling weights, and either `censoring_time_col` or nobody censored.
        entry_col : column, optional
            Delayed entry, which like censoring must be independent of the covariates within `censoring_strata`.
            It cannot go with the terms of a `censoring_formula`.
        id_col
            Refused: with covariates that change, the model no longer describes a cumulative incidence.

        Returns
        -------
        self
        """
        options = Options.among(locals())
        if id_col is not None:
            raise ValueError(
                "Fine–Gray regression does not allow start–stop rows (id_col). Give one row for each subject, or "
                "use the cause-specific model, MissingCauseCoxFitter, whose cif gives the incidence."
            )
        if censoring_strata is not None and censoring_time_col is not None:
            raise ValueError(
                "With censoring_time_col no censoring distribution is estimated. Leave out censoring_strata."
            )
        return self._fit_regression(df, options)

    def _solve(self, data: ModelData) -> tuple[Coefficients, SubdistributionHazards]:
        _require_valid_standard_errors(data)
        models = self._maximise(data)
        hazards = SubdistributionHazards(models, data.training_rows.digest, data.options.show_progress)
        warn_if_ties_bias(models, data.sample.causes, hazards.for_coarse_times)

        coefficients = self._coefficients(data, hazards, {"censoring": _kind_of_censoring(data.sample)})
        groups = _censoring_groups(hazards)
        if groups is not None and groups.any():
            header = {**coefficients.header, "censoring distributions": groups.max() + 1}
            coefficients = replace(coefficients, header=header)

        # Under delayed entry, look for tiny risk sets within each censoring group.
        process = data.process
        if process.has_late_entry:
            if not np.array_equal(process.row_strata, np.asarray(groups)):
                process = process.with_events(process.shares, groups)
            _warn_if_weights_are_huge(process, list(models))
        return coefficients, hazards

    def _resampling_choices(self) -> Choices:
        """What a resample must keep. It includes the censoring groups, if the sizes of the strata decided them."""
        choices = super()._resampling_choices()
        groups = _censoring_groups(self._results.model)
        if groups is None or self._cohort.options.censoring_strata is not None or len(self.process_.strata) == 1:
            return choices
        return choices._replace(columns={"censoring_strata": groups})

    def _estimates_on(self, process: CountingProcess) -> Array:
        """One Newton step from the fit, which costs far less than another fit and is close to it."""
        risk_sets = _risk_sets_of(process, list(self._models))
        estimates = []
        for model, risk_set in zip(self._models.values(), risk_sets):
            likelihood = model.likelihood
            before, after = (likelihood.score_on(each, model.coefficients) for each in (likelihood.risk_set, risk_set))
            estimates.append((model.coefficients + model.inverse_information @ (after - before)) / model.scales)
        return np.concatenate(estimates)

    def _risk_sets(self, sample: Sample, process: CountingProcess, causes: list[int]) -> list[SubdistributionRiskSet]:
        times = None if sample.options.censoring_time_col is None else _censoring_times(sample)
        return _risk_sets_of(process, causes, times)

    def _model_based(self, sandwich: Array, blocks: list[Array]) -> Array:
        """The causes' estimates are correlated, so the sandwich is rescaled to the given blocks."""
        edges = np.cumsum([0, *map(len, blocks)])
        own = [sandwich[start:stop, start:stop] for start, stop in pairwise(edges)]

        # With B a given block and V the sandwich's, R = √B·√V⁻¹ gives R·V·Rᵀ = B.
        rescale = block_diag(*(_power(block, 0.5) @ _power(its, -0.5) for block, its in zip(blocks, own)))
        return blocks[0] if len(blocks) == 1 else rescale @ sandwich @ rescale.T


def _risk_sets_of(
    process: CountingProcess, causes: list[int], censoring_times: Array | None = None
) -> list[SubdistributionRiskSet]:
    """Each cause's risk set. They share one estimate of the censoring distribution."""
    first = SubdistributionRiskSet(process, causes[0], censoring_times=censoring_times)
    return [first, *map(first.for_cause, causes[1:])]


def _require_valid_standard_errors(data: ModelData) -> None:
    """Refuse the options that take the risk sets as known, where their weights must be estimated."""
    options = data.options
    if data.process.has_late_entry and (options.censoring_time_col is not None or not options.robust):
        raise ValueError(
            "Under delayed entry the risk sets need estimated weights, for those who failed before they could "
            f"enter. Leave out {'censoring_time_col' if options.robust else 'robust=False'}."
        )
    if not options.robust and options.censoring_time_col is None and _is_censored(data.sample):
        raise ValueError(
            "robust=False gives invalid standard errors here, as the censoring distribution is estimated. "
            "Leave it out, or give censoring_time_col."
        )


def _kind_of_censoring(sample: Sample) -> str:
    """Which of Fine and Gray's three kinds of data this is."""
    if sample.options.censoring_time_col is not None:
        return "censoring-complete data"
    has_late_entry = sample.entry is not None and np.ptp(sample.entry) > 0
    return "inverse probability weights" if _is_censored(sample) or has_late_entry else "complete data"


def _is_censored(sample: Sample) -> bool:
    return not sample.failed[sample.weights > 0].all()


def _censoring_groups(hazards: Hazards) -> Array | None:
    """Each row's censoring group, or None if no censoring distribution is estimated."""
    risk_set = next(iter(hazards.models.values())).likelihood.risk_set
    assert isinstance(risk_set, SubdistributionRiskSet)
    return risk_set.censoring_groups


def _warn_if_weights_are_huge(by_group: CountingProcess, causes: list[int]) -> None:
    """Warn of a competing failure that must stand for a large part of its censoring group ever after."""
    tiny = TinyRiskSets(by_group)
    competing = tiny.causes.sum(axis=1, keepdims=True) > tiny.causes[:, causes]
    heavy = np.flatnonzero(competing.any(axis=1) & ~tiny.takes_all)
    if heavy.size:
        warn(
            f"At time {tiny.times[heavy[0]]:g} a competing failure occurred among only {tiny.sizes[heavy[0]]:g} at "
            "risk, before others had entered. It stays at risk with a weight so large that it can decide the "
            f"coefficients, which start_time cannot undo. Raise the entry times to after {tiny.times[heavy].max():g}, "
            "and drop the rows that end by then; or use MissingCauseCoxFitter."
        )


def _censoring_times(sample: Sample) -> Array:
    """When each row was censored, or would have been had it not failed."""
    values = sample.frame[sample.options.censoring_time_col]
    times = to_numbers(values)
    missing = np.isnan(times) & sample.failed
    if missing.any():
        raise incomplete(values, missing)

    order = compared(times, sample.durations)
    early = order < 0
    if early.any():
        raise ValueError(
            f"Column {values.name!r} is before the observed time in {offenders(values, early)}. It must hold when "
            "each row would have been censored: correct it, or leave out censoring_time_col."
        )
    late = ~sample.failed & (order > 0)
    if late.any():
        warn(
            f"Column {values.name!r} is after the time of censoring in {offenders(values, late)}. If subjects drop out "
            "early, the data are not censoring-complete and the estimates are biased: leave out censoring_time_col."
        )
    return np.where(sample.failed, times, sample.durations)


def _power(matrix: Array, exponent: float) -> Array:
    """A power of a symmetric matrix, whose eigenvalues are first raised to a small positive floor."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max(initial=1e-200)) ** exponent) @ vectors.T
