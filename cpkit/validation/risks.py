"""Predicted risks as a table of rows by times, from a fitter or from anywhere."""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import NotFittedError, collected_warnings, listing, warn
from cpkit.fitting.base import CompetingRisksFitter
from cpkit.fitting.coefficient_tables import CoefficientTables
from cpkit.fitting.risk_model import RiskModel
from cpkit.inputs.columns import plain_column
from cpkit.inputs.frames import column, offenders, read_frame, read_profiles
from cpkit.inputs.values import finite_numbers, read_times
from cpkit.numerics.arrays import Array, as_floats

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_TIMEDELTA = re.compile(r"\d+ days?(,? [\d:.]+)?")  # as pandas and Python write one to a file


def named_models(models: Any) -> dict[Hashable, Any]:
    """The models by name. A lone model is named by its label."""
    if isinstance(models, list | tuple) and any(map(is_model, models)):
        raise TypeError("Give several models as a dict from their names, such as {'simple': first, 'full': second}.")
    if not isinstance(models, Mapping):
        name = models.label if is_model(models) else getattr(models, "name", None)
        return {name or "model": models}
    if not models:
        raise ValueError("models is empty. Give a fitter, or a dict from names to fitters or to risks.")
    return dict(models)


def is_fitter(model: Any) -> bool:
    return isinstance(model, CompetingRisksFitter)


def is_model(model: Any) -> bool:
    """Whether it is a fitter, a pool of fits or an export, and not plain risks."""
    return isinstance(model, CompetingRisksFitter | CoefficientTables | RiskModel)


def is_fitted(model: Any) -> bool:
    return is_model(model) and hasattr(model, "causes_")


def predict(name: Hashable, fitter: Any, frame: pd.DataFrame, times: Array, cause: Any) -> Array:
    """A model's risks for the rows of a frame."""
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
            f"The model {name!r} must be one of cpkit's fitters or exports, or a risk for each row, not this "
            f"{type(risks).__name__}. For a model from another library, give its predicted risks."
        )

    # Make a table with the rows down. Those of predict_cumulative_incidence are across.
    labelled = isinstance(risks, pd.Series | pd.DataFrame)
    table = pd.DataFrame(risks if labelled else np.asanyarray(risks))
    if len(whole) > len(table) and table.columns.equals(whole.index) and not np.isnan(_times_of(table.index)).any():
        table = table.T
    elif not labelled:  # a polars frame or series has names, though no index
        table.columns = getattr(risks, "columns", [risks.name] if hasattr(risks, "name") else table.columns)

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
    table = _by_time(name, table, times).set_axis(whole.index)
    if len(frame) < len(whole):
        with collected_warnings():  # the user has already been warned of the empty rows
            table = table.iloc[read_frame(whole.reset_index(drop=True)).index]
    return _checked(name, table)


def _by_time(name: Hashable, table: pd.DataFrame, times: Array) -> pd.DataFrame:
    """A column for each time: by its label where that is a time, and otherwise in order."""
    labels = table.columns
    stated = _times_of(labels)
    are_positions = np.array_equal(stated, np.arange(len(labels)))
    if not are_positions and not np.isnan(stated).all():
        places = _places(stated, times)
        if places is not None:
            return table.iloc[:, places]
        problem = (
            f"The risks of {name!r} are labelled with the times {listing(labels)}, but times is {listing(times)}. "
            "Give one column for each of those times, or take the columns in order with to_numpy()."
        )
        if labels.dtype.kind not in "iu" or labels.tolist() != [1]:
            raise ValueError(problem)
        warn(problem)  # a lone 1 may also be a cause, or the second column of a classifier's probabilities

    # A name such as "risk_5" need not be in the unit of the times, so it counts only if all the times are there.
    numbers = [_NUMBER.findall(label) if isinstance(label, str) else [] for label in labels]
    places = _places(np.array([float(found[0]) if len(found) == 1 else np.nan for found in numbers]), times)
    if places is not None and not are_positions:
        return table.iloc[:, places]

    if len(labels) != len(times):
        columns = "column" if len(labels) == 1 else "columns"
        raise ValueError(
            f"The risks of {name!r} have {len(labels)} {columns}, but times has {len(times)}. "
            "A risk is the chance of failing by one time: give a column for each."
        )
    return table


def _times_of(labels: pd.Index) -> Array:
    """The time that each label states, as a number, a timedelta or the text of either. NaN stands for any other."""
    if labels.nlevels > 1:  # as in `Validation.risks`
        labels = labels.get_level_values("time" if "time" in labels.names else -1)
    if labels.dtype.kind in "fiu":
        return as_floats(labels)

    times = np.full(len(labels), np.nan)
    for place, label in enumerate(labels):
        if isinstance(label, tuple):
            label = label[-1]
        if isinstance(label, str) and _TIMEDELTA.fullmatch(label):
            label = pd.Timedelta(label)
        with suppress(ValueError):
            times[place] = read_times(label)[0]
    return times


def _places(stated: Array, times: Array) -> Array | None:
    """Where each time stands among those `stated`, if each is there once."""
    same = np.isclose(times[:, None], stated, rtol=1e-9, atol=0)
    return same.argmax(axis=1) if (same.sum(axis=1) == 1).all() else None


def _checked(name: Hashable, table: pd.DataFrame) -> Array:
    """A table of risks as an array, once every value is known to be a probability."""
    risks = np.empty(table.shape, order="F")
    for place, (_, values) in enumerate(table.items()):
        numbers = finite_numbers(plain_column(values).rename(f"risk of {name}"))
        risks[:, place] = numbers
        bad = (numbers < 0) | (numbers > 1)
        if bad.any():
            raise ValueError(
                f"The risks of {name!r} are outside [0, 1] in {offenders(values, bad)}. They must be probabilities, "
                "and not percentages, scores, or the predictions of a model that can leave that range."
            )
    return risks
