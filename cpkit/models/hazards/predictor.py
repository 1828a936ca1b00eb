"""The fitted hazards of all the modelled causes, for any profile of covariates."""

import copy
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Self

import numpy as np

from cpkit._progress import progress
from cpkit.core import InfluenceFunction
from cpkit.fitting.incidence_model import Estimate, IncidenceModel
from cpkit.inference.paths import Steps
from cpkit.inputs.covariates import Matrices, Profiles
from cpkit.models.hazards.model import HazardModel, relative_risks
from cpkit.numerics.arrays import Array, block_slices, last_index, lookup


class Hazards(IncidenceModel):
    """One `HazardModel` for each modelled cause. A subclass says how hazards give incidence.

    Attributes
    ----------
    digest : ndarray
        By which the training rows are known again.
    """

    def __init__(self, models: dict[int, HazardModel], digest: Array, show_progress: bool) -> None:
        self.models, self.digest, self.show_progress = models, digest, show_progress
        self.process = next(iter(models.values())).process
        self.changes_with_time = any(model.likelihood.interactions for model in models.values())
        self.log_likelihood = sum(model.point.value for model in models.values())
        self.last_times = self.process.last_times
        self.timeline = np.unique(np.r_[0.0, self.process.times, self.last_times.max()])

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
            if not self.changes_with_time:
                risks = self._risks(profiles.matrices, rows, span, [cause])
                table[:, rows] = np.outer(lookup(jumps.cumsum(), index), risks)
                continue
            for block in self._blocks(rows, len(jumps)):
                risks = self._risks(profiles.matrices, block, span, [cause])[0]
                table[:, block] = lookup((risks * jumps).cumsum(axis=1).T, index)
        return hazards

    def _counting(self, counted: Array) -> Self:
        """A copy in which every hazard is zero, except at the process's times that are `counted`."""
        later = copy.copy(self)
        later.models = {cause: copy.copy(model) for cause, model in self.models.items()}
        for model in later.models.values():
            model.counted = counted
        return later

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

    def _estimate(self, values: Array, influence: InfluenceFunction, cause: int, profile: Profiles) -> Estimate:
        assert influence.times is not None
        band_range = self.models[cause].band_range(int(profile.strata[0]))
        return Estimate(Steps(influence.times, values, influence), band_range)

    def _strata_of(self, profiles: Profiles, times: Array) -> Iterator[tuple[Array, slice, Array]]:
        """For each stratum: its profiles' rows, its slots up to the last time, and each time's place among them."""
        process, order = self.process, np.argsort(profiles.strata, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(profiles.strata[order])) + 1):
            span = process.span(process.strata[profiles.strata[rows[0]]])
            index = last_index(process.times[span], times)
            yield rows, slice(span.start, span.start + index.max(initial=-1) + 1), index

    def _blocks(self, rows: Array, width: int) -> Iterable[Array]:
        blocks = [rows[block] for block in block_slices(len(rows), width, cells=50_000)]
        return progress(blocks, "Predictions", self.show_progress and len(blocks) > 100)
