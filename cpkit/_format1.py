"""Opens pickles of format 1, which name modules and attributes that have since moved.

The whole migration is here, and nothing imports this module but the package itself. `_moved` gives the old
paths, which also keeps the documented result classes where they were. `_upgrade` rewrites an object's
attributes as it is read; the objects that it holds have been read, and upgraded, by then.
"""

import importlib
import re
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from cpkit.core import CountingProcess, PartialLikelihood, SubdistributionRiskSet
from cpkit.core.censoring import Censoring
from cpkit.core.subdistribution import _CensoredSpell
from cpkit.fitting.base import CompetingRisksFitter
from cpkit.fitting.regression import Regression
from cpkit.fitting.study import Study
from cpkit.inference.coefficients import Coefficients
from cpkit.inference.setting import Setting
from cpkit.inputs.covariates import Covariates, Matrices
from cpkit.inputs.design import Design, plausible_limits
from cpkit.inputs.encoding import Encoder
from cpkit.inputs.evaluation import Evaluator
from cpkit.inputs.formula import ParsedFormula
from cpkit.inputs.outcomes import UNKNOWN
from cpkit.inputs.records import Records
from cpkit.inputs.sample import Sample
from cpkit.inputs.strata import Strata
from cpkit.inputs.values import plain_label
from cpkit.inputs.variables import Variable
from cpkit.missing.cause_model import CauseModel
from cpkit.missing.design import FirstStageDesign
from cpkit.missing.first_stage import FirstStage
from cpkit.missing.missingness_model import MissingnessModel, _WeightSlopes
from cpkit.missing.multinomial import Multinomial, ProbabilitySlopes
from cpkit.missing.summary import FirstStageFit
from cpkit.missing.terms import Terms, outer
from cpkit.models.aalen_johansen.fitter import ImputedAalenJohansenFitter
from cpkit.models.aalen_johansen.record import Incidences
from cpkit.models.cox.fitter import MissingCauseCoxFitter
from cpkit.models.cox.predictor import CauseSpecificHazards
from cpkit.models.fine_gray.fitter import FineGrayFitter
from cpkit.models.fine_gray.predictor import SubdistributionHazards
from cpkit.models.hazards.assumptions import ProportionalHazardsCheck, TimeScores, joint_tests
from cpkit.models.hazards.model import HazardModel
from cpkit.models.sieve.fitter import IntervalCensoredSieveFitter
from cpkit.models.sieve.predictor import Sieve
from cpkit.numerics.arrays import Array, tied_follow_up
from cpkit.numerics.newton import still_moving
from cpkit.sensitivity import SensitivityResult

State = dict[str, Any]
Upgrade = Callable[[State], None]


def _module(path: str) -> ModuleType:
    """The module at a path, which is made if it is no longer there."""
    if path not in sys.modules:
        parent, _, name = path.rpartition(".")
        sys.modules[path] = ModuleType(path)
        setattr(_module(parent), name, sys.modules[path])
    return sys.modules[path]


def _moved(old: str, new: str, names: str) -> None:
    """Let some names of the module `new` be found in `old`."""
    for name in names.split():
        setattr(_module(f"cpkit.{old}"), name, getattr(importlib.import_module(f"cpkit.{new}"), name))


def _upgrade(kind: type, lacking: str, having: str | None = None) -> Callable[[Upgrade], Upgrade]:
    """Apply a function to the stored attributes of each `kind` of object that lacks a newer attribute.

    With `having`, it must also have an older one. Several upgrades of one kind run in the order of this file.
    """
    earlier = getattr(kind, "__setstate__", lambda self, state: self.__dict__.update(state))

    def install(upgrade: Upgrade) -> Upgrade:
        def set_state(self: Any, state: State) -> None:
            earlier(self, state)
            if lacking not in vars(self) and (having is None or having in vars(self)):
                upgrade(vars(self))

        kind.__setstate__ = set_state  # type: ignore[attr-defined]
        return upgrade

    return install


# Paths

