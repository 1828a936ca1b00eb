"""The base of fitters whose groups may each have a cause model of their own."""

from typing import Any

from cpkit.fitting.base import CompetingRisksFitter
from cpkit.missing.check import CauseModelCheck
from cpkit.models.groups.checks import GroupChecks
from cpkit.models.groups.stages import SeparateStages


class GroupedFitter(CompetingRisksFitter):
    """A fitter with `groups_`, whose first stage may be `SeparateStages`."""

    @property
    def cause_model_(self) -> Any:
        """The model for a failure's cause, with a `summary`; or each group's own, in a dict. None if none is needed."""
        fits = self._of_each_group("cause_fit")
        if not fits:
            return super().cause_model_
        return {group: fit.reported(self.small_sample, self.alpha) for group, fit in fits.items()}

    def check_cause_model(self, *, n_draws: int = 1000, random_state: Any = 0) -> Any:
        """Test the cause model's fit over time, by its cumulative residuals; or that of every group's own.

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
        models = self._of_each_group("cause_model")
        if not models:
            return super().check_cause_model(n_draws=n_draws, random_state=random_state)
        checks = {
            group: CauseModelCheck(model, self.causes_, self.alpha, self._cohort.time_label, n_draws, random_state)
            for group, model in models.items()
        }
        return GroupChecks(checks, n_draws, self._cohort.options.group_col).noting(self._cohort.weight_header)

    def _of_each_group(self, name: str) -> dict[Any, Any]:
        """An attribute of each group's own first stage, where it has one."""
        stage = self._cohort.first_stage
        stages = stage.stages if isinstance(stage, SeparateStages) else []
        return {group: getattr(own, name) for group, own in zip(self.groups_, stages) if getattr(own, name)}
