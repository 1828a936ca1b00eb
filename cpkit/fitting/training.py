"""Knowing the rows of a fit again, in whatever order they come."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpkit._storage import tagged
from cpkit.fitting.study import Study
from cpkit.inputs.covariates import Matrices
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array

DISTINGUISHING = ("entry_col", "weights_col", "eligible_col", "strata", "censoring_strata", "censoring_time_col")
NOT_THE_ROWS = (
    "These are not the rows that the model was fitted to. Pass the training data; to judge other data, use score."
)


@tagged("training rows")
class TrainingRows(NamedTuple):
    """What tells the rows of a fit apart, besides their times."""

    digest: Array
    matrices: Matrices

    def columns(self) -> list[Array]:
        distinct = {id(matrix): matrix for matrix in self.matrices.values()}
        return [self.digest, *(column for matrix in distinct.values() for column in matrix.T)]


def row_digest(sample: Sample, first_stage_columns: list[Hashable]) -> Array:
    """A number that differs between rows which the fit treats differently, times and covariates apart."""
    names = [name for option, name in sample.roles.named() if option in DISTINGUISHING]
    names += [name for name in first_stage_columns if name in sample.frame]
    digest = pd.util.hash_pandas_object(sample.frame[names], index=False).to_numpy() if names else np.uint64(0)
    return (digest % np.uint64(2**20)).astype(float) * (len(sample.causes) + 2) + sample.codes


def places_in_fit(sample: Sample, matrices: Matrices, study: Study, fitted: TrainingRows | None) -> Array:
    """Where each row of the sample stood in the fit.

    Without `fitted` the rows must be in the fit's order, and are known by their outcomes and their covariates' means.
    """
    if fitted is not None:
        given = TrainingRows(row_digest(sample, study.first_stage.columns), matrices)
        return _match([sample.durations, *given.columns()], [study.durations, *fitted.columns()])
    places = _match([sample.durations, sample.codes, sample.weights], [study.durations, study.codes, study.weights])
    is_centred = all(np.allclose(sample.weights @ matrix / sample.weights.sum(), 0) for matrix in matrices.values())
    if not is_centred or (np.diff(places) < 0).any():
        raise ValueError(NOT_THE_ROWS)
    return places


def _match(given: Sequence[Array], fitted: Sequence[Array]) -> Array:
    """Where each given row stands among the fitted ones. Both are lists of columns, of the same rows in some order."""

    def same(order: Array | slice) -> bool:
        return all(np.allclose(mine, theirs[order], rtol=1e-12, atol=1e-9) for mine, theirs in zip(given, fitted))

    if len(given[0]) == len(fitted[0]):
        if same(slice(None)):
            return np.arange(len(given[0]))
        order = np.empty(len(given[0]), dtype=np.intp)
        order[np.lexsort(np.round(given, 6))] = np.lexsort(np.round(fitted, 6))
        if same(order):
            return order
    raise ValueError(NOT_THE_ROWS)
