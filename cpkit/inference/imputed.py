"""The variance of a curve by Rubin's rules, kept through arithmetic and integrals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from cpkit._storage import Stored
from cpkit.core import InfluenceFunction
from cpkit.inference import rubin
from cpkit.inference.paths import Path
from cpkit.numerics.arrays import Array


@dataclass(frozen=True)
class Imputed(Stored, tag="imputed paths"):
    """A curve's `Reporting.pointwise`, where its model was fitted to several proper imputations.

    Attributes
    ----------
    path : Path
        The curve itself, whose influence is that of a fit with the unknown causes shared.
    versions : tuple of Path
        The same curve with no variance but that of the model's coefficients: first under the shared fit, and then
        under each imputation's. Rubin's rules over the latter take the place of the first. Any other variance, such
        as that of sampling the rows of an average, stays as the `path` has it.
    """

    path: Path
    versions: tuple[Path, ...]

    def __call__(self, times: Array) -> tuple[Array, Array]:
        """The variance and its degrees of freedom, at times in any order."""
        distinct, place = np.unique(times, return_inverse=True)
        values, influences = zip(*(path.evaluate(distinct) for path in (self.path, *self.versions)))
        whole, shared, *imputed = (influence.variance() for influence in influences)
        variance, degrees = pool_imputations(values[2:], np.add(imputed, whole - shared))
        return variance[place], degrees[place]


def pool_imputations(values: Sequence[Array], variances: Any) -> tuple[Array, Array]:
    """The total variance and its degrees of freedom, from each imputation's values and their variances."""
    between = np.nan_to_num(np.var(values, axis=0, ddof=1))  # where a ratio is undefined, so is its estimate
    return rubin.pool(np.maximum(np.mean(variances, axis=0), 0), between, len(values))


def carried(path: Path, make: Callable[..., Path], operands: Sequence[tuple[Path, Any]]) -> Imputed | None:
    """The `Imputed` of a path that `make` gives from others, each of which comes with its `pointwise`.

    It is None if no operand was imputed.
    """
    if not any(isinstance(pointwise, Imputed) for _, pointwise in operands):
        return None
    versions = (each.versions if isinstance(each, Imputed) else repeat(_Known(own)) for own, each in operands)
    return Imputed(path, tuple(map(make, *versions)))


@dataclass(frozen=True)
class _Known(Stored, tag="known path"):
    """A path without its variance."""

    path: Path

    @property
    def knots(self) -> Array:
        return self.path.knots

    @property
    def is_step(self) -> bool:
        return self.path.is_step

    def evaluate(self, times: Array) -> tuple[Array, InfluenceFunction]:
        return self.path.evaluate(times)[0], InfluenceFunction([], len(times), times)
