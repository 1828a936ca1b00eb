"""With many failures tied, an estimate is right or says by how much it is off."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpkit import FineGrayFitter, GroupIncidenceFitter, ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.datasets import load_flchain, load_mgus2
from cpkit.exceptions import CpkitWarning, collected_warnings

Cox = MissingCauseCoxFitter


def in_years(n, effect=0.0, rates=(0.3, 0.2)):
    rng, x = np.random.default_rng(0), np.arange(n) % 2
    waits = rng.exponential(size=(2, n)) / [rates[0] * np.exp(effect * x), np.full(n, rates[1])]
    time, closing = np.ceil(waits.min(axis=0)), rng.integers(1, 6, n)
    return pd.DataFrame(
        {"time": np.minimum(time, closing), "event": (waits.argmin(axis=0) + 1) * (time <= closing), "x": x}
    )


@pytest.mark.parametrize(
    "fitter",
    [Cox(), Cox(cif_method="product-limit"), Cox(cif_method="plug-in"), Cox(ties="breslow"), FineGrayFitter()],
)
def test_the_warning_states_the_error_and_the_remedy(fitter):
    df = in_years(4000)
    model, right = fitter.fit(df, formula="1"), ImputedAalenJohansenFitter().fit(df.time, df.event).cif(1)
    with pytest.warns(CpkitWarning, match="coarse.*ties='breslow', cif_method='product-limit'") as caught:
        curve = model.cif(cause=1)
    time, bias, error = map(float, re.findall(r"\d[\d.]*\d|\d", str(caught[0].message))[:3])
    assert_allclose(abs(curve.at(time).estimate - right.at(time).estimate), bias, rtol=0.05)
    assert_allclose(right.at(time).se, error, rtol=0.15)
    for call in (model.predict_survival_function, model.predict_cumulative_incidence):
        with collected_warnings() as caught:
            call(df.head(2), 3, start_time=1), call(df.head(2), 0.5)
        assert sum("coarse" in str(warning) for warning in caught) == 1
    model.cumulative_hazard(cause=1)


def test_the_remedy_is_exact_and_silent():
    df = in_years(4000, effect=0.7)
    model = Cox(ties="breslow", cif_method="product-limit").fit(df, formula="1", strata="x")
    rows = df[df.x == 1]
    assert_allclose(model.cif({"x": 1}, 1).at(), ImputedAalenJohansenFitter().fit(rows.time, rows.event).cif(1).at())
    Cox(ties="breslow", cif_method="product-limit").fit(df).cif({"x": 1}, 1)


def test_an_error_that_is_small_beside_the_standard_error_is_let_be():
    Cox().fit(in_years(100), formula="1").cif(cause=1)
    model = FineGrayFitter().fit(in_years(4000, rates=(0.01, 0.3)), formula="1")
    model.cif(cause=1)
    with pytest.warns(CpkitWarning, match="coarse"):
        model.cif(cause=2)


@pytest.mark.parametrize("fitter", [Cox(), Cox(ties="breslow"), FineGrayFitter()])
def test_the_warning_says_how_far_a_coefficient_is_shrunk(fitter):
    # The numbers expected in two periods, of 100,000 in each arm whose log hazard ratio is 0.3.
    rows = []
    for x in (0, 1):
        left = np.exp(-0.6 * np.exp(0.3 * x))
        rows += [(1, 1, x, 1 - left), (2, 1, x, left - left**2), (2, 0, x, left**2)]
    df = pd.DataFrame(rows, columns=["time", "event", "x", "n"]).assign(n=lambda d: (1e5 * d.n).round())
    with pytest.warns(CpkitWarning, match=r"coarse.*'x' for cause 1 towards zero.*product-limit") as caught:
        shrunk = fitter.fit(df, weights_col="n", weight_type="frequency").params_.item()
    assert_allclose(1 - shrunk / 0.3, int(re.search(r"(\d+)%", str(caught[0].message))[1]) / 100, atol=0.007)


@pytest.mark.parametrize("load", [load_mgus2, load_flchain])
@pytest.mark.parametrize("fitter", [Cox(), Cox(ties="breslow"), Cox(cif_method="product-limit"), FineGrayFitter()])
def test_months_and_days_are_fine_enough(load, fitter):
    df = load()
    with collected_warnings() as caught:
        fitter.fit(df).predict_cumulative_incidence(df.head(2))
    assert not [warning for warning in caught if "coarse" in str(warning)]


def test_standardised_curves_warn_and_doubly_robust_ones_need_not():
    df, options = in_years(4000).assign(z=lambda d: d.index % 3), {"group_col": "x", "formula": "z"}
    with pytest.warns(CpkitWarning, match="coarse.*doubly-robust"):
        GroupIncidenceFitter(adjustment="regression").fit(df, **options).cif(1, 1)
    robust, rows = GroupIncidenceFitter(adjustment="doubly-robust").fit(df, **options), df[df.x == 1]
    expected = ImputedAalenJohansenFitter().fit(rows.time, rows.event).predict(3)
    assert_allclose(robust.cif(1, 1).at(3).estimate, expected, atol=1e-3)
