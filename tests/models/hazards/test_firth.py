"""Firth's penalty: its estimates, and the limits that it gives an empty cell."""

import pickle

import numpy as np
import pytest
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose
from scipy import optimize

from cpkit import FineGrayFitter
from cpkit import MissingCauseCoxFitter as Cox
from tests.helpers.samples import cohort, split
from tests.helpers.sparse import trial
from tests.plain.regression import PartialLikelihood

LIMITS = ["exp(coef) lower 95%", "exp(coef) upper 95%"]


@pytest.mark.parametrize("fitter", [Cox, FineGrayFitter])
def test_no_case_against_fifty(fitter):
    """With one risk set, the penalty adds half a case to each arm. The exact upper limit is 0.077."""
    df = trial(0, 50, size=10_000)
    with pytest.warns(ConvergenceWarning, match="penalizer='firth'"):
        fitter().fit(df)
    fit = pickle.loads(pickle.dumps(fitter(penalizer="firth").fit(df)))
    row = fit.summary.iloc[0]
    assert row["exp(coef)"] == pytest.approx(0.5 / 50.5, rel=0.005)
    assert row["se(coef)"] == pytest.approx(np.sqrt(1 / 0.5 + 1 / 50.5), rel=0.02)
    assert 0.077 < row["exp(coef) upper 95%"] < 0.2 and row["p"] < 0.01
    assert 3 / 10_000 < fit.cif({"arm": 1}, 1).at(1).upper.item() < 10 / 10_000


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_against_a_plain_penalised_likelihood(ties):
    df = cohort(60, unknown=0)
    x = df[["x", "g"]].to_numpy(float)
    times = np.unique(df.time[df.event == 1])
    failing = (df.time.to_numpy() == times[:, None]) & (df.event == 1).to_numpy()
    counts = failing.sum(axis=1) if ties == "efron" else [1] * len(times)
    assert failing.sum(axis=1).max() > 1
    at_risk = df.time.to_numpy() >= times[:, None]
    plain = PartialLikelihood(1.0 * at_risk, 1.0 * failing, np.tile(x, (len(times), 1, 1)), counts)

    def modified_score(beta):  # by complex steps
        slopes = [np.linalg.det(plain.equations(beta + 1e-30j * step)[1]) for step in np.eye(2)]
        return plain.equations(beta)[0] + np.array([each.imag / each.real for each in slopes]) * 1e30 / 2

    fit = Cox(penalizer="firth", ties=ties).fit(df, formula="x + g")
    assert_allclose(fit.params_[1], optimize.fsolve(modified_score, np.zeros(2), xtol=1e-13), atol=1e-7)

    # The variance is no less than the inverse information, or than the sandwich, and meets one in each direction.
    table = fit.influence_.to_array()[:, :2]
    for other in (np.linalg.inv(plain.equations(fit.params_[1].to_numpy())[1]), table.T @ table):
        assert np.linalg.eigvalsh(fit.variance_matrix_.iloc[:2, :2] - other).min() > -1e-12
    parts = np.linalg.eigvals(table.T @ table @ plain.equations(fit.params_[1].to_numpy())[1])
    whole = np.linalg.eigvals(fit.variance_matrix_.iloc[:2, :2] @ plain.equations(fit.params_[1].to_numpy())[1])
    assert_allclose(np.sort(whole), np.sort(np.maximum(parts, 1)))


def test_one_failure_in_all_converges():
    df = trial(0, 1, size=20)
    assert Cox(penalizer="firth").fit(df).params_.item() == pytest.approx(np.log(0.5 / 1.5))


@pytest.mark.slow
def test_weights_and_split_rows():
    df = cohort(80)
    options = {"formula": "x + g", "entry_col": "entry", "time_interactions": {"x": "t"}}

    def fitted(frame, **more):
        return Cox(penalizer="firth", ties="breslow").fit(frame, **options, **more).summary[["coef", "se(coef)"]]

    counted = fitted(df, weights_col="count", weight_type="frequency")
    assert_allclose(fitted(df.loc[df.index.repeat(df["count"])]), counted, rtol=1e-5)
    assert_allclose(fitted(split(df), id_col="id"), fitted(df), rtol=1e-5)
    assert_allclose(fitted(df.assign(w=100 * df.w), weights_col="w"), fitted(df, weights_col="w"), rtol=1e-5)


def test_it_takes_no_lasso_and_no_other_name():
    with pytest.raises(ValueError, match="Leave out l1_ratio"):
        Cox(penalizer="firth", l1_ratio=0.5)
    with pytest.raises(ValueError, match="or 'firth'"):
        FineGrayFitter(penalizer="Frith")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fitter", [Cox, FineGrayFitter])
def test_an_arm_with_no_known_case_has_a_share_of_the_unknown(fitter):
    """Three causes are known 0, 12 and 8 times in the arm. The penalty adds half a failure to each."""
    df = trial(25, 70).astype({"event": float})
    df.loc[df.event == 1, "event"] = np.repeat([2, 3, np.nan, 1, 2, 3, np.nan], [12, 8, 5, 40, 10, 10, 10])
    fit = fitter(penalizer="firth").fit(df, cause_formula="arm")
    assert_allclose(fit.cause_probabilities_.loc[20], np.array([0.5, 12.5, 8.5]) / 21.5, rtol=1e-6)
    assert fit.cause_model_.summary.loc[(1, "arm"), "se(coef)"] > np.sqrt(1 / 0.5)
    row = fit.summary.loc[(1, "arm")]
    assert row["exp(coef)"] == pytest.approx((0.5 + 5 * 0.5 / 21.5) / (40.5 + 10 * 40.5 / 61.5), rel=0.04)
    assert 0.1 < row["exp(coef) upper 95%"] < 0.3
