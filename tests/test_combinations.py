"""Options drawn at random, together: each fit works or is refused, and keeps the identities that any fit must."""

import pickle
import traceback
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpkit
from cpkit.exceptions import collected_warnings
from tests.helpers.samples import cohort

TIMES = np.array([0.5, 0.9])
PROFILE = pd.DataFrame({"x": [0.2], "g": 1, "site": 0})
FITTERS = {
    "cox": cpkit.MissingCauseCoxFitter,
    "cox by aipw": partial(cpkit.MissingCauseCoxFitter, method="aipw"),
    "cox by imputation": partial(cpkit.MissingCauseCoxFitter, method="imputation", n_imputations=2),
    "fine-gray": cpkit.FineGrayFitter,
    "horizon": cpkit.HorizonRegressionFitter,
    "sieve": partial(cpkit.IntervalCensoredSieveFitter, knots=0, odds_rate=1),
    "sieve by imputation": partial(cpkit.IntervalCensoredSieveFitter, knots=0, method="imputation", n_imputations=2),
    "groups": cpkit.GroupIncidenceFitter,
    "weighted groups": partial(cpkit.GroupIncidenceFitter, adjustment="weighting"),
    "doubly robust groups": partial(cpkit.GroupIncidenceFitter, adjustment="doubly-robust"),
}

# A case takes one alternative from each of a few of these lists.
CHOICES = [
    [{"strata": "site"}],
    [{"cluster_col": "clinic"}],
    [{"entry_col": "entry"}],
    [{"auxiliary": "a"}],
    [{"cause_offset": {1: 0.4}}],
    [{"weights_col": "count", "weight_type": "frequency"}, {"weights_col": "w", "weight_type": "sampling"}],
    [{"time_interactions": {"g": "log(t)"}}],
    [{"censoring_strata": "g"}],
    [{"penalizer": "firth"}],
    [{"censoring_formula": "x"}, {"censoring_formula": "a + x"}],
    [{"cause_model": "linear"}, {"cause_model": "flexible"}],
    [{"misclassification": pd.DataFrame([[90, 10], [5, 95]], [1, 2], [1, 2])}],
]
SETTINGS = ("penalizer",)  # these go to the constructor


def fitted(kind, df, options, unit=1.0):
    """A fit to the data in some unit of time."""
    df = df.assign(time=df.time * unit, lower=df.time * unit, entry=df.entry * unit)
    settings = {name: value for name, value in options.items() if name in SETTINGS}
    options = {name: value for name, value in options.items() if name not in SETTINGS}
    fitter = FITTERS[kind](**settings, **{"horizon": TIMES[-1] * unit} if kind == "horizon" else {})
    if "groups" in kind:
        return fitter.fit(df, "time", "event", group_col="g", formula=None if kind == "groups" else "x", **options)
    return fitter.fit(df, *["lower"] * ("sieve" in kind), "time", "event", formula="x + g", **options)


def risks(kind, model, unit=1.0):
    """The first cause's risks, with their standard errors and limits."""
    if kind == "horizon":
        return model.predict_intervals(PROFILE, cause=1).to_numpy()
    curve = model.contrast(1, 1) if "groups" in kind else model.cif(PROFILE, 1)
    return curve.at(TIMES * unit).to_numpy()


def accepted(kind, df, rng):
    """Options that the fitter takes, and their fit. A refusal must be the library's own."""
    for _ in range(50):
        options = {}
        for place in rng.choice(len(CHOICES), 3, replace=False):
            options |= CHOICES[place][rng.integers(len(CHOICES[place]))]
        try:
            return options, fitted(kind, df, options)
        except (ValueError, TypeError) as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            assert "cpkit" in last.filename and last.line.startswith("raise"), options
    pytest.fail(f"{kind} took none of the options.")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(2 * len(FITTERS)))
def test_random_options_keep_the_identities(seed):
    rng = np.random.default_rng(seed)
    kind = list(FITTERS)[seed % len(FITTERS)]
    df = cohort(160, seed=seed, tied=bool(rng.integers(2)))
    close = partial(assert_allclose, rtol=2e-3 if "sieve" in kind else 1e-4, atol=1e-7)

    with collected_warnings():  # any warning but the library's own is still an error
        options, model = accepted(kind, df, rng)
        print(kind, options)
        expected = risks(kind, model)
        assert np.isfinite(expected).all()
        close(risks(kind, pickle.loads(pickle.dumps(model))), expected)
        close(risks(kind, fitted(kind, df, options, unit=12.0), unit=12.0), expected)

        # Draws follow the rows, so only the other methods can ignore their order and their copies.
        if "imputation" not in kind:
            other, unweighted = df[::-1], options
            if options.get("weight_type") == "frequency":
                other = other.loc[other.index.repeat(other["count"])]
                unweighted = {name: value for name, value in options.items() if not name.startswith("weight")}
            close(risks(kind, fitted(kind, other, unweighted)), expected)

        if hasattr(model, "marginal_cif"):
            close(model.marginal_cif(PROFILE, 1, population="fixed").at(TIMES), expected)
            close(model.predict_intervals(pd.concat([PROFILE] * 7), TIMES, cause=1)[:2], expected)
