"""The one partial likelihood: Cox's on the ordinary risk set, Fine and Gray's on the subdistribution's."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from cpkit.core.arrays import Array, scale_rows
from cpkit.core.influence import InfluenceFunction
from cpkit.core.martingale import Martingale
from cpkit.core.risk_set import WeightedRiskSet
from cpkit.core.score import Score
from cpkit.core.time_effect import TimeEffect

MAX_LOG_RISK = 150.0  # beyond it, the squares in a variance would overflow


class Block(NamedTuple):
    """Some columns of the covariates, times a function of time or (None) as they are."""

    columns: Array
    factor: Array | None


class PartialLikelihood:
    """A function of the coefficients: those of the covariates, then those of each time interaction."""

    def __init__(
        self,
        risk_set: WeightedRiskSet,
        cause: int,
        covariates: Array,
        ties: str,
        interactions: Sequence[Block] = (),
        show_progress: bool = False,
    ) -> None:
        self.risk_set, self.covariates, self.interactions = risk_set, covariates, interactions
        self.blocks = [Block(np.arange(covariates.shape[1]), None), *interactions]
        self.size = sum(len(block.columns) for block in self.blocks)
        self.mass = risk_set.process.weights * risk_set.process.share(cause)
        self._show_progress = show_progress
        # A row that is in no risk set has no say, however wild its covariates.
        self._idle = np.flatnonzero(risk_set.process.weights * risk_set.exposure(1.0) == 0)
        with np.errstate(invalid="ignore", divide="ignore"):  # the point then has no finite value
            self._latest = Martingale(risk_set, cause, ties=ties)  # lends the next point its events and ties
        if interactions:
            self._varying = np.unique(np.concatenate([block.columns for block in interactions]))
            varying = covariates[:, self._varying]
            varying[self._idle] = 0
            patterns, pattern_of = np.unique(varying, axis=0, return_inverse=True)
            self._patterns = patterns, pattern_of.ravel()

    def __call__(self, coefficients: Array) -> "Point":
        if not coefficients.any() and (self._latest.risks == 1).all() and self._latest.risk_set is self.risk_set:
            return Point(self, self._latest, np.zeros(len(self.mass)))
        risk_set, log_risks = self.risk_set, self.covariates @ coefficients[: self.covariates.shape[1]]
        log_risks[self._idle] = 0
        risks = np.exp(log_risks)
        if self.interactions:
            slopes = self.slopes(coefficients)[:, self._varying]
            risk_set = risk_set._varying(TimeEffect(*self._patterns, slopes, self._show_progress))
            log_risks += np.log(risk_set._exit_factor())
        self._latest = self._latest._with_risks(risk_set, risks)
        return Point(self, self._latest, log_risks)

    def slopes(self, coefficients: Array) -> Array:
        """At each time, what the interactions add to each covariate's coefficient."""
        slopes = np.zeros((len(self.risk_set.process.times), self.covariates.shape[1]))
        start = self.covariates.shape[1]
        for columns, factor in self.interactions:
            slopes[:, columns] += np.outer(np.asarray(factor), coefficients[start : start + len(columns)])
            start += len(columns)
        return slopes

    def expand(self, values: Array, slots: Array | slice = slice(None)) -> Array:
        """Turn one column a covariate into one column a coefficient, for rows that belong to `slots`."""
        varying = (scale_rows(np.asarray(f)[slots], values[:, columns]) for columns, f in self.interactions)
        return np.hstack([values, *varying]) if self.interactions else values


class Point:
    """The partial likelihood at one value of the coefficients."""

    def __init__(self, likelihood: PartialLikelihood, martingale: Martingale, log_risks: Array) -> None:
        self.likelihood, self.martingale = likelihood, martingale
        log_at_risk = martingale._denominators.log
        self.value = float(likelihood.mass @ log_risks - martingale.events @ log_at_risk)
        if max(log_risks.max(), np.abs(log_at_risk).max(initial=0.0)) > MAX_LOG_RISK:
            self.value = -np.inf

    @cached_property
    def score(self) -> Score:
        return Score(self.martingale, self.likelihood.covariates)

    def derivatives(self) -> tuple[Array, Array]:
        """The score and the information."""
        return self._derivatives

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        if not self.likelihood.interactions:
            return self.score.value(), self.score.information()
        return self.derivatives_for(self.likelihood.blocks)

    def derivatives_for(self, blocks: Sequence[Block]) -> tuple[Array, Array]:
        """The score and the information of any blocks, whether or not they are in the model."""
        edges = np.cumsum([0, *(len(block.columns) for block in blocks)])
        information = np.empty((edges[-1], edges[-1]))
        for i, j in combinations_with_replacement(range(len(blocks)), 2):
            (rows, first), (columns, second) = blocks[i], blocks[j]
            weight = second if first is None else first if second is None else first * second
            left, right = slice(*edges[i : i + 2]), slice(*edges[j : j + 2])
            information[left, right] = self.score.information(weight)[rows][:, columns]
            information[right, left] = information[left, right].T
        return np.concatenate([self.score.value(factor)[columns] for columns, factor in blocks]), information

    def score_influence(self, blocks: Sequence[Block]) -> InfluenceFunction:
        """The influence of the blocks' score, with the coefficients held fixed."""
        identity, parts = np.eye(self.likelihood.covariates.shape[1]), []
        for columns, factor in blocks:
            parts.append(self.score.influence(factor).chain(identity[columns]))
        return InfluenceFunction.concatenate(parts)
