"""The result of `validate`: the tables of the measures, and the methods that print and plot them."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.constants import FEW_CASES
from cpkit.core import InfluenceFunction
from cpkit.display import style
from cpkit.display.curves import name_axes
from cpkit.display.labels import Labels
from cpkit.display.numbers import NOT_ESTIMABLE
from cpkit.display.report import Report
from cpkit.exceptions import SmallSampleWarning, collected_warnings, listing, one_of, warn, whole_number
from cpkit.fitting.censoring_results import CensoringCheck, CensoringSummary
from cpkit.fitting.follow_up import FollowUp, required
from cpkit.inference.results import confidence_level
from cpkit.inputs.subjects import count_subjects
from cpkit.inputs.values import read_times
from cpkit.missing.first_stage import ADDED_TERMS
from cpkit.numerics.arrays import Array, ratio
from cpkit.validation import curves, plots
from cpkit.validation.data import ValidationData
from cpkit.validation.follow_up import checked_follow_up, refitted
from cpkit.validation.intervals import Intervals
from cpkit.validation.measures import MEASURES, is_constant, warn_if_certain_risks_matter
from cpkit.validation.outcome import Outcome

_Tables = dict[tuple[int, ...], pd.DataFrame]  # of the measures, by the place of a model, or the places of two

_MEANINGS = {
    "new data": "scored on new data",
    "given": "risks as given",
    "exported": "an export, which cannot tell whether these are its training rows",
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
        "exported" for an export, or "given" for plain risks.

    Examples
    --------
    >>> import cpkit
    >>> df = cpkit.datasets.load_flchain()
    >>> result = cpkit.validate(cpkit.FineGrayFitter().fit(df, event_of_interest=1), df, times=3652)
    >>> result.basis.tolist()
    ['apparent']
    >>> ax = result.plot_calibration()
    """

    _follow_up: FollowUp | None = None

    def __init__(
        self, data: ValidationData, basis: Mapping[Hashable, str], intervals: Intervals, fitted: list[Any]
    ) -> None:
        summaries = []
        contrasts = []
        added: dict[str, None] = {}  # each time has its own cause model
        for place, time in enumerate(data.times):
            cohort = data.cohort(place)
            added |= dict.fromkeys(cohort.first_stage.added_terms)
            outcome = data.outcome(place, cohort)
            _warn_if_few_cases(outcome, time, data.sample.frequencies)
            summary, contrast = _measure_all(outcome, data.risks_at(place), intervals)
            for name, risks in data.risks_at(place).items():
                warn_if_certain_risks_matter(name, outcome, risks, time)
            summaries.append(summary)
            contrasts.append(contrast)

        names = list(data.risks)
        self.summary = _stacked(summaries, names, data.times, ["model"])
        self.contrasts = _stacked(contrasts, names, data.times, ["model", "reference"])
        self.basis = pd.Series([basis[name] for name in names], self.summary.index.levels[0], name="basis")

        self._follow_up = checked_follow_up(data, fitted, self.summary)

        # What the plots and the report need later.
        self._data = data.detached(cohort)
        self._intervals = intervals
        self._header = cohort.header | ({ADDED_TERMS: ", ".join(added)} if added else {})
        self._time_label = cohort.time_label

    @property
    def risks(self) -> pd.DataFrame:
        """The risks that were scored: the rows of the data down, and (model, time) across."""
        data = self._data
        tables = [pd.DataFrame(risks, data.sample.frame.index, data.times) for risks in data.risks.values()]
        columns = pd.MultiIndex.from_product([self.basis.index, data.times], names=["model", "time"])
        return pd.concat(tables, axis=1).set_axis(columns, axis=1)

    def integrated(self, measure: str = "brier") -> pd.DataFrame:
        """Each model's mean of a measure over time, such as the integrated Brier score, with its interval.

        It is the area under the measure by the trapezoid rule over the times that were scored, divided by their span.

        Parameters
        ----------
        measure : str
            One of those in `summary`.

        Returns
        -------
        DataFrame
            Indexed by model, with the columns estimate, se, lower and upper.
        """
        chosen = MEASURES[one_of("measure", measure, MEASURES)]
        data = self._data
        if len(data.times) < 2:
            raise ValueError("An integral needs at least two times. Give validate several, as times=[1, 2, 3].")

        # Each time has half of the span between its two neighbours.
        order = np.argsort(data.times)
        padded = np.pad(data.times[order], 1, mode="edge")
        weights = (padded[2:] - padded[:-2]) / (2 * np.ptp(data.times))

        # Each time has a cause model of its own, fitted to the same rows.
        estimates = dict.fromkeys(data.risks, 0.0)
        influences: dict[Hashable, InfluenceFunction] = {}
        for place, weight in zip(order, weights):
            outcome = self._outcome(place)
            for name, risks in data.risks_at(place).items():
                statistic = chosen.compute(outcome, risks)
                estimates[name] += weight * statistic.estimate
                influence = outcome.influence(statistic) * weight
                influences[name] = influences[name].add(influence, samples="same") if name in influences else influence

        spreads = [self._intervals.spread(estimates[name], influences[name]) for name in data.risks]
        return self._intervals.table(np.vstack(spreads), chosen.scale).set_axis(self.basis.index)

    def net_benefit(self, time: Any = None, thresholds: ArrayLike | None = None) -> pd.DataFrame:
        """The net benefit of treating those whose risk reaches a threshold, as `plot_net_benefit` draws it.

        Parameters
        ----------
        time : float, optional
            One of the times that were scored; by default the last.
        thresholds : array_like, optional
            At least 0 and below 1. By default they span all but the highest 1% of the risks.

        Returns
        -------
        DataFrame
            Indexed by threshold, with a column for each model, and then "treat all" and "treat none".
        """
        outcome, risks_by_model, _ = self._scored_at(time)
        lines, of_all = _net_benefits(outcome, risks_by_model, thresholds)
        table = pd.concat([*lines.values(), of_all, pd.Series(0.0, of_all.index)], axis=1)
        columns = pd.Index([*lines, "treat all", "treat none"], name="model", tupleize_cols=False)
        return table.set_axis(columns, axis=1).rename_axis("threshold")

    @property
    def censoring_model_(self) -> CensoringSummary | None:
        """The Cox model of ``censoring_formula``, with a `summary`; None without one."""
        return self._follow_up.summary(self._intervals.alpha, self._intervals.small_sample) if self._follow_up else None

    def check_censoring(self) -> CensoringCheck:
        """Test whether censoring depends on the risks or the fitters' terms, and see how far the measures would move.

        Returns
        -------
        CensoringCheck
            A `StatisticalResult` with one `p_value`, a `summary` by term, the `shifts` at the last time, and a
            `remedy` for `validate`.
        """
        return required(self._follow_up).check(partial(refitted, self._data, self.summary))

    def print_summary(self, decimals: int = 3, style: str | None = None) -> None:
        """Print the counts, the cause model, what each model's scores rest on, and the `summary`.

        Parameters
        ----------
        decimals : int
        style : {"ascii", "html", "latex"}, optional
            By default HTML in a notebook, and text elsewhere.
        """
        self._report(decimals).show(style)

    def plot(
        self, measure: str = "auc", *, labels: Mapping[Any, str] | None = None, ax: Axes | None = None, **kwargs: Any
    ) -> Axes:
        """Draw one measure against time, with its pointwise intervals.

        Parameters
        ----------
        measure : str
            One of those in `summary`.
        labels : dict, optional
            Names to print for the time, the cause and the models, as in `regression_table`.
        ax : Axes, optional
        **kwargs
            Styling for the lines, and ``figsize``.
        """
        chosen = MEASURES[one_of("measure", measure, MEASURES)]
        names = Labels(labels)
        styles = self._styles(names, kwargs)
        table = self.summary.xs(measure, level="measure")
        tables = {name: rows.droplevel("model") for name, rows in table.groupby(level="model", sort=False)}

        ax = plots.free_axes(ax, kwargs.get("figsize"))
        plots.draw_measure(ax, tables, chosen.landmark, styles)
        ylabel = f"{chosen.title} ({confidence_level(self._intervals.alpha)} interval)"
        name_axes(ax, names.time(self._time_label), ylabel)
        ax.set_title(self._title(names))
        return ax

    def plot_calibration(
        self,
        time: Any = None,
        *,
        groups: int = 10,
        labels: Mapping[Any, str] | None = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw observed against predicted risk: a smooth curve, groups, and below them the spread of the risks.

        Parameters
        ----------
        time : float, optional
            One of the times that were scored; by default the last.
        groups : int
            How many groups of about equal size, by predicted risk.
        labels : dict, optional
            Names to print for the time, the cause and the models, as in `regression_table`.
        ax : Axes, optional
        **kwargs
            Styling for the lines, and ``figsize``.
        """
        whole_number("groups", groups)
        names = Labels(labels)
        styles = self._styles(names, kwargs)
        outcome, risks_by_model, time = self._scored_at(time)
        models = {
            name: plots.Calibration(
                smooth=curves.smooth_calibration(outcome, risks, self._intervals),
                groups=curves.grouped_calibration(outcome, risks, groups, self._intervals),
                risks=risks,
                weights=outcome.members,
            )
            for name, risks in risks_by_model.items()
        }

        ax = plots.free_axes(ax, kwargs.get("figsize"))
        plots.draw_calibration(ax, models, styles, confidence_level(self._intervals.alpha))
        ax.set_title(self._title(names, time))
        return ax

    def plot_roc(
        self, time: Any = None, *, labels: Mapping[Any, str] | None = None, ax: Axes | None = None, **kwargs: Any
    ) -> Axes:
        """Draw the ROC curves. Those who fail of another cause count among the controls.

        Parameters
        ----------
        time : float, optional
            One of the times that were scored; by default the last.
        labels : dict, optional
            Names to print for the time, the cause and the models, as in `regression_table`.
        ax : Axes, optional
        **kwargs
            Styling for the lines, and ``figsize``.
        """
        names = Labels(labels)
        styles = self._styles(names, kwargs)
        outcome, risks_by_model, time = self._scored_at(time)
        lines = {name: curves.roc(outcome, risks) for name, risks in risks_by_model.items()}

        ax = plots.free_axes(ax, kwargs.get("figsize"))
        plots.draw_roc(ax, lines, styles)
        ax.set_title(self._title(names, time))
        return ax

    def plot_net_benefit(
        self,
        time: Any = None,
        *,
        thresholds: ArrayLike | None = None,
        labels: Mapping[Any, str] | None = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw the net benefit of treating those whose risk reaches a threshold, beside treating all and none.

        Parameters
        ----------
        time : float, optional
            One of the times that were scored; by default the last.
        thresholds : array_like, optional
            At least 0 and below 1. By default they span all but the highest 1% of the risks.
        labels : dict, optional
            Names to print for the time, the cause and the models, as in `regression_table`.
        ax : Axes, optional
        **kwargs
            Styling for the lines, and ``figsize``.
        """
        names = Labels(labels)
        styles = self._styles(names, kwargs)
        outcome, risks_by_model, time = self._scored_at(time)
        lines, of_all = _net_benefits(outcome, risks_by_model, thresholds)

        ax = plots.free_axes(ax, kwargs.get("figsize"))
        plots.draw_net_benefit(ax, lines, of_all, styles)
        ax.set_title(self._title(names, time))
        return ax

    def __repr__(self) -> str:
        return self._report(3).text()

    def _repr_html_(self) -> str:
        return self._report(3).html()

    def _report(self, decimals: int) -> Report:
        header = self._header | {f"model {name!r}": _MEANINGS[basis] for name, basis in self.basis.items()}
        header["intervals"] = confidence_level(self._intervals.alpha)
        if not self._intervals.small_sample:
            header["intervals"] += ", with no small-sample rule"
        if folds := self._data.n_folds:
            header["folds"] = folds
            header["intervals"] += ", with the folds' fits held fixed: they leave out the variation of refitting"

        table = self.summary.astype(object)
        table.loc[self.summary["estimate"].isna()] = [NOT_ESTIMABLE, "-", "-", "-"]
        return Report(f"cpkit.validate: {self._subject(Labels(None))}", header, table, decimals)

    def _subject(self, labels: Labels) -> str:
        return f"Risk of {labels.cause(self._data.sample.causes[self._data.cause])}"

    def _title(self, labels: Labels, time: float | None = None) -> str:
        """The title of a plot, which may be of one time."""
        return style.wrapped(self._subject(labels) + ("" if time is None else f" by time {time:g}"), 40)

    def _scored_at(self, time: Any) -> tuple[Outcome, dict[Hashable, Array], float]:
        """The outcome and the risks at one of the times, and that time."""
        times = self._data.times
        wanted = read_times(times.max() if time is None else time, "time")
        matches = np.isclose(times[:, None], wanted, rtol=1e-9, atol=0)
        if len(wanted) != 1 or not matches.any():
            raise ValueError(f"time must be one of the times that were scored, {listing(times)}, not {time!r}.")
        place = int(matches.argmax())
        return self._outcome(place), self._data.risks_at(place), float(times[place])

    def _outcome(self, place: int) -> Outcome:
        with collected_warnings():  # they were given with the measures
            return self._data.outcome(place)

    def _styles(self, labels: Labels, options: Mapping[str, Any]) -> plots.Styles:
        """Each model's colour, dash and label, under the user's own styling."""
        overrides = {name: value for name, value in options.items() if name != "figsize"}
        style.require_line_options(overrides)
        return {
            name: style.line_style(place, place, {"label": _label(labels.text(name), basis), **overrides})
            for place, (name, basis) in enumerate(self.basis.items())
        }


def _measure_all(outcome: Outcome, risks: Mapping[Hashable, Array], intervals: Intervals) -> tuple[_Tables, _Tables]:
    """Each model's measures at one time, and its paired differences from each model before it."""
    singles = defaultdict(list)
    pairs = defaultdict(list)
    for measure in MEASURES.values():  # one at a time, since each influence holds several numbers a row
        statistics = (measure.compute(outcome, predicted) for predicted in risks.values())
        estimates, influences = zip(*((statistic.estimate, outcome.influence(statistic)) for statistic in statistics))
        for model in range(len(risks)):
            singles[model].append(intervals.spread(estimates[model], influences[model]))
        for reference, model in combinations(range(len(risks)), 2):
            difference = estimates[model] - estimates[reference]
            pairs[model, reference].append(intervals.spread(difference, influences[model] - influences[reference]))

    scales = [measure.scale for measure in MEASURES.values()]
    summary: _Tables = {(model,): intervals.table(np.vstack(spreads), scales) for model, spreads in singles.items()}
    for (name, predicted), table in zip(risks.items(), summary.values()):
        _warn_if_not_estimable(name, table["estimate"].to_numpy(), is_constant(outcome, predicted))
    contrasts: _Tables = {pair: intervals.tested(np.vstack(spreads)) for pair, spreads in pairs.items()}
    return summary, contrasts


def _net_benefits(
    outcome: Outcome, risks_by_model: Mapping[Hashable, Array], thresholds: ArrayLike | None
) -> tuple[dict[Hashable, pd.Series], pd.Series]:
    """Each model's net benefit by threshold, and that of treating all."""
    if thresholds is None:
        highest = max(curves.quantiles(outcome, risks, curves.SHOWN)[-1] for risks in risks_by_model.values())
        thresholds = np.linspace(0, min(0.95, max(highest, 1.5 * outcome.risk)), 201)
    grid = np.unique(read_times(thresholds, "thresholds"))
    if not len(grid) or grid[0] < 0 or grid[-1] >= 1:
        raise ValueError(f"thresholds must be risks, at least 0 and below 1, not {listing(grid)}.")

    lines = {name: curves.net_benefit(outcome, risks, grid) for name, risks in risks_by_model.items()}
    return lines, curves.net_benefit(outcome, np.ones(len(outcome.members)), grid)  # a risk of 1 is always treated


def _stacked(by_time: Sequence[_Tables], names: list[Hashable], times: Array, model_levels: list[str]) -> pd.DataFrame:
    """Join the tables of all the times. The index has the `model_levels`, then the time and the measure."""
    tables = []
    row_codes = []
    for models in sorted(by_time[0]):
        for rank, place in enumerate(np.argsort(times)):
            tables.append(by_time[place][models])
            row_codes += [(*models, rank, measure) for measure in range(len(MEASURES))]

    # With its codes in order, pandas takes the index as sorted, whatever the order of the names.
    levels: list[Any] = [pd.Index(names, tupleize_cols=False) for _ in model_levels]
    levels += [np.sort(times), list(MEASURES)]
    codes = np.array(row_codes, dtype=np.intp).reshape(-1, len(levels)).T
    index = pd.MultiIndex(levels, codes, names=[*model_levels, "time", "measure"])

    if not tables:  # a lone model has no contrasts
        return pd.DataFrame([], index, ["estimate", "se", "lower", "upper", "p"], dtype=float)
    return pd.concat(tables).set_axis(index)


def _label(name: str, basis: str) -> str:
    return name if basis in ("new data", "exported", "given") else f"{name} ({basis})"


def _warn_if_few_cases(outcome: Outcome, time: float, frequencies: bool) -> None:
    """Warn if there are few cases or few controls, counted as subjects and without the censoring weights."""
    subjects = count_subjects(outcome.members, frequencies)
    shares = ratio(np.array([outcome.cases, outcome.controls]), outcome.cases + outcome.controls)
    for kind, count in zip(("cases", "controls"), shares @ subjects):
        if count < FEW_CASES:
            warn(
                f"There are fewer than {FEW_CASES} {kind} at time {time:g}, so the measures are unstable and their "
                "intervals may be too narrow. Choose another time, or validate on more data.",
                SmallSampleWarning,
            )


def _warn_if_not_estimable(name: Hashable, estimates: Array, has_constant_risks: bool) -> None:
    """Warn of a model's missing measures. Constant risks never have a slope, so that needs no warning."""
    missing = [measure for measure, estimate in zip(MEASURES, estimates) if np.isnan(estimate)]
    if has_constant_risks:
        missing = [measure for measure in missing if measure != "calibration slope"]
    if missing:
        warn(
            f"The measure {listing(missing)} of {name!r} is infinite, and is left missing. Its risks may all be zero, "
            "or separate the cases from the controls, as happens when either are few."
        )
