"""What the three regression fitters share: curves, predictions and their plots."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit.core.arrays import Array, require_room
from cpkit.curves.curve import BANDS, Curve, warn_past_follow_up
from cpkit.curves.scales import within_range
from cpkit.exceptions import checked_options, listing, one_of
from cpkit.fitters.coefficients import CoefficientsMixin
from cpkit.inputs.covariates import Covariates, Matrices, Profiles
from cpkit.inputs.frames import as_names
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.sample import Sample
from cpkit.inputs.values import read_times
from cpkit.plotting import style

MAX_PLOTTED_PROFILES = 12
MAX_NAMED = 8  # covariates in a legend's title

Predictor = Callable[[Profiles, Array, list[int]], Array]


class RegressionMixin(CoefficientsMixin):
    """A model of each cause's incidence given covariates.

    A fitter supplies the five methods that are not implemented here, and sets `timeline` (the default
    times of a prediction) and `_last_times` (the end of follow-up in each stratum).
    """

    _INSTEAD: ClassVar[dict[str, str]] = {
        "hazard_ratios_": "summary['exp(coef)']",
        "concordance_index_": "score(df, 'concordance_index')",
        "log_likelihood_ratio_test": "wald_test",
        **dict.fromkeys(["baseline_hazard_", "baseline_cumulative_hazard_"], "cumulative_hazard(z0, cause)"),
        **dict.fromkeys(["baseline_survival_", "predict_median", "predict_percentile"], "predict_survival_function"),
        "predict_expectation": "cif(z0, cause).integrate(), the mean time lost to a cause",
    }

    timeline: Array
    _last_times: Array

    def _incidence_curves(self, profile: Profiles, causes: list[int]) -> Iterator[Curve]:
        """One profile's cumulative incidence of each cause."""
        raise NotImplementedError

    def _predict_incidence(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        """Cumulative incidences at sorted, distinct times, of shape (causes, times, profiles)."""
        raise NotImplementedError

    def _hazard_curve(self, profile: Profiles, cause: int) -> Curve:
        raise NotImplementedError

    def _predict_hazard(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        raise NotImplementedError

    def _log_partial_hazard(self, profiles: Profiles, cause: int) -> Array:
        raise NotImplementedError

    def _learn_covariates(self, sample: Sample, formula: Any, event_of_interest: Any = None) -> Matrices:
        """Encode the covariates of one cause, or by default of all."""
        name = sample.roles.cause_col or sample.roles.event_col
        if not sample.eligible.any() and not (sample.codes >= 0).any():
            raise ValueError(
                f"Column {sample.roles.event_col!r} has no failures, so there is nothing to fit. Check censored=."
            )
        if not sample.causes:
            raise ValueError(
                f"Every cause in column {name!r} is unknown. Some must be known; or analyse all causes together."
            )
        causes = (
            range(len(sample.causes)) if event_of_interest is None else [cause_index(event_of_interest, sample.causes)]
        )
        self._covariates = Covariates(sample, formula, causes)
        return self._covariates.learn(sample, self._fit_options.get("time_interactions"))

    @checked_options
    def cif(self, z0: Any = None, cause: Any = None) -> Curve:
        """The cumulative incidence of one cause, for one profile of covariates.

        Parameters
        ----------
        z0 : dict, Series or one-row DataFrame, optional
            Values of the raw columns; by default, medians and commonest levels.
        cause : label
            May be left out if only one cause was modelled.
        """
        return next(self._incidence_curves(self._profile(z0), [self._one_cause(cause)]))

    @checked_options
    def predict_cumulative_incidence(
        self, X: Any, times: ArrayLike | None = None, *, cause: Any = None
    ) -> pd.DataFrame:
        """Each row's probability of having failed of a cause.

        Parameters
        ----------
        X : DataFrame, dict or Series
        times : array_like, optional
            By default, the `timeline`.
        cause : label, optional

        Returns
        -------
        DataFrame
            Times down and the rows of `X` across, under a level for the cause if none is named.
        """
        return self._predict(self._predict_incidence, "log-log", X, times, cause)

    @checked_options
    def predict_survival_function(self, X: Any, times: ArrayLike | None = None) -> pd.DataFrame:
        """Each row's probability of not having failed of any cause: times down, rows of `X` across."""
        if len(self._covariates.designs) < len(self.causes_):
            raise ValueError(
                "Survival needs a model of every cause. Fit without event_of_interest, "
                "or use predict_cumulative_incidence."
            )
        return self._predict(self._predict_survival, "log-log", X, times, self.causes_[0])

    @checked_options
    def cumulative_hazard(self, z0: Any = None, cause: Any = None) -> Curve:
        """The cumulative hazard: cause-specific for Cox, and otherwise of the subdistribution.

        The arguments are those of `cif`.
        """
        return self._hazard_curve(self._profile(z0), self._one_cause(cause))

    @checked_options
    def predict_cumulative_hazard(self, X: Any, times: ArrayLike | None = None, *, cause: Any = None) -> pd.DataFrame:
        """Each row's `cumulative_hazard`, laid out as in `predict_cumulative_incidence`."""
        return self._predict(self._predict_hazard, "log", X, times, cause)

    @checked_options
    def predict_log_partial_hazard(self, X: Any, *, cause: Any = None) -> pd.Series | pd.DataFrame:
        """``(x − mean)·β`` for each row, where hazards are proportional: a Series for one cause, or a column each."""
        profiles = self._covariates.profiles(X)
        columns = {self.causes_[c]: self._log_partial_hazard(profiles, c) for c in self._some_causes(cause)}
        table = pd.DataFrame(columns, profiles.frame.index).rename_axis(columns="cause")
        return table if cause is None or pd.api.types.is_list_like(cause) else table.iloc[:, 0]

    @checked_options
    def predict_partial_hazard(self, X: Any, *, cause: Any = None) -> pd.Series | pd.DataFrame:
        """The exponential of `predict_log_partial_hazard`."""
        with np.errstate(over="ignore"):
            return np.exp(self.predict_log_partial_hazard(X, cause=cause))

    def _predict_survival(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        incidences = self._predict_incidence(profiles, times, list(self._covariates.designs))
        return np.maximum(1 - incidences.sum(axis=0, keepdims=True), 0)

    def plot_cif(
        self,
        z0: Any = None,
        cause: Any = None,
        *,
        band: str | None = "equal-precision",
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw cumulative incidence with confidence bands.

        Parameters
        ----------
        z0 : dict, Series or DataFrame, optional
            One profile, or several to overlay; by default, medians and commonest levels.
        cause : label or list, optional
            By default, all.
        band : {"equal-precision", "hall-wellner", "pointwise", None}
        ax : Axes, optional
        **kwargs
            Styling for the lines, and ``cmap`` or ``figsize``.
        """
        one_of("band", band, (*BANDS, "pointwise", None))
        profiles, causes = self._covariates.profiles(z0), self._some_causes(cause)
        if (count := len(profiles.frame)) > MAX_PLOTTED_PROFILES:
            raise ValueError(f"z0 has {count} rows, but a plot takes {MAX_PLOTTED_PROFILES}. Choose a few profiles.")
        values = profiles.frame[list(self._covariates.typical())]
        curves = [list(self._incidence_curves(profiles.row(row), causes)) for row in range(count)]
        ax = style.axes(ax, kwargs.pop("figsize", None))
        drawn = style.lines_drawn(ax)
        # What all the lines share goes in the legend's title.
        varying = [name for name in values if (drawn and "label" not in kwargs) or values[name].nunique() > 1]
        colours = style.colours_of(kwargs.pop("cmap", None), count * len(causes))
        for place, index in enumerate(causes):
            for row in range(count):
                number = drawn + place * count + row
                line = style.line_style(index if len(causes) > 1 else number, number, colours[number - drawn] | kwargs)
                named = None if "label" in line and len(causes) == 1 else style.cause_name(self.causes_[index])
                parts = [line.get("label"), named, style.profile_name(_row(values[varying], row))]
                line["label"] = ", ".join(str(part) for part in parts if part not in (None, ""))
                curves[row][place]._draw(ax, band, line)
        shared = list(_row(values.drop(columns=varying), 0).items())
        title = style.profile_name(dict(shared[:MAX_NAMED])) + f" and {len(shared) - MAX_NAMED} more" * (
            len(shared) > MAX_NAMED
        )
        curves[0][0]._annotate(ax, band, None if drawn else title)
        return ax

    def plot_partial_effects_on_outcome(
        self,
        covariates: Any,
        values: Sequence[Any],
        plot_baseline: bool = True,
        *,
        cause: Any = None,
        band: str | None = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw cumulative incidence as some covariates vary, with the others at their typical values.

        Parameters
        ----------
        covariates : column or list of columns
        values : list
            The values to draw; for several covariates, one list of values a curve.
        plot_baseline : bool
            Whether to add the curve at the typical values.
        cause, band, ax, **kwargs
            As in `plot_cif`.
        """
        if "y" in kwargs:
            raise ValueError(
                "The outcome drawn is the cumulative incidence. For a hazard, use cumulative_hazard(z0).plot()."
            )
        names, typical = as_names(covariates), self._covariates.typical()
        if absent := [name for name in names if name not in typical]:
            raise ValueError(f"The model does not use the column {listing(absent)}. It uses {listing(typical)}.")
        settings = [as_names(value) for value in as_names(values)]
        if any(len(setting) != len(names) for setting in settings):
            raise ValueError(f"Each of values must have one entry for each of {listing(names)}.")
        rows = [typical | dict(zip(names, setting)) for setting in settings]
        rows += [typical] if plot_baseline and typical not in rows else []
        return self.plot_cif(rows, cause, band=band, ax=ax, **kwargs)

    def plot_covariate_groups(self, *args: Any, **kwargs: Any) -> Axes:
        """lifelines' older name for `plot_partial_effects_on_outcome`."""
        return self.plot_partial_effects_on_outcome(*args, **kwargs)

    def _modelled_columns(self) -> list[Hashable]:
        return [*self._covariates.typical(), *as_names(self._roles.censoring_strata), *as_names(self._roles.auxiliary)]

    def _profile(self, z0: Any) -> Profiles:
        profiles = self._covariates.profiles(z0)
        if len(profiles.frame) != 1:
            raise ValueError(f"z0 must be one profile, not {len(profiles.frame)}. For many, use the predict methods.")
        return profiles

    def _some_causes(self, cause: Any) -> list[int]:
        """The indexes of the causes named, or of all that were modelled."""
        modelled = list(self._covariates.designs)
        chosen = modelled if cause is None else [self._cause_index(label) for label in as_names(cause)]
        if not chosen or set(chosen) - set(modelled):
            raise ValueError(
                f"Cause {cause!r} was not modelled. Use {listing(self.causes_[index] for index in modelled)}, "
                "or fit without event_of_interest."
            )
        return chosen

    def _one_cause(self, cause: Any) -> int:
        first, *others = self._some_causes(cause)
        if others:
            raise ValueError(f"Name one cause: the causes are {listing(self.causes_)}.")
        return first

    def _predict(self, predictor: Predictor, scale: str, X: Any, times: ArrayLike | None, cause: Any) -> pd.DataFrame:
        profiles, causes = self._covariates.profiles(X), self._some_causes(cause)
        wanted = self.timeline if times is None else read_times(times)
        columns = len(profiles.frame) * len(self._covariates.designs)
        require_room(len(wanted), 2 * columns, "The prediction", "Give fewer times, or fewer rows at a time.")
        if times is not None:
            warn_past_follow_up(wanted, self._last_times[profiles.strata].min())
        distinct, place = np.unique(wanted, return_inverse=True)
        values = within_range(predictor(profiles, distinct, causes), scale)
        tables = [pd.DataFrame(table[place], wanted, profiles.frame.index) for table in values]
        if cause is not None and not pd.api.types.is_list_like(cause):
            return tables[0]
        return pd.concat(tables, axis=1, keys=[self.causes_[index] for index in causes], names=["cause"])


def _row(frame: pd.DataFrame, position: int) -> Mapping[Any, Any]:
    return {name: values.iloc[position] for name, values in frame.items()}
