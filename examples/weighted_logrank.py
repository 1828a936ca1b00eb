"""A new test: Fleming and Harrington's weighted log-rank test for one cause."""

import numpy as np
from scipy import stats

from cpkit import Martingale, WeightedRiskSet, read_process
from cpkit.datasets import load_mgus2


def weighted_logrank(process, groups, cause, rho=1.0):
    """Observed less expected failures in group 1, weighted by S(t−)^ρ, and the influence of that sum."""
    risk_set = WeightedRiskSet(process)
    survival, through_survival = Martingale(risk_set).product_limit()
    martingale, before = Martingale(risk_set, cause), np.append(1, survival[:-1])
    score, influence = martingale.score(groups, weight=before**rho)

    # The weight is estimated too, so its influence is added.
    excess = process.events(cause, groups) - martingale.hazard * risk_set.sum(groups)
    return score, influence + through_survival.accumulate(before=rho * before ** (rho - 1) * excess).final()


if __name__ == "__main__":
    df = load_mgus2()
    for cause, name in enumerate(["progression", "death"]):
        score, influence = weighted_logrank(read_process(df)[0], df.sex == "M", cause)
        error = influence.standard_errors()
        p = 2 * stats.norm.sf(abs(score / error))
        print(f"Men's excess of {name}: {score[0]:.1f} (standard error {error[0]:.1f}), p = {p[0]:.4f}")
