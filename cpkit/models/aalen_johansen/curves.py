"""Every cause's curve from a nonparametric fit, with their summary and plot."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit.display import style
from cpkit.display.curves import thin_shading
from cpkit.display.report import Report, title_of
from cpkit.exceptions import each_warning_once, listing
from cpkit.fitting.cif_options import CifOptions
from cpkit.fitting.tables import RULES
from cpkit.inference.curve import Curve, curve_of, setting_of
from cpkit.inference.drawing import label_axes
from cpkit.inference.paths import Steps
from cpkit.inference.setting import central_range
from cpkit.inputs.frames import as_names
from cpkit.inputs.values import plain_label
from cpkit.models.aalen_johansen import tables, variances
from cpkit.models.aalen_johansen.record import Incidences
from cpkit.models.aalen_johansen.univariate import UnivariateIncidenceFitter


class CauseCurves(UnivariateIncidenceFitter):
    """The part of `ImputedAalenJohansenFitter` that reports any cause, and not only the event of interest."""

    imputation: str
    n_imputations: int | None
    variance: str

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
        Report(title_of(self, self._given_label), facts | kwargs, shown, decimals).select(columns).show(style)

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
