"""Incidence from each cause's subdistribution hazard."""

from collections.abc import Iterator

import numpy as np

from cpkit.exceptions import warn
from cpkit.fitting.incidence_model import Estimate
from cpkit.inputs.covariates import Profiles
from cpkit.models.hazards.predictor import Hazards
from cpkit.numerics.arrays import Array


class SubdistributionHazards(Hazards):
    """Each incidence is ``1 − exp(−hazard)``, whatever the other causes do."""

    def incidence_curves(self, profile: Profiles, causes: list[int]) -> Iterator[Estimate]:
        if len(self.models) > 1:
            self.incidences(profile, self.timeline[-1:], causes)  # for its warning
        for cause in causes:
            ((jumps, influence),) = self._jumps_of(profile, [cause])
            hazard = jumps.cumsum()
            yield self._estimate(-np.expm1(-hazard), influence * np.exp(-hazard), cause, profile)

    def incidences(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        modelled = list(self.models)
        incidences = -np.expm1(-self.hazards(profiles, times, modelled))
        if (largest := incidences.sum(axis=0).max(initial=0.0)) > 1 + 1e-9:
            warn(
                f"The predicted incidences sum above 1, to {largest:.3f}. Each cause has a Fine–Gray model of its own, "
                "nothing ties them together, and they cannot all hold. MissingCauseCoxFitter's never sum above 1."
            )
        return incidences[[modelled.index(cause) for cause in causes]]
