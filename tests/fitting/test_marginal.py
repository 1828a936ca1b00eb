"""Incidence averaged over a population."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, IntervalCensoredSieveFitter, MissingCauseCoxFitter
from cpkit.core import recurse_vector, stratified, stratum_forms, stratum_sum
from cpkit.core.terms import Stratified
from cpkit.datasets import load_flchain, load_mgus2, simulate_park
from cpkit.numerics import arrays
from tests.helpers.regressions import EVERYTHING, fitted
from tests.helpers.samples import Z0, cohort, split
from tests.plain import regression
from tests.plain.derivative import log_weight_derivative

Cox, TIMES = MissingCauseCoxFitter, np.array([0.1, 0.2, 0.7, 1.2])
COUNTS = {"weights_col": "count", "weight_type": "frequency"}
CASES = {
    "cox": (Cox(), EVERYTHING | {"entry_col": "entry"}, None),
    "product-limit": (Cox(cif_method="product-limit", ties="breslow"), COUNTS, None),
    "plug-in": (Cox(cif_method="plug-in", method="aipw"), {}, 0.3),
    "ipw": (Cox(method="ipw"), {"time_interactions": {"x": "t"}}, 0.3),
    "fine-gray": (FineGrayFitter(), {"time_interactions": {"x": "t"}, "weights_col": "w"}, None),
    "fine-gray from a start": (FineGrayFitter(), EVERYTHING | {"censoring_strata": "site"}, 0.3),
}


def plain_incidences(plain, weights, start):
    """Rows by `TIMES`: the first cause's incidence with g set to 1."""
    fits = [(likelihood, likelihood.fit(), times, strata) for likelihood, times, strata in plain.likelihoods(weights)]
    baselines, (*_, times, strata) = [likelihood.hazard_jumps(beta) for likelihood, beta, *_ in fits], fits[0]
    covariates, start = plain.covariates(times, plain.df.x, np.ones(len(weights))), -1 if start is None else start
    jumps = np.array([np.exp(covariates @ beta).T * baseline for (_, beta, *_), baseline in zip(fits, baselines)])
    table = []
    for row, stratum in enumerate(plain.data.stratum):
        used = (strata == stratum) & (times <= TIMES[-1])
        own, later = jumps[:, row, used], times[used] > start
        if isinstance(plain.fitter, FineGrayFitter):
            steps = np.diff(1 - np.exp(-own.cumsum(axis=1)), prepend=0)
            steps = steps[0, later] / (1 - steps[:, ~later].sum())
        else:
            if plain.fitter.cif_method == "product-limit":  # a jump above 1 takes everyone, and no more
                own = own / np.where(own.sum(axis=0).real > 1, own.sum(axis=0), 1)
            steps = np.diff(regression.incidence(own[:, later], plain.fitter.cif_method)[0], prepend=0)
        table.append(steps @ (times[used][later, None] <= TIMES))
    return np.array(table)


@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of so small a sample
@pytest.mark.parametrize("case", CASES)
def test_influence_is_the_derivative_of_the_plain_mean(case):
    fitter, options, start = CASES[case]
    model, plain = fitted(fitter, options, n=50)

    def mean(weights):
        return weights @ plain_incidences(plain, weights, start) / weights.sum()

    derivative = log_weight_derivative(mean, plain.weights)
    curve = model.marginal_cif(plain.df.sample(frac=1, random_state=0), 1, at={"g": 1}, start_time=start)
    assert_allclose(curve.at(TIMES).estimate, mean(plain.weights), rtol=1e-8, atol=1e-12)
    assert_allclose(curve.influence_at(TIMES).to_array(), derivative, atol=1e-7)
    assert_allclose(curve.at(TIMES).se, np.sqrt(np.diag(plain.covariance(derivative))), rtol=1e-6, atol=1e-12)


STRATIFIED = {
    "subjects": (Cox(), {}),
    "clusters across the strata": (Cox(method="aipw"), {"weights_col": "w", "cluster_col": "clinic"}),
    "late entry": (Cox(cif_method="product-limit", ties="breslow"), COUNTS | {"entry_col": "entry"}),
    "fine-gray": (FineGrayFitter(), {"censoring_strata": "region"}),
    "censoring across the strata": (FineGrayFitter(), {"censoring_strata": "site"}),
}


