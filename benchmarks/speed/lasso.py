"""The lasso, with many terms."""

import numpy as np
import pandas as pd

from cpkit import MissingCauseCoxFitter

PENALIZER = 0.01
WORK = "Lasso of one cause, 10,000 rows, 200 terms"


def wide_cohort(n: int = 10_000, n_terms: int = 200) -> pd.DataFrame:
    """Ten terms matter. All are standardised, so that every peer has the same penalty."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, n_terms))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    rates = np.array([np.full(n, 0.5), np.exp(0.3 * x[:, :10].sum(axis=1)), np.full(n, 0.5)])
    times = rng.exponential(1 / rates)
    return pd.DataFrame(x).add_prefix("x").assign(time=times.min(axis=0), event=times.argmin(axis=0))


def lasso(df: pd.DataFrame) -> np.ndarray:
    return MissingCauseCoxFitter(penalizer=PENALIZER, l1_ratio=1).fit(df, event_of_interest=1).params_.to_numpy()
