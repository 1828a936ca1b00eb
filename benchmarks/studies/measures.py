"""Score a fit against the truth."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from benchmarks.studies.runner import Outcome, Outcomes

ALPHA = 0.05
Truth = Callable[[NDArray], NDArray]


def _intervals(names: Sequence[str], truth: Sequence[float] | NDArray, table: NDArray) -> Outcomes:
    return {
        name: Outcome(estimate, true, se, lower <= true <= upper)
        for name, true, (estimate, se, lower, upper) in zip(names, truth, table)
    }


def coefficients(fit: Any, truth: dict[tuple[int, str], float]) -> Outcomes:
    """Score every coefficient; ``truth`` is by (cause, covariate)."""
    terms, table = fit.params_.index, np.column_stack([fit.params_, fit.standard_errors_, fit.confidence_intervals_])
    return _intervals([f"beta[{cause}, {name}]" for cause, name in terms], [truth[term] for term in terms], table)


def pointwise(name: str, curve: Any, truth: Truth, times: Sequence[float]) -> Outcomes:
    """Score a curve and its intervals at fixed times."""
    table = curve.at(times)[["estimate", "se", "lower", "upper"]].to_numpy()
    return _intervals([f"{name} at {time:g}" for time in times], truth(np.asarray(times)), table)


def bands(name: str, curve: Any, truth: Truth, seed: int, **limits: float) -> Outcomes:
    """Score both kinds of band for a rising curve."""
    outcomes: Outcomes = {}
    for kind in ("equal-precision", "hall-wellner"):
        outcomes |= band_coverage(f"{name} {kind} band", curve.band(kind, random_state=seed, **limits), truth)
    return outcomes


def band_coverage(name: str, band: pd.DataFrame, truth: Truth) -> Outcomes:
    """Check a step band at its own times, and throughout: the truth goes on rising between the steps."""
    true, lower, upper = truth(band.index.to_numpy()), band["lower"].to_numpy(), band["upper"].to_numpy()
    at_times = ((lower <= true) & (true <= upper)).all()
    throughout = at_times and (true[1:] <= upper[:-1]).all()
    return {name: Outcome(covered=throughout), f"{name} at its times": Outcome(covered=at_times)}


def rejection(p_value: Any, name: str = "test") -> Outcomes:
    """Score a test at the 5% level. The p-value is kept, so that one that is NaN counts as a failure."""
    p_value = np.asarray(p_value).item()
    return {name: Outcome(estimate=p_value, rejected=p_value < ALPHA)}
