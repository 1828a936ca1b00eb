"""What the fitters of partial likelihoods share: the fit, its scores and its diagnostics."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from lifelines.fitters import SemiParametricRegressionFitter

from cpkit._lifelines import is_testing_proportional_hazards
from cpkit.core import NO_INFERENCE, CountingProcess, InfluenceFunction, PartialLikelihood, WeightedRiskSet
from cpkit.exceptions import one_of
from cpkit.fitting.estimating import EstimatingFitter
from cpkit.fitting.incidence import IncidenceFitter
from cpkit.fitting.reading import ModelData
from cpkit.fitting.regression_results import RegressionResults
from cpkit.inference.coefficients import Coefficients
from cpkit.inference.null_variance import Slopes, cause_model_degrees, score_test
from cpkit.inference.results import HypothesisTest, chi_squared_test
from cpkit.inputs.covariates import Covariates, Matrices
from cpkit.inputs.sample import Sample
from cpkit.missing.first_stage import Method
from cpkit.models.hazards import residuals
from cpkit.models.hazards.assumptions import ProportionalHazardsCheck, advise
from cpkit.models.hazards.model import HazardModel
from cpkit.models.hazards.penalty import described, elastic_net, firth, is_firth
from cpkit.models.hazards.predictor import FittedHazards, Hazards
from cpkit.numerics.arrays import Array
from cpkit.numerics.penalties import Penalty
from cpkit.validation import SCORES, score_at


class PartialLikelihoodFitter(EstimatingFitter):
    """One partial likelihood for each cause, or for each move between states, with its tests and residuals.

    A subclass writes `_solve`, from `_maximise` and `_coefficients`, and the two hooks that here only raise.
    """

    ties = "breslow"
    ratio_name = "hazard ratio"
    penalizer: Any = 0.0
    l1_ratio = 0.0

    _results: RegressionResults[FittedHazards]

    def _risk_sets(self, sample: Sample, process: CountingProcess, causes: list[int]) -> Iterable[WeightedRiskSet]:
        """Who is at risk of each cause."""
        raise NotImplementedError

    def _model_based(self, sandwich: Array, blocks: list[Array]) -> Array:
        """The joint covariance whose diagonal blocks, one a cause, are given."""
        raise NotImplementedError

    @property
    def _is_shrunken(self) -> bool:
        """Whether the penalty is a positive number, which leaves the fit without intervals or tests."""
        return not isinstance(self.penalizer, str) and self.penalizer > 0

    def _sharing_method(self) -> Method:
        return replace(super()._sharing_method(), is_shrunken=self._is_shrunken, is_firth=is_firth(self.penalizer))

    def _penalty(self, likelihood: PartialLikelihood, data: ModelData) -> Penalty | None:
        """The penalty that the settings put on one cause's likelihood."""
        if is_firth(self.penalizer) and likelihood.size:
            return firth(likelihood)
        return elastic_net(self.penalizer, self.l1_ratio, likelihood, data) if self._is_shrunken else None

    def _require_inference(self, what: str) -> None:
        if self._is_shrunken:
            raise ValueError(f"There is no {what} under penalizer={self.penalizer:g}. {NO_INFERENCE}")

    def _maximise(self, data: ModelData) -> dict[int, HazardModel]:
        """Maximise the partial likelihood of each modelled cause, less any penalty."""
        if not one_of("robust", data.options.robust, (True, False)):
            self._require_inference("standard error for robust=False to choose")
            _require_true_likelihood(data.sample)
        likelihoods = self._likelihoods(
            data.sample, data.process, data.covariates, data.matrices, data.options.show_progress
        )
        return {cause: self._hazard_model(likelihood, cause, data) for cause, likelihood in likelihoods}

    def _hazard_model(
        self, likelihood: PartialLikelihood, cause: int, data: ModelData, penalty: Penalty | None = None
    ) -> HazardModel:
        """Maximise one cause's likelihood, less a `penalty`, which is by default that of the settings."""
        names, scales = data.covariates.time_terms.names_and_scales(data.covariates.designs[cause])
        penalty = penalty or self._penalty(likelihood, data)
        return HazardModel(likelihood, data.sample.causes[cause], names, scales, penalty)

    def _coefficients(self, data: ModelData, hazards: FittedHazards, header: dict[str, Any]) -> Coefficients:
        """All the causes' coefficients on the user's scale. `header` is what the summary says of the model."""
        models = hazards.models.values()
        terms = [(cause, name) for cause, model in hazards.models.items() for name in model.names]
        scales = np.concatenate([model.scales for model in models])
        influence = InfluenceFunction.concatenate([model.influence for model in models])

        header = {"ties": self.ties, **header}
        if self._is_shrunken:
            header["penalizer"] = described(self.penalizer, self.l1_ratio)
        if is_firth(self.penalizer):
            header |= {"penalizer": "Firth's", "standard errors": "the larger of sandwich and inverse information"}
        covariance = None
        if not data.options.robust:
            blocks = [model.inverse_information for model in models]
            covariance = self._model_based(influence.covariance(), blocks) / np.outer(scales, scales)
            header["standard errors"] = "inverse information"
        header["partial log-likelihood"] = f"{hazards.log_likelihood:.2f}"

        return Coefficients(
            data.sample.causes,
            terms,
            estimates=np.concatenate([model.coefficients for model in models]) / scales,
            influence=influence * (1 / scales),
            header=header,
            other_covariance=covariance,
            diverging=np.concatenate([model.diverging for model in models]),
            is_model_based=not data.options.robust,
            has_intervals=not self._is_shrunken,
        )

    def _likelihoods(
        self,
        sample: Sample,
        process: CountingProcess,
        covariates: Covariates,
        matrices: Matrices,
        show_progress: bool = False,
    ) -> Iterator[tuple[int, PartialLikelihood]]:
        """Each modelled cause's partial likelihood, on the training data or on new data."""
        for cause, risk_set in zip(matrices, self._risk_sets(sample, process, list(matrices))):
            blocks = covariates.time_terms.blocks(covariates.designs[cause], process.times)
            likelihood = PartialLikelihood(
                risk_set, cause, matrices[cause], ties=self.ties, interactions=blocks, show_progress=show_progress
            )
            yield cause, likelihood

    @property
    def _models(self) -> dict[int, HazardModel]:
        return self._results.model.models

    def score_test(self, *, cause: Any = None) -> HypothesisTest:
        """Test that every coefficient of a cause, or by default of all causes, is zero.

        The score's variance is taken under the null hypothesis: the information, plus what unknown causes add.
        With clusters, sampling weights or ``small_sample=False`` it is the sandwich, unless ``robust=False``.

        Returns
        -------
        lifelines.statistics.StatisticalResult
        """
        self._require_inference("score test")
        likelihoods = [self._models[index].likelihood for index in self._results.chosen_causes(cause)]
        nulls = [likelihood(np.zeros(likelihood.size)) for likelihood in likelihoods]
        if not any(likelihood.size for likelihood in likelihoods):
            raise ValueError("The model has no covariates to test.")

        # The score and its model-based covariance, with every coefficient at zero.
        slopes = Slopes.concatenate([part for null in nulls for part in _score_slopes(null)])
        scores, informations = zip(*(null.derivatives() for null in nulls))
        model_based = self._model_based(slopes.complete_sandwich(), list(informations))
        if not self.small_sample:
            is_robust = self._results.coefficients.other_covariance is None
            covariance = slopes.influence().covariance() if is_robust else model_based
            return chi_squared_test("score test", np.concatenate(scores), covariance).noting(self._cohort.weight_header)

        # One cause model serves every row, and by simulation its terms cost half of what a group's own do.
        counts = self._cohort.counts  # the censored, the unknown, and then each known cause
        terms = self._cohort.first_stage.terms.get("cause")
        degrees = np.inf if terms is None else cause_model_degrees((1 + len(terms)) / 2, counts[2:].sum(), counts[1])
        test = score_test("score test", np.concatenate(scores), model_based, slopes, self._has_plain_subjects, degrees)
        return test.noting(self._cohort.weight_header)

    @property
    def _has_plain_subjects(self) -> bool:
        """Whether each subject is an independent unit and has no weight but its frequency."""
        process = self.process_
        return bool(self.influence_.n_units == self._cohort.counts.sum() and (process.weights == process.counts).all())

    def compute_residuals(  # type: ignore[override]
        self, df: Any = None, kind: str | None = None, cause: Any = None, *, training_dataframe: Any = None
    ) -> pd.DataFrame:
        """Residuals of the training data, in the order of its rows.

        Parameters
        ----------
        df : DataFrame
            lifelines' name for it, `training_dataframe`, is accepted too.
        kind : {"martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "score", "delta_beta"}
            A deviance residual compares a row's share in the cause with what was expected of it.
            Schoenfeld residuals are given for failures alone, each times its share in the cause.
            Score and delta-beta residuals are weighted and include the first stage's influence.
        cause : label, optional
            By default all, under a level for the cause on the columns.
        """
        one_of("kind", kind, residuals.KINDS)
        if kind in residuals.OF_INFLUENCE:
            self._require_inference(f"{kind} residual")
        if is_testing_proportional_hazards():
            raise TypeError("lifelines' test is not valid for competing risks. Use this fit's check_assumptions.")
        sample, order = self._training_rows(training_dataframe if df is None else df)
        causes = self._results.chosen_causes(cause)
        tables = []
        for index in causes:
            model = self._models[index]
            table = residuals.table(model, str(kind), sample, order, alone=len(causes) == 1)
            mixing = self._results.covariates.to_formula([(index, name) for name in model.names])
            tables.append(residuals.of_formula(table, str(kind), mixing))
        if len(causes) == 1:
            return tables[0]
        return pd.concat(tables, axis=1, keys=[self.causes_[index] for index in causes], names=["cause"])

    def check_assumptions(
        self,
        training_df: Any,
        advice: bool = True,
        show_plots: bool = False,
        p_value_threshold: float = 0.01,
        plot_n_bootstraps: int = 0,
        columns: Any = None,
        raise_on_fail: bool = False,
        *,
        time_transform: str = "rank",
    ) -> ProportionalHazardsCheck:
        """Test that effects do not change with time: for each coefficient, for each term, and overall.

        It is the score test for an interaction with time, under the sandwich variance, so it holds
        with unknown causes, weights and clusters.

        Parameters
        ----------
        training_df : DataFrame
        advice : bool
            Whether to print the table, and what to do about any term that fails.
        show_plots : bool
            Whether to draw the scaled Schoenfeld residuals, as the result's `plot` does.
        p_value_threshold : float
        plot_n_bootstraps : int
            How many smooths of resampled residuals to draw behind the main one.
        columns : optional
            Covariates, causes or (cause, covariate) pairs; by default all.
        raise_on_fail : bool
            Whether a p-value below the threshold raises lifelines' `ProportionalHazardAssumptionError`.
        time_transform : {"rank", "km", "identity", "log"}

        Returns
        -------
        ProportionalHazardsCheck
            A `StatisticalResult` with a `summary` by (cause, covariate), the tables `by_term` and `overall`,
            and a `plot`.
        """
        self._require_inference("test of proportional hazards")
        self._training_rows(training_df)

        # Find the term of the formula to which each chosen coefficient belongs.
        coefficients = self._results.coefficients.terms
        if columns is not None:
            coefficients = [coefficients[position] for position in self._results.positions(columns)]
        term_of = {}
        for cause in self._models:
            for term in self._results.terms(cause):
                term_of.update({(cause, name): term.text for name in term.names})
        terms = {coefficient: term_of[coefficient] for coefficient in coefficients}

        check = ProportionalHazardsCheck(
            self._models, self._cohort, terms, time_transform, small_sample=self.small_sample, alpha=self.alpha
        )
        if show_plots:
            check.plot(n_bootstraps=plot_n_bootstraps)
        advise(check, p_value_threshold, advice, raise_on_fail)
        return check


