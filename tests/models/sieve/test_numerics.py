"""The sieve's splines, likelihood and optimiser, on arrays."""

import autograd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cpkit.datasets import simulate_park
from cpkit.models.sieve.likelihood import Likelihood, Rows
from cpkit.models.sieve.link import hazard, linear_predictor
from cpkit.models.sieve.optimise import maximise
from cpkit.models.sieve.problem import Problem
from cpkit.models.sieve.spline import Spline, quantile_knots
from tests.plain.sieve import PlainSieve

KNOTS = np.array([0.5, 1.2])


def both(rates, *, n=90, mixed=True, negative=True):
    """One sample as a Problem and as a PlainSieve. If `mixed`, with exact times, late entry and ties."""
    rng = np.random.default_rng(0)
    df = simulate_park(n, missingness=None)
    lower, upper, entry = df.lower.to_numpy(), df.upper.to_numpy(), np.zeros(n)
    failed = np.isfinite(upper)
    if mixed:
        lower, upper = np.floor(lower * 10) / 10, np.ceil(upper * 10) / 10
        lower = np.where(failed & (rng.random(n) < 0.3), upper, lower)
        entry = (rng.random(n) < 0.4) * lower / 2
    shares = np.eye(len(rates))[rng.integers(len(rates), size=n)]
    shares = failed[:, None] * (shares + negative * 0.2 * (shares - 1 / len(rates)))
    z, weights = df[["z1", "z2"]].to_numpy(), rng.uniform(0.5, 2, n)
    times = np.unique(np.r_[lower, upper[failed]])
    times = times[times > 0.25 * mixed]  # some rows then lie on the ramp
    sample = Rows(lower, upper, entry, z, weights)
    likelihood = Likelihood(sample, Spline.over(times, 0.0, KNOTS), np.array(rates, float))
    return Problem(likelihood, shares, "everywhere"), PlainSieve(lower, upper, z, KNOTS, rates, entry, first=times[0])


def somewhere(problem):
    theta = problem.start().reshape(problem.likelihood.shape)
    theta[:, 0] -= 1
    return theta.ravel() + np.random.default_rng(1).uniform(0.01, 0.1, theta.size)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("rates", [[0], [0, 0], [1, 1], [1, 0, 2.5]])
def test_gradient_and_hessian_match_autograd(rates):
    problem, plain = both(rates)
    theta, data = somewhere(problem), (problem.likelihood.sample.weights, problem.shares)
    point = problem.at(theta)
    assert_allclose(point.value, plain.loglik(theta, *data), rtol=1e-12)
    assert_allclose(point.gradient, autograd.grad(plain.loglik)(theta, *data), rtol=1e-9, atol=1e-10)
    hessian = -point.information(np.zeros(0, int), np.zeros(0))
    assert_allclose(hessian, autograd.hessian(plain.loglik)(theta, *data), rtol=1e-8, atol=1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("rates", "mixed"), [([1, 1], False), ([0, 0], False), ([1, 0, 0.5], True), ([2], True)])
def test_optimum_matches_a_general_optimiser(rates, mixed):
    problem, plain = both(rates, mixed=mixed, negative=False)
    expected, _ = plain.fit(problem.likelihood.sample.weights, problem.shares)
    optimum = maximise(problem)
    assert optimum.converged
    assert_allclose(optimum.point.parameters, expected, atol=1e-5)
    assert (optimum.step.fixed.sum(), len(optimum.step.rows)) == (plain.n_flat, plain.n_active)


def test_a_vanishing_interval_is_an_exact_time():
    problem, _ = both([1, 0])
    fitted, theta, width = problem.likelihood, somewhere(problem), 2.0**-42
    sample = fitted.sample
    exact = sample.lower == sample.upper
    nearly = Rows(sample.lower - width * exact, sample.upper, sample.entry, sample.covariates, sample.weights)
    near = Problem(Likelihood(nearly, fitted.spline, fitted.rates), problem.shares, None).at(theta)
    assert_allclose(near.value - np.log(width) * sample.weights[exact].sum(), problem.at(theta).value)
    assert_allclose(near.objective.hessian, problem.at(theta).objective.hessian, atol=1e-8)


@given(st.floats(1e-9, 0.999), st.sampled_from([0, 1e-300, 1e-12, 0.5, 1, 10]))
def test_link_inverts(incidence, rate):
    assert_allclose(-np.expm1(-hazard(linear_predictor(np.array(incidence), rate), rate)[0]), incidence)


@given(st.lists(st.integers(1, 1000), min_size=2, max_size=15), st.integers(0, 20))
def test_default_knots_are_determined_on_any_grid(counts, n_knots):
    times = np.arange(1.0, len(counts) + 1)
    spline = Spline.over(times, 0.0, quantile_knots(times, np.array(counts), n_knots))
    assert len(spline.interior) <= n_knots
    assert np.linalg.matrix_rank(spline.basis(times).toarray()) == spline.size


@given(st.sets(st.integers(1, 11), min_size=2), st.sets(st.integers(1, 23), max_size=6))
def test_determined_means_full_rank(inner, halves):
    times = np.array([0, *sorted(inner), 12], float)
    spline = Spline.over(times, -1.0, np.array(sorted(halves)) / 2)
    rank = np.linalg.matrix_rank(spline.basis(times).toarray())
    assert spline.is_determined_by(times) == (rank == spline.size)
