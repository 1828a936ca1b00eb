"""From a frame to a counting process, without a fit."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from cpkit.core import CountingProcess
from cpkit.exceptions import checked_options, one_of
from cpkit.fitting.study import options_among
from cpkit.inputs.covariates import Covariates
from cpkit.inputs.encoding import Formula
from cpkit.inputs.roles import Roles
from cpkit.inputs.sample import Sample
from cpkit.missing.first_stage import WITHOUT_DRAWS, FirstStage


@checked_options
def read_process(
    df: Any,
    duration_col: Hashable = None,
    event_col: Hashable = None,
    *,
    method: str = "mpple",
    cause_col: Hashable = None,
    censored: Any = None,
    unknown: Any = None,
    candidates: Mapping[Any, Any] | None = None,
    misclassification: pd.DataFrame | None = None,
    formula: Formula | Mapping[Any, Formula] | None = None,
    auxiliary: Any = None,
    cause_formula: Formula | None = None,
    missingness_formula: Formula | None = None,
    eligible_col: Hashable = None,
    cause_offset: Mapping[Any, float] | None = None,
    entry_col: Hashable = None,
    id_col: Hashable = None,
    strata: Any = None,
    censoring_strata: Any = None,
    weights_col: Hashable = None,
    weight_type: str | None = None,
    cluster_col: Hashable = None,
) -> tuple[CountingProcess, list[Any]]:
    """Read a frame as the fitters do, and share out its unknown causes.

    The options are those of `EstimatingFitter` and its `fit`, except that there are no covariates by default:
    `formula` serves only to add terms to the default first-stage models.

    Returns
    -------
    process : CountingProcess
        Every influence function made from it includes the first stage's.
    causes : list
        The label of each column of its shares.

    Examples
    --------
    >>> import cpkit
    >>> process, causes = cpkit.read_process(cpkit.datasets.load_flchain(), auxiliary="age")
    >>> causes, process.shares.sum(axis=0).round(1)
    ([1, 2, 3], array([758.6, 574.2, 836.2]))
    """
    options = options_among(locals())
    one_of("method", method, WITHOUT_DRAWS)
    sample = Sample(df, Roles.among(options))
    covariates = None if formula is None else Covariates(sample, formula)
    matrices = {} if covariates is None else covariates.learn(sample)
    return FirstStage(sample, covariates, matrices, method, options, 0.05).process, sample.causes
