"""The regression fitters, as a lifelines user treats them."""

import html

import lifelines
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from lifelines.statistics import StatisticalResult, proportional_hazard_test
from lifelines.utils import k_fold_cross_validation
from numpy.testing import assert_allclose

from tests.helpers.fitters import REGRESSIONS, fit, make, with_lower
from tests.helpers.samples import plain_cohort

DF = plain_cohort(200).assign(event=lambda d: d.event.mask(d.time > 1.2, 0))
NAME, CAUSE = "_a<b & 5% $x$", "_<i>$\\bad$"
ODD = DF.rename(columns={"x": NAME}).assign(event=DF.event.map({0: 0, 1: CAUSE, 2: "other"}))

each_fitter = pytest.mark.parametrize("kind", REGRESSIONS)


@each_fitter
def test_every_inherited_member_answers_or_says_what_to_use(kind):
    model = fit(kind, DF, make(kind, label="trial"))
    arguments = (with_lower(DF), "lower", "time") if kind == "sieve" else (DF,)
    checks = {
        "label": lambda: model.label == "trial",
        "fit": lambda: make(kind).fit(*arguments).params_.equals(model.params_),
        "fit_right_censoring": lambda: make(kind).fit_right_censoring(*arguments).params_.equals(model.params_),
        "AIC_partial_": lambda: model.AIC_partial_ == 2 * 4 - 2 * model.log_likelihood_,
        "compute_residuals": lambda: model.compute_residuals(DF, "martingale").shape == (200, 2),
        "plot_covariate_groups": lambda: len(model.plot_covariate_groups("g", [0, 1], cause=1).lines) == 2,
    }
    bases = [base for base in type(model).__mro__ if base.__module__.startswith("lifelines")]
    assert lifelines.fitters.RegressionFitter in bases
    for name in {name for base in bases for name in vars(base) if not name.startswith("_")}:
        if (kind, name) == ("sieve", "compute_residuals"):
            with pytest.raises(NotImplementedError, match="check_cause_model"):
                checks[name]()
        else:
            assert checks[name](), name


@pytest.mark.parametrize("kind", REGRESSIONS[:2])
@pytest.mark.parametrize("method", ["log_likelihood", "concordance_index"])
def test_cross_validation_prefers_the_true_model(kind, method):
    df = plain_cohort(900)
    options = {"k": 3, "scoring_method": method, "seed": 0}
    useful, useless = (
        k_fold_cross_validation(
            make(kind), df, "time", "event", fitter_kwargs={"formula": formula, "cause_formula": "time"}, **options
        )
        for formula in ("x", "g")
    )
    assert np.mean(useful) > np.mean(useless)


@pytest.mark.parametrize("kind", REGRESSIONS[:2])
def test_lifelines_own_proportional_hazard_test_is_refused(kind):
    with pytest.raises(TypeError, match="check_assumptions"):
        proportional_hazard_test(fit(kind, DF), DF)


@each_fitter
def test_names_are_shown_as_typed(kind, capsys):
    model = fit(kind, ODD, make(kind, alpha=0.025, label="<b>"))
    latex = r"\_a\textless{}b \& 5\% \$x\$"
    for result in (model, model.wald_test(NAME)):
        for style, expected in (("ascii", NAME), ("html", html.escape(NAME)), ("latex", latex)):
            result.print_summary(style=style)
            assert expected in capsys.readouterr().out
    model.print_summary(note="hello")
    text = capsys.readouterr().out
    assert all(
        part in text
        for part in ("coef upper 97.5%", "note = hello", "sandwich", f"unknown cause = {DF.event.isna().sum()}")
    )
    assert isinstance(model.wald_test(NAME), StatisticalResult) and "<i>" not in model.check_cause_model()._repr_html_()
    assert html.escape(NAME) in model._repr_html_() and "<b>" not in model._repr_html_()
    assert make(kind)._repr_html_() is None and repr(make(kind)) == f"<cpkit.{type(model).__name__}>"

    figure, axes = plt.subplots(3)
    model.plot_cif(ax=axes[0]), model.plot(ax=axes[1]), model.check_cause_model().plot(ax=axes[2])
    figure.canvas.draw()  # mathematics that is not valid would raise here
    assert len(axes[0].get_legend().get_texts()) == 4


@each_fitter
def test_plots_take_axes_and_styling_and_differ_in_greyscale(kind):
    model, (_, axes) = fit(kind, DF), plt.subplots(3)
    assert model.plot_cif(pd.DataFrame({"x": 0.0, "g": [0, 1]}), band="pointwise", ax=axes[0], lw=3) is axes[0]
    assert (
        len({line._unscaled_dash_pattern[1] and tuple(line._unscaled_dash_pattern[1]) for line in axes[0].lines}) == 4
    )
    assert [line.get_linewidth() for line in axes[0].lines] == [3] * 4
    assert axes[0].lines[1].get_label() == "cause 1, g = 1"

    model.plot_partial_effects_on_outcome("g", [0.5], plot_baseline=False, cause=2, ax=axes[1], c="red")
    (line,) = axes[1].lines
    expected = model.predict_cumulative_incidence(
        {"x": DF.x.sort_values().iloc[99], "g": 0.5}, line.get_xdata(), cause=2
    )
    assert_allclose(line.get_ydata(), expected[0])
    assert line.get_color() == "red"

    model.plot(columns=[2], hazard_ratios=True, ax=axes[2])
    assert_allclose(axes[2].lines[0].get_xdata().astype(float), np.exp(model.params_[2]))


def test_a_second_plot_keeps_each_line_with_its_profile():
    model = fit("cox", DF)
    model.plot_cif({"x": 0, "g": 0}, 1)
    legend = model.plot_cif({"x": 1, "g": 1}, 1, band=None).get_legend()
    labels = [
        "cause 1, x = 0, g = 0",
        "cause 1, x = 1, g = 1",
        "95% equal-precision band",
        "pointwise limits outside it",
    ]
    assert [text.get_text() for text in legend.get_texts()] == labels and not legend.get_title().get_text()


def test_lifelines_plot_options_work_or_are_named():
    model = fit("cox", DF)
    ax = model.plot_partial_effects_on_outcome("g", [0, 1], cause=1, cmap="gray", figsize=(3, 2))
    assert [line.get_color()[0] for line in ax.lines] == [0, 1] and ax.figure.get_figwidth() == 3
    for plot in (model.plot_cif, model.plot):
        with pytest.raises(TypeError, match="no option 'ci_legend'"):
            plot(ci_legend=False)
    with pytest.raises(AttributeError, match="Use cumulative_hazard"):
        _ = model.baseline_cumulative_hazard_
