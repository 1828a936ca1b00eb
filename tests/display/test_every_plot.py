"""What holds for every public plot: it takes ``labels``, and no curve runs past the follow-up that it rests on."""

import importlib
import inspect
import pkgutil
import re
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_array_equal

import cpkit
from cpkit.display.labels import Labels
from tests.helpers.fitters import fit
from tests.helpers.samples import plain_cohort

pytestmark = pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # the cohort is small

# Follow-up stops early in the arm "short".
END = 0.6
DF = plain_cohort(150)
DF = DF.assign(arm=np.where(DF.g == 1, "short", "long"), xcol=DF.x)[["time", "event", "arm", "xcol"]]
DF.loc[(DF.arm == "short") & (DF.time > END), ["time", "event"]] = END, 0
SHORT = {"arm": "short", "xcol": 0.0}
STAYS = {"df": DF.assign(id=DF.index, entry=0.0), "id_col": "id", "entry_col": "entry"}

LABELS = {
    "time": "Years",
    1: "Relapse",
    2: "Death",
    "xcol": "Dose",
    "arm": "Treatment",
    ("arm", "long"): "Usual",
    ("arm", "short"): "New",
    "cox": "Ours",
}
RAW_NAMES = re.compile(r"^time$|\b(cause \d|-> \d|state \d|xcol|arm|long|short|cox)\b")


@cache
def made(name):
    """A fit or a result, which is made once."""
    return {
        "cox": lambda: fit("cox", DF),
        "strata": lambda: fit("cox", DF, strata="arm"),
        "fine-gray": lambda: fit("fine-gray", DF, strata="arm"),
        "changing": lambda: fit("cox", DF, time_interactions={"arm": "t"}),
        "sieve": lambda: fit("sieve", DF),
        "one": lambda: cpkit.ImputedAalenJohansenFitter().fit(DF.time.clip(upper=END), DF.event, timeline=[0, END, 9]),
        "groups": lambda: cpkit.GroupIncidenceFitter().fit(DF, group_col="arm"),
        "regression": lambda: cpkit.GroupIncidenceFitter(adjustment="regression").fit(DF, group_col="arm"),
        "doubly-robust": lambda: cpkit.GroupIncidenceFitter(adjustment="doubly-robust").fit(DF, group_col="arm"),
        "states": lambda: cpkit.MultiStateFitter().fit(**STAYS, group_col="arm"),
        "moves": lambda: cpkit.MultiStateCoxFitter().fit(**STAYS, formula="xcol", strata="arm"),
        "validation": lambda: cpkit.validate({"cox": made("cox")}, DF, times=0.5, cause=1),
    }[name]()


@cache
def sensitivity(name):
    return cpkit.sensitivity_analysis(made(name), DF, 1, [0, 1])


