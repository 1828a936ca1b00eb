"""The sieve as a constrained problem: bounded increments, and incidences that sum to at most 1."""

from functools import cached_property

import numpy as np

from cpkit.constants import SPLINE_LARGEST_INCREMENT, SPLINE_LOWEST_START, SPLINE_SMALLEST_INCREMENT
from cpkit.models.sieve import terms
from cpkit.models.sieve.batches import Design
from cpkit.models.sieve.likelihood import Likelihood, joint_hessian
from cpkit.models.sieve.link import linear_predictor

SUM_LIMITS = ("observed", "everywhere")


class Problem:
    """The likelihood with its bounds and constraints, in the parameters that the search uses.

    Parameters run cause by cause: the spline's first coefficient, its increments, then the covariates' coefficients.
    """

    def __init__(
        self, likelihood: Likelihood, shares: np.ndarray, sum_limit: str | None, used: np.ndarray | None = None
    ) -> None:
        """`sum_limit` is one of `SUM_LIMITS`, or None. `used` marks each cause's covariates; by default, all."""
        self.likelihood = likelihood
        self.shares = shares
        size = likelihood.spline.size
        rates = likelihood.rates
        self.estimated = np.ones(likelihood.shape, dtype=bool)
        if used is not None:
            self.estimated[:, size:] = used

        # The spline's coefficients are the running sums of its increments.
        accumulate = np.eye(likelihood.shape[1])
        accumulate[:size, :size] = np.tri(size)
        self.to_coefficients = np.kron(np.eye(len(rates)), accumulate)[:, self.estimated.ravel()]

        # Bounds keep the spline rising, and its parameters finite. An objective that is bounded hardly feels them.
        # With negative shares it may not be, and the covariates' scores then have a limit that these values reach.
        lower = np.full(likelihood.shape, -np.inf)
        upper = np.full(likelihood.shape, np.inf)
        lower[:, 0] = SPLINE_LOWEST_START
        lower[:, 1:size] = SPLINE_SMALLEST_INCREMENT
        upper[:, :size] = SPLINE_LARGEST_INCREMENT * np.maximum(rates, 1)[:, None]
        self.lower = lower[self.estimated]
        self.upper = upper[self.estimated]

        self.limited = _LimitedRows(likelihood, sum_limit if len(rates) > 1 else None)  # one cause needs no limit

    def start(self) -> np.ndarray:
        """A crude estimate that ignores the covariates and spreads each failure over its interval."""
        sample = self.likelihood.sample
        spline = self.likelihood.spline

        # The shape of all the curves: put each failure at four times in its interval, and mix in a tenth of a line.
        failed = np.flatnonzero(np.isfinite(sample.upper))
        lower = sample.lower[failed, None]
        upper = sample.upper[failed, None]
        times = lower + np.linspace(0.05, 0.95, 4) * (upper - lower)
        mass = np.bincount(
            np.searchsorted(spline.centres[:-1], times.ravel()),
            np.repeat(sample.weights[failed], 4),
            spline.size,
        )
        shape = np.cumsum(0.9 * mass / mass.sum() + 0.1 / spline.size)

        # Each cause ends at a little under its part of the failures.
        totals = sample.weights @ np.maximum(self.shares, 0)
        finals = 0.98 * totals / totals.sum() * sample.weights[failed].sum() / sample.weights.sum()
        start = np.zeros(self.likelihood.shape)
        for row, final, rate in zip(start, finals, self.likelihood.rates):
            row[: spline.size] = np.diff(linear_predictor(max(final, 1e-6) * shape, rate), prepend=0)
        return np.clip(start[self.estimated], self.lower, self.upper)

    def at(self, parameters: np.ndarray) -> "Point":
        return Point(self, parameters)


class _LimitedRows:
    """The pairs of a time and a row's covariates at which the incidences must sum to at most 1.

    Incidences only rise, so one time serves a row: under "everywhere" the cohort's last, and under "observed" the
    upper bound of its failure. A censored row then needs none, as its likelihood keeps its survival above zero.
    """

    def __init__(self, likelihood: Likelihood, sum_limit: str | None) -> None:
        sample = likelihood.sample
        spline = likelihood.spline
        rows = (sample.weights > 0) & (sum_limit is not None)
        if sum_limit == "observed":
            rows &= np.isfinite(sample.upper)
            times = np.where(sample.upper > spline.origin, sample.upper, spline.first)[rows]
        else:
            times = np.full(rows.sum(), spline.last)
        self._basis = spline.basis(times)
        self._covariates = sample.covariates[rows]
        self.offset = spline.ramp(times)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """Each cause's eta at each pair, short of the `offset`."""
        size = self._basis.shape[1]
        return coefficients[:, size:] @ self._covariates.T + (self._basis @ coefficients[:, :size].T).T

    def design(self, rows: np.ndarray) -> np.ndarray:
        """The spline's basis beside the covariates, at some of the pairs."""
        basis = self._basis[rows].toarray() if len(rows) else np.zeros((0, self._basis.shape[1]))
        return np.hstack([basis, self._covariates[rows]])


class Point:
    """The objective and the constraints, `excess <= 0`, at one value of the parameters."""

    def __init__(self, problem: Problem, parameters: np.ndarray) -> None:
        self._problem = problem
        self.parameters = parameters
        self.coefficients = (problem.to_coefficients @ parameters).reshape(problem.likelihood.shape)
        self.objective = problem.likelihood.at(self.coefficients, problem.shares)
        rates = problem.likelihood.rates[:, None]
        self._excess = terms.excess(problem.limited.times(self.coefficients) + problem.limited.offset, rates)
        self.value = self.objective.value
        self.excess = self._excess.value
        self.violation = self.excess.max(initial=0.0)

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.objective.gradient @ self._problem.to_coefficients

    def unbounded(self) -> np.ndarray:
        """The causes whose objective is kept finite only by the limits on their spline."""
        floor = np.broadcast_to(
            SPLINE_SMALLEST_INCREMENT * np.arange(self.coefficients.shape[1]), self.coefficients.shape
        )
        return self.objective.unbounded(floor, self.coefficients[:, 0] <= SPLINE_LOWEST_START)

    def information(self, rows: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Minus the Hessian of the Lagrangian that holds the constraints of `rows`."""
        hessian = self.objective.hessian
        basis = self._problem.to_coefficients
        if len(rows):
            held = terms.Joint(*(part[..., None, rows] for part in self._excess))
            width = self.coefficients.shape[1]
            design = Design(self._problem.limited.design(rows).T[None], np.arange(width)[None], width)
            hessian = hessian - joint_hessian(design, multipliers, held).reshape(hessian.shape)
        return -basis.T @ hessian @ basis

    def normals(self, rows: np.ndarray) -> np.ndarray:
        """The gradients of the constraints of `rows`."""
        slopes = self._excess.gradient[:, rows].T[:, :, None] * self._problem.limited.design(rows)[:, None]
        return slopes.reshape(len(rows), self.coefficients.size) @ self._problem.to_coefficients

    def excess_after(self, step: np.ndarray) -> np.ndarray:
        """Every constraint after a step, to first order."""
        change = (self._problem.to_coefficients @ step).reshape(self.coefficients.shape)
        return self.excess + (self._excess.gradient * self._problem.limited.times(change)).sum(axis=0)
