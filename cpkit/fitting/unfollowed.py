"""Rows that had no chance of being followed to a time. No weight can make other rows stand for them."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpkit.constants import BIAS_THAT_MATTERS, EXPECTED_FOLLOWED, TIE_TOLERANCE, UNFOLLOWED_IN_RANGE, UNFOLLOWED_PART
from cpkit.core import CountingProcess
from cpkit.exceptions import listing, warn
from cpkit.inputs.design import Design
from cpkit.numerics.arrays import Array


class Column(NamedTuple):
    """A raw column: its numbers, or its codes among the `levels`."""

    values: Array
    levels: list[Any] | None = None


class Unfollowed(NamedTuple):
    """A mask of some rows, and the words that name them."""

    rows: Array
    description: str


def columns_of(frame: pd.DataFrame, designs: Iterable[Design | None]) -> dict[Hashable, Column]:
    """The raw columns that some designs use."""
    variables = {variable.name: variable for design in designs if design for variable in design.encoder.variables}
    return {name: Column(variable.read(frame[name]), variable.levels) for name, variable in variables.items()}


def warn_if_unfollowed(process: CountingProcess, columns: dict[Hashable, Column], horizon: float) -> bool:
    """Warn of any rows of a kind that is never followed to a horizon, and say whether there are some."""
    found = next(unfollowed(process.durations, process.failed, process.counts, columns, horizon), None)
    if found is not None:
        last = process.durations[found.rows].max()
        warn(
            f"None of {found.description} is followed to time {horizon:g}: their follow-up ends by {last:g}. No "
            "censoring weights can make other rows stand for them, so the results are biased. Choose an earlier "
            "time, leave those rows out, or take risks from MissingCauseCoxFitter, which extrapolates."
        )
    return found is not None


def unfollowed(
    durations: Array, failed: Array, counts: Array, columns: dict[Hashable, Column], time: float
) -> Iterator[Unfollowed]:
    """The levels and the ends of ranges in which nobody reaches a time, though by neither chance nor failure.

    `counts` says how many subjects each row is.
    """
    counted = counts > 0
    reaches = counted & (durations >= time * (1 - TIE_TOLERANCE))
    if not reaches.any():
        return

    # Those who are last seen free of failure must be enough to move a risk by a part of its standard error.
    least = max(EXPECTED_FOLLOWED, BIAS_THAT_MATTERS * np.sqrt(counts.sum()) / 2)

    # The end of a range always has some rows beyond the last that is followed, and more where follow-up is only rare.
    least_in_range = max(least, min(UNFOLLOWED_IN_RANGE, UNFOLLOWED_PART * counts.sum()))

    def is_lost(rows: Array, least: float = least) -> bool:
        if counts[rows].sum() < least or (lost := _survivors(durations[rows], failed[rows], counts[rows])) < least:
            return False
        # Had they been followed as the others were, several would have reached the time.
        everyone = _survivors(durations[counted], (failed & ~reaches)[counted], counts[counted])
        return lost * (counts @ reaches) / everyone >= EXPECTED_FOLLOWED

    for name, (values, levels) in columns.items():
        if levels is not None:
            absent = np.bincount(values[reaches], minlength=len(levels)) == 0
            large = np.bincount(values, counts, len(levels)) >= EXPECTED_FOLLOWED
            if lost := [code for code in np.flatnonzero(absent & large) if is_lost(counted & (values == code))]:
                rows = counted & np.isin(values, lost)
                yield _named(rows, counts, name, f"is {listing(levels[code] for code in lost)}")
            continue
        seen = values[reaches]
        for side, edge, beyond in (("above", seen.max(), np.greater), ("below", seen.min(), np.less)):
            rows = counted & beyond(values, edge)
            if is_lost(rows, least_in_range):
                own = values[rows]
                yield _named(rows, counts, name, f"is {side} {edge:.6g}" if np.ptp(own) else f"is {own[0]:.6g}")


def _named(rows: Array, counts: Array, column: Hashable, condition: str) -> Unfollowed:
    return Unfollowed(rows, f"the {counts @ rows:,.0f} subjects whose {column!r} {condition}")


def _survivors(durations: Array, failed: Array, counts: Array) -> float:
    """How many of some subjects are free of failure when their follow-up ends, by the Kaplan–Meier estimate.

    One last failure says little of the others who were censored, so it is not counted.
    """
    order = np.lexsort([~failed, durations])
    counts = counts[order]
    at_risk = counts[::-1].cumsum()[::-1]
    return float(at_risk[0] * np.prod(1 - counts * (failed[order] & (at_risk > 1)) / at_risk))
