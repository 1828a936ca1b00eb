"""Formulas mean what the user wrote."""

import pickle
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose

import cpkit
from cpkit import HorizonRegressionFitter, ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning, collected_warnings
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, fit, numbers, with_lower
from tests.helpers.samples import cohort

RNG = np.random.default_rng(1)
DF = cohort(240, tied=False).assign(
    age=RNG.integers(40, 90, 240),
    year=RNG.integers(2012, 2020, 240),
    stage=RNG.choice(["1", "2", "3a", "3b"], 240),
    grade=RNG.choice(["1", "2", "3"], 240),
    arm=RNG.choice(["a", "b"], 240),
)
KNOWN = DF.dropna()
ORDERED = pd.Categorical(DF.stage, ["1", "2", "3a", "3b", "4"], ordered=True)
FREQUENCIES = {"weights_col": "count", "weight_type": "frequency"}
KINDS = [*REGRESSIONS, "horizon"]

pytestmark = SMALL_SAMPLE


def fitted(kind, df, formula, **options):
    return fit(kind, df, HorizonRegressionFitter(horizon=1) if kind == "horizon" else None, formula=formula, **options)


def table(*arguments, **options):
    return fitted(*arguments, **options).summary[["coef", "se(coef)"]].to_numpy()


BY_HAND = {
    "I(stage.isin(['1', '2', '3a']))": (DF, DF.stage != "3b"),
    "I(stage.isin([1, 2, '3a']))": (DF, DF.stage != "3b"),
    "I(stage > '2')": (DF.assign(stage=ORDERED), DF.stage > "2"),
    "I(stage.cat.codes)": (DF.assign(stage=ORDERED), ORDERED.codes),
    "I(stage.str.startswith('3'))": (DF, DF.stage > "2"),
    "I(grade.map({'1': 0, '2': 1, '3': 5}))": (DF, DF.grade.map({"1": 0, "2": 1, "3": 5})),
    "I((grade == '1') * log(grade + 1))": (DF, (DF.grade == "1") * np.log(2)),
    "I(g | site)": (DF, DF.g | DF.site),
    "I(age**11)": (DF.astype({"age": "int8"}), DF.age**11.0),
    "center(center)": (DF.assign(center=DF.x), DF.x - DF.x.mean()),
    "I(band == '(0, 1]')": (DF.assign(band=np.where(DF.g, "(0, 1]", "(1, 2]")), DF.g),
    "I(`it's %` - `it's #`)": (DF.assign(**{"it's %": DF.x, "it's #": DF.a}), DF.x - DF.a),
    "C(stage > '2', contr.treatment(True))": (DF, DF.stage <= "2"),
    "C(two, contr.treatment('2'))": (DF.assign(two=(DF.g + 1).astype(str)), 1 - DF.g),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("kind", "formula"), [(k, f) for i, f in enumerate(BY_HAND) for k in KINDS[: 4 if i < 3 else 1]]
)
def test_columns_reach_a_formula_as_they_were_typed(kind, formula):
    df, column = BY_HAND[formula]
    linear = {"cause_model": "linear"}  # by default it may gain terms in the raw columns, which differ here
    assert_allclose(table(kind, df, formula, **linear), table(kind, DF.assign(z=column), "z", **linear), rtol=1e-6)


