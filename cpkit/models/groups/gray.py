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
    small_sample: bool,
    small_strata: Array | None = None,
) -> HypothesisTest:
    """Gray's test for the cause at an index, or for one that never occurs if `cause` is None.

    The `header` must name the ``event_of_interest``. `small_strata` marks the strata that are matched sets.
    """
    header = {**header, "rho": rho, "variance": variance}
    n_groups = len(groups.labels)
    exact_degrees = np.inf if small_sample else None  # those of a covariance that has no noise to allow for
    if cause is None:
        warn_no_events(header["event_of_interest"])
        return chi_squared_test(_NAME, np.zeros(n_groups - 1), np.eye(n_groups - 1), exact_degrees, **header)

    # Small strata bias Gray's own scores, so they take other scores unless his variance was asked for.
    is_martingale = variance == "martingale"
    score: GrayScore | MatchedScore
    if is_martingale or small_strata is None or not small_strata.any():
        score = GrayScore(process, groups.codes, cause, rho)
        groups.warn_if_risk_sets_are_tiny(process)
    else:
        # The small strata make one pool, and each other stratum is a pool of its own.
        pools = np.where(small_strata[process.row_strata], 0, 1 + process.row_strata)
        score = MatchedScore(process, groups.codes, cause, rho, pools)
        groups.warn_if_risk_sets_are_tiny(process.with_events(process.failed, pools))

    # The small-sample rule starts from the martingale covariance, whichever variance it ends with.
    if is_martingale or small_sample:
        covariance = score.martingale_covariance()
    else:
        covariance = score.slopes().influence().covariance()
    _require_variance(covariance, process, groups)

    # The scores sum to zero, so the last is left out.
    scores = score.value[:-1]
    covariance = covariance[:-1, :-1]
    if not small_sample or (is_martingale and not process.share_dependences):
        return chi_squared_test(_NAME, scores, covariance, exact_degrees, **header)
    slopes = score.slopes().chain(np.eye(n_groups)[:-1])
    return score_test(_NAME, scores, covariance, slopes, is_martingale, groups.cause_model_degrees(process), **header)


def choose_variance(sample: Sample, variance: str | None, small_sample: bool) -> str:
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
    if variance is not None:
        return variance

    # Gray's own variance needs independent subjects of equal weight.
    is_plain = variances.has_plain_subjects(sample)
    if small_sample and sample.clusters is not None:  # clusters of one are no clusters
        is_plain = bool((sample.weights == 1).all()) and sample.clusters.max() + 1 == len(sample.clusters)
    return "martingale" if is_plain and allows_for_causes and not sample.small_strata.any() else "influence"


def _require_variance(covariance: Array, process: CountingProcess, groups: Grouping) -> None:
    """Refuse groups whose scores have no variance, each alone or in some combination other than their sum."""
    diagonal = np.diag(covariance)
    is_zero = diagonal <= 1e-12 * max(diagonal.max(), process.weights.max() ** 2 * 1e-6)
    if is_zero.any():
        raise groups.no_variance([groups.labels[code] for code in np.flatnonzero(is_zero)])
    correlation = ratio(covariance, np.sqrt(np.outer(diagonal, diagonal)))
    if dependent_columns(correlation[:-1, :-1]).any():
        raise groups.no_variance(groups.labels)
