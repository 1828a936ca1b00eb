"""The moves between states as one counting process, with the unknown moves shared out."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.constants import KNOWN_TO_RULE_OUT_MOVE, VANISHING_PROBABILITY
from cpkit.core import CountingProcess, InfluenceFunction, Martingale, WeightedRiskSet
from cpkit.exceptions import SeparationWarning, collected_warnings, listing, suggestion, warn, warn_once_each
from cpkit.inputs.outcomes import CENSORED, UNKNOWN
from cpkit.inputs.stays import StaySample
from cpkit.inputs.values import plain_label
from cpkit.missing.first_stage import FirstStage
from cpkit.numerics.arrays import Array, is_after, last_index, ratio, require_room, scale_rows, tally

Hazard = tuple[Array, InfluenceFunction]  # a move's jumps, and the influence of their running sum, on its own times


class Moves(Stored, tag="moves"):
    """A sample's stays and moves. States and moves are known by their places in `states` and `pairs`.

    Parameters
    ----------
    sample : StaySample
    failures : CountingProcess
        The first stage's, whose causes are the absorbing states.

    Attributes
    ----------
    states : list
        The labels, with the absorbing states last.
    pairs : ndarray of shape (moves, 2)
        The state that each move leaves, and the one that it enters.
    process : CountingProcess
        Its causes are the moves. Each stratum of `failures` is parted by state, so that a move's risk set is those
        in the state that it leaves. See `by_state`.
    """

    def __init__(self, sample: StaySample, failures: CountingProcess) -> None:
        assert sample.subjects is not None
        self.states = sample.states
        self.pairs = np.argwhere(sample.possible)
        self.names = sample.move_names
        self.failures = failures
        self.row_states = sample.row_states
        self.subjects = sample.subjects
        self.has_common_start = sample.options.state_col is None
        self._n_occupied = len(sample.occupied)
        self._possible = sample.possible
        self._counts = _count_moves(sample)

        require_room(len(self.row_states), len(self.pairs), "The shares of the moves", "Group the states.")

        # A row's share in a move is its share in the state entered, if it is in the state left.
        by_cause, factors = self.kept_to_possible(failures.shares[:, : len(sample.causes)], slice(None))
        by_state = np.hstack([sample.next_states[:, None] == np.arange(self._n_occupied), by_cause])
        origins, targets = self.pairs.T
        shares = (by_state.T[targets] * (self.row_states == origins[:, None])).T
        dependences = []
        for dependence in failures.share_dependences:
            rows = dependence.rows
            slopes = _MoveSlopes(
                dependence.jacobian, self._possible, self.row_states[rows], by_cause[rows], factors[rows]
            )
            dependences.append(dependence._replace(jacobian=slopes))
        strata = failures.row_strata * self._n_occupied + self.row_states
        self.process = failures.with_events(shares, strata).with_shares(shares, *dependences)

    def kept_to_possible(self, shares: Array, rows: Array | slice) -> tuple[Array, Array]:
        """Some rows' shares in the absorbing states, kept to the moves that are possible and made to sum to 1 again.

        The factors that do so are returned too. If a model gives the possible moves nothing, they share equally.
        """
        allowed = self._possible[self.row_states[rows], self._n_occupied :]
        totals = (shares * allowed).sum(axis=1)
        factors = ratio(1.0, totals.clip(0))
        kept = scale_rows(factors, shares * allowed)
        is_lost = shares.any(axis=1) & (totals <= 0)
        kept[is_lost] = allowed[is_lost] / allowed[is_lost].sum(axis=1, keepdims=True)
        return kept, factors

    @property
    def counts(self) -> pd.DataFrame:
        """The weight of the stays in each state (down) that ended in each way (across), as recorded."""
        columns = pd.Index([*self.states, "unknown", "censored"], name="to", tupleize_cols=False)
        table = pd.DataFrame(self._counts, pd.Index(self.states[: self._n_occupied], name="from"), columns, copy=True)
        shown = np.ones(len(columns), dtype=bool)
        shown[-2] = self._counts[:, -2].any()
        return table.loc[:, shown] if (self._counts % 1).any() else table.loc[:, shown].astype(np.int64)

    def index(self, state: Any) -> int:
        """The place of a state that the user names."""
        if pd.api.types.is_list_like(state) or plain_label(state) not in self.states:
            raise ValueError(
                f"There is no state {state!r} here.{suggestion(state, self.states)} "
                f"The states are {listing(self.states)}."
            )
        return self.states.index(plain_label(state))

    def rows_of(self, stratum: int) -> Array:
        """A mask of the rows, with weight, in a stratum of `failures`."""
        return (self.failures.row_strata == stratum) & (self.process.weights > 0)

    def one_row_each(self, members: Array) -> Array:
        """A mask of one row of each subject among some `members`, a mask of rows."""
        rows = np.flatnonzero(members)
        chosen = np.full(self.subjects.max() + 1, -1)
        chosen[self.subjects[rows]] = rows
        return chosen[self.subjects] == np.arange(len(members))

    def by_state(self, stratum: int) -> Iterator[tuple[Any, list[int]]]:
        """Within a stratum of `failures`, each state that has rows and moves: its label in `process`, and the moves."""
        origins = self.pairs[:, 0]
        for state in np.unique(origins).tolist():
            label = stratum * self._n_occupied + state
            if label in self.process.strata:
                yield label, np.flatnonzero(origins == state).tolist()

    def crude_hazards(self, stratum: int, members: Array | None = None, ties: str = "breslow") -> dict[int, Hazard]:
        """Each move's Nelson–Aalen estimate in a stratum of `failures`, or among some `members`, a mask of rows."""
        process = self.process if members is None else self.process.with_weights(members)
        risk_set = WeightedRiskSet(process)
        hazards = {}
        for label, leaving in self.by_state(stratum):
            for move in leaving:
                martingale = Martingale(risk_set, move, ties=ties)
                influence = self.among_subjects(martingale.cumulative_hazard(stratum=label)[1], stratum)
                hazards[move] = martingale.hazard[process.span(label)], influence
        return hazards

    def among_subjects(self, influence: InfluenceFunction, stratum: int) -> InfluenceFunction:
        """The influence of one stratum's own estimate. If the stratum is one cluster, its subjects are the units."""
        return self.failures.among_subjects(influence, self.failures.strata[stratum])

    def is_absorbing(self, state: int) -> bool:
        return state >= self._n_occupied

    def followed_from(self, time: float) -> Array:
        """A mask of the rows, with weight, that are at risk just after a time."""
        process = self.process
        assert process.entry is not None
        has_entered = ~is_after(process.entry, time) if time else process.entry == 0
        return has_entered & is_after(process.durations, time) & (process.weights > 0)

    def at_risk(self, times: Array, weights: Array) -> Array:
        """The total of the rows' `weights` at risk at sorted times (down) in each state (across)."""
        process = self.process
        assert process.entry is not None
        n_states = len(self.states)

        # Those at risk have yet to leave, but are not yet to enter. Rows that enter at 0 are counted at 0 too.
        changes = np.zeros(len(times) * n_states)
        for ends, sign in ((process.durations, 1), (np.where(process.entry > 0, process.entry, -1.0), -1)):
            last = last_index(times, ends)
            changes += sign * tally(last.clip(0) * n_states + self.row_states, weights * (last >= 0), len(changes))
        return np.maximum(changes.reshape(-1, n_states)[::-1].cumsum(axis=0)[::-1], 0)


