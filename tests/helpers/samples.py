"""Small data sets with every complication."""

import numpy as np
import pandas as pd


def cohort(n=70, n_causes=2, seed=0, tied=True, unknown=0.3):
    """Tied times, unknown causes, and a column for each option of the fitters."""
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.integers(2, size=n)
    failure, censoring = rng.exponential(np.exp(-0.4 * x)), rng.uniform(0.3, 3.5, n)
    if tied:
        failure, censoring = np.ceil(5 * failure) / 5, np.ceil(5 * censoring) / 5
    time = np.minimum(failure, censoring)
    event = np.where(failure <= censoring, rng.integers(1, n_causes + 1, n), 0).astype(float)
    auxiliary, traced = 0.5 * (event == 1) + rng.normal(size=n), rng.random(n) < 0.85
    event[(event > 0) & traced & (rng.random(n) < unknown)] = np.nan
    entry = np.floor(5 * time * rng.random(n)) / 5 * (rng.random(n) < 0.4)
    columns = {"time": time, "event": event, "x": x, "g": g, "a": auxiliary, "traced": traced, "entry": entry}
    columns |= {"w": rng.uniform(0.5, 2, n), "count": rng.integers(1, 4, n), "clinic": rng.integers(15, size=n)}
    columns |= {"site": rng.integers(2, size=n), "region": rng.integers(3, size=n), "closing": censoring}
    return pd.DataFrame(columns)


def plain_cohort(n=150, **options):
    return cohort(n, **options)[["time", "event", "x", "g"]]


def split(df, cut=0.5):
    """Each subject who is followed past `cut` becomes two start–stop rows."""
    df = df.assign(id=np.arange(len(df)))
    long = (df.entry < cut) & (df.time > cut)
    return pd.concat([df[long].assign(time=cut, event=0.0), df.assign(entry=df.entry.mask(long, cut))])


Z0 = {"x": 0.3, "g": 1, "site": 1}


def by_age(n=400, seed=1):
    rng = np.random.default_rng(seed)
    waits, entry = rng.exponential([[12], [40], [30]], (3, n)), rng.uniform(58, 75, n).clip(60)
    columns = {"time": entry + waits.min(axis=0), "event": waits.argmin(axis=0), "entry": entry}
    return pd.DataFrame(columns | {"x": rng.normal(size=n), "g": np.arange(n) % 2})


def with_early(df, n_at_risk=1, event=1):
    """A failure at 51, among those few who entered at 50."""
    early = {"time": [51] + [55] * (n_at_risk - 1), "event": [event] + [0] * (n_at_risk - 1)}
    return pd.concat([df, pd.DataFrame(early).assign(entry=50, x=0.0, g=0)], ignore_index=True)