@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of so small a sample
@pytest.mark.parametrize("case", STRATIFIED)
def test_a_sum_of_strata_has_the_covariance_of_the_plain_mean(case, monkeypatch):
    monkeypatch.setattr(stratum_sum, "FEW_STRATA", 1)
    fitter, options = STRATIFIED[case]
    model, plain = fitted(fitter, options | {"strata": "region"}, n=50)

    def mean(weights):
        return weights @ plain_incidences(plain, weights, None) / weights.sum()

    derivative = log_weight_derivative(mean, plain.weights)
    curve = model.marginal_cif(plain.df, 1, at={"g": 1})
    influence = curve.influence_at(TIMES)
    assert any(isinstance(term, Stratified) for term in influence._terms)
    assert_allclose(influence.to_array(), derivative, atol=1e-7)
    for cells in (0, 10_000):  # each stratum as terms, and as a table
        monkeypatch.setattr(stratum_forms, "SMALL_TABLE", cells)
        assert_allclose(influence.covariance(), plain.covariance(derivative), rtol=1e-6, atol=1e-12)
        assert_allclose(influence.variance(), np.diag(plain.covariance(derivative)), rtol=1e-6, atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of small strata
@pytest.mark.parametrize(("fitter", "options"), [(Cox(), {"cluster_col": "family"}), (FineGrayFitter(), {})])
def test_all_that_follows_from_a_sum_of_strata_is_as_from_ordinary_terms(fitter, options, monkeypatch):
    # Two strata have their own terms in the cause model, three share theirs, and one has no failure.
    df = cohort(170).assign(site=np.repeat(range(6), [80, 60, 9, 9, 9, 3]), family=np.r_[:140, :30])
    df = df.assign(event=df.event.mask(df.site == 5, 0))
    model = fitter.fit(df, formula="x + g", strata="site", **options)

    def answers():
        control, treated = (model.marginal_cif(df, 1, at={"g": g}) for g in (0, 1))
        later = model.marginal_cif(df[::2], 1, population="independent", start_time=0.3)
        curves = treated / control, (treated - control).integrate(), control - model.cif(Z0, 1), later
        influence = pickle.loads(pickle.dumps(control)).influence_at(TIMES)
        derived = influence.recurse(0.5), influence.chain(np.tri(4)), recurse_vector([influence], [[[0.5]]] * 4)[0]
        tables = [table for curve in curves for table in (curve.at(TIMES), curve.band(n_draws=20))]
        return np.concatenate([np.ravel(each) for each in tables + [each.covariance() for each in derived]])

    monkeypatch.setattr(stratified, "TABLE_CELLS", 100)
    monkeypatch.setattr(stratum_forms, "SMALL_TABLE", 150)  # so that there are strata of both forms
    by_parts = answers()
    monkeypatch.setattr(stratum_sum, "FEW_STRATA", 6)
    assert_allclose(by_parts, answers(), rtol=1e-7, atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of small strata
def test_the_size_of_an_average_does_not_grow_with_the_strata():
    def size(n_strata):
        df = cohort(1200, tied=False).assign(site=np.arange(1200) % n_strata)
        return len(pickle.dumps(Cox().fit(df, formula="x + g", strata="site").marginal_cif(df, 1).influence))

    assert size(20) < 1.2 * size(5)


@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of small strata
def test_too_many_strata_that_share_their_censoring_get_a_remedy(monkeypatch):
    df = cohort(120).assign(site=np.arange(120) % 12)
    shared, own = (
        FineGrayFitter().fit(df, formula="x", strata="site", event_of_interest=1, censoring_strata=column)
        for column in (None, "site")
    )
    monkeypatch.setattr(arrays, "MAX_CELLS", 3000)
    with pytest.raises(ValueError, match="Give the strata as censoring_strata"):
        shared.marginal_cif(df)
    assert own.marginal_cif(df).at(1).se.item() > 0


@pytest.fixture(scope="module")
def model():
    return Cox().fit(cohort(300), formula="x + g", weights_col="w", cluster_col="clinic")


@pytest.mark.slow
def test_other_populations_add_their_own_sampling_error_or_none(model):
    others = cohort(40, seed=1)
    shares = others.w / others.w.sum()
    curves = {g: [model.cif({"x": x, "g": g}, 1) for x in others.x] for g in (0, 1)}
    effects = [treated - control for control, treated in zip(curves[0], curves[1])]
    values = np.array([effect.at(TIMES).estimate for effect in effects])
    fit = sum(effect.influence_at(TIMES).to_array() * share for effect, share in zip(effects, shares))
    fit = (pd.DataFrame(fit).groupby(cohort(300).clinic).sum() ** 2).sum()
    sampling = (pd.DataFrame(values - shares @ values).mul(shares, axis=0).groupby(others.clinic).sum() ** 2).sum()

    for population, variance in (("fixed", fit), ("independent", fit + sampling)):
        rows = others[["x", "w", "clinic"]]
        control, treated = (model.marginal_cif(rows, 1, at={"g": g}, population=population) for g in (0, 1))
        table = pickle.loads(pickle.dumps(treated)).subtract(control).at(TIMES)
        assert_allclose(table.estimate, shares @ values, atol=1e-10)
        assert_allclose(table.se**2, variance, rtol=1e-6)


def test_two_independent_populations_share_only_the_fit(model):
    frames = cohort(60, seed=1), cohort(50, seed=2)
    a, b = (model.marginal_cif(df, 1, population="independent") for df in frames)
    fixed_a, fixed_b = (model.marginal_cif(df, 1, population="fixed") for df in frames)
    with pytest.raises(ValueError, match="Say how"):
        a - b
    sampling = sum(curve.at(1).se ** 2 - fixed.at(1).se ** 2 for curve, fixed in ((a, fixed_a), (b, fixed_b)))
    assert_allclose(a.subtract(b, samples="independent").at(1).se ** 2, (fixed_a - fixed_b).at(1).se ** 2 + sampling)


@pytest.mark.parametrize("fitter", [Cox(), Cox(method="imputation"), FineGrayFitter()])
def test_a_frequency_is_a_repeated_row(fitter):
    df = cohort(200, tied=False)
    repeated = df.loc[df.index.repeat(df["count"])]
    counted = fitter.fit(df, formula="x + g", **COUNTS).marginal_cif(df, 1, at={"g": 0}).at(TIMES)
    assert_allclose(
        counted, fitter.fit(repeated, formula="x + g").marginal_cif(repeated, 1, at={"g": 0}).at(TIMES), 1e-6
    )


def test_a_stratum_can_be_set_and_alike_rows_give_their_own_curve():
    df = cohort(300)
    model = Cox().fit(df, formula="x", strata="site")
    curve = model.marginal_cif(df, 2, at={"x": 0.3, "site": 1})
    assert_allclose(curve.at(TIMES), model.cif({"x": 0.3, "site": 1}, 2).at(TIMES), rtol=1e-7)
    assert_allclose(curve.band(), model.cif({"x": 0.3, "site": 1}, 2).band(), rtol=1e-5)


@pytest.mark.slow
def test_real_cohorts_give_the_mean_prediction_without_a_warning():
    df, times = load_flchain(), [30, 1000, 4000]
    before, model = df.copy(), Cox().fit(df)
    women, men = (model.marginal_cif(df, 1, at={"sex": sex}) for sex in "FM")
    predicted = model.predict_cumulative_incidence(df.assign(sex="M"), times, cause=1)
    assert_allclose(men.at(times).estimate, predicted.mean(axis=1), rtol=1e-8)
    assert ((men - women).band().lower.iloc[-1] > 0) and "sex" in men.plot().get_legend().get_texts()[0].get_text()
    pd.testing.assert_frame_equal(df, before)


def test_bad_requests_name_the_remedy():
    df = load_mgus2()
    model = FineGrayFitter().fit(df, event_of_interest=1, censoring_formula="1")
    for rows in (df[1:], df.assign(sex="M"), df[["age", "sex", "mspike"]]):
        with pytest.raises(ValueError, match=r"'independent'.*'fixed'"):
            model.marginal_cif(rows)
    for options, error, text in [
        ({"at": {"sexx": "M"}}, ValueError, "does not use"),
        ({"at": {"sex": ["F", "M"]}}, ValueError, "one value"),
        ({"at": {"sex": "X"}}, ValueError, "sex"),
        ({"at": 120}, TypeError, "dict"),
        ({"population": "target"}, ValueError, "population"),
        ({"start_time": 12}, ValueError, "every cause"),
    ]:
        with pytest.raises(error, match=text):
            model.marginal_cif(df, **options)
    rows = split(cohort(300))
    with pytest.raises(ValueError, match="start–stop"):
        Cox().fit(rows, formula="x", entry_col="entry", id_col="id").marginal_cif(rows, 1)


@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of the rows whose incidences reach a sum of 1
@pytest.mark.parametrize(("start", "scale"), [(None, 1), (0.3, 1), (None, 4)])
def test_the_sieve_gives_the_mean_of_its_rows_curves(start, scale):
    df, times = simulate_park(120), [0.2, 1.0, 2.5]
    model = IntervalCensoredSieveFitter(odds_rate=1).fit(df, "lower", "upper", formula="z1 + z2")
    rows, population = (df, "training") if scale == 1 else (df[:30].assign(z2=scale * df.z2), "fixed")
    curves = [model.cif({"z1": 1, "z2": z2}, 1, start_time=start) for z2 in rows.z2]
    values = np.array([curve._path.evaluate(np.array(times))[0] for curve in curves])
    influence = np.mean([curve.influence_at(times).to_array() for curve in curves], axis=0)
    influence += (values - values.mean(axis=0)) / len(df) if scale == 1 else 0
    average = model.marginal_cif(rows, 1, at={"z1": 1}, population=population, start_time=start)
    average = pickle.loads(pickle.dumps(average))
    assert_allclose(average.at(times).estimate, values.mean(axis=0), atol=1e-12)
    assert_allclose(average.influence_at(times).to_array(), influence, atol=1e-8)
    assert (average.band().eval("upper - lower") > 0).any()
