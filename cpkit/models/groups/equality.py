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
    """Gray's test, or for adjusted curves the largest difference from the reference."""
    groups, cohort = results.groups, results.cohort
    header = {"event_of_interest": cohort.causes[cause], "groups": groups.labels}
    optional = {"weight_type": cohort.weight_type, "start_time": results.start_time}
    header |= {name: value for name, value in optional.items() if value is not None}
    if results.adjustment.method is None:
        process = with_strata(cohort.first_stage.process, None).starting_at(results.start_time)
        return gray(process, groups, cause, 0.0, results.gray_variance, header, results.small_sample)
    with each_warning_once():
        curves = [results.contrast(group, cause, "difference") for group in results.others]
    spans = np.array([curve._reporting.band_range for curve in curves])
    joint = curves[0] if len(curves) == 1 else _interleaved(results, cause, spans)
    found = joint.test_zero(n_draws=n_draws, random_state=random_state)
    header |= {"reference": groups.labels[results.reference], "adjustment": results.adjustment.method}
    header |= {"t_min": float(spans.min()), "t_max": float(spans.max()), "n_draws": n_draws}
    header["small_sample"] = results.small_sample
    return HypothesisTest(
        found.p_value, found.test_statistic, test_name="supremum test of equal cumulative incidence", **header
    )


def describe(results: GroupResults, test: HypothesisTest) -> str:
    """The short name of a fit's `equality_test`, and its p-value as a journal prints it."""
    name = "Gray's test" if results.adjustment.method is None else "Supremum test"
    return f"{name}, {p_phrase(test.p_value)}"


def _interleaved(results: GroupResults, cause: int, spans: Array) -> Curve:
    """All the differences as one curve, in which they take turns at each of a grid of times, each within its span.

    Every group's influence then enters once, where a curve for each difference would repeat the reference's.
    """
    others, knots = np.array(results.others), results.cohort.first_stage.process.times
    knots = np.union1d(knots[(spans.min() <= knots) & (knots <= spans.max())], spans)
    grid = np.unique(np.quantile(knots, np.linspace(0, 1, BAND_GRID_SIZE // len(others)), method="lower"))
    times, inside = grid.repeat(len(others)), (spans[:, 0] <= grid[:, None]) & (grid[:, None] <= spans[:, 1])
    estimates, influences = [], []
    for group in range(len(results.groups.labels)):
        curve = results.incidence(group, cause)
        signs = np.ravel(inside * (1.0 * (others == group) - (group == results.reference)))
        estimates.append(curve._estimate_at(grid).repeat(len(others)) * signs)
        influences.append(curve.influence_at(times) * signs)
    places = np.arange(len(times))
    influence = sum(influences[1:], influences[0]).take(places, places.astype(float))
    return Curve(
        np.sum(estimates, axis=0), influence, band_range=(0.0, float(places[-1])), small_sample=results.small_sample
    )
