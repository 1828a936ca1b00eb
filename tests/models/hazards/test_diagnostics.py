"""Residuals, and the check of proportional hazards."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.exceptions import ProportionalHazardAssumptionError
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, MissingCauseCoxFitter
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, fit
from tests.helpers.samples import cohort, plain_cohort

METHODS = ("mpple", "aipw", "ipw", "imputation", "complete-case")
FITTERS = {method: partial(MissingCauseCoxFitter, method=method) for method in METHODS} | {"fine-gray": FineGrayFitter}


@pytest.mark.parametrize("name", ["mpple", "ipw", "fine-gray"])
def test_residuals(name):
    df = plain_cohort().set_axis([f"row {number // 2}" for number in range(150)])
    model = FITTERS[name]().fit(df)
    delta_beta = model.compute_residuals(df, "delta_beta")
    assert_allclose(delta_beta.T @ delta_beta, model.variance_matrix_)
    assert_allclose(model.compute_residuals(df, "score").sum(), 0, atol=1e-7)
    if name != "ipw":  # these are not weighted
        for kind in ("martingale", "schoenfeld", "scaled_schoenfeld"):
            assert_allclose(model.compute_residuals(df, kind).sum(), 0, atol=1e-6)
    reversed_rows = model.compute_residuals(df[::-1], "schoenfeld", cause=2)
    pd.testing.assert_frame_equal(reversed_rows, model.compute_residuals(df, "schoenfeld", cause=2)[::-1])
    with pytest.raises(ValueError, match="not the rows"):
        model.compute_residuals(df.assign(x=-df.x), "score")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("transform", ["rank", "km", "identity", "log"])
def test_crossing_hazards_fail_the_check(transform, capsys):
    df = plain_cohort(600, tied=False).assign(time=lambda d: d.time ** np.where(d.g, 2.0, 0.7))
    model = MissingCauseCoxFitter().fit(df)
    check = model.check_assumptions(df, columns="g", show_plots=True, plot_n_bootstraps=1, time_transform=transform)
    assert (check.summary.p < 1e-4).all() and "time_interactions=" in capsys.readouterr().out
    with pytest.raises(ProportionalHazardAssumptionError, match="'g'"):
        model.check_assumptions(df, advice=False, raise_on_fail=True)


def test_residuals_follow_rows_that_differ_only_in_entry_or_auxiliaries():
    df = cohort(200)
    model = MissingCauseCoxFitter().fit(df, formula="g", entry_col="entry", auxiliary="a")
    assert_allclose(model.compute_residuals(df[::-1], "delta_beta")[::-1], model.compute_residuals(df, "delta_beta"))


DF = plain_cohort(120)


@SMALL_SAMPLE
def test_deviance_residuals_are_lifelines():
    df = plain_cohort(80, tied=False, unknown=0)
    one = df.assign(event=df.event == 1)
    with warnings.catch_warnings():  # lifelines sets a filter
        theirs = CoxPHFitter().fit(one, "time", "event").compute_residuals(one, "deviance").deviance
    assert_allclose(fit("cox", df).compute_residuals(df, "deviance", 1).deviance, theirs.loc[df.index], atol=1e-4)


@SMALL_SAMPLE
@pytest.mark.parametrize("kind", REGRESSIONS[:2])
def test_deviance_residuals_of_shared_failures(kind):
    model = fit(kind, DF)
    deviance, martingale = (model.compute_residuals(DF, name, 2).squeeze() for name in ("deviance", "martingale"))
    share = model.process_.share(1)
    log_ratio = np.log(np.where(share > 0, share, 1) / np.where(share > 0, share - martingale, 1))
    assert_allclose(deviance, np.sign(martingale) * np.sqrt(2 * (share * log_ratio - martingale)), atol=1e-7)
