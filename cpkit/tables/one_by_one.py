"""Each variable of a regression on its own, to set beside the adjusted ratios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from cpkit._storage import Stored
from cpkit.display.forest import Entry, Key, keyed
from cpkit.display.labels import Labels
from cpkit.display.report import Report
from cpkit.display.text_table import ordered_index
from cpkit.exceptions import checked_options, each_warning_once, listing
from cpkit.fitting import EstimatingFitter
from cpkit.fitting.coefficient_tables import CoefficientTables, draw_forest
from cpkit.fitting.cohort import Cohort
from cpkit.fitting.effect_plots import forest_entries
from cpkit.fitting.table_rows import INTERCEPT
from cpkit.inference.results import interval_columns
from cpkit.inputs.encoding import Encoder, written
from cpkit.inputs.structure import columns_in
from cpkit.tables.refitting import DataSet, data_sets, pooled

_Variable = frozenset[str]  # the raw columns of a variable: one, or several as in I(weight / height**2)
_Terms = dict[str, list[str]]  # from the text of each term to the names of its coefficients in the whole model


class _Fit(CoefficientTables, Stored, tag="univariable fit"):
    """The coefficients of one variable's fit, without what it would predict from."""

    def __init__(self, fit: CoefficientTables, cohort: Cohort) -> None:
        self.alpha = fit.alpha
        self.label = "Univariable"
        self.ratio_name = fit.ratio_name
        self.coefficient_name = fit.coefficient_name
        self._results = replace(fit._results, cohort=cohort, model=None, follow_up=None, matrices=None)

    def __repr__(self) -> str:
        return f"<cpkit: {self._title}>"

    @property
    def _title(self) -> str:
        return f"Univariable fit of {listing(self.params_.index.unique('covariate'))}"


@dataclass(frozen=True)
class UnivariableResult(Stored, tag="univariable result"):
    """A regression fitted to each of its variables alone. `regression_table` takes it in the place of a fit.

    Attributes
    ----------
    parts : list
        Each variable's coefficients, with a regression's `summary`, `wald_test` and `term_tests`.
    """

    parts: Sequence[CoefficientTables]

    @property
    def summary(self) -> pd.DataFrame:
        """The rows of the fits' summaries, indexed by (cause, covariate). Any intercepts are left out."""
        table = pd.concat([fit.summary for fit in self.parts])
        table = table[table.index.get_level_values("covariate") != INTERCEPT]
        causes = self.parts[0]._results.cohort.causes
        order = sorted(range(len(table)), key=lambda row: causes.index(table.index[row][0]))
        return table.iloc[order].set_axis(ordered_index(list(table.index[order]), ["cause", "covariate"]))

    def plot(
        self,
        hazard_ratios: bool = False,
        ax: Axes | None = None,
        *,
        cause: Any = None,
        labels: Mapping[Any, str] | None = None,
        counts: bool | None = None,
        **errorbar_kwargs: Any,
    ) -> Axes:
        """Draw a forest plot, with the options of a regression's `plot`. That can then add the adjusted ratios."""
        rows: list[tuple[Key, Entry]] = []
        for fit in self.parts:
            causes = fit._results.chosen_causes(cause)
            rows += forest_entries(fit._results, causes, None, Labels(labels), fit.alpha, hazard_ratios)
        return draw_forest(ax, keyed(rows), self.parts[0], hazard_ratios, counts, errorbar_kwargs)

    def __repr__(self) -> str:
        return self._report.text()

    def _repr_html_(self) -> str:
        return self._report.html()

    @property
    def _report(self) -> Report:
        first = self.parts[0]
        shown = [*interval_columns(first.alpha, as_ratios=bool(first.ratio_name)), "p"]
        header = {"effect": first.ratio_name or first.coefficient_name, "fits": len(self.parts)}
        return Report("<cpkit: each variable in a model of its own>", header, self.summary, columns=shown)


