"""Regression at a horizon, on a million rows."""

from collections.abc import Iterator

from benchmarks.speed.data import cohort
from benchmarks.speed.measure import Row, process_memory
from cpkit import HorizonRegressionFitter


def fit(n: int) -> None:
    HorizonRegressionFitter(horizon=1).fit(cohort(n)).summary  # noqa: B018


def horizon_suite() -> Iterator[Row]:
    yield process_memory("Regression at a horizon, both causes with errors, 1,000,000 rows", fit, 1_000_000, target=1)
