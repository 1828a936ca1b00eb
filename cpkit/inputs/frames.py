"""Reading a user's table as a pandas frame, and finding the columns in it."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import listing, suggestion, warn
from cpkit.inputs.columns import plain_frame
from cpkit.numerics.arrays import Array


def read_frame(data: Any) -> pd.DataFrame:
    """The user's table without its wholly empty rows. It is only ever read."""
    frame = _as_pandas(data)
    if any(isinstance(dtype, np.dtype) and dtype.kind in "iub" for dtype in frame.dtypes):
        empty = np.zeros(len(frame), dtype=bool)  # such a column has a value in every row
    else:
        empty = _empty_rows(frame)
    if empty.all():
        raise ValueError(f"The frame has no rows of data. {_describe_columns(frame)}")
    if frame.index.dtype.kind == "f" and frame.iloc[:, -1].isna().all():
        warn(
            f"Column {frame.columns[-1]!r} is empty and the index holds numbers, so the columns may have shifted. "
            "If the file's rows end in a separator, read it with index_col=False."
        )
    if empty.any():
        rows = "row" if empty.sum() == 1 else "rows"
        warn(f"Ignored {empty.sum()} wholly empty {rows}.")
        frame = frame[~empty]
    return frame


def _empty_rows(frame: pd.DataFrame) -> Array:
    """A mask of the rows in which every value is missing or blank."""
    empty = np.ones(len(frame), dtype=bool)
    for _, values in frame.items():
        if not empty.any():
            break
        if values.dtype == object:
            empty[empty] = values[empty].astype("string").str.strip().fillna("").eq("").to_numpy(bool)
        else:
            empty &= pd.isna(values.array)
    return empty


def read_profiles(data: Any) -> pd.DataFrame:
    """Covariate values for prediction: a frame, a Series, a dict or a list of dicts."""
    if isinstance(data, pd.Series):
        label = 0 if data.name is None else data.name
        return _as_pandas(pd.DataFrame([dict(zip(data.index, data.array))], index=[label]))
    if isinstance(data, Mapping):
        has_arrays = any(map(np.ndim, data.values()))
        return _as_pandas(pd.DataFrame(dict(data), index=None if has_arrays else [0]))
    if isinstance(data, list | tuple) and all(isinstance(row, Mapping) for row in data):
        return _as_pandas(pd.DataFrame(list(data)))
    return _as_pandas(data)


def _as_pandas(data: Any) -> pd.DataFrame:
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        data = pd.DataFrame({series.name: from_polars(series) for series in data.get_columns()})
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"Expected a pandas or polars DataFrame with named columns, not {type(data).__name__}.")
    if not data.columns.is_unique:
        repeated = data.columns[data.columns.duplicated()].unique()
        raise ValueError(f"The frame has more than one column named {listing(repeated)}. Rename or drop them.")
    return plain_frame(data)


def from_polars(series: Any) -> Any:
    """A polars column, without needing pyarrow."""
    kind = type(series.dtype).__name__
    if kind in ("Enum", "Categorical"):
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list() if kind == "Enum" else None)
    return series.to_numpy()


def column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """The column that an option names."""
    if not isinstance(name, Hashable):
        raise TypeError(f"{role} must be the name of a column, not {type(name).__name__}.")
    if name not in frame.columns:
        raise ValueError(
            f"{role} needs the column {name!r}, which is not in the frame.{suggestion(name, frame.columns)} "
            f"{_describe_columns(frame)}"
        )
    return frame[name]


def find_column(frame: pd.DataFrame, role: str, usual: tuple[str, ...], taken: set[Hashable]) -> Hashable:
    """The one free column with a usual name for an option: as spelt, or else in any letter case."""
    free = [name for name in frame.columns if name not in taken]
    folded = {name.casefold() for name in usual}
    alike = {str(name).strip().casefold(): name for name in free}
    if {"event", "cause"} <= folded & alike.keys():
        raise ValueError(
            f"The frame has the columns {alike['event']!r} and {alike['cause']!r}. If one marks failure and the "
            f"other its cause, call fit(df, event_col={alike['event']!r}, cause_col={alike['cause']!r}); "
            "if one holds both, name it as event_col."
        )

    found = [name for name in free if name in usual]
    found = found or [name for name in free if str(name).strip().casefold() in folded]
    if len(found) == 1:
        return found[0]
    problem = f"several columns could be it: {listing(found)}" if found else f"no free column is named {listing(usual)}"
    raise ValueError(f"Give {role}: {problem}. {_describe_columns(frame)}")


def _describe_columns(frame: pd.DataFrame) -> str:
    """The columns, and why they may be wrong if the file looks misread."""
    names = [str(name) for name in frame.columns]
    text = f"The columns are {listing(frame.columns, 30)}."
    if any("\x00" in name or name.startswith(("ï»¿", "ÿþ", "þÿ")) for name in names):
        return f"{text} The file seems to have been read in the wrong encoding: pass encoding= to read_csv."

    is_one_column = len(names) == 1
    if is_one_column and any(separator in names[0] for separator in ";\t|,") and not names[0].startswith("sep="):
        return f"{text} The file seems to use another separator: pass sep= to read_csv."

    # Under a title, pandas makes an index of all the columns but the last, or leaves them unnamed.
    is_shifted = is_one_column and len(frame) > 1 and frame.index.dtype == object
    n_unnamed = sum(name.startswith("Unnamed: ") for name in names)
    if is_shifted or 0 < len(names) <= 2 * n_unnamed:
        return f"{text} The file may have a title above its header: pass skiprows= when reading it."
    return text


def as_names(names: Any) -> list[Hashable]:
    """An option that takes one name or several, as a list."""
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [names]


def offenders(values: pd.Series, bad: Array) -> str:
    """How many rows are at fault, with the first as an example."""
    first = int(np.argmax(bad))
    count = int(np.sum(bad))
    example = f"{listing([values.iloc[first]])} in row {listing([values.index[first]])}"
    return f"1 row: {example}" if count == 1 else f"{count} rows, such as {example}"
