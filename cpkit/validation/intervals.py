"""Standard errors and intervals for a few statistics at once."""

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

_NEGLIGIBLE_ERROR = 1e-12  # every statistic here is a pure number, so a smaller standard error than this is zero


@dataclass(frozen=True)
class Intervals(Stored, tag="validation intervals"):
    """The confidence level of a validation, and whether it allows for small samples."""

    alpha: float
    small_sample: bool

    def spread(self, estimates: ArrayLike, influence: InfluenceFunction) -> Array:
        """All that intervals need, in three columns: the estimates, their standard errors and degrees of freedom."""
        errors = influence.standard_errors()
        errors = np.where(np.isnan(estimates), np.nan, errors * (errors > _NEGLIGIBLE_ERROR))
        degrees = influence.degrees_of_freedom() if self.small_sample else np.full(len(errors), np.inf)
        return np.column_stack([estimates, errors, degrees])

    def table(self, spreads: Array, scales: str | list[str]) -> pd.DataFrame:
        """The estimates with their standard errors and intervals, from rows that `spread` gave.

        Each interval is symmetric on a scale. Give one scale for all the estimates, or one for each.
        """
        estimates, errors, degrees = spreads.T
        margins = critical_value(self.alpha, degrees) * errors
        limits = np.empty((2, len(estimates)))
        scale_of_each = np.broadcast_to(scales, len(estimates))
        for scale in set(scale_of_each):
            chosen = scale_of_each == scale
            limits[:, chosen] = _bounds(estimates[chosen], margins[chosen], scale)
        return pd.DataFrame({"estimate": estimates, "se": errors, "lower": limits[0], "upper": limits[1]})

    def tested(self, spreads: Array) -> pd.DataFrame:
        """Some differences with their standard errors and intervals, and the p-value of each against zero."""
        estimates, errors, degrees = spreads.T
        z = estimates / np.where(errors > 0, errors, np.nan)
        return self.table(spreads, "plain").assign(p=two_sided_p(z, degrees))


def _bounds(estimates: Array, margins: Array, scale: str) -> tuple[Array, Array]:
    """Limits that are symmetric on a scale: log(1 − estimate), the log odds, or any scale that a curve can have."""
    if scale == "log-complement":
        lower, upper = bounds(1 - estimates, margins, "log")
        return 1 - upper, 1 - lower
    if scale == "logit":
        centres = special.logit(np.clip(estimates, 0, 1))
        half_widths = ratio(margins, estimates * (1 - estimates))  # logit(p) has the derivative 1 / {p·(1 − p)}
        return special.expit(centres - half_widths), special.expit(centres + half_widths)
    return bounds(estimates, margins, scale)
