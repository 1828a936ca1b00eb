"""The four forms in which a part of an influence function is stored.

Each gives every row's influence at every position (a time, or a parameter) without holding
that table, and each is closed under the same linear operations. `InfluenceFunction` defines `take`,
`accumulate`, `recurse` and `chain`. Besides those, `scale` multiplies each position by a factor, `stream` gives
the rows' influences one position after another, and `merge` gives two terms' sum as one term, or else None.
`moved` puts each row at its place among other units' rows, times any factor. A place past their end drops the row.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpkit._storage import Stored, tagged
from cpkit.core import decay
from cpkit.core.units import Units
from cpkit.numerics.arrays import (
    Array,
    Deferred,
    Scattered,
    block_slices,
    by_column,
    lookup,
    previous,
    running_sum,
    scale_rows,
    tally,
)

Source = Callable[[], Iterator[Array]]  # gives every row's influence, one position after another


@dataclass(frozen=True, eq=False)
class Static(Stored, tag="static term"):
    """``loadings[t] · values[row]``: influence through finitely many parameters.

    The values may be `Deferred` or `Scattered` until the term is `ready`.
    """

    units: Units
    values: Any
    loadings: Array

    def ready(self) -> "Static":
        """This term, with any deferred values computed."""
        return replace(self, values=np.asarray(self.values)) if isinstance(self.values, Deferred | Scattered) else self

    def scale(self, factor: Array) -> "Static":
        return replace(self, loadings=scale_rows(factor, self.loadings))

    def take(self, index: Array) -> "Static":
        loadings = self.loadings.T.take(index, axis=1).T
        loadings[: np.searchsorted(index, 0)] = 0
        return replace(self, loadings=loadings)

    def accumulate(self, now: Array, before: Array) -> "Static":
        return replace(self, loadings=_accumulate(self.loadings, now, before))

    def recurse(self, keep: Array) -> "Static":
        return replace(self, loadings=decay.recurse(self.loadings, keep))

    def chain(self, jacobian: Array) -> "Static":
        return replace(self, loadings=(self.loadings.T @ jacobian.T).T)

    def stream(self) -> Iterator[Array]:
        return (self.values @ loading for loading in self.loadings)

    def moved(self, units: Units, places: Array, factors: Array | None = None) -> "Static":
        values = self.values if factors is None else scale_rows(factors, self.values)
        return Static(units, tally(places, values, units.n_rows), self.loadings)

    def merge(self, other: "Term") -> "Static | None":
        if isinstance(other, Static) and other.values is self.values:
            return replace(self, loadings=self.loadings + other.loadings)
        if isinstance(other, Static) and type(self.values) is type(other.values) is np.ndarray:
            is_square = self.loadings.shape[0] == self.loadings.shape[1]  # so that long curves are not compared
            if is_square and np.array_equal(self.loadings, other.loadings):
                return replace(self, values=self.values + other.values)
        return None


@tagged("jump column")
class Column(NamedTuple):
    """``loading[t] · values[jump]``, counted from the jump on if `is_past`, and until it if not."""

    values: Array
    loading: Array
    is_past: bool

    @property
    def is_constant(self) -> bool:
        """Whether the column is a plain step: zero until a jump, and unchanging after it."""
        return self.is_past and bool((self.loading == self.loading[0]).all())

    def has_values_of(self, other: "Column") -> bool:
        """Whether two columns differ only in their loadings. The last few values rule most out quickly."""
        if self.is_past != other.is_past or self.values[-8:].tobytes() != other.values[-8:].tobytes():
            return False
        return self.values is other.values or np.array_equal(self.values, other.values)

    def running(self, tallies: Array) -> Array:
        """Sum the jumps that count at each position, given their tallies there and one past the end."""
        # Summing towards the end where the total vanishes keeps small risk sets accurate.
        return running_sum(tallies[:-1]) if self.is_past else running_sum(tallies[1:], reverse=True)


@dataclass(frozen=True, eq=False)
class Jumps(Stored, tag="jump term"):
    """Influence that changes its form only where a row enters or leaves.

    Each jump belongs to one of `rows`, and comes at one of `positions`. The position `size` means never.
    """

    units: Units
    rows: Array
    positions: Array
    columns: tuple[Column, ...]

    @property
    def size(self) -> int:
        return len(self.columns[0].loading)

    def scale(self, factor: Array) -> "Jumps":
        columns = tuple(column._replace(loading=column.loading * factor) for column in self.columns)
        return replace(self, columns=columns)

    def take(self, index: Array) -> "Jumps":
        moved = np.searchsorted(index, np.arange(self.size + 1))
        clipped = np.maximum(index, 0)  # before the start no jump is past, so a constant loading can stay constant
        columns = (
            column._replace(loading=lookup(column.loading, clipped if column.is_past else index))
            for column in self.columns
        )
        return replace(self, positions=moved[self.positions], columns=tuple(columns))

    def accumulate(self, now: Array, before: Array) -> "Jumps":
        """Each column accumulates its loading, and each jump leaves a constant for what was gathered before it."""
        columns = []
        constant = np.zeros(len(self.rows))
        for column in self.columns:
            loading = _accumulate(column.loading, now, before)
            gathered = lookup(loading - now * column.loading, self.positions) * column.values
            if column.is_past:
                # Only the growth after a jump counts. If that is over before the large jumps come, as for someone
                # at great risk, measuring the loading from its end spares a variance the cancelling of huge squares.
                remaining = gathered - loading[-1] * column.values
                if remaining @ remaining < 1e-4 * (gathered @ gathered):
                    gathered = remaining
                    loading = loading - loading[-1]
            constant += -gathered if column.is_past else gathered
            columns.append(column._replace(loading=loading))
        return self._with_columns([*columns, Column(constant, np.ones(self.size), True)])

    def recurse(self, keep: Array) -> "Jumps":
        """Each column follows the recursion of its loading, and each jump leaves a gap that then decays."""
        columns = []
        gaps = np.zeros(len(self.rows))
        for column in self.columns:
            loading = decay.recurse(column.loading, keep)
            gap = lookup(column.loading - loading, self.positions) * column.values
            gaps += gap if column.is_past else -gap
            columns.append(column._replace(loading=loading))

        lanes = list(decay.lanes(keep))

        # A gap that has decayed to nothing is taken away again, by a second jump.
        ends = np.append(lanes[0][2], self.size)[self.positions]
        ending = np.flatnonzero((ends < self.size) & (gaps != 0))
        columns = [column._replace(values=np.pad(column.values, (0, len(ending)))) for column in columns]

        # Each lane of the decay is one more column.
        for start, loading, _ in lanes:
            values = gaps * lookup(start, self.positions)
            columns.append(Column(np.r_[values, -values[ending]], loading, True))
        rows = np.r_[self.rows, self.rows[ending]]
        positions = np.r_[self.positions, ends[ending]]
        return replace(self, rows=rows, positions=positions)._with_columns(columns)

    def project(self, multipliers: Array) -> Array:
        """At each position, the sum over rows of the influence times each column of `multipliers`."""

        def projected(multiplier: Array) -> Array:
            spread = multiplier[self.rows]
            size = self.size + 1
            parts = [
                column.loading * column.running(tally(self.positions, column.values * spread, size))
                for column in self.columns
            ]
            return np.sum(parts, axis=0)

        return by_column(projected, multipliers, self.size)

    def chain(self, jacobian: Array) -> Static:
        values = np.zeros((len(self.rows), len(jacobian)), order="F")
        for column in self.columns:
            # Sum jacobian × loading over the positions at which each jump counts.
            weighted = scale_rows(column.loading, jacobian.T)
            if column.is_past:
                reach = lookup(running_sum(weighted, reverse=True), self.positions)
            else:
                reach = lookup(running_sum(weighted), self.positions - 1)
            values += scale_rows(column.values, reach)
        by_row = Scattered(self.units.n_rows, self.rows, values)
        is_few = 3 * len(self.rows) < self.units.n_rows  # as those of one stratum are
        return Static(self.units, by_row if is_few else np.asarray(by_row), np.eye(len(jacobian)))

    def stream(self) -> Iterator[Array]:
        for position in range(self.size):
            passed = self.positions <= position
            values = sum(
                column.loading[position] * column.values * (passed == column.is_past) for column in self.columns
            )
            yield tally(self.rows, np.asarray(values), self.units.n_rows)

    def moved(self, units: Units, places: Array, factors: Array | None = None) -> "Jumps":
        kept = np.flatnonzero(places.take(self.rows) < units.n_rows)
        rows = self.rows[kept]
        scales = 1.0 if factors is None else factors[rows]
        columns = tuple(column._replace(values=column.values[kept] * scales) for column in self.columns)
        return Jumps(units, places[rows].astype(np.intp), self.positions[kept], columns)

    def merge(self, other: "Term") -> "Jumps | None":
        if (
            isinstance(other, Jumps)
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.positions, other.positions)
        ):
            return self._with_columns([*self.columns, *other.columns])
        return None

    def _with_columns(self, columns: list[Column]) -> "Jumps":
        """A copy with these columns, joined where they can be, since a variance costs their number squared."""
        constant: list[Array] = []
        varying: list[Column] = []
        for column in columns:
            if column.is_constant:
                constant.append(column.values * column.loading[0])
            elif twins := [place for place, other in enumerate(varying) if column.has_values_of(other)]:
                varying[twins[0]] = column._replace(loading=column.loading + varying[twins[0]].loading)
            else:
                varying.append(column)
        joined = [Column(sum(constant[1:], constant[0]), np.ones(self.size), True)] if constant else []
        return replace(self, columns=(*joined, *varying))


@dataclass(frozen=True, eq=False)
class Stream(Stored, tag="stream term"):
    """Influence with no short form, recomputed one position at a time in memory linear in the rows."""

    units: Units
    stream: Source
    show_progress: bool

    def scale(self, factor: Array) -> "Stream":
        return replace(self, stream=partial(_scale_stream, self.stream, factor))

    def take(self, index: Array) -> "Stream":
        return replace(self, stream=partial(_take_stream, self.stream, index, self.units.n_rows))

    def accumulate(self, now: Array, before: Array) -> "Stream":
        return replace(self, stream=partial(_accumulate_stream, self.stream, now, before))

    def recurse(self, keep: Array) -> "Stream":
        return replace(self, stream=partial(_recurse_stream, self.stream, keep))

    def chain(self, jacobian: Array) -> Static:
        values = np.zeros((self.units.n_rows, len(jacobian)))
        for weights, influence in zip(jacobian.T, self.stream()):
            values += np.outer(influence, weights)
        return Static(self.units, values, np.eye(len(jacobian)))

    def merge(self, other: "Term") -> None:
        return None


@tagged("stratum part")
class Part(NamedTuple):
    """Terms on some `rows`, which they number from 0, and at positions of their own.

    The value at each of those positions holds from the position of the whole that `starts` gives, until the next start.
    Of equal starts the last counts, and a start past the last position is never reached.
    """

    rows: Array
    starts: Array
    terms: tuple[Static | Jumps, ...]

    def scale(self, factor: Array) -> "Part":
        return self._replace(terms=tuple(term.scale(factor) for term in self.terms))

    def integrate(self, integrand: Array) -> "Part":
        return self._replace(terms=tuple(term.accumulate(integrand, -integrand) for term in self.terms))

    def changes(self) -> Iterator[Array]:
        """The change in its rows' influences, at each of its positions in turn."""
        last: Array | float = 0.0
        for influences in zip(*(term.stream() for term in self.terms)):
            current = np.sum(influences, axis=0)
            yield current - last
            last = current


