import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines.statistics import StatisticalResult
from numpy.testing import assert_allclose
from scipy import stats

from cpkit import ImputedAalenJohansenFitter
from cpkit.exceptions import CpkitWarning, collected_warnings
from cpkit.statistics import gray_test, lin_test, pepe_test
from tests.helpers.files import reference
from tests.plain import aalen_johansen as plain
from tests.plain.derivative import log_weight_derivative, sandwich

R = reference("aalen_johansen")
every_test = pytest.mark.parametrize("test", [pepe_test, gray_test, lin_test])
designs = pytest.mark.parametrize(("weights", "clustered"), [("count", False), ("weight", True)])


def run(test, df, cause=1, **options):
    return test(df.time, df.group, df.event, cause, **options)


def outcome(result):
    return [result.test_statistic, result.p_value]


def plain_moments(df, statistic, weights, clustered, design=None):
    """A statistic of the shares and weights, its covariance, and the options that ask for the same."""
    design, w = plain.default_design(df) if design is None else design, df[weights].to_numpy(float)

    def estimator(w):
        return np.atleast_1d(statistic(plain.shares_by_group(df, design, w), w))

    derivative = log_weight_derivative(estimator, w)
    covariance = sandwich(derivative, df.cluster.to_numpy()) if clustered else sandwich(derivative, counts=w)
    kind = {"weight_type": "frequency" if weights == "count" else "sampling", "cause_model": "linear"}
    return (
        estimator(w),
        covariance,
        kind | {"entry": df.entry, "weights": w, "clusters": df.cluster if clustered else None},
    )


@pytest.mark.slow_after_first
@designs
def test_pepe_against_the_derivative(weights, clustered):
    df, grid = plain.trial(90, causes=3), np.arange(0, 1.55, 0.1).round(1)
    areas = -np.diff(np.exp(-np.r_[grid, 1.55]))
    value, covariance, options = plain_moments(
        df, lambda shares, w: plain.difference(df, shares, w, grid) @ areas, weights, clustered
    )
    result = run(
        pepe_test, df, small_sample=False, tau=1.55, weight_function=lambda t: np.exp(-t), alpha=0.1, **options
    )
    value, error = value[0], np.sqrt(covariance[0, 0])
    assert_allclose([result.difference, result.standard_error], [value, error], rtol=1e-7)
    assert_allclose(outcome(result), [value / error, 2 * stats.norm.sf(abs(value / error))], rtol=1e-7)
    assert_allclose(result.confidence_interval, stats.norm.interval(0.9, value, error), rtol=1e-7)
    assert_allclose(result.summary.loc[0, ["lower 90%", "upper 90%"]], result.confidence_interval)


@pytest.mark.slow
@pytest.mark.parametrize(("weights", "clustered", "rho"), [("count", False, 0), ("weight", True, 0.7)])
def test_gray_against_the_derivative(weights, clustered, rho):
    df = plain.trial(120, groups=3)
    value, covariance, options = plain_moments(
        df,
        lambda shares, w: plain.gray_scores(df, shares, w, rho),
        weights,
        clustered,
        plain.default_design(df, df.stratum),
    )
    result = run(
        gray_test,
        df,
        small_sample=False,
        strata=df.stratum,
        rho=rho,
        cause_formula="time + log(time) + stratum",
        **options,
    )
    statistic = value[1:] @ np.linalg.solve(covariance[1:, 1:], value[1:])
    assert_allclose(outcome(result), [statistic, stats.chi2.sf(statistic, 2)], rtol=1e-7)
    assert (result.degrees_of_freedom, result.variance) == (2, "influence")


@pytest.mark.slow_after_first
@designs
def test_lin_against_the_derivative(weights, clustered):
    df = plain.trial(80)
    grid = np.unique(df.time[(df.event != 0) & (df.time <= 1.5)])
    value, covariance, options = plain_moments(
        df, lambda shares, w: plain.difference(df, shares, w, grid) / (1 + grid), weights, clustered
    )
    result = run(
        lin_test, df, small_sample=False, tau=1.5, weight_function=lambda t: 1 / (1 + t), n_draws=100_000, **options
    )
    draws = np.random.default_rng(0).multivariate_normal(0 * value, covariance, 100_000)
    assert_allclose(result.test_statistic, np.abs(value).max(), rtol=1e-7)
    assert_allclose(result.p_value, (np.abs(draws).max(axis=1) >= np.abs(value).max()).mean(), atol=0.008)


