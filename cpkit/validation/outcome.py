"""Who is a case at one time, and who a control, allowing for censoring and for unknown causes."""

from typing import NamedTuple

from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.numerics.arrays import Array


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
        self._process = process
        self._share = process.estimated_share(cause)
        self._censoring = process.censoring_weights(time)

        failed = process.failed & process.ends_by(time)
        observed_weights = process.weights * self._censoring.values  # w·W
        self._y = self._share.values * failed
        self._failed_weights = observed_weights * failed

        self.members = process.weights
        self.cases = observed_weights * self._y
        self.controls = observed_weights * (1 - self._y)

    @property
    def risk(self) -> float:
        """The observed risk, which is the Aalen–Johansen estimate."""
        return self.cases.sum() / self.members.sum()

    def influence(self, statistic: Statistic) -> InfluenceFunction:
        """A statistic's influence, with that of the censoring distribution and of the cause model."""
        # The chain rule, from the three weights to W and to log w. A rise in y moves weight from control to case.
        by_y = statistic.by_case - statistic.by_control
        by_censoring = self.members * (statistic.by_control + self._y * by_y)
        by_weight = self._censoring.values * by_censoring + self.members * statistic.by_member

        through_share = self._share.influence(self._failed_weights * by_y)
        return self._process.influence(by_weight) + self._censoring.influence(by_censoring) + through_share
