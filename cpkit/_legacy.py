"""Opens pickles of formats 1 and 2. Nothing else in the library knows of them, and only old data comes here.

Those formats name each class by its module, so importing this puts every class back under its old paths. Each
object that is read from one is then passed to `upgrade`, which rewrites its attributes. The objects that it holds
have been read, and upgraded, by then.
"""

import inspect
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import BY_TAG, Stored
from cpkit.core import InfluenceFunction
from cpkit.core.subdistribution import _CensoredSpell
from cpkit.exceptions import warn
from cpkit.fitting.cohort import Cohort
from cpkit.fitting.regression_results import RegressionResults
from cpkit.inference.coefficients import Coefficients
from cpkit.inputs.covariates import Covariates, Matrices
from cpkit.inputs.design import plausible_limits
from cpkit.inputs.evaluation import Evaluator
from cpkit.inputs.formula import ParsedFormula
from cpkit.inputs.options import Kind, options_of_kind
from cpkit.inputs.outcomes import UNKNOWN
from cpkit.inputs.records import Records
from cpkit.inputs.sample import Sample
from cpkit.inputs.strata import Strata
from cpkit.inputs.values import plain_label
from cpkit.missing.design import FirstStageDesign
from cpkit.missing.terms import Terms, outer
from cpkit.models.aalen_johansen.results import AalenJohansenResults
from cpkit.models.cox.predictor import CauseSpecificHazards
from cpkit.models.fine_gray.predictor import SubdistributionHazards
from cpkit.models.hazards.assumptions import TimeScores, joint_tests
from cpkit.models.hazards.floor import with_floor
from cpkit.models.hazards.model import HazardModel
from cpkit.models.hazards.predictor import Hazards
from cpkit.models.sieve.predictor import Sieve
from cpkit.numerics.arrays import Array, tied_follow_up
from cpkit.numerics.newton import still_moving

State = dict[str, Any]
Upgrade = Callable[[State], None]

