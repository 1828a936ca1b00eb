"""A whole paper's results, for a trial of oestrogen in prostate cancer. paper.tex makes a PDF of them."""

from pathlib import Path

import matplotlib.pyplot as plt

import cpkit

causes = {".*prostatic.*": "Prostate", ".*(vascular|embolus)": "Vascular", ".*(other|respiratory).*": "Other"}
df = cpkit.datasets.load_prostate().dropna(subset="age").rename(columns={"dtime": "Months", "rx": "Arm", "age": "Age"})
df = df.replace(regex=causes | {".*unspecified.*": "Non-ca", ".*unknown.*": "?", "placebo": "0 mg (placebo)"})
read = {"duration_col": "Months", "censored": "alive", "unknown": "?", "candidates": {"Non-ca": ["Vascular", "Other"]}}
terms, names = "cr(Age, df=4) + C(stage) + hx", {"stage": "Stage", "hx": "Prior CVD", ("hx", 0): "No", ("hx", 1): "Yes"}
print(unknown := cpkit.describe_unknown_causes(df, formula=f"Arm + {terms}", labels=names, **read).table)
cox = cpkit.MissingCauseCoxFitter().fit(df, formula=f"Arm + {terms}", **read)
fg = cpkit.FineGrayFitter().fit(df, formula=f"Arm + {terms}", **read)
print(ratios := cpkit.regression_table({"Cox": cox, "Fine-Gray": fg}, labels=names))
arms = cpkit.GroupIncidenceFitter().fit(df, group_col="Arm", **read)
adjusted = cpkit.GroupIncidenceFitter(adjustment="regression").fit(df, group_col="Arm", formula=terms, **read)
forest = fg.plot(hazard_ratios=True, labels=names, ax=cox.plot(hazard_ratios=True, labels=names)).figure
curves, ((a, b), (c, d)) = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
arms.plot_cif("Vascular", ci_show=False, at_risk_counts=True, p_value=True, ax=a)
adjusted.plot_cif("Vascular", band="pointwise", p_value=True, ax=b)
cox.plot_effect("Age", reference=70, cause="Vascular", ax=c)
cpkit.validate({"Cox": cox}, df, times=48, cause="Vascular", cv=5).plot_calibration(groups=5, ax=d)
(out := Path("output")).mkdir(exist_ok=True)
forest.savefig(out / "forest.png", dpi=150), curves.savefig(out / "curves.png", dpi=150)
unknown.to_excel(out / "unknown_causes.xlsx"), ratios.to_excel(out / "ratios.xlsx")
unknown.to_latex(out / "unknown_causes.tex"), ratios.to_latex(out / "ratios.tex")
