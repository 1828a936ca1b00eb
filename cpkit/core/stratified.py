"""Variances and covariances of an influence function that may have a `Stratified` term.

A unit that lies within one stratum meets only that stratum's part and the static terms. So each part's moments are
worked out at its own times, and their changes are added up over the strata. A unit that lies in several strata, as a
cluster may, is followed through the changes of each of them. Both ways are exact.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cpkit.core import moments
from cpkit.core.stratum_forms import Stratum, Terms, plain_units, stratum_of
from cpkit.core.terms import Jumps, Layer, Part, Static, Stratified, Stream, Term, interleaved
from cpkit.numerics.arrays import Array, block_slices, scale_rows, sum_of_steps, tally

TABLE_CELLS = 10_000_000  # the most numbers that the tables of the units in several strata hold at once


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
        starts, own = stratum.covariance(factors)
        own[1:] -= own[:-1]
        own[:, 1:] -= own[:, :-1]
        changes.ravel()[(starts[:, None] * size + starts).ravel()] += own.ravel()
    total = changes.cumsum(axis=0).cumsum(axis=1)

    # The units in several strata go through a table, a block of them at a time.
    units = np.unique(np.concatenate([np.empty(0, dtype=np.intp), *(stratum.units for stratum in shared)]))
    for block in block_slices(len(units), size, cells=TABLE_CELLS):
        is_inside = np.zeros(terms[0].units.size, dtype=bool)
        is_inside[units[block]] = True
        table = _table(_among(shared, is_inside), factors, units[block])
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
    units = plain_units(len(rows))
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


def _needs_parts(terms: Sequence[Term]) -> bool:
    """Whether there is a stratified term, and no stream, beside which every term is streamed."""
    return any(isinstance(term, Stratified) for term in terms) and not any(isinstance(term, Stream) for term in terms)


def _strata_of(terms: Sequence[Term], size: int) -> tuple[Array, list[Stratum]]:
    """The factors of the layers, and the strata that have started by the last position."""
    # A jump term is one more part, which has all the positions.
    layers = [layer for term in terms if isinstance(term, Stratified) for layer in term.layers]
    if jumps := [term for term in terms if isinstance(term, Jumps)]:
        layers.append(Layer(np.ones(size), (part_of(jumps, np.arange(size)),)))

    # The parts with the same rows and starts make one stratum.
    alike: dict[tuple[bytes, bytes], list[list[Part]]] = defaultdict(lambda: [[] for _ in layers])
    for place, layer in enumerate(layers):
        for part in layer.parts:
            if len(part.rows) and part.starts[0] < size:
                alike[part.rows.tobytes(), part.starts.tobytes()][place].append(part)
    strata = [stratum_of(parts, terms[0].units, size) for parts in alike.values()]
    return np.array([layer.factor for layer in layers]), strata


def _parted(strata: list[Stratum]) -> tuple[list[Stratum], list[Stratum]]:
    """The strata with only the units that each has to itself, and with only those that it shares."""
    counts = np.bincount(np.concatenate([np.empty(0, dtype=np.intp), *(stratum.units for stratum in strata)]))
    return _among(strata, counts == 1), _among(strata, counts > 1)


def _among(strata: list[Stratum], is_chosen: Array) -> list[Stratum]:
    """The strata with only some units, given by a mask of them all. Those that have none are left out."""
    masks = ((stratum, is_chosen[stratum.units]) for stratum in strata)
    return [stratum if mask.all() else stratum.among(mask) for stratum, mask in masks if mask.any()]


def _projection(strata: list[Stratum], factors: Array, multipliers: Array) -> Array:
    """At each position, the sum over units of the strata's influence times each column of `multipliers`."""
    total = np.zeros((factors.shape[1], multipliers.shape[1]))
    for layer, factor in enumerate(factors if multipliers.size else ()):
        steps = ((stratum.starts, stratum.projection(layer, multipliers[stratum.units])) for stratum in strata)
        total += scale_rows(factor, sum_of_steps(steps, *total.shape))
    return total


def _add_shared_changes(changes: Array, strata: list[Stratum], n_units: int) -> None:
    """Follow the units that lie in several strata through time, and add the changes in their layers' products."""
    if not strata:
        return
    totals = np.zeros((changes.shape[1], n_units))
    steps = [stratum.changes(TABLE_CELLS // len(strata)) for stratum in strata]
    starts, owners = interleaved([stratum.starts for stratum in strata])
    for start, owner in zip(starts.tolist(), owners.tolist()):
        units = strata[owner].units
        step = next(steps[owner])
        before = totals.take(units, axis=1)
        after = before + step
        totals[:, units] = after
        # This is the change in the products plus an antisymmetric part, which cancels in the sum over the layers.
        changes[start] += step @ (before + after).T


def _table(strata: list[Stratum], factors: Array, units: Array) -> Array:
    """The strata's influence, as positions by some sorted `units`, which include all of theirs."""
    table = np.zeros((len(units), factors.shape[1]))
    for stratum in strata:
        starts, own = stratum.table(factors)
        held = np.repeat(own, np.diff(starts, append=factors.shape[1]), axis=0)
        table[np.searchsorted(units, stratum.units), starts[0] :] += held.T
    return table.T
