"""How far many failures at one time take a model's estimates from what they would be with exact times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpkit.constants import BIAS_THAT_MATTERS, FEWEST_TIED
from cpkit.core import CountingProcess, Martingale, SubdistributionRiskSet, WeightedRiskSet, is_withheld
from cpkit.exceptions import listing, warn
from cpkit.models.hazards import incidence_forms
from cpkit.models.hazards.model import HazardModel
from cpkit.numerics.arrays import Array, ratio


class TiedFailures:
    """Each stratum without its covariates, where the Aalen–Johansen estimate is right however coarse the times.

    Tables have a row for each of the process's times, and a column for each cause.
    """

    def __init__(self, process: CountingProcess) -> None:
        self.process = process
        self._risk_set = WeightedRiskSet(process)
        subjects = ratio(process.counts, process.weights)
        self.is_heavy = process.events(None, subjects).round() >= FEWEST_TIED

    def of_cox(self, ties: str, cif_method: str) -> tuple[Array, Array]:
        """The bias that ties leave in each incidence of a Cox model, and the standard error to judge it by."""
        exact = self._hazards("breslow")

        # Use the model's own jumps and form where many failures are tied, and Aalen–Johansen's elsewhere.
        jumps = np.where(self.is_heavy[:, None], self._hazards(ties), exact)
        total = jumps.sum(axis=1)
        kept = np.where(self.is_heavy, incidence_forms.survival(total[:, None], cif_method)[:, 0], 1 - total)
        factor = np.where(self.is_heavy, incidence_forms.conversion(total, cif_method), 1.0)
        incidence, standard_errors = self._aalen_johansen(exact)
        return self._running((self._product_before(kept) * factor)[:, None] * jumps) - incidence, standard_errors

    def of_fine_gray(self) -> tuple[Array, Array]:
        """The bias that ties leave in each incidence of a Fine–Gray model, and the standard error to judge it by.

        Ties move the censoring weights, and the model takes ``exp(−jump)`` in place of ``1 − jump``.
        """
        incidence, standard_errors = self._aalen_johansen(self._hazards("breslow"))
        first = SubdistributionRiskSet(self.process.with_censoring(None), 0, censoring_strata=self.process.row_strata)
        jumps = np.column_stack([Martingale(first.for_cause(cause)).hazard for cause in range(incidence.shape[1])])
        kept = np.where(self.is_heavy[:, None], np.exp(-jumps), 1 - jumps)
        return 1 - self._product_before(kept) * kept - incidence, standard_errors

    def _hazards(self, ties: str) -> Array:
        causes = range(self.process.shares.shape[1])
        return np.column_stack([Martingale(self._risk_set, cause, ties=ties).hazard for cause in causes])

    def _aalen_johansen(self, hazards: Array) -> tuple[Array, Array]:
        """The incidences, and their standard errors by Greenwood's formula for the subdistribution hazards."""
        process = self.process
        steps = self._product_before(1 - hazards.sum(axis=1))[:, None] * hazards
        incidence = self._running(steps)
        jumps = np.clip(ratio(steps, 1 - incidence + steps), 0.0, 1 - 1e-9)

        # How many equally weighted failures each time is worth.
        worth = ratio(process.events() ** 2, process.events(None, ratio(process.weights, process.counts)))
        failures = worth[:, None] * ratio(np.abs(hazards), np.abs(hazards).sum(axis=1, keepdims=True))
        variance = (1 - incidence) ** 2 * self._running(ratio(jumps**2, failures * (1 - jumps)))

        # A standard error that shrinks as the curve nears 1 would make every last step seem to matter, so take its
        # running maximum. It is at most 1, so an offset of 2 for each stratum restarts the maximum there.
        offsets = process.time_strata[:, None] * 2.0
        return incidence, np.maximum.accumulate(np.sqrt(variance).clip(max=1) + offsets) - offsets

    def _running(self, steps: Array) -> Array:
        """The sum of the steps up to and including each time, within its stratum."""
        return self.process.sum_before(steps) + steps

    def _product_before(self, factors: Array) -> Array:
        """The product of the factors before each time, within its stratum."""
        return np.exp(self.process.sum_before(np.log(np.maximum(factors, 1e-100))))


def shrinkage(model: HazardModel, cause: int) -> float:
    """The fraction by which tied failures pull a model's coefficients towards zero, to first order in their size.

    Where the part h of a risk set fails in one period, and λ = −log(1 − h), a coefficient is multiplied by
    ``(1 − h)·λ/h`` under Breslow's method, and by ``(1 − h)·(λ/h)²`` under Efron's.
    """
    process = model.process
    if len(process.times) + FEWEST_TIED - 1 > process.counts @ process.failed:
        return 0.0  # too few failures for any one time to have so many

    # Find h at each time of many ties.
    tied = process.events(cause, ratio(process.counts, process.weights))
    heavy = np.flatnonzero(tied >= FEWEST_TIED)
    if not len(heavy):
        return 0.0
    events = process.events(cause)
    failing = ratio(events, model.likelihood.risk_set.sum())[heavy]
    failing = np.clip(failing * (1 - 1 / tied[heavy]), 1e-9, 1 - 1e-9)

    # Average the loss over all the failures.
    power = 2 if model.likelihood.ties == "efron" else 1
    kept = (1 - failing) * (-np.log1p(-failing) / failing) ** power
    return float(events[heavy] @ (1 - kept) / np.abs(events).sum())


def warn_if_ties_bias(models: Mapping[int, HazardModel], causes: list[Any], remedy: str) -> None:
    """Warn of the coefficients for which the `shrinkage` matters. `causes` holds the labels."""
    for cause, model in models.items():
        fraction = shrinkage(model, cause) if len(model.names) and not is_withheld(model.influence) else 0.0
        if not fraction:
            continue
        bias = np.abs(model.coefficients) * fraction / (1 - fraction)
        matters = (bias > BIAS_THAT_MATTERS * model.influence.standard_errors()) & ~model.diverging
        if matters.any():
            warn(
                f"The times are coarse, and with so many failures tied {model.likelihood.ties.title()}'s method pulls "
                f"the coefficient of {listing(np.array(model.names)[matters])} for cause {causes[cause]!r} towards "
                f"zero by about {fraction:.0%}, which is over half a standard error. {remedy}"
            )
