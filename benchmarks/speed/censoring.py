"""What the check of the censoring weights adds to a fit, and what a model for censoring does."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import cpkit
from benchmarks.speed.data import cohort
from benchmarks.speed.measure import Row, costlier, timed
from cpkit.exceptions import CpkitWarning


def followed(n: int, dependence: float) -> pd.DataFrame:
    """A cohort with an arm, and with more drop-out, whose log rate rises by `dependence` with x0."""
    df = cohort(n)
    rng = np.random.default_rng(3)
    leaving = rng.exponential(4 * np.exp(-dependence * df.x0))
    arm = 1 * (rng.logistic(size=n) < 0.5 * df.x1)
    return df.assign(event=df.event.where(df.time < leaving, 0), time=np.minimum(df.time, leaving), arm=arm)


def fine_gray(df: pd.DataFrame, **options: Any) -> object:
    return cpkit.FineGrayFitter().fit(df, event_of_interest=1, **options).summary


def horizon(df: pd.DataFrame, **options: Any) -> object:
    return cpkit.HorizonRegressionFitter(horizon=1).fit(df, event_of_interest=1, **options).summary


def validate(df: pd.DataFrame, **options: Any) -> object:
    return cpkit.validate(1 / (1 + np.exp(1 - df.x0)), df, times=1, cause=1, **options).summary


def weighted(df: pd.DataFrame, **options: Any) -> object:
    return cpkit.GroupIncidenceFitter(adjustment="weighting").fit(df, group_col="arm", **options).contrast(1, 1).at(1)


# Each estimator, and the most plain fits that it may cost with a model for censoring.
WORKS: dict[str, tuple[Callable[..., object], float]] = {
    "Fine–Gray": (fine_gray, 15),
    "Regression at a horizon": (horizon, 2),
    "`validate`": (validate, 2),
    "Weighted curves": (weighted, 15),
}


def censoring_suite(n: int = 50_000) -> Iterator[Row]:
    independent, dependent, small = followed(n, 0.0), followed(n, 0.5), followed(n // 10, 0.5)
    with warnings.catch_warnings(action="ignore", category=CpkitWarning):
        for name, (work, limit) in WORKS.items():
            for df, finding, target in (independent, "finds nothing", 1.2), (dependent, "finds dependence", 3):
                plain = timed(partial(work, df, censoring_formula="1"))
                checked = timed(partial(work, df))
                yield costlier(
                    f"{name}, whose check of censoring {finding}, {n:,} rows", checked, "Unchecked", plain, target
                )
            modelled, fewer = (timed(partial(work, df, censoring_formula="x0 + x1")) for df in (dependent, small))
            yield costlier(f"{name} with `censoring_formula`, {n:,} rows", modelled, "Unchecked", plain, limit)
            yield costlier(f"{name} with `censoring_formula`, {n:,} rows", modelled, f"{n // 10:,} rows", fewer, 15)
