"""The results that a paper adds to its main tables: subgroups, crude ratios, rates, and times to an incidence."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import optimize

import cpkit
from benchmarks.studies.measures import rejection
from benchmarks.studies.runner import Cell, Outcome, Outcomes

FOLLOW_UP = 3.0  # censoring is uniform up to this time
ARM = -0.5  # the log hazard ratio of cause 1, in every subgroup


def _observed(hazards: np.ndarray, log_odds_unknown: np.ndarray | float, rng: np.random.Generator) -> pd.DataFrame:
    """The times and recorded causes, under constant hazards of shape (causes, rows)."""
    n = hazards.shape[1]
    times = np.array([rng.uniform(0, FOLLOW_UP, n), *rng.exponential(1 / hazards)])
    event = times.argmin(axis=0).astype(float)
    event[(event > 0) & (rng.logistic(size=n) < log_odds_unknown)] = np.nan
    return pd.DataFrame({"time": times.min(axis=0), "event": event})


def _scored(row: pd.Series, truth: float, estimate: str = "estimate") -> Outcome:
    return Outcome(row[estimate], truth, row["se"], row["lower"] <= truth <= row["upper"])


# --- Subgroups and crude ratios


def trial(n: int, random_state: np.random.Generator) -> pd.DataFrame:
    """The arm has one effect on cause 1, but its effect on cause 2 differs by stage. About 40% are unknown."""
    rng = random_state
    arm = rng.integers(2, size=n)
    stage = rng.choice(3, size=n, p=[0.5, 0.3, 0.2])
    x = rng.normal(size=n)
    hazards = 0.5 * np.exp([ARM * arm + 0.2 * stage + 0.7 * x, arm * (stage - 1) - 0.7 * x])
    return _observed(hazards, x + 0.5 * arm - 0.7, rng).assign(arm=arm, stage=stage, x=x)


def subgroups(df: pd.DataFrame, seed: int, **options: str) -> Outcomes:
    model = cpkit.MissingCauseCoxFitter().fit(df, formula="arm + x", event_of_interest=1, **options)
    rows = cpkit.subgroup_effects(model, df, "arm", "stage").summary.loc["stage"].xs(1, level="exposure")
    outcomes = {f"ratio in stage {stage}": _scored(row, np.exp(ARM)) for stage, row in rows.iterrows()}
    return outcomes | rejection(rows["p for interaction"].iloc[0], "interaction")


@cache
def crude_coefficient() -> float:
    """The limit of the arm's crude coefficient when every cause is known, by solving the population's score."""
    nodes, chances = np.polynomial.hermite_e.hermegauss(40)
    arm, stage, x = (each.ravel() for each in np.meshgrid([0, 1], [0, 1, 2], nodes, indexing="ij"))
    chances = np.array([0.5, 0.3, 0.2])[stage] * np.tile(chances, 6)
    hazards = 0.5 * np.exp([ARM * arm + 0.2 * stage + 0.7 * x, arm * (stage - 1) - 0.7 * x])
    times = (np.arange(3000) + 0.5)[:, None] * FOLLOW_UP / 3000
    at_risk = chances * np.exp(-times * hazards.sum(axis=0)) * (1 - times / FOLLOW_UP)

    def score(beta: float) -> float:
        risks = at_risk * np.exp(beta * arm)
        return float((at_risk * hazards[0] * (arm - (risks @ arm / risks.sum(axis=1))[:, None])).sum())

    return optimize.brentq(score, -2, 2)


def crude(df: pd.DataFrame, seed: int) -> Outcomes:
    """The arm's crude coefficient from `univariable`, and from a fit that knows of no other covariate."""
    fitter = partial(cpkit.MissingCauseCoxFitter().fit, df, event_of_interest=1)
    summaries = {"univariable": cpkit.univariable(fitter(formula="arm + x"), df).summary}
    summaries["fitted alone"] = fitter(formula="arm").summary
    names = {"coef": "estimate", "se(coef)": "se", "coef lower 95%": "lower", "coef upper 95%": "upper"}
    return {name: _scored(own.loc[1, "arm"].rename(names), crude_coefficient()) for name, own in summaries.items()}


# --- A ratio over time