# By module, the tag of each name that format 2 holds. This is history: it stays as it is when a class moves.
FORMAT_2_PATHS = {
    "_format1": {"_DesignWithIndicators": "first-stage design with indicators"},
    "core.aalen_johansen": {"AalenJohansen": "Aalen-Johansen estimator"},
    "core.blocks": {"BlockInfluence": "block influence"},
    "core.censoring": {"Censoring": "censoring distribution"},
    "core.counting_process": {"CountingProcess": "counting process"},
    "core.dependence": {
        "EstimatedValues": "estimated values",
        "ShareDependence": "share dependence",
        "WeightDependence": "weight dependence",
        "_Masked": "masked slopes",
    },
    "core.grid": {"Grid": "time grid"},
    "core.influence": {"InfluenceFunction": "influence function"},
    "core.martingale": {"Martingale": "martingale"},
    "core.observation": {"Observation": "observation weights"},
    "core.partial_likelihood": {
        "Block": "covariate block",
        "PartialLikelihood": "partial likelihood",
        "Point": "partial likelihood point",
    },
    "core.risk_set": {"WeightedRiskSet": "risk set"},
    "core.score": {"Score": "score"},
    "core.spells": {"ExactSpell": "exact spell", "Spell": "spell"},
    "core.subdistribution": {"SubdistributionRiskSet": "subdistribution risk set", "_CensoredSpell": "censored spell"},
    "core.terms": {
        "Column": "jump column",
        "Jumps": "jump term",
        "Static": "static term",
        "Stream": "stream term",
        "_accumulate_stream": "accumulate stream",
        "_recurse_stream": "recurse stream",
        "_scale_stream": "scale stream",
        "_take_stream": "take stream",
    },
    "core.ties": {"Denominators": "tie denominators", "Ties": "ties"},
    "core.time_effect": {"TimeEffect": "time effect"},
    "core.units": {"Units": "units"},
    "display.text_table": {"TextTable": "text table"},
    "fitting.average": {"Average": "average path"},
    "fitting.conditional": {"Conditional": "conditional model", "ConditionalPath": "conditional path"},
    "fitting.estimating": {"EstimatingFitter": "estimating fitter"},
    "fitting.late_entry": {"TinyRiskSets": "tiny risk sets"},
    "fitting.regression": {"Regression": "regression results"},
    "fitting.study": {"Study": "cohort", "_RowLabels": "row labels"},
    "fitting.training": {"TrainingRows": "training rows"},
    "inference.coefficients": {"Coefficients": "coefficients"},
    "inference.curve": {"Curve": "curve", "_with_number": "with number"},
    "inference.paths": {
        "Combination": "combined path",
        "Integral": "integral path",
        "Steps": "step path",
        "_Primitive": "autograd function",
    },
    "inference.results": {"Result": "hypothesis test"},
    "inference.setting": {"Setting": "curve reporting"},
    "inputs.covariates": {"Covariates": "covariates", "Profiles": "profiles"},
    "inputs.design": {"Design": "design"},
    "inputs.encoding": {"Encoder": "encoder", "SettledFormula": "fitted formula"},
    "inputs.evaluation": {"Evaluator": "formula evaluator"},
    "inputs.formula": {"ParsedFormula": "parsed formula", "Place": "column place", "Use": "column use"},
    "inputs.records": {"Records": "cause records"},
    "inputs.roles": {"Roles": "options"},
    "inputs.sample": {"Sample": "sample"},
    "inputs.strata": {"Strata": "strata"},
    "inputs.time_terms": {"TimeTerms": "time terms"},
    "inputs.variables": {"Variable": "variable"},
    "missing.cause_model": {"CauseModel": "cause model"},
    "missing.check": {"CauseModelCheck": "cause model check"},
    "missing.design": {"FirstStageDesign": "first-stage design"},
    "missing.first_stage": {"FirstStage": "first stage"},
    "missing.missingness_model": {"MissingnessModel": "missingness model", "_WeightSlopes": "weight slopes"},
    "missing.multinomial": {
        "Multinomial": "multinomial",
        "ProbabilitySlopes": "probability slopes",
        "Response": "multinomial response",
        "_profiled": "profiled slopes",
        "_scores": "multinomial scores",
    },
    "missing.strata": {"StratumTerms": "stratum terms"},
    "missing.summary": {"FirstStageFit": "first-stage fit"},
    "missing.terms": {"Blocks": "stratum blocks", "Terms": "first-stage terms", "outer": "outer slopes"},
    "models.aalen_johansen.fitter": {"ImputedAalenJohansenFitter": "Aalen-Johansen fitter"},
    "models.aalen_johansen.record": {"Incidences": "Aalen-Johansen results"},
    "models.aalen_johansen.variances": {"StepVariance": "step variance"},
    "models.cox.fitter": {"MissingCauseCoxFitter": "Cox fitter"},
    "models.cox.predictor": {"CauseSpecificHazards": "cause-specific hazards"},
    "models.fine_gray.fitter": {"FineGrayFitter": "Fine-Gray fitter"},
    "models.fine_gray.predictor": {"SubdistributionHazards": "subdistribution hazards"},
    "models.groups.adjustment": {"Adjustment": "group adjustment"},
    "models.groups.checks": {"GroupChecks": "group checks"},
    "models.groups.estimators": {
        "DoublyRobust": "doubly robust estimator",
        "Nonparametric": "nonparametric estimator",
        "Standardised": "standardised estimator",
    },
    "models.groups.fitter": {"GroupIncidenceFitter": "group fitter"},
    "models.groups.grouping": {"Grouping": "grouping"},
    "models.groups.record": {"Comparison": "group results"},
    "models.groups.stages": {"SeparateStages": "first stage by group"},
    "models.hazards.assumptions": {"ProportionalHazardsCheck": "proportional hazards check"},
    "models.hazards.model": {"HazardModel": "hazard model"},
    "models.horizon.fitter": {"HorizonRegressionFitter": "horizon fitter"},
    "models.sieve.curves": {"Pooled": "pooled sieve", "SievePath": "sieve path"},
    "models.sieve.fitter": {"IntervalCensoredSieveFitter": "sieve fitter"},
    "models.sieve.model": {"Model": "sieve model"},
    "models.sieve.predictor": {"Sieve": "sieve predictor"},
    "models.sieve.spline": {"Spline": "sieve spline"},
    "numerics.arrays": {"Deferred": "deferred matrix", "Segments": "segments", "take_rows": "take rows"},
    "numerics.blocks": {"Arrow": "arrow matrix"},
    "pooling.coefficients": {"PooledCoefficients": "pooled coefficients"},
    "pooling.curve": {"PooledCurve": "pooled curve"},
    "pooling.fit": {"PooledFit": "pooled fit"},
    "resampling": {"BootstrapResult": "bootstrap result"},
    "sensitivity": {"SensitivityResult": "sensitivity result"},
    "tables.unknown_causes": {"UnknownCauses": "unknown causes"},
    "validation.cohort": {"Cohort": "validation data"},
    "validation.intervals": {"Intervals": "validation intervals"},
    "validation.result": {"Validation": "validation"},
}

