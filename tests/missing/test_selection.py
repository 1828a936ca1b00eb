"""The terms that a cause model gains, and the check and the warning of those that it lacks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import cpkit
from cpkit import FineGrayFitter, GroupIncidenceFitter, ImputedAalenJohansenFitter, statistics
from cpkit import MissingCauseCoxFitter as Cox
from cpkit.exceptions import CpkitWarning, SeparationWarning, collected_warnings
from cpkit.missing.score_tests import ScoreTests
from tests.helpers.regressions import TIMES, Plain
from tests.helpers.samples import Z0, cohort
from tests.plain import first_stage
from tests.plain.derivative import log_weight_derivative

LINEAR = "time + log(time) + x + arm"
FAULTS = {  # what each adds to the log hazard of cause 2, and the term that mends it
    "U-shape": (lambda d: 0.5 * np.minimum(d.x**2, 6), "bend(x)"),
    "S-shape": (lambda d: 2 * np.sin(1.5 * d.x), "bends(x)"),
    "product": (lambda d: 1.2 * d.x * d.arm, "x:arm"),
}


def race(fault=None, n=3000, seed=0, shapes=(1, 1)):
    """A cohort whose cause 1 has proportional hazards; and a copy with causes hidden, more often at high x."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"x": rng.normal(size=n), "arm": rng.integers(2, size=n)})
    other = rng.exponential(5 * np.exp(-(FAULTS[fault][0](df) if fault else 0.0)), n) ** (1 / np.take(shapes, df.arm))
    times = np.array([rng.uniform(0, 4, n), rng.exponential(3 * np.exp(-0.5 * df.x)), other])
    df = df.assign(time=times.min(axis=0), event=times.argmin(axis=0))
    return df, df.assign(event=df.event.mask((df.event > 0) & (rng.random(n) < expit(df.x - 0.6))))


def tangled(n=900):
    """Three causes that hang on a bend and on a product with a category, with a column for every option."""
    df, rng = cohort(n, 3, unknown=0), np.random.default_rng(1)
    odds = np.array([df.x**2 - 1, 2 * df.x * (df.region == 1), np.zeros(n)])
    causes = (1.0 + (odds + rng.gumbel(size=odds.shape)).argmax(axis=0)) * (df.event > 0)
    hidden = (causes > 0) & (rng.random(n) < expit(df.x - 0.6))
    return df.assign(event=causes.mask(hidden), region=df.region.map({0: "east", 1: "north", 2: "west"}))


def added(fit):
    return fit._cohort.first_stage.added_terms


def gaps(fit, right):
    """How far a fit's coefficients are from those with every cause known, in the noise of hiding the causes."""
    return abs(fit.params_ - right.params_) / np.sqrt(abs(fit.standard_errors_**2 - right.standard_errors_**2))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_the_other_cause_is_mended(fault):
    full, hidden = race(fault, 24_000)
    right, ours, linear = Cox().fit(full), Cox().fit(hidden), Cox().fit(hidden, cause_model="linear")
    assert {FAULTS[fault][1], FAULTS[fault][1].replace("bend(", "bends(")} & set(added(ours))
    assert gaps(ours, right).max() < 3 < gaps(linear, right).max()


@pytest.mark.slow
def test_a_trend_in_the_other_cause_does_not_fail_the_test_of_a_proportional_one():
    hidden = race(n=20_000, shapes=(1.6, 0.6))[1]
    ours, linear = (Cox().fit(hidden, cause_model=name) for name in ("auto", "linear"))
    assert "arm:log(time)" in added(ours)
    right, wrong = (fit.check_assumptions(hidden, advice=False).overall.p[1] for fit in (ours, linear))
    assert wrong < 0.001 < 0.05 < right


