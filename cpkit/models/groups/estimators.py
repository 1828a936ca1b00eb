"""One group's incidence of one cause, by each method. Groups and causes are indexes."""

import operator
from typing import Protocol

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.core import AalenJohansen, CountingProcess, InfluenceFunction, PartialLikelihood, WeightedRiskSet
from cpkit.exceptions import collected_warnings, warn_once_each
from cpkit.fitting.conditional import ConditionalPath, at_start
from cpkit.inference.paths import Combination, Path, Steps, as_steps
from cpkit.inputs.covariates import Covariates, Matrices, Profiles
from cpkit.models.cox.predictor import CauseSpecificHazards
from cpkit.models.groups.grouping import Grouping
from cpkit.models.hazards.model import HazardModel
from cpkit.numerics.arrays import Array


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


class Standardised(Stored, tag="standardised estimator"):
    """The mean over a `population` of the incidence that cause-specific Cox models predict in a group.

    Each cause's model has a term for each group but one, and the covariates in that cause's entry of `matrices`.
    """

    def __init__(
        self,
        process: CountingProcess,
        groups: Grouping,
        causes: list[object],
        covariates: Covariates,
        matrices: Matrices,
        population: CountingProcess,
    ) -> None:
        self.population = population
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
            with collected_warnings() as caught:
                model = HazardModel(likelihood, causes[cause], names, scales)

            # The coefficient of a group without events is bound to diverge. Warn only if another does.
            should_be_finite = np.r_[events[others] > 0, np.ones(len(design.names), dtype=bool)]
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
        size = len(self.population.weights)
        matrices = {
            each: np.hstack([np.tile(self._indicators[each][group], (size, 1)), matrix])
            for each, matrix in self._matrices.items()
        }
        profiles = Profiles(pd.DataFrame(index=pd.RangeIndex(size)), matrices, np.zeros(size, dtype=np.intp))
        if less is None:  # in a difference, the two means' biases cancel
            self._hazards.warn_if_unreliable(profiles.strata[:1], [cause], start, np.inf)
        hazards = self._hazards if start is None else self._hazards.starting_at(start)
        return as_steps(hazards.average_incidence(profiles, cause, self.population, less))


class DoublyRobust(Stored, tag="doubly robust estimator"):
    """The weighted curve, plus the regression's over the target, less the regression's over the weighted group."""

    def __init__(self, weighted: Nonparametric, regression: Standardised, groups: Grouping) -> None:
        self._weighted = weighted
        self._regression = regression
        self._codes = groups.codes

    def incidence(self, group: int, cause: int, start: float | None) -> Steps:
        if start is None:
            members = self._weighted.process.with_weights(self._codes == group)
            weighted = self._weighted.incidence(group, cause, None)
            correction = self._regression.incidence(group, cause, None, less=members)
            return as_steps(Combination(operator.add, (weighted, correction)))

        # Given no failure by s, the incidence is (F(t) − F(s)) / S(s), where S is 1 less the sum of every cause's F.
        n_causes = self._weighted.process.shares.shape[1]
        paths: list[Path] = [self.incidence(group, each, None) for each in range(n_causes)]
        return as_steps(ConditionalPath(paths[cause], cause, start, *at_start(paths, start), as_hazard=False))
