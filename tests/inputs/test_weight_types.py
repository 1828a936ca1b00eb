"""Whole weights may be frequencies or sampling weights, and the errors depend on which."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpkit
from cpkit.exceptions import CpkitWarning
from cpkit.statistics import gray_test, lin_test, pepe_test
from tests.helpers.fitters import REGRESSIONS, fit
from tests.helpers.samples import cohort

COHORT = cohort(150, unknown=0)  # cut short below, since the sieve warns where nearly everyone fails
DF = COHORT.assign(event=COHORT.event.mask(COHORT.time > 1.1, 0), time=COHORT.time.clip(upper=1.1))
COLUMNS = {"formula": "x", "weights_col": "count"}
ANALYSES = {
    **{kind: lambda kind=kind, **given: fit(kind, DF, **COLUMNS, **given) for kind in REGRESSIONS},
    **{
        test.__name__: lambda test=test, **given: test(DF.time, DF.g, DF.event, 1, weights=DF["count"], **given)
        for test in (gray_test, lin_test, pepe_test)
    },
    "horizon": lambda **given: cpkit.HorizonRegressionFitter(horizon=1).fit(DF, **COLUMNS, **given),
    "johansen": lambda **given: cpkit.ImputedAalenJohansenFitter().fit(DF.time, DF.event, weights=DF["count"], **given),
    "bootstrap": lambda **given: cpkit.bootstrap(cpkit.MissingCauseCoxFitter(), DF, n_bootstrap=2, **COLUMNS, **given),
}


def shown(result):
    return result.to_ascii() if hasattr(result, "to_ascii") else repr(result)


@pytest.mark.filterwarnings("ignore:The model fits badly")  # copies of a row make chance look like a misfit
@pytest.mark.parametrize("name", ANALYSES)
def test_a_guess_warns_once_and_the_type_is_reported(name):
    with pytest.warns(CpkitWarning, match="'count'.*weight_type") as caught:
        assert "frequency" in shown(ANALYSES[name]())
    assert sum("fits badly" not in str(warning.message) for warning in caught) == 1
    assert "sampling" in shown(ANALYSES[name](weight_type="sampling"))


def test_weights_of_zero_and_one_need_no_type():
    df = DF.assign(count=1 * (DF.index > 9))
    assert_allclose(*(fit("cox", df, **COLUMNS, **kind).standard_errors_ for kind in ({}, {"weight_type": "sampling"})))


@pytest.mark.slow
def test_the_bootstrap_lets_the_number_eligible_vary():
    df = DF.assign(w=DF.traced + 0.5)  # so that the total weight counts the eligible
    model = cpkit.MissingCauseCoxFitter().fit(df, formula="x", eligible_col="traced", weights_col="w")
    spread = cpkit.bootstrap(model, df, lambda fit: fit.weights.sum(), n_bootstrap=60).summary.se.item()
    assert_allclose(spread, np.sqrt(len(df) * df.traced.var(ddof=0)), rtol=0.3)  # three Monte Carlo errors


def imputed(**columns):
    df = cpkit.datasets.simulate_bakoyannis(100).assign(id=np.arange(100), family=np.arange(100))
    df["count"] = 1 + df["id"] % 3
    fitter = cpkit.MissingCauseCoxFitter(method="imputation")
    return fitter.fit(df, formula="z1", weights_col="count", weight_type="frequency", **columns)


def test_repeated_rows_stay_in_a_cluster_that_is_the_subjects_column():
    expected = imputed(id_col="id", cluster_col="family").standard_errors_
    assert_allclose(imputed(id_col="id", cluster_col="id").standard_errors_, expected, rtol=1e-10)


@pytest.mark.parametrize("option", ["strata", "auxiliary"])
def test_frequencies_that_are_spent_on_repeating_rows_have_no_other_role(option):
    with pytest.raises(ValueError, match=f"'count' cannot serve both weights_col and {option}"):
        imputed(**{option: "count"})
