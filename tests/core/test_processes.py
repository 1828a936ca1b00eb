import tracemalloc

import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cpkit import CountingProcess, InfluenceFunction, Martingale, MissingCauseCoxFitter, WeightedRiskSet
from cpkit.core import PartialLikelihood, SubdistributionRiskSet, unit_jumps
from cpkit.core.concordance import concordance
from cpkit.core.terms import Jumps
from cpkit.testing import check_influence
from tests.helpers.samples import Z0, cohort, plain_cohort
from tests.plain.derivative import sandwich

seeds = st.integers(0, 10_000)


def make_process(df, **options):
    shares = np.column_stack([df.event == 1, df.event == 2]) + 0.5 * df.event.isna().to_numpy()[:, None]
    return CountingProcess(df.time, shares, weights=df.w, **options)


def test_sums_worked_by_hand():
    # A failure at time 0; a failure tied with a censoring; an entry at a failure time.
    process = CountingProcess([0, 2, 2, 3], [1, 1, 0, 1], entry=[-1, -1, -1, 2], weights=[1, 2, 3, 4])
    martingale = Martingale(WeightedRiskSet(process))
    assert_allclose(martingale.at_risk, [6, 5, 4])
    assert_allclose(martingale.hazard, [1 / 6, 2 / 5, 1])
    assert_allclose(martingale.residuals(), [5 / 6, 13 / 30, -17 / 30, 0], atol=1e-15)
    assert_allclose(martingale.product_limit()[0], [5 / 6, 1 / 2, 0])


def test_efron_worked_by_hand():
    process = CountingProcess([1, 1, 2], [1, 1, 0])
    martingale = Martingale(WeightedRiskSet(process), risks=[1, 2, 3], ties="efron")
    assert_allclose(martingale.hazard, [1 / 6 + 1 / 4.5])


def test_times_that_differ_by_rounding_are_tied():
    process = CountingProcess([0.1 + 0.2, 0.3, 0.3, 1], [1, 1, 0, 1], entry=[0, 0, 0, 0.3 - 1e-16])
    assert_allclose(process.events(), [2, 1])
    assert_allclose(WeightedRiskSet(process).sum(), [3, 1])


def test_a_huge_stratum_does_not_swamp_a_tiny_one():
    process = CountingProcess([1, 2, 1, 2], [1, 1, 1, 1], weights=[1e-20, 1e-20, 1e20, 1e20], strata=list("aabb"))
    assert_allclose(WeightedRiskSet(process).sum(), [2e-20, 1e-20, 2e20, 1e20], rtol=1e-15)


def test_variances_stay_accurate_when_risks_span_many_orders():
    risks = np.exp(np.linspace(15, -15, 200))
    process = CountingProcess(np.arange(200), np.ones(200))
    influence = Martingale(WeightedRiskSet(process), risks=risks).cumulative_hazard()[1]
    assert_allclose(influence.variance(), (influence.to_array() ** 2).sum(axis=0), rtol=1e-9)


@given(seeds, st.booleans())
def test_exposure_is_the_transpose_of_sum(seed, subdistribution):
    df = cohort(30, seed=seed)
    if subdistribution:
        risk_set = SubdistributionRiskSet(make_process(df, strata=df.site), 0, censoring_strata=df.region)
    else:
        risk_set = WeightedRiskSet(make_process(df, strata=df.site, entry=df.entry))
    integrand = np.random.default_rng(seed).normal(size=(len(risk_set.process.times), 2))
    values = df[["x", "a"]].to_numpy()
    assert_allclose(
        integrand.T @ risk_set.sum(values), (df.w.to_numpy() * risk_set.exposure(integrand).T) @ values, atol=1e-10
    )


