"""The estimates of GroupIncidenceFitter, and their errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cpkit
from cpkit import GroupIncidenceFitter, ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning
from cpkit.statistics import gray_test
from tests.helpers.groups import confounded, fit
from tests.plain import groups as plain
from tests.plain.derivative import log_weight_derivative, sandwich

ADJUSTMENTS = ["regression", "weighting", "doubly-robust"]
TIMES = np.array([0.2, 0.6, 1.0])


DF = confounded(groups=3)


@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")
@pytest.mark.parametrize(
    ("adjustment", "target", "options", "start"),
    [
        ("weighting", "all", {}, None),
        ("weighting", 1, {"weights_col": "count", "weight_type": "frequency"}, None),
        ("weighting", "overlap", {"weights_col": "w", "cluster_col": "clinic"}, 0.2),
        ("regression", "all", {"entry_col": "entry", "weights_col": "w"}, 0.2),
        ("regression", 2, {"cluster_col": "clinic"}, None),
        ("regression", "overlap", {}, None),
        ("doubly-robust", "all", {"weights_col": "w", "cluster_col": "clinic"}, None),
        ("doubly-robust", 0, {}, 0.2),
        ("doubly-robust", "overlap", {"weights_col": "w"}, None),
    ],
)
def test_errors_are_the_derivatives_of_a_plain_estimator(adjustment, target, options, start):
    df = confounded(54, 3, seed=2)
    df = df if "entry_col" in options else df.assign(entry=-1.0)
    weights = df[options["weights_col"]].to_numpy(float) if "weights_col" in options else np.ones(len(df))
    formulas = {"formula": "x", "cause_formula": "time + x + a"}
    if adjustment != "regression" or target == "overlap":
        formulas["propensity_formula"] = "x + g"
    model = fit(df, adjustment, target=target, **formulas, **options)
    times, widths = np.array([0.4, 0.6, 0.8]), np.array([0.2, 0.2, 0.2])

    def estimates(weights):
        curves = plain.adjusted(df, weights, adjustment, target, np.r_[0.2, times], start or -1.0)
        own, reference = curves[2, :, 0], curves[0, :, 0]
        lost = ((own - reference)[:-1] * widths).cumsum()
        return np.r_[curves[1, 1:, 1], (own - reference)[1:], own[1:] / reference[1:], lost]

    curves = [model.contrast(2, 1, kind, start_time=start) for kind in ("difference", "ratio", "time-lost")]
    found = pd.concat(curve.at(times) for curve in [model.cif(1, 2, start_time=start), *curves])
    units = df.clinic.to_numpy() if "cluster_col" in options else None
    covariance = sandwich(
        log_weight_derivative(estimates, weights), units, weights if "weight_type" in options else None
    )
    assert_allclose(found.estimate, estimates(weights), atol=1e-8)
    assert_allclose(found.se, np.sqrt(np.diag(covariance)), rtol=1e-5)


@pytest.mark.parametrize(
    ("columns", "start"),
    [({}, None), ({"entry": "entry", "weights": "w"}, 0.2), ({"eligible": "traced", "auxiliary": "a"}, None)],
)
def test_unadjusted_is_the_separate_fits_and_grays_test(columns, start):
    model = fit(DF, **{name + "_col" * (name != "auxiliary"): column for name, column in columns.items()})
    for group, rows in DF.groupby("group"):
        alone = ImputedAalenJohansenFitter().fit(rows.time, rows.event, **{k: rows[v] for k, v in columns.items()})
        ours, theirs = model.cif(group, 2, start_time=start), alone.cif(2, start_time=start)
        assert_allclose(ours.at(), theirs.at(), atol=1e-9)
        assert_allclose(ours.band("hall-wellner"), theirs.band("hall-wellner"), atol=1e-6)
        assert_allclose(model.cause_model_[group].params_, alone.cause_model_.params_)
    gray = gray_test(DF.time, DF.group, DF.event, 2, start_time=start, **{k: DF[v] for k, v in columns.items()})
    pd.testing.assert_frame_equal(model.test(2, start_time=start).summary, gray.summary)


def test_the_small_sample_rule_can_be_turned_off():
    model = GroupIncidenceFitter(small_sample=False).fit(DF, group_col="group")
    assert model.test(1).p_value == pytest.approx(gray_test(DF.time, DF.group, DF.event, 1, small_sample=False).p_value)
    normal, student = (each.contrast(1, 1).at(1).iloc[0] for each in (model, fit(DF)))
    assert normal.upper == pytest.approx(normal.estimate + 1.959964 * normal.se) and student.upper > normal.upper


@pytest.mark.parametrize("options", [{}, {"cluster_col": "clinic"}])
def test_grays_test_with_known_causes(options):
    df = DF.dropna()
    gray = gray_test(df.time, df.group, df.event, 1, clusters=df.clinic if options else None)
    pd.testing.assert_frame_equal(fit(df, **options).test(1).summary, gray.summary)


def test_a_tiny_table_by_hand():
    df = pd.DataFrame({"time": [1, 2, 2, 4, 1, 3, 3, 4], "event": [1, 2, 0, 1, 1, 1, 2, 0], "group": [*"aaaabbbb"]})
    table = fit(df).table([3, 0, 2], cause=1).loc[1]
    assert table["at risk"].tolist() == [4, 4, 3, 3, 1, 3] and table["events"].tolist() == [0, 0, 1, 1, 1, 2]
    assert_allclose(table.loc[3, "estimate"], [1 / 4, 1 / 2])
    assert_allclose(table.loc[(3, "b"), ["difference", "ratio", "time lost"]], [1 / 4, 2, 0], atol=1e-15)
    assert table.xs("a", level="group").loc[:, "difference":].isna().all(axis=None)
    assert fit(df).contrast("b", 1, "time-lost").at(4).estimate.item() == pytest.approx(1 / 4)
    assert fit(df, reference="b").contrast("a", 1, "ratio").at(3).estimate.item() == pytest.approx(1 / 2)


def test_regression_is_the_mean_prediction_of_a_cox_model():
    df, options = DF.assign(group=DF.group.map("abc".__getitem__)), {"cause_formula": "time + x + group"}
    cox = MissingCauseCoxFitter().fit(df, formula="group + x + g", **options)
    expected = cox.predict_cumulative_incidence(df.assign(group="b"), TIMES, cause=1).mean(axis=1)
    assert_allclose(fit(df, "regression", **options).cif("b", 1).at(TIMES).estimate, expected, rtol=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("adjustment", ["weighting", "doubly-robust"])
def test_no_covariates_adjust_nothing(adjustment):
    df = DF.dropna()
    assert_allclose(fit(df, adjustment, formula="1").table(TIMES), fit(df).table(TIMES), atol=1e-8)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("adjustment", [None, *ADJUSTMENTS])
def test_frequencies_are_repeated_rows_in_any_order(adjustment):
    df = DF.assign(count=DF["count"] - 1)
    repeated = fit(df.loc[df.index.repeat(df["count"])].sample(frac=1, random_state=0), adjustment)
    model = pickle.loads(pickle.dumps(fit(df, adjustment, weights_col="count", weight_type="frequency")))
    assert_allclose(model.table(TIMES, 1), repeated.table(TIMES, 1), rtol=1e-6, atol=1e-9)
    assert_allclose(model.effective_sizes_, repeated.effective_sizes_)
    assert model.test(1).p_value == pytest.approx(repeated.test(1).p_value, abs=0.002)


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from(ADJUSTMENTS))
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")
def test_the_reference_only_turns_the_contrast_round(seed, adjustment):
    df = confounded(120, seed=seed)
    one, other = (fit(df, adjustment, reference=base).contrast(1 - base, 1).at(TIMES) for base in (0, 1))
    assert_allclose(one, other[["estimate", "se", "upper", "lower"]] * [-1, 1, -1, -1], atol=1e-9)


def test_weighted_causes_add_up_to_any_failure():
    model, pooled = fit(DF, "weighting"), fit(DF.assign(event=DF.event != 0), "weighting")
    columns = ["estimate", "se"]
    assert_allclose((model.cif(1, 1) + model.cif(1, 2)).at(TIMES)[columns], pooled.cif(1).at(TIMES)[columns])


def test_the_adjusted_test_of_two_groups_is_their_contrasts():
    model = fit(confounded(), "weighting")
    assert model.test(1).p_value == model.contrast(1, 1).test_zero().p_value


def test_the_adjusted_test_of_several_groups_is_that_of_explicit_multipliers():
    model = GroupIncidenceFitter(adjustment="weighting", small_sample=False).fit(DF, group_col="group", formula="x")
    contrasts = [model.contrast(group, 1) for group in (1, 2)]
    bands = [contrast.band() for contrast in contrasts]
    largest = max(band.estimate.abs().max() for band in bands)
    table = np.hstack([contrast.influence_at(band.index).to_array() for contrast, band in zip(contrasts, bands)])
    draws = np.abs(np.random.default_rng(1).standard_normal((10_000, len(DF))) @ table).max(axis=1)
    result = model.test(1, n_draws=10_000)
    assert result.test_statistic == pytest.approx(largest)
    assert result.p_value == pytest.approx((draws >= largest).mean(), abs=0.025)


def test_balance_and_effective_sizes():
    df = confounded()
    model = fit(df, "weighting")
    weights = 1 / np.choose(df.group, model.propensities_.to_numpy().T)
    spread = np.sqrt(df.groupby("group").x.var(ddof=0).mean())
    means = [[np.average(df.x, weights=w * (df.group == group)) for group in (0, 1)] for w in (1, weights)]
    assert_allclose(model.balance_.loc[(1, "x")], np.diff(means).ravel() / spread)
    sums = pd.DataFrame({"w": weights, "squares": weights**2}).groupby(df.group).sum()
    assert_allclose(model.effective_sizes_, sums.w**2 / sums.squares)
    # Overlap weights from a logistic model balance its terms exactly.
    assert_allclose(fit(df, "weighting", target="overlap").balance_["after"], 0, atol=1e-8)
    assert fit(df).balance_ is None and fit(df, "regression").balance_ is None


@pytest.mark.filterwarnings("ignore:.*Weighting leaves 'x' unbalanced")
@pytest.mark.parametrize("adjustment", ADJUSTMENTS)
def test_poor_overlap_is_warned_of_unless_it_is_the_target(adjustment):
    df = DF.assign(group=3 * DF.x > np.random.default_rng(5).logistic(size=len(DF)))
    with pytest.warns(CpkitWarning, match="In group . of column 'group': The overlap is poor"):
        fit(df, adjustment)
    fit(df, adjustment, target="overlap")


@pytest.mark.parametrize("adjustment", ADJUSTMENTS)
@pytest.mark.parametrize("fixing", [DF.group == 2, DF.group + DF.w / 3, DF.group.map("abc".__getitem__)])
def test_a_covariate_that_fixes_the_group_is_named(adjustment, fixing):
    with pytest.raises(ValueError, match=r"'ward.* fixes the group in column 'group'"):
        fit(DF.assign(ward=fixing), adjustment, formula="x + ward")


def test_a_level_that_one_group_lacks():
    df = confounded(unknown=0)
    df["frail"] = (df.group == 0) & (df.region == 0)
    with pytest.raises(ValueError, match="'frail' rules out group 1 of column 'group' for"):
        fit(df, "weighting", formula="x + frail")
    for target in (1, "overlap"):  # neither has anyone frail
        found = fit(df, "weighting", formula="x + frail", target=target).contrast(1, 1).at(TIMES)
        expected = fit(df[~df.frail], "weighting", formula="x", target=target).contrast(1, 1).at(TIMES)
        assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("adjustment", [None, *ADJUSTMENTS])
@pytest.mark.parametrize("idle", [0, 2])
def test_a_group_with_no_events_has_a_zero_curve(adjustment, idle):
    df = DF.dropna().assign(event=lambda rows: rows.event * (rows.group != idle))
    model = fit(df, adjustment)
    assert not model.cif(idle, 1).at(TIMES)[["estimate", "se"]].any(axis=None)
    with pytest.warns(CpkitWarning, match=f"In group {idle} of column 'group': No failure is known to be of cause 1"):
        assert (model.contrast(2, 1).at(TIMES).estimate * (1 - idle) > 0).all()
    if adjustment == "regression":  # the limit is the fit without that group
        rest = fit(df[df.group != idle], adjustment, target=1).cif(1, 1).at(TIMES)
        found = fit(df, adjustment, target=1).cif(1, 1).at(TIMES)
        assert_allclose(found[["estimate", "se"]], rest[["estimate", "se"]], atol=1e-7)


def test_a_group_of_one_row():
    df = pd.concat([DF, DF.head(1).assign(group=7, time=0.5, event=1)])
    with pytest.warns(CpkitWarning, match="In group 7 of column 'group': There is only one subject"):
        assert fit(df).cif(7, 1).at([0.4, 0.5]).estimate.tolist() == [0, 1]
    for adjustment in ADJUSTMENTS:
        with pytest.raises(ValueError, match="group 7 of column 'group' has only one subject"):
            fit(df, adjustment)


@pytest.mark.parametrize(
    ("adjustment", "options", "message"),
    [
        ("regression", {"formula": "x * C(group)"}, "^formula names 'group', which is the group_col"),
        ("weighting", {"propensity_formula": ["x", "group"]}, "^propensity_formula names 'group'"),
        ("weighting", {"propensity_formula": "x + agee"}, "propensity_formula needs the column 'agee'"),
        ("weighting", {"entry_col": "entry"}, "biased under delayed entry, as in column 'entry'"),
        ("doubly-robust", {"entry_col": "entry"}, "Use adjustment='regression'"),
        ("regression", {"propensity_formula": "x"}, "only for target='overlap'"),
        ("weighting", {"target": "treated"}, "target must be 'all', 'overlap' or a group of column 'group'"),
        ("weighting", {"cause_formula": {0: "time"}}, "one cause model for all the groups"),
        (None, {"formula": "x"}, "formula is for adjusted curves"),
        (None, {"target": 1}, "target is for adjusted curves"),
        (None, {"reference": 3}, "reference must be a group of column 'group', not 3. The groups are 0, 1, 2"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(adjustment, options, message):
    with pytest.raises(ValueError, match=message):
        fit(DF, adjustment, **options)


def test_requests_that_cannot_be_met_list_the_choices():
    model = fit(DF)
    for request, message in (
        (lambda: model.cif("1b", 1), "The groups are 0, 1, 2"),
        (lambda: model.cif(1), "Name one cause"),
        (lambda: model.contrast(0, 1), "is the reference. Name one of 1, 2"),
        (lambda: model.contrast(1, 1, "time lost"), "Did you mean 'time-lost'"),
        (lambda: model.plot_balance(), "say adjustment='weighting'"),
        (lambda: model.plot_cif(1, at_risk_counts=["event"]), "Did you mean 'events'"),
        (lambda: GroupIncidenceFitter().fit(DF, group_col="x"), "from 2 to 100 groups, but column 'x' has 240"),
        (lambda: GroupIncidenceFitter().table(1), "fit first"),
    ):
        with pytest.raises(ValueError, match=message):
            request()
    with pytest.warns(CpkitWarning, match="In group . of column 'group': Time 9 is after") as caught:
        model.table(9)
    assert len(caught) == 3


@pytest.mark.slow
def test_a_tiny_early_risk_set_is_warned_of_until_a_later_start():
    df = DF.assign(time=DF.time + 50, entry=50.0)
    df = pd.concat([df, df.head(1).assign(group=1, entry=40, time=41, event=2)])
    for adjustment, where in ((None, "In group 1.*"), ("regression", "^At time 41.*")):
        model = fit(df, adjustment, entry_col="entry")
        with pytest.warns(CpkitWarning, match=f"{where}Give a start_time after 41"):
            model.cif(1, 1)
        assert model.table(51, 1, start_time=50).estimate.gt(0).all()


def test_a_doubly_robust_curve_is_clipped_but_its_contrasts_are_not():
    df = confounded(tied=False)
    model = fit(df, "doubly-robust", propensity_formula="g")
    shown = pd.concat([model.cif(group, 1).at(np.sort(df.time)[:40]) for group in (0, 1)], axis=1, keys=[0, 1])
    raw = pd.concat([(model.cif(group, 1) + 0).at(shown.index) for group in (0, 1)], axis=1, keys=[0, 1])
    below = raw.xs("estimate", axis=1, level=1) < 0
    assert below.any(axis=None) and (shown.xs("estimate", axis=1, level=1)[below] == 0).sum().equals(below.sum())
    assert shown.xs("upper", axis=1, level=1).max(axis=None) < 0.5
    assert_allclose(model.contrast(1, 1).at(shown.index).estimate, raw[1].estimate - raw[0].estimate)


def test_a_doubly_robust_curve_that_strays_far_is_warned_of():
    rng, df = np.random.default_rng(0), confounded(3000, unknown=0)
    df["group"] = 1.2 * df.x > rng.logistic(size=len(df))
    df["event"] = df.event.mask((df.group == 1) & (df.time < 0.5), 0)
    with pytest.warns(CpkitWarning, match="of group = 1, cause 1 falls by .* revise propensity_formula"):
        fit(df, "doubly-robust", propensity_formula="1", censoring_formula="1").cif(1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("adjustment", [None, "weighting"])
def test_the_tools_for_any_fitter(adjustment):
    df = confounded()
    model = fit(df, adjustment)
    check = model.check_cause_model(n_draws=100)
    assert 0 < check.p_value <= 1 and len(check.summary) == (2 if adjustment else 4)
    assert np.size(check.plot()) == (1 if adjustment else 2)

    summary = cpkit.bootstrap(model, df, n_bootstrap=40).summary.loc[(1, "group = 1 vs 0")]
    expected = model.contrast(1, 1).at(summary.index)
    assert_allclose(summary.estimate, expected.estimate)
    assert_allclose(summary.se, expected.se, rtol=0.35)
    own = cpkit.bootstrap(model, df, lambda fit: fit.table(1, 2).estimate, n_bootstrap=3, strata="group")
    assert own.replicates.shape == (3, 2)

    result = cpkit.sensitivity_analysis(model, df, 1, [0, 1], times=1)
    shifted = fit(df, adjustment, cause_offset={1: 1})
    assert_allclose(result.summary.loc[(1, 1, "group = 1 vs 0 at 1")], shifted.contrast(1, 1).at(1).iloc[0])
    assert (result.incidence.estimate[1][1] > result.incidence.estimate[0][1]).all()
    assert result.tipping_points.index.names == ["cause", "contrast"]
    assert result.plot().get_ylabel() == "Cumulative incidence difference"


def test_two_curves_warn_of_an_arm_without_events_as_two_fits_do():
    df = pd.DataFrame({"time": np.arange(1.0, 61), "arm": np.arange(60) % 2, "event": 0})
    df.loc[[4, 10], "event"] = 1
    model = GroupIncidenceFitter().fit(df, group_col="arm")
    apart = [ImputedAalenJohansenFitter().fit(rows.time, rows.event, 1).cif() for _, rows in df.groupby("arm")]
    for difference in model.cif(0) - model.cif(1), apart[0].subtract(apart[1], samples="independent"):
        with pytest.warns(CpkitWarning, match="One curve has no events among 30 subjects"):
            difference.at(20)
