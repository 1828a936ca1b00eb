"""Groups defined by one column or several."""

import copy
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.inputs.frames import column
from cpkit.inputs.values import complete_labels, known_levels
from cpkit.numerics.arrays import Array, all_zero

COPY = "resampled copy"  # the column by which a bootstrap tells apart the copies of a small stratum


class Strata(Stored, tag="strata"):
    """The combinations of levels that occur, numbered from 0. No columns give one stratum."""

    def __init__(self, frame: pd.DataFrame, columns: list[Hashable], option: str) -> None:
        self.columns = columns
        read = [complete_labels(column(frame, name, option)) for name in columns]
        self._levels = [levels for _, levels in read]
        if columns:
            self._keys, self.codes = np.unique(self._key([codes for codes, _ in read]), return_inverse=True)
        else:
            self._keys = np.zeros(1, dtype=np.intp)
            self.codes = all_zero(len(frame))

    def __len__(self) -> int:
        return len(self._keys)

    def without_rows(self) -> Self:
        """A copy that can encode new rows, but does not say which stratum any training row was in."""
        strata = copy.copy(self)
        strata.codes = np.empty(0, dtype=np.intp)
        return strata

    def values(self, stratum: int) -> dict[Hashable, Any]:
        """The level of each column in one stratum."""
        if not self.columns:
            return {}
        codes = np.unravel_index(self._keys[stratum], [len(levels) for levels in self._levels])
        return {name: levels[code] for name, levels, code in zip(self.columns, self._levels, codes)}

    def labels(self) -> pd.Categorical | None:
        """Each row's level, or with several columns its tuple of levels; None without columns."""
        if not self.columns:
            return None
        codes = np.unravel_index(self._keys, [len(levels) for levels in self._levels])
        levels = [pd.Index(own, dtype=object)[chosen] for own, chosen in zip(self._levels, codes)]
        names = levels[0] if len(levels) == 1 else pd.Index(list(zip(*levels)), tupleize_cols=False)
        return pd.Categorical.from_codes(self.codes, names)

    def name(self, stratum: int) -> str:
        return ":".join(f"{name}[T.{level}]" for name, level in self.values(stratum).items())

    def encode(self, frame: pd.DataFrame) -> Array:
        """The strata of new data."""
        if not self.columns:
            return np.zeros(len(frame), dtype=np.intp)
        if COPY in self.columns and COPY not in frame:
            frame = frame.assign(**{COPY: 0})
        pairs = zip(self.columns, self._levels)
        keys = self._key([known_levels(column(frame, name, "The model"), levels) for name, levels in pairs])
        unseen = ~np.isin(keys, self._keys)
        if unseen.any():
            example = frame[self.columns].iloc[int(np.argmax(unseen))].to_dict()
            raise ValueError(f"The model has not seen the stratum {example}. Use a combination that the data had.")
        return np.searchsorted(self._keys, keys)

    def _key(self, codes: list[Array]) -> Array:
        """One number for each row's combination of levels."""
        return np.asarray(np.ravel_multi_index(codes, [len(levels) for levels in self._levels]))
