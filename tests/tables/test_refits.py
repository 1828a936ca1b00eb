"""Effects in subgroups, and univariable effects."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceWarning
from sklearn.dummy import DummyClassifier

import cpkit
from cpkit import MissingCauseCoxFitter, regression_table, subgroup_effects, univariable
from cpkit.datasets import simulate_care, simulate_park
from cpkit.exceptions import CpkitWarning, NotFittedError
from tests.helpers.samples import cohort, split
from tests.plain.derivative import log_weight_derivative, sandwich
from tests.plain.first_stage import shares_and_weights
from tests.plain.regression import PartialLikelihood

DF = cohort(200)
EFFECT = ["estimate", "se", "lower", "upper", "p"]


def cox(df=DF, formula="x + g", **options):
    return MissingCauseCoxFitter().fit(df, formula=formula, **{"cause_model": "linear"} | options)


def plain_cox(df, terms, for_causes):
    """Breslow's estimates for cause 1, and their covariance by clinic, under a cause model with other terms."""
    times = np.unique(df.time[df.event != 0])[:, None]
    design = np.column_stack([np.ones(len(df)), df.time, *for_causes])
    covariates = np.broadcast_to(np.column_stack(terms), (len(times), len(df), len(terms)))

    def estimate(weights):
        shares, _ = shares_and_weights(df.event.to_numpy(), design, weights)
        at_risk = weights * (times <= df.time.to_numpy())
        failing = weights * shares[:, 0] * (times == df.time.to_numpy())
        return PartialLikelihood(at_risk, failing, covariates, [1] * len(times)).fit()

    weights = df.w.to_numpy()
    return estimate(weights), sandwich(log_weight_derivative(estimate, weights), df.clinic.to_numpy())


def weighted_cox(df, **options):
    fitter = MissingCauseCoxFitter(ties="breslow", small_sample=False)
    return fitter.fit(df, formula="x + g", weights_col="w", cluster_col="clinic", **options)


@pytest.mark.slow
def test_a_univariable_ratio_has_the_cause_model_of_the_whole_fit():
    df = cohort(70)
    found = univariable(weighted_cox(df, cause_model="linear"), df).summary.loc[1, "g"]
    estimate, covariance = plain_cox(df, [df.g], [np.log(df.time), df.x, df.g])
    assert [found["coef"], found["se(coef)"] ** 2] == pytest.approx([estimate[0], covariance[0, 0]], rel=1e-5)


@pytest.mark.slow
def test_a_cause_formula_gains_the_exposure_the_subgroups_and_their_product():
    df = cohort(80)
    summary = subgroup_effects(weighted_cox(df, cause_formula="time + a"), df, "g", "site", cause=1).summary
    found = summary.loc["site"].dropna()
    within = [df.g * (df.site == 0), df.g * (df.site == 1)]
    estimate, covariance = plain_cox(df, [*within, df.site, df.x], [df.a, df.site, *within])
    assert np.log(found["estimate"]).tolist() == pytest.approx(estimate[:2], rel=1e-5)
    assert ((found["se"] / found["estimate"]) ** 2).tolist() == pytest.approx(np.diag(covariance)[:2], rel=1e-5)


def clinic_visits():
    df = simulate_park(200)
    return df.assign(x=df.z2, g=df.z1, site=df.index % 2), ("lower", "upper"), {}


def stays():
    df = simulate_care(150)
    columns = {"id_col": "id", "entry_col": "start", "state_col": "state", "censored": "censored"}
    return df.assign(g=df.arm, site=df.id % 2), ("stop",), columns


def usual(df=DF, **options):
    return lambda: (df, (), options)


