"""The models for unknown causes behind a regression: defaults, offsets, checks and warnings."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.datasets import simulate_bakoyannis
from cpkit.exceptions import CpkitWarning, collected_warnings
from tests.helpers.samples import plain_cohort

METHODS = ("mpple", "aipw", "ipw", "imputation", "complete-case")
FITTERS = {method: partial(MissingCauseCoxFitter, method=method) for method in METHODS} | {"fine-gray": FineGrayFitter}


def test_a_large_offset_gives_every_unknown_failure_to_one_cause():
    df = plain_cohort(tied=False)
    extreme = MissingCauseCoxFitter().fit(df, cause_offset={2: 40})
    assert_allclose(extreme.summary, MissingCauseCoxFitter().fit(df.fillna(2)).summary, atol=1e-8)


def test_cause_model_check_finds_a_missing_term():
    df = simulate_bakoyannis(3000, scenario=2)
    with pytest.warns(CpkitWarning, match=r"reject the cause model, which lacks .*log\(time\)"):
        check = MissingCauseCoxFitter().fit(df, cause_formula="time + z1 + z2").check_cause_model()
    assert check.p_value < 0.01 and check.summary.p[1] == check.summary.p[2] < 0.01
    assert np.abs(check.plot().lines[0].get_ydata()).max() == check.test_statistic


def test_a_cause_model_that_is_saturated_in_time_passes_its_check():
    df = plain_cohort().assign(time=lambda d: np.minimum(np.ceil(2 * d.time), 3))
    assert (MissingCauseCoxFitter().fit(df).check_cause_model().summary.p == 1).all()


@pytest.mark.parametrize("method", ["aipw", "ipw"])
def test_tiny_probabilities_of_a_known_cause_warn(method):
    df = plain_cohort(400, unknown=0)
    df.loc[(df.event > 0) & (df.g == 1) & (np.arange(400) > 8), "event"] = np.nan
    with collected_warnings() as caught:
        FITTERS[method]().fit(df, formula="x", missingness_formula="g")
    failures = df[(df.event != 0) & (df.g == 1)]
    assert f"the largest weight is {len(failures) / failures.event.count():.3g}" in str(caught[-1])


def test_the_default_cause_model_has_the_time_interactions():
    df, options = plain_cohort(), {"time_interactions": {"g": "I(t**2)"}}
    spelt_out = MissingCauseCoxFitter().fit(df, cause_formula="time + log(time) + x + g * I(time**2)", **options)
    assert_allclose(MissingCauseCoxFitter().fit(df, **options).summary, spelt_out.summary, rtol=1e-6)
