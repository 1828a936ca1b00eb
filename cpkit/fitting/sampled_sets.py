"""Recognising nested case-control sets, whose hazard ratios are right but which say nothing of risks."""

import numpy as np

from cpkit.constants import FEWEST_SAMPLED_SETS
from cpkit.core import CountingProcess
from cpkit.exceptions import warn
from cpkit.inputs.options import Options
from cpkit.numerics.arrays import Array


def warn_if_sampled_sets(process: CountingProcess, options: Options) -> bool:
    """Warn if the rows are cases with their sampled controls, and say whether they are."""
    # Follow-up that is split at every failure looks the same, and sampling weights may have undone the design.
    may_be_sampled = options.id_col is None or options.strata is not None
    if not (may_be_sampled and _are_sampled_sets(process)):
        return False
    warn(
        "The rows look like nested case-control sets: every censored row ends at the very time of a failure. Failures "
        "are then far commoner than in the cohort, so risks, and any model of them, are wrong. Only the hazard ratios "
        "of MissingCauseCoxFitter are right, with the sets as strata. For risks, use each subject's whole follow-up, "
        "weighted by the inverse chance of being sampled, as in the manual's recipe."
    )
    return True


def _are_sampled_sets(process: CountingProcess) -> bool:
    """Whether the rows that end together make such sets: within the strata, or regardless of them."""
    counts = process.counts
    controls = np.flatnonzero(~process.failed & (counts > 0))
    # A few censored rows rule out most cohorts quickly.
    if len(controls) < FEWEST_SAMPLED_SETS or not all(
        time in process.times for time in process.durations[controls[:3]]
    ):
        return False
    if (process.weights != counts).any():
        return False
    times = np.unique(process.durations, return_inverse=True)[1]
    in_strata = np.unique(times * len(process.strata) + process.row_strata, return_inverse=True)[1]
    return any(_hold_cases_and_controls(sets, counts, process.failed) for sets in (times, in_strata))


def _hold_cases_and_controls(sets: Array, counts: Array, failed: Array) -> bool:
    """Whether every set has a failure, nearly all have censored rows, and coarse times do not explain it."""
    sizes = np.bincount(sets, counts)
    cases = np.bincount(sets, counts * failed)[sizes > 0]
    if len(cases) < FEWEST_SAMPLED_SETS or not cases.all():
        return False

    # Coarse times that all hold both kinds of row have several failures each, and no one ratio between the kinds.
    per_case = sizes[sizes > 0] / cases
    has_one_ratio = np.mean(per_case == np.median(per_case)) >= 0.8
    return bool(np.mean(per_case > 1) >= 0.95 and (np.mean(cases == 1) >= 0.5 or has_one_ratio))
