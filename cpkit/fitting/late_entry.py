"""Where delayed entry leaves too few at risk for a curve to mean much, and the later start that avoids it."""

from typing import Any

import numpy as np

from cpkit._storage import Stored
from cpkit.constants import RISK_SET_GROWTH, TINY_RISK_SET
from cpkit.core import CountingProcess, WeightedRiskSet
from cpkit.exceptions import warn
from cpkit.inputs.values import read_times
from cpkit.numerics.arrays import Array, is_after, ratio


class TinyRiskSets(Stored, tag="tiny risk sets"):
    """The failures that occurred among very few, before others had entered.

    Attributes
    ----------
    times, sizes, strata : ndarray
        For each such time: the number at risk, and the position of its stratum.
    takes_all : ndarray
        Whether all of those failed.
    causes : ndarray of shape (times, causes)
        Which causes have a share in its failures.
    """

    def __init__(self, process: CountingProcess) -> None:
        slots = np.empty(0, dtype=np.intp)
        sizes = np.empty(0)
        failing = np.empty(0)
        self.causes = np.empty((0, process.shares.shape[1]), dtype=bool)
        if process.entry is not None:
            # Count the subjects at risk, and those who fail, whatever their weights.
            subjects = ratio(process.counts, process.weights)
            sizes = WeightedRiskSet(process).sum(subjects).round()
            failing = process.events(None, subjects).round()

            # A risk set is suspect if it is small and a later one is far larger, or if it all fails before others do.
            grows_later = _largest_to_come(sizes, process.time_strata) >= RISK_SET_GROWTH * sizes
            empties_early = (failing == sizes) & (process.sum_after(failing) > 0)
            slots = np.flatnonzero(((sizes < TINY_RISK_SET) & grows_later) | empties_early)

        if len(slots):
            self.causes = process.events(None, np.abs(process.shares))[slots] > 0
        self.times = process.times[slots]
        self.sizes = sizes[slots]
        self.strata = process.time_strata[slots]
        self.takes_all = failing[slots] == self.sizes

    def warn_if_used(
        self,
        start_time: float | None = None,
        until: float = np.inf,
        strata: Array | None = None,
        causes: list[int] | None = None,
    ) -> None:
        """Warn if an estimate rests on a tiny risk set from `start_time` to `until`, in some strata and causes."""
        used = is_after(self.times, start_time) & ~is_after(self.times, until)
        if strata is not None:
            used &= np.isin(self.strata, strata)
        if causes is not None:
            used &= self.causes[:, causes].any(axis=1)
        if used.any():
            worst = np.flatnonzero(used)[self.sizes[used].argmin()]
            warn(
                f"At time {self.times[worst]:g} a failure occurred among only {self.sizes[worst]:g} at risk, before "
                "others had entered. Every later estimate rests on that jump, and its interval can be far too narrow. "
                f"Give a start_time after {self.times[used].max():g}, for the risks of those free of failure by then."
            )


def read_start_time(start_time: Any, last_time: float) -> float | None:
    """Check a user's `start_time`, which is None or one time before the end of follow-up."""
    if start_time is None:
        return None
    times = read_times(start_time, "start_time")
    if len(times) != 1 or times[0] < 0:
        raise ValueError(f"start_time must be one time, and not negative, but is {start_time!r}.")
    if not is_after(np.array([last_time]), times[0]):
        raise ValueError(
            f"start_time is {times[0]:g}, but follow-up ends at {last_time:g}. Choose an earlier one, on the same "
            "axis as the durations."
        )
    return float(times[0])


def _largest_to_come(values: Array, strata: Array) -> Array:
    """At each time, the largest of the values from then on in its stratum."""
    # The offsets put each stratum below the one before it, so that one running maximum restarts in each.
    offsets = strata * (values.max(initial=0.0) + 1)
    return np.maximum.accumulate((values - offsets)[::-1])[::-1] + offsets