@dataclass(frozen=True, eq=False)
class _MoveSlopes(Stored, tag="move slopes"):
    """The derivatives of some rows' shares in each move, from the `jacobian` of their shares in each absorbing state.

    Attributes
    ----------
    shares, factors : ndarray
        The rows' shares in the absorbing states, once kept to the possible moves, and what made them sum to 1.
    """

    jacobian: Any
    possible: Array
    row_states: Array
    shares: Array
    factors: Array

    def __getitem__(self, move: int) -> Array:
        origin, target = np.argwhere(self.possible)[move]
        n_occupied = len(self.possible)
        if target < n_occupied:  # such a move is never in doubt
            return np.zeros_like(self.jacobian[0])

        # A share is p/Σp over the possible moves, and that sum falls by as much as the other states' p rise.
        cause = int(target) - n_occupied
        slopes = np.asarray(self.jacobian[cause])
        for ruled_out in np.flatnonzero(~self.possible[origin, n_occupied:]).tolist():
            slopes = slopes + scale_rows(self.shares[:, cause], self.jacobian[ruled_out])
        return scale_rows(self.factors * (self.row_states == origin), slopes)


def require_moves(sample: StaySample) -> None:
    """Refuse a sample in which nobody moves. One whose only moves are unknown is refused by the first stage."""
    if not ((sample.entered != CENSORED) & (sample.weights > 0)).any():
        raise ValueError(
            f"Column {sample.options.event_col!r} has no moves, so there is nothing to fit. Check censored=."
        )


@contextmanager
def excusing_unseen_moves(sample: StaySample) -> Iterator[list[FirstStage]]:
    """Hold back the warnings of the first stages that are put in the list, and give those that call for it.

    A move that is never seen separates the cause model, but is ordinary. So that is warned of only if the move could
    be absent by chance, or if the model also rules out a move that is seen.
    """
    stages: list[FirstStage] = []
    with collected_warnings() as caught:
        yield stages

    possible = sample.possible[:, len(sample.occupied) :]
    is_separated = any(isinstance(warning, SeparationWarning) for warning in caught)
    if is_separated and not any(_rules_out(stage, possible[sample.row_states]) for stage in stages):
        caught = [warning for warning in caught if not isinstance(warning, SeparationWarning)]
    warn_once_each(caught)

    for state, label in enumerate(sample.occupied):
        counts = sample.subject_counts * (sample.row_states == state)
        unknown = np.flatnonzero((sample.codes == UNKNOWN) & (counts > 0))
        unseen = np.flatnonzero(sample.records.take(unknown).chances.any(axis=1) & ~possible[state])
        n_known = counts @ (sample.codes >= 0)
        if len(unseen) and n_known < KNOWN_TO_RULE_OUT_MOVE:
            warn(
                f"No move from {label!r} is known to be to {listing(sample.causes[cause] for cause in unseen)}, so no "
                f"unknown move is given to it. With only {n_known:g} known, that could be chance, which the intervals "
                "do not allow for. Merge the absorbing states, or name the possible ones in candidates=."
            )


def _rules_out(stage: FirstStage, possible: Array) -> bool:
    """Whether a cause model gives no chance to some row's possible move, given a mask of rows by absorbing states."""
    model = stage.cause_model
    if model is None:
        return False
    vanishes = model.probabilities(model.terms).T < VANISHING_PROBABILITY
    return bool((vanishes & possible[model.terms.rows]).any())


def _count_moves(sample: StaySample) -> Array:
    """The weight of the stays in each state, by the state entered, and then of unknown ending, and censored."""
    endings = [*range(len(sample.states)), UNKNOWN, CENSORED]
    entered = sample.entered
    weights = sample.stay_weights
    n_occupied = len(sample.occupied)
    return np.column_stack([tally(sample.row_states, weights * (entered == each), n_occupied) for each in endings])
