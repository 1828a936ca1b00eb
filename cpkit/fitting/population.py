"""The rows over which an incidence is averaged."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpkit.core import CountingProcess
from cpkit.exceptions import listing, suggestion
from cpkit.fitting.average import Population
from cpkit.fitting.study import Study
from cpkit.inputs.values import identifiers, non_negative

POPULATIONS = ("training", "independent", "fixed")
NOT_TRAINING = (
    "population='training' needs the very rows that the model was fitted to, with their outcomes, and at= to change "
    "a column. For other rows say population='independent' if they are another sample, whose sampling error should "
    "count, or population='fixed' if they are the whole population of interest."
)


def require_one_row_each(study: Study) -> None:
    """Refuse a fit to start–stop rows."""
    if study.roles.id_col is not None and not np.isclose(study.counts.sum(), study.weights.sum(), rtol=1e-12):
        raise ValueError(
            f"The model was fitted to start–stop rows, several to a subject of column {study.roles.id_col!r}. A "
            "subject's covariates are then unknown after it fails or is censored, so there is no incidence to average. "
            "Fit to one row a subject, with the covariates at entry."
        )


def with_values(frame: pd.DataFrame, at: Mapping[Any, Any] | None, columns: list[Any]) -> pd.DataFrame:
    """The model's `columns` of a frame, with those in `at` set to one value for every row."""
    if not isinstance(at, Mapping | pd.Series | None):
        raise TypeError(f"at must be a dict from columns to values, such as {{'arm': 1}}, not {at!r}.")
    frame = frame[[name for name in frame.columns if name in columns]].copy()
    for name, value in () if at is None else at.items():
        if name not in columns:
            raise ValueError(
                f"at names {name!r}, which the model does not use.{suggestion(name, columns)} "
                f"It uses {listing(columns)}."
            )
        if pd.api.types.is_list_like(value):
            raise ValueError(f"at must give one value of {name!r}, for every row. Make a curve for each value.")
        frame[name] = value
    return frame


def other_population(frame: pd.DataFrame, study: Study, columns: list[Any], sampled: bool) -> Population:
    """Rows that the fit has not seen, with its columns of weights and clusters if the frame has them."""
    weights_col, cluster_col = study.roles.weights_col, study.roles.cluster_col
    weights_col, cluster_col = (name if name in frame.columns else None for name in (weights_col, cluster_col))
    weights = np.ones(len(frame)) if weights_col is None else non_negative(frame[weights_col])
    if not weights.any():
        raise ValueError(f"Column {weights_col!r} is zero in every row, which leaves nobody to average over.")
    if not sampled:
        return weights
    # Curves over the same rows share their sampling error, so the rows are known by their contents.
    contents = frame[[name for name in dict.fromkeys([*columns, weights_col, cluster_col]) if name in frame.columns]]
    hashes = pd.util.hash_pandas_object(contents, index=not len(contents.columns)).to_numpy()
    return CountingProcess(
        np.arange(len(frame)),
        np.zeros(len(frame)),
        weights=weights,
        frequencies=study.weight_type == "frequency" and not (weights % 1).any(),
        clusters=None if cluster_col is None else identifiers(frame[cluster_col]),
        name=hashlib.sha256(hashes.tobytes()).hexdigest(),
    )
