"""The cause model: strata of different shapes, and causes that are partly known or misrecorded."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import cpkit
from benchmarks.studies.measures import coefficients, pointwise, rejection
from benchmarks.studies.runner import Cell, Outcomes

EFFECTS = np.array([[0.5, -0.5], [-0.5, 0.0], [0.0, 0.5]])  # causes by covariates
SHAPES, TIMES, PROFILE = (0.7, 1.5), (0.3, 1.2), {"z1": 0, "z2": 0}
CHANCES = pd.DataFrame([[0.8, 0.2], [0.2, 0.8]], [1, 2], [1, 2])
VALIDATED = 200  # of each true cause
SET = 23


def race(rng: np.random.Generator, n: int, n_causes: int, shapes: NDArray | float = 1.0) -> pd.DataFrame:
    """Each cause has the cumulative hazard t/2 at the profile, but the first has t to the power of its shape."""
    z = np.array([rng.normal(size=n), rng.integers(2, size=n)])
    times = np.vstack([rng.uniform(0, 4, n), rng.exponential(2 * np.exp(-EFFECTS[:n_causes] @ z))])
    times[1] **= 1 / shapes
    return pd.DataFrame({"time": times.min(axis=0), "event": times.argmin(axis=0), "z1": z[0], "z2": z[1]})


def incidence(times: NDArray, cause: int, n_causes: int, shape: float = 1.0) -> NDArray:
    grid = np.outer(np.linspace(0, 1, 2001) ** 2, times)
    hazards = np.array([grid**shape, *[grid] * (n_causes - 1)]) / 2
    survival = np.exp(-hazards.sum(axis=0))
    return (np.diff(hazards[cause - 1], axis=0) * (survival[1:] + survival[:-1]) / 2).sum(axis=0)


def effects(model: cpkit.MissingCauseCoxFitter) -> Outcomes:
    return coefficients(model, {(j + 1, f"z{k + 1}"): value for (j, k), value in np.ndenumerate(EFFECTS)})


def stratified(n_strata: int, size: int, random_state: np.random.Generator) -> pd.DataFrame:
    stratum = np.arange(n_strata * size) % n_strata
    df = race(random_state, len(stratum), 2, np.take(SHAPES, stratum % 2)).assign(stratum=stratum)
    return df.assign(event=df.event.mask((df.event > 0) & (random_state.random(len(df)) < 0.5)))


def analyse_strata(df: pd.DataFrame, seed: int, cause_formula: str | None = None) -> Outcomes:
    model = cpkit.MissingCauseCoxFitter().fit(df, strata="stratum", cause_formula=cause_formula)
    outcomes = effects(model)
    for stratum, shape in enumerate(SHAPES):
        curve, truth = (
            model.cif(PROFILE | {"stratum": stratum}, 1),
            partial(incidence, cause=1, n_causes=2, shape=shape),
        )
        outcomes |= pointwise(f"incidence in stratum {stratum}", curve, truth, TIMES)
    return outcomes


def check_strata(df: pd.DataFrame, seed: int, cause_formula: str | None = None) -> Outcomes:
    model = cpkit.MissingCauseCoxFitter().fit(df, strata="stratum", cause_formula=cause_formula, cause_model="linear")
    return rejection(model.check_cause_model(n_draws=200, random_state=seed).summary["p"].min())


def strata() -> list[Cell]:
    few, many = (
        (f"{count} strata of {size} with two shapes; 50% unknown", partial(stratified, count, size))
        for count, size in ((2, 1000), (20, 60))
    )
    shared = {"cause_formula": "time + log(time) + z1 + z2 + C(stratum)"}
    return [
        *(Cell(design, "own time terms", data, analyse_strata, 1000) for design, data in (few, many)),
        Cell(few[0], "shared time terms", few[1], partial(analyse_strata, **shared), 200),
        *(Cell(design, "check of own time terms", data, check_strata, 300) for design, data in (few, many)),
        Cell(few[0], "check of shared time terms", few[1], partial(check_strata, **shared), 100),
    ]


def misrecorded(random_state: np.random.Generator) -> pd.DataFrame:
    df = race(random_state, 1000, 2)
    return df.assign(event=df.event.mask((df.event > 0) & (random_state.random(len(df)) < 0.2), 3 - df.event))


def masked(random_state: np.random.Generator) -> pd.DataFrame:
    df = race(random_state, 1000, 3)
    return df.assign(event=df.event.mask((df.event > 1) & (random_state.random(len(df)) < 0.4), SET))


def analyse_records(df: pd.DataFrame, seed: int, validated: int = 0, **options: object) -> Outcomes:
    if validated:
        options["misclassification"] = table = CHANCES.copy()
        table[:] = np.random.default_rng(seed).multinomial(validated, CHANCES)
    model = cpkit.MissingCauseCoxFitter().fit(df, **options)
    outcomes = effects(model)
    for cause in (1, 2):
        truth = partial(incidence, cause=cause, n_causes=len(model.causes_))
        outcomes |= pointwise(f"incidence of cause {cause}", model.cif(PROFILE, cause), truth, TIMES)
    return outcomes


def records() -> list[Cell]:
    wrong, vague = "n=1000; 20% misrecorded", "n=1000; 40% of two causes recorded as a set"
    return [
        Cell(wrong, "known chances", misrecorded, partial(analyse_records, misclassification=CHANCES), 2000),
        Cell(wrong, "validation counts", misrecorded, partial(analyse_records, validated=VALIDATED), 2000),
        Cell(wrong, "naive", misrecorded, analyse_records, 200),
        Cell(vague, "candidates", masked, partial(analyse_records, candidates={SET: [2, 3]}), 2000),
        Cell(vague, "naive", masked, partial(analyse_records, unknown=SET), 200),
    ]
