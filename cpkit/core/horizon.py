"""Inverse probability of censoring weights for the outcome at one time."""

from typing import Any

import numpy as np

from cpkit.constants import LARGE_WEIGHT
from cpkit.core.censoring import Censoring
from cpkit.core.grid import Grid
from cpkit.exceptions import warn
from cpkit.numerics.arrays import Array, as_floats, compared, is_after, last_index, ratio


def weights_at_horizon(
    horizon: float, grid: Grid, durations: Array, weights: Array, failed: Array, labels: list[Any] | None
) -> tuple[Censoring, Array, Array]:
    """The estimate of G on a grid of the censoring times, the slot at which each row reads it, and the row's 1/G.

    `labels` names the grid's strata.
    """
    cut = checked_horizon(horizon)

    # Estimate G, with a failure before any censoring that is tied with it.
    past = is_after(durations, cut[0])
    last_slots = np.where(failed, grid.before_exits(durations), grid.exit_slot)
    censoring = Censoring(grid, durations, weights, ~failed, last_slots)
    at_horizon = grid.locate(np.full(grid.n_strata, cut[0]), np.arange(grid.n_strata))
    uncensored = censoring.survival(at_horizon)
    counted = weights > 0

    # Where follow-up closes at the horizon, those censored then are the only survivors seen, and stand for all.
    just_before = grid.locate(np.full(grid.n_strata, cut[0]), np.arange(grid.n_strata), strict=True)
    past |= (uncensored == 0)[grid.row_strata] & ~failed & (compared(cut[0], durations) == 0)

    # A survivor reads G at the horizon, and a failure just before its exit. Other rows get no weight.
    slots = np.where(past, np.where(uncensored == 0, just_before, at_horizon)[grid.row_strata], last_slots)
    values = ratio(past | failed, censoring.survival(slots))

    # Check that enough rows are followed to the horizon.
    ends = np.full(grid.n_strata, -np.inf)
    np.maximum.at(ends, grid.row_strata[counted], durations[counted])
    require_follow_up(cut, ends, uncensored, labels)
    warn_if_weights_are_large(cut[0], values[counted].max(), LARGE_WEIGHT)
    return censoring, slots, values


def checked_horizon(horizon: float) -> Array:
    """The horizon as an array of one time."""
    cut = as_floats([horizon])
    if cut.shape != (1,) or not np.isfinite(cut).all():
        raise ValueError(f"The horizon must be one finite time, not {horizon!r}.")
    return cut


def warn_if_weights_are_large(horizon: float, largest: float, limit: float) -> None:
    if largest > limit:
        warn(
            f"So few are followed to the horizon {horizon:g} that the censoring weights reach {largest:.3g}. "
            "The estimates are unstable, and their standard errors may be too small: choose an earlier horizon."
        )


def require_follow_up(horizon: Array, ends: Array, uncensored: Array, labels: list[Any] | None) -> None:
    """Refuse a horizon by which some group is wholly lost to view, given each one's last exit and its G there."""
    ended = last_index(horizon, np.where(np.isfinite(ends), ends, horizon)) < 0
    all_ended = last_index(horizon, ends.max(keepdims=True)) < 0

    # A group whose last rows have all failed is still fully observed, provided that some other group goes on.
    lost = ended & ((uncensored == 0) | all_ended)
    if lost.any():
        where = ""
        if labels is not None and len(labels) > 1:
            where = f" in the censoring stratum {labels[np.where(lost, ends, np.inf).argmin()]!r}"
        raise ValueError(
            f"The horizon {horizon[0]:g} is past the end of follow-up, which is {ends[lost].min():g}{where}. "
            "Choose an earlier one."
        )
