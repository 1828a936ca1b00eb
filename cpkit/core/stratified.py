"""Variances and covariances of an influence function that may have a `Stratified` term.

A unit that lies within one stratum meets only that stratum's part and the static terms. So each part's moments are
worked out at its own times, and their changes are added up over the strata. A unit that lies in several strata, as a
cluster may, is followed through the changes of each of them. Both ways are exact.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cpkit.core import moments
from cpkit.core.terms import Jumps, Layer, Part, Static, Stratified, Stream, Term, in_order, merged
from cpkit.core.unit_jumps import UnitJumps
from cpkit.core.units import Units
from cpkit.numerics.arrays import Array, block_slices, ratio, scale_rows, sum_of_steps, tally

TABLE_CELLS = 10_000_000  # the most numbers that the tables of the units in several strata hold at once
FEW_TIMES = 50  # a stratum with so few may be held as a table

Terms = Sequence[Static | Jumps]


def variance(terms: Sequence[Term], size: int) -> Array:
    """The sum over units of the squared influence, at each of `size` positions."""
    if not _needs_parts(terms):
        return moments.variance(terms, size)
    statics = moments.Statics(terms, size)
    factors, strata = _strata_of(terms, size)
    apart, shared = _parted(strata)

    # The products of each two layers, summed over the units.
    changes = np.zeros((size, len(factors), len(factors)))
    for stratum in apart:
        changes[stratum.starts] += np.diff(stratum.products(), axis=0, prepend=0.0)
    _add_shared_changes(changes, shared, terms[0].units.size)
    products = changes.cumsum(axis=0) * factors.T[:, :, None] * factors.T[:, None]

    squares = np.einsum("tjj->t", products)
    cross = (products.sum(axis=(1, 2)) - squares) / 2
    cross += np.einsum("tq,tq->t", statics.loadings(), _projection(strata, factors, statics.values))
    return moments.net_variance(statics.variance() + squares, cross)


def covariance(terms: Sequence[Term], size: int) -> Array:
    """The sum over units of the influence's outer product."""
    if not _needs_parts(terms):
        return moments.covariance(terms, size)
    statics = moments.Statics(terms, size)
    factors, strata = _strata_of(terms, size)
    apart, shared = _parted(strata)

    # Add up the changes in the strata's covariances, down and across.
    changes = np.zeros((size, size))
    for stratum in apart:
        starts, own = stratum.with_factors(factors)
        table = moments.covariance(own, len(starts))
        changes[np.ix_(starts, starts)] += np.diff(np.diff(table, axis=0, prepend=0.0), axis=1, prepend=0.0)
    total = changes.cumsum(axis=0).cumsum(axis=1)

    # The units in several strata go through a table, a block of them at a time.
    units = np.unique(np.concatenate([np.empty(0, dtype=np.intp), *(stratum.units for stratum in shared)]))
    for block in block_slices(len(units), size, cells=TABLE_CELLS):
        first, last = units[block][[0, -1]]
        inside = (stratum.among((first <= stratum.units) & (stratum.units <= last)) for stratum in shared)
        table = _table([stratum for stratum in inside if stratum], factors, units[block])
        total += table @ table.T
    return total + statics.covariance(_projection(strata, factors, statics.values))


def table(term: Stratified, positions: Array) -> Array:
    """The influence as positions by units, scaled so that the squares add to a variance."""
    factors, strata = _strata_of([term.take(positions)], len(positions))
    return _table(strata, factors, np.arange(term.units.size))


def part_of(terms: Terms, starts: Array) -> Part:
    """Some terms on the rows that they reach. The values of the static ones are `Scattered`."""
    reached = [term.rows if isinstance(term, Jumps) else term.values.rows for term in terms]
    rows, numbers = np.unique(np.concatenate(reached), return_inverse=True)
    units = _plain_units(len(rows))
    own: list[Static | Jumps] = []
    statics = []
    for term, places in zip(terms, np.split(numbers, np.cumsum([len(each) for each in reached]))):
        if isinstance(term, Jumps):
            own.append(Jumps(units, places, term.positions, term.columns))
        else:
            statics.append((tally(places, term.values.values, len(rows)), term.loadings))
    if statics:
        own.append(Static(units, *map(np.hstack, zip(*statics))))
    return Part(rows, starts, tuple(own))


