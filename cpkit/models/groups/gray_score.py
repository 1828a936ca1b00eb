"""The scores of Gray's test and their covariances, on arrays: Gray's own, and a version for matched sets."""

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
        self._process = process
        self._groups = groups
        self._cause = cause
        self._rho = rho
        self._risk_set = WeightedRiskSet(process)
        before = process.sum_before

        # Each group's number at risk Y, and its Kaplan–Meier survival S(t−) from all causes.
        members = (groups == np.arange(n_groups)[:, None]).T.astype(float)
        self._at_risk = self._risk_set.sum(members)
        # Under delayed entry a sum of weights can miss zero by rounding.
        self._at_risk[self._at_risk < 1e-11 * (process.weights @ members)] = 0.0
        self.failures = process.events(None, members)
        self._hazard = 1 - surviving(ratio(self.failures, self._at_risk))
        with np.errstate(divide="ignore"):  # survival can reach zero
            self.survival_before = np.exp(before(np.log1p(-self._hazard)))

        # Each group's incidence F has the steps dN/h, for its events dN of this cause.
        self._size = ratio(self._at_risk, self.survival_before)
        self._events = process.events(cause, members) * (self._size > 0)
        self._steps = ratio(self._events, self._size)
        self._free = 1 - before(self._steps)
        risk = self._size * self._free

        # The pooled incidence has the steps ΣdN/Σh, and gives each time the weight G(t−)^ρ.
        self._all_events = _total(self._events)
        self._all_size = _total(self._size)
        self._pooled_steps = ratio(self._all_events, self._all_size)
        self._pooled_free = np.maximum(1 - before(self._pooled_steps), 0.0)
        self._weight = _time_weight(self._pooled_free, rho)

        # Under the null hypothesis, a group expects the fraction R/ΣR of each time's events.
        self._fractions = ratio(risk, _total(risk))
        self._rate = ratio(self._all_events, _total(risk))
        self._excess = self._events - self._fractions * self._all_events
        self.value = (self._weight * self._excess).sum(axis=0)

    def martingale_covariance(self) -> Array:
        """Gray's estimator, which assumes the null hypothesis, complete causes and independent subjects."""
        after = self._process.sum_after
        n_groups = len(self.value)
        pooled_hazard = ratio(self._pooled_steps, self._pooled_free)
        free_after = (self._pooled_free - self._pooled_steps)[:, 0]
        covariance = np.zeros((n_groups, n_groups))
        for group, indicator in enumerate(np.eye(n_groups)):
            size = self._size[:, group]
            survival = self.survival_before[:, group]

            # A failure in this group moves the scores at its own time, and through the risk sets at later times.
            direct = self._weight * self._size * (indicator - ratio(size[:, None], self._all_size))
            later = after(direct * pooled_hazard)
            free_over_survival = ratio(free_after, survival * (1 - self._hazard[:, group]))[:, None]  # G(t)/S(t)

            # The martingale of this cause's failures has the variance dF/h, for the pooled F.
            ties = _tie_factor(self._all_events[:, 0], self._all_size[:, 0] * survival)
            variances = ties * ratio(self._pooled_steps[:, 0], size)
            covariance += weighted_gram(direct + (1 - free_over_survival) * later, variances)

            # The martingale of the competing failures has the variance dN/h², and acts only on later times.
            competing = self.failures[:, group] - self._events[:, group]
            ties = _tie_factor(competing, self._at_risk[:, group])
            variances = ties * ratio(competing, size**2)
            covariance += weighted_gram(free_over_survival * later, variances)
        return covariance

    def slopes(self) -> Slopes:
        """The scores' exact derivatives, which give their influence through the cause models too."""
        process = self._process
        shape = (len(self._groups), len(self.value))
        rows = np.arange(len(self._groups))
        by_weight = np.empty(shape, order="F")
        by_share = np.empty(shape, order="F")
        for group in range(shape[1]):
            by_at_risk, by_failures, by_events = self._gradient(group)

            # A row enters its own group's tables: while it is at risk, and at its failure if it has one.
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
        """One score's derivatives in the tables of those at risk, of failures, and of events of this cause.

        It takes the steps of `__init__` in reverse. Each ``by_x`` is the score's derivative in the table x.
        """
        after = self._process.sum_after

        # The score is Σ weight·(dN − ΣdN·R/ΣR). With the weight and R fixed, `contrast` is its derivative in dN.
        contrast = self._weight * ((np.arange(len(self.value)) == group) - self._fractions[:, [group]])
        by_risk = -contrast * self._rate

        # A step of an incidence lowers G at all later times: the pooled G in the weight, and a group's in R = h·G.
        by_pooled_steps = -after(self._rho * ratio(self._weight, self._pooled_free) * self._excess[:, [group]])
        by_steps = -after(by_risk * self._size)

        # The steps are ΣdN/Σh and dN/h, so they pass their derivatives on to the events and to h.
        through_pooled = ratio(by_pooled_steps, self._all_size)
        through_own = ratio(by_steps, self._size)
        by_size = by_risk * self._free - through_pooled * self._pooled_steps - through_own * self._steps

        # In h = Y/S(t−), survival is the product of 1 − failures/Y over the earlier times.
        by_failures = ratio(after(by_size * self._size), self._at_risk * (1 - self._hazard))
        by_at_risk = ratio(by_size, self.survival_before) - by_failures * self._hazard
        by_events = (contrast + through_pooled + through_own) * (self._size > 0)
        return by_at_risk, by_failures, by_events


