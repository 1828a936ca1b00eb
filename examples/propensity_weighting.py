"""A new estimator: the incidence of cause 1 had everyone, or no one, been treated, by propensity weighting."""

import autograd.numpy as np
import pandas as pd

from cpkit import Curve, read_process
from cpkit.core import AalenJohansen


def weighted_incidence(df, **options):
    """The untreated and the treated curve. Their standard errors include the propensity model's influence."""
    process, _ = read_process(df, strata="treated", formula="severity", **options)
    treated, x = df.treated.to_numpy(), np.column_stack([np.ones(len(df)), df.severity])

    def propensity(gamma):
        return 1 / (1 + np.exp(-np.dot(x, gamma)))

    logistic = process.solve(lambda gamma: x * (treated - propensity(gamma))[:, None], np.zeros(2), given=[])
    process = process.with_estimated_weights(lambda gamma: 1 / np.abs(1 - treated - propensity(gamma)), *logistic)
    return [Curve(*AalenJohansen(process, arm).incidence(0), scale="log-log") for arm in (0, 1)]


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
