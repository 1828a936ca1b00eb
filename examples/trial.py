"""Breast cancer deaths in a two-arm trial in which a quarter of the causes of death are unknown.

This follows the analysis of Lee, Dignam and Han (2014), Section 4. Their data are not public, so
the trial is simulated, with about the same sizes, deaths and unknown causes.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from cpkit import ImputedAalenJohansenFitter
from cpkit.statistics import gray_test, lin_test, pepe_test

CAUSE = "breast cancer"


def simulate(arm, n, susceptible, unknown_log_odds, rng):
    """Breast cancer deaths come earlier than others, and later deaths more often lack a cause."""
    cancer = np.where(rng.random(n) < susceptible, 11 * rng.weibull(1.6, n), np.inf)
    other, follow_up = 42 * rng.weibull(2.2, n), rng.uniform(15, 22, n)
    years = np.min([cancer, other, follow_up], axis=0)
    status = pd.Series(np.select([years == cancer, years == other], [CAUSE, "other"], "alive"))
    unknown = (status != "alive") & (rng.logistic(size=n) < unknown_log_odds + 0.08 * years)
    return pd.DataFrame({"arm": arm, "years": years, "status": status.mask(unknown)})


rng = np.random.default_rng(0)
arms = [simulate("placebo", 1413, 0.25, -2.1, rng), simulate("tamoxifen", 1404, 0.17, -1.9, rng)]
trial = pd.concat(arms, ignore_index=True)
print(pd.crosstab(trial["status"].fillna("unknown"), trial["arm"]), end="\n\n")

analyses = {"Imputed": trial, "Complete cases": trial.dropna()}
figure, axes = plt.subplots(2, 2, figsize=(11.5, 9.5), sharey=True, layout="constrained")
at_ten_years = {}
for panel, (analysis, df) in zip(axes[0], analyses.items()):
    panel.set_title(analysis)
    for own_panel, (arm, patients) in zip(axes[1], df.groupby("arm")):
        # As in the paper: ten imputations from a model in time, and its variance.
        model = ImputedAalenJohansenFitter(n_imputations=10, variance="martingale", label=arm)
        model.fit(patients["years"], patients["status"], CAUSE, censored="alive", cause_formula="time")
        at_ten_years[analysis, arm] = model.cif().at(10).iloc[0]
        model.plot_cif(CAUSE, band="pointwise", at_risk_counts=True, ax=panel)
        model.plot_cif(CAUSE, band="pointwise", label=analysis.lower(), ax=own_panel)
        own_panel.set_title(arm.capitalize())
        if model.cause_model_ is not None:
            print(f"Fit of the cause model, {arm}: p = {model.check_cause_model().p_value:.2f}")
print(f"\nDeath from {CAUSE} by ten years", pd.DataFrame(at_ten_years).T.round(3), sep="\n", end="\n\n")

for analysis, df in analyses.items():
    data = df["years"], df["arm"], df["status"], CAUSE
    pepe = pepe_test(*data, censored="alive", cause_formula="time", n_imputations=10, variance="martingale", tau=20)
    gray, lin = (test(*data, censored="alive", cause_formula="time") for test in (gray_test, lin_test))
    lower, upper = pepe.confidence_interval
    print(f"{analysis}: by year 20, placebo loses {pepe.difference:.2f} more years ({lower:.2f} to {upper:.2f})")
    print(f"  p-values: Pepe {pepe.p_value:.2g}, Gray {gray.p_value:.2g}, Lin {lin.p_value:.2g}")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/trial.png", dpi=110)
