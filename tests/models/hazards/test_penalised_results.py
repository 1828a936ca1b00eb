"""No result of a penalised fit shows an interval or a p-value, and each still gives its estimates."""

import pickle

import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.patches import Polygon
from numpy.testing import assert_allclose

import cpkit
from cpkit import FineGrayFitter, MissingCauseCoxFitter
from tests.helpers.samples import Z0, cohort

DF = cohort(200, tied=False).assign(level=lambda df: df.region.map({0: "a", 1: "b", 2: "c"}))
FORMULA = "x + g + level + cr(a, df=3)"
PROFILE = Z0 | {"level": "b", "a": 0.0}
SAYS_WHY = r"no valid intervals or p-values.*cpkit\.validate.*cpkit\.bootstrap"

pytestmark = pytest.mark.filterwarnings("ignore:The predicted incidences sum above 1")  # late in follow-up


@pytest.fixture(scope="module", params=[MissingCauseCoxFitter, FineGrayFitter])
def fit(request):
    return pickle.loads(pickle.dumps(request.param(penalizer=0.01, l1_ratio=1).fit(DF, formula=FORMULA)))


@pytest.fixture(scope="module")
def pooled(fit):
    other = type(fit)(**fit.get_params()).fit(DF.assign(x=DF.x + 0.2 * DF.w), formula=FORMULA)
    return cpkit.pool([fit, other])


def assert_estimates_alone(table, *estimates):
    assert table[list(estimates)].notna().all().all()
    assert table.drop(columns=[*estimates, "cmp to"], errors="ignore").isna().all().all()


def assert_no_intervals_drawn(ax):
    assert not [artist for artist in ax.get_children() if isinstance(artist, PolyCollection | Polygon)]
    texts = [ax.get_xlabel(), *(text.get_text() for text in ax.get_legend().get_texts())]
    assert not any("%" in text for text in texts)
    assert any(np.isfinite(line.get_ydata()).sum() > 2 for line in ax.lines)


def test_tables_have_estimates_alone_and_say_so(fit, pooled, capsys):
    assert_allclose(pooled.params_, (pooled.fits[0].params_ + pooled.fits[1].params_) / 2)
    for model in (fit, pooled):
        assert_estimates_alone(model.summary, "coef", "exp(coef)")
        assert model.variance_matrix_.isna().all().all()
        assert model.standard_errors_.isna().all()
        assert model.confidence_intervals_.isna().all().all()
        contrast = model.contrast({"x": 2}, {"x": 0}, cause=1)
        assert_estimates_alone(contrast, "estimate")
        assert contrast["estimate"].item() == pytest.approx(np.exp(2 * model.params_[1, "x"]))

        model.print_summary()
        table = cpkit.regression_table(model, cause=1)
        assert table.loc["x"].iloc[0, -1] == f"{np.exp(model.params_[1, 'x']):.2f}"
        for text in (capsys.readouterr().out, model._repr_html_(), table.to_string()):
            assert all(word in text for word in ("penalised", "validate", "bootstrap"))
            assert not any(word in text for word in ("95%", "not estimable", "sandwich", "nan"))


@pytest.mark.slow_after_first
def test_curves_have_estimates_alone(fit, pooled):
    curve = fit.cif(PROFILE, 1)
    assert_allclose(curve.at(1)["estimate"], fit.predict_cumulative_incidence(PROFILE, 1, cause=1).iloc[0])
    plain = MissingCauseCoxFitter().fit(DF, formula="x").cif(PROFILE, 1)
    for each in (
        curve,
        curve.integrate(),
        2 * curve,
        plain.subtract(curve, samples="same"),
        fit.cif(PROFILE, 1, start_time=0.2),
        fit.cumulative_hazard(PROFILE, 1),
        fit.marginal_cif(DF, 1, at={"g": 1}) - fit.marginal_cif(DF, 1, at={"g": 0}),
        pooled.cif(PROFILE, 1),
    ):
        assert_estimates_alone(each.at([0.5, 1]), "estimate")
    assert_estimates_alone(curve.at(), "estimate")
    assert "penalised" in repr(curve)


def test_tests_and_bands_say_why_they_are_refused(fit, pooled):
    curve = fit.cif(PROFILE, 1)
    for call in (
        lambda: fit.wald_test("x"),
        lambda: fit.wald_test("x", cause=1, alternative="less"),
        lambda: fit.equal_effects_test("x"),
        fit.term_tests,
        fit.score_test,
        lambda: fit.check_assumptions(DF),
        lambda: fit.compute_residuals(DF, "delta_beta"),
        lambda: fit.predict_intervals(DF, 1, cause=1),
        lambda: fit.AIC_partial_,
        fit.influence_.variance,
        curve.band,
        curve.test_zero,
        curve.influence.variance,
        lambda: pooled.wald_test("x"),
        lambda: pooled.missing_information_,
        lambda: MissingCauseCoxFitter(penalizer=1).fit(DF.dropna(), formula="x", robust=False),
    ):
        with pytest.raises(ValueError, match=SAYS_WHY):
            call()
    assert fit.compute_residuals(DF, "martingale").shape == (len(DF), 2)


@pytest.mark.slow
def test_plots_draw_estimates_alone(fit, pooled):
    for draw in (fit.plot_cif, fit.cif(PROFILE, 1).plot, pooled.cif(PROFILE, 1).plot, lambda: fit.plot_effect("a")):
        ax = draw()
        assert_no_intervals_drawn(ax)
        ax.clear()

    ax = fit.plot(hazard_ratios=True, cause=1, ax=ax)
    assert "%" not in ax.get_xlabel()
    assert "penalised" in ax.get_xlabel()
    assert np.exp(fit.params_[1, "x"]) in ax.containers[0].lines[0].get_xdata()
    assert not any(mark in text.get_text() for text in ax.texts for mark in ("(", "p =", "p <", "estimable"))


@pytest.mark.slow
def test_refits_have_estimates_alone(fit):
    result = cpkit.sensitivity_analysis(fit, DF, 1, [-1, 0, 1], z0=PROFILE, times=[1])
    assert_estimates_alone(result.summary, "coef", "exp(coef)")
    assert_estimates_alone(result.incidence, "estimate")
    assert "penalised" in repr(result)
    assert_no_intervals_drawn(result.plot((1, "x")))
    with pytest.raises(ValueError, match=SAYS_WHY):
        result.tipping_points  # noqa: B018

    resampled = cpkit.bootstrap(fit, DF, n_bootstrap=3)
    assert resampled.summary.notna().all().all()
    assert "not confidence limits" in repr(resampled)
