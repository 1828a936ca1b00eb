"""Comparing curves when an arm has few events or none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpkit import ImputedAalenJohansenFitter
from cpkit.exceptions import CpkitWarning


def arm(times, events):
    return ImputedAalenJohansenFitter().fit(times, events, 1, censored=0).cif(1)


TIMES = np.arange(1.0, 41)
TREATED = arm(TIMES, np.tile([1, 2, 1, 0], 10))


@pytest.mark.parametrize("events", [[0] * 40, [2, 2] + [0] * 38], ids=["wholly censored", "another cause"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_difference_from_an_arm_without_events_is_the_other_curve(events, sign):
    first, second = [TREATED, arm(TIMES, events)][::sign]
    difference = first.subtract(second, samples="independent")
    band = difference.band()
    assert_allclose(band.index[[0, -1]], TREATED.band().index[[0, -1]])
    assert_allclose(sign * band.estimate, TREATED.at(band.index).estimate)
    assert difference.test_zero().p_value == TREATED.test_zero().p_value < 0.01
    assert difference.plot().collections
    assert len(first.integrate().subtract(second.integrate(), samples="independent").band()) > 10


def test_the_span_ends_with_the_follow_up_of_the_arm_without_events():
    assert TREATED.subtract(arm(TIMES[:20], [0] * 20), samples="independent").band().index[-1] == 20


def test_an_arm_too_small_for_its_lack_of_events_to_mean_much_warns():
    difference = TREATED.subtract(arm(TIMES[-4:], [0] * 4), samples="independent")
    for ask in (difference.at, difference.band, difference.test_zero):
        with pytest.warns(CpkitWarning, match="no events among 4 subjects.*gray_test"):
            ask()


def test_two_arms_without_events_do_not_differ():
    difference = arm(TIMES, [0] * 40).subtract(arm(TIMES, [2] * 40), samples="independent")
    assert difference.test_zero().p_value == 1 and not difference.band().any(axis=None)
    difference.plot()


def test_curves_whose_spans_do_not_overlap_are_compared_over_both():
    early, late = arm(TIMES, 1 * (TIMES <= 10)), arm(TIMES, 1 * (TIMES > 30))
    difference = early.subtract(late, samples="independent")
    assert_allclose(difference.band().index[[0, -1]], [1, 40])
    assert difference.test_zero().p_value < 0.01 and difference.plot().collections


def test_a_ratio_with_an_arm_without_events_warns():
    ratio = arm(TIMES, [0] * 40).divide(TREATED, samples="independent")
    for ask in (ratio.at, ratio.plot, (ratio - 1).test_zero):
        with pytest.warns(CpkitWarning, match="no events.*Take their difference"):
            ask()
