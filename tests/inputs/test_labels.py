"""Ties that rounding has broken, and outcome labels that are no cause."""

import numpy as np
import pandas as pd
import pytest
from lifelines.utils import k_fold_cross_validation
from numpy.testing import assert_allclose, assert_array_equal

from cpkit import CountingProcess, HorizonRegressionFitter, ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning, collected_warnings
from cpkit.inputs.spelling import nearly_match
from cpkit.numerics.arrays import as_floats
from cpkit.statistics import gray_test
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, fit, numbers
from tests.helpers.samples import cohort

COHORT = cohort(150).assign(**{name: lambda d, n=name: (5 * d[n]).round() for name in ("time", "entry", "closing")})
TIMES = ["time", "entry", "closing"]
OPTIONS = {"cox": {"entry_col": "entry"}, "fine-gray": {"censoring_time_col": "closing"}, "sieve": {}}


def from_calendar_years(days, seed=0):
    start = np.random.default_rng(seed).integers(3000, size=len(days))
    return (2000 + (start + days) / 365.25) - (2000 + start / 365.25)


@pytest.mark.parametrize("kind", REGRESSIONS)
@SMALL_SAMPLE
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_differences_of_years_give_the_fit_in_days(kind, unit):
    years = COHORT.assign(**{name: from_calendar_years(COHORT[name], i) * unit for i, name in enumerate(TIMES)})
    assert years.time.nunique() > COHORT.time.nunique()
    broken, whole = (fit(kind, df, formula="x", **OPTIONS[kind]) for df in (years, COHORT))
    assert_allclose(numbers(broken, times=np.array([1, 3]) / 365.25 * unit), numbers(whole, times=[1, 3]), rtol=1e-6)


@pytest.mark.parametrize("kind", REGRESSIONS)
@SMALL_SAMPLE
def test_single_precision_is_read_as_it_prints(kind):
    df = COHORT.assign(**COHORT[TIMES] / 10)
    single, double = (fit(kind, d, formula="x", **OPTIONS[kind]) for d in (df.astype({"time": "float32"}), df))
    assert_array_equal(numbers(single, times=np.float32([0.1, 0.7])), numbers(double, times=[0.1, 0.7]))


def test_shortest_decimals_are_numpys():
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(size=3000) * 10.0 ** rng.integers(-9, 9, 3000), np.arange(999) / 10, np.nan, -np.inf]
    assert_array_equal(as_floats(np.float32(values)), np.float32(values).astype(str).astype(float))


def test_curves_tests_horizons_and_the_core_share_the_rule():
    def results(time, day):
        df, failed = COHORT.assign(time=time), COHORT.event != 0
        curve, process = ImputedAalenJohansenFitter().fit(time, df.event), CountingProcess(time, failed)
        return [
            *curve.cif(1).at([day, 2 * day]).to_numpy().ravel(),
            *curve.event_table.at_risk,
            gray_test(time, df.g, df.event, 1).test_statistic,
            *HorizonRegressionFitter(horizon=2 * day).fit(df, formula="x").params_,
            *process.events(),
            *process.censoring_weights(2 * day).values,
        ]

    assert_allclose(results(from_calendar_years(COHORT.time), 1 / 365.25), results(COHORT.time, 1), rtol=1e-7)


@pytest.mark.parametrize("times", [[1, 2, 3, 1e15], [1e-3, 2e-3, *[1e12] * 9], 1.7e9 + np.arange(50)])
def test_distinct_times_stay_distinct(times):
    distinct, counts = np.unique(times, return_counts=True)
    model = ImputedAalenJohansenFitter().fit(times, np.ones(len(times)))
    assert_allclose(model.predict(distinct), counts.cumsum() / len(times))


def test_a_row_needs_more_than_rounding_between_entry_and_exit():
    with pytest.raises(ValueError, match="not before"):
        ImputedAalenJohansenFitter().fit([1e-3 + 1e-13, 2, 3], [1, 0, 1], entry=[1e-3, 0, 0])
    nudged = ImputedAalenJohansenFitter().fit([1e-9, 2000, 3000], [1, 0, 1], entry=[0, 0, 0])
    assert nudged.predict(1) == pytest.approx(1 / 3)


NAMED = COHORT.event.map({0: "Alive", 1: "Myeloma", 2: "Other"})


def said(kind, events, **options):
    df, options = COHORT.assign(event=events), {"censored": "Alive"} | options
    with collected_warnings() as caught:
        if kind == "aalen-johansen":
            ImputedAalenJohansenFitter().fit(df.time, df.event, **options)
        elif kind == "gray":
            gray_test(df.time, df.g, df.event, "Myeloma", **options)
        else:
            fit(kind, df, formula="1", **options)
    return " ".join(str(warning) for warning in caught if str(warning).startswith(("Column", "No row")))


def with_label(label, every=9):
    return NAMED.mask(COHORT.index % every == 0, label)


@pytest.mark.parametrize("kind", [*REGRESSIONS, "aalen-johansen", "gray"])
def test_every_fitter_questions_labels(kind):
    assert "censored=" in said(kind, with_label("Lost to follow-up"))
    assert "unknown=" in said(kind, with_label("Dead (missing/unknown COD)"))
    assert "slip for 'Myeloma'" in said(kind, with_label("Myelmoa", 50))
    assert "is blank" in said(kind, with_label("?"), unknown="?")
    assert not said(kind, with_label("?"), unknown=["?", np.nan])
    assert "censoring label 'Moved'" in said(kind, NAMED, censored=["Alive", "Moved"])


@pytest.mark.parametrize(
    "label", ["withdrew consent", "Patient EMIGRATED", "TransferredOut", "admin_censoring", "Alvie"]
)
def test_labels_that_are_no_cause(label):
    assert repr(label) in said("aalen-johansen", with_label(label, 50))


@pytest.mark.parametrize("label", ["Colostomy", "Renal/liver", "Non-myeloma", "Myeloma 2", "Stroke, unspecified"])
def test_real_causes_pass_quietly(label):
    assert not said("aalen-johansen", with_label(label, 50))


def test_near_matches():
    assert nearly_match("**Other**", "other") and nearly_match("Lung cacner", "Lung cancer")
    pairs = ("Oral cancer", "Anal cancer"), ("HER2+", "HER2-"), ("Type II", "Type III"), ("C501", "C502"), (11, 12)
    assert not any(nearly_match(*pair) for pair in pairs)


def test_blanks_declared_as_censoring_must_occur():
    assert "censoring label nan" in said("aalen-johansen", COHORT.event.fillna(1), censored=np.nan)


def test_a_test_refuses_a_slip_but_not_an_absent_cause():
    for slip in ("myeloma", "Myelomma"):
        with pytest.raises(ValueError, match="Did you mean 'Myeloma'"):
            gray_test(COHORT.time, COHORT.g, NAMED, slip, censored="Alive")
    with pytest.warns(CpkitWarning, match="No failure"):
        assert gray_test(COHORT.time, COHORT.g, NAMED, "Stroke", censored="Alive").p_value == 1


def test_cross_validation_without_the_outcome_warns():
    with pytest.warns(CpkitWarning, match="Give it event_col"):
        k_fold_cross_validation(MissingCauseCoxFitter(), COHORT[["time", "event", "x"]].dropna(), "time", k=2, seed=0)


def test_a_categorical_outcome_is_taken_at_its_word():
    events = pd.Categorical(COHORT.event.map({0: "a", 1: "A", 2: "b"}))
    assert ImputedAalenJohansenFitter().fit(COHORT.time, events, censored="a").causes_ == ["A", "b"]
