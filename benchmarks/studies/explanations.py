"""Reruns of figures that disagree with their papers, with the suspected cause put right."""

from itertools import product

import numpy as np
import pandas as pd

import cpkit
from benchmarks.studies import cox, lee
from benchmarks.studies.runner import Cell, Outcome, Outcomes


def plain_interval(df: pd.DataFrame, seed: int) -> Outcomes:
    """The incidence at the first time, with an interval that is symmetric about it."""
    fitter = cpkit.MissingCauseCoxFitter(cif_method="plug-in", small_sample=False)
    curve = 1 * fitter.fit(df, formula=cox.MODEL, cause_formula="time + z1").cif(cox.BASELINE, 1)
    lower, upper = curve.at(0.2).to_numpy()[0, 2:]
    return {"incidence at 0.2": Outcome(covered=lower <= cox.true_incidence(2, np.array(0.2)) <= upper)}


def printed_variance(df: pd.DataFrame, seed: int) -> Outcomes:
    """Lee's (A.8) as printed, which subtracts a² + b² for each imputed failure where ours subtracts (a − b)²."""
    options = {"n_imputations": 10, "variance": "martingale", "random_state": seed, "small_sample": False}
    fit = cpkit.ImputedAalenJohansenFitter(**options).fit(df["time"], df["event"], 1, cause_formula="time")
    estimate, error = fit.cif(1).at(0.7).to_numpy()[0, :2]
    order = np.argsort(df["time"].to_numpy())
    shares, at_risk = fit.process_.shares[order], np.arange(len(df), 0, -1)
    survival = np.cumprod(1 - shares.sum(axis=1) / at_risk)
    incidence = np.cumsum(np.r_[1, survival[:-1]] * shares[:, 0] / at_risk)
    b = (incidence - estimate) / at_risk
    a = b + survival / at_risk
    excess = (-2 * a * b * shares[:, 0] * shares[:, 1])[df["time"].to_numpy()[order] <= 0.7].sum()
    return {"incidence at 0.7": Outcome(estimate, lee.true_incidence(0.7), np.sqrt(error**2 + excess))}


def cells() -> list[Cell]:
    designs = product((100, 300), lee.ETA)
    return [
        cox.cell(2, 400, 2, "MPPLE without z2; as printed", plain_interval),
        *(lee.one_sample_cell(*design, "m=10; as printed", printed_variance) for design in designs),
    ]
