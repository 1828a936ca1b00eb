"""Predictions through tables of low rank, against the exact paths that they stand in for."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.core import time_effect
from cpkit.core.terms import Stream
from cpkit.models.hazards import low_rank_incidence, predictor
from tests.helpers.samples import Z0, cohort

Cox = MissingCauseCoxFitter
pytestmark = pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of profiles far from the data


def predictions(model, profiles, times=(-1, 0.001, 0.1, 0.1001, 0.9, 3.4)):
    methods = model.predict_cumulative_incidence, model.predict_survival_function, model.predict_cumulative_hazard
    return [method(profiles, times) for method in methods]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("fitter", "n_causes", "options", "reach"),
    [
        (Cox(), 1, {}, 1),
        (Cox(), 2, {}, 5),
        (Cox(method="aipw"), 2, {"strata": "site"}, 3),
        (Cox(cif_method="plug-in"), 6, {}, 1),
        (Cox(cif_method="product-limit"), 3, {}, 2),
        (Cox(cif_method="product-limit"), 2, {"time_interactions": {"x": "log(t)"}}, 2),
        (FineGrayFitter(), 2, {"time_interactions": {"x": "I(t > 0.5)", "g": "t"}}, 3),
    ],
)
def test_many_profiles_get_the_same_predictions_as_a_few(fitter, n_causes, options, reach, monkeypatch):
    model = fitter.fit(cohort(1500, n_causes, tied=False), formula="x + g", **options)
    profiles = cohort(2000, seed=1).assign(x=lambda d: reach * d.x).sort_values("x")
    few = predictions(model, profiles.iloc[np.r_[:5, 5:1995:100, 1995:2000]])
    monkeypatch.delattr(predictor.Hazards, "_jumps")  # so that only the tables can serve
    for many, exact in zip(predictions(model, profiles), few):
        assert_allclose(many[exact.columns], exact, rtol=1e-8, atol=1e-9)


def test_predictions_fall_back_to_the_exact_path_under_a_bar(monkeypatch, capsys):
    model = Cox().fit(cohort(1500, tied=False), formula="x + g", show_progress=True)
    profiles = cohort(6000, seed=1)
    quick = model.predict_cumulative_incidence(profiles, [0.5, 3])
    assert "Predictions" not in capsys.readouterr().err
    monkeypatch.setattr(predictor, "MAX_RANK", 3)
    assert_allclose(model.predict_cumulative_incidence(profiles, [0.5, 3]), quick, rtol=1e-9)
    assert "Predictions" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitter", "options"), [(Cox(), {}), (Cox(cif_method="product-limit"), {"time_interactions": {"g": "t"}})]
)
def test_an_average_falls_back_to_the_exact_path(fitter, options, monkeypatch):
    df = cohort(700, tied=False)
    model = fitter.fit(df, formula="x + g", **options)
    with monkeypatch.context() as patch:
        patch.delattr(low_rank_incidence.IncidenceTables, "exact_total")  # so that only the tables can serve
        quick = model.marginal_cif(df, 1).at()
    monkeypatch.setattr(predictor, "MAX_RANK", 3)
    monkeypatch.setattr(low_rank_incidence, "HELD_CELLS", 0)
    assert_allclose(model.marginal_cif(df, 1).at(), quick, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitter", "options"),
    [(Cox(), {"entry_col": "entry", "cluster_col": "clinic"}), (FineGrayFitter(), {"censoring_strata": "site"})],
)
def test_time_interactions_agree_with_the_exact_path(fitter, options, monkeypatch, capsys):
    df = cohort(160, tied=False).assign(x=lambda d: np.exp(d.x.round(1)))

    def results():
        model = fitter.fit(df, formula="x + g", time_interactions={"x": "log(t)"}, show_progress=True, **options)
        curve = pickle.loads(pickle.dumps(model)).cif(Z0, 1)
        streamed = any(isinstance(term, Stream) for term in curve.influence._terms)
        check = model.check_assumptions(df, advice=False).summary.test_statistic
        return streamed, model.params_, model.variance_matrix_, curve.at(), curve.band(), check

    streamed, *quick = results()
    assert not streamed
    monkeypatch.setattr(time_effect, "MAX_RANK", 0)
    streamed, *exact = results()
    shown = capsys.readouterr().err
    assert streamed and "Standard errors" in shown and "Covariate patterns" in shown
    for ours, theirs in zip(quick, exact):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("cif_method", ["exponential", "product-limit"])
def test_errors_stay_right_when_risks_span_many_orders_of_magnitude(cif_method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    latent = rng.exponential(np.exp(-np.outer(x, [3.5, 1.5])))
    df = pd.DataFrame({"time": latent.min(axis=1), "event": latent.argmin(axis=1) + 1, "x": x})
    model, times = Cox(cif_method=cif_method).fit(df, censored=0), df.time.quantile([0.01, 0.5, 1])
    average = model.marginal_cif(df, 1)
    for curve in (model.cif({"x": 2}, 1), average):
        assert_allclose(curve.at(times).se, np.linalg.norm(curve.influence_at(times).to_array(), axis=0), rtol=1e-6)
    exact = [model.predict_cumulative_incidence(df[row : row + 100], times, cause=1) for row in range(0, 1000, 100)]
    assert_allclose(average.at(times).estimate, np.hstack(exact).mean(axis=1), rtol=1e-8)
