"""A regression's predictions for many rows, as tables."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cpkit.exceptions import collected_warnings
from cpkit.fitting.conditional import Conditional
from cpkit.fitting.estimating import EstimatingFitter
from cpkit.fitting.incidence_model import IncidenceModel
from cpkit.fitting.intervals import intervals
from cpkit.fitting.late_entry import read_start_time
from cpkit.fitting.regression import Regression
from cpkit.inference.results import warn_not_estimable
from cpkit.inference.scales import within_range
from cpkit.inference.setting import warn_past_follow_up
from cpkit.inputs.covariates import Profiles
from cpkit.inputs.values import read_times
from cpkit.numerics.arrays import Array, is_after, require_room

SETTLED_HAZARDS = 1e-6, 14.0  # outside them, a risk is within a millionth of 0 or 1


class PredictingFitter(EstimatingFitter):
    """A regression whose record holds an `IncidenceModel`. `IncidenceFitter` adds its curves."""

    _INSTEAD: ClassVar[dict[str, str]] = {
        "hazard_ratios_": "summary['exp(coef)']",
        "concordance_index_": "score(df, 'concordance_index')",
        "log_likelihood_ratio_test": "wald_test",
        **dict.fromkeys(["baseline_hazard_", "baseline_cumulative_hazard_"], "cumulative_hazard(z0, cause)"),
        **dict.fromkeys(["baseline_survival_", "predict_median", "predict_percentile"], "predict_survival_function"),
        "predict_expectation": "cif(z0, cause).integrate(), the mean time lost to a cause",
    }

    _record: Regression[IncidenceModel]

    @property
    def timeline(self) -> Array:
        """The default times of a prediction."""
        return self._record.model.timeline

    @property
    def log_likelihood_(self) -> float:
        """The maximised (partial) log-likelihood, summed over the modelled causes, with unknown causes shared."""
        return self._record.model.log_likelihood

    def predict_cumulative_incidence(
        self, X: Any, times: ArrayLike | None = None, *, cause: Any = None, start_time: float | None = None
    ) -> pd.DataFrame:
        """Each row's probability of having failed of a cause.

        Parameters
        ----------
        X : DataFrame, dict or Series
        times : array_like, optional
            By default, the `timeline`.
        cause : label, optional
        start_time : float, optional
            As in `cif`.

        Returns
        -------
        DataFrame
            Times down and the rows of `X` across, under a level for the cause if none is named.
        """
        return self._predict("incidences", X, times, cause, start_time)

    def predict_intervals(
        self, X: Any, times: ArrayLike, *, cause: Any = None, start_time: float | None = None
    ) -> pd.DataFrame:
        """Each row's probability of having failed of a cause, with its interval, as ``cif(row).at(times)`` gives it.

        Parameters
        ----------
        X : DataFrame, dict or Series
        times : number or array_like
        cause : label
            May be left out if only one cause was modelled.
        start_time : float, optional
            As in `cif`.

        Returns
        -------
        DataFrame
            Indexed by (row, time), with the columns estimate, se, lower and upper.

        Examples
        --------
        >>> from cpkit import MissingCauseCoxFitter
        >>> from cpkit.datasets import load_mgus2
        >>> df = load_mgus2()
        >>> MissingCauseCoxFitter().fit(df).predict_intervals(df.head(2), 120, cause=1).round(3)
                   estimate     se  lower  upper
        row time
        0   120.0     0.028  0.006  0.017  0.043
        1   120.0     0.127  0.022  0.087  0.175
        """
        profiles, index, wanted = self._record.covariates.profiles(X), self._record.one_cause(cause), read_times(times)
        require_room(
            len(wanted), 10 * len(profiles.frame), "The intervals", "Give fewer times, or fewer rows at a time."
        )
        model, _ = self._model_from(start_time, profiles, [index], wanted.max(initial=0.0))
        warn_past_follow_up(wanted, model.last_times[profiles.strata].min())
        self._question_limits(profiles, [index])
        distinct, place = np.unique(wanted, return_inverse=True)
        columns = intervals(model, profiles, index, distinct, self.alpha, self.small_sample)
        labels = pd.MultiIndex.from_product([profiles.frame.index.to_flat_index(), wanted], names=["row", "time"])
        return pd.DataFrame({name: values[:, place].ravel() for name, values in columns.items()}, labels)

    def predict_survival_function(
        self, X: Any, times: ArrayLike | None = None, *, start_time: float | None = None
    ) -> pd.DataFrame:
        """Each row's probability of no failure of any cause, given none by `start_time`: times down, rows across."""
        if len(self._record.covariates.designs) < len(self.causes_):
            raise ValueError(
                "Survival needs a model of every cause. Fit without event_of_interest, "
                "or use predict_cumulative_incidence."
            )
        return self._predict("survival", X, times, self.causes_[0], start_time)

    def predict_cumulative_hazard(
        self, X: Any, times: ArrayLike | None = None, *, cause: Any = None, start_time: float | None = None
    ) -> pd.DataFrame:
        """Each row's `cumulative_hazard`, laid out as in `predict_cumulative_incidence`."""
        return self._predict("hazards", X, times, cause, start_time)

    def predict_log_partial_hazard(self, X: Any, *, cause: Any = None) -> pd.Series | pd.DataFrame:
        """Each row's log hazard ratio against the mean covariates: a Series for one cause, or a column for each."""
        profiles = self._record.covariates.profiles(X)
        if diverging := [term for c in self._record.some_causes(cause) for term in self._record.diverging(c)]:
            warn_not_estimable(diverging, "the sizes of these partial hazards mean nothing, though their order does")
        columns = {
            self.causes_[c]: self._record.model.log_partial_hazard(profiles, c) for c in self._record.some_causes(cause)
        }
        table = pd.DataFrame(columns, profiles.frame.index).rename_axis(columns="cause")
        return table if cause is None or pd.api.types.is_list_like(cause) else table.iloc[:, 0]

    def predict_partial_hazard(self, X: Any, *, cause: Any = None) -> pd.Series | pd.DataFrame:
        """Each row's hazard ratio against the mean covariates: a Series for one cause, or a column for each."""
        with np.errstate(over="ignore"):
            return np.exp(self.predict_log_partial_hazard(X, cause=cause))

    def _model_from(
        self, start_time: Any, profiles: Profiles, causes: list[int], until: float = np.inf, hazards: bool = False
    ) -> tuple[IncidenceModel, float | None]:
        """The model given no failure by `start_time`, and that time as read.

        It warns of what would spoil the profiles' estimates `until` a time: the causes' risks, or `hazards`.
        """
        model = self._record.model
        start = read_start_time(start_time, model.last_times[profiles.strata].max())
        self._study.tiny_risk_sets.question(start, until, profiles.strata, causes if hazards else None)
        model.question(profiles.strata, [] if hazards else causes, start, until)
        if start is None:
            return model, None
        if (later := model.starting_at(start)) is not None:
            return later, start
        if len(profiles.matrices) < len(self.causes_):
            raise ValueError(
                "start_time needs the chance of no failure of any cause by then, and so a model of every cause. "
                "Fit without event_of_interest, or use MissingCauseCoxFitter."
            )
        return Conditional(model.restarted_by(start), start), start

    def _question_limits(self, profiles: Profiles, causes: list[int]) -> None:
        """Warn of profiles whose risk a diverging coefficient has taken to 0 or 1. The others' curves are sound."""
        record = self._record
        for cause in filter(record.diverging, causes):
            with collected_warnings():
                hazards = record.model.hazards(profiles, self.timeline[-1:], [cause])
            of_time = any(name not in record.covariates.designs[cause].names for _, name in record.diverging(cause))
            if of_time or hazards.min() < SETTLED_HAZARDS[0] or hazards.max() > SETTLED_HAZARDS[1]:
                warn_not_estimable(
                    record.diverging(cause),
                    "where the cause never, or always, occurred, a predicted risk is only a limit, and its interval "
                    "is too narrow",
                )

    def _predict(self, quantity: str, X: Any, times: ArrayLike | None, cause: Any, start_time: Any) -> pd.DataFrame:
        """The table that the model's method called `quantity` gives."""
        profiles, causes = self._record.covariates.profiles(X), self._record.some_causes(cause)
        wanted = self.timeline if times is None else read_times(times)
        used = list(profiles.matrices) if quantity == "survival" else causes
        model, start = self._model_from(start_time, profiles, used, wanted.max(initial=0.0), quantity == "hazards")
        if times is None and start is not None:
            wanted = np.r_[start, wanted[is_after(wanted, start)]]
        columns = len(profiles.frame) * len(self._record.covariates.designs)
        require_room(len(wanted), 2 * columns, "The prediction", "Give fewer times, or fewer rows at a time.")
        if times is not None:
            warn_past_follow_up(wanted, self._record.model.last_times[profiles.strata].min())
        self._question_limits(profiles, causes)
        distinct, place = np.unique(wanted, return_inverse=True)
        scale = "log" if quantity == "hazards" else "log-log"
        values = within_range(getattr(model, quantity)(profiles, distinct, causes), scale)
        tables = [pd.DataFrame(table[place], wanted, profiles.frame.index) for table in values]
        if cause is not None and not pd.api.types.is_list_like(cause):
            return tables[0]
        return pd.concat(tables, axis=1, keys=[self.causes_[index] for index in causes], names=["cause"])
