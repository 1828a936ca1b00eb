"""Arrays and Series, one for each argument, as a frame with named columns."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import listing
from cpkit.inputs.frames import as_names, column, from_polars
from cpkit.inputs.options import ABOUT, Options

# Each argument that holds one value a row, and the option that names such a column of a frame.
OPTION_OF_VECTOR = {about.vector: name for name, about in ABOUT.items() if about.vector}
_SEVERAL = ("auxiliary", "strata")  # these may hold several columns
_REQUIRED = ("durations", "event_observed", "groups")


def read_vectors(arguments: Mapping[str, Any]) -> tuple[pd.DataFrame, Options]:
    """A copy of the arrays among a function's `arguments` as one frame, and the options that name its columns.

    A Series keeps its own name where it can, so that errors speak of the user's columns.
    """
    given = {
        argument: _columns(argument, arguments[argument])
        for argument in (*OPTION_OF_VECTOR, "groups", *_SEVERAL)
        if arguments.get(argument) is not None or (argument in _REQUIRED and argument in arguments)
    }
    index = _common_index(given)
    durations = given["durations"][0][1]

    # Name the columns. Auxiliaries and strata choose first, since formulas need their names.
    columns: dict[Hashable, Any] = {}
    names: dict[str, Any] = {}
    for argument in sorted(given, key=lambda argument: argument not in _SEVERAL):
        chosen = [_add_column(argument, name, values, columns, durations) for name, values in given[argument]]
        names[argument] = chosen if argument in _SEVERAL else chosen[0]

    options = as_options({**arguments, **names})
    options["group_col"] = names.get("groups")
    return pd.DataFrame(columns, index=index, copy=True), Options.among(options)


def as_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a function that takes arrays, under the names that a function of a frame gives them."""
    return {OPTION_OF_VECTOR.get(name, name): value for name, value in arguments.items()}


def without_vectors(arguments: Mapping[str, Any], options: Options) -> dict[str, Any]:
    """The `arguments`, with each array replaced by the name that `options` gives its column."""
    names = {vector: getattr(options, option) for vector, option in OPTION_OF_VECTOR.items()}
    names["auxiliary"] = options.auxiliary
    others = {name: value for name, value in arguments.items() if name not in names}
    return others | {vector: name for vector, name in names.items() if name is not None}


def with_vectors(arguments: Mapping[str, Any], frame: pd.DataFrame) -> dict[str, Any]:
    """The `arguments`, with each name of a column replaced by that column of the frame."""
    arguments = as_options(arguments)
    options = Options.among(arguments).resolved(frame)
    names = {vector: getattr(options, option) for vector, option in OPTION_OF_VECTOR.items()}
    vectors = {vector: column(frame, name, vector) for vector, name in names.items() if name is not None}
    auxiliary = as_names(options.auxiliary)
    vectors["auxiliary"] = frame[auxiliary] if auxiliary else None
    return {name: value for name, value in arguments.items() if name not in OPTION_OF_VECTOR.values()} | vectors


def _columns(argument: str, data: Any) -> list[tuple[Hashable, Any]]:
    """The columns of one argument, each with its name or None."""
    if type(data).__module__.startswith("polars"):
        parts = data.get_columns() if hasattr(data, "get_columns") else [data]
        columns = [(part.name or None, from_polars(part)) for part in parts]
    elif isinstance(data, pd.DataFrame) or (isinstance(data, Mapping) and argument in _SEVERAL):
        columns = [(name, _vector(argument, values)) for name, values in data.items()]
    elif isinstance(data, np.ndarray) and data.ndim == 2:
        numbered = data.shape[1] > 1
        columns = [(f"{argument}_{i}" if numbered else None, _vector(argument, v)) for i, v in enumerate(data.T)]
    else:
        columns = [(getattr(data, "name", None), _vector(argument, data))]
    if len(columns) != 1 and argument not in _SEVERAL:
        raise ValueError(f"{argument} must be one column, but has {len(columns)}. Pass one, such as df['name'].")
    return columns


def _vector(argument: str, data: Any) -> Any:
    """One value for each row, as a Series or an array. Anything else is refused."""
    if isinstance(data, pd.Series) or (type(data) is np.ndarray and data.ndim == 1 and data.dtype.kind in "fiub"):
        return data
    if pd.api.types.is_list_like(data, allow_sets=False) and not isinstance(data, Mapping):
        values = pd.Series(data) if getattr(data, "ndim", 1) == 1 else None
        if values is not None and not (len(values) and pd.api.types.is_list_like(values.iloc[0])):
            return values.array
    shown = repr(data) if data is None or np.isscalar(data) else f"this {type(data).__name__}"
    raise TypeError(f"{argument} must hold one value for each row, such as df['name'], but {shown} does not.")


def _common_index(given: Mapping[str, list[tuple[Hashable, Any]]]) -> pd.Index:
    """The index that all the Series share, or else a range. All the columns must have one length."""
    size = len(given["durations"][0][1])
    owner = None  # the first argument that has an index
    index = pd.RangeIndex(size)
    for argument, columns in given.items():
        for _, values in columns:
            if len(values) != size:
                raise ValueError(
                    f"The lengths differ: {argument} has {len(values)} values and durations has {size}. "
                    "Give the values themselves, one for each row, from the same frame."
                )
            if not isinstance(values, pd.Series):
                continue
            if owner is None:
                owner, index = argument, values.index
            elif not values.index.equals(index):
                raise ValueError(
                    f"The indexes of {owner} and {argument} disagree, so their rows may not match. Take both from "
                    "one frame, align them with reindex, or pair them by position with to_numpy()."
                )
    if not size:
        raise ValueError("durations has no rows of data.")
    return index


def _add_column(argument: str, name: Hashable, values: Any, columns: dict[Hashable, Any], durations: Any) -> Hashable:
    """Add the values to `columns` under a free name. Formulas know the durations, and only them, as time."""
    if name is None:
        name = "time" if argument == "durations" else argument
    misuses_time = (
        name == "time" and values is not durations and not pd.Series(_bare(values)).equals(pd.Series(_bare(durations)))
    )
    if name in columns or misuses_time:
        if argument == "auxiliary":
            reason = "in cause_formula it means the durations" if misuses_time else "it occurs twice"
            raise ValueError(
                f"auxiliary has a column {listing([name])}, but that name is taken: {reason}. Rename the column."
            )
        name = argument
    while name in columns:
        name = f"{name}_"
    columns[name] = _bare(values)
    return name


def _bare(values: Any) -> Any:
    """The values without an index, which pandas would try to align."""
    if not isinstance(values, pd.Series):
        return values
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