# Those of format 1 that format 2 did not keep. They include the old places of the documented result classes.
FORMAT_1_PATHS = {
    "core.arrays": {"Segments": "segments"},
    "core.first_stage": {"ShareDependence": "share dependence", "WeightDependence": "weight dependence"},
    "curves.curve": {"Curve": "curve", "_with_number": "with number", "Setting": "curve reporting"},
    "curves.paths": {"Combination": "combined path", "Integral": "integral path", "Steps": "step path"},
    "fitters.aalen_johansen.estimator": {"AalenJohansen": "Aalen-Johansen estimator"},
    "fitters.aalen_johansen.fitter": {"ImputedAalenJohansenFitter": "Aalen-Johansen fitter"},
    "fitters.aalen_johansen.variances": {"StepVariance": "step variance"},
    "fitters.assumptions": {"ProportionalHazardsCheck": "proportional hazards check"},
    "fitters.cause_check": {"CauseModelCheck": "cause model check"},
    "fitters.cox": {"MissingCauseCoxFitter": "Cox fitter"},
    "fitters.fine_gray": {"FineGrayFitter": "Fine-Gray fitter"},
    "fitters.first_stage": {"FirstStage": "first stage", "FirstStageFit": "first-stage fit"},
    "fitters.hazard_model": {"HazardModel": "hazard model"},
    "fitters.sieve": {"IntervalCensoredSieveFitter": "sieve fitter"},
    "fitters.sieve_curves": {"Pooled": "pooled sieve", "SievePath": "sieve path"},
    "inputs.first_stage_design": {"FirstStageDesign": "first-stage design"},
    "results": {"Result": "hypothesis test"},
    "sieve.model": {"Model": "sieve model"},
    "sieve.spline": {"Spline": "sieve spline"},
}

_UPGRADES: list[tuple[str, Upgrade]] = []


def upgrade(stored: Stored) -> None:
    """Bring the attributes of an object to the current format, by the upgrades of its class in this file's order."""
    for tag, step in _UPGRADES:
        if isinstance(stored, BY_TAG[tag]):
            step(vars(stored))
    if isinstance(stored, BY_TAG["fitter"]):
        _refit_as_linear(stored)
        _say_if_coefficients_are_logs(stored)
    stored._clear_cache()


def _from_format_1(tag: str, lacking: str, having: str | None = None) -> Callable[[Upgrade], Upgrade]:
    """Register an upgrade for objects of format 1, which are known by `lacking` an attribute of format 2.

    With `having`, they must also have that older attribute.
    """

    def register(step: Upgrade) -> Upgrade:
        def if_needed(state: State) -> None:
            if lacking not in state and (having is None or having in state):
                step(state)

        _UPGRADES.append((tag, if_needed))
        return step

    return register


def _from_format_2(tag: str) -> Callable[[Upgrade], Upgrade]:
    """Register an upgrade for every old object of a class. One of format 1 has had its own upgrades by then."""

    def register(step: Upgrade) -> Upgrade:
        _UPGRADES.append((tag, step))
        return step

    return register


def _restore_old_paths() -> None:
    for paths in (FORMAT_2_PATHS, FORMAT_1_PATHS):
        for module, tags in paths.items():
            for name, tag in tags.items():
                setattr(_module(f"cpkit.{module}"), name, BY_TAG[tag])


def _module(path: str) -> ModuleType:
    """The module at a path, which is made if it is no longer there."""
    if path not in sys.modules:
        parent, _, name = path.rpartition(".")
        sys.modules[path] = ModuleType(path)
        setattr(_module(parent), name, sys.modules[path])
    return sys.modules[path]


# From format 1: the core


@_from_format_1("counting process", "strata")
def _process(state: State) -> None:
    state.update(strata=state.pop("_strata"), share_dependences=state.pop("_share_dependences"), _censoring_strata=None)
    state["durations"], state["entry"] = tied_follow_up(state["durations"], state["entry"])