@tagged("stratified layer")
class Layer(NamedTuple):
    """A sum of parts, times a `factor` for each position of the whole."""

    factor: Array
    parts: tuple[Part, ...]

    def stream(self, n_rows: int) -> Iterator[Array]:
        changes = [part.changes() for part in self.parts]
        starts, owners = interleaved([part.starts for part in self.parts])
        by_position = np.split(owners, np.searchsorted(starts, range(1, len(self.factor) + 1)))
        total = np.zeros(n_rows)
        for factor, moving in zip(self.factor, by_position):
            for owner in moving:
                total[self.parts[owner].rows] += next(changes[owner])
            yield factor * total


@dataclass(frozen=True, eq=False)
class Stratified(Stored, tag="stratified term"):
    """A sum over many strata, whose parts keep their own rows and times, so that its size is linear in the rows.

    It begins with one layer. A running sum, or a sum with other factors, has more.
    """

    units: Units
    layers: tuple[Layer, ...]

    def scale(self, factor: Array) -> "Stratified":
        return replace(self, layers=tuple(Layer(own * factor, parts) for own, parts in self.layers))

    def take(self, index: Array) -> "Stratified":
        moved = np.searchsorted(index, np.arange(len(self.layers[0].factor) + 1))
        clipped = np.maximum(index, 0)  # no part has started before the first position
        layers = (
            Layer(factor[clipped], tuple(part._replace(starts=moved[part.starts]) for part in parts))
            for factor, parts in self.layers
        )
        return replace(self, layers=tuple(layers))

    def accumulate(self, now: Array, before: Array) -> "Stratified":
        """Sum by parts: with W the running sum of the weights, ``Σ φ·dW`` is ``W·φ − Σ W·dφ``."""
        layers = []
        for factor, parts in self.layers:
            running = _accumulate(factor, now, before)
            gathered = running - now * factor
            integrals = tuple(part.integrate(-lookup(gathered, part.starts)) for part in parts)
            layers += [Layer(running, parts), Layer(np.ones(len(factor)), integrals)]
        return self._with_layers(layers)

    def recurse(self, keep: Array) -> Stream:
        return self.as_stream().recurse(keep)

    def chain(self, jacobian: Array) -> Static:
        values = np.zeros((self.units.n_rows, len(jacobian)))
        for factor, parts in self.layers:
            later = np.pad(running_sum(scale_rows(factor, jacobian.T), reverse=True), ((0, 1), (0, 0)))
            for rows, starts, terms in parts:
                own = -np.diff(later[starts], axis=0, append=0.0)  # the sum over the positions at which each holds
                for static in (term.chain(own.T) for term in terms):
                    values[rows] += np.asarray(static.values) @ static.loadings.T
        return Static(self.units, values, np.eye(len(jacobian)))

    def stream(self) -> Iterator[Array]:
        return (np.sum(each, axis=0) for each in zip(*(layer.stream(self.units.n_rows) for layer in self.layers)))

    def as_stream(self) -> Stream:
        return Stream(self.units, self.stream, show_progress=False)

    def merge(self, other: "Term") -> "Stratified | None":
        return self._with_layers([*self.layers, *other.layers]) if isinstance(other, Stratified) else None

    def _with_layers(self, layers: list[Layer]) -> "Stratified":
        """A copy with these layers, of which those with a constant factor are joined, as in a difference."""
        constant: list[Part] = []
        varying = []
        for factor, parts in layers:
            if (factor != factor[0]).any():
                varying.append(Layer(factor, parts))
            else:
                constant += (part if factor[0] == 1 else part.scale(factor[0]) for part in parts)
        joined = [Layer(np.ones(len(layers[0].factor)), tuple(constant))] if constant else []
        return replace(self, layers=(*joined, *varying))


