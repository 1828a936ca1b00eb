"""A counting process less its estimated compensator."""

import copy
from collections.abc import Callable
from typing import Any, Self

from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.core.counting_process import ByStratum
from cpkit.core.influence import InfluenceFunction
from cpkit.core.risk_set import WeightedRiskSet
from cpkit.core.score import Compensated, Score
from cpkit.core.ties import Ties
from cpkit.numerics.arrays import Array, as_columns, as_vector, ratio, surviving


class Martingale(Compensated, Stored, tag="martingale"):
    """``dM = dN − Y·risk·dΛ`` for one cause, with Λ estimated from the data.

    Its influence functions hold `risks` and integrands fixed, and include the influence of any
    estimated shares, weights or censoring distribution.

    Parameters
    ----------
    risk_set : WeightedRiskSet
    cause : int, optional
        A column of the process's shares. By default any cause, or the cause of a subdistribution's risk set.
    risks : array_like of shape (rows,), default 1
        Relative risks.
    ties : {"breslow", "efron"}

    Attributes
    ----------
    events, at_risk, hazard : ndarray of shape (times,)
        The weighted events, the total risk, and the jumps of the baseline cumulative hazard, which
        are zero where nobody is at risk.

    Examples
    --------
    The log-rank score for a group, and its standard error:

    >>> from cpkit import CountingProcess, Martingale, WeightedRiskSet
    >>> process = CountingProcess([1, 2, 3, 4], [True, True, False, True])
    >>> martingale = Martingale(WeightedRiskSet(process))
    >>> martingale.residuals().round(2)
    array([ 0.75,  0.42, -0.58, -0.58])
    >>> score, influence = martingale.score([1, 1, 0, 0])
    >>> score.round(2), influence.standard_errors().round(2)
    (array([1.17]), array([0.6]))
    """

    def __init__(
        self,
        risk_set: WeightedRiskSet,
        cause: int | None = None,
        risks: ArrayLike = 1.0,
        *,
        ties: str = "breslow",
    ) -> None:
        self.process = risk_set.process
        self.cause = risk_set._cause_for(cause)
        self.events = self.process.events(self.cause)
        self._ties = Ties(self.process, self.cause, ties)
        self._compensate(risk_set, as_vector(risks, len(self.process.weights), "risks"))

    def _compensate(self, risk_set: WeightedRiskSet, risks: Array) -> None:
        """Set everything that depends on the relative risks."""
        self.risk_set = risk_set._suited_to(risks)
        self.risks = risks
        self.at_risk = self.risk_set.sum(risks)
        self._exit_risks = risks if risk_set._effect is None else risks * risk_set._exit_factor()
        self._denominators = self._ties.denominators(self.at_risk, self._exit_risks)

    @property
    def hazard(self) -> Array:
        return self.events * self._denominators.inverse

    def _with_risks(self, risk_set: WeightedRiskSet, risks: Array) -> Self:
        """A copy with other relative risks, which shares these events and ties."""
        martingale = copy.copy(self)
        martingale._compensate(risk_set, risks)
        return martingale

    def residuals(self) -> Array:
        """Each row's share of an event, less what was expected of it."""
        observed = self.process.share(self.cause) * (1 + self._tied(self._denominators.removed_inverse))
        return observed - self.risks * self.risk_set.exposure(self.hazard)

    def integrate(self, integrand: ArrayLike = 1.0, *, stratum: Any = None) -> InfluenceFunction:
        """The running integral ``∫ integrand dM`` of each row, times its weight.

        Parameters
        ----------
        integrand : array_like of shape (times,), default 1
        stratum : label, optional
            Required if the process has strata.
        """
        integrand = as_vector(integrand, len(self.hazard), "the integrand", "time")
        marks = self.process.at_exit(integrand) * (1 + self._tied(self._denominators.removed_inverse))
        return self._less_compensator(marks, integrand * self.hazard)(self.process._stratum_code(stratum))

    def cumulative_hazard(self, *, stratum: Any = None) -> tuple[Array, InfluenceFunction]:
        """The baseline cumulative hazard of a stratum at its failure times, and its influence."""
        influence = self.hazard_influences()(self.process._stratum_code(stratum))
        return self.hazard[self.process.span(stratum)].cumsum(), influence

    def hazard_influences(self) -> Callable[[int], InfluenceFunction]:
        """A function from a stratum's position in ``process.strata`` to the influence of its `cumulative_hazard`.

        It shares the work among the strata, so that all of them together take time linear in the rows.
        """
        means = self._denominators
        marks = self.process.at_exit(means.inverse) + self._tied(means.removed_inverse_square)
        return self._less_compensator(marks, self.events * means.inverse_square)

    def product_limit(self, *, stratum: Any = None) -> tuple[Array, InfluenceFunction]:
        """The running product of one less the hazard's jumps, as in Kaplan–Meier, and its influence."""
        remaining = surviving(self.hazard[self.process.span(stratum)])
        survival = remaining.cumprod()

        # d log S = −dΛ/(1 − ΔΛ)
        of_log_survival = self.cumulative_hazard(stratum=stratum)[1].integrate(-ratio(1.0, remaining))
        return survival, of_log_survival * survival

    def score(self, covariates: ArrayLike, weight: ArrayLike = 1.0) -> tuple[Array, InfluenceFunction]:
        """``Σ ∫ weight·(z − z̄) dN`` over all strata, where z̄ is the risk set's mean, and its influence.

        Parameters
        ----------
        covariates : array_like of shape (rows,) or (rows, columns)
        weight : array_like of shape (times,), default 1
        """
        score = Score(self, as_columns(covariates, len(self.risks), "covariates"))
        weight = as_vector(weight, len(self.hazard), "the weight", "time")
        return score.value(weight), score.influence(weight)

    def _less_compensator(self, marks: Array, compensator: Array) -> ByStratum:
        """The influence of the running sum of the marked events, less that of `compensator` times the total risk."""
        counted = self.process._event_influences(self.cause, marks)
        expected = self.risk_set._influences(-compensator, self.risks)
        return lambda stratum: counted(stratum) + expected(stratum)
