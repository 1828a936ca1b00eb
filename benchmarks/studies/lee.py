"""Nonparametric incidence and two-sample tests, on the designs of Lee, Dignam and Han."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import cpkit
from benchmarks.studies.measures import pointwise, rejection
from benchmarks.studies.runner import Cell, Outcomes
from cpkit.datasets import simulate_lee

# The missingness of configuration I, and of the configurations it is tested against (10% unknown).
ETA = {
    "20% unknown": (-1.38, 0),
    "30% unknown early": (-0.1, -1),
    "40% unknown early": (-0.1, -0.36),
    "30% unknown late": (-1.38, 0.56),
    "40% unknown late": (-1.38, 1.1),
}
OTHER_ETA = {"II": (-2.65, 0.5), "III": (-2.6, 0.5), "IV": (-2.68, 0.5)}
WRONG_MODEL = "np.log(1 + np.exp(-time))"


def true_incidence(times: NDArray) -> NDArray:
    return -2 / 3 * np.expm1(-times)


def two_samples(n: int, other: str, missingness: str, *, random_state: np.random.Generator) -> pd.DataFrame:
    size = random_state.binomial(n, 0.5)
    first = simulate_lee(size, "I", missingness=ETA[missingness], random_state=random_state)
    second = simulate_lee(n - size, other, missingness=OTHER_ETA[other], random_state=random_state)
    return pd.concat([first.assign(group=1), second.assign(group=2)], ignore_index=True)


def estimate(df: pd.DataFrame, seed: int, *, cause_formula: str | None = None, **options: Any) -> Outcomes:
    fitter = cpkit.ImputedAalenJohansenFitter(random_state=seed, small_sample=False, **options)
    curve = fitter.fit(df["time"], df["event"], 1, cause_formula=cause_formula).cif(1)
    return pointwise("incidence", curve, true_incidence, [0.7])


def test(df: pd.DataFrame, seed: int, **options: Any) -> Outcomes:
    options |= {"random_state": seed, "small_sample": False}
    return rejection(cpkit.statistics.pepe_test(df["time"], df["group"], df["event"], 1, **options).p_value)


def complete_cases(df: pd.DataFrame, seed: int, *, analyse: Any) -> Outcomes:
    return analyse(df.dropna(), seed, variance="martingale")


def methods(analyse: Any, right_model: str | dict[int, str], *, proper: bool) -> dict[str, Any]:
    """The rows of a pair of tables: under the right cause model, and under the wrong one."""
    rows = {"complete cases": partial(complete_cases, analyse=analyse)}
    for suffix, formula in [("", right_model), ("; wrong model", WRONG_MODEL)]:
        imputed = partial(analyse, cause_formula=formula)
        rows |= {f"m={m}{suffix}": partial(imputed, n_imputations=m, variance="martingale") for m in (1, 10)}
        if proper:
            rows[f"proper m=10{suffix}"] = partial(imputed, n_imputations=10, imputation="proper")
    return rows


def one_sample_cell(n: int, missingness: str, method: str, analyse: Any) -> Cell:
    simulate = partial(simulate_lee, n, missingness=ETA[missingness])
    return Cell(f"Lee I; n={n}; {missingness}", method, simulate, analyse)


def two_sample_cell(n: int, other: str, missingness: str, method: str, analyse: Any) -> Cell:
    simulate = partial(two_samples, n, other, missingness)
    return Cell(f"Lee I against {other}; n={n}; {missingness}", method, simulate, analyse)


def tables() -> list[Cell]:
    """Tables 1 to 4."""
    rows = methods(estimate, "time", proper=True)
    cells = [one_sample_cell(n, eta, *row) for n, eta, row in product((100, 300), ETA, rows.items())]
    for n, other, eta in product((200, 400), OTHER_ETA, ETA):
        right_model = {1: "time", 2: "time + np.log(time) + np.sqrt(time)" if other == "III" else "time"}
        cells += [two_sample_cell(n, other, eta, *row) for row in methods(test, right_model, proper=False).items()]
    return cells
