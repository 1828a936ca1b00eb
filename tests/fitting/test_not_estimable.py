"""Coefficients that diverge, and profiles far outside the data."""

import gzip
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose

import cpkit
from cpkit.datasets import load_flchain
from cpkit.exceptions import CpkitWarning, SeparationWarning
from tests.helpers.fitters import REGRESSIONS, fit, with_lower
from tests.helpers.samples import plain_cohort
from tests.stored.diverged import FILE

SOUND = plain_cohort(200, unknown=0, tied=False)
SOUND = SOUND.assign(event=SOUND.event.mask(SOUND.time > 1.2, 0), time=SOUND.time.clip(upper=1.2))
SPARED = SOUND.assign(g=SOUND.g * (SOUND.event != 2))  # nobody with g = 1 fails of cause 2
TERM = (2, "g")


@pytest.fixture(scope="module", params=REGRESSIONS)
def diverged(request):
    with pytest.warns(ConvergenceWarning, match="not estimable"):
        return fit(request.param, SPARED)


@pytest.mark.parametrize("kind", ["cox", "fine-gray"])
def test_a_dose_that_spares_all_diverges_though_some_doses_are_tiny(kind):
    df = SPARED.assign(g=SPARED.g * np.geomspace(1e-3, 10, len(SPARED)))
    with pytest.warns(ConvergenceWarning, match=r"cause 2.*'g'.*not estimable"):
        p = fit(kind, df).summary["p"]
    assert p.index[p.isna()].tolist() == [TERM]


def with_dose(df, spread):
    """A dose that no failure of cause 1 has had, and some of whose values are tiny."""
    rng = np.random.default_rng(0)
    return df.assign(dose=np.where((df.event == 1) | (rng.random(len(df)) < 0.6), 0, rng.lognormal(0, spread, len(df))))


def test_so_it_does_in_the_cause_model():
    df = with_dose(cpkit.datasets.simulate_bakoyannis(400), spread=2)
    with pytest.warns(SeparationWarning, match="'dose'"):
        model = cpkit.MissingCauseCoxFitter().fit(df, formula="z1 + z2", auxiliary="dose", cause_model="linear")
    p = model.cause_model_.summary["p"]
    assert p.index[p.isna()].get_level_values(-1).tolist() == ["dose"]
    assert model.summary["p"].notna().all()


@pytest.mark.slow
def test_so_it_does_in_the_sieve():
    df = with_dose(cpkit.datasets.simulate_park(300, missingness=None, random_state=1), spread=3)
    with pytest.warns(ConvergenceWarning, match="'dose' for cause 1.*not estimable"):
        model = cpkit.IntervalCensoredSieveFitter(odds_rate=1).fit(df, "lower", "upper")
    assert np.isnan(model.summary.loc[(1, "dose"), "p"])


def test_it_keeps_its_estimate_but_has_no_limits_or_p_value(diverged):
    missing = diverged.summary.isna()
    assert not missing.drop(TERM).any(axis=None)
    assert list(missing.columns[~missing.loc[TERM]]) == ["coef", "exp(coef)", "se(coef)", "cmp to"]
    assert diverged.confidence_intervals_.loc[TERM].isna().all()
    assert diverged.params_[TERM] < -10 and np.isfinite(diverged.standard_errors_[TERM])


@pytest.mark.parametrize("style", ["ascii", "html", "latex"])
@pytest.mark.parametrize("columns", [None, ["coef"]])
def test_printed_tables_say_so_in_place_of_the_number(diverged, style, columns, capsys):
    diverged.print_summary(style=style, columns=columns)
    text = capsys.readouterr().out
    assert "not estimable" in text and "nan" not in text and f"{diverged.params_[TERM]:.2f}" not in text
    assert f"{diverged.params_[1, 'g']:.2f}" in text


@pytest.mark.slow_after_first
@pytest.mark.parametrize("ratios", [False, True])
def test_the_plot_says_so_and_keeps_its_scale(diverged, ratios):
    ax = diverged.plot(hazard_ratios=ratios)
    assert [text.get_text() == "not estimable" for text in ax.texts[:4]] == [False, False, False, True]
    assert ax.get_xlim()[0] > (0.01 if ratios else -5)
    ax.clear()
    assert diverged.plot([TERM], hazard_ratios=ratios, ax=ax).texts[0].get_text() == "not estimable"


def test_tests_that_use_it_have_no_p_value(diverged):
    tests = [
        lambda: diverged.wald_test(TERM),
        lambda: diverged.wald_test(TERM, alternative="less"),
        lambda: diverged.wald_test(["g", "x"]),
        lambda: diverged.equal_effects_test("g"),
    ]
    for test in tests:
        with pytest.warns(CpkitWarning, match=r"\(2, 'g'\) diverges and is not estimable"):
            result = test()
        assert np.isnan(result.p_value) and "not estimable" in result.to_ascii()
    assert 0 < diverged.wald_test([(1, "g"), "x"]).p_value < 1 and 0 < diverged.equal_effects_test("x").p_value < 1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["cox", "fine-gray"])
