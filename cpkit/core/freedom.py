"""The small-sample rule: a sandwich variance has as many degrees of freedom as there are units that matter to it.

With φ the units' influences on one estimate, the whole rule is::

    peaked = (Σφ²)² / Σφ⁴
    steady = (Σ|φ|)² / Σφ²
    floor = steady · min(steady / STEADY_UNITS, 1)
    degrees = max(min(2 · peaked, 0.6 · steady), floor, 1)

Both `peaked` and `steady` count units. The first is small when a few units carry the variance, as with few events.
The second is small only when there are few units at all, as with few clusters, and an outlier barely moves it.
The constants were chosen by simulation.

On a logarithmic scale, a few events that carry the variance make only one limit uncertain. Had there been too many of
them by chance, the standard error would be too small; had there been too few, it would be too large. So each limit may
instead count only the units that pull the estimate away from it: those with φ > 0 for the lower limit, and those with
φ < 0 for the upper. Results have three rows: the degrees of freedom of all the units, and of those two parts.
`on_scale` chooses among them.

`_rule` is that formula, and `_exact` applies it to a table of positions by units. That table can be huge, so there
are four shortcuts:

- Units by blocks (`_by_blocks_of_units`) saves memory in a summary of few parameters. It is exact.
- Some units for all (`_representative_units`) saves time in the intervals of many predictions.
- Some times for all (`_grid_of_ranks`) saves time along a long curve, which is interpolated between them.
- Some rows for all (`_representative_rows`) saves more time along a long curve of a large sample.

``python -m benchmarks.speed.fast_paths`` measures what the first, the second and the last of them save.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import iadd

import numpy as np

from cpkit.constants import DEGREES_PER_PEAKED_UNIT, DEGREES_PER_STEADY_UNIT, STEADY_UNITS
from cpkit.core import moments, stratified
from cpkit.core.terms import Jumps, Static, Stratified, Term
from cpkit.core.units import Units
from cpkit.numerics.arrays import Array, block_slices, ratio

Samples = Sequence[Sequence[Term]]  # the terms of each independent sample

# Up to this many parameters, the units are taken by blocks.
FEW_PARAMETERS = 100

# Beyond this many units × parameters, some units stand for all.
EXACT_CELLS = 10_000_000

# A curve with at most this many times is exact at each, unless a rough answer will do.
FEW_TIMES = 64

# The grid of a longer curve: its fewest times, and the units × times that it may cost if that allows more.
FINE_GRID = 16, 1_000_000
ROUGH_GRID = 6, 200_000

# From this many rows, some rows stand for all along a curve.
MANY_ROWS = 30_000

# About this many units, or rows, are chosen to stand for all.
REPRESENTATIVES = 1500

# From this many degrees of freedom, a 30% change in them moves a limit by about a thousandth of a standard error.
NEARLY_NORMAL = 1000


def of_parameters(samples: Samples, size: int) -> Array:
    """The degrees of freedom of each position, where the positions have no order and every term is static."""
    copies = _copies(samples)
    statics = [term for terms in samples for term in terms if isinstance(term, Static)]
    if size <= FEW_PARAMETERS:
        return _by_blocks_of_units(samples, statics)

    is_low_rank = size > sum(term.loadings.shape[1] for term in statics)
    if not is_low_rank or copies.sum() <= REPRESENTATIVES or copies.sum() * size <= EXACT_CELLS:
        return _exact(samples, np.arange(size))

    # Many estimates depend on a few parameters, so one choice of units serves them all.
    loadings, table = _thin_factors(samples, statics)
    chosen, counts = _representative_units(table, copies)
    table = table[:, chosen]
    blocks = block_slices(size, len(counts), cells=50_000)
    return np.concatenate([_of_table(loadings[block] @ table, counts) for block in blocks], axis=1)


def of_curve(samples: Samples, variance: Array, rough: bool) -> Array:
    """The degrees of freedom at each time of a curve, computed on a grid of times and interpolated between them."""
    has_variance = variance > 0
    degrees = np.full((3, len(variance)), np.inf)
    if not has_variance.any():
        return degrees

    # On a long curve, a time at which the variance does not move takes the answer of the time before it.
    is_short = len(variance) <= FEW_TIMES and not rough
    moves = has_variance & ((np.abs(np.diff(variance, prepend=0.0)) > 1e-8 * variance) | is_short)
    moving = np.flatnonzero(moves)
    n_moving = len(moving)

    # Choose the grid among the times that move.
    fewest, cells = ROUGH_GRID if rough else FINE_GRID
    n_units = sum(terms[0].units.count for terms in samples)
    grid_size = FEW_TIMES if is_short else max(fewest, int(cells / n_units))
    grid = _grid_of_ranks(n_moving, grid_size)
    positions = moving[grid - 1]

    # Some rows stand for all wherever they give the variance to within 10%, or 30% where the degrees hardly matter.
    # Elsewhere, use every row.
    on_grid = np.empty((3, len(grid)))
    needs_all_rows = np.ones(len(grid), dtype=bool)
    representatives = _representative_rows(samples) if n_moving > grid_size else None
    if representatives is not None:
        their_terms, copies = representatives
        table = _table([their_terms], positions)
        mismatch = np.abs(table**2 @ copies / variance[positions] - 1)
        on_grid = _of_table(table, copies)
        needs_all_rows = mismatch > np.where(on_grid[0] < NEARLY_NORMAL, 0.1, 0.3)
    if needs_all_rows.any():
        on_grid[:, needs_all_rows] = _exact(samples, positions[needs_all_rows])

    # Interpolate the logarithm of the degrees, in the log odds of each time's rank.
    wanted, known = (np.log(rank / (n_moving + 1 - rank)) for rank in (moves.cumsum()[has_variance], grid))
    for row, values in zip(degrees, np.log(np.minimum(on_grid, 1e12))):
        row[has_variance] = np.exp(np.interp(wanted, known, values))
    return degrees


def of_all(samples: Samples, size: int) -> float:
    """The denominator's degrees of freedom in Hotelling's test of all the positions. Leverages replace φ²."""
    copies = _copies(samples)
    leverages, rank = _leverages(_table(samples, np.arange(size)), copies)
    if not rank:
        return np.inf

    # The two counts of units, with the leverages h in place of φ². Here Σh is the rank.
    peaked = rank * (rank + 1) / 2 / (leverages**2 @ copies)
    steady = (np.sqrt(leverages) @ copies) ** 2 / rank
    return float(_rule(peaked, steady, rank))


# --- The rule itself


def on_scale(degrees: Array, scale: str) -> Array:
    """The degrees of freedom of the lower and upper limits on a scale, from the three rows of any result above."""
    if scale == "plain":
        return degrees[[0, 0]]
    if scale == "log":
        return degrees[1:]

    # A probability's scale steadies the variance less than a logarithm does. So its gain fades with more events.
    n_events = np.clip(degrees[0] / DEGREES_PER_PEAKED_UNIT, 1, 1e12)
    return np.maximum(degrees[1:] / n_events, degrees[0])


def _rule(peaked: Array, steady: Array, size: int = 1) -> Array:
    """The degrees of freedom of `size` estimates, from the two counts of units."""
    fewer = np.minimum(DEGREES_PER_PEAKED_UNIT * peaked - (size - 1), DEGREES_PER_STEADY_UNIT * steady - (size - 1) / 4)
    floor = steady * np.minimum(steady / (STEADY_UNITS * size), 1)
    return np.maximum(np.maximum(fewer, floor), 1.0)


def _exact(samples: Samples, positions: Array) -> Array:
    """The degrees of freedom at some positions, from every unit's influence there."""
    copies = _copies(samples)
    blocks = block_slices(len(positions), len(copies))
    return np.concatenate([_of_table(_table(samples, positions[block]), copies) for block in blocks], axis=1)


