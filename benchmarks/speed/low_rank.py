"""Work on tables of rows by times: time interactions, many predictions and averaged curves. And a fit's memory."""

import pickle
import timeit
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.speed.data import PROFILE, cohort
from benchmarks.speed.measure import Row, Timing, allocated, costlier, process_memory, timed
from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning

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


def average(fitted: Any, df: pd.DataFrame, population: str = "training") -> None:
    """The marginal curve, with its standard errors and its band."""
    with warnings.catch_warnings(action="ignore", category=CpkitWarning):  # of small strata, and of rows far out
        curve = fitted.marginal_cif(df, 1, population=population)
        curve.at()
        curve.band()


def in_strata(model: str, n: int, n_strata: int, n_clusters: int | None = None) -> Callable[[], None]:
    """The `average` of a fit in strata, with any clusters drawn across them."""
    df = cohort(n).assign(stratum=np.arange(n) % n_strata)
    if n_clusters:
        df["cluster"] = np.random.default_rng(0).integers(n_clusters, size=n)
    options = {"cluster_col": "cluster"} if n_clusters else {}
    with warnings.catch_warnings(action="ignore", category=CpkitWarning):
        return partial(average, fit(model, df, strata="stratum", **options), df)


def best_of(runs: int, work: Callable[[], Any]) -> Timing:
    return Timing(min(timeit.repeat(work, number=1, repeat=runs)), None)


def strata_suite(small: int = 20_000, large: int = 100_000) -> Iterator[Row]:
    """Averages over strata, under the product limit, and where the tables have no low rank."""
    for model in MODELS:
        name = f"{model}, a marginal curve with its standard errors and band"
        plain = best_of(3, partial(fit_and_band, model, cohort(small)))
        hundred = {n: best_of(runs, in_strata(model, n, 100)) for n, runs in ((small, 2), (large, 1))}
        yield costlier(f"{name}, 100 strata, {small:,} rows", hundred[small], "a plain fit and band", plain, 10)

        # Ten times the strata, in the same rows.
        few = in_strata(model, small, 10)
        yield costlier(f"{name}, 100 strata, {small:,} rows", hundred[small], "10 strata", best_of(2, few), 10)
        thousand = best_of(1, in_strata(model, large, 1000))
        yield costlier(f"{name}, 1,000 strata, {large:,} rows", thousand, "100 strata", hundred[large], 10)
        most, least = allocated(in_strata(model, small, 100)), allocated(few)
        work = f"{name}, 100 strata, {small:,} rows"
        yield Row(work, f"{most / 1e6:.0f} MB", f"10 strata: {least / 1e6:.0f} MB", most / least, "× the memory", "<10")

        crossing = best_of(1, in_strata(model, small, 100, n_clusters=small // 10))
        yield costlier(f"{work}, with clusters across them", crossing, "no clusters", hundred[small], 5)

    df = cohort(small)
    fits = (MissingCauseCoxFitter(cif_method=method).fit(df) for method in ("product-limit", "exponential"))
    ours, base = (best_of(2, partial(average, fitted, df)) for fitted in fits)
    yield costlier(f"Cox, a product-limit marginal curve and its band, {small:,} rows", ours, "exponential", base, 3)

    # Spreading the covariates tenfold spreads the risks of the causes so widely that the exact path is taken.
    df = cohort(small // 4, causes=8, unknown=0)
    fitted = MissingCauseCoxFitter().fit(df)
    spread = df.drop(columns=["time", "event"]) * 10
    ours, base = (best_of(1, partial(average, fitted, rows, "fixed")) for rows in (spread, df))
    name = f"Cox, a marginal curve and its band, 8 causes, very unequal risks, {len(df):,} rows"
    yield costlier(name, ours, "ordinary risks", base, 10)
