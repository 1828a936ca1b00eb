"""The small-sample rule: a sandwich variance has as many degrees of freedom as there are units that matter to it.

With φ the units' influences on an estimate, there are two counts of them. ``(Σφ²)²/Σφ⁴`` is small when a few
units carry the variance, as with few events. ``(Σ|φ|)²/Σφ²`` is small only when there are few units at all,
as with few clusters, and an outlier barely moves it. The constants were chosen by simulation.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import iadd

import numpy as np

from cpkit.constants import STEADY_UNITS
from cpkit.core.terms import Jumps, Static, Stream, Term
from cpkit.core.unit_jumps import UnitJumps
from cpkit.core.units import Units
from cpkit.numerics.arrays import Array, block_slices, ratio, tally

Samples = Sequence[Sequence[Term]]

FEW_TIMES = 64  # at which a curve is exact, unless a rough answer will do
GRIDS = {False: (16, 1_000_000), True: (6, 200_000)}  # by `rough`: the fewest times of a grid, and its units by times
FEW_PARAMETERS = 100
MANY_ROWS = 30_000  # from which some rows stand for the rest along a curve
EXACT_CELLS, REPRESENTATIVES = 10_000_000, 1500  # units by parameters, beyond which some units stand for the rest


def of_parameters(samples: Samples, size: int) -> Array:
    """The degrees of freedom of each position, where the positions have no order and every term is static."""
    copies = _copies(samples)
    statics = [term for terms in samples for term in terms if isinstance(term, Static)]
    if size <= FEW_PARAMETERS:
        return _by_blocks_of_units(samples, statics)
    is_low_rank = size > sum(term.loadings.shape[1] for term in statics)
    if not is_low_rank or copies.sum() <= REPRESENTATIVES or copies.sum() * size <= EXACT_CELLS:
        return _exact(samples, np.arange(size))
    loadings, table = _low_rank(samples, statics)
    chosen, counts = _representatives(table, copies)
    table = table[:, chosen]
    blocks = block_slices(size, len(counts), cells=50_000)
    return np.concatenate([_of_rows(loadings[block] @ table, counts) for block in blocks])


def of_curve(samples: Samples, variance: Array, rough: bool) -> Array:
    """Exact on a grid that is densest at the two ends, where they change fastest, and interpolated between."""
    random, degrees = variance > 0, np.full(len(variance), np.inf)
    if not random.any():
        return degrees
    is_short, (fewest, cells) = len(variance) <= FEW_TIMES and not rough, GRIDS[rough]
    moves = random & ((np.abs(np.diff(variance, prepend=0.0)) > 1e-8 * variance) | is_short)
    moving, most = np.flatnonzero(moves), max(fewest, int(cells / sum(terms[0].units.count for terms in samples)))
    most = FEW_TIMES if is_short else most
    count, grid = len(moving), np.arange(1, len(moving) + 1)
    if count > most:
        grid = np.unique(np.rint((count + 1) / (1 + np.geomspace(count, 1 / count, most)))).astype(np.intp)
    positions, fewer = moving[grid - 1], _fewer_rows(samples) if count > most else None
    on_grid, wrong = np.empty(len(grid)), np.ones(len(grid), dtype=bool)
    if fewer is not None:  # they serve wherever they give the variance that all the rows do
        table, copies = _table([fewer[0]], positions), fewer[1]
        wrong = np.abs(table**2 @ copies / variance[positions] - 1) > 0.1
        on_grid = _of_rows(table, copies)
    if wrong.any():
        on_grid[wrong] = _exact(samples, positions[wrong])
    wanted, known = (np.log(rank / (count + 1 - rank)) for rank in (moves.cumsum()[random], grid))
    degrees[random] = np.exp(np.interp(wanted, known, np.log(np.minimum(on_grid, 1e12))))
    return degrees


def of_all(samples: Samples, size: int) -> float:
    """The denominator's degrees of freedom in Hotelling's test of all the positions. Leverages replace φ²."""
    copies = _copies(samples)
    leverages, rank = _leverages(_table(samples, np.arange(size)), copies)
    if not rank:
        return np.inf
    peaked, steady = rank * (rank + 1) / 2 / (leverages**2 @ copies), (np.sqrt(leverages) @ copies) ** 2 / rank
    return float(_rule(peaked, steady, rank))


def _rule(peaked: Array, steady: Array, size: int = 1) -> Array:
    """The degrees of freedom of `size` estimates, from the two counts of units."""
    fewer = np.minimum(2 * peaked - (size - 1), 0.6 * steady - (size - 1) / 4)
    floor = steady * np.minimum(steady / (STEADY_UNITS * size), 1)
    return np.maximum(np.maximum(fewer, floor), 1.0)


def _exact(samples: Samples, positions: Array) -> Array:
    copies = _copies(samples)
    blocks = block_slices(len(positions), len(copies))
    return np.concatenate([_of_rows(_table(samples, positions[block]), copies) for block in blocks])


def _fewer_rows(samples: Samples) -> tuple[list[Term], Array] | None:
    """The terms of a few rows of a large sample, and how many rows each stands for; None if they cannot be had.

    The rows are spread in order of exit. At both ends, where single rows matter, every one is taken.
    """
    (terms, *others), units = samples, samples[0][0].units
    jumps = [term for term in terms if isinstance(term, Jumps)]
    is_plain = not others and units.count == units.size == units.n_rows and jumps
    if not is_plain or units.size < MANY_ROWS or any(isinstance(term, Stream) for term in terms):
        return None
    longest = max(jumps, key=lambda term: len(term.rows))
    leaving = longest.rows[: np.argmax(np.r_[np.diff(longest.positions) < 0, True]) + 1]
    unseen = np.ones(units.size, dtype=bool)
    unseen[leaving] = False
    order = np.r_[np.flatnonzero(unseen), leaving]
    if len(order) != units.size:
        return None
    odds = np.geomspace(units.size / 50, 50 / units.size, REPRESENTATIVES)
    edges = np.unique(np.r_[:100, np.rint(units.size / (1 + odds)), units.size - 100 : units.size + 1]).astype(np.intp)
    chosen, place = order[(edges[:-1] + edges[1:]) // 2], np.full(units.size, -1, dtype=np.int32)
    place[chosen], few = np.arange(len(chosen)), Units(np.zeros(len(chosen)))
    fewer: list[Term] = [Static(few, t.values[chosen], t.loadings) for t in terms if isinstance(t, Static)]
    for term in jumps:
        kept = np.flatnonzero(place.take(term.rows) >= 0)
        columns = tuple(column._replace(values=column.values[kept]) for column in term.columns)
        fewer.append(Jumps(few, place[term.rows[kept]], term.positions[kept], columns))
    return fewer, np.diff(edges).astype(float)


def _of_rows(table: Array, copies: Array) -> Array:
    """The rule for each row of a table of positions by units, which is overwritten."""
    np.abs(table, out=table)
    table *= ratio(1.0, table @ copies)[:, None]  # so that fourth powers neither overflow nor vanish
    return _of_powers(*_powers(table, copies))


def _powers(sizes: Array, copies: Array) -> Array:
    """The sums of the first, second and fourth powers along each row of a table, which is overwritten."""
    return np.array([sizes @ copies, np.square(sizes, out=sizes) @ copies, np.square(sizes, out=sizes) @ copies])


def _of_powers(total: Array, squares: Array, fourths: Array) -> Array:
    return np.where(total > 0, _rule(ratio(squares**2, fourths), ratio(total**2, squares)), np.inf)


def _by_blocks_of_units(samples: Samples, statics: list[Static]) -> Array:
    """The rule for a few parameters, with no table of all the units."""
    scale = ratio(1.0, np.abs(np.hstack([term.loadings for term in statics])).sum(axis=1))[:, None]
    powers = np.zeros((3, len(scale)))
    for terms in samples:
        units, copies = terms[0].units, terms[0].units.copies
        parts = [(scale * term.loadings, units.total(term.values)) for term in terms if isinstance(term, Static)]
        for block in block_slices(units.size, len(scale), cells=40_000):
            table = reduce(iadd, (loadings @ values[block].T for loadings, values in parts))
            powers += _powers(np.abs(units.scaled(table, np.arange(block.start, block.stop))), copies[block])
    return _of_powers(*powers)


def _copies(samples: Samples) -> Array:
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
    """Positions by units, scaled so that the squares add to a variance."""
    if isinstance(term, Static):
        return term.loadings[positions] @ term.units.total(term.values).T
    if not isinstance(term, Jumps):
        return _by_unit(term.take(positions).chain(np.eye(len(positions))), np.arange(len(positions)))
    if len(term.rows) > 4 * term.units.size:  # clusters, whose jumps are best added up first
        return UnitJumps.of(term.take(positions)).table()
    jumps, table = UnitJumps.of(term), np.zeros((len(positions), len(term.rows)))
    for is_past in (True, False):
        if columns := [column for column in jumps.columns if column.is_past == is_past]:
            part = np.array([c.loading[positions] for c in columns]).T @ np.array([c.values for c in columns])
            np.copyto(table, part, where=(term.positions <= positions[:, None]) == is_past)
    cells = jumps.units + jumps.n_units * np.arange(len(positions))[:, None]
    return tally(cells.ravel(), table.ravel(), len(positions) * jumps.n_units).reshape(len(positions), -1)


def _leverages(table: Array, copies: Array) -> tuple[Array, int]:
    """Each unit's ``φᵀV⁻¹φ``, and the rank of V."""
    covariance = (table * copies) @ table.T
    scales = ratio(1.0, np.sqrt(np.diag(covariance)))
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    kept = values > 1e-11
    whitened = (vectors[:, kept] / np.sqrt(values[kept])).T * scales @ table
    return np.einsum("pu,pu->u", whitened, whitened), int(kept.sum())


def _low_rank(samples: Samples, statics: list[Static]) -> tuple[Array, Array]:
    """Two thin factors of the table of positions by units."""
    loadings, mixing = np.linalg.qr(np.hstack([term.loadings for term in statics]))
    edges = np.cumsum([term.loadings.shape[1] for term in statics])
    parts = iter([replace(term, loadings=part) for term, part in zip(statics, np.hsplit(mixing, edges))])
    return loadings, _table([[next(parts) for _ in terms] for terms in samples], np.arange(len(mixing)))


def _representatives(table: Array, copies: Array) -> tuple[Array, Array]:
    """Units, and how many each stands for: itself alone if its leverage is great, and ever more as that falls."""
    order = np.argsort(-_leverages(table, copies)[0])
    edges = np.unique(np.rint(np.geomspace(200, copies.sum() + 200, REPRESENTATIVES))) - 200
    return order[np.searchsorted(copies[order].cumsum(), (edges[:-1] + edges[1:]) / 2)], np.diff(edges)
