"""One group's incidence of one cause, by each method. Groups and causes are indexes."""

import operator
from typing import Protocol

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.core import (
    AalenJohansen,
    CensoringFit,
    CountingProcess,
    InfluenceFunction,
    ModelledAalenJohansen,
    PartialLikelihood,
    WeightedRiskSet,
)
from cpkit.exceptions import collected_warnings, warn_once_each
from cpkit.fitting.conditional import ConditionalPath, at_start
from cpkit.fitting.survivors import entrants_weights, warn_if_survivors_differ
from cpkit.inference.paths import Combination, Path, Steps, as_steps
from cpkit.inputs.covariates import Covariates, Matrices, Profiles
from cpkit.models.cox.predictor import CauseSpecificHazards
from cpkit.models.groups.grouping import Grouping
from cpkit.models.hazards.model import HazardModel
from cpkit.numerics.arrays import Array, is_after
from cpkit.numerics.newton import independent_columns


class Estimator(Protocol):
    """What every method of adjustment supplies."""

    def incidence(self, group: int, cause: int, start: float | None) -> Steps:
        """A group's incidence of a cause, given no failure by `start`."""


class Nonparametric(Stored, tag="nonparametric estimator"):
    """Aalen–Johansen within each stratum of a process, whose weights may be estimated."""

    def __init__(self, process: CountingProcess) -> None:
        self.process = process

    def incidence(self, group: int, cause: int, start: float | None) -> Steps:
        estimator = AalenJohansen(self.process.starting_at(start), self.process.strata[group])
        return Steps(estimator.times, *estimator.incidence(cause))


class CensoringWeighted(Stored, tag="censoring-weighted estimator"):
    """Aalen–Johansen within each stratum of a process, with each row weighted by 1/G from a model for censoring."""

    def __init__(self, process: CountingProcess, censoring: CensoringFit) -> None:
        self.process = process
        self._censoring = censoring

    def incidence(self, group: int, cause: int, start: float | None) -> Steps:
        estimator = ModelledAalenJohansen(self.process.starting_at(start), self._censoring, self.process.strata[group])
        return Steps(estimator.times, *estimator.incidence(cause))


def weighted_curves(sample: CountingProcess, weighted: CountingProcess) -> Nonparametric | CensoringWeighted:
    """The curves of the strata of a `weighted` process, under any model for censoring in the `sample` it comes from."""
    censoring = sample.censoring_fit(sample.row_strata)
    return Nonparametric(weighted) if censoring is None else CensoringWeighted(weighted, censoring)


