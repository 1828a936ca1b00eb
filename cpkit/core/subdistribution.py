"""Fine and Gray's risk set, in which those who failed of another cause stay at risk."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cpkit.constants import SUBJECTS_FOR_OWN_CENSORING
from cpkit.core.arguments import as_codes
from cpkit.core.censoring import Censoring
from cpkit.core.censoring_model import CensoringFit
from cpkit.core.counting_process import ByStratum, CountingProcess
from cpkit.core.grid import Grid
from cpkit.core.influence import InfluenceFunction
from cpkit.core.modelled_stay import ModelledStay
from cpkit.core.observation import Observation
from cpkit.core.risk_set import WeightedRiskSet
from cpkit.core.spells import Departure, Spell
from cpkit.core.terms import Column, Jumps
from cpkit.numerics.arrays import Array, as_floats, as_vector, compared, tally


class SubdistributionRiskSet(WeightedRiskSet, tag="subdistribution risk set"):
    """The risk set of one cause's subdistribution hazard.

    A failed row stays at risk with weight ``(1 − share)·G(t−)/G(exit−)``, where G is the
    Kaplan–Meier estimate of remaining uncensored. Under delayed entry, G is that times the distribution of
    the entry times. If the process has a `CensoringModel`, each row has a G of its own. The influence functions
    include G's.

    Parameters
    ----------
    process : CountingProcess
    cause : int
        A column of the process's shares.
    censoring_strata : array_like of shape (rows,), optional
        Groups within which G is estimated; by default, the process's own. If it has none, each of its strata
        with over 20 subjects is a group, and the smaller ones together are another.
    censoring_times : array_like of shape (rows,), optional
        When each row was or would have been censored. A failed row then stays until that time
        with weight ``1 − share``, and G is not needed. There must then be no delayed entry.

    Attributes
    ----------
    censoring_groups : ndarray of shape (rows,), or None
        Each row's group from 0, where G is estimated.

    Examples
    --------
    >>> from cpkit import CountingProcess
    >>> from cpkit.core import SubdistributionRiskSet
    >>> process = CountingProcess([1, 2, 3], [[0, 1], [0, 0], [1, 0]])
    >>> SubdistributionRiskSet(process, cause=0).sum()
    array([3. , 1.5])
    """

    censoring_groups: Array | None = None
    _stays: tuple[ModelledStay, ...] = ()  # under a model for censoring, what the spells after the first come from

    def __init__(
        self,
        process: CountingProcess,
        cause: int,
        *,
        censoring_strata: ArrayLike | None = None,
        censoring_times: ArrayLike | None = None,
    ) -> None:
        if process.has_late_entry and censoring_times is not None:
            raise ValueError("Under delayed entry the risk set needs weights. Leave out censoring_times.")
        if censoring_strata is not None and censoring_times is not None:
            raise ValueError("Give censoring_strata or censoring_times, not both.")
        super().__init__(process)
        self._censoring_times = None
        if censoring_times is not None:
            self._censoring_times = as_vector(as_floats(censoring_times), len(process.durations), "censoring_times")
            if not (compared(self._censoring_times, process.durations) >= 0).all():
                raise ValueError("censoring_times must be at or after the durations.")
        else:
            self.censoring_groups = _censoring_groups(process, censoring_strata)
            fit = process.censoring_fit(self.censoring_groups)
            self._censoring = fit or _under_observation(process, self.censoring_groups)
        self._keep_competing_failures(cause)

    def for_cause(self, cause: int) -> Self:
        """The risk set of another cause, which shares this one's estimate of G."""
        risk_set = copy.copy(self)
        risk_set._keep_competing_failures(cause)
        return risk_set

    def _influences(self, integrand: Array, values: Array) -> ByStratum:
        with_fixed_model = super()._influences(integrand, values)
        stays = [(stay, list(self._in_effect(stay.spells))) for stay in self._stays]

        def of_stratum(stratum: int) -> InfluenceFunction:
            through_model = (stay.influence(spells, values, integrand, stratum) for stay, spells in stays)
            return sum(through_model, with_fixed_model(stratum))

        return of_stratum

    def _differentiate(self, departure: Departure, by_weight: Array, by_share: dict[int, Array]) -> None:
        super()._differentiate(departure, by_weight, by_share)
        for stay in self._stays:
            stay.differentiate(list(self._in_effect(stay.spells)), departure, by_weight)

    def _keep_competing_failures(self, cause: int) -> None:
        """Set the cause, and add the spells in which the failures of other causes stay at risk."""
        process = self.process
        self._cause = cause

        # A row whose share is estimated stays even if that share is 1, since its weight has a derivative.
        staying = process.failed & (process.weights > 0) & (process.share(cause) != 1)
        for dependence in process.share_dependences:
            staying[dependence.rows] = (process.failed & (process.weights > 0))[dependence.rows]
        if self._censoring_times is None and isinstance(self._censoring, Observation):
            staying &= ~self._censoring.ended

        rows = np.flatnonzero(staying)
        self._spells = self._spells[:1]
        if self._censoring_times is not None:
            self._spells.append(self._spell_until(rows, self._censoring_times))
        elif isinstance(self._censoring, CensoringFit):
            layers = self._layers(rows, self._censoring.grid)
            self._stays = tuple(ModelledStay(process, cause, self._censoring, *layer) for layer in layers)
            self._spells.extend(spell for stay in self._stays for spell in stay.spells)
        else:
            layers = self._layers(rows, self._censoring.grid)
            self._spells.extend(self._censored_spell(self._censoring, *layer) for layer in layers)

    def _cause_for(self, cause: int | None) -> int | None:
        if cause not in (None, self._cause):
            raise ValueError(f"This is the risk set of cause {self._cause}, not of {cause}. Use for_cause({cause}).")
        return self._cause

    def _spell_until(self, rows: Array, censoring_times: Array) -> Spell:
        """The spell of failed rows that stay at risk until their known censoring times."""
        process = self.process
        grid = process._grid
        stop = grid.locate(np.maximum(censoring_times, process.durations)[rows], grid.row_strata[rows])
        remaining = 1 - process.share(self._cause)[rows]
        return Spell(
            process, rows, start=grid.exit_slot[rows], stop=stop, row_weight=remaining, share_slope=-np.ones(len(rows))
        )

    def _layers(self, rows: Array, censoring_grid: Grid) -> Iterator[tuple[Array, Array, Array]]:
        """The rows in the first censoring group of every stratum, then those in the second, and so on.

        With each layer's rows come each stratum's group, and for each failure slot the last censoring slot before it.
        """
        grid = self.process._grid
        n_groups = censoring_grid.n_strata
        if not len(rows):
            return

        # A cell is a stratum's part of a censoring group. Its layer is its place among that stratum's cells.
        keys = grid.row_strata[rows] * n_groups + censoring_grid.row_strata[rows]
        cells, cell_of = np.unique(keys, return_inverse=True) if n_groups > 1 else (np.zeros(1, int), 0 * keys)
        strata, groups = np.divmod(cells, n_groups)
        layers = np.arange(len(cells)) - np.searchsorted(strata, strata)
        for layer in range(layers.max() + 1):
            group_of = np.zeros(grid.n_strata, dtype=np.intp)
            group_of[strata[layers == layer]] = groups[layers == layer]
            before = censoring_grid.locate(grid.times, group_of[grid.strata], strict=True)
            yield rows[layers[cell_of] == layer], group_of, before

    def _censored_spell(self, censoring: Censoring | Observation, rows: Array, group_of: Array, before: Array) -> Spell:
        """The spell of one layer. Its weight (1 − share)·G(t−)/G(exit−) is a row's factor times a time's."""
        process = self.process
        survival = censoring.survival(before)
        start = process._grid.exit_slot[rows]
        slope = -1 / survival[start]
        return _CensoredSpell(
            process,
            rows,
            start=start,
            stop=None,
            row_weight=(process.share(self._cause)[rows] - 1) * slope,
            time_weight=survival,
            share_slope=slope,
            censoring=censoring,
            group_of=group_of,
            before=before,
        )