@checked_options
def univariable(model: Any, df: Any) -> UnivariableResult:
    """Fit a regression again to each of its variables alone, for the column of crude ratios in `regression_table`.

    Every fit shares out the unknown causes just as the whole model does, with all of its covariates. A loop over
    ``fit(df, formula=name)`` does not, and is biased if another covariate bears both on the cause and on whether it is
    known.

    All other options stay, such as strata, weights and clusters. A variable keeps its own form: its levels, its spline
    or powers, and any interaction with time. Products of different variables are left out.

    Parameters
    ----------
    model : fitted regression, or a result of `pool`
        It is not changed. A numeric ``penalizer`` is refused, as it gives no intervals.
    df : DataFrame
        The data of the fit. For a pool, the list of the imputed frames, in the order of its fits.

    Returns
    -------
    UnivariableResult
        With a `summary` and a `plot`.

    Examples
    --------
    >>> import cpkit
    >>> df = cpkit.datasets.load_flchain()
    >>> model = cpkit.MissingCauseCoxFitter().fit(df, formula="age + sex")
    >>> table = cpkit.regression_table({"Crude": cpkit.univariable(model, df), "Adjusted": model}, cause=1)
    >>> table.xs("Hazard ratio (95% CI)", axis=1, level=1)
                                  Crude             Adjusted
    variable level
    age             1.14 (1.13 to 1.15)  1.14 (1.13 to 1.15)
    sex      F                Reference            Reference
             M      1.07 (0.93 to 1.24)  1.60 (1.38 to 1.84)
    """
    sets = data_sets(model, df, "univariable")
    covariates = model._results.covariates
    strata = frozenset(map(str, covariates.strata.columns))
    terms = {cause: _terms_by_variable(design.encoder, strata) for cause, design in covariates.designs.items()}
    variables = dict.fromkeys(variable for own in terms.values() for variable in own)
    if not variables:
        raise ValueError("The model has no covariates to fit one by one.")

    # The fits have the same rows and first stage, so one cohort serves them all.
    fits: list[_Fit] = []
    with each_warning_once():
        for variable in variables:
            own_terms = {cause: own.get(variable, {}) for cause, own in terms.items()}
            fit = pooled([_fit_alone(each, own_terms) for each in sets])
            fits.append(_Fit(fit, (fits[0] if fits else fit)._results.cohort))
    return UnivariableResult(fits)


def _terms_by_variable(encoder: Encoder, strata: frozenset[str]) -> dict[_Variable, _Terms]:
    """Each variable's own terms. One that occurs only in products is taken as it appears there."""
    own: dict[_Variable, _Terms] = {}
    in_products: dict[_Variable, _Terms] = {}
    for term, factors in encoder.factors_of_terms.items():
        columns = encoder.columns_of_terms[term]
        texts = [written(factor, columns) for factor in factors]
        variables = [frozenset(columns_in(factor, columns)) for factor in factors]
        if len(set(variables)) == 1:
            own.setdefault(variables[0], {})[":".join(texts)] = encoder.terms[term]
        else:
            in_products |= {variable: {text: []} for variable, text in zip(variables, texts) if not variable <= strata}
    return own | {variable: terms for variable, terms in in_products.items() if variable not in own}


def _fit_alone(data: DataSet, terms: Mapping[int, _Terms]) -> EstimatingFitter:
    """Fit only some terms for each cause, with the first stage of the whole model."""
    model = data.model
    formulas = {model.causes_[cause]: " + ".join(own) or "1" for cause, own in terms.items()}
    refit = data.refit.sharing_causes_as(model).updated({"formula": formulas})

    # Of the interactions with time, keep those of these terms.
    covariates = model._results.covariates
    if covariates.time_terms:
        names = {name for own in terms.values() for of_term in own.values() for name in of_term}
        kept = {
            term: formula
            for term, formula in covariates.time_terms.fitted_formulas.items()
            if any(names.intersection(design.encoder.names_of(term)) for design in covariates.designs.values())
        }
        refit = refit.updated({"time_interactions": kept})
    return refit(data.frame)
