"""Every estimator under a Cox model for censoring, against its plain counterpart."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cpkit
from cpkit import CountingProcess, FineGrayFitter, GroupIncidenceFitter, HorizonRegressionFitter
from cpkit.core import CensoringModel, SubdistributionRiskSet
from tests.helpers.fitters import numbers
from tests.helpers.samples import Z0, cohort
from tests.plain import groups as plain_groups
from tests.plain import horizon as plain_horizon
from tests.plain import regression, validation
from tests.plain.censoring import CoxCensoring
from tests.plain.derivative import log_weight_derivative, sandwich
from tests.plain.first_stage import class_probabilities, shares_and_weights

pytestmark = pytest.mark.filterwarnings("ignore:The times are coarse", "ignore:There are fewer than")

MODELS = {"censoring_formula": "x + a", "cause_formula": "time + x + a"}
CLUSTERED = {"weights_col": "w", "cluster_col": "clinic"}
COUNTED = {"weights_col": "count", "weight_type": "frequency"}
TIMES = np.array([0.3, 0.7, 1.4])


def plain_stages(df, weights, options, horizon=np.inf, method="mpple"):
    """The shares, the weights and the model for censoring."""
    time, event = df.time.to_numpy(), df.event.to_numpy()
    shares, weights = shares_and_weights(event, np.column_stack([np.ones(len(df)), time, df.x, df.a]), weights, method)
    name = options.get("censoring_strata", options.get("strata", options.get("group_col")))
    groups = df[name].to_numpy() if name else np.zeros(len(df))
    counts = df["count"].to_numpy() if options.get("weights_col") == "count" else None
    return shares, weights, CoxCensoring(time, event != 0, groups, df[["x", "a"]].to_numpy(), weights, horizon, counts)


def assert_agrees(estimator, df, options, estimates, errors, rtol=1e-7):
    weights = df[options["weights_col"]].to_numpy(float) if "weights_col" in options else np.ones(len(df))
    units = df.clinic.to_numpy() if "cluster_col" in options else None
    counts = weights if options.get("weights_col") == "count" else None
    covariance = sandwich(log_weight_derivative(estimator, weights), units, counts)
    assert_allclose(np.concatenate(estimates), estimator(weights), rtol=rtol, atol=1e-10)
    assert_allclose(np.concatenate(errors), np.sqrt(np.diag(covariance)), rtol=rtol, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("options", [CLUSTERED | {"censoring_strata": "site"}, COUNTED])
def test_horizon_regression(options):
    df = cohort(60)
    model = HorizonRegressionFitter(horizon=1.2).fit(df, formula="x + g", event_of_interest=1, **MODELS, **options)

    def estimator(weights):
        shares, _, censoring = plain_stages(df, weights, options, horizon=1.2)
        outcome = censoring.weights_at(1.2) * shares[:, 0] * (df.time.to_numpy() <= 1.2)
        root = plain_horizon.regression(np.column_stack([np.ones(len(df)), df.x, df.g]), outcome, weights, "logit")
        return np.r_[root, censoring.coefficients]

    tables = model.summary, model.censoring_model_.summary
    assert_agrees(estimator, df, options, *([table[name] for table in tables] for name in ("coef", "se(coef)")))


class MeanRisk(cpkit.EstimatingFitter):
    def estimate(self, process, X, cause):
        given = process.censoring_weights(1.2), process.estimated_share(cause)
        root, influence = process.solve(lambda risk, w, y: w * y * process.ends_by(1.2) - risk, [0.3], given=given)
        return pd.Series(root, ["risk"]), influence


class MyFineGray(cpkit.EstimatingFitter):
    def estimate(self, process, X, cause):
        return cpkit.core.PartialLikelihood(SubdistributionRiskSet(process, cause), cause, X).solve()


@pytest.mark.slow
def test_a_researchers_fitter_gets_the_model_with_estimated_weights_too():
    df = cohort(60)
    options = {"censoring_formula": "x + a", "missingness_formula": "time + x + a", "formula": "g"}
    model = MeanRisk(method="ipw").fit(df, event_of_interest=1, **options, **CLUSTERED)

    def estimator(weights):
        shares, weights, censoring = plain_stages(df, weights, {}, horizon=1.2, method="ipw")
        return np.array(
            [weights @ (censoring.weights_at(1.2) * shares[:, 0] * df.time.le(1.2).to_numpy()) / weights.sum()]
        )

    assert_agrees(estimator, df, CLUSTERED, [model.params_], [model.standard_errors_])
    own, ours = (fitter.fit(df, formula="x + g", **MODELS) for fitter in (MyFineGray(), FineGrayFitter()))
    assert_allclose(own.summary[["coef", "se(coef)"]], ours.summary[["coef", "se(coef)"]], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, tied",
    [
        (CLUSTERED | {"strata": "site", "censoring_strata": "region"}, True),
        (COUNTED | {"time_interactions": {"g": "t"}}, True),
        ({}, False),
    ],
)
def test_fine_gray(options, tied):
    df = cohort(50, tied=tied)
    model = FineGrayFitter().fit(df, formula="x + g", event_of_interest=1, **MODELS, **options)
    time, failed = df.time.to_numpy(), df.event.to_numpy() != 0
    stratum = df.site.to_numpy() if "strata" in options else np.ones(len(df))
    strata, times = np.unique(np.column_stack([stratum, time])[failed], axis=0).T
    own = strata[:, None] == stratum

    def covariates(x, g):
        x, g = (np.broadcast_to(values, (len(times), np.size(values))) for values in (x, g))
        return np.stack([x, g, *[g * times[:, None]] * ("time_interactions" in options)], axis=-1)

    def estimator(weights):
        shares, _, censoring = plain_stages(df, weights, options)
        staying = failed * (1 - shares[:, 0]) * censoring.before(times) / np.diag(censoring.before(time))
        at_risk = own * weights * np.where(times[:, None] <= time, 1, staying)
        failing = own * weights * shares[:, 0] * (times[:, None] == time)
        likelihood = regression.PartialLikelihood(at_risk, failing, covariates(df.x, df.g), np.ones(len(times), int))
        beta = likelihood.fit()
        jumps = np.exp(covariates(Z0["x"], Z0["g"])[:, 0] @ beta) * likelihood.hazard_jumps(beta) * (strata == 1)
        return np.r_[beta, 1 - np.exp(-jumps @ (times[:, None] <= TIMES))]

    risks = model.cif(Z0).at(TIMES)
    assert_agrees(estimator, df, options, [model.params_, risks.estimate], [model.standard_errors_, risks.se], 1e-6)


@pytest.mark.slow
def test_validation_has_one_model_for_all_its_times():
    df = cohort(70)
    risks = 1 / (1 + np.exp(1 - df.x.to_numpy() - df.a.to_numpy() / 2))
    table = np.column_stack([risks, risks / 2])
    summary = cpkit.validate({"m": table}, df, times=[1.2, 0.6], cause=1, **MODELS, **CLUSTERED).summary

    def estimator(weights):
        shares, _, censoring = plain_stages(df, weights, {}, horizon=1.2)
        outcomes = ((censoring.weights_at(t), shares[:, 0] * (df.time.to_numpy() <= t)) for t in (0.6, 1.2))
        return np.concatenate([validation.measures(r, *each, weights) for r, each in zip(table.T[::-1], outcomes)])

    assert_agrees(estimator, df, CLUSTERED, [summary.estimate], [summary.se])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate decreases", "ignore:.*overlap is poor")
@pytest.mark.parametrize("adjustment", [None, "weighting", "doubly-robust"])
def test_the_curves_of_groups(adjustment):
    df = cohort(70, unknown=0.3 if adjustment else 0).assign(group=lambda df: df.site, entry=-1.0)
    options = {"group_col": "group", **CLUSTERED}
    formulas = {"formula": "x", "propensity_formula": "x + g"} if adjustment else {}
    model = GroupIncidenceFitter(adjustment=adjustment).fit(df, **MODELS, **formulas, **options)
    members = df.group.to_numpy() == np.arange(2)[:, None]

    def estimator(weights):
        shares, _, censoring = plain_stages(df, weights, options)
        own = members * weights
        if adjustment:
            own = own / class_probabilities(np.column_stack([np.ones(len(df)), df.x, df.g]), members.T * 1.0, weights).T
        curves = np.array([censoring.incidence(shares, each, TIMES) for each in own])
        if adjustment == "doubly-robust":
            predicted = plain_groups.predictions(df, members, shares, weights, TIMES)
            curves += [
                plain_groups.mean(table, weights) - plain_groups.mean(table, w) for table, w in zip(predicted, own)
            ]
        later = (curves[1, 1:, 0] - curves[1, 0, 0]) / (1 - curves[1, 0].sum())
        return np.r_[curves[0, :, 1], curves[1, :, 0] - curves[0, :, 0], later[: 0 if adjustment else 2]]

    tables = [model.cif(0, 2).at(TIMES), model.contrast(1, 1).at(TIMES)]
    tables += [] if adjustment else [model.cif(1, 1, start_time=TIMES[0]).at(TIMES[1:])]
    assert_agrees(estimator, df, options, [each.estimate for each in tables], [each.se for each in tables], 1e-5)


def test_weights_worked_by_hand():
    # Of 2 rows with x = 1, one is censored at time 1; of 4 with x = 0, one is, at time 2. The partial likelihood is
    # r/(2r + 4) · 1/(r + 4), whose maximum is at r = √8.
    process = CountingProcess([1, 3, 2, 3, 3, 3], [0, 1, 0, 1, 1, 1]).with_censoring(CensoringModel([1, 1, 0, 0, 0, 0]))
    r = np.sqrt(8)
    baseline = (1 - r / (2 * r + 4)) ** (1 / r) * (1 - 1 / (r + 4))
    assert_allclose(process.censoring_weights(3).values, [0, baseline**-r, 0, *[1 / baseline] * 3])


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(1, 6), st.booleans()), min_size=2, max_size=12))
def test_a_model_with_no_usable_term_gives_the_kaplan_meier_weights(rows):
    process = CountingProcess(*zip(*rows, (7, False)))
    modelled = process.with_censoring(CensoringModel(np.ones(len(rows) + 1)))
    found, expected = modelled.censoring_weights(4.5), process.censoring_weights(4.5)
    assert_allclose(found.values, expected.values)
    slopes = np.sin(np.arange(len(rows) + 1))
    assert_allclose(found.influence(slopes).to_array(), expected.influence(slopes).to_array(), atol=1e-9)


def test_a_term_that_the_strata_fix_is_left_out():
    df = cohort(120, tied=False)
    options = {"formula": "x + g", "censoring_strata": "g"}
    plain, modelled = (FineGrayFitter().fit(df, censoring_formula=each, **options) for each in ("1", "g"))
    assert_allclose(numbers(modelled), numbers(plain), rtol=1e-8)
    assert plain.censoring_model_ is None and modelled.censoring_model_.summary.empty


def test_a_weight_of_two_is_a_repeated_row():
    df = cohort(60, unknown=0)
    options = {"formula": "x + g", "censoring_formula": "x + a"}
    counted = FineGrayFitter().fit(df, **options, **COUNTED)
    assert_allclose(
        numbers(counted), numbers(FineGrayFitter().fit(df.loc[df.index.repeat(df["count"])], **options)), 1e-6
    )


def test_the_stay_is_accurate_for_rows_that_were_followed_against_the_odds():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    time, event = rng.exponential(np.exp(-2.5 * x)), rng.choice(3, 150, p=[0.8, 0.1, 0.1])
    late = np.argsort(x)[-3:]
    time[late], event[late] = np.quantile(time, [0.6, 0.7, 0.8]), 2
    process = CountingProcess(time, np.eye(3)[event, 1:]).with_censoring(CensoringModel(x))
    censoring = CoxCensoring(time, event > 0, np.zeros(150), x[:, None], np.ones(150))
    at_exit = np.diag(censoring.before(time))
    staying = np.where(process.times[:, None] <= time, 1, (event == 2) * censoring.before(process.times) / at_exit)
    assert at_exit[late].min() < 1e-4
    assert_allclose(SubdistributionRiskSet(process, 0).sum(), staying.sum(axis=1), rtol=1e-7)


def test_the_default_cause_model_has_the_columns_of_the_model_for_censoring():
    df = cohort(120)
    options = {"formula": "g", "censoring_formula": "g + a", "cause_model": "linear"}
    model = HorizonRegressionFitter(horizon=1).fit(df, **options)
    assert list(model.cause_model_.params_.loc[1].index) == ["Intercept", "time", "log(time)", "g", "a"]


@pytest.mark.parametrize(
    "fitter, options, message",
    [
        (FineGrayFitter(), {"censoring_formula": "time"}, "censoring_formula uses 'time'"),
        (FineGrayFitter(), {"censoring_formula": "absent"}, "'absent'"),
        (FineGrayFitter(), {"censoring_formula": "x", "entry_col": "entry"}, "cannot allow for delayed entry"),
        (FineGrayFitter(), {"censoring_formula": "x", "censoring_time_col": "closing"}, "uses no censoring weights"),
        (HorizonRegressionFitter(horizon=9), {"censoring_formula": "x"}, "past the end of follow-up"),
        (GroupIncidenceFitter(adjustment="regression"), {"censoring_formula": "x", "group_col": "g"}, "needs no"),
    ],
)
def test_what_the_model_cannot_serve_is_refused(fitter, options, message):
    with pytest.raises(ValueError, match=message):
        fitter.fit(cohort(), formula="x", **options)
