"""The interval-censored sieve, on the design of Park, Bakoyannis, Zhang and Yiannoutsos."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import cpkit
from benchmarks.studies.measures import coefficients
from benchmarks.studies.runner import Cell, Outcomes
from cpkit.datasets import simulate_park

BETA = {(1, "z1"): 0.5, (1, "z2"): -0.3, (2, "z1"): -0.5, (2, "z2"): 0.3}
INTERCEPTS = {30: 0.6, 50: -0.35}  # Of the missingness model, by percent unknown.
LINEAR = "upper + z1 + z2 + a"
PAPER: dict[str, Any] = {"sum_limit": "everywhere", "small_sample": False}


def analyse(df: pd.DataFrame, seed: int, *, options: dict[str, Any] | None = None, **first_stage: Any) -> Outcomes:
    fitter = cpkit.IntervalCensoredSieveFitter(odds_rate=1, random_state=seed, **options or {})
    return coefficients(fitter.fit(df, "lower", "upper", formula="z1 + z2", **first_stage), BETA)


METHODS = {
    "AIPW": partial(analyse, options=PAPER, auxiliary="a", cause_formula=LINEAR, missingness_formula=LINEAR),
    "MI(5)": partial(
        analyse, options=PAPER | {"method": "imputation", "n_imputations": 5}, auxiliary="a", cause_formula=LINEAR
    ),
    "complete cases": partial(analyse, options=PAPER | {"method": "complete-case"}),
    "defaults": partial(analyse, auxiliary="a"),
}


def cell(n: int, percent: int, method: str) -> Cell:
    simulate = partial(simulate_park, n, missingness=(INTERCEPTS[percent], 0.5, -0.5, 0.6, 0))
    return Cell(f"Park; n={n}; {percent}% unknown", method, simulate, METHODS[method])


def with_true_odds(n: int, *, random_state: np.random.Generator) -> pd.DataFrame:
    """Add a failure's true log odds of cause 1, given its interval and covariates.

    The paper's cause model is wrong. One that is linear in this column and in ``a`` is exactly right.
    """
    df = simulate_park(n, missingness=(0.9, 0.5, -0.5, 0.6, -0.5), random_state=random_state)
    bounds, ratio = df[["lower", "upper"]].to_numpy().T, np.exp(0.5 * df["z1"] - 0.3 * df["z2"]).to_numpy()

    def mass(final_odds: NDArray, rate: float) -> NDArray:
        odds = -final_odds * np.expm1(-rate * bounds)
        return np.diff(odds / (1 + odds), axis=0)[0]

    return df.assign(true_odds=np.log(mass(2 / 3 * ratio, 0.6) / mass(3 / 2 / ratio, 0.5)))


def tables() -> list[Cell]:
    """Table 1."""
    return [cell(*key) for key in product((200, 400), INTERCEPTS, ("AIPW", "MI(5)", "complete cases"))]


def calibration() -> list[Cell]:
    """Bias, coverage and convergence; then a wrong missingness model, under a right cause model or not."""
    cells = [cell(400, 30, method) for method in ("AIPW", "defaults", "complete cases")]
    cells += [cell(200, 50, method) for method in ("AIPW", "defaults")]
    wrong = partial(analyse, options=PAPER, missingness_formula="upper")
    right_cause = partial(wrong, auxiliary=["a", "true_odds"], cause_formula="true_odds + a")
    design, simulate = "Park; n=400; missingness depends on a", partial(with_true_odds, 400)
    return [
        *cells,
        Cell(design, "AIPW; wrong missingness model", simulate, right_cause),
        Cell(design, "AIPW; both wrong", simulate, partial(wrong, cause_formula="upper")),
    ]


def bootstrapped() -> list[Cell]:
    """The paper's standard errors for AIPW, where the sandwich is furthest from them. A run is 100 fits."""
    resampled = partial(METHODS["AIPW"], options=PAPER | {"variance": "bootstrap", "n_bootstrap": 100})
    return [replace(cell(200, 50, "AIPW"), method="AIPW; bootstrap", analyse=resampled, runs=50)]
