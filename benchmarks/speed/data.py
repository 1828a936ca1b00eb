"""The data on which speed is measured."""

import numpy as np
import pandas as pd

PROFILE = {f"x{number}": 0.5 for number in range(50)}


def cohort(n: int, *, covariates: int = 5, causes: int = 2, unknown: float = 0.4, seed: int = 0) -> pd.DataFrame:
    """Proportional cause-specific hazards, about 30% censored, with causes missing at random."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, covariates))
    effects = np.random.default_rng(1).uniform(-1, 1, (covariates, causes)) / np.sqrt(covariates)
    latent = rng.exponential(causes * np.exp(-x @ effects))
    failure, censoring = latent.min(axis=1), rng.uniform(0, 3, n)
    event = np.where(failure <= censoring, latent.argmin(axis=1) + 1.0, 0.0)
    event[(event > 0) & (rng.random(n) < unknown * (1 + 0.5 * np.tanh(x[:, 0])))] = np.nan
    columns = {f"x{number}": values for number, values in enumerate(x.T)}
    return pd.DataFrame({"time": np.minimum(failure, censoring), "event": event, **columns})
