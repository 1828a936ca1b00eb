"""Incidence and survival from the cause-specific hazards of all causes."""

from collections.abc import Iterator

import numpy as np

from cpkit.fitting.incidence_model import Estimate
from cpkit.inputs.covariates import Profiles
from cpkit.models.cox import incidence, incidence_series
from cpkit.models.hazards.model import HazardModel
from cpkit.models.hazards.predictor import Hazards
from cpkit.numerics.arrays import Array, is_after


class CauseSpecificHazards(Hazards):
    """Every cause's hazard enters each incidence, in the form that `cif_method` names."""

    hazard_name = "Cumulative hazard"

    def __init__(self, models: dict[int, HazardModel], digest: Array, show_progress: bool, cif_method: str) -> None:
        super().__init__(models, digest, show_progress)
        self.cif_method = cif_method

    def starting_at(self, start_time: float) -> "CauseSpecificHazards":
        return self._counting(is_after(self.process.times, start_time))

    def incidence_curves(self, profile: Profiles, causes: list[int]) -> Iterator[Estimate]:
        hazards = self._jumps_of(profile, list(self.models))
        for cause, (estimate, influence) in zip(causes, incidence.incidences(hazards, causes, self.cif_method)):
            yield self._estimate(estimate, influence, cause, profile)

    def _baselines(self, span: slice) -> Array:
        return np.array([model.baseline_jumps(span) for model in self.models.values()])

    def _jumps(self, profiles: Profiles, rows: Array, span: slice) -> Iterator[tuple[Array, Array]]:
        """By blocks of one stratum's profiles: their rows, and the (causes, profiles, slots) hazard jumps."""
        baselines = self._baselines(span)[:, None]
        for block in self._blocks(rows, span.stop - span.start):
            yield block, self._risks(profiles.matrices, block, span, list(self.models)) * baselines

    def incidences(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        incidences = np.empty((len(causes), len(times), len(profiles.frame)))
        has_series = self.cif_method == "exponential" and not self.changes_with_time
        for rows, span, index in self._strata_of(profiles, times):
            if has_series and incidence_series.is_worthwhile(
                len(self.models), len(rows), span.stop - span.start, len(times)
            ):
                risks = self._risks(profiles.matrices, rows, span, list(self.models))[:, :, 0]
                incidences[:, :, rows] = incidence_series.incidences(self._baselines(span), risks, index)[causes]
                continue
            for block, jumps in self._jumps(profiles, rows, span):
                factor = incidence.incidence_per_hazard(jumps.sum(axis=0), self.cif_method)
                for table, cause in zip(incidences, causes):
                    table[:, block] = _at((factor * jumps[cause]).cumsum(axis=1), index, 0.0)
        return incidences

    def survival(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        if self.cif_method != "product-limit":
            return np.exp(-self.hazards(profiles, times, list(self.models)).sum(axis=0, keepdims=True))
        survival = np.empty((1, len(times), len(profiles.frame)))
        for rows, span, index in self._strata_of(profiles, times):
            for block, jumps in self._jumps(profiles, rows, span):
                survival[0][:, block] = _at(incidence.survival(jumps.sum(axis=0), self.cif_method), index, 1.0)
        return survival


def _at(paths: Array, index: Array, initial: float) -> Array:
    return np.hstack([paths, np.full((len(paths), 1), initial)])[:, index].T
