"""Errors and intervals for a few statistics at once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from cpkit._storage import Stored
from cpkit.core import InfluenceFunction
from cpkit.inference.results import critical_value, two_sided_p
from cpkit.inference.scales import bounds
from cpkit.numerics.arrays import Array, ratio

NEGLIGIBLE_ERROR = 1e-12  # every statistic here is a pure number, so a smaller error than this is none


@dataclass(frozen=True)
class Intervals(Stored, tag="validation intervals"):
    """The confidence level of a validation, and whether it allows for small samples."""

    alpha: float
    small_sample: bool

    def spread(self, estimates: ArrayLike, influence: InfluenceFunction) -> Array:
        """All that an interval needs, a row for each estimate: it, its error, and its degrees of freedom."""
        errors = influence.standard_errors()
        errors = np.where(np.isnan(estimates), np.nan, errors * (errors > NEGLIGIBLE_ERROR))
        degrees = influence.degrees_of_freedom() if self.small_sample else np.full(len(errors), np.inf)
        return np.column_stack([estimates, errors, degrees])

    def table(self, spreads: Array, scales: str | list[str]) -> pd.DataFrame:
        """The estimates, their errors, and intervals that are symmetric on one scale, or on one for each."""
        estimates, errors, degrees = spreads.T
        margins = critical_value(self.alpha, degrees) * errors
        limits, each = np.empty((2, len(estimates))), np.broadcast_to(scales, len(estimates))
        for scale in set(each):
            limits[:, each == scale] = _bounds(estimates[each == scale], margins[each == scale], scale)
        return pd.DataFrame({"estimate": estimates, "se": errors, "lower": limits[0], "upper": limits[1]})

    def tested(self, spreads: Array) -> pd.DataFrame:
        """The `table` of some differences, with the p-value of each against zero."""
        estimates, errors, degrees = spreads.T
        z = estimates / np.where(errors > 0, errors, np.nan)
        return self.table(spreads, "plain").assign(p=two_sided_p(z, degrees))


def _bounds(estimates: Array, margins: Array, scale: str) -> tuple[Array, Array]:
    """The curves' `bounds`, and two more scales: the log of one less the estimate, and the log of its odds."""
    if scale == "log-complement":
        lower, upper = bounds(1 - estimates, margins, "log")
        return 1 - upper, 1 - lower
    if scale == "logit":
        centres, halves = special.logit(np.clip(estimates, 0, 1)), ratio(margins, estimates * (1 - estimates))
        return special.expit(centres - halves), special.expit(centres + halves)
    return bounds(estimates, margins, scale)
