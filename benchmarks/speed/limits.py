"""How near a fit comes to the least that it could cost, and what more work adds to it."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from benchmarks.speed import low_rank
from benchmarks.speed.bare_cox import bare_cox
from benchmarks.speed.data import PROFILE, cohort
from benchmarks.speed.measure import Row, costlier, require_agreement, timed
from benchmarks.speed.peers import cox
from cpkit import HorizonRegressionFitter


def fit(model: str, df: pd.DataFrame) -> object:
    return low_rank.fit(model, df).summary


def with_curve(model: str, df: pd.DataFrame) -> object:
    return low_rank.fit(model, df).cif(PROFILE, 1).at()


def horizon(df: pd.DataFrame) -> object:
    return HorizonRegressionFitter(horizon=1).fit(df, event_of_interest=1).summary


def limits_suite() -> Iterator[Row]:
    complete = cohort(1_000_000, unknown=0)
    ours, bare = timed(partial(cox, complete)), timed(partial(bare_cox, complete))
    require_agreement(ours, bare, "bare NumPy", 1e-6)
    yield costlier("Cox, 1,000,000 rows, every cause known", ours, "bare NumPy, with no checks or ties", bare, 1.2)

    small, large = cohort(100_000), cohort(1_000_000)
    fits = {model: timed(partial(fit, model, small)) for model in low_rank.MODELS}
    work = "Regression at a horizon for one cause, 100,000 rows"
    yield costlier(work, timed(partial(horizon, small)), "Cox for two causes", fits["Cox"], 1)
    for model in low_rank.MODELS:
        with_band = timed(partial(low_rank.fit_and_band, model, small))
        yield costlier(f"{model}, a curve and its band, 100,000 rows", with_band, "the fit", fits[model], 2)
        fewer, more = (timed(partial(with_curve, model, df)) for df in (small, large))
        yield costlier(f"{model} and a curve, 1,000,000 rows", more, "100,000 rows", fewer, 13)
        average = timed(low_rank.in_strata(model, len(small), 100))
        work = f"{model}, a marginal curve and its band, 100 strata, 100,000 rows"
        yield costlier(work, average, "a plain fit and band", with_band, 10)