@pytest.mark.slow
@given(seeds)
def test_operations_equal_those_on_the_full_table(seed):
    df, rng = cohort(25, seed=seed), np.random.default_rng(seed)
    process = make_process(df, entry=df.entry, clusters=df.clinic)
    martingale = Martingale(WeightedRiskSet(process), 0, np.exp(df.x), ties="efron")
    now, before, factor, loading = rng.normal(size=(4, len(process.times)))
    influence = martingale.integrate(factor) + martingale.score(df.x)[1].chain(loading[:, None], process.times)
    table = influence.to_array()
    lagged = np.column_stack([np.zeros(len(df)), table[:, :-1]])
    jacobian = rng.normal(size=(2, len(now)))
    pairs = [
        (influence * factor - influence, table * (factor - 1)),
        (influence.accumulate(now, before), np.cumsum(now * table + before * lagged, axis=1)),
        (
            influence.integrate(now).accumulate(before),
            np.cumsum(before * np.cumsum(now * (table - lagged), axis=1), axis=1),
        ),
        (influence.at(process.times, before=True) + influence, lagged + table),
        (influence.at([-1, 99]).accumulate(1.0), np.column_stack([0 * table[:, 0], table[:, -1]])),
        (
            InfluenceFunction.concatenate([influence.chain(jacobian), influence.final()]),
            np.c_[table @ jacobian.T, table[:, -1]],
        ),
    ]
    for result, expected in pairs:
        covariance = sandwich(expected, df.clinic.to_numpy())
        assert_allclose(result.to_array(), expected, atol=1e-9)
        assert_allclose(result.covariance(), covariance, atol=1e-8)
        assert_allclose(result.variance(), np.diag(covariance), atol=1e-8)


@pytest.mark.parametrize("per_cluster", [1, 3])
def test_covariance_of_many_units(per_cluster):
    df = cohort(3600)
    clusters = np.arange(len(df)) // per_cluster
    process = make_process(df, entry=df.entry, clusters=clusters)
    influence = Martingale(WeightedRiskSet(process), 0, np.exp(df.x)).cumulative_hazard()[1].at([0, 0.5, 1, 2])
    assert_allclose(influence.covariance(), sandwich(influence.to_array(), clusters), atol=1e-14)


def test_integral_of_one_ends_at_the_weighted_residuals():
    df = cohort()
    martingale = Martingale(WeightedRiskSet(make_process(df, entry=df.entry)), 1, np.exp(df.x), ties="efron")
    assert_allclose(martingale.integrate().to_array()[:, -1], df.w * martingale.residuals(), atol=1e-12)


@given(seeds, st.booleans())
def test_concordance_counts_every_pair(seed, subdistribution):
    df = cohort(30, seed=seed)
    process = make_process(df, strata=df.site, entry=None if subdistribution else df.entry)
    risk_set = SubdistributionRiskSet(process, 0) if subdistribution else WeightedRiskSet(process)
    risks, mass, slot = df.x.round().to_numpy(), df.w.to_numpy() * process.share(0), process.exit_index
    rows = np.flatnonzero(mass)
    others = risk_set.sum(np.eye(len(df)))[slot[rows]] - (slot[rows, None] == slot) * mass
    others[np.arange(len(rows)), rows] = 0
    agreement = (np.sign(risks[rows, None] - risks) + 1) / 2
    expected = mass[rows] @ (others * agreement).sum(axis=1), mass[rows] @ others.sum(axis=1)
    assert_allclose(concordance(risk_set, 0, risks), expected, atol=1e-9)


@pytest.mark.slow
def test_estimated_weights_reach_the_censoring_distribution():
    df = cohort(30, unknown=0)

    def hazard(weights):
        process = make_process(df.assign(w=weights))
        tilt = process.solve(lambda b: (df.a.to_numpy() - anp.exp(b * df.g.to_numpy()) + 2)[:, None], [0])
        process = process.with_estimated_weights(lambda b: anp.exp(b * df.x.to_numpy()), *tilt)
        return Martingale(SubdistributionRiskSet(process, 0), 0).cumulative_hazard()

    assert check_influence(hazard, df.w) < 1e-6