@_from_format_1("censoring distribution", "log_slope")
def _censoring(state: State) -> None:
    process = state.pop("_process")
    state.update(_weights=process.weights, _censored=process.failed, _last_slots=process.exit_index)
    state.update(log_slope=state.pop("_log_slope"), _hazard=state.pop("_martingale").hazard)


@_from_format_1("subdistribution risk set", "_censoring_times")
def _subdistribution(state: State) -> None:
    process = state["process"]
    spell = state["_spells"][-1]
    if isinstance(spell, _CensoredSpell):
        state.update(_censoring_times=None, _censoring=spell.censoring)
    else:  # only the failure time before each row's censoring was kept
        state["_censoring_times"] = np.array(process.durations)
        state["_censoring_times"][spell.rows] = np.append(process.times, np.inf)[spell.stop]


@_from_format_1("partial likelihood", "_ties")
def _likelihood(state: State) -> None:
    state["_ties"] = "efron" if state["_latest"]._ties else "breslow"


# From format 1: formulas, which formulaic saw under the columns' own names


@_from_format_1("variable", "originals")
def _variable(state: State) -> None:
    kind = bool if state.pop("is_boolean") else float
    state["originals"] = np.empty(0, kind) if state["levels"] is None else np.array(state["levels"], dtype=object)
    state["levels"] = state["levels"] and _with_dates(state["levels"])


