"""Relative risks that change with time, for time-by-covariate interactions."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpkit._progress import progress
from cpkit._storage import Stored
from cpkit.core.spells import Spell
from cpkit.numerics.arrays import Array, repeat_rows
from cpkit.numerics.low_rank import HighRank, Index, Piece, exponential_pieces

MAX_RANK = 600  # beyond it, every pattern has a spell of its own
PROBES = 5  # times at which late entrants are weighed against those at risk


@dataclass(frozen=True)
class TimeEffect(Stored, tag="time effect"):
    """Multiplies a row's risk in each slot by ``exp(slopes[slot] · patterns[pattern_of[row]])``.

    That table has low rank, so under it a spell becomes a sum of a few spells of the ordinary kind.
    """

    patterns: Array
    pattern_of: Array
    slopes: Array
    show_progress: bool = False

    def in_slot(self, slot: int) -> Array:
        """Every row's factor in one slot."""
        return np.exp(self.patterns @ self.slopes[slot])[self.pattern_of]

    @property
    def has_short_form(self) -> bool:
        """Whether a variance is quicker from the spells, at the square of their number, than slot by slot."""
        pieces = self._pieces or ()
        return 0 < sum(len(piece.chosen) for piece in pieces) ** 2 < 2_000 + 4 * len(self.slopes)

    def split(self, spell: Spell) -> Iterator[Spell]:
        """The spells whose sum is `spell` under this effect."""
        pattern_of = self.pattern_of[spell.rows]

        # If the table has no low rank, each pattern is a piece of its own.
        pieces = self._pieces or [Piece(own, np.ones((1, 1)), own) for own in np.arange(len(self.patterns))[:, None]]

        # Group the spell's rows by piece, and number each pattern within its piece.
        groups: list[Index] = [slice(None)]
        if len(pieces) > 1:
            rows = np.concatenate([piece.rows for piece in pieces])
            sizes = [len(piece.rows) for piece in pieces]
            piece_of, place = np.empty((2, len(rows)), dtype=np.intp)
            piece_of[rows], place[rows] = repeat_rows(np.array(sizes))
            piece_of = piece_of[pattern_of]
            pattern_of = place[pattern_of]
            order = np.argsort(piece_of.astype(np.min_scalar_type(len(pieces))), kind="stable")
            groups = [*np.split(order, np.bincount(piece_of, minlength=len(pieces)).cumsum()[:-1])]

        # Each chosen pattern of a piece gives a spell: the rows' mixtures of it, times its factor in time.
        slow = self.show_progress and self._pieces is None
        for piece, members in progress(zip(pieces, groups), "Covariate patterns", slow, len(pieces)):
            own = spell.among(members)
            places = pattern_of[members]
            if not len(places):
                continue
            for mixture, pattern in zip(piece.mixtures.T, self.patterns[piece.chosen]):
                yield own.times(mixture.take(places), np.exp(self.slopes.dot(pattern)))

    def loses_precision(self, spell: Spell, values: Array) -> Array:
        """A mask of the slots in which late entrants dwarf those at risk, judged by the factors of a nearby time."""
        loses_precision = np.zeros(len(self.slopes), dtype=bool)
        if spell.start is not None:
            for slots in filter(len, np.array_split(np.argsort(spell.process.times, kind="stable"), PROBES)):
                middle = slots[len(slots) // 2]
                loses_precision[slots] = spell.loses_precision(values * self.in_slot(middle))[slots]
        return loses_precision

    @cached_property
    def _pieces(self) -> list[Piece] | None:
        """The table of factors in pieces of low rank, or None if it has no such form."""
        try:
            return exponential_pieces(self.patterns, self.slopes, MAX_RANK)
        except HighRank:
            return None
