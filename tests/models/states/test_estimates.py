"""The estimates and their variances: against R, the plain estimator, and the competing-risks fitters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cpkit
from cpkit.datasets import load_mgus2_progression, simulate_care
from cpkit.exceptions import collected_warnings
from cpkit.utils import split_follow_up
from tests.helpers.files import reference
from tests.helpers.samples import cohort
from tests.helpers.states import Z0, cox, crude, stays, tables
from tests.plain.derivative import log_weight_derivative, sandwich
from tests.plain.states import state_model

R = reference("states")
TIMES = [0.75, 1.5, 3]
N_CLINICS = 9
FORMULA = {"cause_formula": "stop + x"}


def mgus():
    df = load_mgus2_progression()
    df["progression"] -= 0.5 * (df.progression == df.time)
    return split_follow_up(
        df, "time", "event", moves={"malignancy": "progression"}, censored="alive", first_state="mgus"
    )


def returns():
    return pd.DataFrame({name: R["returns"][name] for name in ("id", "start", "stop", "state", "event", "x")})


@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore:The times are coarse")
@pytest.mark.parametrize(
    ("name", "make", "censored", "z0"),
    [("returns", returns, "censored", {"x": 0.5}), ("illness", mgus, "alive", {"age": 70, "mspike": 1.2})],
)
def test_they_equal_survfit_and_coxph(name, make, censored, z0):
    case = R[name]
    df = make()
    model = crude(df, censored=censored)
    table = pd.concat(model.probability(state).at(case["times"]) for state in case["states"])
    assert_allclose(table.estimate, case["estimate"], atol=1e-9)
    assert_allclose(table.se, case["se"], atol=1e-9)

    model = cox(df, censored=censored, formula=list(z0))
    terms = [(move, term) for move in case["moves"] for term in z0]
    assert_allclose(model.params_.loc[terms], case["coef"], rtol=1e-6)
    assert_allclose(np.ravel(model.variance_matrix_.loc[terms, terms]), case["covariance"], rtol=1e-5, atol=1e-12)
    model = cox(df, "breslow", censored=censored, formula=list(z0))
    table = pd.concat(model.probability(z0, state).at(case["times"]) for state in case["cox_states"])
    assert_allclose(table.estimate, case["cox_estimate"], atol=1e-7)


def test_with_returns_the_errors_from_one_state_equal_survfits():
    case = R["returns"]
    assert_allclose(tables(crude(returns()), case["times"], start_state="care").se, case["se_from_care"], atol=1e-9)


def test_they_equal_survfit_where_the_ill_state_often_empties():
    case = reference("estimators")["illness"]
    model = crude(pd.DataFrame(case["data"]).rename(columns={"to": "event"}))
    ill = model.probability("ill").at().estimate
    assert ((ill.shift() > 0) & (ill == 0)).any()
    table = tables(model, case["times"])
    assert_allclose(table.estimate, case["estimate"], atol=1e-10)
    assert_allclose(table.se, case["se"], atol=1e-9)


def test_a_case_worked_by_hand():
    # Of four in care, one leaves at 1. At 2 it returns, so "lost" empties, and one of the other three dies.
    rows = [(1, 0, 1, "care", "lost"), (1, 1, 2, "lost", "care"), (1, 2, 3, "care", "dead"), (2, 0, 2, "care", "dead")]
    rows += [(3, 0, 2.5, "care", "censored"), (4, 0, 4, "care", "censored")]
    model = crude(pd.DataFrame(rows, columns=["id", "start", "stop", "state", "event"]))
    table = tables(model, [1, 2, 3])
    assert_allclose(table.estimate, [3 / 4, 3 / 4, 3 / 8, 1 / 4, 0, 0, 0, 1 / 4, 5 / 8])
    assert_allclose(table.se.iloc[3:6], [np.sqrt(3 / 64), 0, 0])
    assert_allclose(model.probability("lost").integrate().at(4).estimate, 1 / 4)
    with pytest.warns(cpkit.exceptions.CpkitWarning, match="only one subject"):
        assert_allclose(model.probability("care", start_time=1, start_state="lost").integrate().at(3).estimate, 1)
    assert model.transitions_.to_numpy().tolist() == [[0, 1, 2, 2], [1, 0, 0, 0]]


def plain(df, **options):
    """The plain estimates under the cause model of `FORMULA`, and their derivatives in each clinic's log weight."""
    design = np.c_[np.ones(len(df)), df.stop, df.x]

    def estimator(factors):
        return state_model(df, design, df.w.to_numpy() * factors[df.clinic], TIMES, **options)

    return estimator(np.ones(N_CLINICS)), log_weight_derivative(estimator, np.ones(N_CLINICS))


