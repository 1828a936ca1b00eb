"""The test that every group has the same incidence of a cause."""

import numpy as np

from cpkit.display.numbers import capitalised, p_phrase
from cpkit.exceptions import each_warning_once
from cpkit.inference.curve import Curve, estimate_at, setting_of
from cpkit.inference.results import Result
from cpkit.inference.supremum import GRID_SIZE
from cpkit.models.groups.gray import gray
from cpkit.models.groups.grouping import with_strata
from cpkit.models.groups.record import Comparison
from cpkit.numerics.arrays import Array


def equality_test(record: Comparison, cause: int, n_draws: int = 1000, random_state: object = 0) -> Result:
    """Gray's test, or for adjusted curves the largest difference from the reference."""
    groups, study = record.groups, record.study
    facts = {"event_of_interest": study.causes[cause], "groups": groups.labels}
    optional = {"weight_type": study.weight_type, "start_time": record.start_time}
    facts |= {name: value for name, value in optional.items() if value is not None}
    if record.adjustment.method is None:
        process = with_strata(study.first_stage.process, None).starting_at(record.start_time)
        return gray(process, groups, cause, 0.0, record.gray_variance, facts, record.small_sample)
    with each_warning_once():
        curves = [record.contrast(group, cause, "difference") for group in record.others]
    spans = np.array([setting_of(curve).band_range for curve in curves])
    joint = curves[0] if len(curves) == 1 else _interleaved(record, cause, spans)
    found = joint.test_zero(n_draws=n_draws, random_state=random_state)
    facts |= {"reference": groups.labels[record.reference], "adjustment": record.adjustment.method}
    facts |= {"t_min": float(spans.min()), "t_max": float(spans.max()), "n_draws": n_draws}
    facts["small_sample"] = record.small_sample
    return Result(found.p_value, found.test_statistic, test_name="supremum test of equal cumulative incidence", **facts)


def describe(test: Result) -> tuple[str, str]:
    """A test's short name, and its p-value as a journal prints it."""
    return capitalised(test.test_name.partition(" of ")[0]), p_phrase(test.p_value)


def _interleaved(record: Comparison, cause: int, spans: Array) -> Curve:
    """All the differences as one curve, in which they take turns at each of a grid of times, each within its span.

    Every group's influence then enters once, where a curve for each difference would repeat the reference's.
    """
    others, knots = np.array(record.others), record.study.first_stage.process.times
    knots = np.union1d(knots[(spans.min() <= knots) & (knots <= spans.max())], spans)
    grid = np.unique(np.quantile(knots, np.linspace(0, 1, GRID_SIZE // len(others)), method="lower"))
    times, inside = grid.repeat(len(others)), (spans[:, 0] <= grid[:, None]) & (grid[:, None] <= spans[:, 1])
    estimates, influences = [], []
    for group in range(len(record.groups.labels)):
        curve = record.incidence(group, cause)
        signs = np.ravel(inside * (1.0 * (others == group) - (group == record.reference)))
        estimates.append(estimate_at(curve, grid).repeat(len(others)) * signs)
        influences.append(curve.influence_at(times) * signs)
    places = np.arange(len(times))
    influence = sum(influences[1:], influences[0]).take(places, places.astype(float))
    return Curve(
        np.sum(estimates, axis=0), influence, band_range=(0.0, float(places[-1])), small_sample=record.small_sample
    )
