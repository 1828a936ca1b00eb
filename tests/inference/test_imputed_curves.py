"""Under imputation, a curve that is derived from others takes the variance that they have."""

import pickle

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpkit import IntervalCensoredSieveFitter, MissingCauseCoxFitter
from cpkit.datasets import simulate_park

DF = simulate_park(300, random_state=1).assign(time=lambda d: d.upper.where(d.event != 0, d.lower))
ROW, OTHER = DF[["z1", "z2"]][:1], {"z1": 1, "z2": -1.0}
TIMES, M = np.array([1.5, 0.8]), 3
OPTIONS = {"formula": "z1 + z2", "auxiliary": "a"}


def sieve(**settings):
    return IntervalCensoredSieveFitter(odds_rate=1, knots=0, **settings).fit(DF, "lower", "upper", **OPTIONS)


@pytest.fixture(scope="module")
def fits():
    cox = MissingCauseCoxFitter(method="imputation", n_imputations=M).fit(DF, "time", **OPTIONS)
    discrete = MissingCauseCoxFitter(method="imputation", n_imputations=1, cif_method="product-limit")
    discrete.fit(DF, "time", **OPTIONS)
    return {"cox": cox, "product-limit": discrete, "sieve": sieve(method="imputation", n_imputations=M)}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("start_time", [None, 0.4])
@pytest.mark.parametrize("kind", ["cox", "product-limit", "sieve"])
def test_every_way_to_one_risk_gives_one_interval(fits, kind, start_time):
    model, later = fits[kind], {"start_time": start_time}
    curve = model.cif(ROW, 1, **later)
    own = curve.at(TIMES)
    assert_allclose(model.marginal_cif(ROW, 1, population="fixed", **later).at(TIMES), own, rtol=1e-4)
    assert_allclose(model.predict_intervals(DF[:10], TIMES, cause=1, **later).loc[0], own, rtol=1e-4)
    for same in (1 - curve, (curve + curve) / 2, curve.apply(anp.negative), pickle.loads(pickle.dumps(curve * 1))):
        assert_allclose(same.at(TIMES).se, own.se, rtol=1e-6)
    assert_allclose((curve - curve).at(TIMES).se, 0, atol=1e-7)


def by_hand(model, statistic):
    """Rubin's standard error of a function of ``risks(profile, cause, times)``, by numerical derivatives."""
    pooled, covariates = model._results.model.pooled, model._results.covariates

    def value(coefficients):
        def risks(profile, cause, times):
            own = coefficients.reshape(2, -1)[cause - 1]
            eta = pooled.centre.spline.basis(times) @ own[:-2] + pooled.centre.spline.ramp(times)
            odds = np.exp(eta + (covariates.profiles(profile).matrices[0] @ own[-2:])[:, None])
            return (odds / (1 + odds)).mean(axis=0)

        return statistic(risks)

    points = [each.coefficients.ravel() for each in pooled.models]
    slopes = [np.array([value(at + step) - value(at) for step in 1e-6 * np.eye(len(at))]) / 1e-6 for at in points]
    within = np.mean([slope @ covariance @ slope for slope, covariance in zip(slopes, pooled.covariances)])
    return np.sqrt(within + (1 + 1 / M) * np.var([value(at) for at in points], ddof=1))


ONE, GRID = np.array([1.0]), (np.arange(400) + 0.5) / 400
DERIVED = {
    "ratio": (lambda m: m.cif(ROW, 1) / m.cif(OTHER, 1), lambda f: (f(ROW, 1, ONE) / f(OTHER, 1, ONE))[0]),
    "both causes": (lambda m: m.cif(ROW, 1) + m.cif(ROW, 2), lambda f: (f(ROW, 1, ONE) + f(ROW, 2, ONE))[0]),
    "time lost": (lambda m: m.cif(ROW, 1).integrate(), lambda f: f(ROW, 1, GRID).mean()),
    "average": (lambda m: m.marginal_cif(DF[:20], 2, population="fixed"), lambda f: f(DF[:20], 2, ONE)[0]),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("curve", "statistic"), DERIVED.values(), ids=DERIVED)
def test_the_sieves_derived_curves_follow_rubins_rules(fits, curve, statistic):
    assert curve(fits["sieve"]).at(1).se.item() == pytest.approx(by_hand(fits["sieve"], statistic), rel=1e-3)


@pytest.mark.slow
def test_other_sources_of_variance_are_added_to_rubins(fits):
    model = fits["sieve"]
    rows = simulate_park(40, random_state=2)
    fixed, sampled = (model.marginal_cif(rows, 1, population=kind).at(1).se.item() for kind in ("fixed", "independent"))
    risks = model.predict_cumulative_incidence(rows, 1, cause=1).iloc[0]
    assert sampled**2 == pytest.approx(fixed**2 + risks.var(ddof=0) / len(rows), rel=1e-4)

    curves = model.cif(ROW, 1), fits["cox"].cif(ROW, 1)
    difference = curves[0].subtract(curves[1], samples="independent")
    assert_allclose(difference.at(TIMES).se ** 2, sum(curve.at(TIMES).se ** 2 for curve in curves), rtol=1e-6)
