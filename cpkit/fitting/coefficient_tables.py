"""A regression's coefficients as tables, a plot and tests."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit.core import NO_INFERENCE
from cpkit.display import style
from cpkit.display.forest import Entry, Key, Model, add_model, keyed
from cpkit.display.labels import Labels
from cpkit.display.report import Report, title_of
from cpkit.display.text_table import ordered_index
from cpkit.exceptions import checked_options, each_warning_once, listing, one_of, warn
from cpkit.fitting.contrasts import Contrasts
from cpkit.fitting.effect_plots import draw_effects, forest_entries, lines_along_covariate, lines_over_time
from cpkit.fitting.regression_results import RegressionResults
from cpkit.fitting.table_rows import INTERCEPT
from cpkit.inference.results import CRITICAL_COLUMNS, HypothesisTest, confidence_level, interval_columns
from cpkit.inputs.values import plain_label
from cpkit.numerics import student

RULES = {True: "t and F on effective degrees of freedom (df)", False: "no correction"}
_NOTICEABLE = 0.01  # a limit that departs from Student's by less than this part of its margin is not pointed out


class CoefficientTables:
    """The tables, plots and tests of the coefficients in `RegressionResults`, for a fitter or a pool of fits."""

    alpha: float
    label: str | None
    ratio_name: str | None
    coefficient_name = "coefficient"

    _results: RegressionResults[Any]

    @property
    def params_(self) -> pd.Series:
        """The coefficients, indexed by (cause, covariate)."""
        coefficients = self._results.coefficients
        return pd.Series(coefficients.estimates, coefficients.index, name="coef", copy=True)

    @property
    def standard_errors_(self) -> pd.Series:
        """The standard errors of the coefficients."""
        coefficients = self._results.coefficients
        return pd.Series(coefficients.errors, coefficients.index, name="se")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """The covariance of the coefficients, joint across causes."""
        coefficients = self._results.coefficients
        return pd.DataFrame(coefficients.covariance, coefficients.index, coefficients.index, copy=True)

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        """The Wald intervals of the coefficients."""
        level = confidence_level(self.alpha)
        _, *limits = interval_columns(self.alpha)
        return self.summary[limits].set_axis([f"{level} lower-bound", f"{level} upper-bound"], axis=1)

    @property
    def summary(self) -> pd.DataFrame:
        """Coefficients, ratios, intervals and p-values, under lifelines' column names.

        With ``small_sample=True`` three columns follow. "crit lower" and "crit upper" say how many standard errors
        each limit lies from the coefficient, and "df" gives the degrees of freedom of the limit that faces zero. Both
        limits are usually Student's on df. With few events they differ from each other, and with few subjects they may
        be the model-based ones, which are further out. The p-value always agrees with the limits.

        A coefficient that diverges is not estimable: its limits and p-value are NaN, as are those of its tests.
        Under a numeric ``penalizer`` every standard error, limit and p-value is NaN.
        """
        return self._results.coefficients.table(self.alpha)

    @checked_options
    def print_summary(
        self, decimals: int = 2, style: str | None = None, columns: Sequence[str] | None = None, **kwargs: Any
    ) -> None:
        """Print the counts, the method and the `summary`.

        Parameters
        ----------
        decimals : int
        style : {"ascii", "html", "latex"}, optional
            By default HTML in a notebook, and text elsewhere.
        columns : list of str, optional
            The columns of `summary` to show; by default, the ratios and p-values, and then the coefficients.
        **kwargs
            More lines for the header.
        """
        self._printable(decimals, kwargs).select(columns).show(style)

    def _printable(self, decimals: int, more: Mapping[str, Any]) -> Report:
        coefficients = self._results.coefficients
        header = {**self._results.cohort.header, "standard errors": "sandwich", **coefficients.header}
        if not coefficients.has_intervals:
            del header["standard errors"]
            return Report(
                self._title, {**header, "note": NO_INFERENCE, **more}, self.summary[["coef", "exp(coef)"]], decimals
            )
        header |= {"small sample": RULES[coefficients.small_sample], **more}

        # Choose the default columns of the summary.
        table = self.summary
        coefficient, *limits = interval_columns(self.alpha)
        if self.ratio_name:
            shown = [*interval_columns(self.alpha, as_ratios=True), "p", coefficient, "se(coef)", *limits, "z"]
        else:
            shown = [coefficient, "se(coef)", *limits, "z", "p"]

        # The critical values are shown where the degrees of freedom do not tell them.
        if coefficients.small_sample:
            shown.append("df")
            by_student = student.quantile(1 - self.alpha / 2, table[["df"]].to_numpy())
            if (np.abs(table[CRITICAL_COLUMNS].to_numpy() / by_student - 1) > _NOTICEABLE).any():
                shown += CRITICAL_COLUMNS
                header["crit"] = "standard errors from coef to each limit"
        return Report(self._title, header, table, decimals, shown)

    def _repr_html_(self) -> str | None:
        return self._printable(2, {}).html() if hasattr(self, "_results") else None

    def plot(
        self,
        columns: Any = None,
        hazard_ratios: bool = False,
        ax: Axes | None = None,
        *,
        cause: Any = None,
        labels: Mapping[Any, str] | None = None,
        counts: bool | None = None,
        **errorbar_kwargs: Any,
    ) -> Axes:
        """Draw a forest plot: the rows of `regression_table`, in a block for each cause.

        A second model on the same axes is drawn beside the first. A spline has only its p-value: see `plot_effect`.

        Parameters
        ----------
        columns : optional
            Covariates, causes or (cause, covariate) pairs; by default all but an intercept.
        hazard_ratios : bool
            Whether to draw ``exp(coef)``, on a log axis.
        ax : Axes, optional
        cause : label or list, optional
            By default, all.
        labels : dict, optional
            Names to print, as in `regression_table`.
        counts : bool, optional
            Whether to show that table's counts. By default they are shown unless the figure is too narrow. A column
            of 0 and 1 has one row, which counts those with 1.
        **errorbar_kwargs
            Styling, a ``label`` for the legend, or ``figsize``.
        """
        results = self._results
        chosen = None if columns is None else results.positions(columns, cause)
        causes = results.chosen_causes(cause)
        rows = forest_entries(results, causes, chosen, Labels(labels), self.alpha, as_ratios=hazard_ratios)
        return draw_forest(ax, keyed(rows), self, hazard_ratios, counts, errorbar_kwargs)

    @checked_options
    def contrast(
        self, profiles: Any, reference: Any, cause: Any = None, *, time: ArrayLike | None = None
    ) -> pd.DataFrame:
        """The ratio of each profile of covariates to a reference, through any interactions and splines.

        A column that only one side gives is the same on both, so a treatment's ratio in each subgroup needs the
        subgroups only once. One that neither gives has its median or commonest level, with a warning if that matters.

        Parameters
        ----------
        profiles : dict, Series or DataFrame
            Values of the raw columns.
        reference : dict, Series or DataFrame
            One row, or one for each profile, in the same stratum as it.
        cause : label or list, optional
            By default all, under a level for the cause if there are several.
        time : number or array_like, optional
            When the ratio is wanted, if ``time_interactions`` make it change. With a list of times, the result is
            indexed by (row, time), and its intervals are pointwise.

        Returns
        -------
        DataFrame
            With the index of `profiles`: the ``estimate``, its ``se``, ``lower`` and ``upper`` limits that are
            made on the log scale, and ``p``. A model of differences gives differences.

        Examples
        --------
        Men against women, at two ages:

        >>> import cpkit
        >>> model = cpkit.MissingCauseCoxFitter().fit(cpkit.datasets.load_flchain(), formula="age * sex")
        >>> model.contrast({"sex": "M", "age": [60, 80]}, {"sex": "F"}, cause=1).iloc[:, :4].round(2)
           estimate    se  lower  upper
        0      2.36  0.34   1.78   3.12
        1      1.40  0.12   1.18   1.66
        """
        contrasts = Contrasts.read(self._results, profiles, reference, time)
        return contrasts.tables(cause, self.alpha, as_ratios=bool(self.ratio_name))

    def plot_effect(
        self,
        covariate: Hashable,
        reference: Any = None,
        cause: Any = None,
        *,
        over: str | None = None,
        values: Any = None,
        at: Any = None,
        time: ArrayLike | None = None,
        labels: Mapping[Any, str] | None = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw the `contrast` along one covariate, as for a spline, or over time, with pointwise intervals.

        Parameters
        ----------
        covariate : column
        reference : value, optional
            The value to compare with; by default, the median (rounded, over time) or a category's reference level.
        cause : label or list, optional
            By default, all.
        over : {None, "time"}
            "time" draws how the effect changes under ``time_interactions``. The covariate may then be a category.
        values : array_like, optional
            The values to draw, or the two ends of their range; by default, the range of the data. Over time, each
            value has a curve: by default every other level of a category, or a number's reference plus 1.
        at : dict or DataFrame, optional
            Values of the columns that interact with it, with a curve for each row. By default they are medians and
            commonest levels, which the legend names.
        time : number or array_like, optional
            When the effect is wanted, if ``time_interactions`` make it change, with a curve for each time. Over time,
            the times to draw or the two ends of their range; by default, from the cause's first failure to its last,
            while both levels of a category are still followed.
        labels : dict, optional
            Names to print for columns and causes.
        ax : Axes, optional
        **kwargs
            Styling for the lines, or ``figsize``.

        Examples
        --------
        >>> import cpkit
        >>> model = cpkit.MissingCauseCoxFitter().fit(cpkit.datasets.load_mgus2(), time_interactions={"sex": "t"})
        >>> ax = model.plot_effect("sex", cause=2, over="time")
        """
        results = self._results
        names = Labels(labels)
        find_lines = lines_over_time if one_of("over", over, (None, "time")) else lines_along_covariate
        with each_warning_once():
            lines = find_lines(results, results.chosen_causes(cause), covariate, reference, values, at, time)

        # The axis names the reference. Over time, a number comes with its column's name.
        reference = plain_label(lines[0].contrasts.references[covariate].iloc[0])
        if not over:
            against = f"{float(reference):g}"
        elif isinstance(reference, str):
            against = names.level(covariate, reference)
        else:
            against = names.profile({covariate: reference})

        ax = style.axes(ax, kwargs.pop("figsize", None))
        draw_effects(
            ax,
            lines,
            across=names.time(results.cohort.time_label) if over else names(covariate),
            against=against,
            labels=names,
            alpha=self.alpha,
            quantity=self.ratio_name or self.coefficient_name,
            as_ratios=bool(self.ratio_name),
            styling={"label": self.label} | kwargs,
        )
        return ax

    @checked_options
    def term_tests(self, cause: Any = None) -> pd.DataFrame:
        """One Wald test for each term of the formula, such as all the levels of a category or a whole spline.

        A term that is also part of an interaction is tested where the others are 0, or at their reference levels.

        Parameters
        ----------
        cause : label or list, optional
            By default, all.

        Returns
        -------
        DataFrame
            Indexed by (cause, term): the chi-squared ``test_statistic``, the number of ``coefficients``, ``p``,
            and with ``small_sample=True`` the ``df`` of the variance.
        """
        results = self._results
        results.coefficients.require_intervals("test of a term")
        terms = {
            (results.cohort.causes[index], term.text): [results.places(index)[name] for name in term.names]
            for index in results.chosen_causes(cause)
            for term in results.terms(index)
            if term.text != INTERCEPT
        }
        if not terms:
            raise ValueError("The model has no covariates to test.")
        tests = [results.coefficients.test_of(places) for places in terms.values()]
        table = pd.DataFrame(tests, ordered_index(list(terms), ["cause", "term"]), ["test_statistic", "p", "df"])
        table.insert(1, "coefficients", [len(places) for places in terms.values()])
        untested = table.index[table["p"].isna()]
        if len(untested):
            warn(
                f"The term {listing(untested)} has no test, as a coefficient is not estimable, or there are too few "
                "failures or clusters for so many. Merge levels, or use fewer knots."
            )
        return table if results.coefficients.small_sample else table.drop(columns="df")

    @checked_options
    def wald_test(
        self, terms: Any, *, cause: Any = None, null: ArrayLike = 0, alternative: str = "two-sided"
    ) -> HypothesisTest:
        """Test that some coefficients equal `null`, jointly.

        Parameters
        ----------
        terms : (cause, covariate), covariate, cause, or a list of these
            A covariate alone stands for its coefficients in every cause, and a category for all its levels.
        cause : label or list, optional
            Keeps the test to these causes.
        null : float or array_like
            On the scale of the coefficients. For non-inferiority, the logarithm of the margin.
        alternative : {"two-sided", "greater", "less"}
            One-sided tests take one coefficient, and report z in place of chi squared.

        Returns
        -------
        lifelines.statistics.StatisticalResult
        """
        results = self._results
        test = results.coefficients.wald_test(results.positions(terms, cause), null, alternative)
        return test.noting(results.cohort.weight_header)

    @checked_options
    def equal_effects_test(self, covariate: Any) -> HypothesisTest:
        """Test that a covariate, or each of a list, has the same coefficient in every cause that has it.

        Returns
        -------
        lifelines.statistics.StatisticalResult
        """
        results = self._results
        test = results.coefficients.equal_effects_test(results.positions(covariate), covariate)
        return test.noting(results.cohort.weight_header)

    @property
    def _title(self) -> str:
        return title_of(self, self.label)


def draw_forest(
    ax: Axes | None,
    entries: Mapping[Key, Entry],
    fit: CoefficientTables,
    as_ratios: bool,
    counts: bool | None,
    styling: dict[str, Any],
) -> Axes:
    """Draw some entries of a forest plot, as the effects of a `fit`. The `styling` may hold a ``figsize``."""
    if as_ratios and fit.ratio_name is None:
        raise ValueError("These coefficients are not the logarithms of ratios. Leave out hazard_ratios.")
    if not entries:
        raise ValueError("The model has no covariates to draw. Use plot_cif for its curves.")
    if not fit.ratio_name:
        quantity = fit.coefficient_name
    elif as_ratios:
        quantity = fit.ratio_name
    else:
        quantity = f"log {fit.ratio_name}"

    name = str(styling.get("label") or fit.label or quantity)
    figsize = styling.pop("figsize", None)
    ax = style.axes(ax, figsize)
    level = confidence_level(fit.alpha) if fit._results.coefficients.has_intervals else None
    add_model(ax, Model(entries, name, quantity, level, as_ratios, styling, counts), keep_size=figsize is not None)
    return ax
