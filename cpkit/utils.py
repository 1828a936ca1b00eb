"""Preparing data for the fitters."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import checked_options, collected_warnings, listing, warn
from cpkit.inputs.dates import FollowUp
from cpkit.inputs.frames import as_names, column, offenders, read_frame
from cpkit.inputs.outcomes import CENSORED, read_outcome
from cpkit.inputs.stays import FIRST_STATE
from cpkit.inputs.subjects import naming
from cpkit.inputs.values import factorise, identifiers, is_timedelta, non_negative
from cpkit.numerics.arrays import Array

__all__ = ["intervals_from_visits", "split_follow_up"]


@checked_options
def intervals_from_visits(
    visits: Any,
    id_col: Hashable,
    time_col: Hashable,
    event_col: Hashable,
    *,
    censored: Any = None,
    unknown: Any = None,
    at_failure: Any = None,
) -> pd.DataFrame:
    """Turn one row a visit into one row a subject, for `IntervalCensoredSieveFitter`.

    Parameters
    ----------
    visits : DataFrame
        From pandas or polars, in any order. It is never changed.
    id_col : column
        The subject.
    time_col : column
        The time of the visit since the subject's start, as numbers or timedeltas.
    event_col : column
        What the visit found: 0 for no failure yet, a cause, or a missing value for a failure of
        unknown cause. Later visits may repeat a failure, or give the cause that was unknown.
    censored, unknown : label or list, optional
        The labels for no failure, in place of 0, and those that also mean an unknown cause. The
        result keeps the labels, so give these to `fit` too.
    at_failure : column or list, optional
        Columns to take from the visit that found the failure, or from a censored subject's last, such
        as auxiliary variables. The others are taken from the first visit.

    Returns
    -------
    DataFrame
        Indexed by subject, in order of appearance. ``lower`` is the last visit without a failure, or 0
        if there was none, and ``upper`` is the first with one, or missing. Then come `event_col` and
        the other columns.

    Examples
    --------
    >>> import pandas as pd
    >>> from cpkit.utils import intervals_from_visits
    >>> visits = pd.DataFrame({"id": list("aaabbc"), "month": [0, 3, 7, 0, 4, 2], "event": [0, 0, 2, 0, 0, 1]})
    >>> intervals_from_visits(visits, "id", "month", "event")
        lower  upper  event
    id
    a     3.0    7.0      2
    b     4.0    NaN      0
    c     0.0    2.0      1
    """
    frame = read_frame(visits)
    options = {"id_col": id_col, "time_col": time_col, "event_col": event_col}
    ids, times, events = (column(frame, name, option) for option, name in options.items())
    late = [column(frame, name, "at_failure").name for name in as_names(at_failure)]
    if len(set(options.values())) < 3:
        raise ValueError("id_col, time_col and event_col must be three different columns.")
    others = [name for name in frame.columns if name not in options.values()]
    if taken := [name for name in (event_col, *others) if name in ("lower", "upper")]:
        raise ValueError(f"The result needs the name {listing(taken)} for a bound. Rename that column.")

    # Sort the visits by subject and time.
    subjects = identifiers(ids)
    numbers = non_negative(times)
    codes, _ = read_outcome(events, None, censored, unknown)
    # Known causes sort last among visits at one time, so that a contradiction is between neighbours.
    order = np.lexsort((codes, numbers, subjects))
    subjects, numbers, codes = subjects[order], numbers[order], codes[order]
    starts = np.flatnonzero(np.diff(subjects, prepend=-1))
    failed = codes != CENSORED

    def refuse(bad: Array, problem: str) -> None:
        if bad.any():
            raise ValueError(
                f"Column {event_col!r} {problem}. See column {id_col!r} in {offenders(ids.iloc[order], bad)}."
            )

    # Refuse visits that contradict each other.
    follows = np.diff(subjects, prepend=-1) == 0  # whether the visit before is the same subject's
    refuse(
        follows & np.roll(failed, 1) & ~failed,
        "shows no failure at a visit after one that found a failure. Correct or drop those visits; a blank means a "
        "failure of unknown cause, unless censored=[0, float('nan')]",
    )
    refuse(
        follows & ~np.roll(failed, 1) & failed & (numbers == np.roll(numbers, 1)),
        "shows both a failure and none at one time. Keep one of those visits",
    )
    causes = np.maximum.reduceat(codes, starts)
    refuse((codes >= 0) & (codes != causes[subjects]), "gives one subject two causes. Keep the first failure alone")

    # A subject's clear visits come first. Follow-up ends at the next visit, or if censored at the last clear one.
    n_clear = np.add.reduceat(~failed, starts, dtype=np.intp)
    has_failed = causes != CENSORED
    ends = starts + n_clear - ~has_failed
    bounds = {
        "lower": np.where(n_clear > 0, numbers[starts + n_clear - 1], 0.0),
        "upper": np.where(has_failed, numbers[ends], np.nan),
    }
    columns: dict[Hashable, Any] = {
        name: pd.to_timedelta(values, "D") if is_timedelta(times) else values for name, values in bounds.items()
    }

    # The event keeps the user's label, from the first visit that shows the subject's final outcome.
    shows_outcome = codes == causes[subjects]
    outcome_visits = np.minimum.reduceat(np.where(shows_outcome, np.arange(len(codes)), len(codes)), starts)
    columns[event_col] = events.array.take(order[outcome_visits])

    # Every other column comes from the first visit, or from the end of follow-up.
    clear_starts = starts[n_clear > 0]
    for name in others:
        found = frame[name].notna().to_numpy()[order]
        if name not in late and found.any() and len(clear_starts) and not found[clear_starts].any():
            warn(
                f"Column {name!r} is blank at first visits, from which it is taken. Name it in at_failure= to keep it."
            )
    columns |= {name: frame[name].array.take(order[ends if name in late else starts]) for name in others}
    return pd.DataFrame(columns, pd.Index(ids.iloc[order[starts]]))


@checked_options
def split_follow_up(
    df: Any,
    duration_col: Hashable,
    event_col: Hashable,
    *,
    moves: Mapping[Any, Any] | None = None,
    changes: Mapping[Hashable, Any] | None = None,
    id_col: Hashable = None,
    entry_col: Hashable = None,
    origin_col: Hashable = None,
    censored: Any = None,
    first_state: Any = FIRST_STATE,
) -> pd.DataFrame:
    """Turn one row a subject, with the times of its events, into start–stop rows.

    Parameters
    ----------
    df : DataFrame
        From pandas or polars. It is never changed.
    duration_col, event_col : column
        When follow-up ended, and how.
    moves : dict, optional
        From each state to the column that holds the time of entering it, or to a list of them. A blank means never.
        No such state may also be a label in `event_col`.
    changes : dict, optional
        From the name of a new covariate to such a column, or a list. The covariate counts the times that have
        passed, so with one column it is 0 before that time and 1 after it.
    id_col : column, optional
        By default, a new column named id counts the subjects from 0.
    entry_col : column, optional
        The time of delayed entry. What happened by then sets the first row's state and covariates.
    origin_col : column, optional
        Each subject's time zero, if the other columns hold dates. The result is then in days.
    censored : label or list, optional
        The labels for censoring, in place of 0. The first also marks the rows that end with no move.
    first_state : label
        The state before any of the `moves`.

    Returns
    -------
    DataFrame
        The subject, ``start`` and ``stop``; the ``state`` if there are `moves`; `event_col`, with the state entered
        or the subject's own ending; the `changes`; and the other columns. The columns of times are left out, since as
        covariates they would tell the future.

    Examples
    --------
    >>> import pandas as pd
    >>> from cpkit.utils import split_follow_up
    >>> df = pd.DataFrame({"time": [9, 7], "event": ["dead", "alive"], "relapse": [4, None], "surgery": [6, 2]})
    >>> split_follow_up(
    ...     df, "time", "event", moves={"ill": "relapse"}, changes={"operated": "surgery"}, censored="alive"
    ... )
       id  start  stop  state  event  operated
    0   0    0.0   4.0  start    ill         0
    1   0    4.0   6.0    ill  alive         0
    2   0    6.0   9.0    ill   dead         1
    3   1    0.0   2.0  start  alive         0
    4   1    2.0   7.0  start  alive         1
    """
    frame = read_frame(df)
    events = column(frame, event_col, "event_col")
    ids = pd.Series(np.arange(len(frame)), name="id") if id_col is None else column(frame, id_col, "id_col")
    repeated = pd.Series(identifiers(ids)).duplicated().to_numpy()
    if repeated.any():
        raise ValueError(f"There are several rows for {naming(ids, np.flatnonzero(repeated))}. Give one row a subject.")
    with collected_warnings():  # the fit will give them, once it is told of any unknown causes
        is_censored = read_outcome(events, None, censored, None)[0] == CENSORED
    follow_up = FollowUp(frame, ids, duration_col, entry_col, origin_col, moves, changes)
    states = np.array([first_state, *(moves or {})], dtype=object)
    no_move = (as_names(censored) or [0])[0]

    # The moves join the column of events, so they need labels of their own.
    taken = [*factorise(events)[1], no_move]
    if shared := [state for state in states[1:] if state in taken]:
        raise ValueError(
            f"moves has {listing(shared)}, which in column {event_col!r} already means an event or censoring. A fit "
            "could not tell them apart: give each state in moves another label."
        )

    # The result's own columns must not overwrite any of the user's.
    others = [name for name in frame.columns if name not in (id_col, event_col, *follow_up.columns)]
    names = pd.Index([ids.name, "start", "stop", *["state"] * bool(moves), event_col, *(changes or {}), *others])
    if names.has_duplicates:
        raise ValueError(
            f"The result would have two columns named {listing(names[names.duplicated()])}. Rename one, or give it "
            "its role, as with id_col."
        )

    # A move may end a subject's last row only if nothing else does.
    rows = follow_up.rows()
    bad = rows.is_last & (rows.entered > 0) & ~is_censored[rows.subjects]
    if bad.any():
        raise ValueError(
            f"A move comes at the same time as the event in column {event_col!r}, for "
            f"{naming(ids, rows.subjects[bad])}. A stay needs some length: put the move a little earlier, or blank it "
            "if only the event should count."
        )

    # Every other row ends in a move or, if it was cut for a covariate, as censored.
    endings = np.array([no_move, *states[1:]], dtype=object)[rows.entered]
    own = rows.is_last & (rows.entered == 0)
    endings[own] = events.to_numpy(dtype=object)[rows.subjects[own]]
    occupied = [pd.Categorical(states[rows.states], pd.unique(states))] if moves else []
    columns = [ids.array.take(rows.subjects), rows.starts, rows.stops, *occupied, endings]
    result = pd.DataFrame(dict(zip(names, [*columns, *rows.counts]))).infer_objects()
    return pd.concat([result, frame[others].iloc[rows.subjects].reset_index(drop=True)], axis=1)
