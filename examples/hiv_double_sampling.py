"""Death against disengagement from HIV care, when only some patients lost to clinic are traced.

The steps follow Bakoyannis, Zhang and Yiannoutsos (2020, Section 5.1). THE DATA ARE SIMULATED, in
about the size and shape of theirs, and the results say nothing about real patients.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from cpkit import MissingCauseCoxFitter, sensitivity_analysis


def simulate(n=6657, seed=0):
    """The log hazard of death falls steeply for 12 months and then is flat; that of disengagement is constant."""
    rng = np.random.default_rng(seed)
    male, age, cd4 = rng.random(n) < 0.34, rng.normal(37, 9, n).clip(18), rng.gamma(2.2, 78, n)
    months = np.linspace(0, 72, 721)
    baseline = np.cumsum(0.0024 * np.exp(0.2 * np.maximum(12 - months, 0))) / 10
    risk = np.exp(0.25 * male + 0.01 * (age - 37) - 0.004 * (cd4 - 170))
    death = np.interp(rng.exponential(size=n) / risk, np.r_[0, baseline[:-1]], months, right=np.inf)
    disengagement = rng.exponential(62 * np.exp(-0.15 * male + 0.02 * (age - 37)))
    closing = rng.uniform(2, 72, n)
    time = np.minimum.reduce([death, disengagement, closing])
    event = np.select([time == closing, time == death], ["in care", "death"], "disengagement")
    # Most deaths go unreported, so the patient is only known to be lost; a few of the lost are traced.
    lost = (event == "disengagement") | ((event == "death") & (rng.random(n) < 0.65))
    event = pd.Series(event).mask(lost & (rng.random(n) > 0.153))
    return pd.DataFrame(
        {"time": time, "event": event, "male": male, "age10": age / 10, "cd4_100": cd4 / 100, "lost": lost}
    )


df = simulate()
print("Simulated data:", df.event.value_counts(dropna=False).to_dict())
options = {"censored": "in care", "eligible_col": "lost"}
figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
figure.suptitle("Simulated HIV cohort")

# Does the model for the cause fit? First with time linear, then with a change of slope at 12 months.
for ax, name, time_terms in zip(axes[0], ("linear", "piecewise linear"), ("time", "time + np.maximum(time - 12, 0)")):
    options["cause_formula"] = f"{time_terms} + male + age10 + cd4_100"
    mpple = MissingCauseCoxFitter().fit(df, **options)
    check = mpple.check_cause_model()
    print(f"Cause model with time {name}: p = {check.p_value:.3f}")
    check.plot(ax=ax).set(title=f"Cause model with time {name}", xlabel="Months on treatment")

aipw = MissingCauseCoxFitter(method="aipw").fit(df, **options)
columns = {"exp(coef)": "hazard ratio", "se(coef)": "se of log", "p": "p"}
tables = {name: fit.summary[list(columns)].rename(columns=columns) for name, fit in (("MPPLE", mpple), ("AIPW", aipw))}
print(pd.concat(tables, axis=1).round(3).to_string())

patient = {"male": True, "age10": 4.0, "cd4_100": 1.5}
mpple.plot_cif(patient, ax=axes[1, 0]).set(xlabel="Months on treatment")
months_lost = (mpple.cif(patient, "death") - mpple.cif(patient | {"cd4_100": 3.5}, "death")).integrate()
print("\nMonths of life lost in three years, at a CD4 count of 150 against 350:", months_lost.at(36).round(2), sep="\n")

# What if those who were not traced had died more often, or less, than those who were?
sensitivity = sensitivity_analysis(mpple, df, cause="death")
print(f"\n{sensitivity}")
sensitivity.plot(("disengagement", "male"), ax=axes[1, 1])

Path("output").mkdir(exist_ok=True)
figure.savefig("output/hiv_double_sampling.png", dpi=120)
