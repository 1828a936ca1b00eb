"""RiskEstimator in scikit-learn's pipelines and searches."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

import cpkit
from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.sklearn import RiskEstimator
from tests.helpers.samples import cohort

DF = cohort(300, tied=False).set_axis(np.arange(300)[::-1])
X, Y = DF[["x", "g", "a"]], DF[["time", "event"]]


def estimator(fitter=None, **fit_options):
    return RiskEstimator(fitter or MissingCauseCoxFitter(), time=1, cause=1, fit_options=fit_options or None)


@pytest.mark.parametrize(
    ("covariates", "outcome"),
    [
        (X, Y),
        (X.to_numpy(), Y.to_records(index=False)),
        (X.reset_index(drop=True), Y.to_numpy()),
        (X, Y.set_axis(["years", "why"], axis=1).astype({"why": "Int64"})),
    ],
)
def test_frames_and_arrays_give_the_fitters_risks_and_validates_score(covariates, outcome):
    fit = MissingCauseCoxFitter().fit(X.join(Y))
    model = pickle.loads(pickle.dumps(estimator().fit(covariates, outcome)))
    assert_allclose(model.predict(covariates), fit.predict_cumulative_incidence(X, 1, cause=1).iloc[0])
    result = cpkit.validate(fit, DF, times=1, cause=1, cause_formula="time + log(time) + x + g + a")
    assert model.score(covariates, outcome) == pytest.approx(-result.summary.estimate.iloc[0])


def test_every_candidate_meets_the_same_shares_and_weights():
    covariates = X.assign(w=DF.w, note=[f"row {number}" for number in range(300)])
    fitters = [MissingCauseCoxFitter(penalizer=1), FineGrayFitter(), cpkit.HorizonRegressionFitter(horizon=1)]
    for fitter, formula in zip(fitters, ["x + g", "a", "x"]):
        model = estimator(fitter, formula=formula, weights_col="w").fit(covariates, Y)
        options = {"cause_formula": "time + log(time) + x + g + a", "weights_col": "w"}
        result = cpkit.validate(model.predict(covariates), DF, times=1, cause=1, **options)
        assert model.score(covariates, Y) == pytest.approx(-result.summary.estimate.iloc[0])


@pytest.mark.slow
def test_a_search_over_a_pipeline_refits_the_best():
    gaps = X.assign(x=X.x.mask(X.index % 9 == 0))
    fitter = MissingCauseCoxFitter(l1_ratio=1)
    pipeline = make_pipeline(SimpleImputer(), StandardScaler(), estimator(fitter))
    search = GridSearchCV(pipeline, {"riskestimator__fitter__penalizer": np.array([0.01, 5])}, cv=2).fit(gaps, Y)
    assert search.best_estimator_[-1].fitter_.penalizer == 0.01
    assert search.predict(gaps).shape == (300,)
    assert fitter.penalizer == 0
    assert not hasattr(fitter, "params_")


@pytest.mark.slow
def test_cross_validation_with_sparse_columns_and_text_labels():
    labelled = Y.assign(event=Y.event.map({0: "alive", 1: "cancer", 2: "other"}).fillna("?"))
    encoder = make_column_transformer((OneHotEncoder(drop="first"), ["region"]), sparse_threshold=1)
    options = {"censored": "alive", "unknown": "?"}
    pipeline = make_pipeline(encoder, RiskEstimator(FineGrayFitter(), time=1, cause="cancer", fit_options=options))
    expected = cross_val_score(estimator(FineGrayFitter()), pd.get_dummies(DF.region, drop_first=True), Y, cv=2)
    assert_allclose(cross_val_score(pipeline, DF, labelled, cv=2), expected)
    assert cross_val_predict(estimator(), X, Y.to_records(index=False), cv=2).shape == (300,)


@pytest.mark.parametrize("outcome", [Y.time, Y[["time"]], DF[["time", "event", "w"]], Y[:10], None, Y.to_numpy().T])
def test_a_y_of_the_wrong_shape_is_refused(outcome):
    with pytest.raises(ValueError, match=r"y must be .* two columns, the duration and then the event.* shape"):
        estimator().fit(X, outcome)


def test_other_mistakes_are_named():
    for call, message in [
        (lambda: estimator().fit(X, pd.DataFrame({"died": Y.event > 0, "time": Y.time})), "Change their order"),
        (lambda: estimator().fit(DF, Y), "Drop the outcome from X"),
        (lambda: estimator().fit(X.x, Y), "rows by columns"),
        (lambda: estimator(event_col="g").fit(X, Y), "cannot hold 'event_col'"),
        (lambda: estimator().set_params(time=[1, 2]).fit(X, Y), "one positive number"),
        (lambda: estimator().set_params(cause=7).fit(X, Y), "7"),
        (lambda: estimator().fit(X, Y).predict(X[["a", "g", "x"]]), "same order"),
        (lambda: estimator().set_params(fitter__penalizer=-1), "not negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotFittedError):
        estimator().predict(X)


@pytest.mark.parametrize("fitter", [MissingCauseCoxFitter(), cpkit.ImputedAalenJohansenFitter()])
def test_a_fitter_answers_scikit_learns_questions(fitter):
    assert get_tags(fitter).estimator_type is None
    with pytest.raises(NotFittedError):
        check_is_fitted(fitter)
    check_is_fitted(estimator(fitter).fit(X, Y).fitter_)


@pytest.mark.slow
def test_scikit_learn_is_imported_only_when_it_is_asked_for():
    script = "import sys, cpkit; assert 'sklearn' not in sys.modules; cpkit.sklearn.RiskEstimator"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert not hasattr(cpkit, "scikit")
