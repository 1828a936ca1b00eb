"""One formula's matrix, centred and scaled."""

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.exceptions import listing, warn
from cpkit.inputs.encoding import Encoder, Formula
from cpkit.inputs.outcomes import CENSORED
from cpkit.inputs.powers import mixed
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array, is_after, standardise
from cpkit.numerics.newton import dependent_columns

EVERYONE = ""


class Design(Stored, tag="design"):
    """One formula's columns, centred and scaled. A coefficient on them is `scales` times the user's.

    Attributes
    ----------
    mixing : ndarray or None
        Where powers are nearly collinear, the matrix that takes the formula's columns to those that are fitted.
    spans : dict
        The least and greatest value of each raw column that is a number.
    tally : dict or None
        For each column of zeros and ones, the weight of the subjects with a 1: censored, of unknown cause, and
        of each cause. Under `EVERYONE`, that of all. Failures after any `horizon` count as censored.
    """

    tally: dict[str, Array] | None
    horizon: float | None = None

    def __init__(self, formula: Formula, option: str = "formula") -> None:
        self.encoder = Encoder(formula, option)
        self.mixing: Array | None = None

    def learn(self, sample: Sample, horizon: float | None = None) -> Array:
        used = self.encoder.columns_of(sample.frame)
        if outcomes := [name for name in used if name in sample.options.outcome_columns()]:
            raise ValueError(
                f"formula uses {listing(outcomes)}, which is part of the outcome. Leave it out; "
                "for effects that change with time, use time_interactions."
            )
        matrix, values = self.encoder.learn(sample.frame, sample.counts, sample.strata.columns)
        self.encoder.require_row_wise()
        self.names = self.encoder.names
        self.typical = {v.name: v.typical(read, sample.counts) for v, read in zip(self.encoder.variables, values)}
        numbers = [(v.name, read) for v, read in zip(self.encoder.variables, values) if v.levels is None]
        self.spans = {name: (float(read.min()), float(read.max())) for name, read in numbers}
        self.tally, self.horizon = _tally(self.names, matrix, sample, horizon), horizon
        self.mixing = self.encoder.netting(matrix)
        matrix = mixed(matrix, self.mixing)
        self.centres, self.scales = standardise(matrix, sample.weights)
        if sample.last_rows is not None:  # splitting follow-up into rows must not move the centre
            shift = np.average(matrix, axis=0, weights=sample.subject_weights)
            self.centres, matrix = self.centres + shift * self.scales, matrix - shift
        if (constant := ~np.asarray(matrix.any(axis=0))).any():
            raise ValueError(
                f"The covariate {self._listing(constant)} is constant. Drop it from the frame or the formula."
            )
        if self.mixing is not None:  # rounded as they will be when they are read again
            matrix = self.transform(sample.frame)
        rows = matrix if sample.weights.all() else matrix[sample.weights > 0]
        if (collinear := dependent_columns(rows.T @ rows)).any():
            raise ValueError(
                f"The covariates {self._listing(collinear)} are collinear. Drop one from the frame or the formula."
            )
        self.limits = plausible_limits(matrix)
        return matrix

    def encode(self, frame: pd.DataFrame) -> Array:
        """The formula's own columns for new rows, with a warning of any that lie far outside the training data."""
        terms = self.encoder.transform(frame)
        self.warn_if_extrapolating((mixed(terms, self.mixing) - self.centres) / self.scales)
        return terms

    def unscaled(self, frame: pd.DataFrame) -> Array:
        """The columns that are fitted, before they are centred and scaled."""
        return mixed(self.encoder.transform(frame), self.mixing)

    def transform(self, frame: pd.DataFrame) -> Array:
        return (self.unscaled(frame) - self.centres) / self.scales

    def warn_if_extrapolating(self, matrix: Array) -> None:
        """Warn of any rows of a matrix from `transform` that lie far outside the training data."""
        far = (matrix < self.limits[0]) | (matrix > self.limits[1])
        for place in np.flatnonzero(far.any(axis=0))[:1]:
            centre, scale = self.centres[place], self.scales[place]
            value = centre + scale * matrix[far[:, place].argmax(), place]
            warn(
                f"In {far.any(axis=1).sum()} of {len(matrix)} profiles, {self._listing(far.any(axis=0))} is far "
                f"outside the data: {self.names[place]!r} is {value:.6g}, where the data have a mean of {centre:.4g} "
                f"and a standard deviation of {scale:.4g}. The prediction is an extrapolation, which its interval "
                "does not allow for. Check the value and its unit."
            )

    def _listing(self, mask: Array) -> str:
        return listing(name for name, chosen in zip(self.names, mask) if chosen)


def _tally(names: list[str], matrix: Array, sample: Sample, horizon: float | None) -> dict[str, Array]:
    def is_indicator(values: Array) -> bool:
        return bool(((values == 0) | (values == 1)).all())

    kinds, weights = sample.codes - CENSORED, sample.subject_weights
    if horizon is not None:
        kinds = np.where(is_after(sample.durations, horizon), 0, kinds)
    return {EVERYONE: np.bincount(kinds, weights, len(sample.causes) + 2)} | {
        name: np.bincount(kinds, weights * values, len(sample.causes) + 2)
        for name, values in zip(names, matrix.T)
        if is_indicator(values[:50]) and is_indicator(values)
    }


def plausible_limits(matrix: Array) -> Array:
    """For centred columns: each end of the range, moved out by its whole width, or further along a long tail."""
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    return np.array([low - np.maximum(high - low, -2 * low), high + np.maximum(high - low, 2 * high)]) * (1 + 1e-9)
