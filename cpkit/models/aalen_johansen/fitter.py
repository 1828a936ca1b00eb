"""The nonparametric fitter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit.core import AalenJohansen
from cpkit.display import style
from cpkit.display.curves import thin_shading
from cpkit.display.report import Report
from cpkit.exceptions import checked_options, each_warning_once, listing, one_of, whole_number
from cpkit.fitting.cif_options import CifOptions
from cpkit.fitting.late_entry import read_start_time
from cpkit.fitting.study import Study, options_among
from cpkit.fitting.tables import RULES
from cpkit.inference.curve import Curve, curve_of, setting_of
from cpkit.inference.drawing import label_axes
from cpkit.inference.paths import Steps
from cpkit.inference.results import checked_alpha
from cpkit.inference.setting import central_range, warn_past_follow_up
from cpkit.inputs.encoding import Formula
from cpkit.inputs.frames import as_names, column
from cpkit.inputs.roles import Roles
from cpkit.inputs.sample import Sample
from cpkit.inputs.values import plain_label, read_times
from cpkit.inputs.vectors import ROLE_OF_VECTOR, as_roles, frame_of
from cpkit.missing.first_stage import FirstStage
from cpkit.models.aalen_johansen import tables, variances
from cpkit.models.aalen_johansen.interest import find_interest
from cpkit.models.aalen_johansen.record import Incidences
from cpkit.models.aalen_johansen.univariate import DEFAULT_LABEL, UnivariateIncidenceFitter


class ImputedAalenJohansenFitter(UnivariateIncidenceFitter):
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
        self.random_state, self.seed = random_state if seed is None else seed, seed
        self.calculate_variance, self.jitter_level = calculate_variance, jitter_level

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
        cause_offset: Mapping[Any, float] | None = None,
        eligible: Any = None,
        clusters: Any = None,
        alpha: float | None = None,
        ci_labels: Sequence[str] | None = None,
    ) -> Self:
        """Fit every cause. The data are arrays or Series of one length, and Series must share one index.

        Parameters
        ----------
        durations : array_like
        event_observed : array_like
            0 if censored, missing if the cause is unknown, and otherwise the cause.
        event_of_interest : label, optional
            By default, the first of `causes_`. One that never occurs has a zero curve.
        timeline : array_like, optional
            The times of `cumulative_density_` and its intervals; by default, those of `event_table`.
        entry : array_like, optional
            Rows are at risk on (entry, duration].
        label : str, optional
        weights : array_like, optional
        weight_type : {"frequency", "sampling"}, optional
            By default, whole numbers are frequencies and other weights are sampling weights.
        cause_observed : array_like, optional
            The causes, when `event_observed` says only whether each row failed.
        censored, unknown : label or list, optional
            The labels for censoring, in place of 0, and those that also mean an unknown cause.
        candidates : dict, optional
            From a label to the causes that it stands for, as in ``{"not cancer": ["heart", "stroke"]}``.
        misclassification : DataFrame, optional
            True causes down and recorded ones across: known chances, or the counts of a validation study.
        auxiliary : DataFrame, Series, dict or array, optional
            Variables for the cause model. They may be missing on rows that it never uses.
        cause_formula : str, optional
            In ``time`` and the auxiliaries' names; by default time + log(time) + auxiliaries.
        cause_offset : dict, optional
            By cause, what to add to its log odds among unknown causes: missing not at random.
        eligible : array_like, optional
            Marks the failures whose cause could have been unknown, as in double sampling.
        clusters : array_like, optional
            Rows that share a value, such as a clinic's patients, may be correlated.
        alpha : float, optional
            For this fit's intervals alone.
        ci_labels : (str, str), optional
            Names for the lower and upper columns of `confidence_interval_`.

        Returns
        -------
        self
        """
        arguments = options_among(locals())
        frame, names = frame_of(arguments)
        sample = Sample(frame, Roles.among(as_roles(arguments | names)))
        study, estimator, rubin = self._estimate(sample if self.n_imputations is None else sample.expanded(), arguments)
        self._label: Any = next(name for name in (label, self._label, DEFAULT_LABEL) if name is not None)
        alpha = self.alpha if alpha is None else checked_alpha(alpha)
        if ci_labels is None:
            ci_labels = [f"{self._label}_{end}_{1 - alpha:g}" for end in ("lower", "upper")]
        if not pd.api.types.is_list_like(ci_labels) or len(ci_labels) != 2:
            raise ValueError(f"ci_labels must be two names, for the lower and the upper limit, not {ci_labels!r}.")
        interest = find_interest(event_of_interest, sample)
        self._record = Incidences(study, estimator, rubin, *interest, alpha, list(ci_labels))
        if timeline is not None:
            self._record.made["timeline"] = np.unique(read_times(timeline, "timeline"))
            warn_past_follow_up(self.timeline, self._record.last_time)
        return self

    def _estimate(
        self, sample: Sample, options: Mapping[str, Any]
    ) -> tuple[Study, AalenJohansen, list[variances.StepVariance] | None]:
        is_proper = self.imputation == "proper"
        if is_proper:
            variances.require_plain_subjects(sample, "imputation='proper'")
        if self.variance == "martingale":
            variances.require_martingale(sample)
        draws, generator = self.n_imputations, np.random.default_rng(self.random_state)
        stage = FirstStage(sample, None, {}, "imputation", options, self.alpha, None if is_proper else draws, generator)
        rubin = None
        if is_proper and draws and stage.cause_model:
            stage.process, rubin = variances.impute_properly(
                stage.process, stage.cause_model, draws, self.variance, generator
            )
        return Study(sample, stage, options), AalenJohansen(stage.process), rubin

    def _record_from(self, start_time: Any) -> Incidences:
        record, stage = self._record, self._study.first_stage
        if (start := read_start_time(start_time, record.last_time)) is None:
            return record
        process, rubin = stage.process.starting_at(start), None
        if record.rubin and stage.cause_model and self.n_imputations:  # a seed draws the same imputations again
            generator = np.random.default_rng(self.random_state)
            process, rubin = variances.impute_properly(
                stage.process, stage.cause_model, self.n_imputations, self.variance, generator, start
            )
        return replace(record, estimator=AalenJohansen(process), rubin=rubin, made={}, start_time=start)

    @checked_options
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
        return self._cif(self._record_from(start_time), self._index_of(cause))

    @property
    def summary(self) -> pd.DataFrame:
        """Each cause's incidence at a few round times, by (cause, time), beside the counts as recorded.

        Those ``at risk`` include any who leave at that time. ``events`` are the failures so far that are known to be
        of the cause, and ``unknown`` those whose cause is not.
        """
        return self._summary(self._record, None, None)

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
            As in `cif`. Failures are counted from then.
        **kwargs
            More lines for the header.
        """
        record = self._record_from(start_time)
        numbers = self._summary(record, times, cause)
        shown = tables.as_text(numbers, record.alpha, decimals) if columns is None else numbers
        facts = {name: fact for name, fact in record.study.facts.items() if name != "method"}
        if self.n_imputations is not None:
            facts["imputations"] = f"{self.n_imputations}, {self.imputation}"
        facts |= {
            "variance": "Rubin's rules" if record.rubin else self.variance,
            "small sample": RULES[self.small_sample],
        }
        facts |= {} if record.start_time is None else {"start time": f"{record.start_time:g}"}
        title = f"cpkit.{type(self).__name__}" + (f": {self._given_label}" if self._given_label else "")
        Report(title, facts | kwargs, shown, decimals).select(columns).show(style)

    def _summary(self, record: Incidences, times: ArrayLike | None, cause: Any) -> pd.DataFrame:
        with each_warning_once():
            return tables.table(record, {index: self._cif(record, index) for index in self._indexes_of(cause)}, times)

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
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw cumulative incidence. To compare groups, see `GroupIncidenceFitter`.

        Parameters
        ----------
        cause : label or list, optional
            By default, all.
        start_time : float, optional
            As in `cif`.
        stacked : bool
            Whether to pile the causes up, without bands.
        band : {"equal-precision", "hall-wellner", "pointwise", None}
            Outside the span of a band, the pointwise limits are shaded more lightly.
        ci_show : bool
            As in lifelines: False is ``band=None``.
        at_risk_counts : bool or list of str
            Whether to add this fit to a table under the axes: those still at risk after each tick,
            and those censored, failed of each cause shown, or failed of an unknown cause by then. A list
            chooses among the rows "at risk", "censored", "events", "other causes" and "unknown cause".
        show_censors : bool
            Whether to mark the times of censoring on the curves, with the styling `censor_styles`.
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
        options, record = CifOptions.among(locals()), self._record_from(start_time)
        indexes, label = self._indexes_of(cause), self._given_label if options.label is None else options.label
        curves, names = [self._cif(record, index) for index in indexes], list(map(self._cause_name, indexes))
        ax = style.axes(ax, options.figsize)
        if stacked:
            options.stack(ax, curves, names, self._study.time_label, label)
            ax.set_ylabel(style.given(ax.get_ylabel(), record.start_time))
        else:
            drawn, censored = style.lines_drawn(ax), self._study.censoring_times(record.start_time)
            for place, (curve, name) in enumerate(zip(curves, names)):
                # With several groups and causes, the colour tells the cause and the dash tells both apart.
                line = options.line(place if len(curves) > 1 else drawn, drawn + place, place, len(curves), label, name)
                options.draw(curve, ax, line, censored)
            thin_shading(ax)
            label_axes(setting_of(curves[0]), ax, options.band)
        if at_risk_counts:
            self._add_at_risk_counts(ax, indexes, label, at_risk_counts, record.start_time)
        return ax

    def _indexes_of(self, causes: Any) -> list[int | None]:
        return [self._index_of(cause) for cause in as_names(causes) or self.causes_ or [self.event_of_interest]]

    def _index_of(self, cause: Any) -> int | None:
        """A cause's place among `causes_`, or None for an event of interest that never occurs."""
        if pd.api.types.is_list_like(cause):
            raise ValueError(f"Name one cause: the causes are {listing(self.causes_)}.")
        is_interest = cause is None or plain_label(cause) == self.event_of_interest
        return self._record.interest if is_interest else self._cause_index(cause)

    def _cif(self, record: Incidences, index: int | None) -> Curve:
        record.question()
        if index not in record.made:
            record.made[index] = self._curve(record, index)
        return record.made[index]

    def _curve(self, record: Incidences, index: int | None) -> Curve:
        estimator, pointwise = record.estimator, None
        estimate, influence = estimator.incidence(index)
        if index is not None and record.rubin:
            pointwise = record.rubin[index]
        elif index is not None and self.variance == "martingale":
            variance = variances.martingale_variance(estimator, index, self._study.first_stage.cause_model)
            pointwise = variances.StepVariance(estimator.times, variance)
        band_range = central_range(estimator.times, estimator.events(index))
        label = ", ".join(str(part) for part in (self._given_label, self._cause_name(index)) if part is not None)
        setting = self._setting("log-log", "Cumulative incidence", label, band_range, self._record.last_time)
        path = Steps(estimator.times, estimate, influence)
        return curve_of(path, replace(setting, alpha=record.alpha, pointwise=pointwise, start_time=record.start_time))

    def _options_to_keep(self, options: dict[str, Any]) -> dict[str, Any]:
        """The data give way to their names, by which a refit looks for them in its frame."""
        names = {vector: getattr(self._study.roles, role) for vector, role in ROLE_OF_VECTOR.items()}
        names |= {"auxiliary": self._study.roles.auxiliary}
        if options.get("timeline") is not None:
            names["timeline"] = self.timeline
        given = {name: value for name, value in options.items() if name not in names}
        return given | {name: value for name, value in names.items() if value is not None}

    def _fit_frame(self, df: Any, **options: Any) -> Self:
        options = as_roles(options)
        roles = Roles.among(options).resolved(df)
        vectors = {
            argument: column(df, name, argument)
            for argument, role in ROLE_OF_VECTOR.items()
            if (name := getattr(roles, role)) is not None
        }
        others = {name: value for name, value in options.items() if name not in ROLE_OF_VECTOR.values()}
        auxiliary = as_names(roles.auxiliary)
        return self.fit(**vectors, **others | {"auxiliary": df[auxiliary] if auxiliary else None})

    def _settled_options(self) -> dict[str, Any]:
        return super()._settled_options() | {"event_of_interest": self.event_of_interest}
