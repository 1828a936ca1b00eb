"""How the sum, difference, product or ratio of two curves is reported."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cpkit.constants import FEW_EXPECTED_EVENTS
from cpkit.inference.paths import Path
from cpkit.inference.reporting import Reporting
from cpkit.numerics.arrays import Array

_NAME_OF_OPERATION = {operator.add: "sum", operator.sub: "difference", operator.mul: "product"}
_NO_RATIO = (
    "One of the curves has no events, so their ratio is 0 or undefined, and has no valid interval or test. "
    "Take their difference."
)


class Operand(NamedTuple):
    """One of the two curves that are combined."""

    path: Path
    reporting: Reporting
    has_no_events: bool


def joint_reporting(operation: Callable[..., Array], first: Operand, second: Operand) -> dict[str, Any]:
    """The fields in which the result's `Reporting` differs from that of the `first` curve."""
    mine, theirs = first.reporting, second.reporting
    kind = _NAME_OF_OPERATION.get(operation, "ratio")
    keeps_sign = kind != "difference" and mine.is_non_negative and theirs.is_non_negative
    no_effect = {"difference": 0.0, "ratio": 1.0}.get(kind)
    if mine.label == theirs.label:
        label = mine.label
    elif no_effect is not None and mine.label and theirs.label:
        label = f"{mine.label} vs {theirs.label}"
    else:
        label = ""

    # A curve without events has no say in the span of a band. The warnings that it brings hold at every time.
    spans = [each.reporting.band_range for each in (first, second) if not each.has_no_events]
    later_warnings = tuple((-np.inf, message) for message in _warnings_without_events(kind, first, second))
    last_time = min(mine.last_time, theirs.last_time)

    # Only the sum or product of two curves that are not negative, and that go the same way, is sure not to turn.
    may_turn = kind == "ratio" or not keeps_sign or mine.may_turn or theirs.may_turn
    may_turn = may_turn or _direction(first.path) * _direction(second.path) < 0
    return {
        "scale": "log" if keeps_sign and kind == "ratio" else "plain",
        "keeps_sign": keeps_sign,
        "band_range": _common_span(spans or [mine.band_range], last_time),
        "later_warnings": tuple(dict.fromkeys(mine.later_warnings + theirs.later_warnings + later_warnings)),
        "last_time": last_time,
        "first_entry": max(mine.first_entry, theirs.first_entry),
        "last_exit": min(mine.last_exit, theirs.last_exit),
        "group_col": mine.group_col if mine.group_col == theirs.group_col else None,
        "start_time": mine.start_time if mine.start_time == theirs.start_time else None,
        "label": label,
        "may_leave_range": mine.may_leave_range or theirs.may_leave_range,
        "may_turn": may_turn,
        "small_sample": mine.small_sample or theirs.small_sample,
        "has_intervals": mine.has_intervals and theirs.has_intervals,
        "no_effect": no_effect,
        "estimand": tuple(
            (f"for the {place} curve of the {kind}, {name}", value)
            for place, each in [("first", mine), ("second", theirs)]
            for name, value in [*each.estimand, ("label", each.label)]
        ),
        "quantity": f"{mine.quantity} {kind}" if mine.quantity == theirs.quantity else kind.capitalize(),
    }


def _direction(path: Path) -> float:
    """Whether a curve ends above its start (1), below it (−1), or level with it (0)."""
    start, end = path.evaluate(np.array([-np.inf, path.knots.max(initial=0.0)]))[0]
    return float(np.sign(end - start))


def _common_span(spans: list[tuple[float, float]], last_time: float) -> tuple[float, float]:
    """The overlap of some spans or, if they share at most an instant, all that they cover within follow-up."""
    starts, ends = np.transpose(spans)
    start, end = starts.max(), ends.min()
    if start >= end:
        start, end = starts.min(), ends.max()
    return float(min(start, last_time)), float(min(end, last_time))


def _warnings_without_events(kind: str, first: Operand, second: Operand) -> Iterator[str]:
    """What is wrong with comparing two curves, if one of them has no events and so no variance."""
    for empty, other in [(first, second), (second, first)]:
        if empty.has_no_events and kind == "ratio":
            yield _NO_RATIO
        elif empty.has_no_events and kind == "difference" and other.reporting.scale == "log-log":
            # Count the events that the empty curve would expect at the other's risk, by the end of that one's span.
            span_end = np.array(other.reporting.band_range[1:])
            (risk,) = other.path.evaluate(span_end)[0]
            size = empty.reporting.n_subjects
            if risk > 0 and size * risk < FEW_EXPECTED_EVENTS:
                yield (
                    f"One curve has no events among {size:g} subjects, which could be chance at the other's risk of "
                    f"{risk:.2g}. Its standard error is zero, so this interval is too narrow and this test too ready "
                    "to reject. To compare the groups, use gray_test."
                )
