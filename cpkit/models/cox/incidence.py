"""Cumulative incidence from the jumps of cause-specific hazards, in its three forms."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from cpkit.core import InfluenceFunction
from cpkit.numerics.arrays import Array, previous, ratio, surviving

METHODS = ("exponential", "product-limit", "plug-in")


def survival(total: Array, method: str) -> Array:
    """Survival after each jump of the all-cause hazard, with time on the last axis."""
    if method == "product-limit":
        return np.cumprod(np.maximum(1 - total, 0), axis=-1)
    return np.exp(-total.cumsum(axis=-1))


def conversion(total: Array, method: str) -> Array:
    """The chance of failing at a time, for someone at risk, per unit of the hazard's jump."""
    if method == "exponential":
        negated = np.where(total == 0, -1e-300, -total)
        return np.expm1(negated) / negated
    # A product-limit jump above 1 takes everyone who is left, and no more.
    return 1 / np.maximum(total, 1) if method == "product-limit" else np.ones_like(total)


def incidence_per_hazard(total: Array, method: str) -> Array:
    """What a cause's hazard jump is multiplied by to give its incidence jump."""
    factor = conversion(total, method)
    factor[..., 1:] *= survival(total[..., :-1], method)
    return factor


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
        through_total = before * jumps * _conversion_slope(total, factor, method)
        if method == "product-limit":
            log_survival = all_causes.integrate(-ratio(1.0, surviving(total)))
            others = all_causes.integrate(through_total) + log_survival.accumulate(before=steps)
        else:
            others = all_causes.accumulate(through_total, -through_total - steps)
        yield steps.cumsum(), own.integrate(before * factor) + others


def _conversion_slope(total: Array, factor: Array, method: str) -> Array:
    if method == "exponential":
        small = np.where(np.abs(total) < 1e-4, total, 0.0)  # the closed form cancels there
        return np.where(np.abs(total) < 1e-4, -1 / 2 + small / 3 - small**2 / 8, ratio(np.exp(-total) - factor, total))
    return np.where(total > 1, -(factor**2), 0.0) if method == "product-limit" else np.zeros_like(total)
