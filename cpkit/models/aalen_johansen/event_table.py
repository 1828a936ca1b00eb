"""Counts of entries and exits at each distinct time, in lifelines' layout."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cpkit.core import CountingProcess
from cpkit.numerics.arrays import Array, running_sum


def event_table(process: CountingProcess, kinds: Mapping[str, Array]) -> pd.DataFrame:
    """The table, with a column for the exits of each of `kinds`, which are masks of rows.

    As in lifelines, ``observed`` counts failures of every cause, and ``at_risk`` includes those who enter then.
    """
    counted = process.weights > 0
    exits, weights = process.durations[counted], process.weights[counted]
    entries = np.zeros(1) if process.entry is None else process.entry[counted]
    times, places = np.unique(np.r_[exits, entries], return_inverse=True)

    def leaving(mask: Array) -> Array:
        return np.bincount(places[: len(exits)], weights * mask[counted], len(times))

    masks = {"removed": counted, "observed": process.failed, **kinds, "censored": ~process.failed}
    columns = {name: leaving(mask) for name, mask in masks.items()}
    entering = [weights.sum()] if process.entry is None else weights
    entrance = columns["entrance"] = np.bincount(places[len(exits) :], entering, len(times))
    columns["at_risk"] = np.maximum(running_sum(columns["removed"] - entrance, reverse=True) + entrance, 0.0)
    table = pd.DataFrame(columns, index=pd.Index(times, name="event_at"))
    return table if (weights % 1).any() else table.astype(np.int64)
