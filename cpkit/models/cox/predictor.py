"""Incidence and survival from the cause-specific hazards of all causes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpkit.constants import LOWEST_JUMP
from cpkit.core import InfluenceFunction
from cpkit.fitting.incidence_model import Estimate
from cpkit.fitting.risk_equation import RiskRule
from cpkit.inputs.covariates import Profiles
from cpkit.models.hazards import incidence_forms
from cpkit.models.hazards.coarse_times import TiedFailures
from cpkit.models.hazards.model import HazardModel, relative_risks
from cpkit.models.hazards.predictor import Hazards
from cpkit.numerics.arrays import Array, is_after, lookup, previous, ratio, surviving
from cpkit.numerics.low_rank import HighRank


class CauseSpecificHazards(Hazards, tag="cause-specific hazards"):
    """Every cause's hazard enters each incidence, in the form that `cif_method` names."""

    hazard_name = "Cumulative hazard"
    for_coarse_times = "Use MissingCauseCoxFitter(ties='breslow', cif_method='product-limit'), which allows for ties."

    def __init__(self, models: dict[int, HazardModel], digest: Array, show_progress: bool, cif_method: str) -> None:
        super().__init__(models, digest, show_progress)
        self.cif_method = cif_method

    def _bias_from(self, tied: TiedFailures) -> tuple[Array, Array]:
        return tied.of_cox(self.models[self._every_cause()[0]].likelihood.ties, self.cif_method)

    def starting_at(self, start_time: float) -> "CauseSpecificHazards":
        return self._counting(is_after(self.process.times, start_time))

    def incidence_curves(self, profile: Profiles, causes: list[int]) -> Iterator[Estimate]:
        hazards = self._jumps_of(profile, self._every_cause())
        for cause, (estimate, influence) in zip(causes, _incidences_with_influence(hazards, causes, self.cif_method)):
            yield self._estimate(estimate, influence, cause, profile)

    def incidences(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        every_cause = self._every_cause()
        incidences = np.empty((len(causes), len(times), len(profiles.frame)))
        for rows, span, index in self._strata_of(profiles, times):
            try:
                tables = self._tables(profiles, rows, span, every_cause)
                for table, cause in zip(incidences, causes):
                    left, right = tables.incidences(cause)
                    table[:, rows] = lookup(right, index) @ left.T
            except HighRank:
                for block, jumps in self._jumps(profiles, rows, span, every_cause):
                    factor = incidence_forms.incidence_per_hazard(jumps.sum(axis=0), self.cif_method)
                    for table, cause in zip(incidences, causes):
                        table[:, block] = _at((factor * jumps[cause]).cumsum(axis=1), index, initial=0.0)
        return incidences

    def survival(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        if self.cif_method != "product-limit":
            total = self.hazards(profiles, times, list(self.models)).sum(axis=0, keepdims=True)
            return np.exp(-np.maximum(total, LOWEST_JUMP))
        survival = np.empty((1, len(times), len(profiles.frame)))
        for rows, span, index in self._strata_of(profiles, times):
            try:
                left, right = self._tables(profiles, rows, span, list(self.models)).log_survival
                survival[0][:, rows] = np.exp(right[index + 1] @ left.T)
            except HighRank:
                for block, jumps in self._jumps(profiles, rows, span, list(self.models)):
                    paths = incidence_forms.survival(jumps.sum(axis=0), self.cif_method)
                    survival[0][:, block] = _at(paths, index, initial=1.0)
        return survival

    def risk_rules(self) -> list[RiskRule]:
        self._every_cause()
        return [CompetingHazardsRule(method) for method in dict.fromkeys(["exponential", self.cif_method])]

    def _competing(self, cause: int) -> list[int]:
        return self._every_cause()

    def _every_cause(self) -> list[int]:
        """All the causes, which must have been modelled."""
        if len(self.models) < self.process.shares.shape[1]:
            raise ValueError(
                "A Cox model of one cause cannot give a cumulative incidence, which depends on the hazards of all the "
                "causes. Fit without event_of_interest, or use FineGrayFitter."
            )
        return list(self.models)


@dataclass(frozen=True)
class CompetingHazardsRule(RiskRule, tag="competing hazards rule"):
    """An export's risks from every cause's hazard, step after step, in the form that `cif_method` names."""

    cif_method: str
    has_steps = True

    def risks(self, baselines: Array, predictors: Array) -> Array:
        jumps = relative_risks(predictors)[:, :, None] * np.diff(baselines, prepend=0.0)[:, None]
        return (jumps * incidence_forms.incidence_per_hazard(jumps.sum(axis=0), self.cif_method)).cumsum(axis=2)

    def describe(self) -> dict[str, str]:
        step, kept = {
            "exponential": ("S * (1 - exp(-H)) * h / H", "exp(-H)"),
            "product-limit": ("S * h / max(H, 1)", "max(1 - H, 0)"),
            "plug-in": ("S * h", "exp(-H)"),
        }[self.cif_method]
        return {
            "baseline": "each cause's cumulative hazard",
            "h": "exp(lp) * the baseline's rise in one step; H is its sum over the causes",
            "risk": f"the sum of {step} over the steps so far",
            "S": f"the product of {kept} over the earlier steps",
        }


def _at(paths: Array, index: Array, initial: float) -> Array:
    """Each profile's path at the slots of `index`, as times by profiles. An index of −1 gives `initial`."""
    return np.hstack([paths, np.full((len(paths), 1), initial)])[:, index].T


def _incidences_with_influence(
    hazards: Iterable[tuple[Array, InfluenceFunction]], causes: Sequence[int], method: str
) -> Iterator[tuple[Array, InfluenceFunction]]:
    """The incidence of each of `causes` and its influence, given every cause's jumps and influence."""
    # Sum the jumps, and the influences of the cumulative hazards, over all the causes.
    total: Any = 0.0
    total_influence: Any = 0
    wanted = {}  # the others' influence is as large as the design, so it is not kept
    for cause, (jumps, own) in enumerate(hazards):
        total = total + jumps
        total_influence = total_influence + own
        if cause in causes:
            wanted[cause] = jumps, own

    # An incidence steps by S(s−)·c(h(s))·x(s), where x is its cause's jump, h the total and c the conversion.
    survival_before = previous(incidence_forms.survival(total, method), first=1.0)
    factor = incidence_forms.conversion(total, method)
    for cause in causes:
        jumps, own = wanted[cause]
        steps = survival_before * factor * jumps

        # By the product rule, a step moves with the total hazard through c and S, and with its own through x.
        through_factor = survival_before * jumps * incidence_forms.conversion_slope(total, factor, method)
        if method == "product-limit":
            log_survival = total_influence.integrate(-ratio(1.0, surviving(total)))
            through_total = total_influence.integrate(through_factor) + log_survival.accumulate(before=steps)
        else:
            through_total = total_influence.accumulate(through_factor, -through_factor - steps)
        yield steps.cumsum(), own.integrate(survival_before * factor) + through_total
