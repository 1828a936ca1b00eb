"""The cause model with many strata, and with causes that are partly known or misrecorded."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.speed.data import PROFILE, cohort
from benchmarks.speed.measure import Row, costlier, timed
from cpkit import MissingCauseCoxFitter


def fit(df: pd.DataFrame, **options: Any) -> MissingCauseCoxFitter:
    model = MissingCauseCoxFitter().fit(df, **options)
    model.summary  # noqa: B018
    return model


def band(df: pd.DataFrame, **options: Any) -> None:
    fit(df, **options).cif(PROFILE | {"stratum": 0}, 1).band()


def causes_suite(n: int = 100_000) -> Iterator[Row]:
    for size in (n // 2, 3 * n):
        df = cohort(size)
        ours = timed(partial(band, df.assign(stratum=np.arange(size) % 1000), strata="stratum"))
        work = f"Cox fit and band, 1,000 strata in the cause model too, {size:,} rows"
        yield costlier(work, ours, "no strata", timed(partial(band, df)), 5)

    chosen, df = np.random.default_rng(1).random(n), cohort(n, causes=3)
    masked = df.assign(event=df.event.mask((df.event > 1) & (chosen < 0.4), 23))
    ours, plain = timed(partial(fit, masked, candidates={23: [2, 3]})), timed(partial(fit, df))
    yield costlier(f"Cox fit with a set of candidates, {n:,} rows", ours, "no set", plain, 2)

    df, counts = cohort(n), pd.DataFrame([[160, 40], [40, 160]], [1, 2], [1, 2])
    wrong, plain = (
        df.assign(event=df.event.mask((df.event > 0) & (chosen < 0.2), 3 - df.event)),
        timed(partial(fit, df)),
    )
    for name, table in (("known chances", counts / 200), ("validation counts", counts)):
        ours = timed(partial(fit, wrong, misclassification=table))
        yield costlier(f"Cox fit with misrecorded causes, {name}, {n:,} rows", ours, "none misrecorded", plain, 2)


def selection_suite() -> Iterator[Row]:
    """What choosing the cause model's terms costs, in the first sample where it adds none, and the first with some."""
    for n, covariates in (1_000, 5), (100_000, 5), (2_000, 50), (50_000, 50):
        for has_gained in [False] if covariates == 5 else [False, True]:
            samples = (cohort(n, covariates=covariates, seed=seed) for seed in range(100))
            df = next(df for df in samples if bool(fit(df).cause_model_.added_terms) == has_gained)
            ours, linear = (timed(partial(fit, df, cause_model=name)) for name in ("auto", "linear"))
            gains = "gains a term" if has_gained else "gains no term"
            work = f"Cox fit whose cause model {gains}, {covariates} covariates, {n:,} rows"
            yield costlier(work, ours, '`cause_model="linear"`', linear, 1.15 if covariates == 5 else 2)