class MatchedScore:
    """The scores of Fine and Gray's model for the groups, at coefficients of zero. It can replace a `GrayScore`.

    Gray's own scores keep a competing failure at risk through those left in its group and stratum. A matched set
    often has none left, and the scores are then biased unless it holds as many of each group. Here the failure stays
    at risk by itself, weighted by its group's censoring distribution within `pools` of strata.
    """

    def __init__(self, process: CountingProcess, groups: Array, cause: int, rho: float, pools: Array) -> None:
        n_groups = int(groups.max()) + 1
        require_room(len(groups), 20 * n_groups, "Gray's test", "Merge some of the groups.")
        risk_set = SubdistributionRiskSet(process, cause, censoring_strata=pools * n_groups + groups)
        members = groups[:, None] == np.arange(n_groups)
        self._process = process
        self._score = PartialLikelihood(risk_set, cause, members)(np.zeros(n_groups)).score

        # Each time's weight comes from G(t−) = 1 − F(t−), for the incidence F of all the groups and strata together.
        pooled = AalenJohansen(process.with_events(process.shares))
        free = 1 - lookup(pooled.estimate(pooled.events(cause)), last_index(pooled.times, process.times, strict=True))
        self._weight = _time_weight(free, rho)
        self.value = self._score.value(self._weight)

    def martingale_covariance(self) -> Array:
        """The information, which assumes the null hypothesis, complete causes and independent subjects."""
        return self._score.information(self._weight**2)

    def slopes(self) -> Slopes:
        """The scores' derivatives, with the weight in time held fixed."""
        return Slopes(self._process, *self._score.slopes(self._weight))


def _time_weight(free: Array, rho: float) -> Array:
    """The weight G^ρ of each time. Where G is zero, it is 1 if ρ is zero, and otherwise 0."""
    return np.power(free, rho, out=np.full_like(free, rho == 0), where=free > 0)


def _total(table: Array) -> Array:
    """The sum over the groups, as a column."""
    return table.sum(axis=1, keepdims=True)


def _tie_factor(events: Array, at_risk: Array) -> Array:
    """The hypergeometric factor (n − d)/(n − 1), by which tied events vary less than untied ones."""
    return np.where(events > 1, np.maximum(ratio(at_risk - events, at_risk - 1), 0.0), 1.0)