# Each public plot, with any arguments that it needs.
PLOTS = {
    "forest": lambda: (made("cox").plot,),
    "effect": lambda: (made("cox").plot_effect, "xcol"),
    "effect over time": lambda: (
        partial(made("changing").plot_effect, over="time"),
        "arm",
    ),
    "univariable": lambda: (cpkit.univariable(made("cox"), DF).plot,),
    "subgroups": lambda: (cpkit.subgroup_effects(made("cox"), DF, "xcol", "arm", cause=1).plot,),
    "profiles": lambda: (made("cox").plot_cif, [SHORT, SHORT | {"arm": "long"}], 1),
    "partial effects": lambda: (made("cox").plot_partial_effects_on_outcome, "xcol", [1]),
    "covariate groups": lambda: (made("cox").plot_covariate_groups, "arm", ["short"]),
    "average": lambda: (made("cox").marginal_cif(DF, 1, at={"arm": "short"}).plot,),
    "pooled contrast": lambda: (cpkit.pool([made("groups").contrast("short", 1)] * 2).plot,),
    "one sample": lambda: (made("one").plot_cif,),
    "lifelines'": lambda: (made("one").plot_cumulative_density,),
    "lifelines' plain": lambda: (made("one").plot,),
    "groups": lambda: (made("groups").plot_cif, 1),
    "contrast": lambda: (made("groups").contrast("short", 1).plot,),
    "balance": lambda: (made("doubly-robust").plot_balance,),
    "states": lambda: (made("states").plot_states,),
    "one state": lambda: (made("states").plot_states, 1),
    "states of a profile": lambda: (made("moves").plot_states, SHORT),
    "moves": lambda: (made("moves").plot,),
    "cause model": lambda: (made("cox").check_cause_model(n_draws=20).plot,),
    "groups' cause models": lambda: (made("groups").check_cause_model(n_draws=20).plot,),
    "hazards": lambda: (made("cox").check_assumptions(DF, advice=False, columns=[(1, "arm[T.short]")]).plot,),
    "sieve's fit": lambda: (made("sieve").check_assumptions(DF.assign(lower=DF.time), advice=False).plot,),
    "sensitivity": lambda: (sensitivity("cox").plot, "arm"),
    "groups' sensitivity": lambda: (sensitivity("groups").plot,),
    "measure": lambda: (made("validation").plot,),
    "calibration": lambda: (made("validation").plot_calibration,),
    "roc": lambda: (made("validation").plot_roc,),
    "net benefit": lambda: (made("validation").plot_net_benefit,),
}
REFUSALS = {"plot_hazard", "plot_cumulative_hazard", "plot_density", "plot_survival_function"}

# Plots of curves that rest on the arm "short".
SHORT_CURVES = {
    "stratum": lambda: made("strata").plot_cif(SHORT, 1, show_censors=True),
    "stratum's stack": lambda: made("strata").plot_cif(SHORT, stacked=True),
    "stratum's hazard": lambda: made("fine-gray").cumulative_hazard(SHORT, 1).plot(),
    "strata's difference": lambda: (
        made("strata").cif(SHORT | {"arm": "long"}, 1) - made("strata").cif(SHORT, 1)
    ).plot(),
    "effect over time": lambda: made("changing").plot_effect("arm", over="time"),
    "average": lambda: made("strata").marginal_cif(DF, 1).plot(),
    "lifelines'": lambda: made("one").plot(),
    "group": lambda: made("doubly-robust").cif("short", 1).plot(),
    "group by regression": lambda: made("regression").plot_cif(stacked=True)[1],
    "contrast by regression": lambda: made("regression").contrast("short", 1).plot(),
    "ratio": lambda: made("groups").contrast("short", 1, "ratio").plot(band=None),
    "time lost": lambda: made("groups").contrast("short", 1, "time-lost").plot(),
    "pooled": lambda: cpkit.pool([made("groups").contrast("short", 1)] * 2).plot(),
    "group's states": lambda: made("states").plot_states()[1],
    "stratum's state": lambda: made("moves").plot_states(SHORT, 1),
}


def public_plots():
    """The functions behind every method whose name starts with "plot", inherited ones too."""
    modules = [importlib.import_module(each.name) for each in pkgutil.walk_packages(cpkit.__path__, "cpkit.")]
    classes = {kind for module in modules for _, kind in inspect.getmembers(module, inspect.isclass)}
    return {
        getattr(kind, name)
        for kind in classes
        for name in dir(kind)
        if kind.__module__.startswith("cpkit") and name.startswith("plot") and name not in REFUSALS
    }


@pytest.mark.slow
def test_the_list_holds_every_plot():
    methods = (plot()[0] for plot in PLOTS.values())
    listed = {method.__func__ for method in methods if not isinstance(method, partial)}
    assert public_plots() - listed == {
        cpkit.EstimatingFitter.plot_covariate_groups,
        pd.DataFrame.plot,
    }  # a refusal, and a table's


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", PLOTS)
def test_labels_replace_every_name(name):
    plot, *arguments = PLOTS[name]()
    figure = np.ravel(plot(*arguments, labels=LABELS))[0].figure
    shown = [text.get_text().replace("\n", " ").strip() for text in figure.findobj(Text)]
    assert not list(filter(RAW_NAMES.search, shown))
    assert any(label in text for label in LABELS.values() for text in shown)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", SHORT_CURVES)
