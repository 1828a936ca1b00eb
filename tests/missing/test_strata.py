"""The default cause and missingness models with strata."""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, MissingCauseCoxFitter, read_process
from cpkit.core import AalenJohansen
from cpkit.exceptions import CpkitWarning, SeparationWarning, collected_warnings
from cpkit.statistics import gray_test
from tests.helpers.regressions import TIMES, Plain
from tests.helpers.samples import Z0, cohort, split
from tests.plain import first_stage, strata
from tests.plain.derivative import log_weight_derivative

Cox = MissingCauseCoxFitter


def mixed(n=150, n_causes=2):
    """One stratum with its own time terms, one with its own intercept, and some that are too small for either."""
    rows = np.arange(n)
    return cohort(n, n_causes, seed=3).assign(site=np.select([rows < 0.55 * n, rows < 0.75 * n], [1, 0], rows // 8))


def race(n, size, shapes=1.0, frailty=0.0, seed=0):
    """Strata of `size` rows, whose first cause has its own shape and level; and a copy with half the causes hidden."""
    rng, stratum = np.random.default_rng(seed), np.arange(n) // size
    level = frailty * rng.normal(size=n)[stratum]
    z = level + rng.normal(size=n)
    first = (rng.exponential(2, n) * np.exp(-0.5 * z - level)) ** (1 / np.resize(shapes, n)[stratum])
    times = np.array([rng.uniform(0, 4, n), first, rng.exponential(2, n)])
    df = pd.DataFrame({"time": times.min(axis=0), "event": times.argmin(axis=0), "z": z, "s": stratum})
    return df, df.assign(event=df.event.mask((df.event > 0) & (rng.random(n) < 0.5)))


CASES = {
    "cox": (Cox(), mixed(120, 3), {"weights_col": "w", "cause_offset": {2: 0.5}}),
    "frequencies": (Cox(ties="breslow"), mixed(80), {"weights_col": "count", "weight_type": "frequency"}),
    "aipw": (Cox(method="aipw"), mixed(110), {}),
    "ipw": (Cox(method="ipw"), mixed(110), {"entry_col": "entry"}),
    "fine-gray": (FineGrayFitter(), mixed(110), {"censoring_strata": "region"}),
    "small strata": (Cox(), mixed(150).assign(site=np.maximum(1, np.arange(150) // 4 - 6)), {}),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", CASES)
def test_estimates_and_variances_are_the_plain_penalised_estimators(case, monkeypatch):
    fitter, df, options = CASES[case]
    options = {"strata": "site", "cluster_col": "clinic", "cause_model": "linear", **options}
    plain = Plain(df, fitter, options)
    plain.design = np.column_stack([np.ones(len(df)), df.time, np.log(df.time), df.x, df.g])
    counts = np.ones(len(df)) if plain.counts is None else plain.counts
    stratified = partial(strata.class_probabilities, df, df.site.to_numpy(), counts)
    monkeypatch.setattr(first_stage, "class_probabilities", stratified)
    with collected_warnings():  # so few rows at so few times
        model = fitter.fit(df, formula="x + g", **options)
        curves = [
            *(model.cumulative_hazard(Z0, cause).at(TIMES) for cause in model.causes_),
            *(model.cif(Z0, cause).at(TIMES) for cause in model.causes_),
            model.cif(Z0, 1).integrate().at(TIMES),
        ]
    assert ("small stratum's mean x" in repr(model.cause_model_)) == (case == "small strata")
    assert_allclose(np.r_[model.params_, pd.concat(curves).estimate], plain.estimates(plain.weights), rtol=1e-7)
    by_clinic = log_weight_derivative(lambda factors: plain.estimates(plain.weights * factors[df.clinic]), np.ones(15))
    variances = (by_clinic**2).sum(axis=0)
    assert_allclose(np.r_[model.standard_errors_, pd.concat(curves).se] ** 2, variances, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("method", ["mpple", "ipw"])
def test_a_curve_across_strata_has_the_influence_of_them_all(method):
    df = split(mixed(90)).assign(site=lambda d: d.site.where(d.time != 0.5, 1))  # and some subjects change strata
    options = {"strata": "site", "weights_col": "w", "weight_type": "sampling", "entry_col": "entry", "id_col": "id"}

    def incidence(weights):
        process = read_process(df.assign(w=weights), method=method, **options)[0]
        pooled = process.with_events(process.failed).with_shares(process.shares, *process.share_dependences)
        return AalenJohansen(pooled).incidence(0)

    direction, weights = np.random.default_rng(0).normal(size=len(df)), df.w.to_numpy()
    up, down = (incidence(weights * np.exp(step * direction))[0] for step in (1e-5, -1e-5))
    assert_allclose(direction @ incidence(weights)[1].to_array(), (up - down) / 2e-5, atol=1e-7)


@pytest.mark.slow
def test_strata_whose_hazards_differ_in_shape():
    full, hidden = race(30_000, 15_000, shapes=[0.7, 1.5])
    fits = [Cox().fit(df, formula="z", strata="s", cause_model="linear") for df in (full, hidden)]
    with pytest.warns(CpkitWarning, match=r"lacks 's:log\(time\)'"):
        fits.append(Cox().fit(hidden, formula="z", strata="s", cause_formula="time + log(time) + z + C(s)"))
    right, ours, shared = (fit.cif({"z": 0, "s": 1}, 1).at(0.3).estimate.item() for fit in fits)
    assert abs(ours - right) < 0.004 < 0.012 < abs(shared - right)
    separate = Cox().fit(hidden, formula="z", strata="s", cause_formula="C(s) * (time + log(time)) + z")
    assert_allclose(fits[1].process_.shares, separate.process_.shares, atol=1e-3)
    gap = fits[1].cause_model_.departures_.loc[1].diff().iloc[1]
    assert_allclose(gap, separate.cause_model_.params_.filter(like="C(s)"), rtol=2e-3)


@pytest.mark.filterwarnings("ignore:The failures of known cause reject")
def test_the_check_looks_within_strata():
    hidden = race(1500, 500, shapes=[0.7, 1.5, 1.0])[1]
    wrong = Cox().fit(hidden, formula="z", strata="s", cause_formula="time + log(time) + z + C(s)")
    check = wrong.check_cause_model(n_draws=400)
    assert check.p_value < 0.01 and check.by_stratum.p.idxmin() != (1, 2) and check.by_stratum.p[1, 2] > 0.05
    assert Cox().fit(hidden, formula="z", strata="s").check_cause_model(n_draws=400).p_value > 0.05
    shuffled = Cox().fit(hidden.sample(frac=1, random_state=0), formula="z", strata="s", cause_formula="time + z")
    ordered = Cox().fit(hidden, formula="z", strata="s", cause_formula="time + z")
    assert_allclose(*(fit.check_cause_model(n_draws=50).by_stratum for fit in (shuffled, ordered)))
    assert pickle.loads(pickle.dumps(check)).by_stratum.equals(check.by_stratum)


def test_strata_that_are_saturated_in_time_pass_the_check():
    hidden = race(900, 300, shapes=[0.5, 2], frailty=1)[1].assign(time=lambda df: np.ceil(np.minimum(df.time, 1.5) * 2))
    with collected_warnings():
        assert Cox().fit(hidden, formula="1", strata="s").check_cause_model(n_draws=100).p_value > 0.5


@pytest.mark.slow_after_first
@pytest.mark.parametrize("size", [2, 6, 20])
def test_small_strata_that_confound_leave_little_bias_and_no_warning(size):
    full, hidden = race(30_000, size, frailty=1)
    right, ours = (Cox().fit(df, formula="z", strata="s") for df in (full, hidden))
    noise = np.sqrt(ours.standard_errors_**2 - right.standard_errors_**2)  # that of hiding the causes
    assert (abs(ours.params_ - right.params_) < 3 * noise).all()
    with collected_warnings():  # the data may reject it
        shared = Cox().fit(hidden, formula="z", strata="s", cause_formula="time + log(time) + z").params_
    assert (abs(shared - right.params_) > 4 * noise).any()


def test_a_stratum_keeps_its_own_mix_of_causes_though_few_are_known():
    df = race(2000, 2000)[1]
    few = pd.DataFrame({"time": np.linspace(0.1, 2, 24), "event": [2, np.nan, np.nan] * 8, "z": 0.0, "s": 1})
    model = Cox().fit(pd.concat([df, few]), formula="z", strata="s")
    assert model.process_.shares[-24:, 0].sum() < 1  # the other stratum's mix would give it 8
    with pytest.warns(CpkitWarning, match="Hardly any failure has a known cause in stratum 1"):
        Cox().fit(pd.concat([df, few.assign(event=np.nan)]), formula="z", strata="s")


@pytest.mark.slow
def test_memory_is_linear_in_the_strata():
    peaks = []
    for size in (15_000, 60):
        hidden = race(30_000, size)[1]
        tracemalloc.start()
        Cox(method="aipw").fit(hidden, formula="z", strata="s").cif({"z": 0, "s": 1}, 1).at(0.5)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_labels_frequencies_and_the_scale_of_weights_do_not_matter():
    df, options = mixed(120, 3), {"formula": "x + g", "strata": "site"}
    counted = Cox().fit(df, weights_col="count", weight_type="frequency", **options)
    repeated = Cox().fit(df.loc[df.index.repeat(df["count"])], **options)
    assert_allclose(counted.params_, repeated.params_)
    relabelled = Cox().fit(df.assign(event=df.event.replace({1: 3, 3: 1}), site=-df.site), **options)
    assert_allclose(relabelled.summary.loc[3], Cox().fit(df, **options).summary.loc[1], rtol=1e-6)
    assert_allclose(*(Cox().fit(df.assign(w=k * df.w), weights_col="w", **options).summary for k in (1, 1e3)), 1e-6)
    assert_allclose(repeated.score(df.loc[df.index.repeat(df["count"])]), counted.score(df))


def test_grays_test_gives_each_stratum_its_own_shape():
    hidden = race(6000, 3000, shapes=[0.5, 2])[1]
    arm = np.arange(6000) % 2
    formula = "C(strata) * (time + log(time))"
    ours, separate = (
        gray_test(hidden.time, arm, hidden.event, 1, strata=hidden.s.rename("strata"), cause_formula=each)
        for each in (None, formula)
    )
    assert ours.test_statistic == pytest.approx(separate.test_statistic, rel=0.01)


def test_diverging_coefficients_of_the_first_stage_have_no_limits_or_p_values():
    df = cohort(200)
    df["rare"] = ((df.event == 1) & (df.x > 1)).astype(int)
    with pytest.warns(SeparationWarning):
        model = Cox(method="aipw").fit(df, formula="x", auxiliary="rare")
    for fit in (model.cause_model_, model.missingness_model_):
        inference = fit.summary[["p", "coef lower 95%", "coef upper 95%"]].droplevel(0)
        assert inference.loc["rare"].isna().all() and inference.drop("rare").notna().all(axis=None)
    with pytest.warns(SeparationWarning):
        reverse = Cox().fit(df.assign(rare=1 - df.rare), formula="x", auxiliary="rare").cause_model_.summary
    assert list(reverse.index[reverse.p.isna()]) == [(1, "Intercept"), (1, "rare")]
