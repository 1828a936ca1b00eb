"""Rubin's rules over fits to imputed data sets."""

import pickle

import numpy as np
import pytest
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose
from scipy import stats

import cpkit
from cpkit.exceptions import CpkitWarning, NotFittedError
from tests.helpers.fitters import REGRESSIONS, fit, make
from tests.helpers.samples import cohort

KINDS = (*REGRESSIONS, "horizon")
WHOLE = cohort(200, unknown=0.1, tied=False)
WHOLE = WHOLE.assign(event=WHOLE.event.where(WHOLE.time < 1, 0), time=WHOLE.time.clip(upper=1))
M, Z0, TIMES = 5, {"x": 0.5, "g": 1}, [0.3, 0.6]
IMPUTED = [
    WHOLE.assign(x=WHOLE.x.where(WHOLE.index % 3 > 0, np.random.default_rng(seed).normal(size=len(WHOLE))))
    for seed in range(1, M + 1)
]


def fitted(kind, frames=IMPUTED, formula="x + g", **settings):
    def fitter():
        return cpkit.HorizonRegressionFitter(horizon=0.8, **settings) if kind == "horizon" else make(kind, **settings)

    return [fit(kind, df, fitter(), formula=formula) for df in frames]


@pytest.fixture(scope="module", params=KINDS)
def fits(request):
    return fitted(request.param, small_sample=False)


def rubin(estimates, variances):
    within, added = np.mean(variances, axis=0), (1 + 1 / M) * np.var(estimates, axis=0, ddof=1)
    return np.mean(estimates, axis=0), np.sqrt(within + added), (M - 1) * (1 + within / added) ** 2


@pytest.mark.slow_after_first
def test_coefficients_follow_rubins_rules(fits):
    pooled = cpkit.pool(fits)
    estimate, error, df = rubin([f.params_ for f in fits], [f.standard_errors_**2 for f in fits])
    p = 2 * stats.t.sf(abs(estimate / error), df)
    assert_allclose(pooled.summary[["coef", "se(coef)", "p", "df"]].T, [estimate, error, p, df], rtol=1e-7)
    assert_allclose(pooled.confidence_intervals_.iloc[:, 1], estimate + stats.t.ppf(0.975, df) * error, rtol=1e-7)
    assert_allclose(pooled.missing_information_, np.sqrt((M - 1) / df))
    assert pooled.params_.index.equals(fits[0].params_.index)
    assert pooled.wald_test((1, "x")).p_value == pytest.approx(pooled.summary.p[1, "x"])
    less = pooled.wald_test((1, "x"), alternative="less").p_value
    assert 2 * min(less, 1 - less) == pytest.approx(pooled.summary.p[1, "x"])


def test_contrasts_and_tests_of_terms_are_pooled_too(fits):
    pooled = cpkit.pool(fits)
    contrast = pooled.contrast({"x": 1}, {"x": 0}, cause=1)
    assert_allclose(contrast[["estimate", "lower", "upper", "p"]], pooled.summary.loc[[(1, "x")]].iloc[:, [1, 5, 6, 9]])
    assert pooled.term_tests().p[2, "x"] == pytest.approx(pooled.summary.p[2, "x"])
    assert f"{pooled.summary['exp(coef)'][1, 'x']:.2f}" in cpkit.regression_table(pooled).to_string()


@pytest.mark.parametrize("count", [2, M])
def test_joint_tests_are_li_raghunathan_and_rubins(fits, count):
    pooled, terms = cpkit.pool(fits[:count]), [(1, "x"), (2, "x"), (1, "g"), (2, "g")]
    estimates = np.array([f.params_[terms] for f in fits[:count]])
    covariance = np.mean([f.variance_matrix_.loc[terms, terms] for f in fits[:count]], axis=0)
    tests = [
        (pooled.wald_test(terms[:3], null=0.1), np.eye(4)[:3], 0.1),
        (pooled.equal_effects_test(["x", "g"]), np.array([[1, -1, 0, 0], [0, 0, 1, -1]]), 0),
    ]
    for result, contrasts, null in tests:
        k, values = len(contrasts), estimates @ contrasts.T - null
        inverse, t = np.linalg.inv(contrasts @ covariance @ contrasts.T), k * (count - 1)
        r = (1 + 1 / count) * np.trace(np.cov(values.T) @ inverse) / k
        f = values.mean(axis=0) @ inverse @ values.mean(axis=0) / (k * (1 + r))
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
        assert_allclose(
            [result.test_statistic, result.df, result.p_value], [k * f, df, stats.f.sf(f, k, df)], rtol=1e-7
        )


