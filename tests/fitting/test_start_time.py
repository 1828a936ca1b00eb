"""Risks given no failure by some time, and the tiny early risk sets that call for them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.core import PartialLikelihood, WeightedRiskSet
from cpkit.exceptions import CpkitWarning
from cpkit.models.groups.grouping import Grouping
from cpkit.statistics import gray_test, lin_test, pepe_test
from tests.helpers import fitters
from tests.helpers.regressions import fitted
from tests.helpers.samples import Z0, by_age, cohort, with_early
from tests.plain import regression
from tests.plain.derivative import log_weight_derivative

START, TIMES = 0.4, np.array([0.2, 0.4, 0.6, 1.4])


def from_time(df, start):
    return df[df.time > start].assign(entry=lambda rows: rows.entry.clip(lower=start))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        (MissingCauseCoxFitter(), {"entry_col": "entry", "strata": "site", "cluster_col": "clinic"}),
        (MissingCauseCoxFitter(cif_method="product-limit"), {"time_interactions": {"x": "t"}}),
        (FineGrayFitter(), {"weights_col": "w"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(sum above 1|tied)")
def test_curves_and_errors_are_those_of_the_plain_estimator(fitter, options):
    model, plain = fitted(fitter, options)

    def estimates(weights):
        jumps = []
        for likelihood, times, strata in plain.likelihoods(weights):
            beta = likelihood.fit()
            risks = np.exp(plain.covariates(times, Z0["x"], Z0["g"])[:, 0] @ beta)
            jumps.append((risks * likelihood.hazard_jumps(beta))[(strata == 1) & (times <= TIMES[-1])])
        jumps, times = np.array(jumps), times[(strata == 1) & (times <= TIMES[-1])]
        later = times > START
        reached = times[later, None] <= TIMES
        if isinstance(fitter, FineGrayFitter):
            steps = np.diff(1 - np.exp(-jumps.cumsum(axis=1)), prepend=0)
            incidence = steps[0, later] @ reached / (1 - steps[:, ~later].sum())
            return np.r_[incidence, -np.log(1 - incidence)]
        steps = np.diff(regression.incidence(jumps[:, later], fitter.cif_method), prepend=0)
        return np.r_[steps[0] @ reached, jumps[0, later] @ reached]

    found = pd.concat(method(Z0, 1, start_time=START).at(TIMES) for method in (model.cif, model.cumulative_hazard))
    assert_allclose(found.estimate, estimates(plain.weights), atol=1e-9)
    covariance = plain.covariance(log_weight_derivative(estimates, plain.weights))
    assert_allclose(found.se, np.sqrt(np.diag(covariance)), atol=1e-7)


@pytest.mark.parametrize("kind", fitters.REGRESSIONS)
def test_predictions_are_the_conditional_probabilities(kind):
    df = cohort(200, tied=False)
    model, rows = fitters.fit(kind, df, formula="g"), df.head(4)
    whole = model.predict_cumulative_incidence(rows, np.maximum(TIMES, START), cause=2).to_numpy()
    free = model.predict_survival_function(rows, np.maximum(TIMES, START)).to_numpy()
    given = model.predict_cumulative_incidence(rows, TIMES, cause=2, start_time=START)
    assert_allclose(given, (whole - whole[0]) / free[0], atol=1e-12)
    assert_allclose(model.predict_survival_function(rows, TIMES, start_time=START), free / free[0])
    curve = pickle.loads(pickle.dumps(model.cif(rows.head(1), 2, start_time=START)))
    assert_allclose(curve.at(TIMES).estimate, given[0], atol=1e-12)
    hazards = model.predict_cumulative_hazard(rows, TIMES, cause=2, start_time=START)[0]
    assert_allclose(model.cumulative_hazard(rows.head(1), 2, start_time=START).at(TIMES).estimate, hazards)
    assert curve.timeline[0] == START < curve.band(n_draws=50).index[0]
    assert curve.integrate().at(START).estimate.item() == 0
    assert model.predict_survival_function(rows, start_time=START).index[0] == START
    ax = model.plot_cif(start_time=START, band="pointwise")
    assert ax.get_xlim()[0] == START and "no failure by 0.4" in ax.get_ylabel()


def test_the_error_of_the_sieve_joins_those_of_every_cause():
    model = fitters.fit("sieve", cohort(200, tied=False), formula="g")
    curves = [model.cif({"g": 1}, cause) for cause in (1, 2)]
    (first, last), (other, _) = (curve.at([START, 1.4]).estimate for curve in curves)
    (by_first, by_last), (by_other, _) = (curve.influence_at([START, 1.4]).to_array().T for curve in curves)
    free = 1 - first - other
    influence = (by_last - by_first) / free + (last - first) / free**2 * (by_first + by_other)
    assert_allclose(model.cif({"g": 1}, 1, start_time=START).at(1.4).se, np.linalg.norm(influence))


@pytest.mark.parametrize("settings", [{}, {"variance": "martingale"}])
def test_aalen_johansen_is_the_fit_to_those_left(settings):
    df = cohort(150, unknown=0)
    model, left = (
        ImputedAalenJohansenFitter(**settings).fit(d.time, d.event, entry=d.entry) for d in (df, from_time(df, START))
    )
    assert_allclose(model.cif(2, start_time=START).at(TIMES), left.cif(2).at(TIMES), atol=1e-12)
    assert_allclose(model.predict(TIMES, start_time=START), left.predict(TIMES))
    assert_allclose(model.predict(0.5, True, start_time=START), left.predict(0.5, True))
    assert_allclose(model.survival_function_at_times(TIMES, start_time=START), left.survival_function_at_times(TIMES))
    for stacked in (False, True):
        ax = model.plot_cif(start_time=START, stacked=stacked, at_risk_counts=True, band=None)
        assert ax.get_xlim()[0] == START
        ax.figure.clear()


@pytest.mark.parametrize(
    "settings", [{}, {"variance": "martingale"}, {"n_imputations": 3}, {"n_imputations": 3, "imputation": "proper"}]
)
def test_aalen_johansen_keeps_its_cause_model_and_imputations(settings):
    df = cohort(150)
    model = ImputedAalenJohansenFitter(**settings).fit(df.time, df.event)
    assert_allclose(model.cif(start_time=0).at(TIMES), model.cif().at(TIMES))
    expected = (model.predict(1.4) - model.predict(START)) / model.survival_function_at_times(START).item()
    assert_allclose(model.cif(start_time=START).at(1.4).estimate, expected)
    if not settings:
        (first, last), (other, _) = (model.cif(c).influence_at([START, 1.4]).to_array().T for c in (1, 2))
        influence = (last - first + expected * (first + other)) / model.survival_function_at_times(START).item()
        assert_allclose(model.cif(start_time=START).at(1.4).se, np.linalg.norm(influence))


@pytest.mark.parametrize("n_at_risk", [1, 2, 9])
def test_a_tiny_risk_set_warns_and_a_later_start_removes_it(n_at_risk):
    df, said = by_age(), f"time 51 .* only {n_at_risk} at risk.*start_time"
    more = with_early(df, n_at_risk)
    cox, clean = (MissingCauseCoxFitter().fit(d, formula="x", entry_col="entry") for d in (more, df))
    plain = ImputedAalenJohansenFitter().fit(more.time, more.event, entry=more.entry)
    sieve = fitters.fit("sieve", more, formula="x", entry_col="entry")
    for call in (
        lambda: cox.cif(cause=2),
        lambda: cox.cumulative_hazard(cause=1),
        lambda: cox.cif(cause=1, start_time=50),
        lambda: cox.predict_survival_function(df.head(2), 70),
        lambda: sieve.predict_cumulative_incidence(df.head(2), 70),
        lambda: plain.cif(2),
        lambda: plain.predict(70),
        lambda: plain.cumulative_density_,
        lambda: plain.median_survival_time_,
    ):
        with pytest.warns(CpkitWarning, match=said):
            call()
    cox.cumulative_hazard(cause=2), cox.predict_survival_function(df.head(2), 50), plain.cif(start_time=60)
    assert_allclose(cox.cif({"x": 1}, 1, start_time=51).at(70), clean.cif({"x": 1}, 1).at(70))


def test_subjects_are_counted_whatever_their_weights_and_strata():
    df = with_early(by_age(), 2).assign(w=20)
    options = {"formula": "x", "entry_col": "entry", "weights_col": "w"}
    MissingCauseCoxFitter().fit(df, weight_type="frequency", **options).cif(cause=1)
    model = MissingCauseCoxFitter().fit(df, weight_type="sampling", strata="g", **options)
    model.cif({"x": 0, "g": 1}, 1)
    with pytest.warns(CpkitWarning, match="only 2 at risk"):
        model.cif({"x": 0, "g": 0}, 1)


@pytest.mark.parametrize("test", [gray_test, pepe_test, lin_test])
def test_group_tests_warn_and_can_start_later(test):
    def run(df, **options):
        return test(df.time, df.g, df.event, 1, entry=df.entry, **options)

    df = with_early(by_age(), 2)
    with pytest.warns(CpkitWarning, match="group 0.*only 2 at risk.*start_time"):
        run(df)
    later, left = run(df, start_time=65), run(from_time(df, 65))
    assert_allclose([later.test_statistic, later.p_value], [left.test_statistic, left.p_value])
    assert later.start_time == 65


@pytest.mark.parametrize("test", [gray_test, pepe_test, lin_test])
def test_a_later_start_leaves_the_cause_models_their_degrees_of_freedom(test, monkeypatch):
    df, found, degrees = cohort(400, tied=False), [], Grouping.cause_model_degrees
    monkeypatch.setattr(Grouping, "cause_model_degrees", lambda *args: found.append(degrees(*args)) or found[-1])
    test(df.time, df.g, df.event, 1)
    whole = found.pop()
    found.clear()
    test(df.time, df.g, df.event, 1, start_time=1.0)
    assert 50 < whole < np.inf and found[-1] == pytest.approx(whole)


def test_the_shares_of_earlier_failures_have_no_influence():
    df = cohort(150, tied=False)
    whole = MissingCauseCoxFitter().fit(df[["time", "event", "x"]]).process_
    process, later = whole.starting_at(START), whole.durations > START
    found = process.solve(lambda mean, share: share - mean, [0], given=[process.estimated_share(0)])[1]
    wanted = whole.solve(lambda mean, share: later * share - mean, [0], given=[whole.estimated_share(0)])[1]
    assert_allclose(found.to_array(), wanted.to_array(), atol=1e-12)

    # Those who left by the start are in no risk set, so their covariates cannot matter.
    fits = [PartialLikelihood(WeightedRiskSet(process), 0, df.x + shift * ~later).solve()[1] for shift in (0, 10)]
    assert_allclose(fits[0].to_array(), fits[1].to_array(), atol=1e-9)


def test_refusals():
    df = cohort(150, tied=False)
    with pytest.raises(ValueError, match=r"every cause.*event_of_interest"):
        FineGrayFitter().fit(df, formula="x", event_of_interest=1).cif(start_time=1)
    model = MissingCauseCoxFitter().fit(df, formula="x")
    for start, reason in ((50, "follow-up ends"), ([1, 2], "one time"), (-1, "negative"), (np.nan, "missing")):
        with pytest.raises(ValueError, match=f"start_time.*{reason}"):
            model.cif(cause=1, start_time=start)
    model = FineGrayFitter().fit(df, formula="x")
    with pytest.warns(CpkitWarning), pytest.raises(ValueError, match="leaves nobody"):
        model.cif({"x": 30}, 1, start_time=1)
    with pytest.warns(CpkitWarning):
        risks = model.predict_cumulative_incidence(pd.DataFrame({"x": [0, 30]}), 1.2, cause=1, start_time=1)
    assert risks.isna().to_numpy().tolist() == [[False, True]]
