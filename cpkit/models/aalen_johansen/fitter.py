"""The nonparametric fitter of every cause's cumulative incidence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from lifelines.fitters import NonParametricUnivariateFitter
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit import _lifelines
from cpkit.core import AalenJohansen
from cpkit.display import style
from cpkit.display.at_risk import Row, add_counts
from cpkit.display.curves import thin_shading
from cpkit.display.labels import Labels
from cpkit.display.layout import place_legend
from cpkit.display.report import Report, title_of
from cpkit.exceptions import checked_options, each_warning_once, listing, one_of, whole_number
from cpkit.fitting.base import Choices, CompetingRisksFitter
from cpkit.fitting.coefficient_tables import RULES
from cpkit.fitting.incidence_plots import PlotOptions
from cpkit.fitting.late_entry import read_start_time
from cpkit.fitting.reading import ModelData, read_sample, share_causes
from cpkit.fitting.sampled_sets import warn_if_sampled_sets
from cpkit.inference.curve import Curve
from cpkit.inference.paths import Steps
from cpkit.inference.reporting import central_range, label_axes, warn_if_past_follow_up
from cpkit.inference.results import checked_alpha
from cpkit.inputs.encoding import Formula
from cpkit.inputs.frames import as_names
from cpkit.inputs.options import documenting_options
from cpkit.inputs.outcomes import UNKNOWN
from cpkit.inputs.values import plain_label, read_times
from cpkit.inputs.vectors import read_vectors
from cpkit.missing.first_stage import Method
from cpkit.models.aalen_johansen import variances
from cpkit.models.aalen_johansen.counts import Counts, event_table
from cpkit.models.aalen_johansen.interest import find_interest
from cpkit.models.aalen_johansen.results import AalenJohansenResults, RubinVariances, as_text, incidence_table
from cpkit.numerics.arrays import Array

_DEFAULT_LABEL = "AJ_estimate"
_FOR_HAZARDS = "Use cif(cause) for risks, or cumulative_hazard of a MissingCauseCoxFitter with formula='1'."


def _cached(compute: Callable[[Any], Any]) -> Any:
    """A property that is computed when first read, and kept until the next fit."""

    @wraps(compute)
    def read(self: "ImputedAalenJohansenFitter") -> Any:
        if compute.__name__ not in self._results.cache:
            self._results.cache[compute.__name__] = compute(self)
        return self._results.cache[compute.__name__]

    return property(read)


def _refusal(name: str, remedy: str) -> Callable[..., NoReturn]:
    """A method that replaces one of lifelines', and raises an error that says what to use."""

    def refuse(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(f"{type(self).__name__} has no {name}. {remedy}")

    refuse.__name__ = name
    refuse.__doc__ = "Not available: calling it says what to use."
    return refuse


class ImputedAalenJohansenFitter(CompetingRisksFitter, NonParametricUnivariateFitter, tag="Aalen-Johansen fitter"):
    """Nonparametric cumulative incidence of every cause, when some causes are missing at random.

    It drops in for lifelines' `AalenJohansenFitter`, and is exact under ties.

    Parameters
    ----------
    alpha : float
        Intervals have the confidence level 1 − alpha.
    n_imputations : int, optional
        By default, the exact limit of infinitely many, which involves no randomness.
    imputation : {"improper", "proper"}
        Improper imputations are drawn from the fitted cause model. Proper ones draw its coefficients
        too, and give Rubin's variance and t intervals; they need ``n_imputations`` of 2 or more.
    variance : {"influence", "martingale"}
        "martingale" is the reference's, corrected. It assumes that ties are few, and like proper
        imputation it cannot allow for clusters or sampling weights. Bands always use the influence.
    random_state : int, Generator or None
        For the imputations.
    label : str, optional
        The name in legends.
    calculate_variance : bool
        As in lifelines: False makes `variance_` and `confidence_interval_` None.
    seed : int, optional
        lifelines' name for `random_state`.
    jitter_level : float, optional
        Accepted as in lifelines, though ties are exact here and nothing is jittered.
    small_sample : bool
        Whether intervals, bands and tests allow for few events or clusters. False gives the normal and
        chi-squared references of R and the papers. Estimates and standard errors are the same under both.

    References
    ----------
    Lee, Dignam and Han (2014). Statistics in Medicine 33, 4605–4626, doi:10.1002/sim.6258.

    Examples
    --------
    >>> from cpkit import ImputedAalenJohansenFitter
    >>> from cpkit.datasets import load_flchain
    >>> df = load_flchain()
    >>> model = ImputedAalenJohansenFitter().fit(df["time"], df["event"], event_of_interest=1)
    >>> model.cif(2).at([1826, 3652]).round(4)
            estimate      se   lower   upper
    time
    1826.0    0.0342  0.0021  0.0303  0.0385
    3652.0    0.0640  0.0028  0.0586  0.0697
    >>> ax = model.plot_cif(stacked=True, at_risk_counts=True)
    """

    _estimate_name = _estimation_method = "cumulative_density_"

    _results: AalenJohansenResults

    @checked_options
    def __init__(
        self,
        alpha: float = 0.05,
        *,
        n_imputations: int | None = None,
        imputation: str = "improper",
        variance: str = "influence",
        random_state: Any = 0,
        label: str | None = None,
        calculate_variance: bool = True,
        seed: int | None = None,
        jitter_level: float | None = None,
        small_sample: bool = True,
    ) -> None:
        super().__init__(alpha, label, small_sample)
        self.imputation = one_of("imputation", imputation, ("improper", "proper"))
        self.variance = one_of("variance", variance, variances.VARIANCES)
        self.n_imputations = None if n_imputations is None else whole_number("n_imputations", n_imputations)
        if imputation == "proper" and (n_imputations or 0) < 2:
            raise ValueError("imputation='proper' needs n_imputations of at least 2, such as n_imputations=10.")
        if seed is not None and random_state not in (0, seed):
            raise ValueError("seed is another name for random_state. Give only one of them.")
        self.random_state = random_state if seed is None else seed
        self.seed = seed
        self.calculate_variance = calculate_variance
        self.jitter_level = jitter_level

    @documenting_options
    def fit(
        self,
        durations: Any,
        event_observed: Any,
        event_of_interest: Any = None,
        timeline: ArrayLike | None = None,
        entry: Any = None,
        label: str | None = None,
        *,
        weights: Any = None,
        weight_type: str | None = None,
        cause_observed: Any = None,
        censored: Any = None,
        unknown: Any = None,
        candidates: Mapping[Any, Any] | None = None,
        misclassification: pd.DataFrame | None = None,
        auxiliary: Any = None,
        cause_formula: Formula | None = None,
        cause_model: Any = "auto",
        cause_offset: Mapping[Any, float] | None = None,
        eligible: Any = None,
        clusters: Any = None,
        alpha: float | None = None,
        ci_labels: Sequence[str] | None = None,
    ) -> Self:
        """Fit every cause. The data are arrays or Series of one length, and Series must share one index.

        Parameters
        ----------
        event_of_interest : label, optional
            By default, the first of `causes_`. One that never occurs has a zero curve.
        timeline : array_like, optional
            The times of `cumulative_density_` and its intervals; by default, those of `event_table`.
        label : str, optional
            The name in legends.
        auxiliary : DataFrame, Series, dict or array, optional
            Variables for the cause model. They may be missing on rows that it never uses.
        cause_formula : str, optional
            In ``time`` and the auxiliaries' names; by default time + log(time) + auxiliaries.
        alpha : float, optional
            For this fit's intervals alone.
        ci_labels : (str, str), optional
            Names for the lower and upper columns of `confidence_interval_`.

        Returns
        -------
        self
        """
        frame, options = read_vectors(locals())
        generator = np.random.default_rng(self.random_state)
        is_proper = self.imputation == "proper"
        method = Method("imputation", self.n_imputations, generator, is_proper, takes_classifier=True)
        sample = read_sample(frame, options, method)
        if is_proper:
            variances.require_plain_subjects(sample, "imputation='proper'")
        if self.variance == "martingale":
            variances.require_martingale(sample)

        data = share_causes(sample, method)
        warn_if_sampled_sets(data.process, sample.options)
        estimator, rubin = self._estimate(data, generator)

        # What lifelines' attributes are about, and what they are called.
        self._label: Any = next(name for name in (label, self._label, _DEFAULT_LABEL) if name is not None)
        alpha = self.alpha if alpha is None else checked_alpha(alpha)
        if ci_labels is None:
            ci_labels = [f"{self._label}_{end}_{1 - alpha:g}" for end in ("lower", "upper")]
        if not pd.api.types.is_list_like(ci_labels) or len(ci_labels) != 2:
            raise ValueError(f"ci_labels must be two names, for the lower and the upper limit, not {ci_labels!r}.")
        interest_label, interest_index = find_interest(event_of_interest, sample)

        self._results = AalenJohansenResults(
            cohort=data.cohort,
            estimator=estimator,
            rubin=rubin,
            event_of_interest=interest_label,
            interest=interest_index,
            alpha=alpha,
            ci_labels=list(ci_labels),
        )
        if timeline is not None:
            self._results.cache["timeline"] = np.unique(read_times(timeline, "timeline"))
            warn_if_past_follow_up(self.timeline, self._results.last_time)
        return self

    # Any cause

    def cif(self, cause: Any = None, *, start_time: float | None = None) -> Curve:
        """The cumulative incidence of one cause, by default the `event_of_interest`.

        Parameters
        ----------
        cause : label, optional
        start_time : float, optional
            Gives the risk of those with no failure of any cause by then, on the same time axis: with age as
            time, the risk from that age on.

        Returns
        -------
        Curve
            With standard errors, intervals, bands and arithmetic.
        """
        return self._cif(self._results_from(start_time), self._index_of(cause))

    @property
    def summary(self) -> pd.DataFrame:
        """Each cause's incidence at a few round times, by (cause, time), beside the counts as recorded.

        Those ``at risk`` include any who leave at that time. ``events`` are the failures so far that are known to be
        of the cause, and ``unknown`` those whose cause is not.
        """
        return self._summary(self._results, times=None, cause=None)

    def print_summary(
        self,
        decimals: int = 3,
        style: str | None = None,
        columns: Sequence[str] | None = None,
        *,
        times: ArrayLike | None = None,
        cause: Any = None,
        start_time: float | None = None,
        **kwargs: Any,
    ) -> None:
        """Print the counts, the method, and each cause's incidence with its interval.

        Parameters
        ----------
        decimals : int
        style : {"ascii", "html", "latex"}, optional
            By default HTML in a notebook, and text elsewhere.
        columns : list of str, optional
            Columns of `summary`, to show in place of the usual ones.
        times : number or array_like, optional
            By default, a few round times.
        cause : label or list, optional
            By default, all.
        start_time : float, optional
            Gives the risk of those with no failure of any cause by then. Failures are counted from then.
        **kwargs
            More lines for the header.
        """
        results = self._results_from(start_time)
        numbers = self._summary(results, times, cause)
        shown = as_text(numbers, results.alpha, decimals) if columns is None else numbers

        header = {name: value for name, value in results.cohort.header.items() if name != "method"}
        if self.n_imputations is not None:
            header["imputations"] = f"{self.n_imputations}, {self.imputation}"
        header |= {
            "variance": "Rubin's rules" if results.rubin else self.variance,
            "small sample": RULES[self.small_sample],
        }
        if results.start_time is not None:
            header["start time"] = f"{results.start_time:g}"

        report = Report(title_of(self, self._given_label), header | kwargs, shown, decimals)
        report.select(columns).show(style)

    def plot_cif(
        self,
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
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw cumulative incidence. To compare groups, see `GroupIncidenceFitter`.

        Parameters
        ----------
        cause : label or list, optional
            By default, all.
        start_time : float, optional
            Gives the risk of those with no failure of any cause by then.
        stacked : bool
            Whether to pile the causes up, without bands.
        band : {"equal-precision", "hall-wellner", "pointwise", None}
            The pointwise intervals are shaded, unless this is None. A simultaneous band adds two thin lines.
        ci_show : bool
            As in lifelines: False is ``band=None``.
        at_risk_counts : bool or list of str
            Whether to add this fit to a table under the axes: those still at risk after each tick,
            and those censored, failed of each cause shown, or failed of an unknown cause by then. A list
            chooses among the rows "at risk", "censored", "events", "other causes" and "unknown cause".
        show_censors : bool
            Whether to mark the times of censoring on the curves, with the styling `censor_styles`.
        labels : dict, optional
            Names to print for the time and the causes, as in `regression_table`.
        ax : Axes, optional
        **kwargs
            Styling for the lines or, if `stacked`, the areas; and ``cmap`` or ``figsize``.

        Examples
        --------
        >>> from cpkit import ImputedAalenJohansenFitter
        >>> from cpkit.datasets import load_flchain
        >>> for sex, group in load_flchain().groupby("sex", observed=True):
        ...     model = ImputedAalenJohansenFitter(label=sex).fit(group["time"], group["event"])
        ...     ax = model.plot_cif(1, at_risk_counts=True)
        """
        options = PlotOptions.among(locals())
        results = self._results_from(start_time)
        indexes = self._indexes_of(cause)
        label = options.label
        if label is None and self._given_label is not None:
            label = options.labels.text(self._given_label)
        curves = [self._cif(results, index) for index in indexes]
        names = [options.labels.cause(self._cause_label(index)) for index in indexes]

        ax = style.axes(ax, options.figsize)
        if stacked:
            options.stack(ax, curves, names, label)
        else:
            drawn = style.lines_drawn(ax)
            censored = self._cohort.censoring_times(results.start_time)
            for place, (curve, name) in enumerate(zip(curves, names)):
                # With several groups and causes, the colour tells the cause and the dash tells both apart.
                colour = place if len(curves) > 1 else drawn
                dash = drawn + place
                line = options.line(colour, dash, place, len(curves), label, name)
                options.draw(curve, ax, line, censored)
            thin_shading(ax)
            label_axes(curves[0]._reporting, ax, options.band, options.labels)
        if at_risk_counts:
            self._add_at_risk_counts(ax, dict(zip(names, indexes)), label, at_risk_counts, results.start_time)
        return ax

    # lifelines' attributes and methods. Incidence is of the event of interest, and survival is from every cause.

    @property
    def event_of_interest(self) -> Any:
        """The cause that lifelines' attributes and methods are about."""
        return self._results.event_of_interest

    @_cached
    def event_table(self) -> pd.DataFrame:
        """Entries and exits at each time. ``observed`` counts every failure, of known cause or not."""
        kinds = {f"observed_{self.event_of_interest}": self._cohort.codes == self._results.interest}
        if self._cohort.counts[1]:
            kinds["unknown"] = self._cohort.codes == UNKNOWN
        return event_table(self._results.estimator.process, kinds)

    @_cached
    def timeline(self) -> Array:
        """The times of `cumulative_density_`."""
        return self.event_table.index.to_numpy()

    @_cached
    def cumulative_density_(self) -> pd.DataFrame:
        """The cumulative incidence of the event of interest."""
        return self._on_timeline({self._column: self._results.incidence_at(self._results.interest, self.timeline)})

    @_cached
    def variance_(self) -> pd.Series | None:
        """The variance of `cumulative_density_`."""
        return (self._pointwise["se"] ** 2).rename("variance") if self.calculate_variance else None

    @_cached
    def confidence_interval_(self) -> pd.DataFrame | None:
        """The lower and upper log(−log) limits of `cumulative_density_`."""
        if not self.calculate_variance:
            return None
        return self._pointwise[["lower", "upper"]].set_axis(self._results.ci_labels, axis=1)

    confidence_interval_cumulative_density_ = confidence_interval_

    @_cached
    def survival_function_(self) -> pd.DataFrame:
        """The Kaplan–Meier probability of no failure of any cause."""
        return self._on_timeline({self._label: self._results.survival_at(self.timeline)})

    @_cached
    def _pointwise(self) -> pd.DataFrame:
        """The estimate, its standard error and its limits on the timeline."""
        table = self.cif().at(np.minimum(self.timeline, self._results.last_time))  # fit has warned of later times
        return table.set_axis(self.cumulative_density_.index)

    def predict(self, times: ArrayLike, interpolate: bool = False, *, start_time: float | None = None) -> Any:
        """The cumulative incidence of the event of interest: a number for one time, or else a Series.

        Parameters
        ----------
        times : number or array_like
        interpolate : bool
            Whether to join the points of `cumulative_density_` by straight lines.
        start_time : float, optional
            Gives the risk of those with no failure of any cause by then.
        """
        if _lifelines.is_integrating_survival():
            raise ValueError(
                "lifelines' restricted mean takes an incidence for a survival curve. Use cif(cause).integrate() for "
                "the mean time lost to a cause, or a KaplanMeierFitter of all failures for the mean time free of them."
            )
        if _lifelines.is_drawing_survival():
            return self.survival_function_at_times(times)
        predicted = self.cumulative_density_at_times(times, start_time=start_time)
        if interpolate:
            results = self._results_from(start_time)
            points = self.timeline if results.start_time is None else np.union1d(self.timeline, results.start_time)
            predicted[:] = np.interp(predicted.index, points, results.incidence_at(results.interest, points))
        return predicted.rename(self._column).squeeze()

    def cumulative_density_at_times(
        self, times: ArrayLike, label: str | None = None, *, start_time: float | None = None
    ) -> pd.Series:
        """The cumulative incidence of the event of interest, given no failure by any `start_time`."""
        times = self._read_times(times)
        results = self._results_from(start_time)
        return pd.Series(results.incidence_at(results.interest, times), times, name=label or self._label)

    def survival_function_at_times(
        self, times: ArrayLike, label: str | None = None, *, start_time: float | None = None
    ) -> pd.Series:
        """The probability of no failure of any cause, given none by any `start_time`."""
        times = self._read_times(times)
        return pd.Series(self._results_from(start_time).survival_at(times), times, name=label or self._label)

    @property
    def median_survival_time_(self) -> float:
        """The median time to a failure of **any** cause. For one cause, use ``cif(cause).time_to(0.5)``."""
        return self.percentile(0.5)

    def percentile(self, p: float) -> float:
        """The first time at which survival from all causes is `p` or less; infinite if it never is.

        For the time at which one cause's incidence reaches a level, see `Curve.time_to`.
        """
        if not 0 <= p <= 1:
            raise ValueError(f"p must be between 0 and 1, not {p!r}.")
        return 0.0 if p == 1 else float(self._results.survival_times(np.array(p)))

    @property
    def conditional_time_to_event_(self) -> pd.DataFrame:
        """The median time left until a failure of any cause, for those free of failure at each time."""
        survival = self._results.survival_at(self.timeline)
        remaining = np.where(survival > 0, self._results.survival_times(survival / 2) - self.timeline, 0.0)
        return self._on_timeline({f"{self._label} - Conditional median duration remaining to event": remaining})

    def subtract(self, other: Any) -> pd.DataFrame:
        """This incidence less another fit's. For standard errors and bands, use `Curve.subtract` on their `cif`."""
        mine, theirs = self._aligned_with(other)
        return (mine - theirs).to_frame("diff")

    def divide(self, other: Any) -> pd.DataFrame:
        """This incidence over another fit's. For standard errors and bands, use `Curve.divide` on their `cif`."""
        mine, theirs = self._aligned_with(other)
        return (mine / theirs).to_frame("ratio")

    def plot_cumulative_density(
        self,
        *,
        ax: Axes | None = None,
        at_risk_counts: Any = False,
        labels: Mapping[Any, str] | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw the incidence of the event of interest with its pointwise intervals.

        Parameters
        ----------
        ax : Axes, optional
        at_risk_counts : bool or list of str
            Whether to add this fit's counts to a table under the axes. A list chooses the rows, as in `plot_cif`.
        labels : dict, optional
            Names to print for the time and the cause, as in `regression_table`.
        **kwargs
            lifelines' options, such as ``ci_show``, ``show_censors`` and ``loc``, and styling for the line.
        """
        names = Labels(labels)
        cause_name = names.cause(self.event_of_interest)
        label = kwargs.pop("label", names.text(self._label))
        point_in_time = kwargs.pop("point_in_time", None)
        if not self.calculate_variance and kwargs.setdefault("ci_show", False):
            raise ValueError("There are no intervals to show, since calculate_variance is False.")

        # lifelines draws the curve, in our style. A timeline that the user gave may run past the follow-up.
        if kwargs.get("loc") is None and kwargs.get("iloc") is None:
            kwargs["loc"] = slice(0, self._results.last_time)
        ax = style.axes(ax)
        drawn = style.lines_drawn(ax)
        line = style.line_style(drawn, drawn, {"label": style.literal(label), **kwargs})
        _lifelines.plot_cumulative_density(self, ax=ax, **{"ci_no_lines": True, **line})
        _show_as_typed(ax, self._results.ci_labels)
        if point_in_time is not None:
            ax.scatter(point_in_time, self.cumulative_density_at_times(point_in_time), color=line["color"])

        quantity = f"Cumulative incidence of {cause_name}"
        ax.set(
            xlabel=kwargs.get("xlabel", style.literal(names.time(self._cohort.time_label))),
            ylabel=kwargs.get("ylabel", style.wrapped(quantity, 42)),
        )
        place_legend(ax)
        if at_risk_counts:
            heading = None if label == _DEFAULT_LABEL else label
            self._add_at_risk_counts(ax, {cause_name: self._results.interest}, heading, at_risk_counts)
        return ax

    plot = plot_cumulative_density

    hazard_at_times = _refusal("hazard_at_times", _FOR_HAZARDS)
    cumulative_hazard_at_times = _refusal("cumulative_hazard_at_times", _FOR_HAZARDS)
    plot_hazard = _refusal("plot_hazard", _FOR_HAZARDS)
    plot_cumulative_hazard = _refusal("plot_cumulative_hazard", _FOR_HAZARDS)
    plot_density = _refusal("plot_density", "Use plot_cif for the cumulative incidence.")
    plot_survival_function = _refusal(
        "plot_survival_function", "Use plot_cif(stacked=True), above which lies survival, or survival_function_.plot()."
    )

    # Private steps

    def _estimate(self, data: ModelData, generator: np.random.Generator) -> tuple[AalenJohansen, RubinVariances]:
        """The estimator and, under proper imputation, each cause's variance by Rubin's rules."""
        stage = data.first_stage
        rubin = None
        if self.imputation == "proper" and self.n_imputations and stage.cause_model:
            stage.process, rubin = variances.impute_properly(
                stage.process, stage.cause_model, self.n_imputations, self.variance, generator
            )
        return AalenJohansen(stage.process), rubin

    def _resampling_choices(self) -> Choices:
        return super()._resampling_choices().with_options({"event_of_interest": self.event_of_interest})

    def _results_from(self, start_time: Any) -> AalenJohansenResults:
        """The results for those with no failure by `start_time`, or the fit's own if there is none."""
        results = self._results
        start = read_start_time(start_time, results.last_time)
        if start is None:
            return results

        stage = self._cohort.first_stage
        process = stage.process.starting_at(start)
        rubin = None
        if results.rubin and stage.cause_model and self.n_imputations:  # a seed draws the same imputations again
            generator = np.random.default_rng(self.random_state)
            process, rubin = variances.impute_properly(
                stage.process, stage.cause_model, self.n_imputations, self.variance, generator, start
            )
        return replace(results, estimator=AalenJohansen(process), rubin=rubin, cache={}, start_time=start)

    def _summary(self, results: AalenJohansenResults, times: ArrayLike | None, cause: Any) -> pd.DataFrame:
        with each_warning_once():
            curves = {index: self._cif(results, index) for index in self._indexes_of(cause)}
            return incidence_table(results, curves, times)

    def _indexes_of(self, causes: Any) -> list[int | None]:
        """The indexes of the causes that the user names, or by default of all."""
        labels = as_names(causes) or self.causes_ or [self.event_of_interest]
        return [self._index_of(label) for label in labels]

    def _index_of(self, cause: Any) -> int | None:
        """A cause's place among `causes_`, or None for an event of interest that never occurs."""
        if pd.api.types.is_list_like(cause):
            raise ValueError(f"Name one cause: the causes are {listing(self.causes_)}.")
        is_interest = cause is None or plain_label(cause) == self.event_of_interest
        return self._results.interest if is_interest else self._cohort.single_cause(cause)

    def _cif(self, results: AalenJohansenResults, index: int | None) -> Curve:
        """A cause's incidence, which is made once and then kept in the results."""
        results.warn_if_risk_sets_are_tiny()
        if index not in results.cache:
            results.cache[index] = self._curve(results, index)
            if self._cohort.options.has_classifier:
                results.cache[index]._warn_if_decreasing()
        return results.cache[index]

    def _curve(self, results: AalenJohansenResults, index: int | None) -> Curve:
        """Make a cause's incidence, with the variance that the settings ask for."""
        estimator = results.estimator
        estimate, influence = estimator.incidence(index)

        # Rubin's variance or the martingale one replaces that of the influence, at single times.
        pointwise = None
        if index is not None and results.rubin:
            pointwise = results.rubin[index]
        elif index is not None and self.variance == "martingale":
            variance = variances.martingale_variance(estimator, index, self._cohort.first_stage.cause_model)
            pointwise = variances.StepVariance(estimator.times, variance)

        band_range = central_range(estimator.times, estimator.events(index))
        parts = self._given_label, style.cause_name(self._cause_label(index))
        label = ", ".join(str(part) for part in parts if part is not None)
        reporting = self._cohort.reporting(
            alpha=results.alpha,
            small_sample=self.small_sample,
            label=label,
            band_range=band_range,
            last_time=self._results.last_time,
            start_time=results.start_time,
            pointwise=pointwise,
        )
        return Curve._from_path(Steps(estimator.times, estimate, influence), reporting)

    @property
    def _given_label(self) -> Any:
        return None if self._label == _DEFAULT_LABEL else self._label

    @property
    def _column(self) -> str:
        return f"CIF_{self.event_of_interest}"

    def _cause_label(self, index: int | None) -> Any:
        return self.event_of_interest if index is None else self.causes_[index]

    def _read_times(self, times: ArrayLike) -> Array:
        times = read_times(times)
        warn_if_past_follow_up(times, self._results.last_time)
        return times

    def _on_timeline(self, columns: dict[Any, Array]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=pd.Index(self.timeline, name="event_at"))

    def _aligned_with(self, other: Any) -> tuple[pd.Series, pd.Series]:
        """The incidences of this fit and of another, on the union of their timelines."""
        other_columns = list(getattr(other, "cumulative_density_", []))
        if other_columns != [self._column]:
            raise ValueError(
                f"The other fit must be an Aalen–Johansen fit of the same event_of_interest, "
                f"{self.event_of_interest!r}. To compare causes, use cif(cause) - cif(other_cause)."
            )
        times = np.union1d(self.timeline, other.timeline)
        if isinstance(other, ImputedAalenJohansenFitter):
            values = other._results.incidence_at(other._results.interest, times)
        else:
            values = other.cumulative_density_.iloc[:, 0].asof(times).fillna(0.0).to_numpy()
        own_values = self._results.incidence_at(self._results.interest, times)
        return pd.Series(own_values, times), pd.Series(values, times)

    def _add_at_risk_counts(
        self, ax: Axes, shown: Mapping[str, int | None], label: Any, wanted: Any, start_time: float | None = None
    ) -> None:
        counts = Counts(self._cohort, after=True, start_time=start_time)
        rows = counts.rows(wanted, shown)
        add_counts(ax, (label, [Row(*row) for row in rows.items()]))


def _show_as_typed(ax: Axes, labels: Any) -> None:
    """Escape the labels that lifelines has given to lines and to the legend, as it does with ``ci_legend``."""
    for line in ax.lines:
        if line.get_label() in labels:
            line.set_label(style.literal(line.get_label()))
    for text in getattr(ax.get_legend(), "texts", []):
        if text.get_text() in labels:
            text.set_text(style.literal(text.get_text()))