def _of_table(table: Array, copies: Array) -> Array:
    """The rule for each row of a table of positions by units, which is overwritten."""
    largest = np.maximum(table.max(axis=1), -table.min(axis=1))
    table *= ratio(1.0, largest)[:, None]  # so that fourth powers neither overflow nor vanish
    return _of_power_sums(_power_sums(table, copies))


def _power_sums(table: Array, copies: Array) -> Array:
    """Σ|φ|, Σφ² and Σφ⁴ along each row of a table, which is overwritten: over its positive and its negative entries."""
    positive = np.maximum(table, 0)
    negative = np.subtract(positive, table, out=table)
    sums = np.empty((2, 3, len(table)))
    for own, sizes in zip(sums, (positive, negative)):
        own[0] = sizes @ copies
        own[1] = np.square(sizes, out=sizes) @ copies
        own[2] = np.square(sizes, out=sizes) @ copies
    return sums


def _of_power_sums(sums: Array) -> Array:
    """The degrees of freedom of all the units, and of each limit. With no influence they are infinite."""
    positive, negative = sums
    total, squares, fourths = np.stack([positive + negative, positive, negative], axis=1)
    peaked = ratio(squares**2, fourths)
    steady = ratio(total**2, squares)
    degrees = _rule(peaked, steady)
    return np.where(total[0] > 0, np.maximum(degrees, degrees[0]), np.inf)


