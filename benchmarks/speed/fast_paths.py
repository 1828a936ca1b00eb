"""What each approximation in the small-sample rule saves: ``python -m benchmarks.speed.fast_paths``.

A fast path stays in the library only while this shows its worth. Each is turned off by raising its threshold.
"""

import tracemalloc
from unittest.mock import patch

from benchmarks.speed.data import cohort
from benchmarks.speed.measure import timed
from cpkit import ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.core import freedom

NEVER = 10**18


def seconds(work):
    return timed(work).seconds


def peak_bytes(fit):
    """Of the summary alone: the fit's own peak is higher, and would hide it."""
    model = fit()
    tracemalloc.start()
    _ = model.summary
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def compare(name, work, measure, **thresholds):
    with_path = measure(work)
    with patch.multiple(freedom, **thresholds):
        without = measure(work)
    print(f"{name}: {without / with_path:.2f} times the {measure.__name__.replace('_', ' ')} without it")


if __name__ == "__main__":
    large = cohort(1_000_000)
    model = MissingCauseCoxFitter().fit(large)
    compare("Some rows for all, along a Cox curve", lambda: model.cif(cause=1).at(), seconds, MANY_ROWS=NEVER)
    compare(
        "Some rows for all, along an Aalen–Johansen curve",
        lambda: ImputedAalenJohansenFitter().fit(large.time, large.event).confidence_interval_,
        seconds,
        MANY_ROWS=NEVER,
    )
    compare(
        "Units by blocks, in a summary",
        lambda: MissingCauseCoxFitter().fit(large),
        peak_bytes,
        FEW_PARAMETERS=0,
    )

    medium = cohort(20_000)
    fitted = MissingCauseCoxFitter().fit(medium)
    compare(
        "Some units for all, in many intervals",
        lambda: fitted.predict_intervals(medium, 0.5, cause=1),
        seconds,
        EXACT_CELLS=NEVER,
    )