class _Stratum(NamedTuple):
    """The parts of all the layers that have the same rows and times.

    The terms' rows are the sorted `units`, scaled so that squares add to a variance. No two `starts` are equal.
    """

    units: Array
    starts: Array
    layers: list[Terms]

    def among(self, chosen: Array) -> "_Stratum | None":
        """The stratum with only the units of a mask; None if there are none."""
        count = int(chosen.sum())
        if count in (0, len(chosen)):
            return self if count else None
        units = _plain_units(count)
        places = np.where(chosen, chosen.cumsum() - 1, count)
        layers: list[Terms] = [[term.moved(units, places) for term in terms] for terms in self.layers]
        return _Stratum(self.units[chosen], self.starts, layers)

    def products(self) -> Array:
        """At each of its times, the sum over units of the product of each two layers."""
        size = len(self.starts)
        products = np.zeros((size, len(self.layers), len(self.layers)))
        present = [place for place, terms in enumerate(self.layers) if terms]
        for j in present:
            products[:, j, j] = moments.variance(self.layers[j], size)

        # Two estimates of variance 1 have a sum of variance 2 + 2·correlation.
        errors = np.sqrt(np.einsum("tjj->jt", products))
        for j, k in combinations(present, 2):
            both = merged(term.scale(ratio(1.0, errors[i])) for i in (j, k) for term in self.layers[i])
            products[:, j, k] = products[:, k, j] = (moments.variance(both, size) / 2 - 1) * errors[j] * errors[k]
        return products

    def with_factors(self, factors: Array) -> tuple[Array, Terms]:
        """The positions of the whole at which the sum of the layers changes, and its terms there."""
        if (factors == 1).all():
            return self.starts, merged(term for terms in self.layers for term in terms)
        moving = np.flatnonzero(np.diff(factors).any(axis=0)) + 1
        starts = np.union1d(self.starts, moving[moving > self.starts[0]])
        index = np.searchsorted(self.starts, starts, side="right") - 1
        layers = zip(factors[:, starts], self.layers)
        return starts, merged(term.take(index).scale(factor) for factor, terms in layers for term in terms)

    def changes(self, cells: int) -> Iterator[Array]:
        """At each of its times in turn, the change in the table of layers by units."""
        last = np.zeros((1, len(self.layers), len(self.units)))
        n_jumps = sum(len(term.rows) for terms in self.layers for term in terms if isinstance(term, Jumps))
        width = min(n_jumps, 4 * len(self.units)) + last.size
        for block in block_slices(len(self.starts), width, cells):
            positions = np.arange(block.start, block.stop)
            tables = np.zeros((len(positions), *last.shape[1:]))
            for place, terms in enumerate(self.layers):
                for term in terms:
                    tables[:, place] += moments.table(term, positions)
            yield from np.diff(tables, axis=0, prepend=last)
            last = tables[-1:]


def _needs_parts(terms: Sequence[Term]) -> bool:
    """Whether there is a stratified term, and no stream, beside which every term is streamed."""
    return any(isinstance(term, Stratified) for term in terms) and not any(isinstance(term, Stream) for term in terms)


def _plain_units(count: int) -> Units:
    """Rows that are each a unit. They serve within one part, and so need no identity of their own."""
    return Units(np.zeros(count), name="part")


def _strata_of(terms: Sequence[Term], size: int) -> tuple[Array, list[_Stratum]]:
    """The factors of the layers, and the strata that have started by the last position."""
    # A jump term is one more part, which has all the positions.
    layers = [layer for term in terms if isinstance(term, Stratified) for layer in term.layers]
    if jumps := [term for term in terms if isinstance(term, Jumps)]:
        layers.append(Layer(np.ones(size), (part_of(jumps, np.arange(size)),)))

    alike: dict[tuple[bytes, bytes], list[tuple[int, Part]]] = defaultdict(list)
    for place, layer in enumerate(layers):
        for part in layer.parts:
            if len(part.rows) and part.starts[0] < size:
                alike[part.rows.tobytes(), part.starts.tobytes()].append((place, part))
    strata = [_stratum(parts, terms[0].units, size, len(layers)) for parts in alike.values()]
    return np.array([layer.factor for layer in layers]), strata