@pytest.mark.slow_after_first
def test_curves_are_pooled_on_the_scale_of_their_intervals(fits):
    pooled = cpkit.pool(fits)
    if isinstance(fits[0], cpkit.HorizonRegressionFitter):
        with pytest.raises(ValueError, match="has no curves"):
            pooled.cif(Z0, 1)
        return
    risks, errors = np.transpose([f.cif(Z0, 1).at(TIMES)[["estimate", "se"]] for f in fits], (2, 0, 1))
    centre, error, df = rubin(np.log(-np.log(risks)), (errors / (risks * np.log(risks))) ** 2)
    expected = np.exp(-np.exp(centre + np.outer([0, 1, -1], stats.t.ppf(0.975, df) * error)))
    assert_allclose(pooled.cif(Z0, 1).at(TIMES)[["estimate", "lower", "upper"]].T, expected, rtol=1e-7)
    hazards = np.array([f.cumulative_hazard(Z0, 2).at(TIMES).estimate for f in fits])
    assert_allclose(pooled.cumulative_hazard(Z0, 2).at(TIMES).estimate, stats.gmean(hazards))
    assert not pooled.cif(Z0, 1).at(0).any(axis=None) and not pooled.cif(Z0, 1).at().isna().any(axis=None)


def test_derived_curves_are_pooled_plainly():
    differences = [f.cif(Z0, 1) - f.cif({"x": -0.5, "g": 1}, 1) for f in fitted("cox", small_sample=False)]
    values, errors = np.transpose([curve.at(TIMES)[["estimate", "se"]] for curve in differences], (2, 0, 1))
    pooled = cpkit.pool(differences)
    assert_allclose(pooled.at(TIMES[::-1])[["estimate", "se"]][::-1].T, rubin(values, errors**2)[:2])
    assert pooled.plot().collections
    with pytest.raises(AttributeError, match="no band"):
        pooled.band()
    with pytest.raises(ValueError, match="Curves 0 and 1 cannot be pooled"):
        cpkit.pool([differences[0], differences[1].integrate()])


@pytest.mark.parametrize("kind", KINDS)
def test_fits_that_are_alike_pool_to_that_fit_with_a_warning(kind):
    first, second = fitted(kind, [WHOLE] * 2)
    with pytest.warns(CpkitWarning, match="Every fit is the same"):
        pooled = cpkit.pool([first, second])
    assert_allclose(pooled.summary, first.summary, rtol=1e-6)
    for test in (
        lambda f: f.wald_test(["x", "g"]),
        lambda f: f.wald_test((1, "x")),
        lambda f: f.equal_effects_test("x"),
    ):
        assert_allclose(test(pooled).summary, test(first).summary, rtol=1e-6)
    if kind != "horizon":
        ours, its = (f.cif(Z0, 2, start_time=0.1).at(TIMES) for f in (pooled, first))
        assert_allclose(ours, its, rtol=1e-6)


def test_one_fitter_used_for_every_data_set_is_noticed():
    fitter = make("cox")
    with pytest.warns(CpkitWarning, match="make a new fitter"):
        cpkit.pool([fit("cox", df, fitter, formula="x") for df in IMPUTED])


def test_it_prints_plots_and_pickles_and_outlives_a_refit(capsys):
    fits = fitted("cox")
    pooled = cpkit.pool(iter(fits))
    before = pooled.cif(cause=1).at(TIMES)
    fits[0].fit(WHOLE, formula="a")
    pooled = pickle.loads(pickle.dumps(pooled))
    assert_allclose(pickle.loads(pickle.dumps(pooled.cif(cause=1))).at(TIMES), before)
    pooled.print_summary()
    text = capsys.readouterr().out
    assert "Rubin's rules" in text and "pooled over 5" in text and "log-likelihood" not in text
    assert "pooled over 5" in repr(pooled) and "pooled over 5" in pooled._repr_html_()
    assert pooled.plot(hazard_ratios=True).get_xlabel().startswith("Hazard ratio")


