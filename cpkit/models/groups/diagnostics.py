"""The checks of a comparison of groups: of its weights, of its cause models, and by refitting."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit.display import style
from cpkit.display.balance import draw_balance
from cpkit.fitting.base import CompetingRisksFitter, Findings
from cpkit.missing.check import CauseModelCheck
from cpkit.models.groups import tables
from cpkit.models.groups.checks import GroupChecks
from cpkit.models.groups.record import Comparison
from cpkit.models.groups.stages import SeparateStages


class GroupDiagnostics(CompetingRisksFitter):
    """The part of `GroupIncidenceFitter` that questions a fit."""

    _record: Comparison

    @property
    def groups_(self) -> list[Any]:
        """The groups' labels, sorted or in a categorical's order."""
        return list(self._record.groups.labels)

    @property
    def reference_(self) -> Any:
        """The label of the group that the others are set against."""
        return self.groups_[self._record.reference]

    @property
    def balance_(self) -> pd.DataFrame | None:
        """Standardised differences from the reference ``before`` and ``after`` weighting, by (group, covariate).

        Each is a difference in means over the root of the groups' mean unweighted variance. None without weighting.
        """
        balance = self._record.adjustment.balance
        return None if balance is None else balance.copy()

    @property
    def effective_sizes_(self) -> pd.Series:
        """For each group, the number of equally weighted subjects that would be as precise: (Σw)²/Σw²."""
        index = pd.Index(self.groups_, name="group")
        return pd.Series(self._record.adjustment.effective_sizes, index, name="effective size", copy=True)

    @property
    def propensities_(self) -> pd.DataFrame | None:
        """Each row's estimated chance of being in each group, indexed as `cause_probabilities_`. None if unadjusted."""
        if (propensities := self._record.adjustment.propensities) is None:
            return None
        return pd.DataFrame(propensities, self._study.row_index, pd.Index(self.groups_, name="group"), copy=True)

    def plot_balance(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw `balance_`. Differences within 0.1 are usually taken as small.

        Parameters
        ----------
        ax : Axes, optional
        **kwargs
            Styling for the marks, and ``figsize``.
        """
        record, balance = self._record, self.balance_
        if balance is None or balance.empty:
            raise ValueError(
                "This fit has no weighted covariates to draw. Give a formula, and say adjustment='weighting' or "
                "'doubly-robust'."
            )
        size = len(balance) // len(record.others)
        parts = {record.groups.name_of(g): balance.iloc[p * size : (p + 1) * size] for p, g in enumerate(record.others)}
        ax = style.axes(ax, kwargs.pop("figsize", None))
        draw_balance(ax, parts, record.others, record.groups.name_of(record.reference), kwargs)
        return ax

    @property
    def cause_model_(self) -> Any:
        """The model for a failure's cause, with a `summary`; unadjusted, a dict by group. None if none was needed."""
        fits = {group: fit.reported(self.small_sample) for group, fit in self._separate("cause_fit").items()}
        return fits or super().cause_model_

    def check_cause_model(self, *, n_draws: int = 1000, random_state: Any = 0) -> Any:
        """Test the cause model's fit over time, by its cumulative residuals; unadjusted, that of every group's.

        Parameters
        ----------
        n_draws : int
            The number of multiplier draws from the null distribution.
        random_state : int, Generator or None

        Returns
        -------
        lifelines.statistics.StatisticalResult
            With one `p_value`, a `summary` by cause or by (group, cause), and a `plot`.
        """
        if not (models := self._separate("cause_model")):
            return super().check_cause_model(n_draws=n_draws, random_state=random_state)
        setting = self.causes_, self.alpha, self._study.time_label, n_draws, random_state
        checks = GroupChecks({group: CauseModelCheck(model, *setting) for group, model in models.items()}, n_draws)
        return checks.noting(self._study.weight_facts)

    def _separate(self, name: str) -> dict[Any, Any]:
        """An attribute of each group's own first stage, where it has one."""
        stage = self._study.first_stage
        stages = stage.stages if isinstance(stage, SeparateStages) else []
        return {group: getattr(own, name) for group, own in zip(self.groups_, stages) if getattr(own, name)}

    def _settled_options(self) -> dict[str, Any]:
        return super()._settled_options() | self._record.adjustment.settled_options | {"reference": self.reference_}

    def _default_statistic(self) -> Callable[[Any], Any]:
        return tables.Estimates(self._record.usual_times)

    def _findings(self, z0: Any, times: ArrayLike | None) -> Findings:
        if z0 is not None:
            raise ValueError("The curves of groups have no profile. Leave out z0.")
        record = self._record
        chosen = record.usual_times[-1:] if times is None else record.read_times(times)
        incidence = tables.table(record, chosen, record.some_causes(None), ()).loc[:, "estimate":]
        return Findings(tables.differences(record, chosen), incidence, "Cumulative incidence difference")
