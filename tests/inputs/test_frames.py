"""What users bring, for each regression fitter."""

import copy
import io
import re
import warnings
from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose

from cpkit import MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning, NotFittedError, collected_warnings
from tests.helpers.fitters import REGRESSIONS, fit, make, numbers, with_lower
from tests.helpers.samples import plain_cohort

CLEAN = plain_cohort(120).assign(event=lambda d: d.event.mask(d.time > 1.2, 0), time=lambda d: d.time.clip(upper=1.4))
WORDS = {0: "alive", 1: "cœur", 2: "癌"}

pytestmark = [
    pytest.mark.parametrize("kind", REGRESSIONS),
    # CLEAN censors its late failures, which leaves survivors that the sieve rightly finds unlikely.
    pytest.mark.filterwarnings("ignore:The limit that incidences sum to at most 1 is nearly reached"),
]


@cache
def clean_fit(kind):
    """Shared among tests: copy it before any change."""
    return fit(kind, CLEAN)


@cache
def clean_numbers(kind):
    return numbers(clean_fit(kind))


def changed(column, value, row=3):
    df = CLEAN.astype({column: object if isinstance(value, str) else float})
    df.loc[row, column] = value
    return df


SAME_FIT = {
    "shuffled": (CLEAN.sample(frac=1, random_state=0), {}),
    "duplicated index": (CLEAN.set_axis([7] * 120), {}),
    "filtered index": (CLEAN.set_axis(range(500, 140, -3)), {}),
    "string index": (CLEAN.rename(index=str), {}),
    "nullable": (CLEAN.convert_dtypes(), {}),
    "objects": (CLEAN.astype(object), {}),
    "numbers as text": (CLEAN.map(lambda v: None if pd.isna(v) else f" {v!r}"), {}),
    "1 and 1.0": (
        CLEAN.assign(event=[1 if e == 1 and i % 2 else e for i, e in enumerate(CLEAN.event.astype(object))]),
        {},
    ),
    "boolean covariate": (CLEAN.astype({"g": bool}), {}),
    "nullable boolean": (CLEAN.astype({"g": "boolean"}), {}),
    "text covariate": (CLEAN.assign(g=CLEAN.g.map({0: "früh", 1: "spät"}).astype("string")), {}),
    "unused level": (CLEAN.assign(g=pd.Categorical(CLEAN.g, [5, 0, 1])), {}),
    "text events": (CLEAN.assign(event=CLEAN.event.map(WORDS)), {"censored": "alive"}),
    "categorical events": (
        CLEAN.assign(event=pd.Categorical(CLEAN.event.map({0: "c", 1: "z", 2: "a"}), list("zqac"))),
        {"censored": "c"},
    ),
    "two censoring labels": (
        CLEAN.assign(event=CLEAN.event.mask((CLEAN.event == 0) & (CLEAN.g == 1), 8)),
        {"censored": [0, 8]},
    ),
    "unknown label": (CLEAN.fillna(99), {"unknown": 99}),
    "blank means alive": (CLEAN.fillna(9).replace({"event": {0: np.nan}}), {"unknown": 9, "censored": np.nan}),
    "two columns": (CLEAN.assign(why=CLEAN.event.replace(0, np.nan), event=CLEAN.event != 0), {"cause_col": "why"}),
    "two columns with zeros": (CLEAN.assign(why=CLEAN.event, event=(CLEAN.event != 0) * 1), {"cause_col": "why"}),
    "other letter case": (CLEAN.rename(columns={"event": "Status "}), {}),
    "odd names": (CLEAN.rename(columns={"x": "tumour size", "g": "a.b"}), {}),
    "odd names in a formula": (
        CLEAN.rename(columns={"x": "tumour size", "g": "a.b"}),
        {"formula": "I(`tumour size`) + a.b"},
    ),
    "names like formulas": (CLEAN.rename(columns={"x": "x*g + log(0)", "g": 2020}), {}),
    "methods of a column": (CLEAN, {"formula": "I(x.clip(-9, 9)) + g"}),
    "negated boolean": (CLEAN.assign(g=CLEAN.g == 0), {"formula": "x + I(~g)"}),
    "blank cause when censored": (
        CLEAN.assign(why=CLEAN.event.astype(object).where(CLEAN.event != 0, " "), event=CLEAN.event != 0),
        {"cause_col": "why"},
    ),
    "no intercept": (CLEAN, {"formula": "x + C(g) - 1"}),
    "polars": (pl.DataFrame({name: [None if pd.isna(v) else v for v in values] for name, values in CLEAN.items()}), {}),
    "rounding error": (CLEAN.assign(time=CLEAN.time * (1 + 4e-16 * CLEAN.g)), {}),
    "timedelta": (CLEAN.assign(time=pd.to_timedelta(CLEAN.time, unit="D").dt.round("s")), {}),
    "far from zero": (CLEAN.assign(g=CLEAN.g + 1e9), {}),
    "zero weights": (pd.concat([CLEAN.assign(w=1), CLEAN[:9].assign(w=0, event=3)]), {"weights_col": "w"}),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", SAME_FIT)
def test_same_fit_as_plain_codes(kind, case):
    df, options = SAME_FIT[case]
    before = df.clone() if case == "polars" else df.copy()
    model = fit(kind, df, **options)
    profile = {"x": CLEAN.x.sort_values().iloc[59], "g": CLEAN.g.mode()[0]} if case == "zero weights" else None
    assert_allclose(numbers(model, profile), clean_numbers(kind), rtol=1e-5)
    assert df.equals(before)


def test_labels_and_units_are_kept(kind, capsys):
    assert fit(kind, *SAME_FIT["text events"][:1], censored="alive").causes_ == ["cœur", "癌"]
    assert fit(kind, *SAME_FIT["categorical events"][:1], censored="c").params_["z"].index.tolist() == ["x", "g"]
    fit(kind, SAME_FIT["timedelta"][0]).print_summary()
    assert "time unit = days" in capsys.readouterr().out


@pytest.mark.slow_after_first
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_only_rescale(kind, unit):
    model, scaled = fit(kind, CLEAN), fit(kind, CLEAN.assign(x=CLEAN.x * unit, time=CLEAN.time / unit))
    assert_allclose(scaled.summary.z, model.summary.z, rtol=1e-5)
    assert_allclose(numbers(scaled, times=[0.3 / unit, 0.9 / unit])[8:], numbers(model)[8:], rtol=1e-5)


def test_empty_rows_are_counted(kind):
    with pytest.warns(CpkitWarning, match="2 wholly empty rows"):
        model = fit(kind, CLEAN.reindex([*range(60), 900, *range(60, 120), 901]))
    assert_allclose(numbers(model), clean_numbers(kind))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("df", "options"),
    [
        (CLEAN[CLEAN.event != 0], {"censored": 0}),
        (CLEAN.replace({"event": {2: 1}}), {}),
        (CLEAN[["time", "event"]], {}),
        (CLEAN, {"formula": {1: "x", 2: "1"}}),
    ],
)
def test_edge_cases_fit(kind, df, options):
    with collected_warnings():  # with nobody censored, separate Fine–Gray models may sum above 1
        model = fit(kind, df, **options)
        model.print_summary()
        assert np.isfinite(numbers(model)).all() and np.isfinite(model.cif(cause=1).band()).all(axis=None)


