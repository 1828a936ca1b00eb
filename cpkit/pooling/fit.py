"""A regression pooled over imputed data sets."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.display.report import title_of
from cpkit.exceptions import checked_options, each_warning_once, warn
from cpkit.fitting import EstimatingFitter
from cpkit.fitting.coefficient_tables import CoefficientTables
from cpkit.fitting.risk_model import RiskModel, pooled_model, pooled_risks
from cpkit.inference.curve import Curve
from cpkit.inference.results import warn_not_estimable
from cpkit.inputs.covariates import Covariates
from cpkit.pooling.coefficients import PooledCoefficients
from cpkit.pooling.curve import PooledCurve
from cpkit.pooling.matching import require_matching_curves, require_matching_fits

_REPEATED = (
    "The same fit is given more than once, so the standard errors leave out some or all of the imputations' variation. "
    "fit returns the fitter itself: make a new fitter for each data set."
)
_ALL_ALIKE = (
    "Every {} is the same, so the standard errors allow nothing for imputed values. If any were missing, they must be "
    "random draws that differ between the data sets, as with sample_posterior=True and a seed for each."
)


class PooledFit(CoefficientTables, Stored, tag="pooled fit"):
    """One regression, fitted to each imputed data set and pooled by Rubin's rules. `cpkit.pool` makes it.

    It has a fitter's tables, plot and tests of coefficients, its curves at given times, and its predictions.

    Attributes
    ----------
    fits : list
        The fits, for the checks that are made on each, such as `check_assumptions`.
    """

    def __init__(self, fits: Sequence[EstimatingFitter]) -> None:
        self.fits = [copy.copy(fit) for fit in fits]  # so that fitting one again changes nothing here
        self.alpha = fits[0].alpha
        self.label = fits[0].label
        self.ratio_name = fits[0].ratio_name
        self.coefficient_name = fits[0].coefficient_name
        self._coefficients = PooledCoefficients.of([fit._results.coefficients for fit in fits])
        covariates = _with_mean_counts([fit._results.covariates for fit in fits])
        self._results = replace(fits[0]._results, covariates=covariates, coefficients=self._coefficients, model=None)

    @property
    def causes_(self) -> list[Any]:
        """The labels of all the causes, modelled or not."""
        return self._results.cohort.causes

    @property
    def missing_information_(self) -> pd.Series:
        """The part of each coefficient's variance that is due to the imputed values, from 0 to 1."""
        parts = np.where(self._coefficients.diverging, np.nan, self._coefficients.missing_information)
        return pd.Series(parts, self._coefficients.index, name="missing information")

    @checked_options
    def cif(self, z0: Any = None, cause: Any = None, *, start_time: float | None = None) -> PooledCurve:
        """The cumulative incidence of one cause, pooled on the log(−log) scale.

        Parameters
        ----------
        z0 : dict, Series or one-row DataFrame, optional
            Values of the raw columns; by default, the medians and commonest levels of the first data set.
        cause : label, optional
            The cause whose incidence is wanted.
        start_time : float, optional
            If given, the curve describes the subjects with no failure by then.
        """
        return self._curve("cif", z0, cause, start_time)

    @checked_options
    def cumulative_hazard(self, z0: Any = None, cause: Any = None, *, start_time: float | None = None) -> PooledCurve:
        """The cumulative hazard of one cause, pooled on the log scale.

        Parameters
        ----------
        z0 : dict, Series or one-row DataFrame, optional
            Values of the raw columns; by default, the medians and commonest levels of the first data set.
        cause : label, optional
            The cause whose hazard is wanted.
        start_time : float, optional
            If given, the curve describes the subjects with no failure by then.
        """
        return self._curve("cumulative_hazard", z0, cause, start_time)

    @checked_options
    def predict_cumulative_incidence(
        self, X: Any, times: ArrayLike | None = None, *, cause: Any = None, start_time: float | None = None
    ) -> pd.DataFrame:
        """Each row's probability of having failed of a cause, pooled as in `cif`.

        Parameters
        ----------
        X : DataFrame, dict or Series
            With no missing values.
        times : array_like, optional
            By default, those of the first fit.
        cause : label, optional
        start_time : float, optional
            Gives the risks of those with no failure of any cause by then.

        Returns
        -------
        DataFrame
            Times down and the rows of `X` across, under a level for the cause if none is named.
        """
        later = {} if start_time is None else {"start_time": start_time}
        first, *others = self._methods("predict_cumulative_incidence", "risks")
        with each_warning_once():
            table = first(X, times, cause=cause, **later)
            risks = [table, *(predict(X, table.index, cause=cause, **later) for predict in others)]
        return pd.DataFrame(pooled_risks([each.to_numpy() for each in risks]), table.index, table.columns)

    @checked_options
    def export(self, times: ArrayLike) -> RiskModel:
        """A model of the pooled risks at some times, which holds each fit's equation and no subject's data.

        Parameters
        ----------
        times : number or array_like
        """
        with each_warning_once():
            return pooled_model([export(times) for export in self._methods("export", "risks")])

    def __repr__(self) -> str:
        return f"<{self._title}>"

    @property
    def _title(self) -> str:
        return f"{title_of(self.fits[0], self.label)}, pooled over {len(self.fits)} imputed data sets"

    def _curve(self, method: str, z0: Any, cause: Any, start_time: float | None) -> PooledCurve:
        """Call the method of this name on every fit, for one profile, and pool the curves."""
        profile = self._results.covariates.typical() if z0 is None else z0
        with each_warning_once():
            return PooledCurve(
                [curve(profile, cause, start_time=start_time) for curve in self._methods(method, "curves")]
            )

    def _methods(self, name: str, results: str) -> list[Callable[..., Any]]:
        """Every fit's method of this name, which gives some kind of `results`."""
        if not hasattr(type(self.fits[0]), name):
            raise ValueError(f"{type(self.fits[0]).__name__} has no {results}, so only its coefficients are pooled.")
        return [getattr(fit, name) for fit in self.fits]


