"""The measures of a prediction, from tables of all pairs."""

import numpy as np

from tests.plain.derivative import newton
from tests.plain.first_stage import shares_and_weights
from tests.plain.horizon import censoring_weights


def logit(risks):
    return np.log(risks / (1 - risks))


def outcome(df, terms, weights, horizon, cause=1, groups=None, **first_stage):
    """Each row's censoring weight and its y, under a cause model in time, log(time) and `terms`."""
    time, event = df["time"].to_numpy(), df["event"].to_numpy()
    design = np.column_stack([np.ones(len(df)), time, np.log(time), *terms])
    shares, _ = shares_and_weights(event, design, weights, **first_stage)
    groups = np.zeros(len(df)) if groups is None else groups
    return censoring_weights(time, event != 0, groups, weights, horizon), shares[:, cause - 1] * (time <= horizon)


def logistic(x, y, weights, offset=0.0):
    def equations(beta):
        mean = 1 / (1 + np.exp(-offset - x @ beta))
        return x.T @ (weights * (y - mean)), (x.T * weights * mean * (1 - mean)) @ x

    return newton(equations, np.zeros(x.shape[1], weights.dtype))


def measures(risks, censoring, y, weights):
    def mean(values):
        return weights @ values / weights.sum()

    observed, brier = mean(censoring * y), mean(censoring * (y * (1 - risks) ** 2 + (1 - y) * risks**2))
    pairs = np.outer(weights * censoring * y, weights * censoring * (1 - y))
    auc = (pairs * (1 + np.sign(risks[:, None] - risks)) / 2).sum() / pairs.sum()
    x = np.column_stack([np.ones(len(risks)), logit(risks)])
    intercept = logistic(x[:, :1], censoring * y, weights, x[:, 1])[0]
    slope = logistic(x, censoring * y, weights)[1]
    return np.array([brier, 1 - brier / (observed * (1 - observed)), auc, observed / mean(risks), intercept, slope])
