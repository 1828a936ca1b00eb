"""The weights of Fine and Gray's risk set: where a censoring group ends, within strata, and under delayed entry."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpkit
from cpkit import CountingProcess, FineGrayFitter, ImputedAalenJohansenFitter, Martingale
from cpkit.core import SubdistributionRiskSet
from cpkit.exceptions import CpkitWarning
from cpkit.testing import check_influence
from tests.helpers.fitters import numbers
from tests.helpers.samples import by_age, cohort, with_early


def fit(df, **options):
    return FineGrayFitter().fit(df, **{"formula": "x + g", "event_of_interest": 1} | options)


def at_risk(times, events, **options):
    shares = np.eye(3)[events, 1:]
    groups = options.pop("groups", None)
    return SubdistributionRiskSet(CountingProcess(times, shares, **options), 0, censoring_strata=groups).sum()


@pytest.mark.parametrize("entry", [None, [0, 0, 0.5, 0, 0, 0]])
def test_a_group_leaves_when_it_closes_on_a_censoring(entry):
    times, groups = [1, 2, 2, 3, 4, 9], [0, 0, 0, 1, 1, 0]
    options = {"groups": groups, "entry": entry, "weights": [1, 1, 1, 1, 1, 0]}
    assert_allclose(at_risk(times, [2, 2, 0, 1, 1, 0], **options), [5, 5, 2, 1])
    assert_allclose(at_risk(times, [2, 2, 2, 1, 1, 0], **options), [5, 5, 5, 4])


@pytest.mark.filterwarnings("ignore:The times are coarse")
def test_arms_that_close_at_different_times_give_the_fit_with_known_censoring_times():
    df = cohort(300, unknown=0).assign(closing=lambda d: np.where(d.g, 0.6, 1.6))
    df = df[(df.event > 0) | (df.time >= df.closing)]
    df = df.assign(event=df.event.where(df.time <= df.closing, 0), time=np.minimum(df.time, df.closing))
    weighted, known = fit(df, censoring_strata="g"), fit(df, censoring_time_col="closing")
    assert_allclose(numbers(weighted), numbers(known))


def test_large_strata_have_their_own_censoring_and_small_ones_share():
    df = cohort(251, unknown=0).assign(centre=np.r_[[0] * 150, [1] * 21, np.arange(80) // 20 + 2])
    expected = fit(df.assign(own=df.centre.clip(upper=2)), strata="centre", censoring_strata="own")
    assert_allclose(numbers(fit(df, strata="centre")), numbers(expected))
    single = fit(df.assign(one=1), strata="centre", censoring_strata="one")
    assert_allclose(numbers(fit(df, strata="centre", censoring_strata=[])), numbers(single))
    assert not np.allclose(single.params_, expected.params_)


def test_each_centre_has_its_own_incidence_whatever_its_follow_up():
    df = cohort(6000, tied=False, unknown=0)
    closing = np.where(df.site, np.random.default_rng(1).uniform(0, 1.2, len(df)), np.inf)
    df = df.assign(event=df.event.where(df.time < closing, 0), time=np.minimum(df.time, closing))
    model = fit(df, formula="1", strata="site")
    for site, rows in df.groupby("site"):
        plain = ImputedAalenJohansenFitter().fit(rows.time, rows.event)
        assert_allclose(model.cif({"site": site}).at(0.9).estimate, plain.predict(0.9), atol=1e-3)


def test_a_bootstrap_keeps_the_censoring_groups():
    df = cohort(103, unknown=0).assign(centre=np.repeat(range(5), [21, 21, 21, 20, 20]))
    df["own"] = df.centre.clip(upper=3)
    model, told = fit(df, strata="centre"), fit(df, strata="centre", censoring_strata="own")
    found, expected = (cpkit.bootstrap(each, df, n_bootstrap=6).replicates for each in (model, told))
    assert_allclose(found, expected)


def test_weights_under_delayed_entry_by_hand():
    # One of two fails of the other cause, and then stands for as many as are under observation.
    assert_allclose(at_risk([1, 3, 4, 5], [2, 1, 1, 0], entry=[0, 0, 2, 2]), [2, 6, 5])
    # A gap after a censoring changes nothing.
    assert_allclose(at_risk([1, 2, 4, 5], [2, 0, 1, 0], entry=[0, 0, 3, 3]), [2, 4])
    # After a failure that leaves nobody, those who enter start afresh.
    assert_allclose(at_risk([1, 2, 4, 5], [2, 1, 1, 0], entry=[0, 0, 2, 3]), [2, 2, 2])


@pytest.mark.parametrize("options", [{}, {"strata": "site", "censoring_strata": "region", "weights_col": "w"}])
def test_entry_before_anything_happens_changes_nothing(options):
    df = cohort(150)
    expected = numbers(fit(df, **options))
    assert (numbers(fit(df.assign(entry=0), entry_col="entry", **options)) == expected).all()
    assert_allclose(numbers(fit(df.assign(entry=df.w / 20), entry_col="entry", **options)), expected, rtol=1e-9)


def test_without_covariates_or_ties_it_is_aalen_johansen():
    df = cohort(200, tied=False, unknown=0)
    process = CountingProcess(df.time, np.eye(3)[df.event.astype(int), 1:], entry=df.entry, weights=df.w)
    free, influence = Martingale(SubdistributionRiskSet(process, 0)).product_limit()
    expected, expected_influence = cpkit.core.AalenJohansen(process).incidence(0)
    assert_allclose(1 - free, expected, atol=1e-12)
    assert_allclose(-influence.to_array(), expected_influence.to_array(), atol=1e-12)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(4))
def test_influence_in_sparse_data_with_gaps_and_estimated_weights(seed):
    rng, n = np.random.default_rng(seed), 24
    entry, x, groups = rng.integers(0, 14, n), rng.normal(size=n), rng.integers(2, size=n)
    times, shares = entry + rng.integers(1, 5, n), np.eye(3)[rng.integers(3, size=n), 1:]

    def estimator(weights):
        process = CountingProcess(times, shares, entry=entry if seed else None, weights=weights)
        process = process.with_estimated_weights(lambda mean: 1 + (x - mean) ** 2, *process.solve(lambda m: x - m, [0]))
        martingale = Martingale(SubdistributionRiskSet(process, 0, censoring_strata=groups))
        (hazard, of_hazard), (score, of_score) = martingale.cumulative_hazard(), martingale.score(x)
        return np.r_[hazard, score], cpkit.InfluenceFunction.concatenate(
            [of_hazard.chain(np.eye(len(hazard))), of_score]
        )

    check_influence(estimator, np.ones(n))


def test_residuals_scores_and_checks_under_delayed_entry():
    df = cohort(150, unknown=0)
    model = fit(df, entry_col="entry")
    assert_allclose(model.compute_residuals(df, "martingale").sum(), 0, atol=1e-9)
    assert_allclose(model.compute_residuals(df, "schoenfeld").sum(), 0, atol=1e-7)
    assert_allclose(np.linalg.norm(model.compute_residuals(df, "delta_beta"), axis=0), model.standard_errors_)
    assert_allclose(model.score(df) * len(df), model.log_likelihood_)
    assert 0.5 < model.score(df, "concordance_index") < 0.8
    assert len(model.check_assumptions(df, advice=False).summary) == 2
    for option in ({"robust": False}, {"censoring_time_col": "closing"}):
        with pytest.raises(ValueError, match=f"delayed entry.*{next(iter(option))}"):
            fit(df, entry_col="entry", **option)


@pytest.mark.parametrize("event", [1, 2])
def test_an_early_entrant_who_fails_alone(event):
    df, options = by_age(), {"formula": "x", "entry_col": "entry", "event_of_interest": None}
    df = df.assign(event=df.event.where(df.time < 75, 0), time=df.time.clip(upper=75))
    model, clean = fit(with_early(df, 1, event), **options), fit(df, **options)
    assert_allclose(model.summary, clean.summary, rtol=1e-6)
    with pytest.warns(CpkitWarning, match="start_time"):
        model.predict_cumulative_incidence(pd.DataFrame({"x": [0]}), 62, cause=1)
    assert_allclose(model.cif({"x": 1}, 1, start_time=55).at(70), clean.cif({"x": 1}, 1).at(70), rtol=1e-6)


def test_a_competing_failure_among_few_is_warned_of_at_the_fit():
    fit(with_early(by_age(), 3, event=1), formula="x", entry_col="entry")
    with pytest.warns(CpkitWarning, match=r"only 3 at risk.*Raise the entry times to after 51"):
        fit(with_early(by_age(), 3, event=2), formula="x", entry_col="entry")
