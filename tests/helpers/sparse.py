"""Samples with a cell that is nearly empty."""

import numpy as np
import pandas as pd


def trial(*cases, size=1000):
    """Arms that are followed to time 1, with so many cases in each. The last is arm 0, and the one before it arm 1."""
    event = np.concatenate([np.arange(size) < count for count in cases]) * 1
    time = np.where(event, np.random.default_rng(0).uniform(0, 0.99, len(event)), 1)
    return pd.DataFrame({"time": time, "event": event, "arm": np.arange(len(cases))[::-1].repeat(size)})


def rare_level(holders, size=300):
    """A level that the first few subjects hold, and a number. Neither has any effect."""
    rng = np.random.default_rng(0)
    failure, censoring = rng.exponential(1, size), rng.uniform(1, 6, size)
    outcome = {"time": np.minimum(failure, censoring), "event": (failure < censoring) * 1}
    return pd.DataFrame({**outcome, "rare": (np.arange(size) < holders) * 1, "x": rng.normal(size=size)})
