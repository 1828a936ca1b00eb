"""Names with special characters, in every style of output."""

import html

import matplotlib.pyplot as plt
import pytest
from lifelines.statistics import StatisticalResult

from cpkit import GroupIncidenceFitter
from cpkit.display.labels import Labels
from cpkit.display.style import literal
from tests.helpers.fitters import REGRESSIONS, fit, make
from tests.helpers.samples import plain_cohort

DF = plain_cohort(200).assign(event=lambda d: d.event.mask(d.time > 1.2, 0))
NAME, CAUSE = "_a<b & 5% $x$", "_<i>$\\bad$"
ODD = DF.rename(columns={"x": NAME}).assign(event=DF.event.map({0: 0, 1: CAUSE, 2: "other"}))
each_fitter = pytest.mark.parametrize("kind", REGRESSIONS)


@pytest.mark.slow_after_first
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


@pytest.mark.slow
def test_the_notes_in_a_plot_are_shown_as_typed():
    ax = plt.subplots()[1]
    GroupIncidenceFitter().fit(ODD, group_col="g").plot_cif(ax=ax, p_value=True, band=None).figure.canvas.draw()
    assert any(text.get_text().startswith(f"{literal(CAUSE)}: ") for text in ax.get_legend().get_texts())


@pytest.mark.parametrize("key", [1, 1.0, True])
def test_a_level_is_renamed_however_it_is_spelled(key):
    labels = Labels({("arm", key): "Treated"})
    assert [labels.profile({"arm": value}) for value in (1, 1.0, True, 1.5)] == [*["arm = Treated"] * 3, "arm = 1.5"]
