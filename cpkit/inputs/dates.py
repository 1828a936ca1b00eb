"""One row a subject, with the times of its events, cut into start–stop rows."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpkit.exceptions import warn
from cpkit.inputs.frames import as_names, column, offenders
from cpkit.inputs.subjects import naming
from cpkit.inputs.values import is_timedelta, non_negative, to_numbers
from cpkit.numerics.arrays import Array, tied


class Rows(NamedTuple):
    """Start–stop rows, subject after subject. A state is 0 for the first, and else one more than its move's place.

    Attributes
    ----------
    entered : ndarray
        The state entered at the stop, or 0 for no move.
    counts : list of ndarray
        For each covariate that changes, how many of its times have passed by the start.
    """

    subjects: Array
    starts: Array
    stops: Array
    is_last: Array
    states: Array
    entered: Array
    counts: list[Array]


class FollowUp:
    """Each subject's entry and exit, and the times of its moves and changes, as `split_follow_up` is given them.

    Attributes
    ----------
    columns : list
        The names of all the columns of times.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        ids: pd.Series,
        duration_col: Hashable,
        entry_col: Hashable,
        origin_col: Hashable,
        moves: Any,
        changes: Any,
    ) -> None:
        self._ids = ids
        self._moves = _read_columns(frame, moves, "moves")
        self._changes = _read_columns(frame, changes, "changes")
        if not self._moves and not self._changes:
            raise ValueError("There is nothing to split by. Give moves or changes, such as moves={'ill': 'relapse'}.")

        # Read all the times in one unit.
        ends = [column(frame, duration_col, "duration_col").name]
        ends += [] if entry_col is None else [column(frame, entry_col, "entry_col").name]
        self.columns = list(dict.fromkeys([*ends, *(name for own in self._moves + self._changes for name in own)]))
        origin = None if origin_col is None else column(frame, origin_col, "origin_col")
        values = {name: _since(frame[name], origin) for name in self.columns}
        if len({is_timedelta(each) for each in values.values() if each.notna().any()}) > 1:
            raise ValueError(f"Some of the columns {self.columns} hold timedeltas, and some numbers. Use one unit.")

        # Times that differ only by rounding are equal.
        table = np.array([non_negative(each) if name in ends else to_numbers(each) for name, each in values.items()])
        self._times = dict(zip(self.columns, np.where(table == 0, 0.0, tied(np.where(table == 0, np.nan, table)))))
        self._exits = self._times[duration_col]
        self._entries = np.zeros(len(frame)) if entry_col is None else self._times[entry_col]
        self._require_within_follow_up(frame, duration_col)

    def rows(self) -> Rows:
        """Cut each subject's follow-up at the times that fall within it."""
        table = np.array([self._exits, *self._times.values()]).T
        table = np.sort(np.where((table > self._entries[:, None]) & (table <= self._exits[:, None]), table, np.inf))
        is_new = np.isfinite(table) & (table != np.c_[np.full(len(table), np.nan), table[:, :-1]])
        subjects = np.nonzero(is_new)[0]
        stops = table[is_new]
        is_first = np.diff(subjects, prepend=-1) > 0
        starts = np.where(is_first, self._entries[subjects], np.roll(stops, 1))

        # A row is in the state of the latest move by its start, and ends in that of any move at its stop.
        states = np.zeros(len(stops), dtype=np.intp)
        entered = np.zeros(len(stops), dtype=np.intp)
        latest = np.full(len(stops), -np.inf)
        for state, names in enumerate(self._moves, start=1):
            for name in names:
                times = self._times[name][subjects]
                is_tied = (times == latest) | ((times == stops) & (entered > 0))
                if is_tied.any():
                    raise ValueError(
                        f"Two moves come at one time, one of them in column {name!r}, for "
                        f"{naming(self._ids, subjects[is_tied])}. Put one a little earlier, or blank it."
                    )
                is_latest = (times <= starts) & (times > latest)
                states[is_latest] = state
                latest[is_latest] = times[is_latest]
                entered[times == stops] = state

        counts = [np.sum([self._times[name][subjects] <= starts for name in own], axis=0) for own in self._changes]
        return Rows(subjects, starts, stops, np.roll(is_first, -1), states, entered, counts)

    def _require_within_follow_up(self, frame: pd.DataFrame, duration_col: Hashable) -> None:
        """Refuse a follow-up of no length and a move after it, and warn of a change after it."""
        bad = self._exits <= self._entries
        if bad.any():
            raise ValueError(
                f"Column {duration_col!r} is not after the start in {offenders(frame[duration_col], bad)}. A row is at "
                "risk on (start, stop]: correct or drop those subjects."
            )
        for name, times in self._times.items():
            late = np.flatnonzero(times > self._exits)
            if not len(late):
                continue
            problem = f"Column {name!r} is after the end of follow-up for {naming(self._ids, late)}"
            if any(name in own for own in self._moves):
                raise ValueError(f"{problem}. Correct the times, or blank them if the move was not seen.")
            warn(f"{problem}, so that change has no effect. Blank those times to confirm it.")


def _read_columns(frame: pd.DataFrame, option: Any, name: str) -> list[list[Hashable]]:
    """The columns of each entry of the option `moves` or `changes`."""
    if option is not None and not (isinstance(option, Mapping) and all(map(as_names, option.values()))):
        raise TypeError(f"{name} must be a dict from a name to a column of times, or to a list, not {option!r}.")
    return [[column(frame, each, name).name for each in as_names(own)] for own in (option or {}).values()]


def _since(values: pd.Series, origin: pd.Series | None) -> pd.Series:
    """A column less any `origin`. One that is wholly blank stays as it is, since it has no type to speak of."""
    if origin is None or values.isna().all():
        return values
    if origin.isna().any():
        raise ValueError(f"Column {origin.name!r} is missing in {offenders(origin, origin.isna().to_numpy())}.")
    try:
        return (values - origin).rename(values.name)
    except TypeError:
        raise ValueError(
            f"Column {origin.name!r} cannot be subtracted from column {values.name!r}. Make both of them dates, as "
            "with pandas.to_datetime, or both numbers."
        ) from None
