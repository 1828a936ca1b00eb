"""The small-sample rule: its formula, its invariances, and that it reaches every interval, band and test."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpkit
from benchmarks.studies.small_designs import Design
from cpkit import Curve, FineGrayFitter, HorizonRegressionFitter, ImputedAalenJohansenFitter
from cpkit import MissingCauseCoxFitter as Cox
from cpkit.datasets import load_flchain, simulate_park
from cpkit.exceptions import SmallSampleWarning
from cpkit.numerics import student
from cpkit.statistics import gray_test, lin_test, pepe_test
from tests.helpers.fitters import OwnCox
from tests.helpers.samples import Z0, cohort, split
from tests.plain.small_sample import each_degrees, joint_degrees, sided_degrees

DF, TIMES = cohort(120), [0.4, 1.0, 1.6]


def cox(df=DF, **options):
    return Cox().fit(df, formula="x + g", **options)


@pytest.fixture(scope="module")
def flchain():
    return Cox().fit(load_flchain())


@pytest.mark.parametrize("probability", [0.6, 0.975, 0.9995])
def test_quantiles_are_students(probability):
    df = np.array([1, 2.5, 30, 199, 201, 1e4])
    assert_allclose(student.quantile(probability, df), stats.t.ppf(probability, df), rtol=1e-8)
    assert student.quantile(probability, np.inf) == stats.norm.ppf(probability)


def test_a_bands_tail_is_carried_to_students():
    z, df = np.meshgrid([0.5, 2, 2.9], [5, 10, 100])
    assert_allclose(student.widened(z, df), stats.t.isf(stats.norm.sf(z), df), rtol=0.015)
    assert_allclose(student.narrowed(student.widened(2 * z, df), df), 2 * z)


def test_by_hand():
    """Ten influences of one size make both counts 10."""
    process = cpkit.CountingProcess([1, 3] * 5, [True] * 10)
    mean, influence = process.solve(lambda mean: process.durations - mean, [0])
    assert_allclose([influence.degrees_of_freedom()[0], influence.joint_degrees_of_freedom()], 6)
    assert_allclose(np.ravel(influence.limits(mean)), stats.t.interval(0.95, 6, 2, 0.1**0.5))
    assert_allclose(np.ravel(influence.limits(mean, 0.1, small_sample=False)), stats.norm.interval(0.9, 2, 0.1**0.5))
    assert (0 * influence).degrees_of_freedom() == np.inf


@pytest.mark.parametrize("options", [{}, {"cluster_col": "clinic", "weights_col": "w", "entry_col": "entry"}])
def test_against_the_whole_table(options):
    model = cox(**options)
    units = DF.clinic.to_numpy() if options else np.arange(len(DF))
    table = pd.DataFrame(model.influence_.to_array()).groupby(units).sum().to_numpy()
    summary = model.summary
    coef, se = summary["coef"].to_numpy(), summary["se(coef)"].to_numpy()
    sided = np.array([sided_degrees(column) for column in table.T]).T
    floor = np.sqrt(se**2 + np.maximum(np.diag(model.influence_.shortfall()), 0))
    below, above = np.maximum(stats.t.ppf(0.975, sided) * se, stats.norm.ppf(0.975) * floor)
    assert_allclose(summary["df"], np.where(coef > 0, *sided))
    tails = np.maximum(stats.t.sf(abs(coef / se), summary["df"]), stats.norm.sf(abs(coef / floor)))
    assert_allclose(summary["p"], 2 * tails)
    assert_allclose(summary[["coef lower 95%", "coef upper 95%"]].T, [coef - below, coef + above])
    assert_allclose(summary[["crit lower", "crit upper"]].T, [below / se, above / se])
    for test, weights in [
        (model.wald_test("x"), np.eye(4)[::2]),
        (model.equal_effects_test("x"), np.array([[1, 0, -1, 0]])),
    ]:
        q, df = test.degrees_of_freedom, joint_degrees(table @ weights.T, weights @ coef)
        assert test.summary["df"].item() == pytest.approx(df)
        floored = weights @ (table.T @ table + model.influence_.shortfall()) @ weights.T
        least = stats.chi2.sf(weights @ coef @ np.linalg.solve(floored, weights @ coef), q)
        assert test.p_value == pytest.approx(
            max(stats.f.sf(test.test_statistic * df / (q * (df + q - 1)), q, df), least)
        )
    influence = model.cif(Z0, 1).influence_at(TIMES)
    table = pd.DataFrame(influence.to_array()).groupby(units).sum().to_numpy()
    assert_allclose(influence.degrees_of_freedom(), each_degrees(table))


def test_independent_samples_pool_their_units():
    first, second = (ImputedAalenJohansenFitter().fit(own.time, own.event).cif(1) for _, own in DF.groupby("g"))
    influence = first.subtract(second, samples="independent").influence_at(TIMES)
    assert_allclose(influence.degrees_of_freedom(), each_degrees(influence.to_array()))


def answers(df, **options):
    model = cox(df, entry_col="entry", **options)
    curve, check = model.cif(Z0, 1), model.check_assumptions(df, advice=False)
    tests = [model.score_test(), model.wald_test("x"), check, (curve - model.cif(Z0, 2)).test_zero()]
    parts = [model.summary, model.cause_model_.summary, curve.at(), curve.band(), *(test.p_value for test in tests)]
    return np.concatenate([np.ravel(part) for part in parts])


def test_frequencies_order_and_splitting_change_nothing():
    expected = answers(DF, weights_col="count", weight_type="frequency")
    assert_allclose(answers(DF.loc[DF.index.repeat(DF["count"])].sample(frac=1, random_state=0)), expected, rtol=1e-5)
    assert_allclose(answers(split(DF), id_col="id", weights_col="count", weight_type="frequency"), expected, rtol=1e-5)


@pytest.mark.parametrize("test", [gray_test, pepe_test, lin_test])
def test_group_tests_count_frequencies(test):
    rows = DF.loc[DF.index.repeat(DF["count"])].reset_index()
    weighted = test(DF.time, DF.g, DF.event, 1, weights=DF["count"], weight_type="frequency")
    assert weighted.p_value == pytest.approx(test(rows.time, rows.g, rows.event, 1).p_value)


def test_long_curves_and_many_predictions_are_near_exact(flchain):
    influence = flchain.cif({"age": 70, "sex": "M", "kappa": 1.3}, 1).influence
    some = np.arange(5, influence.size, 40)
    exact = influence.take(some).degrees_of_freedom()
    assert_allclose(student.quantile(0.975, influence.degrees_of_freedom()[some]), stats.t.ppf(0.975, exact), rtol=0.01)

    jacobian = np.random.default_rng(0).normal(size=(10_000, 9)) * [1, 10, 1, 1, 10, 1, 1, 10, 1]
    many, few = (flchain.influence_.chain(rows).degrees_of_freedom()[:200] for rows in (jacobian, jacobian[:200]))
    assert_allclose(stats.t.ppf(0.975, many), stats.t.ppf(0.975, few), rtol=0.003)


def test_large_clusters_have_exact_degrees_at_every_time():
    df = cohort(3000, tied=False)
    influence = ImputedAalenJohansenFitter().fit(df.time, df.event, clusters=df.clinic).cif(1).influence
    table = pd.DataFrame(influence.take(np.arange(100, 2000, 300)).to_array()).groupby(df.clinic).sum().to_numpy()
    assert_allclose(influence.degrees_of_freedom(rough=True)[100:2000:300], each_degrees(table))


def test_an_outlier_does_not_erase_a_finding(flchain):
    assert flchain.summary.loc[(1, "kappa"), "p"] < 1e-6


def test_it_fades_by_500_events():
    """Every row failing, of one cause, gives the heaviest tails that 500 events can have."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(500, 5))).add_prefix("x").assign(time=rng.exponential(size=500), event=1)
    assert (stats.t.ppf(0.975, Cox().fit(df).summary["df"]) / stats.norm.ppf(0.975) - 1).max() / 2 < 0.01


