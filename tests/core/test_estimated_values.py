"""Estimated shares and censoring weights, and the equations that are solved with them."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpkit
from cpkit import CountingProcess, Curve, read_process
from cpkit.core import AalenJohansen
from cpkit.exceptions import CpkitWarning
from cpkit.testing import check_influence
from tests.helpers.samples import cohort
from tests.plain.derivative import log_weight_derivative
from tests.plain.horizon import censoring_weights

DF = cohort(50)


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


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mpple", "aipw", "ipw"])
def test_solve_carries_what_is_given(method):
    def process_with(weights):
        return read_process(DF.assign(w=weights), weights_col="w", method=method, cluster_col="clinic")[0]

    def risk(process):
        given = process.censoring_weights(1), process.estimated_share(1)
        return process.solve(lambda p, w, y: w * y * process.ends_by(1) - p, [0], given=given)

    process = process_with(DF.w)
    root, influence = risk(process)
    curve = Curve(*AalenJohansen(process).incidence(1)).at(1)
    assert_allclose([root[0], influence.standard_errors()[0]], curve[["estimate", "se"]].iloc[0])
    assert check_influence(lambda weights: risk(process_with(weights)), DF.w) < 1e-6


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
