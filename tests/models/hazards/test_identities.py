"""Identities, tests and diagnostics of the Cox and Fine–Gray fitters."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ProportionalHazardAssumptionError
from numpy.testing import assert_allclose
from scipy import stats

from cpkit import FineGrayFitter, MissingCauseCoxFitter
from cpkit.datasets import load_flchain, simulate_bakoyannis
from cpkit.exceptions import CpkitWarning, collected_warnings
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


@pytest.mark.parametrize("name", FITTERS)
def test_counts_equal_repeated_rows(name):
    df = cohort(120).assign(count=lambda d: d["count"] - 1)
    repeated = df.loc[df.index.repeat(df["count"])]
    counted = FITTERS[name]().fit(df, formula="x + g", weights_col="count", weight_type="frequency")
    assert_allclose(results(counted, df), results(FITTERS[name]().fit(repeated, formula="x + g"), repeated), rtol=1e-5)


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


def test_a_large_offset_gives_every_unknown_failure_to_one_cause():
    df = plain_cohort(tied=False)
    extreme = MissingCauseCoxFitter().fit(df, cause_offset={2: 40})
    assert_allclose(extreme.summary, MissingCauseCoxFitter().fit(df.fillna(2)).summary, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*far outside the data")
@pytest.mark.parametrize("cif_method", ["exponential", "product-limit"])
def test_causes_and_survival_sum_to_one(cif_method):
    df = cohort(200, n_causes=3)
    model = MissingCauseCoxFitter(cif_method=cif_method).fit(df, formula="x + g", strata="site")
    profiles = df[:6].assign(x=[-1e5, -3, 0, 3, 30, 1e5])
    incidence = model.predict_cumulative_incidence(profiles)
    assert_allclose(sum(incidence[cause] for cause in model.causes_) + model.predict_survival_function(profiles), 1)
    assert incidence.columns.names == ["cause", None] and (incidence.diff().iloc[1:] >= 0).all(axis=None)


def test_a_formula_for_each_cause():
    df, options = cohort(150), {"cause_formula": "time + x"}
    model = MissingCauseCoxFitter().fit(df, formula={1: "x + g", 2: "a"}, **options)
    for cause, formula in {1: "x + g", 2: "a"}.items():
        assert_allclose(
            model.summary.loc[cause], MissingCauseCoxFitter().fit(df, formula=formula, **options).summary.loc[cause]
        )


def test_flchain_fits_as_it_comes():
    ax = MissingCauseCoxFitter().fit(load_flchain()).plot_cif({"age": 70, "sex": "M", "kappa": 1.3})
    legend = ax.get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [
        "cause 1",
        "cause 2",
        "cause 3",
        "95% equal-precision band",
        "pointwise limits outside it",
    ]
    assert legend.get_title().get_text() == "age = 70, sex = M, kappa = 1.3"
    assert {line.get_drawstyle() for line in ax.lines} == {"steps-post"} and len(ax.collections) == 3


def test_fine_gray_with_one_cause_is_cox():
    df = plain_cohort(n_causes=1)
    model, cox = FineGrayFitter().fit(df), MissingCauseCoxFitter(ties="breslow").fit(df)
    assert_allclose(results(model, df), results(cox, df), rtol=1e-6)


def test_fine_gray_settings_agree_when_nobody_is_censored():
    df = plain_cohort(unknown=0).query("event > 0")
    options = {"censored": 0, "formula": "x + g"}
    weighted = FineGrayFitter().fit(df, **options)
    known = FineGrayFitter().fit(df.assign(closing=np.inf), censoring_time_col="closing", **options)
    assert_allclose(results(weighted, df), results(known, df.assign(closing=np.inf)), rtol=1e-6)
    # Complete data are a Cox model in which competing failures are censored at the very end.
    improper = df.assign(time=df.time.where(df.event == 1, 99), event=df.event == 1)
    cox = MissingCauseCoxFitter(ties="breslow").fit(improper, robust=False)
    assert_allclose(FineGrayFitter().fit(df, robust=False, **options).summary.loc[1], cox.summary.loc[1])


def test_fine_gray_when_a_censoring_group_ends_early():
    df = cohort(200, unknown=0)
    ends = (df.site == 0) & (df.time >= 0.4)
    df.loc[ends, ["time", "event"]] = 0.4, 0
    model = FineGrayFitter().fit(df, formula="x", event_of_interest=1, censoring_strata="site")
    assert np.isfinite(model.cif(Z0).band()).all(axis=None)
    # Where G drops to zero, as here, it is known that nobody in the group would have stayed longer.
    df = df[(df.event > 0) | ends].assign(closing=lambda d: np.where(d.site == 0, 0.4, np.inf))
    df = df[(df.time < 0.4) | (df.site == 1) | (df.event == 0)]
    options = {"formula": "x", "event_of_interest": 1}
    weighted = FineGrayFitter().fit(df, censoring_strata="site", **options)
    assert_allclose(weighted.summary, FineGrayFitter().fit(df, censoring_time_col="closing", **options).summary)


@pytest.mark.filterwarnings("ignore:.*far outside the data")
def test_fine_gray_warns_when_incidences_sum_above_one():
    model, z0 = FineGrayFitter().fit(plain_cohort()), {"x": 9, "g": 0}
    with pytest.warns(CpkitWarning, match="sum above 1"):
        is_above = model.predict_cumulative_incidence(z0).sum(axis=1) > 1 + 1e-9
    before, first = is_above.index[is_above.argmax() - 1], is_above.idxmax()
    readings = [
        partial(model.predict_cumulative_incidence, z0, cause=1),
        partial(model.predict_survival_function, z0),
        partial(model.predict_intervals, z0, cause=1),
        model.cif(z0, 1).at,
        model.cif(z0, 1, start_time=0).at,
    ]
    for read in readings:
        read(before)
        with pytest.warns(CpkitWarning, match="sum above 1.*nothing ties them"):
            read(first)
    with pytest.warns(CpkitWarning, match="sum above 1"):
        model.plot_cif(z0, stacked=True)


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


@pytest.mark.parametrize("name", ["mpple", "ipw", "fine-gray"])
def test_residuals(name):
    df = plain_cohort().set_axis([f"row {number // 2}" for number in range(150)])
    model = FITTERS[name]().fit(df)
    delta_beta = model.compute_residuals(df, "delta_beta")
    assert_allclose(delta_beta.T @ delta_beta, model.variance_matrix_)
    assert_allclose(model.compute_residuals(df, "score").sum(), 0, atol=1e-7)
    if name != "ipw":  # these are not weighted
        for kind in ("martingale", "schoenfeld", "scaled_schoenfeld"):
            assert_allclose(model.compute_residuals(df, kind).sum(), 0, atol=1e-6)
    reversed_rows = model.compute_residuals(df[::-1], "schoenfeld", cause=2)
    pd.testing.assert_frame_equal(reversed_rows, model.compute_residuals(df, "schoenfeld", cause=2)[::-1])
    with pytest.raises(ValueError, match="not the rows"):
        model.compute_residuals(df.assign(x=-df.x), "score")


@pytest.mark.parametrize("transform", ["rank", "km", "identity", "log"])
def test_crossing_hazards_fail_the_check(transform, capsys):
    df = plain_cohort(600, tied=False).assign(time=lambda d: d.time ** np.where(d.g, 2.0, 0.7))
    model = MissingCauseCoxFitter().fit(df)
    check = model.check_assumptions(df, columns="g", show_plots=True, plot_n_bootstraps=1, time_transform=transform)
    assert (check.summary.p < 1e-4).all() and "time_interactions=" in capsys.readouterr().out
    with pytest.raises(ProportionalHazardAssumptionError, match="'g'"):
        model.check_assumptions(df, advice=False, raise_on_fail=True)


def test_cause_model_check_finds_a_missing_term():
    df = simulate_bakoyannis(3000, scenario=2)
    check = MissingCauseCoxFitter().fit(df, cause_formula="time + z1 + z2").check_cause_model()
    assert check.p_value < 0.01 and check.summary.p.tolist() == [check.p_value] * 2
    assert np.abs(check.plot().lines[0].get_ydata()).max() == check.test_statistic


def test_a_cause_model_that_is_saturated_in_time_passes_its_check():
    df = plain_cohort().assign(time=lambda d: np.minimum(np.ceil(2 * d.time), 3))
    assert MissingCauseCoxFitter().fit(df).check_cause_model().p_value == 1


@pytest.mark.parametrize("method", ["aipw", "ipw"])
def test_tiny_probabilities_of_a_known_cause_warn(method):
    df = plain_cohort(400, unknown=0)
    df.loc[(df.event > 0) & (df.g == 1) & (np.arange(400) > 8), "event"] = np.nan
    with collected_warnings() as caught:
        FITTERS[method]().fit(df, formula="x", missingness_formula="g")
    failures = df[(df.event != 0) & (df.g == 1)]
    assert f"the largest weight is {len(failures) / failures.event.count():.3g}" in str(caught[-1])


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


def test_the_default_cause_model_has_the_time_interactions():
    df, options = plain_cohort(), {"time_interactions": {"g": "I(t**2)"}}
    spelt_out = MissingCauseCoxFitter().fit(df, cause_formula="time + log(time) + x + g * I(time**2)", **options)
    assert_allclose(MissingCauseCoxFitter().fit(df, **options).summary, spelt_out.summary, rtol=1e-6)


def test_residuals_follow_rows_that_differ_only_in_entry_or_auxiliaries():
    df = cohort(200)
    model = MissingCauseCoxFitter().fit(df, formula="g", entry_col="entry", auxiliary="a")
    assert_allclose(model.compute_residuals(df[::-1], "delta_beta")[::-1], model.compute_residuals(df, "delta_beta"))


def test_product_limit_errors_survive_an_emptied_risk_set():
    df = pd.DataFrame({"entry": [0, 0, 0, 5, 5], "time": [1, 2, 3, 6, 7], "event": [1, 2, 1, 1, 0], "w": 0.3})
    model = MissingCauseCoxFitter(ties="breslow", cif_method="product-limit").fit(
        df, entry_col="entry", weights_col="w"
    )
    with pytest.warns(CpkitWarning, match="start_time"):
        assert_allclose(model.cif(cause=1).at([3, 7]).se, np.sqrt(2 / 3 * 1 / 3 / 3))