def test_terms_are_matched_by_name():
    fits = fitted("cox")
    turned = [*fits[:2], *fitted("cox", IMPUTED[2:], "g + x")]
    assert_allclose(cpkit.pool(turned).summary, cpkit.pool(fits).summary, rtol=1e-6)


def test_a_coefficient_that_diverges_in_one_data_set_is_not_estimable():
    spared = IMPUTED[0].assign(g=WHOLE.g * WHOLE.event.isin([0, 1]))
    with pytest.warns(ConvergenceWarning):
        fits = fitted("cox", [IMPUTED[1], spared])
    with pytest.warns(CpkitWarning, match="not estimable"):
        pooled = cpkit.pool(fits)
    assert list(pooled.summary.index[pooled.summary.p.isna()]) == [(2, "g")]
    with pytest.warns(CpkitWarning, match="not estimable"):
        assert np.isnan(pooled.wald_test("g").p_value)


@pytest.mark.parametrize("term", ["bs(x, df=4)", "cr(x, df=3)", "poly(x, 2)", "scale(x)", "center(x):g"])
def test_a_transform_that_learnt_from_imputed_values_is_refused(term):
    with pytest.raises(ValueError, match="learnt other knots"):
        cpkit.pool(fitted("cox", IMPUTED[:2], term))


@pytest.mark.parametrize("formula", ["bs(x, knots=[0], degree=2, lower_bound=-5, upper_bound=5)", "x + poly(a, 2)"])
def test_a_fixed_transform_or_one_of_a_whole_column_is_pooled(formula):
    assert cpkit.pool(fitted("cox", [IMPUTED[0], IMPUTED[1][::-1]], formula)).summary.p.notna().all()


def levels(*names):
    return IMPUTED[1].assign(g=np.array(names)[WHOLE.g])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: fitted("fine-gray", [levels("a", "z")])[0], "the other a FineGrayFitter"),
        (lambda: fitted("cox", [levels("a", "z")], ties="breslow")[0], "ties is 'efron' in one and 'breslow'"),
        (lambda: fitted("cox", [levels("a", "z")], "x")[0], r"only one has the terms \(1, 'g\[T.z\]'\)"),
        (lambda: fitted("cox", [levels("b", "z")])[0], "levels of 'g'"),
        (lambda: fitted("cox", [levels("a", "z")[1:]])[0], "200 and 199 rows"),
        (lambda: fitted("cox", [levels("a", "z").eval("time = 2 * time")])[0], "times differ"),
        (lambda: fitted("cox", [levels("a", "z").eval("event = 2 * event")])[0], "list of causes"),
        (lambda: fit("cox", levels("a", "z"), formula="x + g", strata="site"), "strata"),
        (lambda: fit("cox", levels("a", "z"), formula="x + g", cause_offset={1: 1}), "cause offset"),
    ],
)
def test_fits_that_do_not_match_are_refused(other, message):
    with pytest.raises(ValueError, match=f"Fits 0 and 1 cannot be pooled.*{message}"):
        cpkit.pool([*fitted("cox", [levels("a", "z")]), other()])


def test_what_is_not_a_list_of_fits_is_refused():
    (model,), curve = fitted("cox", [WHOLE]), cpkit.ImputedAalenJohansenFitter().fit(WHOLE.time, WHOLE.event, 1)
    for given, error, message in [
        ([model], ValueError, "at least two"),
        (model, TypeError, "a list of fits"),
        ([curve, curve], TypeError, "pool their curves"),
        (IMPUTED, TypeError, "given a DataFrame"),
        ([model, make("cox")], NotFittedError, "fit first"),
    ]:
        with pytest.raises(error, match=message):
            cpkit.pool(given)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("column", [WHOLE.x, WHOLE.g.map({0: "a", 1: "b"})], ids=["number", "category"])
def test_the_error_for_a_missing_covariate_points_here(kind, column):
    with pytest.raises(ValueError, match=r"'x' is missing.*cpkit\.pool"):
        fitted(kind, [WHOLE.assign(x=column.mask(WHOLE.index == 3))])
    with pytest.raises(ValueError, match=r"'time' is missing|'lower' is missing") as error:
        fitted(kind, [WHOLE.assign(time=WHOLE.time.mask(WHOLE.index == 3))])
    assert "pool" not in str(error.value)


def groups(df, adjustment=None, **options):
    return cpkit.GroupIncidenceFitter(adjustment=adjustment).fit(df, group_col="g", **options)


