"""A fitted model for censoring, and the check of the censoring weights, as users see them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.core import CensoringFit
from cpkit.inference.results import HypothesisTest, coefficient_table
from cpkit.inputs.design import Design
from cpkit.numerics.correction import Correction


class CensoringSummary(Stored, tag="censoring summary"):
    """A fitted Cox model for the censoring times.

    Attributes
    ----------
    summary : DataFrame
        Log hazard ratios of censoring with sandwich standard errors, by covariate. A term that is constant or
        collinear within the censoring strata, among those who could be censored, is left out.
    """

    def __init__(self, fit: CensoringFit, design: Design, alpha: float, small_sample: bool) -> None:
        to_raw = np.diag(1 / design.scales)
        if design.mixing is not None:
            to_raw = design.mixing @ to_raw
        to_raw = to_raw[np.ix_(fit.kept, fit.kept)]
        influence = fit.influence.chain(to_raw)
        self.summary = coefficient_table(
            pd.Index([design.names[place] for place in fit.kept], name="covariate"),
            estimates=to_raw @ fit.coefficients,
            errors=influence.standard_errors(),
            alpha=alpha,
            correction=influence.correction(scale="log") if small_sample else Correction.none(influence.size),
            diverging=fit.diverging,
            small_sample=small_sample,
        )

    @property
    def params_(self) -> pd.Series:
        """The log hazard ratios of censoring."""
        return self.summary["coef"]

    def __repr__(self) -> str:
        return f"<cpkit: Cox model for censoring, on {' + '.join(self.summary.index) or 'no terms'}>"


class CensoringCheck(HypothesisTest, tag="censoring check"):
    """Whether censoring, or delayed entry, depends on a model's terms, and how far the results would move.

    Attributes
    ----------
    p_value : float
        For all the terms: the smallest of theirs, under Bonferroni's correction.
    summary : DataFrame
        Each term's score test, by (times, term). The times are those of "censoring" or of "entry".
    remedy : dict
        The options of ``fit`` that allow for the terms that are needed, or else for the one that comes nearest.
    shifts : DataFrame
        Each result's ``estimate`` and ``se``; its value ``allowing`` for those terms; and its ``shift``, in
        standard errors. In Fine–Gray regression the new values are one Newton step from the old.
    """

    def __init__(
        self, tests: Mapping[tuple[str, str], tuple[float, int, float]], shifts: pd.DataFrame, remedy: dict[str, Any]
    ) -> None:
        statistics, degrees, p_values = map(np.array, zip(*tests.values()))
        overall = min(1.0, len(tests) * float(p_values.min()))
        header: dict[str, Any] = {
            "overall_p": overall,
            "largest_shift": float(shifts["shift"].abs().max()),
            "remedy": remedy,
        }
        columns: dict[str, Any] = {"degrees_of_freedom": degrees}
        super().__init__(
            p_values,
            statistics,
            list(tests),
            "score tests of independent follow-up",
            estimates=columns,
            **header,
        )
        self.p_value = overall
        self.test_statistic = float(statistics[p_values.argmin()])
        self.shifts = shifts
        self._index_names = ["times", "term"]
