"""A regression's coefficients: their tables, summary, plot and Wald tests."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy import special

from cpkit.core import InfluenceFunction
from cpkit.core.arrays import Array
from cpkit.exceptions import checked_options, listing, one_of, suggestion
from cpkit.fitters.base import CompetingRisksFitter
from cpkit.inputs.covariates import Covariates
from cpkit.inputs.frames import as_names
from cpkit.inputs.sample import Sample
from cpkit.plotting import style
from cpkit.plotting.coefficients import draw_coefficients
from cpkit.reporting import Report
from cpkit.results import Result, chi_squared_test, coefficient_table, confidence_level, quadratic_form


class CoefficientsMixin(CompetingRisksFitter):
    """Everything that follows from the estimates and their joint covariance.

    Attributes
    ----------
    influence_ : InfluenceFunction
        That of the coefficients, in the order of `params_`.
    """

    _RATIO = "hazard ratio"

    _covariates: Covariates

    def _remember_coefficients(
        self,
        sample: Sample,
        terms: list[tuple[int, str]],
        estimates: Array,
        influence: InfluenceFunction,
        facts: Mapping[str, Any],
        covariance: Array | None = None,
        degrees_of_freedom: Array | None = None,
    ) -> None:
        """Keep the results, on the user's scale.

        `terms` are (index of the cause, name), and `facts` go in the summary's header. A `covariance`
        replaces the sandwich, and `facts` should then say so under "standard errors".
        """
        self._terms, self._estimates, self.influence_ = terms, estimates, influence
        self._covariance = influence.covariance() if covariance is None else covariance
        self._degrees_of_freedom = degrees_of_freedom
        header = {
            option.replace("_", " "): listing(as_names(getattr(sample.roles, option)))
            for option, _ in sample.roles.named()
        }
        if sample.in_days:
            header["time unit"] = "days"
        if sample.roles.weights_col is not None:
            header["weight type"] = "frequency" if sample.frequencies else "sampling"
        counts = [f"{count:.10g}" for count in self._counts]
        header |= {"number of observations": f"{self._counts.sum():.10g}", "censored": counts[0]}
        header |= {f"failures of cause {cause}": count for cause, count in zip(self.causes_, counts[2:])}
        header |= {"failures of unknown cause": counts[1], "method": self._first_stage.method}
        for name, fit in (("cause", self.cause_model_), ("missingness", self.missingness_model_)):
            if fit is not None:
                names = fit._design.names[1:] or ["1"]
                header[f"{name} model"] = " + ".join(names[:12]) + (f" + {len(names) - 12} more" * (len(names) > 12))
        if offsets := self._fit_options.get("cause_offset"):
            header["cause offset"] = str(dict(offsets))
        if sample.clusters is not None:
            header["number of clusters"] = f"{sample.clusters.max() + 1}"
        self._header = header | {"standard errors": "sandwich"} | dict(facts)

    @property
    def missingness_model_(self) -> Any:
        """The model for whether a cause is known, with a `summary`; None where none was needed."""
        return self._first_stage.missingness_fit

    @property
    def params_(self) -> pd.Series:
        """The coefficients, indexed by (cause, covariate)."""
        return pd.Series(self._estimates, self._index(), name="coef", copy=True)

    @property
    def standard_errors_(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(self._errors(), self._index(), name="se")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """Their covariance, joint across causes."""
        return pd.DataFrame(self._covariance, self._index(), self._index(), copy=True)

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        """Their Wald intervals."""
        level = confidence_level(self.alpha)
        return self.summary.iloc[:, 3:5].set_axis([f"{level} lower-bound", f"{level} upper-bound"], axis=1)

    @property
    def summary(self) -> pd.DataFrame:
        """Coefficients, ratios, intervals and p-values, under lifelines' column names."""
        return coefficient_table(self._index(), self._estimates, self._errors(), self.alpha, self._degrees_of_freedom)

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
        title = f"cpkit.{type(self).__name__}" + (f": {self.label}" if self.label else "")
        return Report(title, {**self._header, **more}, self.summary, decimals)

    def _repr_html_(self) -> str | None:
        return self._printable(2, {}).html() if "causes_" in self.__dict__ else None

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
        table = self.summary.iloc[slice(None) if columns is None else self._positions(columns), [0, 3, 4]]
        if table.empty:
            raise ValueError("The model has no covariates to draw. Use plot_cif for its curves.")
        ax = style.axes(ax, errorbar_kwargs.pop("figsize", (6.4, max(3, 1 + 0.25 * len(table)))))
        quantity = self._RATIO if hazard_ratios else f"log {self._RATIO}"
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
        one_of("alternative", alternative, ("two-sided", "greater", "less"))
        chosen = self._positions(terms)
        values = np.asarray(null.reindex(self._index()[chosen]) if isinstance(null, pd.Series) else null, dtype=float)
        if values.shape not in ((), (len(chosen),)) or not np.isfinite(values).all():
            raise ValueError(f"null must be a finite number, or one for each of the {len(chosen)} coefficients.")
        distance, covariance = self._estimates[chosen] - values, self._covariance[np.ix_(chosen, chosen)]
        facts = {"terms": listing(self._index()[chosen]), "null": values.tolist(), "alternative": alternative}
        if len(chosen) > 1 and alternative != "two-sided":
            raise ValueError(f"A one-sided test takes one (cause, covariate), but these are {facts['terms']}.")
        if len(chosen) > 1 or (alternative == "two-sided" and self._degrees_of_freedom is None):
            return chi_squared_test("Wald test", distance, covariance, **facts)
        z = np.copysign(np.sqrt(quadratic_form(distance, covariance)), distance[0])
        dof = 1e10 if self._degrees_of_freedom is None else min(self._degrees_of_freedom[chosen[0]], 1e10)
        tail = special.stdtr(dof, {"greater": -z, "less": z, "two-sided": -abs(z)}[alternative])
        p = float(2 * tail if alternative == "two-sided" else tail)
        return Result(p, float(z), test_name="Wald test", null_distribution="normal" if dof == 1e10 else "t", **facts)

    def equal_effects_test(self, covariate: Any) -> Result:
        """Test that a covariate, or each of a list, has the same coefficient in every cause that has it.

        Returns
        -------
        lifelines.statistics.StatisticalResult
        """
        by_name: dict[str, list[int]] = {}
        for position in self._positions(covariate):
            by_name.setdefault(self._terms[position][1], []).append(position)
        identity = np.eye(len(self._terms))
        contrasts = np.array([identity[other] - identity[first] for first, *rest in by_name.values() for other in rest])
        if not len(contrasts):
            raise ValueError(f"{covariate!r} is in the model of only one cause, so there is nothing to compare.")
        covariance = contrasts @ self._covariance @ contrasts.T
        return chi_squared_test(
            "test of equal effects across causes",
            contrasts @ self._estimates,
            covariance,
            covariate=covariate,
        )

    def _errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self._covariance), 0))

    def _index(self) -> pd.MultiIndex:
        # Codes in order of appearance keep pandas' lookups quiet when the labels are not sorted.
        names = list(dict.fromkeys(name for _, name in self._terms))
        place = {name: code for code, name in enumerate(names)}
        codes = [[cause for cause, _ in self._terms], [place[name] for _, name in self._terms]]
        return pd.MultiIndex([self.causes_, names], codes, names=["cause", "covariate"], verify_integrity=False)

    def _positions(self, terms: Any) -> list[int]:
        """The coefficients that users mean by covariates, causes or pairs of them."""
        is_pair = isinstance(terms, tuple) and len(terms) == 2 and not any(isinstance(t, tuple) for t in terms)
        positions = []
        for term in [terms] if is_pair else as_names(terms):
            cause, name = (self._cause_index(term[0]), term[1]) if isinstance(term, tuple) else (None, term)
            designs = self._covariates.designs
            meant = {(c, column) for c in designs if cause in (None, c) for column in designs[c].encoder.names_of(name)}
            meant |= {
                (c, n)
                for c, n in self._terms
                if cause in (None, c) and n.replace(" ", "") == str(name).replace(" ", "")
            }
            found = [position for position, its in enumerate(self._terms) if its in meant]
            if not found and cause is None:
                found = [
                    position for position, (its_cause, _) in enumerate(self._terms) if self.causes_[its_cause] == term
                ]
            if not found:
                names = list(dict.fromkeys(n for its_cause, n in self._terms if cause in (None, its_cause)))
                raise ValueError(f"The model has no term {term!r}.{suggestion(name, names)} It has {listing(names)}.")
            positions += found
        if not positions:
            raise ValueError("Name at least one term.")
        return list(dict.fromkeys(positions))
