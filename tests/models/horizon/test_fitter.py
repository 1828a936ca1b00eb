import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose
from scipy import special

from cpkit import HorizonRegressionFitter, ImputedAalenJohansenFitter, bootstrap
from cpkit.exceptions import CpkitWarning
from cpkit.models.horizon import fitter as source
from tests.helpers.files import reference
from tests.helpers.samples import cohort, plain_cohort
from tests.plain import horizon as plain
from tests.plain.derivative import log_weight_derivative, sandwich
from tests.plain.first_stage import shares_and_weights

DF = cohort(70)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("outcome", "link", "options"),
    [
        ("incidence", "logit", {}),
        ("incidence", "identity", {"censoring_strata": "site", "cluster_col": "clinic"}),
        ("incidence", "log", {"weights_col": "count", "weight_type": "frequency"}),
        ("time-lost", "identity", {"weights_col": "w"}),
        ("time-lost", "log", {"censoring_strata": "site"}),
    ],
)
def test_estimates_and_variances(outcome, link, options):
    time, event = DF.time.to_numpy(), DF.event.to_numpy()
    x, groups = np.column_stack([np.ones(len(DF)), DF.x, DF.g]), DF.site.to_numpy() * ("censoring_strata" in options)
    reached = np.maximum(1 - time, 0) if outcome == "time-lost" else time <= 1
    assert ((time == 1) & (event == 0)).any() and ((time == 1) & (event != 0)).any()

    def estimator(weights):
        shares = shares_and_weights(event, np.column_stack([x, time]), weights)[0]
        observed = plain.censoring_weights(time, event != 0, groups, weights, 1) * reached
        return np.concatenate([plain.regression(x, observed * share, weights, link) for share in shares.T])

    weights = DF[options["weights_col"]].to_numpy(float) if "weights_col" in options else np.ones(len(DF))
    model = HorizonRegressionFitter(horizon=1, outcome=outcome, link=link)
    model.fit(DF, formula="x + g", cause_formula="x + g + time", **options)
    units, counts = DF.clinic if "cluster_col" in options else None, weights if "weight_type" in options else None
    assert model.params_.index[0] == (1, "Intercept")
    assert_allclose(model.params_, estimator(weights), rtol=1e-8)
    assert_allclose(
        model.variance_matrix_, sandwich(log_weight_derivative(estimator, weights), units, counts), rtol=1e-6
    )


def test_known_causes_equal_binreg():
    case = reference("estimators")["horizon"]
    model = HorizonRegressionFitter(horizon=1.2).fit(pd.DataFrame(case["data"]), event_of_interest=1)
    assert_allclose(model.params_, case["coef"], rtol=1e-7)
    assert_allclose(model.standard_errors_, case["se"], rtol=0.01)  # mets linearises G as exp(−Λ)


@pytest.mark.parametrize("outcome", ["incidence", "time-lost"])
def test_no_covariates_give_aalen_johansen(outcome):
    curve = ImputedAalenJohansenFitter().fit(DF.time, DF.event).cif(2)
    expected = (curve if outcome == "incidence" else curve.integrate()).at(1.4)
    model = HorizonRegressionFitter(horizon=1.4, outcome=outcome).fit(DF, formula="1")
    assert_allclose(model.predict_intervals({"x": 0}, cause=2)[["estimate", "se"]], expected[["estimate", "se"]])


def test_predictions_follow_the_coefficients():
    model = HorizonRegressionFitter(horizon=1).fit(DF, formula="x + C(region)")
    table = pickle.loads(pickle.dumps(model)).predict_intervals(DF.head(3), 1, cause=2)
    x = np.column_stack([np.ones(3), DF.x[:3], DF.region[:3] == 1, DF.region[:3] == 2])
    risk = special.expit(x @ model.params_[2])
    errors = np.sqrt(np.diag(x @ model.variance_matrix_.loc[2, 2].to_numpy() @ x.T))
    assert_allclose(table[["estimate", "se"]].T, [risk, errors * risk * (1 - risk)])
    assert ((table.lower > 0) & (table.lower < risk) & (risk < table.upper) & (table.upper < 1)).all()
    assert table.index.tolist() == [(0, 1), (1, 1), (2, 1)]
    with pytest.raises(ValueError, match="Name one cause"):
        model.predict_intervals(DF)
    with pytest.raises(ValueError, match="only at its horizon"):
        model.predict_intervals(DF, 2, cause=1)


@pytest.mark.parametrize("outcome", ["incidence", "time-lost"])
def test_units_and_origins_do_not_matter(outcome):
    fits = [
        HorizonRegressionFitter(horizon=unit, outcome=outcome).fit(df.assign(time=df.time * unit), formula="x + g")
        for df, unit in ((DF, 1), (DF.assign(x=DF.x * 1e3 + 1e9), 3e7))
    ]
    assert_allclose(*(fit.summary.z.drop("Intercept", level=1) for fit in fits), rtol=1e-6)


def test_a_difference_is_not_shown_as_a_ratio(capsys):
    model = HorizonRegressionFitter(horizon=1, link="identity").fit(DF, formula="x", censoring_strata="site")
    model.print_summary()
    shown = capsys.readouterr().out
    assert "horizon = 1" in shown and "link = identity" in shown and "exp(coef)" not in shown
    with pytest.raises(ValueError, match="not the logarithms of ratios"):
        model.plot(hazard_ratios=True)
    assert bootstrap(model, DF, n_bootstrap=3).estimate.equals(model.params_)


