"""The sieve's objective: a log-likelihood in which each failure counts towards each cause by its share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cpkit.models.sieve import terms
from cpkit.models.sieve.batches import Design, batch
from cpkit.models.sieve.spline import Spline


@dataclass(frozen=True)
class Rows:
    """Rows that fail in (lower, upper]. `upper` is infinite if censored, and equals `lower` if seen exactly."""

    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    covariates: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class _Failures:
    """Failures of one kind, in batches, with the designs of eta at the upper bound and of its rise."""

    term: Callable[[np.ndarray, np.ndarray, np.ndarray], terms.Failure]
    rows: np.ndarray
    weights: np.ndarray
    level: Design
    rise: Design


class Likelihood:
    """The designs of a sample, built once.

    Coefficients are an array with a row for each cause: those of the spline, then of the covariates.
    """

    def __init__(self, sample: Rows, spline: Spline, rates: np.ndarray) -> None:
        self.sample = sample
        self.spline = spline
        self.rates = rates
        self.shape = len(rates), spline.size + sample.covariates.shape[1]

        # A failure gives the probability of its interval, or the density at its exact time.
        counted = sample.weights > 0
        failed = counted & np.isfinite(sample.upper)
        exact = failed & (sample.lower == sample.upper) & (sample.upper > spline.origin)
        kinds = {terms.within_interval: failed & ~exact, terms.at_exact_time: exact}
        self.failures = [self._failures(term, np.flatnonzero(rows)) for term, rows in kinds.items() if rows.any()]

        # Survival to the last visit multiplies a censored row's likelihood; survival to entry divides any.
        censored = np.flatnonzero(counted & ~failed & (sample.lower > spline.origin))
        late = np.flatnonzero(counted & (sample.entry > spline.origin))
        times = np.r_[sample.lower[censored], sample.entry[late]]
        places, real = batch(spline.span(times))
        self.survivors = np.r_[censored, late][places]
        self.survivor_weights = np.where(places < len(censored), 1, -1) * real * sample.weights[self.survivors]
        self.survival = self._level(times[places], self.survivors)

    def at(self, coefficients: np.ndarray, shares: np.ndarray) -> "Evaluation":
        """The objective, given each row's share in each cause (rows by causes)."""
        return Evaluation(self, coefficients, shares)

    def _failures(self, term: Callable, rows: np.ndarray) -> _Failures:
        """Some failures, in batches whose lower bounds share a knot span, and whose upper bounds do too."""
        sample = self.sample
        spline = self.spline
        places, real = batch(spline.span(sample.lower[rows]) * spline.size + spline.span(sample.upper[rows]))
        rows = rows[places]
        lower = sample.lower[rows]
        upper = sample.upper[rows]
        upper = np.where(upper > spline.origin, upper, spline.first)  # F is 0 at the origin itself
        level = self._level(upper, rows)
        rise = self._rise(lower, upper)
        return _Failures(term, rows, real * sample.weights[rows], level, rise)

    def _level(self, times: np.ndarray, rows: np.ndarray) -> Design:
        """The design of eta at some batched times: the spline's non-zero columns, then the covariates."""
        window = self.spline.window(times[:, 0])
        values = _gather(self.spline.basis(times.ravel()), window, times.shape[1])
        effects = np.tile(np.arange(self.spline.size, self.shape[1]), (len(rows), 1))
        values = np.concatenate([values, self.sample.covariates[rows].transpose(0, 2, 1)], axis=1)
        return Design(values, np.hstack([window, effects]), self.shape[1], self.spline.ramp(times))

    def _rise(self, lower: np.ndarray, upper: np.ndarray) -> Design:
        """The design of eta's rise from `lower` to `upper`, or of its slope in time where the two are equal."""
        spline = self.spline
        size = upper.shape[1]
        earlier = spline.window(lower[:, 0])
        later = spline.window(upper[:, 0])
        columns = np.hstack([earlier, later])
        values = _gather(spline.basis(upper.ravel()) - spline.basis(lower.ravel()), columns, size)
        offset = spline.ramp(upper) - spline.ramp(lower)

        # Over a very short interval the difference is mostly rounding error, and the slope is exact enough.
        elapsed = upper - spline.origin
        early = upper < spline.first
        short = upper - lower <= 1e-7 * elapsed
        if short.any():
            width = np.where(upper > lower, upper - lower, 1.0)
            slopes = _gather(spline.slopes(upper.ravel()), columns, size) * (width * ~early)[:, None]
            values = np.where(short[:, None], slopes, values)
            offset = np.where(short, early * width / elapsed, offset)

        values[:, : earlier.shape[1]][earlier >= later[:, :1]] = 0  # columns that are in both windows
        return Design(values, columns, self.shape[1], offset)


