"""Student's t in place of the normal distribution, for many degrees of freedom at once. Infinite ones are normal."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from cpkit.constants import FURTHEST_DEVIATE
from cpkit.numerics.arrays import Array

MANY_DEGREES = 200  # from this many degrees of freedom, Fisher's series is exact to about 1e-10


def quantile(probability: float, degrees: ArrayLike) -> Array:
    """The quantile of Student's t at one probability, for each of `degrees`."""
    z = special.ndtri(probability)
    degrees = np.asarray(degrees, dtype=float)

    # Fisher's series for t/z in powers of 1/degrees, from the fourth power down.
    series = np.array(
        [
            np.polyval([79, 776, 1482, -1920, -945], z * z) / 92160,
            np.polyval([3, 19, 17, -15], z * z) / 384,
            np.polyval([5, 16, 3], z * z) / 96,
            (z * z + 1) / 4,
            1.0,
        ]
    )

    # Sum it by Horner's rule. With few degrees of freedom, use the slower exact quantile.
    inverse = 1 / degrees
    values = np.zeros(degrees.shape)
    few = degrees < MANY_DEGREES
    for coefficient in z * series:  # in place, as a curve has many times
        values *= inverse
        values += coefficient
    values[few] = special.stdtrit(degrees[few], probability)
    return values


def upper_tail(t: ArrayLike, degrees: ArrayLike) -> Array:
    """The chance that Student's t exceeds `t`."""
    t = np.asarray(t, dtype=float)
    return np.where(np.isinf(degrees), special.ndtr(-t), special.stdtr(np.minimum(degrees, 1e10), -t))


def hotelling_tail(statistic: ArrayLike, size: int, degrees: ArrayLike) -> Array:
    """The chance that a quadratic form in `size` estimates exceeds `statistic`, by F(size, degrees)."""
    statistic = np.asarray(statistic, dtype=float)
    finite = np.minimum(degrees, 1e10)
    tail = special.fdtrc(size, finite, statistic / size * finite / (finite + size - 1))
    return np.where(np.asarray(degrees) >= 1e10, special.chdtrc(size, statistic), tail)


def combined(degrees: ArrayLike, others: ArrayLike | None) -> Array:
    """The degrees of freedom of a variance that has two independent sources of noise."""
    if others is None:
        return np.asarray(degrees)
    with np.errstate(divide="ignore"):
        return 1 / (1 / np.asarray(degrees) + 1 / np.asarray(others))


def typical(degrees: Sequence[Array | float | None]) -> Array:
    """The harmonic mean of some imputations' degrees of freedom, where None stands for the normal distribution."""
    with np.errstate(divide="ignore"):
        return 1 / np.mean([0.0 if each is None else 1 / np.asarray(each) for each in degrees], axis=0)


def widened(z: Array, degrees: Array) -> Array:
    """The t with the same tail as a normal deviate, and in proportion beyond `FURTHEST_DEVIATE`.

    This is Wallace's approximation, within 1.5% from 5 degrees of freedom, and on the wide side with fewer.
    """
    degrees = np.minimum(degrees, 1e12)
    near = np.minimum(z, FURTHEST_DEVIATE)
    t = np.sqrt(degrees * np.expm1((near * (8 * degrees + 3) / (8 * degrees + 1)) ** 2 / degrees))
    return t * np.maximum(z / FURTHEST_DEVIATE, 1)


def narrowed(t: Array, degrees: Array) -> Array:
    """The normal deviate with the same tail as `t`, by Wallace's approximation. It is the inverse of `widened`."""
    degrees = np.minimum(degrees, 1e12)
    far = widened(np.array(FURTHEST_DEVIATE), degrees)
    z = np.sqrt(degrees * np.log1p(np.minimum(t, far) ** 2 / degrees)) * (8 * degrees + 1) / (8 * degrees + 3)
    return z * np.maximum(t / far, 1)
