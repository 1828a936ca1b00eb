"""Whether the weighted curves of groups can be trusted, given who is followed and for how long."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from cpkit.constants import CENSORING_TEST_LEVEL, UNFOLLOWED_GRID_SIZE
from cpkit.core import CountingProcess, Martingale, ModelledAalenJohansen, WeightedRiskSet
from cpkit.exceptions import listing
from cpkit.fitting.follow_up import FollowUp, Reweighting, suspects_of
from cpkit.fitting.incidence_model import LaterWarnings
from cpkit.fitting.sampled_sets import warn_if_sampled_sets
from cpkit.fitting.unfollowed import Column, columns_of, unfollowed
from cpkit.inputs.sample import Sample
from cpkit.models.groups.estimators import CensoringWeighted, DoublyRobust, Nonparametric
from cpkit.models.groups.grouping import Grouping
from cpkit.models.groups.results import GroupResults
from cpkit.numerics.arrays import Array, last_index, lookup


def with_checked_follow_up(results: GroupResults, sample: Sample) -> GroupResults:
    """The results with how their curves allow for censoring, and with warnings where that cannot be right."""
    process = results.cohort.first_stage.process
    models = results.adjustment.models
    if warn_if_sampled_sets(process, sample.options) or process.has_late_entry:
        return results
    designs = {design: models.matrices[key] for key, design in models.all_covariates.designs.items()} if models else {}
    follow_up = FollowUp.of(sample, lambda: suspects_of(designs.items()))
    if follow_up is None:  # a regression needs no weights
        return results
    follow_up = replace(follow_up, strata=None)  # the groups are the only ones
    results = replace(results, follow_up=follow_up)

    if sample.options.censoring_formula is None or follow_up.fit is not None:
        columns = columns_of(sample.frame, [*designs, follow_up.design])
        results = replace(results, later_warnings=_unfollowed_warnings(process, results.groups, columns))
    if sample.options.censoring_formula is None:
        follow_up.warn_if_dependent(refit_of(results), _describe, otherwise="adjustment='regression'")
    return results


def _describe(key: tuple[Hashable, Hashable, float]) -> str:
    group, cause, time = key
    return f"the weighted curve of group {listing([group])} and cause {listing([cause])} at time {time:g}"


def refit_of(results: GroupResults) -> Reweighting:
    """How to set the weighted curves against those under the model for censoring that another process has.

    They are compared at their usual times, while rows of every kind are still followed.
    """
    estimator = results.adjustment.estimator
    curves = estimator.weighted if isinstance(estimator, DoublyRobust) else estimator
    assert isinstance(curves, Nonparametric | CensoringWeighted)
    weighted = curves.process

    def refit(process: CountingProcess) -> pd.DataFrame:
        fit = process.censoring_fit(process.row_strata)
        tables = {}
        for group, label in enumerate(results.groups.labels):
            later_warnings = results.later_warnings[group] if results.later_warnings else ()
            end = min((time for time, _ in later_warnings), default=np.inf)
            times = np.unique(np.minimum(results.usual_times, end))
            modelled = ModelledAalenJohansen(weighted, fit, weighted.strata[group])
            for cause, name in enumerate(results.cohort.causes):
                estimates, influence = curves.incidence(group, cause, None).evaluate(times)
                allowing = lookup(modelled.estimate(cause), last_index(modelled.times, times))
                columns = {"estimate": estimates, "se": influence.standard_errors(), "allowing": allowing}
                tables[label, name] = pd.DataFrame(columns, times)
        return pd.concat(tables, names=["group", "cause", "time"])

    return refit


def _unfollowed_warnings(
    process: CountingProcess, groups: Grouping, columns: dict[Hashable, Column]
) -> list[LaterWarnings]:
    """For each group, the warning for whoever reads its curve past the follow-up of some kind of row.

    The curve lends such rows the hazard of the others, so they matter only if their own differs.
    """

    def warnings_of(code: int) -> LaterWarnings:
        rows = np.flatnonzero(groups.codes == code)
        durations = process.durations[rows]
        failed = process.failed[rows]
        counts = process.counts[rows]
        own = {name: column._replace(values=column.values[rows]) for name, column in columns.items()}
        failures = durations[failed & (counts > 0)]
        quantiles = np.arange(1, UNFOLLOWED_GRID_SIZE) / UNFOLLOWED_GRID_SIZE
        times = np.unique(np.sort(failures)[(quantiles * len(failures)).astype(np.intp)]) if len(failures) else failures

        # Such rows only grow in number with time, so a few of the times tell whether there are any.
        if not any(any(unfollowed(durations, failed, counts, own, time)) for time in times[::-7]):
            return ()
        for time in times:
            for found in unfollowed(durations, failed, counts, own, time):
                if _fail_differently(process, rows[found.rows]):
                    message = (
                        f"None of {found.description} in group {groups.labels[code]!r} is followed to time {time:.4g}. "
                        "No weights can make other rows stand for them, so that group's curve is biased from then on. "
                        "Use adjustment='regression', which extrapolates, or read it earlier."
                    )
                    return ((float(np.nextafter(time, -np.inf)), message),)
        return ()

    return [warnings_of(code) if columns else () for code in range(len(groups.labels))]


def _fail_differently(process: CountingProcess, rows: Array) -> bool:
    """Whether some rows plainly differ from the rest of their stratum in the hazard of a cause, by log-rank tests."""
    marked = np.zeros(len(process.weights))
    marked[rows] = 1
    n_causes = process.shares.shape[1]
    risk_set = WeightedRiskSet(process)
    scores = (Martingale(risk_set, cause).score(marked) for cause in range(n_causes))
    limit = special.ndtri(1 - CENSORING_TEST_LEVEL / (2 * n_causes))
    return any(abs(score[0]) > limit * influence.standard_errors()[0] for score, influence in scores)