def _stratum(parts: list[tuple[int, Part]], sample: Units, size: int, n_layers: int) -> _Stratum:
    """One stratum, from its parts and the numbers of their layers."""
    rows, starts, _ = parts[0][1]
    shown = np.flatnonzero(np.diff(starts, append=size))  # the others give way before any position sees them
    layers: list[Terms] = []
    for layer in range(n_layers):
        terms = merged(term for place, part in parts if place == layer for term in part.terms)
        layers.append(terms if len(shown) == len(starts) else [term.take(shown) for term in terms])
    if sample.are_rows:
        return _Stratum(rows, starts[shown], layers)

    # Add up the rows of each unit.
    units, places = np.unique(sample.of(rows), return_inverse=True)
    own = _plain_units(len(units))
    scales = sample.scaled(np.ones(len(rows)), units[places])
    layers = [_shortest([term.moved(own, places, scales) for term in terms], len(shown)) for terms in layers]
    return _Stratum(units, starts[shown], layers)


def _shortest(terms: Terms, size: int) -> Terms:
    """Some terms or, if they have few times and more jumps than units × times, their table as one static term."""
    n_jumps = sum(len(term.rows) for term in terms if isinstance(term, Jumps))
    if not terms or size > FEW_TIMES or terms[0].units.size * size > n_jumps:
        return terms
    by_unit = np.sum([moments.table(term, np.arange(size)) for term in terms], axis=0)
    return [Static(terms[0].units, by_unit.T, np.eye(size))]


def _parted(strata: list[_Stratum]) -> tuple[list[_Stratum], list[_Stratum]]:
    """The strata with only the units that each has to itself, and with only those that it shares."""
    counts = np.bincount(np.concatenate([np.empty(0, dtype=np.intp), *(stratum.units for stratum in strata)]))
    apart = (stratum.among(counts[stratum.units] == 1) for stratum in strata)
    shared = (stratum.among(counts[stratum.units] > 1) for stratum in strata)
    return [stratum for stratum in apart if stratum], [stratum for stratum in shared if stratum]


def _projection(strata: list[_Stratum], factors: Array, multipliers: Array) -> Array:
    """At each position, the sum over units of the strata's influence times each column of `multipliers`."""

    def of_layer(layer: int) -> Iterator[tuple[Array, Array]]:
        for units, starts, layers in strata:
            own = multipliers[units]
            for term in layers[layer]:
                if isinstance(term, Static):
                    yield starts, term.loadings @ (term.values.T @ own)
                else:
                    yield starts, UnitJumps.of(term).project(own)

    total = np.zeros((factors.shape[1], multipliers.shape[1]))
    for layer, factor in enumerate(factors if multipliers.size else ()):
        total += scale_rows(factor, sum_of_steps(of_layer(layer), *total.shape))
    return total


def _add_shared_changes(changes: Array, strata: list[_Stratum], n_units: int) -> None:
    """Follow the units that lie in several strata through time, and add the changes in their layers' products."""
    if not strata:
        return
    totals = np.zeros((changes.shape[1], n_units))
    steps = [stratum.changes(TABLE_CELLS // len(strata)) for stratum in strata]
    for start, owner in zip(*(each.tolist() for each in in_order([stratum.starts for stratum in strata]))):
        units = strata[owner].units
        step = next(steps[owner])
        before = totals.take(units, axis=1)
        after = before + step
        totals[:, units] = after
        changes[start] += step @ (before + after).T  # with its transpose, twice the change in the products


def _table(strata: list[_Stratum], factors: Array, units: Array) -> Array:
    """The strata's influence, as positions by some sorted `units`, which include all of theirs."""
    changes = np.zeros((len(units), factors.shape[1]))
    for stratum in strata:
        starts, terms = stratum.with_factors(factors)
        own = sum(moments.table(term, np.arange(len(starts))) for term in terms)
        changes[np.ix_(np.searchsorted(units, stratum.units), starts)] += np.diff(own, axis=0, prepend=0.0).T
    return changes.cumsum(axis=1, out=changes).T