def waning(n: int, random_state: np.random.Generator) -> pd.DataFrame:
    """Cause 1 has the hazard 0.5·exp(arm·(t − 1)), and cause 2 the hazard 0.4."""
    rng = random_state
    arm = rng.integers(2, size=n)
    first = rng.exponential(2, n)
    first = np.where(arm == 1, np.log1p(np.e * first), first)
    times = np.array([rng.uniform(0, FOLLOW_UP, n), first, rng.exponential(2.5, n)])
    event = times.argmin(axis=0).astype(float)
    event[(event > 0) & (rng.logistic(size=n) < 0.5 * arm - 0.7)] = np.nan
    return pd.DataFrame({"time": times.min(axis=0), "event": event, "arm": arm})


def over_time(df: pd.DataFrame, seed: int) -> Outcomes:
    model = cpkit.MissingCauseCoxFitter().fit(df, event_of_interest=1, time_interactions={"arm": "t"})
    rows = model.contrast({"arm": 1}, {"arm": 0}, time=[0.25, 1.5]).loc[0]
    return {f"ratio at {time:g}": _scored(row, np.exp(time - 1)) for time, row in rows.iterrows()}


# --- Rates, and times to an incidence

RATES = np.array([[0.4, 0.3], [0.02, 0.3], [0.08, 0.3]])  # of each cause (across) in each group (down)


def cohort(n: int, random_state: np.random.Generator) -> pd.DataFrame:
    """Constant hazards in three groups, with about 35% of causes unknown."""
    group = np.arange(n) % 3
    return _observed(RATES[group].T, -0.6, random_state).assign(group=group)


def clinics(n: int, random_state: np.random.Generator) -> pd.DataFrame:
    """Twelve clinics a group, each with a frailty, and a sample that is weighted back to them. Entry is delayed."""
    rng = random_state
    clinic = np.arange(n) % 36
    df = _observed(RATES[clinic % 3].T * rng.gamma(4, 1 / 4, 36)[clinic], -0.6, rng)
    entry = rng.uniform(0, 1, n)
    return df.assign(time=df.time + entry, entry=entry, group=clinic % 3, clinic=clinic, w=rng.uniform(0.5, 3, n))


@cache
def clinics_factors() -> np.ndarray:
    """Each group's rates in `clinics` over its `RATES`: the mean frailty of its person-time."""
    times = (np.arange(3000) + 0.5) * FOLLOW_UP / 3000
    base = 1 + np.outer(RATES.sum(axis=1), times) / 4
    followed = 1 - times / FOLLOW_UP
    return (base**-5 @ followed) / (base**-4 @ followed)


def rates(df: pd.DataFrame, seed: int, **options: str) -> Outcomes:
    model = cpkit.GroupIncidenceFitter().fit(df, group_col="group", **options)
    truth = RATES[:, 0] * (clinics_factors() if options else 1)
    rows = model.rates(per=1, cause=1).xs(1, level="cause")
    outcomes = {f"rate in group {group}": _scored(row, truth[group], "rate") for group, row in rows.iterrows()}
    if options:
        return outcomes

    # The incidence is (a / (a + b))·(1 − exp(−(a + b)·t)). A limit may be infinite, so only the coverage is kept.
    own, total = RATES[0, 0], RATES[0].sum()
    for level, (_, lower, upper) in model.cif(0, 1).time_to([0.1, 0.3]).iterrows():
        outcomes[f"time to {level:g}"] = Outcome(covered=lower <= -np.log1p(-level * total / own) / total <= upper)
    return outcomes


def coverage() -> list[Cell]:
    stages = "Three subgroups; n=600; 40% unknown", partial(trial, 600)
    design = {"cluster_col": "clinic", "weights_col": "w", "entry_col": "entry"}
    return [
        Cell(stages[0], "subgroups", stages[1], subgroups),
        Cell(stages[0], "subgroups, with a cause formula", stages[1], partial(subgroups, cause_formula="arm + x")),
        Cell("Three subgroups; n=2000; 40% unknown", "crude ratios", partial(trial, 2000), crude, runs=500),
        Cell("A waning effect; n=400; 40% unknown", "ratio over time", partial(waning, 400), over_time),
        Cell("Three groups of 100; 35% unknown", "rates and times", partial(cohort, 300), rates),
        Cell("Three groups of 12 clinics; 35% unknown", "rates", partial(clinics, 1080), partial(rates, **design)),
    ]
