"""The Aalen–Johansen estimator and its influence, on arrays."""

from functools import cached_property
from typing import Any

import numpy as np

from cpkit._storage import Stored
from cpkit.core.counting_process import CountingProcess
from cpkit.core.influence import InfluenceFunction
from cpkit.core.risk_set import WeightedRiskSet
from cpkit.core.terms import Column, Jumps
from cpkit.numerics.arrays import Array, previous, ratio, scale_rows, surviving, tally


class AalenJohansen(Stored, tag="Aalen-Johansen estimator"):
    """The probabilities of having failed of each cause, and of none, in one stratum of a process.

    Parameters
    ----------
    process : CountingProcess
    stratum : label, optional
        Required if the process has strata.

    Attributes
    ----------
    times, at_risk, survival : ndarray
        The stratum's failure times, the weight at risk there, and the Kaplan–Meier estimate for all causes.

    Examples
    --------
    >>> from cpkit.core import AalenJohansen, CountingProcess
    >>> process = CountingProcess([1, 2, 3, 4], [[0, 1], [0, 0], [1, 0], [0, 0]])
    >>> estimate, influence = AalenJohansen(process).incidence(0)
    >>> estimate, influence.standard_errors().round(3)
    (array([0.   , 0.375]), array([0.   , 0.286]))
    """

    def __init__(self, process: CountingProcess, stratum: Any = None) -> None:
        self.process = process
        self.stratum = stratum
        self.span = process.span(stratum)
        self.times = process.times[self.span]
        self.at_risk = WeightedRiskSet(process).sum()[self.span]
        self._hazard = 1 - surviving(ratio(process.events()[self.span], self.at_risk))
        self.survival = np.cumprod(1 - self._hazard)
        self._mass = previous(self.survival, first=1.0) / self.at_risk  # the probability that one failure carries

    def events(self, cause: int | None) -> Array:
        """The weighted failures of a cause at each time. None is a cause that never occurs."""
        return np.zeros(len(self.times)) if cause is None else self.process.events(cause)[self.span]

    def estimate(self, events: Array) -> Array:
        """The cumulative incidence of a cause that has these `events`."""
        return (self._mass * events).cumsum()

    def incidence(self, cause: int | None) -> tuple[Array, InfluenceFunction]:
        """A cause's cumulative incidence F and its influence.

        A row's influence is ``∫ S(s−)/Y dMⱼ − ∫ (F(t) − F(s))/(Y − d) dM``, where M counts every cause. It is
        written out in three columns, since composing it from a `Martingale` takes twice as long.
        A `cause` of None is one that never occurs.
        """
        process = self.process
        size = len(self.times)
        if cause is None or not size:
            return np.zeros(size), InfluenceFunction([], size, self.times)

        steps = self._mass * self.events(cause)
        estimate = steps.cumsum()

        # The direct influence. While a row is at risk it is −weight·expected(t). Once the row has left, it is a
        # constant plus a multiple of F(t).
        rows, positions, weights, failed = self._jumps
        greenwood, all_causes = self._all_causes
        expected = (steps / self.at_risk).cumsum() - (previous(greenwood) * steps).cumsum()
        own = failed * process.share(cause).take(rows) * self._mass.take(positions)
        past = weights * (own - expected.take(positions)) - all_causes * estimate.take(positions)
        columns = (
            Column(past, np.ones(size), True),
            Column(all_causes, estimate, True),
            Column(weights, -expected, False),
        )
        direct = Jumps(process._units, rows, positions, columns)

        # Add what passes through estimated weights and shares. A share moves only its own failure's step.
        grid = process._grid
        influence = process._through_weights(InfluenceFunction([direct], size, self.times))
        own_rows = grid.rows(process._stratum_code(self.stratum))
        parts = (part for dependence in process.share_dependences for part in dependence._parts(own_rows))
        for model, moved, slopes in parts:
            sums = tally(grid.exit_slot[moved], scale_rows(process.weights[moved], slopes[cause]), grid.size)
            influence += model.chain(scale_rows(self._mass, sums[self.span]).cumsum(axis=0), self.times)
        return estimate, influence

    @cached_property
    def _jumps(self) -> tuple[Array, Array, Array, Array]:
        """The row, position, weight and failure of each exit, and of each entry as a censoring of negative weight."""
        process = self.process
        grid = process._grid
        code = process._stratum_code(self.stratum)
        rows = grid.rows(code)
        positions = grid.positions(grid.exit_slot.take(rows), code)
        weights = process.weights.take(rows)
        failed = process.failed.take(rows)
        if grid.entry_slot is not None:
            positions = np.r_[positions, grid.positions(grid.entry_slot.take(rows), code)]
            rows = np.r_[rows, rows]
            weights = np.r_[weights, -weights]
            failed = np.r_[failed, np.zeros_like(failed)]

        # A jump before the first failure time changes nothing.
        reached = positions >= 0
        return rows[reached], positions[reached], weights[reached], failed[reached]

    @cached_property
    def _all_causes(self) -> tuple[Array, Array]:
        """Greenwood's sum ``Σ d/(Y·(Y − d))``, and each jump's influence on log survival."""
        _, positions, weights, failed = self._jumps
        per_survivor = ratio(1.0, self.at_risk * (1 - self._hazard))
        greenwood = (self._hazard * per_survivor).cumsum()
        return greenwood, weights * (greenwood.take(positions) - failed * per_survivor.take(positions))
