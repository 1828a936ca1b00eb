"""Each group's person-time: its failures per unit of that time, and its median follow-up."""

import numpy as np
import pandas as pd
from scipy import special

from cpkit.core import AalenJohansen, CountingProcess, InfluenceFunction
from cpkit.exceptions import warn
from cpkit.inputs.outcomes import UNKNOWN
from cpkit.models.groups.results import GroupResults
from cpkit.numerics import student
from cpkit.numerics.arrays import Array, ratio


def rate_table(results: GroupResults, causes: list[int], per: float, start_time: float | None) -> pd.DataFrame:
    """The table of `GroupIncidenceFitter.rates`."""
    cohort = results.cohort
    labels = results.groups.labels
    process = cohort.first_stage.process.starting_at(start_time)
    exposure = np.maximum(process.durations - np.maximum(cohort.entry, start_time or 0.0), 0)

    parts = []
    for group in range(len(labels)):
        with results.groups.naming(group):
            parts.append(_of_group(results, process, exposure, group, causes))
    table = pd.concat(parts)
    table[["rate", "se", "lower", "upper"]] *= per

    index = pd.MultiIndex.from_product([labels, [cohort.causes[cause] for cause in causes]], names=["group", "cause"])
    note = "" if results.adjustment.method is None else ", not adjusted"
    return table.set_axis(index).rename_axis(columns=f"per {per:,.10g}{note}")


def _of_group(
    results: GroupResults, process: CountingProcess, exposure: Array, group: int, causes: list[int]
) -> pd.DataFrame:
    """One group's rates of some causes, per unit of time. `exposure` is each row's time at risk."""
    codes = results.cohort.codes
    weights = process.weights * (results.groups.codes == group)
    person_time = weights @ exposure
    if not person_time:
        raise ValueError("There is no time at risk, and so no rate. Check the durations, or merge the group.")
    events = weights @ process.shares[:, causes]
    rate = events / person_time

    # A rate is a ratio of two sums. Its influence includes that of the cause model, through the shares.
    def influence(cause: int, own_rate: float) -> InfluenceFunction:
        slopes = weights / person_time
        return process.influence(slopes * (process.share(cause) - own_rate * exposure), {cause: slopes})

    variance = np.concatenate([influence(cause, own).variance() for cause, own in zip(causes, rate)])

    # The limits allow for few clusters, and are never nearer than those of a Poisson count.
    alpha = results.alpha
    sampling_weights = ratio(process.weights, process.counts)
    poisson = (weights * sampling_weights) @ process.shares[:, causes] / person_time**2
    for_limits = np.maximum(variance * _allowance_for_clusters(results, group), poisson)

    # One more known failure would add this much to a rate. It stands for some of the unknown too.
    failures = process.counts * (weights > 0) * process.failed
    n_known = failures @ (codes != UNKNOWN)
    mean_weight = (weights * sampling_weights) @ exposure / person_time
    step = mean_weight * (failures.sum() + 1) / (n_known + 1) / person_time
    lower, upper = gamma_limits(rate, for_limits, step, alpha)

    recorded = [weights @ (process.failed & (codes == cause)) for cause in causes]
    counts = {"person-time": person_time, "events": events, "recorded": recorded}
    return pd.DataFrame(counts | {"rate": rate, "se": np.sqrt(variance), "lower": lower, "upper": upper})


def _allowance_for_clusters(results: GroupResults, group: int) -> float:
    """The factor by which a group's variance must grow, for normal limits to be Student's on its clusters."""
    if results.cohort.options.cluster_col is None:
        return 1.0
    n_clusters = results.groups.n_units[group]
    if n_clusters == 1:
        warn("There is only one cluster, so the limits of the rates take its subjects to be independent.")
    if n_clusters == 1 or not results.small_sample:
        return 1.0
    by_student, by_normal = student.quantile(1 - results.alpha / 2, np.array([n_clusters - 1, np.inf]))
    return float((by_student / by_normal) ** 2 * n_clusters / (n_clusters - 1))


def gamma_limits(rate: Array, variance: Array, step: float, alpha: float) -> tuple[Array, Array]:
    """Fay and Feuer's limits: quantiles of gamma distributions, of which the upper has one more failure.

    That failure adds `step` to the rate, or as much as a typical one did, if that is more. For a Poisson count
    they are the exact limits.
    """
    scale = ratio(variance, rate)
    lower = np.where(rate > 0, scale * special.gammaincinv(np.maximum(ratio(rate, scale), 1e-300), alpha / 2), 0.0)

    steps = np.maximum(scale, step)
    upper_scale = (variance + steps**2) / (rate + steps)
    return lower, upper_scale * special.gammaincinv((rate + steps) / upper_scale, 1 - alpha / 2)


def median_follow_up(results: GroupResults, group: int | None = None) -> float:
    """The median time from entry to censoring, in a group or in all, by the reverse Kaplan–Meier method."""
    cohort = results.cohort
    rows = slice(None) if group is None else results.groups.codes == group
    censored = ~cohort.first_stage.process.failed
    estimator = AalenJohansen(
        CountingProcess((cohort.durations - cohort.entry)[rows], censored[rows], weights=cohort.weights[rows])
    )
    return float(estimator.times[estimator.survival <= 0.5 + 1e-12].min(initial=np.inf))
