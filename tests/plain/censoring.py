"""Cox's model for censoring with Kalbfleisch and Prentice's baseline, from tables of times by rows."""

import numpy as np

from tests.plain.derivative import newton
from tests.plain.regression import PartialLikelihood


class CoxCensoring:
    """It takes complex weights. `counts` are any frequencies, which decide the number of Efron's steps."""

    def __init__(self, time, failed, groups, covariates, weights, horizon=np.inf, counts=None):
        self.time, self.failed, self.groups = time, failed, groups
        present = weights.real > 0
        self.end = np.array([time[present & (groups == group)].max() for group in groups])
        self.closes = np.array([(present & ~failed & (time == self.end))[groups == group].any() for group in groups])
        censored = present & ~failed & (time < self.end) & (time < horizon)
        slot_groups, self.times = np.unique(np.column_stack([groups, time])[censored], axis=0).T
        self.own = slot_groups[:, None] == groups
        leaving = self.own & censored & (time == self.times[:, None])
        staying = self.own & (time > self.times[:, None])

        tied = (leaving * (1 if counts is None else counts)).sum(axis=1)
        table = np.broadcast_to(covariates, (len(self.times), *covariates.shape))
        self.coefficients = PartialLikelihood((leaving | staying) * weights, leaving * weights, table, tied).fit()
        self.rates = np.exp(covariates @ self.coefficients)
        self.factors = np.array([self.factor(weights, *rows) for rows in zip(leaving, staying)])

    def factor(self, weights, leaving, staying):
        """The α at which Σ w·r/(1 − α^r) over the censored is Σ w·r over all at risk."""
        mass, rates = (weights * self.rates)[leaving], self.rates[leaving]
        total = (weights * self.rates)[leaving | staying].sum()

        def equation(log_jump):
            jump = np.exp(log_jump)
            kept = np.exp(-jump * rates)
            value = (mass / (1 - kept)).sum()
            slope = (mass * rates * jump * kept / (1 - kept) ** 2).sum() / value
            return np.log([value / total]), np.array([[slope]])

        return np.exp(-np.exp(newton(equation, np.log([weights[leaving].sum() / total]))[0]))

    def before(self, times):
        """Times by rows: G(t−)."""
        baseline = np.where((self.times < times[:, None])[:, :, None] & self.own, self.factors[:, None], 1).prod(axis=1)
        return baseline**self.rates * ~(self.closes & (times[:, None] > self.end))

    def weights_at(self, horizon):
        return (self.failed | (self.time >= horizon)) / np.diag(self.before(np.minimum(self.time, horizon)))

    def incidence(self, shares, weights, times):
        """Times by causes: the Aalen–Johansen estimate in the rows that have weight, each over its G."""
        rows = weights.real > 0
        time = self.time[rows]
        knots = np.unique(time[self.failed[rows]])
        at_risk = (knots[:, None] <= time) * weights[rows] / self.before(knots)[:, rows]
        jumps = (at_risk * (knots[:, None] == time)) @ shares[rows] / at_risk.sum(axis=1, keepdims=True)
        survival = np.r_[1, np.cumprod(1 - jumps.sum(axis=1))[:-1]]
        return (knots <= times[:, None]) @ (survival[:, None] * jumps)
