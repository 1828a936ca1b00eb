import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpkit.exceptions import CpkitWarning
from cpkit.utils import split_follow_up

MOVES = {"lost": ["left", "left again"], "care": "back"}


def subjects():
    times = {"left": [1, 4, None], "back": [3, None, None], "left again": [5, None, None], "drug": [3, 0, 2]}
    return pd.DataFrame({"who": list("abc"), "time": [6, 4, 2], "event": [None, 0, "dead"], "age": [1, 2, 3], **times})


def split(df, **options):
    usual = {"moves": MOVES, "changes": {"treated": "drug"}, "id_col": "who", "first_state": "care", "censored": 0}
    return split_follow_up(df, "time", "event", **usual | options)


def test_returns_a_change_and_a_move_at_the_end():
    rows = split(subjects())
    assert list(rows) == ["who", "start", "stop", "state", "event", "treated", "age"]
    assert rows.fillna({"event": "?"}).to_numpy().tolist() == [
        ["a", 0, 1, "care", "lost", 0, 1],
        ["a", 1, 3, "lost", "care", 0, 1],
        ["a", 3, 5, "care", "lost", 1, 1],
        ["a", 5, 6, "lost", "?", 1, 1],
        ["b", 0, 4, "care", "lost", 1, 2],
        ["c", 0, 2, "care", "dead", 0, 3],
    ]


def test_what_happened_before_entry_sets_the_first_row():
    rows = split(subjects().assign(entry=[3, 1, 0]), entry_col="entry")
    assert rows.iloc[0].tolist() == ["a", 3, 5, "care", "lost", 1, 1]


def test_dates_and_rounding_give_the_same_rows():
    df = subjects()
    origin = pd.Series(pd.to_datetime(["2001-03-01", "2010-01-31", "1999-12-30"]))
    dates = {name: origin + pd.to_timedelta(df[name], "D") for name in ["time", "left", "back", "left again", "drug"]}
    assert split(df.assign(born=origin, **dates), origin_col="born").drop(columns="born").equals(split(df))
    assert len(split(df.assign(drug=df.drug * (1 + 1e-15)))) == len(split(df))


@given(st.lists(st.tuples(st.integers(1, 5), st.none() | st.integers(0, 5)), min_size=1, max_size=6))
def test_the_rows_tile_follow_up_and_keep_the_time_exposed(pairs):
    df = pd.DataFrame(pairs, columns=["time", "drug"], dtype=float).assign(event=1)
    df["drug"] = df.drug.where(df.drug <= df.time)
    rows = split_follow_up(df, "time", "event", changes={"treated": "drug"})
    lengths = rows.stop - rows.start
    assert (lengths > 0).all() and rows.event.sum() == len(df)
    np.testing.assert_array_equal(lengths.groupby(rows.id).sum(), df.time)
    np.testing.assert_array_equal((lengths * rows.treated).groupby(rows.id).sum(), (df.time - df.drug).fillna(0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"left": [1, 4, 2]}, "same time as the event .* subject 'c'"),
        ({"back": [1, None, None]}, "Two moves come at one time.* subject 'a'"),
        ({"left": [1, 9, None]}, "'left' is after the end of follow-up for the subject 'b'"),
        ({"who": list("aac")}, "several rows for the subject 'a'"),
        ({"time": [6, 4, 0]}, "not after the start"),
        ({"stop": 1}, "two columns named 'stop'"),
        ({"drug": pd.to_timedelta([1, 1, 1], "D")}, "Use one unit"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        split(subjects().assign(**changes))


@pytest.mark.parametrize("state", [0, 1])
def test_a_state_cannot_share_its_label_with_an_event_or_with_censoring(state):
    df = pd.DataFrame({"time": [6, 4], "event": [2, 1], "relapse": [3, None]})
    with pytest.raises(ValueError, match=f"moves has {state}, which in column 'event'"):
        split_follow_up(df, "time", "event", moves={state: "relapse"})


def test_a_change_after_follow_up_warns():
    with pytest.warns(CpkitWarning, match="'drug' is after the end"):
        assert split(subjects().assign(drug=99)).treated.eq(0).all()
