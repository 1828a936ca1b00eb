"""Cause-specific Cox models when some causes are unknown."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import pandas as pd
from scipy.linalg import block_diag

from cpkit.core import CountingProcess, WeightedRiskSet
from cpkit.exceptions import checked_options, one_of, whole_number
from cpkit.fitting.estimating import Options
from cpkit.fitting.study import options_among
from cpkit.inputs.covariates import Covariates, Matrices
from cpkit.inputs.encoding import Formula
from cpkit.inputs.roles import Roles
from cpkit.inputs.sample import Sample
from cpkit.missing.first_stage import OPTIONS_OF_METHOD, FirstStage
from cpkit.models.cox.predictor import CauseSpecificHazards
from cpkit.models.hazards import forms
from cpkit.models.hazards.fitter import ProportionalHazardsFitter
from cpkit.models.hazards.model import HazardModel
from cpkit.numerics.arrays import Array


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
        n_imputations: int = 10,
        random_state: Any = 0,
        label: str | None = None,
        small_sample: bool = True,
    ) -> None:
        super().__init__(alpha, label=label, small_sample=small_sample)
        self.method = one_of("method", method, OPTIONS_OF_METHOD)
        self.ties = one_of("ties", ties, ("efron", "breslow"))
        self.cif_method = one_of("cif_method", cif_method, forms.METHODS)
        self.n_imputations, self.random_state = whole_number("n_imputations", n_imputations), random_state
        if method != "imputation" and n_imputations != 10:
            raise ValueError(f"method={method!r} cannot use n_imputations. Leave it out, or say method='imputation'.")

    def fit(  # type: ignore[override]
        self,
        df: Any,
        duration_col: Hashable = None,
        event_col: Hashable = None,
        *,
        cause_col: Hashable = None,
        censored: Any = None,
        unknown: Any = None,
        candidates: Mapping[Any, Any] | None = None,
        misclassification: pd.DataFrame | None = None,
        formula: Formula | Mapping[Any, Formula] | None = None,
        auxiliary: Any = None,
        cause_formula: Formula | None = None,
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
        """Fit a Cox model for each cause.

        Parameters
        ----------
        df : DataFrame
            From pandas or polars. It is never changed.
        duration_col, event_col : column, optional
            By default, the column named time, duration or T, and that named event, status, cause
            or E. An event is 0 if censored, missing if the cause is unknown, and otherwise the cause.
        cause_col : column, optional
            The causes, when `event_col` says only whether each row failed.
        censored, unknown : label or list, optional
            The labels for censoring, in place of 0, and those that also mean an unknown cause.
        candidates : dict, optional
            From a label to the causes that it stands for, as in ``{"not cancer": ["heart", "stroke"]}``.
        misclassification : DataFrame, optional
            True causes down and recorded ones across: known chances, or the counts of a validation study.
        formula : str, list or dict by cause, optional
            By default, every column that has no other role.
        auxiliary : column or list, optional
            Variables that help to say what an unknown cause was, but are not adjusted for. They may be missing
            on rows that did not fail.
        cause_formula, missingness_formula : str, optional
            The models for a failure's cause, and for whether it is known; by default
            time + log(time) + covariates + strata + auxiliaries.
        eligible_col : column, optional
            Marks the failures whose cause could have been unknown, as in double sampling.
        cause_offset : dict, optional
            By cause, what to add to its log odds among unknown causes: missing not at random.
        entry_col, id_col : column, optional
            Delayed entry; and with the subject's identifier, start–stop rows.
        strata : column or list, optional
            Each stratum has its own baseline hazards.
        time_interactions : dict, optional
            From a term to a formula in ``t``, such as ``{"trt": "t + I(t**2)"}``.
        weights_col : column, optional
            Each row's weight.
        weight_type : {"frequency", "sampling"}, optional
            By default, whole numbers are frequencies and other weights are sampling weights.
        cluster_col : column, optional
            Rows that share a value, such as a clinic's patients, may be correlated.
        robust : bool
            False gives inverse-information errors, which need every cause known, and no clusters
            or sampling weights.
        show_progress : bool
            For the fit, and for slow curves and predictions from it.

        Returns
        -------
        self
        """
        return self._run(df, options_among(locals()))

    def _read(self, df: Any, roles: Roles, causes: list[Any] | None = None) -> Sample:
        sample = Sample(df, roles, causes)
        return sample.expanded() if self.method == "imputation" else sample  # one row for each draw

    def _share_causes(self, sample: Sample, covariates: Covariates, matrices: Matrices, options: Options) -> FirstStage:
        draws = self.n_imputations if self.method == "imputation" else None
        return FirstStage(sample, covariates, matrices, self.method, options, self.alpha, draws, self.random_state)

    def _risk_sets(self, sample: Sample, process: CountingProcess, causes: list[int]) -> list[WeightedRiskSet]:
        return [WeightedRiskSet(process)] * len(causes)

    def _model_based(self, sandwich: Array, blocks: list[Array]) -> Array:
        return block_diag(*blocks)  # the causes' martingales are orthogonal

    def _predictor(self, models: dict[int, HazardModel], digest: Array, show_progress: bool) -> CauseSpecificHazards:
        return CauseSpecificHazards(models, digest, show_progress, self.cif_method)

    def _for_tied_coefficients(self) -> str | None:
        if (self.ties, self.cif_method) == ("breslow", "product-limit"):
            return None
        return "ties='efron' does much better. " * (self.ties == "breslow") + (
            "With ties='breslow' and cif_method='product-limit', the model is of the chance of failing in each "
            "period, and allows for any ties."
        )

    def _facts(self, sample: Sample) -> dict[str, Any]:
        return super()._facts(sample) | ({"imputations": self.n_imputations} if self.method == "imputation" else {})
