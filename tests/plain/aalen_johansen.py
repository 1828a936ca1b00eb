"""Slow estimators, one time at a time. Those without a variance take complex weights."""

import numpy as np
import pandas as pd

from tests.plain.first_stage import class_probabilities, shares_and_weights


def default_design(df, *more):
    return np.column_stack([np.ones(len(df)), df.time, np.log(df.time), *more])


def shares_by_group(df, design, weights):
    shares = np.zeros((len(df), int(df.event.max())), dtype=weights.dtype)
    for group in df.group.unique():
        rows = (df.group == group).to_numpy()
        shares[rows] = shares_and_weights(df.event.to_numpy()[rows], design[rows], weights[rows])[0]
    return shares


def incidence(time, entry, shares, weights, times):
    """Times by causes."""
    survival, total = 1.0, np.zeros((len(times), shares.shape[1]), dtype=complex)
    for now in np.unique(time[shares.real.any(axis=1) & (weights != 0)]):
        hazards = (weights * (time == now)) @ shares / weights[(entry < now) & (now <= time)].sum()
        total[times >= now] += survival * hazards
        survival = survival * (1 - hazards.sum())
    return total if np.iscomplexobj(weights) else total.real


def difference(df, shares, weights, times):
    """The first group's incidence of the first cause, less the second's."""
    time, entry, group = df.time.to_numpy(), df.entry.to_numpy(), df.group.to_numpy()
    first, second = (incidence(time, entry, shares, weights * (group == g), times)[:, 0] for g in np.unique(group))
    return first - second


def gray_scores(df, shares, weights, rho):
    time, entry, strata = df.time.to_numpy(), df.entry.to_numpy(), df.stratum.to_numpy()
    members = df.group.to_numpy() == np.unique(df.group)[:, None]
    scores = np.zeros(len(members), dtype=weights.dtype)
    for stratum in np.unique(strata):
        own = members * weights * (strata == stratum)
        survival, free, pooled_free = np.ones_like(scores), np.ones_like(scores), 1.0
        for now in np.unique(time[(strata == stratum) & shares.real.any(axis=1)]):
            at_risk = own @ ((entry < now) & (now <= time))
            events, failures = own @ (shares[:, 0] * (time == now)), own @ (shares.sum(axis=1) * (time == now))
            present = at_risk != 0
            size = np.where(present, at_risk / np.where(present, survival, 1), 0)
            scores += pooled_free**rho * (events - size * free * events.sum() / (size * free).sum())
            pooled_free -= events.sum() / size.sum()
            free[present] -= events[present] / size[present]
            survival[present] *= 1 - failures[present] / at_risk[present]
    return scores


def lee_variance(time, event, design, reach, later, imputed=None):
    """Formulas (A.8) and (B.6) with (a − b)², for two causes: one imputation, or by default infinitely many.

    For a failure at s, `reach(s)` is the weight of the times from s on, and `later(s, F)` that weighted sum of F.
    """
    ones, failed, unknown = np.ones(len(time)), event != 0, np.isnan(event)
    p = class_probabilities(design, (event[:, None] == [1, 2]) * 1.0, ones)[:, 0]
    first = np.where(unknown, p if imputed is None else imputed, event == 1)
    shares = np.column_stack([first, failed - first])
    curves = incidence(time, -ones, shares, ones, time)
    total, information = 0.0, np.zeros((design.shape[1],) * 2)
    of_unknown, of_known = np.zeros((2, design.shape[1]))
    for i in np.flatnonzero(failed):
        at_risk, rest = (time >= time[i]).sum(), later(time[i], curves[:, 0])
        a = (reach(time[i]) * (1 - curves[i, 1]) - rest) / at_risk
        b = (reach(time[i]) * curves[i, 0] - rest) / at_risk
        spread = p[i] * (1 - p[i])
        total += first[i] * a**2 + (1 - first[i]) * b**2
        if unknown[i]:
            of_unknown += (a - b) * spread * design[i]
            total -= (imputed is None) * (a - b) ** 2 * spread
        else:
            of_known += (a - b) * spread * design[i]
            information += spread * np.outer(design[i], design[i])
    return total + of_unknown @ np.linalg.solve(information, of_unknown + 2 * of_known)


def trial(n=60, groups=2, causes=2, unknown=0.3, digits=1, seed=1):
    """Tied times, delayed entry, clusters that span the groups, weights and an auxiliary variable."""
    rng = np.random.default_rng(seed)
    time = np.round(rng.exponential(size=n) + 0.2, digits)
    event = np.where(rng.random(n) < 0.2, 0.0, rng.integers(1, causes + 1, n))
    event[(event > 0) & (rng.random(n) < unknown)] = np.nan
    return pd.DataFrame(
        {
            "time": time,
            "event": event,
            "entry": np.round(time * rng.random(n) * (rng.random(n) < 0.4) / 2, digits),
            "group": np.arange(n) % groups,
            "stratum": rng.integers(2, size=n),
            "cluster": rng.integers(14, size=n),
            "count": rng.integers(1, 4, n),
            "weight": rng.uniform(0.5, 2, n),
            "marker": rng.normal(size=n),
            "lost": np.isnan(event) | (rng.random(n) < 0.8),
        }
    )
