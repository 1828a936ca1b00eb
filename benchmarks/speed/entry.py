"""Fine–Gray regression under delayed entry, and with a censoring distribution in each of many strata."""

from collections.abc import Iterator

import numpy as np

from benchmarks.speed.data import cohort
from benchmarks.speed.measure import Row, Timing, costlier, timed
from cpkit import FineGrayFitter


def entry_suite(n: int = 100_000) -> Iterator[Row]:
    df, rng = cohort(n), np.random.default_rng(0)
    entrants = cohort(2 * n).assign(entry=rng.uniform(-0.1, 0.5, 2 * n).clip(0))
    late = entrants.query("time > entry").head(n)

    def fit(data: object, **options: object) -> Timing:
        return timed(lambda: FineGrayFitter().fit(data, event_of_interest=1, **options).standard_errors_)

    yield costlier(f"Fine–Gray with delayed entry, {n:,} rows", fit(late, entry_col="entry"), "without", fit(df), 2)
    many, few = (fit(df.assign(centre=np.arange(n) // size), strata="centre") for size in (100, 1000))
    yield costlier(f"Fine–Gray in {n // 100:,} strata, each with its own censoring", many, f"{n // 1000:,}", few, 2)
