"""Counting processes, risk sets, martingales and their influence functions, on plain arrays."""

from cpkit.core.aalen_johansen import AalenJohansen
from cpkit.core.blocks import BlockInfluence
from cpkit.core.censoring_model import CensoringFit, CensoringModel
from cpkit.core.counting_process import CountingProcess
from cpkit.core.dependence import EstimatedValues, ShareDependence, WeightDependence
from cpkit.core.influence import InfluenceFunction
from cpkit.core.martingale import Martingale
from cpkit.core.modelled_incidence import ModelledAalenJohansen
from cpkit.core.partial_likelihood import PartialLikelihood
from cpkit.core.risk_set import WeightedRiskSet
from cpkit.core.stratum_sum import sum_of_strata as sum_of_strata
from cpkit.core.subdistribution import SubdistributionRiskSet
from cpkit.core.vector_recursion import recurse_vector
from cpkit.core.withheld import NO_INFERENCE as NO_INFERENCE
from cpkit.core.withheld import is_withheld as is_withheld
from cpkit.core.withheld import withheld_influence as withheld_influence

__all__ = [
    "AalenJohansen",
    "BlockInfluence",
    "CensoringFit",
    "CensoringModel",
    "CountingProcess",
    "EstimatedValues",
    "InfluenceFunction",
    "Martingale",
    "ModelledAalenJohansen",
    "PartialLikelihood",
    "ShareDependence",
    "SubdistributionRiskSet",
    "WeightDependence",
    "WeightedRiskSet",
    "recurse_vector",
]
