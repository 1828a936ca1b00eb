"""What `validate` returns."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.display import style
from cpkit.display.numbers import NOT_ESTIMABLE
from cpkit.display.report import Report
from cpkit.exceptions import SmallSampleWarning, collected_warnings, listing, one_of, warn, whole_number
from cpkit.inference.results import confidence_level
from cpkit.inputs.values import read_times
from cpkit.numerics.arrays import Array, ratio
from cpkit.validation import curves, plots
from cpkit.validation.cohort import Cohort
from cpkit.validation.intervals import Intervals
from cpkit.validation.measures import MEASURES
from cpkit.validation.outcome import Outcome
from cpkit.validation.tables import measure_all, stacked

FEW_CASES = 10

_MEANINGS = {
    "new data": "scored on new data",
    "given": "risks as given",
    "apparent": "apparent: scored on its own training rows, which flatters it",
    "partly apparent": "partly apparent: its training rows are among these, which flatters it",
    "cross-validated": "cross-validated: each row is scored by a fit that did not see it",
}


class Validation(Stored, tag="validation"):
    """The performance of some models, from `cpkit.validate`.

    Attributes
    ----------
    summary : DataFrame
        Indexed by (model, time, measure), with the columns estimate, se, lower and upper.
    contrasts : DataFrame
        Each model less each one named before it, on the same rows: indexed by (model, reference, time, measure),
        with those columns and p.
    basis : Series
        For each model, what its scores rest on: "new data", "apparent", "partly apparent", "cross-validated",
        or "given" for plain risks.

    Examples
    --------
    >>> import cpkit
    >>> df = cpkit.datasets.load_flchain()
    >>> result = cpkit.validate(cpkit.FineGrayFitter().fit(df, event_of_interest=1), df, times=3652)
    >>> result.basis.tolist()
    ['apparent']
    >>> ax = result.plot_calibration()
    """

    def __init__(self, cohort: Cohort, basis: Mapping[Hashable, str], intervals: Intervals) -> None:
        names, summaries, contrasts = list(cohort.risks), [], []
        for place, time in enumerate(cohort.times):
            study = cohort.study(place)
            outcome = cohort.outcome(place, study)
            _question_size(outcome, time, cohort.sample.frequencies)
            summary, contrast = measure_all(outcome, cohort.risks_at(place), intervals)
            summaries.append(summary)
            contrasts.append(contrast)
        self.summary = stacked(summaries, names, cohort.times, ["model"])
        self.contrasts = stacked(contrasts, names, cohort.times, ["model", "reference"])
        self.basis = pd.Series([basis[name] for name in names], self.summary.index.levels[0], name="basis")
        self._cohort, self._intervals = cohort.detached(study), intervals
        self._facts, self._time_label = study.facts, study.time_label

    @property
    def risks(self) -> pd.DataFrame:
        """The risks that were scored: the rows of the data down, and (model, time) across."""
        cohort, keys = self._cohort, self.basis.index
        tables = [pd.DataFrame(risks, cohort.sample.frame.index, cohort.times) for risks in cohort.risks.values()]
        columns = pd.MultiIndex.from_product([keys, cohort.times], names=["model", "time"])
        return pd.concat(tables, axis=1).set_axis(columns, axis=1)

    def print_summary(self, decimals: int = 3, style: str | None = None) -> None:
        """Print the counts, the cause model, what each model's scores rest on, and the `summary`.

        Parameters
        ----------
        decimals : int
        style : {"ascii", "html", "latex"}, optional
            By default HTML in a notebook, and text elsewhere.
        """
        self._report(decimals).show(style)

    def plot(self, measure: str = "auc", *, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw one measure against time, with its pointwise intervals.

        Parameters
        ----------
        measure : str
            One of those in `summary`.
        ax : Axes, optional
        **kwargs
            Styling for the lines, and ``figsize``.
        """
        chosen, styles = MEASURES[one_of("measure", measure, MEASURES)], self._styles(kwargs)
        table = self.summary.xs(measure, level="measure")
        tables = {name: own.droplevel("model") for name, own in table.groupby(level="model", sort=False)}
        plots.draw_measure(ax := plots.free_axes(ax, kwargs.get("figsize")), tables, chosen.landmark, styles)
        ylabel = f"{chosen.title} ({confidence_level(self._intervals.alpha)} interval)"
        ax.set(xlabel=style.literal(self._time_label), ylabel=ylabel, title=style.wrapped(self._subject))
        return ax

    def plot_calibration(self, time: Any = None, *, groups: int = 10, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw observed against predicted risk: a smooth curve, groups, and below them the spread of the risks.

        Parameters
        ----------
        time : float, optional
            One of the times that were scored; by default the last.
        groups : int
            How many groups of about equal size, by predicted risk.
        ax : Axes, optional
        **kwargs
            Styling for the lines, and ``figsize``.
        """
        whole_number("groups", groups)
        styles, (outcome, risks, title) = self._styles(kwargs), self._at(time)
        models = {
            name: plots.Calibration(
                curves.smooth_calibration(outcome, own, self._intervals),
                curves.grouped_calibration(outcome, own, groups, self._intervals),
                own,
                outcome.members,
            )
            for name, own in risks.items()
        }
        plots.draw_calibration(
            ax := plots.free_axes(ax, kwargs.get("figsize")), models, styles, confidence_level(self._intervals.alpha)
        )
        ax.set_title(title)
        return ax

    def plot_roc(self, time: Any = None, *, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw the ROC curves. Those who fail of another cause count among the controls.

        The arguments are those of `plot_calibration`.
        """
        styles, (outcome, risks, title) = self._styles(kwargs), self._at(time)
        lines = {name: curves.roc(outcome, own) for name, own in risks.items()}
        plots.draw_roc(ax := plots.free_axes(ax, kwargs.get("figsize")), lines, styles)
        ax.set_title(title)
        return ax

    def plot_net_benefit(
        self, time: Any = None, *, thresholds: ArrayLike | None = None, ax: Axes | None = None, **kwargs: Any
    ) -> Axes:
        """Draw the net benefit of treating those whose risk reaches a threshold, beside treating all and none.

        Parameters
        ----------
        time : float, optional
            One of the times that were scored; by default the last.
        thresholds : array_like, optional
            At least 0 and below 1. By default they span all but the highest 1% of the risks.
        ax : Axes, optional
        **kwargs
            Styling for the lines, and ``figsize``.
        """
        styles, (outcome, risks, title) = self._styles(kwargs), self._at(time)
        if thresholds is None:
            highest = max(curves.quantiles(outcome, own, curves.SHOWN)[-1] for own in risks.values())
            thresholds = np.linspace(0, min(0.95, max(highest, 1.5 * outcome.risk)), 201)
        grid = np.unique(read_times(thresholds, "thresholds"))
        if not len(grid) or grid[0] < 0 or grid[-1] >= 1:
            raise ValueError(f"thresholds must be risks, at least 0 and below 1, not {listing(grid)}.")
        lines = {name: curves.net_benefit(outcome, own, grid) for name, own in risks.items()}
        of_all = curves.net_benefit(outcome, np.ones(len(outcome.members)), grid)
        plots.draw_net_benefit(ax := plots.free_axes(ax, kwargs.get("figsize")), lines, of_all, styles)
        ax.set_title(title)
        return ax

    def __repr__(self) -> str:
        return self._report(3).text()

    def _repr_html_(self) -> str:
        return self._report(3).html()

    def _report(self, decimals: int) -> Report:
        facts = self._facts | {f"model {name!r}": _MEANINGS[basis] for name, basis in self.basis.items()}
        facts["intervals"] = confidence_level(self._intervals.alpha)
        if not self._intervals.small_sample:
            facts["intervals"] += ", with no small-sample rule"
        if folds := self._cohort.options["cv"]:
            facts["folds"] = folds
            facts["intervals"] += ", with the folds' fits held fixed: they leave out the variation of refitting"
        table = self.summary.astype(object)
        table.loc[self.summary["estimate"].isna()] = [NOT_ESTIMABLE, "-", "-", "-"]
        return Report(f"cpkit.validate: {self._subject}", facts, table, decimals)

    @property
    def _subject(self) -> str:
        return f"Risk of {style.cause_name(self._cohort.sample.causes[self._cohort.cause])}"

    def _at(self, time: Any) -> tuple[Outcome, dict[Hashable, Array], str]:
        """The outcome and the risks at one of the times, and a title for them."""
        times = self._cohort.times
        wanted = read_times(times.max() if time is None else time, "time")
        if len(wanted) != 1 or not (same := np.isclose(times, wanted[0], rtol=1e-9, atol=0)).any():
            raise ValueError(f"time must be one of the times that were scored, {listing(times)}, not {time!r}.")
        with collected_warnings():  # they were given with the measures
            outcome = self._cohort.outcome(place := int(same.argmax()))
        title = f"{self._subject} by time {times[place]:g}"
        return outcome, self._cohort.risks_at(place), style.wrapped(title)

    def _styles(self, options: Mapping[str, Any]) -> plots.Styles:
        overrides = {name: value for name, value in options.items() if name != "figsize"}
        style.require_line_options(overrides)
        return {
            name: style.line_style(place, place, {"label": _label(name, basis), **overrides})
            for place, (name, basis) in enumerate(self.basis.items())
        }


def _label(name: Hashable, basis: str) -> str:
    return str(name) if basis in ("new data", "given") else f"{name} ({basis})"


def _question_size(outcome: Outcome, time: float, frequencies: bool) -> None:
    rows = outcome.members if frequencies else outcome.members > 0
    shares = ratio(np.array([outcome.cases, outcome.controls]), outcome.cases + outcome.controls)
    for kind, count in zip(("cases", "controls"), shares @ rows):
        if count < FEW_CASES:
            warn(
                f"There are fewer than {FEW_CASES} {kind} at time {time:g}, so the measures are unstable and their "
                "intervals may be too narrow. Choose another time, or validate on more data.",
                SmallSampleWarning,
            )
