"""The measures of `cpkit.validate`, against their values in the population and with every cause known."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, special

import cpkit
from benchmarks.studies.runner import Cell, Outcome, Outcomes

TIME = 1.0
COMMON, RARE = 0.35, 0.03  # the hazard of cause 1 at the covariates' zero
MEASURES = ["brier", "scaled brier", "auc", "observed/expected", "calibration intercept", "calibration slope"]


def rates(z1: NDArray, z2: NDArray, level: float) -> NDArray:
    return np.array([level * np.exp(0.7 * z1 + 0.5 * z2), 0.4 * np.exp(-0.2 * z1 - 0.3 * z2)])


def predictions(z1: NDArray, z2: NDArray, level: float) -> dict[str, NDArray]:
    """Two models, neither of them calibrated."""
    return {"one": special.expit(np.log(level) + 0.7 * z1), "both": special.expit(np.log(level) + z1 + 0.7 * z2)}


def simulate(
    n: int, level: float, *, clusters: int | None = None, coarse: bool = False, random_state: np.random.Generator
) -> pd.DataFrame:
    """Constant hazards, and 40% of causes unknown, more often late and at high risk.

    Clusters have correlated times of failure. Coarse times are quarters, with censoring that differs by z2.
    """
    rng = random_state
    z1, z2, scores = rng.normal(size=n), rng.integers(2, size=n), rng.normal(size=(2, n))
    cluster = np.arange(n) % (clusters or n)
    if clusters:
        scores = np.sqrt(0.8) * scores + np.sqrt(0.2) * rng.normal(size=(2, clusters))[:, cluster]
    latent = -special.log_ndtr(scores) / rates(z1, z2, level)
    failure, censoring = latent.min(axis=0), rng.uniform(0, 3 + 3 * coarse * z2)
    if coarse:
        failure, censoring = np.ceil(4 * failure) / 4, np.ceil(4 * censoring) / 4
    time, cause = np.minimum(failure, censoring), (1.0 + latent.argmin(axis=0)) * (failure <= censoring)
    hidden = (cause > 0) & (rng.logistic(size=n) < 0.5 * time + 0.5 * z1 + 0.5 * z2 - 1.1)
    columns = {"time": time, "event": np.where(hidden, np.nan, cause), "true cause": cause, "cluster": cluster}
    return pd.DataFrame(columns | {"z1": z1, "z2": z2})


@cache
def population(level: float) -> dict[tuple[str, str], float]:
    """Each model's measures, by summing over a fine grid of the covariates."""
    z1, z2 = np.tile(special.ndtri((np.arange(2000) + 0.5) / 2000), 2), np.repeat([0, 1], 2000)
    own, total = rates(z1, z2, level)[0], rates(z1, z2, level).sum(axis=0)
    true = -np.expm1(-total * TIME) * own / total
    models = predictions(z1, z2, level)
    return {(name, m): value for name, risks in models.items() for m, value in zip(MEASURES, _measures(true, risks))}


def _measures(true: NDArray, risks: NDArray) -> list[float]:
    brier, logits, mean = np.mean(true * (1 - risks) ** 2 + (1 - true) * risks**2), special.logit(risks), true.mean()
    auc = true @ ((1 + np.sign(risks[:, None] - risks)) / 2) @ (1 - true) / (true.sum() * (1 - true).sum())
    x = np.array([np.ones(len(risks)), logits])
    intercept = optimize.brentq(lambda shift: np.mean(true - special.expit(shift + logits)), -5, 5)
    slope = optimize.fsolve(lambda beta: x @ (true - special.expit(beta @ x)), [0, 1])[1]
    return [brier, 1 - brier / (mean * (1 - mean)), auc, mean / risks.mean(), intercept, slope]


def _validate(df: pd.DataFrame, level: float, models: tuple[str, ...], **options: Any) -> Any:
    risks = predictions(df["z1"].to_numpy(), df["z2"].to_numpy(), level)
    return cpkit.validate({name: risks[name] for name in models}, df, times=TIME, cause=1, **options)


def analyse(
    df: pd.DataFrame,
    seed: int,
    *,
    level: float = COMMON,
    models: tuple[str, ...] = ("one", "both"),
    paired: bool = False,
    dropped: bool = False,
    **options: Any,
) -> Outcomes:
    """Score the intervals against the population; and if `paired`, the estimates against these rows' true causes."""
    result, truth = _validate(df.dropna() if dropped else df, level, models, **options), population(level)
    outcomes: Outcomes = {}
    for (name, _, measure), (estimate, se, lower, upper) in zip(result.summary.index, result.summary.to_numpy()):
        outcomes[f"{measure} of {name}"] = Outcome(estimate, true := truth[name, measure], se, lower <= true <= upper)
    for measure, (estimate, se, lower, upper, _) in zip(MEASURES, result.contrasts.to_numpy()):
        true = truth["both", measure] - truth["one", measure]
        outcomes[f"{measure} contrast"] = Outcome(estimate, true, se, lower <= true <= upper)
    if paired:
        known = _validate(df, level, models, event_col="true cause", **options).summary["estimate"]
        for (name, _, measure), estimate, full in zip(known.index, result.summary["estimate"], known):
            outcomes[f"{measure} of {name}, less known"] = Outcome(estimate - full, 0.0)
    return outcomes


def coverage() -> list[Cell]:
    def cell(design: str, method: str, data: Any, runs: int, **options: Any) -> Cell:
        return Cell(f"Two risk models; {design}", method, data, partial(analyse, **options), runs)

    main, data = "n=1000; 40% unknown", partial(simulate, 1000, COMMON)
    return [
        cell(main, "defaults", data, 2000, paired=True),
        cell(main, "unknown causes dropped", data, 200, dropped=True),
        cell(main, "cause model without the risks", data, 200, cause_formula="time + log(time)"),
        cell(main, "one model alone", data, 500, models=("one",)),
        cell("n=200", "defaults", partial(simulate, 200, COMMON), 1000),
        cell("n=1000; rare cause", "defaults", partial(simulate, 1000, RARE), 1000, level=RARE),
        cell("n=1000; 20 clusters", "defaults", partial(data, clusters=20), 1000, cluster_col="cluster"),
        cell("n=1000; coarse times", "defaults", partial(data, coarse=True), 1000, censoring_strata="z2"),
    ]