def _copies(samples: Samples) -> Array:
    """How many real units each unit stands for, sample after sample."""
    return np.concatenate([terms[0].units.copies for terms in samples])


def _table(samples: Samples, positions: Array) -> Array:
    """Positions by units: the influence of one copy of each unit, sample after sample."""
    tables = []
    for first, *others in samples:
        table = _by_unit(first, positions)
        for term in others:
            table += _by_unit(term, positions)
        tables.append(first.units.scaled(table, np.arange(first.units.size)))
    return tables[0] if len(tables) == 1 else np.hstack(tables)


def _by_unit(term: Term, positions: Array) -> Array:
    """One term's influence as positions by units, scaled so that the squares add to a variance."""
    if isinstance(term, Static | Jumps):
        return moments.table(term, positions)
    if isinstance(term, Stratified):
        return stratified.table(term, positions)

    # At a few positions, a stream can be held as a static term.
    return moments.table(term.take(positions).chain(np.eye(len(positions))), np.arange(len(positions)))


def _leverages(table: Array, copies: Array) -> tuple[Array, int]:
    """Each unit's leverage ``φᵀV⁻¹φ``, where V is the covariance, and the rank of V."""
    covariance = (table * copies) @ table.T

    # Judge the rank by the correlations, so that the scales of the estimates do not matter.
    scales = ratio(1.0, np.sqrt(np.diag(covariance)))
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    kept = values > 1e-11
    whitened = (vectors[:, kept] / np.sqrt(values[kept])).T * scales @ table
    return np.einsum("pu,pu->u", whitened, whitened), int(kept.sum())


# --- The shortcuts


def _by_blocks_of_units(samples: Samples, statics: list[Static]) -> Array:
    """The rule for a few parameters, with no table of all the units."""
    # The rule does not depend on an estimate's scale. Removing it keeps the fourth powers in range.
    scale = ratio(1.0, np.abs(np.hstack([term.loadings for term in statics])).sum(axis=1))[:, None]

    # The sums of powers add up over blocks of units.
    powers = np.zeros((2, 3, len(scale)))
    for terms in samples:
        units = terms[0].units
        copies = terms[0].units.copies
        parts = [(scale * term.loadings, units.total(term.values)) for term in terms if isinstance(term, Static)]
        for block in block_slices(units.size, len(scale), cells=40_000):
            table = reduce(iadd, (loadings @ values[block].T for loadings, values in parts))
            powers += _power_sums(units.scaled(table, np.arange(block.start, block.stop)), copies[block])
    return _of_power_sums(powers)


