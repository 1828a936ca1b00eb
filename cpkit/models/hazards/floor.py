"""The model-based floor under the limits of a partial likelihood's coefficients."""

from typing import Any

import numpy as np

from cpkit.core import InfluenceFunction
from cpkit.numerics.arrays import Array, ratio, tally


def with_floor(influence: InfluenceFunction, point: Any, model_based: Array, diverging: Array) -> InfluenceFunction:
    """The coefficients' influence, with a floor for whatever few subjects inform. `point` is the maximum."""
    if diverging.all():
        return influence
    likelihood = point.likelihood
    martingale = point.martingale
    risk_set = martingale.risk_set
    process = martingale.process

    # A row informs the fit by the number of events that are expected of it.
    expected = np.maximum(process.weights * martingale.risks * risk_set.exposure(martingale.hazard), 0)

    # It does so by its distance from its stratum's mean, times the mean of any function of time while it is at risk.
    strata = process.row_strata
    totals = tally(strata, expected, len(process.strata))
    sums = [tally(strata, expected * values, len(totals)) for values in likelihood.covariates.T]
    means = ratio(np.array(sums), totals).T
    mean_factors = _mean_factors(point) if likelihood.interactions else []

    def design(rows: slice) -> Array:
        centred = likelihood.covariates[rows] - (means if len(means) == 1 else means[strata[rows]])
        varying = (centred[:, columns] * factor[rows, None] for columns, factor in mean_factors)
        whole = np.hstack([centred, *varying]) if mean_factors else centred
        whole[:, diverging] = 0
        return whole

    sampling_weights = ratio(process.weights, process.counts)
    return influence.with_floor(model_based / _kept_information(point), design, expected, sampling_weights)


def at_least_model_based(influence: InfluenceFunction, point: Any, model_based: Array) -> InfluenceFunction:
    """The coefficients' influence, with its variance raised to the model-based one wherever that is larger.

    It is for Firth's estimates. A level with no failure has no residual to speak of, and so almost no sandwich.
    """
    return influence.at_least(model_based / _kept_information(point))


def _mean_factors(point: Any) -> list[tuple[Array, Array]]:
    """For each interaction with time: its columns, and each row's mean of its function of time while at risk.

    A unit's rows with the same covariates share one mean, so that splitting follow-up changes nothing.
    """
    martingale = point.martingale
    process = martingale.process
    groups = process.row_units
    if groups.max() + 1 < len(groups):
        keys = np.column_stack([groups, process.row_strata, point.likelihood.covariates])
        groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    def total(factor: Array | float) -> Array:
        return np.bincount(groups, process.weights * martingale.risk_set.exposure(martingale.hazard * factor))[groups]

    return [(columns, ratio(total(factor), total(1.0))) for columns, factor in point.likelihood.interactions]


def _kept_information(point: Any) -> float:
    """The part of the information that unknown causes leave. A failure with the share s keeps the part s of its own."""
    mass = point.likelihood.mass
    martingale = point.martingale
    return min(float(mass @ martingale.process.share(martingale.cause) / mass.sum()), 1.0)
