"""Rows at risk on (entry, exit], and what counts as an event."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.core.arguments import as_codes, as_numbers, as_shares
from cpkit.core.censoring import Censoring
from cpkit.core.dependence import ByCause, EstimatedValues, ShareDependence, WeightDependence
from cpkit.core.grid import Grid
from cpkit.core.horizon import weights_at_horizon
from cpkit.core.influence import InfluenceFunction
from cpkit.core.terms import Column, Jumps, Static
from cpkit.core.units import Units
from cpkit.exceptions import warn
from cpkit.numerics import autodiff
from cpkit.numerics.arrays import (
    Array,
    Deferred,
    Scattered,
    all_zero,
    as_columns,
    as_vector,
    block_slices,
    by_column,
    checked,
    in_order,
    is_after,
    lookup,
    scale_rows,
    tally,
    tied_follow_up,
)

# From a stratum's position to the influence of its curve. What the strata share has been worked out beforehand, so a
# call costs only as much as the stratum has rows.
ByStratum = Callable[[int], InfluenceFunction]


class ModelOfCensoring(Protocol):
    """What a process needs of a `CensoringModel`, which is itself built on processes."""

    def fitted(self, process: "CountingProcess", groups: Array | None, horizon: float | None) -> Any:
        """The `CensoringFit`, or None for the Kaplan–Meier estimate."""


class CountingProcess(Stored, tag="counting process"):
    """Rows on (entry, exit], each with a weight and a share in every cause of failure.

    Arrays about rows keep the order in which the rows were given. Arrays about time follow
    `times`: the distinct failure times, of any cause, stratum after stratum.

    Parameters
    ----------
    durations : array_like of shape (rows,)
        Exit times. Exits and entries that differ only by rounding, within 1e-10 of the data's scale, are made equal.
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
    matched_sets : array_like of int, shape (rows,), optional
        Rows with the same number are one unit, as a small stratum must be. A set must hold whole subjects and
        clusters. Rows with a negative number keep their own units.
    censoring_strata : array_like of shape (rows,), optional
        Groups with censoring distributions of their own, where one is estimated. By default there is one for all.
    name : str, optional
        Processes of one name are taken to hold the same rows, so their influence functions combine.

    Attributes
    ----------
    times : ndarray
        The times that arrays about time follow, stratum after stratum.
    failed : ndarray of shape (rows,)
        Whether each row failed. Its exit is in `durations`, and its weight in `weights`.
    shares : ndarray of shape (rows, causes)
        Each row's share in each cause.
    strata : list
        The strata's labels, in the order of `times`.
    share_dependences : tuple of ShareDependence
        How the shares were estimated, if they were.

    Examples
    --------
    The third row failed of an unknown cause, which is shared between the two:

    >>> from cpkit import CountingProcess
    >>> process = CountingProcess([1, 1, 2, 3], [[1, 0], [0, 1], [0.25, 0.75], [0, 0]])
    >>> process.times, process.events(cause=1)
    (array([1., 2.]), array([1.  , 0.75]))
    """

    _units_within: Units | None = None  # those of `among_subjects`, if some stratum lies within one unit
    _censoring_model: ModelOfCensoring | None = None
    _censoring_labels: list[Any] | None = None  # of the censoring strata, for an error to name one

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
        matched_sets: ArrayLike | None = None,
        censoring_strata: ArrayLike | None = None,
        name: str | None = None,
        _order: Array | None = None,  # of the exits, if the caller has tied and sorted the times already
    ) -> None:
        # The rows' times, shares and weights.
        self.durations = as_numbers(durations, "durations", np.size(durations))
        n_rows = len(self.durations)
        self.shares = as_shares(events, n_rows)
        self.failed: Array = np.asarray((self.shares != 0).any(axis=1))
        self.entry = None if entry is None else as_numbers(entry, "entry", n_rows)
        order = _order
        if order is None:
            order = in_order(self.durations)[0]
            self.durations, self.entry = tied_follow_up(self.durations, self.entry, order)
        self.weights = np.ones(n_rows) if weights is None else as_numbers(weights, "weights", n_rows)
        if self.entry is not None and (self.durations <= self.entry).any():
            raise ValueError("Every entry must be before its row's duration.")
        if (self.weights < 0).any() or (frequencies and (self.weights % 1).any()):
            raise ValueError("weights must not be negative, and frequencies must be whole numbers.")
        self._counts = self.weights if frequencies else None

        # The independent units.
        subjects = None if subjects is None else as_codes(subjects, "subjects", n_rows)[1]
        if clusters is not None:  # the copies of a row stay in its cluster
            own = Units(self.durations, as_codes(clusters, "clusters", n_rows)[1], name=name)
        else:
            own = Units(self.durations, subjects, self._counts, name)
        self._units = own
        if matched_sets is not None:
            sets = as_numbers(matched_sets, "matched_sets", n_rows).astype(np.intp)
            self._units = own.matched(sets, self._counts if clusters is None else None)

        # Nothing is estimated yet.
        self.share_dependences: tuple[ShareDependence, ...] = ()
        self._weight_dependences: tuple[WeightDependence, ...] = ()

        # The strata, and the grid of their failure times.
        self._censoring_strata = None
        if censoring_strata is not None:
            self._censoring_labels, self._censoring_strata = as_codes(censoring_strata, "censoring_strata", n_rows)
        self._stratify(strata, order)

        # A stratum that lies within one unit needs smaller units for its own curves.
        is_grouped = clusters is not None or matched_sets is not None
        if is_grouped and len(self.strata) > 1 and self._units.holds_whole(self.row_strata).any():
            self._units_within = self._units.within(
                self.row_strata, subjects, self._counts, are_clusters=clusters is not None
            )

    @property
    def times(self) -> Array:
        return self._grid.times

    @property
    def last_times(self) -> Array:
        """The end of follow-up in each of `strata`."""
        return self._grid.last_exits

    @property
    def has_late_entry(self) -> bool:
        """Whether some rows enter after others."""
        return self.entry is not None and bool(np.ptp(self.entry[self.weights > 0]) > 0)

    @property
    def counts(self) -> Array:
        """How many subjects each row stands for: its frequency, or else 1; and none if it has no weight."""
        return (self.weights > 0) * (1.0 if self._counts is None else self._counts)

    @property
    def row_strata(self) -> Array:
        """For each row, the position of its stratum in `strata`."""
        return self._grid.row_strata

    @property
    def time_strata(self) -> Array:
        """For each of `times`, the position of its stratum in `strata`."""
        return self._grid.strata

    @property
    def exit_index(self) -> Array:
        """For each row, the position in `times` of the last one at or before its exit; ``len(times)`` if none is."""
        return self._grid.exit_slot

    def ends_by(self, time: float) -> Array:
        """Whether each row leaves at or before a time, with rounding error counted as a tie."""
        return ~is_after(self.durations, time)

    def sum_before(self, values: ArrayLike) -> Array:
        """At each time, the sum of `values` over the earlier times of the same stratum."""
        return self._grid.sum_before(checked(values, self._grid.size, "values", "time"))

    def sum_after(self, values: ArrayLike) -> Array:
        """At each time, the sum of `values` over the later times of the same stratum."""
        return self._grid.sum_after(checked(values, self._grid.size, "values", "time"))

    def span(self, stratum: Any = None) -> slice:
        """The part of `times`, and of every array about time, that belongs to one stratum."""
        return self._grid.span(self._stratum_code(stratum))

    def share(self, cause: int | None = None) -> Array:
        """Each row's share in one cause, or by default whether it failed at all."""
        return self.failed.astype(float) if cause is None else self.shares[:, self._cause_code(cause)]

    def events(self, cause: int | None = None, marks: ArrayLike | None = None) -> Array:
        """At each time, the sum of weight × share × mark over the rows that fail then."""
        mass = self.weights * self.share(cause)
        values = mass if marks is None else scale_rows(mass, checked(marks, len(mass), "marks"))
        return tally(self._grid.exit_slot, values, self._grid.size)

    def at_exit(self, values: ArrayLike) -> Array:
        """For each row, the value of a step function of time when the row leaves."""
        return lookup(checked(values, self._grid.size, "values", "time"), self._grid.exit_slot)

    def event_influence(
        self, cause: int | None = None, marks: ArrayLike = 1.0, *, stratum: Any = None
    ) -> InfluenceFunction:
        """The influence of the running sum of ``events(cause, marks)``, with the marks held fixed."""
        return self._event_influences(cause, marks)(self._stratum_code(stratum))

    def _event_influences(self, cause: int | None, marks: ArrayLike) -> ByStratum:
        """The `event_influence` of any stratum."""
        grid = self._grid
        by_share = self.weights * as_vector(marks, len(self.weights), "marks")
        by_weight = by_share * self.share(cause)

        def in_weights(jacobian: Array) -> Array:
            return tally(grid.exit_slot, scale_rows(by_weight, jacobian), grid.size)

        def in_shares(moved: Array, by_cause: ByCause) -> Array:
            return tally(grid.exit_slot[moved], scale_rows(by_share[moved], by_cause[cause or 0]), grid.size)

        through_estimates = self._through_estimates(in_weights, None if cause is None else in_shares)

        def of_stratum(stratum: int) -> InfluenceFunction:
            # The direct influence is one jump at each row's exit. Rows that leave before the first failure have none.
            rows = grid.rows(stratum)
            times = self.times[grid.span(stratum)]
            positions = grid.positions(grid.exit_slot[rows], stratum)
            reached = slice(np.searchsorted(positions, 0), None)
            column = Column(by_weight[rows[reached]], np.ones(len(times)), is_past=True)
            direct = Jumps(self._units, rows[reached], positions[reached], (column,))
            return sum(through_estimates(stratum), InfluenceFunction([direct], len(times), times))

        return of_stratum

    def influence(self, by_weight: ArrayLike, by_share: Mapping[int, Array] | None = None) -> InfluenceFunction:
        """The influence of a vector of estimates, with that of any estimated shares and weights.

        Parameters
        ----------
        by_weight : array_like of shape (rows, estimates)
            The estimates' derivatives in each row's log weight, with the shares held fixed.
        by_share : mapping from cause to ndarray of shape (rows, estimates), optional
            Their derivatives in each row's share of that cause.
        """
        values: Any = by_weight
        if not isinstance(values, Deferred | Scattered) or self._weight_dependences:
            values = np.asfortranarray(as_columns(by_weight, len(self.durations), "by_weight"))
        size = values.shape[1]
        total = InfluenceFunction([Static(self._units, values, np.eye(size))], size)
        for dependence in self._weight_dependences:
            total += dependence._through(values)
        for cause, slopes in (by_share or {}).items():
            total += self._through_share(self._cause_code(cause), as_columns(slopes, len(values), "by_share"))
        return total

    def multipliers(self, rows: Array, n_draws: int, generator: np.random.Generator) -> Iterator[Array]:
        """Standard normal draws for some rows, equal within an independent unit, in batches of bounded memory.

        Each batch has one row for each of `rows`, and one column a draw. Summed with the rows' influences as
        weights, a column has the estimate's variance.
        """
        units = self._units.of(rows)
        first, codes = np.unique(units, return_index=True, return_inverse=True)[1:]
        codes = np.argsort(np.argsort(first))[codes]  # in order of first appearance, so that labels do not matter
        scales = self._units.scaled(np.ones(len(rows)), units)
        for batch in block_slices(n_draws, len(rows)):
            yield scale_rows(scales, generator.standard_normal((len(first), batch.stop - batch.start))[codes])

    @property
    def row_units(self) -> Array:
        """Each row's independent unit, numbered from 0."""
        return self._units.of(np.arange(len(self.durations)))

    @property
    def unit_strata(self) -> Array:
        """Whether each of `strata` lies within one cluster or matched set."""
        return self._units.holds_whole(self.row_strata) if self._units_within else np.zeros(len(self.strata), bool)

    def among_subjects(self, influence: InfluenceFunction, stratum: Any = None) -> InfluenceFunction:
        """The influence of one stratum's own curve, such as its baseline hazard.

        Weighting all of a stratum does not move that curve, so within one unit it would have no variance.
        Its subjects are then the units, and are taken as independent of all else.
        """
        if self._units_within is None or np.ptp(self._units.of(self._grid.rows(self._stratum_code(stratum)))):
            return influence
        return influence._with_units({self._units.token: self._units_within})

    def among_units(self, influence: InfluenceFunction) -> InfluenceFunction:
        """Return an influence from `among_subjects` to the sample's units, for a mean over the sampled strata."""
        within = self._units_within
        return influence if within is None else influence._with_units({within.token: self._units})

    def estimated_share(self, cause: int | None = None) -> EstimatedValues:
        """Each row's `share`, with the influence of the model that gave it."""
        return EstimatedValues(self.share(cause), partial(self._through_share, cause), is_share=True)

    def censoring_weights(self, horizon: float, *, strata: ArrayLike | None = None) -> EstimatedValues:
        """Weights under which the rows whose outcome at `horizon` is known stand for all.

        With G the reverse Kaplan–Meier estimate, they are 1/G(exit−) for a failure by the horizon, 1/G(horizon)
        for a row followed past it, and otherwise 0. A failure comes before a censoring tied with it. Where
        follow-up closes exactly at the horizon, those censored then count as followed past it.

        Under a ``censoring_formula``, or a model from `with_censoring`, each row has a G of its own, and all who
        reach the horizon have the weight 1/G(horizon−).

        Parameters
        ----------
        horizon : float
            Within the follow-up of every group. Weights that are very large there give a warning.
        strata : array_like of shape (rows,), optional
            Groups with a G of their own; by default, the process's `censoring_strata`.

        Examples
        --------
        >>> from cpkit import CountingProcess
        >>> CountingProcess([1, 2, 2, 3, 5], [True, True, False, True, False]).censoring_weights(4).values
        array([1. , 1. , 0. , 1.5, 1.5])
        """
        if self.entry is not None and (self.entry > 0).any():
            raise ValueError(
                "Censoring weights need every subject in one row, followed from time 0: those who failed before "
                "they could enter were never seen. Leave out the delayed entry, or use a model of the hazards."
            )
        if strata is not None:
            return self.with_censoring(self._censoring_model, strata).censoring_weights(horizon)
        groups = self._censoring_strata
        if fit := self.censoring_fit(groups, horizon):
            return fit.weights_at(self, horizon)
        grid = self.with_events(~self.failed, groups)._grid
        censoring, slots, values = weights_at_horizon(
            horizon, grid, self.durations, self.weights, self.failed, self._censoring_labels
        )
        return EstimatedValues(values, partial(self._through_censoring, censoring, slots, values))

    def censoring_fit(self, groups: Array | None = None, horizon: float | None = None) -> Any:
        """The `CensoringFit` of the process's model for censoring; None if the Kaplan–Meier estimate is to serve.

        It is fitted within any `groups`, which are numbered from 0, to the censorings before any `horizon`.
        """
        return self._censoring_model and self._censoring_model.fitted(self, groups, horizon)

    def solve(
        self, equations: Callable[..., Array], start: ArrayLike, *, given: Sequence[EstimatedValues] | None = None
    ) -> tuple[Array, InfluenceFunction]:
        """Solve estimating equations, and find the root's influence by autograd.

        Parameters
        ----------
        equations : callable
            Maps the parameters, and then the values of each of `given`, to each row's unweighted terms, of
            shape (rows, parameters), using ``autograd.numpy``. Their weighted sum is set to zero.
        start : array_like of shape (parameters,)
            If it is a Series, an error names the parameters by its index.
        given : sequence of EstimatedValues, optional
            Whatever the equations use that was itself estimated, from `estimated_share` and
            `censoring_weights`. Its influence joins the root's. Where the shares are estimated, leaving
            them out gives a warning; ``given=[]`` says that the equations use nothing estimated.

        Examples
        --------
        >>> from cpkit import CountingProcess
        >>> process = CountingProcess([1, 2, 6], [True, True, True])
        >>> mean, influence = process.solve(lambda mean: process.durations - mean, [0])
        >>> mean, influence.standard_errors().round(3)
        (array([3.]), array([1.247]))

        The risk of the first cause by time 4, which is the Aalen–Johansen estimate:

        >>> process = CountingProcess([1, 2, 3, 5], [[0, 1], [0, 0], [1, 0], [0, 0]])
        >>> given = process.estimated_share(0), process.censoring_weights(4)
        >>> process.solve(lambda risk, y, w: w * y * (process.durations <= 4) - risk, [0], given=given)[0]
        array([0.375])
        """
        names = np.array(start.keys() if hasattr(start, "keys") else range(np.size(start)))
        start = np.array(start, dtype=float, ndmin=1)
        estimated = self._checked_given(given)
        values = [each.values for each in estimated]
        shape = (len(self.weights), len(start))

        def terms_at(parameters: Array, place: int | None = None, changed: Array | None = None) -> Array:
            """The rows' terms, with the estimated values at `place` replaced by `changed`."""
            terms = equations(parameters, *(changed if i == place else own for i, own in enumerate(values)))
            is_single_equation = len(start) == 1 and terms.shape == shape[:1]
            if terms.shape != shape and not is_single_equation:
                raise ValueError(f"The equations must have shape {shape}, rows by parameters, not {terms.shape}.")
            return terms.reshape(shape)

        root, terms, slope = autodiff.solve(terms_at, start, self.weights, names)

        # The influence of the equations' sum: each row's own terms, and what passes through the estimated values.
        total = self.influence(np.multiply(terms, self.weights[:, None], order="F"))
        del terms
        for place, each in enumerate(estimated):
            total += each.influence(autodiff.slopes_of_sum(partial(terms_at, root, place), each.values, self.weights))

        # The sum stays zero at the root, so the root's influence is −slope⁻¹ times the sum's.
        return root, total.chain(-np.linalg.inv(slope))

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
        values = as_shares(np.column_stack([values]), len(self.durations))
        rows = np.flatnonzero(self.failed)
        if values[~self.failed].any():
            raise ValueError("A censored row cannot have a share in a cause.")
        by_cause = jacobian.reshape(*values.shape, -1)[rows].transpose(1, 0, 2)
        return self.with_shares(values, ShareDependence(influence, rows, by_cause))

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
        if (as_numbers(values, "factors", len(self.durations)) < 0).any():
            raise ValueError("The factors of the weights must not be negative.")
        log_jacobian = jacobian / np.where(values > 0, values, np.inf)[:, None]
        return self.with_weights(values, WeightDependence(influence, log_jacobian))

    def with_shares(self, shares: ArrayLike, *dependences: ShareDependence) -> Self:
        """A copy with other shares, of shape (rows, causes), and their derivatives if they were estimated.

        Use it in place of `with_estimated_shares` if you have the derivatives, to avoid a table of them for every row.
        """
        process = copy.copy(self)
        process.shares = as_columns(shares, len(self.durations), "shares")
        process.share_dependences = dependences
        return process

    def with_weights(self, factors: ArrayLike, *dependences: WeightDependence) -> Self:
        """A copy whose weights are multiplied by `factors`, with their derivatives if they were estimated."""
        process = copy.copy(self)
        factors = as_vector(factors, len(self.durations), "factors")
        process.weights = self.weights * factors
        process._weight_dependences += dependences
        if not factors.all():  # some times may have lost their only failure
            process._lay_grid(self.row_strata, self._grid._order)
        return process

    def with_fixed_weights(self, weights: ArrayLike) -> Self:
        """A copy with other weights, in place of its own and of any model behind them."""
        process = copy.copy(self)
        process.weights = as_vector(weights, len(self.durations), "weights")
        process._weight_dependences = ()
        if not np.array_equal(process.weights > 0, self.weights > 0):
            process._lay_grid(self.row_strata, self._grid._order)
        return process

    def with_censoring(self, model: ModelOfCensoring | None, strata: ArrayLike | None = None) -> Self:
        """A copy whose censoring follows a `CensoringModel`, or with None the Kaplan–Meier estimate.

        Any `strata` take the place of its `censoring_strata`.
        """
        process = copy.copy(self)
        process._censoring_model = model
        if strata is not None:
            process._censoring_labels, process._censoring_strata = as_codes(strata, "strata", len(self.weights))
        return process

    def with_events(self, events: ArrayLike, strata: ArrayLike | None = None) -> Self:
        """The same rows, weights and units, with other `events` and `strata`, as the constructor takes them.

        Influence functions of the two processes combine, since they are of one sample.
        """
        process = self.with_shares(as_shares(events, len(self.durations)))
        process.failed = np.asarray((process.shares != 0).any(axis=1))
        process._stratify(strata, self._grid._order)
        return process

    def starting_at(self, time: float | None) -> Self:
        """The process of those free of failure by a time: no earlier failure counts, nor is among its `times`.

        The rows, and any models behind their shares and weights, stay as they are. None changes nothing.
        """
        if time is None:
            return self
        process = copy.copy(self)
        later = is_after(self.durations, time)
        process.failed = self.failed & later
        process.shares = scale_rows(later, self.shares)
        process.share_dependences = tuple(each._only(later) for each in self.share_dependences)
        process._lay_grid(self.row_strata, self._grid._order)
        return process

    def _stratify(self, strata: ArrayLike | None, order: Array) -> None:
        n_rows = len(self.durations)
        self.strata = [None]
        codes = all_zero(n_rows)
        if strata is not None:
            self.strata, codes = as_codes(strata, "strata", n_rows)
        self._lay_grid(codes, order)

    def _lay_grid(self, row_strata: Array, order: Array) -> None:
        self._grid = Grid(self.durations, self.failed & (self.weights > 0), self.entry, row_strata, order)

    def _checked_given(self, given: Sequence[EstimatedValues] | None) -> list[EstimatedValues]:
        """The `given` of `solve` as a list, with a warning if it seems to have forgotten the estimated shares."""
        if isinstance(given, EstimatedValues):
            given = [given]
        estimated = [] if given is None else list(given)
        if not all(isinstance(each, EstimatedValues) and len(each.values) == len(self.weights) for each in estimated):
            raise TypeError("given must hold values for these rows, from estimated_share or censoring_weights.")

        says_none_are_used = given is not None and not estimated
        if self.share_dependences and not says_none_are_used and not any(each._is_share for each in estimated):
            warn(
                "The shares of this process are estimated, and solve leaves that out of the standard errors unless the "
                "equations take them from given=[process.estimated_share(cause)]. If they use no cause, give "
                "estimated_share() for failure of any, or given=[]."
            )
        return estimated

    def _through_share(self, cause: int | None, slopes: Array) -> InfluenceFunction:
        """The influence that estimates take from estimated shares, given their `slopes` in each row's share."""
        total = InfluenceFunction([], slopes.shape[1])
        if cause is not None:  # whether a row failed at all is never estimated
            for dependence in self.share_dependences:
                total += dependence._through(cause, slopes)
        return total

    def _through_estimates(
        self, in_weights: Callable[[Array], Array], in_shares: Callable[[Array, ByCause], Array] | None
    ) -> Callable[[int], Iterator[InfluenceFunction]]:
        """For any stratum, what a running sum takes from the parameters behind the weights and the shares.

        The two functions give the derivatives of the sum's steps in every slot, from a dependence's arrays.
        """
        grid = self._grid
        sources: list[tuple[WeightDependence | ShareDependence, Callable[..., Array]]] = []
        sources += ((dependence, in_weights) for dependence in self._weight_dependences)
        sources += ((dependence, in_shares) for dependence in self.share_dependences if in_shares)
        whole: dict[int, Array] = {}  # the running sums from a dependence's whole jacobian, which serve many strata

        def of_stratum(stratum: int) -> Iterator[InfluenceFunction]:
            span = grid.span(stratum)
            for place, (dependence, slopes_of) in enumerate(sources):
                for influence, *arrays in dependence._parts(grid.rows(stratum)):
                    kept = whole if arrays[-1] is dependence.jacobian else {}
                    if place not in kept:
                        kept[place] = grid.segments.running_sum(slopes_of(*arrays))
                    yield influence.chain(kept[place][span], self.times[span])

        return of_stratum

    def _through_weights(self, direct: InfluenceFunction) -> InfluenceFunction:
        """Some jumps' direct influence, with what passes through any estimated weights."""
        total = direct
        for term in direct._terms:
            if not isinstance(term, Jumps):
                continue
            for dependence in self._weight_dependences:
                for influence, jacobian in dependence._parts(term.rows):
                    total += influence.chain(term.project(jacobian), direct.times)
        return total

    def _through_censoring(self, censoring: Censoring, slots: Array, values: Array, slopes: Array) -> InfluenceFunction:
        """The influence that estimates take from G, given their `slopes` in the censoring weights `values`."""

        def by_log_weight(slope: Array) -> Array:
            return censoring.differentiate(slots, -values * slope)  # the derivative of 1/G in log G is −1/G

        return self.influence(by_column(by_log_weight, slopes, len(slots)))

    def _cause_code(self, cause: Any) -> int:
        if not isinstance(cause, int | np.integer) or not 0 <= cause < self.shares.shape[1]:
            raise ValueError(
                f"cause must be a column of the shares, from 0 to {self.shares.shape[1] - 1}, not {cause!r}."
            )
        return int(cause)

    def _stratum_code(self, stratum: Any) -> int:
        if stratum is None and len(self.strata) == 1:
            return 0
        if stratum not in self.strata:
            raise ValueError(f"stratum must be one of {self.strata[:20]}, not {stratum!r}.")
        return self.strata.index(stratum)
