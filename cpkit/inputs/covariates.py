"""The covariates of a regression: one formula for all causes, or one for each."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpkit.core.arrays import Array
from cpkit.core.newton import dependent_columns
from cpkit.exceptions import listing
from cpkit.inputs.encoding import Encoder, Formula
from cpkit.inputs.frames import read_profiles
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.sample import Sample
from cpkit.inputs.variables import question_identifier

Matrices = dict[int, Array]  # by the index of the cause


def standardise(matrix: Array, weights: Array) -> tuple[Array, Array]:
    """Centre and scale the columns in place. Returns the centres and scales; a constant column becomes zero."""
    weights = weights / weights.sum()
    centres, scales = weights @ matrix, np.ones(matrix.shape[1])
    for place, values in enumerate(matrix.T):
        values -= centres[place]
        correction = values @ weights  # the rounding error of the first mean
        centres[place] += correction
        values -= correction
        spread = np.sqrt((values * values) @ weights)
        if spread > 1e-14 * abs(centres[place]):
            scales[place] = spread
            values /= spread
        else:
            values[:] = 0.0
    return centres, scales


class Design:
    """One formula's columns, centred and scaled. A coefficient on them is `scales` times the user's."""

    def __init__(self, formula: Formula) -> None:
        self.encoder = Encoder(formula, "formula")

    def learn(self, sample: Sample) -> Array:
        used = self.encoder.columns_of(sample.frame)
        if outcomes := [name for name in used if name in sample.roles.outcome_columns()]:
            raise ValueError(
                f"formula uses {listing(outcomes)}, which is part of the outcome. Leave it out; "
                "for effects that change with time, use time_interactions."
            )
        matrix, values = self.encoder.learn(sample.frame)
        self.names = self.encoder.names
        self.typical = {v.name: v.typical(read) for v, read in zip(self.encoder.variables, values)}
        self.centres, self.scales = standardise(matrix, sample.weights)
        if sample.last_rows is not None:  # splitting follow-up into rows must not move the centre
            shift = np.average(matrix, axis=0, weights=sample.subject_weights)
            self.centres, matrix = self.centres + shift * self.scales, matrix - shift
        if (constant := ~np.asarray(matrix.any(axis=0))).any():
            raise ValueError(
                f"The covariate {self._listing(constant)} is constant. Drop it from the frame or the formula."
            )
        rows = matrix if sample.weights.all() else matrix[sample.weights > 0]
        if (collinear := dependent_columns(rows.T @ rows)).any():
            raise ValueError(
                f"The covariates {self._listing(collinear)} are collinear. Drop one from the frame or the formula."
            )
        return matrix

    def transform(self, frame: pd.DataFrame) -> Array:
        return (self.encoder.transform(frame) - self.centres) / self.scales

    def _listing(self, mask: Array) -> str:
        return listing(name for name, chosen in zip(self.names, mask) if chosen)


class Profiles(NamedTuple):
    """Rows for which a prediction is wanted."""

    frame: pd.DataFrame
    matrices: Matrices
    strata: Array

    def row(self, position: int) -> "Profiles":
        rows = slice(position, position + 1)
        return Profiles(self.frame.iloc[rows], {c: m[rows] for c, m in self.matrices.items()}, self.strata[rows])


class Covariates:
    """The designs of the modelled `causes`, and the strata. It keeps no matrix."""

    def __init__(self, sample: Sample, formula: Formula | Mapping[Any, Formula] | None, causes: Sequence[int]) -> None:
        self.strata = sample.strata
        if formula is None:
            formula = sample.roles.free_columns(sample.frame)
            for name in formula:
                question_identifier(sample.frame[name])
        if isinstance(formula, Mapping):
            formulas = {cause_index(label, sample.causes): each for label, each in formula.items()}
            if absent := [sample.causes[cause] for cause in causes if cause not in formulas]:
                raise ValueError(f"formula has nothing for cause {listing(absent)}. Use '1' for no covariates.")
            self.designs = {cause: Design(formulas[cause]) for cause in causes}
        else:
            self.designs = dict.fromkeys(causes, Design(formula))

    def learn(self, sample: Sample) -> Matrices:
        """Fix the encoding by the training data, and return their matrices."""
        return self._by_cause({design: design.learn(sample) for design in self._distinct()})

    def transform(self, frame: pd.DataFrame) -> Matrices:
        return self._by_cause({design: design.transform(frame) for design in self._distinct()})

    def profiles(self, data: Any) -> Profiles:
        """Encode raw values as the training data were; None gives the typical values."""
        frame = read_profiles(self.typical() if data is None else data)
        if not len(frame):
            raise ValueError("There are no rows to predict for.")
        return Profiles(frame, self.transform(frame), self.strata.encode(frame))

    def typical(self) -> dict[Hashable, Any]:
        """Medians and commonest levels, in the largest stratum."""
        values = {name: value for design in self._distinct() for name, value in design.typical.items()}
        return values | self.strata.values(int(np.bincount(self.strata.codes).argmax()))

    def columns(self, matrices: Matrices) -> dict[str, tuple[Array, float, float]]:
        """Every distinct column of the designs by name, with its centre and scale."""
        columns: dict[str, tuple[Array, float, float]] = {}
        for cause, design in self.designs.items():
            columns |= zip(design.names, zip(matrices[cause].T, design.centres, design.scales))
        return columns

    def _distinct(self) -> list[Design]:
        return list(dict.fromkeys(self.designs.values()))

    def _by_cause(self, matrices: dict[Design, Array]) -> Matrices:
        return {cause: matrices[design] for cause, design in self.designs.items()}
