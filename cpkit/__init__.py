"""Competing-risks survival analysis when some causes of failure are unknown."""

from cpkit import datasets, statistics, utils
from cpkit.core import CountingProcess, InfluenceFunction, Martingale, WeightedRiskSet
from cpkit.curves.curve import Curve
from cpkit.fitters.aalen_johansen import ImputedAalenJohansenFitter
from cpkit.fitters.cox import MissingCauseCoxFitter
from cpkit.fitters.fine_gray import FineGrayFitter
from cpkit.fitters.sieve import IntervalCensoredSieveFitter
from cpkit.resampling import bootstrap
from cpkit.sensitivity import sensitivity_analysis

__version__ = "0.1.0"

__all__ = [
    "CountingProcess",
    "Curve",
    "FineGrayFitter",
    "ImputedAalenJohansenFitter",
    "InfluenceFunction",
    "IntervalCensoredSieveFitter",
    "Martingale",
    "MissingCauseCoxFitter",
    "WeightedRiskSet",
    "bootstrap",
    "datasets",
    "sensitivity_analysis",
    "statistics",
    "utils",
]
