"""The sieve's odds rates and knots, from the forms in which users give them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import listing, whole_number
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.values import read_times
from cpkit.numerics.arrays import Array

MAX_ODDS_RATE = 20


def read_rates(odds_rate: Any) -> Array:
    """One rate or several, checked, in the order given."""
    rates = np.asarray(list(odds_rate.values()) if isinstance(odds_rate, Mapping) else odds_rate)
    if rates.dtype.kind not in "fiu" or rates.ndim > 1 or not ((rates >= 0) & (rates <= MAX_ODDS_RATE)).all():
        raise ValueError(
            f"odds_rate must be a number from 0 to {MAX_ODDS_RATE}, or one for each cause, not {odds_rate!r}. "
            "0 is Fine and Gray's model, and 1 is proportional odds."
        )
    return rates.astype(float)


def rates_by_cause(odds_rate: Any, causes: list[Any]) -> Array:
    """One rate for each of the causes, in their order."""
    rates = read_rates(odds_rate)
    if isinstance(odds_rate, Mapping | pd.Series):
        order = [cause_index(cause, causes) for cause, _ in odds_rate.items()]
        rates = rates[np.argsort(order)]
    if rates.shape not in ((), (len(causes),)):
        raise ValueError(f"odds_rate must be one number, or one for each of the causes {listing(causes)}.")
    return np.full(len(causes), rates)


def read_knots(knots: Any) -> int | Array | None:
    """Their number, or their sorted positions."""
    if knots is None:
        return None
    return np.unique(read_times(knots, "knots")) if np.ndim(knots) else whole_number("knots", knots, least=0)
