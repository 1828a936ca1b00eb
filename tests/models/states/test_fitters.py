"""What users give the two fitters of several states, and the tables, plots and tools that they get."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose

import cpkit
from cpkit.datasets import simulate_care
from cpkit.exceptions import CpkitWarning, SeparationWarning
from tests.helpers.states import COLUMNS, Z0, cox, crude, tables

TIMES = [1, 2.5]


@pytest.fixture(scope="module")
def df():
    return simulate_care(300)


@pytest.fixture(scope="module")
def by_arm(df):
    return crude(df, group_col="arm")


@pytest.fixture(scope="module")
def model(df):
    return cox(df)


def history(*rows):
    """Subject 7 with these rows, beside another whose rows are sound."""
    rows = [(3, 0, 1, "care", "lost"), (3, 1, 2, "lost", "censored"), *((7, *row) for row in rows)]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "state", "event"])


@pytest.mark.parametrize("fit", [crude, cox])
@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ((0, 2, "care", "lost"), (1, 3, "lost", "dead"), "Rows overlap in time for the subject 7"),
        ((0, 1, "care", "lost"), (1, 3, "care", "dead"), "another state than the last one ended in, for the subject 7"),
        ((0, 1, "care", "censored"), (2, 3, "lost", "dead"), "another state .* for the subject 7"),
        ((0, 1, "care", "dead"), (1, 3, "care", "dead"), "another state .* for the subject 7"),
        ((0, 1, "care", None), (1, 3, "lost", "dead"), "unknown move before a later stay of the subject 7"),
        ((0, 1, "care", "care"), (1, 3, "care", "dead"), "already in, for the subject 7"),
    ],
)
def test_an_impossible_history_names_its_subject(fit, first, second, message):
    with pytest.raises(ValueError, match=message):
        fit(history(first, second).assign(x=range(4), arm=[0, 0, 1, 1]))


def test_what_cannot_be_fitted_or_answered_is_refused(df, by_arm, model):
    refusals = {
        "Give censored=": lambda: crude(df, censored=None),
        "has no moves": lambda: crude(df.drop_duplicates("id").assign(event="censored")),
        "Every cause .* is unknown": lambda: crude(df.assign(event=df.event.mask(df.event.isin(["aids", "other"])))),
        "changes within the subject": lambda: crude(df.assign(g=df.start > 0), group_col="g"),
        "part of the outcome": lambda: crude(df, group_col="state"),
        "Did you mean 'lost'": lambda: by_arm.probability("lots", 0),
        "Name a group": lambda: by_arm.probability("lost"),
        "has no groups": lambda: crude(df).probability("lost", 1),
        "Nobody leaves": lambda: by_arm.probability("care", 0, start_state="aids"),
        "In group 1.* Nobody is in the state 'lost'": lambda: by_arm.probability("care", 1, start_state="lost"),
        "follow-up ends": lambda: model.probability(Z0, "care", start_time=99),
        "one profile": lambda: model.probability(df.head(2), "care"),
        "nothing for cause 'care -> aids'": lambda: cox(df, formula={"care -> lost": "x"}),
    }
    for message, call in refusals.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_forgotten_state_col_warns(df):
    with pytest.warns(CpkitWarning, match="Say state_col='state'"):
        crude(df, state_col=None)


def test_late_entry_for_all_needs_a_start_time(df):
    late = crude(df.assign(start=df.start + 50, stop=df.stop + 50), cause_formula="1")
    with pytest.raises(ValueError, match="Give a start_time"):
        late.probability("care")
    expected = tables(crude(df, cause_formula="1"), TIMES)
    assert_allclose(tables(late, np.add(TIMES, 50), start_time=50), expected, rtol=1e-7)


def test_a_move_among_the_first_few_entrants_warns(df):
    late = df[(df.stop > 1) | (df.id < 3)]
    late = late.assign(start=late.start.where(late.id < 3, late.start.clip(1)))
    fit = crude(late)
    with pytest.warns(CpkitWarning) as caught:
        fit.probability("care").at(2)
    assert "those of only 3 at risk" in str(caught[0].message) and "occurred among only" in str(caught[1].message)
    fit.probability("care", start_time=1).at()


def test_a_state_in_which_nobody_is_followed_warns(df):
    kept = df[df.groupby("id").cumcount().le(1) & ((df.state == "care") | (df.stop < 1))]
    with pytest.warns(CpkitWarning, match="Nobody is followed in the state 'lost'"):
        crude(kept).probability("aids").at(3)


@pytest.mark.parametrize("cause_formula", [None, "x"])
def test_a_move_that_is_never_seen_gets_no_share_and_no_warning(df, cause_formula):
    df = df.assign(event=df.event.mask((df.state == "lost") & (df.event == "other"), "aids"))
    fit = cox(df, cause_formula=cause_formula)
    assert "lost -> other" not in fit.causes_
    unknown = df.index[df.event.isna() & (df.state == "lost")]
    assert_allclose(fit.process_.shares[unknown, fit.causes_.index("lost -> aids")], 1)
    assert_allclose(fit.cause_probabilities_.loc[unknown], [[1, 0]] * len(unknown))


def test_other_separation_and_a_move_that_may_be_absent_by_chance_warn(df):
    with pytest.warns(SeparationWarning):
        crude(df.assign(sign=(df.event == "aids") & (df.arm == 1)), auxiliary="sign")
    hidden = (df.state == "lost") & ((df.event == "other") | ((df.event == "aids") & (df.id > 40)))
    with pytest.warns(CpkitWarning, match="No move from 'lost' is known to be to 'other'"):
        crude(df.assign(event=df.event.mask(hidden)))


def test_candidates_keep_unknown_deaths_from_a_transplant(df):
    df = df.assign(event=df.event.mask((df.event == "censored") & (df.id % 2 == 0), "transplant").fillna("died"))
    fit = crude(df, candidates={"died": ["aids", "other"]})
    pooled = crude(df.replace({"event": {"aids": "died", "other": "died"}}))
    assert_allclose(fit.probability("transplant").at(TIMES), pooled.probability("transplant").at(TIMES), rtol=1e-7)


@pytest.mark.slow
def test_misrecorded_causes_have_the_right_influence():
    df = simulate_care(100)
    chances = pd.DataFrame([[0.9, 0.1], [0.05, 0.95]], ["aids", "other"], ["aids", "other"])

    def estimate(weights):
        options = {"misclassification": chances, "cause_formula": "1", "weights_col": "w"}
        return crude(df.assign(w=weights), **options).probability("aids")

    weights = np.linspace(0.5, 1.5, len(df))
    direction = np.random.default_rng(0).normal(size=len(df))
    up, down = (estimate(weights * np.exp(step * direction)).at(TIMES).estimate for step in (1e-4, -1e-4))
    assert_allclose(direction @ estimate(weights).influence_at(TIMES).to_array(), (up - down) / 2e-4, rtol=1e-4)


def test_numbered_states_and_a_column_of_causes_give_the_same(df):
    expected = tables(crude(df), TIMES)
    numbers = {"censored": 0, "care": 1, "lost": 2, "aids": 3, "other": 4}
    numbered = df.assign(state=df.state.map(numbers), event=df.event.map(numbers))
    assert_allclose(tables(crude(numbered, censored=None), TIMES), expected, rtol=1e-8)
    apart = df.assign(event=df.event.ne("censored").fillna(True), to=df.event.mask(df.event == "censored"))
    assert_allclose(tables(crude(apart, censored=None, cause_col="to"), TIMES), expected, rtol=1e-8)


def test_a_process_with_no_absorbing_state(df):
    alive = df.assign(event=df.event.where(df.event.isin(["care", "lost"]), "censored"))
    assert_allclose(tables(crude(alive), TIMES).estimate.groupby("time").sum(), 1)
    assert cox(alive).causes_ == ["care -> lost", "lost -> care"]


def test_a_move_with_too_few_events_is_not_estimable_and_the_rest_fit():
    df = simulate_care(300, unknown=0)
    row = df.index[(df.event == "censored") & (df.state == "care") & (df.stop < 2)][0]
    with pytest.warns(ConvergenceWarning, match="'care -> moved'.* not estimable"):
        fit = cox(df.assign(event=df.event.mask(df.index == row, "moved")))
    assert fit.summary.loc["care -> moved", "p"].isna().all()
    assert_allclose(fit.summary.drop("care -> moved"), cox(df).summary, rtol=1e-7)
    assert "not estimable" in cpkit.regression_table(fit, cause="care -> moved").to_string()
    with pytest.warns(CpkitWarning, match="not estimable"):
        assert 0 < fit.probability(Z0, "moved").at(2).estimate.item() < 0.02


def test_a_term_that_is_constant_in_one_state_is_not_estimable_there(df):
    with pytest.warns(ConvergenceWarning, match="'care -> .*'since'"):
        fit = cox(df.assign(since=df.start * (df.state == "lost")), formula="x + since", cause_formula="x + state")
    formulas = {move: "x" if move.startswith("care") else "x + start" for move in fit.causes_}
    expected = cox(df, formula=formulas, cause_formula="x + state")
    assert_allclose(fit.summary.dropna(subset="p"), expected.summary, rtol=1e-6)


def test_the_band_of_a_state_that_can_empty_is_not_made_monotone(df):
    curves = [crude(df).probability(state) for state in ("care", "lost", "aids")]
    assert [curve._reporting.may_turn for curve in curves] == [True, True, False]
    assert curves[2].band().upper.is_monotonic_increasing
    assert not curves[2]._reported_with(may_turn=True).band().upper.is_monotonic_increasing


def test_coarse_times_warn_under_cox():
    df = simulate_care(600, unknown=0)
    lengths = np.ceil(df.stop - df.start)
    df["stop"] = lengths.groupby(df.id).cumsum()
    with pytest.warns(CpkitWarning, match="The times are coarse.* the probability of lost"):
        cox(df.assign(start=df.stop - lengths), formula="1").probability(None, "lost").at(2)


def test_the_tables_count_the_stays(df, by_arm, model, capsys):
    counts = pd.crosstab(df.state, df.event.fillna("unknown"))
    assert (by_arm.transitions_[counts.columns] == counts).all(axis=None)
    table = by_arm.table(TIMES)
    at_risk = (df.start < 1) & (df.stop >= 1) & (df.state == "lost") & (df.arm == 1)
    assert table.iloc[5].name == ("lost", 1, 1)
    assert table.iloc[5].tolist() == [at_risk.sum(), *by_arm.probability("lost", 1).at(1).iloc[0]]

    row = cpkit.regression_table(model, cause="lost -> care").loc["x"].iloc[0]
    assert [row["N"], row["Events"]] == [f"{counts.loc['lost'].sum()}", f"{counts.loc['lost', 'care']}"]
    for fit in (by_arm, model):
        fit.print_summary()
        assert f"moves lost -> care = {counts.loc['lost', 'care']}" in capsys.readouterr().out


@pytest.mark.slow
def test_a_moves_checks_are_those_of_a_cox_fit_to_its_stays():
    df = simulate_care(200, unknown=0).assign(row=lambda d: d.index)
    model = cox(df)
    lost = df[df.state == "lost"].assign(event=lambda d: (d.event == "care") * 1)
    alone = cpkit.MissingCauseCoxFitter().fit(lost, "stop", entry_col="start", cluster_col="id", formula="x + arm")
    move = "lost -> care"
    assert_allclose(
        model.compute_residuals(df, "schoenfeld", move), alone.compute_residuals(lost, "schoenfeld"), atol=1e-8
    )
    ours = model.check_assumptions(df.sample(frac=1, random_state=0), advice=False).summary
    theirs = alone.check_assumptions(lost, advice=False).summary
    assert_allclose(ours.loc[move].test_statistic, theirs.test_statistic, rtol=1e-6)


@pytest.mark.slow
def test_the_tools_refit_both(df, by_arm, model):
    assert list(model.check_cause_model().summary.index) == ["aids", "other"]
    assert 0 < by_arm.check_cause_model().p_value <= 1

    result = cpkit.sensitivity_analysis(model, df, "aids", [0, 2], z0=Z0, times=2)
    assert_allclose(result.summary.loc[0], model.summary)
    assert result.incidence.estimate[2, "aids", 2] > result.incidence.estimate[0, "aids", 2] + 0.02
    result = cpkit.sensitivity_analysis(by_arm, df, "aids", [0], times=2)
    difference = by_arm.probability("aids", 1) - by_arm.probability("aids", 0)
    assert_allclose(result.summary.iloc[:1], difference.at(2))

    assert cpkit.bootstrap(model, df, n_bootstrap=2).summary.index.equals(model.params_.index)
    summary = cpkit.bootstrap(by_arm, df, n_bootstrap=2).summary
    assert_allclose(summary.estimate["aids", "arm = 1 vs arm = 0", 2], difference.at(2).estimate)


@pytest.mark.slow
def test_the_plots_show_the_curves(by_arm, model):
    panels = by_arm.plot_states()
    assert [panel.get_title() for panel in panels] == ["arm = 0", "arm = 1"]
    assert [len(panel.collections) for panel in panels] == [4, 4]
    ax = model.plot_states({"x": 0.5, "arm": [0, 1]}, "lost", band=None, ax=panels[0].figure.add_subplot())
    assert_allclose(ax.lines[1].get_ydata(), model.probability(Z0, "lost").at().estimate)
    assert ax.get_ylabel() == "State probability"


def test_a_pickle_leaves_out_the_frame_and_the_curves(df, model):
    before = df.copy()
    fit = cpkit.MultiStateFitter().fit(df.assign(id="patient " + df.id.astype(str)), "stop", **COLUMNS)
    size = len(pickle.dumps(fit))
    expected = tables(fit, TIMES)
    assert len(pickle.dumps(fit)) == size and b"patient" not in pickle.dumps(fit)
    assert_allclose(tables(pickle.loads(pickle.dumps(fit)), TIMES), expected)
    assert df.equals(before)
