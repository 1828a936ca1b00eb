"""Where delayed entry leaves too few at risk for a curve to mean much."""

from cpkit.core import AalenJohansen
from cpkit.exceptions import warn
from cpkit.numerics.arrays import Array, previous


def check_follow_up(estimator: AalenJohansen) -> None:
    """Warn if delayed entry has ended the curves early."""
    warn_if_exhausted(estimator.times, previous(estimator.survival, first=1.0))


def warn_if_exhausted(times: Array, survival_before: Array) -> None:
    """Warn of failures at `times` that follow one at which survival fell to zero."""
    if not survival_before.all():
        warn(
            f"Everyone at risk failed before others had entered, so survival is zero and the failures from time "
            f"{times[survival_before == 0].min():g} on count for nothing. Start from a later time, at which more "
            "are at risk: raise the entry times to it, and drop the rows that end by then."
        )
