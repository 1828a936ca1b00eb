"""Residuals of a proportional-hazards model."""

import numpy as np
import pandas as pd
from scipy import special

from cpkit.inputs.sample import Sample
from cpkit.models.hazards.model import HazardModel
from cpkit.numerics.arrays import Array, scale_rows

KINDS = ("martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "score", "delta_beta")


def table(model: HazardModel, kind: str, sample: Sample, order: Array, alone: bool) -> pd.DataFrame:
    """Residuals on the user's scale. `order` says where each row of the sample stood in the fit."""
    index, martingale = sample.frame.index, model.point.martingale
    if kind == "martingale":
        return pd.DataFrame({"martingale": martingale.residuals()[order]}, index)
    if kind == "deviance":
        return pd.DataFrame({"deviance": _deviance(model)[order]}, index)
    if kind in ("score", "delta_beta"):
        influence = model.score_influence * model.scales if kind == "score" else model.influence * (1 / model.scales)
        values = influence.to_array()[order] if influence.size else np.empty((len(order), 0))
        return pd.DataFrame(values, index, model.names)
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
    observed, residuals = model.process.share(martingale.cause), martingale.residuals()
    if (observed < 0).any():
        raise ValueError("Negative AIPW shares have no deviance. Use kind='martingale', or fit with method='mpple'.")
    deviance = 2 * special.kl_div(observed, np.maximum(observed - residuals, 0))
    return np.sign(residuals) * np.sqrt(np.maximum(deviance, 0))


def departures(model: HazardModel, rows: Array) -> Array:
    """How far the standardised covariates of some failures lie from their risk set's mean."""
    slots = model.process.exit_index[rows]
    return model.likelihood.expand(model.likelihood.covariates[rows] - model.point.score.mean()[slots], slots)


def scaled(model: HazardModel, residuals: Array) -> Array:
    """Grambsch and Therneau's scaling: the local mean is then how far a coefficient has strayed."""
    return model.likelihood.mass.sum() * residuals @ model.inverse_information / model.scales
