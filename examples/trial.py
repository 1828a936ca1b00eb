"""Breast cancer deaths in a two-arm trial in which a quarter of the causes of death are unknown.

This follows the analysis of Lee, Dignam and Han (2014), Section 4. Their data are not public, so
the trial is simulated, with about the same sizes, deaths and unknown causes.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from cpkit import GroupIncidenceFitter
from cpkit.statistics import lin_test, pepe_test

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

OPTIONS = {"censored": "alive", "cause_formula": "time"}  # as in the paper, each arm has a cause model in time
figure, (by_analysis, by_arm) = plt.subplots(2, 2, figsize=(11.5, 9.5), sharey=True, layout="constrained")
for panel, (analysis, df) in zip(by_analysis, {"Imputed": trial, "Complete cases": trial.dropna()}.items()):
    model = GroupIncidenceFitter().fit(df, "years", "status", group_col="arm", **OPTIONS)
    print(f"{analysis}: death from {CAUSE} by ten years")
    print(model.table(10, CAUSE).loc[CAUSE, 10][["estimate", "se", "lower", "upper"]].round(3))
    if model.cause_model_ is not None:
        print(f"Fit of the cause models: p = {model.check_cause_model().p_value:.2f}")

    # The paper's own test has ten imputations, and its variance.
    data = df["years"], df["arm"], df["status"], CAUSE
    pepe, lin = pepe_test(*data, n_imputations=10, variance="martingale", tau=20, **OPTIONS), lin_test(*data, **OPTIONS)
    lower, upper = pepe.confidence_interval
    print(f"By year 20, placebo loses {pepe.difference:.2f} more years ({lower:.2f} to {upper:.2f})")
    print(f"p-values: Pepe {pepe.p_value:.2g}, Gray {model.test(CAUSE).p_value:.2g}, Lin {lin.p_value:.2g}\n")

    model.plot_cif(CAUSE, at_risk_counts=True, ax=panel).set_title(analysis)
    for own_panel, arm in zip(by_arm, model.groups_):
        model.cif(arm, CAUSE).plot(own_panel, band="pointwise", label=analysis.lower()).set_title(arm.capitalize())

Path("output").mkdir(exist_ok=True)
figure.savefig("output/trial.png", dpi=110)
