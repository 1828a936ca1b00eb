"""The sieve's variances against numerical derivatives of the plain estimator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpkit import IntervalCensoredSieveFitter
from cpkit.datasets import simulate_park
from tests.plain.derivative import sandwich
from tests.plain.first_stage import shares_and_weights
from tests.plain.sieve import PlainSieve

N, KNOTS, TIMES, Z0 = 100, [0.9], np.array([0.25, 1.0, 2.5]), {"z1": 1, "z2": 0.2}


def visits(*, causes=2, unknown=True, mixed=False, all_fail=False):
    """Visits on a grid, so with ties. If `mixed`, also exact times and late entry."""
    rng = np.random.default_rng(0)
    df = simulate_park(N, missingness=(1.5, 0, 0, 0.3, 0.3) if unknown else None)
    df["lower"], df["upper"] = np.floor(df.lower * 4) / 4, np.ceil(df.upper * 4) / 4
    if all_fail:  # which drives the sum of the incidences to 1
        df.loc[df.event == 0, ["upper", "event"]] = 3.0, 1
    if causes == 3:
        df.loc[df.event > 0, "event"] = 1 + np.arange((df.event > 0).sum()) % 3
    if mixed:
        df["lower"] = df.lower.mask((df.event != 0) & (rng.random(N) < 0.3), df.upper)
    df["entry"] = mixed * (rng.random(N) < 0.3) * df.lower / 2
    return df.assign(count=rng.integers(1, 4, N), survey=rng.uniform(0.5, 2, N), clinic=np.arange(N) // 4).assign(
        traced=df.event.isna() | (rng.random(N) < 0.8)
    )


CASES = {
    "known, by cause": (visits(unknown=False), [1, 1], "aipw", {"formula": {1: "z1 + z2", 2: "z1"}}),
    "aipw": (visits(), [0, 0], "aipw", {}),
    "limit on the sum": (visits(all_fail=True), [0, 0.5], "aipw", {"censored": 0}),
    "limit everywhere": (visits(all_fail=True), [0, 0.5], "aipw", {"censored": 0}),
    "three causes in clusters": (
        visits(causes=3),
        [1, 0, 2],
        "aipw",
        {"cluster_col": "clinic", "weights_col": "survey"},
    ),
    "exact, late, counted": (
        visits(mixed=True),
        [0, 1],
        "aipw",
        {"weights_col": "count", "weight_type": "frequency", "eligible_col": "traced"},
    ),
    "complete cases": (visits(), [1, 0], "complete-case", {}),
    "imputation": (visits(), [1, 1], "imputation", {"cause_offset": {2: 0.5}}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The limit that incidences sum")
@pytest.mark.parametrize("case", CASES)
def test_influence_is_the_derivative_in_log_weight(case):
    df, rates, method, options = CASES[case]
    options = {"formula": "z1 + z2"} | options | ({} if method == "complete-case" else {"auxiliary": "a"})
    options["cause_model"] = "linear"  # the plain estimator below has those terms
    limit = "everywhere" if "everywhere" in case else "observed"
    fitter = IntervalCensoredSieveFitter(odds_rate=rates, knots=KNOTS, method=method, sum_limit=limit)
    model = fitter.fit(df, "lower", "upper", "event", entry_col="entry", **options)

    weights = df[options["weights_col"]].to_numpy(float) if "weights_col" in options else np.ones(N)
    times = df.upper.where(df.event != 0, 1.0)
    design = np.column_stack([np.ones(N), times, np.log(times), df.z1, df.z2, df.a])
    used = df.event.notna().to_numpy() | (method != "complete-case")
    rows = df[used]
    absent = [-1] if isinstance(options["formula"], dict) else []
    plain = PlainSieve(
        rows.lower.values,
        rows.upper.values,
        rows[["z1", "z2"]].values,
        KNOTS,
        rates,
        rows.entry.values,
        absent,
        None,
        limit,
    )

    def first_stage(weights):
        shares, weights = shares_and_weights(
            df.event.to_numpy(),
            design,
            weights,
            method.replace("imputation", "mpple"),  # the limit of infinitely many
            df.traced.to_numpy() if "eligible_col" in options else None,
            np.array([0, 0.5]) if "cause_offset" in options else 0.0,
        )
        return weights[used], shares[used]

    def outputs(theta):
        curves = [plain.stopped_incidence(theta, j, TIMES, np.array([*Z0.values()])) for j in range(len(rates))]
        return np.r_[plain.effects(theta), *curves, -np.log(1 - curves[0]), curves[0] - curves[1]]

    theta, refit = plain.fit(*first_stage(weights))
    assert plain.n_active or "limit" not in case
    moved = [outputs(refit(*first_stage(weights * np.exp(h)))) for h in 1e-6 * np.eye(N)]
    derivative = (moved - outputs(refit(*first_stage(weights)))) / 1e-6

    curves = [model.cif(Z0, cause) for cause in model.causes_]
    curves += [model.cumulative_hazard(Z0, 1), curves[0] - curves[1]]
    influences = [model.influence_, *(curve.influence_at(TIMES) for curve in curves)]
    assert_allclose(np.hstack([influence.to_array() for influence in influences]), derivative, atol=2e-6)
    if method != "imputation":
        tables, size = [curve.at(TIMES) for curve in curves], len(model.params_)
        counts = weights if options.get("weights_col") == "count" else None
        covariance = sandwich(derivative, df.clinic.to_numpy() if "cluster_col" in options else None, counts)
        assert_allclose(np.r_[model.params_, *(table.estimate for table in tables)], outputs(theta), atol=1e-5)
        assert_allclose(model.variance_matrix_, covariance[:size, :size], rtol=1e-4, atol=1e-7)
        assert_allclose(np.concatenate([table.se for table in tables]), np.sqrt(np.diag(covariance))[size:], rtol=1e-4)
        assert_allclose(model.log_likelihood_, plain.loglik(theta, *first_stage(weights)), rtol=1e-9)
