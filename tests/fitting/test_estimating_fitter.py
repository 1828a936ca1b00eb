"""A researcher's fitter of one method has what ours have."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines.fitters import RegressionFitter
from numpy.testing import assert_allclose

import cpkit
from cpkit.core import CountingProcess, PartialLikelihood, WeightedRiskSet
from tests.helpers.samples import cohort

DF = cohort(240).assign(
    event=lambda d: d.event.map({0: "alive", 1: "relapse", 2: "death"}), clinic=lambda d: d.index % 80
)
OPTIONS = {"censored": "alive", "formula": "x + C(g)", "cluster_col": "clinic"}


class Cox(cpkit.EstimatingFitter):
    def estimate(self, process, X, cause):
        coefficients, influence = PartialLikelihood(WeightedRiskSet(process), cause, X).solve()
        return pd.Series(coefficients, X.columns), influence


class Scaled(Cox):
    """With a setting and an option of its own."""

    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def fit(self, df, shift=0, **options):
        self.shift = shift
        return super().fit(df, **options)

    def estimate(self, process, X, cause):
        coefficients, influence = super().estimate(process, X, cause)
        return self.factor * coefficients + self.shift, self.factor * influence


@pytest.fixture(scope="module")
def pair():
    return Cox().fit(DF, **OPTIONS), cpkit.MissingCauseCoxFitter(ties="breslow").fit(DF, **OPTIONS)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.summary,
        lambda fit: fit.variance_matrix_,
        lambda fit: fit.confidence_intervals_,
        lambda fit: fit.wald_test("g").summary,
        lambda fit: fit.equal_effects_test("x").summary,
        lambda fit: fit.check_cause_model().summary,
        lambda fit: fit.cause_model_.summary,
        lambda fit: pickle.loads(pickle.dumps(fit)).summary,
        lambda fit: cpkit.bootstrap(fit, DF, n_bootstrap=4).summary[["estimate"]],
        lambda fit: cpkit.sensitivity_analysis(fit, DF, "death", [0, 1]).summary,
    ],
)
def test_a_subclass_has_what_our_fitter_has(pair, ask):
    pd.testing.assert_frame_equal(*map(ask, pair), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"entry_col": "entry", "strata": "site"},
        {"weights_col": "w", "auxiliary": "a", "eligible_col": "traced", "cause_offset": {"death": 1}},
        {"formula": {"relapse": "x", "death": "g"}, "cause_formula": "time + x"},
    ],
)
def test_shared_options_reach_a_subclass(options):
    fits = [fitter.fit(DF, **OPTIONS | options) for fitter in (Cox(), cpkit.MissingCauseCoxFitter(ties="breslow"))]
    pd.testing.assert_frame_equal(*(fit.variance_matrix_ for fit in fits), rtol=1e-6)


def test_a_subclass_prints_and_plots(pair, capsys):
    model = pair[0]
    model.print_summary()
    assert "number of clusters = 80" in capsys.readouterr().out and isinstance(model, RegressionFitter)
    assert len(model.plot().containers) and "relapse" in model._repr_html_()
    assert model.encode({"x": 2.5, "g": 1}).to_dict("records") == [{"x": 2.5, "C(g)[T.1]": 1}]


def test_a_refit_keeps_a_subclass_settings_and_options():
    model = Scaled(2).fit(DF, 5, **OPTIONS, event_of_interest="death")
    assert_allclose(cpkit.bootstrap(model, DF, n_bootstrap=2).estimate, model.params_)
    assert_allclose(model.params_["death"], 2 * Cox().fit(DF, **OPTIONS).params_["death"] + 5)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda b, influence: b, "must return the pair"),
        (lambda b, influence: (b, influence.covariance()), "must return the pair"),
        (lambda b, influence: (b[:1], influence), r"shape \(1,\).*shape \(2,\)"),
        (lambda b, influence: (b.to_frame(), influence), r"shape \(2, 1\)"),
        (lambda b, influence: (b.to_numpy()[:1], influence.final()), "Return a Series"),
        (lambda b, influence: (b, influence.chain(np.eye(2), np.arange(2.0))), "influence of a curve"),
        (lambda b, influence: (b * np.nan, influence), "finite"),
        (lambda b, influence: (b, CountingProcess([1, 2], [1, 1]).influence(np.eye(2))), "another process"),
    ],
)
def test_a_wrong_result_is_explained_and_leaves_the_earlier_fit(pair, spoil, message):
    model = copy.copy(pair[0])
    model.estimate = lambda *arguments: spoil(*Cox.estimate(model, *arguments))
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(DF.head(200), **OPTIONS)
    assert model.params_.equals(pair[0].params_)


def test_the_base_says_what_to_write():
    with pytest.raises(NotImplementedError, match=r"estimate\(process, X, cause\)"):
        cpkit.EstimatingFitter().fit(DF, **OPTIONS)
