"""The level and the power of the sieve's check, and how often its fit warns of a misfit."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import cpkit
from benchmarks.studies.measures import rejection
from benchmarks.studies.runner import Cell, Outcome, Outcomes
from cpkit.datasets import simulate_park
from cpkit.exceptions import collected_warnings, warn_once_each


def simulate(n: int, *, change: float = 0.0, awkward: bool = False, random_state: np.random.Generator) -> pd.DataFrame:
    """Two causes with proportional subdistribution hazards, of which the second is rare, and ten visits by time 1.

    With a `change`, the log ratio of z1 for cause 1 at time t is 0.5 + change·log(t). An `awkward` cohort has late
    entry, clusters of two who share their chances, a z1 of 1 in only a tenth, and dropout that depends on z2.
    """
    rng = random_state
    clusters = np.arange(n) // 2 if awkward else np.arange(n)
    z1 = rng.binomial(1, 0.1 if awkward else 0.5, n)[clusters]
    z2 = rng.uniform(-1, 1, n)
    visits = np.arange(11) / 10
    first = -np.expm1(-0.4 * visits ** (1 + change * z1[:, None]) * np.exp(0.5 * z1 + 0.3 * z2)[:, None])
    second = -np.expm1(-0.1 * visits * np.exp(-0.3 * z1 + 0.3 * z2)[:, None])

    # Cause 1 takes the low end of a uniform number, and cause 2 the high end. A count of 11 means no failure.
    chance = rng.random(n)[clusters, None]
    counts = np.array([(first < chance).sum(axis=1), (second < 1 - chance).sum(axis=1)])
    found = counts.min(axis=0)
    entry = rng.integers(4, size=n) * awkward
    last = np.minimum(entry + rng.geometric(0.05 * np.exp(z2 * awkward)), 10)
    failed = found <= last
    df = pd.DataFrame({"z1": z1, "z2": z2, "entry": entry / 10, "cluster": clusters})
    df["lower"] = np.where(failed, found - 1, last) / 10
    df["upper"] = np.where(failed, found / 10, np.inf)
    df["event"] = failed * (1 + counts.argmin(axis=0))
    return df[found > entry]


def analyse(df: pd.DataFrame, seed: int, *, odds_rate: float = 0.0, **options: Any) -> Outcomes:
    with collected_warnings() as caught:
        model = cpkit.IntervalCensoredSieveFitter(odds_rate=odds_rate)
        model.fit(df, "lower", "upper", formula="z1 + z2", **options)
        p_values = model.check_assumptions(df, advice=False).summary["p"]
    warn_once_each(caught)
    outcomes = {"misfit warning": Outcome(rejected=any("expected failures differ" in str(each) for each in caught))}
    for (cause, name), p in p_values.items():
        outcomes |= rejection(p, f"cause {cause}; {name}")
    return outcomes


def cells() -> list[Cell]:
    park = partial(analyse, odds_rate=1, auxiliary="a")
    awkward = partial(analyse, entry_col="entry", cluster_col="cluster")
    right, wrong = "check of a right sieve", "check of a wrong sieve"
    return [
        Cell("Park; n=200", right, partial(simulate_park, 200), park, 400),
        Cell("Park; n=3000", right, partial(simulate_park, 3000), park, 200),
        Cell("Ten visits; n=800; awkward", right, partial(simulate, 800, awkward=True), awkward, 400),
        Cell("Ten visits; n=20000", right, partial(simulate, 20_000), analyse, 100),
        Cell("Ten visits; n=400; changing effect", wrong, partial(simulate, 400, change=0.7), analyse, 200),
        Cell("Ten visits; n=1600; changing effect", wrong, partial(simulate, 1600, change=0.7), analyse, 200),
    ]
