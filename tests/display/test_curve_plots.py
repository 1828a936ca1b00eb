"""The styling and legends of a regression's plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.helpers.fitters import REGRESSIONS, fit
from tests.helpers.samples import plain_cohort

DF = plain_cohort(200).assign(event=lambda d: d.event.mask(d.time > 1.2, 0))
each_fitter = pytest.mark.parametrize("kind", REGRESSIONS)


@pytest.mark.slow_after_first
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
        "95% pointwise intervals",
        "95% equal-precision band",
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
