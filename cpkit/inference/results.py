"""Tables of coefficients, and the results of tests."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult
from scipy import special

from cpkit.display.report import NOT_ESTIMABLE, Report
from cpkit.exceptions import listing, warn
from cpkit.numerics.arrays import Array, ratio
from cpkit.numerics.newton import dependent_columns


def checked_alpha(alpha: Any) -> float:
    if not isinstance(alpha, int | float | np.floating) or not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}.")
    return float(alpha)


def critical_value(alpha: float, degrees_of_freedom: Array | None = None) -> Array:
    """The two-sided normal quantile, or Student's where degrees of freedom are given."""
    if degrees_of_freedom is None:
        return special.ndtri(1 - alpha / 2)
    return special.stdtrit(np.minimum(degrees_of_freedom, 1e10), 1 - alpha / 2)


def confidence_level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def coefficient_table(
    index: pd.Index,
    estimates: Array,
    errors: Array,
    alpha: float,
    degrees_of_freedom: Array | None = None,
    diverging: Array | bool = False,
) -> pd.DataFrame:
    """Wald inference under lifelines' column names. The `diverging` have NaN for their limits and p-values."""
    usable = np.where(diverging, np.nan, errors)
    margin, level = critical_value(alpha, degrees_of_freedom) * usable, confidence_level(alpha)
    with np.errstate(all="ignore"):  # extreme coefficients give infinite ratios
        z = estimates / usable
        dof = None if degrees_of_freedom is None else np.minimum(degrees_of_freedom, 1e10)
        p = 2 * (special.ndtr(-abs(z)) if dof is None else special.stdtr(dof, -abs(z)))
        columns = {
            "coef": estimates,
            "exp(coef)": np.exp(estimates),
            "se(coef)": errors,
            f"coef lower {level}": estimates - margin,
            f"coef upper {level}": estimates + margin,
            f"exp(coef) lower {level}": np.exp(estimates - margin),
            f"exp(coef) upper {level}": np.exp(estimates + margin),
            "cmp to": np.zeros(len(z)),
            "z": z,
            "p": p,
            "-log2(p)": -np.log2(p),
        }
    return pd.DataFrame(np.column_stack(list(columns.values())), index=index, columns=list(columns))


def warn_not_estimable(terms: Iterable[Any], consequence: str) -> None:
    """Say that a result uses diverging coefficients, and what follows for it."""
    warn(f"The coefficient of {listing(terms)} diverges and is {NOT_ESTIMABLE}, so {consequence}.")


def untestable(test_name: str, diverging: Iterable[Any], **facts: Any) -> "Result":
    """The result of a test that would use the coefficients labelled `diverging`."""
    warn_not_estimable(diverging, f"the {test_name} has no p-value. Test the other terms, or merge levels")
    return Result(np.nan, np.nan, test_name=test_name, **facts)


def quadratic_form(estimates: Array, covariance: Array) -> float:
    """The chi-squared statistic of the hypothesis that every estimate is zero."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    correlation = ratio(covariance, np.outer(errors, errors))
    if dependent_columns(correlation).any():
        raise ValueError(
            "The test cannot be made, as its covariance matrix is singular: there are too few failures "
            "or clusters for so many terms. Test fewer terms."
        )
    return float(estimates / errors @ np.linalg.solve(correlation, estimates / errors))


def chi_squared_test(test_name: str, estimates: Array, covariance: Array, **facts: Any) -> "Result":
    """Test that every estimate is zero."""
    statistic, degrees = quadratic_form(estimates, covariance), len(estimates)
    facts = {"null_distribution": "chi squared", "degrees_of_freedom": degrees, **facts}
    return Result(float(special.chdtrc(degrees, statistic)), statistic, test_name=test_name, **facts)


class Result(StatisticalResult):
    """lifelines' `StatisticalResult`, with its rows in order and its names escaped in every style."""

    def __init__(
        self,
        p_value: Any,
        test_statistic: Any,
        name: Sequence[Any] | None = None,
        test_name: str | None = None,
        estimates: Mapping[str, float] | None = None,
        **facts: Any,
    ) -> None:
        super().__init__(
            p_value, test_statistic, name=None if name is None else list(name), test_name=test_name, **facts
        )
        self._facts = facts
        columns = {**(estimates or {}), "test_statistic": test_statistic, "p": p_value}
        self._columns = {name: np.atleast_1d(values) for name, values in columns.items()}
        self._index_names: list[str] | None = None

    @property
    def summary(self) -> pd.DataFrame:
        """The statistics and their p-values."""
        table = pd.DataFrame(self._columns, index=None if self.name is None else pd.Index(self.name))
        if self._index_names:
            table.index.names = self._index_names
        with np.errstate(divide="ignore"):
            return table.assign(**{"-log2(p)": 0.0 - np.log2(table["p"])})

    def print_summary(self, decimals: int = 2, style: str | None = None, **kwargs: Any) -> None:
        """Print the result as text, "html" or "latex", with `kwargs` added to its header."""
        self._report(decimals, kwargs).show(style)

    def to_ascii(self, decimals: int = 2, **kwargs: Any) -> str:
        return self._report(decimals, kwargs).text()

    def to_html(self, decimals: int = 2, **kwargs: Any) -> str:
        return self._report(decimals, kwargs).html()

    def to_latex(self, decimals: int = 2, **kwargs: Any) -> str:
        return self._report(decimals, kwargs).latex()

    def _report(self, decimals: int, more: dict[str, Any]) -> Report:
        facts = {name: f"{v:.6g}" if isinstance(v, float) else v for name, v in (self._facts | more).items()}
        return Report(f"<cpkit: {self.test_name}>", facts, self.summary, decimals)
