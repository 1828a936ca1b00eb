"""One formula's matrix, centred and scaled."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.exceptions import listing, warn
from cpkit.inputs.encoding import Encoder, Formula
from cpkit.inputs.outcomes import CENSORED
from cpkit.inputs.powers import mixed
from cpkit.inputs.sample import Sample
from cpkit.inputs.subjects import subjects_by_code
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
    smallest_groups : dict or None
        For each category, and each term of zeros and ones, the number of subjects at its rarest level.
    last_times : dict or None
        With ``time_interactions``, the end of follow-up by (column, level), for categories and columns of 0 and 1.
    """

    tally: dict[str, Array] | None
    horizon: float | None = None
    smallest_groups: dict[str, float] | None = None
    last_times: dict[tuple[Any, Any], float] | None = None

    def __init__(self, formula: Formula, option: str = "formula") -> None:
        self.encoder = Encoder(formula, option)
        self.mixing: Array | None = None

    def learn(self, sample: Sample, horizon: float | None = None, is_shrunken: bool = False) -> Array:
        """Fix the encoding by the training data, and return their standardised matrix.

        A fit that `is_shrunken` by a penalty takes the formula's own columns, however constant or collinear.
        """
        used = self.encoder.columns_of(sample.frame)
        if outcomes := [name for name in used if name in sample.options.outcome_columns()]:
            raise ValueError(
                f"formula uses {listing(outcomes)}, which is part of the outcome. Leave it out; "
                "for effects that change with time, use time_interactions."
            )

        # Encode the formula, and note what the training data were like.
        matrix, values = self.encoder.learn(sample.frame, sample.counts, sample.strata.columns)
        self.encoder.require_row_wise()
        self.names = self.encoder.names
        variables = list(zip(self.encoder.variables, values))
        self.typical = {variable.name: variable.typical(read, sample.counts) for variable, read in variables}
        self.spans = {
            variable.name: (float(read.min()), float(read.max()))
            for variable, read in variables
            if variable.levels is None
        }
        self.tally = _tally(self.names, matrix, sample, horizon)
        self.horizon = horizon
        self.smallest_groups = {name: smallest_group(sample, codes) for name, codes in self._groupings(matrix, values)}
        if sample.options.time_interactions:
            self.last_times = dict(_last_times(variables, sample))

        # Take any nearly collinear power net of the columns before it. Then centre and scale, in place.
        self.mixing = None if is_shrunken else self.encoder.netting(matrix)
        matrix = mixed(matrix, self.mixing)
        self.centres, self.scales = standardise(matrix, sample.weights)
        if sample.last_rows is not None:  # splitting follow-up into rows must not move the centre
            shift = np.average(matrix, axis=0, weights=sample.subject_weights)
            self.centres = self.centres + shift * self.scales
            matrix = matrix - shift

        if self.mixing is not None:  # rounded as they will be when they are read again
            matrix = self.transform(sample.frame)
        if not is_shrunken:
            self._require_identified(matrix, sample.weights)
        self.limits = plausible_limits(matrix)
        return matrix

    def _groupings(self, matrix: Array, values: list[Array]) -> Iterator[tuple[str, Array]]:
        """Each category, and each other term whose columns are all zeros and ones, with the level of every row."""
        categories = {str(each.name): read for each, read in zip(self.encoder.variables, values) if each.levels}
        yield from categories.items()
        for term, names in self.encoder.terms.items():
            if term not in categories and all(name in (self.tally or {}) for name in names):
                columns = (number * matrix[:, self.names.index(name)] for number, name in enumerate(names, 1))
                yield term, sum(columns, np.zeros(len(matrix))).astype(np.intp)

    def _require_identified(self, matrix: Array, weights: Array) -> None:
        """Refuse standardised columns whose coefficients could not be identified."""
        constant = ~np.asarray(matrix.any(axis=0))
        if constant.any():
            raise ValueError(
                f"The covariate {self._listing(constant)} is constant. Drop it from the frame or the formula."
            )
        rows = matrix if weights.all() else matrix[weights > 0]
        collinear = dependent_columns(rows.T @ rows)
        if collinear.any():
            raise ValueError(
                f"The covariates {self._listing(collinear)} are collinear. Drop one from the frame or the formula."
            )

    def encode(self, frame: pd.DataFrame) -> Array:
        """The formula's own columns for new rows, with a warning of any that lie far outside the training data."""
        terms = self.encoder.transform(frame)
        self.warn_if_extrapolating((mixed(terms, self.mixing) - self.centres) / self.scales)
        return terms

    def unscaled(self, frame: pd.DataFrame) -> Array:
        """The columns that are fitted, before they are centred and scaled."""
        return mixed(self.encoder.transform(frame), self.mixing)

    def transform(self, frame: pd.DataFrame) -> Array:
        """The standardised matrix of new rows."""
        return (self.unscaled(frame) - self.centres) / self.scales

    def restored(self, matrix: Array) -> Array:
        """The `unscaled` columns of a standardised matrix. Whole numbers, as in an indicator, come back exactly."""
        values = matrix * self.scales + self.centres
        whole = values.round()
        return np.where(np.abs(values - whole) <= 1e-12 * (np.abs(self.centres) + self.scales), whole, values)

    def warn_if_extrapolating(self, matrix: Array) -> None:
        """Warn of any rows of a matrix from `transform` that lie far outside the training data."""
        far = (matrix < self.limits[0]) | (matrix > self.limits[1])
        if not far.any():
            return

        # The message shows the first such value, in the user's units.
        place = far.any(axis=0).argmax()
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


