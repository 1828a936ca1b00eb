"""Who is a case at one time, and who a control, allowing for censoring and for unknown causes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpkit.core import CountingProcess, EstimatedValues, InfluenceFunction
from cpkit.numerics.arrays import TIE_TOLERANCE, Array


class Statistic(NamedTuple):
    """An estimate, and its derivatives in each row's weight as a case, as a control, and as a member of the cohort."""

    estimate: float
    by_case: Array | float = 0.0
    by_control: Array | float = 0.0
    by_member: Array | float = 0.0


class Outcome:
    """The rows' three weights at one time, of which every measure is a function.

    Attributes
    ----------
    members : ndarray
        The case weights w.
    cases, controls : ndarray
        w·W·y and w·W·(1 − y), where W is the censoring weight, and y the share in the cause of a failure by the time.
    """

    def __init__(self, process: CountingProcess, cause: int, time: float) -> None:
        self._process, self._failed = process, process.failed & process.ends_by(time)
        self._share, self._censoring = process.estimated_share(cause), _censoring_weights(process, time)
        self._y = self._share.values * self._failed
        self.members, observed = process.weights, process.weights * self._censoring.values
        self.cases, self.controls = observed * self._y, observed * (1 - self._y)

    @property
    def risk(self) -> float:
        """The observed risk, which is the Aalen–Johansen estimate."""
        return self.cases.sum() / self.members.sum()

    def influence(self, statistics: Sequence[Statistic]) -> InfluenceFunction:
        """The statistics' joint influence, with that of the censoring distribution and of the cause model."""
        by_weight, by_censoring, by_share = (np.empty((len(statistics), len(self.members))) for _ in range(3))
        for place, (_, by_case, by_control, by_member) in enumerate(statistics):
            by_censoring[place] = self.members * (self._y * by_case + (1 - self._y) * by_control)
            by_weight[place] = self._censoring.values * by_censoring[place] + self.members * by_member
            by_share[place] = self._failed * (self.cases + self.controls) * (by_case - by_control)
        estimated = self._censoring.influence(by_censoring.T) + self._share.influence(by_share.T)
        return self._process.influence(by_weight.T) + estimated


def _censoring_weights(process: CountingProcess, time: float) -> EstimatedValues:
    weights = process.censoring_weights(time)
    if np.isclose(weights.values @ process.weights, process.weights.sum(), rtol=1e-9, atol=0):
        return weights
    # Follow-up closes at this very time, so those censored then are the only survivors seen, and must stand for all.
    return process.censoring_weights(time * (1 - 10 * TIE_TOLERANCE))
