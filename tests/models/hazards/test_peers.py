"""With every cause known, the regressions are the classical ones of lifelines and R."""

import numpy as np
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.datasets import load_mgus2
from tests.helpers.files import reference
from tests.helpers.samples import cohort

R = reference("regression")
MAN, TIMES = {"age": 70, "sex": "M", "mspike": 1.2}, [24, 120, 240]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("options", [{}, {"strata": "site"}, {"entry_col": "entry"}])
def test_coefficients_equal_lifelines(options):
    df = cohort(200, n_causes=3, unknown=0)
    model = MissingCauseCoxFitter().fit(df, formula="x + g", robust=False, **options)
    for cause in model.causes_:
        theirs = CoxPHFitter().fit(
            df.assign(event=df.event == cause),
            "time",
            "event",
            formula="x + g",
            fit_options={"precision": 1e-12, "r_precision": 1e-15},
            **options,
        )
        assert_allclose(model.params_[cause], theirs.params_, atol=1e-6)
        assert_allclose(model.standard_errors_[cause], theirs.standard_errors_, rtol=1e-5)
    assert list(model.summary.columns) == [*theirs.summary.columns, "df", "crit lower", "crit upper"]
    assert list(model.confidence_intervals_.columns) == list(theirs.confidence_intervals_.columns)


def test_scores_and_partial_hazards_equal_lifelines():
    df = cohort(120, n_causes=1, unknown=0)[["time", "event", "x", "g"]]
    model, theirs = MissingCauseCoxFitter().fit(df[:80]), CoxPHFitter().fit(df[:80], "time", "event")
    assert_allclose(model.predict_partial_hazard(df, cause=1), theirs.predict_partial_hazard(df), rtol=1e-4)
    assert model.AIC_partial_ == pytest.approx(theirs.AIC_partial_)
    for method in ("log_likelihood", "concordance_index"):
        assert model.score(df[80:], method) == pytest.approx(theirs.score(df[80:], method), rel=1e-5)


def test_cox_equals_r():
    df = load_mgus2()
    model, plain = MissingCauseCoxFitter().fit(df), MissingCauseCoxFitter().fit(df, robust=False)
    first = MissingCauseCoxFitter().fit(df, censored=[0, 2])
    kinds = ("martingale", "score", "delta_beta", "schoenfeld", "scaled_schoenfeld")
    residuals = {kind: model.compute_residuals(df, kind, cause=1).iloc[:, 0] for kind in kinds}
    ours = {
        "cox_coef": model.params_[1],
        "cox_robust_se": model.standard_errors_[1],
        "cox_se": plain.standard_errors_[1],
        "cox_log_likelihood": first.log_likelihood_,
        "cox_score_test": plain.score_test(cause=1).test_statistic,
        "cox_concordance": model.score(df, "concordance_index", cause=1),
        "cox_martingale": residuals["martingale"][49:59],
        "cox_score_residuals": residuals["score"][49:59],
        "cox_dfbeta": residuals["delta_beta"][49:59],
        "cox_schoenfeld": residuals["schoenfeld"].iloc[:10],
        "cox_scaled_schoenfeld": residuals["scaled_schoenfeld"].iloc[:10],
        "cox_incidence": MissingCauseCoxFitter(ties="breslow").fit(df).cif(MAN, 1).at(TIMES).estimate,
    }
    for name, values in ours.items():
        assert_allclose(np.ravel(values), R[name], rtol=1e-5, err_msg=name)


def test_fine_gray_equals_r():
    model = FineGrayFitter().fit(load_mgus2(), event_of_interest=1, censoring_formula="1")
    assert_allclose(model.params_, R["fine_gray_coef"], rtol=1e-7)
    assert_allclose(model.cif(MAN).at(TIMES).estimate, R["fine_gray_incidence"], rtol=1e-7)
    # The paper's variance takes the censoring distribution's influence from its Nelson–Aalen estimate; ours is exact.
    assert_allclose(model.standard_errors_, R["fine_gray_se"], rtol=2e-3)
