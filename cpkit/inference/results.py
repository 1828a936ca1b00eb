"""Tables of coefficients, and the results of tests."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceWarning
from lifelines.statistics import StatisticalResult

from cpkit._storage import Stored
from cpkit.display.numbers import NOT_ESTIMABLE
from cpkit.display.report import Report
from cpkit.exceptions import listing, warn
from cpkit.numerics import student
from cpkit.numerics.arrays import Array, ratio
from cpkit.numerics.correction import Correction
from cpkit.numerics.newton import dependent_columns, inverse

CRITICAL_COLUMNS = ["crit lower", "crit upper"]


def checked_alpha(alpha: Any) -> float:
    if not isinstance(alpha, int | float | np.floating) or not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}.")
    return float(alpha)


def checked_small_sample(small_sample: Any) -> bool:
    if not isinstance(small_sample, bool | np.bool_):
        raise ValueError(f"small_sample must be True or False, not {small_sample!r}.")
    return bool(small_sample)


def confidence_level(alpha: float) -> str:
    """The confidence level as text, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"


def interval_columns(alpha: float, as_ratios: bool = False) -> list[str]:
    """The names in a `coefficient_table` of the coefficient, or else the ratio, and of its lower and upper limits."""
    name = "exp(coef)" if as_ratios else "coef"
    level = confidence_level(alpha)
    return [name, f"{name} lower {level}", f"{name} upper {level}"]


def coefficient_table(
    index: pd.Index,
    estimates: Array,
    errors: Array,
    alpha: float,
    correction: Correction,
    diverging: Array | bool = False,
    small_sample: bool = False,
) -> pd.DataFrame:
    """Wald inference under lifelines' column names. The `diverging` have NaN for their limits and p-values.

    With `small_sample`, three columns follow: the degrees of freedom of the limit that faces zero, and the
    `CRITICAL_COLUMNS`, which say how many standard errors each limit lies from the estimate.
    """
    usable = np.where(diverging, np.nan, errors)
    below, above = correction.margins(alpha, usable**2)
    p = 2 * correction.tail(estimates, usable**2)
    _, lower, upper = interval_columns(alpha)
    _, ratio_lower, ratio_upper = interval_columns(alpha, as_ratios=True)
    with np.errstate(all="ignore"):  # extreme coefficients give infinite ratios
        columns = {
            "coef": estimates,
            "exp(coef)": np.exp(estimates),
            "se(coef)": errors,
            lower: estimates - below,
            upper: estimates + above,
            ratio_lower: np.exp(estimates - below),
            ratio_upper: np.exp(estimates + above),
            "cmp to": np.zeros(len(p)),
            "z": estimates / usable,
            "p": p,
            "-log2(p)": -np.log2(p),
        }
        if small_sample:
            columns["df"] = np.where(np.isnan(usable), np.nan, correction.degrees_towards(estimates))
            columns |= zip(CRITICAL_COLUMNS, (below / usable, above / usable))
    return pd.DataFrame(np.column_stack(list(columns.values())), index=index, columns=list(columns))


def warn_if_diverging(cause: Any, names: Collection[str]) -> None:
    """Say, at the fit, that some coefficients of a cause have no finite estimate."""
    if len(names):
        warn(
            f"For cause {cause!r}, the coefficient of {listing(names)} does not converge, so it is not estimable, and "
            "has no interval or p-value. The cause may never, or always, occur at some of its values: merge levels, "
            "leave the term out for this cause with formula={cause: ...}, or fit a Cox or Fine–Gray model with "
            "penalizer='firth', which gives a finite ratio and limits.",
            ConvergenceWarning,
        )


def warn_not_estimable(terms: Iterable[Any], consequence: str) -> None:
    """Say that a result uses diverging coefficients, and what follows for it."""
    warn(f"The coefficient of {listing(terms)} diverges and is {NOT_ESTIMABLE}, so {consequence}.")


