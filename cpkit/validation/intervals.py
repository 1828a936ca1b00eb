"""Standard errors and intervals for a few statistics at once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from cpkit._storage import Stored
from cpkit.core import InfluenceFunction
from cpkit.inference.scales import bounds
from cpkit.numerics.arrays import Array, ratio
from cpkit.numerics.correction import Correction

_NEGLIGIBLE_ERROR = 1e-12  # every statistic here is a pure number, so a smaller standard error than this is zero


@dataclass(frozen=True)
class Intervals(Stored, tag="validation intervals"):
    """The confidence level of a validation, and whether it allows for small samples."""

    alpha: float
    small_sample: bool

    def spread(self, estimates: ArrayLike, influence: InfluenceFunction) -> Array:
        """All that intervals need, in five columns: the estimates, their standard errors and degrees of freedom.

        The degrees of freedom are those of the plain scale, and then those of a probability's lower and upper limits.
        """
        errors = influence.standard_errors()
        errors = np.where(np.isnan(estimates), np.nan, errors * (errors > _NEGLIGIBLE_ERROR))
        degrees = np.full((3, len(errors)), np.inf)
        if self.small_sample:
            degrees[0] = influence.degrees_of_freedom()
            degrees[1:] = influence.correction(scale="log-log").degrees
        return np.column_stack([estimates, errors, *degrees])

    def table(self, spreads: Array, scales: str | list[str]) -> pd.DataFrame:
        """The estimates with their standard errors and intervals, from rows that `spread` gave.

        Each interval is made on a scale. Give one scale for all the estimates, or one for each.
        """
        estimates, errors = spreads.T[:2]
        limits = np.empty((2, len(estimates)))
        scale_of_each = np.broadcast_to(scales, len(estimates))
        for scale in set(scale_of_each):
            chosen = scale_of_each == scale
            margins = _correction(spreads[chosen], scale).margins(self.alpha, errors[chosen] ** 2)
            limits[:, chosen] = _bounds(estimates[chosen], margins, scale)
        return pd.DataFrame({"estimate": estimates, "se": errors, "lower": limits[0], "upper": limits[1]})

    def tested(self, spreads: Array) -> pd.DataFrame:
        """Some differences with their standard errors and intervals, and the p-value of each against zero."""
        estimates, errors = spreads.T[:2]
        tail = _correction(spreads, "plain").tail(estimates, np.where(errors > 0, errors**2, np.nan))
        return self.table(spreads, "plain").assign(p=2 * tail)


def _correction(spreads: Array, scale: str) -> Correction:
    """The small-sample rule's correction on a scale, from rows that `Intervals.spread` gave."""
    columns = [2, 2] if scale == "plain" else [3, 4]
    return Correction(spreads.T[columns], np.zeros(len(spreads)))


def _bounds(estimates: Array, margins: Array, scale: str) -> tuple[Array, Array]:
    """Limits that are made on a scale: log(1 − estimate), the log odds, or any scale that a curve can have."""
    if scale == "log-complement":
        lower, upper = bounds(1 - estimates, margins[::-1], "log")
        return 1 - upper, 1 - lower
    if scale == "logit":
        centres = special.logit(np.clip(estimates, 0, 1))
        below, above = ratio(margins, estimates * (1 - estimates))  # logit(p) has the derivative 1 / {p·(1 − p)}
        return special.expit(centres - below), special.expit(centres + above)
    return bounds(estimates, margins, scale)
