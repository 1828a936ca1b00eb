"""The Aalen–Johansen estimator and its influence, on arrays."""

from functools import cached_property
from typing import Any

import numpy as np

from cpkit.core import CountingProcess, InfluenceFunction, WeightedRiskSet
from cpkit.core.arrays import Array, previous, ratio, scale_rows, tally
from cpkit.core.terms import Column, Jumps
from cpkit.exceptions import warn


def all_cause_hazard(events: Array, at_risk: Array) -> Array:
    """The hazard's jumps, exactly 1 where all at risk fail, whatever the rounding of their weights."""
    hazard = ratio(events, at_risk)
    hazard[hazard > 1 - 1e-10] = 1.0
    return hazard


def warn_if_exhausted(times: Array, survival_before: Array) -> None:
    """Warn of failures at `times` that follow one at which survival fell to zero."""
    if not survival_before.all():
        warn(
            f"Everyone at risk failed before others had entered, so survival is zero and the failures from time "
            f"{times[survival_before == 0].min():g} on count for nothing. Start from a later time, at which more "
            "are at risk: raise the entry times to it, and drop the rows that end by then."
        )


class AalenJohansen:
    """One stratum of a process. Arrays about time follow `times`, its failure times."""

    def __init__(self, process: CountingProcess, stratum: Any = None) -> None:
        self.process, self.stratum, self.span = process, stratum, process.span(stratum)
        self.times = process.times[self.span]
        self.at_risk = WeightedRiskSet(process).sum()[self.span]
        self._hazard = all_cause_hazard(process.events()[self.span], self.at_risk)
        self.survival = np.cumprod(1 - self._hazard)
        self._mass = previous(self.survival, first=1.0) / self.at_risk  # the probability that one failure carries

    def check_follow_up(self) -> None:
        """Warn if delayed entry has ended the curves early."""
        warn_if_exhausted(self.times, self._mass)

    def events(self, cause: int | None) -> Array:
        """The weighted failures of a cause. None, here and below, is a cause that never occurs."""
        return np.zeros(len(self.times)) if cause is None else self.process.events(cause)[self.span]

    def estimate(self, events: Array) -> Array:
        """The cumulative incidence of a cause that has these `events`."""
        return (self._mass * events).cumsum()

    def incidence(self, cause: int | None) -> tuple[Array, InfluenceFunction]:
        """A cause's cumulative incidence F and its influence.

        A row's influence is ``∫ S(s−)/Y dMⱼ − ∫ (F(t) − F(s))/(Y − d) dM``, where M counts every cause. It is
        written out in three columns, since composing it from `Martingale`s takes twice as long.
        """
        process, size = self.process, len(self.times)
        if cause is None or not size:
            return np.zeros(size), InfluenceFunction([], size, self.times)
        steps = self._mass * self.events(cause)
        estimate = steps.cumsum()
        rows, positions, weights, failed = self._jumps
        greenwood, all_causes = self._all_causes
        expected = (steps / self.at_risk).cumsum() - (previous(greenwood) * steps).cumsum()
        own = failed * process.shares[:, cause].take(rows) * self._mass.take(positions)
        settled = weights * (own - expected.take(positions)) - all_causes * estimate.take(positions)
        columns = (
            Column(settled, np.ones(size), True),
            Column(all_causes, estimate, True),
            Column(weights, -expected, False),
        )
        influence = InfluenceFunction([Jumps(process._units, rows, positions, columns)], size, self.times)
        for model, moved, slopes in process._share_dependences:
            influence += model.chain(self.running_slopes(moved, slopes[cause], self._mass), self.times)
        return estimate, influence

    def running_slopes(self, rows: Array, slopes: Array, mass: Array) -> Array:
        """The derivative of ``Σ mass·events`` up to each time, given the `slopes` of some rows' shares."""
        grid = self.process._grid
        sums = tally(grid.exit_slot[rows], scale_rows(self.process.weights[rows], slopes), grid.size)
        return scale_rows(mass, sums[self.span]).cumsum(axis=0)

    @cached_property
    def _jumps(self) -> tuple[Array, Array, Array, Array]:
        """The row, position, weight and failure of each exit, and of each entry as a censoring of negative weight."""
        process, grid = self.process, self.process._grid
        code = process._stratum_code(self.stratum)
        rows = grid.rows(code)
        positions = grid.positions(grid.exit_slot.take(rows), code)
        weights, failed = process.weights.take(rows), process.failed.take(rows)
        if grid.entry_slot is not None:
            positions = np.r_[positions, grid.positions(grid.entry_slot.take(rows), code)]
            rows, weights, failed = np.r_[rows, rows], np.r_[weights, -weights], np.r_[failed, np.zeros_like(failed)]
        reached = positions >= 0
        return rows[reached], positions[reached], weights[reached], failed[reached]

    @cached_property
    def _all_causes(self) -> tuple[Array, Array]:
        """Greenwood's sum, and each jump's influence on log survival."""
        _, positions, weights, failed = self._jumps
        per_survivor = ratio(1.0, self.at_risk * (1 - self._hazard))
        greenwood = (self._hazard * per_survivor).cumsum()
        return greenwood, weights * (greenwood.take(positions) - failed * per_survivor.take(positions))
