"""The test that every group has the same incidence of a cause."""

import numpy as np

from cpkit.constants import BAND_GRID_SIZE
from cpkit.display.numbers import p_phrase
from cpkit.exceptions import each_warning_once
from cpkit.inference.curve import Curve
from cpkit.inference.results import HypothesisTest
from cpkit.models.groups.gray import gray
from cpkit.models.groups.grouping import with_strata
from cpkit.models.groups.results import GroupResults
from cpkit.numerics.arrays import Array


def equality_test(results: GroupResults, cause: int, n_draws: int = 1000, random_state: object = 0) -> HypothesisTest:
    """Gray's test, or for adjusted and censoring-weighted curves the largest difference from the reference."""
    groups = results.groups
    cohort = results.cohort
    header = {"event_of_interest": cohort.causes[cause], "groups": groups.labels}
    if cohort.weight_type is not None:
        header["weight_type"] = cohort.weight_type
    if results.start_time is not None:
        header["start_time"] = results.start_time

    if results.adjustment.is_aalen_johansen:
        process = with_strata(cohort.first_stage.process, None).starting_at(results.start_time)
        return gray(
            process,
            groups,
            cause,
            rho=0.0,
            variance=results.gray_variance,
            header=header,
            small_sample=results.small_sample,
        )

    # One supremum is taken over all the differences, each within the span of its own band.
    with each_warning_once():
        curves = [results.contrast(group, cause, "difference") for group in results.others]
    spans = np.array([curve._reporting.band_range for curve in curves])
    joint = curves[0] if len(curves) == 1 else _interleaved(results, cause, spans)
    supremum_test = joint.test_zero(n_draws=n_draws, random_state=random_state)

    header |= {
        "reference": groups.labels[results.reference],
        "adjustment": results.adjustment.method,
        "t_min": float(spans.min()),
        "t_max": float(spans.max()),
        "n_draws": n_draws,
        "small_sample": results.small_sample,
    }
    return HypothesisTest(
        supremum_test.p_value,
        supremum_test.test_statistic,
        test_name="supremum test of equal cumulative incidence",
        **header,
    )


def describe(results: GroupResults, test: HypothesisTest) -> str:
    """The short name of a fit's `equality_test`, and its p-value as a journal prints it."""
    name = "Gray's test" if results.adjustment.is_aalen_johansen else "Supremum test"
    return f"{name}, {p_phrase(test.p_value)}"


def _interleaved(results: GroupResults, cause: int, spans: Array) -> Curve:
    """All the differences as one curve, in which they take turns at each of a grid of times, each within its span.

    Every group's influence then enters once, where a curve for each difference would repeat the reference's.
    """
    others = np.array(results.others)

    # The grid is spread evenly over the failure times within the spans.
    knots = results.cohort.first_stage.process.times
    knots = np.union1d(knots[(spans.min() <= knots) & (knots <= spans.max())], spans)
    grid = np.unique(np.quantile(knots, np.linspace(0, 1, BAND_GRID_SIZE // len(others)), method="lower"))
    times = grid.repeat(len(others))
    inside = (spans[:, 0] <= grid[:, None]) & (grid[:, None] <= spans[:, 1])  # by time and difference

    # A group counts +1 in its own difference, and the reference −1 in all. Outside a span, both count 0.
    estimates = []
    influences = []
    for group in range(len(results.groups.labels)):
        curve = results.incidence(group, cause)
        signs = np.ravel(inside * (1.0 * (others == group) - (group == results.reference)))
        estimates.append(curve._estimate_at(grid).repeat(len(others)) * signs)
        influences.append(curve.influence_at(times) * signs)

    # A curve's times must differ, so the positions 0, 1, 2, ... stand in for them.
    places = np.arange(len(times))
    influence = sum(influences[1:], influences[0]).take(places, places.astype(float))
    return Curve(
        np.sum(estimates, axis=0), influence, band_range=(0.0, float(places[-1])), small_sample=results.small_sample
    )
