"""Columns in a few plain types, whichever library or file they came from.

What leaves here is a NumPy column of numbers, Booleans, dates or timedeltas, a column of Python objects such
as text, or a pandas Categorical. A missing value is NaN, NaT or None.
"""

from typing import Any

import numpy as np
import pandas as pd

from cpkit.numerics.arrays import as_floats


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame itself if its columns are plain, and otherwise a new one."""
    changed = {}
    for place, (_, values) in enumerate(frame.items()):
        plain = plain_column(values)
        if plain is not values:
            changed[place] = plain
    if changed:
        frame = frame.copy(deep=False)
        for place, plain in changed.items():
            frame.isetitem(place, plain)
    return frame


def plain_column(values: pd.Series) -> pd.Series:
    """The column itself if it is plain, and otherwise a new one."""
    dtype = values.dtype
    if _is_plain(dtype):
        return values
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Series(dtype.categories)
        plain = plain_column(levels)
        return values if plain is levels or not plain.is_unique else values.cat.rename_categories(pd.Index(plain))
    if isinstance(dtype, pd.StringDtype):
        return _with_values(values, values.to_numpy(object, na_value=np.nan))
    if isinstance(dtype, pd.ArrowDtype):  # Arrow's own conversion knows its dictionaries, and NaN from null
        return plain_column(_with_values(values, values.array.__arrow_array__().to_pandas().array))
    if isinstance(dtype, pd.SparseDtype):
        return plain_column(values.sparse.to_dense())
    if dtype.kind == "f":
        return _with_values(values, as_floats(values.to_numpy(getattr(dtype, "numpy_dtype", dtype), na_value=np.nan)))
    if dtype.kind in "iub":  # nullable
        if not values.hasnans:
            return _with_values(values, values.to_numpy(dtype.type))
        return _with_values(values, values.to_numpy(object if dtype.kind == "b" else float, na_value=np.nan))
    return _from_objects(values) if isinstance(dtype, np.dtype) else values


def decoded(text: bytes) -> str:
    """Bytes as text. SAS files do not say their encoding, so what is not UTF-8 is read as Latin-1."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and (dtype.kind in "iubmM" or dtype == np.float64)


def _from_objects(values: pd.Series) -> pd.Series:
    """A column of Python objects, with its bytes decoded, or with a NumPy type if it holds only numbers."""
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("bytes", "mixed", "mixed-integer"):
        items = (decoded(item) if isinstance(item, bytes) else item for item in values)
        return _with_values(values, np.fromiter(items, object, len(values)))
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return _with_values(values, values.to_numpy(object, na_value=np.nan).astype(float))
    return values.infer_objects() if kind in ("integer", "boolean") else values


def _with_values(values: pd.Series, array: Any) -> pd.Series:
    """A column that holds `array`, with the index and the name of `values`."""
    # Naming the dtype keeps pandas from making text its own string type again.
    dtype = getattr(array.dtype, "numpy_dtype", array.dtype)
    return pd.Series(array, index=values.index, dtype=dtype, name=values.name)