class ProportionalHazardsFitter(PartialLikelihoodFitter, IncidenceFitter, SemiParametricRegressionFitter):
    """Partial likelihoods whose hazards give each cause's incidence, and so curves, predictions and their scores."""

    _results: RegressionResults[Hazards]

    @property
    def AIC_partial_(self) -> float:
        """Akaike's criterion, from the partial log-likelihood."""
        self._require_inference("count of parameters for an AIC")
        return float(super().AIC_partial_)

    def score(self, df: Any, scoring_method: str = "log_likelihood", *, cause: Any = None, time: Any = None) -> float:
        """How well the model predicts other data. Larger is better, **except for the Brier score**.

        Parameters
        ----------
        df : DataFrame
        scoring_method : {"log_likelihood", "concordance_index", "brier", "auc"}
            The partial log-likelihood per subject, or the share of pairs (a failure, and someone
            then in its risk set) in which the failure had the higher risk. For these two, the fitted first stage
            shares out the unknown causes. The others are as in `cpkit.validate`, which also gives standard errors.
        cause : label, optional
            By default the first two pool all the causes. The others need one.
        time : float, optional
            For "brier" and "auc" alone, which need it.
        """
        one_of("scoring_method", scoring_method, ("log_likelihood", "concordance_index", *SCORES))
        if scoring_method in SCORES or time is not None:
            return score_at(self, df, scoring_method, time, cause)
        if scoring_method == "concordance_index" and self._results.covariates.time_terms:
            raise ValueError("With time_interactions the risks have no one order. Use scoring_method='log_likelihood'.")

        # Build each cause's partial likelihood on the new rows, with the fitted encoding and first stage.
        sample = self._read_again(df)
        causes = self._results.chosen_causes(cause)
        if not np.array_equal(np.unique(sample.durations), np.unique(self.durations)):
            self._results.covariates.time_terms.require_row_wise()
        matrices = self._results.covariates.transform(sample.frame)
        process = self._cohort.first_stage.applied_to(sample, matrices)
        likelihoods = dict(self._likelihoods(sample, process, self._results.covariates, matrices))

        if scoring_method == "log_likelihood":
            with np.errstate(all="ignore"):
                total = sum(likelihoods[c](self._models[c].coefficients).value for c in causes)
            return float(total / sample.subject_weights.sum())

        counts = [likelihoods[c].concordance(self._models[c].coefficients) for c in causes]
        concordant, pairs = np.sum(counts, axis=0)
        if pairs <= 0:
            raise ValueError("These data have no pair of a failure and someone still at risk. Score more rows.")
        return float(concordant / pairs)


def _score_slopes(point: Any) -> Iterator[Slopes]:
    """The derivatives of each block of a partial likelihood's score, at a point."""
    identity = np.eye(point.likelihood.covariates.shape[1])
    for columns, factor in point.likelihood.blocks:
        yield Slopes(point.martingale.process, *point.score.slopes(factor)).chain(identity[columns])


def _require_true_likelihood(sample: Sample) -> None:
    """Refuse ``robust=False`` where the inverse information is not the variance."""
    faults = {
        "some causes are unknown": sample.has_unknown,
        "there are clusters": sample.clusters is not None,
        "there are sampling weights": sample.options.weights_col is not None and not sample.frequencies,
    }
    if found := [fault for fault, present in faults.items() if present]:
        raise ValueError(f"robust=False gives invalid standard errors here, as {' and '.join(found)}. Leave it out.")
