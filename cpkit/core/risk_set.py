"""Sums over those at risk."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.core.counting_process import ByStratum, CountingProcess
from cpkit.core.dependence import ByCause
from cpkit.core.influence import InfluenceFunction
from cpkit.core.spells import Departure, ExactSpell, Spell, sum_over
from cpkit.core.terms import Stream
from cpkit.core.time_effect import TimeEffect
from cpkit.numerics.arrays import Array, as_vector, by_column, checked, scale_rows


class WeightedRiskSet(Stored, tag="risk set"):
    """Who is at risk at each failure time, and with what weight.

    Every method costs time and memory linear in the rows.

    Parameters
    ----------
    process : CountingProcess

    See Also
    --------
    cpkit.core.SubdistributionRiskSet : The kind in which competing failures stay at risk.

    Examples
    --------
    >>> from cpkit import CountingProcess, WeightedRiskSet
    >>> process = CountingProcess([1, 2, 3], [True, False, True], entry=[0, 0, 1])
    >>> risk_set = WeightedRiskSet(process)
    >>> risk_set.sum()  # the third row enters just after time 1
    array([2., 1.])
    >>> risk_set.exposure([10, 1])
    array([10., 10.,  1.])
    """

    def __init__(self, process: CountingProcess) -> None:
        self.process = process
        self._spells = [Spell(process, slice(None), process._grid.entry_slot, process._grid.exit_slot)]
        self._effect: TimeEffect | None = None
        self._cause = 0  # whose shares a spell's weight may depend on

    def sum(self, values: ArrayLike | None = None) -> Array:
        """At each time, the sum of weight × value over those at risk.

        Parameters
        ----------
        values : array_like of shape (rows,) or (rows, columns), default 1
        """
        values = checked(1.0 if values is None else values, len(self.process.weights), "values")
        total = self._sum(values[:, None] if values.ndim == 1 else values)
        return total[:, 0] if values.ndim == 1 else total

    def _sum(self, matrix: Array, risks: Array | None = None) -> Array:
        """At each time, the sum of weight × risk × each column of a matrix, over those at risk."""
        return sum_over(self._in_effect(self._spells), self.process, matrix, risks)

    def exposure(self, integrand: ArrayLike) -> Array:
        """For each row, the sum of `integrand` over the times when it is at risk.

        This is the transpose of `sum`, short of the case weights.

        Parameters
        ----------
        integrand : array_like of shape (times,) or (times, columns)
        """
        integrand = checked(integrand, len(self.process.times), "the integrand", "time")
        return by_column(self._exposure, integrand, len(self.process.weights))

    def _exposure(self, integrand: Array) -> Array:
        if self._effect is None and len(self._spells) == 1:
            return self._spells[0].exposure(integrand)
        total = np.zeros(len(self.process.weights))
        for spell in self._in_effect(self._spells):
            total[spell.rows] += spell.weighted(spell.exposure(integrand))
        return total

    def influence(self, integrand: ArrayLike, values: ArrayLike = 1.0, *, stratum: Any = None) -> InfluenceFunction:
        """The influence of the running sum of ``integrand * sum(values)``, with both held fixed.

        Parameters
        ----------
        integrand : array_like of shape (times,)
        values : array_like of shape (rows,), default 1
        stratum : label, optional
            Required if the process has strata.
        """
        process = self.process
        integrand = as_vector(integrand, len(process.times), "the integrand", "time")
        values = as_vector(values, len(process.weights), "values")
        return self._influences(integrand, values)(process._stratum_code(stratum))

    def _influences(self, integrand: Array, values: Array) -> ByStratum:
        """The `influence` of any stratum."""
        process = self.process

        # The direct influence is a few jumps for each row, if that form is short and accurate. If not, it is a stream.
        loses_precision = self._loses_precision(values)
        if loses_precision.any():  # an empty risk set, as of a state that nobody has reached yet, has no digits to lose
            loses_precision &= self._spells[0].count(values) > 0
        direct: list[ByStratum] = [partial(self._streamed, values, integrand)]
        if (self._effect is None or self._effect.has_short_form) and not loses_precision.any():
            direct = [spell.influences(values, integrand) for spell in self._in_effect(self._spells)]

        def in_weights(jacobian: Array) -> Array:
            return scale_rows(integrand, self._sum(jacobian, values))

        def in_shares(rows: Array, by_cause: ByCause) -> Array:
            jacobian = by_cause[self._cause]
            slopes = np.zeros((len(values), jacobian.shape[1]), order="F")
            sums = np.zeros((len(integrand), jacobian.shape[1]), order="F")
            slopes[rows] = jacobian
            for spell in self._in_effect(self._spells[1:]):
                spell.add_sum(sums, slopes, np.asarray(spell.share_slope) * values[spell.rows])
            return scale_rows(integrand, sums)

        # Only the spells after the first, in which failed rows stay at risk, depend on the shares.
        through_estimates = process._through_estimates(in_weights, in_shares if len(self._spells) > 1 else None)

        def of_stratum(stratum: int) -> InfluenceFunction:
            first, *others = (*(each(stratum) for each in direct), *through_estimates(stratum))
            return sum(others, first)

        return of_stratum

    def _streamed(self, values: Array, integrand: Array, stratum: int) -> InfluenceFunction:
        """The direct part of one stratum's `influence`, as a stream."""
        span = self.process._grid.span(stratum)
        times = self.process.times[span]
        show_progress = self._effect is not None and self._effect.show_progress
        stream = Stream(self.process._units, partial(self._stream, values, integrand, span), show_progress)
        return InfluenceFunction([stream], len(times), times)

    def _differentiate(self, departure: Departure, by_weight: Array, by_share: dict[int, Array]) -> None:
        """Add the departure's derivatives in the log weights and in the shares."""
        for spell in self._in_effect(self._spells):
            slopes = spell.differentiate(departure, by_weight)
            if spell.share_slope is not None and self.process.share_dependences:
                if self._cause not in by_share:
                    by_share[self._cause] = np.zeros_like(by_weight)
                for total, slope in zip(by_share[self._cause].T, slopes.T):
                    total[spell.rows] += spell.share_slope * slope

    def _cause_for(self, cause: int | None) -> int | None:
        """The cause whose failures are set against this risk set, when `cause` is asked for."""
        return cause

    def _varying(self, effect: TimeEffect) -> Self:
        """A copy in which the rows' risks change with time."""
        risk_set = copy.copy(self)
        risk_set._effect = effect
        return risk_set

    def _in_effect(self, spells: list[Spell]) -> Iterator[Spell]:
        """The spells, each split into several if the risks change with time."""
        for spell in spells:
            yield from [spell] if self._effect is None else self._effect.split(spell)

    def _loses_precision(self, values: Array) -> Array:
        """A mask of the slots in which late entrants dwarf those at risk."""
        spell = self._spells[0]
        return spell.loses_precision(values) if self._effect is None else self._effect.loses_precision(spell, values)

    def _suited_to(self, risks: Array) -> Self:
        """This risk set, in a form that sums `risks` accurately."""
        if not self._loses_precision(risks).any():
            return self
        risk_set = copy.copy(self)
        risk_set._spells = [ExactSpell(**vars(self._spells[0])), *self._spells[1:]]
        return risk_set

    def _exit_factor(self) -> Array | float:
        """By how much each row's risk has changed with time when it leaves."""
        effect = self._effect
        if effect is None:
            return 1.0
        slopes = self.process.at_exit(effect.slopes)
        return np.exp(np.einsum("ik,ik->i", slopes, effect.patterns[effect.pattern_of]))

    def _stream(self, values: Array, integrand: Array, span: slice) -> Iterator[Array]:
        """Every row's direct influence on the running sum of ``integrand * sum(values)``, slot after slot."""
        total = np.zeros(len(values))
        for slot in range(span.start, span.stop):
            if integrand[slot]:
                current = integrand[slot] * values * (1.0 if self._effect is None else self._effect.in_slot(slot))
                total = sum((spell.in_slot(current, slot) for spell in self._spells), total)
            yield total
