"""Ties that rounding has broken."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cpkit import CountingProcess, HorizonRegressionFitter, ImputedAalenJohansenFitter
from cpkit.statistics import gray_test
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, fit, numbers
from tests.helpers.samples import cohort

COHORT = cohort(150).assign(**{name: lambda d, n=name: (5 * d[n]).round() for name in ("time", "entry", "closing")})
TIMES = ["time", "entry", "closing"]
OPTIONS = {"cox": {"entry_col": "entry"}, "fine-gray": {"censoring_time_col": "closing"}, "sieve": {}}


def from_calendar_years(days, seed=0):
    start = np.random.default_rng(seed).integers(3000, size=len(days))
    return (2000 + (start + days) / 365.25) - (2000 + start / 365.25)


@pytest.mark.slow_after_first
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