@_from_format_1("encoder", "_evaluator")
def _encoder(state: State) -> None:
    spec = state.pop("_spec")
    names = [str(variable.name) for variable in state["variables"]]
    state.update(_evaluator=None, dependent_term=None, _inputs={})
    for at, variable in enumerate(state["variables"]):  # formulaic knows dates by their old labels
        has_dates = any(isinstance(level, pd.Timestamp) for level in variable.levels or ())
        state["_inputs"][names[at]] = at, has_dates
    if spec is not None:
        evaluator = state["_evaluator"] = Evaluator(ParsedFormula("1", state["_option"], []), [], {})
        evaluator.spec = spec
        evaluator._kept = list(range(1, len(spec.column_names)))
        evaluator.terms = state["terms"]
        evaluator.columns_of_terms = {
            term: [name for name in names if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", term)]
            for term in state["terms"]
        }


@_from_format_1("formula evaluator", "terms")
def _evaluator(state: State) -> None:
    state["terms"] = {}  # stored again in format 2; its encoder has them


@_from_format_1("design", "mixing")
def _unmixed(state: State) -> None:
    state["mixing"] = None
    for variable in [variable for variable in state["encoder"].variables if variable.levels]:
        has_dates = isinstance(variable.levels[0], pd.Timestamp)
        state["typical"][variable.name] = (pd.Timestamp if has_dates else plain_label)(state["typical"][variable.name])


@_from_format_1("covariates", "_largest_stratum")
def _covariates(state: State) -> None:
    state["_largest_stratum"] = int(np.bincount(state["strata"].codes).argmax())
    state["strata"]._levels = list(map(_with_dates, state["strata"]._levels))


def _with_dates(levels: list[Any]) -> list[Any]:
    """Dates were kept as they came, or as nanoseconds, which whole seconds mark out from other numbers."""
    are_dates = all(isinstance(level, int) and level % 10**9 == 0 for level in levels) and abs(levels[-1]) > 10**16
    return list(map(pd.Timestamp if are_dates else plain_label, levels))


# From format 1: the sums at the maximum were kept, and are now made again when needed


@_from_format_1("partial likelihood", "_cause")
def _likelihood_cause(state: State) -> None:
    state["_cause"] = state["_latest"].cause


@_from_format_1("hazard model", "log_likelihood")
def _log_likelihood(state: State) -> None:
    state["log_likelihood"] = state["point"].value


# From format 1: what diverged, and how far the covariates reached, were not kept


@_from_format_1("hazard model", "diverging")
def _hazard_model(state: State) -> None:
    state["diverging"] = still_moving(state["inverse_information"] @ state["point"].derivatives()[0])


@_from_format_1("design", "limits")
def _design(state: State) -> None:
    """Only the moments are known. Cox and Fine–Gray fits kept their rows, and do better below."""
    state["limits"] = np.outer(
        [-1, 1], np.maximum(25, _is_indicator(state["centres"], state["scales"]) / state["scales"])
    )


@_from_format_1("design", "tally")
def _untallied(state: State) -> None:
    """A spline knows its range, and a plain column its moments."""
    encoder = state["encoder"]
    spans = {}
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


@_from_format_1("proportional hazards check", "by_term")
def _check(state: State) -> None:
    names = state["name"]
    models = {cause: model for (cause, _), model in zip(names, state["_models"])}
    scores = {cause: TimeScores(model, state["time_transform"], False) for cause, model in models.items()}
    by_term, overall = joint_tests(scores, names, [re.sub(r"\[[^][]*\]+(?=:|$)", "", name) for _, name in names])
    state.update(by_term=by_term, overall=overall, _alpha=0.05)


@_from_format_1("sensitivity result", "ratio_name")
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
    designs = state["_covariates"].designs.values()
    rates = sieve.pooled.centre.rates
    edges = np.cumsum([len(design.names) for design in designs])[:-1]
    steps = state["influence_"].to_array().sum(axis=0) if len(state["_estimates"]) else np.zeros(0)
    masks = []
    for design, rate, step, values in zip(designs, rates, np.split(steps, edges), np.split(state["_estimates"], edges)):
        sizes = np.abs(values * design.scales)
        # Correlated terms can be large and cancel, unless they are the levels of a category.
        spread = np.where(_is_indicator(design.centres, design.scales), sizes, 2 * sizes - sizes.sum())
        masks.append((np.abs(step * design.scales) > 1e-2) | (spread > 5 * max(rate, 1)))
    return np.concatenate(masks)


# From format 1: the first stage, whose strata were terms like any other


@_from_format_1("probability slopes", "chain")
@_from_format_1("weight slopes", "chain")
def _slopes(state: State) -> None:
    state["chain"] = partial(outer, state.pop("design"))


@_from_format_1("multinomial", "departures")
def _multinomial(state: State) -> None:
    state.update(departures=np.empty((0, 0, 0)), drift=state["coefficients"] * state["diverging"])


@_from_format_1("multinomial", "_information")
def _information(state: State) -> None:
    state["_information"] = None  # only a fit with strata or a validation study needs it later


@_from_format_1("missingness model", "terms")
@_from_format_1("cause model", "terms")
def _first_stage_model(state: State) -> None:
    state["terms"] = Terms(state.pop("rows"), state.pop("design"))


@_from_format_1("first-stage design", "strata")
def _first_stage_design(state: State) -> None:
    state.update(strata=None, _has_risk_set_means=False, _mixing=None)


@_from_format_1("first-stage design", "_time_name")
def _time_name(state: State) -> None:
    state["_time_name"] = "time"  # it names only the terms that strata have to themselves


@_from_format_1("first stage", "_designs")
def _first_stage(state: State) -> None:
    fits = {"cause": state["cause_fit"], "missingness": state["missingness_fit"]}
    state["_designs"] = {name: fit._design for name, fit in fits.items() if fit}
    if model := state["cause_model"]:
        model.process = model.__dict__.pop("_process")
        model.strata = Strata(pd.DataFrame(), [], "strata")  # so that its check gives the p-value that it gave
        known = model.__dict__.pop("known")
        kinds = np.full(len(model.terms.rows), UNKNOWN)
        kinds[known] = model.process.shares[model.terms.rows[known]].argmax(axis=1)
        model.records = Records.plain(kinds, model.process.shares.shape[1])
        model.fitted = known
        model.in_doubt = model.__dict__.pop("unknown")
        counts = model.process._counts
        model.counts = np.ones(len(model.terms.rows)) if counts is None else counts[model.terms.rows]
    for design in state["_designs"].values():
        if design._is_default and len(design._strata) > 1:
            design.__class__ = _DesignWithIndicators


class _DesignWithIndicators(FirstStageDesign, tag="first-stage design with indicators"):
    """The default terms as they were, with an indicator for each stratum but the first."""

    _strata: Strata

    def _terms(self, sample: Sample, matrices: Matrices, rows: Array, encoded: Array) -> dict[str, Any]:
        codes = self._strata.encode(sample.frame)[rows]
        indicators = {self._strata.name(s): (codes == s, 0.0, 1.0) for s in range(1, len(self._strata))}
        terms = partial(super()._terms, sample, matrices, rows)
        return terms(encoded[:, :0]) | indicators | terms(encoded)  # the auxiliaries came last


# From format 1: there was no small-sample rule


@_from_format_1("fitter", "small_sample")
@_from_format_1("curve reporting", "small_sample")
def _large_sample(state: State) -> None:
    state["small_sample"] = False


@_from_format_1("first-stage fit", "_small_sample")
def _first_stage_fit(state: State) -> None:
    state["_small_sample"] = False


# From format 1: the fitters, whose results were loose attributes and are now one object


def _cohort(state: State) -> Cohort:
    cohort = object.__new__(Cohort)
    for name in ("causes_", "_first_stage", "durations", "weights", "_codes", "_counts", "_time_label"):
        setattr(cohort, name.strip("_"), state.pop(name))
    cohort.options = state.pop("_roles")
    cohort.header = state.pop("_header", {})
    frequencies = cohort.first_stage.process._counts is not None
    cohort.weight_type = None if cohort.options.weights_col is None else "frequency" if frequencies else "sampling"
    state["_refit_options"] = state.pop("_fit_options")
    del state["event_observed"]
    return cohort


def _regression(state: State, model: Any) -> None:
    is_sieve = isinstance(model, Sieve)
    diverging = _sieve_diverging(state, model) if is_sieve else _hazards_diverging(model.models, state["_covariates"])
    cohort = _cohort(state)
    errors = cohort.header["standard errors"]
    covariance = state.pop("_covariance")
    coefficients = Coefficients(
        cohort.causes,
        terms=state.pop("_terms"),
        estimates=state.pop("_estimates"),
        influence=state.pop("influence_"),
        header={"standard errors": errors},
        other_covariance=None if errors == "sandwich" else covariance,
        degrees_of_freedom=state.pop("_degrees_of_freedom"),
        diverging=diverging,
        small_sample=False,
        is_model_based=errors == "inverse information",
    )
    state["_record"] = RegressionResults(cohort, state.pop("_covariates"), coefficients, model)
    del state["timeline"], state["_last_times"], state["log_likelihood_"]


@_from_format_1("Cox fitter", "_record", having="causes_")
def _cox(state: State) -> None:
    parts = state.pop("_models"), state.pop("_digest"), state.pop("_show_progress")
    _regression(state, CauseSpecificHazards(*parts, state["cif_method"]))


@_from_format_1("Fine-Gray fitter", "_record", having="causes_")
def _fine_gray(state: State) -> None:
    _regression(state, SubdistributionHazards(state.pop("_models"), state.pop("_digest"), state.pop("_show_progress")))


@_from_format_1("sieve fitter", "_record", having="causes_")
def _sieve(state: State) -> None:
    fit = state["log_likelihood_"], state.pop("AIC_"), state.pop("BIC_")
    sieve = Sieve(state.pop("_sieve"), state["_first_stage"].process, state["_covariates"], fit)
    sieve.bootstrap = state.pop("bootstrap_")
    _regression(state, sieve)
    del state["knots_"], state["_names"], state["_RATIO"]


@_from_format_1("sieve fitter", "sum_limit")
def _sum_limit(state: State) -> None:
    state["sum_limit"] = "everywhere"


@_from_format_1("Aalen-Johansen fitter", "_record", having="causes_")
def _aalen_johansen(state: State) -> None:
    names = ("_estimator", "_rubin", "event_of_interest", "_interest", "_fit_alpha", "_ci_labels")
    results = state["_record"] = AalenJohansenResults(_cohort(state), *map(state.pop, names))
    results.cohort.first_stage.process = results.estimator.process
    results.cache.update(state.pop("_tables") | state.pop("_curves"))
    del state["_last_time"]


# From format 2

# By tag: the attributes that have another name, or None for those that are gone.
RENAMED: dict[str, dict[str, str | None]] = {
    "Aalen-Johansen results": {"study": "cohort", "made": "cache"},
    "cause-specific hazards": {"_is_tiny": None},
    "coefficients": {"facts": "header"},
    "cohort": {"roles": "options", "facts": "header"},
    "curve": {"_setting": "_reporting"},
    "curve reporting": {"strays": "may_leave_range", "cautions": "later_warnings"},
    "first stage": {"_alpha": None, "_show_progress": None},
    "first-stage design": {"_has_companions": "_has_risk_set_means"},
    "fitter": {"_record": "_results"},
    "group adjustment": {"facts": "header", "settled_options": "resampling_options"},
    "group results": {"study": "cohort", "made": "cache"},
    "hypothesis test": {"_facts": "_header"},
    "partial likelihood": {"mass": None, "_varying": None},
    "pooled fit": {"_record": "_results"},
    "subdistribution hazards": {"_is_tiny": None},
    "regression results": {"study": "cohort"},
    "sample": {"roles": "options"},
    "validation": {"_facts": "_header", "_cohort": "_data"},
}


def _rename(names: dict[str, str | None], state: State) -> None:
    for old in names.keys() & state.keys():
        value = state.pop(old)
        if (new := names[old]) is not None:
            state[new] = value


_UPGRADES.extend((tag, partial(_rename, names)) for tag, names in RENAMED.items())


@_from_format_2("coefficients")
def _is_model_based(state: State) -> None:
    state["is_model_based"] = state["header"].get("standard errors") == "inverse information"


@_from_format_2("regression results")
def _warn_if_a_transform_was_forgotten(state: State) -> None:
    """Of two equal transforms in a factor, only one kept what it learnt, and only that one counted frequencies."""
    evaluators = [design.encoder._evaluator for design in state["covariates"].designs.values()]
    if state["cohort"].weight_type == "frequency" and any(each and each.repeats_a_transform() for each in evaluators):
        warn(
            "This fit's formula uses a transform twice in one term. The release that made it left the frequency "
            "weights out of one use, and did not store what that use had learnt, so predictions are off. Fit again."
        )


@_from_format_2("regression results")
def _floor_under_limits(state: State) -> None:
    """The small-sample rule had no floor. A partial likelihood keeps its rows, so it can be given one."""
    coefficients = state["coefficients"]
    if not isinstance(state["model"], Hazards) or not coefficients.small_sample:
        return
    models = state["model"].models.values()
    for model in models:
        model.influence = with_floor(model.influence, model.point, model.inverse_information, model.diverging)
        model.likelihood.forget()

    # The coefficients are changed in place, since a pool of fits may hold them too.
    influence = InfluenceFunction.concatenate([model.influence * (1 / model.scales) for model in models])
    to_formula = state["covariates"].to_formula(coefficients.terms)
    object.__setattr__(coefficients, "influence", influence if to_formula is None else influence.chain(to_formula))


def _say_if_coefficients_are_logs(fitter: Any) -> None:
    if isinstance(vars(fitter).get("_results"), RegressionResults):
        object.__setattr__(fitter._results.coefficients, "are_logs", fitter.ratio_name is not None)


@_from_format_2("curve reporting")
def _imputed_sieve(state: State) -> None:
    """A sieve's curve had Rubin's variance as a method of its path, which a derived curve could not take over."""
    if inspect.ismethod(state.get("pointwise")):
        state["pointwise"] = state["pointwise"].__self__.imputed()


@_from_format_2("group results")
def _curves_without_sizes(state: State) -> None:
    state["cache"] = {}  # those curves did not know the size of their group


@_from_format_2("options")
def _linear_cause_model(state: State) -> None:
    state["cause_model"] = "linear"  # no term was ever added to the default ones


def _refit_as_linear(fitter: Any) -> None:
    """A refit must have the cause model of the fit. A user's own ``fit`` may not take that option."""
    parameters = inspect.signature(fitter.fit).parameters.values()
    takes_it = any(each.name == "cause_model" or each.kind is each.VAR_KEYWORD for each in parameters)
    if takes_it and "_refit_options" in vars(fitter):
        fitter._refit_options = fitter._refit_options | {"cause_model": "linear"}


@_from_format_2("fitter")
def _fitter_options(state: State) -> None:
    if "_results" in state:
        _add_model_options(state["_results"].cohort, state["_refit_options"])


@_from_format_2("validation data")
def _validation_options(state: State) -> None:
    arguments = state.pop("options")
    state["n_folds"] = arguments["cv"]
    _add_model_options(state["sample"], arguments)


def _add_model_options(owner: Cohort | Sample, arguments: dict[str, Any]) -> None:
    """The record of options held only those that say how to read a frame."""
    model_options = {name: arguments[name] for name in options_of_kind(Kind.MODEL) if name in arguments}
    owner.options = replace(owner.options, **model_options)


@_from_format_2("first stage")
def _drop_strata(state: State) -> None:
    for design in state["_designs"].values():
        if not isinstance(design, _DesignWithIndicators):
            vars(design).pop("_strata", None)


_restore_old_paths()