FITS = {
    "cox": (MissingCauseCoxFitter(), usual()),
    "strata": (MissingCauseCoxFitter(), usual(strata="site", cluster_col="clinic", weights_col="w")),
    "start-stop": (MissingCauseCoxFitter(method="aipw"), usual(split(DF), id_col="id", entry_col="entry")),
    "time": (MissingCauseCoxFitter(), usual(time_interactions={"x": "t"}, event_of_interest=1)),
    "firth": (MissingCauseCoxFitter(penalizer="firth"), usual(event_of_interest=1)),
    "fine-gray": (cpkit.FineGrayFitter(), usual(censoring_formula="a")),
    "horizon": (cpkit.HorizonRegressionFitter(horizon=1, link="identity"), usual()),
    "sieve": (cpkit.IntervalCensoredSieveFitter(odds_rate=1, knots=0), clinic_visits),
    "states": (cpkit.MultiStateCoxFitter(), stays),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", FITS)
def test_each_fitter_gives_what_its_own_fits_would(kind):
    fitter, data = FITS[kind]
    df, columns, options = data()

    def fit(formula, **more):
        return copy.copy(fitter).fit(df, *columns, formula=formula, cause_model="linear", **options, **more)

    # A univariable fit has the other covariates as auxiliaries.
    model = fit("x + g")
    alone = fit("x", auxiliary="g").summary.drop("Intercept", level="covariate", errors="ignore")
    assert univariable(model, df).summary.loc[alone.index].to_numpy() == pytest.approx(alone.to_numpy(), rel=1e-4)

    # The subgroups' counts add up to those of the model's own table.
    cause = model.causes_[0]
    summary = subgroup_effects(model, df, "g", "site", cause=cause).summary.loc["site"]
    overall = regression_table(model, cause=cause).loc["g"].iloc[:, :3].astype(float)
    assert summary[overall.columns].groupby("exposure").sum().to_numpy() == pytest.approx(overall.to_numpy(), abs=0.05)

    # Their effects and test are those of a fit with the product, whose cause model has the subgroups.
    formulas = dict.fromkeys(model.causes_, "x + g * site" if kind == "sieve" else "x + g") | {cause: "x + g * site"}
    product = fit(formulas, auxiliary="site")
    expected = product.contrast({"g": 1, "site": [0, 1]}, {"g": 0}, cause)
    assert summary.dropna()[EFFECT].to_numpy() == pytest.approx(expected[EFFECT].to_numpy(), rel=1e-4)
    assert summary["p for interaction"].iloc[0] == pytest.approx(product.summary["p"][cause, "g:site"], rel=1e-4)


@pytest.mark.slow
def test_pooled_fits_are_refitted_and_pooled_again():
    frames = [DF.assign(x=DF.x + shift * DF.a) for shift in (0, 0.3)]
    model = cpkit.pool([cox(frame) for frame in frames])
    product = cpkit.pool([cox(frame, "x + g * C(region)") for frame in frames])
    found = subgroup_effects(model, frames, "g", "region", cause=1).summary.loc["region"].dropna()
    expected = product.contrast({"g": 1, "region": [0, 1, 2]}, {"g": 0}, 1)
    assert found[EFFECT].to_numpy() == pytest.approx(expected[EFFECT].to_numpy())
    assert found["p for interaction"].iloc[0] == pytest.approx(product.wald_test("g:C(region)", cause=1).p_value)

    alone = cpkit.pool([cox(frame, "x", auxiliary="g") for frame in frames]).summary
    assert univariable(model, frames).summary.loc[alone.index].to_numpy() == pytest.approx(alone.to_numpy())
    with pytest.raises(ValueError, match="list of their 2 frames"):
        univariable(model, DF)


def test_a_cause_formula_gains_nothing_twice_where_frequencies_become_rows():
    def summary(df, **options):
        fitter = MissingCauseCoxFitter(method="imputation")
        model = fitter.fit(df, formula="g", cause_formula="time + g * site", event_of_interest=1, **options)
        return subgroup_effects(model, df, "g", "site").summary.drop(columns="p for interaction").dropna().to_numpy()

    df = cohort(100, tied=False).set_axis(range(200, 0, -2))
    repeated = summary(df.loc[df.index.repeat(df["count"])])
    assert summary(df, weights_col="count", weight_type="frequency") == pytest.approx(repeated)


def test_a_classifier_gains_the_product():
    inputs = set()

    class Watched(DummyClassifier):
        def fit(self, X, y):
            inputs.update(X.columns)
            return super().fit(X, y)

    model = cox(cause_model=Watched(), cause_formula="time", event_of_interest=1)
    subgroup_effects(model, DF, "g", "site")
    assert {"time", "exposure g", "C(site)=1"} < inputs and any(name.startswith("g in site") for name in inputs)


def test_subgroups_that_a_covariate_already_spans():
    df = DF.assign(merged=DF.region > 0)
    found = subgroup_effects(cox(df, "g + C(region)"), df, "g", "merged", cause=1).summary.loc["merged"].dropna()
    expected = cox(df, "g + C(region) + I(g * (region > 0))").contrast({"g": 1, "region": [0, 1]}, {"g": 0}, 1)
    assert found[EFFECT].to_numpy() == pytest.approx(expected[EFFECT].to_numpy())


def test_a_number_has_a_ratio_per_unit_and_a_category_one_for_each_level():
    df = DF.rename(columns={"region": "the arm"}).astype({"the arm": "category"})
    model = cox(df, ["x", "the arm"])
    found = subgroup_effects(model, df, "x", "site", cause=2).summary.loc["site"]
    expected = cox(df, "x * site + `the arm`").contrast({"x": 1, "site": [0, 1]}, {"x": 0}, 2)
    assert found[EFFECT].to_numpy() == pytest.approx(expected[EFFECT].to_numpy())

    result = subgroup_effects(model, df, "the arm", "site", cause=2, labels={("the arm", 0): "None", "site": "Site"})
    product = cox(df, "x + `the arm` * site")
    assert result.summary["p for interaction"].iloc[-1] == pytest.approx(product.term_tests(2)["p"].iloc[-1])
    assert result.table.index.tolist() == [("Overall", ""), ("Site", "0"), ("Site", "1")]
    assert result.table.columns[-2] == "the arm = 2 vs None: hazard ratio (95% CI)"


def test_a_subgroup_with_no_contrast_or_no_event_loses_only_its_own_ratio():
    df = DF.assign(g=DF.g.mask(DF.region == 0, 1))
    with pytest.warns(CpkitWarning, match="subgroups of 'region': The effect of 'g' is not estimable in 0"):
        table = subgroup_effects(cox(df), df, "g", "region", cause=1).table.loc["region"]
    assert table.iloc[:, -2].eq("not estimable").tolist() == [True, False, False]
    assert 0 < float(table.iloc[0, -1]) < 1

    df = cohort(200, unknown=0).eval("event = event.mask((region == 0) & (g == 1), 0)")
    with pytest.warns(ConvergenceWarning, match="'g in region = 0' does not converge"):
        table = subgroup_effects(cox(df), df, "g", "region", cause=1).table.loc["region"]
    assert table.iloc[:, -2].eq("not estimable").tolist() == [True, False, False]
    assert table.iloc[0, -1] == "not estimable"


def test_default_covariates_stay_when_the_frame_gains_columns_and_nothing_is_changed():
    model = cox(DF[["time", "event", "x", "g"]], formula=None)
    df = DF.copy()
    before = pickle.dumps(model)
    assert subgroup_effects(model, df, "g", "site", cause=1).summary["estimate"].iloc[1] == pytest.approx(
        np.exp(model.params_[1, "g"])
    )
    assert univariable(model, df).summary.loc[1].index.tolist() == ["x", "g"]
    assert pickle.dumps(model) == before
    pd.testing.assert_frame_equal(df, DF)


def test_each_variable_keeps_its_form_and_its_row():
    df = cohort(200, unknown=0)
    formulas = {1: "bs(x, df=3) + C(region, contr.treatment(1)) + a + I(a**2) + g", 2: "g + g:w"}
    model = cox(df, formulas)
    crude = univariable(model, df)
    alone = regression_table(cox(df, "a + I(a**2)"), cause=1)
    table = regression_table({"Crude": crude, "Adjusted": model}, cause=1)
    assert table.index.equals(regression_table(model, cause=1).index)
    assert table.loc[("a", "2 df"), ("Crude", "p")] == alone["p"].item()
    assert crude.summary.loc[2].index.tolist() == ["g", "w"]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["a/w", "a-w", "my x"])
