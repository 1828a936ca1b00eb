"""The fitter in a lifelines user's hands: attributes, inherited methods, plots and pickles."""

import copy
import io
import pickle
from functools import partial

import joblib
import lifelines
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from lifelines.fitters import NonParametricUnivariateFitter
from lifelines.plotting import add_at_risk_counts, loglogs_plot
from lifelines.statistics import survival_difference_at_fixed_point_in_time_test
from lifelines.utils import median_survival_times, restricted_mean_survival_time
from matplotlib.text import Text
from numpy.testing import assert_allclose

from cpkit import ImputedAalenJohansenFitter
from cpkit import ImputedAalenJohansenFitter as Fitter
from cpkit.exceptions import CpkitWarning, NotFittedError
from tests.helpers.figures import legend
from tests.helpers.fitters import SMALL_SAMPLE
from tests.helpers.samples import plain_cohort
from tests.plain.aalen_johansen import trial

DF, UNTIED = trial(), trial(unknown=0, digits=6)
SMALL = [1, 1, 2, 3, 4, 5, 6], [1, 2, 1, 0, None, 1, 0]
A_SEVENTH_AT_1 = Fitter().fit(*SMALL, cause_formula="1")


@pytest.fixture(autouse=True)
def restore_numpy_errors():
    with np.errstate():  # lifelines' own fitters switch them off
        yield


@pytest.mark.slow_after_first
@pytest.mark.parametrize("options", [{}, {"entry": UNTIED.entry}, {"weights": UNTIED["count"]}])
@pytest.mark.filterwarnings("ignore::RuntimeWarning:lifelines", "ignore::RuntimeWarning:pandas")
@pytest.mark.filterwarnings("ignore:.*taken to count identical rows")  # lifelines has no weight_type
def test_drops_in_for_lifelines(options):
    ours, theirs = (
        kind(calculate_variance=True, seed=3).fit(UNTIED.time, UNTIED.event, 2, label="arm", alpha=0.1, **options)
        for kind in (partial(Fitter, small_sample=False), lifelines.AalenJohansenFitter)
    )
    pd.testing.assert_frame_equal(ours.cumulative_density_, theirs.cumulative_density_)
    pd.testing.assert_frame_equal(ours.event_table, theirs.event_table)
    assert_allclose(ours.timeline, theirs.timeline)
    defined = theirs.confidence_interval_.notna().all(axis=1)  # theirs are NaN where the curve is 0, and at the end
    assert defined.sum() > 50
    if "entry" not in options:  # with it, the influence variance is survfit's, and no longer Greenwood's
        pd.testing.assert_series_equal(ours.variance_[defined], theirs.variance_[defined], atol=1e-14)
        assert_allclose(ours.confidence_interval_[defined], theirs.confidence_interval_[defined])
    assert list(ours.confidence_interval_) == ["arm_lower_0.9", "arm_upper_0.9"] and ours.alpha == 0.05
    pd.testing.assert_series_equal(ours.predict([2.0, 0.5]), theirs.predict([2.0, 0.5]))
    assert ours.predict(1) == pytest.approx(theirs.predict(1)) and np.isscalar(ours.predict(1))
    assert_allclose(ours.subtract(theirs), 0, atol=1e-12)
    tables = []
    for model in ours, theirs:
        figure, ax = plt.subplots()
        add_at_risk_counts(model, ax=ours.plot(ax=ax))
        tables.append([label.get_text() for label in figure.axes[1].get_xticklabels()])
    assert tables[0] == tables[1]


def test_timelines_change_no_value():
    full = Fitter().fit(DF.time, DF.event)
    coarse = Fitter().fit(DF.time, DF.event, timeline=[2, 0.05, 1], ci_labels=["low", "high"])
    expected = full.cif(1).at([0.05, 1, 2])
    assert_allclose(coarse.cumulative_density_["CIF_1"], expected.estimate)
    assert_allclose(coarse.confidence_interval_[["low", "high"]], expected[["lower", "upper"]])
    assert coarse.predict(1.5) == full.predict(1.5) and coarse.predict(-1) == 0
    assert coarse.predict(1.5, interpolate=True) == pytest.approx(expected.estimate.iloc[1:].mean())
    with pytest.warns(CpkitWarning, match="held flat"):
        late = Fitter().fit(DF.time, DF.event, timeline=[100])
    assert late.variance_.item() == full.variance_.iloc[-1]


