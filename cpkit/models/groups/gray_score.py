"""Gray's scores and their covariances, on arrays: his own, and those for matched sets."""

import numpy as np

from cpkit.core import AalenJohansen, CountingProcess, PartialLikelihood, SubdistributionRiskSet, WeightedRiskSet
from cpkit.inference.null_variance import Slopes
from cpkit.numerics.arrays import Array, last_index, lookup, ratio, require_room, surviving, weighted_gram


class GrayScore:
    """Each group's failures of one cause less those expected if all had one subdistribution hazard.

    Tables have a row for each failure time, stratum after stratum, and a column for each group. In Gray's
    notation, ``size`` is h = Y/S(t−), ``free`` is G(t−) = 1 − F(t−) and ``risk`` is R = h·G(t−).
    """

    def __init__(self, process: CountingProcess, groups: Array, cause: int, rho: float) -> None:
        n_groups = int(groups.max()) + 1
        require_room(len(groups), 20 * n_groups, "Gray's test", "Merge some of the groups.")
        self._process, self._groups, self._cause, self._rho = process, groups, cause, rho
        self._risk_set, before = WeightedRiskSet(process), process.sum_before
        members = (groups == np.arange(n_groups)[:, None]).T.astype(float)
        self._at_risk = self._risk_set.sum(members)
        # Under delayed entry a sum of weights can miss zero by rounding.
        self._at_risk[self._at_risk < 1e-11 * (process.weights @ members)] = 0.0
        self.failures = process.events(None, members)
        self._hazard = 1 - surviving(ratio(self.failures, self._at_risk))
        with np.errstate(divide="ignore"):  # survival can reach zero
            self.survival_before = np.exp(before(np.log1p(-self._hazard)))
        self._size = ratio(self._at_risk, self.survival_before)
        self._events = process.events(cause, members) * (self._size > 0)
        self._steps = ratio(self._events, self._size)
        self._free = 1 - before(self._steps)
        risk = self._size * self._free

        self._all_events, self._all_size = _total(self._events), _total(self._size)
        self._pooled_steps = ratio(self._all_events, self._all_size)
        self._pooled_free = np.maximum(1 - before(self._pooled_steps), 0.0)
        self._weight = np.power(
            self._pooled_free, rho, out=np.full_like(self._all_size, rho == 0), where=self._pooled_free > 0
        )
        self._fractions, self._rate = ratio(risk, _total(risk)), ratio(self._all_events, _total(risk))
        self._excess = self._events - self._fractions * self._all_events
        self.value = (self._weight * self._excess).sum(axis=0)

    def martingale_covariance(self) -> Array:
        """Gray's estimator, which assumes the null hypothesis, complete causes and independent subjects."""
        after, n_groups = self._process.sum_after, len(self.value)
        pooled_hazard = ratio(self._pooled_steps, self._pooled_free)
        free_after = (self._pooled_free - self._pooled_steps)[:, 0]
        covariance = np.zeros((n_groups, n_groups))
        for group, own in enumerate(np.eye(n_groups)):
            size, survival = self._size[:, group], self.survival_before[:, group]
            direct = self._weight * self._size * (own - ratio(size[:, None], self._all_size))
            later = after(direct * pooled_hazard)
            odds = ratio(free_after, survival * (1 - self._hazard[:, group]))[:, None]
            competing = self.failures[:, group] - self._events[:, group]
            untied = _tie_factor(self._all_events[:, 0], self._all_size[:, 0] * survival)
            covariance += weighted_gram(direct + (1 - odds) * later, untied * ratio(self._pooled_steps[:, 0], size))
            untied = _tie_factor(competing, self._at_risk[:, group])
            covariance += weighted_gram(odds * later, untied * ratio(competing, size**2))
        return covariance

    def slopes(self) -> Slopes:
        """The scores' exact derivatives, which give their influence through the cause models too."""
        process = self._process
        shape, rows = (len(self._groups), len(self.value)), np.arange(len(self._groups))
        by_weight, by_share = np.empty(shape, order="F"), np.empty(shape, order="F")
        for group in range(shape[1]):
            by_at_risk, by_failures, by_events = self._gradient(group)
            own_failure, own_event = (
                np.vstack([table, np.zeros(shape[1])])[process.exit_index, self._groups]
                for table in (by_failures, by_events)
            )
            exposure = self._risk_set.exposure(by_at_risk)[rows, self._groups]
            by_weight[:, group] = exposure + process.failed * own_failure + process.share(self._cause) * own_event
            by_share[:, group] = own_event
        weights = process.weights[:, None]
        return Slopes(process, weights * by_weight, {self._cause: weights * by_share})

    def _gradient(self, group: int) -> tuple[Array, Array, Array]:
        """One score's derivatives in the tables of those at risk, failures and events: `__init__` in reverse."""
        after = self._process.sum_after
        contrast = self._weight * ((np.arange(len(self.value)) == group) - self._fractions[:, [group]])
        by_risk = -contrast * self._rate
        by_pooled_steps = -after(self._rho * ratio(self._weight, self._pooled_free) * self._excess[:, [group]])
        by_steps = -after(by_risk * self._size)
        pooled, own = ratio(by_pooled_steps, self._all_size), ratio(by_steps, self._size)
        by_size = by_risk * self._free - pooled * self._pooled_steps - own * self._steps
        by_failures = ratio(after(by_size * self._size), self._at_risk * (1 - self._hazard))
        by_at_risk = ratio(by_size, self.survival_before) - by_failures * self._hazard
        return by_at_risk, by_failures, (contrast + pooled + own) * (self._size > 0)


def _total(table: Array) -> Array:
    return table.sum(axis=1, keepdims=True)


def _tie_factor(events: Array, at_risk: Array) -> Array:
    """The hypergeometric factor (n − d)/(n − 1), by which tied events vary less than untied ones."""
    return np.where(events > 1, np.maximum(ratio(at_risk - events, at_risk - 1), 0.0), 1.0)


class MatchedScore:
    """Fine and Gray's scores for the groups at zero, with the members of `GrayScore`.

    Gray's own keep a competing failure at risk through those left in its group and stratum. A matched set often
    has none, and unless it holds as many of each group, the scores are then biased. Here the failure stays by
    itself, weighted by its group's censoring distribution within `pools` of strata.
    """

    def __init__(self, process: CountingProcess, groups: Array, cause: int, rho: float, pools: Array) -> None:
        n_groups = int(groups.max()) + 1
        require_room(len(groups), 20 * n_groups, "Gray's test", "Merge some of the groups.")
        risk_set = SubdistributionRiskSet(process, cause, censoring_strata=pools * n_groups + groups)
        members = groups[:, None] == np.arange(n_groups)
        self._process, self._score = process, PartialLikelihood(risk_set, cause, members)(np.zeros(n_groups)).score
        pooled = AalenJohansen(process.with_events(process.shares))
        free = 1 - lookup(pooled.estimate(pooled.events(cause)), last_index(pooled.times, process.times, strict=True))
        self._weight = np.power(free, rho, out=np.full_like(free, rho == 0), where=free > 0)
        self.value = self._score.value(self._weight)

    def martingale_covariance(self) -> Array:
        """The information, which assumes the null hypothesis, complete causes and independent subjects."""
        return self._score.information(self._weight**2)

    def slopes(self) -> Slopes:
        """The scores' derivatives, with the weight in time held fixed."""
        return Slopes(self._process, *self._score.slopes(self._weight))
