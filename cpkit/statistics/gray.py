"""Gray's test, which compares subdistribution hazards among groups."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import checked_options
from cpkit.inference.results import HypothesisTest
from cpkit.inputs.encoding import Formula
from cpkit.inputs.options import documenting_options
from cpkit.models.groups.gray import choose_variance, gray
from cpkit.statistics.groups import GroupedSample


@checked_options
@documenting_options
def gray_test(
    durations: Any,
    groups: Any,
    event_observed: Any,
    event_of_interest: Any,
    *,
    strata: Any = None,
    rho: float = 0.0,
    variance: str | None = None,
    start_time: float | None = None,
    entry: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    cause_observed: Any = None,
    censored: Any = None,
    unknown: Any = None,
    candidates: Mapping[Any, Any] | None = None,
    misclassification: pd.DataFrame | None = None,
    auxiliary: Any = None,
    cause_formula: Formula | Mapping[Any, Formula] | None = None,
    cause_model: Any = "auto",
    eligible: Any = None,
    cause_offset: Mapping[Any, float] | None = None,
    clusters: Any = None,
    small_sample: bool = True,
) -> HypothesisTest:
    """Compare the cumulative incidence of two or more groups, by their subdistribution hazards.

    Parameters
    ----------
    groups : array_like
        Each row's group.
    event_of_interest : label
        The cause whose incidence is compared.
    strata : array_like or DataFrame, optional
        Groups are compared within these, and the scores are added. Small ones, such as matched pairs, are the
        independent units.
    rho : float
        Times are weighted by ``(1 - F) ** rho``, where F is the pooled incidence. Above 0, early
        differences count for more.
    variance : {"martingale", "influence"}, optional
        By default Gray's own martingale variance, as in R's ``cuminc``, plus what any unknown causes add.
        With clusters, small strata or sampling weights, where that is not valid, the influence variance.
    start_time : float, optional
        Compares those with no failure of any cause by then. Under delayed entry, it leaves out the early
        times at which few are at risk.
    clusters : array_like, optional
        Rows that share a value may be correlated. A cluster may span the groups.
    auxiliary : DataFrame, Series, dict or array, optional
        Variables for the cause models. They may be missing on rows that did not fail.
    cause_offset : dict, optional
        By cause, what to add to its log odds among unknown causes, in every group: missing not at random.
    cause_formula : str or dict by group, optional
        Each group has its own cause model; by default time + log(time) + strata + auxiliaries.
    small_sample : bool
        False refers the statistic to chi-squared, and takes the influence variance if any cause is unknown.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        `test_statistic` is on the chi-squared scale, with one degree of freedom fewer than there are groups.

    Examples
    --------
    >>> from cpkit.datasets import load_flchain
    >>> from cpkit.statistics import gray_test
    >>> df = load_flchain()
    >>> result = gray_test(df["time"], df["sex"], df["event"], 2, strata=df["age"] > 70)
    >>> round(result.test_statistic, 1), result.degrees_of_freedom
    (14.4, 1)
    """
    data = GroupedSample(dict(locals()))
    if not isinstance(rho, Real) or not np.isfinite(rho):
        raise ValueError(f"rho must be a finite number, such as 0 or 1, not {rho!r}.")
    variance = choose_variance(data.sample, variance, data.small_sample)
    process = data.impute(data.sample.process()).process
    return gray(
        process,
        data,
        data.cause,
        rho=rho,
        variance=variance,
        header=data.header,
        small_sample=data.small_sample,
        small_strata=data.sample.small_strata,
    )