@pytest.mark.slow
def test_a_group_that_modifies_a_confounder():
    full, hidden = race("product", 12_000)
    fits = [
        GroupIncidenceFitter(adjustment="weighting").fit(df, group_col="arm", formula="x", cause_model=name)
        for df, name in ((full, "auto"), (hidden, "auto"), (hidden, "linear"))
    ]
    right, ours, linear = (fit.contrast(1, 1).at(2).estimate.item() for fit in fits)
    assert "x:arm" in added(fits[1]) and abs(ours - right) < 0.015 < abs(linear - right)


@pytest.mark.slow
def test_validation_may_gain_the_fitters_covariates():
    rng, n = np.random.default_rng(0), 12_000
    age, marker = rng.normal(size=(2, n))
    times = [rng.uniform(2, 12, n), *rng.exponential(np.exp([2.8 - 0.2 * age - 0.7 * marker, 2.5 - 0.9 * age]))]
    full = pd.DataFrame({"time": np.min(times, 0), "event": np.argmin(times, 0), "age": age, "marker": marker})
    hidden = full.assign(event=full.event.mask((full.event > 0) & (rng.random(n) < expit(age - 1.2))))
    model, at = Cox().fit(full), {"times": 5, "cause": 1}
    results = [cpkit.validate(model, df, **at) for df in (full, hidden)]
    results.append(cpkit.validate(model, hidden, cause_model="linear", **at))
    results.append(cpkit.validate(Cox(), hidden, cv=2, **at))
    right, ours, linear, crossed = (each.summary.estimate["model", 5, "observed/expected"] for each in results)
    assert max(abs(ours - right), abs(crossed - right)) < 0.025 < abs(linear - right)

    # A stored result fits its cause model again, and must choose the same terms.
    stored = pickle.loads(pickle.dumps(results[1]))
    assert stored._data.cohort(0).header == results[1]._header and "added to the cause model" in repr(stored)


@pytest.mark.slow
def test_validation_follows_its_fitters_unless_it_is_told_otherwise():
    hidden = race("U-shape", 1000)[1]
    fits = {name: Cox().fit(hidden, cause_model=name) for name in ("auto", "linear", "flexible")}

    def used(names, **options):
        result = cpkit.validate({name: fits[name] for name in names}, hidden, times=1, cause=1, **options)
        return result._data.sample.options.cause_model

    with collected_warnings():
        assert [used([name]) for name in fits] == list(fits)
        assert used(["linear", "flexible"]) == used(["linear"], cause_model="auto") == "auto"
        assert used(["flexible"], cause_formula="time") == "auto"


@pytest.mark.slow
def test_each_group_chooses_its_own_terms_and_the_tests_name_them():
    bent, plain = race("U-shape", 2000)[1], race(None, 2000)[1]
    df = pd.concat([bent.assign(arm="a"), plain.assign(arm="b")], ignore_index=True)
    groups = GroupIncidenceFitter().fit(df, group_col="arm", auxiliary="x")
    alone = ImputedAalenJohansenFitter().fit(bent.time, bent.event, auxiliary=bent.x)
    assert_allclose(groups.cif("a", 1).at(TIMES), alone.cif(1).at(TIMES), rtol=1e-7)
    for test in (statistics.gray_test, statistics.pepe_test):
        assert "(x) in group a" in test(df.time, df.arm, df.event, 1, auxiliary=df.x).to_ascii()
    check = GroupIncidenceFitter().fit(df, group_col="arm", auxiliary="x", cause_model="linear").check_cause_model()
    assert check.by_term.index[0][0] == "a" and check.by_term.p.iloc[0] == pytest.approx(check.p_value)


def test_summaries_name_what_was_added_on_the_users_scale(capsys):
    hidden = race("product")[1].assign(x=lambda df: 60 + 10 * df.x)
    ours = Cox().fit(hidden)
    spelt_out = Cox().fit(hidden, cause_formula=" + ".join([LINEAR, *added(ours)]))
    assert_allclose(ours.summary, spelt_out.summary, rtol=1e-6)
    assert_allclose(*(fit.cause_model_.summary.loc[1].loc["x:arm"] for fit in (ours, spelt_out)), rtol=1e-6)
    assert ours.score(hidden[:500]) == pytest.approx(spelt_out.score(hidden[:500]))
    ours.print_summary()
    assert "added to the cause model = x:arm" in capsys.readouterr().out