def test_without_variance():
    model = Fitter(calculate_variance=False).fit(DF.time, DF.event)
    assert model.variance_ is None and model.confidence_interval_ is None and not model.plot().collections


def test_event_table_counts_unknown_causes_as_failures():
    table = Fitter().fit([0.1 + 0.2, 0.3, 1, 1], [1, None, 0, 1]).event_table
    assert list(table) == ["removed", "observed", "observed_1", "unknown", "censored", "entrance", "at_risk"]
    assert table.to_numpy().tolist() == [[0, 0, 0, 0, 0, 4, 4], [2, 2, 1, 1, 0, 0, 4], [2, 1, 1, 0, 1, 0, 2]]


def last_line(ax):
    return ax.lines[-1].get_ydata()


def conditional_medians(km):
    survival = km.survival_function_.iloc[:, 0]
    return [survival.index[survival <= s / 2 + 1e-12].append(pd.Index([np.inf]))[0] - t for t, s in survival.items()]


# For each inherited name: what it gives, and what that should be, from the fit and a Kaplan–Meier fit of all failures.
INHERITED = {
    "label": lambda m, km: (m.label == "AJ_estimate", True),
    "fit": lambda m, km: (Fitter().fit(DF.time, DF.event).predict(1), m.predict(1)),
    "fit_right_censoring": lambda m, km: (Fitter().fit_right_censoring(DF.time, DF.event).predict(1), m.predict(1)),
    "predict": lambda m, km: (m.predict([1, 2]), m.cif(1).at([1, 2]).estimate),
    "cumulative_density_at_times": lambda m, km: (m.cumulative_density_at_times(1), m.cif(1).at(1).estimate),
    "survival_function_at_times": lambda m, km: (m.survival_function_at_times([0, 1]), km.predict([0, 1])),
    "percentile": lambda m, km: (m.percentile(0.3), km.survival_function_.query("KM_estimate <= 0.3").index[0]),
    "median_survival_time_": lambda m, km: (median_survival_times(m), km.median_survival_time_),
    "conditional_time_to_event_": lambda m, km: (
        m.conditional_time_to_event_.iloc[:-1, 0],
        conditional_medians(km)[:-1],
    ),
    "subtract": lambda m, km: (m.subtract(A_SEVENTH_AT_1)["diff"][1.0], m.predict(1) - 1 / 7),
    "divide": lambda m, km: (m.divide(A_SEVENTH_AT_1)["ratio"][1.0], m.predict(1) * 7),
    "plot": lambda m, km: (last_line(m.plot(show_censors=True, point_in_time=1)), m.cumulative_density_["CIF_1"]),
    "plot_cumulative_density": lambda m, km: (
        last_line(m.plot_cumulative_density(loc=slice(0, 1), c="k", ls=":")),
        m.cumulative_density_["CIF_1"].loc[:1],
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", [name for name in dir(NonParametricUnivariateFitter) if not name.startswith("_")])
@pytest.mark.filterwarnings("ignore::RuntimeWarning:lifelines", "ignore::RuntimeWarning:pandas")
def test_every_inherited_method_is_right_or_says_what_to_use(name):
    model = Fitter().fit(DF.time, DF.event)
    if name in INHERITED:
        assert_allclose(*INHERITED[name](model, lifelines.KaplanMeierFitter().fit(DF.time, DF.event != 0)))
    else:
        with pytest.raises(NotImplementedError, match=r"Use (plot_)?cif"):
            getattr(model, name)(1)


def test_misuse_is_refused():
    model = Fitter().fit(DF.time, DF.event)
    with pytest.raises(ValueError, match=r"cif\(cause\).integrate"):
        restricted_mean_survival_time(model, 1)
    with pytest.raises(ValueError, match="same event_of_interest"):
        model.subtract(Fitter().fit(DF.time, DF.event, 2))
    with pytest.raises(ValueError, match="no p-value or censoring marks"):
        model.plot_cif(stacked=True, show_censors=True)
    for use in (lambda m: m.cumulative_density_, lambda m: m.predict(1), Fitter.plot, Fitter.plot_cif):
        with pytest.raises(NotFittedError):
            use(Fitter())


def test_repr():
    assert repr(Fitter()) == "<cpkit.ImputedAalenJohansenFitter>"
    assert repr(Fitter().fit(*SMALL, label="arm", cause_formula="1")) == (
        "<cpkit.ImputedAalenJohansenFitter: 'arm', fitted with 7 observations: "
        "2 censored, 4 failures of known cause and 1 of unknown cause>"
    )


def test_timedeltas_are_labelled_as_days():
    model = Fitter().fit(pd.to_timedelta(DF.time, "D"), DF.event)
    assert model.plot().get_xlabel() == "time (days)"
    assert model.predict(pd.to_timedelta([36], "h")) == model.predict(1.5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("settings", [{}, {"variance": "martingale"}, {"imputation": "proper", "n_imputations": 2}])
def test_pickles(settings):
    model = Fitter(**settings).fit(DF.time, DF.event, cause_formula="bs(time, df=3, degree=2)")
    model.cif(1)
    joblib.dump(model, stored := io.BytesIO())
    for twin in pickle.loads(pickle.dumps(model)), copy.deepcopy(model), joblib.load(io.BytesIO(stored.getvalue())):
        pd.testing.assert_frame_equal(twin.confidence_interval_, model.confidence_interval_)
        pd.testing.assert_frame_equal((twin.cif(1) - twin.cif(2)).band(), (model.cif(1) - model.cif(2)).band())


@pytest.mark.slow
def test_groups_share_axes_and_a_table():
    _, (ax, other) = plt.subplots(2)
    Fitter(label="$a$").fit(*SMALL, cause_formula="1").plot_cif(1, ax=ax, at_risk_counts=True, band=None)
    Fitter().fit([1, 4], [2, 0], 1).plot(ax=ax, label="_b", at_risk_counts=True)
    ax.set_xticks([0, 4])
    ax.figure.canvas.draw()
    assert not other.lines and len({line.get_linestyle() for line in ax.lines}) == 2
    assert legend(ax) == [r"\$a\$, cause 1", "\N{ZERO WIDTH SPACE}_b"]
    assert "|".join(text.get_text() for text in ax.artists[0].findobj(Text)) == (
        r"\$a\$|at risk|7|2|censored|0|1|cause 1|0|2|other causes|0|1|unknown cause|0|1|"
        "\N{ZERO WIDTH SPACE}_b|at risk|2|0|censored|0|1|cause 1|0|0|other causes|0|1"
    )
    assert ax.artists[0].get_window_extent().y0 >= other.get_window_extent().y1


def test_all_causes_and_stacked():
    model = Fitter().fit(DF.time, DF.event)
    ax = model.plot_cif(lw=3)
    assert legend(ax)[:3] == ["cause 1", "cause 2", "95% pointwise intervals"] and ax.lines[0].get_linewidth() == 3
    ax = model.plot_cif(stacked=True, ax=plt.subplots()[1], alpha=0.5)
    tops = [layer.get_paths()[0].vertices[:, 1].max() for layer in ax.collections]
    assert_allclose(tops, [model.cumulative_density_.iloc[-1, 0], 1 - model.survival_function_.iloc[-1, 0]])
    assert legend(ax) == ["cause 2", "cause 1"]


COHORT = plain_cohort(120)
CURVES = ImputedAalenJohansenFitter().fit(COHORT.time, COHORT.event)


@SMALL_SAMPLE
def test_lifelines_functions_of_one_curve():
    with pytest.raises(AttributeError, match="subtract"):
        survival_difference_at_fixed_point_in_time_test(1, CURVES, CURVES)
    with np.errstate(all="ignore"):
        marks = loglogs_plot(CURVES, show_censors=True).lines[0]
    survival = CURVES.survival_function_at_times(np.exp(marks.get_xdata()))
    assert_allclose(np.exp(-np.exp(marks.get_ydata())), survival)


@pytest.mark.slow
@SMALL_SAMPLE
def test_a_dollar_in_a_label_is_shown_in_the_legend():
    model = ImputedAalenJohansenFitter(label="$5_ or $10").fit(COHORT.time, COHORT.event)
    ax = model.plot(ci_legend=True, ci_only_lines=True, at_risk_counts=True)
    ax.figure.canvas.draw()
    assert [text.get_text()[:12] for text in ax.get_legend().texts] == [r"\$5_ or \$10"] * 3
