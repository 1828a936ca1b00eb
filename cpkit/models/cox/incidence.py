"""Cumulative incidence from the jumps of cause-specific hazards, in its three forms."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from cpkit.core import InfluenceFunction
from cpkit.models.hazards.forms import conversion, conversion_slope, survival
from cpkit.numerics.arrays import Array, previous, ratio, surviving


def incidences(
    hazards: Iterable[tuple[Array, InfluenceFunction]], causes: Sequence[int], method: str
) -> Iterator[tuple[Array, InfluenceFunction]]:
    """The incidence of each of `causes` and its influence, given every cause's jumps and influence."""
    total: Any = 0.0
    all_causes: Any = 0
    wanted = {}  # the others' influence is as large as the design, so it is not kept
    for cause, (jumps, own) in enumerate(hazards):
        total, all_causes = total + jumps, all_causes + own
        if cause in causes:
            wanted[cause] = jumps, own
    before, factor = previous(survival(total, method), first=1.0), conversion(total, method)
    for cause in causes:
        jumps, own = wanted[cause]
        steps = before * factor * jumps
        through_total = before * jumps * conversion_slope(total, factor, method)
        if method == "product-limit":
            log_survival = all_causes.integrate(-ratio(1.0, surviving(total)))
            others = all_causes.integrate(through_total) + log_survival.accumulate(before=steps)
        else:
            others = all_causes.accumulate(through_total, -through_total - steps)
        yield steps.cumsum(), own.integrate(before * factor) + others