def test_unusual_names_in_a_plain_sum_stay_columns_when_subgroups_join_it(name):
    def effects(df, column, by):
        model = cox(df, f"g + {column}", cause_formula=f"time + {column}", event_of_interest=1)
        return subgroup_effects(model, df, "g", by).summary[EFFECT].dropna().to_numpy()

    renamed = DF.rename(columns={"x": name, "site": "class"})
    assert effects(renamed, name, "class") == pytest.approx(effects(DF, "x", "site"))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("code", ["x * a", "np.exp(x) - np.exp(a)", "x / 10"])
def test_code_in_braces_stays_one_variable(code):
    def crude(term):
        return univariable(cox(formula=f"g + {term}", event_of_interest=1), DF).summary.to_numpy()

    assert crude(f"{{{code}}}") == pytest.approx(crude(f"I({code})"))


def test_the_results_are_shown_drawn_and_stored():
    model = cox()
    result = pickle.loads(pickle.dumps(subgroup_effects(model, DF, "g", "site", cause=1, labels={"site": "<Site>"})))
    assert "g = 1 vs g = 0" in repr(result)
    assert "&lt;Site&gt;" in result._repr_html_()
    ax = result.plot()
    assert ax.containers[0].lines[0].get_xdata() == pytest.approx(result.summary["estimate"].dropna())
    assert set(result.table.to_numpy().ravel()) <= {text.get_text() for text in ax.texts}

    crude = pickle.loads(pickle.dumps(univariable(model, DF)))
    assert "exp(coef)" in repr(crude) and "<table>" in crude._repr_html_()
    ax = crude.plot(hazard_ratios=True, cause=1, ax=ax.figure.add_subplot())
    assert ax.containers[0].lines[0].get_xdata() == pytest.approx(crude.summary.loc[1, "exp(coef)"])


