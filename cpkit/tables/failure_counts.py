"""Counts and means among failures whose causes are known, partly known and unknown."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpkit.display.numbers import count_text
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array


class Row(NamedTuple):
    """A variable and a level, with a value for each kind of record, the percent unknown and the difference."""

    key: tuple[str, str]
    numbers: list[float]
    cells: list[str]


class Failures:
    """Some of a sample's failures, by what their records say.

    Attributes
    ----------
    rows : ndarray
        A mask of the sample's rows. Values that are compared are given for these alone.
    kinds : list of str
        Without "partly known" if the sample has none.
    """

    def __init__(self, sample: Sample, among: Array) -> None:
        records = sample.records
        self.rows = among & (sample.weights > 0)
        self.weights = sample.weights[self.rows]
        self._frequencies = sample.weight_type != "sampling"

        masks = {
            "known": records.name_a_cause,
            "partly known": records.informative & ~records.name_a_cause,
            "unknown": ~records.informative,
            "all": self.rows,
        }
        if not (masks["partly known"] & (sample.weights > 0)).any():
            del masks["partly known"]
        self.kinds = list(masks)

        # One row of weights for each kind, and a last for all that are not known. So row 0 is the known, row −2 is
        # all the failures, and row −1 is the unknown with the partly known.
        self._weights = np.array([*masks.values(), ~records.name_a_cause])[:, self.rows] * self.weights

    def sums(self, values: Array) -> Array:
        """For each kind, the weighted sum of values that are given for the whole sample."""
        return self._weights[:-1] @ values[self.rows]

    def total(self, name: str) -> Row:
        """The row of the number of failures of each kind."""
        *counts, not_known = self._weights.sum(axis=1)
        cells = [count_text(count) for count in counts]
        return _row(name, "", counts, cells, percent=_percent(not_known, counts[-1]))

    def levels(self, name: str, levels: list[str], codes: Array, present: Array | slice = slice(None)) -> Iterator[Row]:
        """Each level's count, with its percentage of the kind. Only the rows that are `present` have codes."""
        counts = np.array([np.bincount(codes, weights, minlength=len(levels)) for weights in self._weights[:, present]])
        with np.errstate(invalid="ignore"):
            fractions = counts / counts.sum(axis=1, keepdims=True)

        for level, count, fraction in zip(levels, counts.T, fractions.T):
            *by_kind, not_known = count
            cells = [count_text(n) + ("" if np.isnan(p) else f" ({p:.0%})") for n, p in zip(by_kind, fraction)]
            difference = _standardised_difference(fraction, fraction * (1 - fraction))
            yield _row(name, level, by_kind, cells, percent=_percent(not_known, by_kind[-1]), difference=difference)

    def mean(self, name: str, values: Array, present: Array) -> Row:
        """The row of each kind's mean, with its standard deviation. Only the rows that are `present` have values."""
        weights = self._weights[:, present]
        totals = weights.sum(axis=1)
        with np.errstate(invalid="ignore", divide="ignore"):
            means = weights @ values / totals
            # The variance divides by Σw − 1 for frequencies, and by Σw − Σw² / Σw for sampling weights.
            correction = 1.0 if self._frequencies else (weights**2).sum(axis=1) / totals
            squares = (weights * (values - means[:, None]) ** 2).sum(axis=1)
            variances = np.where(totals > correction * (1 + 1e-9), squares / (totals - correction), np.nan)
        deviations = np.sqrt(variances)

        # Show at least one decimal, and at least two figures of the standard deviation among all the failures.
        overall = deviations[-2]
        digits = max(1, 1 - int(np.floor(np.log10(overall)))) if overall > 0 else 1
        cells = [
            _text(mean, digits) + ("" if np.isnan(deviation) else f" ({deviation:.{digits}f})")
            for mean, deviation in zip(means[:-1], deviations)
        ]
        return _row(name, "mean (SD)", list(means[:-1]), cells, difference=_standardised_difference(means, variances))


def _row(
    name: str, level: str, values: list[float], cells: list[str], percent: float = np.nan, difference: float = np.nan
) -> Row:
    return Row((name, level), [*values, percent, difference], [*cells, _text(percent, 1), _text(difference, 2)])


def _standardised_difference(means: Array, variances: Array) -> float:
    """The mean of the not known (last) less that of the known (first), over the root of their mean variance."""
    spread = np.sqrt((variances[0] + variances[-1]) / 2)
    return float((means[-1] - means[0]) / spread) if spread > 0 else np.nan


def _percent(part: float, whole: float) -> float:
    return 100 * part / whole if whole else np.nan


def _text(value: float, digits: int) -> str:
    return "" if np.isnan(value) else f"{value:z.{digits}f}"
