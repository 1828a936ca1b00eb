"""Errors and intervals for a few statistics at once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from cpkit.core import InfluenceFunction
from cpkit.inference.results import critical_value
from cpkit.inference.scales import bounds
from cpkit.numerics.arrays import Array, ratio

ROUNDING = 1e-12  # every statistic here is a pure number, so a smaller error than this is none


@dataclass(frozen=True)
class Intervals:
    """The confidence level of a validation."""

    alpha: float

    def table(self, estimates: Array, influence: InfluenceFunction, scales: str | list[str]) -> pd.DataFrame:
        """The estimates, their errors, and intervals that are symmetric on one scale, or on one for each."""
        errors = _errors(estimates, influence)
        margins = critical_value(self.alpha) * errors
        limits, each = np.empty((2, len(estimates))), np.broadcast_to(scales, len(estimates))
        for scale in set(each):
            limits[:, each == scale] = _bounds(estimates[each == scale], margins[each == scale], scale)
        return pd.DataFrame({"estimate": estimates, "se": errors, "lower": limits[0], "upper": limits[1]})

    def tested(self, estimates: Array, influence: InfluenceFunction) -> pd.DataFrame:
        """The `table` of some differences, with the p-value of each against zero."""
        table = self.table(estimates, influence, "plain")
        z = table["estimate"] / table["se"].where(table["se"] > 0)
        return table.assign(p=2 * special.ndtr(-abs(z)))


def _bounds(estimates: Array, margins: Array, scale: str) -> tuple[Array, Array]:
    """The curves' `bounds`, and two more scales: the log of one less the estimate, and the log of its odds."""
    if scale == "log-complement":
        lower, upper = bounds(1 - estimates, margins, "log")
        return 1 - upper, 1 - lower
    if scale == "logit":
        centres, halves = special.logit(np.clip(estimates, 0, 1)), ratio(margins, estimates * (1 - estimates))
        return special.expit(centres - halves), special.expit(centres + halves)
    return bounds(estimates, margins, scale)


def _errors(estimates: Array, influence: InfluenceFunction) -> Array:
    errors = influence.standard_errors()
    return np.where(np.isnan(estimates), np.nan, errors * (errors > ROUNDING))
