"""The probabilities of four states with errors at every time, against a plain Cox fit."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.speed.data import PROFILE, cohort
from benchmarks.speed.measure import Row, allocated, costlier, timed
from cpkit import MissingCauseCoxFitter, MultiStateCoxFitter, MultiStateFitter
from cpkit.datasets import simulate_care

COLUMNS = {"id_col": "id", "entry_col": "start", "state_col": "state", "censored": "censored"}


def stays(n: int, unknown: float = 0.4) -> pd.DataFrame:
    return simulate_care(n, unknown=unknown).head(n)


def plain(df: pd.DataFrame) -> None:
    MissingCauseCoxFitter().fit(df).cif(PROFILE, 1).band()


def crude(df: pd.DataFrame) -> np.ndarray:
    """Every state's estimate and standard error at time 2, once they are found at every time."""
    model = MultiStateFitter().fit(df, "stop", "event", **COLUMNS)
    tables = [model.probability(state).at() for state in model.states_]
    return np.array([table.loc[:2, ["estimate", "se"]].iloc[-1] for table in tables]).T


def profile(df: pd.DataFrame) -> None:
    model = MultiStateCoxFitter().fit(df, "stop", "event", **COLUMNS)
    for state in model.states_:
        model.probability({"x": 0.5, "arm": 1}, state).at()


def states_suite(n: int = 100_000) -> Iterator[Row]:
    df, tenth = stays(n), stays(n // 10)
    base = timed(partial(plain, cohort(n)))
    for name, work in (("Four states", crude), ("Cox models of six moves, and a profile's four states", profile)):
        ours = timed(partial(work, df))
        name = f"{name}, with errors at every time, {n:,} stays"
        yield costlier(name, ours, "Cox fit and band", base, 10)
        yield costlier(name, ours, f"{n // 10:,} stays", timed(partial(work, tenth)), 15)
        large, small = (allocated(partial(work, each)) for each in (df, tenth))
        yield Row(
            name,
            f"{large / 1e6:.0f} MB",
            f"{n // 10:,} stays: {small / 1e6:.0f} MB",
            large / small,
            "× the memory",
            "<11",
        )
