"""In a penalised fit, a default model for the unknown causes takes a ridge if it has too many terms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpkit
from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.constants import RIDGE_PRIOR_VARIANCE
from tests.helpers.samples import cohort

NOISE = pd.DataFrame(np.random.default_rng(1).normal(size=(120, 130))).add_prefix("n")
DF = cohort(120, n_causes=3, tied=False).join(NOISE)
TERMS = ["x", *NOISE]


def fit(df=DF, kind=MissingCauseCoxFitter, settings=None, **options):
    return kind(penalizer=0.1, l1_ratio=0.5, **settings or {}).fit(df, formula=TERMS, **options)


def test_the_shares_are_those_of_a_plain_ridge_with_a_coefficient_for_every_cause():
    failures = DF[DF.event != 0]
    raw = np.column_stack([failures.time, np.log(failures.time), failures[TERMS]])
    x = (raw - raw.mean(axis=0)) / raw.std(axis=0)
    known = failures.event.notna().to_numpy()
    model = fit()

    # Each cause's coefficients, less their mean over the causes, balance its score.
    against_last = model.cause_model_.params_.to_numpy().reshape(2, -1)
    slopes = np.vstack([against_last[:, 1:], np.zeros(x.shape[1])])
    odds = np.exp(np.r_[against_last[:, 0], 0] + raw @ slopes.T)
    chances = odds / odds.sum(axis=1, keepdims=True)
    residuals = (failures.event.to_numpy()[:, None] == [1, 2, 3]) - chances
    ridge = 2 * np.r_[1, 1, np.full(len(TERMS), len(TERMS))] / RIDGE_PRIOR_VARIANCE
    assert_allclose(residuals[known].T @ x[known], ridge * (slopes - slopes.mean(axis=0)) * raw.std(axis=0), atol=1e-6)
    assert_allclose(residuals[known].sum(axis=0), 0, atol=1e-6)
    assert_allclose(model.cause_probabilities_[~known], chances[~known], atol=1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("kind", "settings", "options"),
    [
        (FineGrayFitter, {}, {"strata": "site", "weights_col": "w", "cluster_col": "clinic"}),
        (MissingCauseCoxFitter, {}, {"strata": "site", "entry_col": "entry", "cause_model": "flexible"}),
        (MissingCauseCoxFitter, {"method": "aipw"}, {}),
        (MissingCauseCoxFitter, {"method": "ipw"}, {"auxiliary": "a"}),
        (MissingCauseCoxFitter, {"method": "imputation"}, {}),
        (MissingCauseCoxFitter, {}, {"misclassification": pd.DataFrame(5 + 90 * np.eye(3), [1, 2, 3], [1, 2, 3])}),
    ],
)
def test_more_terms_than_rows_need_no_warning(kind, settings, options):
    model = pickle.loads(pickle.dumps(fit(DF, kind, settings, **options)))
    assert 0 < np.count_nonzero(model.params_) < 100
    assert np.isfinite(model.score(DF))
    assert np.isfinite(model.cif(cause=1).at(0.5)["estimate"]).all()


@pytest.mark.slow
def test_frequencies_repeat_rows_and_sampling_weights_have_no_unit():
    repeated = fit(DF.loc[DF.index.repeat(DF["count"])])
    assert_allclose(fit(weights_col="count", weight_type="frequency").params_, repeated.params_, atol=1e-7)
    assert_allclose(*(fit(DF.assign(w=unit * DF.w), weights_col="w").params_ for unit in (1, 77)), atol=1e-7)


def test_it_is_named_and_has_no_inference(capsys):
    model = fit()
    model.print_summary()
    assert "a ridge on 133 terms" in capsys.readouterr().out
    assert model.cause_model_.summary.drop(columns=["coef", "exp(coef)", "cmp to"]).isna().all().all()
    with pytest.raises(ValueError, match="took a ridge, and has no test"):
        model.check_cause_model()


def test_few_terms_or_a_formula_take_no_ridge():
    df = cohort(200)
    plain = MissingCauseCoxFitter().fit(df, formula="x + g")
    assert_allclose(MissingCauseCoxFitter(penalizer=1).fit(df, formula="x + g").process_.shares, plain.process_.shares)
    plain = MissingCauseCoxFitter().fit(DF, formula="x", cause_formula="x")
    assert_allclose(fit(cause_formula="x").process_.shares, plain.process_.shares)


@pytest.mark.slow
def test_a_search_can_score_a_fold_with_more_columns_than_failures():
    estimator = cpkit.sklearn.RiskEstimator(MissingCauseCoxFitter(penalizer=0.1), time=1, cause=1)
    X, y = DF[TERMS], DF[["time", "event"]]
    overfitted = estimator.fit(X[:80], y[:80]).score(X[80:], y[80:])
    assert overfitted < estimator.set_params(fitter__penalizer=10).fit(X[:80], y[:80]).score(X[80:], y[80:]) < 0
