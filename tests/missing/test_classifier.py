"""A scikit-learn classifier as the cause model."""

import copy
import pickle
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import cpkit
from cpkit import FineGrayFitter, HorizonRegressionFitter, ImputedAalenJohansenFitter, statistics
from cpkit import MissingCauseCoxFitter as Cox
from cpkit.exceptions import CpkitWarning, collected_warnings
from cpkit.fitting.refit import Refit
from tests.helpers import regressions
from tests.helpers.samples import Z0, cohort, split
from tests.plain.derivative import log_weight_derivative

DF = cohort(200)
OPTIONS = {"formula": "x + g", "auxiliary": "a", "cause_model": LogisticRegression()}
TREE = DecisionTreeClassifier(min_samples_leaf=30, max_features=3)


class Spy(ClassifierMixin, BaseEstimator):
    """It learns nothing, and notes the inputs that it is trained on and those that it is then asked about."""

    calls: ClassVar[list] = []

    def fit(self, X, y, sample_weight=None):
        self.trained_on_ = X
        self.weights_ = sample_weight
        return self

    def predict_proba(self, X):
        Spy.calls.append((self.trained_on_, X, self.weights_))
        return np.tile([0.6, 0.4], (len(X), 1))


@pytest.fixture
def calls():
    Spy.calls.clear()
    return Spy.calls


def autopsies(n=4000):
    """Two answers tell the cause only together, and together decide whether it is known."""
    rng = np.random.default_rng(0)
    x, first = rng.normal(size=n), rng.integers(2, size=n)
    times = np.array([rng.uniform(0, 4, n), rng.exponential(3 * np.exp(-0.5 * x)), rng.exponential(3, n)])
    event = times.argmin(axis=0)
    agree = rng.random(n) < np.where(event == 1, 0.9, 0.1)
    full = pd.DataFrame({"time": times.min(axis=0), "event": event, "x": x, "p": first, "q": first == agree})
    return full, full.assign(event=full.event.mask((event > 0) & (rng.random(n) < expit(2 * agree - 1.5))))


@pytest.mark.slow
def test_trees_find_what_a_linear_model_cannot():
    def risks(df, **options):
        fitters = [Cox(), FineGrayFitter(), HorizonRegressionFitter(horizon=2)]
        fits = [fitter.fit(df, auxiliary=["p", "q"], **options) for fitter in fitters]
        crude = ImputedAalenJohansenFitter().fit(df.time, df.event, auxiliary=df[["p", "q"]], **options)
        found = [np.ravel(fit.predict_cumulative_incidence({"x": 0}, 2, cause=1))[0] for fit in fits]
        return np.array([*found, crude.cif(1).at(2).estimate.item()])

    full, hidden = autopsies()
    right = risks(full)
    by_trees = risks(hidden, cause_model=DecisionTreeClassifier(), cause_formula="p + q")
    assert abs(by_trees - right).max() < 0.02 < 0.04 < abs(risks(hidden, cause_model="linear") - right).min()


def test_the_shares_are_augmented_and_only_the_eligible_have_them():
    model = Cox().fit(DF, formula="x", eligible_col="traced", cause_model=Spy())
    event = DF[["event"]].to_numpy()
    observed = 1.0 * (event == [1, 2])
    p = np.array([0.6, 0.4])
    augmented = p + (event > 0) / 0.6 * (observed - p)
    assert_allclose(model.process_.shares, np.where((event != 0) & DF[["traced"]], augmented, observed))
    assert_allclose(model.cause_probabilities_, np.where(np.isnan(event), p, observed)[DF.event != 0])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("fitter", [Cox(), FineGrayFitter()])
def test_the_variance_is_the_weight_derivative_with_the_shares_held(fitter, monkeypatch):
    df, options = cohort(90), {"weights_col": "w", "cluster_col": "clinic"}
    with collected_warnings():
        model = fitter.fit(df, **OPTIONS, **options)
        lost = model.cif(Z0, 1).integrate().at(regressions.TIMES)
    monkeypatch.setattr(regressions, "shares_and_weights", lambda event, design, w, *_: (model.process_.shares, w))
    plain = regressions.Plain(df, fitter, options)
    by_clinic = log_weight_derivative(lambda factors: plain.estimates(plain.weights * factors[df.clinic]), np.ones(15))
    variances = (by_clinic**2).sum(axis=0)
    assert_allclose(model.params_, plain.estimates(plain.weights)[:4], rtol=1e-6)
    assert_allclose(np.r_[model.standard_errors_, lost.se] ** 2, np.r_[variances[:4], variances[-4:]], 1e-6, 1e-14)


