"""The first time at which a curve reaches a level, with limits that come from the curve's own."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cpkit.constants import FEW_FAILURES_AT_CROSSING, POINTS_AT_CROSSING
from cpkit.exceptions import collected_warnings, listing, warn
from cpkit.inference.reporting import Reporting, first_whole_failure
from cpkit.inference.scales import RANGES
from cpkit.inputs.values import read_times
from cpkit.numerics.arrays import Array

_COLUMNS = ["estimate", "lower", "upper"]
_ROUNDING = 1e-12  # a curve that lacks no more than this part of a level has reached it


def times_to(
    levels: ArrayLike,
    at: Callable[[Array], pd.DataFrame],
    timeline: Array,
    end: float,
    reporting: Reporting,
    is_step: bool,
) -> pd.DataFrame:
    """The table of `Curve.time_to`, for a curve that `at` evaluates, and whose follow-up has some `end`."""
    wanted = _read_levels(levels, reporting.scale)
    times = np.unique(np.minimum(timeline, end))
    with collected_warnings():  # those that bear on the answer are given below
        table = at(times)
        if np.isnan(table["estimate"].iloc[0]):
            raise ValueError(
                f"This curve has no value at time {times[0]:g}, as a ratio of risks has none, so there is no first "
                "time at which it reaches a level. Use time_to on each risk, or on their difference."
            )

        # A smooth curve crosses between two of its times, so look closely there.
        if not is_step:
            ends = np.unique(_crossings(table, wanted, is_step=True))
            places = np.searchsorted(times, ends[(times[0] < ends) & (ends < np.inf)])
            table = at(np.union1d(times, np.linspace(times[places - 1], times[places], POINTS_AT_CROSSING)))
    found = _crossings(reporting.with_early_cap(table), wanted, is_step)
    if is_step and reporting.is_monotone:
        _warn_if_few_failures(table, wanted, found)

    # Give the curve's warnings for as far as it was read.
    at(np.unique(np.minimum(found[~np.isnan(found)], times[-1])))
    return pd.DataFrame(found, pd.Index(wanted, name="level"), _COLUMNS)


def _read_levels(levels: ArrayLike, scale: str) -> Array:
    """The levels as numbers, all within the range of a curve on this scale."""
    wanted = read_times(levels, "levels")
    low, high = RANGES[scale]
    if not len(wanted):
        raise ValueError("levels must hold at least one number.")
    if (outside := wanted[(wanted < low) | (wanted > high) | np.isinf(wanted)]).size:
        hint = " For 10%, give 0.1." if high == 1 else ""
        raise ValueError(f"levels must be finite, and from {low:g} to {high:g}, not {listing(outside)}.{hint}")
    return wanted


def _crossings(table: pd.DataFrame, levels: Array, is_step: bool) -> Array:
    """For each level (down), when the estimate first reaches it, and the earlier and the later limit (across)."""
    times = table.index.to_numpy()
    estimate, lower, upper = table[_COLUMNS].to_numpy().T
    found = []
    for level in levels:
        # A rising curve's upper limit arrives first. A curve that must fall is turned over.
        if level >= estimate[0]:
            found.append([_first_time(times, values, level, is_step) for values in (estimate, upper, lower)])
        else:
            found.append([_first_time(times, -values, -level, is_step) for values in (estimate, lower, upper)])
    return np.array(found)


def _warn_if_few_failures(table: pd.DataFrame, levels: Array, found: Array) -> None:
    """Warn of the levels whose earlier limit is cut short by the first failure, though they may come before it."""
    times = table.index.to_numpy()
    estimate, errors = table[["estimate", "se"]].to_numpy().T
    changes = np.abs(estimate - estimate[0])
    is_cut_short = found[:, 1] <= times[first_whole_failure(changes, errors)]

    # As for a Poisson count, one failure moves the curve by its variance over its change so far.
    places = np.searchsorted(times, found[:, 0]).clip(max=len(times) - 1)
    distances = np.abs(levels - estimate[0])
    has_few = (distances > 0) & (distances * changes[places] < FEW_FAILURES_AT_CROSSING * errors[places] ** 2)
    if (doubtful := levels[is_cut_short & has_few]).size:
        warn(
            f"Very few failures bring the curve to {listing(doubtful)}, so the true time may well be before the first "
            "of them, and the lower limit too late. Ask for a level further along the curve, or report no lower limit."
        )


def _first_time(times: Array, values: Array, level: float, is_step: bool) -> float:
    """The first time at which the values are `level` or more. It is NaN if one before then is."""
    is_short = values < level - _ROUNDING * abs(level)
    if is_short.all():
        return np.inf
    place = is_short.argmin()
    if np.isnan(values[place]):
        return np.nan
    if is_step or place == 0:
        return times[place]
    around = slice(place - 1, place + 1)
    return float(np.interp(level, values[around], times[around]))
