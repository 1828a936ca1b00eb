"""The three regression fitters behind one call, so that a test can run on each."""

import numpy as np
import pandas as pd
import pytest

import cpkit
from cpkit import FineGrayFitter, IntervalCensoredSieveFitter, MissingCauseCoxFitter
from cpkit.core import PartialLikelihood, WeightedRiskSet

REGRESSIONS = ("cox", "fine-gray", "sieve")
# For tests of how data are read, whose small cohorts rightly draw these warnings about the model.
SMALL_SAMPLE = pytest.mark.filterwarnings(
    "ignore:.*incidences (would )?sum", "ignore:Negative AIPW", "ignore:The model fits badly"
)


def make(kind, **settings):
    if kind == "sieve":
        return IntervalCensoredSieveFitter(knots=0, **settings)
    return {"cox": MissingCauseCoxFitter, "fine-gray": FineGrayFitter}[kind](**settings)


def with_lower(df):
    """Exactly observed times, as the sieve takes them."""
    if "time" not in df.columns:
        return df
    return (
        pd.concat([df["time"].rename("lower"), df], axis=1)
        if hasattr(df, "assign")
        else df.with_columns(lower=df["time"])
    )


def fit(kind, df, fitter=None, **options):
    fitter = fitter or make(kind)
    return fitter.fit(with_lower(df), "lower", "time", **options) if kind == "sieve" else fitter.fit(df, **options)


def numbers(model, profile=None, times=(0.3, 0.9)):
    """The coefficients, their errors, and the first cause's curve at typical values."""
    curve = model.cif(profile, model.causes_[0]).at(times)
    return np.concatenate([model.params_, model.standard_errors_, curve.to_numpy().ravel()])


class OwnCox(cpkit.EstimatingFitter):
    def estimate(self, process, X, cause):
        return PartialLikelihood(WeightedRiskSet(process), cause, X).solve()
