import pickle
from functools import cache

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cpkit import CountingProcess, Curve, FineGrayFitter, Martingale, MissingCauseCoxFitter, WeightedRiskSet
from cpkit.core import AalenJohansen
from cpkit.exceptions import CpkitWarning
from cpkit.inference.supremum import draw_suprema
from cpkit.testing import check_influence
from tests.helpers.samples import Z0, cohort, plain_cohort

OTHER, TIMES = Z0 | {"g": 0, "site": 0}, [0.3, 0.75, 1.5]


@pytest.fixture(scope="module")
def model():
    return MissingCauseCoxFitter().fit(plain_cohort(300, tied=False))


@pytest.fixture(scope="module")
def normal():
    return MissingCauseCoxFitter(small_sample=False).fit(plain_cohort(300, tied=False))


def test_intervals_are_on_the_stated_scales(model):
    incidence = model.cif(Z0, 1)
    links = [
        (incidence, lambda x: -np.log(-np.log(x)), lambda x: -1 / (x * np.log(x))),
        (model.cumulative_hazard(Z0, 1), np.log, lambda x: 1 / x),
        (incidence / model.cif(OTHER, 1), np.log, lambda x: 1 / x),
        (incidence.integrate() / model.cif(OTHER, 1).integrate(), np.log, lambda x: 1 / x),
        (incidence - model.cif(OTHER, 1), lambda x: x, np.ones_like),
        ((incidence - model.cif(OTHER, 1)) / incidence, lambda x: x, np.ones_like),
        ((model.cif(OTHER, 1) - incidence) / incidence, lambda x: x, np.ones_like),
    ]
    for curve, link, slope in links:
        table, z = curve.at(TIMES), stats.t.ppf(0.975, curve.influence_at(TIMES).degrees_of_freedom())
        assert_allclose(link(table.upper), link(table.estimate) + z * table.se * slope(table.estimate))
        assert_allclose(link(table.lower), link(table.estimate) - z * table.se * slope(table.estimate))


def test_steps_are_right_continuous_and_held_flat(model):
    curve = model.cif(Z0, 1)
    full = curve.at()
    first, last = full.index[full.estimate > 0][0], full.index[-1]
    assert (curve.at([-1, 0, first * 0.999]) == 0).all(axis=None)
    assert (1 - curve).at([-1, 0]).estimate.tolist() == [1, 1]
    pd.testing.assert_frame_equal(curve.at(full.index[[40, 3, 40]]), full.iloc[[40, 3, 40]])
    assert curve.at(first * (1 - 1e-15)).estimate.item() == full.estimate[first]
    with pytest.warns(CpkitWarning, match="held flat"):
        assert_allclose(curve.at([2 * last, np.inf]), full.iloc[[-1, -1]])


@pytest.fixture(scope="module")
def reweighted():
    """A cohort's weights, and its two curves under any others. Every derived curve asks for the same refits."""
    df = cohort(30, seed=1)

    @cache
    def curves(*weights):
        options = {"formula": "x", "cause_formula": "x", "strata": "site", "weights_col": "w"}
        fit = MissingCauseCoxFitter().fit(df.assign(w=weights), **options)
        return fit.cif(Z0, 1), fit.cif(OTHER, 1)

    return df.w, curves


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "derive",
    [
        lambda a, b: 2 * a - b / 3 + 1,
        lambda a, b: (a * b).apply(anp.exp),
        lambda a, b: 1 / (1 + a) + a / b,
        lambda a, b: (a - b).integrate(),
        lambda a, b: a.integrate() / b.integrate() - a,
    ],
)
def test_derived_curves_have_the_right_influence(reweighted, derive):
    weights, curves = reweighted
    assert check_influence(lambda w: derive(*curves(*w)), weights) < 1e-5


def test_integral_is_exact_between_jumps(model):
    curve = model.cif(Z0, 1)
    steps = curve.at().estimate
    expected = [np.diff(steps, prepend=0) @ np.maximum(t - steps.index.to_numpy(), 0) for t in TIMES]
    assert_allclose(curve.integrate().at(TIMES).estimate, expected)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["equal-precision", "hall-wellner"])
