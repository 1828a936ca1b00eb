"""Incidence from each cause's subdistribution hazard."""

from collections.abc import Iterator

import numpy as np

from cpkit.core import WeightedRiskSet
from cpkit.exceptions import warn
from cpkit.fitting.incidence_model import Estimate
from cpkit.inputs.covariates import Profiles
from cpkit.models.hazards.coarse import TiedFailures
from cpkit.models.hazards.predictor import Hazards
from cpkit.numerics.arrays import Array, is_after, ratio, surviving


class SubdistributionHazards(Hazards):
    """Each incidence is ``1 − exp(−hazard)``, whatever the other causes do."""

    for_coarse_times = (
        "For the same model, give each failure's interval to IntervalCensoredSieveFitter; or use "
        "MissingCauseCoxFitter(ties='breslow', cif_method='product-limit')."
    )

    def _bias_from(self, tied: TiedFailures) -> tuple[Array, Array]:
        return tied.of_fine_gray()

    def restarted_by(self, start_time: float) -> "SubdistributionHazards":
        """Where all at risk failed before others had entered, the later hazards describe those who came later."""
        process = self.process
        if not process.has_late_entry:
            return self
        takes_all = surviving(ratio(process.events(), WeightedRiskSet(process).sum())) == 0
        breaks = takes_all & ~is_after(process.times, start_time)
        return self._counting(breaks + process.sum_after(breaks) == 0)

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