def aalen_johansen(df, **options):
    return cpkit.ImputedAalenJohansenFitter().fit(df.time, df.event, 1, auxiliary=df.x, **options)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", [*REGRESSIONS, "groups", "aalen-johansen"])
def test_curves_that_repeat_are_noticed(kind):
    def curves(frames):
        if kind == "groups":
            return [groups(df, "weighting", formula="x").contrast(1, 1) for df in frames]
        if kind == "aalen-johansen":
            return [aalen_johansen(df).cif(1) for df in frames]
        return [model.cif(Z0, 1) for model in fitted(kind, frames)]

    first, twin, other = curves([IMPUTED[0], IMPUTED[0], IMPUTED[1]])
    cpkit.pool([first, twin, other])  # two data sets may be imputed alike by chance
    with pytest.warns(CpkitWarning, match="same fit is given more than once"):
        cpkit.pool([first * 1, other * 1, pickle.loads(pickle.dumps(first)) * 1])
    with pytest.warns(CpkitWarning, match="Every curve is the same"):
        cpkit.pool([first, twin])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", REGRESSIONS)
def test_curves_of_other_profiles_or_models_are_refused(kind):
    first, second = fitted(kind, IMPUTED[:2])
    (smaller,) = fitted(kind, IMPUTED[1:2], "g")
    cpkit.pool([first.cif(Z0, 1), second.cif({"g": 1.0, "x": 0.5, "unused": 3}, 1)])
    other = {"x": 0.5, "g": 0}
    for curves, message in [
        ([first.cif(Z0, 1), second.cif(other, 1)], "the profile is"),
        ([first.cif(cause=1), second.cif(cause=1)], "the profile is"),
        ([first.cif(Z0, 1) - first.cif(other, 1), second.cif(other, 1) - second.cif(Z0, 1)], "first curve of the diff"),
        ([first.cif(Z0, 1) * 100, second.cif(Z0, 1) * 1000], "the list of steps"),
        ([first.cif(Z0, 1), smaller.cif(Z0, 1)], "the list of terms"),
        ([first.cif(Z0, 1), second.marginal_cif(WHOLE, 1, population="fixed")], "the profile is"),
        ([first.cif(Z0, 1), aalen_johansen(WHOLE).cif(1)], "the fitter is"),
    ]:
        with pytest.raises(ValueError, match=f"Curves 0 and 1 cannot be pooled.*{message}"):
            cpkit.pool(curves)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({}, "adjustment is 'weighting' in one and None"),
        ({"adjustment": "weighting", "formula": "x", "target": "overlap"}, "target is"),
        ({"adjustment": "weighting", "formula": "x + a"}, "confounders"),
        ({"adjustment": "weighting", "formula": "x", "cause_offset": {1: 1}}, "cause offset"),
    ],
)
def test_groups_of_other_adjustments_or_targets_are_refused(other, message):
    fits = groups(IMPUTED[0], "weighting", formula="x"), groups(IMPUTED[1], **other)
    for curve in (lambda f: f.cif(0, 1), lambda f: f.contrast(1, 1, "ratio"), lambda f: f.contrast(1, 1, "time-lost")):
        with pytest.raises(ValueError, match=message):
            cpkit.pool(map(curve, fits))


@pytest.mark.slow_after_first
def test_many_predictions_are_the_pooled_curves_and_can_be_exported(fits):
    pooled = cpkit.pool(fits)
    rows = WHOLE.iloc[[5, 2]]
    is_horizon = isinstance(fits[0], cpkit.HorizonRegressionFitter)
    times = [0.8] if is_horizon else TIMES[::-1]
    table = pooled.predict_cumulative_incidence(rows, times, cause=1)
    assert table.index.tolist() == times
    assert table.columns.tolist() == [5, 2]

    each = np.array([fit.predict_cumulative_incidence(rows, times, cause=1) for fit in fits])
    assert_allclose(table, np.exp(-np.exp(np.log(-np.log(each)).mean(axis=0))))
    if not is_horizon:
        assert_allclose(table[2], pooled.cif(rows.loc[2], 1).at(times).estimate)

        model = pooled.export(times)
        assert_allclose(model.predict_cumulative_incidence(rows, times, cause=1), table, atol=0.001)
        assert_allclose(model.coefficients["coef"].groupby(["cause", "covariate"], sort=False).mean(), pooled.params_)
