"""The part of a variance that a sandwich cannot see.

A fit bends towards each unit by that unit's leverage, and takes the same part out of its residual. A subject who
alone holds a level has a leverage of 1, and so adds nothing to the sandwich, however little is known of that level.
In the directions where leverage is high, the model-based variance is therefore a floor for the limits.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cpkit.constants import FLAT_CURVATURE, HIGH_LEVERAGE
from cpkit.core.terms import Static
from cpkit.core.units import Units
from cpkit.numerics.arrays import Array, block_slices, ratio

Design = Callable[[slice], Array]  # gives some rows of a design, so that a large one need never be held whole


def sparse_directions(units: Units, design: Design, information: Array) -> Array:
    """Columns B of coefficients that few units inform. They are orthonormal under ``G = Σ information·x·xᵀ``."""
    # Find a basis in which G is the identity.
    sizes, axes = np.linalg.eigh(_gram(design, information))
    kept = sizes > FLAT_CURVATURE * sizes.max(initial=0.0)
    basis = axes[:, kept] / np.sqrt(sizes[kept])

    # A row's leverage is information·xᵀG⁻¹x. A unit's is the sum over its rows, for one of its copies.
    leverages = information.copy()
    for block in _blocks(information):
        whitened = design(block) @ basis
        leverages[block] *= np.einsum("ij,ij->i", whitened, whitened)
    leverages = units.per_copy(leverages)
    if leverages.max() < HIGH_LEVERAGE:
        return basis[:, :0]

    # Each eigenvalue is the mean leverage of those who inform a direction. It is 1/k for k equal holders of a level.
    of_rows = np.minimum(leverages, 1.0)[units.of(np.arange(units.n_rows))]
    means, rotation = np.linalg.eigh(basis.T @ _gram(design, information * of_rows) @ basis)
    return basis @ rotation[:, means >= HIGH_LEVERAGE]


def shortfall_term(
    directions: Array, design: Design, information: Array, sampling_weights: Array, model_based: Array, sandwich: Array
) -> Static:
    """The model-based covariance less the sandwich, within the `sparse_directions`, as a term of an influence."""
    # BᵀG takes the coefficients to their coordinates along the directions.
    coordinates = directions.T @ _gram(design, information)

    # The inverse information takes a sampling weight for so many subjects. Multiply by the mean weight to undo that.
    mean_weights = np.diag(directions.T @ _gram(design, information * sampling_weights) @ directions)
    rescaled = np.sqrt(mean_weights)[:, None] * coordinates
    difference = rescaled @ model_based @ rescaled.T - coordinates @ sandwich @ coordinates.T

    # Write the difference as a signed sum of squares.
    values, vectors = np.linalg.eigh(difference)
    return Static(Units.signed(np.sign(values)), (vectors * np.sqrt(np.abs(values))).T, directions)


def excess_term(model_based: Array, sandwich: Array, is_reported: bool) -> Static:
    """The least that a sandwich needs to be no smaller than the model-based covariance in any direction."""
    # Where the model-based covariance is the identity, a rotation makes the sandwich diagonal.
    sizes, axes = np.linalg.eigh(model_based)
    roots = np.sqrt(np.maximum(sizes, 0))
    whiten = ratio(axes, roots)
    parts, rotation = np.linalg.eigh(whiten.T @ sandwich @ whiten)
    values = np.diag(np.sqrt(np.maximum(1 - parts, 0)))
    return Static(Units.signed(np.ones(len(parts)), is_reported), values, axes * roots @ rotation)


def _gram(design: Design, weights: Array) -> Array:
    """``Σ weight·x·xᵀ`` over the rows x of a design."""
    parts = ((design(block), weights[block]) for block in _blocks(weights))
    return np.asarray(sum(rows.T * own @ rows for rows, own in parts))


def _blocks(rows: Array) -> Iterator[slice]:
    return iter(block_slices(len(rows), 1, cells=4_000))
