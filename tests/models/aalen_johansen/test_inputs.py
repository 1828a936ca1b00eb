"""What users bring, for the fitter and each group test."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from cpkit import ImputedAalenJohansenFitter as Fitter
from cpkit.exceptions import CpkitWarning, NotFittedError
from cpkit.statistics import gray_test, lin_test, pepe_test
from tests.plain.aalen_johansen import trial

DF = trial(120)
NAMES = {0: "alive", 1: "décès <1>", 2: "other"}
FIRST = DF.index == 0


def fitter(durations, groups, event_observed, event_of_interest, **options):
    curve = Fitter().fit(durations, event_observed, event_of_interest, **options).cif().at()
    return curve.to_numpy()


@pytest.fixture(scope="module", params=[fitter, pepe_test, gray_test, lin_test])
def analyse(request):
    def run(**changes):
        data = {"durations": DF.time, "groups": DF.group, "event_observed": DF.event, "event_of_interest": 1}
        result = request.param(**data | {"auxiliary": DF[["marker"]]} | changes)
        return result if request.param is fitter else [abs(result.test_statistic), result.p_value]

    return run


@pytest.fixture(scope="module")
def plain_answer(analyse):
    return analyse()


def from_frame(df):
    return {"durations": df["time"], "groups": df["group"], "event_observed": df["event"], "auxiliary": df[["marker"]]}


SAME = {
    "shuffled": from_frame(DF.sample(frac=1, random_state=0)),
    "duplicated index": from_frame(DF.set_axis(DF.index // 3)),
    "string index": from_frame(DF.set_axis([f"id{i}" for i in DF.index])),
    "polars": from_frame(pl.DataFrame({name: DF[name].to_numpy() for name in DF})),
    "nullable": from_frame(DF.convert_dtypes()),
    "lists": {"durations": list(DF.time), "event_observed": tuple(DF.event), "auxiliary": {"m": list(DF.marker)}},
    "one-column tables": {"durations": DF[["time"]], "event_observed": DF[["event"]].to_numpy()},
    "masked array": {"event_observed": np.ma.masked_equal(DF.event.fillna(7).to_numpy(), 7)},
    "text": {"event_observed": DF.event.map(NAMES), "censored": "alive", "event_of_interest": NAMES[1]},
    "categorical": {"event_observed": DF.event.astype("category"), "groups": pd.Categorical(DF.group, [5, 1, 0])},
    "booleans": {"event_observed": DF.event != 0, "cause_observed": DF.event, "groups": DF.group == 1},
    "1.0 for 1": {"event_of_interest": 1.0},
    "declared unknown": {"event_observed": DF.event.fillna(99), "unknown": 99},
    "blank means alive": {"event_observed": DF.event.fillna(9).replace(0, np.nan), "censored": np.nan, "unknown": 9},
    "numbers as text": {"durations": DF.time.astype(str)},
    "timedeltas": {"durations": pd.to_timedelta(DF.time * 10, "D").dt.round("D")},
    "seconds": {"durations": DF.time * 31_557_600},
    "rounding error": {"durations": DF.time * (1 + 2e-16 * (DF.index % 3))},
    "huge auxiliary": {"auxiliary": DF.marker * 1e3 + 1e9},
    "tiny auxiliary": {"auxiliary": DF.marker * 1e-9},
    "auxiliary for failures alone": {"auxiliary": DF.marker.where(DF.event != 0)},
    "awkward name": {"auxiliary": DF.marker.rename("a.b <$5 & 10%_")},
    "clashing names": {"durations": DF.time.rename("marker"), "event_observed": DF.event.rename("time")},
    "time in a formula": {"durations": DF.time.rename("T"), "cause_formula": "time + log(time) + marker"},
    "time among auxiliaries": {"auxiliary": DF[["time", "marker"]]},
    "everyone eligible": {"eligible": np.ones(120, bool)},
    "clusters of one": {"clusters": [f"c{i}" for i in DF.index]},
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", SAME)
def test_the_same_answer_as_plain_codes(analyse, plain_answer, case):
    assert_allclose(analyse(**SAME[case]), plain_answer, rtol=1e-6, atol=1e-12)


def test_empty_rows_are_counted_and_ignored(analyse):
    with pytest.warns(CpkitWarning, match="Ignored 2 wholly empty rows"):
        assert_allclose(analyse(**from_frame(DF.reindex(range(122)))), analyse())


def test_the_data_and_global_state_are_untouched(analyse):
    df, errors, seed = DF.copy(), np.geterr(), np.random.get_state()[1].copy()  # noqa: NPY002
    analyse(**from_frame(df), weights=df["count"], weight_type="frequency", entry=df.entry)
    pd.testing.assert_frame_equal(df, DF)
    assert np.geterr() == errors and (np.random.get_state()[1] == seed).all()  # noqa: NPY002


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"event_observed": DF.event.map(NAMES)}, "'event'.*censored="),
        ({"event_observed": DF.event.replace(0, 2)}, "censored=0.*censored=float"),
        ({"event_observed": DF.event.map({0: 0, 1: "Death", 2: "death "})}, "'Death', 'death '"),
        ({"event_observed": DF.event == 1, "cause_observed": DF.event}, "gives a cause where"),
        ({"event_observed": DF.event.where(DF.event == 0)}, "Every cause in column 'event' is unknown"),
        ({"event_observed": np.arange(120)}, "more than 100 causes"),
        ({"event_observed": None}, "event_observed must hold one value for each row"),
        ({"event_observed": DF.event[1:]}, "event_observed has 119 values and durations has 120"),
        ({"event_observed": DF.event[::-1]}, "indexes of durations and event_observed disagree"),
        ({"event_of_interest": 0}, "means censored"),
        ({"event_of_interest": [1, 2]}, "one cause"),
        ({"eligible": np.zeros(120)}, "'eligible' says that it could not be"),
        ({"durations": DF.time.mask(FIRST)}, "'time' is missing or infinite in 1 row"),
        ({"durations": DF.time.mask(FIRST, np.inf)}, "'time' is missing or infinite in 1 row"),
        ({"durations": -DF.time}, "'time' is negative in 120 rows"),
        ({"durations": DF.time.astype(str).str.replace(".", ",")}, "decimal=','"),
        ({"durations": pd.to_datetime(DF.time, unit="D")}, "holds dates"),
        ({"durations": DF}, "durations must be one column"),
        ({"durations": "time"}, r"durations must hold one value for each row, such as df\['name'\]"),
        (from_frame(DF[:0]), "no rows"),
        ({"entry": DF.time.rename("start")}, "'start' is not before"),
        ({"weights": -DF.weight}, "'weight' is negative"),
        ({"weights": DF.weight.mask(FIRST)}, "'weight' is missing"),
        ({"weights": DF.weight.set_axis(DF.index + 1)}, "indexes of durations and weights disagree"),
        ({"clusters": DF.cluster.mask(FIRST)}, "'cluster' is missing"),
        ({"auxiliary": DF.marker.where(DF.event.notna())}, "'marker' is missing"),
        ({"auxiliary": ["marker"]}, "Give the values themselves"),
        ({"auxiliary": DF.marker.rename("time")}, "means the durations"),
        ({"auxiliary": (DF.index.astype(str) + " mg").rename("dose")}, "'dose' is not a number"),
        ({"auxiliary": ("P" + DF.index.astype(str)).rename("patient")}, "'patient'.*identifier"),
        ({"cause_formula": "time + markr"}, "Did you mean 'marker'"),
        ({"cause_formula": "time + I(2 * time)"}, "collinear"),
        ({"cluster": DF.cluster}, "Did you mean 'clusters'"),
    ],
)
def test_errors_name_their_cause(analyse, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        analyse(**changes)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"event_observed": DF.event.replace(0, 2).fillna(1)}, "censored=1"),
        *[
            ({"event_observed": DF.event.astype(object).mask(DF.event.isna(), x)}, "unknown=")
            for x in ("NA", "", 99, -1)
        ],
        ({"auxiliary": ((DF.event == 1) & (DF.marker > 0)).rename("biopsy")}, "biopsy.*limiting probabilities"),
        ({"clusters": DF.index % 5}, "only 5 clusters"),
    ],
)
def test_warnings_name_their_cause(analyse, changes, message):
    with pytest.warns(CpkitWarning, match=message):
        assert np.isfinite(analyse(**changes)).all()


def test_a_misspelt_event_of_interest_is_warned_of():
    with pytest.warns(CpkitWarning, match="Did you mean 'other'"):
        model = Fitter().fit(DF.time, DF.event.map(NAMES), "Other", censored="alive")
    assert not model.cumulative_density_["CIF_Other"].any()


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"imputation": "proper"}, {}, "n_imputations of at least 2"),
        ({"imputation": "rubin"}, {}, "'improper', 'proper'"),
        ({"n_imputations": 2.5}, {}, "whole number"),
        ({"seed": 1, "random_state": 2}, {}, "only one"),
        ({"variance": "martingale"}, {"weights": DF.weight}, "sampling weights"),
        ({"imputation": "proper", "n_imputations": 2}, {"clusters": DF.cluster}, "clusters"),
        ({}, {"alpha": 5}, "alpha must be"),
        ({}, {"ci_labels": "ab"}, "two names"),
        ({}, {"timeline": [1, np.nan]}, "timeline"),
    ],
)
def test_options_that_cannot_be_honoured(settings, options, message):
    with pytest.raises(ValueError, match=message):
        Fitter(**settings).fit(DF.time, DF.event, **options)


def test_a_fit_survives_a_failed_one_and_changes_to_the_data():
    with pytest.raises(NotFittedError):
        Fitter().cif(1)
    time, expected = DF.time.to_numpy().copy(), Fitter().fit(DF.time, DF.event).confidence_interval_
    model = Fitter().fit(time, DF.event)
    time[:] = 1
    with pytest.raises(ValueError, match="ci_labels"):
        model.fit(time, DF.event, 2, label="new", ci_labels=[])
    pd.testing.assert_frame_equal(model.confidence_interval_, expected)
    with pytest.raises(ValueError, match="The causes are 1, 2"):
        model.cif(3)
    assert list(model.fit(DF.time, DF.event, 2).cumulative_density_) == ["CIF_2"]
