"""Cox and Fine–Gray regression, with explicit tables of times by rows."""

import numpy as np

from tests.plain.derivative import newton


class PartialLikelihood:
    """`at_risk` and `failing` are times by rows, and `covariates` times by rows by terms."""

    def __init__(self, at_risk, failing, covariates, tied_counts):
        steps = [(t, k / count, 1 / count) for t, count in enumerate(tied_counts) for k in range(count)]
        self.slot, fraction, part = map(np.array, zip(*steps))
        self.present = at_risk[self.slot] - fraction[:, None] * failing[self.slot]
        self.mass, self.covariates = part * failing.sum(axis=1)[self.slot], covariates[self.slot]
        self.observed, self.n_times = np.einsum("ti,tia->a", failing, covariates), len(at_risk)

    def equations(self, beta):
        risks = self.present * np.exp(self.covariates @ beta)
        risks = risks / risks.sum(axis=1, keepdims=True)
        mean = np.einsum("si,sia->sa", risks, self.covariates)
        centred = (self.covariates - mean[:, None]).reshape(risks.size, -1)
        return self.observed - self.mass @ mean, centred.T @ (centred * (self.mass[:, None] * risks).reshape(-1, 1))

    def fit(self):
        return newton(self.equations, np.zeros(len(self.observed), self.mass.dtype))

    def hazard_jumps(self, beta):
        steps = self.mass / (self.present * np.exp(self.covariates @ beta)).sum(axis=1)
        return np.array([steps[self.slot == t].sum() for t in range(self.n_times)])


def ordinary_risk_set(times, strata_of_times, data):
    inside = (data.entry[None, :] < times[:, None]) & (times[:, None] <= data.time[None, :])
    return inside & (strata_of_times[:, None] == data.stratum[None, :])


def uncensored_before(times, data, weights):
    """Times by rows: the Kaplan–Meier G(t−) of each row's censoring group, times its distribution of entry H(t−).

    Failures outlast tied censorings, unless nobody is left after them.
    """
    survival = np.ones((len(times), len(weights)), weights.dtype)
    for group in np.unique(data.censoring_group):
        members = data.censoring_group == group
        for u in np.unique(data.time[members & (data.event == 0)]):
            hazard = (
                weights[members & (data.event == 0) & (data.time == u)].sum()
                / weights[members & (data.entry < u) & (data.time >= u)].sum()
            )
            survival[np.ix_(times > u, members)] *= (1 - hazard) * (u < data.time[members].max())
        for u in np.unique(data.entry[members])[1:]:
            entering = weights[members & (data.entry == u)].sum()
            survival[np.ix_(times <= u, members)] *= (
                1 - entering / weights[members & (data.entry <= u) & (data.time > u)].sum()
            )
    return survival


def subdistribution_risk_set(times, strata_of_times, data, share, weights, censoring_time=None):
    after = (data.time[None, :] < times[:, None]) & (data.event != 0) & (strata_of_times[:, None] == data.stratum)
    if censoring_time is None:
        uncensored = uncensored_before(np.r_[times, data.time], data, weights)
        staying = uncensored[: len(times)] / np.diag(uncensored[len(times) :])
    else:
        staying = times[:, None] <= censoring_time
    return ordinary_risk_set(times, strata_of_times, data) + after * (1 - share) * staying


def incidence(jumps, method):
    """Causes by times, from the causes-by-times jumps of the hazards."""
    surviving, columns = 1.0, []
    for step in jumps.T:
        total = step.sum()
        if method == "exponential":
            columns.append(surviving * (1 - np.exp(-total)) * step / total)
        else:
            columns.append(surviving * step)
        surviving = surviving * (1 - total if method == "product-limit" else np.exp(-total))
    return np.cumsum(columns, axis=0).T
