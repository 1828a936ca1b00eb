"""The options `penalizer` and `l1_ratio`, and the penalty that they put on a partial likelihood."""

from numbers import Real
from typing import Any

import numpy as np

from cpkit.core import PartialLikelihood
from cpkit.fitting.reading import ModelData
from cpkit.numerics.arrays import Array, ratio
from cpkit.numerics.penalties import ElasticNet, Firth


def checked_penalty(penalizer: Any, l1_ratio: Any) -> tuple[Any, Any]:
    """Return both options unchanged, if they are valid."""
    if not (is_firth(penalizer) or (_is_number(penalizer) and 0 <= penalizer < np.inf)):
        raise ValueError(
            f"penalizer must be one finite number that is not negative, such as 0.01, or 'firth', not "
            f"{penalizer!r}. For no penalty, give 0."
        )
    if not (_is_number(l1_ratio) and 0 <= l1_ratio <= 1):
        raise ValueError(f"l1_ratio must be between 0, for ridge, and 1, for the lasso, not {l1_ratio!r}.")
    if is_firth(penalizer) and l1_ratio:
        raise ValueError("penalizer='firth' has no lasso part. Leave out l1_ratio.")
    return penalizer, l1_ratio


def is_firth(penalizer: Any) -> bool:
    return isinstance(penalizer, str) and penalizer == "firth"


def firth(likelihood: PartialLikelihood) -> Firth:
    """Firth's penalty on one likelihood. It is as strong whatever the scale of any sampling weights."""
    process = likelihood.risk_set.process
    return Firth(likelihood, np.average(ratio(process.weights, process.counts), weights=np.abs(likelihood.mass)))


def described(penalizer: float, l1_ratio: float) -> str:
    """A numeric penalty as a summary names it."""
    kind = {0.0: "ridge", 1.0: "lasso"}.get(l1_ratio, f"elastic net with l1_ratio {l1_ratio:g}")
    return f"{penalizer:g}, {kind}"


def elastic_net(penalizer: float, l1_ratio: float, likelihood: PartialLikelihood, data: ModelData) -> ElasticNet:
    """The penalty on one likelihood's coefficients. It is in proportion to the total weight of the subjects."""
    weights = _part_of_subject(data) * data.sample.weights
    if data.first_stage.method == "complete-case":
        weights = weights * (data.process.weights > 0)

    # The design was standardised over all the rows. The penalty's standard deviations are under these weights.
    fractions = weights / weights.sum()
    covariates = likelihood.covariates
    variances = np.einsum("i,ij,ij->j", fractions, covariates, covariates) - (fractions @ covariates) ** 2
    variances = np.where(variances > 1e-12, variances, 1.0)  # a constant column has the coefficient 0 on any scale
    variances = variances[np.concatenate([block.columns for block in likelihood.blocks])]

    strength = float(penalizer) * weights.sum()
    return ElasticNet(strength * float(l1_ratio) * np.sqrt(variances), strength * (1 - float(l1_ratio)) * variances)


def _part_of_subject(data: ModelData) -> Array | float:
    """Each row's part of its subject's follow-up, so that splitting follow-up into rows changes nothing."""
    sample = data.sample
    if sample.last_rows is None or sample.entry is None:
        return 1.0
    lengths = sample.durations - sample.entry
    return ratio(lengths, np.bincount(sample.last_rows, lengths)[sample.last_rows])


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
