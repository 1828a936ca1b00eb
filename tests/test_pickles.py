"""What a pickle leaves out, and curves that must survive one."""

import pickle

import autograd.numpy as anp
import pytest
from autograd.scipy.special import logit
from numpy.testing import assert_allclose

import cpkit
from cpkit import ImputedAalenJohansenFitter
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, fit
from tests.helpers.samples import cohort, plain_cohort

DF = plain_cohort(120)
CURVES = ImputedAalenJohansenFitter().fit(DF.time, DF.event)


@SMALL_SAMPLE
@pytest.mark.parametrize("kind", [*REGRESSIONS, "aalen-johansen"])
def test_a_pickle_holds_no_index(kind):
    df = cohort(120).rename(index="patient-{}".format)
    if kind == "aalen-johansen":
        columns = {"entry": df.entry, "weights": df.w, "clusters": df.clinic, "eligible": df.traced}
        model = ImputedAalenJohansenFitter().fit(df.time, df.event, timeline=df.time, auxiliary=df[["a"]], **columns)
    else:
        df = df.assign(g=df.g.astype("category"), event=df.event.fillna(9))
        model = fit(
            kind, df, formula="scale(x) + I(g == 1)", cause_formula="center(a)", unknown=df.event[df.event == 9][:1]
        )
    assert b"patient-" not in pickle.dumps([model, model.cif(cause=1), model.check_cause_model(n_draws=10)])


@SMALL_SAMPLE
def test_nor_does_one_of_adjusted_groups_or_of_knots_from_a_frame():
    df = cohort(120).rename(index="patient-{}".format)
    groups = cpkit.GroupIncidenceFitter(adjustment="weighting").fit(df, group_col="g", formula="x")
    stored = pickle.dumps([groups, cpkit.IntervalCensoredSieveFitter(knots=df.time.iloc[:2])])
    assert b"patient-" not in stored and groups.propensities_.index.equals(df.index)
    assert_allclose(pickle.loads(stored)[0].propensities_, groups.propensities_)


@SMALL_SAMPLE
@pytest.mark.parametrize("function", [anp.log, anp.sqrt, logit])
def test_a_transformed_integral_can_be_pickled(function):
    curve = CURVES.cif(1).integrate().apply(function)
    assert_allclose(pickle.loads(pickle.dumps(curve)).at(1.0), curve.at(1.0))
