"""How competing failures stay in Fine and Gray's risk set, when each has its own chance of being censored."""

from collections.abc import Iterator

import numpy as np

from cpkit._storage import Stored
from cpkit.constants import CENSORING_WEIGHT_REACH, CENSORING_WEIGHT_TOLERANCE
from cpkit.core.censoring_model import CensoringFit
from cpkit.core.counting_process import CountingProcess
from cpkit.core.influence import InfluenceFunction
from cpkit.core.spells import Departure, Spell, sum_over
from cpkit.numerics.arrays import Array, scale_rows, tally
from cpkit.numerics.low_rank import decay_table


class ModelledStay(Stored, tag="modelled stay"):
    """Failed rows that stay at risk with the weight ``(1 − share)·exp(−r·(A(t−) − A(exit−)))``.

    That table of rows by times has low rank, so it is a sum of a few ordinary `spells`, which hold r and A fixed.
    The methods add what passes through those two. They take the spells as any effect of time has split them.
    """

    def __init__(
        self, process: CountingProcess, cause: int, fit: CensoringFit, rows: Array, group_of: Array, before: Array
    ) -> None:
        self._process = process
        self._fit = fit
        self._group_of = group_of  # each stratum's censoring group
        self._before = before  # for each failure slot, the last censoring slot before it
        self._baseline = fit.baseline(before)
        self.spells = list(self._spells(rows, 1 - process.share(cause)))

    def _spells(self, rows: Array, remaining: Array) -> Iterator[Spell]:
        grid = self._process._grid
        fit = self._fit
        groups = self._group_of[grid.strata]
        is_open = ~fit.closes[groups] | (grid.times <= fit.ends[groups])

        # A row's factor exp(r·A(exit−)) magnifies the table's error. Where it would be large, as for a row that was
        # followed against the odds, A is measured from a later origin.
        origin = 0.0
        while len(rows):
            exponents = fit.rates[rows] * (self._baseline[grid.exit_slot[rows]] - origin)
            is_near = exponents <= CENSORING_WEIGHT_REACH
            near = rows[is_near]
            elapsed = np.maximum(self._baseline - origin, 0)
            left, right = decay_table(fit.rates[near], elapsed, CENSORING_WEIGHT_TOLERANCE)
            start = grid.exit_slot[near]
            staying = remaining[near]
            for by_row, by_time in zip(scale_rows(np.exp(exponents[is_near]), left).T, right.T):
                yield Spell(self._process, near, start, None, by_row * staying, by_time * is_open, share_slope=-by_row)
            rows = rows[~is_near]
            origin = self._baseline[grid.exit_slot[rows]].min(initial=np.inf)

    def differentiate(self, spells: list[Spell], departure: Departure, by_weight: Array) -> None:
        """Add to `by_weight` the derivatives of the departure that pass through the model for censoring."""
        process = self._process
        fit = self._fit
        exit_slot = process._grid.exit_slot
        masses = process.weights * departure.risks * fit.rates
        at_exit = process.at_exit(self._baseline)

        def exposure(integrand: Array) -> Array:
            total = np.zeros(len(masses))
            for spell in spells:
                total[spell.rows] += spell.row_weight * spell.exposure(integrand)
            return total

        # The stay's part in the total risk and in the sums of the covariates, with each row times its rate.
        at_risk = sum_over(spells, process, 1.0, departure.risks * fit.rates)[:, 0]
        sums = sum_over(spells, process, departure.covariates, departure.risks * fit.rates)
        hazard = exposure(departure.hazard)
        later_hazard = exposure(departure.hazard * self._baseline)

        # The log weight has the derivatives −r in A(t−), r in A(exit−), and itself in log r.
        for column, (total, values) in enumerate(zip(by_weight.T, departure.covariates.T)):
            expected = departure.expected(column)
            by_exit = masses * (exposure(expected) - values * hazard)
            by_log_rate = by_exit * at_exit - masses * (exposure(expected * self._baseline) - values * later_hazard)
            by_time = departure.hazard * sums[:, column] - expected * at_risk
            total += fit.differentiate(self._before, by_time + tally(exit_slot, by_exit, len(by_time)), by_log_rate)

    def influence(self, spells: list[Spell], values: Array, integrand: Array, stratum: int) -> InfluenceFunction:
        """What the running sum of ``integrand × sum(values)`` in one stratum takes from the model for censoring."""
        process = self._process
        fit = self._fit
        span = process._grid.span(stratum)
        times = process.times[span]
        factors = values * fit.rates

        # Through A(t−), in all the weights at once.
        of_baseline = fit.baseline_influence(self._group_of[stratum], times)
        total = of_baseline.accumulate(-(integrand * sum_over(spells, process, 1.0, factors)[:, 0])[span])

        # Through A(exit−), which each row carries with it to the later times.
        for spell in spells:
            masses = (process.weights * factors)[spell.rows] * spell.row_weight
            carried = of_baseline.accumulate(tally(process.exit_index[spell.rows], masses, len(integrand))[span])
            total += carried.accumulate(before=spell._in_time(integrand)[span])

        # Through the rates.
        slopes = sum_over(spells, process, fit.covariates, factors * process.at_exit(self._baseline))
        slopes -= scale_rows(self._baseline, sum_over(spells, process, fit.covariates, factors))
        return total + fit.influence.chain(scale_rows(integrand, slopes)[span].cumsum(axis=0), times)
