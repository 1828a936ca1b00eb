"""Predicted risks as a table of rows by times, from a fitter or from anywhere."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import NotFittedError, collected_warnings, listing
from cpkit.fitting.base import CompetingRisksFitter
from cpkit.inputs.frames import column, offenders, read_frame, read_profiles
from cpkit.inputs.values import finite_numbers
from cpkit.numerics.arrays import Array


def named_models(models: Any) -> dict[Hashable, Any]:
    """The models by name. A lone model is named by its label."""
    if isinstance(models, list | tuple) and any(map(is_fitter, models)):
        raise TypeError("Give several models as a dict from their names, such as {'simple': first, 'full': second}.")
    if not isinstance(models, Mapping):
        name = models.label if is_fitter(models) else getattr(models, "name", None)
        return {name or "model": models}
    if not models:
        raise ValueError("models is empty. Give a fitter, or a dict from names to fitters or to risks.")
    return dict(models)


def is_fitter(model: Any) -> bool:
    return isinstance(model, CompetingRisksFitter)


def is_fitted(model: Any) -> bool:
    return is_fitter(model) and hasattr(model, "causes_")


def predict(name: Hashable, fitter: Any, frame: pd.DataFrame, times: Array, cause: Any) -> Array:
    """A fitter's risks for the rows of a frame."""
    if not is_fitted(fitter):
        raise NotFittedError(f"The model {name!r} has not been fitted. Call fit first, or give cv= to fit it on folds.")
    if hasattr(fitter, "predict_cumulative_incidence"):
        risks = fitter.predict_cumulative_incidence(frame, times, cause=cause).to_numpy().T
    elif hasattr(fitter, "cumulative_density_at_times"):
        risks = np.broadcast_to(fitter.cif(cause).at(times)["estimate"], (len(frame), len(times)))
    else:
        raise TypeError(f"The model {name!r} has no predict_cumulative_incidence. Give its predicted risks instead.")
    return _checked(name, pd.DataFrame(risks, frame.index))


def read_risks(name: Hashable, risks: Any, df: Any, frame: pd.DataFrame, times: Array) -> Array:
    """Risks that were given for the rows of `df`, which is `frame` once any empty rows are left out."""
    whole = read_profiles(df)
    if isinstance(risks, str):
        risks = column(whole, risks, f"The model {name!r}")
    if np.ndim(risks) not in (1, 2):
        raise TypeError(
            f"The model {name!r} must be one of cpkit's fitters, or a risk for each row, not this "
            f"{type(risks).__name__}. For a model from another library, give its predicted risks."
        )

    # Make a table with the rows down. Those of predict_cumulative_incidence are across.
    labelled = isinstance(risks, pd.Series | pd.DataFrame)
    table = pd.DataFrame(risks if labelled else np.asanyarray(risks))
    has_rows_across = table.columns.equals(whole.index) and _places(table.index, times) is not None
    if has_rows_across and len(whole) > len(table):
        table = table.T

    if len(table) != len(whole):
        raise ValueError(
            f"The risks of {name!r} have the length {len(table)}, but df has {len(whole)} rows. "
            "Give a risk for each row, with any several times across."
        )
    if labelled and not table.index.equals(whole.index):
        raise ValueError(
            f"The risks of {name!r} have another index than df, so their rows may not match. "
            "Align them with reindex, or pair them by position with to_numpy()."
        )

    # Keep the columns of the times, and the rows that are not empty.
    table = _by_time(name, table, times, labelled=isinstance(risks, pd.DataFrame)).set_axis(whole.index)
    if len(frame) < len(whole):
        with collected_warnings():  # the user has already been warned of the empty rows
            table = table.iloc[read_frame(whole.reset_index(drop=True)).index]
    return _checked(name, table)


def _by_time(name: Hashable, table: pd.DataFrame, times: Array, labelled: bool) -> pd.DataFrame:
    """A column for each time: by its label where that is a time, and otherwise in order."""
    labels = table.columns
    if labelled and labels.dtype.kind in "fiu" and not labels.equals(pd.RangeIndex(len(labels))):
        places = _places(labels, times)
        if places is None:
            raise ValueError(
                f"The risks of {name!r} are labelled with the times {listing(labels)}, but times is {listing(times)}. "
                "Predict at those times, or take the columns in order with to_numpy()."
            )
        return table.iloc[:, places]
    if len(labels) != len(times):
        columns = "column" if len(labels) == 1 else "columns"
        raise ValueError(
            f"The risks of {name!r} have {len(labels)} {columns}, but times has {len(times)}. "
            "A risk is the chance of failing by one time: give a column for each."
        )
    return table


def _places(labels: pd.Index, times: Array) -> Array | None:
    """Where each time stands among the labels, if all are there."""
    if labels.dtype.kind not in "fiu" or labels.empty:
        return None
    same = np.isclose(times[:, None], labels.to_numpy(dtype=float), rtol=1e-9, atol=0)
    return same.argmax(axis=1) if same.any(axis=1).all() else None


def _checked(name: Hashable, table: pd.DataFrame) -> Array:
    """A table of risks as an array, once every value is known to be a probability."""
    risks = np.empty(table.shape, order="F")
    for place, (_, values) in enumerate(table.items()):
        numbers = finite_numbers(values.rename(f"risk of {name}"))
        risks[:, place] = numbers
        bad = (numbers < 0) | (numbers > 1)
        if bad.any():
            raise ValueError(
                f"The risks of {name!r} are outside [0, 1] in {offenders(values, bad)}. They must be probabilities, "
                "and not percentages, scores, or the predictions of a model that can leave that range."
            )
    return risks
