"""The tables of a paper."""

from cpkit.tables.regression import regression_table
from cpkit.tables.unknown_causes import describe_unknown_causes

__all__ = ["describe_unknown_causes", "regression_table"]
