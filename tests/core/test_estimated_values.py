"""What a researcher's estimator is built from: estimated values, recursions and partial likelihoods."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cpkit
from cpkit import CountingProcess, Curve, Martingale, WeightedRiskSet, read_process
from cpkit.core import AalenJohansen, PartialLikelihood, SubdistributionRiskSet
from cpkit.exceptions import CpkitWarning
from cpkit.testing import check_influence
from tests.helpers.samples import cohort
from tests.plain.derivative import log_weight_derivative
from tests.plain.horizon import censoring_weights

DF = cohort(50)
TINY = CountingProcess([1, 2, 3, 4], [[1, 0], [0, 1], [1, 0], [0, 0]])


def test_a_fit_and_read_process_give_one_process():
    df = DF.assign(event=DF.event.map({0: "alive", 1: "relapse", 2: "death"}), site=DF.site.map({0: "b", 1: "a"}))
    options = {"censored": "alive", "formula": "x", "strata": "site", "cluster_col": "clinic", "cause_formula": "x"}
    model, (process, causes) = cpkit.MissingCauseCoxFitter().fit(df, **options), read_process(df, **options)
    assert causes == model.causes_ == ["death", "relapse"] and process.strata == ["a", "b"]
    assert_allclose(process.shares, model.process_.shares)
    assert_allclose(*(p.event_influence(1, stratum="b").variance() for p in (process, model.process_)))
    assert_allclose(process.times[process.span("b")], np.unique(df.time[(df.site == "b") & (df.event != "alive")]))


@pytest.mark.parametrize("horizon", [0.9, 1.0])
def test_censoring_weights_and_their_influence(horizon):
    time, failed, groups = DF.time.to_numpy(), (DF.event != 0).to_numpy(), DF.site.to_numpy()
    slopes = DF[["x", "a"]].to_numpy()
    weights = CountingProcess(time, failed, weights=DF.w).censoring_weights(horizon, strata=groups)
    assert_allclose(weights, censoring_weights(time, failed, groups, DF.w.to_numpy(), horizon))
    assert_allclose(np.bincount(groups, DF.w * weights.values), np.bincount(groups, DF.w))
    derivative = log_weight_derivative(
        lambda w: censoring_weights(time, failed, groups, w, horizon) @ slopes, DF.w.values
    )
    assert_allclose(pickle.loads(pickle.dumps(weights)).influence(slopes).to_array(), derivative, atol=1e-12)


def test_follow_up_that_closes_at_the_horizon_keeps_its_survivors():
    process = CountingProcess([1, 2, 3, 3, 3], [True, False, True, False, False])
    assert_allclose(process.censoring_weights(3), [1, 0, 4 / 3, 4 / 3, 4 / 3])


@pytest.mark.parametrize("method", ["mpple", "aipw", "ipw"])
def test_solve_carries_what_is_given(method):
    def risk(weights):
        process, _ = read_process(DF.assign(w=weights), weights_col="w", method=method, cluster_col="clinic")
        given = process.censoring_weights(1), process.estimated_share(1)
        root, influence = process.solve(lambda p, w, y: w * y * process.ends_by(1) - p, [0], given=given)
        curve = Curve(*AalenJohansen(process).incidence(1)).at(1)
        assert_allclose([root[0], influence.standard_errors()[0]], curve[["estimate", "se"]].iloc[0])
        return root, influence

    assert check_influence(risk, DF.w) < 1e-6


def test_solve_warns_when_estimated_shares_are_left_out():
    process, _ = read_process(DF)
    for left_out in ({}, {"given": [process.censoring_weights(1)]}):
        with pytest.warns(CpkitWarning, match="estimated_share"):
            process.solve(lambda p, *_: process.share(0) - p, [0], **left_out)
    unused = process.solve(lambda p, _: process.durations - p, [0], given=[process.estimated_share(0)])
    assert_allclose(unused[1].variance(), process.solve(lambda p: process.durations - p, [0], given=[])[1].variance())
    with pytest.raises(TypeError, match="given must hold"):
        process.solve(lambda p, y: y - p, [0], given=[process.share(0)])


def test_censoring_weights_take_linear_memory():
    def peak(n):
        df = cohort(n, tied=False, unknown=0)
        process = CountingProcess(df.time, df.event > 0, clusters=np.arange(n) // 3)
        tracemalloc.start()
        process.solve(lambda p, w: w * process.ends_by(1) - p, [0], given=[process.censoring_weights(1)])[1].variance()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(20_000) < 11 * peak(2_000)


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


@pytest.mark.parametrize("fitter", [cpkit.MissingCauseCoxFitter(ties="breslow"), cpkit.FineGrayFitter()])
def test_a_partial_likelihood_on_either_risk_set_is_the_fitter(fitter):
    df = DF.assign(x=1e6 + 100 * DF.x)
    process = fitter.fit(df, formula="x + g", time_interactions={"g": "t"}, cause_formula="x").process_
    is_cox = isinstance(fitter, cpkit.MissingCauseCoxFitter)
    risk_set = WeightedRiskSet(process) if is_cox else SubdistributionRiskSet(process, 0).for_cause(1)
    coefficients, influence = PartialLikelihood(
        risk_set, 1, df[["x", "g"]], interactions=[([1], process.times)]
    ).solve()
    assert_allclose(
        [coefficients, influence.standard_errors()], [fitter.params_[2], fitter.standard_errors_[2]], rtol=1e-7
    )


@pytest.mark.parametrize(("x", "message"), [([1, 1, 1, 1], "constant"), ([4, 3, 2, 1], "do not converge")])
def test_a_partial_likelihood_without_a_maximum(x, message):
    with pytest.raises(ValueError, match=message):
        PartialLikelihood(WeightedRiskSet(TINY), 0, x).solve()


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_an_empty_risk_set_has_no_hazard(ties):
    martingale = Martingale(WeightedRiskSet(TINY), 1, risks=[1, 1, 0, 0], ties=ties)
    assert_allclose(martingale.hazard, [0, 1, 0])
    assert np.isfinite(martingale.cumulative_hazard()[1].variance()).all()


def test_a_curve_may_start_at_one():
    survival = Curve(*Martingale(WeightedRiskSet(TINY)).product_limit(), initial=1)
    assert_allclose(survival.at([0.5, 1]).estimate, [1, 0.75])
    assert_allclose((1 - survival).integrate().at(4).estimate, 1.5)


def test_the_influence_of_an_integral_between_jumps():
    lost = Curve(*AalenJohansen(TINY).incidence(0)).integrate()
    assert_allclose(lost.influence_at([0.5, 1.5, 1.5]).standard_errors(), np.array([0, 0.5, 0.5]) * np.sqrt(3 / 64))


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
