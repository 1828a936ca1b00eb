"""An export predicts as its fit does, can be read by hand, and holds nothing of the subjects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cpkit
from cpkit import FineGrayFitter, HorizonRegressionFitter, IntervalCensoredSieveFitter, MissingCauseCoxFitter
from cpkit.datasets import load_flchain, simulate_park
from cpkit.exceptions import CpkitWarning
from tests.helpers.samples import cohort, split

DF = cohort(300, tied=False)
TIMES = [0.5, 1.0]
VISITS = simulate_park(200)


def assert_predicts_alike(fit, X, times=TIMES):
    model = pickle.loads(pickle.dumps(fit.export(times)))
    expected = fit.predict_cumulative_incidence(X, times)
    assert_frame_equal(model.predict_cumulative_incidence(X), expected, rtol=0, atol=0.001)
    return model


@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        (MissingCauseCoxFitter(), {"formula": "bs(x, df=4) + C(region) * g", "strata": "site"}),
        (MissingCauseCoxFitter(cif_method="plug-in"), {"formula": {1: "x", 2: "1"}, "entry_col": "entry"}),
        (MissingCauseCoxFitter(penalizer=0.03, l1_ratio=1), {"formula": "x + g + a", "weights_col": "w"}),
        (MissingCauseCoxFitter(), {"formula": "I(x + 2000) + I((x + 2000)**2) + I((x + 2000)**3)"}),
        (FineGrayFitter(), {"formula": "x + g", "strata": ["site", "region"], "event_of_interest": 2}),
    ],
)
def test_it_predicts_as_the_fit_does(fitter, options):
    assert_predicts_alike(fitter.fit(DF, **options), DF)


def test_coarse_times_keep_the_product_limit():
    df = cohort(300)
    fit = MissingCauseCoxFitter(ties="breslow", cif_method="product-limit").fit(df, formula="x + g")
    assert "max(1 - H, 0)" in repr(assert_predicts_alike(fit, df, [0.6, 1.0]))


@pytest.mark.slow
def test_the_extremes_of_a_real_cohort_are_served():
    df = load_flchain()
    extremes = pd.concat([df.nlargest(100, "age"), df.nlargest(100, "kappa"), df.nsmallest(100, "kappa")])
    model = assert_predicts_alike(MissingCauseCoxFitter().fit(df, strata="sex"), extremes, [365, 1826, 3652])
    assert len(pickle.dumps(model)) < 100_000


@pytest.mark.parametrize("settings", [{"odds_rate": [0, 1]}, {"method": "imputation", "n_imputations": 2}])
@pytest.mark.filterwarnings("ignore:.*would sum to more than 1")
def test_the_sieve_stops_where_its_risks_sum_to_one(settings):
    fit = IntervalCensoredSieveFitter(knots=1, **settings).fit(VISITS, "lower", "upper", auxiliary="a")
    rows = pd.DataFrame({"z1": [0, 1, 1, 0], "z2": [0.0, 1.0, 9.0, -9.0]})
    model = assert_predicts_alike(fit, rows, [0.5, 2.5])
    totals = model.predict_cumulative_incidence(rows).T.groupby(level=1).sum()
    assert totals.max().max() == pytest.approx(1)
    assert_allclose(model.coefficients["coef"].groupby(["cause", "covariate"]).mean(), fit.params_)


@pytest.mark.parametrize("link", ["logit", "log", "identity"])
def test_horizon_regression(link):
    fit = HorizonRegressionFitter(horizon=1, link=link).fit(DF, formula="x + g")
    expected = fit.predict_cumulative_incidence(DF, cause=2)
    assert_frame_equal(fit.export(1).predict_cumulative_incidence(DF, cause=2), expected)


def test_a_reader_gets_the_risks_from_the_two_frames():
    row = pd.Series({"x": 0.7, "g": 1.0})

    def read(fitter):
        fit = fitter.fit(DF, formula="x + g", strata="site")
        model = fit.export(TIMES)
        assert_allclose(model.coefficients["coef"], fit.params_)
        table = model.coefficients
        lp = (table["coef"] * table["centre"].rsub(row, level="covariate")).groupby("cause").sum()
        return model.baseline.loc[1] * np.exp(lp), fit.cif({**row, "site": 1}, 1).at(1)["estimate"].item()

    hazards, expected = read(FineGrayFitter())
    assert 1 - np.exp(-hazards.loc[1.0, 1]) == pytest.approx(expected, abs=1e-6)

    hazards, expected = read(MissingCauseCoxFitter())
    steps = hazards.diff().fillna(hazards)
    failing = -np.diff(np.exp(-hazards.sum(axis=1)), prepend=1)
    assert (failing * steps[1] / steps.sum(axis=1)).sum() == pytest.approx(expected, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("fitter", [MissingCauseCoxFitter(), FineGrayFitter(), HorizonRegressionFitter(horizon=1)])
def test_its_size_does_not_grow_with_the_rows(fitter):
    frames = (cohort(n, tied=False) for n in (1_000, 30_000))
    small, large = (len(pickle.dumps(fitter.fit(df, formula="x + C(g)").export(1))) for df in frames)
    assert large <= small < 100_000


def values_found(stored, values):
    """The values whose bytes are anywhere in a pickle, as Python or NumPy would write them."""
    found = np.zeros(len(values), dtype=bool)
    for form, width in [(">f8", 8), ("<f8", 8), ("<f4", 4)]:
        windows = np.ndarray(len(stored) - width + 1, f"<u{width}", stored, strides=1)
        found |= np.isin(values.astype(form).view(f"<u{width}"), windows)
    return set(values[found])


@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        (MissingCauseCoxFitter(), {"strata": "site", "entry_col": "entry"}),
        (FineGrayFitter(penalizer=0.01), {"strata": "site"}),
        (HorizonRegressionFitter(horizon=1), {}),
        (IntervalCensoredSieveFitter(knots=1), {"lower_bound_col": "lower", "upper_bound_col": "time"}),
    ],
)
@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore:The limit that incidences sum")
def test_the_training_data_are_nowhere_in_it(fitter, options):
    rng = np.random.default_rng(1)
    df = DF.assign(
        y=rng.normal(size=len(DF)),
        z=rng.normal(size=len(DF)),
        entry=DF.time * rng.random(len(DF)) / 9,
        lower=DF.time.where(DF.event == 0, DF.time / 2),
        ward=pd.Categorical(np.where(DF.g, "east", "west"), ["east", "west", "patient who left"]),
        clinic=[f"patient's clinic {number}" for number in DF.clinic],
        patient_name="patient",
    ).set_axis([f"patient {number}" for number in range(len(DF))])
    formula = "bs(x, df=4) + scale(a) + ward + y + bs(z, degree=1, lower_bound=-1, upper_bound=1, extrapolation='clip')"
    fit = fitter.fit(df, formula=formula, weights_col="w", cluster_col="clinic", **options)
    stored = pickle.dumps(fit.export(1))
    values = df[["time", "entry", "lower", "x", "y", "z", "a", "w"]].to_numpy().ravel()

    assert values_found(stored, values) == {df.x.min(), df.x.max()}  # the spline's outer knots
    assert len(values_found(pickle.dumps(fit.weights), values)) == len(df)  # the search does find what is there
    assert b"patient" not in stored
    assert df.site.to_numpy().tobytes()[:200] not in stored


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "x + rare"}, "level of 'rare' has fewer than 5 subjects"),
        ({"formula": "x + I(1 - rare)"}, "fewer than 5 subjects"),
        ({"formula": "x:C(rare)"}, "level of 'rare'"),
        ({"formula": "x + C(rare, Sum)"}, "level of 'rare'"),
        ({"formula": "x + I(rare > 0.5)"}, "fewer than 5 subjects"),
        ({"formula": "x + rare", "weights_col": "heavy"}, "level of 'rare'"),
        ({"formula": "x", "strata": "rare"}, "stratum of 'rare' has fewer than 10 subjects"),
        ({"formula": "x", "time_interactions": {"x": "t"}}, "cannot carry time_interactions"),
        ({"formula": "x", "event_of_interest": 1}, "one cause cannot give a cumulative incidence"),
    ],
)
def test_it_refuses_what_it_cannot_carry(options, message):
    df = DF.dropna().assign(rare=lambda d: (np.arange(len(d)) < 4).astype(int), heavy=lambda d: 100 * d.w)
    with pytest.raises(ValueError, match=message):
        MissingCauseCoxFitter(penalizer=0.01).fit(df, **options).export(1)


def test_a_level_is_counted_in_subjects():
    df = DF.dropna().assign(rare=lambda d: (d.time.rank(ascending=False) <= 4).astype(int), entry=0.0, count=2)
    fitter = MissingCauseCoxFitter(penalizer=0.01)
    with pytest.raises(ValueError, match="level of 'rare'"):
        fitter.fit(split(df), formula="rare", entry_col="entry", id_col="id").export(1)
    assert_predicts_alike(fitter.fit(df, formula="rare", weights_col="count", weight_type="frequency"), df)


def test_other_refusals():
    fit = MissingCauseCoxFitter().fit(DF, formula="x")
    for times, message in [([], "one or more positive times"), (-1, "positive"), (9, "past the end of follow-up")]:
        with pytest.raises(ValueError, match=message):
            fit.export(times)
    with pytest.raises(ValueError, match="too large"):
        fit.export(np.linspace(0.1, 1, 20_000))
    with pytest.raises(ValueError, match="not a risk"):
        HorizonRegressionFitter(horizon=1, outcome="time-lost").fit(DF, formula="x").export(1)
    with pytest.raises(ValueError, match="only at its horizon"):
        HorizonRegressionFitter(horizon=1).fit(DF, formula="x").export(TIMES)

    df = DF.dropna().assign(never=lambda d: (d.event == 0) & (d.g == 1))
    with pytest.warns(Warning, match="does not converge"):
        fit = FineGrayFitter().fit(df, formula="never")
    with pytest.raises(ValueError, match="not estimable"):
        fit.export(1)


def test_a_grid_that_is_too_coarse_is_refused(monkeypatch):
    monkeypatch.setattr(cpkit.fitting.export, "EXPORTED_BASELINE_VALUES", 6)
    with pytest.raises(ValueError, match=r"within 0\.001"):
        MissingCauseCoxFitter().fit(DF, formula="x + a").export(2)


def test_what_it_lacks_is_an_error():
    model = FineGrayFitter().fit(DF, formula="x + C(region)", event_of_interest=1).export(TIMES)
    row = {"x": 0, "region": 1}
    assert model.predict_cumulative_incidence(row, [1, 0.5], cause=1).index.tolist() == [1, 0.5]
    with pytest.raises(ValueError, match=r"lacks the time 0\.7: it predicts only at 0\.5, 1\.0"):
        model.predict_cumulative_incidence(row, 0.7)
    with pytest.raises(ValueError, match="Cause 2 was not modelled"):
        model.predict_cumulative_incidence(row, cause=2)
    with pytest.raises(ValueError, match="region"):
        model.predict_cumulative_incidence(row | {"region": 7})


def test_risks_that_sum_above_one_are_warned_of():
    model = FineGrayFitter().fit(DF, formula="x").export(2)
    with pytest.warns(CpkitWarning, match="sum above 1"):
        model.predict_cumulative_incidence({"x": 6})


def _imputed(seed):
    return DF.assign(x=DF.x + np.random.default_rng(seed).normal(0, 0.1, len(DF)))


def test_pooled_fits_may_have_their_terms_and_strata_in_any_order():
    turned = _imputed(1).astype({"site": pd.CategoricalDtype(sorted(set(DF.site), reverse=True))})
    first = FineGrayFitter().fit(_imputed(0), formula="x + g", strata="site", event_of_interest=1)
    second = FineGrayFitter().fit(turned, formula="g + x", strata="site", event_of_interest=1)
    assert_predicts_alike(cpkit.pool([first, second]), DF)


def test_pooled_fits_with_different_strata_are_refused():
    frames = [_imputed(seed).assign(ward=np.resize(["a", other], len(DF))) for seed, other in enumerate("bc")]
    pooled = cpkit.pool([FineGrayFitter().fit(df, formula="x", strata="ward", event_of_interest=1) for df in frames])
    with pytest.raises(ValueError, match="Only some of the data sets have the stratum"):
        pooled.export(TIMES)


def test_a_risk_above_one_is_clipped_as_the_fit_clips_it():
    model = MissingCauseCoxFitter(cif_method="plug-in").fit(DF, formula="x").export(1)
    with pytest.warns(CpkitWarning, match="is clipped"):
        risks = model.predict_cumulative_incidence(pd.DataFrame({"x": [-60, 60]}))
    assert risks.to_numpy().max() == 1


def test_a_link_may_leave_the_range_as_in_the_fit():
    fit = HorizonRegressionFitter(horizon=1, link="identity").fit(DF, formula="x")
    risks = fit.export().predict_cumulative_incidence(pd.DataFrame({"x": [-60, 60]}))
    assert risks.to_numpy().max() > 1
