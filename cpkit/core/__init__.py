"""Counting processes, risk sets, martingales and their influence functions, on plain arrays."""

from cpkit.core.counting_process import CountingProcess
from cpkit.core.influence import InfluenceFunction
from cpkit.core.martingale import Martingale
from cpkit.core.risk_set import WeightedRiskSet
from cpkit.core.subdistribution import SubdistributionRiskSet

__all__ = ["CountingProcess", "InfluenceFunction", "Martingale", "SubdistributionRiskSet", "WeightedRiskSet"]
