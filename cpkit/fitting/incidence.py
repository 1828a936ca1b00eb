"""The base of regressions that give risks over time: their curves, predictions and plots."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit.constants import DEGENERATE_HAZARDS, ENDED_PART
from cpkit.core import CountingProcess
from cpkit.display import style
from cpkit.exceptions import collected_warnings, listing, one_of
from cpkit.fitting.average import (
    NOT_TRAINING,
    POPULATIONS,
    Population,
    other_population,
    require_one_row_each,
    with_values,
)
from cpkit.fitting.conditional import Conditional
from cpkit.fitting.contrasts import require_column
from cpkit.fitting.estimating import EstimatingFitter
from cpkit.fitting.export import equations_of, read_export_times, require_exportable
from cpkit.fitting.incidence_model import Estimate, IncidenceModel
from cpkit.fitting.incidence_plots import MAX_PLOTTED_PROFILES, PlotOptions, ProfilePlot, require_profiles
from cpkit.fitting.late_entry import read_start_time
from cpkit.fitting.prediction_intervals import intervals
from cpkit.fitting.regression_results import RegressionResults
from cpkit.fitting.risk_model import RiskModel
from cpkit.fitting.sampled_sets import warn_if_sampled_sets
from cpkit.fitting.survivors import entrants_weights, warn_if_survivors_differ
from cpkit.inference.curve import Curve
from cpkit.inference.reporting import central_range, warn_if_past_follow_up
from cpkit.inference.results import warn_not_estimable
from cpkit.inference.scales import within_range
from cpkit.inputs.covariates import Profiles
from cpkit.inputs.frames import as_names, read_profiles
from cpkit.inputs.values import plain_label, read_times
from cpkit.numerics.arrays import Array, is_after, require_room

FREE_SETTINGS = ("label", "random_state", "n_jobs")  # they do not change what is estimated


class IncidenceFitter(EstimatingFitter):
    """A regression whose results hold an `IncidenceModel`, from which come curves, predictions and their plots."""

    _INSTEAD: ClassVar[dict[str, str]] = {
        "hazard_ratios_": "summary['exp(coef)']",
        "concordance_index_": "score(df, 'concordance_index')",
        "log_likelihood_ratio_test": "wald_test",
        **dict.fromkeys(["baseline_hazard_", "baseline_cumulative_hazard_"], "cumulative_hazard(z0, cause)"),
        **dict.fromkeys(["baseline_survival_", "predict_median", "predict_percentile"], "predict_survival_function"),
        "predict_expectation": "cif(z0, cause).integrate(), the mean time lost to a cause",
    }

    _results: RegressionResults[IncidenceModel]

    @property
    def timeline(self) -> Array:
        """The default times of a prediction."""
        return self._results.model.timeline

    @property
    def log_likelihood_(self) -> float:
        """The maximised (partial) log-likelihood, summed over the modelled causes, with unknown causes shared."""
        return self._results.model.log_likelihood

    # Curves

    def cif(self, z0: Any = None, cause: Any = None, *, start_time: float | None = None) -> Curve:
        """The cumulative incidence of one cause, for one profile of covariates.

        Parameters
        ----------
        z0 : dict, Series or one-row DataFrame, optional
            Values of the raw columns; by default, medians and commonest levels.
        cause : label
            May be left out if only one cause was modelled.
        start_time : float, optional
            Gives the risk of those with no failure of any cause by then, on the same time axis: with age as
            time, the risk from that age on. Fine–Gray regression needs a model of every cause for it.
        """
        return self._incidence_curves(self._profile(z0), [self._results.single_cause(cause)], start_time)[0]

    def marginal_cif(
        self,
        df: Any,
        cause: Any = None,
        *,
        at: Mapping[Any, Any] | None = None,
        population: str = "training",
        start_time: float | None = None,
    ) -> Curve:
        """The mean of every row's cumulative incidence: the adjusted, or standardised, curve.

        Its standard errors allow for the fit, the model for unknown causes, and the sampling of the rows.
        Curves from one fit combine, so the effect of a treatment is the difference of two.

        Under delayed entry, the training rows are those who lived to enter. A warning says if that matters.

        Parameters
        ----------
        df : DataFrame
            The rows to average over, under the fit's weights and clusters if it has those columns.
        cause : label
            May be left out if only one cause was modelled.
        at : dict, optional
            Columns to set to one value in every row, such as ``{"arm": 1}``.
        population : {"training", "independent", "fixed"}
            Whether `df` holds the rows of the fit, in any order; another sample; or a whole population,
            which has no sampling error.
        start_time : float, optional
            The mean is then of each row's risk given no failure by that time, as in `cif`.

        Examples
        --------
        >>> from cpkit import MissingCauseCoxFitter
        >>> from cpkit.datasets import load_mgus2
        >>> df = load_mgus2()
        >>> model = MissingCauseCoxFitter().fit(df)
        >>> women, men = (model.marginal_cif(df, 2, at={"sex": sex}) for sex in "FM")
        >>> (men - women).at(120)[["estimate", "se"]].round(3)
               estimate     se
        time
        120.0     0.112  0.019
        """
        index = self._results.single_cause(cause)
        profiles, rows = self._population(df, at, one_of("population", population, POPULATIONS))
        model, start = self._model_from(start_time, profiles, [index])
        self._warn_if_risks_are_limits(profiles, [index])

        # Past the end of a stratum its rows' risks are held flat, which matters once they are many.
        last_time = np.quantile(model.last_times[profiles.strata], ENDED_PART, method="lower")
        first, last = self._band_range(index, profiles.strata, start)
        band_range = first, min(last, last_time) if first < last_time else last

        parts = [style.cause_name(self.causes_[index]), style.profile_name({} if at is None else dict(at))]
        label = ", ".join(filter(None, parts))
        samples = "independent" if population == "independent" else None
        path = model.average_incidence(profiles, index, rows, samples=samples)
        weights = rows.weights if isinstance(rows, CountingProcess) else rows
        reporting = self._cohort.reporting(
            alpha=self.alpha,
            small_sample=self.small_sample,
            has_intervals=self._results.coefficients.has_intervals,
            label=label,
            band_range=band_range,
            estimand=self._estimand({"the population": population}),
            last_time=float(last_time),
            start_time=start,
            pointwise=model.imputed(path, lambda version: version.average_incidence(profiles, index, weights)),
        )
        curve = Curve._from_path(path, reporting)
        curve._warn_if_decreasing()

        entry = self._cohort.entry
        origin = start or 0.0
        if population == "training" and is_after(entry, origin).any() and self._results.coefficients.has_intervals:
            with collected_warnings():
                own = self._population(df, None, population)[0]
            restored = entrants_weights(model, own, entry, weights)
            warn_if_survivors_differ(path, model, profiles, index, weights, restored, origin)
        return curve

    def cumulative_hazard(self, z0: Any = None, cause: Any = None, *, start_time: float | None = None) -> Curve:
        """The cumulative hazard: cause-specific for Cox, and otherwise of the subdistribution.

        It is for one profile `z0` and one `cause`, given no failure by any `start_time`. See `cif` for their forms.
        """
        profile = self._profile(z0)
        index = self._results.single_cause(cause)
        model, start = self._model_from(start_time, profile, [index], hazards=True)
        estimate = model.hazard_curve(profile, index)
        return self._curve(estimate, profile, index, start, scale="log", quantity=model.hazard_name)

    # Predictions for many rows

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
            Gives the risks of those with no failure of any cause by then.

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
            Gives the risks of those with no failure of any cause by then.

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
        profiles = self._results.covariates.profiles(X)
        index = self._results.single_cause(cause)
        self._results.coefficients.require_intervals("interval around a risk")
        wanted = read_times(times)
        require_room(
            len(wanted), 10 * len(profiles.frame), "The intervals", "Give fewer times, or fewer rows at a time."
        )
        model, _ = self._model_from(start_time, profiles, [index], until=wanted.max(initial=0.0))
        warn_if_past_follow_up(wanted, model.last_times[profiles.strata].min())
        self._warn_if_risks_are_limits(profiles, [index])

        distinct, place = np.unique(wanted, return_inverse=True)
        columns = intervals(model, profiles, index, distinct, self.alpha, self.small_sample)
        labels = pd.MultiIndex.from_product([profiles.frame.index.to_flat_index(), wanted], names=["row", "time"])
        return pd.DataFrame({name: values[:, place].ravel() for name, values in columns.items()}, labels)

    def predict_survival_function(
        self, X: Any, times: ArrayLike | None = None, *, start_time: float | None = None
    ) -> pd.DataFrame:
        """Each row's probability of no failure of any cause, given none by `start_time`: times down, rows across."""
        if len(self._results.covariates.designs) < len(self.causes_):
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
        profiles = self._results.covariates.profiles(X)
        causes = self._results.chosen_causes(cause)
        if diverging := [term for index in causes for term in self._results.diverging(index)]:
            warn_not_estimable(diverging, "the sizes of these partial hazards mean nothing, though their order does")
        columns = {self.causes_[index]: self._results.model.log_partial_hazard(profiles, index) for index in causes}
        table = pd.DataFrame(columns, profiles.frame.index).rename_axis(columns="cause")
        return table if cause is None or pd.api.types.is_list_like(cause) else table.iloc[:, 0]

    def predict_partial_hazard(self, X: Any, *, cause: Any = None) -> pd.Series | pd.DataFrame:
        """Each row's hazard ratio against the mean covariates: a Series for one cause, or a column for each."""
        with np.errstate(over="ignore"):
            return np.exp(self.predict_log_partial_hazard(X, cause=cause))

    def export(self, times: ArrayLike) -> RiskModel:
        """A small model of the risks at some times, which holds no subject's data and so can be published.

        At those times its risks are within 0.001 of this fit's. It cannot carry ``time_interactions``, and it refuses
        a level or a stratum so small that its subjects' outcomes would show.

        Parameters
        ----------
        times : number or array_like

        Returns
        -------
        RiskModel
            With `predict_cumulative_incidence`, and the frames `coefficients` and `baseline`.
        """
        results = self._results
        require_exportable(results)
        wanted = read_export_times(times, results.model.last_times.max())
        equations = equations_of(results, wanted)

        # The export cannot give the warnings of a prediction, so they are given now, for every stratum.
        strata = np.arange(len(results.covariates.strata))
        self._model_from(None, Profiles(pd.DataFrame(), {}, strata), results.chosen_causes(None), until=wanted[-1])
        warn_if_past_follow_up(wanted, results.model.last_times.min())
        return RiskModel(self, equations)

    # Plots

    def plot_cif(
        self,
        z0: Any = None,
        cause: Any = None,
        *,
        start_time: float | None = None,
        stacked: bool = False,
        band: str | None = "equal-precision",
        ci_show: bool = True,
        at_risk_counts: Any = False,
        show_censors: bool = False,
        censor_styles: Mapping[str, Any] | None = None,
        labels: Mapping[Any, str] | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Draw cumulative incidence with its intervals, as far as the follow-up goes in each profile's stratum.

        Parameters
        ----------
        z0 : dict, Series or DataFrame, optional
            One profile, or several in different colours and named by the frame's index; by default, medians and
            commonest levels.
        cause : label or list, optional
            By default, all.
        start_time : float, optional
            Draws the risks of those with no failure of any cause by then.
        stacked : bool
            Whether to pile the causes up, without bands, in a panel for each profile.
        band : {"equal-precision", "hall-wellner", "pointwise", None}
            The pointwise intervals are shaded, unless this is None. A simultaneous band adds two thin lines.
        ci_show : bool
            As in lifelines: False is ``band=None``.
        at_risk_counts : bool
            A profile has no subjects of its own to count, so this must be off. See `GroupIncidenceFitter`.
        show_censors : bool
            Whether to mark the times of censoring in the profile's stratum, with the styling `censor_styles`.
        labels : dict, optional
            Names to print for the time, causes, columns and levels, as in `regression_table`.
        ax : Axes or list of Axes, optional
            A list has one for each cause or, if `stacked`, for each profile.
        **kwargs
            Styling for the lines or, if `stacked`, the areas; and ``cmap`` or ``figsize``.

        Returns
        -------
        Axes, or a list of them for several panels
        """
        options = PlotOptions.among(locals())
        results = self._results
        if at_risk_counts:
            raise ValueError(
                "A regression's curve is of a profile, which has no subjects to count. "
                "Leave out at_risk_counts, or draw groups with GroupIncidenceFitter."
            )
        profiles = require_profiles(results.covariates.profiles(z0), MAX_PLOTTED_PROFILES)
        causes = results.chosen_causes(cause)
        rows = map(profiles.row, range(len(profiles.frame)))
        curves = [dict(zip(causes, self._incidence_curves(row, causes, start_time))) for row in rows]

        censored = None
        if show_censors:
            start = read_start_time(start_time, np.inf)
            censored = [results.cohort.censoring_times(start, self.process_.row_strata == s) for s in profiles.strata]
        values = profiles.frame[list(results.covariates.typical())]
        names = [options.labels.cause(label) for label in self.causes_]
        axes = ProfilePlot(names, values, curves, options, censored).draw(ax)
        return axes[0] if len(axes) == 1 else axes

    def plot_partial_effects_on_outcome(
        self,
        covariates: Any,
        values: Sequence[Any],
        plot_baseline: bool = True,
        *,
        cause: Any = None,
        band: str | None = None,
        labels: Mapping[Any, str] | None = None,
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
        cause, band, labels, ax, **kwargs
            The causes to draw, the kind of band, the names to print, the axes and the styling, as in `plot_cif`.
        """
        if "y" in kwargs:
            raise ValueError(
                "The outcome drawn is the cumulative incidence. For a hazard, use cumulative_hazard(z0).plot()."
            )
        names = as_names(covariates)
        typical = self._results.covariates.typical()
        for name in names:
            require_column(name, typical)
        combinations = [as_names(value) for value in as_names(values)]
        if any(len(combination) != len(names) for combination in combinations):
            raise ValueError(f"Each of values must have one entry for each of {listing(names)}.")

        rows = [typical | dict(zip(names, combination)) for combination in combinations]
        if plot_baseline and typical not in rows:
            rows.append(typical)
        return self.plot_cif(rows, cause, band=band, labels=labels, ax=ax, **kwargs)

    def plot_covariate_groups(self, *args: Any, **kwargs: Any) -> Axes:
        """lifelines' older name for `plot_partial_effects_on_outcome`."""
        return self.plot_partial_effects_on_outcome(*args, **kwargs)

    # The steps that curves, predictions and plots share

    def _model_from(
        self, start_time: Any, profiles: Profiles, causes: list[int], until: float = np.inf, hazards: bool = False
    ) -> tuple[IncidenceModel, float | None]:
        """The model given no failure by `start_time`, and that time as read.

        It warns of what would spoil the profiles' estimates `until` a time: the causes' risks, or `hazards`.
        """
        model = self._results.model
        start = read_start_time(start_time, model.last_times[profiles.strata].max())
        if not warn_if_sampled_sets(self.process_, self._cohort.options):
            self._cohort.tiny_risk_sets.warn_if_used(start, until, profiles.strata, causes if hazards else None)
            model.warn_if_unreliable(profiles.strata, [] if hazards else causes, start, until)
        if start is None:
            return model, None

        # A model may know how to start later. If not, condition on every cause's incidence by then.
        later = model.starting_at(start)
        if later is not None:
            return later, start
        if len(profiles.matrices) < len(self.causes_):
            raise ValueError(
                "start_time needs the chance of no failure of any cause by then, and so a model of every cause. "
                "Fit without event_of_interest, or use MissingCauseCoxFitter."
            )
        return Conditional(model.restarted_by(start), start), start

    def _warn_if_risks_are_limits(self, profiles: Profiles, causes: list[int]) -> None:
        """Warn of profiles whose risk a diverging coefficient has taken to 0 or 1. The others' curves are sound."""
        results = self._results
        for cause in filter(results.diverging, causes):
            with collected_warnings():
                hazards = results.model.hazards(profiles, self.timeline[-1:], [cause])
            lowest, highest = DEGENERATE_HAZARDS
            columns = results.covariates.designs[cause].names
            has_diverging_time_term = any(name not in columns for _, name in results.diverging(cause))
            if has_diverging_time_term or hazards.min() < lowest or hazards.max() > highest:
                warn_not_estimable(
                    results.diverging(cause),
                    "where the cause never, or always, occurred, a predicted risk is only a limit, and its interval "
                    "is too narrow",
                )

    def _predict(self, quantity: str, X: Any, times: ArrayLike | None, cause: Any, start_time: Any) -> pd.DataFrame:
        """A table of predictions. `quantity` names the model's method: "incidences", "hazards" or "survival"."""
        profiles = self._results.covariates.profiles(X)
        causes = self._results.chosen_causes(cause)
        wanted = self.timeline if times is None else read_times(times)
        used = list(profiles.matrices) if quantity == "survival" else causes
        model, start = self._model_from(
            start_time, profiles, used, until=wanted.max(initial=0.0), hazards=quantity == "hazards"
        )
        if times is None and start is not None:
            wanted = np.r_[start, wanted[is_after(wanted, start)]]

        n_columns = len(profiles.frame) * len(self._results.covariates.designs)
        require_room(len(wanted), 2 * n_columns, "The prediction", "Give fewer times, or fewer rows at a time.")
        if times is not None:
            warn_if_past_follow_up(wanted, self._results.model.last_times[profiles.strata].min())
        self._warn_if_risks_are_limits(profiles, causes)

        # The model takes sorted, distinct times. The tables then return to the user's order.
        distinct, place = np.unique(wanted, return_inverse=True)
        scale = "log" if quantity == "hazards" else "log-log"
        values = within_range(getattr(model, quantity)(profiles, distinct, causes), scale)
        tables = [pd.DataFrame(table[place], wanted, profiles.frame.index) for table in values]
        if cause is not None and not pd.api.types.is_list_like(cause):
            return tables[0]
        return pd.concat(tables, axis=1, keys=[self.causes_[index] for index in causes], names=["cause"])

    def _incidence_curves(self, profile: Profiles, causes: list[int], start_time: Any = None) -> list[Curve]:
        model, start = self._model_from(start_time, profile, causes)
        estimates = model.incidence_curves(profile, causes)
        return [
            self._curve(estimate, profile, cause, start, scale="log-log", quantity="Cumulative incidence")
            for estimate, cause in zip(estimates, causes)
        ]

    def _curve(
        self, estimate: Estimate, profile: Profiles, cause: int, start: float | None, *, scale: str, quantity: str
    ) -> Curve:
        """One profile's estimate as a curve, with the fit's way of reporting it."""
        self._warn_if_risks_are_limits(profile, [cause])
        band_range = estimate.band_range if start is None else self._band_range(cause, profile.strata, start)
        used = [name for name in self._results.covariates.typical() if name in profile.frame]  # a resample adds one
        values = {name: plain_label(profile.frame[name].iloc[0]) for name in used}
        reporting = self._cohort.reporting(
            estimand=self._estimand({"the profile": values}),
            scale=scale,
            quantity=quantity,
            alpha=self.alpha,
            small_sample=self.small_sample,
            has_intervals=self._results.coefficients.has_intervals,
            label=style.cause_name(self.causes_[cause]),
            band_range=band_range,
            first_entry=self._cohort.first_entry(self._cohort.first_stage.process.row_strata == profile.strata[0]),
            last_time=float(self._results.model.last_times[profile.strata[0]]),
            start_time=start,
            pointwise=estimate.pointwise,
            later_warnings=estimate.later_warnings,
        )
        curve = Curve._from_path(estimate.path, reporting)
        curve._warn_if_decreasing()
        return curve

    def _estimand(self, whose: dict[str, Any]) -> dict[str, Any]:
        """What a curve is of: the model, its settings and its terms, and `whose` risk it is."""
        settings = {
            name: value
            for name, value in vars(self).items()
            if not name.startswith("_") and name not in FREE_SETTINGS and isinstance(value, str | Real | list | dict)
        }
        terms = sorted({term for design in self._results.covariates.designs.values() for term in design.encoder.terms})
        model = {"the list of terms": terms, "time_interactions": self._cohort.options.time_interactions}
        return {"the fitter": type(self).__name__} | settings | model | whose

    def _band_range(self, cause: int, strata: Array, start: float | None) -> tuple[float, float]:
        """The default span of a band: the central part of a cause's failures in some strata, after any start."""
        process = self.process_
        slots = np.flatnonzero(np.isin(process.time_strata, strata) & is_after(process.times, start))
        slots = slots[np.argsort(process.times[slots], kind="stable")]
        return central_range(process.times[slots], process.events(cause)[slots])

    def _population(self, df: Any, at: Mapping[Any, Any] | None, kind: str) -> tuple[Profiles, Population]:
        """The profiles to average over, with the values in `at`, and the weights or the process of their rows."""
        require_one_row_each(self._cohort)
        frame = read_profiles(df)
        covariates = self._results.covariates
        columns = list(covariates.typical())
        if kind != "training":
            profiles = covariates.profiles(with_values(frame, at, columns))
            return profiles, other_population(frame, self._cohort, columns, sampled=kind == "independent")

        # The training rows go back into the fit's order, so that their influence lines up with the model's.
        try:
            sample, places = self._training_rows(frame)
        except (ValueError, KeyError) as error:
            raise ValueError(NOT_TRAINING) from error
        profiles = covariates.profiles(with_values(sample.frame, at, columns).iloc[np.argsort(places)])
        return profiles, self.process_.with_fixed_weights(self._cohort.weights)  # not those of method="ipw"

    def _profile(self, z0: Any) -> Profiles:
        return require_profiles(self._results.covariates.profiles(z0))
