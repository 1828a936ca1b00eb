"""Tests that compare cumulative incidence between groups, when some causes are unknown."""

from cpkit.statistics.gray import gray_test
from cpkit.statistics.two_sample import lin_test, pepe_test

__all__ = ["gray_test", "lin_test", "pepe_test"]
