"""The influence of a vector that follows a linear recursion, as the probabilities of several states do."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cpkit._storage import tagged
from cpkit.core.influence import InfluenceFunction
from cpkit.core.terms import Column, Jumps, Source, Static, Stratified, Stream, Term
from cpkit.numerics.arrays import Array, require_room, tally
from cpkit.numerics.products import levels, propagate

_Inputs = list[tuple[Term, Array]]  # each term, with its direction at each time
_Outputs = Iterator[tuple[int, Term]]  # each term, after the component that it belongs to


def recurse_vector(
    parts: Sequence[InfluenceFunction], keep: ArrayLike, directions: ArrayLike | None = None
) -> list[InfluenceFunction]:
    """`InfluenceFunction.recurse` for a row vector: the solution of ``ψ(t) = ψ(t−) @ keep(t) + dφ(t)``.

    It is the influence of several states' probabilities, where `keep` holds the chances of each move, returns
    included. It stays finite and accurate when a state empties.

    Parameters
    ----------
    parts : sequence of InfluenceFunction
        The components of φ, on the same times.
    keep : array_like of shape (times, states, states)
        Transition matrices, or others whose products stay bounded.
    directions : array_like of shape (parts, times, states), optional
        With these, there may be any number of parts, and dφ is the sum of each one's step times its direction.

    Returns
    -------
    list of InfluenceFunction
        One for each state.

    Examples
    --------
    Alive and dead, where a step of the hazard moves the probability of being alive from one to the other:

    >>> import numpy as np
    >>> from cpkit.core import CountingProcess, Martingale, WeightedRiskSet, recurse_vector
    >>> martingale = Martingale(WeightedRiskSet(CountingProcess([1, 2, 3, 4], [True, True, False, True])))
    >>> keep = [[[1 - jump, jump], [0, 1]] for jump in martingale.hazard]
    >>> flow = martingale.cumulative_hazard()[1].integrate([1, 0.75, 0.5])
    >>> alive, dead = recurse_vector([-flow, flow], keep)
    >>> dead.standard_errors().round(3)
    array([0.217, 0.25 , 0.   ])
    """
    keep, directions = _checked(parts, keep, directions)
    n_times, n_states, _ = keep.shape

    # Terms go through the recursion together if they are static in the same values, or are jumps of one sample.
    groups: dict[object, _Inputs] = defaultdict(list)
    for part, direction in zip(parts, directions):
        for own in part._terms:
            term: Term = own.as_stream() if isinstance(own, Stratified) else own
            groups[type(term), term.units.token, id(getattr(term, "values", None))].append((term, direction))

    solvers = {Static: _of_statics, Jumps: _of_jumps, Stream: _of_streams}
    terms: list[list[Term]] = [[] for _ in range(n_states)]
    for inputs in groups.values():
        for state, term in solvers[type(inputs[0][0])](inputs, keep):
            terms[state].append(term)
    return [InfluenceFunction(own, n_times, parts[0].times) for own in terms]


def _checked(parts: Sequence[InfluenceFunction], keep: ArrayLike, directions: ArrayLike | None) -> tuple[Array, Array]:
    """The arguments `keep` and `directions` as arrays, if they suit the parts."""
    times = [part.times for part in parts if part.times is not None]
    if not parts or sum(np.array_equal(own, times[0]) for own in times) < len(parts):
        raise ValueError("The parts must be influence functions on the same times. Put them there with at().")
    for part in parts:
        part.relative_to(parts[0], None)  # which refuses those of different fits

    keep = np.asarray(keep, dtype=float)
    n_times = parts[0].size
    n_states = len(parts) if directions is None else np.shape(directions)[-1]
    if keep.shape != (n_times, n_states, n_states) or not np.isfinite(keep).all():
        raise ValueError(f"keep must be finite, with the shape {(n_times, n_states, n_states)}, not {keep.shape}.")
    require_room(n_times, 2 * n_states**2, "The recursion", "Use fewer states, or round the times.")

    directions = np.eye(n_states)[:, None] if directions is None else np.asarray(directions, dtype=float)
    if directions.shape not in ((len(parts), n_times, n_states), (len(parts), 1, n_states)):
        raise ValueError(f"directions must have the shape {(len(parts), n_times, n_states)}, not {directions.shape}.")
    return keep, np.broadcast_to(directions, (len(parts), n_times, n_states))


def _of_statics(inputs: _Inputs, keep: Array) -> _Outputs:
    """Static terms keep their values, and their loadings follow the recursion."""
    statics = [(term, direction) for term, direction in inputs if isinstance(term, Static)]
    first = statics[0][0]
    steps = np.zeros((first.loadings.shape[1], *keep.shape[:2]))
    if not steps.size:
        return
    for term, direction in statics:
        steps += np.diff(term.loadings, axis=0, prepend=0.0).T[:, :, None] * direction
    for state, loadings in enumerate(propagate(steps, keep).T):
        if loadings.any():
            yield state, replace(first, loadings=np.asfortranarray(loadings))


def _of_jumps(inputs: _Inputs, keep: Array) -> _Outputs:
    """Each column follows the recursion of its loading, and each jump leaves a gap that `keep` then carries on."""
    n_times, n_states, _ = keep.shape
    units = inputs[0][0].units
    cells = []
    gaps = []
    for term, direction in inputs:
        assert isinstance(term, Jumps)
        counted = np.flatnonzero(np.any([column.values != 0 for column in term.columns], axis=0))
        rows = term.rows[counted]
        positions = term.positions[counted]
        at = np.minimum(positions, n_times - 1)
        gap = np.zeros((len(rows), n_states))
        for column in term.columns:
            # A past column counts only from a jump on, so the first value of its loading can go into the gap.
            values = column.values[counted]
            steps = np.diff(column.loading, prepend=column.loading[0] if column.is_past else 0.0)
            shortfall = column.loading[:, None] * direction
            if steps.any():
                loadings = propagate(steps[:, None] * direction, keep)
                shortfall -= loadings
                for state in np.flatnonzero(loadings.any(axis=0)).tolist():
                    followed = Column(values, loadings[:, state].copy(), column.is_past)
                    yield state, Jumps(units, rows, positions, (followed,))
            gap += shortfall[at] * (values if column.is_past else -values)[:, None]
        comes = positions < n_times
        cells.append((rows * n_times + positions)[comes])
        gaps.append(gap[comes])

    # Join the gaps that one row leaves at one time.
    distinct, place = np.unique(np.concatenate(cells), return_inverse=True)
    joined = tally(place, np.concatenate(gaps), len(distinct))
    rows, positions = np.divmod(distinct, n_times)

    # A gap g at time s is worth g·P(s, t) at time t. Each level of that product is a term, with a column a state.
    for level in levels(keep):
        present = np.flatnonzero(level.places[positions] >= 0)
        places = level.places[positions[present]]
        values = np.einsum("js,jsk->kj", joined[present], level.starts[places])

        # Where the level's term ends, a second jump takes the gap away again.
        ending = np.flatnonzero(level.end[places] < n_times)
        own_rows = rows[np.r_[present, present[ending]]]
        own_positions = np.r_[level.first[places], level.end[places[ending]]]
        signed = list(np.hstack([values, -values[:, ending]]))
        for state, loadings in enumerate(level.loadings.T):
            pairs = zip(signed, loadings)
            columns = tuple(Column(own, loading.copy(), True) for own, loading in pairs if own.any() and loading.any())
            if columns:
                yield state, Jumps(units, own_rows, own_positions, columns)


def _of_streams(inputs: _Inputs, keep: Array) -> _Outputs:
    """Each component of a stream runs the whole recursion again."""
    streams = [term for term, _ in inputs if isinstance(term, Stream)]
    sources = [term.stream for term in streams]
    directions = np.array([direction for _, direction in inputs]).swapaxes(0, 1)
    for state in range(keep.shape[1]):
        yield state, replace(streams[0], stream=partial(_recurse_streams, sources, directions, keep, state))


@tagged("recurse vector stream")
def _recurse_streams(sources: list[Source], directions: Array, keep: Array, state: int) -> Iterator[Array]:
    total = np.zeros((1, keep.shape[1]))
    last: Array | float = 0.0
    for kept, direction, *influences in zip(keep, directions, *(source() for source in sources)):
        current = np.column_stack(influences)
        total = total @ kept + (current - last) @ direction
        last = current
        yield total[:, state]
