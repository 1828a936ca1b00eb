"""A regression's coefficients as tables, a plot and tests."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit.display import style
from cpkit.display.coefficients import draw_coefficients
from cpkit.display.report import Report
from cpkit.exceptions import checked_options
from cpkit.fitting.regression import Regression
from cpkit.inference.results import Result, confidence_level

RULES = {True: "t and F on effective degrees of freedom (df)", False: "no correction"}


class CoefficientTables:
    """All that is read from the coefficients of a `Regression` record: a fitter's, or that of a pool of fits."""

    alpha: float
    label: str | None
    ratio_name: str | None

    _record: Regression[Any]

    @property
    def params_(self) -> pd.Series:
        """The coefficients, indexed by (cause, covariate)."""
        coefficients = self._record.coefficients
        return pd.Series(coefficients.estimates, coefficients.index, name="coef", copy=True)

    @property
    def standard_errors_(self) -> pd.Series:
        """The standard errors of the coefficients."""
        coefficients = self._record.coefficients
        return pd.Series(coefficients.errors, coefficients.index, name="se")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """The covariance of the coefficients, joint across causes."""
        coefficients = self._record.coefficients
        return pd.DataFrame(coefficients.covariance, coefficients.index, coefficients.index, copy=True)

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        """The Wald intervals of the coefficients."""
        level = confidence_level(self.alpha)
        return self.summary.iloc[:, 3:5].set_axis([f"{level} lower-bound", f"{level} upper-bound"], axis=1)

    @property
    def summary(self) -> pd.DataFrame:
        """Coefficients, ratios, intervals and p-values, under lifelines' column names.

        With ``small_sample=True``, z is referred to Student's t on the degrees of freedom in the last column, df.

        A coefficient that diverges is not estimable: its limits and p-value are NaN, as are those of its tests.
        """
        return self._record.coefficients.table(self.alpha)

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
            The columns of `summary` to show.
        **kwargs
            More lines for the header.
        """
        self._printable(decimals, kwargs).select(columns).show(style)

    def _printable(self, decimals: int, more: Mapping[str, Any]) -> Report:
        coefficients = self._record.coefficients
        facts = {**self._record.study.facts, "standard errors": "sandwich", **coefficients.facts}
        facts |= {"small sample": RULES[coefficients.small_sample], **more}
        shown = [name for name in self.summary if self.ratio_name or not name.startswith("exp")]
        return Report(self._title, facts, self.summary[shown], decimals)

    def _repr_html_(self) -> str | None:
        return self._printable(2, {}).html() if hasattr(self, "_record") else None

    def plot(
        self, columns: Any = None, hazard_ratios: bool = False, ax: Axes | None = None, **errorbar_kwargs: Any
    ) -> Axes:
        """Draw the coefficients with their intervals.

        Parameters
        ----------
        columns : optional
            Covariates, causes or (cause, covariate) pairs; by default all.
        hazard_ratios : bool
            Whether to draw ``exp(coef)``.
        ax : Axes, optional
        **errorbar_kwargs
            Styling.
        """
        table = self.summary.iloc[slice(None) if columns is None else self._record.positions(columns), [0, 3, 4]]
        if hazard_ratios and self.ratio_name is None:
            raise ValueError("These coefficients are not the logarithms of ratios. Leave out hazard_ratios.")
        if table.empty:
            raise ValueError("The model has no covariates to draw. Use plot_cif for its curves.")
        ax = style.axes(ax, errorbar_kwargs.pop("figsize", (6.4, max(3, 1 + 0.25 * len(table)))))
        quantity = "coefficient" if self.ratio_name is None else f"{'log ' * (not hazard_ratios)}{self.ratio_name}"
        label = f"{quantity[0].upper()}{quantity[1:]} ({confidence_level(self.alpha)} interval)"
        draw_coefficients(ax, table, label, hazard_ratios, errorbar_kwargs)
        return ax

    @checked_options
    def wald_test(self, terms: Any, *, null: ArrayLike = 0, alternative: str = "two-sided") -> Result:
        """Test that some coefficients equal `null`, jointly.

        Parameters
        ----------
        terms : (cause, covariate), covariate, cause, or a list of these
            A covariate alone stands for its coefficients in every cause, and a category for all its levels.
        null : float or array_like
            On the scale of the coefficients. For non-inferiority, the logarithm of the margin.
        alternative : {"two-sided", "greater", "less"}
            One-sided tests take one coefficient, and report z in place of chi squared.

        Returns
        -------
        lifelines.statistics.StatisticalResult
        """
        return self._record.coefficients.wald_test(self._record.positions(terms), null, alternative)

    @checked_options
    def equal_effects_test(self, covariate: Any) -> Result:
        """Test that a covariate, or each of a list, has the same coefficient in every cause that has it.

        Returns
        -------
        lifelines.statistics.StatisticalResult
        """
        return self._record.coefficients.equal_effects_test(self._record.positions(covariate), covariate)

    @property
    def _title(self) -> str:
        return f"cpkit.{type(self).__name__}" + (f": {self.label}" if self.label else "")