def test_pepe_martingale_variance_is_the_corrected_formula():
    df, tau, expected = plain.trial(100, digits=6), 1.5, 0.0
    for _, own in df.sort_values("time").groupby("group"):
        time = own.time.to_numpy()
        widths = np.diff(np.minimum(np.r_[time, tau], tau))
        expected += plain.lee_variance(
            time,
            own.event.to_numpy(),
            plain.default_design(own),
            lambda s: max(tau - s, 0),
            lambda s, curve, time=time, widths=widths: (curve * widths)[time >= s].sum(),
        )
    result = run(pepe_test, df, tau=tau, variance="martingale", cause_model="linear")
    assert_allclose(result.standard_error**2, expected, rtol=1e-7)


def test_pepe_is_the_difference_of_the_fitters_integrals():
    df, formulas = plain.trial(100), {0: "time + marker", 1: "marker"}
    result = run(pepe_test, df, cause_formula=formulas, auxiliary=df.marker, small_sample=False)
    first, second = (
        ImputedAalenJohansenFitter(small_sample=False)
        .fit(own.time, own.event, auxiliary=own.marker, cause_formula=formulas[g])
        .cif(1)
        for g, own in df.groupby("group")
    )
    assert result.tau == df.groupby("group").time.max().min()
    expected = first.subtract(second, samples="independent").integrate().at(result.tau)
    assert_allclose([result.difference, result.standard_error, *result.confidence_interval], expected.iloc[0])


def test_pepe_imputations_are_seeded_and_tend_to_the_default():
    df = plain.trial(100)
    once, again, other = (outcome(run(pepe_test, df, n_imputations=1, random_state=seed)) for seed in (1, 1, 2))
    assert once == again != other
    assert_allclose(outcome(run(pepe_test, df, n_imputations=10**9)), outcome(run(pepe_test, df)), atol=1e-3)


@pytest.mark.parametrize("case", R)
@pytest.mark.parametrize(("name", "rho"), [("gray", 0), ("gray_rho_1", 1), ("gray_stratified_rho_half", 0.5)])
def test_gray_agrees_with_cuminc(case, name, rho):
    df = pd.DataFrame(R[case]["data"])
    strata = df.stratum if "stratified" in name else None
    statistics = [run(gray_test, df, cause, rho=rho, strata=strata).test_statistic for cause in (1, 2, 3)]
    assert_allclose(statistics, R[case][name], rtol=1e-9)


def test_grays_two_variances_agree_under_the_null_with_delayed_entry():
    df = plain.trial(30_000, groups=3, unknown=0, digits=6)  # Gray's is only approximate under heavy ties
    own, influence = (run(gray_test, df, entry=df.entry, variance=v) for v in ("martingale", "influence"))
    assert_allclose(own.test_statistic, influence.test_statistic, rtol=0.02)


def test_by_hand():
    df = pd.DataFrame({"time": [1, 2, 4, 4, 3, 4], "event": [1, 2, 0, 0, 1, 0], "group": list("aaaabb")})
    # The curves are 1/4 from time 1 and 1/2 from time 3, with binomial variances.
    result = run(pepe_test, df)
    assert_allclose([result.difference, result.standard_error**2], [3 / 4 - 1 / 2, 9 * 3 / 64 + 1 / 8])
    assert_allclose(run(lin_test, df).test_statistic, 1 / 4)


@pytest.mark.parametrize(
    ("test", "unknown", "options"),
    [
        (pepe_test, 0.3, {}),
        (pepe_test, 0.3, {"variance": "martingale", "n_imputations": 2}),
        (lin_test, 0.3, {}),
        (gray_test, 0.3, {}),
        (gray_test, 0, {}),
    ],
)
def test_counts_equal_repeated_rows(test, unknown, options):
    df = plain.trial(100, unknown=unknown)
    df.loc[df.time.idxmax(), ["count", "group"]] = 0, 2
    long = df.loc[df.index.repeat(df["count"])].sample(frac=1, random_state=0)
    assert_allclose(
        outcome(run(test, df, weights=df["count"], weight_type="frequency", **options)),
        outcome(run(test, long, **options)),
    )


@every_test
@pytest.mark.parametrize("event", [0, 2], ids=["wholly censored", "lacking the cause"])
def test_a_group_without_the_cause_has_a_zero_curve(test, event):
    df = plain.trial(100)
    df.loc[df.group == 1, "event"] = event
    result, own = run(test, df), df[df.group == 0]
    assert result.p_value < 0.01
    curve = ImputedAalenJohansenFitter().fit(own.time, own.event).cif(1)
    if test is pepe_test:
        assert_allclose([result.difference, result.standard_error], curve.integrate().at(result.tau).iloc[0, :2])
    if test is lin_test:
        assert_allclose(result.test_statistic, curve.at(result.tau).estimate)


