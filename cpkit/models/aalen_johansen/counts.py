"""The numbers at risk, censored and failed by any time, for tables and figures."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cpkit.core import CountingProcess
from cpkit.exceptions import listing, suggestion
from cpkit.fitting.cohort import Cohort
from cpkit.inputs.frames import as_names
from cpkit.inputs.outcomes import UNKNOWN
from cpkit.numerics.arrays import Array, is_after, last_index, running_sum

Count = Callable[[Array], Array]

KINDS = ("at risk", "censored", "events", "other causes", "unknown cause")


class Counts:
    """Weighted counts of some rows of a cohort, as recorded: no unknown cause is shared out.

    Those at risk at a time include those who leave then, unless counted `after` it. Failures and censorings
    are counted from `start_time`.
    """

    def __init__(
        self, cohort: Cohort, rows: Array | slice = slice(None), *, after: bool = False, start_time: float | None = None
    ) -> None:
        self._exits = cohort.durations[rows]
        self._codes = cohort.codes[rows]
        self._censored = cohort.censored[rows]
        self._after = after
        self._start_time = start_time
        self._counted = is_after(self._exits, start_time)
        self._has_unknown = bool(cohort.counts[1])
        self._n_causes = len(cohort.causes)

        # An entry at time 0 is moved before it, so that the row is counted as at risk then.
        entry = cohort.first_stage.process.entry
        if entry is None:
            self._entries = np.full(len(self._exits), -1.0)
        else:
            self._entries = np.where(entry[rows] > 0, entry[rows], -1.0)

        # Whole weights give whole counts.
        weights = cohort.weights[rows]
        self._weights = weights if (cohort.weights % 1).any() else weights.astype(np.int64)

    def at_risk(self, times: Array) -> Array:
        return self._at_risk(times, self._after)

    def at_risk_from_start(self, times: Array) -> Array:
        """The numbers at risk under a plot. At a `start_time` they are those followed past it, who make the curve."""
        return np.where(is_after(times, self._start_time), self.at_risk(times), self._at_risk(times, after=True))

    def censored(self, times: Array) -> Array:
        return self._ended(self._censored, times)

    def events(self, cause: int | None, times: Array) -> Array:
        """The failures known to be of a cause, or of one that never occurs."""
        return self._ended(self._codes == cause, times)

    def unknown(self, times: Array) -> Array:
        return self._ended(self._codes == UNKNOWN, times)

    def columns(self, cause: int | None, times: Array) -> dict[str, Array]:
        """The counts that a table shows beside a cause's incidence."""
        unknown = {"unknown": self.unknown(times)} if self._has_unknown else {}
        return {"at risk": self.at_risk(times), "events": self.events(cause, times), **unknown}

    def rows(self, wanted: Any, shown: Mapping[str, int | None]) -> dict[str, Count]:
        """The rows of counts under a plot of the `shown` causes: the `wanted` kinds, or if True all that occur."""
        others = [cause for cause in range(self._n_causes) if cause not in shown.values()]
        kinds: dict[str, dict[str, Count]] = {
            "at risk": {"at risk": self.at_risk_from_start},
            "censored": {"censored": self.censored},
            "events": {name: partial(self.events, cause) for name, cause in shown.items()},
            "other causes": {"other causes": partial(self._ended, np.isin(self._codes, others))},
            "unknown cause": {"unknown cause": self.unknown},
        }
        occurs = {"other causes": bool(others), "unknown cause": self._has_unknown}
        chosen = read_kinds(wanted, [kind for kind in KINDS if occurs.get(kind, True)])
        return {name: count for kind in chosen for name, count in kinds[kind].items()}

    def _at_risk(self, times: Array, after: bool) -> Array:
        entered = self._weight_by(self._entries, True, times, strict=not after)
        left = self._weight_by(self._exits, True, times, strict=not after)
        return np.maximum(entered - left, 0)

    def _ended(self, mask: Array, times: Array) -> Array:
        """The weight of the rows in the mask that left after the start, and by each time."""
        return self._weight_by(self._exits, mask & self._counted, times, strict=False)

    def _weight_by(self, when: Array, mask: Array | bool, times: Array, strict: bool) -> Array:
        """The weight of the rows in the mask whose `when` is at or before each time, or if `strict` before it."""
        distinct, place = np.unique(times, return_inverse=True)
        first_counted = last_index(distinct, when, strict=not strict) + 1
        totals = np.bincount(first_counted, self._weights * mask, len(distinct) + 1).cumsum()
        return totals[place].astype(self._weights.dtype)


def read_kinds(wanted: Any, default: list[str]) -> list[str]:
    """The rows that the option ``at_risk_counts`` asks for."""
    if not isinstance(wanted, str) and not np.iterable(wanted):
        return default if wanted else []
    kinds = [str(kind).casefold() for kind in as_names(wanted)]
    if invalid := [kind for kind in kinds if kind not in KINDS]:
        raise ValueError(
            f"at_risk_counts has no row {listing(invalid)}.{suggestion(invalid[0], KINDS)} "
            f"Give True, or some of {listing(KINDS)}."
        )
    return kinds


def event_table(process: CountingProcess, kinds: Mapping[str, Array]) -> pd.DataFrame:
    """The entries and exits at each time, with a column for the exits of each of `kinds`, which are masks of rows.

    As in lifelines, ``observed`` counts failures of every cause, and ``at_risk`` includes those who enter then.
    """
    counted = process.weights > 0
    exits = process.durations[counted]
    weights = process.weights[counted]
    entries = np.zeros(1) if process.entry is None else process.entry[counted]
    times, places = np.unique(np.r_[exits, entries], return_inverse=True)

    def leaving(mask: Array) -> Array:
        return np.bincount(places[: len(exits)], weights * mask[counted], len(times))

    masks = {"removed": counted, "observed": process.failed, **kinds, "censored": ~process.failed}
    columns = {name: leaving(mask) for name, mask in masks.items()}
    entering = [weights.sum()] if process.entry is None else weights
    entrance = np.bincount(places[len(exits) :], entering, len(times))
    columns["entrance"] = entrance

    # At risk are those who leave at or after a time, less those who enter after it.
    columns["at_risk"] = np.maximum(running_sum(columns["removed"] - entrance, reverse=True) + entrance, 0.0)
    table = pd.DataFrame(columns, index=pd.Index(times, name="event_at"))
    return table if (weights % 1).any() else table.astype(np.int64)
