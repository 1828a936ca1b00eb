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
from cpkit.inputs.outcomes import CENSORED
from cpkit.numerics.arrays import Array, is_after, last_index, running_sum

Count = Callable[[Array], Array]

KINDS = ("at risk", "censored", "events", "other causes", "unknown cause")


class Counts:
    """Weighted counts of some rows of a study, as recorded: no unknown cause is shared out.

    Those at risk at a time include those who leave then, unless counted `after` it. Failures and censorings
    are counted from `start_time`.
    """

    def __init__(
        self, cohort: Cohort, rows: Array | slice = slice(None), *, after: bool = False, start_time: float | None = None
    ) -> None:
        entry, exits = cohort.first_stage.process.entry, cohort.durations[rows]
        self._exits, self._codes, self._after = exits, cohort.codes[rows], after
        # Whoever enters at time 0 is counted then.
        self._entries = np.full(len(exits), -1.0) if entry is None else np.where(entry[rows] > 0, entry[rows], -1.0)
        weights = cohort.weights[rows]
        self._weights = weights if (cohort.weights % 1).any() else weights.astype(np.int64)
        self._counted = is_after(exits, start_time)
        self._has_unknown, self._n_causes = bool(cohort.counts[1]), len(cohort.causes)

    def at_risk(self, times: Array) -> Array:
        entered, left = (self._by(each, True, times, not self._after) for each in (self._entries, self._exits))
        return np.maximum(entered - left, 0)

    def censored(self, times: Array) -> Array:
        return self._ended(self._codes == CENSORED, times)

    def events(self, cause: int | None, times: Array) -> Array:
        """The failures known to be of a cause, or of one that never occurs."""
        return self._ended(self._codes == cause, times)

    def unknown(self, times: Array) -> Array:
        return self._ended((self._codes < 0) & (self._codes != CENSORED), times)

    def columns(self, cause: int | None, times: Array) -> dict[str, Array]:
        """Those that a table shows beside a cause's incidence."""
        unknown = {"unknown": self.unknown(times)} if self._has_unknown else {}
        return {"at risk": self.at_risk(times), "events": self.events(cause, times), **unknown}

    def rows(self, wanted: Any, shown: Mapping[str, int | None]) -> dict[str, Count]:
        """The `wanted` kinds of count by name, or if True all that occur, for a plot of the `shown` causes."""
        others = [cause for cause in range(self._n_causes) if cause not in shown.values()]
        kinds: dict[str, dict[str, Count]] = {
            "at risk": {"at risk": self.at_risk},
            "censored": {"censored": self.censored},
            "events": {name: partial(self.events, cause) for name, cause in shown.items()},
            "other causes": {"other causes": partial(self._ended, np.isin(self._codes, others))},
            "unknown cause": {"unknown cause": self.unknown},
        }
        occurs = {"other causes": bool(others), "unknown cause": self._has_unknown}
        chosen = read_kinds(wanted, [kind for kind in KINDS if occurs.get(kind, True)])
        return {name: count for kind in chosen for name, count in kinds[kind].items()}

    def _ended(self, mask: Array, times: Array) -> Array:
        return self._by(self._exits, mask & self._counted, times, strict=False)

    def _by(self, when: Array, mask: Array | bool, times: Array, strict: bool) -> Array:
        """The weight of the rows in the mask for which `when` is by, or if `strict` before, each time."""
        distinct, place = np.unique(times, return_inverse=True)
        first_counted = last_index(distinct, when, strict=not strict) + 1
        totals = np.bincount(first_counted, self._weights * mask, len(distinct) + 1).cumsum()
        return totals[place].astype(self._weights.dtype)


def read_kinds(wanted: Any, default: list[str]) -> list[str]:
    """The rows that the option ``at_risk_counts`` asks for."""
    if not isinstance(wanted, str) and not np.iterable(wanted):
        return default if wanted else []
    kinds = [str(kind).casefold() for kind in as_names(wanted)]
    if strangers := [kind for kind in kinds if kind not in KINDS]:
        raise ValueError(
            f"at_risk_counts has no row {listing(strangers)}.{suggestion(strangers[0], KINDS)} "
            f"Give True, or some of {listing(KINDS)}."
        )
    return kinds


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
