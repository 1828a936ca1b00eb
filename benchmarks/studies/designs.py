"""Study designs beyond the simple cohort, under cpkit's defaults and with 30% of causes unknown."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from benchmarks.studies.measures import coefficients, pointwise, rejection
from benchmarks.studies.runner import Cell, Outcomes
from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.statistics import gray_test

Generator = np.random.Generator
Model = Callable[..., pd.DataFrame]

EFFECTS = {(1, "z1"): 0.5, (1, "z2"): -0.5, (2, "z1"): -0.3, (2, "z2"): 0.3}
DRIFT = 0.6  # in the effect of z2 on the first cause, for each unit of time
PLATEAU = 0.4  # the first cause's final incidence at the profile, under Fine and Gray's model
PROFILE, TIMES, START = {"z1": 0, "z2": 0}, (0.5, 1.5), 0.25


def risk(df: pd.DataFrame, cause: int) -> NDArray:
    return np.exp(EFFECTS[cause, "z1"] * df["z1"] + EFFECTS[cause, "z2"] * df["z2"]).to_numpy()


def covariates(rng: Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame({"z1": rng.normal(size=n), "z2": rng.integers(2, size=n)})


def cox(rng: Generator, df: pd.DataFrame, frailty: Any = 1.0) -> pd.DataFrame:
    """Each cause has the hazard 1/2 at the profile."""
    times = rng.exponential(2 / frailty / np.array([risk(df, 1), risk(df, 2)]))
    return df.assign(time=times.min(axis=0), event=times.argmin(axis=0) + 1.0)


def fine_gray(rng: Generator, df: pd.DataFrame, frailty: Any = 1.0) -> pd.DataFrame:
    """The first cause follows Fine and Gray's model, and the second has the same distribution of times."""
    power = frailty * risk(df, 1)
    plateau = 1 - (1 - PLATEAU) ** power
    time = -np.log1p(-(1 - (1 - plateau * rng.random(len(df))) ** (1 / power)) / PLATEAU)
    return df.assign(time=time, event=1.0 + (rng.random(len(df)) > plateau))


def incidence(times: NDArray, model: Model, start: float = 0.0) -> NDArray:
    """At the profile, both models have failures at the rate 1, and a fixed part of them are of the first cause."""
    return (0.5 if model is cox else PLATEAU) * -np.expm1(start - times)


def observed(rng: Generator, df: pd.DataFrame, closing: NDArray | None = None, unknown: bool = True) -> pd.DataFrame:
    closing = rng.uniform(0, 4, len(df)) if closing is None else closing
    df = df.assign(time=np.minimum(df["time"], closing), event=df["event"].where(df["time"] <= closing, 0))
    hidden = unknown & (df["event"] > 0) & (rng.logistic(size=len(df)) < 0.3 * df["time"] + 0.5 * df["z2"] - 1.3)
    return df.assign(event=df["event"].mask(hidden))


def matched(model: Model, size: int, random_state: Generator) -> pd.DataFrame:
    """Sets that differ in their baselines."""
    rng, sets = random_state, np.arange(600) // size
    return observed(rng, model(rng, covariates(rng, 600), rng.lognormal(0, 0.5, 600)[sets])).assign(set=sets)


def late(model: Model, n: int, random_state: Generator) -> pd.DataFrame:
    """A tenth would enter at the origin, and the others by time 2. Half fail first, and are never seen."""
    rng = random_state
    df = model(rng, covariates(rng, 3 * n)).assign(entry=rng.uniform(0, 2, 3 * n) * (rng.random(3 * n) > 0.1))
    df = df[df["entry"] < df["time"]].head(n)
    return observed(rng, df, df["entry"].to_numpy() + rng.uniform(0, 4, n))


def sampled(model: Model, random_state: Generator) -> pd.DataFrame:
    """The chance of being sampled, from 0.2 to 0.8, depends on the outcome and on z2."""
    rng = random_state
    df = observed(rng, model(rng, covariates(rng, 1200)))
    chance = np.where(df["event"] == 0, 0.2, 0.4) * (1 + df["z2"])
    return df.assign(weight=1 / chance)[rng.random(len(df)) < chance]


def doubly_sampled(random_state: Generator) -> pd.DataFrame:
    """Failures go unreported according to their cause, and 40% of those are traced."""
    rng = random_state
    df = observed(rng, cox(rng, covariates(rng, 600)), unknown=False)
    lost = rng.random(len(df)) < np.take([0, 0.7, 0.3], df["event"].astype(int))
    return df.assign(lost=lost, event=df["event"].mask(lost & (rng.random(len(df)) > 0.4)))


