"""Under delayed entry, an average over a sample describes those who lived to enter it."""

import numpy as np

from cpkit.constants import BIAS_THAT_MATTERS, ENTRY_TIMES, JUDGED_QUANTILES, LARGE_WEIGHT
from cpkit.exceptions import collected_warnings, warn
from cpkit.fitting.incidence_model import IncidenceModel
from cpkit.inference.paths import Path
from cpkit.inputs.covariates import Profiles
from cpkit.numerics.arrays import Array, is_after


def entrants_weights(model: IncidenceModel, profiles: Profiles, entry: Array, weights: Array) -> Array:
    """The weights by which the rows, whose own `profiles` these are, stand for those who failed before entry too."""
    times = np.unique(np.quantile(entry[weights > 0], (np.arange(ENTRY_TIMES) + 0.5) / ENTRY_TIMES))
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, entry)
    with collected_warnings():
        risks = model.incidences(profiles, times, list(profiles.matrices))[:, nearest, np.arange(len(entry))]
    return weights / np.fmax(1 - risks.sum(axis=0), 1 / LARGE_WEIGHT)


def warn_if_survivors_differ(
    average: Path, model: IncidenceModel, profiles: Profiles, cause: int, weights: Array, restored: Array, origin: float
) -> None:
    """Warn if an `average` of some profiles' risks would move, were its `weights` those `restored` for all entrants."""
    knots = average.knots[is_after(average.knots, origin)]
    if not len(knots):
        return
    times = np.unique(np.quantile(knots, JUDGED_QUANTILES))
    with collected_warnings():
        risks = model.incidences(profiles, times, [cause])[0]
    shifts = risks @ (restored / restored.sum() - weights / weights.sum())
    estimates, influence = average.evaluate(times)
    excess = np.abs(shifts) - BIAS_THAT_MATTERS * influence.standard_errors()
    if (excess > 1e-9).any():
        worst = np.nanargmax(excess)
        warn(
            f"Under delayed entry, this curve averages risks from time {origin:g} over those who lived to enter, and "
            f"so were at lower risk. At time {times[worst]:.4g} it is {estimates[worst]:.3g}, but for all who began it "
            f"would be about {estimates[worst] + shifts[worst]:.3g}. Give a start_time by which most had entered, or "
            "average over a population of your choice with marginal_cif(rows, population='independent')."
        )
