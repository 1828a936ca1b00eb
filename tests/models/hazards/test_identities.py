"""Identities and Wald tests of the Cox and Fine–Gray fitters."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.datasets import load_flchain
from cpkit.exceptions import collected_warnings
from tests.helpers.samples import Z0, cohort, plain_cohort, split

METHODS = ("mpple", "aipw", "ipw", "imputation", "complete-case")
FITTERS = {method: partial(MissingCauseCoxFitter, method=method) for method in METHODS} | {"fine-gray": FineGrayFitter}
TIMES = [0.2, 0.7, 1.4]


def results(model, df):
    with collected_warnings():  # separate Fine–Gray models may sum above 1
        curve = model.cif(Z0, 1)
        of_curve = curve.at(TIMES), curve.band("hall-wellner"), curve.test_zero().summary
    tests = [model.score_test(), model.check_assumptions(df, advice=False)]
    tables = [model.summary, model.variance_matrix_, *of_curve, *(t.summary for t in tests)]
    return np.concatenate([np.ravel(table) for table in (*tables, model.predict_partial_hazard(Z0), model.score(df))])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", FITTERS)
def test_counts_equal_repeated_rows(name):
    df = cohort(120).assign(count=lambda d: d["count"] - 1)
    repeated = df.loc[df.index.repeat(df["count"])]
    counted = FITTERS[name]().fit(df, formula="x + g", weights_col="count", weight_type="frequency")
    assert_allclose(results(counted, df), results(FITTERS[name]().fit(repeated, formula="x + g"), repeated), rtol=1e-5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options", [{}, {"weights_col": "count", "weight_type": "frequency"}, {"cluster_col": "clinic", "weights_col": "w"}]
)
def test_splitting_follow_up_changes_nothing(method, options):
    df, options = cohort(150), {"formula": "x + g", "entry_col": "entry", **options}
    rows = split(df)
    whole, pieces = FITTERS[method]().fit(df, **options), FITTERS[method]().fit(rows, id_col="id", **options)
    assert_allclose(results(pieces, rows), results(whole, df), rtol=1e-5)
    assert repr(pieces) == repr(whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entry": 0.4}, "overlap in time for the subject 'Ann'"),
        ({"event": 1}, "failure before the last row of the subject 'Ann'"),
    ],
)
def test_bad_start_stop_rows_name_the_subject(change, message):
    rows = split(cohort()).reset_index(drop=True).astype({"id": object})
    ann = rows.index[rows.id == rows.id[0]]
    rows.loc[ann, "id"] = "Ann"
    rows.loc[ann[1] if "entry" in change else ann[0], list(change)] = list(change.values())
    with pytest.raises(ValueError, match=message):
        MissingCauseCoxFitter().fit(rows, formula="x", entry_col="entry", id_col="id")


@pytest.mark.parametrize("method", METHODS[1:])
def test_methods_agree_when_every_cause_is_known(method):
    df = plain_cohort(unknown=0)
    model = FITTERS[method]().fit(df)
    assert_allclose(results(model, df), results(MissingCauseCoxFitter().fit(df), df))
    assert model.cause_model_ is None and model.missingness_model_ is None


def test_complete_cases_drop_the_unknown():
    df = plain_cohort()
    assert_allclose(FITTERS["complete-case"]().fit(df).summary, MissingCauseCoxFitter().fit(df.dropna()).summary)


def test_many_imputations_approach_mpple():
    df = plain_cohort(tied=False)
    model = MissingCauseCoxFitter(method="imputation", n_imputations=10**8).fit(df)
    assert_allclose(model.summary.iloc[:, :3], MissingCauseCoxFitter().fit(df).summary.iloc[:, :3], atol=1e-4)


def test_a_formula_for_each_cause():
    df, options = cohort(150), {"cause_formula": "time + x"}
    model = MissingCauseCoxFitter().fit(df, formula={1: "x + g", 2: "a"}, **options)
    for cause, formula in {1: "x + g", 2: "a"}.items():
        assert_allclose(
            model.summary.loc[cause], MissingCauseCoxFitter().fit(df, formula=formula, **options).summary.loc[cause]
        )


@pytest.mark.slow
def test_flchain_fits_as_it_comes():
    ax = MissingCauseCoxFitter().fit(load_flchain()).plot_cif({"age": 70, "sex": "M", "kappa": 1.3})
    legend = ax.get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [
        "cause 1",
        "cause 2",
        "cause 3",
        "95% pointwise intervals",
        "95% equal-precision band",
    ]
    assert legend.get_title().get_text() == "age = 70, sex = M, kappa = 1.3"
    assert {line.get_drawstyle() for line in ax.lines} == {"steps-post"} and len(ax.collections) == 2 * 3


def test_time_interactions_equal_rows_split_at_the_change():
    df = cohort(150).assign(g=lambda d: d.g.map({0: "no", 1: "yes"}), entry=0.0)
    options = {"cause_formula": "time + x", "entry_col": "entry"}
    model = MissingCauseCoxFitter().fit(df, formula="x + g", time_interactions={"g": "I(t > 0.5)"}, **options)
    rows = split(df).assign(late=lambda d: (d.g == "yes") * (d.time > 0.5))
    assert model.params_[1].index.tolist() == ["x", "g[T.yes]", "g[T.yes]:I(t > 0.5)"]
    assert_allclose(
        model.summary, MissingCauseCoxFitter().fit(rows, formula="x + g + late", id_col="id", **options).summary
    )


def test_wald_tests():
    model = MissingCauseCoxFitter(small_sample=False).fit(plain_cohort(300, n_causes=3))
    beta, covariance = model.params_, model.variance_matrix_
    assert model.wald_test((2, "x")).p_value == pytest.approx(model.summary.p[2, "x"])
    z = (beta[1, "g"] - np.log(0.85)) / model.standard_errors_[1, "g"]
    assert model.wald_test((1, "g"), null=np.log(0.85), alternative="greater").p_value == pytest.approx(
        stats.norm.sf(z)
    )
    assert model.wald_test((1, "g"), null=np.log(0.85), alternative="less").p_value == pytest.approx(stats.norm.cdf(z))
    terms = [(cause, "x") for cause in (1, 2, 3)]
    values, block = beta[terms].to_numpy(), covariance.loc[terms, terms].to_numpy()
    assert model.wald_test("x").test_statistic == pytest.approx(values @ np.linalg.solve(block, values))
    contrast = np.array([[1, -1, 0], [0, 1, -1]])
    statistic = contrast @ values @ np.linalg.solve(contrast @ block @ contrast.T, contrast @ values)
    assert model.equal_effects_test("x").p_value == pytest.approx(stats.chi2.sf(statistic, 2))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mpple", {"missingness_formula": "x"}, "cannot use missingness_formula"),
        ("ipw", {"cause_formula": "x"}, "cannot use cause_formula"),
        ("aipw", {"cause_offset": {1: 1}}, "cannot use cause_offset"),
        ("complete-case", {"auxiliary": "a"}, "cannot use auxiliary"),
        ("mpple", {"robust": False}, "causes are unknown"),
        ("mpple", {"time_interactions": {"a": "t"}}, "not a term"),
        ("mpple", {"time_interactions": {"x": "1"}}, "formula in t"),
        ("mpple", {"cause_offset": {7: 1}}, "no cause 7"),
        ("fine-gray", {"entry_col": "entry", "id_col": "clinic"}, "MissingCauseCoxFitter"),
        ("fine-gray", {"robust": False}, "censoring distribution"),
        ("fine-gray", {"censoring_time_col": "entry"}, "'entry' is before the observed time"),
        ("fine-gray", {"censoring_time_col": "closing", "censoring_strata": "site"}, "Leave out censoring_strata"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_an_error(name, options, message):
    with pytest.raises(ValueError, match=message):
        FITTERS[name]().fit(cohort(), formula="x", **options)


def test_imputations_do_not_depend_on_the_order_of_the_rows():
    df, options = cohort(150), {"formula": "x", "cause_formula": "time", "entry_col": "entry", "strata": "site"}
    fits = [FITTERS["imputation"]().fit(rows, **options) for rows in (df, df[::-1])]
    assert_allclose(fits[0].summary, fits[1].summary)


@pytest.mark.parametrize("name", ["mpple", "fine-gray"])
@pytest.mark.parametrize("row", [{"w": 0}, {"time": 1e-9}])
def test_a_row_in_no_risk_set_has_no_say(name, row):
    df = plain_cohort(unknown=0).assign(w=1)
    wild = pd.concat([df, df[:1].assign(event=0, x=999, **row)])
    assert_allclose(*(FITTERS[name]().fit(rows, weights_col="w").summary for rows in (wild, df)), rtol=1e-6)


def test_splitting_rows_keeps_the_floor_under_an_effect_that_changes_with_time():
    df = cohort(80, tied=False).assign(entry=0.0, g=lambda d: 1 * (d.index < 10), id=lambda d: d.index)
    options = {"formula": "x + g", "time_interactions": {"g": "t"}, "entry_col": "entry", "id_col": "id"}
    with collected_warnings():
        whole, parts = (MissingCauseCoxFitter().fit(rows, **options).summary for rows in (df, split(df)))
    assert_allclose(parts, whole, rtol=1e-6)
