"""The sieve's limit on the sum of the incidences."""

import gzip
import pickle
import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, IntervalCensoredSieveFitter
from cpkit.datasets import load_flchain, load_mgus2, simulate_park
from cpkit.exceptions import CpkitWarning
from tests.plain.sieve import PlainSieve
from tests.stored.write import FOLDER

MGUS = load_mgus2().astype({"time": float})
BOUNDS = MGUS.assign(lower=MGUS.time, upper=MGUS.time.where(MGUS.event > 0, np.inf)).drop(columns="time")
VISITS = simulate_park(120, missingness=None).drop(columns="a")


def fit(df, **settings):
    return IntervalCensoredSieveFitter(**settings).fit(df, "lower", "upper")


@pytest.fixture(scope="module")
def default():
    with pytest.warns(CpkitWarning, match="expected failures differ with 'age' for cause 1"):
        return fit(BOUNDS)


def test_the_default_is_near_fine_and_gray_on_a_real_cohort(default):
    other = FineGrayFitter().fit(MGUS, censoring_formula="mspike")
    assert_allclose(((default.params_ - other.params_) / other.standard_errors_).drop((1, "age")), 0, atol=1)
    assert default.summary.p[1, "sex[T.M]"] > 0.1


@pytest.mark.filterwarnings("ignore:The model fits badly")
def test_the_papers_limit_warns_where_it_decides_the_fit(capsys):
    with pytest.warns(CpkitWarning, match="binds at 3 of the rows.*sex.*half a standard error.*'observed'"):
        model = fit(BOUNDS, sum_limit="everywhere")
    assert model.params_[1, "sex[T.M]"] == pytest.approx(-0.65, abs=0.005)
    assert_allclose(model.predict_survival_function(BOUNDS, [MGUS.time.max()]).min(axis=None), 0, atol=1e-8)
    model.print_summary()
    assert "sum limit = everywhere" in capsys.readouterr().out


@pytest.mark.slow
def test_the_default_holds_for_each_row_while_it_is_observed(default):
    rows = BOUNDS.query("event > 0 and age + lower / 12 > 97")
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a sum past 1 would be cut, with a warning
        left = [default.predict_survival_function(row, row.lower).iloc[0, 0] for _, row in rows.iterrows()]
    assert 0 <= min(left) < 1e-8


def test_the_default_warns_too_when_it_moves_a_coefficient():
    with pytest.warns(CpkitWarning) as caught:
        fit(VISITS[VISITS.event > 0].assign(event=lambda d: 10 * d.event), odds_rate=1, knots=1)
    assert any("half a standard" in str(w.message) and "'observed'" not in str(w.message) for w in caught)


@pytest.mark.parametrize("options", [{}, {"weights_col": "w", "weight_type": "frequency"}])
def test_a_censored_row_that_is_all_but_at_the_limit_is_named(options):
    """No limit binds at five years, but a few survivors with a high kappa hold its effects down."""
    df = load_flchain()
    lower = df.time.astype(float).clip(upper=1826.0)
    df = df.assign(lower=lower, event=df.event.where(df.time <= 1826, 0), w=1)
    df["upper"] = lower.where(df.event != 0, np.inf)
    with pytest.warns(CpkitWarning, match="censored at 1826.*alone moves the coefficient of 'kappa' for cause 1"):
        IntervalCensoredSieveFitter().fit(df, "lower", "upper", formula="age + sex + kappa", **options)


def test_the_limits_agree_where_neither_binds():
    df = simulate_park(300, study_end=1.0, missingness=None).drop(columns="a")
    assert_allclose(fit(df).summary, fit(df, sum_limit="everywhere").summary, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*far outside the data", "ignore:.*sum to more than 1")
@pytest.mark.parametrize("z2", [-5.0, 40.0])
def test_the_influence_of_a_stopped_curve_follows_its_stop(z2):
    """The second profile reaches a sum of 1 before the first knot."""
    rates, knots, times, z = [0, 0.5], [0.9], np.array([0.001, 0.5, 2.0, 2.9]), np.array([1, z2])
    model = fit(VISITS, odds_rate=rates, knots=knots)
    plain = PlainSieve(
        *VISITS[["lower", "upper"]].to_numpy().T, VISITS[["z1", "z2"]].to_numpy(), knots, rates, sum_limit="observed"
    )
    shares = VISITS.event.to_numpy()[:, None] == [1.0, 2.0]
    refit = plain.fit(np.ones(len(VISITS)), shares)[1]

    def curves(log_weights):
        theta = refit(np.exp(log_weights), shares)
        return np.concatenate([plain.stopped_incidence(theta, j, times, z) for j in (0, 1)])

    ours = [model.cif({"z1": 1, "z2": z2}, cause) for cause in (1, 2)]
    derivative = [(curves(step) - curves(-step)) / 2e-5 for step in 1e-5 * np.eye(len(VISITS))[:30]]
    assert_allclose(np.hstack([curve.influence_at(times).to_array()[:30] for curve in ours]), derivative, atol=2e-6)
    total = (ours[0] + ours[1]).at(2.9)
    assert_allclose(total[["estimate", "se"]], [[1, 0]], atol=1e-6)


@pytest.mark.slow
def test_a_curve_warns_only_where_it_has_stopped(default):
    curve = default.cif({"age": 80, "sex": "M", "mspike": 1.2}, 2)
    difference = curve - default.cif({"age": 50, "sex": "M", "mspike": 1.2}, 2)
    for each in (curve, curve.integrate(), difference):
        each.at(120)
        each.band(t_max=120)
        for late in (each.at, partial(each.band, t_max=400), partial(each.plot, band=None)):
            with pytest.warns(CpkitWarning, match=r"By time \d+.*sum to more than 1"):
                late()


def test_a_sieve_of_format_1_has_the_papers_limit():
    stored = pickle.loads(gzip.decompress((FOLDER / "format-1" / "sieve.pickle.gz").read_bytes()))
    assert stored.sum_limit == "everywhere"


def test_a_misspelt_limit_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'observed'"):
        IntervalCensoredSieveFitter(sum_limit="observe")