def test_names_are_those_that_were_typed():
    odd = DF.rename(columns={"x": "CD4 %", "a": "CD4 #"})
    model = fit("cox", odd, formula="scale(`CD4 %`) + `CD4 #`:C(g) + Q('age') + I(age**2) + C(age//30)")
    assert model.params_[1].index.tolist() == [
        *("scale(`CD4 %`)", "Q('age')", "I(age ** 2)", "C(age // 30)[T.2.0]"),
        *("CD4 #:C(g)[0]", "CD4 #:C(g)[1]"),
    ]
    assert b"clinic" not in pickle.dumps(model)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + g -", "ends in '-'"),
        ("x + g *", "ends in"),
        ("x | g", "right-hand side"),
        ("I(age^2)", r"I\(x\*\*2\)"),
        ("factor(g)", r"Write C\(x\)"),
        ("x + as.factor(g)", r"Write C\(x\)"),
        ("relevel(factor(arm), ref='b')", "contr.treatment"),
        ("g:ns(age, df=3)", r"Write cr\("),
        ("x + strata(site)", "strata='x'"),
        ("lgo(age)", "no function 'lgo'"),
        ("x + (g", "cannot be read"),
        ("np.where(g, 'a', 'b')", r"put it in C\(\)"),
        ("log(arm)", r"log\(arm\)"),
        ("C(arm, levels=['a', 'c'])", "'b'"),
    ],
)
def test_what_cannot_be_read_is_refused_in_the_users_words(formula, message):
    with pytest.raises(ValueError, match=message) as caught:
        fit("cox", DF, formula=formula)
    assert "_column_" not in str(caught.value) and "_factor_" not in str(caught.value)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "term",
    [
        "I(age / age.max())",
        "I(g * (age >= age.median()))",
        "age.rank()",
        "I(x.clip(upper=x.quantile(0.99)))",
        "C(x > np.mean(x))",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused(kind, term):
    with pytest.raises(ValueError, match="depends on the other rows"):
        fitted(kind, DF, f"a + {term}")


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_in_the_cause_model_it_fits_but_meets_no_new_rows(kind):
    model = fit(kind, DF, formula="x", cause_formula="I(a - a.mean())")
    assert_allclose(numbers(model), numbers(fit(kind, DF, formula="x", cause_formula="a")), rtol=1e-6)
    if kind != "sieve":
        with pytest.raises(ValueError, match="of cause_formula depends on the other rows"):
            model.score(DF[:100])


@pytest.mark.parametrize("kind", REGRESSIONS[:2])
def test_as_a_function_of_time_it_fits_but_meets_no_new_rows(kind):
    model, plain = (fit(kind, KNOWN, formula="x", time_interactions={"x": f}) for f in ("I(t - t.mean())", "t"))
    assert model.score(KNOWN) == pytest.approx(plain.score(KNOWN))
    with pytest.raises(ValueError, match="depends on the other rows"):
        model.score(KNOWN[:100])


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("kind", "formula"),
    [(kind, "bs(age, df=4)") for kind in KINDS]
    + [
        ("cox", f)
        for f in (
            "poly(x, 3)",
            "scale(bs(x, df=4))",
            "scale(x):center(a)",
            "standardize(x)",
            "cr(x, df=3, constraints='center')",
        )
    ],
)
def test_transforms_learn_from_frequencies_as_from_repeated_rows(kind, formula):
    df = DF.assign(count=np.where(DF.age > 70, 5, 1) * (DF.age > 41))
    counted = fitted(kind, df, formula, cause_formula="bs(a, df=4)", **FREQUENCIES)
    repeated = fitted(kind, df.loc[df.index.repeat(df["count"])], formula, cause_formula="bs(a, df=4)")
    assert_allclose(counted.summary.iloc[:, :3], repeated.summary.iloc[:, :3], rtol=1e-5)
    if kind != "horizon":
        assert_allclose(numbers(counted), numbers(repeated), rtol=1e-5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", REGRESSIONS)
def test_a_bootstrap_keeps_what_the_transforms_learnt(kind):
    failures = DF.event != 0
    df = with_lower(DF.assign(z=(DF.x - DF.x.mean()) / DF.x.std(), b=DF.a - DF.a[failures].mean()))
    roles = {"lower_bound_col": "lower", "upper_bound_col": "time"} if kind == "sieve" else {}

    def replicates(x, a, t):
        options = {"formula": {1: x, 2: f"{x} + g"}, "cause_formula": a} | (
            {} if roles else {"time_interactions": {"g": t}}
        )
        model = fit(kind, df.drop(columns="lower"), **options)
        return cpkit.bootstrap(
            model, df, lambda m: np.r_[m.params_, m.cause_model_.summary.coef], n_bootstrap=2
        ).replicates

    assert_allclose(
        replicates("scale(x)", "center(a)", "center(t)"),
        replicates("z", "b", f"I(t - {DF.time[failures].mean()})"),
        rtol=1e-5,
    )


def test_a_bootstrap_of_curves_keeps_the_cause_models_knots():
    def knots(model):
        return model.cause_model_.summary.coef.to_numpy()

    df = DF.assign(b=DF.a - DF.a[DF.event != 0].mean())
    options = {"durations": "time", "event_observed": "event", "auxiliary": ["a", "b"], "n_bootstrap": 2}
    with collected_warnings():  # each formula leaves one auxiliary idle
        kept, fixed = (
            cpkit.bootstrap(ImputedAalenJohansenFitter(), df, knots, cause_formula=f, **options)
            for f in ("center(a)", "b")
        )
    assert_allclose(kept.replicates, fixed.replicates, rtol=1e-6)


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_splines_work_as_written(kind):
    written, centred = (fit(kind, DF, formula=f) for f in ("cr(age, df=4)", "cr(age, df=3, constraints='center')"))
    for age in (55, 93):  # the second is beyond the data
        assert_allclose(*(model.cif({"age": age}, 1).at(0.5) for model in (written, centred)), rtol=1e-4)
    with pytest.raises(ValueError, match="from 40 to 89, and 93 is beyond"):
        fit(kind, DF, formula="bs(age, df=3)").cif({"age": 93}, 1)


RAW, CENTRED = "x + year + I(year**2) + I(year**3)", "x + c + I(c**2) + I(c**3)"
YEARS = DF.assign(c=DF.year - 2015)
TO_RAW = np.array([[1, 0, 0, 0], [0, 1, -2 * 2015, 3 * 2015**2], [0, 0, 1, -3 * 2015], [0, 0, 0, 1.0]])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", KINDS)
def test_a_raw_cubic_in_calendar_year(kind):
    raw, centred = (fitted(kind, YEARS, formula) for formula in (RAW, CENTRED))
    covariance = centred.variance_matrix_.to_numpy()[-4:, -4:]
    assert_allclose(raw.params_[2][-4:], TO_RAW @ centred.params_[2][-4:], rtol=1e-5)
    assert_allclose(raw.standard_errors_[2][-4:], np.sqrt(np.diag(TO_RAW @ covariance @ TO_RAW.T)), rtol=1e-5)
    for test in ("wald_test", "equal_effects_test"):
        own, theirs = (getattr(m, test)(f.split(" + ")[1:]).p_value for m, f in ((raw, RAW), (centred, CENTRED)))
        assert own == pytest.approx(theirs, rel=1e-4)
    if kind == "horizon":
        assert_allclose(
            *(
                model.encode(YEARS).to_numpy() @ model.params_[2][1:] + model.params_[2].iloc[0]
                for model in (raw, centred)
            ),
            atol=1e-5,
        )
        return
    assert_allclose(raw.cif(YEARS.iloc[0], 1).at(0.5), centred.cif(YEARS.iloc[0], 1).at(0.5), rtol=1e-5)
    if kind != "sieve":
        for residual, matrix in {"delta_beta": TO_RAW.T, "schoenfeld": np.linalg.inv(TO_RAW)}.items():
            own, theirs = (model.compute_residuals(YEARS[::-1], residual, 1).to_numpy() for model in (raw, centred))
            assert_allclose(own / own.std(axis=0), theirs @ matrix / own.std(axis=0), atol=1e-5)


def test_a_raw_cubic_in_the_cause_model():
    raw, centred = (fit("cox", YEARS, formula="x", cause_formula=formula) for formula in (RAW, CENTRED))
    assert_allclose([*numbers(raw), raw.score(YEARS)], [*numbers(centred), centred.score(YEARS)], rtol=1e-5)
    assert_allclose(raw.cause_model_.summary.coef[1:], TO_RAW @ centred.cause_model_.summary.coef[1:], rtol=1e-5)


def test_netting_powers_hides_no_collinearity_and_changes_no_model():
    for formula in (f"{RAW} + I(year / 3)", "far + I(far / 3)", "x + a + I(x + a + 1e-9 * g)"):
        with pytest.raises(ValueError, match="are collinear"):
            fit("cox", YEARS.assign(far=1e9 + DF.x), formula=formula)
    for options in ({"formula": RAW, "time_interactions": {"I(year**3)": "t"}}, {"formula": {1: RAW, 2: "I(year**3)"}}):
        with pytest.raises(ValueError, match="Centre the column"):
            fit("cox", YEARS, **options)


@pytest.mark.parametrize("kind", REGRESSIONS[:2])
def test_a_factors_effect_within_strata(kind):
    b = DF.arm == "b"
    df = DF.assign(sex=np.where(DF.site, "M", "F"), b=b, men=b & (DF.site == 1), women=b & (DF.site == 0))
    for formula, by_hand in {"arm * sex": "b + men", "sex / arm": "women + men", "sex:arm": "women + men"}.items():
        assert_allclose(table(kind, df, formula, strata="sex"), table(kind, df, by_hand, strata="sex"))
    with pytest.raises(ValueError, match="within strata"):
        fit(kind, df, formula="arm + C(sex)", strata="sex")


@pytest.mark.parametrize("kind", KINDS)
def test_every_faulty_column_is_named_at_once(kind):
    df = DF.assign(x=DF.x.mask(DF.index < 2), arm=DF.arm.mask(DF.index == 5), w=DF.w.mask(DF.index < 3))
    with pytest.raises(ValueError, match="5 columns") as caught:
        fitted(kind, df, "x + C(arm) + log(bmi)", weights_col="w", cluster_col="ward")
    faults = (
        "'x' is incomplete in 2",
        "'arm' is incomplete in 1",
        "'w' is incomplete in 3",
        "'bmi' is absent",
        "'ward' is absent",
    )
    assert all(fault in str(caught.value) for fault in faults)
    with pytest.raises(ValueError, match="'x' is absent; 'a' is absent") as caught:
        fitted(kind, DF, "x + a + g").encode({"g": 1})
    assert "file" not in str(caught.value)


def test_codes_are_levels_and_a_categorical_is_taken_at_its_word():
    codes = [f"C{i % 22:02}" for i in range(240)]
    assert len(fit("cox", DF.assign(icd=codes, event=1 * (DF.event != 0)), formula="icd").params_) == 21
    genotype = pd.Categorical(np.array(["AA", "Aa", "aa"])[DF.region])
    assert_allclose(table("cox", DF.assign(z=genotype), "z"), table("cox", DF, "C(region)"))


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_a_number_with_statas_value_labels_is_questioned(kind, tmp_path):
    def labelled(df, labels):
        df.to_stata(tmp_path / "cohort.dta", value_labels={"age": labels}, write_index=False)
        return pd.read_stata(tmp_path / "cohort.dta")

    df = DF[["time", "event", "age"]]
    with pytest.warns(CpkitWarning, match="'age'.*convert_categoricals=False"):
        assert_allclose(table(kind, labelled(df, {99: "not stated"}), "age"), table(kind, df, "age"))
    if kind == "cox":
        with pytest.warns(CpkitWarning, match="'age'.*beside '54 or older'"):
            fit(kind, labelled(df.assign(age=40 + df.age % 15, event=1 * (df.event != 0)), {54: "54 or older"}))


TYPES = {
    "x": ["float64", "Float64", "object"],
    "age": ["int64", "int8", "Int64", "float32"],
    "g": ["int64", "bool", "boolean", "category"],
    "arm": ["object", "string", "category"],
    "stage": ["object", "string", "category"],
}
TERMS = [
    *(["x", "I(x**2)", "scale(x)", "bs(x, df=3)", "poly(x, 2)", "x:arm", "I(x - x.min())"],),
    *(["log(age)", "I(age > 60)", "cr(age, df=2, constraints='center')", "C(age // 30)", "age.rank()"],),
    *(["g", "C(g)", "g * arm", "I((g == 1) | (arm == 'a'))"],),
    *(["stage", "C(stage, contr.sum)", "I(stage == '2')", "I(stage.isin(['1', '3a']))", "C(stage.str[0])"],),
]


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.tuples(*(st.sampled_from([*terms, "1"]) for terms in TERMS)),
    st.fixed_dictionaries({name: st.sampled_from(types) for name, types in TYPES.items()}),
    st.lists(st.integers(0, len(KNOWN) - 1), min_size=2, max_size=6, unique=True),
)
def test_a_row_is_predicted_alike_in_any_frame_and_coefficients_are_lifelines(terms, types, rows):
    formula, df = " + ".join(["a", *terms]), KNOWN.astype(types)
    if "min()" in formula or "rank()" in formula:
        with pytest.raises(ValueError, match="depends on the other rows"):
            MissingCauseCoxFitter().fit(df, formula=formula)
        return
    model = MissingCauseCoxFitter().fit(df, formula=formula)
    frames = df.iloc[rows], KNOWN.iloc[rows[:1]], KNOWN.iloc[rows[0]].to_dict()
    among, *alone = (model.predict_cumulative_incidence(frame, [0.5], cause=1).iloc[0, 0] for frame in frames)
    assert alone == pytest.approx([among, among], rel=1e-9)
    # lifelines takes numbers in an object column for levels, and cannot encode pandas' strings.
    usual = {name: kind for name, kind in types.items() if kind not in ("string", "boolean") and name != "x"}
    theirs = CoxPHFitter().fit(
        KNOWN.astype(usual | {"age": float}).assign(event=KNOWN.event == 1),
        "time",
        "event",
        formula=formula,
        fit_options={"precision": 1e-12, "r_precision": 1e-14},
    )
    assert_allclose(model.params_[1], theirs.params_, rtol=1e-4, atol=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, FREQUENCIES], ids=["plain", "frequencies"])
