"""Incidences and counts at a few times."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from cpkit.core import CountingProcess
from cpkit.inference.curve import Curve
from cpkit.inference.results import confidence_level
from cpkit.inference.setting import central_range
from cpkit.inputs.values import read_times
from cpkit.models.aalen_johansen.counts import Counts
from cpkit.models.aalen_johansen.record import Incidences
from cpkit.numerics.arrays import Array, is_after


def usual_times(process: CountingProcess, start_time: float | None, last_time: float) -> Array:
    """A few round times before `last_time` that a twentieth of the sample reach."""
    start = start_time or (0.0 if process.entry is None else process.entry[process.weights > 0].min())
    order = np.argsort(process.durations)
    end = min(last_time, central_range(process.durations[order], process.weights[order])[1])
    end = end if end > start else last_time
    ticks = np.array([float(f"{t:.12g}") for t in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(start, end)])
    times = ticks[is_after(ticks, start) & (ticks < end)]
    return times if len(times) else np.array([end])


def table(record: Incidences, curves: Mapping[int | None, Curve], times: ArrayLike | None) -> pd.DataFrame:
    """By (cause, time), for the curve of each cause's index."""
    study, counts = record.study, Counts(record.study, start_time=record.start_time)
    if times is None:
        times = usual_times(study.first_stage.process, record.start_time, record.last_time)
    at = np.unique(read_times(times))
    parts = [
        pd.DataFrame(counts.columns(index, at) | curve.at(at).to_dict("series")) for index, curve in curves.items()
    ]
    causes = [record.event_of_interest if index is None else study.causes[index] for index in curves]
    return pd.concat(parts, keys=causes, names=["cause"])


def as_text(numbers: pd.DataFrame, alpha: float, decimals: int) -> pd.DataFrame:
    """The counts, and each incidence with its interval in one cell."""
    cells = interval_cells(numbers, decimals, "estimate", "lower", "upper")
    return numbers.loc[:, :"estimate"].iloc[:, :-1].assign(**{f"incidence ({confidence_level(alpha)} CI)": cells})


def interval_cells(numbers: pd.DataFrame, decimals: int, *columns: str) -> list[str]:
    """From the columns of an estimate and its two limits."""
    rows = numbers[list(columns)].to_numpy()
    return ["-" if np.isnan(row[0]) else "{:z.{d}f} ({:z.{d}f}, {:z.{d}f})".format(*row, d=decimals) for row in rows]
