"""What the plots show of one model at one time."""

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import CubicSpline

from cpkit.constants import CALIBRATION_KNOTS
from cpkit.core import InfluenceFunction
from cpkit.numerics.arrays import Array, running_sum
from cpkit.validation.intervals import Intervals
from cpkit.validation.logistic import clipped_logit, fit_logistic
from cpkit.validation.measures import distinct
from cpkit.validation.outcome import Outcome, Statistic

SHOWN = [0.01, 0.99]  # the quantiles between which a smooth curve is drawn


def quantiles(outcome: Outcome, risks: Array, shares: Array | list[float]) -> Array:
    """Weighted quantiles, each of which is some row's risk."""
    counted = outcome.members > 0
    levels, places = distinct(risks[counted])
    below = np.bincount(places, outcome.members[counted]).cumsum()
    return levels[np.searchsorted(below, np.multiply(shares, below[-1] * (1 - 1e-12)))]


def smooth_calibration(outcome: Outcome, risks: Array, intervals: Intervals) -> pd.DataFrame | None:
    """The observed risk by the predicted, whose log odds are a natural spline in the predicted log odds.

    There is none if the risks are constant, or separate the cases from the controls.
    """
    for shares in CALIBRATION_KNOTS:
        if len(knots := np.unique(clipped_logit(quantiles(outcome, risks, shares)))) < 2:
            continue
        start = clipped_logit(np.full(len(knots), outcome.risk))
        # Unlike the slope's, this equation weighs the controls too, so no stretch of it can ask for a risk above 1.
        if fit := fit_logistic(_spline(knots, risks), outcome.cases, outcome.cases + outcome.controls, start):
            lowest, highest = quantiles(outcome, risks, SHOWN)
            grid = np.linspace(lowest, highest, 100)
            x = _spline(knots, grid)
            observed = special.expit(x @ fit.coefficients)
            parts = [outcome.influence(Statistic(b, case + total, total)) for b, case, total in zip(*fit)]
            influence = InfluenceFunction.concatenate(parts).chain(x) * (observed * (1 - observed))
            return intervals.table(intervals.spread(observed, influence), "logit").set_axis(grid)
    return None


def _spline(knots: Array, risks: Array) -> Array:
    """A basis whose coefficients are the curve's values at the knots. It is straight beyond them."""
    spline, logits = CubicSpline(knots, np.eye(len(knots)), bc_type="natural"), clipped_logit(risks)
    inside = np.clip(logits, knots[0], knots[-1])
    return spline(inside) + (logits - inside)[:, None] * spline(inside, 1)


def grouped_calibration(outcome: Outcome, risks: Array, n_groups: int, intervals: Intervals) -> pd.DataFrame:
    """The observed risk by the mean predicted, in groups of about equal weight. Tied risks share a group."""
    levels, places = distinct(risks)
    groups = np.searchsorted(quantiles(outcome, risks, np.arange(1, n_groups) / n_groups), levels)[places]
    totals = np.bincount(groups, outcome.cases + outcome.controls)
    predicted, spreads = [], []
    for group in np.flatnonzero(totals):
        inside = groups == group
        observed, slope = outcome.cases[inside].sum() / totals[group], inside / totals[group]
        influence = outcome.influence(Statistic(observed, slope * (1 - observed), -slope * observed))
        spreads.append(intervals.spread(observed, influence))
        predicted.append(np.average(risks[inside], weights=outcome.members[inside]))
    return intervals.table(np.vstack(spreads), "logit").set_axis(predicted)


def roc(outcome: Outcome, risks: Array) -> pd.Series:
    """The share of cases at or above each threshold, by the share of controls. Its area is the AUC."""
    places = distinct(risks)[1]
    cases, controls = (np.r_[0, np.bincount(places, mass)[::-1].cumsum()] for mass in (outcome.cases, outcome.controls))
    return pd.Series(cases / cases[-1], controls / controls[-1])


def net_benefit(outcome: Outcome, risks: Array, thresholds: Array) -> pd.Series:
    """The cases treated, less the controls treated times the threshold's odds, for each member of the cohort."""
    reached = np.searchsorted(thresholds, risks, side="right")
    cases, controls = (
        running_sum(np.bincount(reached, mass, len(thresholds) + 1), reverse=True)[1:]
        for mass in (outcome.cases, outcome.controls)
    )
    return pd.Series((cases - controls * thresholds / (1 - thresholds)) / outcome.members.sum(), thresholds)
