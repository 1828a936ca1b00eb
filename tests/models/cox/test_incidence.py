"""Incidences from cause-specific hazards."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpkit import MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning
from tests.helpers.samples import cohort


@pytest.mark.filterwarnings("ignore:.*far outside the data")
@pytest.mark.parametrize("cif_method", ["exponential", "product-limit"])
def test_causes_and_survival_sum_to_one(cif_method):
    df = cohort(200, n_causes=3)
    model = MissingCauseCoxFitter(cif_method=cif_method).fit(df, formula="x + g", strata="site")
    profiles = df[:6].assign(x=[-1e5, -3, 0, 3, 30, 1e5])
    incidence = model.predict_cumulative_incidence(profiles)
    assert_allclose(sum(incidence[cause] for cause in model.causes_) + model.predict_survival_function(profiles), 1)
    assert incidence.columns.names == ["cause", None] and (incidence.diff().iloc[1:] >= 0).all(axis=None)


def test_product_limit_errors_survive_an_emptied_risk_set():
    df = pd.DataFrame({"entry": [0, 0, 0, 5, 5], "time": [1, 2, 3, 6, 7], "event": [1, 2, 1, 1, 0], "w": 0.3})
    model = MissingCauseCoxFitter(ties="breslow", cif_method="product-limit").fit(
        df, entry_col="entry", weights_col="w"
    )
    with pytest.warns(CpkitWarning, match="start_time"):
        assert_allclose(model.cif(cause=1).at([3, 7]).se, np.sqrt(2 / 3 * 1 / 3 / 3))
