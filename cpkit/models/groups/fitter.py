"""The fitter that compares cumulative incidence among groups."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit.display import style
from cpkit.display.balance import draw_balance
from cpkit.display.labels import Labels
from cpkit.display.report import Report, title_of
from cpkit.exceptions import checked_options, each_warning_once, listing, one_of
from cpkit.fitting.base import Choices, Effects
from cpkit.fitting.censoring_results import CensoringCheck, CensoringSummary
from cpkit.fitting.cohort import Cohort
from cpkit.fitting.follow_up import required
from cpkit.fitting.incidence_plots import PlotOptions
from cpkit.fitting.late_entry import read_start_time
from cpkit.fitting.reading import read_sample
from cpkit.fitting.sample_size import warn_if_too_small
from cpkit.inference.curve import Curve
from cpkit.inference.results import HypothesisTest
from cpkit.inputs.covariates import require_causes
from cpkit.inputs.encoding import Formula
from cpkit.inputs.options import Options, documenting_options
from cpkit.models.aalen_johansen.counts import read_kinds
from cpkit.models.groups import group_tables
from cpkit.models.groups.adjustment import METHODS, adjusted, unadjusted
from cpkit.models.groups.base import GroupedFitter
from cpkit.models.groups.equality import equality_test
from cpkit.models.groups.follow_up import refit_of, with_checked_follow_up
from cpkit.models.groups.gray import choose_variance
from cpkit.models.groups.grouping import Grouping
from cpkit.models.groups.plots import GroupPlot
from cpkit.models.groups.rates import rate_table
from cpkit.models.groups.results import KINDS, GroupResults


class GroupIncidenceFitter(GroupedFitter, tag="group fitter"):
    """Each group's cumulative incidence, crude or adjusted for confounders, when some causes are missing at random.

    Parameters
    ----------
    alpha : float
        Intervals have the confidence level 1 − alpha.
    adjustment : {None, "regression", "weighting", "doubly-robust"}
        None gives each group's Aalen–Johansen estimate. "regression" averages the predictions of cause-specific
        Cox models. "weighting" weights Aalen–Johansen by a multinomial model for the group, the propensity.
        "doubly-robust" uses both models, and needs only one to be right.
    label : str, optional
    small_sample : bool
        Whether intervals, bands and tests allow for the noise in the standard errors, by Student's t.
        False gives the normal and chi-squared references.

    Examples
    --------
    A paper's first table and figure:

    >>> from cpkit import GroupIncidenceFitter
    >>> from cpkit.datasets import load_flchain
    >>> df = load_flchain()
    >>> model = GroupIncidenceFitter().fit(df, group_col="sex")
    >>> model.table(3652, cause=1)[["at risk", "events", "estimate", "difference"]].round(3)
                        at risk  events  estimate  difference
    cause time   group
    1     3652.0 F         2846     333     0.081         NaN
                 M         2226     284     0.085       0.004
    >>> ax = model.plot_cif(1, at_risk_counts=True, p_value=True)

    The men are younger than the women. At the same ages, their risk is higher:

    >>> model = GroupIncidenceFitter(adjustment="doubly-robust").fit(df, group_col="sex", formula="age")
    >>> model.contrast("M", 1).at(3652)[["estimate", "se"]].round(3)
            estimate     se
    time
    3652.0     0.028  0.006
    """

    _results: GroupResults

    @checked_options
    def __init__(
        self, alpha: float = 0.05, *, adjustment: str | None = None, label: str | None = None, small_sample: bool = True
    ) -> None:
        super().__init__(alpha, label, small_sample)
        self.adjustment = one_of("adjustment", adjustment, METHODS)

    @documenting_options
    def fit(
        self,
        df: Any,
        duration_col: Hashable = None,
        event_col: Hashable = None,
        *,
        group_col: Hashable,
        reference: Any = None,
        formula: Formula | Mapping[Any, Formula] | None = None,
        propensity_formula: Formula | None = None,
        target: Any = "all",
        cause_col: Hashable = None,
        censored: Any = None,
        unknown: Any = None,
        candidates: Mapping[Any, Any] | None = None,
        misclassification: pd.DataFrame | None = None,
        auxiliary: Any = None,
        cause_formula: Formula | Mapping[Any, Formula] | None = None,
        cause_model: Any = "auto",
        eligible_col: Hashable = None,
        cause_offset: Mapping[Any, float] | None = None,
        entry_col: Hashable = None,
        censoring_formula: Formula | None = None,
        weights_col: Hashable = None,
        weight_type: str | None = None,
        cluster_col: Hashable = None,
    ) -> Self:
        """Fit every group and cause.

        Parameters
        ----------
        reference : label, optional
            The group that the others are set against; by default the first of `groups_`.
        formula, propensity_formula : str or list, optional
            The confounders in the Cox models, and in the model for the group. Neither names the group. Each is
            the other by default; with neither, the confounders are all the columns that have no other role.
            `formula` may be a dict by cause.
        cause_formula : str, optional
            Unadjusted, each group has its own cause model, by default time + log(time) + auxiliaries, and this
            may be a dict by group. Adjusted, there is one, whose default adds the groups as strata and the
            covariates of both formulas.
        entry_col : column, optional
            Delayed entry. Weights from a propensity model cannot allow for it, so adjust by regression. Its
            curves then describe those who lived to enter, and a warning says if that matters.
        censoring_formula : str, optional
            A Cox model for censoring, with a baseline for each group, for all but a regression's curves. By default
            censoring may depend on the group alone, and weighted curves warn if the confounders say otherwise.
            "1" keeps that without the check.
        cluster_col : column, optional
            The independent units, which may span the groups.

        Returns
        -------
        self
        """
        options = Options.among(locals())
        if group_col is None:
            raise TypeError("group_col must name the column of groups. For one, use ImputedAalenJohansenFitter.")
        sample = read_sample(df, options)
        require_causes(sample)
        if group_col in sample.options.outcome_columns():
            raise ValueError(f"Column {group_col!r} is part of the outcome, so it cannot be the group_col.")
        groups = Grouping(sample, group_col, "Name a column of a few labels as group_col, or cut numbers into groups.")
        reference_index = 0 if reference is None else groups.index(reference, "reference must be a group")

        if self.adjustment is None:
            stage, adjustment = unadjusted(sample, groups)
        else:
            stage, adjustment = adjusted(self.adjustment, sample, groups, reference_index)
        if self.small_sample:
            warn_if_too_small(sample, adjustment.terms)

        self._results = GroupResults(
            cohort=Cohort(sample, stage),
            groups=groups,
            reference=reference_index,
            adjustment=adjustment,
            gray_variance=choose_variance(sample, None, self.small_sample),
            alpha=self.alpha,
            small_sample=self.small_sample,
        )
        self._results = with_checked_follow_up(self._results, sample)
        return self

    def cif(self, group: Any, cause: Any = None, *, start_time: float | None = None) -> Curve:
        """One group's cumulative incidence of one cause. All the curves of a fit combine freely.

        Parameters
        ----------
        group : label
        cause : label
            May be left out if there is only one.
        start_time : float, optional
            Gives the risk of those with no failure of any cause by then, on the same time axis. Adjusted curves are
            then a landmark analysis: their models are fitted again, to the rows that are followed past that time.
        """
        results = self._results.starting_at(start_time)
        return results.incidence(results.groups.index(group), results.cohort.single_cause(cause))

    def contrast(
        self, group: Any, cause: Any = None, kind: str = "difference", *, start_time: float | None = None
    ) -> Curve:
        """One group's incidence against the reference's.

        Parameters
        ----------
        group : label
            Any group but the reference.
        cause : label
            May be left out if there is only one.
        kind : {"difference", "ratio", "time-lost"}
            The last is the difference in mean time lost to the cause by each time: the area between the curves.
        start_time : float, optional
            Compares those with no failure of any cause by then.
        """
        results = self._results.starting_at(start_time)
        code = results.groups.index(group)
        if code == results.reference:
            others = listing(results.groups.labels[other] for other in results.others)
            raise ValueError(f"The group {group!r} is the reference. Name one of {others}, or fit with reference=.")
        return results.contrast(code, results.cohort.single_cause(cause), one_of("kind", kind, KINDS))

    def table(
        self, times: ArrayLike | None = None, cause: Any = None, *, start_time: float | None = None
    ) -> pd.DataFrame:
        """Each group's counts, incidence and contrasts at some times.

        Parameters
        ----------
        times : number or array_like, optional
            By default, a few round times that every group reaches.
        cause : label or list, optional
            By default, all.
        start_time : float, optional
            Gives the risk of those with no failure of any cause by then. Failures are counted from then.

        Returns
        -------
        DataFrame
            Indexed by (cause, time, group). ``at risk`` includes those who leave at that time. ``events`` counts
            the failures so far that are known to be of the cause, and ``unknown`` any of unknown cause. No count is
            adjusted. The incidence has an ``estimate``, ``se``, ``lower`` and ``upper``. Then come ``difference``,
            ``ratio`` and ``time lost``, each with its limits, and NaN for the reference.
        """
        results = self._results.starting_at(start_time)
        return group_tables.table(results, results.read_times(times), results.cohort.chosen_causes(cause))

    @property
    def summary(self) -> pd.DataFrame:
        """The `table` at its default times."""
        return self.table()

    def rates(self, per: float = 1000, cause: Any = None, *, start_time: float | None = None) -> pd.DataFrame:
        """Each group's failures of each cause per unit of time at risk, with the unknown causes shared out.

        The rates carry any ``weights_col``, but no adjustment, even if the curves have one. The standard error allows
        for the cause model, weights and clusters. The limits are from gamma distributions, as in Fay and Feuer (1997),
        so they hold with few failures or none. They are never nearer than the exact limits of a Poisson count.

        Parameters
        ----------
        per : float
            The amount of person-time, in the unit of the durations. For 1,000 years in days, it is 365250.
        cause : label or list, optional
            By default, all.
        start_time : float, optional
            Counts only the time and the failures after it.

        Returns
        -------
        DataFrame
            Indexed by (group, cause). ``person-time`` runs from entry to exit. ``events`` includes the cause's share
            of the unknown, and ``recorded`` does not. The ``rate`` has an ``se``, a ``lower`` and an ``upper``.

        Examples
        --------
        Progression per 1,000 person-years, where the durations are months:

        >>> from cpkit import GroupIncidenceFitter
        >>> from cpkit.datasets import load_mgus2
        >>> GroupIncidenceFitter().fit(load_mgus2(), group_col="sex").rates(per=12_000, cause=1).round(1)
        per 12,000   person-time  events  recorded  rate   se  lower  upper
        group cause
        F     1          63015.0    59.0      59.0  11.2  1.4    8.6   14.5
        M     1          65860.0    56.0      56.0  10.2  1.3    7.7   13.3
        """
        if not isinstance(per, Real) or not 0 < per < np.inf:
            raise ValueError(f"per must be a positive amount of person-time, such as 1000, not {per!r}.")
        results = self._results
        start = read_start_time(start_time, results.last_times.min())
        return rate_table(results, results.cohort.chosen_causes(cause), float(per), start)

    def test(
        self, cause: Any = None, *, start_time: float | None = None, n_draws: int = 1000, random_state: Any = 0
    ) -> HypothesisTest:
        """Test that every group has the same incidence of a cause.

        Unadjusted, it is Gray's test. Adjusted, or under a model for censoring, the statistic is the largest absolute
        difference between any group and the reference, within the span of that difference's band.

        Parameters
        ----------
        cause : label
            May be left out if there is only one.
        start_time : float, optional
            Compares those with no failure of any cause by then.
        n_draws, random_state
            For the adjusted test's multiplier draws.

        Returns
        -------
        lifelines.statistics.StatisticalResult
        """
        results = self._results.starting_at(start_time)
        return equality_test(results, results.cohort.single_cause(cause), n_draws, random_state)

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
        """Print the counts, the median follow-up, the method, the tests, and the incidences with their differences.

        The median follow-up is by the reverse Kaplan–Meier method, and counts from each subject's entry.

        Parameters
        ----------
        decimals : int
        style : {"ascii", "html", "latex"}, optional
            By default HTML in a notebook, and text elsewhere.
        columns : list of str, optional
            Columns of `table`, to show in place of the usual ones.
        times : number or array_like, optional
            By default, a few round times that every group reaches.
        cause : label or list, optional
            By default, all.
        start_time : float, optional
            Gives the risk of those with no failure of any cause by then. Failures are counted from then.
        **kwargs
            More lines for the header.
        """
        results = self._results.starting_at(start_time)
        times = results.read_times(times)
        causes = results.cohort.chosen_causes(cause)
        kinds = ("difference",) if columns is None else KINDS
        with each_warning_once():
            numbers = group_tables.table(results, times, causes, kinds)
            header = group_tables.header(results, causes) | kwargs
        shown = group_tables.as_text(results, numbers, decimals) if columns is None else numbers
        Report(title_of(self, self.label), header, shown, decimals).select(columns).show(style)

    def plot_cif(
        self,
        cause: Any = None,
        *,
        start_time: float | None = None,
        stacked: bool = False,
        band: str | None = "pointwise",
        ci_show: bool = True,
        at_risk_counts: Any = False,
        p_value: bool = False,
        show_censors: bool = False,
        censor_styles: Mapping[str, Any] | None = None,
        labels: Mapping[Any, str] | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Axes | list[Axes]:
        """Draw the groups' incidences, each in its own colour and as far as its own follow-up goes.

        Parameters
        ----------
        cause : label or list, optional
            By default, all. Several causes have a panel each, unless `ax` is one Axes.
        start_time : float, optional
            Gives the risk of those with no failure of any cause by then.
        stacked : bool
            Whether to pile the causes up, without bands, in a panel for each group.
        band : {"pointwise", "equal-precision", "hall-wellner", None}
            The pointwise intervals are shaded, unless this is None. A simultaneous band adds two thin lines.
        ci_show : bool
            As in lifelines: False is ``band=None``.
        at_risk_counts : bool or list of str
            Whether to put the numbers at risk under the axes. A list chooses among the rows "at risk",
            "censored", "events", "other causes" and "unknown cause", which are counted as in `table`. At a
            `start_time`, those at risk are those who are followed past it.
        p_value : bool
            Whether to add the result of `test` to the legend.
        show_censors : bool
            Whether to mark the times of censoring on the curves, with the styling `censor_styles`.
        labels : dict, optional
            Names to print for the time, causes, groups and their column, as in `regression_table`.
        ax : Axes or list of Axes, optional
        **kwargs
            Styling for the lines or, if `stacked`, the areas; and ``cmap`` or ``figsize``.

        Returns
        -------
        Axes, or a list of them for several panels
        """
        options = PlotOptions.among(locals())
        results = self._results.starting_at(start_time)
        causes = results.cohort.chosen_causes(cause)
        figure = GroupPlot(results, options, read_kinds(at_risk_counts, default=["at risk"]))
        with each_warning_once():
            tests = {index: equality_test(results, index) for index in causes} if p_value else {}
            axes = figure.stack(causes, ax) if stacked else figure.compare(causes, tests, ax)
        return axes[0] if len(axes) == 1 else axes

    # The groups, and the checks of their weights

    @property
    def groups_(self) -> list[Any]:
        """The groups' labels, sorted or in a categorical's order."""
        return list(self._results.groups.labels)

    @property
    def reference_(self) -> Any:
        """The label of the group that the others are set against."""
        return self.groups_[self._results.reference]

    @property
    def balance_(self) -> pd.DataFrame | None:
        """Standardised differences from the reference ``before`` and ``after`` weighting, by (group, covariate).

        Each is a difference in means over the root of the groups' mean unweighted variance. None without weighting.
        """
        balance = self._results.adjustment.balance
        return None if balance is None else balance.copy()

    @property
    def effective_sizes_(self) -> pd.Series:
        """For each group, the number of equally weighted subjects that would be as precise: (Σw)²/Σw²."""
        index = pd.Index(self.groups_, name="group")
        return pd.Series(self._results.adjustment.effective_sizes, index, name="effective size", copy=True)

    @property
    def propensities_(self) -> pd.DataFrame | None:
        """Each row's estimated chance of being in each group, indexed as `cause_probabilities_`. None if unadjusted."""
        propensities = self._results.adjustment.propensities
        if propensities is None:
            return None
        return pd.DataFrame(propensities, self._cohort.row_index, pd.Index(self.groups_, name="group"), copy=True)

    def plot_balance(self, ax: Axes | None = None, *, labels: Mapping[Any, str] | None = None, **kwargs: Any) -> Axes:
        """Draw `balance_`. Differences within 0.1 are usually taken as small.

        Parameters
        ----------
        ax : Axes, optional
        labels : dict, optional
            Names to print for columns, levels and groups, as in `regression_table`.
        **kwargs
            Styling for the marks, and ``figsize``.
        """
        results = self._results
        balance = self.balance_
        if balance is None or balance.empty:
            raise ValueError(
                "This fit has no weighted covariates to draw. Give a formula, and say adjustment='weighting' or "
                "'doubly-robust'."
            )

        # The table has a block of rows for each group but the reference.
        names = Labels(labels)
        group_names = results.groups.short_names(names)
        balance = balance.droplevel("group").rename(index=names.coefficient)
        size = len(balance) // len(results.others)
        parts = {
            group_names[group]: balance.iloc[place * size : (place + 1) * size]
            for place, group in enumerate(results.others)
        }
        ax = style.axes(ax, kwargs.pop("figsize", None))
        draw_balance(ax, parts, results.others, group_names[results.reference], names(results.groups.name), kwargs)
        return ax

    @property
    def censoring_model_(self) -> CensoringSummary | None:
        """The Cox model of ``censoring_formula``, with a `summary`; None without one."""
        follow_up = self._results.follow_up
        return follow_up.summary(self.alpha, self.small_sample) if follow_up else None

    def check_censoring(self) -> CensoringCheck:
        """Test whether censoring depends on each confounder within groups, and see how far the curves would move.

        The shifts are those of the weighted curves at the times of `summary`. Doubly robust curves move as far.

        Returns
        -------
        CensoringCheck
            A `StatisticalResult` with one `p_value`, a `summary` by term, the `shifts`, and a `remedy` for ``fit``.
        """
        return required(self._results.follow_up).check(refit_of(self._results))

    def _resampling_choices(self) -> Choices:
        options = self._results.adjustment.resampling_options | {"reference": self.reference_}
        if self._results.follow_up is not None:
            options |= self._results.follow_up.resampling_options(self.fit)
        return super()._resampling_choices().with_options(options)

    def _default_statistic(self) -> Callable[[Any], Any]:
        return group_tables.Estimates(self._results.usual_times)

    def _sensitivity_effects(self, z0: Any, times: ArrayLike | None) -> Effects:
        if z0 is not None:
            raise ValueError("The curves of groups have no profile. Leave out z0.")
        results = self._results
        chosen = results.usual_times[-1:] if times is None else results.read_times(times)
        causes = results.cohort.chosen_causes(None)
        incidence = group_tables.table(results, chosen, causes, kinds=()).loc[:, "estimate":]
        return Effects(group_tables.differences(results, chosen), incidence, "Cumulative incidence difference")