def test_no_curve_runs_past_its_follow_up(name):
    assert SHORT_CURVES[name]().dataLim.xmax == pytest.approx(END)


def test_no_curve_starts_long_before_anyone_enters():
    model = cpkit.ImputedAalenJohansenFitter().fit(DF.time + 50, DF.event, entry=np.full(len(DF), 50))
    assert model.plot_cif(1, band=None).get_xlim()[0] == 50


@pytest.mark.slow
def test_a_profile_is_marked_where_its_stratum_was_censored_and_not_where_rows_were_split():
    df = DF.assign(id=DF.index, entry=0.0)
    split = pd.concat([df[df.time > 0.1].assign(time=0.1, event=0), df.assign(entry=0.1 * (df.time > 0.1))])
    model = fit("cox", split, strata="arm", id_col="id", entry_col="entry")
    marks = model.plot_cif(SHORT, 1, band=None, show_censors=True).lines[1]
    assert_array_equal(marks.get_xdata(), np.unique(DF.time[(DF.arm == "short") & (DF.event == 0)]))


@pytest.mark.slow
def test_states_from_a_later_start_are_not_said_to_have_no_failure():
    ax = made("states").plot_states(1, start_time=0.2, band=None, labels=LABELS)
    assert ax.get_ylabel().replace("\n", " ") == "State probability: Relapse, from time 0.2"
    assert ax.get_legend().get_title().get_text() == "Treatment"
    ax = made("moves").plot_states(SHORT, start_state="start", labels={"start": "Well"}, ax=plt.subplots()[1])
    assert ax.get_ylabel().replace("\n", " ") == "State probability, stacked, from Well at time 0"


@pytest.mark.parametrize(
    ("text", "group_col", "expected"),
    [
        ("arm = 1 vs 0, cause 1", "arm", "Treated vs Control, Relapse"),
        ("cause 1, arm = 1", None, "Relapse, Arm = Treated"),
        ("cause 12, arm = 10, farm = 1", None, "cause 12, Arm = 10, farm = 1"),
        ("yes vs no", "diabetes", "yes vs no"),  # the label is for another column's level
        ("yes vs no", "smoker", "Smoker vs no"),
    ],
)
def test_only_whole_names_are_replaced(text, group_col, expected):
    labels = {1: "Relapse", "arm": "Arm", ("arm", 0): "Control", ("arm", 1): "Treated", ("smoker", "yes"): "Smoker"}
    assert Labels(labels).within(text, group_col) == expected


def test_a_stratum_that_enters_late_is_drawn_from_its_own_first_entry():
    entry = np.where(np.arange(len(DF)) % 2, 50.0, 0.0)
    df = DF.assign(entry=entry, time=DF.time + entry, site=entry > 0)
    model = cpkit.MissingCauseCoxFitter().fit(
        df, formula="xcol", strata="site", entry_col="entry", cause_model="linear"
    )
    assert model.plot_cif({"xcol": 0, "site": True}, 1, band=None).dataLim.xmin == 50


def test_residuals_stop_when_only_one_arm_is_left():
    arm = np.arange(len(DF)) % 2
    is_cut = (arm == 1) & (DF.time > 0.8)
    df = DF.assign(arm=arm, time=DF.time.mask(is_cut, 0.8), event=DF.event.mask(is_cut, 0))
    model = cpkit.MissingCauseCoxFitter().fit(df, formula="arm + xcol", event_of_interest=1, cause_model="linear")
    of_arm, of_x = model.check_assumptions(df, advice=False).plot()
    assert of_arm.dataLim.xmax <= 0.8 < 1.5 < of_x.dataLim.xmax
