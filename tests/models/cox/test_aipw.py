"""Cox's curves under AIPW, whose shares may be negative."""

import numpy as np
import pandas as pd
import pytest

from cpkit import MissingCauseCoxFitter
from cpkit.datasets import simulate_bakoyannis
from cpkit.exceptions import CpkitWarning
from tests.helpers.samples import plain_cohort


@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")
@pytest.mark.parametrize("cif_method", ["exponential", "product-limit", "plug-in"])
@pytest.mark.parametrize("n_profiles", [9, 600])
def test_aipw_predicts_probabilities_far_beyond_the_data(cif_method, n_profiles):
    model = MissingCauseCoxFitter(method="aipw", cif_method=cif_method)
    model.fit(plain_cohort(250, tied=False, unknown=0.5), formula="x * g")
    profiles = pd.DataFrame({"x": np.sinh(np.linspace(-9, 9, n_profiles)), "g": np.arange(n_profiles) % 2})
    tables = [
        model.predict_cumulative_incidence(profiles, [0.01, 2]),
        model.predict_survival_function(profiles, [0.01, 2]),
    ]
    for row in (0, 1, -2, -1):
        tables += [model.cif(profiles.iloc[row], cause).at().drop(columns="se") for cause in (1, 2)]
    assert all(((table >= 0) & (table <= 1)).all(axis=None) for table in tables)


def test_an_aipw_curve_warns_when_it_falls_by_more_than_its_error():
    """Both first-stage models ignore time, on which the cause and its being known wholly depend."""
    df = pd.DataFrame({"time": np.arange(1.0, 401), "event": [1] * 60 + [2] * 60 + [np.nan] * 240 + [0] * 40})
    options = {"cause_formula": "1", "missingness_formula": "1"}
    with pytest.warns(CpkitWarning, match="reject the cause model"):
        model = MissingCauseCoxFitter(method="aipw").fit(df, **options)
    for ask in (model.cif, model.cumulative_hazard):
        with pytest.warns(CpkitWarning, match="of cause 1 falls by .* by time 120.*more than its standard error"):
            table = ask(cause=1).at([60, 120])
        assert -table.estimate.diff()[120] > table.se[120]
        ask(cause=2)


def test_the_small_falls_of_an_ordinary_aipw_curve_pass():
    curve = MissingCauseCoxFitter(method="aipw").fit(simulate_bakoyannis(300)).cif(cause=2)
    assert curve.at(curve.timeline[30:]).estimate.diff().min() < 0
