"""What the Cox and Fine–Gray fitters share: the fit, its hazards and its scores."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any, Self

import numpy as np
from lifelines.fitters import SemiParametricRegressionFitter

from cpkit._progress import progress
from cpkit.core import CountingProcess, InfluenceFunction, WeightedRiskSet
from cpkit.core.arrays import Array, block_slices, last_index, lookup
from cpkit.core.concordance import concordance
from cpkit.core.partial_likelihood import PartialLikelihood
from cpkit.curves.curve import Curve
from cpkit.curves.paths import Steps
from cpkit.exceptions import checked_options, one_of
from cpkit.fitters.diagnostics import DiagnosticsMixin
from cpkit.fitters.first_stage import FirstStage
from cpkit.fitters.hazard_model import HazardModel, relative_risks
from cpkit.inputs.covariates import Matrices, Profiles
from cpkit.inputs.sample import Sample
from cpkit.plotting.style import cause_name
from cpkit.results import Result, chi_squared_test


class ProportionalHazardsFitter(DiagnosticsMixin, SemiParametricRegressionFitter):
    """One partial likelihood for each cause. A subclass says who is at risk, and how hazards give incidence."""

    _HAZARD = "Cumulative hazard"

    ties = "breslow"

    def _risk_set(self, sample: Sample, process: CountingProcess, cause: int) -> WeightedRiskSet:
        raise NotImplementedError

    def _fit_first_stage(self, sample: Sample, matrices: Matrices) -> FirstStage:
        raise NotImplementedError

    def _fit(self, sample: Sample, facts: dict[str, Any]) -> Self:
        options = self._fit_options
        self._show_progress = show_progress = bool(options.get("show_progress"))
        robust = one_of("robust", options.get("robust", True), (True, False))
        if not robust:
            _require_true_likelihood(sample)
        matrices = self._learn_covariates(sample, options.get("formula"), options.get("event_of_interest"))
        self._remember(sample, self._fit_first_stage(sample, matrices))
        process, self._digest = self._first_stage.process, self._row_digest(sample)
        self._models = {}
        for cause, likelihood in self._likelihoods(sample, matrices, process):
            names, scales = self._covariates.time_terms.names_and_scales(self._covariates.designs[cause])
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
            risk_set = self._risk_set(sample, process, cause)
            blocks = self._covariates.time_terms.blocks(design, process.times)
            yield cause, PartialLikelihood(risk_set, cause, matrices[cause], self.ties, blocks, self._show_progress)

    def _model_based(self, influence: InfluenceFunction, blocks: list[Array]) -> Array:
        """The joint covariance whose diagonal blocks, one a cause, are given."""
        raise NotImplementedError

    def _hazard_curve(self, profile: Profiles, cause: int) -> Curve:
        ((jumps, influence),) = self._hazards(profile, [cause])
        return self._curve(jumps.cumsum(), influence, "log", self._HAZARD, cause, profile)

    def _log_partial_hazard(self, profiles: Profiles, cause: int) -> Array:
        if self._covariates.time_terms:
            raise ValueError("With time_interactions the partial hazard changes. Use predict_cumulative_hazard.")
        return profiles.matrices[cause] @ self._models[cause].coefficients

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
        if scoring_method == "concordance_index" and self._covariates.time_terms:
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

    def _strata_of(self, profiles: Profiles, times: Array) -> Iterator[tuple[Array, slice, Array]]:
        """For each stratum: its profiles' rows, its slots up to the last time, and each time's place among them."""
        grid, order = self._first_stage.process._grid, np.argsort(profiles.strata, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(profiles.strata[order])) + 1):
            span = grid.span(profiles.strata[rows[0]])
            index = last_index(grid.times[span], times)
            yield rows, slice(span.start, span.start + index.max(initial=-1) + 1), index

    def _blocks(self, rows: Array, width: int) -> Iterable[Array]:
        blocks = [rows[block] for block in block_slices(len(rows), width, cells=50_000)]
        return progress(blocks, "Predictions", self._show_progress and len(blocks) > 100)

    def _predict_hazard(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        hazards = np.empty((len(causes), len(times), len(profiles.frame)))
        for (rows, span, index), (table, cause) in product(self._strata_of(profiles, times), zip(hazards, causes)):
            jumps = self._models[cause].baseline_jumps(span)
            if not self._covariates.time_terms:
                risks = self._risks(profiles.matrices, rows, span, [cause])
                table[:, rows] = np.outer(lookup(jumps.cumsum(), index), risks)
                continue
            for block in self._blocks(rows, len(jumps)):
                risks = self._risks(profiles.matrices, block, span, [cause])[0]
                table[:, block] = lookup((risks * jumps).cumsum(axis=1).T, index)
        return hazards


def _require_true_likelihood(sample: Sample) -> None:
    faults = {
        "some causes are unknown": sample.has_unknown,
        "there are clusters": sample.clusters is not None,
        "there are sampling weights": sample.roles.weights_col is not None and not sample.frequencies,
    }
    if found := [fault for fault, present in faults.items() if present]:
        raise ValueError(f"robust=False gives invalid standard errors here, as {' and '.join(found)}. Leave it out.")
