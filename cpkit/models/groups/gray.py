"""Gray's test, on a process whose unknown causes have been shared out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpkit.core import CountingProcess
from cpkit.exceptions import one_of, warn
from cpkit.inference.null_variance import score_test
from cpkit.inference.results import HypothesisTest, chi_squared_test
from cpkit.inputs.sample import Sample
from cpkit.models.aalen_johansen import variances
from cpkit.models.groups.gray_score import GrayScore, MatchedScore
from cpkit.models.groups.grouping import Grouping, warn_no_events
from cpkit.numerics.arrays import Array, ratio
from cpkit.numerics.newton import dependent_columns

_NAME = "Gray's test of equal cumulative incidence"


def gray(
    process: CountingProcess,
    groups: Grouping,
    cause: int | None,
    rho: float,
    variance: str,
    header: Mapping[str, Any],
    small_sample: bool = True,
    small_strata: Array | None = None,
) -> HypothesisTest:
    """The test of a column of the shares, or of a cause that never occurs. The `header` name the event_of_interest."""
    header, size = {**header, "rho": rho, "variance": variance}, len(groups.labels)
    if cause is None:
        warn_no_events(header["event_of_interest"])
        return chi_squared_test(_NAME, np.zeros(size - 1), np.eye(size - 1), np.inf if small_sample else None, **header)
    is_own = variance == "martingale"
    score: GrayScore | MatchedScore
    if is_own or small_strata is None or not small_strata.any():
        score = GrayScore(process, groups.codes, cause, rho)
        groups.warn_if_risk_sets_are_tiny(process)
    else:
        pools = np.where(small_strata[process.row_strata], 0, 1 + process.row_strata)
        score = MatchedScore(process, groups.codes, cause, rho, pools)
        groups.warn_if_risk_sets_are_tiny(process.with_events(process.failed, pools))
    covariance = score.martingale_covariance() if is_own or small_sample else score.slopes().influence().covariance()
    spread = np.diag(covariance)
    if (idle := spread <= 1e-12 * max(spread.max(), process.weights.max() ** 2 * 1e-6)).any():
        raise groups.no_variance([label for label, is_idle in zip(groups.labels, idle) if is_idle])
    # The scores sum to zero, so the last is left out.
    if dependent_columns(ratio(covariance, np.sqrt(np.outer(spread, spread)))[:-1, :-1]).any():
        raise groups.no_variance(groups.labels)
    scores, covariance = score.value[:-1], covariance[:-1, :-1]
    if not small_sample or (is_own and not process.share_dependences):
        return chi_squared_test(_NAME, scores, covariance, np.inf if small_sample else None, **header)
    slopes = score.slopes().chain(np.eye(size)[:-1])
    return score_test(_NAME, scores, covariance, slopes, is_own, groups.cause_model_degrees(process), **header)


def choose_variance(sample: Sample, variance: str | None, small_sample: bool = True) -> str:
    """The variance asked for if it is valid for this sample, or by default the best that is."""
    allows_for_causes = small_sample or not sample.has_unknown
    if one_of("variance", variance, (*variances.VARIANCES, None)) == "martingale":
        variances.require_plain_subjects(sample, "variance='martingale'")
        if not allows_for_causes:
            raise ValueError("With small_sample=False, variance='martingale' needs every cause known. Leave it out.")
        if sample.small_strata.any():
            warn(
                "With small strata, such as matched pairs, Gray's own scores and variance='martingale' reject far too "
                "often. Leave it out: the default allows for them."
            )
    is_plain = variances.has_plain_subjects(sample)
    if small_sample and sample.clusters is not None:  # clusters of one are no clusters
        is_plain = bool((sample.weights == 1).all()) and sample.clusters.max() + 1 == len(sample.clusters)
    return variance or (
        "martingale" if is_plain and allows_for_causes and not sample.small_strata.any() else "influence"
    )
