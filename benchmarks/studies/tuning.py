"""Whether a penalty that is tuned by cross-validation predicts better than none, with many terms and unknown causes."""

from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.model_selection import GridSearchCV

import cpkit
from benchmarks.studies.runner import Cell, Outcome, Outcomes

TIME = 1.0
N_TERMS = 50
PENALIZERS = [0.006, 0.012, 0.025, 0.05, 0.1]


def covariates(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Normal terms, each pair of which has a correlation of 0.2."""
    x = np.sqrt(0.8) * rng.normal(size=(n, N_TERMS)) + np.sqrt(0.2) * rng.normal(size=(n, 1))
    return pd.DataFrame(x).add_prefix("x")


def rates(df: pd.DataFrame) -> NDArray:
    """Five terms act on the first cause, and three on the second."""
    first = 0.5 * df.x0 - 0.5 * df.x1 + 0.3 * (df.x2 + df.x3 - df.x4)
    second = 0.4 * (df.x1 + df.x5 - df.x6)
    return 0.22 * np.exp([first, second])


def simulate(n: int, random_state: np.random.Generator) -> pd.DataFrame:
    """Of 420 rows, about 100 fail of each cause. 30% of the causes are unknown, and more where x0 is high."""
    rng = random_state
    df = covariates(n, rng)
    times = np.array([rng.uniform(0, 3, n), *rng.exponential(1 / rates(df))])
    time, event = times.min(axis=0), times.argmin(axis=0).astype(float)
    event[(event > 0) & (rng.logistic(size=n) < 0.5 * df.x0 - 0.97)] = np.nan
    return df.assign(time=time, event=event)


@cache
def new_data() -> tuple[pd.DataFrame, NDArray]:
    """New rows, with their true risks of the first cause."""
    df = covariates(2_000, np.random.default_rng(0))
    own, total = rates(df)[0], rates(df).sum(axis=0)
    return df, own / total * -np.expm1(-total * TIME)


def brier(risks: NDArray) -> float:
    """The Brier score that some risks can expect on the new rows."""
    _, truth = new_data()
    return float(np.mean(truth * (1 - truth) + (risks - truth) ** 2))


def analyse(df: pd.DataFrame, seed: int) -> Outcomes:
    X, y = df.drop(columns=["time", "event"]), df[["time", "event"]]
    plain = cpkit.sklearn.RiskEstimator(cpkit.MissingCauseCoxFitter(l1_ratio=1), time=TIME, cause=1)
    tuned = GridSearchCV(plain, {"fitter__penalizer": PENALIZERS}, cv=5, error_score="raise")
    rows, truth = new_data()
    scores = {name: brier(model.fit(X, y).predict(rows)) for name, model in {"plain": plain, "tuned": tuned}.items()}
    outcomes = {f"Brier score, {name}": Outcome(score, truth=brier(truth)) for name, score in scores.items()}
    return outcomes | {"tuned is lower": Outcome(rejected=scores["tuned"] < scores["plain"])}


def lasso() -> list[Cell]:
    design = "50 terms; 100 failures of the cause; 30% unknown"
    return [Cell(design, "lasso by 5-fold cross-validation", partial(simulate, 420), analyse, runs=50)]
