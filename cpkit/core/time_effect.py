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
        pieces = self._pieces or [Piece(own, np.ones((1, 1)), own) for own in np.arange(len(self.patterns))[:, None]]
        groups: list[Index] = [slice(None)]
        if len(pieces) > 1:
            rows, sizes = np.concatenate([piece.rows for piece in pieces]), [len(piece.rows) for piece in pieces]
            piece_of, place = np.empty((2, len(rows)), dtype=np.intp)
            piece_of[rows], place[rows] = repeat_rows(np.array(sizes))
            piece_of, pattern_of = piece_of[pattern_of], place[pattern_of]
            order = np.argsort(piece_of.astype(np.min_scalar_type(len(pieces))), kind="stable")
            groups = [*np.split(order, np.bincount(piece_of, minlength=len(pieces)).cumsum()[:-1])]
        slow = self.show_progress and self._pieces is None
        for piece, members in progress(zip(pieces, groups), "Covariate patterns", slow, len(pieces)):
            own, places = spell.among(members), pattern_of[members]
            for mixture, pattern in zip(piece.mixtures.T, self.patterns[piece.chosen]) if len(places) else ():
                yield own.times(mixture.take(places), np.exp(self.slopes.dot(pattern)))

    def loses_precision(self, spell: Spell, values: Array) -> Array:
        """As `Spell.loses_precision`, with the factors of a nearby time."""
        loses_precision = np.zeros(len(self.slopes), dtype=bool)
        if spell.start is not None:
            for slots in filter(len, np.array_split(np.argsort(spell.process.times, kind="stable"), PROBES)):
                loses_precision[slots] = spell.loses_precision(values * self.in_slot(slots[len(slots) // 2]))[slots]
        return loses_precision

    @cached_property
    def _pieces(self) -> list[Piece] | None:
        try:
            return exponential_pieces(self.patterns, self.slopes, MAX_RANK)
        except HighRank:
            return None
