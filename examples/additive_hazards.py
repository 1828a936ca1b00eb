"""A new estimator: Aalen's additive hazards model for the first cause, when some causes are unknown."""

import numpy as np

from cpkit import Curve, WeightedRiskSet, read_process
from cpkit.datasets import simulate_bakoyannis


def additive_hazards(df, covariate, until, **options):
    """The cumulative effect of a covariate, B(t), where the hazard is b₀(t) + b₁(t)·z1 + b₂(t)·z2."""
    process, _ = read_process(df, formula="z1 + z2", **options)
    x = np.column_stack([np.ones(len(df)), df.z1, df.z2])

    # Least squares at each failure time: dB = (Σ Y·x·xᵀ)⁻¹ Σ x·dN.
    risk_set, inside = WeightedRiskSet(process), process.times <= until
    gram = np.stack([risk_set.sum(x * column[:, None]) for column in x.T], axis=1)
    inverse = np.linalg.pinv(gram) * inside[:, None, None]
    jumps = np.einsum("tjk,tk->tj", inverse, process.events(0, x))
    place = ["baseline", "z1", "z2"].index(covariate)

    # Its influence is that of Σ x·dN, less that of Σ Y·x·xᵀ·dB, under the same inverse.
    row = inverse[:, place]
    influence = process.event_influence(0, marks=(process.at_exit(row) * x).sum(axis=1))
    for j in range(3):
        for k in range(3):
            influence -= risk_set.influence(row[:, j] * jumps[:, k], x[:, j] * x[:, k])
    return Curve(np.cumsum(jumps[:, place]), influence, band_range=(until / 10, until), label=covariate)


if __name__ == "__main__":
    cohort = simulate_bakoyannis(2000)
    for name in ("z1", "z2"):  # the simulation gives only z1 an effect on cause 1
        curve = additive_hazards(cohort, name, until=1.5)
        print(f"Cumulative effect of {name}; p = {curve.test_zero().p_value:.3f} for none at any time")
        print(curve.at([0.5, 1.0, 1.5]).round(3))