@pytest.mark.slow
def test_a_right_model_is_kept_in_most_samples():
    assert np.mean([not added(Cox().fit(race(n=500, seed=seed)[1])) for seed in range(40)]) > 0.6


@pytest.mark.slow
def test_a_small_sample_gains_a_bend_that_is_not_significant_only_if_the_unknown_lie_to_one_side(monkeypatch):
    def share_bent(frames):
        return np.mean([any("bend(x)" in term or "bends(x)" in term for term in added(Cox().fit(df))) for df in frames])

    pairs = [race("U-shape", n=150, seed=seed) for seed in range(12)]
    to_one_side = [df for _, df in pairs]
    anywhere = [full.assign(event=full.event.mask((full.event > 0) & (full.index % 5 < 2))) for full, _ in pairs]
    with collected_warnings():
        with_rule = share_bent(to_one_side), share_bent(anywhere)
        monkeypatch.setattr("cpkit.missing.selection.FAILURES_TO_CONFIRM_BEND", 0)
        by_test_alone = share_bent(to_one_side), share_bent(anywhere)
    assert with_rule[0] > by_test_alone[0] + 0.2
    assert with_rule[1] < by_test_alone[1] + 0.1


def test_a_bends_extrapolation_is_the_move_of_a_straight_line_over_the_bends_z():
    model = Cox().fit(race(n=300)[1], cause_model="linear")._cohort.first_stage.cause_model
    pool = model.candidates()
    (x,) = (predictor for predictor in pool.predictors if predictor.source.name == "x")
    line, bend, _ = x.columns(pool.values(x))
    narrow, wide = np.vstack([line**0, line]).T, np.vstack([line**0, line, bend]).T
    known = pool.known > 0

    # Fill in an outcome by least squares, with and without the bend, and fit a line through all the failures.
    y = np.random.default_rng(0).normal(size=len(known))
    fits = [np.linalg.lstsq(design[known], y[known], rcond=None)[0] for design in (narrow, wide)]
    move = np.where(known, 0.0, wide @ fits[1] - narrow @ fits[0])
    z = fits[1][2] / np.sqrt(np.linalg.inv(wide[known].T @ wide[known])[2, 2])
    assert_allclose(
        np.linalg.norm(narrow @ np.linalg.lstsq(narrow, move, rcond=None)[0]), abs(z) * pool.extrapolation(x)
    )


def test_a_term_is_left_out_if_it_could_not_matter_but_few_unknown_can_matter():
    full = race("U-shape", 4000)[0]
    failed = full.event > 0
    anywhere = full.assign(event=full.event.mask(failed & (full.index % 100 == 0)))
    assert not added(Cox().fit(anywhere))
    assert Cox().fit(anywhere, cause_formula=LINEAR).check_cause_model(n_draws=50).p_value < 0.001  # with no warning
    at_the_top = full.assign(event=full.event.mask(failed & (full.x > 1.8) & (full.index % 3 > 0)))
    assert at_the_top.event.isna().sum() < 0.05 * failed.sum() and added(Cox().fit(at_the_top))


