"""Stays in states, and their fits."""

import numpy as np
import pandas as pd

from cpkit import MultiStateCoxFitter, MultiStateFitter
from cpkit.datasets import simulate_care

COLUMNS = {"id_col": "id", "entry_col": "start", "state_col": "state", "censored": "censored"}
Z0 = {"x": 0.5, "arm": 1}


def stays(n, seed=0, **options):
    """Stays with tied times, where some subjects start out of care and some enter late."""
    df = simulate_care(n, random_state=seed, **options)
    lengths = np.ceil(8 * (df.stop - df.start)) / 8
    df["stop"] = lengths.groupby(df.id).cumsum()
    df["start"] = df.stop - lengths

    # Some subjects lose their first stay, and either start at 0 in the second or enter then.
    is_first = ~df.id.duplicated()
    df = df[~(is_first & df.id.duplicated(keep=False) & (df.id % 3 == 0))].copy()
    df.loc[~df.id.duplicated() & (df.id % 6 == 0), "start"] = 0.0
    return df.reset_index(drop=True)


def crude(df, **options):
    return MultiStateFitter().fit(df, "stop", "event", **COLUMNS | options)


def cox(df, ties="efron", **options):
    return MultiStateCoxFitter(ties=ties).fit(df, "stop", "event", **COLUMNS | {"formula": "x + arm"} | options)


def tables(model, times, *whose, **start):
    """Every state's table, one after another, for any profile or group."""
    if isinstance(model, MultiStateCoxFitter):
        return pd.concat(model.probability(*whose, state, **start).at(times) for state in model.states_)
    return pd.concat(model.probability(state, *whose, **start).at(times) for state in model.states_)
