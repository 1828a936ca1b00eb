"""Errors that say what to use, scikit-learn's protocol, and what the manual promises of pickles and joblib."""

import copy
import pickle
import warnings

import autograd.numpy as anp
import joblib
import numpy as np
import pytest
from autograd.scipy.special import logit
from lifelines import CoxPHFitter
from lifelines.calibration import survival_probability_calibration
from lifelines.plotting import loglogs_plot
from lifelines.statistics import survival_difference_at_fixed_point_in_time_test
from numpy.testing import assert_allclose

import cpkit
from cpkit import HorizonRegressionFitter, ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.exceptions import NotFittedError
from cpkit.resampling import run_all
from cpkit.statistics import gray_test
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, fit, make, numbers
from tests.helpers.samples import cohort, plain_cohort

DF = plain_cohort(120)
CURVES = ImputedAalenJohansenFitter().fit(DF.time, DF.event)

pytestmark = SMALL_SAMPLE


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_lifelines_habits_are_told_what_to_use(kind):
    model = fit(kind, DF)
    name = type(model).__name__
    for call, message in (
        (lambda: make(kind, penalizer=0.1), f"^{name} has no option 'penalizer'. No fit here is penalised"),
        (lambda: make(kind, strata=["g"]), "Give strata= to fit"),
        (lambda: model.predict_survival_function(DF, conditional_after=[1]), rf"^{name}\.predict.*Use start_time="),
        (lambda: survival_probability_calibration(model, DF, 1), "cpkit.validate"),
        (lambda: survival_difference_at_fixed_point_in_time_test(1, model, model), "subtract"),
        (lambda: loglogs_plot(model), "check_assumptions"),
        (model.wald_test, rf"^{name}\.wald_test\(\) missing"),
        (lambda: model.equal_effects_test(term="x"), rf"^{name}\.equal_effects_test has no option"),
    ):
        with pytest.raises((TypeError, AttributeError), match=message):
            call()


def test_lifelines_functions_of_one_curve():
    with pytest.raises(AttributeError, match="subtract"):
        survival_difference_at_fixed_point_in_time_test(1, CURVES, CURVES)
    with np.errstate(all="ignore"):
        marks = loglogs_plot(CURVES, show_censors=True).lines[0]
    survival = CURVES.survival_function_at_times(np.exp(marks.get_xdata()))
    assert_allclose(np.exp(-np.exp(marks.get_ydata())), survival)


def test_a_dollar_in_a_label_is_shown_in_the_legend():
    model = ImputedAalenJohansenFitter(label="$5_ or $10").fit(DF.time, DF.event)
    ax = model.plot(ci_legend=True, ci_only_lines=True, at_risk_counts=True)
    ax.figure.canvas.draw()
    assert [text.get_text()[:12] for text in ax.get_legend().texts] == [r"\$5_ or \$10"] * 3


def test_deviance_residuals_are_lifelines():
    df = plain_cohort(80, tied=False, unknown=0)
    one = df.assign(event=df.event == 1)
    with warnings.catch_warnings():  # lifelines sets a filter
        theirs = CoxPHFitter().fit(one, "time", "event").compute_residuals(one, "deviance").deviance
    assert_allclose(fit("cox", df).compute_residuals(df, "deviance", 1).deviance, theirs.loc[df.index], atol=1e-4)


@pytest.mark.parametrize("kind", REGRESSIONS[:2])
def test_deviance_residuals_of_shared_failures(kind):
    model = fit(kind, DF)
    deviance, martingale = (model.compute_residuals(DF, name, 2).squeeze() for name in ("deviance", "martingale"))
    share = model.process_.share(1)
    log_ratio = np.log(np.where(share > 0, share, 1) / np.where(share > 0, share - martingale, 1))
    assert_allclose(deviance, np.sign(martingale) * np.sqrt(2 * (share * log_ratio - martingale)), atol=1e-7)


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


def test_iterators_serve_as_options():
    df, labels = DF.fillna(9), {9: "unknown"}
    assert (
        gray_test(df.time, df.g, df.event, 1, unknown=iter([9])).p_value
        == gray_test(DF.time, DF.g, DF.event, 1).p_value
    )
    assert cpkit.read_process(df, unknown=iter([9]), strata=iter("g"))[0].strata == [0, 1]
    assert_allclose(CURVES.cif(1).at(t / 2 for t in (1, 2)), CURVES.cif(1).at([0.5, 1]))
    options = {"unknown": labels.keys(), "formula": {1: iter("x"), 2: iter("xg")}}
    assert cpkit.bootstrap(MissingCauseCoxFitter(), df, n_bootstrap=2, **options).replicates.shape == (2, 3)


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


def test_nor_does_one_of_adjusted_groups_or_of_knots_from_a_frame():
    df = cohort(120).rename(index="patient-{}".format)
    groups = cpkit.GroupIncidenceFitter(adjustment="weighting").fit(df, group_col="g", formula="x")
    stored = pickle.dumps([groups, cpkit.IntervalCensoredSieveFitter(knots=df.time.iloc[:2])])
    assert b"patient-" not in stored and groups.propensities_.index.equals(df.index)
    assert_allclose(pickle.loads(stored)[0].propensities_, groups.propensities_)


@pytest.mark.parametrize("function", [anp.log, anp.sqrt, logit])
def test_a_transformed_integral_can_be_pickled(function):
    curve = CURVES.cif(1).integrate().apply(function)
    assert_allclose(pickle.loads(pickle.dumps(curve)).at(1.0), curve.at(1.0))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_joblibs_other_backends(backend):
    options, before = {"formula": "I(x**2) + C(g)", "n_bootstrap": 4}, list(warnings.filters)
    with joblib.parallel_config(backend=backend):
        result = cpkit.bootstrap(MissingCauseCoxFitter(), DF, n_jobs=2, **options)
    assert warnings.filters == before
    assert_allclose(result.replicates, cpkit.bootstrap(MissingCauseCoxFitter(), DF, **options).replicates)


def test_a_filter_that_a_thread_leaves_is_undone():
    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        run_all(warnings.simplefilter, ["ignore", "always"], "", 2, False)
    assert warnings.filters == before
