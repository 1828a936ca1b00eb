"""The limits of a number over a curve. They are far from symmetric, so they come from that curve's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.exceptions import collected_warnings, warn
from cpkit.numerics.arrays import Array

_PROBES = np.array([0.2, 0.3, 0.7])  # inside the range of any curve


@dataclass(frozen=True)
class Reciprocal(Stored, tag="reciprocal"):
    """A `number` over a `curve`."""

    number: float
    curve: Any

    @classmethod
    def of(cls, function: Callable[[Array], Array], curve: Any, known: "Reciprocal | None") -> "Reciprocal | None":
        """What a function of a curve is the reciprocal of, if anything. `known` says the same of that curve.

        A function is recognised by its values, so that ``1 / curve``, ``apply`` and a later multiple all count.
        """
        with np.errstate(all="ignore"):
            values = np.asarray(function(_PROBES), dtype=float)
        if known is None and _is_constant(values * _PROBES):
            return cls(float(values[0] * _PROBES[0]), curve)
        if known is not None and _is_constant(values / _PROBES):
            return cls(float(values[0] / _PROBES[0]) * known.number, known.curve)
        return None

    def limits(self, table_of: Callable[[Any], pd.DataFrame]) -> tuple[Array, Array]:
        """The lower and upper limits, given a function that makes the table of limits of the curve."""
        with collected_warnings():  # the reciprocal has given them
            table = table_of(self.curve)
        estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
        spanning = table.index[(lower < 0) & (upper > 0)]
        if len(spanning):
            when = f"time {spanning[0]:g}" if len(spanning) == 1 else f"{len(spanning)} times, from {spanning.min():g}"
            warn(
                f"The limits of the denominator span zero at {when}. There the interval of its reciprocal runs from "
                "lower up to infinity, and on from minus infinity up to upper: it leaves out the values between them."
            )
        with np.errstate(divide="ignore"):
            limits = np.where(estimate != 0, self.number / np.array([lower, upper]), np.nan)
        return (limits[1], limits[0]) if self.number > 0 else (limits[0], limits[1])


def drawable(table: pd.DataFrame) -> pd.DataFrame:
    """A table without the limits whose interval passes through infinity, as shading between them would be wrong."""
    is_inside_out = table["lower"] > table["upper"]
    return table.assign(lower=table["lower"].mask(is_inside_out), upper=table["upper"].mask(is_inside_out))


def _is_constant(values: Array) -> bool:
    return bool(np.isfinite(values).all() and values[0] != 0 and np.allclose(values, values[0], rtol=1e-12, atol=0))
