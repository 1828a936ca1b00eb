"""Drop-out that depends on a covariate: every estimator that weights for censoring, with and without a model for it."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, special

import cpkit
from benchmarks.studies.measures import coefficients
from benchmarks.studies.runner import Cell, Outcome, Outcomes

HORIZON = 1.0
EFFECTS = {"x": 0.5, "arm": -0.4}  # in Fine and Gray's model of the first cause
FIRST_CAUSE = 0.45  # the chance of ever failing of it, at covariates of zero


def risk(time: float, x: NDArray, arm: NDArray | int) -> NDArray:
    """The cumulative incidence of the first cause."""
    return 1 - (1 + FIRST_CAUSE * np.expm1(-time)) ** np.exp(EFFECTS["x"] * x + EFFECTS["arm"] * arm)


def simulate(n: int, dependence: float, random_state: np.random.Generator) -> pd.DataFrame:
    """The log rate of drop-out rises by `dependence` with x, which confounds the arm. 30% of causes are unknown."""
    rng = random_state
    x = rng.uniform(-np.sqrt(3), np.sqrt(3), n)
    arm = 1 * (rng.random(n) < special.expit(0.5 * x))
    chance = rng.random(n)
    is_first = chance < risk(np.inf, x, arm)
    baseline = 1 - (1 - chance * is_first) ** np.exp(-EFFECTS["x"] * x - EFFECTS["arm"] * arm)
    failure = np.where(is_first, -np.log1p(-baseline / FIRST_CAUSE), rng.exponential(np.exp(-0.5 * x)))
    censoring = np.minimum(rng.exponential(2.5 * np.exp(-dependence * x)), 2.5)
    event = np.where(failure <= censoring, 2.0 - is_first, 0.0)
    event[(event > 0) & (rng.random(n) < special.expit(0.3 * x - 0.87))] = np.nan
    return pd.DataFrame({"time": np.minimum(failure, censoring), "event": event, "x": x, "arm": arm})


@cache
def population() -> tuple[NDArray, NDArray, NDArray]:
    """A fine grid of x and the arm, with each point's probability."""
    x = np.tile((np.arange(2000) + 0.5) / 1000 - 1, 2) * np.sqrt(3)
    arm = np.repeat([0, 1], 2000)
    return x, arm, special.expit(0.5 * x * (2 * arm - 1)) / 2000


@cache
def log_odds() -> dict[tuple[int, str], float]:
    """The root of the population's equations at the horizon."""
    x, arm, weights = population()
    terms = np.array([np.ones(len(x)), x, arm])
    root = optimize.fsolve(
        lambda beta: terms @ (weights * (risk(HORIZON, x, arm) - special.expit(beta @ terms))), [0, 0, 0]
    )
    return {(1, name): value for name, value in zip(["Intercept", "x", "arm"], root)}


@cache
def measures() -> dict[str, float]:
    """The population's measures of the true risks."""
    x, arm, weights = population()
    order = np.argsort(risk(HORIZON, x, arm))
    risks, weights = risk(HORIZON, x, arm)[order], weights[order]
    cases, controls = weights * risks, weights * (1 - risks)
    auc = cases @ (controls.cumsum() - controls / 2) / (cases.sum() * controls.sum())
    return {"brier": weights @ (risks * (1 - risks)), "auc": auc, "observed/expected": 1, "calibration slope": 1}


def outcome(row: pd.Series, truth: float) -> Outcome:
    return Outcome(row["estimate"], truth, row["se"], covered=row["lower"] <= truth <= row["upper"])


def fine_gray(df: pd.DataFrame, seed: int, **options: str) -> Outcomes:
    model = cpkit.FineGrayFitter().fit(df, event_of_interest=1, **options)
    return coefficients(model, {(1, name): value for name, value in EFFECTS.items()})


def horizon(df: pd.DataFrame, seed: int, **options: str) -> Outcomes:
    return coefficients(
        cpkit.HorizonRegressionFitter(horizon=HORIZON).fit(df, event_of_interest=1, **options), log_odds()
    )


def validation(df: pd.DataFrame, seed: int, **options: str) -> Outcomes:
    summary = cpkit.validate(risk(HORIZON, df.x, df.arm).rename("m"), df, times=HORIZON, cause=1, **options).summary
    return {name: outcome(summary.loc["m", HORIZON, name], truth) for name, truth in measures().items()}


def curves(df: pd.DataFrame, seed: int, adjustment: str | None, **options: str) -> Outcomes:
    model = cpkit.GroupIncidenceFitter(adjustment=adjustment).fit(df, group_col="arm", **options)
    x, arm, weights = population()
    truths = [
        np.average(risk(HORIZON, x, own), weights=weights * (adjustment is not None or arm == own)) for own in (0, 1)
    ]
    return {
        "risk": outcome(model.cif(0, 1).at(HORIZON).iloc[0], truths[0]),
        "difference": outcome(model.contrast(1, 1).at(HORIZON).iloc[0], truths[1] - truths[0]),
    }


ESTIMATORS: dict[str, Callable[..., Outcomes]] = {
    "Fine–Gray": fine_gray,
    "horizon": horizon,
    "validate": validation,
    "crude curves": partial(curves, adjustment=None),
    "weighted curves": partial(curves, adjustment="weighting"),
    "doubly robust curves": partial(curves, adjustment="doubly-robust"),
}


def coverage() -> list[Cell]:
    dependent = "Drop-out depends on x; n=1000; 30% unknown", partial(simulate, 1000, 1.0)
    independent = "Independent drop-out; n=1000; 30% unknown", partial(simulate, 1000, 0.0)
    cells = []
    for name, analyse in ESTIMATORS.items():
        modelled = partial(analyse, censoring_formula="x")
        cells.append(Cell(dependent[0], f"{name}, modelled", dependent[1], modelled, 400 if "curves" in name else 1000))
        cells.append(Cell(dependent[0], f"{name}, default", dependent[1], analyse, runs=100))
        if name != "crude curves":  # which have no terms to check
            cells.append(Cell(independent[0], f"{name}, default", independent[1], analyse, runs=300))
    return cells
