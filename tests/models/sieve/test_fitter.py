"""IntervalCensoredSieveFitter, as its users meet it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines.exceptions import ConvergenceWarning
from lifelines.fitters import RegressionFitter
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cpkit
from cpkit import IntervalCensoredSieveFitter
from cpkit.datasets import simulate_park
from cpkit.exceptions import CpkitWarning
from cpkit.missing.cause_model import CauseModel
from cpkit.models.sieve import optimise, problem

Z0, TIMES = {"z1": 1, "z2": 0.3}, [0.3, 1, 2]
KNOWN = simulate_park(300, missingness=None).drop(columns="a")
MASKED = simulate_park(300).drop(columns="a")
FAILED = KNOWN.event != 0


def fit(df=MASKED, options=None, **settings):
    return IntervalCensoredSieveFitter(**{"odds_rate": 1, **settings}).fit(df, "lower", "upper", **(options or {}))


def assert_same(one, other, atol=1e-6, times=TIMES):
    assert_allclose(one.params_, other.params_, atol=atol)
    assert_allclose(one.variance_matrix_, other.variance_matrix_, atol=atol)
    assert_allclose(one.cif(Z0, one.causes_[0]).at(times), other.cif(Z0, other.causes_[0]).at(times), atol=atol)


@pytest.fixture(scope="module")
def model():
    return fit()


def test_two_visits_without_covariates_give_the_proportions():
    df = pd.DataFrame(
        [(0, 1, 1, 2), (0, 1, 2, 1), (1, 2, 1, 3), (1, 2, 2, 2), (2, np.inf, 0, 2)],
        columns=["lower", "upper", "event", "n"],
    )
    curve = fit(df, {"weights_col": "n", "weight_type": "frequency"}, odds_rate=[0, 3]).cif(cause=1).at([0, 1, 2])
    assert_allclose(curve.estimate, [0, 0.2, 0.5], atol=1e-7)
    assert_allclose(curve.se, np.sqrt([0, 0.2 * 0.8 / 10, 0.5 * 0.5 / 10]), atol=1e-7)


@pytest.mark.parametrize("method", ["imputation", "complete-case"])
def test_methods_agree_when_every_cause_is_known(method):
    assert_same(fit(KNOWN, method=method), fit(KNOWN))


def test_complete_cases_are_the_rows_of_known_cause():
    one, other = fit(method="complete-case"), fit(MASKED.dropna())
    assert_same(one, other)
    assert_allclose([one.AIC_, one.BIC_], [other.AIC_, other.BIC_])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["aipw", "imputation"])
def test_counts_are_repeated_rows(method):
    counts = np.arange(300) % 3
    one = fit(MASKED.assign(n=counts), {"weights_col": "n", "weight_type": "frequency"}, method=method, knots=3)
    other = fit(MASKED.loc[MASKED.index.repeat(counts)], method=method, knots=3)
    assert_same(one, other)
    assert_allclose(one.BIC_, other.BIC_)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(model, scale):
    df = MASKED.assign(lower=MASKED.lower * scale, upper=MASKED.upper * scale, z2=MASKED.z2 * scale, w=scale)
    other = fit(df, {"weights_col": "w", "weight_type": "sampling"})
    assert_allclose(other.summary.z, model.summary.z, rtol=1e-6)
    assert_allclose(other.cif({"z1": 1, "z2": 0.3 * scale}, 1).at(scale), model.cif(Z0, 1).at(1), rtol=1e-6)


@pytest.mark.parametrize(
    "df",
    [
        MASKED.sample(frac=1, random_state=0),
        MASKED.replace(np.inf, np.nan),
        MASKED.assign(upper=MASKED.upper.where(FAILED, MASKED.lower)),
        MASKED.replace(np.inf, np.nan).convert_dtypes(),
        MASKED.assign(
            **{name: pd.to_timedelta(MASKED[name].replace(np.inf, np.nan), "D") for name in ("lower", "upper")}
        ),
        pl.DataFrame(MASKED.to_dict("list")),
    ],
)
def test_other_spellings_of_the_data(model, df):
    assert_same(fit(df), model)


def test_odds_rates_are_continuous_at_zero_and_follow_the_causes():
    assert_same(fit(odds_rate=1e-9), fit(odds_rate=0))
    labelled = MASKED.assign(event=MASKED.event.map({0: "well", 1: "a", 2: "b"}))
    assert_same(fit(labelled, {"censored": "well"}, odds_rate={"b": 2, "a": 0}), fit(odds_rate=[0, 2]))


def test_a_formula_for_each_cause():
    model = fit(KNOWN, {"formula": {1: "z2 + z1", 2: "z1"}})
    assert list(model.params_.index) == [(1, "z2"), (1, "z1"), (2, "z1")]
    assert model.predict_cumulative_incidence({"z1": 1, "z2": [0, 0.1]}, 1, cause=2).T.nunique().item() == 1
    assert model.log_likelihood_ < fit(KNOWN).log_likelihood_
    assert_allclose(
        fit(KNOWN, {"formula": {1: "z2 + z1", 2: "z1 + z2"}}).params_.iloc[[1, 0, 2, 3]], fit(KNOWN).params_
    )


def test_one_cause_is_a_survival_model():
    # With exact times and proportional hazards, the sieve and Cox's model estimate the same thing.
    df = cpkit.datasets.simulate_bakoyannis(1000)
    df["event"] = (df.event != 0).astype(int)
    cox = cpkit.MissingCauseCoxFitter().fit(df)
    sieve = fit(df.assign(upper=df.time).rename(columns={"time": "lower"}), odds_rate=0)
    assert (abs(sieve.params_ - cox.params_) < 0.1 * cox.standard_errors_).all()
    assert_allclose(sieve.standard_errors_, cox.standard_errors_, rtol=0.03)
    assert_allclose(
        sieve.predict_partial_hazard(df.head(), cause=1), cox.predict_partial_hazard(df.head(), cause=1), rtol=0.02
    )


@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore:The limit that incidences sum")  # rounding the bounds outwards strains it
@pytest.mark.parametrize("step", [0.5, 1, 1.5])
def test_visits_on_a_coarse_grid(step):
    lower, upper = np.floor(KNOWN.lower / step) * step, np.ceil(KNOWN.upper / step) * step
    model = fit(KNOWN.assign(lower=lower, upper=upper))
    assert len(model.knots_) <= max(0, 3 / step - 4)
    assert (abs(model.params_ - fit(KNOWN).params_) < model.standard_errors_).all()
    noise = 1 + 1e-15 * (np.arange(300) % 3)
    assert_same(fit(KNOWN.assign(lower=lower * noise, upper=upper)), model)
    with pytest.warns(CpkitWarning, match="of the 9 knots"):
        fit(KNOWN.assign(lower=lower, upper=upper), knots=9)


def test_a_common_entry_moves_the_origin(model):
    moved = MASKED.assign(
        lower=(MASKED.lower + 50).where(MASKED.lower > 0, 50 * ~FAILED), upper=MASKED.upper + 50, entry=50
    )
    first_stage = dict.fromkeys(["cause_formula", "missingness_formula"], "upper + z1")
    one, other = fit(moved, {"entry_col": "entry", **first_stage}), fit(MASKED, first_stage)
    assert_allclose(one.cif(Z0, 1).at([49, 50, 51]), other.cif(Z0, 1).at([0, 0, 1]), atol=1e-7)


def test_a_failure_at_time_zero_is_one_before_the_first_visit():
    first = min(KNOWN.upper.min(), KNOWN.lower[KNOWN.lower > 0].min())
    one, other = (
        fit(pd.concat([KNOWN, KNOWN[FAILED][:1].assign(lower=0.0, upper=t)]), knots=[1]) for t in (0.0, first)
    )
    assert_same(one, other)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 3]), st.floats(-300, 300))
def test_small_samples_converge_and_incidences_are_coherent(seed, rate, extreme):
    df = simulate_park(200, missingness=(-0.35, 0.5, -0.5, 0.6, 0), random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CpkitWarning)
        model = fit(df, {"auxiliary": "a"}, odds_rate=rate)
        rows = pd.concat([df[["z1", "z2"]], pd.DataFrame({"z1": [extreme, 0], "z2": [0, extreme]})], ignore_index=True)
        table = model.predict_cumulative_incidence(rows)
    assert (table.iloc[0] == 0).all()
    assert (np.diff(table, axis=0) >= -1e-14).all()
    assert (table[1] + table[2] <= 1 + 1e-14).all(axis=None)
    assert np.isfinite(model.standard_errors_).all()


@pytest.mark.filterwarnings("ignore:.*far outside the data")
def test_the_sum_is_limited_at_observed_rows_and_curves_stop_beyond_them(capsys):
    df = KNOWN[FAILED | (KNOWN.lower < 2.6)]
    with pytest.warns(CpkitWarning, match="moves the coefficient"):
        model = fit(df, odds_rate=0, sum_limit="everywhere")
    assert_allclose(model.predict_survival_function(df).iloc[-1].min(), 0, atol=1e-9)
    model.print_summary()
    assert "incidences sum to 1" in capsys.readouterr().out
    with pytest.warns(CpkitWarning, match="beyond the observed covariates"):
        table = model.predict_cumulative_incidence({"z1": [-9, 9], "z2": 0})
    assert_allclose((table[1] + table[2]).iloc[-1], 1)


def test_a_coefficient_that_the_limit_fixes_is_named():
    with pytest.warns(CpkitWarning, match="all but fixes the coefficient of 'z2' for cause 1; 'z2' for cause 2"):
        fit(KNOWN[FAILED], {"censored": 0}, odds_rate=0, sum_limit="everywhere")


def test_late_entry_for_everyone_does_not_pile_incidence_before_it():
    # The earliest to enter fails at once, which alone would let the curves start near their end.
    df = simulate_park(2000, missingness=None).drop(columns="a")
    visited = df[df.lower > 0]
    late = visited.assign(entry=np.linspace(1e-3, 0.5, len(visited))).query("entry <= lower")
    late = pd.concat([late, df[df.event > 0][:1].assign(entry=0.0, lower=0.0, upper=5e-4)])
    with pytest.warns(CpkitWarning, match="start_time"):
        assert fit(late, {"entry_col": "entry"}).predict_survival_function(Z0, 5e-4).iloc[0, 0] > 0.99


@pytest.mark.parametrize(("start", "end"), [(1.2, 1.9), (0.0, 0.7)])
@pytest.mark.filterwarnings("ignore:The failures of known cause reject")  # it is wrong on purpose
def test_an_unbounded_objective_is_reported_and_leaves_the_coefficients_alone(monkeypatch, start, end):
    # Every failure near (start, end) is known to be of cause 2, so each has a negative share in cause 1.
    df = simulate_park(1000).drop(columns="a")
    middle = (df.lower.clip(start, end) + df.upper.clip(start, end)) / 2
    inside = (df.lower < end) & (df.upper > start) & (df.event != 0)
    df.loc[inside, ["lower", "upper", "event"]] = np.column_stack(
        [(middle - 0.01) * (start > 0), middle, 2 + 0 * middle]
    )[inside]
    options = {"cause_formula": "z1", "missingness_formula": "z1"}
    with pytest.warns(CpkitWarning, match="cause 1 .* unbounded"):
        one = fit(df, options)
    monkeypatch.setattr(problem, "SPLINE_SMALLEST_INCREMENT", 1e-6)
    monkeypatch.setattr(problem, "SPLINE_LOWEST_START", -30.0)
    with pytest.warns(CpkitWarning, match="unbounded"):
        other = fit(df, options)
    assert other.log_likelihood_ > one.log_likelihood_ + 1
    assert (abs(one.params_ - other.params_) < 0.05 * one.standard_errors_).all()


def test_imputation_follows_rubins_rules(monkeypatch):
    drawn, impute = [], CauseModel.properly_imputed
    monkeypatch.setattr(CauseModel, "properly_imputed", lambda *args: drawn.append(impute(*args)) or drawn[-1])
    model = fit(method="imputation", n_imputations=3)
    fits = [fit(MASKED.assign(event=process.shares @ [1, 2])) for process in drawn]
    curves = [each.cif(Z0, 2).at(TIMES) for each in fits]
    estimates = np.array([np.r_[each.params_, curve.estimate] for each, curve in zip(fits, curves)])
    within = np.mean([np.r_[each.standard_errors_, curve.se] ** 2 for each, curve in zip(fits, curves)], axis=0)
    pooled = model.cif(Z0, 2).at(TIMES)
    assert_allclose(np.r_[model.params_, pooled.estimate], estimates.mean(axis=0))
    assert_allclose(np.r_[model.standard_errors_, pooled.se] ** 2, within + 4 / 3 * estimates.var(axis=0, ddof=1))


@pytest.mark.slow
def test_bootstrap(model, capsys):
    boot = fit(options={"show_progress": True}, variance="bootstrap", n_bootstrap=40)
    assert "40/40" in capsys.readouterr().err
    assert_allclose(boot.params_, model.params_)
    assert_allclose(boot.standard_errors_, boot.bootstrap_.replicates.std())
    assert_allclose(boot.standard_errors_, model.standard_errors_, rtol=3 / np.sqrt(2 * 40))


def test_failed_replicates_are_counted(capsys):
    df = KNOWN.copy()
    df.loc[df.index[FAILED][0], "event"] = 3
    with pytest.warns(CpkitWarning, match=r"\d+ of 12 bootstrap replicates failed"):
        model = fit(df, {"formula": {1: "z1", 2: "z1", 3: "1"}}, knots=0, variance="bootstrap", n_bootstrap=12)
    model.print_summary()
    assert f"12 replicates of which {model.bootstrap_.n_failed} failed" in capsys.readouterr().out


@pytest.mark.slow
def test_results(model):
    assert isinstance(model, RegressionFitter)
    assert len(model.knots_) == int((300 + FAILED.sum()) ** (1 / 3))
    size = 2 * (len(model.knots_) + 4 + 2)
    assert_allclose(np.array([model.AIC_, model.BIC_]) + 2 * model.log_likelihood_, [2 * size, np.log(300) * size])
    assert_allclose(model.wald_test((1, "z2")).p_value, model.summary.p[1, "z2"])
    assert 0 < model.check_cause_model().p_value <= 1
    curve = model.cif(Z0, 1)
    assert_allclose(model.predict_cumulative_incidence(Z0, TIMES, cause=1)[0], curve.at(TIMES).estimate)
    assert_allclose(model.predict_cumulative_hazard(Z0, TIMES, cause=1)[0], -np.log(1 - curve.at(TIMES).estimate))
    band = curve.band()
    assert (band.lower < curve.at(band.index).lower).all()
    assert_allclose(
        curve.integrate().at(2).estimate, 2 * curve.at(np.arange(0.001, 2, 0.002)).estimate.mean(), rtol=1e-4
    )
    assert len(model.plot_cif(Z0).lines) == 2
    assert "odds ratio" in model.plot().get_xlabel()
    assert_frame_equal(pickle.loads(pickle.dumps(curve)).at(TIMES), curve.at(TIMES))
    assert_same(pickle.loads(pickle.dumps(model)), model, atol=0)
    assert_same(IntervalCensoredSieveFitter(odds_rate=1).fit_interval_censoring(MASKED, "lower", "upper"), model)


def test_score():
    model = fit(KNOWN)
    assert_allclose(model.score(KNOWN), model.log_likelihood_ / 300)
    beyond = pd.DataFrame({"lower": [0, 7], "upper": [1e-9, 8], "event": [1, np.nan], **Z0})
    early = model.cif(Z0, 1).at(1e-9).estimate.item()
    assert_allclose(model.score(beyond), np.log([early, model.predict_survival_function(Z0).iloc[-1, 0]]).mean())


def test_no_convergence_is_reported(monkeypatch):
    monkeypatch.setattr(optimise, "_MAX_ITERATIONS", 2)
    with pytest.warns(ConvergenceWarning, match="did not converge.*cause"):
        fit()


@pytest.mark.parametrize("share", [0.03, 0.5, 0.95])
def test_a_diverging_coefficient_is_named(share):
    df = KNOWN.assign(g=((KNOWN.event != 1) & (np.arange(300) < 300 * share)).astype(int))
    with pytest.warns(ConvergenceWarning) as caught:
        fit(df)
    assert "coefficient of 'g' for cause 1" in str(caught[0].message)


def changed(**values):
    df = KNOWN.assign(entry=0.0)
    df.loc[7, list(values)] = list(values.values())
    return df


@pytest.mark.parametrize(
    ("df", "message"),
    [
        (changed(lower=2, upper=1, event=1), r"below the lower bound in 1 row: 1.0 in row 7.* is 2.0"),
        (changed(upper=np.inf, event=1), "no upper bound.*row 7"),
        (changed(upper=np.nan, event=np.nan), "no upper bound.*row 7"),
        (changed(lower=1, upper=2, event=0), "censored row an upper bound.*row 7"),
        (changed(lower=np.nan), "'lower' is missing.*row 7"),
        (changed(lower=-1), "'lower' is negative.*row 7"),
        (changed(lower=1, upper=2, event=1, entry=2), "'entry'.*row 7"),
        (changed(lower=1, upper=np.inf, event=0, entry=2), "'entry'.*row 7"),
        (changed(z2=np.nan), "'z2'.*row 7"),
        (changed(z1=0).assign(lower=1, upper=np.where(FAILED, 2, np.inf)), "cannot identify.*same interval"),
        (changed(z1=0).assign(lower=0), "cannot identify.*same moment"),
        (changed(z1=0)[~FAILED], "no failures"),
    ],
)
def test_bad_data(df, message):
    before, model = df.copy(), fit(KNOWN, knots=0)
    params = model.params_
    with pytest.raises(ValueError, match=message):
        model.fit(df, "lower", "upper", entry_col="entry")
    assert_frame_equal(df, before)
    assert model.params_.equals(params)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("inside", [1, 0])
def test_a_level_in_which_all_fail_of_another_cause_is_not_estimable(inside):
    df = simulate_park(300, missingness=None, random_state=8)
    df["g"] = np.where(df.index < 5, inside, 1 - inside)
    assert (df.event[:5] == 1).all()
    with pytest.warns(ConvergenceWarning, match="'g' for cause 2.*not estimable"):
        model = fit(df, {"formula": "z1 + z2 + g"})
    assert model.summary["p"].isna().tolist() == [False] * 5 + [True]

    # Those rows say nothing of cause 2. Its risk there is taken to zero, at no cost to the likelihood.
    assert model.score(df) * len(df) == pytest.approx(model.log_likelihood_, abs=1e-6)
    assert model.cif(Z0 | {"g": 1 - inside}, 2).at(1)["estimate"].item() > 0.1
    with pytest.warns(CpkitWarning, match="only a limit"):
        assert model.cif(Z0 | {"g": inside}, 2).at(1)["estimate"].item() < 1e-6


def test_an_effect_seen_only_in_dropped_rows_is_refused():
    with pytest.raises(ValueError, match="cannot identify the effect of 'g'"):
        fit(MASKED.assign(g=MASKED.event.isna() * 1), method="complete-case")


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"odds_rate": -1}, {}, "odds_rate must"),
        ({"odds_rate": "odds"}, {}, "odds_rate must"),
        ({"odds_rate": [1, 1, 1]}, {}, "each of the causes 1, 2"),
        ({"odds_rate": {1: 1}}, {}, "each of the causes 1, 2"),
        ({"knots": 2.5}, {}, "whole number"),
        ({"knots": [1, 9]}, {}, "Leave out 9"),
        ({"knots": 1 + 1e-9 * np.arange(6)}, {}, "cannot identify a spline"),
        ({"method": "ipw"}, {}, "must be one of"),
        ({"n_bootstrap": 50}, {}, "variance='bootstrap'"),
        ({"n_imputations": 5}, {}, "method='imputation'"),
        ({}, {"robust": False}, "inverse information"),
        ({}, {"cause_offset": {1: 1}}, "cannot use cause_offset"),
    ],
)
def test_bad_options(settings, options, message):
    with pytest.raises(ValueError, match=message):
        fit(options=options, **settings)


GRIDDED = KNOWN.assign(lower=np.floor(KNOWN.lower * 2) / 2, upper=np.ceil(KNOWN.upper * 2) / 2)


@pytest.mark.parametrize("rate", [0, 1])
@pytest.mark.filterwarnings("ignore:The limit that incidences sum")
def test_a_cause_that_starts_late(rate):
    # Its baseline heads for minus infinity before then, along a direction with almost no curvature.
    df = GRIDDED.assign(event=GRIDDED.event.mask(FAILED & (GRIDDED.lower == 0), 1))
    assert fit(df, {"formula": "z2"}, odds_rate=rate).cif(Z0, 2).at(0.5).estimate.item() < 1e-6


def test_imputation_on_tied_visits_ignores_the_order_of_rows():
    df = GRIDDED.assign(event=MASKED.event)
    assert_same(*(fit(rows, {"formula": "z1"}, method="imputation", n_imputations=2) for rows in (df, df[::-1])))
