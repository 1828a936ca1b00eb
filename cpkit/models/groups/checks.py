"""The goodness of fit of the groups' separate cause models."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit.display import style
from cpkit.display.labels import Labels
from cpkit.display.layout import finish_layout
from cpkit.inference.results import HypothesisTest
from cpkit.missing.check import CauseModelCheck


class GroupChecks(HypothesisTest, tag="group checks"):
    """The check of each group's cause model.

    Attributes
    ----------
    p_value : float
        For all the models: the smallest of the groups', under Bonferroni's correction.
    summary : DataFrame
        The largest absolute residual along time and its p-value, by (group, cause).
    by_term : DataFrame
        The groups' `by_term` tables, the most doubtful first, with p-values that allow for the number of groups.
    checks : dict
        The `CauseModelCheck` of each group that has a model.
    """

    _group_col: Hashable = "group"  # a check that an earlier release stored does not have the column's name

    def __init__(self, checks: Mapping[Any, CauseModelCheck], n_draws: int, group_col: Hashable) -> None:
        self._group_col = group_col
        self.checks = dict(checks)
        names = [(group, cause) for group, check in checks.items() for cause in check.name]
        statistics, p_values = np.vstack([check.summary[["test_statistic", "p"]] for check in checks.values()]).T

        # The overall p-value is Bonferroni's.
        group, worst = min(checks.items(), key=lambda pair: pair[1].p_value)
        overall = min(1.0, len(checks) * worst.p_value)
        super().__init__(p_values, statistics, names, worst.test_name, n_draws=n_draws, overall_p=overall)
        self.noting({"most_doubtful": f"{worst.most_doubtful} in group {group}"})
        self.p_value = overall
        self.test_statistic = worst.test_statistic
        self._index_names = ["group", "cause"]

    @property
    def by_term(self) -> pd.DataFrame | None:
        tables = {group: check.by_term for group, check in self.checks.items() if check.by_term is not None}
        if not tables:  # an earlier release stored this
            return None
        table = pd.concat(tables, names=["group"]).sort_values("p", kind="stable")
        return table.assign(p=np.minimum(len(tables) * table["p"], 1.0))

    def plot(
        self, cause: Any = None, ax: Any = None, *, labels: Mapping[Any, str] | None = None, **kwargs: Any
    ) -> list[Axes]:
        """Draw each group's residuals in a panel of its own.

        Parameters
        ----------
        cause : label, optional
            By default the first of two causes, or all of more.
        ax : list of Axes, optional
            One for each of `checks`.
        labels : dict, optional
            Names to print for the time, causes and groups, as in `regression_table`.
        **kwargs
            Styling for the lines.
        """
        axes = style.panels(len(self.checks), ax)
        for panel, (group, check) in zip(axes, self.checks.items()):
            title = Labels(labels).group(self._group_col, group)
            check.plot(cause, panel, labels=labels, **kwargs).set_title(style.wrapped(title, 40))
        finish_layout(axes)
        return axes