@dataclass(frozen=True, kw_only=True)
class _CensoredSpell(Spell, tag="censored spell"):
    """A spell weighted by ``G(t−)/G(exit−)``, whose derivatives also pass through G."""

    censoring: Censoring | Observation
    group_of: Array  # each stratum's censoring group
    before: Array  # for each failure slot, the last censoring slot before it

    def differentiate(self, departure: Departure, by_weight: Array) -> Array:
        slopes = super().differentiate(departure, by_weight)

        # This spell's part in the total risk, and in the sums of the covariates.
        risks = self.row_weight * departure.risks[self.rows]
        size = len(departure.hazard)
        at_risk = np.zeros((size, 1))
        sums = np.zeros((size, by_weight.shape[1]), order="F")
        self.add_sum(at_risk, np.ones((len(by_weight), 1)), risks)
        self.add_sum(sums, departure.covariates, risks)

        # log G enters a weight twice: with a plus at the time t, and with a minus at the row's exit.
        for column, (total, slope, its_sums) in enumerate(zip(by_weight.T, slopes.T, sums.T)):
            in_numerator = departure.expected(column) * at_risk[:, 0] - departure.hazard * its_sums
            total += self._through_survival(in_numerator - self._by_exit(self.row_weight * slope))
        return slopes

    def influences(self, values: Array, integrand: Array) -> ByStratum:
        process = self.process
        grid = process._grid
        censoring = self.censoring
        steps = self._in_time(integrand)
        masses = self._masses(values)
        staying = self._by_exit(masses[self.rows])
        direct = super().influences(values, integrand) if isinstance(censoring, Observation) else None

        def of_stratum(stratum: int) -> InfluenceFunction:
            span = grid.span(stratum)
            times = grid.times[span]
            group = self.group_of[stratum]
            if not staying[span].any() and not masses[grid.rows(stratum)].any():
                return InfluenceFunction([], len(times), times)

            # A censoring thins the weight of those who failed at or before it. That gives G's influence on the sum.
            passed = np.searchsorted(times, censoring.grid.times[censoring.grid.span(group)], side="right")
            thinned = np.r_[0.0, staying[span].cumsum()][passed]
            through_survival = process._through_weights(censoring.integrate(thinned, group, process._units))

            # Under late entry, G's influence stays a term of its own, beside the spell's direct one.
            if direct is not None:
                return direct(stratum) + through_survival.at(times, before=True).accumulate(steps[span])

            # Without late entry, a row's influence on the next time's sum changes its form only at the row's exit.
            # With its jump put there, this term merges with that of the rows at risk.
            rows = censoring.grid.rows(group)
            exits = np.searchsorted(times, process.durations[rows], side="right") - 1
            reached = slice(np.searchsorted(exits, 0), None)
            rows = rows[reached]
            own = Column(masses[rows] * (grid.row_strata[rows] == stratum), np.ones(len(times)), is_past=True)
            at_exits = Jumps(process._units, rows, exits[reached], (own,))
            shifted = through_survival.at(np.r_[times[1:], times[-1]], before=True)._terms
            terms = (_listed_as(at_exits, term) if isinstance(term, Jumps) else term for term in shifted)
            return InfluenceFunction([at_exits, *terms], len(times), times).accumulate(before=steps[span])

        return of_stratum

    def in_slot(self, values: Array, slot: int) -> Array:
        direct = super().in_slot(values, slot)
        by_log_survival = -self._by_exit(direct[self.rows])
        by_log_survival[slot] += direct.sum()
        return direct + self._through_survival(by_log_survival)

    def _through_survival(self, by_log_survival: Array) -> Array:
        """Turn derivatives in log G just before each failure time into derivatives in each row's log weight."""
        return self.censoring.differentiate(self.before, by_log_survival)

    def _by_exit(self, values: Array) -> Array:
        """In each slot, the sum of `values` over the rows that failed there, and so began this spell."""
        assert self.start is not None
        return tally(self.start, values, self.process._grid.size)


