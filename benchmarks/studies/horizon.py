"""Regression at a horizon, under every link."""

from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, special

import cpkit
from benchmarks.studies.measures import coefficients
from benchmarks.studies.runner import Cell, Outcomes

HORIZON = 1.0
MEANS = {"identity": lambda eta: eta, "log": np.exp, "logit": special.expit}
MODELS = [("incidence", "logit"), ("incidence", "identity"), ("incidence", "log"), ("time-lost", "identity")]


def rates(z1: NDArray, z2: NDArray) -> NDArray:
    return 0.5 * np.exp([0.5 * z1 - 0.5 * z2, 0.3 * z2 - 0.3 * z1])


def simulate(n: int, random_state: np.random.Generator) -> pd.DataFrame:
    """Constant hazards, a third censored, and 40% of causes unknown."""
    rng = random_state
    z1, z2 = rng.normal(size=n), rng.integers(2, size=n)
    times = np.array([rng.uniform(0, 3, n), *rng.exponential(1 / rates(z1, z2))])
    time, event = times.min(axis=0), times.argmin(axis=0).astype(float)
    event[(event > 0) & (rng.logistic(size=n) < 0.5 * time + 0.5 * z2 - 0.95)] = np.nan
    return pd.DataFrame({"time": time, "event": event, "z1": z1, "z2": z2})


@cache
def truth(outcome: str, link: str) -> dict[tuple[int, str], float]:
    """The root of the population's equations. No link is exactly right, as none would be in practice."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    x, weights = np.array([np.ones(120), np.tile(nodes, 2), np.repeat([0, 1], 60)]), np.tile(weights, 2)
    own, total = rates(*x[1:])[0], rates(*x[1:]).sum(axis=0)
    failed = -np.expm1(-total * HORIZON)
    mean = own / total * (failed if outcome == "incidence" else HORIZON - failed / total)
    root = optimize.fsolve(lambda beta: x @ (weights * (mean - MEANS[link](beta @ x))), np.zeros(3))
    return {(1, name): value for name, value in zip(["Intercept", "z1", "z2"], root)}


def analyse(df: pd.DataFrame, seed: int, *, outcome: str, link: str) -> Outcomes:
    model = cpkit.HorizonRegressionFitter(horizon=HORIZON, outcome=outcome, link=link)
    return coefficients(model.fit(df, event_of_interest=1), truth(outcome, link))


def coverage() -> list[Cell]:
    design, data = "Constant hazards; n=400; 40% unknown", partial(simulate, 400)
    return [Cell(design, f"{o}, {link}", data, partial(analyse, outcome=o, link=link)) for o, link in MODELS]
