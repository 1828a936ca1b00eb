"""One stratum of a `Stratified` term, summed within units, in the two forms in which its moments are found.

Each form has the sorted `units` that it reaches, scaled so that squares add to a variance; the increasing `starts` of
its times among the positions of the whole; and its influence in every layer, short of the layers' `factors`.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cpkit.core import moments
from cpkit.core.terms import Jumps, Part, Static, merged
from cpkit.core.unit_jumps import UnitJumps
from cpkit.core.units import Units
from cpkit.numerics.arrays import Array, block_slices, ratio

SMALL_TABLE = 50_000  # up to this many times × units, a table is quicker than running sums

Terms = Sequence[Static | Jumps]


class TermStratum(NamedTuple):
    """A stratum whose layers are terms, with the units as their rows."""

    units: Array
    starts: Array
    layers: list[Terms]

    def among(self, chosen: Array) -> "TermStratum":
        """The stratum with only the units of a mask."""
        count = int(chosen.sum())
        units = plain_units(count)
        places = np.where(chosen, chosen.cumsum() - 1, count)
        layers: list[Terms] = [[term.moved(units, places) for term in terms] for terms in self.layers]
        return TermStratum(self.units[chosen], self.starts, layers)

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

    def projection(self, layer: int, multipliers: Array) -> Array:
        """At each of its times, the sum over its units of one layer times each column of their `multipliers`."""
        total = np.zeros((len(self.starts), multipliers.shape[1]))
        for term in self.layers[layer]:
            if isinstance(term, Static):
                total += term.loadings @ (term.values.T @ multipliers)
            else:
                total += UnitJumps.of(term).project(multipliers)
        return total

    def changes(self, cells: int) -> Iterator[Array]:
        """At each of its times in turn, the change in the table of layers by units. It holds about so many cells."""
        last = np.zeros((1, len(self.layers), len(self.units)))
        for block in block_slices(len(self.starts), last.size + min(_n_jumps(self.layers), 4 * len(self.units)), cells):
            tables = _tables(self.layers, np.arange(block.start, block.stop), len(self.units))
            yield from np.diff(tables, axis=0, prepend=last)
            last = tables[-1:]

    def covariance(self, factors: Array) -> tuple[Array, Array]:
        """The positions of the whole at which the layers' sum changes, and its covariance there."""
        starts, terms = self._summed(factors)
        return starts, moments.covariance(terms, len(starts))

    def table(self, factors: Array) -> tuple[Array, Array]:
        """The positions of the whole at which the layers' sum changes, and that sum as those by units."""
        starts, terms = self._summed(factors)
        return starts, _tables([terms], np.arange(len(starts)), len(self.units))[:, 0]

    def _summed(self, factors: Array) -> tuple[Array, Terms]:
        if (factors == 1).all():
            return self.starts, merged(term for terms in self.layers for term in terms)
        starts, index = _with_moves_of(factors, self.starts)
        layers = zip(factors[:, starts], self.layers)
        return starts, merged(term.take(index).scale(factor) for factor, terms in layers for term in terms)


class TableStratum(NamedTuple):
    """A small stratum, as times by layers by units. Its methods are those of a `TermStratum`."""

    units: Array
    starts: Array
    tables: Array

    def among(self, chosen: Array) -> "TableStratum":
        return TableStratum(self.units[chosen], self.starts, self.tables[..., chosen])

    def products(self) -> Array:
        return np.einsum("tju,tku->tjk", self.tables, self.tables)

    def projection(self, layer: int, multipliers: Array) -> Array:
        return self.tables[:, layer] @ multipliers

    def changes(self, cells: int) -> Iterator[Array]:
        return iter(np.diff(self.tables, axis=0, prepend=0.0))

    def covariance(self, factors: Array) -> tuple[Array, Array]:
        starts, table = self.table(factors)
        return starts, table @ table.T

    def table(self, factors: Array) -> tuple[Array, Array]:
        if len(factors) == 1 and (factors == 1).all():
            return self.starts, self.tables[:, 0]
        starts, index = _with_moves_of(factors, self.starts)
        return starts, np.einsum("jt,tju->tu", factors[:, starts], self.tables[index])


Stratum = TermStratum | TableStratum


def stratum_of(layers: list[list[Part]], sample: Units, size: int) -> Stratum:
    """One stratum up to the position `size`, from its parts in each layer. They all have the same rows and starts."""
    units, starts, _ = next(part for parts in layers for part in parts)
    terms: list[Terms] = [merged(term for part in parts for term in part.terms) for parts in layers]

    # Add up the rows of each unit.
    if not sample.are_rows:
        units, places = np.unique(sample.of(units), return_inverse=True)
        scales = sample.scaled(np.ones(len(places)), units[places])
        own = plain_units(len(units))
        terms = [[term.moved(own, places, scales) for term in layer] for layer in terms]

    # Leave out the times that give way to another before any position sees them.
    shown = np.flatnonzero(np.diff(starts, append=size))
    if len(shown) * len(units) <= max(SMALL_TABLE, _n_jumps(terms)):
        return TableStratum(units, starts[shown], _tables(terms, shown, len(units)))
    if len(shown) < len(starts):
        terms = [[term.take(shown) for term in layer] for layer in terms]
    return TermStratum(units, starts[shown], terms)


def plain_units(count: int) -> Units:
    """Rows that are each a unit. They serve within one part, and so need no identity of their own."""
    return Units(np.zeros(count), name="part")


def _n_jumps(layers: list[Terms]) -> int:
    return sum(len(term.rows) for terms in layers for term in terms if isinstance(term, Jumps))


def _tables(layers: list[Terms], positions: Array, n_units: int) -> Array:
    """The influence as some positions by layers by units."""
    tables = np.zeros((len(positions), len(layers), n_units))
    for place, terms in enumerate(layers):
        for term in terms:
            tables[:, place] += moments.table(term, positions)
    return tables


def _with_moves_of(factors: Array, starts: Array) -> tuple[Array, Array]:
    """The `starts` and the later positions at which some factor moves, with the last of the starts by each."""
    moving = np.flatnonzero(np.diff(factors).any(axis=0)) + 1
    positions = np.union1d(starts, moving[moving > starts[0]])
    return positions, np.searchsorted(starts, positions, side="right") - 1
