"""Observed and expected failures, their test, and the warning at the fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ProportionalHazardAssumptionError
from numpy.testing import assert_allclose

from cpkit import IntervalCensoredSieveFitter
from cpkit.datasets import simulate_park
from cpkit.exceptions import CpkitWarning, collected_warnings
from cpkit.models.sieve.likelihood import Rows
from cpkit.models.sieve.misfit import misfits
from cpkit.models.sieve.predictor import joined
from tests.plain.sieve import residual_counts

DF = simulate_park(150, random_state=3)
DF = DF.assign(entry=DF.lower * (DF.index % 3 == 0) / 2, w=1 + DF.index % 3 / 2, unit=DF.index % 10)
DF = DF.assign(lower=DF.lower.mask(np.isfinite(DF.upper) & (DF.index % 7 == 1), DF.upper))  # some exact times


def fitted(df, knots=0, **options):
    fitter = IntervalCensoredSieveFitter(odds_rate=1, knots=knots)
    return fitter.fit(df, "lower", "upper", formula="z1 + z2", **options)


def crossing(n):
    """Half of the subjects fail of cause 1 in each arm: early in one, and late in the other."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {"z1": np.arange(n) % 2, "z2": rng.normal(size=n), "event": rng.choice([0, 1, 2], n, p=[0.3, 0.5, 0.2])}
    )
    upper = np.ceil(10 * rng.random(n) ** np.where(df.event == 1, 3.0 ** (2 * df.z1 - 1), 1))
    return df.assign(lower=np.where(df.event == 0, 10, upper - 1), upper=np.where(df.event == 0, np.inf, upper))


@pytest.mark.slow
def test_the_sums_and_their_covariance_are_those_of_a_plain_count():
    options = {"entry_col": "entry", "weights_col": "w", "cluster_col": "unit", "auxiliary": "a"}
    options |= {"cause_formula": "a", "missingness_formula": "z1"}
    model = fitted(DF, **options)
    covariates, pooled = model._results.covariates, model._results.model.pooled
    x = joined(covariates, covariates.transform(DF))
    rows = Rows(DF.lower.to_numpy(), DF.upper.to_numpy(), DF.entry.to_numpy(), x, model.process_.weights)
    misfit = next(misfits(pooled.centre, rows, model.process_))
    excess = misfit.excess([0, 1], pooled.influence, subjects=np.full(len(DF), np.inf))  # with no Poisson part

    def plain(weights):
        refit = fitted(DF.assign(w=weights), **options)
        sieve = refit._results.model.pooled.centre
        z = joined(refit._results.covariates, refit._results.covariates.transform(DF))

        times = np.unique(np.r_[DF.entry, DF.lower, DF.upper, misfit.edges])
        baselines = dict(zip(times, sieve.baselines(times).T))

        def incidences(row, time):
            odds = np.exp(baselines[time] + sieve.effects @ z[row])
            return odds / (1 + odds)

        residuals = residual_counts(DF, refit.process_.share(0), incidences, misfit.edges[1:])
        return (residuals.T @ (x * weights.to_numpy()[:, None])).ravel()

    at_fit, step = plain(DF.w), 1e-4
    slopes = np.array([(plain(DF.w * np.exp(step * (DF.unit == unit))) - at_fit) / step for unit in range(10)])
    assert_allclose(excess.values.ravel(), at_fit, atol=1e-8)
    assert_allclose(excess.covariance, slopes.T @ slopes, atol=2e-3 * excess.covariance.max())


@pytest.mark.slow
def test_frequencies_are_repeated_rows_in_any_order():
    df = DF.assign(w=1 + DF.index % 3)
    copies = df.loc[df.index.repeat(df.w)]
    weighted = fitted(df, weights_col="w", weight_type="frequency").check_assumptions(df[::-1], advice=False)
    repeated = fitted(copies).check_assumptions(copies, advice=False)
    for name in ("summary", "by_term", "overall", "counts"):
        pd.testing.assert_frame_equal(getattr(weighted, name), getattr(repeated, name), rtol=1e-4)


@pytest.mark.slow
def test_crossing_incidences_warn_at_the_fit_and_show_in_the_counts(capsys):
    df = crossing(400)
    with pytest.warns(CpkitWarning, match="fits badly.*'z1' for cause 1.*See check_assumptions"):
        model = fitted(df)
    check = pickle.loads(pickle.dumps(model.check_assumptions(df)))
    assert "differ with (1, 'z1')" in capsys.readouterr().out
    assert check.summary.p[1, "z1"] < 1e-6 < check.summary.p[1, "z2"] and check.overall.p[1] < 1e-6

    # With the same visits for all, the observed failures are plain counts.
    for (level, start, end), row in check.counts.loc[1, "z1"].iterrows():
        counted = (df.event == 1) & (df.z1 == int(level)) & (df.upper > start) & (df.upper <= end)
        assert row.observed == pytest.approx(counted.sum())
    assert len(check.plot()) == 4
    assert model.check_assumptions(df, advice=False, columns="z2", raise_on_fail=True).name == [(1, "z2"), (2, "z2")]
    with pytest.raises(ProportionalHazardAssumptionError):
        model.check_assumptions(df, advice=False, raise_on_fail=True)
    with pytest.raises(ValueError, match="not the rows"):
        model.check_assumptions(df[1:])


def test_a_correct_model_with_very_many_failures_does_not_warn():
    df = simulate_park(20_000, missingness=None)
    with collected_warnings() as caught:
        fitted(df.drop(columns="a"), knots=3)
    assert not [warning for warning in caught if "fits badly" in str(warning)]
