"""What a validation takes: fitters, plain risks and folds; and what it shows."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from lifelines.utils import k_fold_cross_validation
from numpy.testing import assert_allclose
from scipy import special

import cpkit
from cpkit import FineGrayFitter, HorizonRegressionFitter, ImputedAalenJohansenFitter, MissingCauseCoxFitter, validate
from cpkit.datasets import load_flchain, simulate_park
from cpkit.exceptions import CpkitWarning, NotFittedError, SmallSampleWarning
from cpkit.inputs.options import Options
from cpkit.inputs.sample import Sample
from cpkit.validation.folds import deal
from tests.helpers.samples import cohort

TRAIN, DF = (cohort(240, seed=seed, tied=False) for seed in (0, 1))
RISK = special.expit(0.4 * DF.x - 1)
AT = {"times": 1.0, "cause": 1}
LINEAR = AT | {"cause_model": "linear"}  # under which a fitter's covariates add nothing to its risks
COX = MissingCauseCoxFitter().fit(TRAIN, formula="x + g")
FITTERS = {
    "cox": COX,
    "fine-gray": FineGrayFitter().fit(TRAIN, formula="x + g", event_of_interest=1),
    "horizon": HorizonRegressionFitter(horizon=1).fit(TRAIN, formula="x + g", event_of_interest=1),
}


def same(first, second):
    assert_allclose(first.summary, second.summary, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("name", FITTERS)
def test_a_fitter_scores_as_its_risks_do(name):
    fitter, result = FITTERS[name], validate(FITTERS[name], DF, **AT)
    risks = fitter.predict_cumulative_incidence(DF, [1.0], cause=1)
    same(validate(fitter, DF, **LINEAR), validate(risks, DF, **LINEAR))
    for measure in ("brier", "auc"):
        assert fitter.score(DF, measure, time=1, cause=1) == result.summary.estimate["model", 1, measure]


def test_aalen_johansen_gives_one_risk_to_all():
    fitter = ImputedAalenJohansenFitter(label="null").fit(TRAIN.time, TRAIN.event, event_of_interest=2)
    assert_allclose(validate(fitter, DF, **AT).risks["null", 1.0], fitter.cif(1).at(1).estimate.item())


def test_the_sieve_needs_exact_times_to_be_scored():
    visits = simulate_park(200)
    fitter = cpkit.IntervalCensoredSieveFitter(knots=1).fit(visits, "lower", "upper", formula="z1 + z2")
    df = DF[["time", "event"]].assign(z1=DF.g, z2=DF.x)
    same(validate(fitter, df, **AT), validate(fitter.predict_cumulative_incidence(df, 1, cause=1), df, **AT))
    with pytest.raises(ValueError, match="cannot use intervals"):
        fitter.score(visits, "auc", time=1, cause=1)


def test_score_says_what_it_needs():
    with pytest.raises(ValueError, match="give time="):
        COX.score(DF, "brier", cause=1)
    with pytest.raises(ValueError, match="which cause"):
        COX.score(DF, "auc", time=1)
    with pytest.raises(ValueError, match="Leave out time"):
        COX.score(DF, "concordance_index", time=1)
    with pytest.raises(ValueError, match="time lost"):
        HorizonRegressionFitter(horizon=1, outcome="time-lost").fit(TRAIN, formula="x").score(DF, cause=1)


def test_lifelines_can_cross_validate_at_a_horizon():
    fitter, options = HorizonRegressionFitter(horizon=3652), {"seed": 0, "fitter_kwargs": {"event_of_interest": 1}}
    scores = k_fold_cross_validation(fitter, load_flchain(), "time", "event", k=2, scoring_method="auc", **options)
    assert_allclose(scores, 0.82, atol=0.03)


def test_a_fitters_options_are_the_defaults():
    def recoded(df):
        status = df.event.map({0: "alive", 1: "heart", 2: "other"}).fillna("untraced")
        return df.drop(columns=["time", "event"]).assign(years=df.time, died=status)

    options = {"censored": "alive", "unknown": "untraced", "auxiliary": "a", "weights_col": "w"}
    options |= {"cluster_col": "clinic", "censoring_strata": "site", "cause_model": "linear"}
    fitter = FineGrayFitter().fit(recoded(TRAIN), "years", "died", formula="x", event_of_interest="heart", **options)
    df = recoded(DF)
    risks = fitter.predict_cumulative_incidence(df, 1, cause="heart")
    same(validate(fitter, df, times=1), validate(risks, df, "years", "died", times=1, cause="heart", **options))
    bare = df[["years", "died", "x"]]
    kept = {name: options[name] for name in ("censored", "unknown", "cause_model")}
    expected = validate(risks, bare, "years", "died", times=1, cause="heart", **kept)
    same(validate(fitter, bare, times=1), expected)
    with pytest.warns(CpkitWarning, match="'living', which the models never saw"):
        validate(fitter, bare.replace({"died": {"other": "living"}}), times=1)
    other = MissingCauseCoxFitter().fit(TRAIN, formula="x")
    with pytest.raises(ValueError, match="fitted with duration_col='years' and 'time'"):
        validate({"a": fitter, "b": other}, df.assign(time=1, event=1), times=1)


def test_a_fitters_cause_col_cannot_go_missing():
    train, df = (each.assign(event=each.event != 0, why=each.event.replace(0, np.nan)) for each in (TRAIN, DF))
    fitter = MissingCauseCoxFitter().fit(train, "time", "event", cause_col="why", formula="x + g")
    same(validate(fitter, df, **AT), validate(COX, DF, **AT))
    with pytest.raises(ValueError, match="cause_col needs the column 'why'"):
        validate(fitter, df.drop(columns="why"), **AT)


def test_training_rows_are_labelled_apparent():
    df = load_flchain()
    train = df.sample(frac=0.3, random_state=0)
    fitter, hidden = FineGrayFitter().fit(train, event_of_interest=1), train.assign(event=train.event.replace(3, 2))
    frames = {
        "apparent": [train, hidden.sample(frac=1, random_state=0).reset_index(drop=True), train[:500]],
        "partly apparent": [df],
        "new data": [df.drop(train.index), df.drop(train.index)[::10]],
    }
    for basis, frame in [(name, frame) for name in frames for frame in frames[name]]:
        result = validate(fitter, frame, times=3000)
        assert result.basis["model"] == basis
        for shown in (repr(result), result._repr_html_()):
            assert ("apparent" in shown) == (basis != "new data")
    assert validate(fitter, train, times=3000).plot_roc().lines[0].get_label() == "model (apparent)"


def test_coarse_times_are_not_taken_for_the_same_rows():
    large = cohort(3000)
    fitter = ImputedAalenJohansenFitter().fit(large.time, large.event)
    assert validate(fitter, cohort(100, seed=1), **AT).basis.item() == "new data"


@pytest.mark.parametrize("clusters", [None, "clinic"])
def test_cross_validation_is_refitting_by_hand(clusters):
    fitter = MissingCauseCoxFitter().fit(TRAIN[["time", "event", "x"]])  # DF has more columns than it may use
    result = validate({"cox": fitter, "given": RISK}, DF, cv=4, random_state=5, cluster_col=clusters, **LINEAR)
    folds, risks = deal(Sample(DF, Options(cluster_col=clusters)), 0, 4, 5), pd.Series(np.nan, DF.index)
    for fold in range(4):
        refit = MissingCauseCoxFitter().fit(DF[folds != fold], formula="x")
        risks[folds == fold] = refit.predict_cumulative_incidence(DF[folds == fold], 1, cause=1).iloc[0]
    same(result, validate({"cox": risks, "given": RISK}, DF, cluster_col=clusters, **LINEAR))
    assert result.basis.tolist() == ["cross-validated", "given"] and "held fixed" in repr(result)
    assert np.array_equal(fitter.durations, TRAIN.time)
    if clusters:
        assert pd.Series(folds).groupby(DF.clinic).nunique().max() == 1
    else:
        assert np.ptp(np.bincount(folds, DF.event == 1)) <= 1


def test_cross_validation_takes_unfitted_models_and_removes_optimism(capsys):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(DF), 20))).add_prefix("z")
    df = DF[["time", "event"]].fillna(2).join(noise)
    models = {"cox": MissingCauseCoxFitter(), "null": ImputedAalenJohansenFitter()}
    with pytest.warns(SmallSampleWarning, match="In a fold of 'cox'") as caught:
        auc = validate(models, df, cv=5, show_progress=True, **AT).summary.xs("auc", level="measure")
    assert len(caught) == 1
    assert "Cross-validation" in capsys.readouterr().err and auc.estimate["null"].item() == pytest.approx(0.5)
    apparent = validate(MissingCauseCoxFitter().fit(df), df, **AT).summary.loc["model", 1, "auc"]
    assert auc.lower["cox"].item() < 0.5 < apparent.lower


def test_a_spline_spans_the_rows_held_out():
    fitter = FineGrayFitter().fit(DF, formula="bs(x, df=3)", event_of_interest=1)
    assert validate(fitter, DF, cv=3, **AT).summary.notna().all(axis=None)


def test_folds_do_not_depend_on_the_backend_or_the_order():
    with parallel_config("threading"):
        threaded = validate(COX, DF[::-1], cv=3, n_jobs=2, **AT)
    same(threaded, validate(COX, DF, cv=3, **AT))


def test_risks_come_in_many_forms():
    expected = validate({"m": RISK}, DF, **AT)
    for risks in (RISK.tolist(), RISK.to_numpy()[:, None], RISK.to_frame(), RISK.astype("Float64"), pl.Series(RISK)):
        same(validate({"m": risks}, DF, **AT), expected)
    same(validate("risk", pl.DataFrame(DF[["time", "event"]].assign(risk=RISK).to_dict("list")), **AT), expected)
    twice = DF.set_axis(DF.index // 2)
    same(validate(RISK.set_axis(twice.index), twice, **AT), expected)
    same(validate(pd.DataFrame({2.0: 1.1 * RISK, 1.0: RISK}), DF, **AT), expected)
    padded = DF[["time", "event"]].reindex(range(-1, len(DF)))
    with pytest.warns(CpkitWarning, match="wholly empty"):
        same(validate(RISK.reindex(padded.index), padded, **AT), expected)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (100 * RISK, {}, r"outside \[0, 1\]"),
        (RISK - 0.3, {}, r"outside \[0, 1\]"),
        (RISK.mask(DF.index == 7), {}, "missing .* in row 7"),
        (RISK[1:].to_numpy(), {}, "length 239, but df has 240"),
        (RISK[::-1], {}, "another index"),
        (RISK, {"times": [1, 2]}, "1 column, but times has 2"),
        (RISK.to_frame(2.0), {}, "labelled with the times 2.0"),
        (RISK, {"times": 99}, "past the end of follow-up"),
        (RISK, {"times": 1e-9}, "no case by time"),
        (COX, {"times": [1, 1]}, "distinct"),
        (RISK, {"cause": 7}, "no cause 7"),
        (RISK, {"cause": None}, "which cause"),
        (RISK, {"entry_col": "entry"}, "delayed entry"),
        (MissingCauseCoxFitter().fit(TRAIN, formula="x", entry_col="entry"), {}, "delayed entry"),
        (RISK, {"cv": 5}, "cannot be refitted"),
        (COX, {"cv": 1}, "at least 2"),
        (COX, {"cv": 16, "cluster_col": "clinic"}, "more folds than the 15 clusters"),
        (FITTERS["horizon"], {"times": 2}, "only at its horizon"),
        (FITTERS["horizon"], {"times": 2, "cv": 2}, "with fold 1 held out"),
        ({}, {}, "empty"),
    ],
)
def test_bad_input_is_refused(models, options, message):
    with pytest.raises(ValueError, match=message):
        validate(models, DF, **AT | options)


def test_what_is_no_model_is_refused():
    with pytest.raises(NotFittedError, match="give cv="):
        validate(MissingCauseCoxFitter(), DF, **AT)
    with pytest.raises(TypeError, match="give its predicted risks"):
        validate({"forest": object()}, DF, **AT)
    with pytest.raises(TypeError, match="as a dict"):
        validate([COX, COX], DF, **AT)
    with pytest.raises(ValueError, match="no control"):
        validate([0.1, 0.2], pd.DataFrame({"time": [1, 2], "event": 1}), times=2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("plot", ["plot_calibration", "plot_roc", "plot_net_benefit", "plot"])
def test_plots_tell_the_models_apart_and_survive_pickling(plot):
    df, models = DF.copy(), {"_a $1$": COX, "<b>": np.full((len(DF), 2), 0.3), 3: np.outer(1 + DF.g, [0.1, 0.2])}
    result = validate(models, df, times=[0.5, 1], cause=1, auxiliary="a")
    assert df.equals(DF) and "&lt;b&gt;" in result._repr_html_()
    df["a"] = np.nan
    ax = getattr(result, plot)()
    lines = [line for line in ax.lines if line.get_label() in ("\N{ZERO WIDTH SPACE}_a \\$1\\$", "<b>", "3")]
    assert len({line.get_color() for line in lines}) == 3
    again = getattr(pickle.loads(pickle.dumps(result)), plot)()
    assert again is not ax and len(plt.get_fignums()) == 2
    for line, copy in zip(ax.lines, again.lines, strict=True):
        assert_allclose(line.get_xydata(), copy.get_xydata())


def test_plots_refuse_what_was_not_scored():
    result = validate(RISK, DF, **AT)
    for call, message in [
        (lambda: result.plot("AUC"), "Did you mean 'auc'"),
        (lambda: result.plot_roc(2), "times that were scored"),
        (lambda: result.plot_net_benefit(thresholds=[5, 10]), "below 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_an_export_and_a_pool_are_read_and_scored_as_their_fit_is():
    df = cohort(300, tied=False).rename(columns={"time": "years", "event": "why"}).fillna({"why": 9})
    options = {"formula": "x + g", "unknown": 9, "weights_col": "w", "auxiliary": "a", "event_of_interest": 2}
    fit = cpkit.FineGrayFitter(label="mine").fit(df, "years", "why", **options)
    expected = cpkit.validate(fit, df, times=1)
    result = cpkit.validate(fit.export([0.5, 1]), df, times=1)
    assert result.basis.to_dict() == {"mine": "exported"}
    assert_allclose(result.summary, expected.summary, atol=1e-6)  # the baseline is in single precision
    with pytest.raises(ValueError, match="lacks the time 2"):
        cpkit.validate(fit.export(1), df, times=2)

    with pytest.warns(CpkitWarning, match="same fit"):
        pooled = cpkit.pool([fit, fit])
    result = cpkit.validate(pooled, df, times=1)
    assert result.basis.to_dict() == {"mine": "apparent"}
    assert_allclose(result.summary, expected.summary, rtol=1e-7)
    with pytest.raises(ValueError, match="nor can exports or pooled fits"):
        cpkit.validate(pooled, df, times=1, cv=2)