@pytest.mark.parametrize("cause_model", ["auto", "flexible"])
def test_the_choice_ignores_order_units_and_labels(cause_model):
    df, options = tangled(), {"formula": "x + region + g", "auxiliary": "a", "cause_model": cause_model}
    fit = Cox().fit(df, **options)
    other = df.assign(
        time=df.time * 365,
        x=1950 - 12 * df.x,
        a=df.a / 1000,
        g=df.g.map({0: "yes", 1: "no"}),
        region=df.region.replace("east", "zone"),
        event=df.event.replace({1: 3, 3: 1}),
    )
    changed = Cox().fit(other.sample(frac=1, random_state=0), **options)
    assert "x:region" in added(fit) and added(changed) == added(fit)
    assert_allclose(changed.cause_probabilities_.sort_index()[[3, 2, 1]], fit.cause_probabilities_, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("cause_model", ["auto", "flexible"])
def test_the_choice_counts_frequencies_and_ignores_clusters_offsets_and_the_scale_of_weights(cause_model):
    df, options = tangled(500), {"formula": "x + region", "strata": "site", "cause_model": cause_model}
    counted = Cox().fit(df, weights_col="count", weight_type="frequency", **options)
    assert_allclose(counted.summary, Cox().fit(df.loc[df.index.repeat(df["count"])], **options).summary, rtol=1e-6)
    weighted = [Cox().fit(df.assign(w=df.w * scale), weights_col="w", **options) for scale in (1e-3, 1e3)]
    assert_allclose(weighted[0].summary, weighted[1].summary, rtol=1e-6)
    others = [Cox().fit(df, **options, **more) for more in ({}, {"cluster_col": "clinic"}, {"cause_offset": {1: 3}})]
    assert added(others[0]) == added(others[1]) == added(others[2]) != []


def test_of_many_products_the_one_that_is_needed_is_found():
    hidden = race("product")[1]
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(hidden), 12))).add_prefix("z")
    assert "x:arm" in added(Cox().fit(noise.join(hidden)))


@pytest.mark.slow
def test_a_model_that_needs_many_terms_gains_them_all():
    rng, df = np.random.default_rng(0), race(n=8000)[1]
    z = pd.DataFrame(rng.normal(size=(len(df), 5))).add_prefix("z")
    odds = 0.2 * (z.sum(axis=1) ** 2 - (z**2).sum(axis=1))
    df["event"] = df.event.mask(df.event > 0, 1 + (rng.logistic(size=len(df)) < odds))
    assert {f"z{i}:z{j}" for j in range(5) for i in range(j)} <= set(added(Cox().fit(df.join(z))))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("fitter", [Cox(), Cox(method="aipw"), FineGrayFitter()], ids=["mpple", "aipw", "fine-gray"])
def test_the_variance_is_the_weight_derivative_with_the_terms_and_knots_held(fitter):
    df, options = cohort(130), {"weights_col": "w", "cluster_col": "clinic"}
    with collected_warnings():  # so few rows at so few times
        model = fitter.fit(df, formula="x + g", cause_model="flexible", **options)
    assert {"bend(x)", "x:g"} <= set(added(model))

    # The same terms, with each bend made of truncated powers.
    columns = {"x": df.x, "g": df.g, "log(time)": np.log(df.time)}
    plain = Plain(df, fitter, options)
    plain.design = linear = np.column_stack([np.ones(len(df)), df.time, *columns.values()])
    failures = df.event != 0
    for term in model._cohort.first_stage.cause_model.added_terms:
        values = columns[term[0][0].source.name]
        if len(term) == 2:
            column = values * columns[term[1][0].source.name]
        else:
            number, weights = term[0][0], df.w[failures]
            mean = np.average(values[failures], weights=weights)
            knots = mean + number.source.unit * (number.low + number.span * np.array([0, number.knots[0], 1]))
            first, middle, last = np.maximum(values.to_numpy() - knots[:, None], 0) ** 3
            column = (first - last) / (knots[2] - knots[0]) - (middle - last) / (knots[2] - knots[1])
        plain.design = np.column_stack([plain.design, column])
    plain.missingness_design = linear

    by_clinic = log_weight_derivative(lambda factors: plain.estimates(plain.weights * factors[df.clinic]), np.ones(15))
    size = len(model.params_)
    assert_allclose(model.params_, plain.estimates(plain.weights)[:size], rtol=1e-6)
    assert_allclose(model.standard_errors_**2, (by_clinic**2).sum(axis=0)[:size], rtol=1e-6)
    with collected_warnings():
        lost = model.cif(Z0, 1).integrate().at(TIMES)
    assert_allclose(lost.se**2, (by_clinic**2).sum(axis=0)[-len(TIMES) :], rtol=1e-6, atol=1e-14)


