"""Competing-risks survival analysis when some causes of failure are unknown."""

import importlib as _importlib
import types as _types

from cpkit import datasets, statistics, utils
from cpkit.core import CountingProcess, InfluenceFunction, Martingale, WeightedRiskSet
from cpkit.fitting import EstimatingFitter, read_process
from cpkit.inference.curve import Curve
from cpkit.models.aalen_johansen.fitter import ImputedAalenJohansenFitter
from cpkit.models.cox.fitter import MissingCauseCoxFitter
from cpkit.models.fine_gray.fitter import FineGrayFitter
from cpkit.models.groups.fitter import GroupIncidenceFitter
from cpkit.models.horizon.fitter import HorizonRegressionFitter
from cpkit.models.sieve.fitter import IntervalCensoredSieveFitter
from cpkit.models.states.cox_fitter import MultiStateCoxFitter
from cpkit.models.states.fitter import MultiStateFitter
from cpkit.pooling import pool
from cpkit.resampling import bootstrap
from cpkit.sensitivity import sensitivity_analysis
from cpkit.tables import describe_unknown_causes, regression_table, subgroup_effects, univariable
from cpkit.validation import validate

# isort: split
from cpkit import _legacy as _legacy  # last, since it puts the classes above under the paths of older pickles

__version__ = "0.3.0"

__all__ = [
    "CountingProcess",
    "Curve",
    "EstimatingFitter",
    "FineGrayFitter",
    "GroupIncidenceFitter",
    "HorizonRegressionFitter",
    "ImputedAalenJohansenFitter",
    "InfluenceFunction",
    "IntervalCensoredSieveFitter",
    "Martingale",
    "MissingCauseCoxFitter",
    "MultiStateCoxFitter",
    "MultiStateFitter",
    "WeightedRiskSet",
    "bootstrap",
    "datasets",
    "describe_unknown_causes",
    "pool",
    "read_process",
    "regression_table",
    "sensitivity_analysis",
    "statistics",
    "subgroup_effects",
    "univariable",
    "utils",
    "validate",
]


def __getattr__(name: str) -> _types.ModuleType:
    """Import `cpkit.sklearn` when it is first used, so that scikit-learn stays optional."""
    if name == "sklearn":
        return _importlib.import_module("cpkit.sklearn")
    raise AttributeError(f"module 'cpkit' has no attribute {name!r}")