class Evaluation:
    """The objective at one point. Derivatives are in the flattened coefficients."""

    def __init__(self, likelihood: Likelihood, coefficients: np.ndarray, shares: np.ndarray) -> None:
        self._likelihood = likelihood
        self._coefficients = coefficients
        self._shares = shares
        rates = likelihood.rates[:, None, None]
        self._survival = terms.event_free(likelihood.survival.times(coefficients), rates)
        self.value = float(np.vdot(likelihood.survivor_weights, self._survival.value))
        self._failures = []
        for block in likelihood.failures:
            term = block.term(block.level.times(coefficients), block.rise.times(coefficients), rates)
            counts = block.weights * shares.T.take(block.rows, axis=1)
            self.value += float(np.vdot(counts, term.value))
            self._failures.append((block, counts, term))

    @cached_property
    def gradient(self) -> np.ndarray:
        """The gradient, by the chain rule through each term's eta and its rise."""
        total = self._likelihood.survival.total(self._likelihood.survivor_weights * self._survival.gradient)
        for block, counts, term in self._failures:
            total += block.level.total(counts * term.e) + block.rise.total(counts * term.r)
        return total.ravel()

    @cached_property
    def hessian(self) -> np.ndarray:
        """The Hessian. Only survival couples the causes, so the failures add to the diagonal blocks alone."""
        total = joint_hessian(self._likelihood.survival, self._likelihood.survivor_weights, self._survival)
        causes = np.arange(len(total))
        for block, counts, term in self._failures:
            cross = block.level.gram(counts * term.er, block.rise)
            squares = block.level.gram(counts * term.ee, block.level) + block.rise.gram(counts * term.rr, block.rise)
            total[causes, :, causes] += squares + cross + cross.transpose(0, 2, 1)
        return total.reshape(self.gradient.size, -1)

    def unbounded(self, floor: np.ndarray, at_lowest: np.ndarray) -> np.ndarray:
        """The causes whose objective would rise without limit but for the bounds on the spline.

        That is so where failures that the spline has squeezed to a vanishing probability have a negative
        total share. `floor` holds the flattest coefficients allowed, and `at_lowest` marks the causes
        whose first coefficient is as low as it may go.
        """
        flat, first = np.zeros((2, len(at_lowest)))
        for block, counts, _ in self._failures:
            squeezed = (block.rise.offset == 0) & (block.rise.times(self._coefficients) < 2 * block.rise.times(floor))
            flat += (counts * squeezed).sum(axis=(1, 2))
            first += block.level.total(counts)[:, 0]
        return (flat < 0) | (at_lowest & (first < 0))

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the gradient in each row's log weight, and in each of its shares.

        Both are causes by rows by coefficients: a share moves only its own cause's gradient.
        """
        likelihood = self._likelihood
        n = len(self._shares)
        in_shares = np.zeros((likelihood.shape[0], n, likelihood.shape[1]))
        for block, _, term in self._failures:
            in_shares += block.level.spread(block.weights * term.e, block.rows, n)
            in_shares += block.rise.spread(block.weights * term.r, block.rows, n)
        slopes = likelihood.survivor_weights * self._survival.gradient
        in_weights = likelihood.survival.spread(slopes, likelihood.survivors, n)
        in_weights += in_shares * self._shares.T[:, :, None]
        return in_weights, in_shares


def joint_hessian(design: Design, weights: np.ndarray, term: terms.Joint) -> np.ndarray:
    """The Hessian of the weighted sum of `term`, as causes by coefficients by causes by coefficients."""
    shape = len(term.gradient), design.width
    total = np.zeros(shape + shape)
    for cause, coupling in enumerate(term.coupling):
        curvature = -coupling * term.coupling
        curvature[cause] += term.diagonal[cause]
        total[cause] = design.gram(weights * curvature, design).transpose(1, 0, 2)
    return total


def _gather(matrix: sparse.csr_array, columns: np.ndarray, size: int) -> np.ndarray:
    """Each batch's `columns` of a matrix whose rows come in batches of `size`."""
    rows = np.arange(matrix.shape[0]).reshape(-1, 1, size)
    rows, columns = np.broadcast_arrays(rows, columns[:, :, None])
    if not rows.size:
        return np.zeros(rows.shape)
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)
