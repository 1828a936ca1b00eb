"""What the figures of regressions draw."""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpkit
from cpkit.models.hazards.residuals import local_fit
from cpkit.testing import check_influence
from tests.helpers.fitters import SMALL_SAMPLE
from tests.helpers.samples import cohort

pytestmark = SMALL_SAMPLE

DF = cohort(200).assign(arm=lambda d: np.array(["a", "b", "c"])[d.region])
PROFILES = pd.DataFrame({"arm": ["a", "b"], "x": 0.0, "g": 0}, ["Control", "Treated"])


@pytest.fixture(scope="module")
def cox():
    return cpkit.MissingCauseCoxFitter().fit(DF, formula="arm + bs(x, df=3) + g")


def texts(artists):
    return [artist.get_text().strip() for artist in artists]


def test_the_forest_has_the_rows_of_the_table(cox):
    ax = cox.plot(hazard_ratios=True, labels={"g": "Smoker", 2: "Relapse"})
    rows = ["arm", "a", "b", "c", "x", "Smoker"]
    assert texts(ax.get_yticklabels()) == ["cause 1", *rows, "Relapse", *rows] and ax.figure.axes == [ax]
    ratios = cox.summary["exp(coef)"]
    assert_allclose(ax.lines[0].get_xdata().astype(float), ratios[["bs(" not in name for _, name in ratios.index]])
    assert texts(ax.texts)[:2] == ["reference", cpkit.regression_table(cox).iloc[1, 3]]
    assert texts(ax.texts)[3].startswith("spline, 3 df, p")


@pytest.mark.slow
def test_two_models_dodge_in_shared_rows(cox):
    other = cpkit.FineGrayFitter(label="Crude").fit(DF, formula="g + w", event_of_interest=1)
    ax = other.plot(hazard_ratios=True, ax=cox.plot(hazard_ratios=True, cause=1))
    first, second = (bars.lines[0] for bars in ax.containers)
    middle = dict(zip(texts(ax.get_yticklabels()), ax.get_yticks()))["g"]
    assert first.get_ydata()[-1] < middle < second.get_ydata()[0] and first.get_color() != second.get_color()
    assert ax.get_xlabel().startswith("Hazard ratio or subdistribution hazard ratio")
    assert texts(ax.get_legend().get_texts()) == ["hazard ratio", "Crude"]
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in [*ax.texts, *ax.get_yticklabels()]]
    assert all(box.count_overlaps(boxes) == 1 and box.x0 > 0 and box.x1 < ax.figure.bbox.x1 for box in boxes)


def test_the_forest_has_the_tables_headings_and_counts(cox):
    table = cpkit.regression_table(cox, cause=1).drop(("g", "0")).drop(columns="p")
    shown = texts(cox.plot(hazard_ratios=True, cause=1).texts)
    assert shown[len(table)] == "Hazard ratio (95% CI)"
    for heading in ("N", "Events", "Unknown"):
        end = shown.index(heading)
        assert shown[end - len(table) : end] == list(table[heading])
    assert "Events" not in texts(cox.plot(counts=False, ax=plt.subplots()[1]).texts)


@pytest.mark.slow
def test_the_forest_fits_one_column_of_a_journal(cox):
    ax = cox.plot(hazard_ratios=True, labels={"g": "Has smoked in the last ten years"}, figsize=(3.4, 4))
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in [*ax.texts, *ax.get_yticklabels()]]
    assert all(box.count_overlaps(boxes) == 1 and box.x0 > 0 and box.x1 < ax.figure.bbox.x1 for box in boxes)
    assert ax.figure.get_figwidth() == 3.4 and ax.bbox.width > ax.figure.dpi


def test_profiles_have_their_names_and_colours(cox):
    ax = cox.plot_cif(PROFILES, 1, ci_show=False)
    assert [line.get_label() for line in ax.lines] == ["Control", "Treated"] and not ax.collections
    assert ax.get_legend().get_title().get_text() == "cause 1, x = 0, g = 0"
    colours = [line.get_color() for line in cox.plot_cif(PROFILES, band=None, ax=plt.subplots()[1]).lines]
    assert colours[0] == colours[2] != colours[1] == colours[3]
    panels = cox.plot_cif(PROFILES, stacked=True)
    assert [panel.get_title() for panel in panels] == ["Control", "Treated"]
    top = panels[1].collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(1 - cox.predict_survival_function(PROFILES)["Treated"].iloc[-1], abs=1e-6)


def test_every_plot_cif_takes_the_same_options(cox):
    kinds = cpkit.ImputedAalenJohansenFitter, cpkit.GroupIncidenceFitter, cpkit.FineGrayFitter
    first, *others = (set(inspect.signature(kind.plot_cif).parameters) for kind in kinds)
    assert {"ci_show", "show_censors", "stacked"} < first and all(first <= other for other in others)
    model = cpkit.ImputedAalenJohansenFitter().fit(DF.time, DF.event)
    times, heights = model.plot_cif(2, show_censors=True, ci_show=False, figsize=(4, 3)).lines[1].get_data()
    assert_allclose(times, np.unique(DF.time[DF.event == 0]))
    assert_allclose(heights, model.cif(2).at(times)["estimate"])
    with pytest.raises(ValueError, match="no subjects"):
        cox.plot_cif(at_risk_counts=True)


def test_the_residual_smooth_and_its_band_are_in_the_panel(cox):
    for ax in cox.check_assumptions(DF, advice=False, columns=[(1, "g"), (2, "arm[T.b]")]).plot():
        band, (low, high) = ax.collections[-1].get_paths()[0].vertices[:, 1], ax.get_ylim()
        assert low < band.min() < ax.lines[0].get_ydata().min() and band.max() < high
    assert ax.get_title().startswith("cause 2: arm = b, p")


@pytest.mark.slow
def test_the_influence_of_the_smooth():
    df = cohort(40)
    rows = np.flatnonzero(df.event != 0)

    def smooth(weights):
        process, _ = cpkit.read_process(df.assign(w=weights), weights_col="w", cause_formula="time")
        estimate, influence = local_fit(process, 0, rows, df.x.to_numpy()[rows], 0.5)
        return np.array([estimate]), influence

    assert check_influence(smooth, df.w.to_numpy()) < 1e-5


@pytest.mark.slow
def test_the_sensitivity_plot_shows_ratios_but_not_of_bases(cox):
    result = cpkit.sensitivity_analysis(cox, DF, 1, [-1, 1], weights_col="w")
    panels = result.plot()
    assert [(panel.get_ylabel(), panel.get_yscale()) for panel in panels] == [("Hazard ratio", "log")] * 3
    assert_allclose(panels[2].lines[0].get_ydata(), result.summary["exp(coef)"].loc[:, 1, "g"])
    assert result.plot((1, "bs(x, df=3)[1]")).get_ylabel() == "Coefficient" and "sampling weights" in repr(result)


def test_tests_and_checks_state_the_weight_type():
    model = cpkit.MissingCauseCoxFitter().fit(DF, formula="x", weights_col="w")
    results = model.score_test(), model.equal_effects_test("x"), model.check_cause_model()
    for result in (*results, model.check_assumptions(DF, advice=False), model.cif(None, 1).test_zero()):
        assert "weight_type = sampling" in result.to_ascii()
