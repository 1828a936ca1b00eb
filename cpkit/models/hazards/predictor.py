"""The fitted hazards of all the modelled causes, for any profile of covariates."""

import copy
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
import pandas as pd

from cpkit._progress import progress
from cpkit._storage import Stored
from cpkit.constants import BIAS_THAT_MATTERS, SUBJECTS_FOR_BASELINE
from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.exceptions import listing, warn
from cpkit.fitting.average import Linear, Total
from cpkit.fitting.cohort import TrainingRows
from cpkit.fitting.incidence_model import Estimate, IncidenceModel
from cpkit.inference.paths import Steps
from cpkit.inputs.covariates import Matrices, Profiles
from cpkit.models.hazards.coarse_times import TiedFailures
from cpkit.models.hazards.low_rank_incidence import IncidenceTables
from cpkit.models.hazards.model import HazardModel, relative_risks
from cpkit.numerics.arrays import (
    Array,
    block_slices,
    distinct_values,
    is_after,
    last_index,
    lookup,
    running_sum,
    scale_rows,
)
from cpkit.numerics.low_rank import HighRank, Index, LowRank

MIN_RANK = 40  # what the tables of incidence commonly need
MAX_RANK = 1500  # the most that they may take


class FittedHazards(Stored):
    """One `HazardModel` for each modelled cause, or each move between states.

    Attributes
    ----------
    digest : ndarray
        A digest of the training rows, by which they are recognised later.
    """

    def __init__(self, models: dict[int, HazardModel], digest: Array, show_progress: bool) -> None:
        self.models = models
        self.digest = digest
        self.show_progress = show_progress
        self.process = next(iter(models.values())).process
        self.changes_with_time = any(model.likelihood.interactions for model in models.values())
        self.log_likelihood = sum(model.log_likelihood for model in models.values())
        self.last_times = self.process.last_times
        self.timeline = distinct_values(np.r_[0.0, self.process.times, self.last_times.max()])

    def training_rows(self) -> TrainingRows:
        return TrainingRows(self.digest, {cause: model.likelihood.covariates for cause, model in self.models.items()})

    def _jumps_of(self, profile: Profiles, causes: list[int]) -> Iterator[tuple[Array, InfluenceFunction]]:
        """One profile's hazard jumps for each cause, and the influence of their running sum."""
        stratum = int(profile.strata[0])
        risks = self._risks(profile.matrices, slice(None), self.models[causes[0]].span(stratum), causes)
        for cause, its_risks in zip(causes, risks):
            yield self.models[cause].cumulative_hazard(profile.matrices[cause][0], stratum, its_risks[0])

    def _risks(self, matrices: Matrices, rows: Array | slice, span: slice, causes: list[int]) -> Array:
        """Relative risks, of shape (causes, profiles, 1 or times)."""
        log_risks = [self.models[cause].log_risks(matrices[cause][rows], span) for cause in causes]
        return relative_risks(np.array(np.broadcast_arrays(*log_risks)))


