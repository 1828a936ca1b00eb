"""The regression fitters, as a lifelines user treats them."""

import lifelines
import numpy as np
import pytest
from lifelines.calibration import survival_probability_calibration
from lifelines.plotting import loglogs_plot
from lifelines.statistics import proportional_hazard_test, survival_difference_at_fixed_point_in_time_test
from lifelines.utils import k_fold_cross_validation

from cpkit import HorizonRegressionFitter, IntervalCensoredSieveFitter, MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, OwnCox, fit, make, with_lower
from tests.helpers.samples import cohort, plain_cohort

DF = plain_cohort(200).assign(event=lambda d: d.event.mask(d.time > 1.2, 0))

each_fitter = pytest.mark.parametrize("kind", REGRESSIONS)


@each_fitter
def test_every_inherited_member_answers_or_says_what_to_use(kind):
    model = fit(kind, DF, make(kind, label="trial"))
    arguments = (with_lower(DF), "lower", "time") if kind == "sieve" else (DF,)
    checks = {
        "label": lambda: model.label == "trial",
        "fit": lambda: make(kind).fit(*arguments).params_.equals(model.params_),
        "fit_right_censoring": lambda: make(kind).fit_right_censoring(*arguments).params_.equals(model.params_),
        "AIC_partial_": lambda: model.AIC_partial_ == 2 * 4 - 2 * model.log_likelihood_,
        "compute_residuals": lambda: model.compute_residuals(DF, "martingale").shape == (200, 2),
        "plot_covariate_groups": lambda: len(model.plot_covariate_groups("g", [0, 1], cause=1).lines) == 2,
    }
    bases = [base for base in type(model).__mro__ if base.__module__.startswith("lifelines")]
    assert lifelines.fitters.RegressionFitter in bases
    for name in {name for base in bases for name in vars(base) if not name.startswith("_")}:
        if (kind, name) == ("sieve", "compute_residuals"):
            with pytest.raises(NotImplementedError, match="check_cause_model"):
                checks[name]()
        else:
            assert checks[name](), name


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", REGRESSIONS[:2])
@pytest.mark.parametrize("method", ["log_likelihood", "concordance_index"])
def test_cross_validation_prefers_the_true_model(kind, method):
    df = plain_cohort(900)
    options = {"k": 3, "scoring_method": method, "seed": 0}
    useful, useless = (
        k_fold_cross_validation(
            make(kind), df, "time", "event", fitter_kwargs={"formula": formula, "cause_formula": "time"}, **options
        )
        for formula in ("x", "g")
    )
    assert np.mean(useful) > np.mean(useless)


@pytest.mark.parametrize("kind", REGRESSIONS[:2])
def test_lifelines_own_proportional_hazard_test_is_refused(kind):
    with pytest.raises(TypeError, match="check_assumptions"):
        proportional_hazard_test(fit(kind, DF), DF)


SMALL = plain_cohort(120)


@SMALL_SAMPLE
@pytest.mark.parametrize("kind", REGRESSIONS)
def test_lifelines_habits_are_told_what_to_use(kind):
    model = fit(kind, SMALL)
    name = type(model).__name__
    for call, message in (
        (lambda: IntervalCensoredSieveFitter(penalizer=0.1), "has no option 'penalizer'. .* Leave it out"),
        (lambda: make(kind, strata=["g"]), "Give strata= to fit"),
        (lambda: model.predict_survival_function(SMALL, conditional_after=[1]), rf"^{name}\.predict.*Use start_time="),
        (lambda: survival_probability_calibration(model, SMALL, 1), "cpkit.validate"),
        (lambda: survival_difference_at_fixed_point_in_time_test(1, model, model), "subtract"),
        (lambda: loglogs_plot(model), "check_assumptions"),
        (model.wald_test, rf"^{name}\.wald_test\(\) missing"),
        (lambda: model.equal_effects_test(term="x"), rf"^{name}\.equal_effects_test has no option"),
    ):
        with pytest.raises((TypeError, AttributeError), match=message):
            call()


COHORT = cohort(150).assign(**{name: lambda d, n=name: (5 * d[n]).round() for name in ("time", "entry", "closing")})


def test_cross_validation_without_the_outcome_warns():
    with pytest.warns(CpkitWarning, match="Give it event_col"):
        k_fold_cross_validation(MissingCauseCoxFitter(), COHORT[["time", "event", "x"]].dropna(), "time", k=2, seed=0)


@pytest.mark.parametrize("fitter", [HorizonRegressionFitter(horizon=1), OwnCox()], ids=["horizon", "own"])
def test_a_model_without_curves_says_what_to_use(fitter):
    model = fitter.fit(DF)
    for method, instead in [(model.compute_residuals, "influence_"), (model.plot_covariate_groups, "plot_effect")]:
        with pytest.raises(NotImplementedError, match=instead):
            method(DF, "g")


@each_fitter
def test_start_and_stop_columns_are_told_their_names_here(kind):
    for option in ("start_col", "stop_col"):
        with pytest.raises(TypeError, match="the stop as duration_col"):
            fit(kind, DF, **{option: "time"})
    with pytest.raises(TypeError, match=r"'status_col'\. Its options"):
        fit(kind, DF, status_col="event")
    with pytest.raises(TypeError, match="Did you mean 'weights_col'"):
        fit(kind, DF, weight_col="x")