def test_proportional_hazards_are_tested_for_the_other_terms_alone(kind, capsys):
    with pytest.warns(ConvergenceWarning):
        model = fit(kind, SPARED)
    with pytest.warns(CpkitWarning, match="not estimable"):
        check = model.check_assumptions(SPARED)
    assert list(check.summary.index[check.summary.p.isna()]) == [TERM]
    assert "(2, 'g') is not estimable" in capsys.readouterr().out
    assert [len(panel.texts) for panel in check.plot()] == [0, 0, 0, 1]
    assert model.score_test(cause=2).p_value < 0.001  # made at zero, so it needs no estimate


def test_only_the_curves_that_rest_on_it_warn(diverged):
    spared, other = {"x": 0, "g": 1}, {"x": 0, "g": 0}
    for ask in (diverged.cif, diverged.cumulative_hazard, diverged.plot_cif):
        with pytest.warns(CpkitWarning, match="not estimable.*too narrow"):
            ask(spared, 2)
        ask(other, 2)
    with pytest.warns(CpkitWarning, match="not estimable"):
        assert diverged.predict_cumulative_incidence([spared, other], [1], cause=2).iloc[0, 0] < 1e-6
    with pytest.warns(CpkitWarning, match="not estimable"):
        diverged.predict_partial_hazard(other, cause=2)
    diverged.cif(spared, 1)


def test_the_other_curves_are_those_of_the_rows_that_can_fail():
    with pytest.warns(ConvergenceWarning):
        whole = fit("cox", SPARED).cumulative_hazard({"x": 1, "g": 0}, 2).at([0.5, 1])
    part = fit("cox", SPARED[SPARED.g == 0], formula="x").cumulative_hazard({"x": 1}, 2).at([0.5, 1])
    assert_allclose(whole[["estimate", "se"]], part[["estimate", "se"]], rtol=1e-6)


@pytest.mark.slow_after_first
def test_the_bootstrap_serves_the_other_coefficients(diverged):
    df = with_lower(SPARED) if isinstance(diverged, cpkit.IntervalCensoredSieveFitter) else SPARED
    with pytest.warns((CpkitWarning, ConvergenceWarning)) as caught:
        result = cpkit.bootstrap(diverged, df, n_bootstrap=5)
    assert any("no bootstrap standard error" in str(warning.message) for warning in caught)
    assert list(result.summary.index[result.summary.se.isna()]) == [TERM]
    assert result.n_failed == 0 and "not estimable" in repr(result)


def test_tipping_points_are_unknown():
    df = SPARED.assign(event=SPARED.event.mask((SPARED.event > 0) & (SPARED.index % 4 == 0)))
    with pytest.warns(ConvergenceWarning):
        result = cpkit.sensitivity_analysis(cpkit.MissingCauseCoxFitter(), df, cause=2, offsets=[-1, 1])
    with pytest.warns(CpkitWarning, match="not estimable"):
        assert result.tipping_points.loc[TERM].isna().all()
    assert repr(result).count("not estimable") == 2
    assert "not estimable" in result.plot(TERM).get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize("link", ["logit", "log"])
def test_a_regression_at_a_horizon_gives_no_limits(link):
    with pytest.warns(ConvergenceWarning, match=r"cause 2.*'g'"):
        summary = cpkit.HorizonRegressionFitter(horizon=1, link=link).fit(SPARED).summary
    assert summary.index[summary["p"].isna()].tolist() == [TERM]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", [*REGRESSIONS, "horizon"])
def test_a_profile_far_outside_the_data_warns(kind):
    df = SOUND.assign(age=60 + 8 * SOUND.x).drop(columns="x")
    if kind == "horizon":
        model = cpkit.HorizonRegressionFitter(horizon=1).fit(df)
        asks = [lambda rows: model.predict_intervals(rows, cause=1)]
    else:
        model = fit(kind, df)
        asks = [lambda rows: model.cif(rows, 1), model.plot_cif, model.predict_partial_hazard]
        asks += [lambda rows: model.predict_cumulative_incidence(rows, [0.2])]
    for ask, age in zip(asks * 2, [450, -20] * len(asks)):
        with pytest.warns(CpkitWarning) as caught:
            ask({"age": age, "g": 1})
        assert f"'age' is {age}, where the data have a mean of" in str(caught[0].message)
    asks[-1](df)
    asks[-1]({"age": df.age.max() + 10, "g": 0})


def test_held_out_rows_with_a_long_tail_are_not_far():
    df = load_flchain().sample(frac=1, random_state=0)
    for formula in ("age + sex + kappa", "age * sex + I(age**2) + log(kappa)"):
        model = cpkit.MissingCauseCoxFitter().fit(df[:2000], formula=formula)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert isinstance(model.predict_partial_hazard(df[2000:]), pd.DataFrame)


def test_fits_of_format_1_know_what_diverged_and_what_is_far():
    for model in pickle.loads(gzip.decompress(FILE.read_bytes())):
        assert list(model.summary.index[model.summary.p.isna()]) == [TERM]
        with pytest.warns(CpkitWarning, match="far outside the data"):
            model.predict_partial_hazard({"x": 40, "g": 0}, cause=1)
