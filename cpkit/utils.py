"""Preparing data for the fitters."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import checked_options, listing, warn
from cpkit.inputs.frames import as_names, column, offenders, read_frame
from cpkit.inputs.outcomes import CENSORED, read_outcome
from cpkit.inputs.values import identifiers, is_timedelta, non_negative
from cpkit.numerics.arrays import Array

__all__ = ["intervals_from_visits"]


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
