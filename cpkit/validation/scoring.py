"""From a frame and some models to their scores."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cpkit.exceptions import checked_options, each_warning_once, listing, warn
from cpkit.fitting.provenance import Provenance
from cpkit.fitting.reading import read_sample
from cpkit.fitting.risk_model import provenance_of
from cpkit.inference.results import checked_alpha, checked_small_sample
from cpkit.inputs.encoding import Formula
from cpkit.inputs.frames import offenders, read_frame
from cpkit.inputs.options import Options, documenting_options
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.sample import Sample
from cpkit.inputs.values import read_times
from cpkit.numerics.arrays import Array, compared, require_room
from cpkit.validation.data import ValidationData
from cpkit.validation.defaults import default_cause, with_defaults
from cpkit.validation.folds import deal, out_of_fold
from cpkit.validation.follow_up import with_censoring
from cpkit.validation.intervals import Intervals
from cpkit.validation.overlap import basis_of
from cpkit.validation.result import Validation
from cpkit.validation.risks import is_fitted, is_fitter, is_model, named_models, predict, read_risks

SCORES = ("brier", "auc")


@checked_options
@documenting_options
def validate(
    models: Any,
    df: Any,
    duration_col: Hashable = None,
    event_col: Hashable = None,
    *,
    times: ArrayLike,
    cause: Any = None,
    cause_col: Hashable = None,
    censored: Any = None,
    unknown: Any = None,
    candidates: Mapping[Any, Any] | None = None,
    misclassification: pd.DataFrame | None = None,
    auxiliary: Any = None,
    cause_formula: Formula | None = None,
    cause_model: str | None = None,
    eligible_col: Hashable = None,
    cause_offset: Mapping[Any, float] | None = None,
    entry_col: Hashable = None,
    censoring_strata: Any = None,
    censoring_formula: Formula | None = None,
    weights_col: Hashable = None,
    weight_type: str | None = None,
    cluster_col: Hashable = None,
    cv: int | None = None,
    alpha: float = 0.05,
    small_sample: bool = True,
    n_jobs: int | None = None,
    random_state: Any = 0,
    show_progress: bool = False,
) -> Validation:
    """Measure how well predicted risks of one cause discriminate and are calibrated, when some causes are unknown.

    The measures are the Brier score, the scaled Brier score, the AUC, observed over expected, and the calibration
    intercept and slope. Their standard errors include the estimation of the censoring distribution and of the cause
    model, and take the risks as fixed. A failure of another cause is a control.

    The options from `duration_col` to `cluster_col` mean what they do in a ``fit``. Those left out are taken from
    the fitted models, where `df` has the columns. Only `cause_formula` is never taken.

    Parameters
    ----------
    models : fitter, or dict
        From names to cpkit's fitters, pooled fits or exports; or to risks from anywhere: a vector or a column's name
        for one time, or a table of rows by times. A Series or a DataFrame must have the index of `df`.
    df : DataFrame
        Right-censored data, followed from the time of the prediction. It is never changed.
    times : float or list
        The risks are of failing by these times.
    cause : label
        May be left out if the fitters model only one.
    auxiliary : column or list, optional
        More terms for the cause model. Name whatever else predicts both the cause and whether it is known.
    cause_formula : str, optional
        The cause model, which is fitted to `df`. By default time + log(time) + auxiliaries + the logit of each
        model's risk. A formula of your own should hold the risks or their covariates, or the AUC will be too low.
    cause_model : {"auto", "linear", "flexible"}, optional
        How the cause model's terms are chosen. By default as in the fitted models if they agree, and else "auto".
        The fitters' covariates and strata are among the terms that it may gain.
    entry_col : column, optional
        Delayed entry is refused.
    censoring_strata : column or list, optional
        Groups within which censoring is independent of the outcome and of the risks.
    censoring_formula : str, optional
        A Cox model for censoring, within those groups. Besides the columns of `df`, it may use the logit of a model's
        risks at the last time, as in ``"age + `logit(name)`"``. By default the weights are Kaplan–Meier's, and a
        warning says if the risks or the fitters' covariates call for more. "1" keeps them without the check.
    cv : int, optional
        A number of folds, of whole rows or clusters. Each fitter is refitted without each fold, with the options of
        its last fit if it has had one, and is not changed. The intervals hold those fits fixed, so they leave out the
        variation of refitting.
    alpha : float
        Intervals have the confidence level 1 − alpha.
    small_sample : bool
        Whether intervals and p-values allow for few cases or clusters. False gives the normal reference.
    n_jobs : int, optional
        For the folds, as in joblib, whose ``parallel_config`` chooses the backend.
    random_state : int, Generator or None
        For dealing the folds.

    Returns
    -------
    Validation
        With `summary`, `contrasts`, `plot_calibration`, `plot_roc`, `plot_net_benefit` and `plot`.

    Examples
    --------
    >>> import cpkit
    >>> df = cpkit.datasets.load_flchain()
    >>> train = df.sample(frac=0.5, random_state=0)
    >>> model = cpkit.MissingCauseCoxFitter().fit(train)
    >>> result = cpkit.validate(model, df.drop(train.index), times=3652, cause=1)
    >>> result.summary.loc["model", 3652].round(3)
                           estimate     se  lower  upper
    measure
    brier                     0.064  0.003  0.058  0.070
    scaled brier              0.169  0.014  0.141  0.197
    auc                       0.835  0.012  0.809  0.857
    observed/expected         1.048  0.052  0.951  1.155
    calibration intercept     0.059  0.062 -0.063  0.181
    calibration slope         1.140  0.065  1.012  1.267
    """
    options = Options.among(locals())
    intervals = Intervals(checked_alpha(alpha), checked_small_sample(small_sample))
    with each_warning_once():
        # Read the data, as the fitted models read theirs unless the user says otherwise.
        models = named_models(models)
        frame = read_frame(df)
        fitted = [model for model in models.values() if is_fitted(model)]
        provenances = [provenance_of(model) for model in fitted]
        options = with_defaults(options, provenances, frame)
        sample = read_outcomes(frame, options, provenances)
        label = default_cause(provenances, sample.causes) if cause is None else cause
        index = cause_index(label, sample.causes)
        horizons = read_horizons(times, sample)
        require_room(len(frame), len(horizons) * len(models), "The risks", "Give fewer times, or fewer models.")

        # Gather every model's risks, and what those rest on.
        refitted = {name: model for name, model in models.items() if cv is not None and is_fitter(model)}
        risks = {}
        basis = {}
        variables: dict[Hashable, bool] = {}
        for name, model in models.items():
            if not is_model(model):
                risks[name] = read_risks(name, model, df, frame, horizons)
                basis[name] = "given"
            elif name not in refitted:
                risks[name] = predict(name, model, frame, horizons, label)
                basis[name] = basis_of(model, sample)
                variables |= provenance_of(model).variables
        if cv is not None:
            if not refitted:
                raise ValueError(
                    "cv refits cpkit's fitters, and plain risks cannot be refitted, nor can exports or pooled fits. "
                    "Give fitters, or leave it out."
                )
            folds = deal(sample, index, cv, random_state)
            held_out, their_variables = out_of_fold(refitted, frame, folds, horizons, label, sample.options, n_jobs)
            risks |= held_out
            basis |= dict.fromkeys(refitted, "cross-validated")
            variables |= their_variables

        sample = with_censoring(sample, options.censoring_formula, risks, horizons)
        data = ValidationData(sample, index, horizons, {name: risks[name] for name in models}, cv)
        data = data.with_variables(variables)
        return Validation(data, basis, intervals, fitted)


def score_at(fitter: Any, df: Any, measure: str, time: Any, cause: Any) -> float:
    """One of the `SCORES` of a fitted model, as `validate` gives it."""
    if measure not in SCORES:
        raise ValueError(f"The score {measure!r} is over all of follow-up. Leave out time, or use {listing(SCORES)}.")
    if time is None or len(read_times(time, "time")) != 1:
        raise ValueError(
            f"The score {measure!r} is at one time: give time=. For several, or for cross-validation, use "
            "cpkit.validate(model, df, times=..., cause=..., cv=5)."
        )
    summary = validate(fitter, df, times=time, cause=cause).summary
    return float(summary.xs(measure, level="measure")["estimate"].item())


def read_outcomes(frame: Any, options: Options, fitted: list[Provenance]) -> Sample:
    """Read the outcomes, and check that they can be used for validation. A model for censoring must await the risks."""
    try:
        options = replace(options, censoring_formula=None).resolved(frame)
    except ValueError as error:
        if options.duration_col is None and any(model.options.upper_bound_col for model in fitted):
            error.args = (f"Validation needs exact or right-censored times, and cannot use intervals. {error}",)
        raise
    sample = read_sample(frame, options)

    if sample.entry is not None and (sample.entry > 0).any():
        late = sample.entry > 0
        raise ValueError(
            f"Validation cannot allow for delayed entry or start–stop rows, which column {sample.options.entry_col!r} "
            f"has in {offenders(frame[sample.options.entry_col], late)}. Those who failed before they could enter were "
            "never seen: keep the subjects who were followed from time 0, in one row each."
        )

    name = sample.options.cause_col or sample.options.event_col
    if not sample.causes:
        raise ValueError(f"Column {name!r} has no failure of known cause, so there is no case to validate against.")
    unseen = [cause for cause in sample.causes if not any(cause in model.causes for model in fitted)]
    if fitted and unseen:
        warn(
            f"Column {name!r} has the label {listing(unseen)}, which the models never saw, and it is taken as a "
            "competing cause. If it is none, name it in censored= or unknown=."
        )
    return sample


def read_horizons(times: Any, sample: Sample) -> Array:
    """The times to score, which must be distinct and within follow-up."""
    numbers = read_times(times)
    end = sample.durations[sample.weights > 0].max(keepdims=True)
    if not len(numbers) or len(np.unique(numbers)) < len(numbers):
        raise ValueError(f"times must hold one time or several distinct ones, not {times!r}.")
    past = compared(numbers, end) > 0
    if past.any():
        raise ValueError(
            f"The time {numbers[past][0]:g} is past the end of follow-up, which is {end[0]:g}. Choose an earlier one."
        )
    return numbers