class Standardised(Stored, tag="standardised estimator"):
    """The mean over a `population` of the incidence that cause-specific Cox models predict in a group.

    Each cause's model has a term for each group but one, and the covariates in that cause's entry of `matrices`.
    At a `landmark`, the rows that end by then have no weight, and a term that the rest cannot estimate is left out.
    """

    _codes: Array | None = None  # each row's own group
    _landmark: float | None = None

    def __init__(
        self,
        process: CountingProcess,
        groups: Grouping,
        causes: list[object],
        covariates: Covariates,
        matrices: Matrices,
        population: CountingProcess,
        landmark: float | None = None,
    ) -> None:
        self.population = population
        self._codes = groups.codes
        self._landmark = landmark
        self._matrices = {cause: matrices[cause] for cause in covariates.designs}
        self._indicators: dict[int, Array] = {}  # by cause, each group's values of the groups' terms
        self._lacking: dict[int, Array] = {}  # by cause, whether each group has no events
        models = {}
        for cause, design in covariates.designs.items():
            # The baseline is the group with most events. One that has none then takes only its own coefficient to −∞.
            events = groups.totals(process.weights * process.share(cause))
            others = np.delete(np.arange(len(events)), events.argmax())
            self._indicators[cause] = np.eye(len(events))[:, others]
            self._lacking[cause] = events == 0

            matrix = np.asfortranarray(np.hstack([self._indicators[cause][groups.codes], matrices[cause]]))
            names = [*(f"{groups.name}[T.{groups.labels[code]}]" for code in others), *design.names]
            likelihood = PartialLikelihood(WeightedRiskSet(process), cause, matrix, ties="efron")
            scales = np.r_[np.ones(len(others)), design.scales]
            should_be_finite = np.r_[events[others] > 0, np.ones(len(design.names), dtype=bool)]
            if landmark is not None:
                kept = independent_columns(likelihood(np.zeros(len(names))).derivatives()[1], events.sum() or 1.0)
                self._indicators[cause] = self._indicators[cause][:, kept[kept < len(others)]]
                self._matrices[cause] = matrices[cause][:, kept[kept >= len(others)] - len(others)]
                likelihood = PartialLikelihood(likelihood.risk_set, cause, matrix[:, kept], ties="efron")
                names = [names[place] for place in kept]
                scales = scales[kept]
                should_be_finite = should_be_finite[kept]
            with collected_warnings() as caught:
                model = HazardModel(likelihood, causes[cause], names, scales)

            # The coefficient of a group without events is bound to diverge. Warn only if another does.
            if (model.diverging & should_be_finite).any():
                warn_once_each(caught)
            models[cause] = model

        self._hazards = CauseSpecificHazards(models, np.empty(0), False, "exponential")
        self._hazards.for_coarse_times = "The other adjustments, 'doubly-robust' and 'weighting', allow for ties."

    def incidence(self, group: int, cause: int, start: float | None, less: CountingProcess | None = None) -> Steps:
        """The mean incidence over the population, less the mean over the population `less` if that is given."""
        if self._lacking[cause][group]:  # the limit, which the coefficient only approaches
            return Steps(np.empty(0), np.empty(0), InfluenceFunction([], 0, np.empty(0)))

        # Predict for every row, as if it were in this group.
        profiles = self._profiles(np.full(len(self.population.weights), group))
        if less is None:  # in a difference, the two means' biases cancel
            self._hazards.warn_if_unreliable(profiles.strata[:1], [cause], start, np.inf)
        hazards = self._hazards if start is None else self._hazards.starting_at(start)
        average = as_steps(hazards.average_incidence(profiles, cause, self.population, less))

        entry = self.population.entry
        origin = self._landmark or 0.0
        if entry is not None and self._codes is not None and less is None and is_after(entry, origin).any():
            weights = self.population.weights
            restored = entrants_weights(hazards, self._profiles(self._codes), entry, weights)
            warn_if_survivors_differ(average, hazards, profiles, cause, weights, restored, origin)
        return average

    def _profiles(self, groups: Array) -> Profiles:
        """Every row's covariates, as if it were in the group that is given for it."""
        matrices = {cause: np.hstack([self._indicators[cause][groups], own]) for cause, own in self._matrices.items()}
        return Profiles(pd.DataFrame(index=pd.RangeIndex(len(groups))), matrices, np.zeros(len(groups), dtype=np.intp))


class DoublyRobust(Stored, tag="doubly robust estimator"):
    """The weighted curve, plus the regression's over the target, less the regression's over the weighted group."""

    def __init__(self, weighted: Nonparametric | CensoringWeighted, regression: Standardised, groups: Grouping) -> None:
        self._weighted = weighted
        self._regression = regression
        self._codes = groups.codes

    @property
    def weighted(self) -> Nonparametric | CensoringWeighted:
        return self._weighted

    def incidence(self, group: int, cause: int, start: float | None) -> Steps:
        if start is None:
            members = self._weighted.process.with_weights(self._codes == group)
            weighted = self._weighted.incidence(group, cause, None)
            correction = self._regression.incidence(group, cause, None, less=members)
            return as_steps(Combination(operator.add, (weighted, correction)))

        # A fit that an earlier release stored cannot be fitted again at a landmark. Given no failure by s, its
        # incidence is (F(t) − F(s)) / S(s), where S is 1 less the sum of every cause's F.
        n_causes = self._weighted.process.shares.shape[1]
        paths: list[Path] = [self.incidence(group, each, None) for each in range(n_causes)]
        return as_steps(ConditionalPath(paths[cause], cause, start, *at_start(paths, start), as_hazard=False))
