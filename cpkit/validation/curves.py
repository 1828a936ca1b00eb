"""The numbers behind the calibration, ROC and net benefit plots, for one model at one time."""

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import CubicSpline

from cpkit.constants import CALIBRATION_KNOTS, TIE_TOLERANCE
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
    weight_so_far = np.bincount(places, outcome.members[counted]).cumsum()
    total = weight_so_far[-1] * (1 - 1e-12)  # so that rounding cannot pass over a level that meets a share exactly
    return levels[np.searchsorted(weight_so_far, np.multiply(shares, total))]


def smooth_calibration(outcome: Outcome, risks: Array, intervals: Intervals) -> pd.DataFrame | None:
    """The observed risk as a smooth curve in the predicted risk, with its intervals.

    The observed log odds are a natural spline in the predicted log odds. There is no curve if the risks are constant,
    or if they separate the cases from the controls.
    """
    # Use the first set of knots with which the spline can be fitted.
    for shares in CALIBRATION_KNOTS:
        knots = np.unique(clipped_logit(quantiles(outcome, risks, shares)))
        if len(knots) < 2:
            continue
        start = clipped_logit(np.full(len(knots), outcome.risk))
        # The totals carry the censoring weights, unlike those of the calibration slope. So no row's weight as a case
        # is above its total, and no part of the curve is pulled towards a risk above 1.
        fit = fit_logistic(_spline_basis(knots, risks), outcome.cases, outcome.cases + outcome.controls, start)
        if fit is not None:
            break
    else:
        return None

    lowest, highest = quantiles(outcome, risks, SHOWN)
    grid = np.linspace(lowest, highest, 100)
    basis = _spline_basis(knots, grid)
    observed = special.expit(basis @ fit.coefficients)

    # A case counts in the cases and in the totals, and a control only in the totals.
    of_coefficients = [
        outcome.influence(Statistic(coefficient, by_case=by_case + by_total, by_control=by_total))
        for coefficient, by_case, by_total in zip(fit.coefficients, fit.by_case, fit.by_total)
    ]
    # The delta method: p = expit(x·β) has the derivative p·(1 − p)·x in β.
    influence = InfluenceFunction.concatenate(of_coefficients).chain(basis) * (observed * (1 - observed))
    return intervals.table(intervals.spread(observed, influence), "logit").set_axis(grid)


def grouped_calibration(outcome: Outcome, risks: Array, n_groups: int, intervals: Intervals) -> pd.DataFrame:
    """The observed risk against the mean predicted risk, in groups of about equal weight. Tied risks share a group."""
    levels, places = distinct(risks)
    cuts = quantiles(outcome, risks, np.arange(1, n_groups) / n_groups)
    groups = np.searchsorted(cuts, levels)[places]
    totals = np.bincount(groups, outcome.cases + outcome.controls)

    predicted = []
    spreads = []
    for group in np.flatnonzero(totals):
        inside = groups == group
        # O = cases / total has the derivative (1 − O) / total in a case, and −O / total in a control.
        observed = outcome.cases[inside].sum() / totals[group]
        slope = inside / totals[group]
        influence = outcome.influence(Statistic(observed, by_case=slope * (1 - observed), by_control=-slope * observed))
        spreads.append(intervals.spread(observed, influence))
        predicted.append(np.average(risks[inside], weights=outcome.members[inside]))
    return intervals.table(np.vstack(spreads), "logit").set_axis(predicted)


def roc(outcome: Outcome, risks: Array) -> pd.Series:
    """The share of cases at or above each threshold, indexed by the share of controls there. Its area is the AUC."""
    _, places = distinct(risks)
    cases = np.r_[0, np.bincount(places, outcome.cases)[::-1].cumsum()]
    controls = np.r_[0, np.bincount(places, outcome.controls)[::-1].cumsum()]
    return pd.Series(cases / cases[-1], index=controls / controls[-1])


def net_benefit(outcome: Outcome, risks: Array, thresholds: Array) -> pd.Series:
    """The net benefit at each threshold p: {cases treated − controls treated · p / (1 − p)} / size of the cohort."""
    # A risk reaches a threshold from which it differs only by rounding.
    n_reached = np.searchsorted(thresholds * (1 - TIE_TOLERANCE), risks, side="right")

    def treated(weights: Array) -> Array:
        """The total weight of the rows whose risk reaches each threshold."""
        return running_sum(np.bincount(n_reached, weights, minlength=len(thresholds) + 1), reverse=True)[1:]

    benefit = treated(outcome.cases) - treated(outcome.controls) * thresholds / (1 - thresholds)
    return pd.Series(benefit / outcome.members.sum(), index=thresholds)


def _spline_basis(knots: Array, risks: Array) -> Array:
    """A basis in the risks' logits, whose coefficients are the values at the knots. It is straight beyond them."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    logits = clipped_logit(risks)
    inside = np.clip(logits, knots[0], knots[-1])
    return spline(inside) + (logits - inside)[:, None] * spline(inside, nu=1)
