"""Concordance between failures and their risk sets, without forming the pairs."""

import numpy as np

from cpkit.core.risk_set import WeightedRiskSet
from cpkit.numerics.arrays import Array, lookup, tally


def concordance(risk_set: WeightedRiskSet, cause: int | None, risks: Array) -> tuple[float, float]:
    """The weight of the pairs in which the failure has the higher risk, ties as half, and of all pairs.

    Two failures of the cause at one time are not a pair.
    """
    process = risk_set.process
    grid = risk_set.process._grid
    mass = process.weights * process.share(cause)
    failures = np.flatnonzero(mass)
    slots = grid.exit_slot[failures]
    ranks = np.unique(risks, return_inverse=True)[1]

    def lead(starts: Array, stops: Array, their_ranks: Array, weights: Array) -> Array:
        """For each failure, the weight of lower risks less higher ones, among spells (start, stop]."""
        ends = np.r_[stops, starts]
        signed = np.r_[weights, -weights]
        return _signed_sum(ends, np.r_[their_ranks, their_ranks], signed, slots, ranks[failures])

    # Sum each failure's lead over its risk set, short of the failures that are tied with it.
    leads = -lead(slots - 1, slots, ranks[failures], mass[failures])
    for spell in risk_set._spells:
        strata = grid.row_strata[spell.rows]
        before = grid._first_slot[strata] - 1  # just before the stratum's first slot
        last = grid._first_slot[strata + 1] - 1
        starts = before if spell.start is None else np.where(spell.start == grid.size, before, spell.start)
        stops = last if spell.stop is None else np.where(spell.stop == grid.size, before, spell.stop)
        found = lead(starts, stops, ranks[spell.rows], process.weights[spell.rows] * spell.row_weight)
        leads += found if spell.time_weight is None else found * spell.time_weight[slots]

    # A failure is paired with all at risk, except the tied failures and the rest of its own row.
    others = risk_set.sum() - tally(slots, mass[failures], grid.size)
    own = process.weights[failures] * (1 - process.share(cause)[failures])
    pairs = mass[failures] @ (lookup(others, slots) - own)

    # The leads are concordant less discordant pairs, so this is the concordant ones plus half of the ties.
    return (pairs + mass[failures] @ leads) / 2, pairs


def _signed_sum(ends: Array, ranks: Array, weights: Array, slots: Array, slot_ranks: Array) -> Array:
    """``Σ weight·sign(slot_rank − rank)`` over the items whose end is at or after each slot.

    Two ranks first differ in one bit, so each bit decides the pairs that agree above it.
    """
    total = np.zeros(len(slots))
    width = max(ends.max(initial=0), slots.max(initial=0)) + 3
    for bit in range(int(max(ranks.max(initial=0), slot_ranks.max(initial=0))).bit_length()):
        # Sort the items by their rank's bits from this one up, and then by their end.
        keys = (ranks >> bit) * width + ends + 1
        order = np.argsort(keys)
        keys = keys[order]
        running = np.r_[0.0, weights[order].cumsum()]

        # The items that first differ in this bit are in the group `group ^ 1`. They are lower if the slot's bit is 1.
        group = slot_ranks >> bit
        first, last = (np.searchsorted(keys, (group ^ 1) * width + edge) for edge in (slots + 1, width))
        total += np.where(group & 1, 1, -1) * (running[last] - running[first])
    return total