def test_band_equals_that_of_explicit_multipliers(normal, kind):
    curve = normal.cif(Z0, 1)
    band = (1 * curve).band(kind, n_draws=20_000) if kind == "equal-precision" else curve.band(kind, n_draws=20_000)
    table, influence = curve.at(band.index), curve.influence.at(band.index).to_array()
    widths = table.se.to_numpy() if kind == "equal-precision" else (1 + 300 * table.se.to_numpy() ** 2) / 300**0.5
    draws = np.random.default_rng(1).normal(size=(20_000, 300)) @ influence
    expected = np.quantile(np.abs(draws / widths).max(axis=1), 0.95) * widths
    margin = band.upper - band.estimate
    if kind == "hall-wellner":
        margin = np.log(np.log(band.upper) / np.log(band.estimate)) * band.estimate * np.log(band.estimate)
    assert_allclose(margin, expected, rtol=0.02)  # about four Monte Carlo errors


@pytest.mark.slow
def test_thinning_the_times_keeps_the_critical_value():
    fit = MissingCauseCoxFitter().fit(plain_cohort(3000, tied=False, unknown=0))
    curve = fit.cif(Z0, 1)
    influence = curve.influence.at(curve.band(n_draws=1).index)
    table, variance = influence.to_array().astype(np.float32), influence.variance()
    rng, scaled = np.random.default_rng(1), table / np.sqrt(variance, dtype=np.float32)
    blocks = (rng.standard_normal((500, 3000), np.float32) @ scaled for _ in range(20))
    expected = np.concatenate([np.abs(draws).max(axis=1) for draws in blocks])
    ours = draw_suprema(influence, variance, np.sqrt(variance), 10_000, 0)
    assert table.shape[1] > 2000
    assert ours.mean() == pytest.approx(expected.mean(), abs=0.025)  # three errors; uncorrected, it is 0.03 to 0.04 low


def test_band_spans_the_central_failures_and_is_seeded():
    df = plain_cohort(300, tied=False, unknown=0)
    curve = MissingCauseCoxFitter().fit(df).cif(Z0, 2)
    band = curve.band()
    assert_allclose(band.index[[0, -1]], np.quantile(df.time[df.event == 2], [0.05, 0.95], method="inverted_cdf"))
    pointwise = curve.at(band.index)
    assert (band.lower < pointwise.lower).all() and (band.upper > pointwise.upper).all()
    assert band.equals(curve.band()) and not band.equals(curve.band(random_state=1))
    assert curve.band(t_min=0.5, t_max=1).index[[0, -1]].tolist() == [0.5, 1]
    assert_allclose(MissingCauseCoxFitter().fit(df[::-1]).cif(Z0, 2).band(), band, rtol=1e-6)


def test_hall_wellner_band_of_an_integral_is_free_of_the_time_unit():
    df = plain_cohort()
    years, days = (
        MissingCauseCoxFitter().fit(df.assign(time=df.time * unit)).cif(Z0, 1).integrate().band("hall-wellner")
        for unit in (1, 365)
    )
    assert_allclose(days / 365, years, rtol=1e-4)


def test_zero_test(model):
    curve = model.cif(Z0, 1)
    assert (curve - curve).test_zero().p_value == 1
    assert curve.test_zero(n_draws=199).p_value == 1 / 200
    difference = curve - model.cif(OTHER, 1)
    z = (lambda table: abs(table.estimate / table.se).item())(difference.at(1))
    assert difference.test_zero(t_min=1, t_max=1, n_draws=40_000).p_value == pytest.approx(
        2 * stats.norm.sf(z), abs=0.01
    )


