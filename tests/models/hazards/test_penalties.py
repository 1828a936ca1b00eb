"""Ridge, the lasso and the elastic net find their optimum, and a Cox model can be of one cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.datasets import load_mgus2
from tests.helpers.files import reference
from tests.helpers.regressions import EVERYTHING, fitted
from tests.helpers.samples import Z0, cohort, plain_cohort, split
from tests.plain.regression import PartialLikelihood

each_fitter = pytest.mark.parametrize("kind", [MissingCauseCoxFitter, FineGrayFitter])


def assert_optimal(score, coefficients, spreads, penalizer, l1_ratio):
    """The conditions of Karush, Kuhn and Tucker, from the score over the total weight."""
    standardised = coefficients * spreads
    left = score / spreads - penalizer * (1 - l1_ratio) * standardised
    used = coefficients != 0
    assert_allclose(left[used], penalizer * l1_ratio * np.sign(standardised[used]), atol=1e-8)
    assert (np.abs(left[~used]) <= penalizer * l1_ratio + 1e-8).all()


@pytest.mark.parametrize(
    ("name", "penalizer", "l1_ratio", "options"),
    [
        ("ridge", 0.1, 0, {}),
        ("lasso", 0.02, 1, {}),
        ("elastic_net", 0.03, 0.4, {}),
        ("weights", 0.02, 0.7, {"weights_col": "w"}),
        ("strata", 0.02, 0.7, {"strata": "half"}),
        ("entry", 0.02, 0.7, {"entry_col": "entry"}),
    ],
)
def test_coefficients_equal_glmnets(name, penalizer, l1_ratio, options):
    df = load_mgus2()
    row = np.arange(len(df))
    df = df.assign(w=0.5 + row % 3, half=row % 2, entry=row % 2 * (df.time // 3 + 0.5))
    model = MissingCauseCoxFitter(penalizer=penalizer, l1_ratio=l1_ratio, ties="breslow")
    model.fit(df, formula="age + sex + mspike + I(mspike**2) + age:mspike", event_of_interest=2, **options)
    expected = np.array(reference("penalties")[name])
    assert_allclose(model.params_, expected, rtol=1e-5)
    assert ((model.params_ == 0) == (expected == 0)).all()


@pytest.mark.parametrize(("penalizer", "l1_ratio"), [(0.2, 0), (0.03, 1), (0.08, 0.5)])
@pytest.mark.parametrize(
    ("kind", "settings", "options"),
    [
        (MissingCauseCoxFitter, {}, EVERYTHING | {"entry_col": "entry"}),
        (MissingCauseCoxFitter, {"method": "aipw", "ties": "breslow"}, {}),
        (MissingCauseCoxFitter, {"method": "ipw"}, {}),
        (FineGrayFitter, {}, {}),
        (FineGrayFitter, {}, EVERYTHING),
    ],
)
def test_unknown_causes_meet_the_conditions_for_an_optimum(kind, settings, options, penalizer, l1_ratio):
    model, plain = fitted(kind(penalizer=penalizer, l1_ratio=l1_ratio, **settings), options)
    spreads = np.sqrt(np.diag(np.cov(plain.df[["x", "g"]].T, aweights=plain.weights, ddof=0)))
    for cause, (likelihood, _, _) in zip(model.causes_, plain.likelihoods(plain.weights)):
        coefficients = model.params_[cause].to_numpy()
        score = likelihood.equations(coefficients)[0] / plain.weights.sum()
        assert_optimal(score, coefficients, spreads, penalizer, l1_ratio)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([0.005, 0.05, 5.0]), st.sampled_from([0, 0.3, 1]))
def test_more_terms_than_rows_some_collinear_or_constant(seed, penalizer, l1_ratio):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(25, 40))
    X[:, 1] = X[:, 0]
    time = rng.exponential(np.exp(-X[:, 0]))
    event = np.arange(25) % 3
    df = pd.DataFrame(X).add_prefix("x").assign(constant=3.0, time=time, event=event)
    model = MissingCauseCoxFitter(penalizer=penalizer, l1_ratio=l1_ratio).fit(df, event_of_interest=1)
    *coefficients, of_constant = model.params_
    assert of_constant == 0

    times = time[event == 1, None]
    likelihood = PartialLikelihood(1.0 * (time >= times), 1.0 * (time == times), np.array([X] * 8), [1] * 8)
    score = likelihood.equations(np.array(coefficients))[0] / 25
    assert_optimal(score, np.array(coefficients), X.std(axis=0), penalizer, l1_ratio)


@each_fitter
def test_a_vanishing_penalty_gives_the_plain_fit(kind):
    df = plain_cohort()
    options = {"time_interactions": {"x": "t"}, "cause_formula": "time + x"}
    plain = kind().fit(df, **options)
    penalised = kind(penalizer=1e-10, l1_ratio=0.5).fit(df, **options)
    assert_allclose(penalised.params_, plain.params_, atol=1e-6)
    assert penalised.log_likelihood_ == pytest.approx(plain.log_likelihood_)
    assert_allclose(*(fit.predict_cumulative_incidence(Z0, [0.5, 1]) for fit in (penalised, plain)), atol=1e-7)


@each_fitter
def test_a_frequency_is_a_repeated_row_and_units_do_not_matter(kind):
    df = cohort(100)
    model = kind(penalizer=0.02, l1_ratio=0.5)
    expected = model.fit(df.loc[df.index.repeat(df["count"])], formula="x + g").params_
    model.fit(df.assign(x=1e6 + 1e3 * df.x), formula="x + g", weights_col="count", weight_type="frequency")
    assert_allclose(model.params_ * [1e3, 1, 1e3, 1], expected, atol=1e-8)


def test_splitting_follow_up_or_dropping_the_unknown_changes_nothing():
    df = cohort(100)
    options = {"formula": "x + g", "entry_col": "entry"}
    model = MissingCauseCoxFitter(penalizer=0.02, l1_ratio=0.5, method="complete-case")
    expected = model.fit(df.dropna(), **options).params_
    assert_allclose(model.fit(df, **options).params_, expected, atol=1e-9)
    assert_allclose(model.fit(split(df), id_col="id", **options).params_, expected, atol=1e-9)


@each_fitter
@pytest.mark.parametrize("penalizer", [-0.1, np.nan, np.inf, True, None, "ridge", [0.1, 0.2]])
def test_a_bad_penalty_is_refused(kind, penalizer):
    with pytest.raises(ValueError, match=r"penalizer must be .*not negative"):
        kind(penalizer=penalizer)


@each_fitter
def test_a_bad_ratio_is_refused(kind):
    with pytest.raises(ValueError, match="l1_ratio must be between 0"):
        kind(penalizer=0.1).set_params(l1_ratio=1.5)


def test_a_cox_model_of_one_cause_has_its_hazard_but_no_risk():
    df = plain_cohort(tied=False)
    both = MissingCauseCoxFitter().fit(df)
    one = MissingCauseCoxFitter().fit(df, event_of_interest=2)
    assert_allclose(one.summary, both.summary.loc[[2]])
    assert_allclose(one.cumulative_hazard(Z0).at(1), both.cumulative_hazard(Z0, 2).at(1))
    for call in (
        lambda: one.cif(Z0),
        lambda: MissingCauseCoxFitter().fit(plain_cohort(), event_of_interest=2).cif(Z0),  # with many ties
        lambda: one.plot_cif(Z0),
        lambda: one.marginal_cif(df),
        lambda: one.predict_cumulative_incidence(df, 1),
        lambda: one.predict_intervals(df, 1),
        lambda: one.score(df, "brier", time=1),
    ):
        with pytest.raises(ValueError, match="one cause cannot give a cumulative incidence"):
            call()
