"""Adjusted curves of two groups, against a plain Cox fit."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.speed.data import PROFILE, cohort
from benchmarks.speed.measure import Row, costlier, timed
from cpkit import GroupIncidenceFitter, MissingCauseCoxFitter


def confounded(n: int) -> pd.DataFrame:
    df = cohort(n)
    return df.assign(arm=(np.random.default_rng(2).logistic(size=n) < 0.5 * (df.x0 - df.x1)).astype(int))


def plain(df: pd.DataFrame) -> None:
    MissingCauseCoxFitter().fit(df).cif(PROFILE | {"arm": 1}, 1).band()


def adjusted(df: pd.DataFrame, adjustment: str) -> None:
    GroupIncidenceFitter(adjustment=adjustment).fit(df, group_col="arm").contrast(1, 1).band()


def groups_suite(n: int = 100_000) -> Iterator[Row]:
    df = confounded(n)
    base = timed(partial(plain, df))
    for adjustment, name, target in (("weighting", "weighted", 5), ("doubly-robust", "doubly robust", 40)):
        work = f"Two {name} curves and the band of their difference, {n:,} rows"
        yield costlier(work, timed(partial(adjusted, df, adjustment)), "Cox fit and band", base, target)
