"""The power of the tests that come with a Cox fit, at n = 400."""

from functools import partial

import numpy as np
import pandas as pd

import cpkit
from benchmarks.studies.cox import LINEAR, cell
from benchmarks.studies.measures import rejection
from benchmarks.studies.runner import Cell, Outcomes
from cpkit.datasets import simulate_bakoyannis

RUNS = 2000


Cox = partial(cpkit.MissingCauseCoxFitter, small_sample=False)


def contrasts(df: pd.DataFrame, seed: int) -> Outcomes:
    """Rotated, the covariates have effects (-0.25, -0.25) and (-0.25, 0.25) on the causes; noise has none."""
    noise = np.random.default_rng(seed).integers(2, size=len(df))
    rotated = df[["time", "event"]].assign(equal=df["z1"] + df["z2"], unequal=df["z1"] - df["z2"], noise=noise)
    fit = Cox().fit(rotated)
    profile = {"equal": 0.5, "unequal": 0.5, "noise": 0}  # z1 = 0.5 and z2 = 0
    with_z2 = profile | {"equal": 1.5, "unequal": -0.5}
    difference = fit.cif(with_z2, 2) - fit.cif(profile, 2)
    outcomes = rejection(fit.equal_effects_test("unequal").p_value, "equal effects; alternative")
    return outcomes | rejection(difference.test_zero(random_state=seed).p_value, "zero curve; alternative")


def linear_cause_model(df: pd.DataFrame, seed: int) -> Outcomes:
    fit = Cox().fit(df, cause_formula=LINEAR)
    return rejection(fit.check_cause_model(random_state=seed).summary["p"].min(), "cause model")


def crossing_hazards(*, random_state: np.random.Generator) -> pd.DataFrame:
    """Two groups whose hazards of cause 2 cross: those of scenarios 1 and 2."""
    groups = [simulate_bakoyannis(200, k, random_state=random_state).assign(group=k - 1) for k in (1, 2)]
    return pd.concat(groups, ignore_index=True)


def group_is_proportional(df: pd.DataFrame, seed: int) -> Outcomes:
    fit = Cox().fit(df, cause_formula="group * (time + np.log(time)) + z1 + z2")
    return rejection(fit.check_assumptions(df, advice=False, columns=[(2, "group")]).p_value, "proportional hazards")


def power() -> list[Cell]:
    return [
        cell(1, 400, 1, "contrasts", contrasts, RUNS),
        cell(2, 400, 1, "check of a linear cause model", linear_cause_model, RUNS),
        Cell(
            "Bakoyannis scenarios 1 and 2; n=400", "check of the group", crossing_hazards, group_is_proportional, RUNS
        ),
    ]
