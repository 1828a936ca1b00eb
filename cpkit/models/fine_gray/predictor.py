"""Incidence from each cause's subdistribution hazard."""

from collections.abc import Iterator

import numpy as np

from cpkit.constants import MAX_PREDICTED_LOG_RISK
from cpkit.core import WeightedRiskSet
from cpkit.exceptions import warn
from cpkit.fitting.incidence_model import Estimate, LaterWarnings
from cpkit.fitting.risk_equation import RiskRule
from cpkit.inputs.covariates import Profiles
from cpkit.models.hazards.coarse_times import TiedFailures
from cpkit.models.hazards.predictor import Hazards
from cpkit.numerics.arrays import Array, is_after, ratio, surviving

ONE_WITH_ROUNDING = 1 + 1e-9  # a sum of incidences that is 1 but for rounding


class SubdistributionHazards(Hazards, tag="subdistribution hazards"):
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

        # Count only the jumps after the last time, up to `start_time`, at which everyone at risk failed.
        takes_all = surviving(ratio(process.events(), WeightedRiskSet(process).sum())) == 0
        breaks = takes_all & ~is_after(process.times, start_time)
        return self._counting(breaks + process.sum_after(breaks) == 0)

    def incidence_curves(self, profile: Profiles, causes: list[int]) -> Iterator[Estimate]:
        later_warnings = self._later_warnings(profile)
        for cause in causes:
            ((jumps, influence),) = self._jumps_of(profile, [cause])
            hazard = jumps.cumsum()
            estimate = self._estimate(-np.expm1(-hazard), influence * np.exp(-hazard), cause, profile)
            yield estimate._replace(later_warnings=later_warnings)

    def incidences(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        incidences = self._all_incidences(profiles, times)
        largest = incidences.sum(axis=0).max(initial=0.0)
        if largest > ONE_WITH_ROUNDING:
            warn(_above_one(f"to {largest:.3f}"))
        return incidences[[list(self.models).index(cause) for cause in causes]]

    def risk_rules(self) -> list[RiskRule]:
        return [SubdistributionRule()]

    def _all_incidences(self, profiles: Profiles, times: Array) -> Array:
        return -np.expm1(-self.hazards(profiles, times, list(self.models)))

    def _later_warnings(self, profile: Profiles) -> LaterWarnings:
        """The warning for whoever reads a curve at or after the first time at which the causes sum above 1."""
        if len(self.models) == 1:
            return ()
        sums = self._all_incidences(profile, self.timeline).sum(axis=0)[:, 0]
        late = self.timeline[sums > ONE_WITH_ROUNDING]
        if not len(late):
            return ()
        return ((np.nextafter(late[0], -np.inf), _above_one(f"to {sums.max():.3f}, from time {late[0]:.4g} on")),)


class SubdistributionRule(RiskRule, tag="subdistribution rule"):
    """An export's risks from each cause's own hazard."""

    checks_sum = True

    def risks(self, baselines: Array, predictors: Array) -> Array:
        return -np.expm1(-np.exp(np.minimum(predictors, MAX_PREDICTED_LOG_RISK))[:, :, None] * baselines[:, None])

    def describe(self) -> dict[str, str]:
        return {"baseline": "the cumulative subdistribution hazard", "risk": "1 - exp(-baseline * exp(lp))"}


def _above_one(extent: str) -> str:
    return (
        f"The predicted incidences sum above 1, {extent}. Each cause has a Fine–Gray model of its own, nothing ties "
        "them together, and they cannot all hold. MissingCauseCoxFitter's never sum above 1."
    )
