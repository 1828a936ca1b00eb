"""Many profiles' intervals at once, against each one's curve."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, IntervalCensoredSieveFitter, MissingCauseCoxFitter
from cpkit.datasets import simulate_park
from cpkit.exceptions import CpkitWarning
from cpkit.models.hazards import predictor
from tests.helpers.samples import cohort

Cox, Sieve, TIMES = MissingCauseCoxFitter, IntervalCensoredSieveFitter, [0.9, 0, 0.45, 0.9]
DESIGN = {"strata": "site", "weights_col": "w", "cluster_col": "clinic"}
pytestmark = pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of far profiles and coarse times


def assert_as_curves(model, X, times, **options):
    table = model.predict_intervals(X, times, cause=1, **options)
    assert table.index.names == ["row", "time"] and list(table) == ["estimate", "se", "lower", "upper"]
    assert table.index.to_list() == [(row, time) for row in X.index for time in times]
    for row in [0, 1, len(X) // 2, len(X) - 1]:
        expected = model.cif(X.iloc[[row]], 1, **options).at(times)
        assert_allclose(table.iloc[row * len(times) : (row + 1) * len(times)], expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("fitter", "options", "start_time"),
    [
        (Cox(alpha=0.1), {}, None),
        (Cox(small_sample=False), {"formula": "1"}, None),
        (Cox(cif_method="product-limit", method="ipw"), DESIGN | {"entry_col": "entry"}, 0.3),
        (Cox(cif_method="plug-in"), {"formula": {1: "x + g", 2: "g"}, "time_interactions": {"x": "t"}}, None),
        (FineGrayFitter(), {"event_of_interest": 1, "entry_col": "entry"}, None),
        (FineGrayFitter(), DESIGN | {"time_interactions": {"g": "t"}}, 0.3),
    ],
)
def test_hazards(fitter, options, start_time):
    model = fitter.fit(cohort(250, tied=False), **{"formula": "x + g"} | options)
    X = cohort(150, seed=1).sort_values("x").rename(index=str)
    assert_as_curves(model, X, TIMES, start_time=start_time)
    assert_as_curves(model, X[:3], TIMES, start_time=start_time)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("fitter", "start_time"), [(Sieve(odds_rate=1), 0.3), (Sieve(method="imputation", n_imputations=3), None)]
)
def test_sieve(fitter, start_time):
    df = simulate_park(300)
    model = fitter.fit(df, "lower", "upper", formula="z1 + z2")
    assert_as_curves(model, df[:40].assign(z2=np.linspace(-6, 6, 40)), [2.5, 0.45], start_time=start_time)


def test_the_exact_path_takes_over_from_a_high_rank(monkeypatch):
    model, X = Cox().fit(cohort(250), formula="x + g"), cohort(12, seed=1)
    quick = model.predict_intervals(X, 1, cause=2)
    monkeypatch.setattr(predictor, "MAX_RANK", 1)
    pd.testing.assert_frame_equal(model.predict_intervals(X, 1, cause=2), quick, rtol=1e-6)


def test_requests_at_the_edges():
    model, X = Cox().fit(cohort(250), formula="x + g"), cohort(12, seed=1)
    assert model.predict_intervals(X, [], cause=1).empty
    assert not model.predict_intervals(X, 0, cause=1).to_numpy().any()
    with pytest.raises(ValueError, match="Name one cause"):
        model.predict_intervals(X, 1)
    with pytest.warns(CpkitWarning, match="after the last observed time"):
        model.predict_intervals(X, 99, cause=1)