def untestable(test_name: str, diverging: Iterable[Any], **header: Any) -> "HypothesisTest":
    """The result of a test that would use the coefficients labelled `diverging`."""
    warn_not_estimable(diverging, f"the {test_name} has no p-value. Test the other terms, or merge levels")
    return HypothesisTest(np.nan, np.nan, test_name=test_name, **header)


def quadratic_form(estimates: Array, covariance: Array) -> float:
    """The chi-squared statistic of the hypothesis that every estimate is zero."""
    # Work with correlations, so that the check of rank does not depend on the estimates' units.
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    correlation = ratio(covariance, np.outer(errors, errors))
    if dependent_columns(correlation).any():
        raise ValueError(
            "The test cannot be made, as its covariance matrix is singular: there are too few failures "
            "or clusters for so many terms. Test fewer terms."
        )
    return float(estimates / errors @ np.linalg.solve(correlation, estimates / errors))


def floor_p_value(estimates: Array, covariance: Array, shortfall: Array) -> float:
    """The least p-value of a joint test: that of chi squared, under a covariance with its `shortfall` made good."""
    if not shortfall.any():
        return 0.0
    scales = np.sqrt(np.diag(covariance) + np.abs(np.diag(shortfall)))
    statistic = estimates / scales @ inverse((covariance + shortfall) / np.outer(scales, scales)) @ (estimates / scales)
    return float(student.hotelling_tail(statistic, len(estimates), np.inf))


def centred(statistic: Any, n_units: float) -> Any:
    """A score statistic on Wald's scale. Its sandwich holds the score itself, so it can never exceed `n_units`."""
    return statistic / np.maximum(1 - statistic / n_units, 1 / (1 + n_units))


def chi_squared_test(
    test_name: str,
    estimates: Array,
    covariance: Array,
    df: float | None = None,
    n_units: float = np.inf,
    least_p: float = 0.0,
    **header: Any,
) -> "HypothesisTest":
    """Test that every estimate is zero. `df` is from the small-sample rule, or None without it.

    Give `n_units` where the estimates are scores and the covariance their sandwich, so that the statistic is `centred`.
    `least_p` is any `floor_p_value`.
    """
    statistic = quadratic_form(estimates, covariance)
    size = len(estimates)
    p = float(student.hotelling_tail(centred(statistic, n_units), size, np.inf if df is None else df))
    reference = "chi squared" if df in (None, np.inf) else "Hotelling's T squared"
    if least_p > p:
        p = least_p
        reference = "chi squared, of a smaller statistic whose variance is model-based where subjects are few"
    header = {"null_distribution": reference, "degrees_of_freedom": size, **header}
    return HypothesisTest(p, statistic, test_name=test_name, df=df, **header, small_sample=df is not None)


class HypothesisTest(Stored, StatisticalResult, tag="hypothesis test"):
    """lifelines' `StatisticalResult`, with its rows in order and its names escaped in every style.

    Attributes
    ----------
    df : float, ndarray or None
        The degrees of freedom of the variance, by the small-sample rule: those of t, or of F's denominator.
    """

    df: Any = None

    def __init__(
        self,
        p_value: Any,
        test_statistic: Any,
        name: Sequence[Any] | None = None,
        test_name: str | None = None,
        estimates: Mapping[str, float] | None = None,
        df: Any = None,
        **header: Any,
    ) -> None:
        super().__init__(
            p_value, test_statistic, name=None if name is None else list(name), test_name=test_name, **header
        )
        self._header = header
        self.df = df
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
            table["-log2(p)"] = 0.0 - np.log2(table["p"])
        return table if self.df is None else table.assign(df=self.df)

    def noting(self, facts: Mapping[str, Any]) -> "HypothesisTest":
        """Add some entries to the header, and keep each as an attribute too. Returns the result itself."""
        self._header = {**self._header, **facts}
        for name, value in facts.items():
            setattr(self, name, value)
        return self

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
        entries = self._header | more
        header = {name: f"{value:.6g}" if isinstance(value, float) else value for name, value in entries.items()}
        return Report(f"<cpkit: {self.test_name}>", header, self.summary, decimals)
