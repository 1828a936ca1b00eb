"""The figure and the summary of groups, and what every plot of curves shares with them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

from cpkit import GroupIncidenceFitter, ImputedAalenJohansenFitter
from cpkit.datasets import load_prostate
from tests.helpers.figures import legend
from tests.helpers.groups import confounded, fit

CANCER = "dead - prostatic ca"
DF = confounded()


@pytest.fixture(scope="module")
def trial():
    options = {"group_col": "rx", "reference": "placebo", "censored": "alive", "unknown": "dead - unknown cause"}
    return GroupIncidenceFitter().fit(load_prostate(), "dtime", "status", **options)


def table(ax):
    return [text.get_text() for text in ax.artists[0].findobj(Text)]


def is_clear(ax):
    """Whether the legend, as it is drawn, is inside the figure and away from every curve and shading."""
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    outlines = [line.get_xydata() for line in ax.lines] + [patch.get_xy() for patch in ax.patches]
    outlines += [path.vertices for band in ax.collections for path in band.get_paths()]
    return not box.count_contains(ax.transData.transform(np.vstack(outlines))) and box.x1 <= ax.figure.bbox.x1


@pytest.mark.slow
def test_the_figure_of_a_trial(trial):
    ax = trial.plot_cif(CANCER, at_risk_counts=["At risk", "events"], p_value=True)
    assert legend(ax)[:4] == trial.groups_ and legend(ax)[-1] == f"Gray's test, p = {trial.test(CANCER).p_value:.3f}"
    assert len({line.get_color() for line in ax.lines}) == 4 and is_clear(ax)
    assert min(ax.bbox.size / ax.figure.dpi) > 3.2 and ax.artists[0].get_window_extent().y0 >= 0

    ax.set_xticks([0, 36])
    df, expected = load_prostate(), []
    for title, counted in (
        ("at risk", lambda time: df.dtime >= time),
        ("events", lambda time: (df.dtime <= time) & (df.status == CANCER)),
    ):
        expected.append(title)
        for arm in trial.groups_:
            expected += [arm, *(str((counted(time) & (df.rx == arm)).sum()) for time in (0, 36))]
    assert table(ax) == expected


def test_lifelines_options_and_styling():
    model = fit(DF, "weighting")
    ax = model.plot_cif(1, ci_show=False, show_censors=True, censor_styles={"ms": 9}, lw=3, label="$a$", cmap="gray")
    line, marks = ax.lines[:2]
    assert not ax.collections and not ax.patches and legend(ax) == [r"\$a\$, group = 0", r"\$a\$, group = 1"]
    assert (line.get_linewidth(), marks.get_markersize(), line.get_color()[0]) == (3, 9, 0)
    times = np.unique(DF.time[(DF.group == 0) & (DF.event == 0)])
    assert_allclose(marks.get_xydata().T, [times, model.cif(0, 1).at(times).estimate])


@pytest.mark.slow
def test_causes_have_a_panel_each_or_share_the_axes_given():
    model = fit(DF)
    assert [ax.get_ylabel() for ax in model.plot_cif(band=None)] == [f"Cumulative incidence: cause {c}" for c in (1, 2)]
    lines = model.plot_cif(band=None, ax=plt.subplots()[1]).lines
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 4
    assert lines[0].get_color() == lines[2].get_color() and lines[2].get_label() == "group = 0, cause 2"
    tops = [ax.collections[-1].get_paths()[0].vertices[:, 1].max() for ax in model.plot_cif(stacked=True)]
    assert_allclose(tops, [(model.cif(g, 1) + model.cif(g, 2)).at().estimate.max() for g in (0, 1)])


def test_the_intervals_are_shaded_throughout_and_a_band_is_two_thin_lines():
    curve = fit(DF).cif(1, 1)
    shading, lines = curve.plot().collections
    limits = curve.at()[["lower", "upper"]].stack().droplevel(1)
    assert set(map(tuple, shading.get_paths()[0].vertices)) >= set(limits.items())
    band = curve.band()
    for segment, side in zip(lines.get_segments(), ("lower", "upper"), strict=True):
        assert_allclose(segment[::2], band[side].reset_index())


def test_groups_have_a_title_and_no_band_unless_asked():
    model = fit(DF)
    ax = model.plot_cif(1)
    assert legend(ax) == ["0", "1", "95% pointwise intervals"] and len(ax.collections) == 2
    model.plot_cif(1, band="hall-wellner", label="Again")
    assert legend(ax)[-1] == "95% Hall–Wellner band" and ax.get_legend().get_title().get_text() == "group"
    (model.cif(0, 1) + model.cif(0, 2)).plot(label="Any cause")  # the title no longer holds for every line
    assert legend(ax)[:2] == ["group = 0", "group = 1"] and not ax.get_legend().get_title().get_text()


def test_the_numbers_at_risk_begin_with_those_followed_past_a_landmark(trial):
    df = load_prostate()
    ax = trial.plot_cif(CANCER, start_time=7, at_risk_counts=True, band=None)
    assert ax.get_xlim()[0] == 7 and 7 in ax.get_xticks() and (df.dtime == 7).any()
    for arm in trial.groups_:
        assert table(ax)[table(ax).index(arm) + 1] == str(((df.dtime > 7) & (df.rx == arm)).sum())


@pytest.mark.parametrize(
    ("kind", "level", "scale"), [("ratio", 1, "log"), ("difference", 0, "linear"), ("time-lost", 0, "linear")]
)
def test_contrasts_are_drawn_against_no_effect(trial, kind, level, scale):
    ax = trial.contrast("5.0 mg estrogen", CANCER, kind).plot()
    assert list(ax.lines[1].get_ydata()) == [level, level] and ax.get_yscale() == scale
    assert ax.get_ylim()[0] < level < ax.get_ylim()[1] and legend(ax)[0].startswith("5.0 mg estrogen vs placebo,")


def test_any_ratio_of_curves_names_its_reference():
    one, other = (ImputedAalenJohansenFitter(label=g).fit(rows.time, rows.event).cif(1) for g, rows in DF.groupby("g"))
    ax = one.divide(other, samples="independent").plot(band=None)
    assert legend(ax) == ["0, cause 1 vs 1, cause 1"] and ax.get_yscale() == "log"


@pytest.mark.slow
def test_a_long_legend_widens_the_figure_and_not_at_the_axes_cost():
    df = DF.dropna().assign(group=lambda rows: [f"a centre with a very long name, number {c}" for c in rows.clinic])
    ax = fit(df).plot_cif(1, band=None)
    assert is_clear(ax) and ax.bbox.width / ax.figure.dpi > 4.9


def test_rows_of_one_fits_table_can_be_chosen():
    ax = ImputedAalenJohansenFitter().fit([1, 2, 3], [1, 0, 2]).plot_cif(1, band=None, at_risk_counts="other causes")
    ax.set_xticks([2, 3])
    assert table(ax) == ["other causes", "0", "1"]


def test_the_plot_of_balance():
    model = fit(DF, "weighting")
    ax = model.plot_balance()
    assert_allclose([line.get_xdata() for line in ax.lines[:2]], model.balance_.T)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "g"] and ax.get_xlabel().endswith("group = 0")


def test_the_summary_shows_labels_as_typed(capsys):
    df = DF.assign(group=pd.Categorical.from_codes(DF.group, ["z<b>", "a_1%"]))
    model = fit(df, "weighting")
    row = model.table(1, 2).iloc[1]
    for style, shown in (("ascii", "z<b>"), ("html", "z&lt;b&gt;"), ("latex", r"a\_1\%")):
        model.print_summary(style=style, times=1, cause=2)
        printed = capsys.readouterr().out
        assert shown in printed and f"{row.estimate:.3f} ({row.lower:.3f}, {row.upper:.3f})" in printed
    assert model.reference_ == "z<b>" and "Supremum test, p " in printed