def pool(fits: Iterable[EstimatingFitter] | Iterable[Curve]) -> Any:
    """Combine one model's fits to several imputed data sets, by Rubin's rules.

    The imputations must be random draws, from a model that holds the outcome as well as every covariate.
    Unknown causes need no imputing: leave them unknown, and each fit shares them out.

    Parameters
    ----------
    fits : list of fitted regressions, or of Curve
        Two or more, with the same settings and terms. Curves may be of any kind, such as differences,
        adjusted curves, or the contrasts of `GroupIncidenceFitter`, but must be of one profile, adjustment and target.

    Returns
    -------
    PooledFit or PooledCurve
        The first has `summary`, `print_summary`, `plot`, `wald_test`, `equal_effects_test`, `cif`,
        `predict_cumulative_incidence` and `export`.

    Examples
    --------
    A marker is missing for some rows. Here it is unrelated to all else, so that it can be drawn on its own.

    >>> import cpkit
    >>> import numpy as np
    >>> df, rng = cpkit.datasets.load_mgus2(), np.random.default_rng(0)
    >>> df["marker"] = np.where(df.index % 4, rng.normal(size=len(df)), np.nan)
    >>> imputed = [df.assign(marker=df.marker.where(df.marker.notna(), rng.normal(size=len(df)))) for _ in range(10)]
    >>> pooled = cpkit.pool([cpkit.MissingCauseCoxFitter().fit(each) for each in imputed])
    >>> pooled.summary.loc[(2, "age"), ["coef", "se(coef)"]].round(3).tolist()
    [0.065, 0.004]
    >>> pooled.cif({"age": 72, "sex": "M", "mspike": 1.2, "marker": 0}, cause=2).at(120).round(2)
           estimate    se  lower  upper
    time
    120.0       0.6  0.02   0.57   0.64
    """
    if not isinstance(fits, Iterable) or isinstance(fits, str | pd.DataFrame):
        raise TypeError(f"pool takes a list of fits, one for each imputed data set, not one {type(fits).__name__}.")
    given: list[Any] = list(fits.values() if isinstance(fits, Mapping) else fits)
    if len(given) < 2:
        raise ValueError(f"pool needs fits to at least two imputed data sets, and was given {len(given)}.")
    if all(isinstance(each, Curve) for each in given):
        require_matching_curves(given)
        _warn_if_curves_repeat(given)
        return PooledCurve(given)
    if others := [each for each in given if not isinstance(each, EstimatingFitter)]:
        raise TypeError(
            f"pool takes fitted regressions, or else curves, but was given a {type(others[0]).__name__}. "
            "For other fitters, pool their curves, as in cpkit.pool([fit.cif(...) for fit in fits])."
        )
    require_matching_fits(given)
    pooled = PooledFit(given)
    _warn_if_unsound(given, pooled._coefficients)
    return pooled


def _with_mean_counts(fitted: list[Covariates]) -> Covariates:
    """The first data set's covariates, with each level's counts averaged over all."""
    # Copy each design once, so that causes which shared one still do.
    covariates = copy.copy(fitted[0])
    copies = {design: copy.copy(design) for design in covariates.designs.values()}
    covariates.designs = {cause: copies[design] for cause, design in covariates.designs.items()}

    for cause, design in covariates.designs.items():
        if design.tally:
            tallies = [each.designs[cause].tally or {} for each in fitted]
            shared = [name for name in design.tally if all(name in tally for tally in tallies)]
            design.tally = {name: np.mean([tally[name] for tally in tallies], axis=0) for name in shared}
    return covariates


def _warn_if_unsound(fits: list[EstimatingFitter], coefficients: PooledCoefficients) -> None:
    """Warn if the fits do not differ as imputations should, or if a coefficient diverges in any of them."""
    first = coefficients.parts[0].estimates
    if len({id(fit._results) for fit in fits}) < len(fits):
        warn(_REPEATED)
    elif coefficients.terms and all(np.array_equal(part.estimates, first) for part in coefficients.parts):
        warn(_ALL_ALIKE.format("fit"))
    if diverging := coefficients.diverging_among(range(len(coefficients.terms))):
        warn_not_estimable(diverging, "even if that is so in only one data set, it has no pooled interval or p-value")


def _warn_if_curves_repeat(curves: list[Curve]) -> None:
    """Warn if the curves do not differ as imputations should."""
    times = curves[0].timeline
    alike: dict[bytes, list[Curve]] = {}
    for curve in curves:
        alike.setdefault(curve._estimate_at(times).tobytes(), []).append(curve)

    # Two data sets can be imputed alike by chance, so equal curves are a repeat only if they come from one fit.
    pairs = (pair for group in alike.values() for pair in combinations(group, 2))
    if any(_are_of_one_fit(first, second) for first, second in pairs):
        warn(_REPEATED)
    elif len(alike) == 1:
        warn(_ALL_ALIKE.format("curve"))


def _are_of_one_fit(first: Curve, second: Curve) -> bool:
    end = first.timeline[-1:]
    try:
        first.influence_at(end).relative_to(second.influence_at(end), samples=None)
    except ValueError:
        return False
    return True
