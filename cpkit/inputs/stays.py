"""Rows that are stays in states, and the moves that end them."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from cpkit.exceptions import listing, warn
from cpkit.inputs import subjects
from cpkit.inputs.frames import as_names
from cpkit.inputs.options import Options
from cpkit.inputs.outcomes import CENSORED, UNKNOWN, censoring_labels, plain_labels
from cpkit.inputs.sample import Sample
from cpkit.inputs.values import complete_labels, factorise, identifiers
from cpkit.numerics.arrays import Array

FIRST_STATE = "start"  # everyone's, where no column gives the states
_MAX_STATES = 100


class StaySample(Sample):
    """A sample whose rows are stays. Its failures are the moves into the absorbing states, and its causes are those.

    A state is absorbing if no row is in it. Only a move into one can be unknown, so the first stage sees any other
    move as the end of a start–stop row.

    Attributes
    ----------
    occupied : list
        The labels of the states that have rows.
    row_states : ndarray
        The place of each row's state among those.
    next_states : ndarray
        The place among those of the state that a row moves to, or `CENSORED` if it moves to none of them.
    origins : ndarray
        In a copy `by_move`, the place among those of the state that each move leaves.
    """

    origins: Array

    def __init__(self, data: Any, options: Options, fitted_causes: list[Any] | None = None) -> None:
        if options.id_col is None or options.entry_col is None:
            raise TypeError("id_col and entry_col must name the subject and the start of each stay.")
        super().__init__(data, options, fitted_causes)

    @property
    def states(self) -> list[Any]:
        """The labels of all the states, with the absorbing ones last."""
        return [*self.occupied, *self.causes]

    @property
    def entered(self) -> Array:
        """The place among `states` of the one that each row is recorded to enter, or `CENSORED` or `UNKNOWN`."""
        return np.where(self.codes >= 0, self.codes + len(self.occupied), np.maximum(self.codes, self.next_states))

    @property
    def stay_weights(self) -> Array:
        """The weights, with each stay counted on its last row alone, however it is split."""
        return np.where(self.next_states >= 0, self.weights, self.subject_weights)

    @cached_property
    def possible(self) -> Array:
        """A mask of the moves, from each state that has rows (down) to each state (across).

        They are those that are seen. But a record that could be of no such move makes all of its own possible.
        """
        n_occupied = len(self.occupied)
        possible = np.zeros((n_occupied, len(self.states)), dtype=bool)
        seen = (self.entered >= 0) & (self.weights > 0)
        possible[self.row_states[seen], self.entered[seen]] = True

        unknown = np.flatnonzero((self.codes == UNKNOWN) & (self.weights > 0))
        candidates = self.records.take(unknown).chances.T > 0
        is_unexplained = ~(candidates & possible[self.row_states[unknown], n_occupied:]).any(axis=1)
        np.logical_or.at(possible[:, n_occupied:], self.row_states[unknown[is_unexplained]], candidates[is_unexplained])
        return possible

    @property
    def move_names(self) -> list[str]:
        """The name of each move, in the order of ``numpy.argwhere(possible)``."""
        states = self.states
        return [f"{states[origin]} -> {states[target]}" for origin, target in np.argwhere(self.possible)]

    def by_move(self) -> Self:
        """A copy whose failures are all the moves, with each kind of move as a cause, for a model of their hazards.

        Use it as a plain `Sample`: its states and moves can no longer be read from its causes.
        """
        # Number the possible moves. Any other is in a row without weight.
        numbers = np.where(self.possible, self.possible.cumsum().reshape(self.possible.shape) - 1, UNKNOWN)
        entered = self.entered
        known = numbers[self.row_states, entered.clip(0)]
        moves = copy.copy(self)
        moves.causes = self.move_names
        moves.codes = np.where(entered >= 0, known, entered)
        moves.failed = moves.codes != CENSORED
        moves.origins = np.argwhere(self.possible)[:, 0]
        return moves

    def at_risk_of(self, cause: int) -> Array:
        """In a copy `by_move`, the weights that count the stays in the state which a move leaves."""
        return self.stay_weights * (self.row_states == self.origins[cause])

    def with_state_left(self) -> Self:
        """A copy for the first stage. Its frame has the states as categories, which join the default terms."""
        options = self.options
        name = options.state_col
        if name is None:
            name = "state left" if "state" in self.frame else "state"
        sample = copy.copy(self)
        sample.frame = self.frame.copy(deep=False)
        sample.frame[name] = pd.Categorical.from_codes(self.row_states, pd.Index(self.occupied, dtype=object))

        auxiliary = as_names(options.auxiliary)
        has_several = len(np.unique(self.row_states[self.eligible])) > 1
        if has_several and options.cause_formula is None and name not in auxiliary:
            sample.options = replace(options, auxiliary=[*auxiliary, name])
        return sample

    def _read_outcome(
        self, values: pd.Series, others: list[Any], counted: Array | bool, fitted_causes: list[Any] | None
    ) -> tuple[Array, list[Any]]:
        """Read the states and the moves too, and check that each subject's stays follow one another."""
        options = self.options
        ids = self.frame[options.id_col]

        # Pair each row with its subject's next one.
        exits, entry = self._read_follow_up()
        people = identifiers(ids)
        order = np.lexsort((exits, people))
        is_first = np.diff(people[order], prepend=-1) != 0
        earlier = order[:-1][~is_first[1:]]
        later = order[~is_first]
        subjects.last_rows(ids, people, entry, exits, np.zeros(len(exits), dtype=bool))  # which refuses overlaps

        # Find the states that have rows. Without a column of them, they are those entered before a later row.
        label_codes, labels = factorise(values)
        censoring = censoring_labels(options.censored)
        if options.state_col is None:
            no_states = [*censoring, *plain_labels(options.unknown), *others]
            passed = [labels[code] for code in np.unique(label_codes[earlier]) if code >= 0]
            self.occupied = list(dict.fromkeys([FIRST_STATE, *(label for label in passed if label not in no_states)]))
            _warn_if_states_are_at_hand(self.frame, options, self.occupied)
        else:
            self.row_states, self.occupied = complete_labels(self.frame[options.state_col])
        if len(self.occupied) > _MAX_STATES:
            raise ValueError(
                f"Column {options.state_col or values.name!r} has more than {_MAX_STATES} states, such as "
                f"{listing(self.occupied, 3)}. Check that it is the right column, or group the states."
            )

        # A move to one of those is no failure.
        reachable = [label for label in self.occupied if label not in censoring]
        codes, causes = super()._read_outcome(values, [*others, *reachable], counted, fitted_causes)
        places = [self.occupied.index(label) if label in reachable else CENSORED for label in (*labels, None)]
        self.next_states = np.where(codes == CENSORED, CENSORED, np.array(places)[label_codes])
        codes = np.where(self.next_states >= 0, CENSORED, codes)

        # Without a column of states, a row is in the one that its subject last entered.
        if options.state_col is None:
            arrivals = np.where(is_first, 0, np.roll(self.next_states[order], 1))
            latest = np.maximum.accumulate(np.where(arrivals >= 0, np.arange(len(order)), 0))
            self.row_states = np.empty(len(order), dtype=np.intp)
            self.row_states[order] = arrivals[latest]
        self._require_one_history(ids, values, codes, earlier, later)
        return codes, causes

    def _require_one_history(
        self, ids: pd.Series, values: pd.Series, codes: Array, earlier: Array, later: Array
    ) -> None:
        """Refuse stays that cannot follow one another. Each of the `later` rows comes next after an `earlier` one."""
        bad = codes[earlier] == UNKNOWN
        if bad.any():
            raise ValueError(
                f"Column {values.name!r} has an unknown move before a later stay of "
                f"{subjects.naming(ids, earlier[bad])}. Only a last move can be unknown: give the state of the next "
                "stay, or mark the row as censored."
            )

        ended_in = np.where(self.next_states >= 0, self.next_states, self.row_states)
        bad = (codes[earlier] >= 0) | (ended_in[earlier] != self.row_states[later])
        if bad.any():
            row, following = earlier[bad][0], later[bad][0]
            raise ValueError(
                f"A stay starts in another state than the last one ended in, for {subjects.naming(ids, later[bad])}. "
                f"A row in {self.occupied[self.row_states[row]]!r} has {listing([values.iloc[row]])} in column "
                f"{values.name!r}, but the next is in {self.occupied[self.row_states[following]]!r}. Correct one of "
                "them, or add the missing stay. If that label means no move, name it in censored=."
            )

        bad = self.next_states == self.row_states
        if bad.any():
            raise ValueError(
                f"Column {values.name!r} has a move to the state that the row is already in, for "
                f"{subjects.naming(ids, np.flatnonzero(bad))}. Mark a row that ends with no move as censored."
            )


def _warn_if_states_are_at_hand(frame: pd.DataFrame, options: Options, occupied: list[Any]) -> None:
    """Warn of a column named state that was not given as `state_col`, though it holds states and lacks the first."""
    labels = factorise(frame["state"])[1] if "state" in options.free_columns(frame) else []
    if FIRST_STATE not in labels and any(isinstance(label, str) and label in occupied for label in labels):
        warn(
            f"Without state_col everyone starts in {FIRST_STATE!r}, and column 'state' is not read as the states. "
            "Say state_col='state', or rename that column."
        )
