"""Every model's measures at every time, and the differences between models."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from cpkit.core import InfluenceFunction
from cpkit.exceptions import listing, warn
from cpkit.numerics.arrays import Array
from cpkit.validation.intervals import Intervals
from cpkit.validation.measures import MEASURES, is_constant
from cpkit.validation.outcome import Outcome

Tables = dict[tuple[int, ...], pd.DataFrame]  # of the measures, by the place of a model, or the places of two


def measure_all(outcome: Outcome, risks: Mapping[Hashable, Array], intervals: Intervals) -> tuple[Tables, Tables]:
    """Each model's measures at one time, and its paired differences from each model before it."""
    estimates, influences = [], []
    for name, own in risks.items():
        statistics = (measure.compute(outcome, own) for measure in MEASURES.values())  # one in memory at a time
        values, parts = zip(*((statistic.estimate, outcome.influence(statistic)) for statistic in statistics))
        estimates.append(np.array(values))
        influences.append(InfluenceFunction.concatenate(parts))
        _question_gaps(name, estimates[-1], is_constant(outcome, own))
    scales, places = [measure.scale for measure in MEASURES.values()], range(len(risks))
    summary: Tables = {(m,): intervals.table(estimates[m], influences[m], scales) for m in places}
    contrasts: Tables = {
        (m, reference): intervals.tested(estimates[m] - estimates[reference], influences[m] - influences[reference])
        for reference, m in combinations(places, 2)
    }
    return summary, contrasts


def _question_gaps(name: Hashable, estimates: Array, constant: bool) -> None:
    gaps = [measure for measure, estimate in zip(MEASURES, estimates) if np.isnan(estimate)]
    if gaps := [measure for measure in gaps if not (constant and measure == "calibration slope")]:
        warn(
            f"The measure {listing(gaps)} of {name!r} is infinite, and is left missing. Its risks may all be zero, "
            "or separate the cases from the controls, as happens when either are few."
        )


def stacked(by_time: Sequence[Tables], names: list[Hashable], times: Array, roles: list[str]) -> pd.DataFrame:
    """One table, indexed by the models in their `roles`, the time and the measure."""
    keys = list(product(sorted(by_time[0]), np.argsort(times)))
    rows = [(*models, rank % len(times), m) for rank, (models, _) in enumerate(keys) for m in range(len(MEASURES))]
    levels: list[Any] = [pd.Index(names, tupleize_cols=False)] * len(roles) + [np.sort(times), list(MEASURES)]
    # With its codes in order, pandas takes the index as sorted, whatever the order of the names.
    codes = np.array(rows, dtype=np.intp).reshape(-1, len(levels)).T
    index = pd.MultiIndex(levels, codes, names=[*roles, "time", "measure"])
    if not keys:
        return pd.DataFrame([], index, ["estimate", "se", "lower", "upper", "p"], dtype=float)
    return pd.concat([by_time[place][models] for models, place in keys]).set_axis(index)
