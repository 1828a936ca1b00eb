"""Residuals of a proportional-hazards model, and their smooth over time."""

import numpy as np
import pandas as pd
from scipy import special

from cpkit.constants import SMOOTH_SPAN
from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.inputs.sample import Sample
from cpkit.models.hazards.model import HazardModel
from cpkit.numerics.arrays import Array, scale_rows

OF_INFLUENCE = ("scaled_schoenfeld", "score", "delta_beta")  # the kinds that need the coefficients' influence
KINDS = ("martingale", "deviance", "schoenfeld", *OF_INFLUENCE)
N_TIMES = 40  # the most times at which a smooth is drawn


def table(model: HazardModel, kind: str, sample: Sample, order: Array, alone: bool) -> pd.DataFrame:
    """Residuals on the user's scale. `order` says where each row of the sample stood in the fit."""
    index = sample.frame.index
    martingale = model.point.martingale
    if kind == "martingale":
        return pd.DataFrame({"martingale": martingale.residuals()[order]}, index)
    if kind == "deviance":
        return pd.DataFrame({"deviance": _deviance(model)[order]}, index)
    if kind in ("score", "delta_beta"):
        influence = model.score_influence * model.scales if kind == "score" else model.influence * (1 / model.scales)
        values = influence.to_array()[order] if influence.size else np.empty((len(order), 0))
        return pd.DataFrame(values, index, model.names)

    # Schoenfeld residuals: a cause shown `alone` has only its own failures, and several causes share all of them.
    share = model.process.share(martingale.cause)
    shown = ((share != 0) if alone else model.process.failed) & (model.process.weights > 0)
    rows = order[shown[order]]
    values = scale_rows(share[rows], departures(model, rows))
    values = values * model.scales if kind == "schoenfeld" else scaled(model, values)
    return pd.DataFrame(values, index[shown[order]], model.names)


def of_formula(residuals: pd.DataFrame, kind: str, mixing: Array | None) -> pd.DataFrame:
    """Residuals of net powers as those of the formula's terms. Some change as coefficients do, some as covariates."""
    if mixing is None or kind in ("martingale", "deviance"):
        return residuals
    matrix = mixing.T if kind in ("delta_beta", "scaled_schoenfeld") else np.linalg.inv(mixing)
    return pd.DataFrame(residuals.to_numpy() @ matrix, residuals.index, residuals.columns)


def _deviance(model: HazardModel) -> Array:
    """The signed root of each row's Poisson deviance, of its share in the cause from what was expected of it."""
    martingale = model.point.martingale
    observed = model.process.share(martingale.cause)
    residuals = martingale.residuals()
    if (observed < 0).any():
        raise ValueError("Negative AIPW shares have no deviance. Use kind='martingale', or fit with method='mpple'.")
    deviance = 2 * special.kl_div(observed, np.maximum(observed - residuals, 0))
    return np.sign(residuals) * np.sqrt(np.maximum(deviance, 0))


def departures(model: HazardModel, rows: Array) -> Array:
    """How far the standardised covariates of some failures lie from their risk set's mean."""
    slots = model.process.exit_index[rows]
    return model.likelihood.expand(model.likelihood.covariates[rows] - model.point.score.mean()[slots], slots)


def scaled(model: HazardModel, residuals: Array) -> Array:
    """Scale residuals as Grambsch and Therneau do. Their local mean is then a coefficient's change over time."""
    return model.likelihood.mass.sum() * residuals @ model.inverse_information / model.scales


def smooth_with_limits(
    process: CountingProcess, cause: int, rows: Array, values: Array, alpha: float, small_sample: bool
) -> pd.DataFrame:
    """The smooth of some failures' `values` over time, with pointwise limits.

    The limits take the `values` of those `rows` as data, and allow for weights, clusters and shares.
    """
    times = process.durations[rows]
    by_time = {}
    for centre in np.unique(np.quantile(times, np.linspace(0, 1, N_TIMES))):
        estimate, influence = local_fit(process, cause, rows, values, centre)
        by_time[centre] = np.r_[estimate, *influence.limits(estimate, alpha, small_sample=small_sample)]
    return pd.DataFrame(by_time.values(), list(by_time), ["estimate", "lower", "upper"])


def local_fit(
    process: CountingProcess, cause: int, rows: Array, values: Array, centre: float
) -> tuple[float, InfluenceFunction]:
    """The smooth at one time, and its influence."""
    share = process.share(cause)
    estimate, slopes = _local_line(process.durations[rows], values, (process.weights * share)[rows], centre)
    by_share = np.bincount(rows, slopes, len(share)) * process.weights
    return estimate, process.influence(by_share * share, {cause: by_share})


def smooth(times: Array, values: Array, weights: Array, grid: Array) -> Array:
    """The weighted smooth of `values` at each time of the `grid`."""
    return np.array([_local_line(times, values, weights, centre)[0] for centre in grid])


def _local_line(times: Array, values: Array, weights: Array, centre: float) -> tuple[float, Array]:
    """Local linear regression with a tricube kernel, and its derivative in each weight.

    lifelines' lowess takes no weights, and is quadratic.
    """
    distance = np.abs(times - centre)
    reach = 1.05 * (np.quantile(distance, SMOOTH_SPAN) or distance.max() or 1.0)  # so that ties at the edge still count

    # Weighted least squares for a line about the centre, whose intercept is the smooth.
    basis = np.array([np.ones(len(times)), (times - centre) / reach])
    weighted = basis * np.maximum(1 - (distance / reach) ** 3, 0) ** 3
    solution = np.linalg.pinv(weighted * weights @ basis.T, rcond=1e-10) @ weighted
    line = solution @ (weights * values)
    return float(line[0]), solution[0] * (values - line @ basis)
