"""The one partial likelihood: Cox's on the ordinary risk set, Fine and Gray's on the subdistribution's."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cpkit._storage import Stored, tagged
from cpkit.constants import MAX_FITTED_LOG_RISK
from cpkit.core.concordance import concordance
from cpkit.core.influence import InfluenceFunction
from cpkit.core.martingale import Martingale
from cpkit.core.risk_set import WeightedRiskSet
from cpkit.core.score import Score
from cpkit.core.time_effect import TimeEffect
from cpkit.exceptions import ConvergenceError, listing
from cpkit.numerics.arrays import Array, as_columns, as_vector, scale_rows, standardise
from cpkit.numerics.newton import Maximum, Objective, dependent_columns, inverse, maximise
from cpkit.numerics.penalties import ElasticNet, HeldAtZero, Penalty


@tagged("covariate block")
class Block(NamedTuple):
    """Some columns of the covariates, times a function of time or (None) as they are."""

    columns: Array
    factor: Array | None


class PartialLikelihood(Stored, tag="partial likelihood"):
    """One cause's partial likelihood on any risk set. `solve` fits it.

    Parameters
    ----------
    risk_set : WeightedRiskSet
        The ordinary kind gives Cox's model, and a `SubdistributionRiskSet` Fine and Gray's.
    cause : int or None
        A column of the process's shares, or None for failure of any cause.
    covariates : array_like of shape (rows, terms)
    ties : {"breslow", "efron"}
    interactions : sequence of (columns, factor), optional
        Each adds a coefficient for some columns of the covariates times a function of time, given at the
        process's `times`. These follow the covariates' own coefficients.
    show_progress : bool

    Examples
    --------
    >>> from cpkit.core import CountingProcess, PartialLikelihood, WeightedRiskSet
    >>> process = CountingProcess([1, 2, 3, 4], [True, True, True, False])
    >>> coefficients, influence = PartialLikelihood(WeightedRiskSet(process), 0, [1, 0, 1, 0]).solve()
    >>> coefficients.round(3), influence.standard_errors().round(3)
    (array([0.941]), array([0.973]))
    """

    def __init__(
        self,
        risk_set: WeightedRiskSet,
        cause: int | None,
        covariates: ArrayLike,
        *,
        ties: str = "breslow",
        interactions: Sequence[tuple[Array, Any]] = (),
        show_progress: bool = False,
    ) -> None:
        process = risk_set.process
        cause = risk_set._cause_for(cause)
        self.risk_set = risk_set
        self._cause = cause
        self._ties = ties
        covariates = as_columns(covariates, len(process.weights), "covariates")
        self.covariates = covariates
        self.interactions = [
            Block(np.array(columns, ndmin=1), as_vector(factor, len(process.times), "an interaction", "time"))
            for columns, factor in interactions
        ]
        self.blocks = [Block(np.arange(covariates.shape[1]), None), *self.interactions]
        self.size = sum(len(block.columns) for block in self.blocks)
        self._show_progress = show_progress

        # A row that is in no risk set has no say, however wild its covariates.
        self._idle = np.flatnonzero(process.weights * risk_set.exposure(1.0) == 0)
        self._latest = Martingale(risk_set, cause, ties=ties)
        if interactions:
            varying = covariates[:, self.varying]
            varying[self._idle] = 0
            self._patterns = _distinct_rows(varying)

    @property
    def mass(self) -> Array:
        """Each row's weight times its share in the cause."""
        return self.risk_set.process.weights * self.risk_set.process.share(self._cause)

    @cached_property
    def _latest(self) -> Martingale:
        """The martingale of the latest point, which lends its events and ties to the next."""
        return Martingale(self.risk_set, self._cause, ties=self._ties)

    @cached_property
    def _scores(self) -> dict[Martingale, Score]:
        """The score of at most one point, by its martingale, since its sums are as large as the design."""
        return {}

    @property
    def varying(self) -> Array:
        """The columns of the covariates that interact with time."""
        return np.unique([column for block in self.interactions for column in block.columns]).astype(np.intp)

    @property
    def ties(self) -> str:
        """The method for tied failures."""
        return self._ties

    def solve(self) -> tuple[Array, InfluenceFunction]:
        """The coefficients, and their influence with that of any estimated shares, weights or censoring."""
        # Standardise the covariates, and scale each function of time to a largest size of 1.
        covariates = np.array(self.covariates, order="F")
        scales = standardise(covariates, self.risk_set.process.weights)[1]
        sizes = [np.abs(np.asarray(factor)).max() or 1.0 for _, factor in self.interactions]
        interactions = [
            (block.columns, np.asarray(block.factor) / size) for block, size in zip(self.interactions, sizes)
        ]
        scales = np.concatenate([scales, *(scales[columns] * size for (columns, _), size in zip(interactions, sizes))])
        scaled = PartialLikelihood(
            self.risk_set,
            self._cause,
            covariates,
            ties=self._ties,
            interactions=interactions,
            show_progress=self._show_progress,
        )

        names = [f"coefficient {place}" for place in range(self.size)]
        coefficients, point, information, diverging = scaled._maximise(names, "In the partial likelihood")
        if diverging.any():
            raise ValueError(f"The coefficients in positions {np.flatnonzero(diverging).tolist()} do not converge.")

        # The influence is the score's times the inverse information. Return both to the original scales.
        return coefficients / scales, point.score_influence(scaled.blocks).chain(inverse(information) / scales[:, None])

    def _maximise(self, names: Sequence[str], context: str, penalty: Penalty | None = None) -> Maximum[Any]:
        """Climb from zero, for covariates that are standardised. An error begins with `context`, and uses `names`.

        Under a `penalty`, the point and the information that are returned are the penalised ones.
        """
        mass = np.abs(self.mass).sum()
        start = np.zeros(self.size)

        def objective(coefficients: Array, point: Point | None = None) -> Objective:
            point = point or self(coefficients)
            return point if penalty is None else penalty(point, coefficients)

        def at_start() -> Objective:
            is_bounded = isinstance(penalty, ElasticNet | HeldAtZero)  # which have a maximum with no information
            return objective(start, self._checked_null(names, context, mass, needs_information=not is_bounded))

        # Newton's method is given the only reference to the null point, so that its sums are freed after one step.
        maximum = maximise(objective, start, at_start(), mass, self._show_progress)
        if penalty is not None and not isinstance(penalty, HeldAtZero):
            return maximum

        # Where a narrow gap in a covariate separates the failures, rounding takes its curvature before the search ends.
        # Newton's method then takes no step along it, but it diverges all the same.
        flat = dependent_columns(maximum.information, mass)
        if penalty is not None:
            flat &= ~penalty.held
        return maximum._replace(diverging=maximum.diverging | flat)

    def _checked_null(self, names: Sequence[str], context: str, mass: float, needs_information: bool) -> "Point":
        """The likelihood at zero, if it is defined there and has any needed information on every coefficient."""
        null = self(np.zeros(self.size))
        if not np.isfinite(null.value):
            raise ConvergenceError(
                f"{context}, the AIPW shares of some tied failures outweigh their risk set, "
                "where Efron's method is undefined. Use ties='breslow'."
            )
        if needs_information and (flat := dependent_columns(null.derivatives()[1], mass)).any():
            raise ValueError(
                f"{context}, the effect of {listing(np.array(names)[flat])} cannot be estimated: among "
                "those at risk at its failures, within strata, it is constant or collinear. Leave it out."
            )
        return null

    def score_on(self, risk_set: WeightedRiskSet, coefficients: Array) -> Array:
        """The score at some coefficients, if the same rows had another risk set."""
        if self.interactions:
            other = PartialLikelihood(
                risk_set, self._cause, self.covariates, ties=self._ties, interactions=self.interactions
            )
            return other(coefficients).derivatives()[0]

        # The score is the covariates' sum times the residuals, which needs no sum over the risk set for each column.
        log_risks = self.covariates @ coefficients
        log_risks[self._idle] = 0
        residuals = Martingale(risk_set, self._cause, np.exp(log_risks), ties=self._ties).residuals()
        return (risk_set.process.weights * residuals) @ self.covariates

    def forget(self) -> None:
        """Free the sums of the latest point, which are as large as the design, until they are next needed."""
        self._clear_cache()

    def concordance(self, coefficients: Array) -> tuple[float, float]:
        """Among pairs of a failure and another at risk, the weight of those in the right order, and of all."""
        return concordance(self.risk_set, self._cause, self.covariates @ coefficients)

    def __call__(self, coefficients: Array) -> "Point":
        """The likelihood's `value` and `derivatives()` at some coefficients, and the `martingale` there."""
        self._scores.clear()

        # At zero, the latest martingale serves if it is still the null one.
        if not coefficients.any() and (self._latest.risks == 1).all() and self._latest.risk_set is self.risk_set:
            return Point(self, self._latest, np.zeros(len(self.covariates)))

        risk_set = self.risk_set
        log_risks = self.covariates @ coefficients[: self.covariates.shape[1]]
        log_risks[self._idle] = 0
        risks = np.exp(log_risks)
        if self.interactions:
            # The part of the risks that changes with time goes into the risk set.
            slopes = self.slopes(coefficients)[:, self.varying]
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
        varying = (scale_rows(np.asarray(factor)[slots], values[:, columns]) for columns, factor in self.interactions)
        return np.hstack([values, *varying]) if self.interactions else values


