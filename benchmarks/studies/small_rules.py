"""The small-sample rule beside its rivals, on the Wald tests of a Cox model's true coefficients."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from benchmarks.studies.measures import rejection
from benchmarks.studies.runner import Cell, Outcomes
from benchmarks.studies.small import RARE, cox
from benchmarks.studies.small_designs import Design
from cpkit import MissingCauseCoxFitter
from cpkit.core import CountingProcess, InfluenceFunction, PartialLikelihood, WeightedRiskSet

DESIGNS = [cox(200, clusters=10, terms=4), cox(200, clusters=20, terms=4), cox(200, rate=RARE, terms=4)]
GROUPS = 25  # of rows that the jackknife deletes together, where there are no clusters


def _fit(time: NDArray, event: NDArray, x: NDArray, units: NDArray) -> tuple[NDArray, InfluenceFunction]:
    risk_set = WeightedRiskSet(CountingProcess(time, event, clusters=units))
    return PartialLikelihood(risk_set, 0, x).solve()


def _p_value(error: NDArray, table: NDArray, degrees: float) -> float:
    """Hotelling's test, under the covariance whose square root is a table of units by coefficients."""
    q, degrees = len(error), max(degrees, 1)
    statistic = error @ np.linalg.solve(table.T @ table, error)
    return special.fdtrc(q, degrees, statistic / q * degrees / (degrees + q - 1))


def _leverages(table: NDArray) -> NDArray:
    return (np.linalg.qr(table)[0] ** 2).sum(axis=1)


def rivals(df: pd.DataFrame, seed: int, *, design: Design) -> Outcomes:
    units = df["clinic"].to_numpy() if design.clusters else np.arange(len(df))
    data = df["time"].to_numpy(), df["event"].to_numpy() == 1, df[design.names].to_numpy(), units
    estimate, influence = _fit(*data)
    fit = MissingCauseCoxFitter().fit(df, cluster_col="clinic" if design.clusters else None)
    truth = design.effect * (np.array(design.names) == "x1")
    errors = estimate - truth
    table = pd.DataFrame(influence.to_array()).groupby(units).sum().to_numpy()
    inflated = table / np.sqrt(1 - _leverages(table))[:, None]
    groups = units % GROUPS
    count = groups.max() + 1
    deleted = np.array([_fit(*(column[groups != group] for column in data))[0] for group in range(count)])
    jackknife = (deleted - estimate) * np.sqrt((count - 1) / count)

    outcomes: Outcomes = {}
    for test, columns in {"treatment": [0], "covariate": [1], "joint": list(range(design.terms))}.items():
        q, own = len(columns), table[:, columns]
        nu = q * (q + 1) / 2 / (_leverages(own) ** 2).sum()
        rules = {
            "normal": (own, 1e8),
            "t on ν": (own, nu - q + 1),
            "t on 2ν": (own, 2 * nu - q + 1),
            "leverage": (inflated[:, columns], len(table) - q),
            "jackknife": (jackknife[:, columns], count - q),
        }
        for rule, variance in rules.items():
            outcomes |= rejection(_p_value(errors[columns], *variance), f"{rule}; {test}")
        terms = [(1, design.names[column]) for column in columns]
        outcomes |= rejection(fit.wald_test(terms, null=truth[columns]).p_value, f"cpkit; {test}")
    return outcomes


def comparison() -> list[Cell]:
    return [Cell(f"cox: {design}", "rival rules", design, partial(rivals, design=design), 500) for design in DESIGNS]
