"""Fine–Gray regression where it meets Cox's, and where it warns."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning, collected_warnings
from tests.helpers.samples import Z0, cohort, plain_cohort

TIMES = [0.2, 0.7, 1.4]


def results(model, df):
    with collected_warnings():  # separate Fine–Gray models may sum above 1
        curve = model.cif(Z0, 1)
        of_curve = curve.at(TIMES), curve.band("hall-wellner"), curve.test_zero().summary
    tests = [model.score_test(), model.check_assumptions(df, advice=False)]
    tables = [model.summary, model.variance_matrix_, *of_curve, *(t.summary for t in tests)]
    return np.concatenate([np.ravel(table) for table in (*tables, model.predict_partial_hazard(Z0), model.score(df))])


def test_fine_gray_with_one_cause_is_cox():
    df = plain_cohort(n_causes=1)
    model, cox = FineGrayFitter().fit(df), MissingCauseCoxFitter(ties="breslow").fit(df)
    assert_allclose(results(model, df), results(cox, df), rtol=1e-6)


def test_fine_gray_settings_agree_when_nobody_is_censored():
    df = plain_cohort(unknown=0).query("event > 0")
    options = {"censored": 0, "formula": "x + g"}
    weighted = FineGrayFitter().fit(df, **options)
    known = FineGrayFitter().fit(df.assign(closing=np.inf), censoring_time_col="closing", **options)
    assert_allclose(results(weighted, df), results(known, df.assign(closing=np.inf)), rtol=1e-6)
    # Complete data are a Cox model in which competing failures are censored at the very end.
    improper = df.assign(time=df.time.where(df.event == 1, 99), event=df.event == 1)
    cox = MissingCauseCoxFitter(ties="breslow").fit(improper, robust=False)
    assert_allclose(FineGrayFitter().fit(df, robust=False, **options).summary.loc[1], cox.summary.loc[1])


def test_fine_gray_when_a_censoring_group_ends_early():
    df = cohort(200, unknown=0)
    ends = (df.site == 0) & (df.time >= 0.4)
    df.loc[ends, ["time", "event"]] = 0.4, 0
    model = FineGrayFitter().fit(df, formula="x", event_of_interest=1, censoring_strata="site")
    assert np.isfinite(model.cif(Z0).band()).all(axis=None)
    # Where G drops to zero, as here, it is known that nobody in the group would have stayed longer.
    df = df[(df.event > 0) | ends].assign(closing=lambda d: np.where(d.site == 0, 0.4, np.inf))
    df = df[(df.time < 0.4) | (df.site == 1) | (df.event == 0)]
    options = {"formula": "x", "event_of_interest": 1}
    weighted = FineGrayFitter().fit(df, censoring_strata="site", **options)
    assert_allclose(weighted.summary, FineGrayFitter().fit(df, censoring_time_col="closing", **options).summary)


@pytest.mark.filterwarnings("ignore:.*far outside the data")
def test_fine_gray_warns_when_incidences_sum_above_one():
    model, z0 = FineGrayFitter().fit(plain_cohort()), {"x": 9, "g": 0}
    with pytest.warns(CpkitWarning, match="sum above 1"):
        is_above = model.predict_cumulative_incidence(z0).sum(axis=1) > 1 + 1e-9
    before, first = is_above.index[is_above.argmax() - 1], is_above.idxmax()
    readings = [
        partial(model.predict_cumulative_incidence, z0, cause=1),
        partial(model.predict_survival_function, z0),
        partial(model.predict_intervals, z0, cause=1),
        model.cif(z0, 1).at,
        model.cif(z0, 1, start_time=0).at,
    ]
    for read in readings:
        read(before)
        with pytest.warns(CpkitWarning, match="sum above 1.*nothing ties them"):
            read(first)
    with pytest.warns(CpkitWarning, match="sum above 1"):
        model.plot_cif(z0, stacked=True)
