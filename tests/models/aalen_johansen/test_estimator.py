"""The estimator and its variances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cpkit
from cpkit import ImputedAalenJohansenFitter as Fitter
from cpkit.datasets import simulate_lee
from cpkit.exceptions import CpkitWarning, collected_warnings
from cpkit.missing.cause_model import CauseModel
from tests.helpers.files import reference
from tests.plain import aalen_johansen as plain
from tests.plain.derivative import log_weight_derivative, sandwich
from tests.plain.first_stage import shares_and_weights

TIMES = np.array([0.1, 0.3, 0.75, 1.2, 2.0])
R = reference("aalen_johansen")
VARIANTS = [
    {},
    {"variance": "martingale"},
    {"n_imputations": 3},
    {"n_imputations": 3, "imputation": "proper"},
    {"n_imputations": 3, "imputation": "proper", "variance": "martingale"},
]


def table(model, times=TIMES):
    return pd.concat([model.cif(cause).at(times) for cause in model.causes_])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("unknown", [0, 0.3])
@pytest.mark.parametrize(
    "uses",
    ["", "entry", "entry cluster weight", "count", "count cluster", "weight marker lost", "entry offset"],
)
def test_influence_is_the_derivative_in_the_log_weights(uses, unknown):
    df, uses = plain.trial(70, causes=3, unknown=unknown), uses.split()
    given = {name: df[name].to_numpy() if name in uses else None for name in df}
    weights = next((df[name].to_numpy(float) for name in ("count", "weight") if name in uses), np.ones(len(df)))
    design = plain.default_design(df, *[df.marker] * ("marker" in uses))
    entry, offset = df.entry.to_numpy() if "entry" in uses else -np.ones(len(df)), 0.7 * ("offset" in uses)

    def estimator(w):
        shares, _ = shares_and_weights(df.event.to_numpy(), design, w, "mpple", given["lost"], [0, offset, 0])
        return plain.incidence(df.time.to_numpy(), entry, shares, w, TIMES).T.ravel()

    options = {"entry": given["entry"], "clusters": given["cluster"], "eligible": given["lost"]}
    model = Fitter().fit(
        df.time,
        df.event,
        weights=weights,
        weight_type="frequency" if "count" in uses else "sampling",
        auxiliary=given["marker"],
        cause_offset={2: offset},
        **options,
    )
    derivative = log_weight_derivative(estimator, weights)
    covariance = sandwich(derivative, given["cluster"], None if "cluster" in uses else given["count"])
    assert_allclose(table(model).estimate, estimator(weights), atol=1e-9)
    assert_allclose(table(model).se ** 2, np.diag(covariance), rtol=1e-7, atol=1e-15)
    assert_allclose(model.cif(2).influence.at(TIMES).to_array(), derivative[:, 5:10], atol=1e-9)
    contrast = np.eye(15)[3] - np.eye(15)[8]
    assert_allclose((model.cif(1) - model.cif(2)).at(1.2).se ** 2, contrast @ covariance @ contrast, rtol=1e-7)


def test_influence_of_drawn_causes_moves_with_their_probabilities():
    df, ones = plain.trial(), np.ones(60)
    model = Fitter(n_imputations=2).fit(df.time, df.event, entry=df.entry, clusters=df.cluster)

    def expected_shares(w):
        return shares_and_weights(df.event.to_numpy(), plain.default_design(df), w)[0]

    noise = model.process_.shares - expected_shares(ones)
    assert np.abs(noise).max() > 0.1

    def estimator(w):
        return plain.incidence(df.time.to_numpy(), df.entry.to_numpy(), expected_shares(w) + noise, w, TIMES)[:, 0]

    covariance = sandwich(log_weight_derivative(estimator, ones), df.cluster.to_numpy())
    assert_allclose(model.cif(1).at(TIMES).se ** 2, np.diag(covariance), rtol=1e-7)


@pytest.mark.parametrize("n_imputations", [None, 1])
def test_martingale_variance_is_the_corrected_formula(n_imputations):
    df = plain.trial(digits=6)
    model = Fitter(variance="martingale", n_imputations=n_imputations).fit(df.time, df.event)
    imputed = n_imputations and model.process_.shares[:, 0]
    time = df.time.to_numpy()
    for t in TIMES[1:]:
        expected = plain.lee_variance(
            time,
            df.event.to_numpy(),
            plain.default_design(df),
            lambda s, t=t: s <= t,
            lambda s, curve, t=t: (s <= t) * curve[time <= t].max(),
            imputed,
        )
        assert_allclose(model.cif(1).at(t).se ** 2, expected, rtol=1e-7)


def test_the_variances_agree_in_a_large_sample():
    df = simulate_lee(20_000).assign(event=lambda d: d.event.mask((d.event == 1) & (d.index % 3 == 0), 3))
    influence, martingale = (table(Fitter(variance=v).fit(df.time, df.event)) for v in ("influence", "martingale"))
    assert_allclose(martingale.se, influence.se, rtol=0.02)


@pytest.mark.parametrize("variance", ["influence", "martingale"])
def test_proper_imputation_follows_rubins_rules(variance, monkeypatch):
    df, m, completed, impute = plain.trial(), 4, [], CauseModel.properly_imputed

    def recording(self, generator):
        process = impute(self, generator)
        completed.append(process.shares @ [1, 2])
        return process

    monkeypatch.setattr(CauseModel, "properly_imputed", recording)
    model = Fitter(n_imputations=m, imputation="proper", variance=variance, small_sample=False).fit(
        df.time, df.event, entry=df.entry
    )
    fits = [Fitter(variance=variance).fit(df.time, event, entry=df.entry).cif(1).at(TIMES[2:]) for event in completed]
    mean, within = np.mean([f.estimate for f in fits], axis=0), np.mean([f.se**2 for f in fits], axis=0)
    between = (1 + 1 / m) * np.var([f.estimate for f in fits], axis=0, ddof=1)
    margin = stats.t.ppf(0.975, (m - 1) * (1 + within / between) ** 2) * np.sqrt(within + between)
    factor = np.exp(margin / (mean * np.log(mean)))
    expected = np.column_stack([mean, np.sqrt(within + between), mean ** (1 / factor), mean**factor])
    assert_allclose(model.cif(1).at(TIMES[2:]), expected, rtol=1e-8)


@pytest.mark.parametrize("case", R)
@pytest.mark.parametrize("curves", ["curves", "curves_with_entry"])
def test_agrees_with_survfit(case, curves):
    df, expected = pd.DataFrame(R[case]["data"]), R[case][curves]
    model = Fitter().fit(df.time, df.event, entry=None if curves == "curves" else df.entry)
    assert_allclose(table(model, expected["times"])[["estimate", "se"]].T, [expected["estimate"], expected["se"]])


@pytest.mark.parametrize(
    ("time", "event", "options", "at", "expected"),
    [
        ([1, 1, 2, 3, 4, 5], [1, 2, 1, 0, 2, 1], {}, [0.5, 1, 2, 5], [0, 1 / 6, 2 / 6, 7 / 12]),
        ([0, 0, 1, 2], [1, 2, 0, 1], {}, [0, 2], [1 / 4, 3 / 4]),
        ([1, 1, 2, 2], [1, 0, 1, 0], {}, [1, 2], [1 / 4, 5 / 8]),
        ([1, 2, 3], [1, 0, 1], {"entry": [0, 0, 1]}, [1, 3], [1 / 2, 1]),
        ([0.1 + 0.2, 0.3, 1], [1, 0, 2], {}, [0.3], [1 / 3]),
        ([1, 2, 3], [1, 1, 1], {}, [1, 3], [1 / 3, 1]),
        ([1, 2, 3, 4, 5], [1, 1, 2, None, 0], {"cause_formula": "1"}, [3, 4], [2 / 5, 2 / 5 + 2 / 15]),
        ([1, 2, 3], [1, None, 0], {}, [2], [2 / 3]),
        ([1, 2, 3], [0, 0, 0], {}, [3], [0]),
        ([1, 2, 3], [2, 0, 2], {}, [3], [0]),
    ],
)
def test_by_hand(time, event, options, at, expected):
    model = Fitter().fit(time, event, 1, **options)
    assert_allclose(model.cif(1).at(at).estimate, expected, atol=1e-12)
    assert_allclose(model.predict(at), expected, atol=1e-12)
    assert_allclose(model.cumulative_density_.iloc[-1], expected[-1], atol=1e-12)


def test_without_censoring_the_variance_is_binomial():
    curve = Fitter().fit([1, 1, 2, 3, 4], [1, 2, 1, 2, 1], censored=0).cif(1).at()
    assert_allclose(curve.se**2, curve.estimate * (1 - curve.estimate) / 5, atol=1e-15)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("settings", VARIANTS)
def test_identities(settings):
    df = plain.trial(causes=3)
    weighted = Fitter(**settings).fit(df.time, df.event, entry=df.entry, weights=df["count"], weight_type="frequency")
    long = df.loc[df.index.repeat(df["count"])].sample(frac=1, random_state=0)
    repeated = Fitter(**settings).fit(long.time, long.event, entry=long.entry)
    assert_allclose(table(weighted), table(repeated), rtol=1e-6)
    assert_allclose(weighted.cif(1).band(), repeated.cif(1).band(), rtol=1e-4)
    pd.testing.assert_frame_equal(weighted.event_table, repeated.event_table)
    total = sum(weighted.cif(cause).at(TIMES).estimate for cause in weighted.causes_)
    assert_allclose(total + weighted.survival_function_at_times(TIMES), 1)

    known = df.dropna()
    classical = Fitter(variance=settings.get("variance", "influence")).fit(known.time, known.event)
    assert_allclose(table(Fitter(**settings).fit(known.time, known.event)), table(classical))
    assert classical.cause_model_ is None


def test_imputations_are_seeded_and_tend_to_the_default():
    df = plain.trial()

    def estimates(**settings):
        return table(Fitter(**settings).fit(df.time, df.event))

    assert estimates(n_imputations=1, random_state=5).equals(estimates(n_imputations=1, seed=5))
    assert not estimates(n_imputations=1, random_state=5).equals(estimates(n_imputations=1))
    assert_allclose(estimates(n_imputations=10**9), estimates(), atol=2e-5)


def test_bands_hold_the_pointwise_intervals():
    df = simulate_lee(200)
    curve = Fitter().fit(df.time, df.event).cif(1)
    band = curve.band()
    pointwise = curve.at(band.index)
    assert (band.lower < pointwise.lower).all() and (pointwise.upper < band.upper).all()


def test_cause_model_check_finds_a_missing_term():
    df = simulate_lee(3000, "III")
    with pytest.warns(CpkitWarning, match="reject the cause model"):
        wrong = Fitter().fit(df.time, df.event, cause_formula="1")
    right = Fitter().fit(df.time, df.event, cause_formula="log(time) + np.sqrt(time) + time")
    assert wrong.check_cause_model(n_draws=200).p_value < 0.01 < right.check_cause_model(n_draws=200).p_value


def test_survival_that_ends_before_others_enter_is_warned_of():
    model = Fitter().fit([1, 3, 4], [1, 2, 0], entry=[0, 2, 2], weights=[0.1, 0.7, 0.2])
    with pytest.warns(CpkitWarning, match="start_time after 1,"):
        assert_allclose(table(model, [4])[["estimate", "se"]], [[1, 0], [0, 0]], atol=1e-7)


@pytest.mark.slow
def test_bootstrap_reuses_the_columns_of_a_fit():
    df = plain.trial(200).rename(columns={"time": "years"})
    model = Fitter().fit(
        df.years, df.event, 2, entry=df.entry, weights=df["count"], weight_type="frequency", auxiliary=df[["marker"]]
    )
    again = cpkit.bootstrap(model, df, lambda fit: fit.predict(1), n_bootstrap=100)
    assert_allclose(again.estimate, model.predict(1))
    assert_allclose(again.summary.se, model.cif().at(1).se, rtol=0.25)  # 3.5 Monte Carlo errors
    columns = {"durations": "years", "event_observed": "event", "clusters": "cluster"}
    assert cpkit.bootstrap(Fitter(), df, lambda fit: fit.predict(1), n_bootstrap=3, **columns).n_failed == 0
    with pytest.raises(ValueError, match="needs the column 'weights'"):
        cpkit.bootstrap(Fitter().fit(df.years, df.event, weights=df.weight.to_numpy()), df, lambda fit: fit.predict(1))


ROWS = st.tuples(st.integers(0, 4), st.sampled_from([0, 1, 2, 3, None]), st.integers(0, 3), st.integers(0, 3))


@pytest.mark.slow
@given(st.lists(ROWS, min_size=1, max_size=14), st.sampled_from(VARIANTS), st.booleans())
def test_results_are_finite_and_ordered_or_refused_in_our_words(rows, settings, late):
    time, event, entry, weights = zip(*rows)
    time = np.add(time, np.add(entry, 1) * late)
    with collected_warnings():
        try:
            model = Fitter(**settings).fit(time, event, entry=entry if late else None, weights=weights, censored=0)
        except ValueError as error:
            assert "Every cause" in str(error) or "zero in every row" in str(error)
            return
    for curve in map(model.cif, model.causes_ or [None]):
        for result in curve.at(), curve.band(n_draws=20):
            assert np.isfinite(result.to_numpy()).all() and result.estimate.is_monotonic_increasing
            assert result.eval("0 <= lower <= estimate <= upper <= 1").all()
    assert model.event_table.removed.sum() == sum(weights) and np.isfinite(model.variance_).all()
