"""The Kaplan–Meier estimate of the censoring distribution, and its influence."""

import numpy as np
from numpy.typing import ArrayLike

from cpkit.core.arrays import Array, lookup, ratio, tally
from cpkit.core.counting_process import CountingProcess
from cpkit.core.influence import InfluenceFunction
from cpkit.core.martingale import Martingale
from cpkit.core.risk_set import WeightedRiskSet


class Censoring:
    """The probability G of being uncensored, within groups. Its slots are the censoring times."""

    def __init__(self, process: CountingProcess, groups: ArrayLike | None) -> None:
        self._process = process._with_events(~process.failed, groups)
        self.grid = self._process._grid
        self._martingale = martingale = Martingale(WeightedRiskSet(self._process))
        # Where everyone left is censored G reaches zero, and stays there whatever the weights.
        uncensored = np.where(martingale.hazard < 1 - 1e-13, 1 - martingale.hazard, 0.0)
        logs = np.log(uncensored, out=np.full(len(uncensored), -np.inf), where=uncensored > 0)
        self._log_survival = self.grid.segments.running_sum(logs)
        self._log_slope = -ratio(1.0, martingale.at_risk * uncensored)

    def survival(self, slots: Array) -> Array:
        """G just after each slot."""
        return np.exp(lookup(self._log_survival, slots))

    def differentiate(self, slots: Array, by_log_survival: Array) -> Array:
        """Turn derivatives in log G just after `slots` into derivatives in each row's log weight."""
        process, martingale = self._process, self._martingale
        by_jump = self.grid.segments.running_sum(tally(slots, by_log_survival, self.grid.size), reverse=True)
        integrand = self._log_slope * by_jump
        expected = martingale.risk_set.exposure(martingale.hazard * integrand)
        return process.weights * (process.failed * process.at_exit(integrand) - expected)

    def influence(self, integrand: Array, group: int) -> InfluenceFunction:
        """The influence of ``∫ integrand d log G`` in one group."""
        return self._martingale.integrate(integrand * self._log_slope, stratum=self._process._strata[group])
