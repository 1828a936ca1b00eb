"""Gray's test, which compares subdistribution hazards among groups."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from cpkit.exceptions import checked_options, one_of
from cpkit.inference.results import Result, chi_squared_test
from cpkit.inputs.encoding import Formula
from cpkit.models.aalen_johansen import variances
from cpkit.models.aalen_johansen.follow_up import warn_if_exhausted
from cpkit.numerics.arrays import ratio
from cpkit.numerics.newton import dependent_columns
from cpkit.statistics.gray_score import GrayScore
from cpkit.statistics.groups import Groups

_NAME = "Gray's test of equal cumulative incidence"


@checked_options
def gray_test(
    durations: Any,
    groups: Any,
    event_observed: Any,
    event_of_interest: Any,
    *,
    strata: Any = None,
    rho: float = 0.0,
    variance: str | None = None,
    entry: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    cause_observed: Any = None,
    censored: Any = None,
    unknown: Any = None,
    auxiliary: Any = None,
    cause_formula: Formula | Mapping[Any, Formula] | None = None,
    eligible: Any = None,
    clusters: Any = None,
) -> Result:
    """Compare the cumulative incidence of two or more groups, by their subdistribution hazards.

    Parameters
    ----------
    durations, groups, event_observed : array_like
        An event is 0 if censored, missing if the cause is unknown, and otherwise the cause.
    event_of_interest : label
    strata : array_like or DataFrame, optional
        Groups are compared within these, and the scores are added.
    rho : float
        Times are weighted by ``(1 - F) ** rho``, where F is the pooled incidence. Above 0, early
        differences count for more.
    variance : {"martingale", "influence"}, optional
        By default Gray's own martingale variance, as in R's ``cuminc``, where it is valid: with every
        cause known, and no clusters or sampling weights. Elsewhere, the influence variance.
    entry, weights, weight_type, cause_observed, censored, unknown, auxiliary, eligible, clusters
        As in `ImputedAalenJohansenFitter.fit`. A cluster may span the groups.
    cause_formula : str or dict by group, optional
        Each group has its own cause model; by default time + log(time) + strata + auxiliaries.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        `test_statistic` is chi-squared, on one degree of freedom fewer than there are groups.

    Examples
    --------
    >>> from cpkit.datasets import load_flchain
    >>> from cpkit.statistics import gray_test
    >>> df = load_flchain()
    >>> result = gray_test(df["time"], df["sex"], df["event"], 2, strata=df["age"] > 70)
    >>> round(result.test_statistic, 1), result.degrees_of_freedom
    (13.7, 1)
    """
    data = Groups(dict(locals()))
    if not isinstance(rho, Real) or not np.isfinite(rho):
        raise ValueError(f"rho must be a finite number, such as 0 or 1, not {rho!r}.")
    variance = _choose_variance(data, variance)
    facts, size = {**data.facts, "rho": rho, "variance": variance}, len(data.labels)
    process, _ = data.impute(data.sample.process())
    if data.cause is None:
        data.warn_no_events()
        return chi_squared_test(_NAME, np.zeros(size - 1), np.eye(size - 1), **facts)
    score = GrayScore(process, data.codes, data.cause, rho)
    for code, at_risk in enumerate(score.failures.T > 0):
        with data.naming(code):
            warn_if_exhausted(process.times[at_risk], score.survival_before[at_risk, code])
    covariance = score.martingale_covariance() if variance == "martingale" else score.influence().covariance()
    spread = np.diag(covariance)
    if (idle := spread <= 1e-12 * max(spread.max(), process.weights.max() ** 2 * 1e-6)).any():
        raise data.no_variance([label for label, is_idle in zip(data.labels, idle) if is_idle])
    # The scores sum to zero, so the last is left out.
    if dependent_columns(ratio(covariance, np.sqrt(np.outer(spread, spread)))[:-1, :-1]).any():
        raise data.no_variance(data.labels)
    return chi_squared_test(_NAME, score.value[:-1], covariance[:-1, :-1], **facts)


def _choose_variance(data: Groups, variance: str | None) -> str:
    sample = data.sample
    if one_of("variance", variance, (*variances.VARIANCES, None)) == "martingale":
        variances.require_plain_subjects(sample, "variance='martingale'")
        if sample.has_unknown:
            raise ValueError("Gray's variance='martingale' needs every cause known. Leave it out.")
    return variance or (
        "martingale" if variances.has_plain_subjects(sample) and not sample.has_unknown else "influence"
    )
