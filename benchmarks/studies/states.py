"""Patients who leave care and come back, with 40% of the causes of death unknown."""

from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.special import roots_genlaguerre

import cpkit
from benchmarks.studies.measures import coefficients, pointwise
from benchmarks.studies.runner import Cell, Outcome, Outcomes
from cpkit.datasets import simulate_care

COLUMNS = {"id_col": "id", "entry_col": "start", "state_col": "state", "censored": "censored"}
STATES = ["care", "lost", "aids", "other"]
TIMES = (1.0, 3.0)
PROFILE = {"x": 0.5, "arm": 1}
FRAILTY = 2.0
GRID = np.linspace(0, 6, 1201)
EFFECTS = {("care -> aids", "x"): 0.5, ("lost -> aids", "x"): 0.5, ("care -> lost", "arm"): -0.5}
EFFECTS |= {("lost -> care", "arm"): 0.3}


@cache
def transitions(x: float, arm: int, frailty: float = 1.0) -> NDArray:
    """One kind of subject's transition matrices, over each length of time in the `GRID`."""
    rates = np.zeros((4, 4))
    rates[0, 1:] = 0.5 * frailty * np.exp(-0.5 * arm), 0.1 * np.exp(0.5 * x), 0.1
    rates[1] = 0.6 * np.exp(0.3 * arm), 0, 0.3 * np.exp(0.5 * x), 0.15
    step = expm((rates - np.diag(rates.sum(axis=1))) * GRID[1])
    matrices = [np.eye(4)]
    for _ in GRID[1:]:
        matrices.append(matrices[-1] @ step)
    return np.array(matrices)


@cache
def population(lost_at: float | None = None) -> NDArray:
    """The states' probabilities under the frailty: of everyone, or since a time of those who are lost then."""
    xs, x_weights = np.polynomial.hermite_e.hermegauss(9)
    factors, factor_weights = roots_genlaguerre(16, 1 / FRAILTY - 1)
    total = np.zeros((len(GRID), 4))
    for x, x_weight in zip(xs, x_weights):
        for factor, weight in zip(factors, factor_weights):
            for arm in (0, 1):
                own = transitions(x, arm, factor * FRAILTY)
                path = own[:, 0] if lost_at is None else own[np.searchsorted(GRID, lost_at - 1e-9), 0, 1] * own[:, 1]
                total += x_weight * weight * path
    return total / total[0].sum()


def scores(name: str, curve: cpkit.Curve, path: NDArray, seed: int | None, origin: float = 0.0) -> Outcomes:
    """Score a curve against a `path` that starts at the `origin`. With a `seed`, score its band too."""
    truth = partial(np.interp, xp=origin + GRID, fp=path)
    outcomes = pointwise(name, curve, truth, [time for time in TIMES if time > origin])
    if seed is not None:
        # The truth rises or falls within a step of the band, so it is checked at both ends of each.
        band = curve.band(random_state=seed)
        true = truth(band.index.to_numpy())
        ends = np.array([true, np.r_[true[1:], true[-1]]])
        outcomes[f"{name} band"] = Outcome(covered=((band.lower.values <= ends) & (ends <= band.upper.values)).all())
    return outcomes


def crude(df: pd.DataFrame, seed: int, *, has_bands: bool = True, **options: str) -> Outcomes:
    model = cpkit.MultiStateFitter().fit(df, "stop", "event", **COLUMNS, **options)
    outcomes: Outcomes = {}
    for state, path in zip(STATES[:3], population().T):
        outcomes |= scores(state, model.probability(state), path, seed if has_bands and state != "care" else None)
    return outcomes


def landmark(df: pd.DataFrame, seed: int) -> Outcomes:
    model = cpkit.MultiStateFitter().fit(df, "stop", "event", **COLUMNS)
    curve = model.probability("care", start_time=1, start_state="lost")
    return scores("care from lost", curve, population(lost_at=1.0)[:, 0], None, origin=1.0)


def cox(df: pd.DataFrame, seed: int) -> Outcomes:
    model = cpkit.MultiStateCoxFitter().fit(df, "stop", "event", **COLUMNS, formula="x + arm")
    outcomes = coefficients(model, {term: EFFECTS.get(term, 0.0) for term in model.params_.index})
    for state in ("lost", "aids"):
        path = transitions(**PROFILE)[:, 0, STATES.index(state)]
        outcomes |= scores(state, model.probability(PROFILE, state), path, seed)
    return outcomes


def censored_when_lost(n: int, random_state: np.random.Generator) -> pd.DataFrame:
    """A process that is not Markov, in which those out of care are also censored at the rate 1."""
    df = simulate_care(n, frailty=FRAILTY, random_state=random_state)
    ends = (df.start + random_state.exponential(size=len(df))).where(df.state == "lost", np.inf)
    ends = ends.where(ends < df.stop, np.inf).groupby(df.id).transform("min")
    return df.assign(stop=np.minimum(df.stop, ends), event=df.event.mask(ends < df.stop, "censored"))[df.start < ends]


def late_in_clinics(n_clinics: int, random_state: np.random.Generator) -> pd.DataFrame:
    """Clinics of 10 subjects, who share an arm. Half of them enter late, if they are still followed then."""
    pool = simulate_care(30 * n_clinics, frailty=FRAILTY, random_state=random_state)
    arms = pool.groupby("id")["arm"].first()
    places = arms.groupby(arms).cumcount() // 10
    clinics = places.where(places < n_clinics).where(arms == random_state.integers(2, size=3 * n_clinics)[places])
    entry = random_state.uniform(-2, 2, len(arms)).clip(0)[pool.id]
    df = pool.assign(start=np.maximum(pool.start, entry), clinic=clinics.to_numpy()[pool.id])
    return df[(df.stop > entry) & df.clinic.notna()]


def coverage() -> list[Cell]:
    cells = []
    for n, cox_runs, runs in ((200, 500, 1000), (1000, 300, 400)):
        design = f"States; n={n}"
        frail = partial(simulate_care, n, frailty=FRAILTY)
        cells += [
            Cell(f"{design}; Markov given covariates", "Cox", partial(simulate_care, n), cox, cox_runs),
            Cell(f"{design}; not Markov", "Aalen–Johansen", frail, crude, runs),
            Cell(f"{design}; not Markov", "landmark", frail, landmark, runs),
        ]
    intervals = partial(crude, has_bands=False)
    in_clinics = partial(intervals, cluster_col="clinic")
    return [
        *cells,
        Cell("States; 30 clinics, late entry", "Aalen–Johansen", partial(late_in_clinics, 30), in_clinics, 400),
        Cell("States; censored when lost", "Aalen–Johansen", partial(censored_when_lost, 1000), intervals, 100),
    ]
