"""Progression to a plasma-cell malignancy in the Mayo Clinic's MGUS cohort, seen in three ways.

Aalen–Johansen:  what share of patients like these have progressed by each time?
Cause-specific:  among those still alive and well, who progresses fastest? This is about aetiology.
Fine–Gray:       who is most likely to progress at all, given that death may come first? This is about prognosis.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from cpkit import FineGrayFitter, ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.datasets import load_mgus2

df = load_mgus2()
df["event"] = df["event"].map({0: "alive", 1: "progression", 2: "death"})
# Those with a large M-spike were followed for longer, and Fine and Gray's weights must allow for that.
fine_gray = FineGrayFitter().fit(df, censored="alive", event_of_interest="progression", censoring_formula="mspike")
cox = MissingCauseCoxFitter().fit(df, censored="alive")

print(__doc__)
models = {"cause-specific hazard": cox, "subdistribution hazard": fine_gray}
ratios = {name: model.summary.loc["progression", ["exp(coef)", "p"]] for name, model in models.items()}
print(pd.concat(ratios, axis=1).round(3))
print("\nAge raises the rate of progression, yet lowers its probability: the old more often die first.\n")
fine_gray.check_assumptions(df)

# With age in two groups as the only covariate, the three estimate the same curves.
df["group"] = (df.age >= 70).map({False: "under 70", True: "70 or over"})
fine_gray.fit(df, censored="alive", event_of_interest="progression", formula="group")
cox.fit(df, censored="alive", formula="group")
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (group, rows) in zip(axes, df.groupby("group")):
    ax.set(xlim=(0, 300), ylim=(0, 0.25))  # first, so that the legend finds a free corner
    observed = ImputedAalenJohansenFitter().fit(rows.time, rows.event, censored="alive")
    observed.cif("progression").plot(ax, label="Aalen–Johansen")
    cox.cif({"group": group}, "progression").plot(ax, band=None, label="cause-specific Cox")
    fine_gray.cif({"group": group}).plot(ax, band=None, label="Fine–Gray")
    ax.set(title=f"Aged {group}", xlabel="Months", ylabel="Probability of progression")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/mgus2_three_models.png", dpi=120)
