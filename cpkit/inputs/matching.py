"""Small strata, such as matched pairs, as the independent units.

A subject's residual is measured against a risk set that holds the subject, so its square misses 1/size of the
variance, which is half in a pair. The sum over a whole stratum misses none.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cpkit.constants import FEWEST_SMALL_STRATA, SMALL_STRATUM_SIZE, SPLIT_STRATA_PART
from cpkit.exceptions import warn
from cpkit.inputs.subjects import subjects_by_code
from cpkit.numerics.arrays import Array


def small_strata(strata: Array, subjects: Array | None, counts: Array) -> Array:
    """Whether each stratum is small, given each row's stratum, subject and number of copies.

    A stratum is never small beside a sample that holds fewer than size/2 of its kind: so few units would lose
    more than they mend.
    """
    sizes = subjects_by_code(strata, subjects, counts)
    is_small = sizes <= min(SMALL_STRATUM_SIZE, np.sqrt(2 * sizes.sum()))
    return is_small & (np.count_nonzero(is_small & (sizes > 1)) >= FEWEST_SMALL_STRATA)


def matched_sets(strata: Array, is_small: Array, own_units: Array | None) -> Array | None:
    """For each row, the unit that its small stratum makes, or -1; None if the rows' own units serve.

    Strata that share a subject or a cluster, as `own_units` says, are one unit with all of its rows.
    """
    inside = is_small[strata]
    if not inside.any():
        return None
    if own_units is None:
        return np.where(inside, strata, -1)

    # A graph links each unit to the small strata in which it has rows. Its nodes are the units, then the strata.
    n_own = own_units.max() + 1
    n_nodes = n_own + len(is_small)
    links = own_units[inside], n_own + strata[inside]
    graph = sparse.coo_array((np.ones(inside.sum()), links), shape=(n_nodes, n_nodes)).tocsr()
    is_split = np.diff(graph.tocsc().indptr)[n_own:] > 1  # whether a stratum has rows of several units
    if not is_split.any():
        return None

    # Each connected part that holds a small stratum is a matched set. The sets serve unless one is too large.
    sets = connected_components(graph, directed=False)[1][own_units]
    sets = np.where(np.isin(sets, sets[inside]), sets, -1)
    largest_set = np.bincount(sets + 1)[1:].max()
    if largest_set <= max(len(sets) / FEWEST_SMALL_STRATA, np.bincount(own_units).max()):
        return sets
    if is_split.sum() > is_small.sum() * SPLIT_STRATA_PART:
        warn(
            "The clusters or subjects cut across small strata, such as matched pairs, and link too many of them to "
            "be taken together. The standard errors are then too small. Give a cluster_col whose clusters hold "
            "whole strata, such as the stratum itself."
        )
    return None