_moved("core.arrays", "numerics.arrays", "Segments")
_moved("core.first_stage", "core.dependence", "ShareDependence WeightDependence")
_moved("curves.curve", "inference.curve", "Curve _with_number")
_moved("curves.curve", "inference.setting", "Setting")
_moved("curves.paths", "inference.paths", "Combination Integral Steps")
_moved("results", "inference.results", "Result")
_moved("inputs.first_stage_design", "missing.design", "FirstStageDesign")
_moved("fitters.first_stage", "missing.first_stage", "FirstStage FirstStageFit")
_moved("fitters.cause_check", "missing.check", "CauseModelCheck")
_moved("fitters.assumptions", "models.hazards.assumptions", "ProportionalHazardsCheck")
_moved("fitters.hazard_model", "models.hazards.model", "HazardModel")
_moved("fitters.cox", "models.cox.fitter", "MissingCauseCoxFitter")
_moved("fitters.fine_gray", "models.fine_gray.fitter", "FineGrayFitter")
_moved("fitters.aalen_johansen.estimator", "core", "AalenJohansen")
_moved("fitters.aalen_johansen.fitter", "models.aalen_johansen.fitter", "ImputedAalenJohansenFitter")
_moved("fitters.aalen_johansen.variances", "models.aalen_johansen.variances", "StepVariance")
_moved("fitters.sieve", "models.sieve.fitter", "IntervalCensoredSieveFitter")
_moved("fitters.sieve_curves", "models.sieve.curves", "Pooled SievePath")
_moved("sieve.model", "models.sieve.model", "Model")
_moved("sieve.spline", "models.sieve.spline", "Spline")


# The core


@_upgrade(CountingProcess, "strata")
def _process(state: State) -> None:
    state.update(strata=state.pop("_strata"), share_dependences=state.pop("_share_dependences"), _censoring_strata=None)
    state["durations"], state["entry"] = tied_follow_up(state["durations"], state["entry"])


@_upgrade(Censoring, "log_slope")
def _censoring(state: State) -> None:
    process = state.pop("_process")
    state.update(_weights=process.weights, _censored=process.failed, _last_slots=process.exit_index)
    state.update(log_slope=state.pop("_log_slope"), _hazard=state.pop("_martingale").hazard)


@_upgrade(SubdistributionRiskSet, "_censoring_times")
def _subdistribution(state: State) -> None:
    process, spell = state["process"], state["_spells"][-1]
    if isinstance(spell, _CensoredSpell):
        state.update(_censoring_times=None, _censoring=spell.censoring)
    else:  # only the failure time before each row's censoring was kept
        state["_censoring_times"] = np.array(process.durations)
        state["_censoring_times"][spell.rows] = np.append(process.times, np.inf)[spell.stop]


@_upgrade(PartialLikelihood, "_ties")
def _likelihood(state: State) -> None:
    state["_ties"] = "efron" if state["_latest"]._ties else "breslow"


# Formulas, which formulaic saw under the columns' own names


@_upgrade(Variable, "originals")
def _variable(state: State) -> None:
    kind = bool if state.pop("is_boolean") else float
    state["originals"] = np.empty(0, kind) if state["levels"] is None else np.array(state["levels"], dtype=object)
    state["levels"] = state["levels"] and _with_dates(state["levels"])


