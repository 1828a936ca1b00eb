"""The numbers of a validation: by hand, against R, and against the derivatives of a plain estimator."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from cpkit import ImputedAalenJohansenFitter, validate
from cpkit.constants import CALIBRATION_KNOTS
from cpkit.datasets import load_mgus2
from cpkit.exceptions import CpkitWarning
from cpkit.validation import curves
from tests.helpers.files import reference
from tests.helpers.samples import cohort
from tests.plain import validation as plain
from tests.plain.derivative import log_weight_derivative, sandwich

DF = cohort(90, n_causes=2, seed=3)
RISKS = {
    "x": special.expit(0.5 * DF.x - 0.8).round(1).to_numpy(),
    "g": (0.2 + 0.1 * DF.g + 0.05 * DF.region).to_numpy(),
}
LOGITS = [plain.logit(risks) for risks in RISKS.values()]
TIME = 1.2


def measured(result, model="model"):
    return result.summary.loc[model].droplevel("time")


def test_six_rows_by_hand():
    # The censoring at 2 leaves G = 3/4 after it, so the weights are 1, 1, 0, 4/3, 4/3, 4/3.
    df = pd.DataFrame({"time": [1, 2, 2, 3, 5, 6], "event": [1, 2, 0, 1, 1, 0]})
    with pytest.warns(CpkitWarning, match="fewer than 10 c"):
        found = measured(validate([0.8, 0.5, 0.9, 0.5, 0.6, 0.2], df, times=4, cause=1)).estimate
    brier, observed = (0.04 + 0.25 + 4 / 3 * (0.25 + 0.36 + 0.04)) / 6, 7 / 18
    auc = (11 / 3 + 4 / 3 * (1 / 2 + 4 / 3)) / (7 / 3 * 11 / 3)
    assert_allclose(found[:4], [brier, 1 - brier / (observed * (1 - observed)), auc, observed / (3.5 / 6)])


CASES = {
    "default": ({}, {}),
    "sampling weights": ({"weights_col": "w"}, {}),
    "frequencies": ({"weights_col": "count", "weight_type": "frequency"}, {}),
    "clusters and strata": ({"cluster_col": "clinic", "censoring_strata": "site"}, {"groups": DF.site.to_numpy()}),
    "auxiliary": ({"auxiliary": "a", "eligible_col": "traced"}, {"eligible": DF.traced.to_numpy()}),
    "formula": ({"cause_formula": "time + log(time) + a", "cause_offset": {2: 0.7}}, {"offsets": np.array([0, 0.7])}),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", CASES)
def test_measures_and_contrasts_match_the_weight_derivative(case):
    options, plain_options = CASES[case]
    terms = {"auxiliary": [*LOGITS, DF.a], "formula": [DF.a]}.get(case, LOGITS)

    def estimator(weights):
        outcome = plain.outcome(DF, terms, weights, TIME, **plain_options)
        first, second = (plain.measures(risks, *outcome, weights) for risks in RISKS.values())
        return np.r_[first, second, second - first]

    weights = DF[options["weights_col"]].to_numpy(float) if "weights_col" in options else np.ones(len(DF))
    units, counts = DF.clinic if "cluster_col" in options else None, weights if case == "frequencies" else None
    errors = np.sqrt(np.diag(sandwich(log_weight_derivative(estimator, weights), units, counts)))
    result = validate(RISKS, DF, times=TIME, cause=1, cause_model="linear", **options)
    assert_allclose(np.r_[result.summary.estimate, result.contrasts.estimate], estimator(weights), atol=1e-7)
    assert_allclose(np.r_[result.summary.se, result.contrasts.se], errors, rtol=1e-6)


@pytest.mark.slow
def test_the_integrated_brier_score_matches_the_weight_derivative():
    times = [1.2, 0.6, 0.8]
    risks = np.column_stack([special.expit(0.5 * DF.x - 1.5 + time * DF.g) for time in times])

    def estimator(weights):
        outcomes = [plain.outcome(DF, [plain.logit(own)], weights, time) for time, own in zip(times, risks.T)]
        last, first, second = (plain.measures(own, *outcome, weights)[:1] for own, outcome in zip(risks.T, outcomes))
        return (0.2 * (first + second) / 2 + 0.4 * (second + last) / 2) / 0.6

    weights = DF.w.to_numpy()
    derivative = log_weight_derivative(estimator, weights)
    options = {"times": times, "cause": 1, "cause_model": "linear", "weights_col": "w"}
    for cluster_col, units in ((None, None), ("clinic", DF.clinic)):
        found = validate(risks, DF, cluster_col=cluster_col, **options).integrated("brier").loc["model"]
        assert_allclose(found.estimate, estimator(weights), atol=1e-8)
        assert_allclose(found.se**2, sandwich(derivative, units), rtol=1e-6)
        assert found.lower < found.estimate < found.upper


def test_net_benefit_by_hand_and_one_time_has_no_integral():
    df = pd.DataFrame({"time": [1, 2, 2, 3, 5, 6], "event": [1, 2, 0, 1, 1, 0]})  # the weights are as above
    with pytest.warns(CpkitWarning, match="fewer than 10 c"):
        result = validate({"mine": [0.8, 0.5, 0.9, 0.5, 0.6, 0.2]}, df, times=4, cause=1)
    table = result.net_benefit(4, [0.75, 0.5])
    assert table.columns.tolist() == ["mine", "treat all", "treat none"]
    assert_allclose(6 * table.loc[[0.5, 0.75]], [[0, 7 / 3 - 11 / 3, 0], [1, 7 / 3 - 11, 0]], atol=1e-12)
    with pytest.raises(ValueError, match="at least two times"):
        result.integrated("brier")


@pytest.mark.slow
def test_the_calibration_plot_matches_the_weight_derivative():
    risks = special.expit(0.5 * DF.x - 0.8).round(2).to_numpy()
    result = validate(risks, DF, times=TIME, cause=1, weights_col="w", cause_model="linear")
    outcome = result._data.outcome(0)
    smooth = curves.smooth_calibration(outcome, risks, result._intervals)[::33]
    groups = curves.grouped_calibration(outcome, risks, 3, result._intervals)
    knots = plain.logit(curves.quantiles(outcome, risks, CALIBRATION_KNOTS[0]))
    members = np.digitize(risks, curves.quantiles(outcome, risks, [1 / 3, 2 / 3]), right=True) == np.arange(3)[:, None]

    def truncated_powers(risks):
        x = plain.logit(risks)
        cubes = np.maximum(x - knots[:, None], 0) ** 3
        pieces = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
        return np.column_stack([np.ones(len(x)), x, *(pieces[:-1] - pieces[-1])])

    def estimator(weights):
        censoring, y = plain.outcome(DF, [plain.logit(risks)], weights, TIME)
        eta = truncated_powers(smooth.index.to_numpy()) @ plain.logistic(
            truncated_powers(risks), y, weights * censoring
        )
        return np.r_[1 / (1 + np.exp(-eta)), members @ (weights * censoring * y) / (members @ (weights * censoring))]

    found, weights = pd.concat([smooth, groups]), DF.w.to_numpy()
    assert_allclose(found.estimate, estimator(weights), rtol=1e-6)
    assert_allclose(found.se, np.sqrt(np.diag(sandwich(log_weight_derivative(estimator, weights)))), rtol=1e-6)


def test_agrees_with_risk_regression():
    theirs, df = reference("validation"), load_mgus2()
    risks = {
        "age": special.expit(np.add.outer(0.06 * df.age.to_numpy(), [-5, -4.2])),
        "both": special.expit(np.add.outer((0.065 * df.age + 0.4 * (df.sex == "M")).to_numpy(), [-5.5, -4.6])),
    }
    result = validate(risks, df, times=[60.5, 120.5], cause=2)
    assert_allclose(result.summary.xs("scaled brier", level="measure").estimate, theirs["scaled_brier"], rtol=1e-8)
    for table, suffix in ((result.summary, ""), (result.contrasts, "_gain")):
        brier, auc = (table.xs(measure, level="measure") for measure in ("brier", "auc"))
        assert_allclose(brier.estimate, theirs[f"brier{suffix}"], rtol=1e-8)
        assert_allclose(auc.estimate, theirs[f"auc{suffix}"], rtol=1e-8)
        assert_allclose(brier.se, theirs[f"brier{suffix}_se"], rtol=1e-3)
        assert_allclose(auc.se, theirs[f"auc{suffix}_bootstrap_se"], rtol=3 / np.sqrt(2 * 400))  # Monte Carlo errors


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_a_frequency_is_that_many_rows_in_any_order(seed):
    df = cohort(120, seed=seed).assign(risk=lambda df: special.expit(df.x - 1).round(2))
    repeated = df.loc[df.index.repeat(df["count"])].sample(frac=1, random_state=seed)
    counted = validate("risk", df, times=1, cause=1, weights_col="count", weight_type="frequency")
    assert_allclose(counted.summary, validate("risk", repeated, times=1, cause=1).summary, rtol=1e-6)


def test_each_time_is_scored_as_if_alone():
    table = np.column_stack([RISKS["x"], RISKS["g"]])
    both = validate(table, DF, times=[1.6, TIME], cause=1).summary
    for risks, time in zip(table.T, [1.6, TIME]):
        assert_allclose(both.loc["model", time], validate(risks, DF, times=time, cause=1).summary)


def test_a_constant_risk_gives_aalen_johansen_and_no_slope():
    result = validate(np.full(len(DF), 0.25), DF, times=TIME, cause=1)
    found, incidence = measured(result), ImputedAalenJohansenFitter().fit(DF.time, DF.event).cif(1).at(TIME).iloc[0]
    assert_allclose(found.loc["observed/expected"][:2], incidence[:2] / 0.25)
    assert_allclose(found.estimate["calibration intercept"], special.logit(incidence.estimate) + np.log(3))
    assert_allclose(found.loc["auc"], [0.5, 0, 0.5, 0.5])
    assert found.loc["calibration slope"].isna().all() and "not estimable" in repr(result)


def test_risks_of_zero_and_one_are_clipped_in_the_logit_alone():
    df, risks = DF.fillna(1), np.r_[0.0, 1.0, 0.0, RISKS["x"][3:]]
    found, weights = measured(validate(risks, df, times=TIME, cause=1)).estimate, np.ones(len(df))
    expected = plain.measures(np.clip(risks, 1e-8, 1 - 1e-8), *plain.outcome(df, [], weights, TIME), weights)
    assert_allclose(found, expected, rtol=1e-6)
    with (
        pytest.warns(CpkitWarning, match="gives a risk of 0 or 1 to 90 of the rows"),
        pytest.warns(CpkitWarning, match="'observed/expected' of 'model' is infinite"),
    ):
        nobody = measured(validate(0 * risks, df, times=TIME, cause=1)).estimate
    assert_allclose(nobody["brier"], found["observed/expected"] * risks.mean(), rtol=1e-12)


def test_a_perfect_prediction_has_no_finite_slope():
    df = DF.fillna(1)
    with pytest.warns(CpkitWarning, match="'calibration slope' of 'model' is infinite"):
        found = measured(validate(0.1 + 0.8 * ((df.event == 1) & (df.time <= TIME)), df, times=TIME, cause=1))
    assert_allclose(found.loc["auc"], [1, 0, 1, 1])
    assert found.loc["calibration slope"].isna().all()


@pytest.mark.parametrize("strata", [None, "site"])
def test_follow_up_that_closes_at_the_time_keeps_its_survivors(strata):
    closed = DF.assign(time=DF.time.clip(upper=TIME), event=DF.event.where(DF.time <= TIME, 0)).fillna(1)
    longer = closed.assign(time=closed.time.mask((closed.time == TIME) & (closed.event == 0), 5))
    found, expected = (validate(RISKS, df, times=TIME, cause=1, censoring_strata=strata) for df in (closed, longer))
    assert_allclose(found.summary, expected.summary)


def test_intervals_are_symmetric_on_their_scales():
    found = measured(validate(RISKS["x"], DF, times=TIME, cause=1))[["lower", "estimate", "upper"]]
    scales = [special.logit, lambda x: -np.log(1 - x), special.logit, np.log, np.asarray, np.asarray]
    for scale, limits in zip(scales, found.to_numpy()):
        below, above = np.diff(scale(limits))
        assert below == pytest.approx(above) and below > 0


def test_the_small_sample_rule_widens_intervals_and_nothing_else():
    ruled, normal = (validate(RISKS, DF, times=TIME, cause=1, small_sample=s, alpha=0.1) for s in (True, False))
    assert_allclose(ruled.summary[["estimate", "se"]], normal.summary[["estimate", "se"]])
    assert (ruled.summary.lower < normal.summary.lower).all() and (ruled.contrasts.p > normal.contrasts.p).all()
    assert_allclose(normal.contrasts.upper - normal.contrasts.estimate, special.ndtri(0.95) * normal.contrasts.se)
    level = ruled.contrasts.p.iloc[0]
    at_level = validate(RISKS, DF, times=TIME, cause=1, alpha=level).contrasts.iloc[0]
    assert min(abs(at_level[["lower", "upper"]])) == pytest.approx(0, abs=1e-9)


def test_a_model_does_not_differ_from_itself():
    contrasts = validate({"a": RISKS["x"], "b": RISKS["x"]}, DF, times=TIME, cause=1).contrasts.loc["b", "a"]
    assert (contrasts[["estimate", "se"]] == 0).all(axis=None) and contrasts.p.isna().all()


def test_roc_and_net_benefit():
    result = validate(RISKS["x"], DF, times=TIME, cause=1, weights_col="w", cause_model="linear")
    weights = DF.w.to_numpy()
    x, y = result.plot_roc().lines[0].get_data()
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(measured(result).estimate["auc"])
    censoring, y = plain.outcome(DF, LOGITS[:1], weights, TIME)
    thresholds = np.array([0, 0.2, 0.3, 0.45])
    gains = censoring * (y - np.outer(thresholds / (1 - thresholds), 1 - y))
    lines = result.plot_net_benefit(thresholds=thresholds).lines
    for line, treated in zip(lines, [RISKS["x"] >= thresholds[:, None], 1, 0], strict=True):
        assert_allclose(line.get_ydata(), np.average(gains * treated, axis=1, weights=weights), atol=1e-9)
