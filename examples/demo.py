"""Fit the Mayo Clinic cohort, print the summary, and plot the incidence of each cause of death."""

from pathlib import Path

import matplotlib.pyplot as plt

from cpkit import MissingCauseCoxFitter
from cpkit.datasets import load_flchain

df = load_flchain()
df["time"] /= 365.25
df["event"] = df["event"].map({0: "alive", 1: "circulatory", 2: "neoplasms", 3: "other"})

model = MissingCauseCoxFitter().fit(df, censored="alive")
model.print_summary(
    decimals=3, columns=["coef", "se(coef)", "exp(coef)", "exp(coef) lower 95%", "exp(coef) upper 95%", "p"]
)

figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
model.plot_cif({"age": 80, "sex": "M", "kappa": 1.3}, ax=ax)
ax.set(xlabel="Years since the blood sample", ylabel="Cumulative incidence of death")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/flchain.png", dpi=150)
print("\nThe plot is in output/flchain.png")
