"""Partial likelihoods and hazards on a researcher's own risk sets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpkit
from cpkit import CountingProcess, Martingale, WeightedRiskSet
from cpkit.core import PartialLikelihood, SubdistributionRiskSet
from tests.helpers.samples import cohort

DF = cohort(50)
TINY = CountingProcess([1, 2, 3, 4], [[1, 0], [0, 1], [1, 0], [0, 0]])


@pytest.mark.parametrize("fitter", [cpkit.MissingCauseCoxFitter(ties="breslow"), cpkit.FineGrayFitter()])
def test_a_partial_likelihood_on_either_risk_set_is_the_fitter(fitter):
    df = DF.assign(x=1e6 + 100 * DF.x)
    process = fitter.fit(df, formula="x + g", time_interactions={"g": "t"}, cause_formula="x").process_
    is_cox = isinstance(fitter, cpkit.MissingCauseCoxFitter)
    risk_set = WeightedRiskSet(process) if is_cox else SubdistributionRiskSet(process, 0).for_cause(1)
    coefficients, influence = PartialLikelihood(
        risk_set, 1, df[["x", "g"]], interactions=[([1], process.times)]
    ).solve()
    assert_allclose(
        [coefficients, influence.standard_errors()], [fitter.params_[2], fitter.standard_errors_[2]], rtol=1e-7
    )


@pytest.mark.parametrize(("x", "message"), [([1, 1, 1, 1], "constant"), ([4, 3, 2, 1], "do not converge")])
def test_a_partial_likelihood_without_a_maximum(x, message):
    with pytest.raises(ValueError, match=message):
        PartialLikelihood(WeightedRiskSet(TINY), 0, x).solve()


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_an_empty_risk_set_has_no_hazard(ties):
    martingale = Martingale(WeightedRiskSet(TINY), 1, risks=[1, 1, 0, 0], ties=ties)
    assert_allclose(martingale.hazard, [0, 1, 0])
    assert np.isfinite(martingale.cumulative_hazard()[1].variance()).all()
