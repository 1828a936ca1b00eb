"""Cox incidences for many profiles, without a pass over every failure time for each.

A profile with risks r has the incidence ``rⱼ ∫ exp(−r·Λ) dΛⱼ``. Over a run of times in which ``r·Λ`` grows by
less than a half, the integrand's Taylor series in r converges to rounding error, and its coefficients are
integrals that all profiles share.
"""

from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy.special import factorial

from cpkit.models.cox.incidence import conversion
from cpkit.numerics.arrays import Array, block_slices, previous, ratio

DEGREE = 12  # the remainder is below 0.5¹³/13!, or 2e-14
REACH = 0.25  # a run holds this much hazard, and one more jump that is no larger
MAX_CAUSES = 4  # beyond which the series has too many terms


def is_worthwhile(n_causes: int, n_profiles: int, n_slots: int, n_times: int) -> bool:
    terms = comb(DEGREE + n_causes, n_causes)
    return n_causes <= MAX_CAUSES and n_profiles > 4 * terms and n_slots > max(terms / 10, 10) * max(n_times, 1)


def incidences(jumps: Array, risks: Array, index: Array) -> Array:
    """The exponential form, of shape (causes, times, profiles).

    `jumps` are the baseline's, causes by slots; `risks` are causes by profiles; `index` is each time's slot.
    """
    largest = risks.max(axis=1, keepdims=True)
    starts = _run_starts((largest * np.abs(jumps)).sum(axis=0), index)
    lengths, hazards = np.diff(starts, append=jumps.shape[1]), previous(jumps.T.cumsum(axis=0)).T
    long, lone = lengths > 1, starts[lengths == 1]
    inside = np.repeat(long, lengths)
    grown = (hazards - np.repeat(hazards[:, starts], lengths, axis=1))[:, inside]
    powers = _powers(len(jumps))
    coefficients = _coefficients(largest * grown, jumps[:, inside], largest, lengths[long], powers)

    last_run = np.searchsorted(starts, index, side="right") - 1
    result = np.empty((len(jumps), len(index), risks.shape[1]))
    for block in block_slices(risks.shape[1], len(starts) + len(powers), cells=200_000):
        own = risks[:, block]
        monomials = np.prod(ratio(own, largest)[:, None] ** powers.T[:, :, None], axis=0)
        steps = np.empty((len(jumps), len(starts), own.shape[1]))
        steps[:, long] = coefficients @ monomials
        steps[:, ~long] = jumps[:, lone, None] * conversion(jumps[:, lone].T @ own, "exponential")
        steps *= own[:, None] * np.exp(-hazards[:, starts].T @ own)
        result[:, :, block] = np.where(last_run[:, None] < 0, 0.0, steps.cumsum(axis=1)[:, last_run])
    return result


def _run_starts(reach: Array, index: Array) -> Array:
    """Runs end at the wanted times, and a large jump is a run of its own."""
    large = np.flatnonzero(reach > REACH)
    stage = np.floor(np.minimum(reach, REACH).cumsum() / REACH)
    starts = np.unique(np.r_[0, np.flatnonzero(np.diff(stage)) + 1, index + 1, large, large + 1])
    return starts[starts < len(reach)]


def _powers(n_causes: int) -> Array:
    """Every tuple of exponents that adds to at most the degree."""
    choices = combinations_with_replacement(range(n_causes + 1), DEGREE)
    return np.array([np.bincount(choice, minlength=n_causes + 1)[1:] for choice in choices])


def _coefficients(grown: Array, jumps: Array, largest: Array, lengths: Array, powers: Array) -> Array:
    """Causes by runs by terms. Within a jump the hazards grow in a straight line, so Gauss's rule is exact."""
    starts, total = lengths.cumsum() - lengths, np.zeros((len(jumps), len(lengths), len(powers)))
    for node, weight in zip(*np.polynomial.legendre.leggauss(DEGREE // 2 + 1)) if len(lengths) else ():
        hazards = grown + largest * jumps * (node + 1) / 2
        table = np.cumprod([np.ones_like(hazards), *[-hazards] * DEGREE], axis=0)
        for term, power in enumerate(powers):
            integrand = table[power, np.arange(len(power))].prod(axis=0)
            total[:, :, term] += weight / 2 * np.add.reduceat(integrand * jumps, starts, axis=1)
    return total / factorial(powers).prod(axis=1)
