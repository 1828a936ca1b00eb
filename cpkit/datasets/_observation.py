"""What the simulators share: turning true outcomes into the ones an analyst sees."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

Seed = int | np.random.Generator | None


def censor(failure: NDArray, cause: NDArray, censoring: NDArray) -> tuple[NDArray, NDArray]:
    """Return the observed time, and the cause or 0."""
    return np.minimum(failure, censoring), np.where(failure <= censoring, cause, 0)


def hide_causes(
    event: NDArray,
    coefficients: Sequence[float] | None,
    predictors: Sequence[NDArray],
    rng: np.random.Generator,
    *,
    models_known: bool = True,
) -> NDArray:
    """Blank the causes of some failures, by a logistic model for a cause being known (or unknown).

    Call it last, so that a seed gives the same subjects whatever the missingness.
    """
    if coefficients is None:
        return event
    if len(coefficients) != 1 + len(predictors):
        raise ValueError(
            f"missingness needs {1 + len(predictors)} coefficients, the intercept first; got {coefficients}."
        )
    drawn = rng.random(len(event)) < expit(coefficients[0] + np.dot(coefficients[1:], predictors))
    is_hidden = ~drawn if models_known else drawn
    return np.where((event > 0) & is_hidden, np.nan, event)
