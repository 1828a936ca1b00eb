"""Subdistribution hazards, on the designs of Fine and Gray."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import cpkit
from benchmarks.studies.measures import coefficients, rejection
from benchmarks.studies.runner import Cell, Outcomes
from cpkit.datasets import simulate_fine_gray

BETA = {1: {(1, "z1"): 0.5, (1, "z2"): 0.5}, 2: {(1, "z1"): 1.0, (1, "z2"): -1.0}}
# The limits of censoring, by table and percent censored.
CENSORING: dict[int, dict[int, tuple[float, float] | None]] = {
    1: {0: None, 25: (1, 2), 46: (0.5, 1), 68: (0, 0.77)},
    2: {0: None, 23: (0.5, 1.7), 47: (0, 1.1), 71: (0, 0.4)},
}
# Table 3: the percent censored, the limits of censoring and the coefficient.
TESTS = [(18, (1, 2), 0), (56, (0, 1), 0), (18, (1, 2), 0.5), (57, (0, 1), 0.75)]


def fit(df: pd.DataFrame, **options: Any) -> Any:
    return cpkit.FineGrayFitter(small_sample=False).fit(df, event_of_interest=1, censored=0, **options)


def weighted(df: pd.DataFrame) -> Any:
    return fit(df.drop(columns="censoring_time"))


FITS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "weighted": weighted,
    "censoring-complete": partial(fit, censoring_time_col="censoring_time", robust=False),
}


def estimate(df: pd.DataFrame, seed: int, *, method: str, table: int) -> Outcomes:
    return coefficients(FITS[method](df), BETA[table])


def test(df: pd.DataFrame, seed: int, *, method: str) -> Outcomes:
    if method == "Gray":
        return rejection(cpkit.statistics.gray_test(df["time"], df["z1"], df["event"], 1, small_sample=False).p_value)
    return rejection(FITS[method](df).score_test().p_value)


def estimation_cell(table: int, percent: int, method: str) -> Cell:
    simulate = partial(simulate_fine_gray, 200, table, censoring=CENSORING[table][percent], censoring_time=True)
    design = f"Fine-Gray table {table}; n=200; {percent}% censored"
    return Cell(design, method, simulate, partial(estimate, method=method, table=table))


def tables() -> list[Cell]:
    """Tables 1 to 3. The weighted estimator is cpkit's default."""
    cells = [estimation_cell(t, percent, method) for t in CENSORING for percent in CENSORING[t] for method in FITS]
    for percent, limits, beta in TESTS:
        design = f"Fine-Gray table 3; n=200; {percent}% censored; beta={beta}"
        simulate = partial(simulate_fine_gray, 200, 3, coefficients=[beta], censoring=limits, censoring_time=True)
        cells += [Cell(design, method, simulate, partial(test, method=method), 2000) for method in [*FITS, "Gray"]]
    return cells
