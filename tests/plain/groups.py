"""Adjusted curves, with a table of every row's predicted incidence. They take complex weights."""

import numpy as np

from tests.plain import aalen_johansen, regression
from tests.plain.first_stage import class_probabilities, shares_and_weights


def adjusted(df, weights, method, target, times, start=-1.0):
    """Groups by times by causes. The propensity is in x and g, the hazards in x, and the cause in time, x and a."""
    time, entry, ones = df.time.to_numpy(), df.entry.to_numpy(), np.ones(len(df))
    members = df.group.to_numpy() == np.unique(df.group)[:, None]
    shares = shares_and_weights(df.event.to_numpy(), np.column_stack([ones, time, df.x, df.a]), weights)[0]
    weights = weights * (time > start)  # a landmark, after the cause model has had all the rows
    chances = class_probabilities(np.column_stack([ones, df.x, df.g]), members.T * 1.0, weights).T
    if target == "all":
        tilt = population = ones
    elif target == "overlap":
        tilt = population = 1 / (1 / chances).sum(axis=0)
    else:
        tilt, population = chances[target], members[target]
    if method == "regression":
        predicted = predictions(df, members, shares, weights, times, start)
        return np.array([mean(table, weights * population) for table in predicted])

    curves = []
    predicted = predictions(df, members, shares, weights, times, start) if method == "doubly-robust" else None
    for group, own in enumerate(members * weights * tilt / chances):
        curve = aalen_johansen.incidence(time, entry, shares, own, times)
        if predicted is not None:
            curve = curve + mean(predicted[group], weights * population) - mean(predicted[group], own)
        curves.append(curve)
    return np.array(curves)


def mean(table, weights):
    return table @ weights / weights.sum()


def predictions(df, members, shares, weights, times, start=-1.0):
    """Groups by times by causes by rows, from Cox models with Efron's ties."""
    time, x = df.time.to_numpy(), df.x.to_numpy()
    knots = np.unique(time[(df.event != 0) & (time > start)])
    at_risk = weights * ((df.entry.to_numpy() < knots[:, None]) & (knots[:, None] <= time))
    covariates = np.broadcast_to(np.column_stack([members[1:].T, x]), (len(knots), len(df), len(members)))
    jumps = []
    for share in shares.T:
        failing = (time == knots[:, None]) * share
        tied = np.maximum((failing.real != 0).sum(axis=1), 1)
        likelihood = regression.PartialLikelihood(at_risk, failing * weights, covariates, tied)
        beta = likelihood.fit()
        risks = np.exp(np.r_[0, beta[:-1]][:, None] + beta[-1] * x)
        jumps.append(likelihood.hazard_jumps(beta)[:, None, None] * risks)
    jumps = np.array(jumps)
    total = jumps.sum(axis=0)
    steps = np.exp(total - total.cumsum(axis=0)) * (1 - np.exp(-total)) * jumps / total
    return np.einsum("ts,csgi->gtci", knots <= times[:, None], steps)
