"""A fitted model reduced to what a paper can print: coefficients, a baseline, and a rule that gives risks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cpkit._storage import Stored
from cpkit.inputs.covariates import Matrices
from cpkit.numerics.arrays import Array, block_slices


class RiskRule(Stored, ABC):
    """How baselines and linear predictors give risks.

    Attributes
    ----------
    has_steps : bool
        Whether a risk depends on the baselines at earlier times too.
    checks_sum : bool
        Whether a prediction warns if the causes' risks sum above 1, as the fit's does.
    is_clipped : bool
        Whether a risk outside 0 to 1 is clipped with a warning, as the fit's is.
    """

    has_steps = False
    checks_sum = False
    is_clipped = True

    @abstractmethod
    def risks(self, baselines: Array, predictors: Array) -> Array:
        """Causes by rows by times, from the baselines as causes by times and the predictors as causes by rows."""

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """What the baseline is and how it gives a risk, for a reader. The linear predictor is called lp."""


@dataclass(frozen=True, eq=False)
class RiskEquation(Stored, tag="risk equation"):
    """One fit's risks at some times.

    Attributes
    ----------
    times : ndarray
        Sorted and distinct.
    n_steps : int
        The number of steps in the `grid`, or 0 if the times are enough.
    coefficients, centres : dict
        By cause, with one value for each column of the formula. A linear predictor is Σ coefficient·(column − centre).
    baselines : ndarray of shape (causes, strata, grid)
        At the centres.
    """

    rule: RiskRule
    times: Array
    n_steps: int
    coefficients: dict[int, Array]
    centres: dict[int, Array]
    baselines: Array

    @property
    def grid(self) -> Array:
        return grid_of(self.times, self.n_steps)

    def risks(self, terms: Matrices, strata: Array) -> Array:
        """The risks of some rows, as causes by times by rows. `terms` holds the formulas' columns."""
        predictors = np.array([(terms[c] - self.centres[c]) @ values for c, values in self.coefficients.items()])
        places = np.searchsorted(self.grid, self.times)
        risks = np.empty((len(predictors), len(places), len(strata)))
        for stratum in np.unique(strata):
            baselines = self.baselines[:, stratum].astype(float)
            rows = np.flatnonzero(strata == stratum)
            for block in block_slices(len(rows), baselines.size, cells=50_000):
                on_grid = self.rule.risks(baselines, predictors[:, rows[block]])
                risks[:, :, rows[block]] = on_grid[:, :, places].swapaxes(1, 2)
        return risks


def grid_of(times: Array, n_steps: int) -> Array:
    """The times, and the ends of some steps up to the last of them. Nothing in it comes from the data.

    The steps are shortest at first, which is when those at the highest risk fail.
    """
    return np.union1d(times, times[-1] * (np.arange(1, n_steps) / max(n_steps, 1)) ** 3)
