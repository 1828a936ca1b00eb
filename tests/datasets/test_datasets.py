"""The cohorts have their known counts, and the simulators give the rates that the papers print."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from cpkit.datasets import (
    load_flchain,
    load_mgus2,
    load_prostate,
    simulate_bakoyannis,
    simulate_fine_gray,
    simulate_lee,
    simulate_park,
)

N = 200_000
SIMULATORS = [simulate_bakoyannis, simulate_lee, simulate_park]
SIMULATORS += [partial(simulate_fine_gray, missingness=(0, 1, -1, 1))]

# Most rates are printed to the nearest percent, and carry the paper's Monte Carlo error and ours.
printed = partial(pytest.approx, abs=0.01)


def censored(df):
    return (df.event == 0).mean()


def unknown(df):
    return df.event[df.event != 0].isna().mean()


@pytest.mark.parametrize(
    ("load", "marker", "counts", "n_unknown"),
    [(load_flchain, "kappa", [5705, 745, 567, 819], 38), (load_mgus2, "mspike", [404, 115, 854], 0)],
)
def test_cohorts_are_ready_to_fit(load, marker, counts, n_unknown):
    df = load()
    assert list(df) == ["time", "event", "age", "sex", marker]
    assert df.event.value_counts().sort_index().tolist() == counts
    assert df.event.isna().sum() == df.isna().sum().sum() == n_unknown
    assert set(df.sex) == {"F", "M"}


@pytest.mark.parametrize(
    ("scenario", "censoring", "first_cause", "missing"),
    [
        (1, 0.256, 0.594, [0.252, 0.435, 0.564]),
        (2, 0.251, 0.541, [0.271, 0.455, 0.586]),
        (3, 0.316, 0.777, [0.231, 0.404, 0.536]),
        (4, 0.200, 0.383, [0.302, 0.493, 0.622]),
    ],
)
def test_bakoyannis_rates(scenario, censoring, first_cause, missing):
    df = simulate_bakoyannis(N, scenario, missingness=None)
    assert censored(df) == printed(censoring)
    assert (df.event[df.event > 0] == 1).mean() == printed(first_cause)
    masked = [simulate_bakoyannis(N, scenario, missingness=(a, 1, -1, 1)) for a in (0.7, -0.2, -0.8)]
    assert [unknown(df) for df in masked] == printed(missing)


@pytest.mark.parametrize(
    ("table", "limits", "coefficients", "rate"),
    [
        (1, (1, 2), None, 0.25),
        (1, (0.5, 1), None, 0.46),
        (1, (0, 0.77), None, 0.68),
        (2, (0.5, 1.7), None, 0.23),
        (2, (0, 1.1), None, 0.47),
        (2, (0, 0.4), None, 0.71),
        (3, (1, 2), None, 0.18),
        (3, (0, 1), None, 0.56),
        (3, (1, 2), [0.5], 0.18),
        (3, (0, 1), [0.75], 0.57),
    ],
)
def test_fine_gray_censoring(table, limits, coefficients, rate):
    df = simulate_fine_gray(N, table, coefficients=coefficients, censoring=limits, censoring_time=True)
    assert censored(df) == printed(rate)
    assert (df.time <= df.censoring_time).all()
    assert (df.time == df.censoring_time).equals(df.event == 0)


@pytest.mark.parametrize(("table", "rate"), [(1, 0.33), (2, 0.60)])
def test_fine_gray_share_of_cause_1(table, rate):
    assert (simulate_fine_gray(N, table, censoring=None).event == 1).mean() == printed(rate)


@pytest.mark.parametrize(
    ("configuration", "eta", "rate"),
    [
        ("I", (-1.38, 0), 0.2),
        ("I", (-1.38, 0.56), 0.3),
        ("I", (-1.38, 1.1), 0.4),
        ("I", (-0.1, -1), 0.3),
        ("I", (-0.1, -0.36), 0.4),
        ("II", (-2.65, 0.5), 0.1),
        ("III", (-2.6, 0.5), 0.1),
        ("IV", (-2.68, 0.5), 0.1),
    ],
)
def test_lee_rates(configuration, eta, rate):
    df = simulate_lee(N, configuration, missingness=eta)
    assert (censored(df), unknown(df)) == printed((0.15, rate))


@pytest.mark.parametrize(("intercept", "rate"), [(0.6, 0.3), (-0.35, 0.5)])
def test_park_rates(intercept, rate):
    df = simulate_park(N, missingness=(intercept, 0.5, -0.5, 0.6, 0))
    assert (censored(df), unknown(df)) == printed((0.136, rate))
    assert ((df.lower >= 0) & (df.lower < df.upper)).all()
    assert np.isinf(df.upper).equals(df.event == 0)


def test_park_causes_have_proportional_odds():
    df = simulate_park(N, missingness=None, study_end=np.inf)
    for z1, group in df.groupby("z1"):
        assert (group.event == 1).mean() == printed(expit(np.log(2 / 3) + 0.5 * z1 - 0.3 * group.z2).mean())
    assert df.groupby("event").a.mean().tolist() == pytest.approx([1, 0], abs=0.02)


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_a_seed_gives_the_same_subjects_whatever_the_missingness(simulate):
    masked, complete = simulate(200, random_state=3), simulate(200, random_state=3, missingness=None)
    assert masked.event.isna().any()
    assert complete.event.notna().all()
    pd.testing.assert_frame_equal(masked.fillna(complete), complete, check_dtype=False)
    assert not masked.equals(simulate(200, random_state=4))


@pytest.mark.parametrize(
    ("simulate", "options", "message"),
    [
        (simulate_bakoyannis, {"scenario": 5}, "scenario must be"),
        (simulate_bakoyannis, {"missingness": (0, 1)}, "needs 4 coefficients"),
        (simulate_fine_gray, {"table": 4}, "table must be"),
        (simulate_fine_gray, {"coefficients": [1]}, "needs 2 coefficients"),
        (simulate_lee, {"configuration": 1}, "configuration must be"),
    ],
)
def test_a_design_that_does_not_exist_is_refused(simulate, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(10, **options)


def test_prostate_is_the_trial_as_recorded():
    df = load_prostate()
    counts = df.status.value_counts()
    assert df.shape == (502, 16) and (df.status != "alive").sum() == 354
    assert counts["dead - unknown cause"] == counts["dead - unspecified non-ca"] == 7
    assert df.isna().sum().loc[lambda gaps: gaps > 0].to_dict() == {"age": 1, "wt": 2, "ekg": 8, "sz": 5, "sg": 11}
