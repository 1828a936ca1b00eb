"""The work that a user would choose a library by, against every peer that does it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from lifelines import AalenJohansenFitter, CoxPHFitter

from benchmarks.speed import lasso, low_rank, states, validation
from benchmarks.speed.data import PROFILE, cohort
from benchmarks.speed.measure import Row, Timing, faster, in_environment, in_r, timed
from cpkit import FineGrayFitter, ImputedAalenJohansenFitter, MissingCauseCoxFitter

SURVIVAL = "Python's `survival`"


def cox(df: pd.DataFrame, **options: object) -> np.ndarray:
    """The coefficients of every cause, and then their standard errors."""
    return MissingCauseCoxFitter().fit(df, **options).summary[["coef", "se(coef)"]].to_numpy().T


def fine_gray(df: pd.DataFrame) -> np.ndarray:
    return FineGrayFitter().fit(df, event_of_interest=1).summary["coef"].to_numpy()


def aalen_johansen(df: pd.DataFrame, **settings: object) -> list[float]:
    model = ImputedAalenJohansenFitter(**settings).fit(df.time, df.event)
    return [model.cif(cause).at().estimate.iloc[-1] for cause in model.causes_]


def _lifelines_cox(df: pd.DataFrame) -> list[pd.Series]:
    return [CoxPHFitter().fit(df.assign(event=df.event == cause), "time", "event").params_ for cause in (1, 2)]


def _lifelines_aalen_johansen(df: pd.DataFrame) -> list[float]:
    with np.errstate():  # it leaves NumPy's warnings off
        return [AalenJohansenFitter().fit(df.time, df.event, cause).cumulative_density_.iloc[-1, 0] for cause in (1, 2)]


def _coefficients(timing: Timing) -> Timing:
    return timing._replace(answer=timing.answer[0])


def _cox_rows() -> Iterator[Row]:
    for n, target in (400, None), (100_000, 4), (1_000_000, 5):
        df = cohort(n, unknown=0)
        work = f"Cox, {n:,} rows"
        ours = timed(partial(cox, df))
        yield faster(work, ours, SURVIVAL, in_environment("survival", df, "cox"), target, 1e-6)
        if n <= 100_000:
            peer = timed(partial(_lifelines_cox, df))
            yield faster(work, _coefficients(ours), "lifelines, not robust", peer, None, 1e-4)

    df = cohort(100_000)
    ours = timed(partial(cox, df))._replace(answer=cox(df, cause_model="linear")[0])
    name = "R's `glm` and `coxph`, coefficients only"
    yield faster("Cox, 100,000 rows, 40% of causes unknown", ours, name, in_r("recipe", df), None, 1e-5)

    df = cohort(2_500, unknown=0)
    work = "Cox with a continuous covariate × time, 2,500 rows"
    ours = _coefficients(timed(partial(cox, df, time_interactions={"x0": "t"})))
    yield faster(work, ours, "R's `coxph` with `tt()`", in_r("tt", df), 100, 1e-6)
    yield faster(work, ours, SURVIVAL, in_environment("survival", df, "tt"), 100, 1e-6)


def _curve_rows() -> Iterator[Row]:
    fitter = MissingCauseCoxFitter(cif_method="product-limit")
    df = cohort(2_500, unknown=0)
    ours = timed(lambda: fitter.fit(df).cif(PROFILE, 1).band().estimate.iloc[[0, -1]])
    yield faster("Cox and a confidence band, 2,500 rows", ours, "R's `riskRegression`", in_r("band", df), 100, 1e-5)

    trial = low_rank.trial(10_000, unknown=0)
    work = "Cox and an adjusted risk difference at 10 times, 10,000 rows"
    ours = timed(lambda: low_rank.effect(fitter.fit(trial), trial).at(low_rank.TIMES[9::10])[["estimate", "se"]].T)
    yield faster(work, ours, "R's `riskRegression::ate`", in_r("ate", trial), 20, 1e-4)


def _fine_gray_rows() -> Iterator[Row]:
    df = cohort(100_000, unknown=0)
    work = "Fine–Gray, 100,000 rows"
    ours = timed(partial(fine_gray, df))
    yield faster(work, ours, "Python's `comprisk`", in_environment("comprisk", df), 4, 1e-4)
    yield faster(work, ours, "R's `mets::cifreg`", in_r("cifreg", df), 10, 1e-4)


def _state_rows() -> Iterator[Row]:
    for n in 100_000, 1_000_000:
        df = cohort(n, unknown=0)[["time", "event"]]
        work = f"Aalen–Johansen, {n:,} rows"
        ours = timed(partial(aalen_johansen, df))
        yield faster(work, ours, "R's `cmprsk::cuminc`", in_r("cuminc", df), 5, 1e-8)
        if n <= 100_000:
            yield faster(work, ours, SURVIVAL, in_environment("survival", df, "aalen-johansen"), None, 1e-8)
            yield faster(work, ours, "lifelines", timed(partial(_lifelines_aalen_johansen, df)), 50, 1e-8)

    df = states.stays(9_000, unknown=0)
    work = "Four states, 9,000 stays"
    ours = timed(partial(states.crude, df))
    yield faster(work, ours, "R's `survfit`", in_r("survfit", df), None, 1e-6)
    yield faster(work, ours, SURVIVAL, in_environment("survival", df, "survfit"), None, 1e-6)


def _prediction_rows() -> Iterator[Row]:
    df = validation.with_risks(100_000, unknown=0)[["time", "event", "risk"]]
    name = "R's `riskRegression::Score`, three measures"
    ours = timed(partial(validation.scores, df))
    yield faster("Validation by six measures, 100,000 rows", ours, name, in_r("score", df), 10, 1e-8)

    df = lasso.wide_cohort()
    peer = in_environment("sksurv", df, str(lasso.PENALIZER))
    yield faster(lasso.WORK, timed(partial(lasso.lasso, df)), "scikit-survival", peer, 0.5, 1e-3)


def peers_suite() -> Iterator[Row]:
    for rows in _cox_rows, _curve_rows, _fine_gray_rows, _state_rows, _prediction_rows:
        yield from rows()