@_upgrade(Encoder, "_evaluator")
def _encoder(state: State) -> None:
    spec, names = state.pop("_spec"), [str(variable.name) for variable in state["variables"]]
    state.update(_evaluator=None, dependent_term=None, _inputs={})
    for at, variable in enumerate(state["variables"]):  # formulaic knows dates by their old labels
        has_dates = any(isinstance(level, pd.Timestamp) for level in variable.levels or ())
        state["_inputs"][names[at]] = at, has_dates
    if spec is not None:
        evaluator = state["_evaluator"] = Evaluator(ParsedFormula("1", state["_option"], []), [], {})
        evaluator.spec, evaluator._kept = spec, list(range(1, len(spec.column_names)))
        evaluator.columns_of_terms = {
            term: [name for name in names if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", term)]
            for term in state["terms"]
        }


@_upgrade(Design, "mixing")
def _unmixed(state: State) -> None:
    state["mixing"] = None
    for variable in [variable for variable in state["encoder"].variables if variable.levels]:
        has_dates = isinstance(variable.levels[0], pd.Timestamp)
        state["typical"][variable.name] = (pd.Timestamp if has_dates else plain_label)(state["typical"][variable.name])


@_upgrade(Covariates, "_largest_stratum")
def _covariates(state: State) -> None:
    state["_largest_stratum"] = int(np.bincount(state["strata"].codes).argmax())
    state["strata"]._levels = list(map(_with_dates, state["strata"]._levels))


def _with_dates(levels: list[Any]) -> list[Any]:
    """Dates were kept as they came, or as nanoseconds, which whole seconds mark out from other numbers."""
    are_dates = all(isinstance(level, int) and level % 10**9 == 0 for level in levels) and abs(levels[-1]) > 10**16
    return list(map(pd.Timestamp if are_dates else plain_label, levels))


# The sums at the maximum were kept, and are now made again when needed


@_upgrade(PartialLikelihood, "_cause")
def _likelihood_cause(state: State) -> None:
    state["_cause"] = state["_latest"].cause


@_upgrade(HazardModel, "log_likelihood")
def _log_likelihood(state: State) -> None:
    state["log_likelihood"] = state["point"].value


# What diverged, and how far the covariates reached, were not kept


@_upgrade(HazardModel, "diverging")
def _hazard_model(state: State) -> None:
    state["diverging"] = still_moving(state["inverse_information"] @ state["point"].derivatives()[0])


@_upgrade(Design, "limits")
def _design(state: State) -> None:
    """Only the moments are known. Cox and Fine–Gray fits kept their rows, and do better below."""
    state["limits"] = np.outer(
        [-1, 1], np.maximum(25, _is_indicator(state["centres"], state["scales"]) / state["scales"])
    )


@_upgrade(Design, "tally")
def _untallied(state: State) -> None:
    """A spline knows its range, and a plain column its moments."""
    encoder, spans = state["encoder"], {}
    learnt = {} if encoder._evaluator is None else encoder._evaluator.spec.transform_state
    for name in [variable.name for variable in encoder.variables if variable.levels is None]:
        spans[name] = np.nan, np.nan
        if str(name) in state["names"]:
            place = state["names"].index(str(name))
            spans[name] = tuple(state["centres"][place] + np.array([-2, 2]) * state["scales"][place])
        for code, own in learnt.items():
            if "lower_bound" in own and re.match(rf"\w+\({re.escape(str(name))}[,)]", code):
                spans[name] = own["lower_bound"], own["upper_bound"]
    state.update(tally=None, spans=spans)


@_upgrade(ProportionalHazardsCheck, "by_term")
def _check(state: State) -> None:
    names, models = state["name"], dict(zip((cause for cause, _ in state["name"]), state["_models"]))
    scores = {cause: TimeScores(model, state["time_transform"], False) for cause, model in models.items()}
    by_term, overall = joint_tests(scores, names, [re.sub(r"\[[^][]*\]+(?=:|$)", "", name) for _, name in names])
    state.update(by_term=by_term, overall=overall, _alpha=0.05)


@_upgrade(SensitivityResult, "ratio_name")
def _sensitivity(state: State) -> None:
    terms = dict.fromkeys(state["summary"].index.droplevel(0))
    state.update(ratio_name="ratio", not_ratios=tuple(term for term in terms if re.search(r"\)\[\d+\]", term[1])))


def _is_indicator(centres: Array, scales: Array) -> Array:
    return np.isclose(scales**2, centres * (1 - centres), rtol=1e-6, atol=0)


def _hazards_diverging(models: dict[int, HazardModel], covariates: Covariates) -> Array:
    for cause, model in models.items():
        covariates.designs[cause].limits = plausible_limits(model.likelihood.covariates)
    return np.concatenate([model.diverging for model in models.values()])


def _sieve_diverging(state: State, sieve: Sieve) -> Array:
    """As the fit judged it: by the next Newton step, which is the sum of the influence, or by sheer size."""
    designs, rates = state["_covariates"].designs.values(), sieve.pooled.centre.rates
    edges = np.cumsum([len(design.names) for design in designs])[:-1]
    steps, masks = state["influence_"].to_array().sum(axis=0) if len(state["_estimates"]) else np.zeros(0), []
    for design, rate, step, values in zip(designs, rates, np.split(steps, edges), np.split(state["_estimates"], edges)):
        sizes = np.abs(values * design.scales)
        # Correlated terms can be large and cancel, unless they are the levels of a category.
        spread = np.where(_is_indicator(design.centres, design.scales), sizes, 2 * sizes - sizes.sum())
        masks.append((np.abs(step * design.scales) > 1e-2) | (spread > 5 * max(rate, 1)))
    return np.concatenate(masks)


# The first stage, whose strata were terms like any other


@_upgrade(ProbabilitySlopes, "chain")
@_upgrade(_WeightSlopes, "chain")
def _slopes(state: State) -> None:
    state["chain"] = partial(outer, state.pop("design"))


@_upgrade(Multinomial, "departures")
def _multinomial(state: State) -> None:
    state.update(departures=np.empty((0, 0, 0)), drift=state["coefficients"] * state["diverging"])


@_upgrade(MissingnessModel, "terms")
@_upgrade(CauseModel, "terms")
def _first_stage_model(state: State) -> None:
    state["terms"] = Terms(state.pop("rows"), state.pop("design"))


@_upgrade(FirstStageDesign, "strata")
def _first_stage_design(state: State) -> None:
    state.update(strata=None, _has_companions=False, _mixing=None)


@_upgrade(FirstStage, "_designs")
def _first_stage(state: State) -> None:
    fits = {"cause": state["cause_fit"], "missingness": state["missingness_fit"]}
    state["_designs"] = {name: fit._design for name, fit in fits.items() if fit}
    if model := state["cause_model"]:
        model.process = model.__dict__.pop("_process")
        model.strata = Strata(pd.DataFrame(), [], "strata")  # so that its check gives the p-value that it gave
        known, kinds = model.__dict__.pop("known"), np.full(len(model.terms.rows), UNKNOWN)
        kinds[known] = model.process.shares[model.terms.rows[known]].argmax(axis=1)
        model.records = Records.plain(kinds, model.process.shares.shape[1])
        model.fitted, model.in_doubt = known, model.__dict__.pop("unknown")
        counts = model.process._counts
        model.counts = np.ones(len(model.terms.rows)) if counts is None else counts[model.terms.rows]
    for design in state["_designs"].values():
        if design._is_default and len(design._strata) > 1:
            design.__class__ = _DesignWithIndicators


class _DesignWithIndicators(FirstStageDesign):
    """The default terms as they were, with an indicator for each stratum but the first."""

    _strata: Strata

    def _terms(self, sample: Sample, matrices: Matrices, rows: Array, encoded: Array) -> dict[str, Any]:
        codes = self._strata.encode(sample.frame)[rows]
        indicators = {self._strata.name(s): (codes == s, 0.0, 1.0) for s in range(1, len(self._strata))}
        terms = partial(super()._terms, sample, matrices, rows)
        return terms(encoded[:, :0]) | indicators | terms(encoded)  # the auxiliaries came last


# There was no small-sample rule


@_upgrade(CompetingRisksFitter, "small_sample")
@_upgrade(Setting, "small_sample")
def _large_sample(state: State) -> None:
    state["small_sample"] = False


@_upgrade(FirstStageFit, "_small_sample")
def _first_stage_fit(state: State) -> None:
    state["_small_sample"] = False


# The fitters, whose results were loose attributes and are now one record


def _study(state: State) -> Study:
    study, state["_refit_options"] = object.__new__(Study), state.pop("_fit_options")
    names = ("causes_", "_first_stage", "_roles", "durations", "weights", "_codes", "_counts", "_time_label")
    vars(study).update({name.strip("_"): state.pop(name) for name in names}, facts=state.pop("_header", {}))
    frequencies = study.first_stage.process._counts is not None
    study.weight_type = None if study.roles.weights_col is None else "frequency" if frequencies else "sampling"
    del state["event_observed"]
    return study


def _regression(state: State, model: Any) -> None:
    is_sieve = isinstance(model, Sieve)
    diverging = _sieve_diverging(state, model) if is_sieve else _hazards_diverging(model.models, state["_covariates"])
    study, covariates = _study(state), state.pop("_covariates")
    terms, estimates, influence = state.pop("_terms"), state.pop("_estimates"), state.pop("influence_")
    errors, covariance, degrees = (
        study.facts["standard errors"],
        state.pop("_covariance"),
        state.pop("_degrees_of_freedom"),
    )
    other = None if errors == "sandwich" else covariance
    facts = {"standard errors": errors}
    coefficients = Coefficients(study.causes, terms, estimates, influence, facts, other, degrees, diverging, False)
    state["_record"] = Regression(study, covariates, coefficients, model)
    del state["timeline"], state["_last_times"], state["log_likelihood_"]


@_upgrade(MissingCauseCoxFitter, "_record", having="causes_")
def _cox(state: State) -> None:
    parts = state.pop("_models"), state.pop("_digest"), state.pop("_show_progress")
    _regression(state, CauseSpecificHazards(*parts, state["cif_method"]))


@_upgrade(FineGrayFitter, "_record", having="causes_")
def _fine_gray(state: State) -> None:
    _regression(state, SubdistributionHazards(state.pop("_models"), state.pop("_digest"), state.pop("_show_progress")))


@_upgrade(IntervalCensoredSieveFitter, "_record", having="causes_")
def _sieve(state: State) -> None:
    fit = state["log_likelihood_"], state.pop("AIC_"), state.pop("BIC_")
    sieve = Sieve(state.pop("_sieve"), state["_first_stage"].process, state["_covariates"], fit)
    sieve.bootstrap = state.pop("bootstrap_")
    _regression(state, sieve)
    del state["knots_"], state["_names"], state["_RATIO"]


@_upgrade(IntervalCensoredSieveFitter, "sum_limit")
def _sum_limit(state: State) -> None:
    state["sum_limit"] = "everywhere"


@_upgrade(ImputedAalenJohansenFitter, "_record", having="causes_")
def _aalen_johansen(state: State) -> None:
    names = ("_estimator", "_rubin", "event_of_interest", "_interest", "_fit_alpha", "_ci_labels")
    record = state["_record"] = Incidences(_study(state), *map(state.pop, names))
    record.study.first_stage.process = record.estimator.process
    record.made.update(state.pop("_tables") | state.pop("_curves"))
    del state["_last_time"]