@every_test
def test_trouble_in_a_group_names_it(test):
    df = plain.trial(100).assign(group=lambda d: d.group.map({0: "drug", 1: "placebo"}))
    with pytest.raises(ValueError, match=r"group 'placebo'.*Every cause"):
        run(test, df.assign(event=df.event.mask((df.group == "placebo") & (df.event != 0))))
    with pytest.warns(CpkitWarning, match=r"group 'drug'.*cause 1"):
        run(test, df.assign(event=df.event.mask((df.group == "drug") & (df.event == 1))))
    late = pd.DataFrame({"time": [0.05], "entry": 0.0, "event": 1, "group": "drug"})
    df = pd.concat([df.assign(entry=np.where(df.group == "drug", 0.1, 0)), late], ignore_index=True)
    with pytest.warns(CpkitWarning, match=r"group 'drug'.*before others had entered"):
        run(test, df, entry=df.entry)


def test_gray_names_a_group_that_is_never_at_risk():
    df = plain.trial(90, groups=3, unknown=0)
    df.loc[df.group == 2, ["time", "event"]] = 0.01, 0
    with pytest.raises(ValueError, match="groups 2 of column 'group'"):
        run(gray_test, df)


@every_test
def test_an_absent_cause_gives_no_evidence(test):
    with pytest.warns(CpkitWarning, match="No failure of cause 7"):
        assert outcome(run(test, plain.trial(100), 7)) == [0, 1]


@pytest.mark.parametrize(
    ("test", "options", "message"),
    [
        (pepe_test, {"tau": -1}, "tau must be"),
        (lin_test, {"tau": np.inf}, "tau must be"),
        (pepe_test, {"variance": "lee"}, "'influence', 'martingale'"),
        (pepe_test, {"variance": "martingale", "clusters": np.arange(100) // 2}, "not valid with clusters"),
        (pepe_test, {"n_imputations": 0}, "n_imputations"),
        (pepe_test, {"alpha": 95}, "alpha"),
        (pepe_test, {"weight_function": lambda t: -t}, "non-negative"),
        (pepe_test, {"weight_function": lambda t: 1 if t < 1 else 0}, "array of times"),
        (lin_test, {"weight_function": "early"}, "array of times"),
        (lin_test, {"n_draws": 0}, "n_draws"),
        (lin_test, {"cause_formula": {5: "time"}}, "names the group 5"),
        (gray_test, {"rho": np.nan}, "rho"),
        (gray_test, {"variance": "martingale", "small_sample": False}, "every cause known"),
        (gray_test, {"strata": np.arange(100) % 2}, "no variance"),
        (gray_test, {"strata": [None, *[1] * 99]}, "'strata' is missing"),
    ],
)
def test_bad_options(test, options, message):
    with pytest.raises(ValueError, match=message):
        run(test, plain.trial(100), **options)


@every_test
def test_bad_groups(test):
    df = plain.trial(120)
    cases = {
        "has 1:": "a",
        "has 120:": df.index,
        "'group' is missing": df.group.mask(df.index == 3),
        "letter case": df.group.map({0: "Drug", 1: "drug "}),
    } | ({} if test is gray_test else {"use gray_test": df.index % 3})
    for message, groups in cases.items():
        with pytest.raises(ValueError, match=message):
            run(test, df.assign(group=groups))
    with pytest.raises(ValueError, match="indexes of durations and groups disagree"):
        test(df.time, df.group[::-1], df.event, 1)


def test_tau_past_a_groups_follow_up_is_warned_of():
    with pytest.warns(CpkitWarning, match=r"In group .* held flat"):
        run(pepe_test, plain.trial(100), tau=50)


@every_test
def test_results_print_and_pickle(test):
    df = plain.trial(100).assign(group=lambda d: d.group.map({0: "<5%", 1: "a_b"}))
    result = pickle.loads(pickle.dumps(run(test, df)))
    assert isinstance(result, StatisticalResult) and result.summary.p.item() == result.p_value
    assert "<5%" in result.to_ascii() and "&lt;5%" in result._repr_html_() and r"a\_b" in result.to_latex()


ROWS = st.tuples(st.integers(1, 4), st.sampled_from([0, 1, 1, 2, None]), st.integers(0, 1), st.sampled_from([0, 0, 2]))


@pytest.mark.slow_after_first
@every_test
@given(st.lists(ROWS, min_size=4, max_size=16))
def test_p_values_are_valid_or_refused_in_our_words(test, rows):
    time, event, group, entry = zip(*rows)
    with collected_warnings():
        try:
            result = test(np.add(time, entry), group, event, 1, entry=entry, censored=0)
        except ValueError as error:
            assert "column 'groups'" in str(error)
            return
    assert 0 <= result.p_value <= 1 and np.isfinite(result.test_statistic)
