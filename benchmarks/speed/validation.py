"""Validation of predicted risks."""

from collections.abc import Iterator

import pandas as pd
from scipy import special

from benchmarks.speed.data import cohort
from benchmarks.speed.measure import Row, process_memory
from cpkit import validate


def with_risks(n: int, unknown: float) -> pd.DataFrame:
    df = cohort(n, unknown=unknown)
    return df.assign(risk=special.expit(0.3 * df.x2 - 0.3 * df.x1 - 1))


def scores(df: pd.DataFrame) -> pd.Series:
    return validate("risk", df, times=1, cause=1).summary["estimate"].iloc[:3]


def large(n: int) -> None:
    scores(with_risks(n, unknown=0.4))


def validation_suite() -> Iterator[Row]:
    yield process_memory("Validation, six measures with errors, 1,000,000 rows", large, 1_000_000, target=1)
