"""The probability of each state over time, as curves, from the hazards of the moves."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cpkit.constants import CERTAIN_FAILURE_GAP, RISK_SET_GROWTH, TINY_RISK_SET
from cpkit.core import InfluenceFunction, recurse_vector
from cpkit.exceptions import listing
from cpkit.fitting.cohort import Cohort
from cpkit.fitting.late_entry import read_start_time
from cpkit.inference.curve import Curve
from cpkit.inference.paths import Steps
from cpkit.inference.reporting import central_range
from cpkit.models.states.moves import Hazard, Moves
from cpkit.models.states.steps import StatePaths
from cpkit.numerics.arrays import Array, is_after, previous, ratio, require_room, scale_rows, tally

Form = Callable[[Array, Array, Array], StatePaths]


class Start(NamedTuple):
    """Where a process starts: at a time, or else at 0; and in a state, or else as those then at risk are."""

    time: float | None
    state: int | None

    @classmethod
    def read(cls, moves: Moves, start_time: Any, start_state: Any) -> "Start":
        """Check a user's `start_time` and `start_state`."""
        time = read_start_time(start_time, moves.process.last_times.max())
        state = None if start_state is None else moves.index(start_state)
        if state is not None and moves.is_absorbing(state):
            raise ValueError(f"Nobody leaves the state {start_state!r}, so it cannot be the start_state.")
        return cls(time, state)

    @property
    def origin(self) -> float:
        return self.time or 0.0


