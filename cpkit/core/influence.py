"""The influence function, from which every standard error, band and test follows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.core import freedom, leverage, stratified
from cpkit.core.terms import Static, Stream, Term, merged
from cpkit.core.units import Units
from cpkit.exceptions import one_of
from cpkit.numerics.arrays import Array, last_index, require_room
from cpkit.numerics.correction import Correction


class InfluenceFunction(Stored, tag="influence function"):
    """The derivative of an estimate in each row's log case weight.

    The estimate is a vector of parameters or a right-continuous step function of time. The table
    of rows by times is never built: operations act on a short form of it, in linear time.
    Influence functions come from a `CountingProcess`, a `WeightedRiskSet` or a `Martingale`. They
    can be added, subtracted, and multiplied by a number or by an array with one value a position.

    Attributes
    ----------
    times : ndarray or None
        Where the step function is evaluated; None for a vector of parameters.
    size : int
        The number of positions: times or parameters.

    Examples
    --------
    The Nelson–Aalen estimator, and the survival curve ``exp(-hazard)`` by the chain rule:

    >>> import numpy as np
    >>> from cpkit import CountingProcess, Martingale, WeightedRiskSet
    >>> process = CountingProcess([1, 2, 3, 4], [True, True, False, True])
    >>> hazard, influence = Martingale(WeightedRiskSet(process)).cumulative_hazard()
    >>> (influence * -np.exp(-hazard)).standard_errors().round(3)
    array([0.169, 0.194, 0.071])
    """

    __array_ufunc__ = None  # so that ``array * influence`` comes here

    def __init__(self, terms: Iterable[Term], size: int, times: Array | None = None) -> None:
        self.size = size
        self.times = times
        self._terms: list[Term] = merged(terms) if size else []

    @classmethod
    def concatenate(cls, parts: Sequence["InfluenceFunction"]) -> "InfluenceFunction":
        """Join the influence functions of several vectors of parameters, for their joint covariance."""
        if len(parts) == 1:
            return parts[0]
        edges = np.cumsum([0, *(part.size for part in parts)])
        identity = np.eye(edges[-1])
        placed = (part.chain(identity[:, start:stop]) for part, start, stop in zip(parts, edges, edges[1:]))
        return cls((term for part in placed for term in part._terms), int(edges[-1]))

    @classmethod
    def of_counts(cls, counts: ArrayLike, name: str = "") -> "InfluenceFunction":
        """The influence of the logarithms of some counts from an outside study, such as a validation study.

        Its subjects are independent of every sample. The same counts under the same `name` are taken for the same
        study, so estimates from separate fits that both rest on it are correlated through it.

        Examples
        --------
        The log odds of 10 to 40:

        >>> from cpkit import InfluenceFunction
        >>> InfluenceFunction.of_counts([10, 40]).chain([1, -1]).variance()
        array([0.125])
        """
        counts = np.asarray(counts, dtype=float).ravel()
        values = np.eye(len(counts))[counts > 0]
        return cls([Static(Units.outside(counts, name), values, np.eye(len(counts)))], len(counts))

    def variance(self) -> Array:
        """The variance at each position: the sum over independent units of the squared influence."""
        parts = (stratified.variance(terms, self.size) for terms in self._samples(with_reported=True))
        return sum(parts, np.zeros(self.size))

    def standard_errors(self) -> Array:
        """The square root of `variance`."""
        return np.sqrt(self.variance())

    def covariance(self) -> Array:
        """The covariance matrix of the positions. For a long curve, choose times with `at` first."""
        require_room(self.size, self.size, "The covariance matrix", "Choose fewer times with at().")
        parts = (stratified.covariance(terms, self.size) for terms in self._samples(with_reported=True))
        total = sum(parts, np.zeros((self.size, self.size)))
        return (total + total.T) / 2

    def degrees_of_freedom(self, variance: Array | None = None, *, rough: bool = False) -> Array:
        """At each position, the degrees of freedom of Student's t that allow for the noise in the standard error.

        They count the units that matter to the estimate, so they are few with few events or clusters, and
        grow with the sample. Where there is no variance they are infinite.

        Parameters
        ----------
        variance : ndarray, optional
            The result of `variance`, to save computing it again.
        rough : bool
            Along a long curve of a large sample they are interpolated from a grid; this makes it coarser and quicker.

        Examples
        --------
        >>> from cpkit import CountingProcess
        >>> process = CountingProcess(range(1, 21), [True] * 20)
        >>> mean, influence = process.solve(lambda mean: process.durations - mean, [0])
        >>> influence.degrees_of_freedom().round(1)
        array([9.])
        """
        return self._degrees(variance, rough)[0]

    def correction(self, variance: Array | None = None, *, scale: str = "plain", rough: bool = False) -> Correction:
        """The whole small-sample rule at each position: the degrees of freedom of each limit, and any floor.

        The result gives ``margins(alpha, variance)`` and ``tail(distance, variance)``, which agree with each other.

        Parameters
        ----------
        variance, rough
            As in `degrees_of_freedom`.
        scale : {"plain", "log", "log-log"}
            The scale of the limits: "log" for a ratio, a hazard or odds, and "log-log" for a probability. With few
            events, one limit on these scales has more degrees of freedom than the other.
        """
        one_of("scale", scale, ("plain", "log", "log-log"))
        degrees = freedom.on_scale(self._degrees(variance, rough), scale)
        shortfall = np.zeros(self.size)
        for signs, table in self._shortfalls():
            shortfall += table**2 @ signs
        return Correction(degrees, np.maximum(shortfall, 0))

    def shortfall(self) -> Array:
        """The model-based covariance less the sandwich, in the directions where `with_floor` found few units."""
        parts = ((table * signs) @ table.T for signs, table in self._shortfalls())
        return sum(parts, np.zeros((self.size, self.size)))

    def with_floor(
        self, model_based: Array, design: Array | leverage.Design, information: Array, sampling_weights: ArrayLike = 1.0
    ) -> "InfluenceFunction":
        """This influence of a regression's coefficients, with a floor for the limits of whatever few units inform.

        A unit of high leverage has almost no residual, so the sandwich misses it. There, the small-sample rule lets
        no limit be nearer than the model-based one. The floor passes to all that is derived from the result, and
        changes no variance.

        Parameters
        ----------
        model_based : ndarray of shape (size, size)
            The inverse information.
        design : ndarray of shape (rows, size), or callable
            A callable maps a slice of the rows to those rows of the design.
        information : ndarray of shape (rows,)
            Each row's weight in the information, which is about ``Σ weight·x·xᵀ`` over the rows x of the design.
        sampling_weights : array_like of shape (rows,), default 1
            The part of that weight which is a sampling weight, and so stands for no more subjects.
        """
        units = next(iter(self._units().values()))
        rows = design if callable(design) else design.__getitem__
        directions = leverage.sparse_directions(units, rows, information)
        if not directions.size:
            return self
        weights = np.asarray(sampling_weights)
        term = leverage.shortfall_term(directions, rows, information, weights, model_based, self.covariance())
        return InfluenceFunction([*self._terms, term], self.size)

    def at_least(self, covariance: Array, *, limits_only: bool = False) -> "InfluenceFunction":
        """This influence of some parameters, with the least added that makes no variance smaller than `covariance`'s.

        The addition is part of every variance that follows. With `limits_only`, it is a floor for the limits instead,
        as in `with_floor`. It has no rows in `to_array`.
        """
        excess = leverage.excess_term(covariance, self.covariance(), is_reported=not limits_only)
        return InfluenceFunction([*self._terms, excess], self.size)

    def joint_degrees_of_freedom(self) -> float:
        """The degrees of freedom d of a test of all q positions at once.

        Its chi-squared statistic, times ``d / (q·(d + q − 1))``, is referred to F(q, d), as in Hotelling's test.
        """
        return freedom.of_all(self._samples(), self.size) if self._terms else np.inf

    def limits(
        self, estimate: ArrayLike, alpha: float = 0.05, *, small_sample: bool = True, is_log: bool = False
    ) -> tuple[Array, Array]:
        """The lower and upper confidence limits of the estimate whose influence this is.

        Parameters
        ----------
        estimate : array_like of shape (size,)
        alpha : float
            The confidence level is 1 − alpha.
        small_sample : bool
            Whether to use the small-sample `correction`, or else the normal distribution.
        is_log : bool
            Whether the estimate is a logarithm, as a Cox model's coefficients are. See `correction`.

        Examples
        --------
        >>> from cpkit import CountingProcess
        >>> process = CountingProcess(range(1, 21), [True] * 20)
        >>> mean, influence = process.solve(lambda mean: process.durations - mean, [0])
        >>> [limit.round(1) for limit in influence.limits(mean)]
        [array([7.6]), array([13.4])]
        """
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must be between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}.")
        centre = self._per_position(estimate)
        variance = self.variance()
        scale = "log" if is_log else "plain"
        correction = self.correction(variance, scale=scale) if small_sample else Correction.none(self.size)
        below, above = correction.margins(alpha, variance)
        return centre - below, centre + above

    def to_array(self) -> Array:
        """The table of rows by positions, with the rows as given; independent samples are stacked."""
        tables = [np.zeros((0, self.size))]
        for terms in self._samples():
            require_room(terms[0].units.n_rows, self.size, "The influence table", "Choose fewer times with at().")
            tables.append(np.column_stack([sum(parts) for parts in zip(*(term.stream() for term in terms))]))
        return np.vstack(tables)

    @property
    def n_units(self) -> float:
        """The number of independent units, short of those of any outside study."""
        return sum(units.count for units in self._units().values())

    def at(self, times: ArrayLike, *, before: bool = False) -> "InfluenceFunction":
        """Evaluate the step function at sorted `times`, or just `before` them. It starts at zero."""
        times = np.atleast_1d(np.asarray(times, dtype=float))
        if self.times is None:
            raise ValueError("This influence function is of parameters, not of time. Use chain() instead.")
        if not before and np.array_equal(times, self.times):
            return self
        return self.take(last_index(self.times, times, strict=before), times)

    def take(self, index: Array, times: Array | None = None) -> "InfluenceFunction":
        """Pick positions by a non-decreasing index, where -1 gives zero, and label them with `times`."""
        if (np.diff(index) < 0).any():
            raise ValueError("The times or positions of an influence function must be sorted.")
        return InfluenceFunction((term.take(index) for term in self._terms), len(index), times)

    def final(self) -> "InfluenceFunction":
        """The influence of a curve's last value, as a vector of one parameter."""
        return self.take(np.array([self.size - 1]))

    def accumulate(self, now: ArrayLike = 0.0, before: ArrayLike = 0.0) -> "InfluenceFunction":
        """The running sum over times s of ``now(s)·φ(s) + before(s)·φ(s−)``."""
        weights = self._per_position(now), self._per_position(before)
        return self._map(lambda term: term.accumulate(*weights))

    def integrate(self, integrand: ArrayLike) -> "InfluenceFunction":
        """The running integral ``∫ integrand dφ``."""
        weights = self._per_position(integrand)
        return self.accumulate(weights, -weights)

    def recurse(self, keep: ArrayLike) -> "InfluenceFunction":
        """The solution ψ of ``ψ(t) = keep(t)·ψ(t−) + dφ(t)``, which stays finite where `keep` is zero.

        It is the influence of a state's probability, where `keep` is the chance of staying in the state
        and φ is the influence of what has flowed in, less that of what has flowed out.

        Examples
        --------
        The Kaplan–Meier estimate, ``S(t) = S(t−)·(1 − dΛ)``, where the last subject fails:

        >>> from cpkit import CountingProcess, Martingale, WeightedRiskSet
        >>> martingale = Martingale(WeightedRiskSet(CountingProcess([1, 2, 3, 4], [True, True, False, True])))
        >>> outflow = martingale.cumulative_hazard()[1].integrate([1, 0.75, 0.5])
        >>> (-outflow).recurse(1 - martingale.hazard).standard_errors().round(3)
        array([0.217, 0.25 , 0.   ])
        """
        factors = self._per_position(keep)
        if not np.isfinite(factors).all():
            raise ValueError("keep must be finite.")
        return self._map(lambda term: term.recurse(factors))

    def chain(self, jacobian: ArrayLike, times: Array | None = None) -> "InfluenceFunction":
        """The influence of a function of this estimate, by the chain rule.

        Parameters
        ----------
        jacobian : array_like of shape (outputs, size)
            The function's derivative.
        times : ndarray of shape (outputs,), optional
            Given when the outputs are a curve that depends on these parameters.
        """
        jacobian = np.atleast_2d(np.asarray(jacobian, dtype=float))
        if jacobian.shape[1] != self.size:
            raise ValueError(f"The jacobian needs {self.size} columns, but has {jacobian.shape[1]}.")
        for term in self._terms:
            if not isinstance(term, Static):
                require_room(term.units.n_rows, len(jacobian), "The chain rule", "Use accumulate() for curves.")
        return InfluenceFunction((term.chain(jacobian) for term in self._terms), len(jacobian), times)

    def relative_to(self, other: "InfluenceFunction", samples: str | None) -> "InfluenceFunction":
        """This influence function, made ready to combine with one from another fit.

        Parameters
        ----------
        other : InfluenceFunction
        samples : {"same", "independent", None}
            Whether the two fits used the same rows in the same order, or share no subjects.
            None is only for estimates that come from one fit.
        """
        mine, theirs = self._units(), other._units()
        if samples not in ("same", "independent", None):
            raise ValueError(f"samples must be 'same' or 'independent', not {samples!r}.")
        if not mine or not theirs:
            return self

        nested = mine.keys() <= theirs.keys() or theirs.keys() <= mine.keys()
        if samples == "independent":  # but for any sample that they are known to share
            if nested:
                raise ValueError("These estimates come from one fit, so they are not independent. Omit samples.")
            return self
        if nested:
            return self
        if samples is None:
            raise ValueError(
                "These estimates come from different fits. Say how the fits relate, as in "
                "a.subtract(b, samples='independent') or a.subtract(b, samples='same')."
            )

        # The samples are the same: pair each of this estimate's with one of the other's.
        partners: dict[object, Units] = dict(zip(mine, theirs.values()))
        if len(mine) > 1 or len(theirs) > 1:
            alike = {
                token: [each for each in theirs.values() if each.has_times_of(units)] for token, units in mine.items()
            }
            if any(len(found) != 1 for found in alike.values()):
                raise ValueError("samples='same' cannot tell which of these estimates' several samples are the same.")
            partners = {token: found[0] for token, found in alike.items()}
        for token, units in mine.items():
            units.require_same_rows(partners[token])

        # Also pair any smaller units that serve the curves of single strata.
        my_inner = {term.units for term in self._terms if term.units.outer}
        their_inner = {term.units for term in other._terms if term.units.outer}
        for own, twin in product(my_inner, their_inner):
            if twin.size == own.size and twin.has_times_of(own):
                partners[own.token] = twin
        return self._with_units(partners)

    def add(self, other: "InfluenceFunction", *, samples: str | None = None) -> "InfluenceFunction":
        """The sum of two influence functions, on the union of their times. See `relative_to` for `samples`."""
        if samples == "same" and any(units.unmatched for units in other._units().values()):
            left, right = self.relative_to(other, samples), other  # matched sets are the units of both
        else:
            left, right = self, other.relative_to(self, samples)

        if left.times is not None and right.times is not None:
            if not np.array_equal(left.times, right.times):
                times = np.union1d(left.times, right.times)
                left, right = left.at(times), right.at(times)
        elif left.size != right.size or left.times is not right.times:
            raise ValueError("Only two curves, or two vectors of parameters of one length, can be added.")
        return InfluenceFunction([*left._terms, *right._terms], left.size, left.times)

    def __add__(self, other: "InfluenceFunction") -> "InfluenceFunction":
        return self.add(other) if isinstance(other, InfluenceFunction) else NotImplemented

    def __radd__(self, other: int) -> "InfluenceFunction":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # so that sum() works

    def __sub__(self, other: "InfluenceFunction") -> "InfluenceFunction":
        return self + -other

    def __mul__(self, factor: ArrayLike) -> "InfluenceFunction":
        weights = self._per_position(factor)
        return self._map(lambda term: term.scale(weights))

    __rmul__ = __mul__

    def __neg__(self) -> "InfluenceFunction":
        return self * -1.0

    def __repr__(self) -> str:
        positions = "parameters" if self.times is None else "times"
        return f"<cpkit.InfluenceFunction: {self.n_units:g} units, {self.size} {positions}>"

    def affordable_positions(self, wanted: int) -> int:
        """How many positions `covariance` can take in bounded memory, if fewer than `wanted`."""
        streamed = max((term.units.size for term in self._terms if isinstance(term, Stream)), default=1)
        return min(wanted, max(50, 20_000_000 // streamed))

    def _degrees(self, variance: Array | None, rough: bool) -> Array:
        """Three rows of degrees of freedom: of all the units, and of a logarithm's lower and upper limits."""
        if not self._terms:
            return np.full((3, self.size), np.inf)
        if self.times is None and all(isinstance(term, Static) for term in self._terms):
            return freedom.of_parameters(self._samples(), self.size)
        return freedom.of_curve(self._samples(), self.variance() if variance is None else variance, rough)

    def _shortfalls(self) -> list[tuple[Array, Array]]:
        """For each floor, some signs and a table of positions by those. Its signed squares add to the shortfall."""
        found: dict[object, tuple[Array, Array]] = {}
        for term in self._terms:
            if isinstance(term, Static) and term.units.signs is not None and not term.units.is_reported:
                so_far = found[term.units.token][1] if term.units.token in found else 0.0
                found[term.units.token] = term.units.signs, so_far + term.loadings @ term.values.T
        return list(found.values())

    def _per_position(self, values: ArrayLike) -> Array:
        values = np.asarray(values, dtype=float)
        if values.shape not in ((), (self.size,)):
            raise ValueError(f"Expected a number or {self.size} values, one a position, but got {values.shape}.")
        return values if values.ndim else np.full(self.size, values)

    def _map(self, operation: Callable[[Term], Term]) -> "InfluenceFunction":
        return InfluenceFunction(map(operation, self._terms), self.size, self.times)

    def _units(self) -> dict[object, Units]:
        """The units of each sample by their token, leaving out any outside study."""
        own = (term.units.outer or term.units for term in self._terms if not term.units.is_outside)
        return {units.token: units for units in own}

    def _with_units(self, replacements: dict[object, Units]) -> "InfluenceFunction":
        """A copy in which the units that have some tokens are replaced."""
        return self._map(lambda term: replace(term, units=replacements.get(term.units.token, term.units)))

    def _samples(self, with_reported: bool = False) -> list[list[Term]]:
        """The terms, ready for use and grouped by independent sample. Outside studies come last.

        A shortfall is no sample. `with_reported` adds any that is part of the variance, as if it were one.
        """
        samples: dict[object, list[Term]] = {}
        for term in self._terms:
            if term.units.signs is None or (with_reported and term.units.is_reported):
                samples.setdefault(term.units.token, []).append(term.ready() if isinstance(term, Static) else term)
        return sorted(samples.values(), key=lambda terms: terms[0].units.is_outside)
