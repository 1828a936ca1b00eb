"""One cause's proportional-hazards model, fitted."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from cpkit._storage import Stored
from cpkit.constants import MAX_PREDICTED_LOG_RISK
from cpkit.core import InfluenceFunction, PartialLikelihood, withheld_influence
from cpkit.inference.reporting import central_range
from cpkit.inference.results import warn_if_diverging
from cpkit.models.hazards.floor import at_least_model_based, with_floor
from cpkit.numerics.arrays import Array, ratio, scale_rows
from cpkit.numerics.low_rank import HighRank, LowRank, exponential_pieces, stacked
from cpkit.numerics.newton import inverse
from cpkit.numerics.penalties import ElasticNet, Firth, Penalty


class HazardModel(Stored, tag="hazard model"):
    """The maximum of a partial likelihood, less any penalty. Coefficients are on the standardised covariates.

    Under an elastic net their influence is withheld, and there is no `inverse_information` or `score_influence`.
    Under Firth's penalty their variance is at least the model-based one.
    """

    counted: Array | None = None  # for a later start: at which of the process's times the hazard is not taken as zero

    def __init__(
        self,
        likelihood: PartialLikelihood,
        cause: object,
        names: list[str],
        scales: Array,
        penalty: Penalty | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.names = names
        self.scales = scales
        self.process = likelihood.risk_set.process
        self.coefficients, point, information, diverging = likelihood._maximise(names, f"For cause {cause!r}", penalty)
        if penalty is not None:
            point = likelihood(self.coefficients)
        if isinstance(penalty, Firth):  # a standard error rests on the likelihood's own information
            information = point.derivatives()[1]
        self.log_likelihood = point.value
        self.diverging = diverging
        warn_if_diverging(cause, np.array(names)[diverging])

        if isinstance(penalty, ElasticNet):
            self.influence = withheld_influence(self.process, likelihood.size)
        else:
            self.inverse_information = inverse(information)
            self.score_influence = point.score_influence(likelihood.blocks)
            likelihood.forget()  # the floor needs the room
            influence = self.score_influence.chain(self.inverse_information)
            if isinstance(penalty, Firth):
                influence = at_least_model_based(influence, point, penalty.strength * self.inverse_information)
            self.influence = with_floor(influence, point, self.inverse_information, diverging)
        likelihood.forget()

    @cached_property
    def point(self) -> Any:
        """The likelihood at its maximum, with the risk set's sums there."""
        return self.likelihood(self.coefficients)

    def log_risks(self, covariates: Array, span: slice) -> Array:
        """Log relative risks, of shape (profiles, 1) or, with time interactions, (profiles, times)."""
        log_risks = (covariates @ self.coefficients[: covariates.shape[1]])[:, None]
        if self.likelihood.interactions:
            return log_risks + covariates @ self.likelihood.slopes(self.coefficients)[span].T
        return log_risks

    def risk_table(self, covariates: Array, span: slice, max_rank: float) -> LowRank:
        """The relative risks in low rank, as profiles by times."""
        varying = self.likelihood.varying
        fixed = covariates @ self.coefficients[: covariates.shape[1]]
        patterns = covariates[:, varying]
        slopes = self.likelihood.slopes(self.coefficients)[span, varying]

        # Leave risks that could overflow to the exact path. The bound is on the size of any log risk.
        bound = (np.abs(fixed) + np.abs(patterns) @ np.abs(slopes).max(axis=0, initial=0.0)).max(initial=0.0)
        if not bound < 3 * MAX_PREDICTED_LOG_RISK:
            raise HighRank

        if not slopes.size:
            return LowRank(np.exp(fixed)[:, None], np.ones((len(slopes), 1)))
        parts = [
            (rows, LowRank(scale_rows(np.exp(fixed[rows]), mixtures), np.exp(patterns[chosen] @ slopes.T).T))
            for rows, mixtures, chosen in exponential_pieces(patterns, slopes, max_rank)
        ]
        return stacked(parts, len(fixed))

    def baseline_influence(self, stratum: int) -> InfluenceFunction:
        """The influence of the cumulative hazard at the mean covariates."""
        return self.cumulative_hazard(np.zeros(self.likelihood.covariates.shape[1]), stratum, np.ones(1))[1]

    def baseline_jumps(self, span: slice) -> Array:
        """The jumps of the hazard at the mean covariates, in some slots."""
        return self._jumps[span] if self.counted is None else self._jumps[span] * self.counted[span]

    def cumulative_hazard(self, covariates: Array, stratum: int, risks: Array) -> tuple[Array, InfluenceFunction]:
        """One profile's hazard jumps, given its relative risks, and the influence of their running sum."""
        span = self.span(stratum)
        if self.counted is not None:
            risks = risks * self.counted[span]
        jumps = risks * self._jumps[span]

        baseline, means = self._baseline(stratum)

        # The derivative of each jump in the coefficients is the jump times (covariates − the risk set's mean).
        slopes = np.empty((len(jumps), len(covariates)), order="F")
        for slope, value, mean in zip(slopes.T, covariates, means.T):
            np.multiply(value - mean, jumps, out=slope)
        slopes = self.likelihood.expand(slopes, span)

        direct = baseline * risks[0] if len(risks) == 1 else baseline.integrate(risks)
        return jumps, direct + self.influence.chain(slopes.cumsum(axis=0, out=slopes), baseline.times)

    @cached_property
    def shared_slots(self) -> Array:
        """A mask of the slots in which some failure's shares are estimated."""
        is_shared = np.zeros(len(self.process.durations))
        for dependence in self.process.share_dependences:
            is_shared[dependence.rows] = 1.0
        return self.process.events(None, is_shared) != 0

    @cached_property
    def _jumps(self) -> Array:
        return self.point.martingale.hazard

    def _baseline(self, stratum: int) -> tuple[InfluenceFunction, Array]:
        """A baseline's influence with the coefficients held fixed, and the covariates' means that enter its jumps."""
        # What serves all the strata is as large as the design, so it is kept only if there are several.
        influences, means = self._kept_for_strata if len(self.process.strata) > 1 else self._for_all_strata()
        baseline = self.process.among_subjects(influences(stratum), self.process.strata[stratum])
        return baseline, means[self.span(stratum)]

    def _for_all_strata(self) -> tuple[Callable[[int], InfluenceFunction], Array]:
        martingale = self.point.martingale
        means = self.point.score.mean_slope()
        means *= ratio(martingale.events, self._jumps)[:, None]
        return martingale.hazard_influences(), means

    @cached_property
    def _kept_for_strata(self) -> tuple[Callable[[int], InfluenceFunction], Array]:
        return self._for_all_strata()

    def span(self, stratum: int) -> slice:
        """The slots of a stratum, given its index."""
        return self.process.span(self.process.strata[stratum])

    def band_range(self, stratum: int) -> tuple[float, float]:
        """The times between which a stratum's band is drawn by default."""
        span = self.span(stratum)
        return central_range(self.process.times[span], self.point.martingale.events[span])


def relative_risks(log_risks: Array) -> Array:
    """Exponentiate (causes, ...) log risks without overflow, keeping the causes' proportions."""
    return np.exp(log_risks - np.maximum(log_risks.max(axis=0) - MAX_PREDICTED_LOG_RISK, 0))