def test_check_influence_catches_a_wrong_influence():
    def forgetful(weights):
        martingale = Martingale(WeightedRiskSet(CountingProcess([1, 2, 3], [1, 1, 0], weights=weights)))
        return martingale.product_limit()[0], -martingale.cumulative_hazard()[1]

    with pytest.raises(AssertionError, match="numerical derivative is"):
        check_influence(forgetful, np.ones(3))


@pytest.mark.slow
def test_memory_is_linear_in_the_rows():
    peaks = []
    for n in (10_000, 40_000):
        df = plain_cohort(n, tied=False)
        tracemalloc.start()
        MissingCauseCoxFitter().fit(df).cif(Z0, 1).band()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4.5 * peaks[0]


TWO = CountingProcess([1, 2], [1, 1], strata=["a", "b"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CountingProcess([1, 2], [1, 2]), "one column a cause"),
        (lambda: CountingProcess([1, np.nan], [1, 0]), "durations"),
        (lambda: CountingProcess([1, 2], [1, 0], entry=[1, 0]), "before"),
        (lambda: CountingProcess([1, 2], [1, 0], weights=[1.5, 1], frequencies=True), "whole"),
        (lambda: CountingProcess([1, 2], [1, 0], clusters=[1, np.nan]), "clusters"),
        (lambda: Martingale(WeightedRiskSet(TWO)).cumulative_hazard(), r"stratum must be one of \['a', 'b'\]"),
        (lambda: WeightedRiskSet(TWO).sum([1, 2, 3]), "one for each row"),
        (lambda: TWO.solve(lambda b: anp.ones((2, 1)) + 0 * b, [0]), "no single root"),
        (lambda: TWO.influence([1, 2]) + CountingProcess([1, 2], [1, 1]).influence([1, 2]), "different fits"),
    ],
)
def test_misuse_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_both_routes_to_a_covariance_agree():
    df = cohort(200)
    risk_set = SubdistributionRiskSet(make_process(df, clusters=df.index // 2), 0, censoring_strata=df.region)
    influence = Martingale(risk_set, 0, np.exp(df.x)).cumulative_hazard()[1]
    terms = [unit_jumps.UnitJumps.of(term) for term in influence._terms]
    for route in (unit_jumps._by_pairing, unit_jumps._by_table):
        assert_allclose(route(terms), sandwich(influence.to_array(), df.index // 2), atol=1e-13)


@pytest.mark.parametrize("cells", [10, 10_000])
def test_one_jump_a_unit_gives_the_sandwich_in_blocks_of_any_size(cells, monkeypatch):
    monkeypatch.setattr(unit_jumps, "CACHED_CELLS", cells)
    df = cohort(200)
    process = make_process(df)
    hazard = Martingale(SubdistributionRiskSet(process, 0), 0, np.exp(df.x)).cumulative_hazard()[1]
    through_covariates = process.influence(df[["x", "a", "g"]] / 200).chain(
        np.sin(np.outer(hazard.times, [1, 2, 3])), hazard.times
    )
    influence = (hazard + through_covariates).accumulate(np.cos(hazard.times)).at(hazard.times[:-3])
    (jumps,) = (term for term in influence._terms if isinstance(term, Jumps))
    assert unit_jumps.UnitJumps.of(jumps).are_lone()
    table = influence.to_array()
    assert_allclose(influence.covariance(), table.T @ table, rtol=1e-10)
    assert_allclose(influence.variance(), (table**2).sum(axis=0), rtol=1e-10)


@pytest.mark.parametrize("trend", [10, 60])
def test_late_entrants_of_huge_risk_do_not_swamp_the_others(trend):
    df = cohort(200, tied=False).assign(entry=lambda d: d.time * np.linspace(0, 0.9, 200))
    process, risks = make_process(df, entry=df.entry, strata=df.site), np.exp(trend * df.entry.to_numpy())
    martingale, span = Martingale(WeightedRiskSet(process), 0, risks), process.span(1)
    times, mass = process.times[span, None], (df.w * (df.site == 1)).to_numpy()
    at_risk = mass * risks * (df.entry.to_numpy() < times) * (times <= df.time.to_numpy())
    failing = mass * process.share(0) * (times == df.time.to_numpy())
    total = at_risk.sum(axis=1, keepdims=True)
    steps = (failing - at_risk * failing.sum(axis=1, keepdims=True) / total) / total
    assert_allclose(martingale.at_risk[span], total.ravel(), rtol=1e-9)
    assert_allclose((mass * martingale.residuals())[mass > 0], (steps * total).sum(axis=0)[mass > 0], atol=1e-9)
    assert_allclose(
        martingale.cumulative_hazard(stratum=1)[1].variance(), (steps.cumsum(axis=0) ** 2).sum(axis=1), rtol=1e-6
    )


TINY = CountingProcess([1, 2, 3, 4], [[1, 0], [0, 1], [1, 0], [0, 0]])


@pytest.mark.slow
@given(st.integers(0, 10_000), st.sampled_from([(0.5, 1), (0, 0.2), (-1, 1.3), (1e-9, 1e-8)]), st.booleans())
def test_recurse_is_the_recursion(seed, limits, clustered):
    df, rng = cohort(60, seed=seed, tied=False, unknown=0), np.random.default_rng(seed)
    process = CountingProcess(df.time, df.event > 0, entry=df.entry, clusters=df.clinic if clustered else None)
    influence = Martingale(WeightedRiskSet(process)).integrate(rng.normal(size=len(process.times)))
    influence += process.influence(df.x).chain(rng.normal(size=(influence.size, 1)), process.times)
    table = influence.to_array()
    for _ in range(2):  # as for a state that is reached through another
        keep = rng.uniform(*limits, influence.size) * (rng.random(influence.size) > 0.1)
        influence, table = influence.recurse(keep), np.diff(table, prepend=0)
        for position in range(1, influence.size):
            table[:, position] += keep[position] * table[:, position - 1]
    totals = np.eye(15)[df.clinic].T @ table if clustered else table
    assert_allclose(influence.to_array(), table, atol=1e-9 * np.abs(table).max())
    assert_allclose(influence.variance(), (totals**2).sum(axis=0), atol=1e-7 * (totals**2).sum(axis=0).max())


@pytest.mark.parametrize(
    "call",
    [
        lambda: TINY.influence(np.ones((2, 4))),
        lambda: TINY.influence(np.ones(8)),
        lambda: TINY.influence(np.ones(4), {2: np.ones(4)}),
        lambda: TINY.at_exit([1, 2]),
        lambda: TINY.share(-1),
        lambda: TINY.share(1.0),
        lambda: TINY.events(0, [1]),
        lambda: TINY.event_influence(0, np.ones((4, 1))),
        lambda: TINY.solve(lambda p: np.ones((2, 4)) - p[:, None], [0, 0]),
        lambda: TINY.estimated_share(0).influence(np.ones(3)),
        lambda: Martingale(WeightedRiskSet(TINY), cause=2),
        lambda: Martingale(WeightedRiskSet(TINY), risks=[2]),
        lambda: Martingale(WeightedRiskSet(TINY)).score(np.ones((1, 4))),
        lambda: Martingale(WeightedRiskSet(TINY)).integrate(np.ones(4)),
        lambda: Martingale(SubdistributionRiskSet(TINY, 0), cause=1),
        lambda: PartialLikelihood(SubdistributionRiskSet(TINY, 0), 1, [1, 0, 1, 0]),
        lambda: SubdistributionRiskSet(TINY, 0, censoring_times=[9]),
        lambda: WeightedRiskSet(TINY).influence(np.ones((3, 1))),
    ],
)
def test_wrong_shapes_and_causes_are_refused(call):
    with pytest.raises(ValueError, match=r"shape|cause"):
        call()
