"""Cause-specific Cox models when some causes are unknown."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Self

import pandas as pd
from scipy.linalg import block_diag

from cpkit.core import CountingProcess, WeightedRiskSet
from cpkit.exceptions import checked_options, one_of, whole_number
from cpkit.fitting.reading import ModelData
from cpkit.inference.coefficients import Coefficients
from cpkit.inputs.encoding import Formula
from cpkit.inputs.options import Options, documenting_options
from cpkit.inputs.sample import Sample
from cpkit.missing.first_stage import OPTIONS_OF_METHOD, Method
from cpkit.models.cox.predictor import CauseSpecificHazards
from cpkit.models.hazards import incidence_forms
from cpkit.models.hazards.coarse_times import warn_if_ties_bias
from cpkit.models.hazards.fitter import ProportionalHazardsFitter
from cpkit.models.hazards.penalty import checked_penalty
from cpkit.numerics.arrays import Array

FOR_COARSE_TIMES = (
    "With ties='breslow' and cif_method='product-limit', the model is of the chance of failing in each period, "
    "and allows for any ties."
)


class MissingCauseCoxFitter(ProportionalHazardsFitter, tag="Cox fitter"):
    """Proportional cause-specific hazards for every cause, when some causes are missing at random.

    Parameters
    ----------
    alpha : float
        Intervals have the confidence level 1 − alpha.
    method : {"mpple", "aipw", "ipw", "imputation", "complete-case"}
        "mpple", maximum pseudo-partial-likelihood estimation, shares each unknown failure among the causes by a
        model for the cause. "ipw", inverse probability weighting, weights the known failures by a model for whether
        a cause is known. "aipw", augmented IPW, uses both models and needs only one to be right. "imputation"
        draws the shares. "complete-case" drops the unknown, and is usually biased.
    ties : {"efron", "breslow"}
        The approximation for failures at the same time.
    cif_method : {"exponential", "product-limit", "plug-in"}
        How hazards give incidence. "plug-in", as in the reference, can sum above 1. Without covariates,
        "product-limit" with Breslow's ties is the Aalen–Johansen estimate; under heavy ties the rest differ.
    penalizer : float or "firth"
        The strength of a penalty that shrinks the coefficients of the standardised terms, as in lifelines and glmnet.
        A number is for prediction: such a fit has no standard errors, intervals or p-values. "firth" is Firth's
        penalty, which keeps them, and gives a finite ratio and limits even to a level with no failure.
    l1_ratio : float
        The lasso's part of that penalty, from 0 for ridge to 1. The lasso sets some coefficients to exactly zero.
    n_imputations : int
        The number of draws of each unknown cause, under ``method="imputation"``.
    random_state : int, Generator or None
        The seed of those draws.
    label : str, optional
        The model's name in legends.
    small_sample : bool
        Whether intervals, bands and tests allow for few events or clusters. False gives the normal and
        chi-squared references of R and the papers. Estimates and standard errors are the same under both.

    References
    ----------
    Bakoyannis, Zhang and Yiannoutsos (2020). Lifetime Data Analysis, doi:10.1007/s10985-020-09494-1.

    Examples
    --------
    >>> from cpkit import MissingCauseCoxFitter
    >>> from cpkit.datasets import load_flchain
    >>> model = MissingCauseCoxFitter().fit(load_flchain())
    >>> model.summary.loc[1, ["coef", "se(coef)"]].round(3)
                coef  se(coef)
    covariate
    age        0.128     0.004
    sex[T.M]   0.393     0.074
    kappa      0.242     0.032
    >>> ax = model.plot_cif({"age": 70, "sex": "M", "kappa": 1.3})
    """

    @checked_options
    def __init__(
        self,
        alpha: float = 0.05,
        *,
        method: str = "mpple",
        ties: str = "efron",
        cif_method: str = "exponential",
        penalizer: float | str = 0.0,
        l1_ratio: float = 0.0,
        n_imputations: int = 10,
        random_state: Any = 0,
        label: str | None = None,
        small_sample: bool = True,
    ) -> None:
        super().__init__(alpha, label=label, small_sample=small_sample)
        self.method = one_of("method", method, OPTIONS_OF_METHOD)
        self.ties = one_of("ties", ties, ("efron", "breslow"))
        self.cif_method = one_of("cif_method", cif_method, incidence_forms.METHODS)
        self.penalizer, self.l1_ratio = checked_penalty(penalizer, l1_ratio)
        self.n_imputations = whole_number("n_imputations", n_imputations)
        self.random_state = random_state
        if method != "imputation" and n_imputations != 10:
            raise ValueError(f"method={method!r} cannot use n_imputations. Leave it out, or say method='imputation'.")

    @documenting_options
    def fit(  # type: ignore[override]
        self,
        df: Any,
        duration_col: Hashable = None,
        event_col: Hashable = None,
        *,
        event_of_interest: Any = None,
        cause_col: Hashable = None,
        censored: Any = None,
        unknown: Any = None,
        candidates: Mapping[Any, Any] | None = None,
        misclassification: pd.DataFrame | None = None,
        formula: Formula | Mapping[Any, Formula] | None = None,
        auxiliary: Any = None,
        cause_formula: Formula | None = None,
        cause_model: Any = "auto",
        missingness_formula: Formula | None = None,
        eligible_col: Hashable = None,
        cause_offset: Mapping[Any, float] | None = None,
        entry_col: Hashable = None,
        id_col: Hashable = None,
        strata: Any = None,
        time_interactions: Mapping[str, str] | None = None,
        weights_col: Hashable = None,
        weight_type: str | None = None,
        cluster_col: Hashable = None,
        robust: bool = True,
        show_progress: bool = False,
    ) -> Self:
        """Fit a Cox model for each cause, or for one.

        Parameters
        ----------
        event_of_interest : label, optional
            The one cause to fit. Its coefficients and hazards are then given, but no risks, which need every cause.
        show_progress : bool
            For the fit, and for slow curves and predictions from it.

        Returns
        -------
        self
        """
        return self._fit_regression(df, Options.among(locals()))

    def _sharing_method(self) -> Method:
        n_imputations = self.n_imputations if self.method == "imputation" else None
        return replace(super()._sharing_method(), n_imputations=n_imputations, random_state=self.random_state)

    def _solve(self, data: ModelData) -> tuple[Coefficients, CauseSpecificHazards]:
        models = self._maximise(data)
        hazards = CauseSpecificHazards(models, data.training_rows.digest, data.options.show_progress, self.cif_method)

        is_discrete = (self.ties, self.cif_method) == ("breslow", "product-limit")
        if not is_discrete:
            remedy = FOR_COARSE_TIMES
            if self.ties == "breslow":
                remedy = "ties='efron' does much better. " + remedy
            warn_if_ties_bias(models, data.sample.causes, remedy)

        header = {"imputations": self.n_imputations} if self.method == "imputation" else {}
        return self._coefficients(data, hazards, header), hazards

    def _risk_sets(self, sample: Sample, process: CountingProcess, causes: list[int]) -> list[WeightedRiskSet]:
        return [WeightedRiskSet(process)] * len(causes)

    def _model_based(self, sandwich: Array, blocks: list[Array]) -> Array:
        return block_diag(*blocks)  # the causes' martingales are orthogonal
