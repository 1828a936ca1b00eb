"""A new estimator: the incidence of cause 1 had everyone, or no one, been treated, by propensity weighting."""

import autograd.numpy as np
import pandas as pd

from cpkit import CountingProcess, Curve, Martingale, WeightedRiskSet


def weighted_incidence(df, weights=None):
    """The untreated and the treated curve. Their errors include the propensity model's influence."""
    treated, x = df.treated.to_numpy(), np.column_stack([np.ones(len(df)), df.severity])
    events = np.column_stack([df.event == 1, df.event == 2])
    process = CountingProcess(df.time, events, strata=treated, weights=weights)

    def propensity(gamma):
        return 1 / (1 + np.exp(-np.dot(x, gamma)))

    logistic = process.solve(lambda gamma: x * (treated - propensity(gamma))[:, None], np.zeros(2))
    process = process.with_estimated_weights(lambda gamma: 1 / np.abs(1 - treated - propensity(gamma)), *logistic)
    cause, overall = Martingale(WeightedRiskSet(process), cause=0), Martingale(WeightedRiskSet(process))

    curves = []
    for arm in (0, 1):
        # Aalen–Johansen: F = Σ S(t−)·dΛ₁, with its influence by the product rule.
        survival, through_survival = overall.product_limit(stratum=arm)
        before, jumps = np.append(1, survival[:-1]), cause.hazard[process.span(arm)]
        influence = cause.cumulative_hazard(stratum=arm)[1].integrate(before) + through_survival.accumulate(
            before=jumps
        )
        label = ("untreated", "treated")[arm]
        curves.append(Curve(np.cumsum(before * jumps), influence, scale="log-log", label=label))
    return curves


def simulate(n, seed=0):
    """The sicker are treated more often, and the treatment does nothing."""
    rng = np.random.default_rng(seed)
    severity = rng.normal(size=n)
    treated = (rng.logistic(size=n) < severity).astype(int)
    times = np.array([rng.uniform(1, 3, n), rng.exponential(2 * np.exp(-0.7 * severity)), rng.exponential(4, n)])
    time = np.ceil(20 * times.min(axis=0)) / 20
    return pd.DataFrame({"time": time, "event": times.argmin(axis=0), "treated": treated, "severity": severity})


if __name__ == "__main__":
    untreated, treated = weighted_incidence(simulate(2000))
    difference = treated - untreated
    print("Risk difference:", difference.at([0.5, 1, 2]).round(3), sep="\n")
    print("Its 95% band, at some times:", difference.band().iloc[::10].round(3), sep="\n")