def test_the_score_test_allows_for_the_unknown_causes():
    model = Cox().fit(cohort(1500, unknown=0.45, tied=False), formula="x", cause_model=Spy())
    assert model.score_test(cause=1).test_statistic == pytest.approx(model.summary.z[1, "x"] ** 2, rel=0.15)


@pytest.mark.parametrize("unit", ["cluster_col", "strata"])
def test_no_cluster_or_matched_set_is_predicted_by_a_classifier_that_saw_it(unit, calls):
    Cox().fit(DF, formula="x", cause_formula="clinic", cause_model=Spy(), **{unit: "clinic"})
    assert len(calls) == 10 and sum(len(asked) for _, asked, _ in calls) == 2 * (DF.event != 0).sum()
    assert all(list(asked) == ["clinic"] and set(asked.clinic).isdisjoint(seen.clinic) for seen, asked, _ in calls)


def test_a_bootstrap_keeps_the_copies_of_a_row_in_one_fold(calls):
    cpkit.bootstrap(Cox().fit(DF, formula="x", cause_model=Spy()), DF, n_bootstrap=2)
    crude = ImputedAalenJohansenFitter().fit(DF.time, DF.event, auxiliary=DF.x, cause_model=Spy())
    cpkit.bootstrap(crude, DF, lambda fit: fit.predict(1), n_bootstrap=2)
    assert all(set(asked.x).isdisjoint(seen.x) for seen, asked, _ in calls)
    assert sum(asked.x.duplicated().any() for _, asked, _ in calls) == 40


def test_the_inputs_are_the_default_terms_or_the_formulas(calls):
    df = DF.assign(code=DF.region.map({0: "C50", 1: "I21", 2: "J18"}), x=100 * DF.x)
    Cox().fit(df, formula="x + g", auxiliary="code", strata="site", weights_col="w", cause_model=Spy())
    inputs = pd.concat(asked for _, asked, _ in calls[:5])
    assert list(inputs) == ["time", "log(time)", "x", "g", "code=I21", "code=J18", "site=0", "site=1"]
    assert set(inputs.g) == set(inputs["code=I21"]) == {0, 1} and 0.8 < inputs.x.std() < 1.2
    assert all(len(weights) == len(seen) and np.ptp(weights) > 0 for seen, _, weights in calls)
    df = df.assign(b=2 * df.a)
    model = Cox().fit(df, formula="x", cause_formula="a + b", missingness_formula="g", cause_model=Spy())
    assert (model.cause_model_.inputs, model.missingness_model_.inputs) == (["a", "b"], ["g"])


def test_a_fit_is_seeded_and_ignores_the_order_of_rows_and_how_they_are_written():
    options = OPTIONS | {"cause_model": TREE, "entry_col": "entry"}
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first = Cox().fit(DF, **options).summary
    assert (np.random.get_state()[1] == state).all() and not hasattr(TREE, "tree_")  # noqa: NPY002
    assert_allclose(Cox().fit(DF.sample(frac=1, random_state=0), **options).summary, first, rtol=1e-6)
    assert_allclose(Cox().fit(split(DF), id_col="id", **options).params_, first["coef"], rtol=1e-6)
    reseeded = options | {"cause_model": copy.deepcopy(TREE).set_params(random_state=1)}
    for other in (Cox(random_state=1).fit(DF, **options), Cox().fit(DF, **reseeded)):
        assert not np.allclose(other.params_, first["coef"])
    counted = Cox().fit(DF, weights_col="count", weight_type="frequency", **options)
    assert_allclose(counted.summary, Cox().fit(DF.loc[DF.index.repeat(DF["count"])], **options).summary, rtol=1e-6)
    assert len(counted.check_assumptions(DF, advice=False).summary) == 4


def test_held_out_accuracy_and_calibration_are_reported(capsys):
    model = Cox().fit(DF, formula="x", cause_model=Spy())
    first = (DF.event[DF.event > 0] == 1).mean()
    fit = model.cause_model_
    assert fit.accuracy == pytest.approx(first)
    assert_allclose(fit.summary.loc[1, "observed":"brier"], [first, 0.6, first / 0.6, 0.36 - 0.2 * first])
    assert_allclose(fit.calibration.loc[1], [[(DF.event > 0).sum(), 0.6, first]])
    model.print_summary()
    assert f"Spy, cross-fitted in 5 folds: accuracy {first:.2f}" in capsys.readouterr().out

    # A classifier that memorises its training data is found out.
    with collected_warnings() as caught:
        crude = ImputedAalenJohansenFitter().fit(DF.time, DF.event, auxiliary=DF.x, cause_model=KNeighborsClassifier(1))
    assert "a chance below 0.05 of a known cause" in str(caught[0])
    assert crude.cause_model_.accuracy < 0.7 and (crude.cause_model_.summary["calibration slope"] < 0.5).all()


