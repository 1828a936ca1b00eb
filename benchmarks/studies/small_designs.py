"""Small studies whose truth is known, for the calibration of the small-sample rule."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, ndtr

from cpkit.datasets import simulate_park

END = 2.0  # of follow-up; censoring is uniform from a quarter of it to twice it
HORIZON = 1.0
EFFECT = 0.5  # of x1 on cause 1. No other covariate has any, on either cause.
OTHER_CASES = 25  # about so many are expected of the untreated, where `cases` is given
CORRELATION = 0.1  # of the normal scores of two failure times in one cluster


@dataclass(frozen=True)
class Design:
    """A treatment and some covariates, two causes, and perhaps clusters, to which the treatment is then given.

    `model` is the one that holds for cause 1: "cox", "fine-gray", "horizon" (proportional odds) or "sieve".
    `rate` sets how common that cause is. The default cause model is right, except for the sieve.

    Three fields make sparse cells. `holders` is the number of subjects who are treated. `cases` is the number of
    failures of cause 1 that the treated expect, against about 25 among the others. `misrecorded` is the chance that
    either cause is recorded as the other.
    """

    model: str
    n: int
    unknown: float = 0.0
    clusters: int | None = None
    terms: int = 2
    rate: float = 0.4
    treated: float = 0.5
    skewed: bool = False
    effect: float = EFFECT
    holders: int | None = None
    cases: int | None = None
    misrecorded: float = 0.0

    def __str__(self) -> str:
        parts = {
            f"n={self.n}": True,
            f"{self.unknown:.0%} unknown": self.unknown,
            f"{self.clusters} clusters": self.clusters,
            f"{self.terms} terms": self.terms != 2,
            "rare cause": self.rate < 0.2,
            f"{self.treated:.0%} treated": self.treated != 0.5,
            "log-normal": self.skewed,
            f"a level of {self.holders}": self.holders,
            f"{self.cases} against {OTHER_CASES} cases": self.cases,
            f"{self.misrecorded:.0%} misrecorded": self.misrecorded,
        }
        return ", ".join(part for part, applies in parts.items() if applies)

    @property
    def names(self) -> list[str]:
        return ["treated", *(f"x{j}" for j in range(1, self.terms))]

    @property
    def treatment_effect(self) -> float:
        """The treatment's log hazard ratio for cause 1."""
        return float(np.log(self.cases / OTHER_CASES)) if self.cases else 0.0

    @property
    def misclassification(self) -> pd.DataFrame:
        """The chance that each cause (down) is recorded as each (across)."""
        return pd.DataFrame(np.where(np.eye(2), 1 - self.misrecorded, self.misrecorded), [1, 2], [1, 2])

    def incidence(self, times: NDArray | float, x1: NDArray | float = 0.0, treated: float = 0.0) -> NDArray:
        """The true incidence of cause 1."""
        hazard = self.rate * np.exp(self.effect * x1 + self.treatment_effect * treated)
        if self.model == "sieve":
            odds = 2 / 3 * -np.expm1(-0.6 * times)
            return odds / (1 + odds)
        if self.model == "cox":
            return hazard / (hazard + 0.4) * -np.expm1(-(hazard + 0.4) * times)
        reached = hazard * -np.expm1(-times)
        return -np.expm1(-reached) if self.model == "fine-gray" else reached / (1 + reached)

    def __call__(self, random_state: np.random.Generator) -> pd.DataFrame:
        rng, n = random_state, self.n
        if self.model == "sieve":
            return self._visits(rng)
        score = rng.standard_normal(n)
        columns = {"treated": (np.arange(n) < (self.holders or self.treated * n)).astype(float)}
        if self.clusters:
            clinic = columns["clinic"] = self._clinics(rng)
            columns["treated"] = (clinic < self.treated * self.clusters).astype(float)
            score = np.sqrt(1 - CORRELATION) * score + np.sqrt(CORRELATION) * rng.standard_normal(self.clusters)[clinic]
        columns |= {name: rng.standard_normal(n) for name in self.names[1:]}
        if self.skewed:
            columns["x1"] = (np.exp(columns["x1"]) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
        failure, share = self._failures(ndtr(score), columns["x1"], columns["treated"])
        censoring = np.minimum(rng.uniform(END / 4, 2 * END, n), END)
        event = np.where(failure <= censoring, np.where(rng.random(n) < share, 1.0, 2.0), 0.0)
        if self.misrecorded:
            event = np.where((event > 0) & (rng.random(n) < self.misrecorded), 3 - event, event)
        if self.unknown:
            hidden = expit(np.log(self.unknown / (1 - self.unknown)) + 0.5 * (columns["treated"] - self.treated))
            event[(event > 0) & (rng.random(n) < hidden)] = np.nan
        return pd.DataFrame({"time": np.minimum(failure, censoring), "event": event, **columns})

    def _failures(self, uniform: NDArray, x1: NDArray, treated: NDArray) -> tuple[NDArray, NDArray]:
        """The time of failure, and the chance that it is of cause 1, which does not change with time."""
        hazard = self.rate * np.exp(self.effect * x1 + self.treatment_effect * treated)
        share = hazard / (hazard + 0.4)
        if self.model == "cox":
            return -np.log1p(-uniform) / (hazard + 0.4), share
        share = np.maximum(share, self.incidence(END, x1))  # only for a very large x1
        level = uniform * share
        reached = -np.log1p(-level) if self.model == "fine-gray" else level / (1 - level)
        return -np.log(np.maximum(1 - reached / hazard, 1e-300)), share

    def _clinics(self, rng: np.random.Generator) -> NDArray:
        """Each row's cluster, in order. Sizes are log-normal, with a coefficient of variation of about 0.6."""
        sizes = rng.lognormal(0, 0.6, self.clusters)
        return np.repeat(np.arange(len(sizes)), 2 + rng.multinomial(self.n - 2 * len(sizes), sizes / sizes.sum()))

    def _visits(self, rng: np.random.Generator) -> pd.DataFrame:
        """Park's design. Clusters are runs of rows that share their z1."""
        intercept = {0.0: None, 0.3: 0.6, 0.5: -0.35}[self.unknown]
        df = simulate_park(self.n, missingness=intercept and (intercept, 0.5, -0.5, 0.6, 0), random_state=rng)
        return df.sort_values("z1", kind="stable").assign(clinic=self._clinics(rng)) if self.clusters else df
