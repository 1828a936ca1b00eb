"""The Aalen–Johansen estimator, when each row is weighted by the inverse of its own chance of being uncensored."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import pdtrc

from cpkit.constants import INVERSE_WEIGHT_TERMS, INVERSE_WEIGHT_TOLERANCE
from cpkit.core.censoring_model import CensoringFit
from cpkit.core.counting_process import CountingProcess
from cpkit.core.influence import InfluenceFunction
from cpkit.core.spells import Spell, sum_over
from cpkit.numerics.arrays import Array, previous, ratio, scale_rows, surviving

LOG_RATE_SPAN = 6.0  # rows whose rates are within e⁶ of one another share a series, whose powers then cannot overflow


class ModelledAalenJohansen:
    """Each cause's incidence in one stratum, where a row at risk at t has the weight 1/G(t−) = exp(r·A(t−)).

    The exponential's series makes that table a sum of ordinary spells. Its terms are all positive, so none cancels.

    Parameters
    ----------
    process : CountingProcess
        It may have other weights than the process that the model was fitted to, such as a propensity's.
    censoring : CensoringFit
        Fitted within the strata of the process.
    stratum : label, optional
        Required if the process has strata.

    Examples
    --------
    >>> from cpkit.core import CensoringModel, CountingProcess, ModelledAalenJohansen
    >>> process = CountingProcess([1, 2, 3, 4, 5, 6], [False, False, True, False, True, True])
    >>> censoring = process.with_censoring(CensoringModel([1, -1, 1, 1, -1, -1])).censoring_fit()
    >>> ModelledAalenJohansen(process, censoring).estimate(0).round(2)
    array([0.3 , 0.65, 1.  ])
    """

    def __init__(self, process: CountingProcess, censoring: CensoringFit, stratum: Any = None) -> None:
        self.process = process
        self._censoring = censoring
        self._stratum = stratum
        self._code = process._stratum_code(stratum)
        self._span = process.span(stratum)
        self.times = process.times[self._span]
        self._baseline = censoring.baseline(censoring.grid.locate(process.times, process.time_strata, strict=True))
        self._spells = list(self._series())

        # Each row's weight when it leaves, and the weight at risk at each time.
        self._at_exit = np.zeros(len(process.weights))
        for spell in self._spells:
            assert spell.time_weight is not None
            self._at_exit[spell.rows] += spell.row_weight * spell.time_weight[process.exit_index[spell.rows]]
        self._per_at_risk = ratio(1.0, self._sums(1.0)[:, 0])
        self._remaining = surviving(self._hazard(None)[self._span])
        self._survival_before = previous(self._remaining.cumprod(), first=1.0)

    def _series(self) -> Iterator[Spell]:
        """The spells with the weights (r·A)ᵏ/k!, for each set of rows with similar rates."""
        process = self.process
        rows = process._grid.rows(self._code)
        rows = rows[(process.exit_index[rows] < len(process.times)) & (process.weights[rows] > 0)]
        log_rates = np.log(self._censoring.rates[rows])
        pieces = (log_rates.max(initial=-np.inf) - log_rates) // LOG_RATE_SPAN
        for piece in np.unique(pieces):
            own = rows[pieces == piece]
            stop = process.exit_index[own]
            rates = self._censoring.rates[own]
            at_exit = self._baseline[stop]

            # What the series leaves out of exp(x), as a part of it, is a Poisson tail.
            tails = pdtrc(np.arange(INVERSE_WEIGHT_TERMS - 1), (rates * at_exit).max())
            exponents = rates.max() * np.minimum(self._baseline, at_exit.max())
            spell = Spell(process, own, None, stop, np.ones(len(own)), np.ones(len(exponents)))
            for power in range(1, 2 + np.count_nonzero(tails > INVERSE_WEIGHT_TOLERANCE)):
                yield spell
                spell = spell.times(rates / rates.max(), exponents / power)

    def estimate(self, cause: int) -> Array:
        """A cause's cumulative incidence at each of `times`."""
        return (self._survival_before * self._hazard(cause)[self._span]).cumsum()

    def incidence(self, cause: int) -> tuple[Array, InfluenceFunction]:
        """A cause's cumulative incidence and its influence, with that of the model for censoring."""
        estimate = self.estimate(cause)
        if not len(estimate):
            return estimate, InfluenceFunction([], 0, self.times)

        # A step is S(s−)·dΛ(s), and d log S = −dΛ/(1 − ΔΛ) over all causes.
        log_survival = self._hazard_influence(None).integrate(-ratio(1.0, self._remaining))
        own = self._hazard_influence(cause).integrate(self._survival_before)
        return estimate, own + log_survival.accumulate(before=np.diff(estimate, prepend=0))

    def _hazard(self, cause: int | None) -> Array:
        return self.process.events(cause, self._at_exit) * self._per_at_risk

    def _hazard_influence(self, cause: int | None) -> InfluenceFunction:
        """The influence of the cumulative hazard of one cause, or of all."""
        process = self.process
        censoring = self._censoring
        hazard = self._hazard(cause)

        # With the weights held fixed, it is that of the failures less that of the risk set.
        marks = self._at_exit * process.at_exit(self._per_at_risk)
        ones = np.ones(len(marks))
        parts = [spell.influences(ones, -hazard * self._per_at_risk)(self._code) for spell in self._spells]
        total = process.event_influence(cause, marks, stratum=self._stratum)
        total += process._through_weights(sum(parts[1:], parts[0]))

        # A log weight r·A has the derivative r in A, and r·A·z in the coefficients.
        by_rate = scale_rows(censoring.rates, np.column_stack([ones, censoring.covariates]))
        failing = process.events(cause, scale_rows(self._at_exit, by_rate))
        slopes = scale_rows(self._per_at_risk, failing - scale_rows(hazard, self._sums(by_rate)))[self._span]
        total += censoring.baseline_influence(self._code, self.times).accumulate(slopes[:, 0])
        by_coefficients = scale_rows(self._baseline[self._span], slopes[:, 1:]).cumsum(axis=0)
        return total + censoring.influence.chain(by_coefficients, self.times)

    def _sums(self, values: Array | float) -> Array:
        return sum_over(self._spells, self.process, values)