class Point(Stored, tag="partial likelihood point"):
    """The partial likelihood at one value of the coefficients."""

    def __init__(self, likelihood: PartialLikelihood, martingale: Martingale, log_risks: Array) -> None:
        self.likelihood = likelihood
        self.martingale = martingale

        # Σ mass·log(risk) over the failures, less Σ events·log(total risk) over the times.
        log_at_risk = martingale._denominators.log
        self.value = float(likelihood.mass @ log_risks - martingale.events @ log_at_risk)

        # Newton's method avoids a point whose value is not finite.
        if max(log_risks.max(), log_at_risk.max(initial=0.0), -log_at_risk.min(initial=0.0)) > MAX_FITTED_LOG_RISK:
            self.value = -np.inf

    @property
    def score(self) -> Score:
        """The sums behind the derivatives, which are made again if another point has taken their place."""
        scores = self.likelihood._scores
        if self.martingale not in scores:
            scores.clear()
            scores[self.martingale] = Score(self.martingale, self.likelihood.covariates)
        return scores[self.martingale]

    def derivatives(self) -> tuple[Array, Array]:
        """The score and the information."""
        return self._derivatives

    def gradient(self) -> Array:
        """The score alone. Without interactions it is Σ weight·residual·z, which needs no sums of the covariates."""
        if self.likelihood.interactions:
            return self._derivatives[0]
        return (self.martingale.process.weights * self.martingale.residuals()) @ self.likelihood.covariates

    def information_among(self, places: Array) -> Array:
        """The information on the coefficients at some positions, at a cost that does not grow with the others."""
        if self.likelihood.interactions:
            return self._derivatives[1][np.ix_(places, places)]
        return Score(self.martingale, self.likelihood.covariates[:, places]).information()

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        if not self.likelihood.interactions:
            return self.score.value(), self.score.information()
        return self.derivatives_for(self.likelihood.blocks)

    def derivatives_for(self, blocks: Sequence[tuple[Array, Array | None]]) -> tuple[Array, Array]:
        """The score and the information of any blocks, whether or not they are in the model."""
        edges = np.cumsum([0, *(len(columns) for columns, _ in blocks)])
        information = np.empty((edges[-1], edges[-1]))
        for i, j in combinations_with_replacement(range(len(blocks)), 2):
            rows, first = blocks[i]
            columns, second = blocks[j]
            weight = _product(first, second)
            left, right = slice(*edges[i : i + 2]), slice(*edges[j : j + 2])
            information[left, right] = self.score.information(weight)[rows][:, columns]
            information[right, left] = information[left, right].T
        return np.concatenate([self.score.value(factor)[columns] for columns, factor in blocks]), information

    def score_influence(self, blocks: Sequence[tuple[Array, Array | None]]) -> InfluenceFunction:
        """The influence of the blocks' score, with the coefficients held fixed."""
        identity = np.eye(self.likelihood.covariates.shape[1])
        parts = []
        for columns, factor in blocks:
            parts.append(self.score.influence(factor).chain(identity[columns]))
        return InfluenceFunction.concatenate(parts)


def _product(first: Array | None, second: Array | None) -> Array | None:
    """The product of two functions of time, where None stands for 1."""
    if first is None:
        return second
    if second is None:
        return first
    return first * second


def _distinct_rows(matrix: Array) -> tuple[Array, Array]:
    """The distinct rows, and the place of each row among them. NumPy's own way sorts them ten times as slowly."""
    codes = np.zeros(len(matrix), dtype=np.intp)
    for column in matrix.T:
        places = np.unique(column, return_inverse=True)[1]
        codes = np.unique(codes * len(matrix) + places, return_inverse=True)[1] if codes.any() else places
    distinct = np.empty((codes.max() + 1, matrix.shape[1]), order="F")
    distinct[codes] = matrix
    return distinct, codes