def test_failures_at_time_zero_count(kind):
    df = CLEAN.assign(time=CLEAN.time - 0.2)
    assert fit(kind, df).cif(cause=1).at(1e-3).estimate.item() > 0
    if kind != "sieve":  # its knots and its origin move with the times
        shifted, model = (fit(kind, rows, cause_formula="time + x") for rows in (df, CLEAN))
        assert_allclose(numbers(shifted, times=[0, 0.7]), numbers(model, times=[0.2, 0.9]))


def test_prediction_uses_the_training_encoding(kind):
    df = CLEAN.assign(g=CLEAN.g.map({0: "a", 1: "b"}), h=np.arange(120) % 3)
    model, times = fit(kind, df, formula="bs(x, df=3) + g + C(h)"), [0.9, 0.0, 0.3]
    with collected_warnings():  # separate Fine–Gray models may sum above 1
        everyone = model.predict_cumulative_incidence(df, [0.0, 0.3, 0.6, 0.9], cause=2).loc[times]
        for one in (df.iloc[5], df.iloc[[5]], df.iloc[5].to_dict()):
            assert_allclose(model.predict_cumulative_incidence(one, times, cause=2).squeeze(), everyone[5])
            assert_allclose(model.cif(one, 2).at(times).estimate, everyone[5])
    row = df.iloc[5].to_dict()
    faults = [
        ("g", "c", "'g' has the level 'c'"),
        ("h", 7, "'h' has the level 7"),
        ("x", np.nan, "'x' is missing"),
        ("x", 50, "ranges"),
    ]
    for column, value, message in faults:
        with pytest.raises(ValueError, match=message):
            model.cif(row | {column: value}, 1)
    with pytest.raises(ValueError, match="column 'x'"):
        model.predict_cumulative_incidence(df.drop(columns="x"))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("x", [-1e12, -300, 300, 1e12])