def weighted(n, seed=0):
    df = stays(n, seed)
    return df.assign(w=np.random.default_rng(0).uniform(0.5, 1.5, len(df)), clinic=df.id % N_CLINICS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")
@pytest.mark.parametrize(("start", "state"), [(0, None), (0.5, None), (0.5, "lost")])
def test_the_crude_influence_is_the_derivative(start, state):
    df = weighted(40)
    model = crude(df, **FORMULA, weights_col="w", cluster_col="clinic")
    estimate, derivative = plain(df, start=start, state=state)
    curves = [model.probability(each, start_time=start, start_state=state) for each in model.states_]
    table = pd.concat(curve.at(TIMES) for curve in curves)
    assert_allclose(table.estimate, estimate, atol=1e-8)
    assert_allclose(table.se**2, np.diag(sandwich(derivative)), atol=1e-8)

    # A sum of two states has the joint variance.
    joint = sandwich(derivative[:, :3] + derivative[:, 6:9])
    assert_allclose((curves[0] + curves[2]).influence_at(TIMES).covariance(), joint, atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")
@pytest.mark.parametrize(("ties", "start", "state"), [("efron", 0, None), ("breslow", 0.5, "lost")])
def test_the_cox_influence_is_the_derivative(ties, start, state):
    df = weighted(80)
    df.loc[(df.state == "lost") & (df.event == "other"), "event"] = "aids"  # so that one move is never seen
    model = cox(df, ties, **FORMULA, formula="x", weights_col="w", cluster_col="clinic")
    options = {"X": df[["x"]].to_numpy(), "z0": np.array([0.5]), "ties": ties, "start": start, "state": state}
    estimate, derivative = plain(df, **options)
    covariance = sandwich(derivative)
    table = tables(model, TIMES, {"x": 0.5}, start_time=start, start_state=state)
    assert_allclose(np.r_[model.params_, table.estimate], estimate, atol=1e-7)
    assert_allclose(model.variance_matrix_, covariance[:5, :5], atol=1e-7)
    assert_allclose(table.se**2, np.diag(covariance)[5:], atol=1e-8)


@pytest.mark.slow
def test_groups_that_share_clusters_have_a_joint_variance():
    df = weighted(40).dropna()
    with collected_warnings():
        model = crude(df, group_col="arm", weights_col="w", cluster_col="clinic")
        found = (model.probability("lost", 1) - model.probability("lost", 0)).at(TIMES)
    (first, by_first), (second, by_second) = (plain(df, rows=df.arm.to_numpy() == k) for k in (0, 1))
    assert_allclose(found.estimate, (second - first)[3:6], atol=1e-10)
    assert_allclose(found.se**2, np.diag(sandwich(by_second - by_first))[3:6], atol=1e-10)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("start_time", [None, 0.3])
def test_with_one_move_they_are_the_competing_risks_fitters(start_time):
    df = cohort(200).assign(id=range(200))
    start = {"start_time": start_time}
    times = [0.5, 0.9]

    model = cpkit.MultiStateFitter().fit(df, id_col="id", entry_col="entry", group_col="g")
    competing = cpkit.GroupIncidenceFitter().fit(df, entry_col="entry", group_col="g")
    assert_allclose(model.probability(2, 1, **start).at(times), competing.cif(1, 2, **start).at(times), rtol=1e-7)
    bands = (curve.band("hall-wellner") for curve in (model.probability(2, 1, **start), competing.cif(1, 2, **start)))
    assert_allclose(*bands, rtol=1e-5)

    options = {"id_col": "id", "entry_col": "entry", "formula": "x + g", "strata": "site"}
    z0 = {"x": 0.5, "g": 1, "site": df.site[0]}
    model = cpkit.MultiStateCoxFitter().fit(df, **options)
    competing = cpkit.MissingCauseCoxFitter().fit(df, **options)
    assert_allclose(model.summary, competing.summary, rtol=1e-7)
    assert_allclose(model.probability(z0, 1, **start).at(times), competing.cif(z0, 1, **start).at(times), rtol=1e-7)
    assert_allclose(model.score_test().p_value, competing.score_test().p_value, rtol=1e-7)


def test_a_stratum_that_is_one_cluster_is_treated_as_for_competing_risks():
    df = cohort(400).assign(id=range(400), centre=np.arange(400) % 10)
    options = {"id_col": "id", "entry_col": "entry", "formula": "x", "strata": "centre", "cluster_col": "centre"}
    z0 = {"x": 1.5, "centre": 3}
    with collected_warnings():
        ours = cpkit.MultiStateCoxFitter().fit(df, **options).probability(z0, 1).at(0.9)
        assert_allclose(ours, cpkit.MissingCauseCoxFitter().fit(df, **options).cif(z0, 1).at(0.9), rtol=1e-7)


@pytest.mark.slow
def test_splitting_shuffling_and_inferring_the_states_change_nothing():
    df = simulate_care(150)
    middle = (df.start + df.stop) / 2
    halves = pd.concat([df.assign(stop=middle, event="censored"), df.assign(start=middle)]).sample(
        frac=1, random_state=0
    )
    assert crude(halves).transitions_.equals(crude(df).transitions_)
    assert_allclose(tables(crude(halves), TIMES), tables(crude(df), TIMES), rtol=1e-8)
    assert_allclose(tables(cox(halves), TIMES, Z0), tables(cox(df), TIMES, Z0), rtol=1e-7)
    assert cpkit.regression_table(cox(halves)).equals(cpkit.regression_table(cox(df)))

    unlabelled = halves.drop(columns="state").assign(event=halves.event.replace("care", "start"))
    assert_allclose(tables(crude(unlabelled, state_col=None), TIMES), tables(crude(df), TIMES), rtol=1e-8)


@pytest.mark.slow
def test_a_frequency_is_a_repeated_subject():
    df = simulate_care(120).assign(n=lambda d: 1 + d.id % 2)
    repeated = pd.concat([df, df[df.n == 2].assign(id=lambda d: -d.id)])
    options = {"weights_col": "n", "weight_type": "frequency"}
    assert_allclose(tables(crude(df, **options), TIMES), tables(crude(repeated), TIMES), rtol=1e-7)
    assert_allclose(cox(df, **options).summary, cox(repeated).summary, rtol=1e-6)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(4, 12))
def test_the_probabilities_sum_to_one_in_tiny_samples_where_states_empty(seed, n):
    df = stays(n, seed, unknown=0)
    times = np.unique(df.stop)
    with collected_warnings():
        for model, whose in [(crude(df), ()), (cox(df, formula="1"), (None,))]:
            curves = [model.probability(*whose, state) for state in model.states_]
            total = sum(curves[1:], curves[0]).at(times)
            assert_allclose(total.estimate, 1, atol=1e-9)
            assert_allclose(total.se, 0, atol=1e-5)


def test_a_state_that_is_left_at_once_keeps_its_digits():
    # Each stay out of care is so short that the state empties every time. With no censoring the errors are binomial.
    rng = np.random.default_rng(0)
    leaves, dies = np.sort(rng.random((2, 300)), axis=0)
    stops = np.c_[leaves, leaves + 1e-3 * (dies - leaves), dies]
    rows = {"id": np.repeat(range(300), 3), "start": np.c_[0 * dies, stops[:, :2]].ravel(), "stop": stops.ravel()}
    df = pd.DataFrame({**rows, "state": ["care", "lost", "care"] * 300, "event": ["lost", "care", "dead"] * 300})
    table = tables(crude(df, censored=[]), None)
    assert_allclose(table.se**2, table.estimate * (1 - table.estimate) / 300, atol=1e-13)


def test_an_extreme_profile_stays_in_range():
    model = cox(stays(150))
    with collected_warnings():
        table = tables(model, TIMES, {"x": 500, "arm": 1})
    assert np.isfinite(table).all(axis=None)
    assert_allclose(table.estimate.groupby("time").sum(), 1, atol=1e-8)
