"""Many profiles' incidences with their intervals, as each one's curve would give them."""

from collections.abc import Iterator

import numpy as np

from cpkit._progress import progress
from cpkit.core import InfluenceFunction
from cpkit.exceptions import collected_warnings
from cpkit.fitting.incidence_model import IncidenceModel
from cpkit.inference import scales
from cpkit.inference.results import critical_value
from cpkit.inputs.covariates import Profiles
from cpkit.numerics import student
from cpkit.numerics.arrays import Array
from cpkit.numerics.low_rank import HighRank

CURVES_PER_TIME = 3  # one time for all the profiles costs about as much as this many curves

Spread = tuple[Array, Array]  # variances, and their degrees of freedom


def intervals(
    model: IncidenceModel, profiles: Profiles, cause: int, times: Array, alpha: float, small_sample: bool
) -> dict[str, Array]:
    """The estimate, se, lower and upper, each as profiles by times."""
    estimate = scales.within_range(model.incidences(profiles, times, [cause])[0].T, "log-log")
    spreads = np.full((2, *estimate.shape), np.nan)
    defined = ~np.isnan(estimate.sum(axis=1))
    with collected_warnings():  # the estimates have given them
        for rows in profiles.rows_by_stratum():
            rows = rows[defined[rows]]
            if len(rows) and len(times):
                spreads[:, rows] = _spreads(model, profiles.take(rows), cause, times, small_sample)

    variances, degrees = spreads
    standard_errors = np.sqrt(variances)
    lower, upper = scales.bounds(estimate, critical_value(alpha, degrees) * standard_errors, "log-log")
    return {"estimate": estimate, "se": standard_errors, "lower": lower, "upper": upper}


def _spreads(model: IncidenceModel, profiles: Profiles, cause: int, times: Array, small_sample: bool) -> Array:
    """For one stratum: the variances and the degrees of freedom, each as profiles by times."""

    def by_time() -> Iterator[Spread]:
        for _, jacobian, influence, pooled in model.linearised(profiles, cause, times):
            yield _spread(influence.chain(jacobian), pooled, small_sample)

    def by_profile() -> Iterator[Spread]:
        for row in range(len(profiles.strata)):
            curve = next(model.incidence_curves(profiles.row(row), [cause]))
            pooled = None if curve.pointwise is None else curve.pointwise(times)
            yield _spread(curve.path.evaluate(times)[1], pooled, small_sample)

    # Take the cheaper way. Going by time needs a table of low rank, so going by profile is also the fallback.
    n_profiles = len(profiles.strata)
    if n_profiles > CURVES_PER_TIME * len(times):
        try:
            return np.transpose(list(progress(by_time(), "Intervals", model.show_progress, len(times))), (1, 2, 0))
        except HighRank:
            pass
    return np.transpose(list(progress(by_profile(), "Intervals", model.show_progress, n_profiles)), (1, 0, 2))


def _spread(influence: InfluenceFunction, pooled: tuple[Array, Array | None] | None, small_sample: bool) -> Spread:
    """The variances, which are the `pooled` ones if there are any, and their degrees of freedom."""
    own = influence.variance()
    variance, degrees = pooled or (own, None)
    by_rule = influence.degrees_of_freedom(own) if small_sample else np.full(len(own), np.inf)
    return variance, student.combined(by_rule, degrees)
