"""From a table of clinic visits to cumulative incidence curves, when some causes are unknown.

The cohort is simulated. Patients leave care by dying or by dropping out, which is noticed only at a
scheduled visit, and tracing finds the reason for some of them.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from cpkit import IntervalCensoredSieveFitter
from cpkit.datasets import simulate_park
from cpkit.utils import intervals_from_visits


def clinic_records(n: int) -> pd.DataFrame:
    """One row a visit: enrolment, the last one attended, and the first one missed."""
    cohort = simulate_park(n)
    patients = pd.DataFrame(
        {
            "patient": np.arange(n),
            "sex": np.where(cohort.z1 == 1, "male", "female"),
            "cd4": (350 + 80 * cohort.z2).round(),
            "status": "in care",
        }
    )
    missed = patients.assign(
        years=cohort.upper,
        status=cohort.event.map({1: "died", 2: "dropped out"}).fillna("not traced"),
        frailty_score=cohort.a,
    )
    visits = [
        patients.assign(years=0.0),
        patients.assign(years=cohort.lower)[cohort.lower > 0],
        missed[cohort.event != 0],
    ]
    return pd.concat(visits).sort_values(["patient", "years"], ignore_index=True)


def main() -> None:
    visits = clinic_records(4000)
    print(visits.head(8), end="\n\n")

    labels = {"censored": "in care", "unknown": "not traced"}
    df = intervals_from_visits(visits, "patient", "years", "status", at_failure="frailty_score", **labels)
    print(df.head(), end="\n\n")

    def fit(auxiliary: str | None = "frailty_score", **settings) -> IntervalCensoredSieveFitter:
        fitter = IntervalCensoredSieveFitter(**settings)
        return fitter.fit(df, "lower", "upper", formula="sex + I(cd4 / 100)", auxiliary=auxiliary, **labels)

    candidates = {(rate, knots): fit(odds_rate=rate, knots=knots) for rate in (0, 1) for knots in (4, 8, 16)}
    criteria = pd.Series({key: model.AIC_ for key, model in candidates.items()}, name="AIC")
    print(criteria.rename_axis(["odds rate", "knots"]).unstack().round(1), end="\n\n")
    rate, knots = criteria.idxmin()
    model = candidates[rate, knots]
    model.print_summary(columns=["coef", "se(coef)", "exp(coef)", "p"])
    print(f"\nThe cause model's fit: p = {model.check_cause_model().p_value:.2f}")

    man, woman = ({"sex": sex, "cd4": 350} for sex in ("male", "female"))
    print("\nThe excess risk of death in men:")
    print((model.cif(man, "died") - model.cif(woman, "died")).at([0.5, 1, 2]).round(3))

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), sharey=True, layout="constrained")
    model.plot_cif([woman, man], band="pointwise", ax=left)
    naive = fit(None, odds_rate=rate, knots=knots, method="complete-case")
    model.cif(man, "died").plot(ax=right, label="AIPW")
    naive.cif(man, "died").plot(ax=right, label="Complete cases")
    right.set_title("Death in men: leaving out the untraced")
    for ax in (left, right):
        ax.set_xlabel("Years since enrolment")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/clinic_visits.png", dpi=120)


if __name__ == "__main__":
    main()
