"""Sensitivity to causes that are not missing at random."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, sensitivity_analysis
from tests.helpers.samples import Z0, plain_cohort


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The times are coarse")
def test_sensitivity_analysis_finds_where_a_conclusion_turns():
    df = plain_cohort(300, unknown=0)
    df.loc[(df.event > 0) & (df.g == 1) & (df.index % 3 > 0), "event"] = np.nan
    fitter, options = FineGrayFitter(), {"event_of_interest": 1}
    result = sensitivity_analysis(fitter, df, 1, np.linspace(-3, 3, 25), z0=Z0, times=[1], **options)
    assert not hasattr(fitter, "params_")
    assert_allclose(result.summary.loc[0.0], fitter.fit(df, **options).summary)
    assert result.incidence.estimate.is_monotonic_increasing
    for offset in result.tipping_points.loc[1, "g"]:
        assert fitter.fit(df, cause_offset={1: offset}, **options).summary.p[1, "g"] == pytest.approx(0.05, abs=0.003)
    assert "conclusion turns" in result.plot((1, "g")).get_legend_handles_labels()[1]
