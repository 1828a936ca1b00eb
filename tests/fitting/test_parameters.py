"""A fitter's settings, by scikit-learn's protocol."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpkit
from cpkit import HorizonRegressionFitter, ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.exceptions import NotFittedError
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, fit, make, numbers
from tests.helpers.samples import plain_cohort

DF = plain_cohort(120)

pytestmark = SMALL_SAMPLE


class Mine(cpkit.EstimatingFitter):
    def __init__(self, power=1, **settings):
        super().__init__(**settings)
        self.power = power


@pytest.mark.parametrize(
    "fitter",
    [
        *(make(kind, alpha=0.1, label="A") for kind in REGRESSIONS),
        cpkit.IntervalCensoredSieveFitter(knots=[0.5, 1.0], odds_rate={1: 0.0, 2: 1.0}),
        ImputedAalenJohansenFitter(n_imputations=5, random_state=np.random.default_rng(0)),
        HorizonRegressionFitter(horizon=1.5, link="log"),
        Mine(2, method="ipw"),
    ],
    ids=lambda fitter: type(fitter).__name__,
)
def test_a_fitter_can_be_cloned_as_scikit_learn_does(fitter):
    params = copy.deepcopy(fitter.get_params(deep=False))
    clone = type(fitter)(**params)
    assert all(value is params[name] for name, value in clone.get_params(deep=False).items())
    assert repr({**vars(clone), "random_state": 0}) == repr({**vars(fitter), "random_state": 0})
    assert clone.set_params(alpha=0.2) is clone and clone.get_params() == params | {"alpha": 0.2}


def test_setting_parameters_checks_them_and_discards_the_fit():
    model = fit("cox", DF)
    with pytest.raises(ValueError, match="ties must be"):
        model.set_params(ties="exact")
    assert_allclose(numbers(model), numbers(fit("cox", DF)))
    with pytest.raises(NotFittedError):
        model.set_params(ties="breslow").cif()
    assert_allclose(numbers(model.fit(DF)), numbers(MissingCauseCoxFitter(ties="breslow").fit(DF)))


def test_a_new_outcome_at_a_horizon_has_its_own_link():
    assert HorizonRegressionFitter(horizon=1).set_params(outcome="time-lost").link == "identity"
