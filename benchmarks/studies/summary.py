"""Turn a cell's runs into figures, each with its Monte Carlo standard error."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from benchmarks.studies.runner import Cell

KEY = ["design", "method", "quantity", "statistic"]
# Relative variances are against this method, on the same data sets.
BASELINE = "MPPLE"


def summarise(cells: Iterable[Cell], records: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Give a row for each design, method, quantity and statistic."""
    runs = {
        (cell.design, cell.method, quantity): group.set_index("run")
        for cell, own in zip(cells, records)
        for quantity, group in own.groupby("quantity", sort=False)
    }
    rows = []
    for (design, method, quantity), own in runs.items():
        baseline = runs.get((design, BASELINE, quantity))
        for statistic, terms in _fit_terms(own) if quantity == "fit" else _terms(own, baseline):
            if terms.notna().any():
                figure = terms.mean(), terms.sem(), terms.count(), _commonest_message(own, statistic)
                rows.append((design, method, quantity, statistic, *figure))
    return pd.DataFrame(rows, columns=[*KEY, "value", "error", "runs", "message"])


def _commonest_message(runs: pd.DataFrame, statistic: str) -> str | None:
    column = {"success": "failure", "warned": "warning"}.get(statistic)
    return next(iter(runs[column].mode()), None) if column else None


def _fit_terms(runs: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    yield "success", runs["failure"].isna()
    yield "warned", runs["warning"].notna()
    yield "seconds", runs["seconds"]


def _terms(runs: pd.DataFrame, baseline: pd.DataFrame | None) -> Iterator[tuple[str, pd.Series]]:
    """Write each statistic as a mean over runs, by linearising where needed, so its error is a mean's."""
    yield "coverage", runs["covered"]
    yield "rejection", runs["rejected"]
    yield "width", runs.reindex(columns=["width"])["width"]
    if runs["truth"].isna().all():
        return
    error, squares = runs["estimate"] - runs["truth"], _squares(runs["estimate"])
    sd = np.sqrt(squares.mean())
    yield "mean", runs["estimate"]
    yield "bias", error
    yield "percent_bias", 100 * error / runs["truth"].replace(0, np.nan)
    yield "mse", error**2
    yield "variance", squares
    yield "sd", (sd + squares / sd) / 2
    yield "se", runs["se"]
    yield "estimated_variance", runs["se"] ** 2
    if baseline is not None and baseline is not runs:
        ours, theirs = map(_squares, runs["estimate"].align(baseline["estimate"], join="inner"))
        ratio = ours.mean() / theirs.mean()
        yield "relative_variance", ratio + (ours - ratio * theirs) / theirs.mean()


def _squares(x: pd.Series) -> pd.Series:
    """Give terms whose mean is the sample variance."""
    return (x - x.mean()) ** 2 * len(x) / (len(x) - 1)
