"""What is measured. Each suite yields rows of the results."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.speed import low_rank
from benchmarks.speed.causes import causes_suite, selection_suite
from benchmarks.speed.censoring import censoring_suite
from benchmarks.speed.data import PROFILE, cohort
from benchmarks.speed.entry import entry_suite
from benchmarks.speed.groups import groups_suite
from benchmarks.speed.horizon import horizon_suite
from benchmarks.speed.limits import limits_suite
from benchmarks.speed.measure import (
    Row,
    Timing,
    allocated,
    costlier,
    faster,
    process_memory,
    timed,
)
from benchmarks.speed.peers import aalen_johansen, cox, fine_gray, peers_suite
from benchmarks.speed.sieve_baseline import aipw_shares, fit_slsqp
from benchmarks.speed.states import states_suite
from benchmarks.speed.validation import validation_suite
from cpkit import FineGrayFitter, IntervalCensoredSieveFitter, MissingCauseCoxFitter
from cpkit.datasets import simulate_park
from cpkit.exceptions import CpkitWarning

SIZES = (1_000, 10_000, 100_000, 1_000_000)


def with_band(fitter: object, n: int, **options: object) -> None:
    curve = fitter.fit(cohort(n), **options).cif(PROFILE, 1)
    curve.at(), curve.band()


def sieve(df: pd.DataFrame) -> IntervalCensoredSieveFitter:
    terms = "upper + z1 + z2 + a"
    options = {"auxiliary": "a", "cause_formula": terms, "missingness_formula": terms}
    return IntervalCensoredSieveFitter(odds_rate=1).fit(df, "lower", "upper", **options)


def large_sieve(n: int) -> None:
    sieve(simulate_park(n))


def cox_suite() -> Iterator[Row]:
    df = cohort(100_000)
    aipw = timed(lambda: MissingCauseCoxFitter(method="aipw").fit(df).summary)
    yield costlier("AIPW, 100,000 rows", aipw, "MPPLE", timed(partial(cox, df)), 2)

    model = MissingCauseCoxFitter().fit(df)
    band = timed(lambda: model.cif(PROFILE, 1).band())
    yield costlier("`check_cause_model`, 100,000 rows", timed(model.check_cause_model), "a band", band, 1)
    check = timed(partial(model.check_assumptions, df, advice=False))
    yield costlier("`check_assumptions`, 100,000 rows", check, "a band", band, 1)
    work = "Cox fit, curve and band, 1,000,000 rows"
    yield process_memory(work, with_band, MissingCauseCoxFitter(), 10**6, target=1.5)


def fine_gray_suite() -> Iterator[Row]:
    large = partial(with_band, event_of_interest=1)
    yield process_memory("Fine–Gray fit, curve and band, 1,000,000 rows", large, FineGrayFitter(), 10**6, target=1.5)


def aalen_johansen_suite() -> Iterator[Row]:
    df = cohort(100_000)
    one, hundred = (timed(partial(aalen_johansen, df, n_imputations=count)) for count in (1, 100))
    yield costlier("Aalen–Johansen, 100 imputations, 100,000 rows", hundred, "one imputation", one, 2)


def sieve_suite() -> Iterator[Row]:
    df = simulate_park(10_000)
    ours = timed(partial(sieve, df))
    model = ours.answer
    for name, hull in (("SLSQP with autograd", False), ("the same, constrained on the covariates' hull", True)):

        def baseline(hull: bool = hull) -> np.ndarray:
            shares = aipw_shares(df, ["upper", "z1", "z2", "a"])
            return fit_slsqp(df, ["z1", "z2"], shares, model.knots_, 1.0, hull=hull)[0]

        yield faster(
            "Sieve with errors, 10,000 rows",
            Timing(ours.seconds, model.params_),
            name,
            timed(baseline),
            None if hull else 30,
            1e-3,
        )
    small, large = (timed(partial(sieve, simulate_park(n))) for n in (5_000, 50_000))
    yield costlier("Sieve, 50,000 rows", large, "5,000 rows", small, 20)
    yield process_memory("Sieve, 50,000 rows", large_sieve, 50_000, target=1)


def scaling_suite() -> Iterator[Row]:
    for name, fit in (("Cox", cox), ("Fine–Gray", fine_gray), ("Aalen–Johansen", aalen_johansen)):
        works = [partial(fit, cohort(n)) for n in SIZES]
        timings = [timed(work) for work in works]
        yield from (Row(name, "", str(n), timing.seconds, "plot", "") for n, timing in zip(SIZES, timings))
        yield costlier(f"{name}, 1,000,000 rows", timings[-1], "100,000 rows", timings[-2], 15)
        small, large = map(allocated, works[-2:])
        against = f"100,000 rows: {small / 1e6:.0f} MB"
        yield Row(f"{name}, 1,000,000 rows", f"{large / 1e6:.0f} MB", against, large / small, "× the memory", "<11")


def shapes_suite() -> Iterator[Row]:
    """Awkward shapes at two sizes: four times the rows would cost sixteen times the time if quadratic."""
    with warnings.catch_warnings(action="ignore", category=CpkitWarning):  # small strata end early, or lack a cause
        return iter(list(_shapes()))


def _shapes() -> Iterator[Row]:
    def grouped(n: int, groups: int) -> pd.DataFrame:
        return cohort(n).assign(group=np.arange(n) % groups)

    shapes: dict[str, tuple[Callable[[int], pd.DataFrame], dict[str, str]]] = {
        "50 covariates": (partial(cohort, covariates=50), {}),
        "10 causes": (partial(cohort, causes=10), {}),
        "30 distinct times": (lambda n: cohort(n).assign(time=lambda df: np.ceil(10 * df.time)), {}),
        "1,000 strata": (partial(grouped, groups=1_000), {"strata": "group"}),
        "10,000 clusters": (partial(grouped, groups=10_000), {"cluster_col": "group"}),
    }
    for shape, (make, options) in shapes.items():
        for name, fitter, more in (
            ("Cox", MissingCauseCoxFitter(), {}),
            ("Fine–Gray", FineGrayFitter(), {"event_of_interest": 1}),
        ):

            def work(df: pd.DataFrame, fitter=fitter, options=options | more) -> None:
                fitter.fit(df, **options).cif(PROFILE | {"group": 0}, 1).band()

            small, large = (timed(partial(work, make(n))) for n in (25_000, 100_000))
            yield costlier(f"{name} fit and band, {shape}, 100,000 rows", large, "25,000 rows", small, 8)


SUITES = {
    "peers": peers_suite,
    "limits": limits_suite,
    "cox": cox_suite,
    "fine-gray": fine_gray_suite,
    "entry": entry_suite,
    "aalen-johansen": aalen_johansen_suite,
    "sieve": sieve_suite,
    "groups": groups_suite,
    "states": states_suite,
    "validation": validation_suite,
    "horizon": horizon_suite,
    "censoring": censoring_suite,
    "low-rank": low_rank.low_rank_suite,
    "strata": low_rank.strata_suite,
    "predictions": low_rank.predictions_suite,
    "memory": low_rank.memory_suite,
    "causes": causes_suite,
    "cause-terms": selection_suite,
    "scaling": scaling_suite,
    "shapes": shapes_suite,
}
