"""Rubin's rules for proper imputations."""

import numpy as np

from cpkit.numerics.arrays import Array, ratio


def pool(within: Array, between: Array, n_imputations: int) -> tuple[Array, Array]:
    """The total variance and its degrees of freedom, from the mean and the between-imputation variance."""
    added = (1 + 1 / n_imputations) * between
    fraction = ratio(added, within + added)
    return within + added, (n_imputations - 1) / np.maximum(fraction**2, 1e-12)
