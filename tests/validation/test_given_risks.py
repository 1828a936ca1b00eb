"""Risks from elsewhere: which time each is for, and risks at the ends of their range."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special

from cpkit import validate
from cpkit.exceptions import CpkitWarning, SmallSampleWarning
from cpkit.validation.curves import net_benefit
from tests.helpers.samples import cohort

DF = cohort(300, unknown=0, tied=False)
TIMES = [0.5, 1.0, 2.0]
RISKS = pd.DataFrame({time: special.expit(0.4 * DF.x - 2 + time) for time in TIMES})
LABELS = {
    "numbers": TIMES,
    "text": ["0.5", "1", " 2.0"],
    "mixed": [0.5, "1", 2],
    "timedeltas": pd.to_timedelta([12, 24, 48], unit="h"),
    "python's timedeltas": pd.Index([datetime.timedelta(days=time) for time in TIMES], dtype=object),
    "timedeltas as text": ["0 days 12:00:00", "1 days", "2 days, 0:00:00"],
    "two levels": pd.MultiIndex.from_product([["model"], TIMES]),
}


def scored(risks, times):
    return validate({"m": risks}, DF, times=times, cause=1).risks["m"]


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_risks_are_matched_to_times_by_their_labels(labels):
    risks = RISKS.set_axis(labels, axis=1)
    assert_allclose(scored(risks, [1, 0.5]), RISKS[[1, 0.5]])
    assert_allclose(scored(risks.T, 1), RISKS[[1]])
    assert_allclose(scored(risks.iloc[:, 0], 0.5), RISKS[[0.5]])
    for wrong, times in [(risks, [0.4, 1, 2]), (risks.iloc[:, 2], 1), (risks.iloc[:, [0, 0]], 0.5)]:
        with pytest.raises(ValueError, match="labelled with the times"):
            scored(wrong, times)


def test_other_labels_count_only_if_they_hold_the_times():
    for risks in (RISKS.add_prefix("risk_"), pl.DataFrame({str(time): RISKS[time].to_numpy() for time in TIMES})):
        assert_allclose(scored(risks, [1, 0.5]), RISKS[[1, 0.5]])
    for labels in (["early", "late"], ["6 months", "12 months"], [0, 1], ["0", "1"]):
        assert_allclose(scored(RISKS[[0.5, 1]].set_axis(labels, axis=1), [1, 0.5]), RISKS[[0.5, 1]])
    with pytest.warns(CpkitWarning, match="labelled with the times 1"):
        assert_allclose(scored(RISKS[0.5].rename(1), 0.5), RISKS[[0.5]])


@pytest.mark.parametrize("end", [0, 1])
def test_certain_risks_warn_if_they_decide_the_calibration(end):
    failed = DF.time <= 1
    wrong, right = (DF.index[failed & (DF.event == cause)][:3] for cause in ([1, 2] if end == 0 else [2, 1]))
    risks = special.expit(2 * DF.x)
    scored(risks.mask(DF.index.isin(right), end), 1)
    with pytest.warns(CpkitWarning, match="0 or 1 to 3 of the rows.*calibration slope would be"):
        scored(risks.mask(DF.index.isin(wrong), end), 1)


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_risk_reaches_a_threshold_that_it_equals_but_for_rounding(dtype):
    result = validate({"m": np.resize([0.3, 0.7], len(DF)).astype(dtype)}, DF, times=1, cause=1)
    outcome, risks, _ = result._scored_at(1)
    benefits = [net_benefit(outcome, risks["m"], np.array([3, 7]) * tenth) for tenth in (0.1, 0.1 - 1e-9)]
    assert_allclose(*benefits, atol=1e-6)


def test_warnings_point_at_the_callers_line():
    with pytest.warns(SmallSampleWarning) as caught:
        DF[:30].pipe(lambda df: validate({"m": RISKS[0.5][:30]}, df, times=0.5, cause=1))
    assert {warning.filename for warning in caught} == {__file__}
