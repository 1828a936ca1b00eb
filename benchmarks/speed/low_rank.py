"""Work on tables of rows by times: time interactions, many predictions and averaged curves. And a fit's memory."""

import pickle
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.speed.data import PROFILE, cohort
from benchmarks.speed.measure import Row, allocated, costlier, process_memory, timed
from cpkit import FineGrayFitter, MissingCauseCoxFitter

MODELS: dict[str, tuple[type, dict[str, Any]]] = {
    "Cox": (MissingCauseCoxFitter, {}),
    "Fine–Gray": (FineGrayFitter, {"event_of_interest": 1}),
}
TIMES = np.linspace(0.02, 2, 100)


def trial(n: int, **options: Any) -> pd.DataFrame:
    """The cohort, with x0 made binary."""
    return cohort(n, **options).assign(x0=lambda df: (df.x0 > 0).astype(float))


def fit(model: str, df: pd.DataFrame, **options: Any) -> Any:
    fitter, own = MODELS[model]
    return fitter().fit(df, **own, **options)


def band(fitted: Any) -> None:
    fitted.cif(PROFILE, 1).band()


def fit_and_band(model: str, df: pd.DataFrame, **options: Any) -> None:
    band(fit(model, df, **options))


def effect(fitted: Any, df: pd.DataFrame) -> Any:
    control, treated = (fitted.marginal_cif(df, 1, at={"x0": arm}) for arm in (0, 1))
    return treated - control


def large_effect(n: int) -> None:
    effect(fit("Cox", df := trial(n)), df).band()


def table(model: str, df: pd.DataFrame, n_profiles: int) -> Iterator[tuple[str, Callable[[], Any], float]]:
    """Each piece of work, with the most plain fits and bands that it should cost."""
    plain, profiles = fit(model, df), trial(n_profiles, seed=1)
    continuous = partial(fit_and_band, model, df, time_interactions={"x1": "t"})
    yield "a continuous covariate × time, fit and band", continuous, 20
    yield "a binary covariate × time, the band", partial(band, fit(model, df, time_interactions={"x0": "t"})), 3
    predictions = partial(plain.predict_cumulative_incidence, profiles, TIMES)
    yield f"{n_profiles:,} profiles at {len(TIMES)} times", predictions, 10
    yield "two marginal curves and the band of their difference", lambda: effect(plain, df).band(), 30


def low_rank_suite(n: int = 100_000) -> Iterator[Row]:
    """Against a plain fit and band, and against a tenth of the rows."""
    large, small, fewer = trial(n), trial(n // 10), f"{n // 10:,} rows"
    for model in MODELS:
        base = timed(partial(fit_and_band, model, large))
        for (name, work, target), (_, less, _) in zip(table(model, large, n // 10), table(model, small, n // 10)):
            name, ours = f"{model}, {name}, {n:,} rows", timed(work)
            yield costlier(name, ours, "a plain fit and band", base, target)
            yield costlier(name, ours, fewer, timed(less), 15)
            most, least = allocated(work), allocated(less)
            yield Row(
                name, f"{most / 1e6:.0f} MB", f"{fewer}: {least / 1e6:.0f} MB", most / least, "× the memory", "<11"
            )


def predictions_suite(n: int = 100_000) -> Iterator[Row]:
    profiles = cohort(n // 10, seed=1)
    for cif_method, causes in (("product-limit", 2), ("plug-in", 2), ("exponential", 5)):
        df, fitter = cohort(n, causes=causes), MissingCauseCoxFitter(cif_method=cif_method)
        base = timed(lambda df=df, fitter=fitter: band(fitter.fit(df)))
        name = f"Cox, {cif_method}, {causes} causes, {len(profiles):,} profiles at {len(TIMES)} times, {n:,} rows"
        ours = timed(partial(fitter.predict_cumulative_incidence, profiles, TIMES))
        yield costlier(name, ours, "a plain fit and band", base, 10)
    fitted = fit("Cox", cohort(n))
    name = f"Cox, intervals of {len(profiles):,} profiles at one time, {n:,} rows"
    ours, one = (timed(partial(fitted.predict_intervals, rows, 1, cause=1)) for rows in (profiles, profiles[:1]))
    yield costlier(name, ours, "one profile", one, 50)


def memory_suite(n: int = 1_000_000) -> Iterator[Row]:
    df = cohort(n)
    peak, stored = allocated(lambda: fit("Cox", df).summary), len(pickle.dumps(fit("Cox", df)))
    for name, size in (("at its peak", peak), ("as a pickle", stored)):
        yield Row(f"Cox fit {name}, {n:,} rows", f"{size / 1e6:.0f} MB", "", size / n, " bytes a row", "<400")
    name = f"Cox fit, two marginal curves and the band of their difference, {n:,} rows"
    yield process_memory(name, large_effect, n, target=4)
