"""Counts and means among failures whose causes are known, partly known and unknown."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpkit.display.numbers import count_text
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array

KINDS = ("known", "partly known", "unknown", "all")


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
        self.rows, records = among & (sample.weights > 0), sample.records
        self.weights = sample.weights[self.rows]
        partly = records.informative & ~records.name_a_cause
        masks = dict(zip(KINDS, (records.name_a_cause, partly, ~records.informative, self.rows)))
        self.kinds = [kind for kind in KINDS if kind != "partly known" or (partly & (sample.weights > 0)).any()]
        # One row of weights for each kind, and a last for all that are not known.
        self._weights = (
            np.array([*(masks[kind] for kind in self.kinds), ~records.name_a_cause])[:, self.rows] * self.weights
        )
        self._frequencies = sample.weight_type != "sampling"

    def sums(self, values: Array) -> Array:
        """For each kind, the weighted sum of values that are given for the whole sample."""
        return self._weights[:-1] @ values[self.rows]

    def total(self, name: str) -> Row:
        *counts, doubtful = self._weights.sum(axis=1)
        return _row(name, "", counts, list(map(count_text, counts)), _percent(doubtful, counts[-1]), np.nan)

    def levels(self, name: str, levels: list[str], codes: Array, present: Array | slice = slice(None)) -> Iterator[Row]:
        """Each level's count, with its percentage of the kind. Only the rows that are `present` have codes."""
        counts = np.array([np.bincount(codes, own, len(levels)) for own in self._weights[:, present]])
        with np.errstate(invalid="ignore"):
            parts = counts / counts.sum(axis=1, keepdims=True)
        for level, count, part in zip(levels, counts.T, parts.T):
            cells = [count_text(n) + ("" if np.isnan(p) else f" ({p:.0%})") for n, p in zip(count[:-1], part)]
            difference = _standardised(part, part * (1 - part))
            yield _row(name, level, list(count[:-1]), cells, _percent(count[-1], count[-2]), difference)

    def mean(self, name: str, values: Array, present: Array) -> Row:
        """The means with their standard deviations."""
        weights = self._weights[:, present]
        totals = weights.sum(axis=1)
        with np.errstate(invalid="ignore", divide="ignore"):
            means = weights @ values / totals
            one = 1.0 if self._frequencies else (weights**2).sum(axis=1) / totals
            squares = (weights * (values - means[:, None]) ** 2).sum(axis=1)
            variances = np.where(totals > one * (1 + 1e-9), squares / (totals - one), np.nan)
        spreads = np.sqrt(variances)
        digits = max(1, 1 - int(np.floor(np.log10(spreads[-2])))) if spreads[-2] > 0 else 1
        cells = [
            _text(mean, digits) + ("" if np.isnan(spread) else f" ({spread:.{digits}f})")
            for mean, spread in zip(means[:-1], spreads)
        ]
        return _row(name, "mean (SD)", list(means[:-1]), cells, np.nan, _standardised(means, variances))


def _row(name: str, level: str, values: list[float], cells: list[str], percent: float, difference: float) -> Row:
    return Row((name, level), [*values, percent, difference], [*cells, _text(percent, 1), _text(difference, 2)])


def _standardised(means: Array, variances: Array) -> float:
    """The last mean less the first, over the root of their mean variance."""
    spread = np.sqrt((variances[0] + variances[-1]) / 2)
    return float((means[-1] - means[0]) / spread) if spread > 0 else np.nan


def _percent(part: float, whole: float) -> float:
    return 100 * part / whole if whole else np.nan


def _text(value: float, digits: int) -> str:
    return "" if np.isnan(value) else f"{value:z.{digits}f}"
