"""The tables and figures of a paper, for a trial of oestrogen in prostate cancer.

Saving tables for Excel and LaTeX needs the extra "export": pip install ".[export]".
The files go to the folder "output", and paper.tex makes a PDF of them.
"""

from pathlib import Path
from string import ascii_uppercase

import matplotlib.pyplot as plt
import pandas as pd

import cpkit

OUTPUT = Path("output")
OUTPUT.mkdir(exist_ok=True)


def save_table(table, name):
    print(table, end="\n\n")
    table.to_excel(OUTPUT / f"{name}.xlsx")
    table.to_latex(OUTPUT / f"{name}.tex")


def save_figure(figure, name):
    figure.savefig(OUTPUT / f"{name}.png", dpi=150)  # a journal may prefer ".pdf"
    plt.close(figure)


def letter_panels(figure):
    for letter, panel in zip(ascii_uppercase, figure.axes):
        panel.set_title(letter, loc="left", fontweight="bold")


# The data. One man's age is missing, and cpkit never drops a row for you.
trial = cpkit.datasets.load_prostate().dropna(subset="age")

# Gather the causes of death into three.
causes = {
    "prostatic ca": "prostate",
    "heart or vascular": "vascular",
    "cerebrovascular": "vascular",
    "pulmonary embolus": "vascular",
    "other ca": "other",
    "respiratory disease": "other",
    "other specific non-ca": "other",
}
trial["status"] = trial["status"].str.removeprefix("dead - ").replace(causes)

# Compare the two higher doses with the rest. The first category is the reference.
is_high = trial["rx"].isin(["1.0 mg estrogen", "5.0 mg estrogen"])
trial["dose"] = pd.Categorical(is_high.map({False: "low", True: "high"}), ["low", "high"])
trial["age_group"] = pd.cut(trial["age"], [0, 75, 100], right=False, labels=["Under 75", "75 or over"])

# Every analysis reads the outcome in the same way, and every table and figure prints the same names.
outcome = {
    "duration_col": "dtime",
    "event_col": "status",
    "censored": "alive",
    "unknown": "unknown cause",
    "candidates": {"unspecified non-ca": ["vascular", "other"]},
}
labels = {
    "dtime": "Months since randomisation",
    "prostate": "Prostate cancer",
    "vascular": "Cardiovascular",
    "other": "Other causes",
    "dose": "Oestrogen",
    ("dose", "low"): "0 or 0.2 mg",
    ("dose", "high"): "1 or 5 mg",
    "age": "Age, years",
    "age_group": "Age, years",
    "stage": "Stage",
    "hx": "Cardiovascular history",
    ("hx", 0): "No",
    ("hx", 1): "Yes",
}
main_causes = ["prostate", "vascular"]
confounders = "cr(age, df=4) + C(stage) + hx"
formula = f"dose + {confounders}"

# The models.
crude = cpkit.GroupIncidenceFitter().fit(trial, group_col="dose", **outcome)
adjusted = cpkit.GroupIncidenceFitter(adjustment="regression")
adjusted.fit(trial, group_col="dose", formula=confounders, **outcome)
cox = cpkit.MissingCauseCoxFitter().fit(trial, formula=formula, **outcome)
fine_gray = cpkit.FineGrayFitter().fit(trial, formula=formula, **outcome)

# Table 1: whose causes of death are unknown.
unknown_causes = cpkit.describe_unknown_causes(trial, formula=formula, labels=labels, **outcome)
save_table(unknown_causes.table, "unknown_causes")

# Table 2: the hazard ratios.
models = {"Cox, unadjusted": cpkit.univariable(cox, trial), "Cox, adjusted": cox, "Fine-Gray, adjusted": fine_gray}
save_table(cpkit.regression_table(models, cause=[*main_causes, "other"], labels=labels), "ratios")

# For the text: deaths per 100 person-years, which are 1,200 person-months.
print(crude.rates(per=1200).round(1))

# Figure 1: cumulative incidence, crude above and adjusted below, on the same scales.
figure, (above, below) = plt.subplots(2, 2, figsize=(10, 8.5), sharex=True, sharey=True, layout="constrained")
figure.get_layout_engine().set(hspace=0.06, wspace=0.06)
above[0].set(xticks=range(0, 73, 12), ylim=(0, 0.6))
crude.plot_cif(main_causes, at_risk_counts=True, p_value=True, labels=labels, ax=above)
adjusted.plot_cif(main_causes, p_value=True, labels=labels, ax=below)
for panel in above:
    panel.tick_params(labelbottom=True)  # the numbers at risk need their times
letter_panels(figure)
save_figure(figure, "incidence")

# Figure 2: both kinds of hazard ratio, in one forest plot.
figure, ax = plt.subplots(layout="constrained")
cox.plot(hazard_ratios=True, cause=main_causes, labels=labels, label="Cause-specific (Cox)", ax=ax)
fine_gray.plot(hazard_ratios=True, cause=main_causes, labels=labels, label="Subdistribution (Fine–Gray)", ax=ax)
save_figure(figure, "forest")

# Figure 3: the effect of the dose in subgroups.
subgroups = cpkit.subgroup_effects(cox, trial, "dose", ["age_group", "stage", "hx"], cause="prostate", labels=labels)
figure, ax = plt.subplots(layout="constrained")
subgroups.plot(ax=ax)
save_figure(figure, "subgroups")

# Figure 4: the effect of age, which the models let bend.
figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for cause, panel in zip(main_causes, panels):
    cox.plot_effect("age", reference=70, cause=cause, labels=labels, ax=panel)
letter_panels(figure)
save_figure(figure, "age")

# Figure 5: the cross-validated calibration of the four-year risk of cardiovascular death.
validation = cpkit.validate({"Cox": cox}, trial, times=48, cause="vascular", cv=5)
figure, ax = plt.subplots(figsize=(4.5, 4.5), layout="constrained")
validation.plot_calibration(groups=5, labels=labels, ax=ax)
ax.set_title("Cardiovascular death within four years")
save_figure(figure, "calibration")
