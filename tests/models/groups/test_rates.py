"""Rates per person-time, and the median follow-up."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from scipy import stats

from cpkit import GroupIncidenceFitter
from cpkit.exceptions import CpkitWarning
from tests.helpers.samples import cohort
from tests.plain.derivative import log_weight_derivative, sandwich
from tests.plain.first_stage import shares_and_weights


def plain_rates(df, weights, entry):
    """By group and then cause, with a cause model in the time and the auxiliary within each group."""
    rates = []
    for group in (0, 1):
        own = (df.g == group).to_numpy()
        design = np.column_stack([np.ones(len(df)), df.time, df.a])[own]
        shares, _ = shares_and_weights(df.event.to_numpy()[own], design, weights[own])
        at_risk = (df.time - entry).to_numpy()[own]
        rates += list((weights[own] * (at_risk > 0)) @ shares / (weights[own] @ at_risk.clip(0)))
    return np.array(rates)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("options", "start"),
    [
        ({}, None),
        ({"weights_col": "w", "cluster_col": "clinic", "entry_col": "entry"}, None),
        ({"weights_col": "count", "weight_type": "frequency", "entry_col": "entry"}, 0.4),
    ],
)
def test_the_standard_error_is_the_derivative_of_a_plain_rate(options, start):
    df = cohort(90)
    weights = df[options["weights_col"]].to_numpy(float) if options else np.ones(len(df))
    entry = df.entry.clip(lower=start) if options else 0
    model = GroupIncidenceFitter().fit(df, group_col="g", cause_formula="time + a", **options)
    found = model.rates(per=10, start_time=start)

    derivative = log_weight_derivative(lambda each: 10 * plain_rates(df, each, entry), weights)
    units = df.clinic.to_numpy() if "cluster_col" in options else None
    covariance = sandwich(derivative, units, weights if "weight_type" in options else None)
    assert found["rate"].to_numpy() == pytest.approx(10 * plain_rates(df, weights, entry))
    assert found["se"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)))
    assert found["rate"].to_numpy() == pytest.approx(10 * found["events"] / found["person-time"])


def few_events():
    """Group a has 3, 1 and 0 failures of the causes, in 40 units of time."""
    return pd.DataFrame(
        {"time": 2.0, "event": [1, 1, 1, 2] + [0] * 16 + [1, 2, 3] + [0] * 17, "g": [*"a" * 20, *"b" * 20]}
    )


def test_known_causes_have_the_exact_poisson_limits_even_with_no_event():
    found = GroupIncidenceFitter().fit(few_events(), group_col="g").rates(per=40).loc["a"]
    counts = np.array([3, 1, 0])
    assert found["rate"].tolist() == pytest.approx(counts)
    assert found["lower"].tolist() == pytest.approx([*stats.chi2.ppf(0.025, 2 * counts[:2]) / 2, 0])
    assert found["upper"].tolist() == pytest.approx(stats.chi2.ppf(0.975, 2 * counts + 2) / 2)


def test_unknown_causes_raise_the_upper_limit_of_a_cause_that_is_never_seen():
    df = few_events()
    df.loc[4:8, "event"] = np.nan
    with pytest.warns(CpkitWarning, match="no unknown one is given"):
        model = GroupIncidenceFitter().fit(df, group_col="g", cause_formula="1")
    found = model.rates(per=40).loc["a"]
    assert found["events"].tolist() == pytest.approx([6.75, 2.25, 0])
    assert found["recorded"].tolist() == [3, 1, 0]
    assert found.loc[3, "upper"] == pytest.approx(-np.log(0.025) * (9 + 1) / (4 + 1))


def test_frequencies_are_repeated_rows_and_the_scale_of_sampling_weights_does_not_matter():
    df = cohort(60)

    def rates(frame, **options):
        return GroupIncidenceFitter().fit(frame, group_col="g", cause_model="linear", **options).rates()

    repeated = rates(df.loc[df.index.repeat(df["count"])])
    assert rates(df, weights_col="count", weight_type="frequency").to_numpy() == pytest.approx(repeated.to_numpy())
    small, large = (rates(df.assign(w=scale * df.w), weights_col="w").loc[:, "rate":] for scale in (0.01, 100))
    assert small.to_numpy() == pytest.approx(large.to_numpy())


def test_few_clusters_widen_the_limits_and_one_cluster_warns():
    df = cohort(100, unknown=0)
    df["clinic"] = df.event.rank(method="first") // 9  # whose members fail alike
    fits = [
        GroupIncidenceFitter(small_sample=rule).fit(df, group_col="g", cluster_col="clinic") for rule in (True, False)
    ]
    assert (fits[0].rates()["lower"] < fits[1].rates()["lower"]).all()
    with pytest.warns(CpkitWarning, match="only one"):
        model = GroupIncidenceFitter().fit(
            df.assign(clinic=df.g * (1 + df.clinic)), group_col="g", cluster_col="clinic"
        )
    with pytest.warns(CpkitWarning, match="In group 0.*only one cluster"):
        model.rates()


def test_an_adjusted_fit_says_that_its_rates_are_crude():
    df = cohort(80, unknown=0)
    adjusted = GroupIncidenceFitter(adjustment="weighting").fit(df, group_col="g", formula="x").rates(cause=2)
    assert adjusted.columns.name == "per 1,000, not adjusted"
    assert np.allclose(adjusted, GroupIncidenceFitter().fit(df, group_col="g").rates(cause=2))


@pytest.mark.parametrize("per", [0, -1, np.inf, "1000"])
def test_per_must_be_positive(per):
    with pytest.raises(ValueError, match="per must be"):
        GroupIncidenceFitter().fit(few_events(), group_col="g").rates(per)


def test_the_summary_has_the_reverse_kaplan_meier_median(capsys):
    df = cohort(120, tied=False, unknown=0)
    df["event"] = np.where(df.g == 1, df.event.replace(0, 1), df.event.replace(2, 0))
    model = GroupIncidenceFitter().fit(
        df, group_col="g", entry_col="entry", weights_col="count", weight_type="frequency"
    )
    model.print_summary(times=1, cause=1)
    printed = " ".join(capsys.readouterr().out.split())
    for name, rows in {"follow-up": df, "follow-up in group 0": df[df.g == 0]}.items():
        reverse = KaplanMeierFitter().fit(rows.time - rows.entry, rows.event == 0, weights=rows["count"])
        assert f"median {name} = {reverse.median_survival_time_:.5g}" in printed
    assert "median follow-up in group 1 = not reached" in printed
