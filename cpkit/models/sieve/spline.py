"""The B-spline basis of the baselines, and the choice of its knots."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from cpkit._storage import Stored


@dataclass(frozen=True)
class Spline(Stored, tag="sieve spline"):
    """B-splines on [first, last], and before `first` a fixed ramp up from the origin."""

    origin: float
    first: float
    last: float
    interior: np.ndarray
    degree: int

    @classmethod
    def over(cls, times: np.ndarray, origin: float, interior: np.ndarray) -> "Spline":
        """Cubic splines over the sorted distinct `times`, or of the highest degree that they determine."""
        return cls(origin, times[0], times[-1], interior, min(3, len(times) - 1))

    @property
    def size(self) -> int:
        return len(self.interior) + self.degree + 1

    @property
    def knots(self) -> np.ndarray:
        return np.pad(np.r_[self.first, self.interior, self.last], self.degree, mode="edge")

    @property
    def centres(self) -> np.ndarray:
        """Greville's points: a spline is close to its coefficients there."""
        return np.convolve(self.knots[1:-1], np.full(self.degree, 1 / self.degree), mode="valid")

    def grid(self) -> np.ndarray:
        """Times from the origin to the last knot, between which a fitted curve is nearly straight."""
        edges = np.r_[self.origin, self.first, self.interior, self.last]
        steps = max(8, 256 // len(edges))
        return np.unique(np.r_[np.linspace(edges[:-1], edges[1:], steps, endpoint=False).ravel(), self.last])

    def span(self, times: np.ndarray) -> np.ndarray:
        """How many interior knots each time has reached."""
        return np.searchsorted(self.interior, times, side="right")

    def window(self, times: np.ndarray) -> np.ndarray:
        """The basis functions that can be non-zero at each time."""
        return self.span(times)[:, None] + np.arange(self.degree + 1)

    def basis(self, times: np.ndarray) -> sparse.csr_array:
        """One row for each time, held constant outside [first, last]."""
        return self._design(times, self.knots, self.degree)

    def ramp(self, times: np.ndarray) -> np.ndarray:
        """What is added to the spline so that exp(eta) rises in a line from 0 at the origin until `first`."""
        elapsed = np.clip((times - self.origin) / (self.first - self.origin), 0, 1)
        return np.log(elapsed, out=np.full(times.shape, -np.inf), where=elapsed > 0)

    def slopes(self, times: np.ndarray) -> sparse.csr_array:
        """The derivative of `basis` in time, on [first, last]."""
        # A spline's derivative is a spline of one degree less, in the scaled differences of its coefficients.
        knots = self.knots[1:-1]
        degree = self.degree
        rates = degree / (knots[degree:] - knots[:-degree])
        differences = rates[:, None] * np.diff(np.eye(self.size), axis=0)
        return self._design(times, knots, degree - 1) @ sparse.csr_array(differences)

    def is_determined_by(self, times: np.ndarray) -> bool:
        """Whether each basis function has a sorted distinct time of its own (Schoenberg and Whitney)."""
        order = np.arange(self.size - 1)
        earliest = np.searchsorted(times, self.knots[order], side="right")
        earliest[0] = 0

        # Give each function the earliest time in its support that comes after the previous function's.
        chosen = np.maximum.accumulate(earliest - order) + order
        return bool(np.all(chosen < np.searchsorted(times, self.knots[order + self.degree + 1])))

    def _design(self, times: np.ndarray, knots: np.ndarray, degree: int) -> sparse.csr_array:
        if not len(times):
            return sparse.csr_array((0, len(knots) - degree - 1))
        # Once the times are clipped, `extrapolate` only skips a slow range check.
        return BSpline.design_matrix(np.clip(times, self.first, self.last), knots, degree, extrapolate=True)


def quantile_knots(times: np.ndarray, counts: np.ndarray, n_knots: int) -> np.ndarray:
    """At most `n_knots` interior knots at quantiles of the sorted distinct `times`, seen `counts` times.

    Knots that coincide are merged. They lie on observed times and leave four times spare, so the
    times determine the cubic spline however coarse their grid.
    """
    n_knots = max(0, min(n_knots, len(times) - 4))
    cumulative = np.cumsum(counts)
    ranks = np.unique(np.searchsorted(cumulative, cumulative[-1] * np.arange(1, n_knots + 1) / (n_knots + 1)))
    return times[ranks[(ranks > 0) & (ranks < len(times) - 1)]]
