"""Cause-specific Cox models when some causes are unknown."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from cpkit.core import CountingProcess, InfluenceFunction, WeightedRiskSet
from cpkit.core.arrays import Array
from cpkit.curves.curve import Curve
from cpkit.exceptions import checked_options, one_of, whole_number
from cpkit.fitters import incidence, incidence_series
from cpkit.fitters.base import fit_method
from cpkit.fitters.first_stage import OPTIONS_OF_METHOD, FirstStage
from cpkit.fitters.proportional_hazards import ProportionalHazardsFitter
from cpkit.inputs.covariates import Matrices, Profiles
from cpkit.inputs.encoding import Formula
from cpkit.inputs.roles import Roles
from cpkit.inputs.sample import Sample


class MissingCauseCoxFitter(ProportionalHazardsFitter):
    """Proportional cause-specific hazards for every cause, when some causes are missing at random.

    Parameters
    ----------
    alpha : float
        One less the confidence level.
    method : {"mpple", "aipw", "ipw", "imputation", "complete-case"}
        "mpple" shares each unknown failure among the causes by a model for the cause. "ipw" weights
        by a model for whether the cause is known, and "aipw" uses both and needs only one to be
        right. "imputation" draws the shares. "complete-case" drops the unknown, and is usually biased.
    ties : {"efron", "breslow"}
    cif_method : {"exponential", "product-limit", "plug-in"}
        How hazards give incidence. "plug-in" is the paper's, and can sum above 1. Without covariates,
        "product-limit" with Breslow's ties is the Aalen–Johansen estimate; under heavy ties the rest differ.
    n_imputations : int
    random_state : int, Generator or None
        Both for ``method="imputation"``.
    label : str, optional

    Attributes
    ----------
    causes_ : list
        The causes' labels.
    log_likelihood_ : float
        The partial log-likelihood, summed over causes, with unknown causes shared.
    influence_ : InfluenceFunction
        That of the coefficients, in the order of `params_`.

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
    ) -> None:
        super().__init__(alpha, label)
        self.method = one_of("method", method, OPTIONS_OF_METHOD)
        self.ties = one_of("ties", ties, ("efron", "breslow"))
        self.cif_method = one_of("cif_method", cif_method, incidence.METHODS)
        self.n_imputations, self.random_state = whole_number("n_imputations", n_imputations), random_state
        if method != "imputation" and n_imputations != 10:
            raise ValueError(f"method={method!r} cannot use n_imputations. Leave it out, or say method='imputation'.")

    @fit_method
    def fit(
        self,
        df: Any,
        duration_col: Hashable = None,
        event_col: Hashable = None,
        *,
        cause_col: Hashable = None,
        censored: Any = None,
        unknown: Any = None,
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
        """Fit every cause.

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
        formula : str, list or dict by cause, optional
            By default, every column that has no other role.
        auxiliary : column or list, optional
            For the first-stage models alone. They may be missing on rows that those never use.
        cause_formula, missingness_formula : str, optional
            The first-stage models; by default time + log(time) + covariates + strata + auxiliaries.
        eligible_col : column, optional
            Marks the failures whose cause could have been unknown, as in double sampling.
        cause_offset : dict, optional
            By cause, what to add to its log odds among unknown causes: missing not at random.
        entry_col, id_col : column, optional
            Delayed entry; and with the subject's identifier, start–stop rows.
        strata : column or list, optional
            Each stratum has its own baseline hazards.
        time_interactions : dict, optional
            From a term to a formula in ``t``, such as ``{"trt": "t + I(t**2)"}``. The cost grows
            with failure times × distinct values of the term.
        weights_col : column, optional
        weight_type : {"frequency", "sampling"}, optional
            By default, whole numbers are frequencies and other weights are sampling weights.
        cluster_col : column, optional
            The independent units.
        robust : bool
            False gives inverse-information errors, which need every cause known, and no clusters
            or sampling weights.
        show_progress : bool
            For the fit, and for slow curves and predictions from it.

        Returns
        -------
        self
        """
        facts = {"ties": self.ties} | ({"imputations": self.n_imputations} if self.method == "imputation" else {})
        return self._fit(self._one_row_a_draw(Sample(df, Roles.among(self._fit_options))), facts)

    def _one_row_a_draw(self, sample: Sample) -> Sample:
        return sample.expanded() if self.method == "imputation" else sample

    def _read(self, df: Any) -> Sample:
        return self._one_row_a_draw(super()._read(df))

    def _fit_first_stage(self, sample: Sample, matrices: Matrices) -> FirstStage:
        draws = self.n_imputations if self.method == "imputation" else None
        return FirstStage(
            sample,
            self._covariates,
            matrices,
            self.method,
            self._fit_options,
            self.alpha,
            draws,
            self.random_state,
        )

    def _risk_set(self, sample: Sample, process: CountingProcess, cause: int) -> WeightedRiskSet:
        return WeightedRiskSet(process)

    def _model_based(self, influence: InfluenceFunction, blocks: list[Array]) -> Array:
        return block_diag(*blocks)  # the causes' martingales are orthogonal

    def _incidence_curves(self, profile: Profiles, causes: list[int]) -> Iterator[Curve]:
        hazards = self._hazards(profile, list(self._models))
        for cause, (estimate, influence) in zip(causes, incidence.incidences(hazards, causes, self.cif_method)):
            yield self._curve(estimate, influence, "log-log", "Cumulative incidence", cause, profile)

    def _baselines(self, span: slice) -> Array:
        return np.array([model.baseline_jumps(span) for model in self._models.values()])

    def _jumps(self, profiles: Profiles, rows: Array, span: slice) -> Iterator[tuple[Array, Array]]:
        """By blocks of one stratum's profiles: their rows, and the (causes, profiles, slots) hazard jumps."""
        baselines = self._baselines(span)[:, None]
        for block in self._blocks(rows, span.stop - span.start):
            yield block, self._risks(profiles.matrices, block, span, list(self._models)) * baselines

    def _predict_incidence(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        incidences = np.empty((len(causes), len(times), len(profiles.frame)))
        has_series = self.cif_method == "exponential" and not self._covariates.time_terms
        for rows, span, index in self._strata_of(profiles, times):
            if has_series and incidence_series.is_worthwhile(
                len(self._models), len(rows), span.stop - span.start, len(times)
            ):
                risks = self._risks(profiles.matrices, rows, span, list(self._models))[:, :, 0]
                incidences[:, :, rows] = incidence_series.incidences(self._baselines(span), risks, index)[causes]
                continue
            for block, jumps in self._jumps(profiles, rows, span):
                factor = incidence.incidence_per_hazard(jumps.sum(axis=0), self.cif_method)
                for table, cause in zip(incidences, causes):
                    table[:, block] = _at((factor * jumps[cause]).cumsum(axis=1), index, 0.0)
        return incidences

    def _predict_survival(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        if self.cif_method != "product-limit":
            return np.exp(-self._predict_hazard(profiles, times, list(self._models)).sum(axis=0, keepdims=True))
        survival = np.empty((1, len(times), len(profiles.frame)))
        for rows, span, index in self._strata_of(profiles, times):
            for block, jumps in self._jumps(profiles, rows, span):
                survival[0][:, block] = _at(incidence.survival(jumps.sum(axis=0), self.cif_method), index, 1.0)
        return survival


def _at(paths: Array, index: Array, initial: float) -> Array:
    return np.hstack([paths, np.full((len(paths), 1), initial)])[:, index].T
