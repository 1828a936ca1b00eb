"""Small strata, such as matched pairs, are the independent units."""

import pickle
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpkit
from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning
from cpkit.inputs.matching import small_strata
from cpkit.statistics import gray_test
from tests.helpers.fitters import OwnCox
from tests.helpers.regressions import Plain
from tests.helpers.samples import cohort, split
from tests.plain.derivative import log_weight_derivative, sandwich

FITTERS = [MissingCauseCoxFitter, FineGrayFitter, OwnCox]


def in_sets(n, size, **options):
    return cohort(n, **{"tied": False, "unknown": 0} | options).assign(set=np.arange(n) // size)


def mixture():
    """Thirty pairs, and a stratum of sixty."""
    return in_sets(120, 2).assign(set=lambda df: df.set.clip(upper=30))


def fit(fitter, df, **options):
    return fitter().fit(df, formula="x + g", **{"strata": "set"} | options)


@pytest.mark.parametrize(
    ("sizes", "n_small"),
    [([2] * 5, 5), ([20] * 10, 10), ([20] * 9, 0), ([2] * 4 + [900], 0), ([2] * 9 + [50, 51, 2000], 10), ([1] * 9, 0)],
)
def test_which_strata_are_small(sizes, n_small):
    assert small_strata(np.arange(len(sizes)), None, np.array(sizes)).sum() == n_small


@pytest.mark.parametrize("fitter", FITTERS)
def test_pairs_have_mcnemars_error(fitter):
    rng, n = np.random.default_rng(0), 300
    x = np.arange(n) % 2
    df = pd.DataFrame({"time": rng.exponential(np.exp(-x)), "event": 1, "x": x, "pair": np.arange(n) // 2})
    first = df.sort_values("time").groupby("pair").head(1).x.value_counts()
    model = fitter().fit(df, formula="x", strata="pair", censored=0)
    assert_allclose([*model.params_, *model.standard_errors_], [np.log(first[1] / first[0]), np.sqrt(sum(1 / first))])


@pytest.mark.slow
@pytest.mark.parametrize("fitter", [MissingCauseCoxFitter, FineGrayFitter])
def test_a_mixture_against_the_plain_estimator(fitter):
    df, options = mixture(), {"strata": "set", "weights_col": "w", "censoring_strata": "g"}
    options = {name: value for name, value in options.items() if fitter is FineGrayFitter or "censor" not in name}
    plain = Plain(df, fitter(), options)
    derivative = log_weight_derivative(lambda weights: next(plain.likelihoods(weights))[0].fit(), plain.weights)
    expected = sandwich(derivative, np.where(df.set < 30, df.set, 100 + df.index))
    assert_allclose(fit(fitter, df, **options).variance_matrix_.loc[1, 1], expected, rtol=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("size", [3, 8])
@pytest.mark.parametrize("fitter", [MissingCauseCoxFitter, FineGrayFitter])
def test_tests_are_those_with_the_sets_as_clusters(fitter, size):
    df = in_sets(240, size, unknown=0.2)
    default, told = fit(fitter, df), fit(fitter, df, cluster_col="set")
    assert_allclose(default.summary, told.summary)
    assert_allclose(*(model.check_assumptions(df, advice=False).summary for model in (default, told)))
    assert_allclose(default.score_test().test_statistic, told.score_test().test_statistic)
    assert_allclose(fit(fitter, df.assign(id=df.index), cluster_col="id").summary, told.summary)


@pytest.mark.parametrize("fitter", FITTERS)
def test_frequencies_are_repeated_rows(fitter):
    df = mixture()
    counted = fit(fitter, df, weights_col="count", weight_type="frequency")
    assert_allclose(counted.summary, fit(fitter, df.loc[df.index.repeat(df["count"])]).summary, rtol=1e-6)


def test_start_stop_rows_count_once():
    df = in_sets(400, 20).assign(entry=0.0)
    rows = fit(MissingCauseCoxFitter, split(df, 0.05), entry_col="entry", id_col="id")
    assert_allclose(rows.summary, fit(MissingCauseCoxFitter, df, cluster_col="set").summary)


def test_clusters_that_cut_across_the_pairs():
    df = in_sets(200, 2)
    linked = fit(MissingCauseCoxFitter, df.assign(twin=df.index // 4 * 2 + df.index % 2), cluster_col="twin")
    assert_allclose(linked.summary, fit(MissingCauseCoxFitter, df.assign(four=df.set // 2), cluster_col="four").summary)
    with pytest.warns(CpkitWarning, match="cut across small strata"):
        fit(MissingCauseCoxFitter, df, cluster_col="clinic")


@pytest.mark.parametrize("options", [{}, {"cluster_col": "set"}])
def test_a_small_stratum_keeps_the_error_of_its_own_baseline(options):
    df = in_sets(300, 20)
    model, rows = MissingCauseCoxFitter().fit(df, formula="1", strata="set", **options), df[df.set == 3]
    alone = MissingCauseCoxFitter().fit(rows, formula="1").cif(cause=1).at(0.5)
    assert_allclose(pickle.loads(pickle.dumps(model)).cif({"set": 3}, 1).at(0.5), alone)
    fixed = model.marginal_cif(rows, 1, population="fixed").at(0.5)
    assert_allclose(fixed.se, alone.se, rtol=1e-4)
    # Over all the rows, it is the mean of 15 independent estimates.
    risks = model.predict_cumulative_incidence(df.drop_duplicates("set"), 0.5, cause=1).to_numpy()
    assert_allclose(model.marginal_cif(df, 1).at(0.5).se, risks.std() / np.sqrt(15), rtol=1e-4)


def test_curves_of_matched_fits_combine():
    df, z0 = in_sets(300, 20), {"x": 0, "g": 1, "set": 3}
    cox, crude = fit(MissingCauseCoxFitter, df), fit(MissingCauseCoxFitter, df, strata=None)
    own, other = cox.cif(z0, 1), cox.cif(z0 | {"set": 4}, 1)
    assert own.at(0.5).se.item() < (own - other).at(0.5).se.item()
    assert own.subtract(fit(MissingCauseCoxFitter, df).cif(z0, 1), samples="same").at(0.5).se.item() < 1e-6
    whole = crude.cif(z0, 1)
    errors = [a.subtract(b, samples="same").at(0.5).se for a, b in ((own, whole), (whole, own))]
    assert_allclose(*errors)


def test_a_pair_has_no_curve_to_speak_of():
    model = fit(MissingCauseCoxFitter, mixture())
    model.cif({"x": 0, "g": 0, "set": 30}, 1)
    with pytest.warns(CpkitWarning, match="stratum 4 has under 10 subjects"):
        model.cif({"x": 0, "g": 0, "set": 4}, 1)


@pytest.mark.parametrize("options", [{}, {"weights_col": "count", "weight_type": "frequency"}])
def test_the_bootstrap_draws_small_strata_whole(options):
    df, seen = mixture(), []

    def statistic(model):
        process = model.process_
        seen.append(np.bincount(process.row_strata, process.counts))
        return model.cif({"x": 0, "g": 0, "set": 30}, 1).at(0.5).estimate.item()

    assert not cpkit.bootstrap(fit(MissingCauseCoxFitter, df, **options), df, statistic, n_bootstrap=4).n_failed
    original, *drawn = seen
    assert all(set(sizes[:-1]) <= set(original[:-1]) for sizes in drawn)
    assert len({sizes[-1] for sizes in drawn}) > 1
    with pytest.warns(CpkitWarning, match="drawn whole"):
        cpkit.bootstrap(fit(MissingCauseCoxFitter, df), df, n_bootstrap=2, strata="set")


@pytest.mark.slow
def test_the_bootstrap_of_pairs_agrees_with_the_sandwich():
    df = in_sets(600, 2).assign(event=lambda d: d.event.clip(upper=1))
    model = MissingCauseCoxFitter().fit(df, formula="x", strata="set")
    assert_allclose(cpkit.bootstrap(model, df, n_bootstrap=80).summary.se, model.standard_errors_, rtol=0.2)


def gray(df, **options):
    return gray_test(df.time, df.g, df.event, 1, strata=df.set, **options)


def test_grays_test_of_pairs_is_mcnemars():
    df = in_sets(200, 2).assign(g=np.arange(200) % 2, event=lambda d: d.event.replace(0, 2))
    first = df[df.event == 1].sort_values("time").groupby("set").head(1).g.value_counts()
    mcnemar = (first[1] - first[0]) ** 2 / first.sum()
    assert_allclose(gray(df, censored=0, small_sample=False).test_statistic, mcnemar)
    with pytest.warns(CpkitWarning, match="small strata"):
        assert gray(df, censored=0, variance="martingale").variance == "martingale"


def test_grays_test_of_triples_is_the_score_test():
    df = in_sets(300, 3).assign(g=np.arange(300) % 3 // 2)
    model = FineGrayFitter().fit(df, formula="g", strata="set", censoring_strata="g", event_of_interest=1)
    assert_allclose(gray(df).test_statistic, model.score_test().test_statistic)


def test_grays_test_of_triples_has_no_bias():
    # Every order of failure and every set of causes, which are equally likely if the groups are alike.
    triples = list(product(permutations([1, 2, 3]), product([1, 2], repeat=3)))
    df = pd.DataFrame(np.hstack(triples).T, columns=["time", "event"])
    df = df.assign(g=df.index % 3 // 2, set=df.index // 3)
    assert gray(df, censored=0).test_statistic < 1e-20
    with pytest.warns(CpkitWarning, match="small strata"):
        assert gray(df, censored=0, variance="martingale").test_statistic > 0.1


@pytest.mark.parametrize("rho", [0, 1])
def test_grays_test_of_a_mixture_takes_frequencies(rho):
    df = mixture()
    counted = gray(df, rho=rho, weights=df["count"], weight_type="frequency")
    repeated = gray(df.loc[df.index.repeat(df["count"])].reset_index(), rho=rho)
    assert_allclose([counted.test_statistic, counted.p_value], [repeated.test_statistic, repeated.p_value])
