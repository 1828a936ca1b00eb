"""Contrasts between profiles, and tests by term."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cpkit
from cpkit import MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, fit
from tests.helpers.samples import cohort

pytestmark = SMALL_SAMPLE

DF = cohort(250)
AS_SUMMARY = ["exp(coef)", "exp(coef) lower 95%", "exp(coef) upper 95%", "p", "df"]
FOUND = ["estimate", "lower", "upper", "p", "df"]


def cox(formula, df=DF, **options):
    return MissingCauseCoxFitter().fit(df, formula=formula, **options)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", REGRESSIONS)
def test_a_subgroup_ratio_is_the_coefficient_of_a_recoded_fit(kind):
    df, options = DF[:150], {"cluster_col": "clinic", "cause_formula": "time"}
    found = fit(kind, df, formula="g * site", **options).contrast({"g": 1, "site": 1}, {"g": 0}, 1)
    recoded = fit(kind, df.assign(site=1 - df.site), formula="g * site", **options)
    assert_allclose(found[FOUND].iloc[0], recoded.summary.loc[(1, "g"), AS_SUMMARY], rtol=2e-4)


@pytest.mark.slow
def test_splines_and_raw_powers():
    profiles = pd.DataFrame({"year": [1995.0, 2000.0, 2008.0]}, ["early", "same", "late"])
    df = DF.assign(year=2000 + 5 * DF.x)
    raw, *others = (
        cox(formula, df, cause_formula="time").contrast(profiles, {"year": 2000})
        for formula in ("year + I(year**2) + I(year**3)", "poly(year, 3)", "bs(year, df=3)")
    )
    for other in others:
        assert_allclose(raw, other, rtol=1e-5)
    assert raw.loc[(1, "same"), ["estimate", "lower", "upper"]].tolist() == [1, 1, 1]


def test_a_list_of_times_gives_each_profile_a_row_at_each():
    model = cox("x * g", time_interactions={"g": "log(t) + t"}, cause_formula="time", event_of_interest=1)
    profiles = pd.DataFrame({"g": 1, "x": [0.0, 1.0]}, ["low", "high"])
    found = model.contrast(profiles, {"g": 0}, time=[1.5, 0.5])
    assert found.index.tolist() == [("low", 1.5), ("low", 0.5), ("high", 1.5), ("high", 0.5)]
    for time in (1.5, 0.5):
        assert_allclose(found.xs(time, level="time"), model.contrast(profiles, {"g": 0}, time=time))

    with pytest.warns(CpkitWarning, match="extrapolation"):
        model.contrast(profiles, {"g": 0}, time=[1, 99])
    with pytest.raises(ValueError, match="none negative"):
        model.contrast(profiles, {"g": 0}, time=[-1])
    with pytest.raises(ValueError, match="the same at every time"):
        cox("g", cause_formula="time").contrast({"g": 1}, {"g": 0}, time=[1])


def test_the_plot_over_time_draws_the_contrasts_of_each_level():
    factor = "C(region, contr.treatment(1))"
    model = cox(f"{factor} + g + x", time_interactions={factor: "t", "g": "t"}, cause_formula="time")
    for covariate, reference, values in [("region", 1, [0, 2]), ("g", 0, [1])]:
        ax = model.plot_effect(covariate, cause=1, over="time", ax=Figure().subplots())
        assert ax.get_ylabel() == f"Hazard ratio against {covariate} = {reference}"
        for line, value in zip(ax.lines[:-1], values, strict=True):
            times, ratios = line.get_data()
            followed = DF.groupby(covariate).time.max()[[value, reference]]
            assert times[-1] == min(DF.time[DF.event.isna() | (DF.event == 1)].max(), *followed)
            assert_allclose(ratios, model.contrast({covariate: value}, {covariate: reference}, 1, time=times).estimate)
    with pytest.raises(ValueError, match="the same at every time"):
        model.plot_effect("x", over="time")


def test_time_interactions_need_a_time():
    model = cox("x + g", time_interactions={"g": "t"}, cause_formula="time")
    with pytest.raises(ValueError, match="changes with time"):
        model.contrast({"g": 1}, {"g": 0})
    shifted = cox("x + g", time_interactions={"g": "I(t - 0.7)"}, cause_formula="time").summary.loc[(2, "g")]
    assert_allclose(model.contrast({"g": 1}, {"g": 0}, 2, time=0.7)[FOUND].iloc[0], shifted[AS_SUMMARY], rtol=1e-6)
    assert_allclose(model.contrast({"x": 1}, {"x": 0}, 2)[FOUND].iloc[0], model.summary.loc[(2, "x"), AS_SUMMARY])


def test_strata_and_columns_that_are_left_out():
    model = cox("x + x:site", strata="site")
    with pytest.raises(ValueError, match="strata"):
        model.contrast({"site": 1}, {"site": 0})
    with pytest.warns(CpkitWarning, match="depends on 'site'"):
        model.contrast({"x": 1}, {"x": 0})
    ratio = model.contrast({"x": 1, "site": 1}, {"x": 0}, 1)["estimate"].item()
    assert np.log(ratio) == pytest.approx(model.params_[1].sum())
    with pytest.raises(ValueError, match="Did you mean 'site'"):
        model.contrast({"x": 1, "Site": 1}, {"x": 0})


def test_differences_and_the_information():
    risk = cpkit.HorizonRegressionFitter(horizon=1, link="identity").fit(DF, formula="x")
    assert_allclose(risk.contrast({"x": 2}, {"x": 0}, 1).iloc[0, :4], 2 * risk.summary.loc[1, "x"].iloc[[0, 2, 3, 4]])
    model = cox("x + g", DF.dropna(), robust=False)
    assert_allclose(model.contrast({"g": 1}, {"g": 0}, 1)[FOUND].iloc[0], model.summary.loc[(1, "g"), AS_SUMMARY])


def test_the_plot_draws_the_contrast():
    model = cox("cr(x, df=4) * g")
    ax = model.plot_effect("x", 0.5, 1, at={"g": [0, 1]})
    x, y = ax.lines[1].get_data()
    assert_allclose(y, model.contrast({"x": x, "g": 1}, {"x": 0.5}, 1)["estimate"])
    assert (x[0], x[-1], ax.get_yscale()) == (DF.x.min(), DF.x.max(), "log")
    assert ax.lines[1].get_label() == "cause 1, g = 1" and ax.get_ylabel() == "Hazard ratio against 0.5"


def test_one_test_a_term():
    model = cox("C(region) + x + bs(a, df=3)", time_interactions={"C(region)": "t"}, weights_col="w")
    tests = model.term_tests()
    assert tests.loc[2, "coefficients"].to_dict() == {"C(region)": 2, "x": 1, "bs(a, df=3)": 3, "C(region):t": 2}
    for cause, term in tests.index:
        test = model.wald_test(term, cause=cause)
        assert_allclose(tests.loc[(cause, term), ["test_statistic", "p"]], [test.test_statistic, test.p_value])
    assert test.weight_type == "sampling" and "weight_type = sampling" in test.to_ascii()
    with pytest.raises(ValueError, match="for cause 2"):
        model.wald_test((1, "x"), cause=2)


def test_proportional_hazards_by_term_and_overall():
    first, second = (
        cox(f"{term} + x", cluster_col="clinic").check_assumptions(DF, advice=False)
        for term in ("C(region)", "C(region, contr.treatment(2))")
    )
    assert_allclose(first.by_term, second.by_term, rtol=1e-6)  # the reference level does not matter
    assert_allclose(first.overall, second.overall, rtol=1e-6)
    columns = ["test_statistic", "p", "df"]
    assert_allclose(first.by_term.loc[(1, "x"), columns], first.summary.loc[(1, "x"), columns])
    assert first.overall["coefficients"].tolist() == [3, 3]
    assert (first.overall["test_statistic"] > first.by_term["test_statistic"].groupby("cause").max()).all()
