"""Causes that are one of a set, or perhaps misrecorded."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpkit
from cpkit import FineGrayFitter, ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.datasets import load_prostate, simulate_park
from cpkit.exceptions import CpkitWarning, collected_warnings
from cpkit.statistics import gray_test, lin_test, pepe_test
from tests.helpers import regressions
from tests.helpers.samples import Z0, cohort
from tests.plain import records
from tests.plain.derivative import log_weight_derivative, sandwich

Cox, Johansen, Sieve = MissingCauseCoxFitter, ImputedAalenJohansenFitter, cpkit.IntervalCensoredSieveFitter
CAUSES, SET, TIMES = [1, 2, 3], {23: [2, 3]}, regressions.TIMES


def table(values, causes=CAUSES):
    return pd.DataFrame(values, causes[: len(values)], causes[: len(values)])


COUNTS = table([[90, 6, 4], [5, 70, 0], [3, 7, 110]])
KNOWN = COUNTS.div(COUNTS.sum(axis=1), axis=0)


def recorded(n=300, seed=1):
    """Three causes, with some unknown, and some of the last two recorded only as 23."""
    df = cohort(n, 3, seed, unknown=0.15)
    return df.assign(event=df.event.mask(df.event.isin([2, 3]) & df.traced & (np.arange(n) % 3 == 0), 23))


DF = recorded()


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("fitter", "counts", "options"),
    [
        (Cox(ties="breslow"), None, {"cause_offset": {2: 0.6}, "entry_col": "entry", "eligible_col": "traced"}),
        (Cox(ties="breslow"), COUNTS, {"cause_offset": {2: 0.6}, "weights_col": "w"}),
        (FineGrayFitter(), COUNTS, {"eligible_col": "traced"}),
    ],
)
def test_regressions_against_the_derivative_in_the_weights_and_the_counts(fitter, counts, options, monkeypatch):
    df, options = recorded(130), options | {"cluster_col": "clinic"}
    plain, event = regressions.Plain(df, fitter, options), df.event.to_numpy()
    plain.data.event = np.where(event == 23, np.nan, event)
    eligible = df.traced.to_numpy() | ("eligible_col" not in options)
    labels = (event[:, None] == CAUSES) + np.outer(event == 23, [0, 1, 1]) + np.isnan(event)[:, None]
    cells = np.eye(3).ravel() if counts is None else counts.to_numpy(float).ravel()

    def estimates(weights, cells):
        def shares_and_weights(_event, _design, weights, _method, _eligible, offsets, _missingness_design):
            chances = labels @ (cells.reshape(3, 3) / cells.reshape(3, 3).sum(axis=1, keepdims=True)).T
            tilts = np.outer(np.isnan(plain.data.event), offsets)
            modelled = records.shares(plain.design[:, [0, 2]], chances * eligible[:, None], weights, tilts)
            return np.where(eligible[:, None], modelled, labels), weights

        monkeypatch.setattr(regressions, "shares_and_weights", shares_and_weights)
        return plain.estimates(weights + 0j)

    with collected_warnings():  # so few rows at so few times
        model = fitter.fit(df, formula="x + g", cause_formula="x", candidates=SET, misclassification=counts, **options)
        curves = [each(Z0, cause).at(TIMES) for each in (model.cumulative_hazard, model.cif) for cause in CAUSES]
        curves = pd.concat([*curves, model.cif(Z0, 1).integrate().at(TIMES)])
    assert_allclose(np.r_[model.params_, curves.estimate], estimates(plain.weights, cells).real, rtol=1e-7)
    covariance = sandwich(log_weight_derivative(lambda f: estimates(plain.weights * f[df.clinic], cells), np.ones(15)))
    by_cell = log_weight_derivative(lambda cells: estimates(plain.weights, cells), cells)
    covariance += sandwich(by_cell, counts=np.maximum(cells, 1))
    assert_allclose(np.r_[model.standard_errors_, curves.se] ** 2, np.diag(covariance), rtol=1e-6, atol=1e-14)


def coefficients(model):
    return model.params_, model.influence_


def curve(made, times=(0.6, 1.4)):
    return made.at(times).estimate, made.influence.at(times)


def regression(fitter, result=coefficients, **fixed):
    return lambda df, **options: result(fitter.fit(df, **({"formula": "x"} | fixed | options)))


def grouped(adjustment):
    def estimates(df, **options):
        more = {"formula": "x"} if adjustment else {}
        return curve(
            cpkit.GroupIncidenceFitter(adjustment=adjustment).fit(df, group_col="g", **more, **options).contrast(1, 2)
        )

    return estimates


def arrays(df, weights_col=None, **options):
    return {**options, "weights": None if weights_col is None else df[weights_col]}


def johansen(df, **options):
    return curve(Johansen().fit(df.time, df.event, **arrays(df, **options)).cif(2))


def pepe(df, **options):
    result = pepe_test(df.time, df.g, df.event, 2, tau=1.4, **arrays(df, **options))
    return [result.difference], [result.standard_error]


def validation(df, **options):
    summary = cpkit.validate({"m": 1 / (1 + np.exp(2 - df.x))}, df, times=1.4, cause=2, **options).summary
    return summary.estimate, summary.se


def first_stage(df, **options):
    summary = Cox().fit(df, formula="x", **options).cause_model_.summary
    return summary["coef"], summary["se(coef)"]


def process(df, **options):
    made = cpkit.read_process(df, **options)[0]
    return made.events(1).sum(keepdims=True), made.event_influence(1).final()


ESTIMATORS = {
    "cox in strata": regression(Cox(), strata="site"),
    "cox curve in strata": regression(Cox(), lambda model: curve(model.cif(Z0, 2)), strata="site"),
    "fine-gray curve in strata": regression(FineGrayFitter(), lambda model: curve(model.cif(Z0, 2)), strata="site"),
    "marginal": lambda df, **options: curve(Cox().fit(df, formula="x", strata="site", **options).marginal_cif(df, 2)),
    "late entry": regression(FineGrayFitter(), lambda m: curve(m.cif(Z0, 2)), strata="site", entry_col="entry"),
    "interaction": regression(Cox(), lambda m: curve(m.cif(Z0, 2)), strata="site", time_interactions={"x": "t"}),
    "horizon": regression(cpkit.HorizonRegressionFitter(horizon=1.4)),
    "johansen": johansen,
    "pepe": pepe,
    "validate": validation,
    "cause model": first_stage,
    "read_process": process,
} | {f"groups {name}": grouped(name) for name in (None, "regression", "weighting", "doubly-robust")}


def errors(result):
    return result[1].standard_errors() if isinstance(result[1], cpkit.InfluenceFunction) else np.asarray(result[1])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_has_the_error_of_the_counts(name):
    def fit(misclassification, weights=DF.w):
        options = {"weights_col": "w", "candidates": SET, "cause_offset": {2: 0.4}}
        with collected_warnings():
            return ESTIMATORS[name](DF.assign(w=weights), misclassification=misclassification, **options)

    # A row of counts is a multinomial sample, whose variance lies along these directions.
    variance, base = 0.0, fit(KNOWN)
    for cause, chances in KNOWN.iterrows():
        values, vectors = np.linalg.eigh((np.diag(chances) - np.outer(chances, chances)) / COUNTS.loc[cause].sum())
        for value, vector in zip(values[values > 1e-10], vectors.T[values > 1e-10]):
            moved = KNOWN.copy()
            moved.loc[cause] += 1e-7 * vector * (chances > 0)
            variance += value * (np.subtract(fit(moved)[0], base[0]) / 1e-7) ** 2
    counted = fit(COUNTS)
    assert_allclose(counted[0], base[0], rtol=1e-9)
    assert_allclose(errors(counted) ** 2 - errors(base) ** 2, variance, rtol=1e-3)
    if isinstance(base[1], cpkit.InfluenceFunction):
        direction = np.random.default_rng(0).normal(size=len(DF))
        slope = np.subtract(fit(KNOWN, DF.w * np.exp(1e-7 * direction))[0], base[0]) / 1e-7
        assert_allclose(direction @ base[1].to_array(), slope, rtol=1e-3, atol=1e-6)


def outcome(test):
    def run(df, **options):
        result = test(df.time, df.g, df.event, 2, **options)
        return [result.test_statistic], [result.p_value]

    return run


OTHERS = {
    "gray": outcome(gray_test),
    "lin": outcome(lin_test),
    "imputation": regression(Cox(method="imputation", n_imputations=2)),
    "aipw": regression(Cox(method="aipw")),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", [*OTHERS, "cox in strata", "johansen", "validate", "groups weighting"])
def test_records_that_say_nothing_new_give_the_plain_fit(name):
    estimator, df = (ESTIMATORS | OTHERS)[name], cohort(200, 3)
    offset = {} if name == "aipw" else {"cause_offset": {2: 0.4}}
    with collected_warnings():
        expected = estimator(df, **offset)
        for event, options in [
            (df.event, {"misclassification": table(np.eye(3))}),
            (df.event, {"misclassification": table(40 * np.eye(3)).iloc[::-1]}),
            (df.event.replace(1, 7).fillna(8), {"candidates": {7: 1, 8: [3, 2, 1]}}),
        ]:
            result = estimator(df.assign(event=event), **offset, **options)
            assert_allclose([result[0], errors(result)], [expected[0], errors(expected)], rtol=1e-9)


def test_by_hand():
    events = ["a"] * 4 + ["b"] + ["c"] * 2 + ["not a"] * 3 + [None] * 2
    df = pd.DataFrame({"time": 1.0, "event": events}, index=list("ABCDEFGHIJKL"))
    model = Johansen().fit(df.time, df.event, censored=[], candidates={"not a": ["b", "c"]})
    expected = {"A": [1, 0, 0], "H": [0, 1 / 3, 2 / 3], "L": [0.4, 0.2, 0.4]}
    assert_allclose(model.cause_probabilities_.loc[list(expected)], list(expected.values()))
    # Rogan and Gladen's correction of a proportion, with its variance.
    counts, events = table([[90, 10], [40, 160]]), [1] * 48 + [2] * 52
    model = Johansen().fit([1.0] * 100, events, censored=0, misclassification=counts)
    variance = (0.48 * 0.52 / 100 + 0.4**2 * 0.9 * 0.1 / 100 + 0.6**2 * 0.8 * 0.2 / 200) / 0.7**2
    assert_allclose(model.cif(1).at(1)[["estimate", "se"]], [[(0.48 - 0.2) / 0.7, np.sqrt(variance)]])
    assert_allclose(model.cause_probabilities_.iloc[0], [0.75, 0.25])


def test_a_recorded_label_that_is_no_cause():
    chances = pd.DataFrame([[0.8, 0, 0.2], [0, 0.4, 0.6]], [1, 2], [1, 2, "ill-defined"])
    events = [1] * 40 + [2] * 20 + ["ill-defined"] * 40
    for label, options in ("ill-defined", {}), ("ill-defined", {"unknown": "ill-defined"}), (None, {}):
        given, named = pd.Series(events).map({1: 1, 2: 2, "ill-defined": label}), {"ill-defined": label}
        model = Johansen().fit(
            [1.0] * 100, given, censored=0, misclassification=chances.rename(columns=named), **options
        )
        assert_allclose(model.cause_probabilities_.iloc[-1], [0.25, 0.75])


def test_separate_fits_share_the_error_of_one_validation_study():
    options = {"candidates": SET, "misclassification": COUNTS}
    with collected_warnings():
        first, second = (Johansen().fit(rows.time, rows.event, **options).cif(2) for _, rows in DF.groupby("g"))
        together = cpkit.GroupIncidenceFitter().fit(DF, group_col="g", **options).contrast(1, 2)
        same = Johansen().fit(DF.time[DF.g == 0], DF.event[DF.g == 0], **options | {"misclassification": COUNTS[::-1]})
        columns = ["estimate", "se"]
        assert_allclose(second.subtract(first, samples="independent").at(1)[columns], together.at(1)[columns])
        assert first.subtract(same.cif(2), samples="same").at(1).se.item() < 1e-7
    with pytest.raises(ValueError, match="different fits"):
        first - second


@pytest.mark.slow
def test_the_bootstrap_and_proper_imputation_carry_the_error_of_the_counts():
    events, counts = pd.Series([1] * 960 + [2] * 1040), table([[90, 10], [40, 160]])
    df, options = pd.DataFrame({"time": 1.0, "event": events}), {"censored": 0, "misclassification": counts}
    error = Johansen().fit(df.time, df.event, **options).cif(1).at(1).se.item()
    known = Johansen().fit(df.time, df.event, censored=0, misclassification=table([[0.9, 0.1], [0.2, 0.8]]))
    assert error > 2 * known.cif(1).at(1).se.item()
    columns = {"durations": "time", "event_observed": "event"}
    result = cpkit.bootstrap(Johansen(), df, lambda fit: fit.predict(1), n_bootstrap=100, **columns, **options)
    assert result.summary.se.item() == pytest.approx(error, rel=0.22)  # three Monte Carlo errors
    imputed = Johansen(n_imputations=100, imputation="proper").fit(df.time, df.event, **options)
    assert imputed.cif(1).at(1).se.item() == pytest.approx(error, rel=0.22)


def test_the_martingale_variance_is_near_the_influences():
    df = cohort(3000, 3, tied=False)
    fits = (Johansen(variance=v).fit(df.time, df.event, misclassification=KNOWN) for v in ("martingale", "influence"))
    assert_allclose(*(fit.cif(2).at([0.3, 1]).se for fit in fits), rtol=0.02)
    with pytest.raises(ValueError, match="sampling variation of the counts"):
        pepe_test(df.time, df.g, df.event, 1, variance="martingale", misclassification=COUNTS)


def test_the_sieve_imputes_and_its_other_methods_refuse():
    df, counts = simulate_park(400, missingness=None).drop(columns="a"), table([[95, 5], [8, 92]])
    options = {"cause_formula": "z1 + z2", "misclassification": counts}
    model = Sieve(odds_rate=1, method="imputation", n_imputations=5).fit(df, "lower", "upper", **options)
    naive = Sieve(odds_rate=1).fit(df, "lower", "upper")
    assert model.standard_errors_.mean() > naive.standard_errors_.mean()
    with pytest.raises(ValueError, match=r"'aipw' cannot use misclassification.*Choose 'imputation' as"):
        Sieve(odds_rate=1).fit(df, "lower", "upper", **options)


@pytest.mark.parametrize("strata", [None, "site"])
def test_the_check_of_the_cause_model(strata):
    rng, df = np.random.default_rng(0), cohort(2500, tied=False, unknown=0)
    true = np.where(rng.random(len(df)) < 1 / (1 + df.time), 1, 2)
    df["event"] = np.where(rng.random(len(df)) < 0.15, 3 - true, true) * (df.event > 0)
    options = {"formula": "x", "strata": strata, "misclassification": table([[170, 30], [30, 170]])}
    with pytest.warns(CpkitWarning, match="reject the cause model"):
        wrong = Cox().fit(df, cause_formula="x", **options)
    right = Cox().fit(df, **options)
    assert wrong.check_cause_model(n_draws=200).p_value < 0.01 < right.check_cause_model(n_draws=200).p_value


def test_probabilities_keep_the_index_but_a_pickle_does_not():
    df = DF.set_axis([f"patient-{row}" for row in range(len(DF))])
    model = Cox(method="imputation").fit(df, formula="x", candidates=SET)
    probabilities, stored = model.cause_probabilities_, pickle.dumps(model)
    assert probabilities.index.equals(df.index[df.event != 0]) and list(probabilities) == CAUSES
    assert_allclose(probabilities, Cox().fit(df, formula="x", candidates=SET).process_.shares[df.event != 0])
    assert b"patient-" not in stored and copy.deepcopy(model).cause_probabilities_.equals(probabilities)
    loaded = pickle.loads(stored).cause_probabilities_
    assert loaded.index.name == "position" and loaded.set_axis(df.index[loaded.index]).equals(probabilities)
    unmodelled = Cox(method="ipw").fit(cohort(), formula="x").cause_probabilities_
    assert unmodelled[1].isna().equals(cohort().event[unmodelled.index].isna())


def test_the_prostate_trial():
    df = load_prostate()
    heart, cancers = "dead - heart or vascular", {"dead - prostatic ca": "cancer", "dead - other ca": "cancer"}
    kept = ("alive", heart, "dead - unknown cause", "dead - unspecified non-ca")
    df["status"] = [cancers.get(label, label if label in kept else "other") for label in df.status]
    options = {"censored": "alive", "unknown": kept[2], "candidates": {kept[3]: [heart, "other"]}, "formula": "rx + hg"}
    model = Cox().fit(df, "dtime", "status", **options)
    assert (model.cause_probabilities_.loc[df.status == kept[3], "cancer"] == 0).all()
    facts = model._cohort.header
    assert facts[f"failures recorded as {kept[3]} ({heart} or other)"] == facts["failures of unknown cause"] == "7"
    assert model.score(df) == pytest.approx(model.log_likelihood_ / len(df))
    assert np.isfinite(cpkit.validate(model, df, times=36, cause="cancer").summary).all(axis=None)
    summary = cpkit.sensitivity_analysis(model, df, heart, [-2, 0]).summary
    assert_allclose(summary.loc[0].iloc[:, 0], model.params_)
    assert not np.allclose(summary.loc[-2].iloc[:, 0], model.params_)


ONLY_AS_SET = DF.assign(event=DF.event.replace({2: 23, 3: 23}))
ERRORS = {
    "only as a set": (ONLY_AS_SET, {}, "cannot identify the causes: 23 stands for 2, 3"),
    "only as a set if eligible": (DF.assign(e=~DF.event.isin([2, 3])), {"eligible_col": "e"}, "cannot identify"),
    "set that is not eligible": (DF.assign(e=DF.event != 23), {"eligible_col": "e"}, "could not be"),
    "misspelt member": (DF, {"candidates": {23: [2, 4]}}, "recorded as 4 alone"),
    "empty set": (DF, {"candidates": {23: []}}, "no cause"),
    "set and unknown": (DF, {"unknown": 23}, "both candidates= and unknown="),
    "singular": (DF, {"misclassification": table([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])}, "singular.*identify"),
    "sums": (DF, {"misclassification": 0.9 * KNOWN}, "sum to 0.9, 0.9, 0.9"),
    "turned": (DF, {"misclassification": KNOWN.T}, r"may need \.T"),
    "empty row": (DF, {"misclassification": COUNTS.mul([1, 0, 1], axis=0)}, "some of every true cause"),
    "negative": (DF, {"misclassification": -COUNTS}, "negative"),
    "unlabelled": (DF, {"misclassification": pd.DataFrame(KNOWN.to_numpy())}, "label 3, which misclassification lacks"),
    "mismatched": (DF, {"misclassification": KNOWN.set_axis(list("abc"))}, "'a', 'b', 'c' down and 1, 2, 3 across"),
    "too small": (DF, {"misclassification": table(np.eye(2))}, "label 3, which misclassification lacks"),
    "too large": (DF, {"misclassification": table(np.eye(4), [1, 2, 3, 4])}, "has the cause 4, but no failure"),
}


@pytest.mark.parametrize("case", ERRORS)
def test_errors(case):
    df, options, message = ERRORS[case]
    with pytest.raises(ValueError, match=message):
        Cox().fit(df, formula="x", **{"candidates": SET, **options})


@pytest.mark.parametrize("method", ["aipw", "ipw", "complete-case"])
def test_methods_that_weight_refuse(method):
    with pytest.raises(ValueError, match=f"'{method}' cannot use candidates.*'mpple', 'imputation'"):
        Cox(method=method).fit(DF, formula="x", candidates=SET)


def test_a_set_is_no_event_of_interest():
    with pytest.raises(ValueError, match="cannot be 23, which only stands for other causes"):
        Johansen().fit(DF.time, DF.event, 23, candidates=SET)


def test_warnings_and_wrong_types():
    for options, message in [
        ({"unknown": {23: [2, 3], None: []}}, "use candidates="),
        ({"candidates": SET | {32: [3, 2]}}, "has the label 32, but column 'event' has not"),
        ({"candidates": SET, "misclassification": table([[9, 1, 0], [0, 10, 0], [0, 0, 9]])}, "too few"),
    ]:
        with pytest.warns(CpkitWarning, match=message):
            Cox().fit(DF, formula="x", cause_formula="1", **options)
    for options in {"candidates": [2, 3]}, {"misclassification": np.eye(3)}:
        with pytest.raises(TypeError, match=next(iter(options))):
            Cox().fit(DF, formula="x", **options)
