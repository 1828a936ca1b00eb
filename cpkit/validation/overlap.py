"""Whether a model is being scored on rows that it was fitted to."""

from typing import Any

import numpy as np

from cpkit.constants import COINCIDENCE
from cpkit.fitting.risk_model import RiskModel
from cpkit.inputs.outcomes import CENSORED
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array


def basis_of(model: Any, sample: Sample) -> str:
    """Say whether a model's scores on a sample are "apparent", "partly apparent" or on "new data".

    Rows are compared by their times and by whether they failed, in any order. Their causes are not compared, since
    some may have been hidden or traced after the fit. An "exported" model has no rows to compare.
    """
    if isinstance(model, RiskModel):
        return "exported"
    cohort = model._results.cohort
    scored = _keys(sample.durations, sample.failed, sample.weights)
    fitted = _keys(cohort.durations, cohort.codes != CENSORED, cohort.weights)
    if np.array_equal(scored, fitted) or _lies_within(scored, fitted):
        return "apparent"
    return "partly apparent" if _lies_within(fitted, scored) else "new data"


def _keys(durations: Array, failed: Array, weights: Array) -> Array:
    """Sorted numbers that differ with the time and with failure. Single precision forgives a trip through a file."""
    # Read each time's bits as a whole number. Adding 0.0 turns −0.0, whose bits differ, into 0.0.
    times = (durations + 0.0).astype(np.float32).view(np.int32).astype(np.int64)
    return np.sort((2 * times + failed)[weights > 0])


def _lies_within(part: Array, whole: Array) -> bool:
    """Whether every key of `part` is one of `whole`, and that is no coincidence."""
    keys, counts = np.unique(whole, return_counts=True)
    part_keys, part_counts = np.unique(part, return_counts=True)
    places = np.minimum(np.searchsorted(keys, part_keys), len(keys) - 1)
    if (keys[places] != part_keys).any() or (counts[places] < part_counts).any():
        return False

    # Good and Turing: a new row has an unseen key about as often as an old one has a key to itself.
    counts = counts[places[0] : places[-1] + 1]
    chance_of_seen = 1 - (counts == 1).sum() / counts.sum()
    return bool(chance_of_seen ** len(part_keys) < COINCIDENCE)