class Hazards(FittedHazards, IncidenceModel):
    """The hazards of competing causes. A subclass says how they give incidence."""

    cif_method = "exponential"
    for_coarse_times: str  # what to use instead

    def warn_if_unreliable(self, strata: Array, causes: list[int], start_time: float | None, until: float) -> None:
        """Warn of strata that are too small for a baseline hazard, and of risks that are biased by ties."""
        warn_if_strata_are_tiny(self.process, strata)
        if not causes:
            return

        # Judge the bias from ties only in these strata and causes, and up to the last time that is asked for.
        coarse = self._coarse if start_time is None else self._coarse_from(start_time)
        if coarse is None:
            return
        process, bias, standard_errors = coarse
        slots = np.flatnonzero(np.isin(process.time_strata, strata) & ~is_after(process.times, until))
        bias = np.abs(bias[slots][:, causes])
        standard_errors = standard_errors[slots][:, causes]
        matters = bias > BIAS_THAT_MATTERS * standard_errors + 1e-9
        if matters.any():
            worst = np.unravel_index(np.argmax(bias * matters), bias.shape)
            warn(
                f"The times are coarse, and with so many failures tied the risks at time "
                f"{process.times[slots[worst[0]]]:g} are off by about {bias[worst]:.2g}, beside a standard error of "
                f"about {standard_errors[worst]:.2g}. {self.for_coarse_times}"
            )

    @cached_property
    def _coarse(self) -> tuple[CountingProcess, Array, Array] | None:
        return self._coarse_from(None)

    def _coarse_from(self, start_time: float | None) -> tuple[CountingProcess, Array, Array] | None:
        """The process from `start_time`, with each incidence's bias and standard error; None if ties are few."""
        tied = TiedFailures(self.process.starting_at(start_time))
        return (tied.process, *self._bias_from(tied)) if tied.is_heavy.any() else None

    def _bias_from(self, tied: TiedFailures) -> tuple[Array, Array]:
        """By time and cause: the bias that tied failures leave in the incidence, and the incidence's standard error."""
        raise NotImplementedError

    def hazard_curve(self, profile: Profiles, cause: int) -> Estimate:
        ((jumps, influence),) = self._jumps_of(profile, [cause])
        return self._estimate(jumps.cumsum(), influence, cause, profile)

    def log_partial_hazard(self, profiles: Profiles, cause: int) -> Array:
        if self.changes_with_time:
            raise ValueError("With time_interactions the partial hazard changes. Use predict_cumulative_hazard.")
        return profiles.matrices[cause] @ self.models[cause].coefficients

    def hazards(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        hazards = np.empty((len(causes), len(times), len(profiles.frame)))
        for (rows, span, index), (table, cause) in product(self._strata_of(profiles, times), zip(hazards, causes)):
            jumps = self.models[cause].baseline_jumps(span)
            try:
                max_rank = _worthwhile_rank(len(rows), span) if self.changes_with_time else 1
                left, right = self._risk_tables(profiles.matrices, rows, span, [cause], max_rank)[cause]
                table[:, rows] = lookup(running_sum(scale_rows(jumps, right)), index) @ left.T
            except HighRank:
                for block, its_jumps in self._jumps(profiles, rows, span, [cause]):
                    table[:, block] = lookup(its_jumps[0].cumsum(axis=1).T, index)
        return hazards

    def baselines(self, reference: Matrices, times: Array) -> list[tuple[Matrices, Array]]:
        strata = np.arange(len(self.process.strata))
        matrices = {cause: np.repeat(row, len(strata), axis=0) for cause, row in reference.items()}
        hazards = self.hazards(Profiles(pd.DataFrame(index=strata), matrices, strata), times, list(self.models))
        return [({cause: model.coefficients for cause, model in self.models.items()}, hazards.swapaxes(1, 2))]

    def total_incidence(self, profiles: Profiles, cause: int, weights: Array, times: Array) -> Total:
        stratum = int(profiles.strata[0])
        span = self.models[cause].span(stratum)
        causes = self._competing(cause)
        try:
            return self._tables(profiles, slice(None), span, causes).total(cause, weights, stratum)
        except HighRank:
            pass  # so that what was tried is freed
        tables = self._tables(profiles, slice(None), span, causes, max_rank=np.inf)
        return tables.exact_total(cause, weights, stratum, self.show_progress)

    def linearised(self, profiles: Profiles, cause: int, times: Array) -> Iterator[Linear]:
        ((rows, span, index),) = self._strata_of(profiles, times)
        tables = self._tables(profiles, rows, span, self._competing(cause), MAX_RANK)
        return tables.linearised(cause, index, int(profiles.strata[0]))

    def _competing(self, cause: int) -> list[int]:
        """The causes whose hazards enter the incidence of `cause`."""
        return [cause]

    def _tables(
        self, profiles: Profiles, rows: Index, span: slice, causes: list[int], max_rank: float | None = None
    ) -> IncidenceTables:
        """The incidence tables of some profiles in one stratum.

        By default, they raise `HighRank` unless they are quicker than a pass over the times for each profile.
        """
        covariates = {cause: profiles.matrices[cause][rows] for cause in causes}
        max_rank = max_rank or _worthwhile_rank(len(covariates[causes[0]]), span)
        risks = self._risk_tables(covariates, slice(None), span, causes, max_rank)
        return IncidenceTables({c: self.models[c] for c in causes}, covariates, risks, span, self.cif_method, max_rank)

    def _risk_tables(
        self, matrices: Matrices, rows: Index, span: slice, causes: list[int], max_rank: float
    ) -> dict[int, LowRank]:
        """Each cause's relative risks, as profiles by slots. They have rank 1 unless effects change with time."""
        if self.changes_with_time:
            return {cause: self.models[cause].risk_table(matrices[cause][rows], span, max_rank) for cause in causes}
        constant = np.ones((span.stop - span.start, 1))
        return {c: LowRank(risks, constant) for c, risks in zip(causes, self._risks(matrices, rows, span, causes))}

    def _jumps(self, profiles: Profiles, rows: Array, span: slice, causes: list[int]) -> Iterator[tuple[Array, Array]]:
        """For each block of one stratum's profiles: its rows, and its exact (causes, profiles, slots) jumps."""
        baselines = np.array([self.models[cause].baseline_jumps(span) for cause in causes])[:, None]
        blocks = [rows[block] for block in block_slices(len(rows), span.stop - span.start, cells=50_000)]
        for block in progress(blocks, "Predictions", self.show_progress and len(blocks) > 100):
            yield block, self._risks(profiles.matrices, block, span, causes) * baselines

    def _counting(self, counted: Array) -> Self:
        """A copy in which every hazard is zero, except at the process's times that are `counted`."""
        later = copy.copy(self)
        later.models = {cause: copy.copy(model) for cause, model in self.models.items()}
        for cause, model in later.models.items():
            model.point = self.models[cause].point
            model.counted = counted
        return later

    def _estimate(self, values: Array, influence: InfluenceFunction, cause: int, profile: Profiles) -> Estimate:
        assert influence.times is not None
        band_range = self.models[cause].band_range(int(profile.strata[0]))
        return Estimate(Steps(influence.times, values, influence), band_range)

    def _strata_of(self, profiles: Profiles, times: Array) -> Iterator[tuple[Array, slice, Array]]:
        """For each stratum: its profiles' rows, its slots up to the last time, and each time's place among them."""
        process = self.process
        for rows in profiles.rows_by_stratum():
            span = process.span(process.strata[profiles.strata[rows[0]]])
            index = last_index(process.times[span], times)
            yield rows, slice(span.start, span.start + index.max(initial=-1) + 1), index


def warn_if_strata_are_tiny(process: CountingProcess, strata: Array) -> None:
    """Warn if any of some strata, given by their positions, is one unit and too small for a baseline hazard."""
    is_tiny = process.unit_strata & (np.bincount(process.row_strata, process.counts) < SUBJECTS_FOR_BASELINE)
    tiny = np.unique(strata[is_tiny[strata]])
    if len(tiny):
        warn(
            f"The stratum {listing((process.strata[code] for code in tiny), 3)} has under "
            f"{SUBJECTS_FOR_BASELINE} subjects, too few for a baseline hazard, so its risks and their intervals "
            "mean little. The coefficients are sound. For risks, fit without these strata, and give them as "
            "cluster_col."
        )


def _worthwhile_rank(n_profiles: int, span: slice) -> float:
    """The rank up to which a table is quicker to factorise than to compute."""
    n_slots = span.stop - span.start
    rank = n_profiles * n_slots / (n_profiles + n_slots) / 5
    if rank < MIN_RANK:
        raise HighRank
    return min(rank, MAX_RANK)
