"""Two models for the risk of circulatory death, developed on one half of a cohort and validated on the other.

Nearly every cause in this cohort is known. Hiding many of them shows what the validation recovers, and what
dropping those deaths would have said.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cpkit

CIRCULATORY, YEARS = 1, [2, 4, 6, 8, 10]

cohort = cpkit.datasets.load_flchain().assign(years=lambda df: df["time"] / 365.25)
development = cohort.sample(frac=0.5, random_state=0)
recorded = cohort.drop(development.index)
formulas = {"age": "age", "age, sex and kappa": "age + sex + log(kappa)"}
models = {
    name: cpkit.MissingCauseCoxFitter().fit(development, "years", "event", formula=formula)
    for name, formula in formulas.items()
}

# The cause is more often lost for the old, and for late deaths.
log_odds = -0.8 + 0.04 * (recorded["age"] - 70) + 0.05 * recorded["years"]
lost = (recorded["event"] != 0) & (np.random.default_rng(0).logistic(size=len(recorded)) < log_odds)
hidden = recorded.assign(event=recorded["event"].mask(lost))
print(f"{hidden['event'].isna().sum()} of {(hidden['event'] != 0).sum()} deaths have no cause.", end="\n\n")

analyses = {"as recorded": recorded, "causes hidden": hidden, "those deaths dropped": hidden.dropna()}
results = {name: cpkit.validate(models, df, times=YEARS, cause=CIRCULATORY) for name, df in analyses.items()}
estimates = {name: result.summary.loc["age, sex and kappa", 10]["estimate"] for name, result in results.items()}
print("The larger model at ten years", pd.DataFrame(estimates).round(3), sep="\n", end="\n\n")

result = results["causes hidden"]
print("What sex and kappa add", result.contrasts.loc["age, sex and kappa", "age", 10].round(4), sep="\n")

figure, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
result.plot_calibration(10, ax=axes[0, 0])
result.plot_roc(10, ax=axes[0, 1])
result.plot("auc", ax=axes[1, 0])
result.plot_net_benefit(10, ax=axes[1, 1])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/risk_prediction.png", dpi=90)