def test_a_transform_used_twice_in_a_term_learns_once(kind, options):
    df = DF.assign(count=1 + 3 * (DF.age > 70) * bool(options))
    df["c"] = df.age - np.average(df.age, weights=df["count"])
    fits = [fitted(kind, df, f"I({x} * ({x} > 0)) + I(({x} * {x})**2)", **options) for x in ("center(age)", "c")]
    assert_allclose(*(model.predict_intervals(df[df.age > 80][:2], 1, cause=1) for model in fits), rtol=1e-5)


def test_an_old_fit_says_if_it_did_not_store_what_a_transform_learnt():
    upgrade = import_module("cpkit._legacy")._warn_if_a_transform_was_forgotten
    upgrade(vars(fitted("cox", DF, "I(center(x) * center(x))")._results))
    upgrade(vars(fitted("cox", DF, "center(x) + I(center(x)**2)", **FREQUENCIES)._results))
    with pytest.warns(CpkitWarning, match="Fit again"):
        upgrade(vars(fitted("cox", DF, "I(center(x) * center(x))", **FREQUENCIES)._results))


AWKWARD = ["_quoted_1_", "+str(1/0)+", "Crohn's", 'a"]+[1/0]+["', "back\\slash", "`x`", "_column_0_", "two\nlines"]


@pytest.mark.parametrize("level", AWKWARD)
def test_quoted_text_stays_text(level):
    df = DF.assign(h=np.resize([level, "+1/0+", "0 other"], len(DF)))
    df = df.assign(one=df.h == level, two=df.h == "+1/0+")
    model = fitted("cox", df, f"I(h == {level!r}) + center(x * (h == {level!r})) + I(h == '+1/0+')")
    by_hand = fitted("cox", df, "one + center(x * one) + two")
    assert_allclose(*(each.cif(df[:1], 1).at(1) for each in (model, by_hand)))
    assert model.params_[1].index[0] == f"I(h == {level!r})"
    assert f"C(h)[T.{level}]" in fitted("cox", df, "C(h) + I(x * (arm == 'a') * (arm != 'b'))").params_[1]
