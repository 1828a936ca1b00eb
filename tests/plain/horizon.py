"""Censoring weights and regression at a horizon, one row at a time."""

import numpy as np

from tests.plain.derivative import newton


def censoring_weights(time, failed, groups, weights, horizon):
    """A failure leaves before a censoring tied with it."""
    result = np.zeros(len(time), weights.dtype)
    for row in np.flatnonzero(failed | (time > horizon)):
        own, uncensored = groups == groups[row], 1.0
        for now in np.unique(time[own & ~failed & (time < time[row]) & (time <= horizon)]):
            leaving = weights[own & ~failed & (time == now)].sum()
            uncensored *= 1 - leaving / (leaving + weights[own & (time > now)].sum())
        result[row] = 1 / uncensored
    return result


def regression(x, outcome, weights, link):
    def equations(beta):
        eta = x @ beta
        mean = {"identity": eta, "log": np.exp(eta), "logit": 1 / (1 + np.exp(-eta))}[link]
        slope = {"identity": 1, "log": mean, "logit": mean * (1 - mean)}[link]
        return x.T @ (weights * (outcome - mean)), (x.T * weights * slope) @ x

    return newton(equations, np.zeros(x.shape[1], weights.dtype))
