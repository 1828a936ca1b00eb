"""One row's log-probability, and its first two derivatives in the linear predictors.

The forms are chosen to keep their precision where an interval's probability, or survival, is tiny.
"""

from typing import NamedTuple

import numpy as np

from cpkit.models.sieve.link import hazard, log1p_over, odds_of


class Failure(NamedTuple):
    """A log-probability, with derivatives in eta at the upper bound (e) and in eta's rise (r)."""

    value: np.ndarray
    e: np.ndarray
    r: np.ndarray
    ee: np.ndarray
    er: np.ndarray
    rr: np.ndarray


class Joint(NamedTuple):
    """A function of every cause's eta, whose Hessian is diag(diagonal) - outer(coupling, coupling).

    `value` has a place for each row; the others have one for each cause and row.
    """

    value: np.ndarray
    gradient: np.ndarray
    diagonal: np.ndarray
    coupling: np.ndarray


def within_interval(eta: np.ndarray, rise: np.ndarray, rate: np.ndarray) -> Failure:
    """log(F(upper) - F(lower)). The rise is infinite for an interval that starts at the origin."""
    odds = odds_of(eta)
    gained = -odds * np.expm1(-rise)
    before, slope, bend = hazard(eta - rise, rate)
    damping = 1 / (1 + rate * odds)

    # The probability is exp(-before) * (1 - exp(-gap)), where gap = H(upper) - H(lower).
    scaled = gained / (1 + rate * odds_of(eta - rise))
    gap = log1p_over(scaled, rate)
    gap_e = scaled * damping
    gap_ee = gap_e * (damping - rate * slope)

    # The derivatives of log(1 - exp(-gap)) in the gap.
    inside = -np.expm1(-gap)
    first = np.exp(-gap) / inside
    second = -first / inside
    return Failure(
        value=np.log(inside) - before,
        e=first * gap_e - slope,
        r=slope / inside,
        ee=second * gap_e * gap_e + first * gap_ee - bend,
        er=second * gap_e * slope + bend / inside,
        rr=second * slope * slope - bend / inside,
    )


def at_exact_time(eta: np.ndarray, rise: np.ndarray, rate: np.ndarray) -> Failure:
    """log dF/dt, where the rise is the derivative of eta in time."""
    cumulative, slope, bend = hazard(eta, rate)
    return Failure(
        value=np.log(slope * rise) - cumulative,
        e=1 - (1 + rate) * slope,
        r=1 / rise,
        ee=-(1 + rate) * bend,
        er=np.zeros_like(eta),
        rr=-1 / rise**2,
    )


def event_free(eta: np.ndarray, rates: np.ndarray) -> Joint:
    """log(1 - sum of F); not a number where the sum passes 1."""
    cumulative, slope, bend = hazard(eta, rates)
    leads, others = _split(cumulative)
    largest = cumulative.max(axis=0)

    # With H the largest cumulative hazard, survival is exp(-H) * (1 - others * exp(H)).
    value = np.log1p(-np.exp(np.log(others) + largest)) - largest if len(leads) > 1 else -largest
    ratio = np.exp(-cumulative - value)
    gradient = -ratio * slope
    return Joint(value, gradient, ratio * (slope**2 - bend), gradient)


def excess(eta: np.ndarray, rates: np.ndarray) -> Joint:
    """log(sum of the smaller F) - log(1 - largest F), which is positive where the sum passes 1.

    Unlike the sum itself, it does not level off as the largest incidence nears 1.
    """
    cumulative, slope, bend = hazard(eta, rates)
    leads, others = _split(cumulative)
    ratio = np.exp(-cumulative) / others
    coupling = np.where(leads, 0.0, ratio * slope)
    return Joint(
        value=np.log(others) + cumulative.max(axis=0),
        gradient=np.where(leads, slope, coupling),
        diagonal=np.where(leads, bend, ratio * bend - coupling * slope),
        coupling=coupling,
    )


def _split(cumulative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark each row's largest incidence, and sum the rest."""
    leads = cumulative == cumulative.max(axis=0)
    for cause in range(1, len(leads)):
        leads[cause] &= ~leads[:cause].any(axis=0)
    return leads, np.where(leads, 0.0, -np.expm1(-cumulative)).sum(axis=0)
