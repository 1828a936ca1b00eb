"""What a fit holds, at its peak and in a pickle."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from benchmarks.speed.data import cohort as large_cohort
from cpkit import FineGrayFitter, MissingCauseCoxFitter
from tests.helpers.samples import Z0, cohort


def test_a_cox_fit_takes_400_bytes_a_row():
    df = large_cohort(100_000)
    MissingCauseCoxFitter().fit(df[:500]).summary  # noqa: B018  what is loaded once is no part of a fit
    tracemalloc.start()
    try:
        model = MissingCauseCoxFitter().fit(df)
        assert np.isfinite(model.summary["p"]).all()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    model.cif(cause=1)
    assert peak <= 400 * len(df) and len(pickle.dumps(model)) <= 400 * len(df)


@pytest.mark.parametrize("fitter", [MissingCauseCoxFitter(), FineGrayFitter()])
def test_what_a_pickle_leaves_out_is_made_again(fitter):
    df = cohort(200, tied=False)
    model = fitter.fit(df, formula="x + g", strata="site", time_interactions={"x": "t"})
    band, size = model.cif(Z0, 1).band(), len(pickle.dumps(model))
    stored = pickle.loads(pickle.dumps(model))
    assert not any("point" in vars(each) for each in stored._models.values())
    pd.testing.assert_frame_equal(stored.cif(Z0, 1).band(), band, rtol=1e-12)
    pd.testing.assert_frame_equal(*(each.compute_residuals(df, "schoenfeld") for each in (stored, model)))
    assert len(pickle.dumps(stored)) < 1.02 * size
