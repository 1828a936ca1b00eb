"""Adjusted curves in a confounded design, with each model right and wrong."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import cpkit
from benchmarks.studies.measures import pointwise, rejection
from benchmarks.studies.runner import Cell, Outcomes

TIMES = (0.5, 1.5)
RIGHT, WRONG = "x1 + x2", "x2"
MODELS: dict[str, dict[str, Any]] = {
    "regression, right": {"formula": RIGHT},
    "weighting, right": {"formula": RIGHT},
    "doubly-robust, both right": {"formula": RIGHT},
    "doubly-robust, outcome model wrong": {"formula": WRONG, "propensity_formula": RIGHT},
    "doubly-robust, propensity model wrong": {"formula": RIGHT, "propensity_formula": WRONG},
    # As an auxiliary, the confounder stays in the cause model, so that only one model is wrong.
    "regression, wrong": {"formula": WRONG, "auxiliary": "x1"},
    "weighting, wrong": {"formula": WRONG, "auxiliary": "x1"},
}
FEWER_RUNS = {"doubly-robust, both right": 500, "regression, wrong": 200, "weighting, wrong": 200}


def rates(treated: Any, x1: NDArray, x2: NDArray) -> NDArray:
    return np.array([0.4 * np.exp(0.6 * x1 + 0.4 * x2 - 0.5 * treated), 0.3 * np.exp(0.2 * (x1 + treated) - 0.3 * x2)])


def simulate(n: int, random_state: np.random.Generator, arms: int = 2, effect: float = 1.0) -> pd.DataFrame:
    """Those at higher risk are treated more often. A third are censored, and 30% of causes are unknown."""
    rng = random_state
    x1, x2 = rng.normal(size=n), rng.integers(2, size=n)
    arm = (np.outer(np.linspace(0, 1, arms), 0.8 * x1 + 0.6 * x2 - 0.3) + rng.gumbel(size=(arms, n))).argmax(axis=0)
    times = np.array([rng.uniform(0, 4, n), *rng.exponential(1 / rates(effect * arm, x1, x2))])
    time, event = times.min(axis=0), times.argmin(axis=0).astype(float)
    event[(event > 0) & (rng.logistic(size=n) < 0.3 * time + 0.4 * (arm > 0) + 0.3 * x1 - 1.4)] = np.nan
    return pd.DataFrame({"time": time, "event": event, "arm": arm, "x1": x1, "x2": x2})


def incidence(arm: int, times: NDArray) -> NDArray:
    """Of the first cause, had everyone been in one arm."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    own, other = rates(arm, np.tile(nodes, 2), np.repeat([0, 1], 40))
    risks = -np.expm1(-np.outer(times, own + other)) * own / (own + other)
    return np.average(risks, axis=1, weights=np.tile(weights, 2))


def difference(times: NDArray) -> NDArray:
    return incidence(1, times) - incidence(0, times)


def analyse(df: pd.DataFrame, seed: int, *, method: str) -> Outcomes:
    model = cpkit.GroupIncidenceFitter(adjustment=method.partition(",")[0]).fit(df, group_col="arm", **MODELS[method])
    treated = pointwise("treated", model.cif(1, 1), partial(incidence, 1), TIMES)
    return treated | pointwise("difference", model.contrast(1, 1), difference, TIMES)


def size(df: pd.DataFrame, seed: int) -> Outcomes:
    model = cpkit.GroupIncidenceFitter(adjustment="weighting").fit(df, group_col="arm")
    return rejection(model.test(1, random_state=seed).p_value)


def coverage() -> list[Cell]:
    design, data = "Confounded; n=500; 30% unknown", partial(simulate, 500)
    cells = [
        Cell(design, method, data, partial(analyse, method=method), FEWER_RUNS.get(method, 2000)) for method in MODELS
    ]
    equal = partial(simulate, 500, arms=3, effect=0)
    return [*cells, Cell(f"{design}; 3 equal arms", "weighting", equal, size, 500)]
