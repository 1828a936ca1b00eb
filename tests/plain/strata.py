"""The default first-stage model with strata, as one dense penalised regression."""

import numpy as np

from tests.plain.derivative import newton


def class_probabilities(df, strata, counts, design, indicators, weights, offsets=0.0):
    """Multinomial regression on `design` and the strata's own terms, fitted to the rows with an indicator."""
    failed, fitted, n_classes = (df.event != 0).to_numpy(), indicators.sum(axis=1), indicators.shape[1]
    sizes = {stratum: counts @ (failed & (strata == stratum)) for stratum in np.unique(strata)}
    small = np.array([sizes[stratum] < 10 for stratum in strata])
    needed = 100 if fitted[df.event.isna()].any() else 10 * n_classes  # the missingness model is fitted to those too
    own, rates = [], np.zeros(len(df))
    for block in [*(strata == stratum for stratum, size in sizes.items() if size >= 10), small]:
        if (size := counts @ (block & failed)) >= 10:
            own += [block, *[block * df.time, block * np.log(df.time)] * bool(counts @ (block * fitted) >= needed)]
            rates[block & failed] = 0.2 / size
    if counts @ (small * fitted) >= 45 * (n_classes - 1):
        at_risk = (strata[:, None] == strata) * (df.time.to_numpy()[:, None] <= df.time.to_numpy()) * counts
        sums = np.column_stack([at_risk @ df.x, at_risk @ df.g, np.ones(len(df))])
        means = sums / at_risk.sum(axis=1)[:, None]
        means -= np.average(means, axis=0, weights=counts * small * failed)
        design = np.column_stack([design, means * small[:, None]])
    departing = np.column_stack([0 * design, *own])
    design, others = np.column_stack([design, *own]), n_classes - 1
    penalty = np.kron(np.eye(others) - 1 / n_classes, (departing.T * weights * rates) @ departing)
    weights = weights * fitted

    def predict(coefficients, shift=0.0):
        odds = np.exp(np.column_stack([np.zeros(len(df)), design @ coefficients.reshape(others, -1).T]) + shift)
        return odds / odds.sum(axis=1, keepdims=True)

    def equations(coefficients):
        p = predict(coefficients)[:, 1:]
        blocks = [
            [(design.T * weights * p[:, j] * ((j == k) - p[:, k])) @ design for k in range(others)]
            for j in range(others)
        ]
        score = (weights * (indicators[:, 1:] - p).T) @ design
        return score.ravel() - penalty @ coefficients, np.block(blocks) + penalty

    return predict(newton(equations, np.zeros(len(penalty), weights.dtype)), offsets)