@pytest.mark.slow
def test_two_variables_with_one_label_are_both_drawn():
    crude = univariable(cox(formula="x + a", event_of_interest=1), DF)
    ax = crude.plot(labels={"x": "Marker", "a": "Marker"})
    assert ax.containers[0].lines[0].get_xdata() == pytest.approx(crude.summary["coef"])


@pytest.mark.parametrize(
    ("options", "exposure", "by", "message"),
    [
        ({}, "a", "site", "must be a covariate of the model"),
        ({"formula": "g * x"}, "g", "site", "no single effect"),
        ({"formula": "bs(x, df=3)"}, "x", "site", "no single effect"),
        ({"time_interactions": {"g": "t"}}, "g", "site", "no single effect"),
        ({}, "g", "g", "is the exposure"),
        ({}, "g", "a", "pandas.cut"),
        ({}, "g", "sight", "Did you mean 'site'"),
        ({}, "g", [], "at least one column"),
        ({}, "g", "gaps", "'gaps' is missing in"),
        ({"cluster_col": "clinic"}, "g", "clinic", "within one cluster"),
    ],
)
def test_refusals_of_subgroups(options, exposure, by, message):
    df = DF.assign(gaps=DF.site.mask(DF.x > 1))
    with pytest.raises(ValueError, match=message):
        subgroup_effects(cox(df, event_of_interest=1, **options), df, exposure, by)


def test_refusals_of_models():
    with pytest.raises(NotFittedError):
        univariable(MissingCauseCoxFitter(), DF)
    with pytest.raises(TypeError, match="takes a fitted regression"):
        subgroup_effects(cpkit.GroupIncidenceFitter(), DF, "g", "site")
    with pytest.raises(ValueError, match="numeric penalizer"):
        univariable(MissingCauseCoxFitter(penalizer=0.1).fit(DF, formula="x + g"), DF)
    with pytest.raises(ValueError, match="no covariates"):
        univariable(cox(formula="1"), DF)
    with pytest.raises(ValueError, match="Name one cause"):
        subgroup_effects(cox(), DF, "g", "site")


@pytest.mark.parametrize("tool", [univariable, lambda model, df: subgroup_effects(model, df, "x", "g", cause=1)])
def test_other_data_than_the_fits_are_pointed_out(tool):
    model = cox()
    shuffled = tool(model, DF.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.summary, tool(model, DF).summary)
    for other in (DF.iloc[1:], DF.assign(x=DF.x / 10), DF.assign(x=DF.x.to_numpy()[::-1])):
        with pytest.warns(CpkitWarning, match="than the model was fitted to"):
            tool(model, other)


def test_a_fit_that_keeps_no_covariates_knows_its_rows_too():
    model = cpkit.HorizonRegressionFitter(horizon=1.5).fit(DF, formula="x + g", weights_col="w", cause_model="linear")
    assert model._is_fitted_to(DF.sample(frac=1, random_state=0))
    assert not model._is_fitted_to(DF.assign(x=DF.x + 1))
    assert not model._is_fitted_to(DF.assign(time=DF.time * 2))


def test_subgroups_that_change_within_subjects_say_how_they_are_counted():
    df = split(DF).assign(late=lambda rows: rows["entry"] > 0)
    model = cox(df, entry_col="entry", id_col="id", strata="late")
    with pytest.warns(CpkitWarning, match="'late' changes within some subjects"):
        subgroup_effects(model, df, "x", "late", cause=1)


def test_a_univariable_part_is_titled_by_its_variable(capsys):
    univariable(cox(), DF).parts[0].print_summary()
    assert "Univariable fit of 'x'" in capsys.readouterr().out
