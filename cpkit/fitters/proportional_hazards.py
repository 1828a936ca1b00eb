"""What the Cox and Fine–Gray fitters share: the fit, hazards, scores and diagnostics."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from lifelines.fitters import SemiParametricRegressionFitter
from numpy.typing import ArrayLike

from cpkit._lifelines import is_testing_proportional_hazards
from cpkit._progress import progress
from cpkit.core import CountingProcess, InfluenceFunction, WeightedRiskSet
from cpkit.core.arrays import Array, block_slices, last_index, lookup
from cpkit.core.concordance import concordance
from cpkit.core.partial_likelihood import PartialLikelihood
from cpkit.curves.curve import Curve
from cpkit.curves.paths import Steps
from cpkit.exceptions import checked_options, collected_warnings, one_of
from cpkit.fitters import residuals
from cpkit.fitters.assumptions import ProportionalHazardsCheck
from cpkit.fitters.first_stage import FirstStage
from cpkit.fitters.hazard_model import HazardModel, relative_risks
from cpkit.fitters.regression import RegressionMixin
from cpkit.inputs.covariates import Matrices, Profiles
from cpkit.inputs.sample import Sample
from cpkit.inputs.time_terms import TimeTerms
from cpkit.plotting.style import cause_name
from cpkit.results import Result, chi_squared_test


class ProportionalHazardsFitter(RegressionMixin, SemiParametricRegressionFitter):
    """One partial likelihood for each cause. A subclass says who is at risk, and how hazards give incidence."""

    _HAZARD = "Cumulative hazard"

    ties = "breslow"

    def _risk_set(self, sample: Sample, process: CountingProcess, cause: int) -> WeightedRiskSet:
        raise NotImplementedError

    def _fit_first_stage(self, sample: Sample, matrices: Matrices) -> FirstStage:
        raise NotImplementedError

    def _read(self, df: Any) -> Sample:
        """New data, or the training data again, read as the training data were."""
        with collected_warnings():  # they were given at the fit
            return Sample(df, self._roles, self.causes_)

    def _fit(self, sample: Sample, facts: dict[str, Any]) -> Self:
        options = self._fit_options
        self._show_progress = show_progress = bool(options.get("show_progress"))
        robust = one_of("robust", options.get("robust", True), (True, False))
        if not robust:
            _require_true_likelihood(sample)
        matrices = self._learn_covariates(sample, options.get("formula"), options.get("event_of_interest"))
        self._remember(sample, self._fit_first_stage(sample, matrices))
        process = self._first_stage.process
        self._time_terms = TimeTerms(options.get("time_interactions"), self._covariates, process.times)
        self._models: dict[int, HazardModel] = {}
        for cause, likelihood in self._likelihoods(sample, matrices, process):
            names, scales = self._time_terms.names_and_scales(self._covariates.designs[cause])
            self._models[cause] = HazardModel(likelihood, self.causes_[cause], names, scales, show_progress)

        models = self._models.values()
        self.log_likelihood_ = sum(model.point.value for model in models)
        self._last_times = process._grid.last_exits
        self.timeline = np.unique(np.r_[0.0, process.times, self._last_times.max()])
        scales = np.concatenate([model.scales for model in models])
        influence = InfluenceFunction.concatenate([model.influence for model in models])
        covariance = None
        if not robust:
            covariance = self._model_based(influence, [m.inverse_information for m in models]) / np.outer(
                scales, scales
            )
            facts = facts | {"standard errors": "inverse information"}
        self._remember_coefficients(
            sample,
            [(cause, name) for cause, model in self._models.items() for name in model.names],
            np.concatenate([model.coefficients for model in models]) / scales,
            influence * (1 / scales),
            facts | {"partial log-likelihood": f"{self.log_likelihood_:.2f}"},
            covariance,
        )
        return self

    def _likelihoods(
        self, sample: Sample, matrices: Matrices, process: CountingProcess
    ) -> Iterator[tuple[int, PartialLikelihood]]:
        for cause, design in self._covariates.designs.items():
            risk_set, blocks = (
                self._risk_set(sample, process, cause),
                self._time_terms.blocks(design, process.times),
            )
            yield (
                cause,
                PartialLikelihood(risk_set, cause, matrices[cause], self.ties, blocks, self._show_progress),
            )

    def _model_based(self, influence: InfluenceFunction, blocks: list[Array]) -> Array:
        """The joint covariance whose diagonal blocks, one a cause, are given."""
        raise NotImplementedError

    @checked_options
    def cumulative_hazard(self, z0: Any = None, cause: Any = None) -> Curve:
        """The cumulative hazard that the model is of: cause-specific, or of the subdistribution.

        The arguments are those of `cif`.
        """
        profile, index = self._profile(z0), self._one_cause(cause)
        ((jumps, influence),) = self._hazards(profile, [index])
        return self._curve(jumps.cumsum(), influence, "log", self._HAZARD, index, profile)

    @checked_options
    def predict_cumulative_hazard(self, X: Any, times: ArrayLike | None = None, *, cause: Any = None) -> pd.DataFrame:
        """Each row's cumulative hazard, laid out as in `predict_cumulative_incidence`."""
        return self._predict(self._predict_hazard, "log", X, times, cause)

    @checked_options
    def predict_log_partial_hazard(self, X: Any, *, cause: Any = None) -> pd.Series | pd.DataFrame:
        """``(x − mean)·β`` for each row: a Series for one cause, or by default a column for each."""
        if self._time_terms:
            raise ValueError(
                "With time_interactions the partial hazard changes with time. Use predict_cumulative_hazard."
            )
        profiles = self._covariates.profiles(X)
        columns = {
            self.causes_[c]: profiles.matrices[c] @ self._models[c].coefficients for c in self._some_causes(cause)
        }
        table = pd.DataFrame(columns, profiles.frame.index).rename_axis(columns="cause")
        return table if cause is None or pd.api.types.is_list_like(cause) else table.iloc[:, 0]

    @checked_options
    def predict_partial_hazard(self, X: Any, *, cause: Any = None) -> pd.Series | pd.DataFrame:
        """The exponential of `predict_log_partial_hazard`."""
        with np.errstate(over="ignore"):
            return np.exp(self.predict_log_partial_hazard(X, cause=cause))

    @checked_options
    def score_test(self, *, cause: Any = None) -> Result:
        """Test that every coefficient of a cause, or by default of all causes, is zero.

        The score's variance is the sandwich, or the information after a fit with ``robust=False``.

        Returns
        -------
        lifelines.statistics.StatisticalResult
        """
        likelihoods = [self._models[index].likelihood for index in self._some_causes(cause)]
        nulls = [likelihood(np.zeros(likelihood.size)) for likelihood in likelihoods]
        influence = InfluenceFunction.concatenate([null.score_influence(null.likelihood.blocks) for null in nulls])
        if not influence.size:
            raise ValueError("The model has no covariates to test.")
        scores, informations = zip(*(null.derivatives() for null in nulls))
        robust = self._fit_options.get("robust", True)
        covariance = influence.covariance() if robust else self._model_based(influence, list(informations))
        return chi_squared_test("score test", np.concatenate(scores), covariance)

    @checked_options
    def score(self, df: Any, scoring_method: str = "log_likelihood", *, cause: Any = None) -> float:
        """How well the model predicts other data; larger is better.

        Unknown causes in `df` are shared out by the fitted first stage.

        Parameters
        ----------
        df : DataFrame
        scoring_method : {"log_likelihood", "concordance_index"}
            The partial log-likelihood per subject, or the share of pairs (a failure, and someone
            then in its risk set) in which the failure had the higher risk.
        cause : label, optional
            By default, all the causes are pooled.
        """
        one_of("scoring_method", scoring_method, ("log_likelihood", "concordance_index"))
        if scoring_method == "concordance_index" and self._time_terms:
            raise ValueError("With time_interactions the risks have no one order. Use scoring_method='log_likelihood'.")
        sample, causes = self._read(df), self._some_causes(cause)
        matrices = self._covariates.transform(sample.frame)
        likelihoods = dict(self._likelihoods(sample, matrices, self._first_stage.applied_to(sample, matrices)))
        if scoring_method == "log_likelihood":
            with np.errstate(all="ignore"):
                total = sum(likelihoods[c](self._models[c].coefficients).value for c in causes)
            return float(total / sample.subject_weights.sum())
        counts = [concordance(likelihoods[c].risk_set, c, matrices[c] @ self._models[c].coefficients) for c in causes]
        concordant, pairs = np.sum(counts, axis=0)
        if pairs <= 0:
            raise ValueError("These data have no pair of a failure and someone still at risk. Score more rows.")
        return float(concordant / pairs)

    @checked_options
    def compute_residuals(self, training_dataframe: Any, kind: str, cause: Any = None) -> pd.DataFrame:
        """Residuals of the training data, in the order of its rows.

        Parameters
        ----------
        training_dataframe : DataFrame
        kind : {"martingale", "schoenfeld", "scaled_schoenfeld", "score", "delta_beta"}
            Schoenfeld residuals are given for failures alone, each times its share in the cause.
            Score and delta-beta residuals are weighted and include the first stage's influence.
        cause : label, optional
            By default all, under a level for the cause on the columns.
        """
        one_of("kind", kind, residuals.KINDS)
        if is_testing_proportional_hazards():
            raise TypeError("lifelines' test is not valid for competing risks. Use this fit's check_assumptions.")
        sample, order = self._training_rows(training_dataframe)
        causes = self._some_causes(cause)
        tables = [residuals.table(self._models[index], kind, sample, order, len(causes) == 1) for index in causes]
        if len(causes) == 1:
            return tables[0]
        return pd.concat(tables, axis=1, keys=[self.causes_[index] for index in causes], names=["cause"])

    @checked_options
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
        """Test, for each coefficient, that its effect does not change with time.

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
            A `StatisticalResult` with a `summary` by (cause, covariate) and a `plot`.
        """
        self._training_rows(training_df)
        positions = range(len(self._terms)) if columns is None else self._positions(columns)
        terms = [self._terms[position] for position in positions]
        check = ProportionalHazardsCheck(self._models, self.causes_, terms, time_transform, self._time_label)
        if show_plots:
            check.plot(n_bootstraps=plot_n_bootstraps)
        check._advise(p_value_threshold, advice, raise_on_fail)
        return check

    def _training_rows(self, df: Any) -> tuple[Sample, Array]:
        """The frame as a sample, and where each of its rows stood in the fit."""
        sample = self._read(df)
        matrices = self._covariates.transform(sample.frame)
        given = [matrices[cause] for cause in self._models]
        fitted = [model.likelihood.covariates for model in self._models.values()]
        return sample, residuals.match_rows(
            np.column_stack([sample.durations, sample.codes, sample.weights, sample.strata.codes, *given]),
            np.column_stack([self.durations, self._codes, self.weights, self._covariates.strata.codes, *fitted]),
        )

    def _hazards(self, profile: Profiles, causes: list[int]) -> Iterator[tuple[Array, InfluenceFunction]]:
        """One profile's hazard jumps for each cause, and the influence of their running sum."""
        stratum = int(profile.strata[0])
        risks = self._risks(profile.matrices, slice(None), self._models[causes[0]].span(stratum), causes)
        for cause, its_risks in zip(causes, risks):
            yield self._models[cause].cumulative_hazard(profile.matrices[cause][0], stratum, its_risks[0])

    def _risks(self, matrices: Matrices, rows: Array | slice, span: slice, causes: list[int]) -> Array:
        """Relative risks, of shape (causes, profiles, 1 or times)."""
        log_risks = [self._models[cause].log_risks(matrices[cause][rows], span) for cause in causes]
        return relative_risks(np.array(np.broadcast_arrays(*log_risks)))

    def _curve(
        self,
        estimate: Array,
        influence: InfluenceFunction,
        scale: str,
        quantity: str,
        cause: int,
        profile: Profiles,
    ) -> Curve:
        stratum, label = int(profile.strata[0]), cause_name(self.causes_[cause])
        setting = self._setting(
            scale, quantity, label, self._models[cause].band_range(stratum), self._last_times[stratum]
        )
        assert influence.times is not None
        return Curve._of(Steps(influence.times, estimate, influence), setting)

    def _blocks(
        self, profiles: Profiles, times: Array, width: int | None = None
    ) -> Iterator[tuple[Array, slice, Array]]:
        """Profiles of one stratum in blocks: their rows, the slots up to the last time, and each time's place."""
        grid, blocks = self._first_stage.process._grid, []
        order = np.argsort(profiles.strata, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(profiles.strata[order])) + 1):
            span = grid.span(profiles.strata[rows[0]])
            index = last_index(grid.times[span], times)
            span = slice(span.start, span.start + index.max(initial=-1) + 1)
            size = width or span.stop - span.start
            blocks += [(rows[block], span, index) for block in block_slices(len(rows), size, cells=50_000)]
        yield from progress(blocks, "Predictions", self._show_progress and len(blocks) > 1)

    def _predict_hazard(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        hazards = np.empty((len(causes), len(times), len(profiles.frame)))
        for rows, span, index in self._blocks(profiles, times, None if self._time_terms else len(times)):
            for table, cause in zip(hazards, causes):
                risks, jumps = (
                    self._risks(profiles.matrices, rows, span, [cause])[0],
                    self._models[cause].baseline_jumps(span),
                )
                if risks.shape[1] == 1:
                    table[:, rows] = np.outer(lookup(jumps.cumsum(), index), risks)
                else:
                    table[:, rows] = lookup((risks * jumps).cumsum(axis=1).T, index)
        return hazards


def _require_true_likelihood(sample: Sample) -> None:
    faults = {
        "some causes are unknown": sample.has_unknown,
        "there are clusters": sample.clusters is not None,
        "there are sampling weights": sample.roles.weights_col is not None and not sample.frequencies,
    }
    if found := [fault for fault, present in faults.items() if present]:
        raise ValueError(f"robust=False gives invalid standard errors here, as {' and '.join(found)}. Leave it out.")
