"""Every model's measures at every time, and the differences between models."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import listing, warn
from cpkit.numerics.arrays import Array
from cpkit.validation.intervals import Intervals
from cpkit.validation.measures import MEASURES, is_constant
from cpkit.validation.outcome import Outcome

Tables = dict[tuple[int, ...], pd.DataFrame]  # of the measures, by the place of a model, or the places of two


def measure_all(outcome: Outcome, risks: Mapping[Hashable, Array], intervals: Intervals) -> tuple[Tables, Tables]:
    """Each model's measures at one time, and its paired differences from each model before it."""
    singles, pairs = defaultdict(list), defaultdict(list)
    for measure in MEASURES.values():  # one at a time, since each influence holds several numbers a row
        statistics = (measure.compute(outcome, own) for own in risks.values())
        estimates, influences = zip(*((statistic.estimate, outcome.influence(statistic)) for statistic in statistics))
        for model in range(len(risks)):
            singles[model].append(intervals.spread(estimates[model], influences[model]))
        for reference, model in combinations(range(len(risks)), 2):
            difference = estimates[model] - estimates[reference], influences[model] - influences[reference]
            pairs[model, reference].append(intervals.spread(*difference))
    scales = [measure.scale for measure in MEASURES.values()]
    summary: Tables = {(model,): intervals.table(np.vstack(spreads), scales) for model, spreads in singles.items()}
    for (name, own), table in zip(risks.items(), summary.values()):
        _question_gaps(name, table["estimate"].to_numpy(), is_constant(outcome, own))
    return summary, {pair: intervals.tested(np.vstack(spreads)) for pair, spreads in pairs.items()}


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
