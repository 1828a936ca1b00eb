"""Cumulative incidence compared among groups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit.display.report import Report, title_of
from cpkit.exceptions import checked_options, each_warning_once, listing, one_of
from cpkit.fitting.cif_options import CifOptions
from cpkit.fitting.study import Study, options_among
from cpkit.fitting.too_few import question_size
from cpkit.inference.curve import Curve
from cpkit.inference.results import Result
from cpkit.inputs.covariates import require_causes
from cpkit.inputs.encoding import Formula
from cpkit.inputs.roles import Roles
from cpkit.inputs.sample import Sample
from cpkit.models.aalen_johansen.counts import read_kinds
from cpkit.models.groups import tables
from cpkit.models.groups.adjustment import METHODS, adjusted, unadjusted
from cpkit.models.groups.diagnostics import GroupDiagnostics
from cpkit.models.groups.equality import equality_test
from cpkit.models.groups.gray import choose_variance
from cpkit.models.groups.grouping import Grouping
from cpkit.models.groups.plots import GroupPlot
from cpkit.models.groups.record import KINDS, Comparison


class GroupIncidenceFitter(GroupDiagnostics, tag="group fitter"):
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

    @checked_options
    def __init__(
        self, alpha: float = 0.05, *, adjustment: str | None = None, label: str | None = None, small_sample: bool = True
    ) -> None:
        super().__init__(alpha, label, small_sample)
        self.adjustment = one_of("adjustment", adjustment, METHODS)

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
        eligible_col: Hashable = None,
        cause_offset: Mapping[Any, float] | None = None,
        entry_col: Hashable = None,
        weights_col: Hashable = None,
        weight_type: str | None = None,
        cluster_col: Hashable = None,
    ) -> Self:
        """Fit every group and cause.

        Parameters
        ----------
        df : DataFrame
            From pandas or polars. It is never changed.
        duration_col, event_col : column, optional
            By default, the column named time, duration or T, and that named event, status, cause
            or E. An event is 0 if censored, missing if the cause is unknown, and otherwise the cause.
        group_col : column
            From 2 to 100 groups.
        reference : label, optional
            The group that the others are set against; by default the first of `groups_`.
        formula : str, list or dict by cause, optional
        propensity_formula : str or list, optional
            The confounders in the Cox models, and in the model for the group. Neither names the group. Each is
            the other by default; with neither, the confounders are all the columns that have no other role.
        target : "all", "overlap" or a group's label
            The population that adjusted curves describe: everyone, those who could be in any group, or one group.
        cause_col : column, optional
            The causes, when `event_col` says only whether each row failed.
        censored, unknown : label or list, optional
            The labels for censoring, in place of 0, and those that also mean an unknown cause.
        candidates : dict, optional
            From a label to the causes that it stands for, as in ``{"not cancer": ["heart", "stroke"]}``.
        misclassification : DataFrame, optional
            True causes down and recorded ones across: known chances, or the counts of a validation study.
        auxiliary : column or list, optional
            For the cause model alone. They may be missing on rows that it never uses.
        cause_formula : str, optional
            Unadjusted, each group has its own cause model, by default time + log(time) + auxiliaries, and this
            may be a dict by group. Adjusted, there is one, whose default adds the groups as strata and the
            covariates of both formulas.
        eligible_col : column, optional
            Marks the failures whose cause could have been unknown, as in double sampling.
        cause_offset : dict, optional
            By cause, what to add to its log odds among unknown causes: missing not at random.
        entry_col : column, optional
            Delayed entry. Weights from a propensity model cannot allow for it, so adjust by regression.
        weights_col : column, optional
        weight_type : {"frequency", "sampling"}, optional
            By default, whole numbers are frequencies and other weights are sampling weights.
        cluster_col : column, optional
            The independent units, which may span the groups.

        Returns
        -------
        self
        """
        options = options_among(locals())
        if group_col is None:
            raise TypeError("group_col must name the column of groups. For one, use ImputedAalenJohansenFitter.")
        sample = Sample(df, Roles.among(options))
        require_causes(sample)
        if group_col in sample.roles.outcome_columns():
            raise ValueError(f"Column {group_col!r} is part of the outcome, so it cannot be the group_col.")
        groups = Grouping(sample, group_col, "Name a column of a few labels as group_col, or cut numbers into groups.")
        base = 0 if reference is None else groups.index(reference, "reference must be a group")
        if self.adjustment is None:
            stage, adjustment = unadjusted(sample, groups, options, self.alpha)
        else:
            stage, adjustment = adjusted(self.adjustment, sample, groups, base, options, self.alpha)
        if self.small_sample:
            question_size(sample, adjustment.terms)
        study, variance = Study(sample, stage, options), choose_variance(sample, None, self.small_sample)
        self._record = Comparison(study, groups, base, adjustment, variance, self.alpha, self.small_sample)
        return self

    def cif(self, group: Any, cause: Any = None, *, start_time: float | None = None) -> Curve:
        """One group's cumulative incidence of one cause. All the curves of a fit combine freely.

        Parameters
        ----------
        group : label
        cause : label
            May be left out if there is only one.
        start_time : float, optional
            Gives the risk of those with no failure of any cause by then, on the same time axis.
        """
        record = self._record.starting_at(start_time)
        return record.incidence(record.groups.index(group), record.one_cause(cause))

    def contrast(
        self, group: Any, cause: Any = None, kind: str = "difference", *, start_time: float | None = None
    ) -> Curve:
        """One group's incidence against the reference's.

        Parameters
        ----------
        group, cause, start_time
            As in `cif`.
        kind : {"difference", "ratio", "time-lost"}
            The last is the difference in mean time lost to the cause by each time: the area between the curves.
        """
        record = self._record.starting_at(start_time)
        if (code := record.groups.index(group)) == record.reference:
            others = listing(record.groups.labels[other] for other in record.others)
            raise ValueError(f"The group {group!r} is the reference. Name one of {others}, or fit with reference=.")
        return record.contrast(code, record.one_cause(cause), one_of("kind", kind, KINDS))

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
            As in `cif`. Failures are counted from then.

        Returns
        -------
        DataFrame
            Indexed by (cause, time, group). ``at risk`` includes those who leave at that time. ``events`` counts
            the failures so far that are known to be of the cause, and ``unknown`` any of unknown cause. No count is
            adjusted. The incidence has an ``estimate``, ``se``, ``lower`` and ``upper``. Then come ``difference``,
            ``ratio`` and ``time lost``, each with its limits, and NaN for the reference.
        """
        record = self._record.starting_at(start_time)
        return tables.table(record, record.read_times(times), record.some_causes(cause))

    @property
    def summary(self) -> pd.DataFrame:
        """The `table` at its default times."""
        return self.table()

    def test(
        self, cause: Any = None, *, start_time: float | None = None, n_draws: int = 1000, random_state: Any = 0
    ) -> Result:
        """Test that every group has the same incidence of a cause.

        Unadjusted, it is Gray's test. Adjusted, the statistic is the largest absolute difference between any
        group and the reference, within the span of that difference's band.

        Parameters
        ----------
        cause, start_time
            As in `cif`.
        n_draws, random_state
            For the adjusted test's multiplier draws.

        Returns
        -------
        lifelines.statistics.StatisticalResult
        """
        record = self._record.starting_at(start_time)
        return equality_test(record, record.one_cause(cause), n_draws, random_state)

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
        """Print the counts, the method, the tests, and the incidences with their differences.

        Parameters
        ----------
        decimals : int
        style : {"ascii", "html", "latex"}, optional
            By default HTML in a notebook, and text elsewhere.
        columns : list of str, optional
            Columns of `table`, to show in place of the usual ones.
        times, cause, start_time
            As in `table`.
        **kwargs
            More lines for the header.
        """
        record = self._record.starting_at(start_time)
        times, causes = record.read_times(times), record.some_causes(cause)
        with each_warning_once():
            numbers = tables.table(record, times, causes, KINDS[:1] if columns is None else KINDS)
            facts = tables.facts(record, causes) | kwargs
        shown = tables.as_text(record, numbers, decimals) if columns is None else numbers
        Report(title_of(self, self.label), facts, shown, decimals).select(columns).show(style)

    def plot_cif(
        self,
        cause: Any = None,
        *,
        start_time: float | None = None,
        stacked: bool = False,
        band: str | None = "equal-precision",
        ci_show: bool = True,
        at_risk_counts: Any = False,
        p_value: bool = False,
        show_censors: bool = False,
        censor_styles: Mapping[str, Any] | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Axes | list[Axes]:
        """Draw the groups' incidences, each in its own colour.

        Parameters
        ----------
        cause : label or list, optional
            By default, all. Several causes have a panel each, unless `ax` is one Axes.
        start_time : float, optional
            As in `cif`.
        stacked : bool
            Whether to pile the causes up, without bands, in a panel for each group.
        band : {"equal-precision", "hall-wellner", "pointwise", None}
            Outside the span of a band, the pointwise limits are shaded more lightly.
        ci_show : bool
            As in lifelines: False is ``band=None``.
        at_risk_counts : bool or list of str
            Whether to put the numbers at risk under the axes. A list chooses among the rows "at risk",
            "censored", "events", "other causes" and "unknown cause", which are counted as in `table`.
        p_value : bool
            Whether to add the result of `test` to the legend.
        show_censors : bool
            Whether to mark the times of censoring on the curves, with the styling `censor_styles`.
        ax : Axes or list of Axes, optional
        **kwargs
            Styling for the lines or, if `stacked`, the areas; and ``cmap`` or ``figsize``.

        Returns
        -------
        Axes, or a list of them for several panels
        """
        options, record = CifOptions.among(locals()), self._record.starting_at(start_time)
        causes, figure = record.some_causes(cause), GroupPlot(record, options, read_kinds(at_risk_counts, ["at risk"]))
        with each_warning_once():
            tests = {index: equality_test(record, index) for index in causes if p_value}
            axes = figure.stack(causes, ax) if stacked else figure.compare(causes, tests, ax)
        return axes[0] if len(axes) == 1 else axes