Term = Static | Jumps | Stream | Stratified


def merged(terms: Iterable[Any]) -> list[Any]:
    """The terms, with those of one sample merged wherever their forms allow it."""
    kept: list[Any] = []
    for term in terms:
        for place, held in enumerate(kept):
            is_same_sample = held.units is term.units or held.units.token == term.units.token
            if is_same_sample and (total := held.merge(term)):
                kept[place] = total
                break
        else:
            kept.append(term)
    return kept


def interleaved(starts: list[Array]) -> tuple[Array, Array]:
    """The starts of some parts as one sorted list, and the number of the part that each belongs to."""
    joined = np.concatenate(starts)
    order = np.argsort(joined, kind="stable")
    return joined[order], np.repeat(np.arange(len(starts)), [len(own) for own in starts])[order]


@tagged("scale stream")
def _scale_stream(source: Source, factor: Array) -> Iterator[Array]:
    return (weight * influence for weight, influence in zip(factor, source()))


@tagged("take stream")
def _take_stream(source: Source, index: Array, n_rows: int) -> Iterator[Array]:
    stream = source()
    current = np.zeros(n_rows)
    for steps in np.diff(index, prepend=-1):
        for _ in range(steps):
            current = next(stream)
        yield current


@tagged("accumulate stream")
def _accumulate_stream(source: Source, now: Array, before: Array) -> Iterator[Array]:
    carried: Array | float = 0.0
    for weight, next_weight, influence in zip(now, previous(before[::-1])[::-1], source()):
        total = carried + weight * influence
        yield total
        carried = total + next_weight * influence


@tagged("recurse stream")
def _recurse_stream(source: Source, keep: Array) -> Iterator[Array]:
    total: Array | float = 0.0
    last: Array | float = 0.0
    for kept, influence in zip(keep, source()):
        total = influence - last + kept * total
        last = influence
        yield np.asarray(total)


def _accumulate(loadings: Array, now: Array, before: Array) -> Array:
    """The running sum of ``now(s)·loading(s) + before(s)·loading(s−)``, for a loading or each column of them."""
    sums = np.empty(loadings.shape, order="F")
    rows = np.atleast_2d(loadings.T)
    for block in block_slices(len(rows), len(loadings), cells=20_000):
        increments = np.multiply(now, rows[block], out=np.atleast_2d(sums.T)[block])
        increments[:, 1:] += before[1:] * rows[block, :-1]
        increments.cumsum(axis=1, out=increments)
    return sums