FITS = {
    "cox": lambda **rule: Cox(method="aipw", **rule).fit(DF, formula="x + g"),
    "fine-gray": lambda **rule: FineGrayFitter(**rule).fit(DF, formula="x + g", event_of_interest=1),
    "horizon": lambda **rule: HorizonRegressionFitter(horizon=1, **rule).fit(DF, formula="x + g"),
    "own": lambda **rule: OwnCox(**rule).fit(DF, formula="x + g"),
    "sieve": lambda **rule: cpkit.IntervalCensoredSieveFitter(method="imputation", n_imputations=3, **rule).fit(
        simulate_park(150), "lower", "upper", auxiliary="a"
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", FITS)
def test_it_widens_every_fitters_intervals_and_nothing_else(name, capsys):
    small, large = FITS[name](), pickle.loads(pickle.dumps(FITS[name](small_sample=False)))
    for ours, theirs in [(small.summary, large.summary), (small.cause_model_.summary, large.cause_model_.summary)]:
        assert list(ours) == [*theirs, "df", "crit lower", "crit upper"]
        assert_allclose(ours[["coef", "se(coef)", "z"]], theirs[["coef", "se(coef)", "z"]])
        assert (ours["p"] > theirs["p"]).all()
        assert (ours["coef lower 95%"] < theirs["coef lower 95%"]).all()
    assert small.wald_test(1).test_statistic == pytest.approx(large.wald_test(1).test_statistic)
    assert small.wald_test(1).p_value > large.wald_test(1).p_value
    for model, words in [(small, "t and F"), (large, "no correction")]:
        model.print_summary()
        assert f"small sample = {words}" in capsys.readouterr().out
    if name == "horizon":
        assert (small.predict_intervals(Z0, cause=1).upper > large.predict_intervals(Z0, cause=1).upper).all()
    elif name != "own":
        for report in (partial(Curve.at, times=TIMES), Curve.band, partial(Curve.band, kind="hall-wellner")):
            assert (report(small.cif(None, 1)).upper > report(large.cif(None, 1)).upper).all()


def test_a_curve_of_ones_own_follows_it_and_passes_it_on():
    fitted = ImputedAalenJohansenFitter().fit(DF.time, DF.event).cif(1)
    small, large = (Curve(fitted.at().estimate, fitted.influence, small_sample=rule) for rule in (True, False))
    table = large.at(TIMES)
    assert_allclose(table.upper, table.estimate + stats.norm.ppf(0.975) * table.se)
    assert_allclose(small.at(TIMES).upper, fitted.influence_at(TIMES).limits(table.estimate)[1])
    assert_allclose((large + large).at(TIMES), 2 * table)
    assert_allclose((large + small).at(TIMES), 2 * small.at(TIMES))
    with pytest.raises(ValueError, match="True or False"):
        Cox(small_sample="no")


@pytest.mark.parametrize("kind", ["equal-precision", "hall-wellner"])
def test_the_zero_test_rejects_where_the_band_leaves_zero(kind):
    curve = 1 * cox(cluster_col="clinic").cif(Z0, 1)
    edge = curve.band(kind).lower.max()
    assert (curve - (edge - 0.003)).test_zero(kind).p_value < 0.05
    assert (curve - (edge + 0.003)).test_zero(kind).p_value > 0.05


def no_event_among_the_exposed():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"time": rng.uniform(0, 5, 1100), "exposed": np.arange(1100) < 100})
    event = rng.choice([0.0, 1.0, 2.0], len(df), p=[0.67, 0.03, 0.3])
    return df.assign(event=np.where(df.exposed & (event == 1), 0, event), clinic=np.arange(len(df)) // 2)


@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning", "ignore::lifelines.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("test", ["gray", Cox, FineGrayFitter])
def test_one_blank_or_clusters_do_not_upset_a_group_with_no_event(test):
    def p_value(df, clusters=None, **rule):
        if test == "gray":
            return gray_test(df.time, df.exposed, df.event, 1, clusters=df.get(clusters), **rule).p_value
        return test(**rule).fit(df, formula="exposed", cluster_col=clusters).score_test(cause=1).p_value

    df = no_event_among_the_exposed()
    blanked = df.assign(event=df.event.mask(df.index == df.index[df.event == 2][-1]))
    assert 0.03 < p_value(df) < 0.15
    assert p_value(blanked) == pytest.approx(p_value(df), rel=0.03)
    assert p_value(blanked, "clinic") == pytest.approx(p_value(df), rel=0.5)
    assert p_value(blanked, small_sample=False) < 1e-5


def test_with_known_causes_the_null_variances_are_the_classical_ones():
    df = cohort(120, unknown=0)
    classical = Cox(small_sample=False).fit(df, formula="x + g", robust=False)
    assert cox(df).score_test().p_value == pytest.approx(classical.score_test().p_value)
    assert_allclose(cox(df, robust=False).summary["p"], classical.summary["p"])
    arguments = df.time, df.g, df.event, 1
    assert gray_test(*arguments).p_value == gray_test(*arguments, small_sample=False).p_value


@pytest.mark.parametrize("method", ["gray", "mpple", "aipw", "imputation", "fine-gray"])
def test_under_the_null_the_two_variances_meet_in_a_large_sample(method):
    """Half the causes are unknown, so leaving out the first stage's term would be an error of a third or more."""
    df = Design("cox", 20_000, 0.5, effect=0)(np.random.default_rng(0))

    def statistic(**rule):
        if method == "gray":
            return gray_test(df.time, df.treated, df.event, 1, **rule).test_statistic
        fitter = FineGrayFitter(**rule) if method == "fine-gray" else Cox(method=method, **rule)
        return fitter.fit(df).score_test().test_statistic

    assert statistic() == pytest.approx(statistic(small_sample=False), rel=0.02)


def test_lins_test_stops_while_enough_remain():
    time, group = np.r_[1:101, 1:26] * 1.0, np.arange(125) < 100
    event = np.arange(125) % 3
    assert lin_test(time, group, event, 1).tau == 21  # five of the 25 are left
    assert lin_test(time, group, event, 1, small_sample=False).tau == 25


def test_too_few_failures_or_clusters_warn_with_the_count():
    df = cohort(300).assign(clinic=np.arange(300) % 10)
    with pytest.warns(SmallSampleWarning, match="only 10 clusters for 6 coefficients"):
        Cox().fit(df, formula="x + g + a + w + site + region", cluster_col="clinic")
    rare = df.assign(event=df.event.mask((df.event == 1) & ((df.event == 1).cumsum() > 5), 0))
    with pytest.warns(SmallSampleWarning, match="cause 1 has 5 for 2 coefficients"):
        cox(rare, cause_formula="1")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cox(df, cluster_col="clinic")
        cox(rare.assign(count=2), cause_formula="1", weights_col="count", weight_type="frequency")