def test_a_score_statistic_is_the_textbooks():
    df = tangled()
    model = Cox().fit(df, formula="x + g", cause_model="linear")._cohort.first_stage.cause_model
    tests = {test.candidate.name: test for test in ScoreTests(model, model.candidates()).of_all()}
    known = df[df.event > 0]
    design = np.column_stack([np.ones(len(known)), known.time, np.log(known.time), known.x, known.g, known.x * known.g])
    observed = 1.0 * (known.event.to_numpy()[:, None] == [1, 2, 3])
    p = first_stage.class_probabilities(design[:, :-1], observed, np.ones(len(known)))[:, 1:]
    score = ((observed[:, 1:] - p).T @ design).ravel()
    information = np.einsum("ijk,ia,ib->jakb", p[:, :, None] * (np.eye(2) - p[:, None]), design, design)
    assert tests["x:g"].statistic == pytest.approx(score @ np.linalg.solve(information.reshape(12, 12), score))
    assert tests["x:g"].size == 2


@pytest.mark.parametrize("option", ["strata", "misclassification", "candidates"])
def test_a_score_statistic_is_near_the_wald_statistic_of_the_larger_model(option):
    df, rng = race(n=4000)[1].assign(site=lambda df: df.index % 25), np.random.default_rng(1)
    if option == "candidates":
        df["event"] = df.event.mask(df.event == 2, rng.choice([2, 3, 23], len(df)))
    values = {"strata": "site", "candidates": {23: [2, 3]}}
    values["misclassification"] = pd.DataFrame([[0.9, 0.1], [0.1, 0.9]], [1, 2], [1, 2])
    options = {"formula": "x + arm", "cause_model": "linear", option: values[option]}
    model = Cox().fit(df, **options)._cohort.first_stage.cause_model
    test = next(test for test in ScoreTests(model, model.candidates()).of_all() if test.candidate.name == "x:arm")
    larger = Cox().fit(df.assign(both=df.x * df.arm), auxiliary="both", **options)._cohort.first_stage.cause_model.model
    last = np.arange(larger.coefficients.size).reshape(larger.coefficients.shape)[:, -1]
    estimates = larger.coefficients[:, -1]
    wald = estimates @ np.linalg.solve(larger.covariance[np.ix_(last, last)], estimates)
    assert test.statistic == pytest.approx(wald, rel=0.03)


def test_the_shift_is_how_far_a_regression_of_the_shares_moves():
    hidden = race("product", 2000)[1]
    fits = [Cox().fit(hidden, cause_formula=f"{LINEAR} + x:arm"), Cox().fit(hidden, cause_model="linear")]
    failures = hidden[hidden.event != 0]
    x, arm, time = failures.x, failures.arm, failures.time
    design = np.column_stack([np.ones(len(x)), time, np.log(time), x, arm, x * arm])
    after, before = (fit.cause_probabilities_.to_numpy() for fit in fits)
    p = first_stage.class_probabilities(design[:, :-1], before, np.ones(len(x)))[:, 0]
    change = (after - before)[:, 0] @ design
    moved = np.sqrt(change @ np.linalg.solve(design.T * (p * (1 - p)) @ design, change))
    assert fits[1].check_cause_model(n_draws=20).by_term["shift"]["x:arm"] == pytest.approx(moved, rel=0.1)


def test_flexible_takes_what_the_known_failures_can_bear():
    with collected_warnings():  # the fewest are separated
        few, some, many = (added(Cox().fit(race(n=n)[1], cause_model="flexible")) for n in (25, 200, 3000))
    assert few == [] and "bend(x)" in some and "bends(x)" not in some
    assert set(many) == {"bends(x)", "bends(log(time))", "x:arm", "x:log(time)", "arm:log(time)"}
    rare = race()[1].assign(rare=lambda df: 1 * (df.index % 150 == 0))
    with collected_warnings():
        assert set(added(Cox().fit(rare, cause_model="flexible"))) == set(many)


