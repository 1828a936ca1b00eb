"""How a curve is reported: its scale, its names, the span of its bands, and the warnings that go with it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cpkit._storage import Stored
from cpkit.exceptions import warn
from cpkit.numerics.arrays import TIE_TOLERANCE, Array

BANDS = {"equal-precision": "equal-precision band", "hall-wellner": "Hall–Wellner band"}

Pointwise = Callable[[Array], tuple[Array, Array | None]]


@dataclass(frozen=True)
class Setting(Stored, tag="curve reporting"):
    """How a curve is reported.

    `pointwise`, if given, maps times to the variances and degrees of freedom that replace the
    influence function's in `Curve.at`. `keeps_sign` marks a plain-scale curve that by its
    construction cannot be negative, and `strays` one that can leave its range in ordinary use, so
    is clipped without a warning. A contrast has a value of `no_effect`, which its plot marks.
    With `start_time`, the curve is of those with no failure by then. Each of the `cautions` is a time,
    and a warning for whoever reads the curve after it. `n_subjects` says whether having no events could be chance.
    """

    scale: str
    alpha: float
    band_range: tuple[float, float]
    last_time: float
    label: str = ""
    quantity: str = "Estimate"
    time_label: str = "time"
    pointwise: Pointwise | None = None
    keeps_sign: bool = False
    strays: bool = False
    no_effect: float | None = None
    start_time: float | None = None
    small_sample: bool = True
    n_units: float | None = None  # behind a curve of one part of a sample
    cautions: tuple[tuple[float, str], ...] = ()
    n_subjects: float = np.inf
    weight_type: str | None = None

    @property
    def is_non_negative(self) -> bool:
        return self.scale != "plain" or self.keeps_sign

    def caution(self, times: Array) -> None:
        """Give the warnings that reading the curve at these times calls for."""
        for after, message in self.cautions:
            if (times > after).any():
                warn(message)


def central_range(times: Array, events: Array) -> tuple[float, float]:
    """The 5% and 95% points of the events that occur at sorted times."""
    running = np.maximum(events, 0).cumsum()
    if not running.any():
        return 0.0, float(times.max(initial=0.0))
    first, last = np.searchsorted(running, np.array([0.05, 0.95]) * running[-1] * (1 - 1e-12))
    return float(times[first]), float(times[last])


def warn_past_follow_up(times: Array, last_time: float) -> None:
    if times.max(initial=0.0) > last_time * (1 + TIE_TOLERANCE):
        warn(f"Time {times.max():g} is after the last observed time, {last_time:g}, from which risks are held flat.")
