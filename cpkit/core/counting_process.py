"""Rows at risk on (entry, exit], and what counts as an event."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cpkit.core import autodiff
from cpkit.core.arrays import TIE_TOLERANCE, Array, lookup, scale_rows, take_rows, tally
from cpkit.core.first_stage import ShareDependence, WeightDependence
from cpkit.core.grid import Grid
from cpkit.core.influence import InfluenceFunction
from cpkit.core.terms import Column, Jumps, Static
from cpkit.core.units import Units


class CountingProcess:
    """Rows on (entry, exit], each with a weight and a share in every cause of failure.

    Arrays about rows keep the order in which the rows were given. Arrays about time follow
    `times`: the distinct failure times, of any cause, stratum after stratum.

    Parameters
    ----------
    durations : array_like of shape (rows,)
        Exit times. Those within a relative 1e-12 are tied.
    events : array_like of shape (rows,) or (rows, causes)
        Whether each row failed, or its share in each cause: all zero for a censored row.
        Causes are then known by their column, from 0.
    entry : array_like of shape (rows,), optional
        By default rows are at risk from the start, for events at time 0 too.
    weights : array_like of shape (rows,), optional
    frequencies : bool, default False
        Whether the weights count identical rows. If not, they are sampling weights.
    strata, subjects, clusters : array_like of shape (rows,), optional
        Labels. The independent units are the clusters, or else the subjects, or else the rows.

    Attributes
    ----------
    times : ndarray
    durations, weights, failed : ndarray of shape (rows,)
    shares : ndarray of shape (rows, causes)

    Examples
    --------
    The third row failed of an unknown cause, which is shared between the two:

    >>> from cpkit import CountingProcess
    >>> process = CountingProcess([1, 1, 2, 3], [[1, 0], [0, 1], [0.25, 0.75], [0, 0]])
    >>> process.times, process.events(cause=1)
    (array([1., 2.]), array([1.  , 0.75]))
    """

    def __init__(
        self,
        durations: ArrayLike,
        events: ArrayLike,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        frequencies: bool = False,
        strata: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> None:
        self.durations = _numbers(durations, "durations", np.size(durations))
        n_rows = len(self.durations)
        self.shares = _shares(events, n_rows)
        self.failed: Array = np.asarray((self.shares != 0).any(axis=1))
        self.entry = None if entry is None else _numbers(entry, "entry", n_rows)
        self.weights = np.ones(n_rows) if weights is None else _numbers(weights, "weights", n_rows)
        if self.entry is not None and (self.durations - self.entry <= TIE_TOLERANCE * abs(self.entry)).any():
            raise ValueError("Every entry must be before its row's duration.")
        if (self.weights < 0).any() or (frequencies and (self.weights % 1).any()):
            raise ValueError("weights must not be negative, and frequencies must be whole numbers.")
        self._counts = self.weights if frequencies else None
        if clusters is not None:  # the copies of a row stay in its cluster
            self._units = Units(self.durations, _codes(clusters, "clusters", n_rows)[1])
        else:
            codes = None if subjects is None else _codes(subjects, "subjects", n_rows)[1]
            self._units = Units(self.durations, codes, self._counts)
        self._share_dependences: tuple[ShareDependence, ...] = ()
        self._weight_dependences: tuple[WeightDependence, ...] = ()
        self._stratify(strata)

    def _stratify(self, strata: ArrayLike | None) -> None:
        n_rows = len(self.durations)
        self._strata, codes = [None], np.zeros(n_rows, dtype=np.intp)
        if strata is not None:
            self._strata, codes = _codes(strata, "strata", n_rows)
        self._grid = Grid(self.durations, self.failed & (self.weights > 0), self.entry, codes)

    @property
    def times(self) -> Array:
        return self._grid.times

    def span(self, stratum: Any = None) -> slice:
        """The part of `times`, and of every array about time, that belongs to one stratum."""
        return self._grid.span(self._stratum_code(stratum))

    def share(self, cause: int | None = None) -> Array:
        """Each row's share in one cause, or by default whether it failed at all."""
        return self.failed.astype(float) if cause is None else self.shares[:, cause]

    def events(self, cause: int | None = None, marks: ArrayLike | None = None) -> Array:
        """At each time, the sum of weight × share × mark over the rows that fail then."""
        mass = self.weights * self.share(cause)
        values = mass if marks is None else scale_rows(mass, np.asarray(marks, dtype=float))
        return tally(self._grid.exit_slot, values, self._grid.size)

    def at_exit(self, values: ArrayLike) -> Array:
        """For each row, the value of a step function of time when the row leaves."""
        return lookup(np.asarray(values, dtype=float), self._grid.exit_slot)

    def event_influence(
        self, cause: int | None = None, marks: ArrayLike = 1.0, *, stratum: Any = None
    ) -> InfluenceFunction:
        """The influence of the running sum of ``events(cause, marks)``, with the marks held fixed."""
        grid, code = self._grid, self._stratum_code(stratum)
        span, rows = grid.span(code), grid.rows(code)
        times, by_share = self.times[span], self.weights * np.asarray(marks, dtype=float)
        by_weight = by_share * self.share(cause)
        positions = grid.positions(grid.exit_slot[rows], code)
        reached = slice(np.searchsorted(positions, 0), None)
        column = Column(by_weight[rows[reached]], np.ones(len(times)), True)
        total = InfluenceFunction([Jumps(self._units, rows[reached], positions[reached], (column,))], len(times), times)
        for influence, jacobian in self._weight_dependences:
            slopes = tally(grid.exit_slot, scale_rows(by_weight, jacobian), grid.size)
            total += influence.chain(slopes[span].cumsum(axis=0), times)
        for influence, moved, by_cause in self._share_dependences if cause is not None else ():
            slopes = tally(grid.exit_slot[moved], scale_rows(by_share[moved], by_cause[cause or 0]), grid.size)
            total += influence.chain(slopes[span].cumsum(axis=0), times)
        return total

    def influence(self, by_weight: ArrayLike, by_share: Mapping[int, Array] | None = None) -> InfluenceFunction:
        """The influence of a vector of estimates, with that of any estimated shares and weights.

        Parameters
        ----------
        by_weight : array_like of shape (rows, estimates)
            The estimates' derivatives in each row's log weight, with the shares held fixed.
        by_share : mapping from cause to ndarray of shape (rows, estimates), optional
            Their derivatives in each row's share of that cause.
        """
        values = np.asarray(by_weight, dtype=float, order="F").reshape(len(self.durations), -1)
        size = values.shape[1]
        total = InfluenceFunction([Static(self._units, values, np.eye(size))], size)
        for influence, jacobian in self._weight_dependences:
            total += influence.chain(values.T @ jacobian)
        for influence, rows, by_cause in self._share_dependences:
            for cause, slopes in (by_share or {}).items():
                total += influence.chain(take_rows(slopes, rows).T @ by_cause[cause])
        return total

    def solve(self, equations: Callable[[Array], Array], start: ArrayLike) -> tuple[Array, InfluenceFunction]:
        """Solve estimating equations, and find the root's influence by autograd.

        Parameters
        ----------
        equations : callable
            Maps the parameters to each row's unweighted terms, of shape (rows, parameters), using
            ``autograd.numpy``. Their weighted sum is set to zero. They must not use `shares`
            that were themselves estimated.
        start : array_like of shape (parameters,)

        Examples
        --------
        >>> from cpkit import CountingProcess
        >>> process = CountingProcess([1, 2, 6], [True, True, True])
        >>> mean, influence = process.solve(lambda mean: process.durations[:, None] - mean, [0])
        >>> mean, influence.standard_errors().round(3)
        (array([3.]), array([1.247]))
        """
        root, terms, slope = autodiff.solve(equations, np.array(start, dtype=float, ndmin=1), self.weights)
        return root, self.influence(scale_rows(self.weights, terms)).chain(-np.linalg.inv(slope))

    def with_estimated_shares(
        self, shares: Callable[[Array], Array], parameters: Array, influence: InfluenceFunction
    ) -> Self:
        """A copy whose shares are a function of estimated parameters, which reach every later influence.

        Parameters
        ----------
        shares : callable
            Maps the parameters to an array of shape (rows, causes) or (rows,), using ``autograd.numpy``.
        parameters, influence
            As `solve` gives them.
        """
        values, jacobian = autodiff.tall_jacobian(shares, parameters)
        values, rows = _shares(np.column_stack([values]), len(self.durations)), np.flatnonzero(self.failed)
        if values[~self.failed].any():
            raise ValueError("A censored row cannot have a share in a cause.")
        by_cause = jacobian.reshape(*values.shape, -1)[rows].transpose(1, 0, 2)
        return self._with_shares(values, ShareDependence(influence, rows, by_cause))

    def with_estimated_weights(
        self, factors: Callable[[Array], Array], parameters: Array, influence: InfluenceFunction
    ) -> Self:
        """A copy whose weights are multiplied by a function of estimated parameters.

        Parameters
        ----------
        factors : callable
            Maps the parameters to a non-negative array of shape (rows,), using ``autograd.numpy``.
        parameters, influence
            As `solve` gives them.
        """
        values, jacobian = autodiff.tall_jacobian(factors, parameters)
        if (_numbers(values, "factors", len(self.durations)) < 0).any():
            raise ValueError("The factors of the weights must not be negative.")
        log_jacobian = jacobian / np.where(values > 0, values, np.inf)[:, None]
        return self._reweighted(values, WeightDependence(influence, log_jacobian))

    def _with_shares(self, shares: Array, *dependences: ShareDependence) -> Self:
        process = copy.copy(self)
        process.shares, process._share_dependences = shares, dependences
        return process

    def _reweighted(self, factors: Array, *dependences: WeightDependence) -> Self:
        process = copy.copy(self)
        process.weights = self.weights * factors
        process._weight_dependences += dependences
        if not factors.all():  # some times may have lost their only failure
            process._grid = Grid(self.durations, self.failed & (process.weights > 0), self.entry, self._grid.row_strata)
        return process

    def _with_events(self, events: Array, strata: ArrayLike | None) -> Self:
        """The same rows and units, counting another kind of event."""
        process = self._with_shares(events[:, None].astype(float))
        process.failed = events
        process._stratify(strata)
        return process

    def _stratum_code(self, stratum: Any) -> int:
        if stratum is None and len(self._strata) == 1:
            return 0
        if stratum not in self._strata:
            raise ValueError(f"stratum must be one of {self._strata[:20]}, not {stratum!r}.")
        return self._strata.index(stratum)


def _numbers(values: ArrayLike, name: str, n_rows: int) -> Array:
    numbers = np.array(values, dtype=float)
    if numbers.shape != (n_rows,) or n_rows == 0 or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must hold one finite number for each row.")
    return numbers


def _shares(events: ArrayLike, n_rows: int) -> Array:
    shares = np.array(events, dtype=float, order="F")
    if shares.ndim not in (1, 2) or len(shares) != n_rows or not np.isfinite(shares).all():
        raise ValueError("events must hold finite numbers, with one row for each duration.")
    if shares.ndim == 1 and ((shares != 0) & (shares != 1)).any():
        raise ValueError("A vector of events must be 0 or 1. For several causes, give one column a cause.")
    return shares[:, None] if shares.ndim == 1 else shares


def _codes(labels: ArrayLike, name: str, n_rows: int) -> tuple[list[Any], Array]:
    labels = np.asarray(labels)
    if labels.shape != (n_rows,) or (labels != labels).any():
        raise ValueError(f"{name} must hold one label for each row, with none missing.")
    levels, codes = np.unique(labels, return_inverse=True)
    return levels.tolist(), codes
