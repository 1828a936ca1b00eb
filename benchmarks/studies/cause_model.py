"""Coverage when the other cause makes the default terms of the cause model wrong."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import cpkit
from benchmarks.studies.runner import Cell, Outcome, Outcomes

TIME = 1.5
COVARIATES = ["x", "z", "arm"]
FAULTS = "U-shape", "product", "trend"
# By the number of rows. At each, one is about as strong as the data can just detect, which is the hardest case.
STRENGTHS = {200: (0.5, 1.0), 1000: (0.25, 0.5, 1.0), 5000: (0.2, 0.5)}
RUNS = 100
POPULATION = 300_000  # rows with every cause known, whose estimates stand for the truth


@dataclass(frozen=True)
class Design:
    """Cause 1 has proportional hazards. Cause 2 is U-shaped in x, has a product of x and the arm, or has a trend.

    About 40% of the causes are unknown, more often late, at high x, and in the treated arm. Their odds are multiplied
    by e for each standard deviation of x, or by 1.3 in the mild design.
    """

    fault: str | None
    strength: float = 0.0
    is_mild: bool = False

    def __str__(self) -> str:
        return f"{self.fault} {self.strength:g}" if self.fault else "no fault" + (", mild" if self.is_mild else "")

    def complete(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        x, z = rng.normal(size=(2, n))
        arm = (rng.random(n) < expit(0.5 * x)).astype(int)
        first = rng.exponential(np.exp(1.3 - 0.5 * x - 0.3 * z - 0.2 * arm))

        # The other cause is Weibull.
        log_rate = -1.3 - 0.2 * z
        shape = 1.0
        if self.fault == "U-shape":
            log_rate += self.strength * 0.5 * (np.minimum(x**2, 6) - 1)
        elif self.fault == "product":
            log_rate += self.strength * 1.2 * x * (arm - 0.5)
        elif self.fault == "trend":
            shape = np.exp(self.strength * (0.5 - arm))
        second = (rng.exponential(size=n) / np.exp(log_rate)) ** (1 / shape)

        times = np.array([rng.uniform(0.5, 4, n), first, second])
        return pd.DataFrame(
            {"time": times.min(axis=0), "event": 1.0 * times.argmin(axis=0), "x": x, "z": z, "arm": arm}
        )

    def __call__(self, n: int, random_state: np.random.Generator) -> pd.DataFrame:
        df = self.complete(n, random_state)
        slope = np.log(1.3) if self.is_mild else 1.0
        hidden = random_state.random(n) < expit(slope * df.x + 0.5 * df.arm + 0.4 * df.time - 1.3)
        return df.assign(event=df.event.mask(hidden & (df.event > 0)))


# Each analysis gives its table of estimates, standard errors and limits, and what the cause model gained.
Found = tuple[dict[str, Any], Any]


def _regression(fitter: type, df: pd.DataFrame, **options: Any) -> Found:
    model = fitter().fit(df, **options)
    table = model.summary.loc[1, ["coef", "se(coef)", "coef lower 95%", "coef upper 95%"]]
    return {name: table.loc[name].to_numpy() for name in ("x", "arm")}, model


def _aalen_johansen(df: pd.DataFrame, **options: Any) -> Found:
    model = cpkit.ImputedAalenJohansenFitter().fit(df.time, df.event, 1, auxiliary=df[COVARIATES], **options)
    return {"incidence": model.cif(1).at(TIME).to_numpy()[0]}, model


def _groups(df: pd.DataFrame, **options: Any) -> Found:
    model = cpkit.GroupIncidenceFitter(adjustment="weighting").fit(df, group_col="arm", formula="x + z", **options)
    return {"difference": model.contrast(1, 1).at(TIME).to_numpy()[0, :4]}, model


@cache
def _risk_model() -> Any:
    return cpkit.MissingCauseCoxFitter().fit(Design(None).complete(300, np.random.default_rng(0)))


def _validate(df: pd.DataFrame, **options: Any) -> Found:
    table = cpkit.validate(_risk_model(), df, times=TIME, cause=1, **options).summary.droplevel([0, 1])
    return {name: table.loc[name].to_numpy() for name in ("auc", "observed/expected")}, None


ANALYSES: dict[str, Callable[..., Found]] = {
    "Cox": partial(_regression, cpkit.MissingCauseCoxFitter),
    "Fine–Gray": partial(_regression, cpkit.FineGrayFitter, event_of_interest=1),
    "Aalen–Johansen": _aalen_johansen,
    "groups": _groups,
    "validate": _validate,
}


@cache
def population(design: Design, analysis: str) -> dict[str, float]:
    if analysis == "Cox":
        return {"x": 0.5, "arm": 0.2}
    with warnings.catch_warnings(action="ignore"):
        found, _ = ANALYSES[analysis](design.complete(POPULATION, np.random.default_rng(1)))
    return {name: row[0] for name, row in found.items()}


def analyse(df: pd.DataFrame, seed: int, *, design: Design, analysis: str, cause_model: str) -> Outcomes:
    found, model = ANALYSES[analysis](df, cause_model=_boosted(seed) if cause_model == "boosted" else cause_model)
    truth = population(design, analysis)
    outcomes = {
        name: Outcome(estimate, truth[name], se, lower <= truth[name] <= upper)
        for name, (estimate, se, lower, upper) in found.items()
    }
    if model is not None and cause_model == "auto":
        outcomes["gained a term"] = Outcome(rejected=bool(model.cause_model_.added_terms))
    return outcomes


def _boosted(seed: int) -> Any:
    from sklearn.ensemble import HistGradientBoostingClassifier

    return HistGradientBoostingClassifier(
        learning_rate=0.3, max_iter=10, max_depth=3, max_bins=32, l2_regularization=5, random_state=seed
    )


def _cell(design: Design, n: int, analysis: str, cause_model: str, runs: int) -> Cell:
    work = partial(analyse, design=design, analysis=analysis, cause_model=cause_model)
    return Cell(f"Cause model; {design}; n={n}", f"{analysis}, {cause_model}", partial(design, n), work, runs)


def parametric() -> list[Cell]:
    """Every fault at each strength. The linear model shows the harm, and the cost where there is no fault."""
    cells = []
    for (n, strengths), analysis in product(STRENGTHS.items(), ANALYSES):
        faulty = [Design(fault, strength) for strength in strengths for fault in FAULTS]
        strongest = faulty[-len(FAULTS) :]

        # The regressions are the most sensitive to the cause model, so they have more runs, and the mild design.
        is_regression = analysis in ("Cox", "Fine–Gray")
        runs = 4 * RUNS if is_regression else 2 * RUNS
        right = [Design(None), Design(None, is_mild=True)] if is_regression else [Design(None)]
        cells += [_cell(design, n, analysis, "auto", runs) for design in right + faulty]
        cells += [_cell(design, n, analysis, "flexible", runs) for design in strongest]
        cells += [_cell(design, n, analysis, "linear", runs) for design in right]
        if n == 1000:
            cells += [_cell(design, n, analysis, "linear", RUNS) for design in strongest]
    return cells


def classifier() -> list[Cell]:
    """Small boosted trees as the cause model, against the strongest faults."""
    analyses = ["Cox", "Fine–Gray", "Aalen–Johansen"]
    designs = [(Design(fault, STRENGTHS[n][-1]), n) for n in (1000, 5000) for fault in FAULTS]
    return [_cell(design, n, analysis, "boosted", 2 * RUNS) for design, n in designs for analysis in analyses]


def proportionality(n: int, random_state: np.random.Generator) -> pd.DataFrame:
    """Cause 1 has proportional hazards, and cause 2 has hazards that cross. Of the causes, 30% are unknown."""
    rng = random_state
    arm = rng.integers(2, size=n)
    second = np.where(arm, 20 * rng.weibull(0.6, n), 12 * rng.weibull(1.5, n))
    times = np.array([rng.uniform(2, 12, n), rng.exponential(np.where(arm, 12.5, 6.7)), second])
    event = times.argmin(axis=0)
    hidden = (event > 0) & (rng.random(n) < 0.3)
    return pd.DataFrame({"time": times.min(axis=0), "event": np.where(hidden, np.nan, event), "arm": arm})


def _test_proportionality(df: pd.DataFrame, seed: int, cause_model: str) -> Outcomes:
    check = cpkit.MissingCauseCoxFitter().fit(df, cause_model=cause_model).check_assumptions(df, advice=False)
    return {"proportionality of cause 1": Outcome(rejected=check.overall.loc[1, "p"] < 0.05)}


def _check_linear_model(df: pd.DataFrame, seed: int) -> Outcomes:
    check = (
        cpkit.MissingCauseCoxFitter().fit(df, cause_model="linear").check_cause_model(n_draws=400, random_state=seed)
    )
    return {"check of the cause model": Outcome(rejected=check.p_value < 0.05)}


def tests() -> list[Cell]:
    """The size of the test of proportionality beside a cause that fails it; and the check's size and power."""
    cells = [
        Cell("Crossing hazards; n=2000", name, partial(proportionality, 2000), work, runs)
        for name, runs in (("auto", 5 * RUNS), ("linear", RUNS))
        for work in [partial(_test_proportionality, cause_model=name)]
    ]
    for design in [Design(None), *(Design(fault, 1.0) for fault in FAULTS)]:
        runs = RUNS if design.fault else 3 * RUNS
        cells.append(Cell(f"Cause model; {design}; n=1000", "check", partial(design, 1000), _check_linear_model, runs))
    return cells


def coverage() -> list[Cell]:
    return parametric() + classifier() + tests()
