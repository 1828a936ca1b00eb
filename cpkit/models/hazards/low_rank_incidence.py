"""The incidences of many profiles at every failure time, and their derivatives, as tables of low rank.

A profile's hazard of cause k jumps by ``xₖ(s) = rₖ(s)·aₖ(s)``, where a is the baseline's jump, and h is the sum
over causes. Its incidence of cause j then steps by ``f(s) = S(s−)·c(h(s))·xⱼ(s)``, where c is the `conversion`.
A change in ``aₖ(s)`` moves the step at s itself, which is its *direct* effect, and *thins* every later one.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, reduce
from operator import add

import numpy as np

from cpkit._progress import progress
from cpkit.constants import LOW_RANK_ESTIMATE_TOLERANCE, LOW_RANK_VARIANCE_TOLERANCE
from cpkit.core import InfluenceFunction
from cpkit.fitting.average import Linear, Total
from cpkit.models.hazards import incidence_forms
from cpkit.models.hazards.model import HazardModel
from cpkit.numerics.arrays import Array, block_slices, lookup, previous, running_sum, scale_rows, surviving, take_rows
from cpkit.numerics.low_rank import Entries, Index, LowRank, added, compressed, factorise, places, stacked

FATAL_HAZARD = 40.0  # a cumulative hazard that leaves no survivors
HELD_CELLS = 10_000_000  # exact incidences are held up to this many, and otherwise computed again when needed
EARLY = 0.03  # within this part of a cause's jumps, accuracy is relative to the incidence so far


class IncidenceTables:
    """Some profiles of one stratum, under the causes that compete with one another.

    Parameters
    ----------
    models : mapping from cause to HazardModel
    covariates : mapping from cause to ndarray of shape (profiles, terms)
    risks : mapping from cause to LowRank
        The relative risks, as profiles by the slots of `span`.
    span : slice
        The stratum's slots, from its first.
    method : str
    max_rank : float
        Past it, a table raises `HighRank`.
    """

    def __init__(
        self,
        models: Mapping[int, HazardModel],
        covariates: Mapping[int, Array],
        risks: Mapping[int, LowRank],
        span: slice,
        method: str,
        max_rank: float = np.inf,
    ) -> None:
        self._models = models
        self._covariates = covariates
        self._risks = risks
        self._span = span
        self._method = method
        self._max_rank = max_rank
        self._constant = {cause for cause, (_, right) in risks.items() if right.shape[1] == 1 and (right == 1).all()}

        # Each baseline's jumps a, and each profile's all-cause jumps h.
        self._jumps = {cause: model.baseline_jumps(span) for cause, model in models.items()}
        self._total = added([LowRank(r.left, scale_rows(self._jumps[k], r.right)) for k, r in risks.items()])
        self._sizes = np.abs(list(self._jumps.values())).sum(axis=0)
        self._accurate: dict[int, LowRank] = {}  # the steps of the latest cause asked for

        # The tables serve the slots where a jump has any influence. Under imputation, that includes an unknown failure
        # which no draw gave to the cause, and the other causes' jumps then stand in for the size of its own.
        stand_ins = self._sizes * next(iter(models.values())).shared_slots[span]
        self._magnitudes = {k: np.where(jumps != 0, np.abs(jumps), stand_ins) for k, jumps in self._jumps.items()}

        hazards = {k: np.abs(r.left @ (np.abs(self._jumps[k]) @ r.right)) for k, r in risks.items()}
        self._largest = {cause: hazard.max() for cause, hazard in hazards.items()}

        # The keys tell the factorisation which profiles are alike, and which slots.
        row_keys = [np.log(hazard + 1e-300) for hazard in hazards.values()]
        slot_keys = [places(len(self._sizes)), np.log(self._sizes + 1e-300)]
        for cause, model in models.items():
            varying = model.likelihood.varying
            if len(varying):
                row_keys.append(covariates[cause][:, varying])
                slot_keys.append(model.likelihood.slopes(model.coefficients)[span, varying])
        self._row_keys = np.asfortranarray(np.column_stack(row_keys))
        self._slot_keys = np.asfortranarray(np.column_stack(slot_keys))

    def incidences(self, cause: int) -> LowRank:
        """Each profile's incidence just after each slot."""
        if cause not in self._accurate:
            self._accurate = {cause: self._steps(cause, self._elapsed(cause, EARLY), LOW_RANK_ESTIMATE_TOLERANCE)}
        steps = self._accurate[cause]
        return LowRank(steps.left, running_sum(steps.right))

    def total(self, cause: int, weights: Array, stratum: int) -> Total:
        """The weighted sum of the `incidences`, and its influence with the weights held fixed."""
        incidences = self.incidences(cause)
        estimate = incidences.total(weights)
        table = self._shortened(incidences.entries)
        del incidences  # it is many times the size of the design

        def influence_through(other: int) -> InfluenceFunction:
            marks = self._marks(other, weights)
            thinning = self._thinning(other)
            direct = self._direct(cause, other).total(marks)
            steps = self._thinned(cause, other)
            thinned = (steps.total(scale_rows(by_row, marks)) for by_row in thinning.left.T)
            return self._influence(other, stratum, direct, thinning.right, thinned)

        return Total(estimate, reduce(add, map(influence_through, self._models)), table)

    def exact_total(self, cause: int, weights: Array, stratum: int, show_progress: bool) -> Total:
        """The `total` from every step of every profile. It suits few profiles, or steps that have no low rank."""
        n_rows, n_slots = map(len, self._total)
        jumps = self._jumps[cause]
        thinnings = {other: self._thinning(other) for other in self._models}
        marks = {other: self._marks(other, weights) for other in self._models}

        # Take the same sums as in `total`, over one block of the profiles at a time.
        estimate = np.zeros(n_slots)
        direct = {other: np.zeros((own.shape[1], n_slots)) for other, own in marks.items()}
        thinned = {other: np.zeros((thinnings[other].left.shape[1], *own.shape)) for other, own in direct.items()}
        incidences = np.empty((n_rows, n_slots)) if n_rows * n_slots <= HELD_CELLS else None
        blocks = self._blocks(n_rows)
        for rows in progress(blocks, "Average", show_progress and len(blocks) > 100):
            cells = self._cells(cause, rows, slice(n_slots))
            steps = cells.step_per_jump * jumps
            estimate += weights[rows] @ steps
            for other, own in marks.items():
                direct[other] += own[rows].T @ cells.direct(other)
                thinned[other] += (thinnings[other].left[rows].T[:, None] * own[rows].T) @ steps
            if incidences is not None:
                steps.cumsum(axis=1, out=incidences[rows])

        def entries(rows: Index, slots: Index) -> Array:
            wanted = np.arange(n_rows)[rows]
            parts = (self._cells(cause, wanted[block], slice(n_slots)) for block in self._blocks(len(wanted)))
            return np.vstack([(cells.step_per_jump * jumps).cumsum(axis=1)[:, slots] for cells in parts])

        def influence_through(other: int) -> InfluenceFunction:
            sums = direct[other] if other == cause else direct[other] * jumps
            return self._influence(other, stratum, sums.T, thinnings[other].right, thinned[other].swapaxes(1, 2))

        table = self._shortened(entries) if incidences is None else compressed(incidences, LOW_RANK_VARIANCE_TOLERANCE)
        return Total(estimate.cumsum(), reduce(add, map(influence_through, self._models)), table)

    def linearised(self, cause: int, index: Array, stratum: int) -> Iterator[Linear]:
        """The profiles' incidences just after each slot of `index`, with their derivatives."""
        incidences = self.incidences(cause)
        tables = {k: (self._direct(cause, k), self._thinned(cause, k), self._thinning(k)) for k in self._models}
        baselines = {k: model.baseline_influence(stratum) for k, model in self._models.items()}
        for last in index:
            jacobians = []
            influences = []
            for other, model in self._models.items():
                derivative = self._derivative(*tables[other], other, last)
                columns = np.concatenate([block.columns for block in model.likelihood.blocks])
                by_log_risk = derivative.left @ (derivative.right.T @ self._log_risk_slopes(other))
                jacobians += [derivative.left, by_log_risk * self._covariates[other][:, columns]]

                # The baseline's influence is that of its running sum, so sum by parts.
                by_running_sum = -np.diff(derivative.right, axis=0, append=0.0)
                up_to_span = baselines[other].take(np.arange(len(by_running_sum)))
                influences += [up_to_span.chain(by_running_sum.T), model.influence]
            values = incidences.left @ lookup(incidences.right, np.array([last]))[0]
            yield Linear(values, np.hstack(jacobians), InfluenceFunction.concatenate(influences))

    def _marks(self, other: int, weights: Array) -> Array:
        """The weights, and then the weights times each covariate, as in a risk's derivative in a coefficient."""
        return scale_rows(weights, np.column_stack([np.ones(len(weights)), self._covariates[other]]))

    def _influence(
        self, other: int, stratum: int, direct: Array, thinning: Array, thinned: Iterable[Array]
    ) -> InfluenceFunction:
        """What a total takes from one cause's model, given sums over the profiles under each of its `_marks`.

        `direct` holds those of the `_direct` table. For each rank of the `_thinning`, `thinning` has a column for the
        slots, and `thinned` the sums of the steps times that rank's column for the profiles.
        """
        model = self._models[other]
        baseline = model.baseline_influence(stratum)
        slopes = self._log_risk_slopes(other)
        columns = 1 + np.concatenate([block.columns for block in model.likelihood.blocks])

        # The direct effect of each jump, on the step at its own time.
        jacobian = direct[:, columns] * slopes
        before = -direct[:, 0]

        # Each jump thins all the later steps. Where it does so alike at all times, one running sum serves for both.
        influence = InfluenceFunction([], baseline.size, baseline.times)
        for by_slot, sums in zip(thinning.T, thinned):
            jacobian -= sums[:, columns] * previous(running_sum(scale_rows(by_slot, slopes)))
            if (by_slot == 1).all():
                before -= sums[:, 0]
            else:
                influence += baseline.integrate(by_slot).accumulate(before=-sums[:, 0])
        influence += baseline.accumulate(direct[:, 0], before)
        return influence + model.influence.chain(running_sum(jacobian), baseline.times)

    def _shortened(self, incidences: Entries) -> LowRank:
        """The incidences in the lower rank that is enough for their spread among the profiles."""
        n_rows, n_slots = map(len, self._total)
        return self._part(incidences, np.arange(n_rows), np.ones(n_slots), n_slots, LOW_RANK_VARIANCE_TOLERANCE)

    def _blocks(self, n_rows: int) -> list[slice]:
        """Blocks of profiles at every slot: about 32, for quick matrix products, if that suits the cache or memory."""
        n_slots = len(self._sizes)
        return block_slices(n_rows, n_slots, cells=min(max(32 * n_slots, 10_000), 1_000_000))

    def _derivative(self, direct: LowRank, steps: LowRank, thinning: LowRank, other: int, last: int) -> LowRank:
        """The derivative of the incidence after the slot `last`, in each of a baseline's jumps."""
        reached = np.arange(len(steps.right)) <= last
        # At each slot, the sum of the steps after it, up to `last`.
        later = LowRank(steps.left, previous(scale_rows(reached, steps.right)[::-1].cumsum(axis=0))[::-1])

        def entries(rows: Index, slots: Index) -> Array:
            return direct.entries(rows, slots) - thinning.entries(rows, slots) * later.entries(rows, slots)

        return self._table(entries, self._elapsed(other, EARLY) * reached, LOW_RANK_VARIANCE_TOLERANCE)

    def _steps(self, cause: int, scale: Array, tolerance: float) -> LowRank:
        """Each profile's steps ``f(s)`` in the incidence of a cause."""

        def per_jump(rows: Index, slots: Index) -> Array:
            return self._cells(cause, rows, slots).step_per_jump

        left, right = self._table(per_jump, scale, tolerance)
        return LowRank(left, scale_rows(self._jumps[cause], right))

    def _thinned(self, cause: int, other: int) -> LowRank:
        """A cause's steps, accurate where they are multiplied by the other cause's hazard so far."""
        if cause in self._accurate and self._largest[other] * LOW_RANK_ESTIMATE_TOLERANCE < LOW_RANK_VARIANCE_TOLERANCE:
            return self._accurate[cause]
        scale = self._elapsed(cause, EARLY) * previous(self._magnitudes[other].cumsum())
        return self._steps(cause, scale, LOW_RANK_VARIANCE_TOLERANCE)

    def _thinning(self, other: int) -> LowRank:
        """The derivative of ``−log S`` in a baseline's jump."""
        risks = self._risks[other]
        if self._method != "product-limit":
            return risks

        # Under the product limit it is r / (1 − h), which is r plus the excess r·h / (1 − h).
        def excess(rows: Index, slots: Index) -> Array:
            total = self._total.entries(rows, slots)
            left = surviving(total)  # if nobody is, there are no later steps to thin
            return risks.entries(rows, slots) * total / np.where(left > 0, left, np.inf)

        return added([risks, self._table(excess, np.sign(self._magnitudes[other]), LOW_RANK_VARIANCE_TOLERANCE)])

    def _direct(self, cause: int, other: int) -> LowRank:
        """The derivative of a step in a baseline's jump at the same time."""
        jumps = self._jumps[cause]
        scale = self._elapsed(cause, EARLY)

        def entries(rows: Index, slots: Index) -> Array:
            return self._cells(cause, rows, slots).direct(other)

        if other == cause:
            return self._table(entries, scale, LOW_RANK_VARIANCE_TOLERANCE)
        left, right = self._table(entries, scale * self._elapsed(other), LOW_RANK_VARIANCE_TOLERANCE)
        return LowRank(left, scale_rows(jumps, right))

    def _cells(self, cause: int, rows: Index, slots: Index) -> "_Cells":
        def risks(of_cause: int) -> Array:
            table = self._risks[of_cause]
            return table.left[rows] if of_cause in self._constant else table.entries(rows, slots)

        survival = np.exp(self.log_survival.entries(rows, slots))
        return _Cells(cause, self._jumps[cause][slots], risks, self._total.entries(rows, slots), survival, self._method)

    @cached_property
    def log_survival(self) -> LowRank:
        """Each profile's log survival just before each slot, and then after the last."""
        steps = self._total
        sizes = self._sizes

        def minus_log_remaining(rows: Index, slots: Index) -> Array:
            return -np.log1p(-np.minimum(self._total.entries(rows, slots), 1 - 1e-16)) / sizes[slots]

        if self._method == "product-limit":
            left, right = self._table(
                minus_log_remaining, scale=(sizes != 0) * sizes.cumsum(), tolerance=LOW_RANK_ESTIMATE_TOLERANCE / 10
            )
            steps = LowRank(left, scale_rows(sizes, right))
        return LowRank(steps.left, -running_sum(np.pad(steps.right, ((1, 0), (0, 0)))))

    def _log_risk_slopes(self, cause: int) -> Array:
        """For each coefficient, the baseline's jump times the function of time that multiplies its covariate."""
        jumps = np.repeat(self._jumps[cause][:, None], self._covariates[cause].shape[1], axis=1)
        return self._models[cause].likelihood.expand(jumps, self._span)

    def _elapsed(self, cause: int, early: float = 0.0) -> Array:
        """The baseline's cumulative hazard where it jumps, plus that at an `early` part of its jumps."""
        jumping = self._magnitudes[cause] != 0
        hazard = self._magnitudes[cause].cumsum()
        return jumping * (hazard + np.r_[0.0, hazard[jumping]][int(early * jumping.sum())])

    @cached_property
    def _lifespans(self) -> list[tuple[Array, int]]:
        """Groups of profiles, each with a slot by which all its members have failed.

        The product limit has a kink wherever a jump reaches 1, which would raise the rank long after it mattered.
        """
        n_rows, n_slots = map(len, self._total)
        if self._method != "product-limit" or not n_slots:
            return [(np.arange(n_rows), n_slots)]

        # Try the slots at which the baselines reach 1/6, 1/36, ... of their final sum.
        elapsed = self._sizes.cumsum()
        ends = np.unique(np.searchsorted(elapsed, elapsed[-1] / 6.0 ** np.arange(1, 20)))

        # A profile stops at the first of these where its own hazard is fatal, or else at the end.
        ended = np.column_stack(
            [self._total.left @ running_sum(self._total.right)[ends].T > FATAL_HAZARD, np.ones(n_rows)]
        )
        stops = np.r_[ends + 1, n_slots][ended.argmax(axis=1)]
        return [(np.flatnonzero(stops == stop), stop) for stop in np.unique(stops)]

    def _table(self, entries: Entries, scale: Array, tolerance: float) -> LowRank:
        """A table, left at zero in the slots where `scale` is, and where failure has long been certain.

        Its error is judged after multiplying by `scale`. Since ``rΛ·exp(−rΛ)`` peaks at one height whatever the
        risk r, scaling by the hazard Λ makes the tolerance mean the same for those who fail at once as for the rest.
        """
        parts = [(rows, self._part(entries, rows, scale, stop, tolerance)) for rows, stop in self._lifespans]
        return stacked(parts, len(self._row_keys))

    def _part(self, entries: Entries, rows: Array, scale: Array, stop: int, tolerance: float) -> LowRank:
        """The table of some rows, factorised over the slots before `stop` at which `scale` is not zero."""
        slots = np.flatnonzero(scale[:stop])
        everyone = len(rows) == len(self._row_keys)

        def scaled(some_rows: Index, some_slots: Index) -> Array:
            return entries(some_rows if everyone else rows[some_rows], slots[some_slots]) * scale[slots[some_slots]]

        keys = take_rows(self._row_keys, rows), take_rows(self._slot_keys, slots)
        with np.errstate(over="ignore", invalid="ignore"):  # an entry that is not finite raises HighRank
            left, right = factorise(scaled, *keys, tolerance, self._max_rank)[0]

        # Undo the scaling, and put zeros in the slots that were left out.
        right /= scale[slots, None]
        spread = np.zeros((len(scale), right.shape[1]), order="F")
        spread[slots] = right
        return LowRank(left, spread)


class _Cells:
    """What the tables of one cause's incidence have in common, for some profiles in some slots."""

    def __init__(
        self, cause: int, jumps: Array, risks: Callable[[int], Array], total: Array, survival: Array, method: str
    ) -> None:
        self._cause = cause
        self._jumps = jumps
        self._risks = risks
        self._total = total
        self._method = method
        self._factor = incidence_forms.conversion(total, method)
        self._exposed = survival * risks(cause)

    @cached_property
    def step_per_jump(self) -> Array:
        """``rⱼ·S·c``, which is the step over the baseline's jump."""
        return self._exposed * self._factor

    def direct(self, other: int) -> Array:
        """The step's derivative in a baseline's jump. For another cause's, it is short of the factor aⱼ."""
        through_factor = self._slope * self._risks(other)  # rⱼ·S·dc/dh·rₖ
        if other == self._cause:
            through_factor *= self._jumps
            through_factor += self.step_per_jump
        return through_factor

    @cached_property
    def _slope(self) -> Array:
        return self._exposed * incidence_forms.conversion_slope(self._total, self._factor, self._method)
