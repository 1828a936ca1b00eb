"""Censoring weights and regression at a horizon, one censoring time after another."""

import numpy as np

from tests.plain.derivative import newton


def censoring_weights(time, failed, groups, weights, horizon):
    """A failure leaves before a censoring tied with it."""
    uncensored = np.ones(len(time), weights.dtype)
    for group in np.unique(groups):
        own = groups == group
        for now in np.unique(time[own & ~failed & (time <= horizon)]):
            leaving, staying = weights[own & ~failed & (time == now)].sum(), own & (time > now)
            uncensored[staying] *= 1 - leaving / (leaving + weights[staying].sum())
    return (failed | (time > horizon)) / uncensored


def regression(x, outcome, weights, link):
    def equations(beta):
        eta = x @ beta
        mean = {"identity": eta, "log": np.exp(eta), "logit": 1 / (1 + np.exp(-eta))}[link]
        slope = {"identity": 1, "log": mean, "logit": mean * (1 - mean)}[link]
        return x.T @ (weights * (outcome - mean)), (x.T * weights * slope) @ x

    return newton(equations, np.zeros(x.shape[1], weights.dtype))