def outcomes_of(sample: Sample, horizon: float | None) -> Array:
    """Each row's outcome by any `horizon`: 0 is censored, 1 is unknown, and the causes follow."""
    outcomes = sample.codes - CENSORED
    return outcomes if horizon is None else np.where(is_after(sample.durations, horizon), 0, outcomes)


def _tally(names: list[str], matrix: Array, sample: Sample, horizon: float | None) -> dict[str, Array]:
    """The weight of the subjects with each outcome: among everyone, and where each column of zeros and ones is 1."""
    outcomes = outcomes_of(sample, horizon)
    n_outcomes = len(sample.causes) + 2
    weights = sample.subject_weights

    tally = {EVERYONE: np.bincount(outcomes, weights, n_outcomes)}
    for name, values in zip(names, matrix.T):
        if _is_indicator(values[:50]) and _is_indicator(values):  # the first rows rule out most columns quickly
            tally[name] = np.bincount(outcomes, weights * values, n_outcomes)
    return tally


def _last_times(variables: list[tuple[Any, Array]], sample: Sample) -> Iterator[tuple[tuple[Any, Any], float]]:
    """The end of follow-up at each level of the categories and the columns of 0 and 1, given their values as read."""
    for variable, read in variables:
        if variable.levels is None and not _is_indicator(read):
            continue
        levels = [0, 1] if variable.levels is None else variable.levels
        ends = np.zeros(len(levels))
        np.maximum.at(ends, read.astype(np.intp), sample.durations * (sample.weights > 0))
        yield from (((variable.name, level), float(end)) for level, end in zip(levels, ends))


def smallest_group(sample: Sample, codes: Array) -> float:
    """The fewest subjects that have any one of the codes that occur."""
    sizes = subjects_by_code(codes, sample.subjects, sample.subject_counts)
    return float(sizes[np.bincount(codes) > 0].min())


def _is_indicator(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def plausible_limits(matrix: Array) -> Array:
    """The lower and upper limits of each centred column, beyond which a prediction is an extrapolation.

    Each end of the range moves out by the range's whole width, or further along a long tail.
    """
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    lower = low - np.maximum(high - low, -2 * low)
    upper = high + np.maximum(high - low, 2 * high)
    return np.array([lower, upper]) * (1 + 1e-9)
