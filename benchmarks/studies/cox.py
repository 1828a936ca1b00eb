"""Cause-specific Cox models, on the designs of Bakoyannis, Zhang and Yiannoutsos."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

import cpkit
from benchmarks.studies.measures import Truth, bands, coefficients, pointwise
from benchmarks.studies.runner import RUNS, Cell, Outcome, Outcomes
from cpkit.datasets import simulate_bakoyannis

BETA = {(1, "z1"): -0.5, (1, "z2"): 0.0, (2, "z1"): 0.0, (2, "z2"): -0.5}
# The paper does not say so, but its standard errors are those of each cause on its own covariate alone.
MODEL = {1: "z1", 2: "z2"}
BASELINE = {"z1": 0, "z2": 0}
TIMES = [0.2, 0.4, 0.8, 1.6]
LINEAR = "time + z1 + z2"
# Little, some and much missingness: the intercept of its model, and the percent unknown by scenario.
INTERCEPTS = (0.7, -0.2, -0.8)
UNKNOWN = {1: (25, 44, 56), 2: (27, 46, 59)}


def cell(scenario: int, n: int, level: int, method: str, analyse: Any, runs: int = RUNS) -> Cell:
    design = f"Bakoyannis scenario {scenario}; n={n}; {UNKNOWN[scenario][level]}% unknown"
    simulate = partial(simulate_bakoyannis, n, scenario, missingness=(INTERCEPTS[level], 1, -1, 1))
    return Cell(design, method, simulate, analyse, runs)


def true_hazard(times: NDArray) -> NDArray:
    """The cumulative hazard of cause 1 at baseline."""
    return times


def true_incidence(scenario: int, times: NDArray) -> NDArray:
    """At baseline cause 1 has hazard 1, so its incidence is the area under the survival curve."""

    def survival(t: NDArray) -> NDArray:
        return np.exp(-t - (np.exp(-0.5) * np.expm1(0.2 * t) / 0.2 if scenario == 1 else np.sqrt(t / 2)))

    grid = 2 * np.linspace(0, 1, 1001) ** 2
    return np.interp(times, grid, cumulative_trapezoid(survival(grid), grid, initial=0))


def papers_range(curve: Any, n: int) -> dict[str, float]:
    """The times at which c = σ² / (1 + σ²) lies in [0.1, 0.9], with σ² = n × variance."""
    variance = n * curve.at()["se"] ** 2
    times = variance.index[(variance / (1 + variance)).between(0.1, 0.9)]
    return {"t_min": times[0], "t_max": times[-1]}


def mpple(df: pd.DataFrame, seed: int, *, scenario: int, curves: bool, cause_formula: str) -> Outcomes:
    """Follow the paper in everything."""
    fitter = cpkit.MissingCauseCoxFitter(cif_method="plug-in", small_sample=False)
    fit = fitter.fit(df, formula=MODEL, cause_formula=cause_formula)
    outcomes = coefficients(fit, BETA)
    if curves:
        truths: dict[str, Truth] = {"hazard": true_hazard, "incidence": partial(true_incidence, scenario)}
        for (name, truth), curve in zip(truths.items(), [fit.cumulative_hazard(BASELINE, 1), fit.cif(BASELINE, 1)]):
            limits = papers_range(curve, len(df))
            outcomes |= pointwise(name, curve, truth, TIMES) | bands(name, curve, truth, seed, **limits)
    return outcomes


def rival(df: pd.DataFrame, seed: int, *, method: str, bootstrap: bool = False, **formulas: Any) -> Outcomes:
    options: dict[str, Any] = {"n_imputations": 5, "random_state": seed} if method == "imputation" else {}
    fit = cpkit.MissingCauseCoxFitter(method=method, small_sample=False, **options).fit(df, **formulas)
    if bootstrap:
        row = cpkit.bootstrap(fit, df, n_bootstrap=100, random_state=seed).summary.loc[1, "z1"]
        return {"beta[1, z1]": Outcome(row["estimate"], BETA[1, "z1"], row["se"])}
    return coefficients(fit, BETA)


RIVALS = {
    "AIPW": partial(rival, method="aipw", formula=MODEL, cause_formula=LINEAR, missingness_formula=LINEAR),
    "MI(5)": partial(rival, method="imputation", formula=MODEL, cause_formula=LINEAR),
}


def tables() -> list[Cell]:
    """Tables 1 and 2 of the paper, and 4 to 13 of its preprint."""
    cells = []
    for scenario, n, level in product((1, 2), (200, 400, 2000), range(3)):
        proposed = partial(mpple, scenario=scenario, curves=n < 2000)
        methods = {"MPPLE": partial(proposed, cause_formula=LINEAR), **RIVALS}
        if n < 2000:
            methods["MPPLE without z2"] = partial(proposed, cause_formula="time + z1")
        cells += [cell(scenario, n, level, *method) for method in methods.items()]
    return cells


def double_robustness() -> list[Cell]:
    """A wrong model leaves out both covariates. The last three cells show that this does harm."""
    aipw = partial(rival, method="aipw")
    methods = {
        "AIPW; wrong cause model": partial(aipw, cause_formula="time", missingness_formula=LINEAR),
        "AIPW; wrong missingness model": partial(aipw, cause_formula=LINEAR, missingness_formula="time"),
        "AIPW; both wrong": partial(aipw, cause_formula="time", missingness_formula="time"),
        "MPPLE; wrong cause model": partial(rival, method="mpple", cause_formula="time"),
        "IPW; wrong missingness model": partial(rival, method="ipw", missingness_formula="time"),
    }
    return [cell(1, 400, 1, *method) for method in methods.items()]


def bootstrapped() -> list[Cell]:
    """The paper's standard errors for its rivals, where the sandwich is furthest from them. A run is 100 fits."""
    return [cell(1, 200, 2, f"{name}; bootstrap", partial(fit, bootstrap=True), 100) for name, fit in RIVALS.items()]