def switching(random_state: Generator) -> pd.DataFrame:
    """z2 turns from 0 to 1 at a random time."""
    rng = random_state
    subjects = covariates(rng, 600).assign(id=range(600))
    switch, closing = rng.exponential(size=600), rng.uniform(0, 4, 600)
    before, after = cox(rng, subjects.assign(z2=0)), cox(rng, subjects.assign(z2=1))
    first = observed(rng, before.assign(entry=0.0), np.minimum(switch, closing))
    second = observed(rng, after.assign(entry=switch, time=switch + after["time"]), closing)
    return pd.concat([first, second[switch < np.minimum(before["time"], closing)]], ignore_index=True)


def unequal_follow_up(column: str, random_state: Generator) -> pd.DataFrame:
    """Follow-up is four times as long at one value of the column."""
    rng = random_state
    df = fine_gray(rng, covariates(rng, 600)).assign(centre=rng.integers(2, size=600))
    return observed(rng, df, rng.uniform(0, np.where(df[column], 10, 2.5)))


def drifting(random_state: Generator) -> pd.DataFrame:
    rng = random_state
    df = covariates(rng, 600)
    first, second = rng.exponential(2 / np.array([risk(df, 1), risk(df, 2)]))
    first = np.where(df["z2"], np.log1p(DRIFT * first) / DRIFT, first)
    return observed(rng, df.assign(time=np.minimum(first, second), event=1.0 + (second < first)))


def analyse(df: pd.DataFrame, seed: int, *, model: Model, profile: Any = PROFILE, **options: Any) -> Outcomes:
    if model is cox:
        fit = MissingCauseCoxFitter().fit(df, formula="z1 + z2", **options)
    else:
        fit = FineGrayFitter().fit(df, formula="z1 + z2", event_of_interest=1, **options)
    outcomes = coefficients(fit, EFFECTS | {(1, "z2:t"): DRIFT, (2, "z2:t"): 0.0})
    if profile is not None:
        outcomes |= pointwise("incidence", fit.cif(profile, 1), partial(incidence, model=model), TIMES)
    if model is cox and "entry_col" in options:
        later, truth = fit.cif(profile, 1, start_time=START), partial(incidence, model=model, start=START)
        outcomes |= pointwise(f"incidence from {START}", later, truth, TIMES)
    return outcomes


def one_exposed_in_each(size: int, random_state: Generator) -> pd.DataFrame:
    """The exposure has no effect."""
    rng, (sets, place) = random_state, np.divmod(np.arange(600), size)
    df = cox(rng, covariates(rng, 600) * 0, rng.lognormal(0, 0.5, 600)[sets])
    return observed(rng, df, unknown=False).assign(set=sets, exposed=place == 0)


def compare(df: pd.DataFrame, seed: int) -> Outcomes:
    return rejection(gray_test(df["time"], df["exposed"], df["event"], 1, strata=df["set"]).p_value)


def calibration() -> list[Cell]:
    def cell(design: str, model: Model, simulate: Model, runs: int = 1000, **options: Any) -> Cell:
        name = "Cox" if model is cox else "Fine–Gray"
        return Cell(f"{design}; {name} model", name, simulate, partial(analyse, model=model, **options), runs)

    in_sets, by_centre = {"strata": "set", "profile": None}, {"strata": "centre", "profile": PROFILE | {"centre": 0}}
    return [
        cell("Matched pairs; n=600", cox, partial(matched, cox, 2), **in_sets),
        cell("Matched pairs; n=600", fine_gray, partial(matched, fine_gray, 2), **in_sets),
        cell("Matched sets of 10; n=600", cox, partial(matched, cox, 10), **in_sets),
        cell("Delayed entry; n=600", cox, partial(late, cox, 600), entry_col="entry"),
        cell("Delayed entry; n=1000", fine_gray, partial(late, fine_gray, 1000), 2000, entry_col="entry"),
        cell("Sampling weights; n=600", cox, partial(sampled, cox), weights_col="weight"),
        cell("Sampling weights; n=600", fine_gray, partial(sampled, fine_gray), weights_col="weight"),
        cell("Double sampling; n=600", cox, doubly_sampled, eligible_col="lost"),
        cell("Start–stop rows; n=600", cox, switching, entry_col="entry", id_col="id"),
        cell("Censoring groups by z2; n=600", fine_gray, partial(unequal_follow_up, "z2"), censoring_strata="z2"),
        cell("Censoring groups by stratum; n=600", fine_gray, partial(unequal_follow_up, "centre"), **by_centre),
        cell("Time interactions; n=600", cox, drifting, time_interactions={"z2": "t"}),
        *(
            Cell(f"One exposed in each set of {size}; n=600", "Gray", partial(one_exposed_in_each, size), compare, 2000)
            for size in (2, 3, 10)
        ),
    ]