def _thin_factors(samples: Samples, statics: list[Static]) -> tuple[Array, Array]:
    """Two thin factors of the table of positions by units."""
    loadings, mixing = np.linalg.qr(np.hstack([term.loadings for term in statics]))

    # The loadings are Q·R. Each term takes its own columns of R as loadings, and Q is the left factor.
    edges = np.cumsum([term.loadings.shape[1] for term in statics])
    parts = iter([replace(term, loadings=part) for term, part in zip(statics, np.hsplit(mixing, edges))])
    reduced = [[next(parts) for _ in terms] for terms in samples]
    return loadings, _table(reduced, np.arange(len(mixing)))


def _representative_units(table: Array, copies: Array) -> tuple[Array, Array]:
    """Some units, and how many each stands for. Those of the greatest leverage stand for themselves alone."""
    order = np.argsort(-_leverages(table, copies)[0])

    # Cut that order into groups that grow geometrically, and take the middle unit of each.
    edges = np.unique(np.rint(np.geomspace(200, copies.sum() + 200, REPRESENTATIVES))) - 200
    middles = (edges[:-1] + edges[1:]) / 2
    return order[np.searchsorted(copies[order].cumsum(), middles)], np.diff(edges)


def _grid_of_ranks(count: int, most: int) -> Array:
    """At most `most` of the ranks from 1 to `count`, densest at the two ends, where the degrees change fastest."""
    if count <= most:
        return np.arange(1, count + 1)
    odds = np.geomspace(count, 1 / count, most)
    return np.unique(np.rint((count + 1) / (1 + odds))).astype(np.intp)


def _representative_rows(samples: Samples) -> tuple[list[Term], Array] | None:
    """The terms of a few rows of a large sample, and how many rows each stands for; None if they cannot be had.

    The rows are spread in order of exit. At both ends, where single rows matter, every one is taken.
    """
    # This needs one large sample, whose units are single rows, and whose influence has a short form.
    terms = samples[0]
    units = terms[0].units
    jumps = [term for term in terms if isinstance(term, Jumps)]
    is_plain = len(samples) == 1 and units.count == units.size == units.n_rows
    if (
        not is_plain
        or not jumps
        or units.size < MANY_ROWS
        or not all(isinstance(term, Static | Jumps) for term in terms)
    ):
        return None

    # A term lists its exits first, in order. Rows that have no such jump go before them.
    longest = max(jumps, key=lambda term: len(term.rows))
    n_exits = np.argmax(np.r_[np.diff(longest.positions) < 0, True]) + 1
    leaving = longest.rows[:n_exits]
    unseen = np.ones(units.size, dtype=bool)
    unseen[leaving] = False
    order = np.r_[np.flatnonzero(unseen), leaving]
    if len(order) != units.size:
        return None

    # Cut that order into groups that are smallest at the two ends, and take the middle row of each.
    odds = np.geomspace(units.size / 50, 50 / units.size, REPRESENTATIVES)
    edges = np.unique(np.r_[:100, np.rint(units.size / (1 + odds)), units.size - 100 : units.size + 1]).astype(np.intp)
    chosen = order[(edges[:-1] + edges[1:]) // 2]

    # Restrict each term to the chosen rows, which are numbered afresh.
    place = np.full(units.size, len(chosen), dtype=np.int32)
    place[chosen] = np.arange(len(chosen))
    chosen_units = Units(np.zeros(len(chosen)))
    restricted: list[Term] = [
        Static(chosen_units, term.values[chosen], term.loadings) for term in terms if isinstance(term, Static)
    ]
    restricted += [term.moved(chosen_units, place) for term in jumps]
    return restricted, np.diff(edges).astype(float)
