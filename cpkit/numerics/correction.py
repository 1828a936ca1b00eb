"""From the small-sample rule's degrees of freedom and floor, to margins and p-values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from cpkit.numerics import student
from cpkit.numerics.arrays import Array, ratio


@dataclass(frozen=True)
class Correction:
    """What the small-sample rule says of some estimates, beyond their variances.

    Each limit is the further of two: Student's, on the variance and the degrees of freedom of that side; and the
    normal one, on the variance plus the shortfall. A p-value is the level at which a limit reaches the null value.

    Attributes
    ----------
    degrees : ndarray of shape (2, ...)
        The degrees of freedom of the lower limits, and of the upper limits. Infinite ones are normal.
    shortfall : ndarray of shape (...)
        What the variance lacks of the model-based one, where few subjects inform an estimate. Otherwise zero.
    """

    degrees: Array
    shortfall: Array

    @classmethod
    def none(cls, shape: int | tuple[int, ...]) -> Self:
        """No correction, which gives the normal limits."""
        shortfall = np.zeros(shape)
        return cls(np.full((2, *shortfall.shape), np.inf), shortfall)

    @classmethod
    def typical(cls, corrections: Sequence["Correction"]) -> Self:
        """The mean of some imputations' corrections, which for degrees of freedom is the harmonic mean."""
        degrees = student.typical([each.degrees for each in corrections])
        return cls(degrees, np.mean([each.shortfall for each in corrections], axis=0))

    def __getitem__(self, index: Any) -> Self:
        return replace(self, degrees=self.degrees[:, index], shortfall=self.shortfall[index])

    def with_noise(self, degrees: ArrayLike | None) -> Self:
        """Allow for an independent source of noise in the variance, such as Rubin's, with some degrees of freedom."""
        return replace(self, degrees=student.combined(self.degrees, degrees))

    def margins(self, alpha: float, variance: Array) -> Array:
        """The distances from the estimates to their lower limits, and to their upper limits."""
        margins = student.quantile(1 - alpha / 2, self.degrees) * np.sqrt(variance)
        if not self.shortfall.any():
            return margins
        return np.maximum(margins, special.ndtri(1 - alpha / 2) * np.sqrt(variance + self.shortfall))

    def degrees_towards(self, distance: ArrayLike) -> Array:
        """The degrees of freedom of the limits that face the null values. `distance` is the estimate less those."""
        lower, upper = self.degrees
        return np.where(np.asarray(distance) > 0, lower, upper)

    def tail(self, distance: Array, variance: Array) -> Array:
        """Half the two-sided p-value of estimates that lie at a signed `distance` from their null values."""
        with np.errstate(all="ignore"):  # an estimate may have no variance
            by_student = student.upper_tail(np.abs(distance) / np.sqrt(variance), self.degrees_towards(distance))
            by_floor = special.ndtr(-np.abs(distance) / np.sqrt(variance + self.shortfall))
        return np.maximum(by_student, by_floor)

    def inflation(self, variance: Array) -> Array:
        """The factor by which the shortfall raises each standard error."""
        return np.sqrt(1 + ratio(self.shortfall, variance))
