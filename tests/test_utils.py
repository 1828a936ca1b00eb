import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from cpkit.utils import intervals_from_visits


def convert(rows, **options):
    return intervals_from_visits(pd.DataFrame(rows, columns=["id", "t", "event"]), "id", "t", "event", **options)


histories = st.lists(
    st.tuples(st.sets(st.integers(1, 9), min_size=1), st.integers(1, 10), st.sampled_from([1, 3, np.nan])), max_size=6
)


@pytest.mark.slow
@given(histories, st.randoms())
def test_intervals_are_the_visits_around_each_failure(subjects, random):
    subjects = [({1}, 10, 1), *subjects]
    rows = [(i, t, cause if t >= onset else 0) for i, (times, onset, cause) in enumerate(subjects) for t in times]
    random.shuffle(rows)
    result = convert(rows)
    assert len(result) == len(subjects)
    for i, (times, onset, cause) in enumerate(subjects):
        lower = max((t for t in times if t < onset), default=0)
        upper = min((t for t in times if t >= onset), default=np.nan)
        np.testing.assert_array_equal(result.loc[i], [lower, upper, cause if onset <= max(times) else 0])


def test_labels_timedeltas_and_other_columns():
    visits = pd.DataFrame(
        {
            "id": ["b", "a", "b", "b", "a"],
            "t": pd.to_timedelta([60, 0, 10, 90, 30], "D"),
            "event": pd.Categorical(["lost", "well", "well", "died", "well"]),
            "cd4": [1, 2, 3, 4, 5],
            "traced": [6, 7, 8, 9, 10],
        },
        index=[0] * 5,
    )
    before = visits.copy()
    result = intervals_from_visits(visits, "id", "t", "event", censored="well", unknown="lost", at_failure="traced")
    expected = {
        "lower": pd.to_timedelta([10, 30], "D"),
        "upper": pd.to_timedelta([60, None], "D"),
        "event": pd.Categorical(["died", "well"], ["died", "lost", "well"]),
        "cd4": [3, 2],
        "traced": [6, 10],
    }
    assert_frame_equal(result, pd.DataFrame(expected, pd.Index(["b", "a"], name="id")))
    assert_frame_equal(visits, before)


def test_polars():
    columns = {"id": [1, 1, 2], "t": [1, 2, 3], "event": [0, 1, 0]}
    assert_frame_equal(
        *(intervals_from_visits(kind(columns), "id", "t", "event") for kind in (pl.DataFrame, pd.DataFrame))
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(7, 1, 1), (7, 2, 0)], "no failure at a visit after.*7 in row 1"),
        ([(7, 1, np.nan), (7, 2, 0)], "a blank means a failure"),
        ([(7, 1, 1), (7, 1, 0)], "both a failure and none"),
        ([(7, 0, 0), (7, 1, 1), (7, 2, 2)], "two causes"),
        ([(7, -1, 0)], "'t' is negative"),
        ([(7, np.nan, 0)], "'t' is missing"),
        ([(None, 1, 0)], "'id' is missing"),
        ([(7, pd.Timestamp("2020-01-01"), 0)], "holds dates"),
    ],
)
def test_bad_visits(rows, message):
    with pytest.raises(ValueError, match=message):
        convert(rows)


def test_a_column_is_never_overwritten():
    with pytest.raises(ValueError, match=r"'upper'.*Rename"):
        intervals_from_visits(pd.DataFrame({"id": [1], "t": 1, "event": 0, "upper": 2}), "id", "t", "event")


def test_a_column_filled_in_only_at_failure_is_not_lost_in_silence():
    visits = pd.DataFrame({"id": [1, 1, 2], "t": [0, 3, 2], "event": [0, 1, 0], "why": [None, "heart", None]})
    with pytest.warns(UserWarning, match="'why'.*at_failure="):
        intervals_from_visits(visits, "id", "t", "event")
    assert intervals_from_visits(visits, "id", "t", "event", at_failure="why").why[1] == "heart"