def _listed_as(model: Jumps, term: Jumps) -> Jumps:
    """A term with the rows and positions of a `model`. Both end with the same rows; the others have no influence."""
    extra = len(model.rows) - len(term.rows)
    values = (np.r_[np.zeros(max(extra, 0)), column.values[max(-extra, 0) :]] for column in term.columns)
    return replace(model, columns=tuple(column._replace(values=own) for column, own in zip(term.columns, values)))


def _censoring_groups(process: CountingProcess, given: ArrayLike | None) -> Array:
    """Each row's group, from 0, within which G is estimated."""
    if given is not None:
        return as_codes(given, "censoring_strata", len(process.weights))[1]
    if process._censoring_strata is not None:
        return process._censoring_strata

    # Each large stratum is a group. The small ones, if there are any, are together the group 0.
    is_large = np.bincount(process.row_strata, process.counts) > SUBJECTS_FOR_OWN_CENSORING
    return (is_large.cumsum() * is_large - is_large.all())[process.row_strata]


def _under_observation(process: CountingProcess, groups: Array) -> Censoring | Observation:
    """The estimate of G in each group, which allows for any delayed entry."""
    durations = process.durations
    weights = process.weights
    failed = process.failed
    if process.entry is not None and process.has_late_entry:
        return Observation(durations, process.entry, failed, weights, groups)
    grid = Grid(durations, ~failed & (weights > 0), entry=None, strata=groups, order=process._grid._order)
    # As in crr, a failure is at risk of a censoring tied with it.
    return Censoring(grid, durations, weights, ~failed, grid.exit_slot)