def test_a_product_that_rules_out_a_cause_is_added_only_if_it_is_plainly_needed():
    hidden = race()[1].assign(b=lambda df: df.index % 2)
    hidden["event"] = hidden.event.mask((hidden.event == 2) & (hidden.arm == 1) & (hidden.b == 1), 1)
    with pytest.warns(SeparationWarning):
        assert "arm:b" in added(Cox().fit(hidden))
    with pytest.warns(CpkitWarning, match="lacks 'arm:b'.*could not be added"):
        assert "x:arm" in added(Cox().fit(hidden, cause_model="flexible"))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("fault", FAULTS)
def test_a_formula_is_kept_and_its_fault_is_named(fault):
    hidden, term = race(fault)[1], FAULTS[fault][1]
    with pytest.warns(CpkitWarning, match=f"reject the cause model, which lacks '{term[:4]}"):
        model = Cox().fit(hidden, cause_formula=LINEAR)
    assert_allclose(model.summary, Cox().fit(hidden, cause_model="linear").summary, rtol=1e-7)
    check = pickle.loads(pickle.dumps(model)).check_cause_model(n_draws=200)
    assert check.p_value < 0.001 and check.most_doubtful.startswith(term[:4]) and check.by_term.p[term] < 0.001
    assert check.test_statistic == check.residuals.abs().max().max()
    assert (check.by_term.p["along x"] < 0.05) == (fault != "product")
    assert Cox().fit(hidden).check_cause_model(n_draws=200).p_value > 0.001


def test_a_formula_that_leaves_out_a_covariate_is_warned_of_unless_weights_cover_for_it():
    hidden = race()[1]
    with pytest.warns(CpkitWarning, match="lacks 'x'"):
        Cox().fit(hidden, cause_formula="time + arm")
    at_random = race()[0].assign(event=lambda df: df.event.mask((df.event > 0) & (df.index % 3 == 0)))
    Cox(method="aipw").fit(at_random, cause_formula="time + arm")
    Cox(method="aipw").fit(hidden, cause_formula="time + arm")
    with pytest.warns(CpkitWarning, match="lacks 'x'"):
        Cox(method="aipw").fit(hidden, cause_formula="time + arm", missingness_formula="time + arm")


def test_the_check_and_the_warning_allow_for_clusters():
    hidden = race(n=400)[1].assign(clinic=lambda df: df.index)
    copies, options = hidden.loc[hidden.index.repeat(30)], {"formula": "x + arm", "cause_formula": LINEAR}
    with pytest.warns(CpkitWarning, match="reject the cause model"):
        assert Cox().fit(copies, **options).check_cause_model(n_draws=50).p_value < 0.001
    assert Cox().fit(copies, cluster_col="clinic", **options).check_cause_model(n_draws=200).p_value > 0.05


@pytest.mark.slow
def test_a_sensitivity_analysis_keeps_the_terms_and_a_bootstrap_chooses_again():
    hidden = race("U-shape", 1000)[1]
    model = Cox().fit(hidden)
    result = cpkit.sensitivity_analysis(model, hidden, 1, [0, 2])
    assert_allclose(result.summary.loc[0], model.summary)
    assert added(Cox().fit(hidden, cause_offset={1: 2})) == added(model) != []
    chosen = set()
    cpkit.bootstrap(model, hidden, lambda fit: chosen.add(tuple(added(fit))) or 1, n_bootstrap=6)
    assert len(chosen) > 1


def test_wrong_choices_are_refused():
    hidden = race(n=100)[1]
    with pytest.raises(ValueError, match="Did you mean 'flexible'"):
        Cox().fit(hidden, cause_model="flexibel")
    with pytest.raises(ValueError, match="used as given"):
        Cox().fit(hidden, cause_model="flexible", cause_formula="x")
    with pytest.raises(ValueError, match="has no cause model"):
        Cox(method="ipw").fit(hidden, cause_model="flexible")
