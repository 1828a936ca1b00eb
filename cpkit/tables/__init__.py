"""The tables of a paper."""

from cpkit.tables.one_by_one import UnivariableResult, univariable
from cpkit.tables.regression import regression_table
from cpkit.tables.subgroup_result import SubgroupResult
from cpkit.tables.subgroups import subgroup_effects
from cpkit.tables.unknown_causes import describe_unknown_causes

__all__ = [
    "SubgroupResult",
    "UnivariableResult",
    "describe_unknown_causes",
    "regression_table",
    "subgroup_effects",
    "univariable",
]
