"""Every estimate and variance of the Cox and Fine–Gray fitters, against the plain weighted estimators."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.exceptions import collected_warnings
from tests.helpers.regressions import EVERYTHING, FIRST_STAGE, TIMES, fitted
from tests.helpers.samples import Z0
from tests.plain import regression
from tests.plain.derivative import log_weight_derivative, sandwich
from tests.plain.first_stage import class_probabilities, shares_and_weights

Cox = MissingCauseCoxFitter
INTERACTIONS = {"time_interactions": {"x": "t", "g": "t + I(t**2)"}}
CASES = {
    "cox": (Cox(), {}, {}),
    "cox untied": (Cox(), {}, {"tied": False, "n": 50}),
    "cox complete": (Cox(), {}, {"unknown": 0}),
    "cox breslow plug-in": (Cox(ties="breslow", cif_method="plug-in"), {}, {}),
    "cox product-limit": (Cox(cif_method="product-limit"), {"entry_col": "entry"}, {}),
    "cox three causes": (Cox(), {"cause_offset": {2: 0.7}}, {"n_causes": 3}),
    "cox frequencies": (Cox(), {"weights_col": "count", "weight_type": "frequency"}, {"n": 50}),
    "cox frequencies in clusters": (
        Cox(),
        {"weights_col": "count", "weight_type": "frequency", "cluster_col": "clinic"},
        {"n": 50},
    ),
    "cox everything": (Cox(), EVERYTHING | {"entry_col": "entry", "eligible_col": "traced"}, {}),
    "aipw": (Cox(method="aipw"), {}, {"n_causes": 3}),
    "aipw everything": (Cox(method="aipw"), EVERYTHING | {"entry_col": "entry", "eligible_col": "traced"}, {}),
    "ipw": (Cox(method="ipw"), {"weights_col": "count", "weight_type": "frequency"}, {"n": 50}),
    "ipw everything": (Cox(method="ipw"), EVERYTHING | {"entry_col": "entry", "eligible_col": "traced"}, {}),
    "complete cases": (Cox(method="complete-case"), {"entry_col": "entry"}, {}),
    "cox interactions": (Cox(), EVERYTHING | INTERACTIONS | {"entry_col": "entry"}, {}),
    "ipw interactions": (Cox(method="ipw"), {"time_interactions": {"x": "t"}}, {}),
    "fine-gray": (FineGrayFitter(), {}, {}),
    "fine-gray late": (FineGrayFitter(), {"entry_col": "entry"}, {}),
    "fine-gray late untied": (FineGrayFitter(), {"entry_col": "entry", "censoring_strata": "g"}, {"tied": False}),
    "fine-gray late everything": (FineGrayFitter(), EVERYTHING | INTERACTIONS | {"entry_col": "entry"}, {}),
    "fine-gray untied": (FineGrayFitter(), {}, {"tied": False, "n": 50}),
    "fine-gray complete": (FineGrayFitter(), {"weights_col": "count", "weight_type": "frequency"}, {"unknown": 0}),
    "fine-gray three causes": (FineGrayFitter(), {"cause_offset": {1: -0.5}}, {"n_causes": 3}),
    "fine-gray everything": (FineGrayFitter(), EVERYTHING | {"censoring_strata": "region"}, {}),
    "fine-gray nested groups": (FineGrayFitter(), {"strata": "site", "censoring_strata": "site"}, {}),
    "fine-gray strata": (FineGrayFitter(), {"strata": "site"}, {}),
    "censoring-complete": (FineGrayFitter(), EVERYTHING | {"censoring_time_col": "closing"}, {}),
    "fine-gray interactions": (FineGrayFitter(), EVERYTHING | INTERACTIONS | {"censoring_strata": "region"}, {}),
    "censoring-complete interactions": (FineGrayFitter(), INTERACTIONS | {"censoring_time_col": "closing"}, {}),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", CASES)
def test_estimates_and_variances(case):
    fitter, options, data = CASES[case]
    model, plain = fitted(fitter, options, **{"n": 50} | data)  # the derivative's cost grows faster than n²
    with collected_warnings():  # separate Fine–Gray models may sum above 1
        curves = [make(Z0, cause) for make in (model.cumulative_hazard, model.cif) for cause in model.causes_]
        predicted = [
            predict(Z0, TIMES) for predict in (model.predict_cumulative_hazard, model.predict_cumulative_incidence)
        ]
        curves.append(curves[len(model.causes_)].integrate())
        tables, size = [curve.at(TIMES) for curve in curves], len(model.params_)
    expected, derivative = plain.estimates(plain.weights), log_weight_derivative(plain.estimates, plain.weights)
    covariance, close = plain.covariance(derivative), {"rtol": 1e-6, "atol": 1e-9}

    assert_allclose(np.concatenate([model.params_, *(table.estimate for table in tables)]), expected, **close)
    assert_allclose(
        np.concatenate([table.to_numpy().T.ravel() for table in predicted]), expected[size : -len(TIMES)], **close
    )
    assert_allclose(model.variance_matrix_, covariance[:size, :size], **close)
    assert_allclose(np.concatenate([table.se for table in tables]), np.sqrt(np.diag(covariance))[size:], **close)
    assert_allclose(model.influence_.to_array(), derivative[:, :size], rtol=1e-6, atol=1e-8)

    first = slice(size + len(TIMES) * len(model.causes_), size + len(TIMES) * (len(model.causes_) + 1))
    influence = curves[len(model.causes_)].influence.at(TIMES)
    assert_allclose(influence.to_array(), derivative[:, first], **close)
    assert_allclose(influence.covariance(), covariance[first, first], **close)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", ["cox everything", "aipw", "fine-gray everything"])
def test_score_test(case):
    fitter = copy.copy(CASES[case][0])
    fitter.small_sample = False
    model, plain = fitted(fitter, CASES[case][1], **CASES[case][2])

    def score(weights):
        return np.concatenate([likelihood.equations(np.zeros(2))[0] for likelihood, *_ in plain.likelihoods(weights)])

    value, covariance = score(plain.weights), plain.covariance(log_weight_derivative(score, plain.weights))
    assert model.score_test().test_statistic == pytest.approx(value @ np.linalg.solve(covariance, value))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", ["cox everything", "ipw", "fine-gray everything"])
def test_proportional_hazards_test(case):
    model, plain = fitted(*CASES[case][:2], **CASES[case][2])

    def score(weights):
        extended = plain.likelihoods(weights, lambda times, covariates: covariates * times[:, None, None])
        pairs = zip(plain.likelihoods(weights), extended)
        return np.concatenate([wide[0].equations(np.r_[narrow[0].fit(), 0, 0])[0][2:] for narrow, wide in pairs])

    variance = np.diag(plain.covariance(log_weight_derivative(score, plain.weights)))
    result = model.check_assumptions(plain.df, advice=False, time_transform="identity")
    assert_allclose(result.summary.test_statistic, score(plain.weights) ** 2 / variance, rtol=1e-6)


@pytest.mark.parametrize(("n_causes", "strata"), [(2, None), (3, None), (3, "site")])
def test_cause_model_residuals_and_their_null_distribution(n_causes, strata):
    fitter = Cox(small_sample=False)
    model, plain = fitted(fitter, EVERYTHING | {"eligible_col": "traced", "strata": strata}, n_causes=n_causes)
    df = plain.df
    known = (df.event.to_numpy()[:, None] == np.arange(1, n_causes + 1)) * df.traced.to_numpy()[:, None] * 1.0
    times = np.unique(df.time[known.any(axis=1)])

    def process(weights):
        residuals = known[:, 0] - known.sum(axis=1) * class_probabilities(plain.design, known, weights)[:, 0]
        return (weights * residuals) @ (df.time.to_numpy()[:, None] <= times)

    check = model.check_cause_model(n_draws=20_000)
    assert_allclose(check.residuals[1], process(plain.weights) / df.w.sum(), atol=1e-10)
    derivative = log_weight_derivative(process, plain.weights)
    multipliers = np.random.default_rng(1).normal(size=(20_000, 15))[:, df.clinic]
    suprema = np.abs(multipliers @ derivative).max(axis=1)
    assert check._limits[0] == pytest.approx(np.quantile(suprema, 0.95) / df.w.sum(), rel=0.025)
    if strata is None:
        expected = np.mean(suprema >= np.abs(process(plain.weights)).max())
        assert check.summary.p[1] == pytest.approx(expected, abs=0.02)  # four Monte Carlo errors


def test_first_stage_summary():
    model, plain = fitted(Cox(method="aipw"), {"weights_col": "w"})
    event = plain.data.event
    outcomes = {
        "cause_model_": np.column_stack([event == 1, event == 2]),
        "missingness_model_": np.column_stack([event > 0, np.isnan(event)]),
    }
    for name, indicators in outcomes.items():

        def coefficients(weights, indicators=indicators):
            first, second = class_probabilities(plain.design, indicators * 1.0, weights).T
            return np.linalg.pinv(plain.design) @ np.log(first / second)

        summary = getattr(model, name).summary
        assert_allclose(summary["coef"], coefficients(plain.weights), rtol=1e-7)
        assert_allclose(summary["se(coef)"] ** 2, np.diag(sandwich(log_weight_derivative(coefficients, plain.weights))))


def test_imputation_variance_holds_the_draws_fixed_and_lets_their_probabilities_move():
    model, plain = fitted(Cox(method="imputation", n_imputations=3), {"cause_formula": FIRST_STAGE})
    data, drawn = plain.data, model.process_.shares
    noise = drawn - shares_and_weights(data.event, plain.design, plain.weights)[0]
    times = np.unique(data.time[data.event != 0])
    leaving, at_risk = times[:, None] == data.time, times[:, None] <= data.time

    def coefficients(weights):
        share = (shares_and_weights(data.event, plain.design, weights)[0] + noise)[:, 0]
        tied = np.maximum((leaving * (drawn[:, 0] != 0)).sum(axis=1), 1)
        covariates = plain.covariates(times, plain.df.x, plain.df.g)
        return regression.PartialLikelihood(at_risk * weights, leaving * weights * share, covariates, tied).fit()

    assert set(np.round(3 * drawn.ravel(), 9)) == {0, 1, 2, 3}
    assert_allclose(model.params_[1], coefficients(plain.weights))
    assert_allclose(model.variance_matrix_.loc[1, 1], sandwich(log_weight_derivative(coefficients, plain.weights)))