def test_a_pickle_keeps_the_results_and_no_classifier():
    pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    model = Cox().fit(DF, **OPTIONS | {"cause_model": pipeline}, weights_col="w")
    new = cohort(100, seed=1)
    assert np.isfinite(copy.deepcopy(model).score(new))
    stored = pickle.dumps(model)
    assert b"sklearn" not in stored
    opened = pickle.loads(stored)
    assert_allclose(opened.cif(Z0, 1).at(1), model.cif(Z0, 1).at(1))
    assert repr(opened.cause_model_) == repr(model.cause_model_)
    assert opened.cause_probabilities_.equals(model.cause_probabilities_)
    assert opened.score(new.dropna()) == model.score(new.dropna())
    assert opened.score(new, "auc", time=1, cause=1) == model.score(new, "auc", time=1, cause=1)
    for work in (lambda: opened.score(new), lambda: cpkit.bootstrap(opened, DF)):
        with pytest.raises(ValueError, match="a pickle keeps no classifier"):
            work()
    assert cpkit.bootstrap(opened, DF, n_bootstrap=2, cause_model=TREE).n_failed == 0


@pytest.mark.slow
def test_it_can_be_cross_validated_and_pooled_and_sent_to_a_worker():
    model = Cox().fit(DF, **OPTIONS)
    assert cpkit.validate(model, DF, times=1, cause=1, cv=2).basis.item() == "cross-validated"
    assert len(cpkit.pool([model, Cox().fit(DF.assign(x=DF.x + 0.1 * DF.w), **OPTIONS)]).summary) == 4
    assert_allclose(pickle.loads(pickle.dumps(Refit.of(model, {})))(DF).params_, model.params_)


def test_a_curve_that_falls_is_warned_of():
    df = pd.DataFrame({"time": np.arange(1.0, 401), "event": [1] * 60 + [2] * 60 + [np.nan] * 240 + [0] * 40})
    fits = [fitter.fit(df, cause_model=DummyClassifier()) for fitter in (Cox(), FineGrayFitter())]
    for fit in fits:
        with pytest.warns(CpkitWarning, match="falls by"):
            fit.cif(cause=1)
    with pytest.warns(CpkitWarning, match="falls by"):
        ImputedAalenJohansenFitter().fit(df.time, df.event, cause_model=DummyClassifier()).cif(1)


def test_with_every_cause_known_or_one_cause_it_changes_nothing():
    for df in (DF.fillna(1), DF.replace({"event": {2: 1}})):
        assert_allclose(Cox().fit(df, **OPTIONS).summary, Cox().fit(df, formula="x + g").summary)


REFUSED = {
    "predict_proba": lambda: Cox().fit(DF, formula="x", cause_model=LinearSVC()),
    "such as": lambda: Cox().fit(DF, formula="x", cause_model=LogisticRegression),
    "no sample_weight": lambda: Cox().fit(DF, formula="x", weights_col="w", cause_model=KNeighborsClassifier()),
    "needs some inputs": lambda: Cox().fit(DF, formula="x", cause_formula="1", cause_model=TREE),
    "cause_offset": lambda: cpkit.sensitivity_analysis(Cox(), DF, 1, [1], **OPTIONS),
    "cannot use candidates": lambda: Cox().fit(cohort(200, 3).fillna(12), candidates={12: [1, 2]}, **OPTIONS),
    "method='ipw'": lambda: Cox(method="ipw").fit(DF, **OPTIONS),
    "never drawn": lambda: ImputedAalenJohansenFitter(n_imputations=3).fit(DF.time, DF.event, cause_model=TREE),
    "martingale": lambda: ImputedAalenJohansenFitter(variance="martingale").fit(DF.time, DF.event, cause_model=TREE),
    "no terms to check": lambda: Cox().fit(DF, **OPTIONS).check_cause_model(),
    "only in Cox": lambda: cpkit.GroupIncidenceFitter().fit(DF, group_col="g", cause_model=TREE),
    "only in Cox,": lambda: statistics.gray_test(DF.time, DF.g, DF.event, 1, cause_model=TREE),
    "only in Cox, F": lambda: cpkit.validate(expit(DF.x), DF, times=1, cause=1, cause_model=TREE),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_go_with_a_classifier_is_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()