@dataclass(frozen=True)
class Occupation:
    """The probabilities of the states in one stratum, or group, from a start.

    Attributes
    ----------
    members : ndarray
        A mask of the rows that the `hazards` rest on.
    hazards : dict
        By move. One whose state has no rows here is left out.
    form : callable
        How the hazards' jumps give probabilities.
    """

    moves: Moves
    stratum: int
    members: Array
    start: Start
    hazards: Mapping[int, Hazard]
    form: Form

    def curves(self, cohort: Cohort, *, whose: str = "", **details: Any) -> list[Curve]:
        """Each state's curve. The label adds `whose` it is, and the `details` are fields of its `Reporting`."""
        moves = self.moves
        last_time = float(moves.process.durations[self.members].max())
        read_start_time(self.start.time, last_time)

        # The influence follows the recursion of the probabilities, with each move's and that of the start added.
        paths = self.paths(self.hazards, self.form)
        parts = [influence.at(self.times) for _, influence in self.hazards.values()]
        directions = list(paths.slopes)
        for state, influence in self._initial[1].items():
            parts.append(influence.chain(np.ones((len(self.times), 1)), self.times))
            directions.append(np.broadcast_to(np.eye(len(moves.states))[state], paths.probabilities.shape))
        influences = [InfluenceFunction([], len(self.times), self.times)] * len(moves.states)
        if parts:
            influences = recurse_vector(parts, paths.keep, directions)

        later_warnings = tuple(self._sparse_states(paths.probabilities, last_time))
        since = "" if self.start.state is None else f"from {state_name(moves.states[self.start.state])}"
        subjects = moves.one_row_each(self.members)
        curves = []
        for state, (estimate, influence) in enumerate(zip(paths.probabilities.T, influences)):
            # An empty or a certain state has no influence but rounding, which a band would take for a process.
            estimate = np.where(np.abs(estimate - 1) < CERTAIN_FAILURE_GAP, 1.0, estimate)
            influence = influence * ((estimate != 0) & (estimate != 1))
            reporting = cohort.reporting(
                among=subjects,
                quantity="State probability",
                label=", ".join(filter(None, [whose, state_name(moves.states[state]), since])),
                band_range=self._band_range(state),
                may_turn=state in moves.pairs[:, 1] and not moves.is_absorbing(state),
                last_time=last_time,
                first_entry=self.start.origin,
                start_time=self.start.time,
                start_phrase="from time",
                later_warnings=later_warnings,
                **details,
            )
            curves.append(Curve._from_path(Steps(self.times, estimate, influence), reporting))
        return curves

    @cached_property
    def times(self) -> Array:
        """The origin, and the times of all the later moves."""
        process = self.moves.process
        times = np.unique(process.durations[self.members & process.failed])
        return np.r_[self.start.origin, times[is_after(times, self.start.origin)]]

    @property
    def n_moving(self) -> Array:
        """The number of subjects who move at each of the `times`."""
        return self._by_time(self.moves.process.counts)

    def just_before(self, place: int) -> float:
        """A time between one of the `times` and the one before it."""
        return float(self.times[max(place - 1, 0) : place + 1].mean())

    def paths(self, hazards: Mapping[int, Hazard], form: Form) -> StatePaths:
        """The probabilities at the `times` that some hazards give, from this start."""
        require_room(len(self.times), len(hazards) * len(self.moves.states), "The steps", "Group the states.")
        table = np.zeros((len(hazards), len(self.times)))
        for row, (jumps, influence) in zip(table, hazards.values()):
            assert influence.times is not None
            later = influence.times >= self.times[1:].min(initial=np.inf)
            row[np.searchsorted(self.times, influence.times[later])] = jumps[later]
        return form(self._initial[0], self.moves.pairs[list(hazards)], table)

    @property
    def _starts_in_one_state(self) -> bool:
        """Whether the state at the origin is given, is the only one with rows, or is everyone's by the data's form."""
        is_common = self.moves.has_common_start and not self.start.origin
        return self.start.state is not None or is_common or not self.moves.row_states.any()

    @cached_property
    def _initial(self) -> tuple[Array, dict[int, InfluenceFunction]]:
        """The probabilities at the origin, and by state the influence of any that are estimated."""
        moves = self.moves
        identity = np.eye(len(moves.states))
        if self._starts_in_one_state:
            return identity[self.start.state or 0], {}

        # The proportions in each state, among those at risk then.
        weights = moves.process.weights * (self.members & moves.followed_from(self.start.origin))
        if not weights.any():
            entries = np.asarray(moves.process.entry)[self.members]
            raise ValueError(
                f"Nobody is at risk just after time {self.start.origin:g}, so the states at the start are unknown. "
                f"Give a start_time by which many have entered; half of the rows have by {np.median(entries):g}."
            )
        weights /= weights.sum()
        proportions = np.bincount(moves.row_states, weights, len(identity))
        present = np.flatnonzero(proportions).tolist()
        if len(present) == 1:
            return identity[present[0]], {}
        joint = moves.process.influence(weights[:, None] * (identity[moves.row_states] - proportions)[:, present])
        joint = moves.among_subjects(joint, self.stratum)
        return proportions, {state: joint.chain(own) for state, own in zip(present, np.eye(len(present)))}

    @cached_property
    def _events(self) -> Array:
        """The weight of each kind of move (across) at each of the `times` (down), with none at the origin."""
        process = self.moves.process
        return self._by_time(scale_rows(process.weights, process.shares))

    def _by_time(self, values: Array) -> Array:
        """At each of the `times` after the origin, the sum of the rows' values over the members who move then."""
        process = self.moves.process
        rows = np.flatnonzero(self.members & process.failed & is_after(process.durations, self.start.origin))
        return tally(np.searchsorted(self.times, process.durations[rows]), values[rows], len(self.times))

    def _band_range(self, state: int) -> tuple[float, float]:
        """The default span of a state's band: the central range of the moves into it and out of it."""
        first, last = central_range(self.times, self._events @ (self.moves.pairs == state).any(axis=1))
        return max(first, self.start.origin), last

    def _sparse_states(self, probabilities: Array, last_time: float) -> Iterator[tuple[float, str]]:
        """The warnings, each after a time, of a state whose probability is large for the few who are seen in it."""
        moves = self.moves
        process = moves.process
        at_risk = moves.at_risk(self.times, process.counts * self.members)

        # Among n subjects, one carries about 1/n, and a standard error is at most 0.5/√n. Take the largest n to come.
        size = np.maximum.accumulate(at_risk.sum(axis=1)[::-1])[::-1].clip(1)
        large = np.maximum(RISK_SET_GROWTH / size, 0.5 / np.sqrt(size))[:, None]

        # States at the start that are learnt from very few.
        n_first = process.counts @ (self.members & moves.followed_from(self.start.origin))
        if not self._starts_in_one_state and n_first < TINY_RISK_SET and size[0] >= RISK_SET_GROWTH * n_first:
            yield (
                -np.inf,
                f"The states at the start are those of only {n_first:g} at risk at time {self.start.origin:g}, before "
                "others had entered, so the intervals can be far too narrow. Give a later start_time.",
            )

        # A move among very few, before others have entered.
        leaves = self._events @ np.eye(len(moves.states))[moves.pairs[:, 0]] > 0
        carried = ratio(previous(probabilities), at_risk) * leaves * (at_risk < TINY_RISK_SET)
        times, states = np.nonzero(carried >= large)
        if len(times):
            yield (
                self.just_before(times[0]),
                f"At time {self.times[times[0]]:g} a move from {moves.states[states[0]]!r} occurred among only "
                f"{at_risk[times[0], states[0]]:g} at risk. Every later estimate rests on that jump, and its interval "
                "can be far too narrow. Give a start_time at which more are seen in that state.",
            )

        # A state in which follow-up ends, while it goes on in the others.
        for state in np.unique(moves.row_states).tolist():
            end = process.durations[self.members & (moves.row_states == state)].max(initial=self.start.origin)
            later = np.flatnonzero(self.times > end)
            if end < last_time and (probabilities[later, state] >= large[later, 0]).any():
                yield (
                    end,
                    f"Nobody is followed in the state {listing([moves.states[state]])} after time {end:g}, so nobody "
                    f"is seen to leave it, though its probability is {probabilities[later, state].max():.2g}. Later "
                    "estimates may be far off.",
                )


def state_name(state: Any) -> str:
    """A state's label if it is text, and otherwise a name such as "state 1"."""
    return state if isinstance(state, str) else f"state {state}"
