"""The time at which a curve reaches a level."""

import numpy as np
import pandas as pd
import pytest

import cpkit
from cpkit import ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning
from cpkit.inference.crossing import times_to
from cpkit.inference.reporting import Reporting
from cpkit.pooling import PooledCurve
from tests.helpers.samples import Z0, cohort


def incidence(df, **options):
    return ImputedAalenJohansenFitter().fit(df.time, df.event).cif(1, **options)


def first_times(table, level):
    """By a plain search of a rising curve's table."""
    columns = ("estimate", "upper", "lower")
    return [next((time for time, value in table[name].items() if value >= level), np.inf) for name in columns]


def test_by_hand():
    model = ImputedAalenJohansenFitter().fit(range(1, 11), [1, 2, 1, 1, 2, 1, 1, 2, 2, 0], event_of_interest=1)
    found = model.cif(1).time_to([0.5, 0, 0.3, 0.31, 0.6])
    assert found["estimate"].to_dict() == {0.5: 7, 0: 0, 0.3: 4, 0.31: 6, 0.6: np.inf}
    assert model.median_survival_time_ == 5


def test_limits_that_turn_back_count_where_they_first_arrive():
    columns = {"estimate": [0, 1, 2, 4, 5, 5], "lower": [0, 0, 1, 3, 2, 4], "upper": [0, 4, 2.5, 6, 8, 7]}
    table = pd.DataFrame(columns, np.arange(6.0)).assign(se=1.0)
    reporting = Reporting("plain", alpha=0.05, band_range=(0, 5), last_time=5)
    found = times_to([3, 4, 6], lambda times: table.loc[times], np.arange(6.0), 5, reporting, is_step=True)
    assert found.to_numpy().tolist() == [[3, 1, 3], [3, 1, 5], [np.inf, 3, np.inf]]


@pytest.mark.parametrize("kind", ["crude", "later", "profile", "pooled"])
def test_it_agrees_with_the_pointwise_limits(kind):
    df = cohort(80, tied=False)
    curve = {
        "crude": lambda: incidence(df),
        "later": lambda: incidence(df, start_time=0.3),
        "profile": lambda: MissingCauseCoxFitter().fit(df, formula="x", cluster_col="clinic").cif(Z0, 1),
        "pooled": lambda: cpkit.pool([incidence(cohort(80, seed=seed)) for seed in range(3)]),
    }[kind]()
    table = curve.at(curve.timeline[curve.timeline <= 2.6] if kind == "pooled" else None)
    levels = [0.12, 0.15, 0.2, 0.95]
    assert curve.time_to(levels).to_numpy().tolist() == [first_times(table, level) for level in levels]


@pytest.mark.parametrize("tied", [1, 10])
def test_a_level_that_under_four_failures_reach_is_doubted(tied):
    times = np.arange(200) // tied + 1
    curve = ImputedAalenJohansenFitter().fit(times, np.tile([1, 1, 2, 1], 50), censored=0).cif(1)
    assert curve.time_to([0, 5 / 200, 0.5])["estimate"].is_monotonic_increasing  # with no warning
    with pytest.warns(CpkitWarning, match="Very few failures bring the curve to 0.015, so"):
        found = curve.time_to([3 / 200, 0.5])
    assert found["lower"].iloc[0] == 1
    with pytest.warns(CpkitWarning, match="Very few failures bring the curve to 0.985, so"):
        (1 - curve).time_to(1 - 3 / 200)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_tiny_share_of_an_early_failure_sets_no_limit_and_draws_no_spike(pooled):
    # The second failure is of unknown cause, and comes long before any of cause 1.
    times = np.r_[0.1, 0.3, np.linspace(2.2, 9, 15), np.full(90, 10)]
    events = np.r_[2, np.nan, 1, 1, 1, 1, 2, np.ones(8), 2, 2, np.zeros(90)]
    curve = ImputedAalenJohansenFitter().fit(times, events).cif(1)
    curve = PooledCurve([curve, curve]) if pooled else curve
    early, at_first_known = curve.at([0.3, 2.2])["upper"]
    assert at_first_known < 0.1 < early
    assert curve.time_to(0.1)["lower"].item() > 2.2

    with pytest.warns(CpkitWarning, match="Very few failures"):
        curve.time_to(0.01)

    corners = curve.plot(band="pointwise").collections[0].get_paths()[0].vertices
    assert corners[corners[:, 0] < 2.3, 1].max() == pytest.approx(at_first_known)


def test_a_falling_curve_is_the_mirror_of_a_rising_one():
    plain = 1.0 * incidence(cohort(80))
    assert np.array_equal((1 - plain).time_to([0.9, 0.7]), plain.time_to([0.1, 0.3]))


def test_a_smooth_curve_meets_the_level_between_its_times():
    lost = incidence(cohort(80)).integrate()
    times = lost.time_to(0.2).iloc[0]
    assert not np.isin(times, lost.timeline).any()
    assert np.diag(lost.at(times)[["estimate", "upper", "lower"]]) == pytest.approx(0.2, rel=1e-3)


def test_a_penalised_curve_has_no_limits():
    found = MissingCauseCoxFitter(penalizer=0.1).fit(cohort(80), formula="x").cif(Z0, 1).time_to([0.1, 0.99])
    assert found["estimate"].lt(np.inf).tolist() == [True, False]
    assert found[["lower", "upper"]].isna().all(axis=None)


def test_a_later_warning_is_given_only_if_the_answer_reaches_it():
    curve = incidence(cohort(80))._reported_with(later_warnings=((2.0, "Doubt this."),))
    assert curve.time_to(0.07)["upper"].item() < 2
    with pytest.warns(CpkitWarning, match="Doubt this"):
        curve.time_to(0.9)


def test_refusals():
    curve = incidence(cohort(80))
    for levels, message in [(10, "For 10%, give 0.1"), ([], "at least one"), (np.nan, "missing")]:
        with pytest.raises(ValueError, match=message):
            curve.time_to(levels)
    with pytest.raises(ValueError, match="no value at time 0"):
        (1 / curve).time_to(5)
