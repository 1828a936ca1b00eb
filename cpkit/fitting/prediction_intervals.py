"""Many profiles' incidences with their intervals, as each one's curve would give them."""

from collections.abc import Iterator

import numpy as np

from cpkit._progress import progress
from cpkit.core import InfluenceFunction
from cpkit.exceptions import collected_warnings
from cpkit.fitting.incidence_model import IncidenceModel
from cpkit.inference import scales
from cpkit.inputs.covariates import Profiles
from cpkit.numerics.arrays import Array
from cpkit.numerics.correction import Correction
from cpkit.numerics.low_rank import HighRank

CURVES_PER_TIME = 3  # one time for all the profiles costs about as much as this many curves


def intervals(
    model: IncidenceModel, profiles: Profiles, cause: int, times: Array, alpha: float, small_sample: bool
) -> dict[str, Array]:
    """The estimate, se, lower and upper, each as profiles by times."""
    estimate = scales.within_range(model.incidences(profiles, times, [cause])[0].T, "log-log")
    spreads = np.full((3, *estimate.shape), np.nan)
    defined = ~np.isnan(estimate.sum(axis=1))
    with collected_warnings():  # the estimates have given them
        for rows in profiles.rows_by_stratum():
            rows = rows[defined[rows]]
            if len(rows) and len(times):
                spreads[:, rows] = _spreads(model, profiles.take(rows), cause, times, alpha, small_sample)

    lower, upper = scales.bounds(estimate, spreads[1:], "log-log")
    return {"estimate": estimate, "se": spreads[0], "lower": lower, "upper": upper}


def _spreads(
    model: IncidenceModel, profiles: Profiles, cause: int, times: Array, alpha: float, small_sample: bool
) -> Array:
    """For one stratum: the standard errors, and the margins below and above, each as profiles by times."""

    def by_time() -> Iterator[Array]:
        for _, jacobian, influence, pooled in model.linearised(profiles, cause, times):
            yield _spread(influence.chain(jacobian), pooled, alpha, small_sample)

    def by_profile() -> Iterator[Array]:
        for row in range(len(profiles.strata)):
            curve = next(model.incidence_curves(profiles.row(row), [cause]))
            pooled = None if curve.pointwise is None else curve.pointwise(times)
            yield _spread(curve.path.evaluate(times)[1], pooled, alpha, small_sample)

    # Take the cheaper way. Going by time needs a table of low rank, so going by profile is also the fallback.
    n_profiles = len(profiles.strata)
    if n_profiles > CURVES_PER_TIME * len(times):
        try:
            return np.transpose(list(progress(by_time(), "Intervals", model.show_progress, len(times))), (1, 2, 0))
        except HighRank:
            pass
    return np.transpose(list(progress(by_profile(), "Intervals", model.show_progress, n_profiles)), (1, 0, 2))


def _spread(
    influence: InfluenceFunction, pooled: tuple[Array, Array | None] | None, alpha: float, small_sample: bool
) -> Array:
    """The standard errors, which are the `pooled` ones if there are any, and the margins below and above."""
    own = influence.variance()
    variance, degrees = pooled or (own, None)
    correction = influence.correction(own, scale="log-log") if small_sample else Correction.none(len(own))
    return np.vstack([np.sqrt(variance), correction.with_noise(degrees).margins(alpha, variance)])
