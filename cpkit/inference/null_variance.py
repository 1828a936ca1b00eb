"""Score tests, with the scores' covariance under the null hypothesis.

A sandwich sees only the events that occurred, so a group that has none adds nearly nothing to it, though the
null hypothesis expected some. A test's own variance, such as the information, counts those that were expected.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cpkit.constants import LEAST_NULL_VARIANCE
from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.inference.results import HypothesisTest, chi_squared_test
from cpkit.numerics import student
from cpkit.numerics.arrays import Array, ratio, scale_rows, weighted_gram


class Slopes(NamedTuple):
    """Some scores' derivatives in each row's log weight and shares, as `CountingProcess.influence` takes them."""

    process: CountingProcess
    by_weight: Array
    by_share: Mapping[int, Array]

    @classmethod
    def concatenate(cls, parts: Sequence["Slopes"]) -> "Slopes":
        """The slopes of several sets of scores on one process, side by side."""
        causes = {cause for part in parts for cause in part.by_share}
        by_share = {
            cause: np.hstack([part.by_share.get(cause, np.zeros_like(part.by_weight)) for part in parts])
            for cause in causes
        }
        return cls(parts[0].process, np.hstack([part.by_weight for part in parts]), by_share)

    def influence(self) -> InfluenceFunction:
        return self.process.influence(self.by_weight, self.by_share)

    def observed(self) -> Array:
        """The sum over the failures of their squared terms in the scores."""
        process = self.process
        by_cause = (
            weighted_gram(slopes, ratio(process.share(cause), process.weights))
            for cause, slopes in self.by_share.items()
        )
        return np.asarray(sum(by_cause))

    def complete_sandwich(self) -> Array:
        """The sandwich to be expected if the causes were known: with fixed shares, plus the spread that they hide."""
        process = self.process
        shared = sum(scale_rows(process.share(cause), values) for cause, values in self.by_share.items())
        # A share hides the variance of a failure's term over its causes: the mean square, less the squared mean.
        hidden = self.observed() - weighted_gram(np.asarray(shared), ratio(1.0, process.weights))
        return process.influence(self.by_weight).covariance() + hidden

    def chain(self, jacobian: Array) -> "Slopes":
        """The slopes of linear combinations of the scores."""
        by_share = {cause: slopes @ jacobian.T for cause, slopes in self.by_share.items()}
        return Slopes(self.process, self.by_weight @ jacobian.T, by_share)


def score_test(
    test_name: str,
    scores: Array,
    own: Array,
    slopes: Slopes,
    is_plain: bool,
    model_degrees: float = np.inf,
    **header: Any,
) -> HypothesisTest:
    """Test that some scores have mean zero, by the small-sample rule.

    `own` is the covariance that the scores would have if every cause were known, and the subjects were independent
    and counted equally. `is_plain` says whether the subjects are such. `model_degrees` is from `cause_model_degrees`.
    """
    if is_plain:
        covariance, degrees = _with_first_stage(own, slopes)
        degrees = float(student.combined(degrees, model_degrees))
        return chi_squared_test(test_name, scores, covariance, df=degrees, **header)

    # With clusters or weights, only a sandwich is valid.
    influence = slopes.influence()
    degrees = float(student.combined(influence.joint_degrees_of_freedom() + 1, model_degrees))
    covariance = _guarded_sandwich(influence.covariance(), own, slopes)
    return chi_squared_test(test_name, scores, covariance, df=degrees, n_units=influence.n_units, **header)


def cause_model_degrees(n_terms: float, known: float, unknown: float) -> float:
    """The degrees of freedom that a cause model leaves a variance, from its terms and its counts of failures.

    A model fits a few known causes too closely, so that its part of a sandwich is too small.
    """
    if not unknown or not n_terms:
        return np.inf
    return max((known + unknown) / unknown * known / n_terms, 2.0)


def _with_first_stage(own: Array, slopes: Slopes) -> tuple[Array, float]:
    """A test's `own` covariance plus what the unknown causes add, and the sum's degrees of freedom.

    The addition is the sandwich, less the one to be expected with known causes. It alone is noisy.
    """
    process = slopes.process
    if not process.share_dependences and (process.shares >= 0).all():  # a classifier's are fixed, but augmented
        return own, np.inf
    influence = slopes.influence()

    # Find the factor by which the sum exceeds `own` in each direction, and keep noise from making it too small.
    inflation, directions = _relative_eigenvalues(own + influence.covariance() - slopes.complete_sandwich(), own)
    inflation = np.maximum(inflation, LEAST_NULL_VARIANCE)

    # Satterthwaite's rule: divide the degrees of freedom by the square of the part of the variance that is noisy.
    noisy_part = np.clip(np.abs(1 - 1 / inflation).mean(), 1e-4, 1)
    return (directions * inflation) @ directions.T, influence.joint_degrees_of_freedom() / noisy_part**2


def _guarded_sandwich(sandwich: Array, own: Array, slopes: Slopes) -> Array:
    """The sandwich, increased wherever the events that occurred carry under half the variance that was expected.

    It serves clusters and weights, under which a test's `own` covariance does not hold.
    """
    process = slopes.process
    seen, directions = _relative_eigenvalues(slopes.observed(), own)
    # Frequencies stand for separate units, but a sampling weight multiplies a unit's variance.
    weight = np.average(ratio(process.weights, process.counts), weights=process.weights * process.failed)
    return sandwich + weight * (directions * np.maximum(1 - 2 * seen, 0)) @ directions.T


def _relative_eigenvalues(matrix: Array, base: Array) -> tuple[Array, Array]:
    """Values and directions D with ``base = D·Dᵀ`` and ``matrix = D·diag(values)·Dᵀ``, on the range of `base`."""
    # Factorise `base` as a correlation matrix, so that its rank does not depend on the scores' units.
    scales = np.sqrt(np.maximum(np.diag(base), 0))
    sizes, axes = np.linalg.eigh(ratio(base, np.outer(scales, scales)))
    kept = sizes > 1e-11
    axes = axes[:, kept]
    roots = np.sqrt(sizes[kept])

    # Where `base` is the identity, a rotation makes `matrix` diagonal too.
    whiten = scale_rows(ratio(1.0, scales), axes / roots)
    values, rotation = np.linalg.eigh(whiten.T @ matrix @ whiten)
    return values, scale_rows(scales, axes * roots) @ rotation
