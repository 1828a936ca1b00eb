"""Gray's scores where some strata are small."""

import numpy as np

from cpkit.core import AalenJohansen, CountingProcess, PartialLikelihood, SubdistributionRiskSet
from cpkit.inference.null_variance import Slopes
from cpkit.numerics.arrays import Array, last_index, lookup, require_room


class MatchedScore:
    """Fine and Gray's scores for the groups at zero, with the members of `GrayScore`.

    Gray's own keep a competing failure at risk through those left in its group and stratum. A matched set often
    has none, and unless it holds as many of each group, the scores are then biased. Here the failure stays by
    itself, weighted by its group's censoring distribution within `pools` of strata.
    """

    def __init__(self, process: CountingProcess, groups: Array, cause: int, rho: float, pools: Array) -> None:
        n_groups = int(groups.max()) + 1
        require_room(len(groups), 20 * n_groups, "Gray's test", "Merge some of the groups.")
        risk_set = SubdistributionRiskSet(process, cause, censoring_strata=pools * n_groups + groups)
        members = groups[:, None] == np.arange(n_groups)
        self._process, self._score = process, PartialLikelihood(risk_set, cause, members)(np.zeros(n_groups)).score
        pooled = AalenJohansen(process.with_events(process.shares))
        free = 1 - lookup(pooled.estimate(pooled.events(cause)), last_index(pooled.times, process.times, strict=True))
        self._weight = np.power(free, rho, out=np.full_like(free, rho == 0), where=free > 0)
        self.value = self._score.value(self._weight)

    def martingale_covariance(self) -> Array:
        """The information, which assumes the null hypothesis, complete causes and independent subjects."""
        return self._score.information(self._weight**2)

    def slopes(self) -> Slopes:
        """The scores' derivatives, with the weight in time held fixed."""
        return Slopes(self._process, *self._score.slopes(self._weight))
