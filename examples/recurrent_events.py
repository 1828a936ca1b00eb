"""A new estimator: the mean number of recurrent events before death, as Ghosh and Lin define it."""

import numpy as np
import pandas as pd

from cpkit import CountingProcess, Curve, Martingale, WeightedRiskSet


def mean_events(df, weights=None):
    """Σ S(t−)·dR(t), where R is the rate among the living. Each row ends in an event, a death or a censoring."""
    ends = np.column_stack([df.end == "event", df.end == "death"])
    risk_set = WeightedRiskSet(CountingProcess(df.stop, ends, entry=df.start, subjects=df.id, weights=weights))
    survival, through_survival = Martingale(risk_set, cause=1).product_limit()
    events, alive = Martingale(risk_set, cause=0), np.append(1, survival[:-1])
    influence = events.cumulative_hazard()[1].integrate(alive) + through_survival.accumulate(before=events.hazard)
    return Curve(np.cumsum(alive * events.hazard), influence, scale="log", label="events")


def simulate(n, seed=0):
    """The frail have more events and die sooner, so that a subject's rows are far from independent."""
    rng = np.random.default_rng(seed)
    frailty = rng.gamma(2, 0.5, n)
    death, censoring = rng.exponential(4 / frailty), rng.uniform(1, 5, n)
    stop = np.minimum(death, censoring)
    ids = np.repeat(np.arange(n), rng.poisson(frailty * stop))
    events = pd.DataFrame({"id": ids, "stop": rng.uniform(0, stop[ids]), "end": "event"})
    last = pd.DataFrame({"id": range(n), "stop": stop, "end": np.where(death < censoring, "death", "censored")})
    df = pd.concat([events, last]).sort_values(["id", "stop"])
    return df.assign(start=df.groupby("id").stop.shift(fill_value=0))


if __name__ == "__main__":
    print("Mean number of events for each subject:", mean_events(simulate(1000)).at([1, 2, 4]).round(3), sep="\n")