@pytest.mark.parametrize(
    ("horizon", "options", "message"),
    [
        (9, {}, "past the end of follow-up"),
        (0.1, {}, "no failure before the horizon"),
        (1, {"entry_col": "entry"}, "followed from time 0"),
        (1, {"strata": "site"}, "formula and censoring_strata"),
        (1, {"censoring_strata": "short"}, "which is 0.6 in the censoring stratum 1"),
    ],
)
def test_refusals(horizon, options, message):
    df = cohort(120, unknown=0).assign(short=lambda d: d.time < 0.7)
    with pytest.raises(ValueError, match=message):
        HorizonRegressionFitter(horizon=horizon).fit(df, **{"formula": "x"} | options)


@pytest.mark.parametrize(("link", "fails"), [("logit", False), ("logit", True), ("log", False)])
def test_a_coefficient_that_diverges_is_not_estimable_and_the_rest_stand(link, fails):
    """With no one censored, the others are the estimates from the rows outside that level."""
    df = cohort(150, unknown=0).assign(event=lambda d: d.event.replace(0, 2))
    df["apart"] = (((df.event == 1) & (df.time <= 1)) == fails) & (df.g == 1)
    fitter = HorizonRegressionFitter(horizon=1, link=link)
    with pytest.warns(ConvergenceWarning, match="cause 1.*'apart'.*not estimable"):
        model = fitter.fit(df, formula="x + apart", event_of_interest=1, censored=0)
    rest = HorizonRegressionFitter(horizon=1, link=link).fit(
        df[~df.apart], formula="x", event_of_interest=1, censored=0
    )
    assert_allclose(model.summary.iloc[:2], rest.summary, rtol=1e-6)
    assert model.summary["p"].isna().tolist() == [False, False, True]
    assert_allclose(model.predict_intervals({"x": 0, "apart": False}), rest.predict_intervals({"x": 0}), rtol=1e-6)
    with pytest.warns(CpkitWarning, match="no limits"):
        row = model.predict_intervals({"x": 0, "apart": True}).iloc[0]
    assert row.estimate == pytest.approx(float(fails), abs=1e-5) and np.isnan(row.upper)


@pytest.mark.parametrize("formula", ["x + apart", "x + C(~apart)", "x * apart", "lost"])
def test_so_it_is_when_weights_carry_a_level_past_certainty(formula):
    df = cohort(150, unknown=0).assign(lost=lambda d: ((d.event == 1) & (d.time <= 1.5)) * (5 + d.x))
    df["apart"] = (df.lost > 0) & (df.g == 1)
    with pytest.warns(ConvergenceWarning, match="not estimable"):
        model = HorizonRegressionFitter(horizon=1.5).fit(df, formula=formula, event_of_interest=1)
    assert model.summary["p"].isna().tolist() == [
        "apart" in name or formula == "lost" or (name == "Intercept" and "~" in formula)
        for _, name in model.params_.index
    ]


@pytest.mark.parametrize("unit", [1e-6, 3652])
def test_time_lost_at_its_end_has_no_limits_in_any_unit_of_time(unit):
    df = cohort(150, unknown=0).assign(time=lambda d: d.time * unit, apart=lambda d: (d.event != 1) & (d.g == 1))
    fitter = HorizonRegressionFitter(horizon=unit, outcome="time-lost", link="log")
    with pytest.warns(ConvergenceWarning, match="not estimable"):
        fitter.fit(df, formula="x + apart", event_of_interest=1, censoring_formula="1")
    with pytest.warns(CpkitWarning, match="takes 1 of these"):
        table = fitter.predict_intervals(pd.DataFrame({"x": 0, "apart": [False, True]}))
    assert table["upper"].isna().tolist() == [False, True]


def test_a_risk_of_one_for_all_has_no_odds():
    df = cohort(50, unknown=0).assign(event=1)
    with pytest.raises(ValueError, match="All have failed"):
        HorizonRegressionFitter(horizon=df.time.max()).fit(df, formula="x")


@pytest.mark.parametrize("settings", [{"horizon": -1}, {"outcome": "risk"}, {"outcome": "time-lost", "link": "logit"}])
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=list(settings)[-1]):
        HorizonRegressionFitter(**{"horizon": 1} | settings)


def test_weights_that_blow_up_warn_once():
    df = plain_cohort(600, tied=False).assign(event=lambda d: d.event.where(d.index % 4 == 0, 0))
    with pytest.warns(CpkitWarning, match="censoring weights reach") as caught:
        HorizonRegressionFitter(horizon=df.time.nlargest(3).iloc[-1]).fit(df, censoring_formula="1")
    assert len(caught) == 1


def test_it_needs_only_public_names():
    text = Path(source.__file__).read_text(encoding="utf-8")
    imports = [line.split()[1] for line in text.splitlines() if line.startswith("from cpkit")]
    assert "._" not in text.replace(".__init__", "")
    assert set(imports) <= {
        "cpkit.core",
        "cpkit.exceptions",
        "cpkit.fitting",
        "cpkit.models.horizon",
        "cpkit.validation",
    }
    assert "validation import validate\n" in text
