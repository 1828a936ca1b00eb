"""Residuals of a proportional-hazards model."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from cpkit.inputs.sample import Sample
from cpkit.models.hazards.model import HazardModel
from cpkit.numerics.arrays import Array, scale_rows

DISTINGUISHING = ("entry_col", "weights_col", "eligible_col", "strata", "censoring_strata", "censoring_time_col")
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


def row_digest(sample: Sample, first_stage_columns: list[Hashable]) -> Array:
    """A number that differs between rows which the fit treats differently, times and covariates apart."""
    names = [name for option, name in sample.roles.named() if option in DISTINGUISHING]
    names += [name for name in first_stage_columns if name in sample.frame]
    digest = pd.util.hash_pandas_object(sample.frame[names], index=False).to_numpy() if names else np.uint64(0)
    return (digest % np.uint64(2**20)).astype(float) * (len(sample.causes) + 2) + sample.codes


def match_rows(given: Array, fitted: Array) -> Array:
    """Where each given row stands among the fitted ones, which must be the same rows in some order."""

    def same(rows: Array) -> bool:
        return bool(np.allclose(given, rows, rtol=1e-12, atol=1e-9))

    if given.shape == fitted.shape:
        if same(fitted):
            return np.arange(len(given))
        order = np.empty(len(given), dtype=np.intp)
        order[np.lexsort(given.T.round(6))] = np.lexsort(fitted.T.round(6))
        if same(fitted[order]):
            return order
    raise ValueError(
        "These are not the rows that the model was fitted to. Pass the training data; to judge other data, use score."
    )
