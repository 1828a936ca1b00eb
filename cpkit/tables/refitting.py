"""What the tables that refit a regression with other terms have in common."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from cpkit.exceptions import warn
from cpkit.fitting import EstimatingFitter
from cpkit.fitting.coefficient_tables import CoefficientTables
from cpkit.fitting.refit import Refit
from cpkit.inputs.frames import read_frame
from cpkit.pooling import PooledFit


class DataSet(NamedTuple):
    """A fitted regression, the frame to fit it to again, and the means to do so."""

    model: EstimatingFitter
    frame: pd.DataFrame
    refit: Refit


def data_sets(model: Any, df: Any, tool: str) -> list[DataSet]:
    """A regression with its frame, or each fit of a pool with its own. `tool` names the caller in errors."""
    if not isinstance(model, CoefficientTables):
        raise TypeError(f"{tool} takes a fitted regression, such as MissingCauseCoxFitter().fit(df), not {model!r}.")
    if not model._results.coefficients.has_intervals:
        raise ValueError(
            f"{tool} reports intervals and p-values, which a fit with a numeric penalizer does not have. "
            "Fit the model with no penalty, or with penalizer='firth'."
        )

    fits: list[Any] = [model]
    frames = [df]
    if isinstance(model, PooledFit):
        fits = model.fits
        frames = list(df.values()) if isinstance(df, Mapping) else df
        if not isinstance(frames, list | tuple) or len(frames) != len(fits):
            raise ValueError(f"This model pools {len(fits)} fits, so df must be the list of their {len(fits)} frames.")

    frames = [read_frame(frame) for frame in frames]
    if not all(fit._is_fitted_to(frame) for fit, frame in zip(fits, frames)):
        warn(
            f"{tool} was given other rows, or other values, than the model was fitted to. Its results cannot be set "
            "beside the model's. Pass the data of the fit, or fit the model to these data."
        )

    # The covariates stay those of the fit, even if it took them by default and the frame has gained columns.
    return [DataSet(fit, frame, Refit.of(fit, {"formula": formulas_of(fit)})) for fit, frame in zip(fits, frames)]


def formulas_of(fit: EstimatingFitter) -> dict[Any, Any]:
    """The formula of each modelled cause, by the cause's label."""
    designs = fit._results.covariates.designs
    return {fit.causes_[cause]: design.encoder.fitted_formula for cause, design in designs.items()}


def pooled(fits: Sequence[EstimatingFitter]) -> CoefficientTables:
    """The one fit, or else the pool of the fits to several imputed data sets."""
    return fits[0] if len(fits) == 1 else PooledFit(fits)