def test_curves_from_different_fits_combine_only_as_told(model):
    df = plain_cohort(300, tied=False)
    a, b = model.cif(Z0, 1), FineGrayFitter().fit(df, event_of_interest=1).cif(Z0)
    with pytest.raises(ValueError, match="samples='independent'"):
        a - b
    with pytest.raises(ValueError, match="one fit"):
        a.subtract(model.cif(Z0, 2), samples="independent")
    for rows, message in ((df[::-1], "different orders"), (df[1:], "300")):
        with pytest.raises(ValueError, match=message):
            a.subtract(MissingCauseCoxFitter().fit(rows).cif(Z0, 1), samples="same")
    tables = [curve.influence.at(TIMES).to_array() for curve in (a, b)]
    assert_allclose(a.subtract(b, samples="same").at(TIMES).se, np.linalg.norm(tables[0] - tables[1], axis=0))
    assert_allclose(a.subtract(b, samples="independent").at(TIMES).se, np.linalg.norm(np.vstack(tables), axis=0))
    lost = a.integrate().subtract(b.integrate(), samples="same").at(TIMES)
    assert_allclose(lost, a.subtract(b, samples="same").integrate().at(TIMES))
    assert_allclose((a - pickle.loads(pickle.dumps(a))).at(TIMES).se, 0, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The times are coarse")
def test_an_estimate_out_of_range_is_clipped_but_not_its_influence():
    fit = MissingCauseCoxFitter(cif_method="plug-in").fit(plain_cohort(n_causes=1, unknown=0))
    with pytest.warns(CpkitWarning, match="clipped"):
        last = fit.cif({"x": 4, "g": 0}).at().iloc[-1]
    assert last.estimate == last.upper == 1 and last.se > 0


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda c: c.band("ep"), ValueError, "'equal-precision', 'hall-wellner'"),
        (lambda c: c.band(t_min=1, t_max=0.5), ValueError, "empty"),
        (lambda c: c.band(n_draws=0), ValueError, "n_draws"),
        (lambda c: c.band(tmin=1), TypeError, "Did you mean 't_min'"),
        (lambda c: c.at([1, np.nan]), ValueError, "missing"),
        (lambda c: c.apply(np.mean), ValueError, "one value for each"),
        (lambda c: c.apply(lambda x: x - anp.mean(x)), ValueError, "elementwise"),
        (lambda c: c.apply(stats.norm.cdf), TypeError, "autograd.numpy"),
        (lambda c: c + "a", TypeError, "a number"),
        (lambda c: Curve([1.0], c.influence), ValueError, "one estimate for each"),
    ],
)
def test_misuse_is_refused(model, call, error, message):
    with pytest.raises(error, match=message):
        call(model.cif(Z0, 1))


def test_several_samples_are_paired_by_their_rows():
    df = plain_cohort(200, tied=False)
    a, b, c, d = (MissingCauseCoxFitter().fit(rows).cif(Z0, 1) for rows in 2 * [df[:100], df[100:]])
    nothing = a.subtract(b, samples="independent").subtract(-d.subtract(c, samples="independent"), samples="same")
    assert_allclose(nothing.at(TIMES).se, 0, atol=1e-7)


@pytest.mark.parametrize("kind", ["equal-precision", "hall-wellner"])
def test_a_weighted_zero_test_rejects_when_the_band_leaves_zero(model, kind):
    difference = model.cif(Z0, 1) - model.cif(Z0, 2)
    touching = difference - difference.band(kind).lower.max()
    assert touching.test_zero(kind).p_value == pytest.approx(0.05, abs=0.002)


TINY = CountingProcess([1, 2, 3, 4], [[1, 0], [0, 1], [1, 0], [0, 0]])


def test_a_curve_may_start_at_one():
    survival = Curve(*Martingale(WeightedRiskSet(TINY)).product_limit(), initial=1)
    assert_allclose(survival.at([0.5, 1]).estimate, [1, 0.75])
    assert_allclose((1 - survival).integrate().at(4).estimate, 1.5)


def test_the_influence_of_an_integral_between_jumps():
    lost = Curve(*AalenJohansen(TINY).incidence(0)).integrate()
    assert_allclose(lost.influence_at([0.5, 1.5, 1.5]).standard_errors(), np.array([0, 0.5, 0.5]) * np.sqrt(3 / 64))