def test_extreme_profiles_stay_in_range(kind, x):
    with collected_warnings():
        curve = fit(kind, CLEAN).cif({"x": x, "g": 1}, 1)
        table = pd.concat([curve.at(), curve.band()])
    assert (
        (table.lower >= 0) & (table.lower <= table.estimate) & (table.estimate <= table.upper) & (table.upper <= 1)
    ).all()


def test_a_cause_absent_at_a_level_gets_the_limit(kind):
    df = CLEAN.assign(ward=(CLEAN.event != 2) & (CLEAN.index % 3 == 0))
    options = {"formula": "x", "cause_formula": "ward"} | ({"missingness_formula": "ward"} if kind == "sieve" else {})
    with pytest.warns(CpkitWarning, match="never occurs for some values of 'ward'"):
        model = fit(kind, df, **options)
    limit = df.assign(event=df.event.mask(df.ward & df.event.isna(), 1), open=~df.ward)
    options = {name: "1" if "_" in name else value for name, value in options.items()}
    assert_allclose(numbers(model), numbers(fit(kind, limit, eligible_col="open", **options)), rtol=1e-5)


ERRORS = {
    "text events": (SAME_FIT["text events"][0], {}, "Give censored="),
    "blank may mean alive": (CLEAN[CLEAN.event != 0], {}, r"censored=0.*means alive"),
    "letter case": (CLEAN.assign(event=CLEAN.event.map({0: 0, 1: "Heart", 2: "heart "})), {}, "'Heart', 'heart '"),
    "letter case of a level": (CLEAN.assign(g=CLEAN.g.map({0: "m", 1: "M"})), {}, "'g'.*'M', 'm'"),
    "cause when censored": (CLEAN.assign(why=1, event=CLEAN.event != 0), {"cause_col": "why"}, "'why' gives a cause"),
    "event and cause": (CLEAN.assign(cause=1), {}, "event_col='event', cause_col='cause'"),
    "event and Cause": (CLEAN.assign(Cause=1), {}, "cause_col='Cause'"),
    "composed accents": (CLEAN.assign(g=CLEAN.g.map({0: "\u00e9", 1: "e\u0301"})), {}, "'g' has labels that differ"),
    "padded codes": (
        CLEAN.assign(event=CLEAN.event.map({0: "00", 1: "01", 2: "02"})),
        {"censored": 0},
        "censored='00'",
    ),
    "long units": (CLEAN.assign(x=[f"{v % 30} mm Hg" for v in range(120)]), {}, "'x' is not a number"),
    "empty column": (CLEAN.assign(spare=np.nan), {}, "'spare' is empty"),
    "mixed units": (SAME_FIT["timedelta"][0].assign(start=0.01), {"entry_col": "start"}, "one unit|entry_col"),
    "term that uses other rows": (CLEAN, {"formula": "I(x - x.mean())"}, r"center\(\)"),
    "dot": (CLEAN, {"formula": "."}, "Name each column"),
    "bare power": (CLEAN, {"formula": "x + x^2"}, r"I\(x\*\*2\)"),
    "no event column": (CLEAN.rename(columns={"event": "died"}), {}, "Give event_col.*'died'"),
    "not eligible": (CLEAN.assign(traced=CLEAN.g), {"eligible_col": "traced"}, "unknown where column 'traced'"),
    "missing covariate": (changed("x", np.nan), {}, "'x' is missing or infinite in 1 row: nan in row 3"),
    "missing under a formula": (changed("x", np.nan), {"formula": "I(x**2)"}, "'x' is missing"),
    "infinite covariate": (changed("x", np.inf), {}, "'x' is missing or infinite"),
    "log of a negative": (CLEAN, {"formula": "log(x)"}, r"'log\(x\)'.*rows, such as"),
    "missing time": (changed("time", np.nan), {}, "'(time|lower)' is missing"),
    "missing weight": (CLEAN.assign(w=[np.nan, 1] * 60), {"weights_col": "w"}, "'w'.*60 rows"),
    "missing cluster": (CLEAN.assign(c=[None, *range(119)]), {"cluster_col": "c"}, "'c' is missing"),
    "one cluster": (CLEAN.assign(c=1), {"cluster_col": "c"}, "only one cluster"),
    "decimal comma": (changed("x", "1,5"), {}, "'x'.*'1,5'.*decimal=','"),
    "units": (CLEAN.assign(g=CLEAN.g.map({0: "12 mg", 1: "24 mg"})), {}, "'g' is not a number.*mg"),
    "text identifier": (CLEAN.assign(who=[f"P{i}" for i in range(120)]), {}, "'who'.*identifier"),
    "negative time": (changed("time", -1), {}, "'(time|lower)' is negative"),
    "negative weight": (CLEAN.assign(w=-1), {"weights_col": "w"}, "'w' is negative"),
    "fractional frequency": (CLEAN.assign(w=0.5), {"weights_col": "w", "weight_type": "frequency"}, "whole numbers"),
    "entry at exit": (CLEAN.assign(start=CLEAN.time), {"entry_col": "start"}, "entry|'start'"),
    "dates": (CLEAN.assign(time=pd.Timestamp("2020-01-01")), {}, "'(time|lower)' holds dates"),
    "constant": (CLEAN.assign(k=0.1), {}, "'k' is constant"),
    "constant level": (CLEAN.assign(k="a"), {}, "'k' is constant"),
    "collinear": (CLEAN.assign(y=2 * CLEAN.x + 1), {}, "'x', 'y' are collinear"),
    "collinear cause model": (CLEAN, {"cause_formula": "x + I(2 * x)"}, r"'I\(2 \* x\)' of cause_formula"),
    "outcome as covariate": (CLEAN, {"formula": "x + time"}, "'time', which is part of the outcome"),
    "two-sided formula": (CLEAN, {"formula": "time ~ x"}, "right-hand side"),
    "misspelt column": (CLEAN, {"formula": "X + g"}, "Did you mean 'x'"),
    "misspelt inside a term": (CLEAN, {"formula": "I(xx**2)"}, "xx.*The columns are"),
    "repeated column": (CLEAN.rename(columns={"g": "x"}), {}, "more than one column named 'x'"),
    "every cause unknown": (CLEAN.assign(event=CLEAN.event.where(CLEAN.event == 0)), {}, "Every cause"),
    "no failures": (CLEAN.assign(event=0), {}, "no failures"),
    "no rows": (CLEAN[:0], {}, "no rows"),
    "too many causes": (CLEAN.assign(event=range(120)), {}, "more than 100 causes"),
    "too many terms": (CLEAN.assign(a=range(120), b=range(120)), {"formula": "C(a) * C(b)"}, "too large"),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", ERRORS)
def test_errors_name_the_cause_and_leave_an_earlier_fit(kind, case):
    df, options, message = ERRORS[case]
    model = copy.deepcopy(clean_fit(kind))
    with pytest.raises(ValueError, match=message):
        fit(kind, df, model, **options)
    assert np.array_equal(numbers(model), clean_numbers(kind))


WARNINGS = {
    "R's coding": (CLEAN[CLEAN.event > 0], {}, "censored=1"),
    "misspelt censoring label": (SAME_FIT["text events"][0], {"censored": "alvie"}, "No row.*'alvie'"),
    "row numbers": (CLEAN.reset_index(names="Unnamed: 0"), {}, "'Unnamed: 0' looks like an identifier"),
    "patient numbers": (CLEAN.assign(no=np.random.default_rng(0).permutation(120) + 1001), {}, "'no' looks like"),
    "absent censoring code": (CLEAN, {"censored": 3}, "No row.*label 3"),
    "question mark": (CLEAN.assign(g=CLEAN.g.map({0: "?", 1: "a"})), {}, "'g' has the label '.'"),
    "idle auxiliary": (
        CLEAN.assign(a=CLEAN.x**2),
        {"formula": "x", "auxiliary": "a", "cause_formula": "x"},
        "auxiliary 'a'",
    ),
    "shifted columns": (CLEAN.assign(last=np.nan).set_axis(CLEAN.time), {"formula": "x"}, "index_col=False"),
    "few clusters": (CLEAN.assign(c=np.arange(120) % 4), {"cluster_col": "c"}, "only 4 clusters"),
} | {
    f"undeclared {label!r}": (
        CLEAN.astype({"event": object}).assign(event=lambda d, v=label: d.event.where(d.event.notna(), v)),
        {},
        f"unknown={label!r}",
    )
    for label in ("unknown", "NA", "", 9, 99, -1)
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", WARNINGS)
def test_warnings_name_the_cause_and_the_users_line(kind, case):
    df, options, message = WARNINGS[case]
    if kind == "sieve":
        options = options | ({"missingness_formula": "x"} if "cause_formula" in options else {})
    with pytest.warns(CpkitWarning) as caught:
        fit(kind, df, **options)
    assert re.search(message, str(caught[0].message)) and caught[0].filename.endswith("fitters.py")


def test_a_diverging_coefficient_is_named(kind):
    df = CLEAN.dropna().assign(g=lambda d: d.g * (d.event != 2))
    with pytest.warns(ConvergenceWarning, match="cause 2.*'g'|'g' for cause 2"):
        fit(kind, df)


def test_editing_the_frame_afterwards_leaves_the_fit_alone(kind):
    df = CLEAN.copy()
    model = fit(kind, df)
    df["time"] *= 12
    assert_allclose(model.durations, CLEAN.time)


def test_terms_are_found_as_they_were_typed(kind):
    model = fit(kind, CLEAN, formula="x + I(x**2) + C(g)")
    assert model.wald_test((1, "I(x**2)")).p_value == pytest.approx(model.summary.p[1, "I(x ** 2)"])
    assert model.wald_test((1, "g")).p_value == pytest.approx(model.summary.p[1, "C(g)[T.1]"])
    assert model.wald_test("x", null=model.params_[::-1]).test_statistic == 0


def test_a_column_can_be_a_category_in_one_term_and_a_number_in_another(kind):
    model = fit(kind, CLEAN.assign(h=np.arange(120) % 3), formula="C(h) + h:x")
    assert model.params_[1].index[-1] == "h:x" and len(model.params_[1]) == 3
    with pytest.raises(ValueError, match="levels and ranges"):
        model.cif({"h": 7, "x": 0}, 1)


def test_wrong_names_list_the_choices(kind):
    with pytest.raises(NotFittedError, match=r"\.fit first"):
        make(kind).cif({"x": 1}, 1)
    with pytest.raises(TypeError, match=r"Did you mean 'weights_col'.*cluster_col"):
        fit(kind, CLEAN, weight_col="x")
    with pytest.raises(TypeError, match="Did you mean 'alpha'"):
        make(kind, alhpa=0.1)
    model = fit(kind, CLEAN)
    for call, choices in (
        (lambda: model.cif(cause=5), "1, 2"),
        (model.cif, "1, 2"),
        (lambda: model.wald_test("y"), "'x', 'g'"),
    ):
        with pytest.raises(ValueError, match=choices):
            call()


def test_an_oversized_prediction_is_refused(kind):
    with pytest.raises(ValueError, match="too large for memory"):
        fit(kind, CLEAN).predict_cumulative_incidence(
            CLEAN.sample(30_000, replace=True, random_state=0), np.linspace(0, 1, 30_000)
        )


def saved(df=CLEAN, encoding="utf-8", title="", **options):
    return io.BytesIO((title + df.to_csv(index=False, **options)).encode(encoding))


def spreadsheet(**options):
    CLEAN.to_excel(buffer := io.BytesIO(), index=False, **options)
    return pd.read_excel(buffer)


FILES = {
    "byte-order mark": (lambda: pd.read_csv(saved(encoding="utf-8-sig")), None),
    "spaces after commas": (
        lambda: pd.read_csv(io.StringIO(CLEAN.to_csv(index=False).replace(",", ", ").replace(", ,", ",,"))),
        None,
    ),
    "spreadsheet": (spreadsheet, None),
    "mark read as Latin-1": (lambda: pd.read_csv(saved(encoding="utf-8-sig"), encoding="latin-1"), "encoding="),
    "UTF-16 read as Latin-1": (lambda: pd.read_csv(saved(encoding="utf-16"), encoding="latin-1"), "encoding="),
    "semicolons": (lambda: pd.read_csv(saved(sep=";")), "sep="),
    "tabs": (lambda: pd.read_csv(saved(sep="\t")), "sep="),
    "decimal commas": (lambda: pd.read_csv(saved(sep=";", decimal=","), sep=";"), "decimal=','"),
    "title": (lambda: pd.read_csv(saved(title="Cohort of 2020\n")), "skiprows="),
    "padded title": (lambda: pd.read_csv(saved(title="Cohort of 2020,,,\n")), "skiprows="),
    "title in a spreadsheet": (lambda: spreadsheet(startrow=2), "skiprows="),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", FILES)
def test_files_as_people_save_them(kind, case):
    read, message = FILES[case]
    if message:
        with collected_warnings(), pytest.raises(ValueError, match=message):
            fit(kind, read())
    else:
        assert_allclose(numbers(fit(kind, read())), clean_numbers(kind), rtol=1e-6)


@pytest.mark.slow_after_first
def test_no_global_state_is_touched(kind):
    def state():
        return list(warnings.filters), np.geterr(), np.random.get_state()[1].tolist(), dict(matplotlib.rcParams)  # noqa: NPY002

    before = state()
    model = fit(kind, CLEAN, formula="I(x**2) + g")
    (
        model.plot_cif(),
        model.check_cause_model().plot(),
        model.plot(),
        model.print_summary(),
        model.score(with_lower(CLEAN)),
    )
    if kind != "sieve":
        model.compute_residuals(CLEAN, "score"), model.check_assumptions(CLEAN, show_plots=True, plot_n_bootstraps=1)
    assert state() == before


rows = st.tuples(
    st.integers(0, 4),
    st.sampled_from([0, 1, 1, 2, 2, 3, None]),
    st.sampled_from([-1.0, 0.0, 0.5, 3.0]),
    st.integers(0, 1),
    st.integers(0, 3),
)
extras = [
    {},
    {"weights_col": "w"},
    {"weights_col": "w", "weight_type": "sampling"},
    {"formula": "1"},
    {"formula": "x + g"},
]


@pytest.mark.slow
def test_small_tied_data_give_ordered_results_or_our_own_words(kind):
    # Only the Cox fitter is tried with five methods, so it needs the most examples.
    @settings(max_examples=120 if kind == "cox" else 40)
    @given(st.lists(rows, min_size=2, max_size=25), st.sampled_from(extras), st.integers(0, 4), st.booleans())
    def check(data, options, choice, stratified):
        assert_ordered_or_refused(kind, data, options, choice, stratified)

    check()


def assert_ordered_or_refused(kind, data, options, choice, stratified):
    df = pd.DataFrame(data, columns=["time", "event", "x", "g", "w"]).assign(time=lambda d: d.time + (kind == "sieve"))
    options = {"formula": "x", "censored": 0} | options | ({"strata": "g"} if stratified and kind != "sieve" else {})
    method = ("mpple", "aipw", "ipw", "imputation", "complete-case")[choice]
    with collected_warnings():  # NumPy's own are still errors
        try:
            model = fit(kind, df, MissingCauseCoxFitter(method=method) if kind == "cox" else None, **options)
        except ValueError as error:
            assert not isinstance(error, np.linalg.LinAlgError) and str(error).endswith(".") and "'" in str(error)
            return
        assert np.isfinite(model.params_).all() and np.isfinite(model.standard_errors_).all()
        model.print_summary()
        for cause in model.causes_:
            curve = model.cif(cause=cause)
            for table in (curve.at(), curve.band(n_draws=20)):
                bounded = np.column_stack(
                    [0 * table.lower, table.lower, table.estimate, table.upper, 0 * table.upper + 1]
                )
                assert (np.diff(bounded) >= 0).all()
        if model.cause_model_ is not None:
            assert 0 < model.check_cause_model(n_draws=20).p_value <= 1
