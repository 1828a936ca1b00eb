"""A regression's curves, for a profile or averaged over a population, and their plots."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cpkit.display import style
from cpkit.exceptions import collected_warnings, listing, one_of
from cpkit.fitting.average import Population
from cpkit.fitting.cif_options import CifOptions
from cpkit.fitting.incidence_model import Estimate
from cpkit.fitting.late_entry import read_start_time
from cpkit.fitting.population import NOT_TRAINING, POPULATIONS, other_population, require_one_row_each, with_values
from cpkit.fitting.predictions import PredictingFitter
from cpkit.fitting.profile_plot import MAX_PLOTTED_PROFILES, ProfilePlot
from cpkit.fitting.training import places_in_fit
from cpkit.inference.curve import Curve, curve_of
from cpkit.inference.falls import question_fall
from cpkit.inference.setting import central_range
from cpkit.inputs.covariates import Profiles
from cpkit.inputs.frames import as_names, read_profiles
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array, is_after

ENDED = 0.05  # an average's follow-up ends when that of the strata of this part of its rows has


class IncidenceFitter(PredictingFitter):
    """A regression whose record holds an `IncidenceModel`, from which come curves, predictions and their plots."""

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
        return self._incidence_curves(self._profile(z0), [self._record.one_cause(cause)], start_time)[0]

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

        Its errors include those of the fit, of the model for unknown causes, and of the sampling of the rows.
        Curves from one fit combine, so the effect of a treatment is the difference of two.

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
        index = self._record.one_cause(cause)
        profiles, rows = self._population(df, at, one_of("population", population, POPULATIONS))
        model, start = self._model_from(start_time, profiles, [index])
        self._question_limits(profiles, [index])
        # Past the end of a stratum its rows' risks are held flat, which matters once they are many.
        last_time = np.quantile(model.last_times[profiles.strata], ENDED, method="lower")
        first, last = self._band_range(index, profiles.strata, start)
        band_range = first, min(last, last_time) if first < last_time else last
        label = ", ".join(
            filter(None, [style.cause_name(self.causes_[index]), style.profile_name({} if at is None else dict(at))])
        )
        setting = self._setting("log-log", "Cumulative incidence", label, band_range, last_time)
        samples = "independent" if population == "independent" else None
        curve = curve_of(
            model.average_incidence(profiles, index, rows, samples=samples), replace(setting, start_time=start)
        )
        question_fall(curve)
        return curve

    def cumulative_hazard(self, z0: Any = None, cause: Any = None, *, start_time: float | None = None) -> Curve:
        """The cumulative hazard: cause-specific for Cox, and otherwise of the subdistribution.

        The arguments are those of `cif`.
        """
        profile, index = self._profile(z0), self._record.one_cause(cause)
        model, start = self._model_from(start_time, profile, [index], hazards=True)
        return self._curve(model.hazard_curve(profile, index), "log", model.hazard_name, profile, index, start)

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
        ax: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Draw cumulative incidence with confidence bands.

        Parameters
        ----------
        z0 : dict, Series or DataFrame, optional
            One profile, or several in different colours and named by the frame's index; by default, medians and
            commonest levels.
        cause : label or list, optional
            By default, all.
        start_time : float, optional
            As in `cif`.
        stacked : bool
            Whether to pile the causes up, without bands, in a panel for each profile.
        band : {"equal-precision", "hall-wellner", "pointwise", None}
            Outside the span of a band, the pointwise limits are shaded more lightly.
        ci_show : bool
            As in lifelines: False is ``band=None``.
        at_risk_counts, show_censors, censor_styles
            A profile has no subjects of its own, so these must be off. See `GroupIncidenceFitter`.
        ax : Axes or list of Axes, optional
            A list has one for each cause or, if `stacked`, for each profile.
        **kwargs
            Styling for the lines or, if `stacked`, the areas; and ``cmap`` or ``figsize``.

        Returns
        -------
        Axes, or a list of them for several panels
        """
        options, record = CifOptions.among(locals()), self._record
        if at_risk_counts or show_censors:
            raise ValueError(
                "A regression's curve is of a profile, which has no subjects to count or to mark as censored. "
                "Leave out at_risk_counts and show_censors, or draw groups with GroupIncidenceFitter."
            )
        profiles, causes = record.covariates.profiles(z0), record.some_causes(cause)
        if (count := len(profiles.frame)) > MAX_PLOTTED_PROFILES:
            raise ValueError(f"z0 has {count} rows, but a plot takes {MAX_PLOTTED_PROFILES}. Choose a few profiles.")
        curves = [dict(zip(causes, self._incidence_curves(profiles.row(n), causes, start_time))) for n in range(count)]
        values, start = profiles.frame[list(record.covariates.typical())], read_start_time(start_time, np.inf)
        axes = ProfilePlot(record.study, values, curves, options, start).draw(ax)
        return axes[0] if len(axes) == 1 else axes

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
        names, typical = as_names(covariates), self._record.covariates.typical()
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

    def _incidence_curves(self, profile: Profiles, causes: list[int], start_time: Any = None) -> list[Curve]:
        model, start = self._model_from(start_time, profile, causes)
        estimates = zip(model.incidence_curves(profile, causes), causes)
        return [self._curve(each, "log-log", "Cumulative incidence", profile, c, start) for each, c in estimates]

    def _curve(
        self, estimate: Estimate, scale: str, quantity: str, profile: Profiles, cause: int, start: float | None = None
    ) -> Curve:
        self._question_limits(profile, [cause])
        band_range = estimate.band_range if start is None else self._band_range(cause, profile.strata, start)
        label, last_time = style.cause_name(self.causes_[cause]), self._record.model.last_times[profile.strata[0]]
        setting = self._setting(scale, quantity, label, band_range, last_time)
        setting = replace(setting, pointwise=estimate.pointwise, cautions=estimate.cautions)
        question_fall(curve := curve_of(estimate.path, replace(setting, start_time=start)))
        return curve

    def _band_range(self, cause: int, strata: Array, start: float | None) -> tuple[float, float]:
        process = self.process_
        slots = np.flatnonzero(np.isin(process.time_strata, strata) & is_after(process.times, start))
        slots = slots[np.argsort(process.times[slots], kind="stable")]
        return central_range(process.times[slots], process.events(cause)[slots])

    def _training_rows(self, df: Any) -> tuple[Sample, Array]:
        """The frame as a sample, and where each of its rows stood in the fit."""
        sample, record = self._read_again(df), self._record
        if len(sample.codes) < len(self._study.codes) and self.method == "imputation":
            with collected_warnings():
                sample = sample.expanded()
        matrices = record.covariates.transform(sample.frame)
        return sample, places_in_fit(sample, matrices, self._study, record.model.training_rows())

    def _population(self, df: Any, at: Mapping[Any, Any] | None, kind: str) -> tuple[Profiles, Population]:
        require_one_row_each(self._study)
        frame, covariates = read_profiles(df), self._record.covariates
        columns = list(covariates.typical())
        if kind != "training":
            profiles = covariates.profiles(with_values(frame, at, columns))
            return profiles, other_population(frame, self._study, columns, sampled=kind == "independent")
        try:
            sample, places = self._training_rows(frame)
        except (ValueError, KeyError) as error:
            raise ValueError(NOT_TRAINING) from error
        profiles = covariates.profiles(with_values(sample.frame, at, columns).iloc[np.argsort(places)])
        return profiles, self.process_.with_fixed_weights(self._study.weights)  # not those of method="ipw"

    def _profile(self, z0: Any) -> Profiles:
        profiles = self._record.covariates.profiles(z0)
        if len(profiles.frame) != 1:
            raise ValueError(f"z0 must be one profile, not {len(profiles.frame)}. For many, use the predict methods.")
        return profiles
