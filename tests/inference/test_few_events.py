"""Limits that rest on one event or on one subject, in every kind of result."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpkit
from cpkit import FineGrayFitter, GroupIncidenceFitter, HorizonRegressionFitter, ImputedAalenJohansenFitter
from cpkit import MissingCauseCoxFitter as Cox
from cpkit.exceptions import CpkitWarning, SmallSampleWarning
from tests.helpers.samples import cohort, split
from tests.helpers.sparse import rare_level, trial

LIMITS = ["coef lower 95%", "coef upper 95%"]
FITTERS = {"cox": Cox, "fine-gray": FineGrayFitter, "horizon": lambda: HorizonRegressionFitter(horizon=0.999)}


@pytest.mark.parametrize("name", FITTERS)
def test_one_case_against_fifty_is_a_finding(name):
    """The exact limits of the ratio are 0.0005 and 0.117."""
    fit = FITTERS[name]().fit(trial(1, 50))
    row = fit.summary.loc[(1, "arm")]
    assert row["exp(coef) lower 95%"] < 0.0005 and 0.117 < row["exp(coef) upper 95%"] < 0.16
    assert row["p"] < 0.001
    assert row["crit lower"] > 4 and row["crit upper"] < 2
    assert fit.contrast({"arm": 1}, {"arm": 0})["upper"].item() == pytest.approx(row["exp(coef) upper 95%"])
    assert fit.contrast({"arm": 0}, {"arm": 1})["lower"].item() == pytest.approx(1 / row["exp(coef) upper 95%"])


def test_so_it_is_in_a_ratio_of_curves_a_pool_and_a_joint_test():
    assert (
        GroupIncidenceFitter().fit(trial(1, 50), group_col="arm").contrast(1, 1, kind="ratio").at(1).upper.item() < 0.16
    )
    pooled = cpkit.pool([Cox().fit(trial(1, 50).assign(x=np.sin(seed * np.arange(2000)))) for seed in (1, 2, 3)])
    assert pooled.summary.loc[(1, "arm"), "p"] < 0.001
    assert pooled.wald_test(1).p_value < 0.005
    assert Cox().fit(trial(1, 40, 50), formula="C(arm == 1) + C(arm == 2)").wald_test(1).p_value < 0.005


def test_a_first_stage_and_an_estimate_of_ones_own_have_the_rule():
    df = trial(1, 50)
    fit = Cox().fit(df)
    assert_allclose(np.ravel(fit.influence_.limits(fit.params_, is_log=True)), fit.summary[LIMITS].iloc[0])
    all_fail = df.assign(time=1 + df.index, event=df.event.replace(0, 2).mask(df.index % 1000 == 999))
    row = Cox().fit(all_fail, formula="1", cause_formula="arm", censored=0).cause_model_.summary.loc[(1, "arm")]
    assert row["p"] < 0.001


def test_a_difference_keeps_equal_limits():
    row = HorizonRegressionFitter(horizon=0.999, link="identity").fit(trial(1, 3)).summary.loc[(1, "arm")]
    assert row["crit lower"] == pytest.approx(row["crit upper"])


@pytest.mark.parametrize("df", [trial(1, 50), trial(9, 2), rare_level(1), rare_level(3)], ids=range(4))
@pytest.mark.parametrize("fitter", [Cox, FineGrayFitter])
def test_p_values_and_limits_agree(df, fitter):
    fit = fitter().fit(df)
    term = fit.params_.index[0]
    row = fit.summary.loc[term]
    for limit, alternative in zip(row[LIMITS], ["greater", "less"]):
        assert fit.wald_test(term, null=limit).p_value == pytest.approx(0.05)
        assert fit.wald_test(term, null=limit, alternative=alternative).p_value == pytest.approx(0.025)
    assert fit.term_tests()["p"].iloc[0] == pytest.approx(row["p"])
    assert np.abs(fitter(alpha=row["p"]).fit(df).confidence_intervals_.iloc[0]).min() < 1e-6


def test_a_lone_subject_has_the_model_based_limits(capsys):
    df = rare_level(1)
    fit = Cox().fit(df)
    classical = Cox().fit(df, robust=False)
    assert fit.standard_errors_.iloc[0] < 0.3 < 1 < classical.standard_errors_.iloc[0]
    assert_allclose(fit.standard_errors_, Cox(small_sample=False).fit(df).standard_errors_)
    assert_allclose(fit.summary[LIMITS].iloc[0], classical.summary[LIMITS].iloc[0], atol=0.01)
    assert fit.wald_test(1).p_value > 0.9 * classical.wald_test(1).p_value
    assert "model-based" in fit.wald_test(1).null_distribution
    assert_allclose(pickle.loads(pickle.dumps(fit)).summary, fit.summary)
    assert_allclose(cpkit.pool([fit, Cox().fit(df.assign(x=df.x + 1e-9))]).summary[LIMITS], fit.summary[LIMITS], 1e-4)

    fit.print_summary()
    assert "crit upper" in capsys.readouterr().out
    Cox().fit(rare_level(150)).print_summary()
    assert "crit" not in capsys.readouterr().out


def test_the_floor_reaches_his_curves():
    fit = Cox().fit(rare_level(1))
    profile = {"rare": 1, "x": 0}
    curve = fit.cif(profile, 1)
    row = curve.at(0.2).iloc[0]
    assert row.upper / row.lower > 10
    assert curve.band().loc[:0.2].iloc[-1].upper >= row.upper
    many = fit.predict_intervals(pd.DataFrame([profile] * 5), 0.2)
    assert_allclose(many, np.tile(row, (5, 1)), rtol=1e-3)
    assert (curve - fit.cif({"rare": 0, "x": 0}, 1)).test_zero().p_value > 0.05
    assert_allclose((curve - curve).at(0.2), 0, atol=1e-7)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_the_floor_serves_a_horizon(link):
    df = rare_level(2)
    df.loc[:1, ["time", "event"]] = 0.1, 1
    assert HorizonRegressionFitter(horizon=0.5, link=link).fit(df).summary.loc[(1, "rare"), "p"] > 0.01


def test_the_floor_ignores_the_scale_of_weights_and_the_splitting_of_rows():
    df = cohort(120).assign(rare=np.arange(120) % 20 == 1)
    options = {"formula": "x + rare", "cause_formula": "x", "entry_col": "entry"}
    fit = Cox().fit(df, weights_col="w", **options)
    assert (np.diag(fit.influence_.shortfall()) > 0).any()
    assert_allclose(Cox().fit(df.assign(w=1000 * df.w), weights_col="w", **options).summary, fit.summary, rtol=1e-5)
    assert_allclose(Cox().fit(split(df), id_col="id", weights_col="w", **options).summary, fit.summary, rtol=1e-5)


def test_a_sandwich_that_many_pairs_make_small_has_no_floor():
    rng = np.random.default_rng(0)
    time = rng.exponential(size=200).repeat(2) * rng.lognormal(0, 0.2, 400)
    df = pd.DataFrame({"time": time, "event": 1, "arm": [0, 1] * 200, "pair": np.arange(400) // 2})
    row = Cox().fit(df, cluster_col="pair").summary.iloc[0]
    assert row["se(coef)"] < 0.05  # the model-based one is 0.1
    assert row["crit lower"] < stats.t.ppf(0.975, 20)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FITTERS)
def test_a_rare_level_is_warned_of_with_its_count(name):
    df = rare_level(4)
    with pytest.warns(SmallSampleWarning, match="'rare' has a level with only 4 subjects"):
        FITTERS[name]().fit(df)
    with pytest.warns(SmallSampleWarning, match="'site' has a level with only 4 subjects"):  # the reference level
        FITTERS[name]().fit(df.assign(site=np.where(df.rare, "a", np.where(df.x > 0, "b", "c"))), formula="site")
    with pytest.warns(SmallSampleWarning, match="'rare' has a level with only 2 clusters"):
        FITTERS[name]().fit(rare_level(20).assign(clinic=df.index // 10), cluster_col="clinic")
    FITTERS[name]().fit(rare_level(5))
    FITTERS[name]().fit(df.assign(count=2), weights_col="count", weight_type="frequency")


@pytest.mark.parametrize("kind", ["equal-precision", "hall-wellner"])
def test_the_band_of_a_monotone_curve_is_monotone(kind):
    times = np.random.default_rng(0).exponential([[3], [20], [3]], (3, 100))
    curve = ImputedAalenJohansenFitter().fit(times.min(axis=0), times.argmin(axis=0)).cif(1)
    band = curve.band(kind)
    assert band.upper.iloc[0] < 0.12 or kind == "hall-wellner"  # which is wide at the start by design
    for rising in (band, curve.integrate().band(kind), -(1 - curve).band(kind)):
        assert (rising.diff().dropna() >= -1e-12).all(axis=None)
    assert ((band.lower <= band.estimate) & (band.estimate <= band.upper)).all()


def test_the_band_of_a_comparison_is_the_same_however_it_is_written():
    model = Cox().fit(cpkit.datasets.simulate_bakoyannis(150, random_state=1))
    a, b = (model.cumulative_hazard({"z1": 0.5, "z2": value}, 1) for value in (1, 0))
    band = (a - b).band()
    assert band.estimate.is_monotonic_decreasing  # which says nothing of the true difference
    assert not band.upper.is_monotonic_decreasing
    assert_allclose((100 * (a - b)).band() / 100, band, atol=1e-6)
    assert_allclose((a + -b).band(), band, atol=1e-6)


def test_a_band_is_not_narrowed_where_the_estimate_may_be_monotone_by_chance():
    model = Cox().fit(cpkit.datasets.simulate_bakoyannis(150, random_state=1))
    rising = model.cif({"z1": 0.5, "z2": 1}, 1)
    falling = (1 - rising)._reported_with(keeps_sign=True)
    for curve in rising * falling, rising.apply(lambda risk: risk * (1 - risk)):
        assert curve._reporting.may_turn
    assert not (rising * rising)._reporting.may_turn


def test_a_sum_may_turn_if_either_curve_may():
    model = Cox().fit(cpkit.datasets.simulate_bakoyannis(150, random_state=1))
    rising = model.cif({"z1": 0.5, "z2": 1}, 1)
    turning = rising._reported_with(may_turn=True)
    assert (rising + rising).band().upper.is_monotonic_increasing
    assert not (rising + turning).band().upper.is_monotonic_increasing
    assert_allclose((rising + turning).band(), (turning + rising).band())


@pytest.mark.parametrize("kind", ["difference", "ratio", None])
def test_a_reciprocal_has_the_reciprocals_of_the_limits(kind):
    groups = GroupIncidenceFitter().fit(trial(70, 140), group_col="arm")
    curve = groups.cif(1, 1) if kind is None else groups.contrast(1, 1, kind=kind)
    swapped = ["estimate", "upper", "lower"]
    columns = ["estimate", "lower", "upper"]
    assert_allclose((1 / curve).at(1)[columns], 1 / curve.at(1)[swapped])
    assert_allclose((1 / curve).band(t_min=0.8)[columns], 1 / curve.band(t_min=0.8)[swapped])
    assert_allclose(pickle.loads(pickle.dumps(-100 * (2 / curve))).at(1)[columns], -200 / curve.at(1)[columns])


def test_a_reciprocal_says_when_the_limits_span_zero():
    difference = GroupIncidenceFitter().fit(trial(100, 110), group_col="arm").contrast(1, 1)
    with pytest.warns(CpkitWarning, match="span zero"):
        needed = (-1 / difference).at(1)
    assert_allclose(needed[["lower", "upper"]], -1 / difference.at(1)[["lower", "upper"]])


def test_a_cause_model_with_many_terms_for_its_failures_has_a_floor_that_reaches_the_regression():
    def shortfalls(n):
        fit = Cox().fit(cohort(n), formula="x", auxiliary=["a", "g"], cause_model="linear")
        model = fit._cohort.first_stage.cause_model.model
        return model, fit._results.coefficients.shortfall(np.eye(2))

    model, of_regression = shortfalls(100)
    with_floor = model.influence.covariance() + model.influence.shortfall()
    assert np.linalg.eigvalsh(with_floor - model.covariance).min() > -1e-12
    assert np.linalg.eigvalsh(model.influence.covariance() - model.covariance).min() < -0.01
    assert of_regression.diagonal().min() > 0
    assert not shortfalls(1000)[1].any()
