"""Every fitter and test at the sizes of real studies, and what the small-sample rule costs there."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import cpkit
from benchmarks.studies.measures import band_coverage, rejection
from benchmarks.studies.runner import Cell, Outcome, Outcomes
from benchmarks.studies.small_designs import HORIZON, Design

RUNS = 2000
RARE = 0.09  # a hazard that gives about 12 failures in 100 rows
STRONG = 0.105  # a hazard that gives about 25 failures in 200 rows

FITTERS: dict[str, Any] = {
    "Cox": cpkit.MissingCauseCoxFitter,
    "Cox AIPW": partial(cpkit.MissingCauseCoxFitter, method="aipw"),
    "Cox Firth": partial(cpkit.MissingCauseCoxFitter, penalizer="firth"),
    "Fine–Gray": cpkit.FineGrayFitter,
    "Horizon": partial(cpkit.HorizonRegressionFitter, horizon=HORIZON),
    "Sieve": partial(cpkit.IntervalCensoredSieveFitter, odds_rate=1),
}


def _fit(df: pd.DataFrame, design: Design, method: str, small_sample: bool) -> Any:
    options: dict[str, Any] = {"cluster_col": "clinic"} if design.clusters else {}
    if design.model == "sieve":
        options |= {"lower_bound_col": "lower", "upper_bound_col": "upper", "auxiliary": "a"}
    elif design.model != "cox":
        options["event_of_interest"] = 1
    return FITTERS[method](small_sample=small_sample).fit(df, **options)


def _interval(lower: float, upper: float, truth: float) -> Outcome:
    return Outcome(covered=lower <= truth <= upper, width=upper - lower)


def _curve(curve: Any, design: Design, seed: int, treated: float = 0.0) -> Outcomes:
    """A band covers if it holds the truth throughout; a smooth one, at its own times."""
    truth = partial(design.incidence, treated=treated)
    outcomes = {"incidence": _interval(*curve.at(HORIZON).to_numpy()[0, 2:], truth(HORIZON))}
    for kind in ("equal-precision", "hall-wellner"):
        band = curve.band(kind, random_state=seed)
        covered = band_coverage("band", band, truth)["band" + " at its times" * (design.model == "sieve")]
        outcomes[f"{kind} band"] = covered._replace(width=np.mean(band["upper"] - band["lower"]))
    return outcomes


def regression(df: pd.DataFrame, seed: int, *, design: Design, method: str, small_sample: bool = True) -> Outcomes:
    """The coefficients of cause 1, their joint test, and its incidence where every covariate is 0."""
    truth = dict.fromkeys(design.names, 0.0) | {"x1": design.effect}
    truth = {"z1": 0.5, "z2": -0.3} if design.model == "sieve" else truth
    fit, terms, profile = _fit(df, design, method, small_sample), [(1, name) for name in truth], dict.fromkeys(truth, 0)
    summary = fit.summary
    rows = dict(zip(summary.index, summary.to_numpy()))
    outcomes = {
        quantity: _interval(*rows[term][3:5], truth[term[1]])
        for quantity, term in zip(("treatment", "covariate"), terms)
    }
    outcomes |= rejection(rows[terms[1]][9], "power")
    outcomes |= rejection(fit.wald_test(terms, null=list(truth.values())).p_value, "joint test")
    if design.model != "horizon":
        return outcomes | _curve(fit.cif(profile, 1), design, seed)
    lower, upper = fit.predict_intervals(profile).to_numpy()[0, 2:]
    return outcomes | {"incidence": _interval(lower, upper, design.incidence(HORIZON))}


def sparse(df: pd.DataFrame, seed: int, *, design: Design, method: str) -> Outcomes:
    """A treatment that few subjects have, or that leaves few failures: its coefficient, and the curve of the treated.

    A run in which its coefficient is not estimable counts as a failure. It is left out of the other cause's model.
    """
    fitter = FITTERS[method.removesuffix(", sparse")]
    options: dict[str, Any] = {"formula": {1: "treated + x1", 2: "x1"}}
    if design.model != "cox":
        options = {"event_of_interest": 1}
    if design.misrecorded:
        options["misclassification"] = design.misclassification
    fit = fitter().fit(df, **options)
    row = fit.summary.loc[(1, "treated")]
    outcomes = {"treatment": _interval(row["coef lower 95%"], row["coef upper 95%"], design.treatment_effect)}
    joint = fit.wald_test([(1, "treated"), (1, "x1")], null=[design.treatment_effect, design.effect])
    outcomes |= rejection(joint.p_value, "joint test")
    if design.cases:
        outcomes |= rejection(row["p"], "power")
    if design.cases and not design.unknown and method == "Cox, sparse":
        statistic = 2 * (fit.log_likelihood_ - fitter().fit(df, formula="x1").log_likelihood_)
        outcomes |= rejection(stats.chi2.sf(statistic, 1), "likelihood-ratio power")
    if design.model == "horizon":
        return outcomes
    return outcomes | _curve(fit.cif({"treated": 1, "x1": 0}, 1), design, seed, treated=1)


def aalen_johansen(df: pd.DataFrame, seed: int, *, design: Design, small_sample: bool = True, **_: Any) -> Outcomes:
    fitter = cpkit.ImputedAalenJohansenFitter(small_sample=small_sample)
    return _curve(fitter.fit(df["time"], df["event"], 1, clusters=df.get("clinic")).cif(), design, seed)


def group_tests(df: pd.DataFrame, seed: int, *, small_sample: bool = True, **_: Any) -> Outcomes:
    outcomes: Outcomes = {}
    for name, options in {"gray": {}, "pepe": {}, "lin": {"random_state": seed}}.items():
        test = partial(getattr(cpkit.statistics, f"{name}_test"), clusters=df.get("clinic"), small_sample=small_sample)
        outcomes |= rejection(test(df["time"], df["treated"], df["event"], 1, **options).p_value, name)
    return outcomes


def model_tests(df: pd.DataFrame, seed: int, *, design: Design, method: str, small_sample: bool = True) -> Outcomes:
    """The other tests of a regression, where no covariate has any effect."""
    fit = _fit(df, design, method.removesuffix(" tests"), small_sample)
    treated, untreated = (fit.cif(dict.fromkeys(design.names, 0) | {"treated": arm}, 1) for arm in (1, 0))
    tests = {
        "score": fit.score_test(cause=1),
        "proportional hazards": fit.check_assumptions(df, advice=False, columns=[(1, "treated")]),
        "zero curve": (treated - untreated).test_zero(random_state=seed),
    }
    if design.model == "cox":
        tests["equal effects"] = fit.equal_effects_test("treated")
    if design.unknown:
        tests["cause model"] = fit.check_cause_model(random_state=seed)
    return {name: rejection(test.p_value)["test"] for name, test in tests.items()}


cox, fine_gray, horizon, sieve = (partial(Design, model) for model in ("cox", "fine-gray", "horizon", "sieve"))
null = partial(Design, "cox", effect=0)

GRID = {
    "Cox, sparse": [
        *(cox(300, unknown, holders=holders) for unknown in (0, 0.3) for holders in (2, 3, 5, 10)),
        *(cox(400, unknown, rate=STRONG, cases=cases) for unknown in (0, 0.3) for cases in (1, 2, 3, 5)),
        *(cox(400, unknown, rate=RARE, misrecorded=0.05) for unknown in (0, 0.3)),
    ],
    "Cox Firth, sparse": [cox(400, unknown, rate=STRONG, cases=1) for unknown in (0, 0.3)],
    "Fine–Gray, sparse": [fine_gray(300, holders=5), fine_gray(300, 0.3, holders=5)],
    "Cox": [
        cox(100),
        cox(100, 0.3),
        cox(200, 0.5),
        cox(200, rate=RARE),
        cox(200, 0.4, rate=RARE, terms=5),
        cox(200, clusters=10, terms=4),
        cox(200, 0.3, clusters=20),
        cox(100, treated=0.2),
        cox(100, skewed=True),
    ],
    "Cox AIPW": [cox(100, 0.3), cox(200, 0.5)],
    "Fine–Gray": [
        fine_gray(100),
        fine_gray(100, 0.3),
        fine_gray(100, 0.5),
        fine_gray(400, rate=RARE),
        fine_gray(200, clusters=10),
        fine_gray(200, clusters=20, terms=4),
        fine_gray(200, treated=0.2),
        fine_gray(200, 0.3, skewed=True),
    ],
    "Horizon": [
        horizon(100),
        horizon(100, 0.3),
        horizon(200, 0.5),
        horizon(400, 0.3),
        horizon(400, rate=RARE),
        horizon(200, clusters=10),
        horizon(400, clusters=20, terms=4),
        horizon(400, clusters=50),
        horizon(200, treated=0.2),
        horizon(200, skewed=True),
    ],
    "Sieve": [sieve(100), sieve(200, 0.3)],
    "Aalen–Johansen": [
        null(100),
        null(200),
        null(100, clusters=10),
        null(100, 0.3),
        null(100, 0.5),
        null(200, 0.5),
        null(200, rate=RARE),
        null(400, rate=RARE),
        null(200, 0.3, rate=RARE),
        null(200, clusters=10),
        null(100, clusters=20),
        null(200, clusters=50),
    ],
    "Group tests": [
        null(60),
        null(60, 0.3),
        null(100, 0.5),
        null(200, rate=RARE),
        null(200, treated=0.2),
        null(200, 0.3, treated=0.2),
        null(200, clusters=10),
        null(200, clusters=20),
        null(200, clusters=50),
    ],
    "Cox tests": [null(100), null(100, 0.5), null(200, 0.3, clusters=20)],
    "Fine–Gray tests": [fine_gray(100, 0.3, effect=0), fine_gray(200, clusters=10, effect=0)],
}
ANALYSES: dict[str, Any] = {
    **dict.fromkeys(FITTERS, regression),
    **{f"{name}, sparse": sparse for name in FITTERS},
    "Aalen–Johansen": aalen_johansen,
    "Group tests": group_tests,
    "Cox tests": model_tests,
    "Fine–Gray tests": model_tests,
}
COMPARED = {"Cox": (1, 2, 4, 5, 6), "Fine–Gray": (1,), "Horizon": (7,)}  # places in the grid


def _cell(method: str, design: Design) -> Cell:
    name = f"{design.model}{'' if design.effect else ', no effect'}: {design}"
    return Cell(name, method, design, partial(ANALYSES[method], design=design, method=method), RUNS)


def calibration() -> list[Cell]:
    """The whole grid, under the defaults."""
    return [_cell(method, design) for method, designs in GRID.items() for design in designs]


def cost() -> list[Cell]:
    """Some of the same data sets, with the rule and without."""
    cells = []
    for method, places in COMPARED.items():
        for cell in (replace(_cell(method, GRID[method][place]), runs=400) for place in places):
            cells += [
                cell,
                replace(cell, method=f"{method}; no rule", analyse=partial(cell.analyse, small_sample=False)),
            ]
    return cells
