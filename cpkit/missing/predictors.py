"""The raw variables from which further terms of a cause model are made."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cpkit._storage import Stored
from cpkit.constants import FAILURES_FOR_LEVEL, INNER_KNOTS, KNOT_BINS, MANY_LEVELS, OUTER_KNOT
from cpkit.inputs.sample import Sample
from cpkit.inputs.strata import Strata
from cpkit.inputs.variables import Variable
from cpkit.missing.terms import Terms
from cpkit.numerics.arrays import Array

# The shapes in which a predictor enters a term: as it is, bent at its median, and bent at its quartiles too.
LINE, BEND, QUARTILE_BENDS = range(3)


@dataclass(frozen=True, eq=False)
class Source(Stored, tag="predictor source"):
    """Where a predictor's values come from.

    Attributes
    ----------
    origin : int, Variable, Strata or None
        The place of one of the model's own terms, or a raw column, or the strata. None is the logarithm of the time.
    is_modelled : bool
        Whether the cause model is known to have it as a term already.
    unit : float
        What one unit of the values is, on the user's scale.
    least_time : float
        For the time, what stands in for 0.
    """

    name: str
    origin: int | Variable | Strata | None
    is_modelled: bool
    is_time: bool = False
    unit: float = 1.0
    least_time: float = 0.0

    @property
    def is_category(self) -> bool:
        return isinstance(self.origin, Strata) or (isinstance(self.origin, Variable) and bool(self.origin.levels))

    def read(self, sample: Sample, terms: Terms) -> Array:
        """The numbers or the level codes at the rows of the model's `terms`."""
        origin = self.origin
        if isinstance(origin, int):
            return terms.shared[:, origin]
        if isinstance(origin, Variable):
            return origin.read(sample.frame[origin.name].iloc[terms.rows])
        if isinstance(origin, Strata):
            return (origin.codes if sample.strata is origin else origin.encode(sample.frame))[terms.rows]
        return np.log(np.maximum(sample.durations[terms.rows], self.least_time))

    def level_name(self, code: int) -> str:
        if isinstance(self.origin, Strata):
            return self.origin.name(code)
        assert isinstance(self.origin, Variable) and self.origin.levels is not None
        return f"{self.name}[T.{self.origin.levels[code]}]"


@dataclass(frozen=True, eq=False)
class Number(Stored, tag="number predictor"):
    """A number, with the knots of a natural cubic spline in it.

    Attributes
    ----------
    low, span : float
        The first knot, and its distance from the last. Columns are in units of that distance.
    knots : ndarray
        The inner knots, from 0 to 1, with the median first. There are none if no value is between the outer ones.
    """

    source: Source
    centre: float
    low: float
    span: float
    knots: Array

    @classmethod
    def learn(cls, source: Source, values: Array, counts: Array, known: Array) -> Self | None:
        """Place the knots among all the failures. It gives None if too few of the `known` differ from the rest."""
        least, greatest = values.min(), values.max()
        if known.sum() - max(known @ (values == least), known @ (values == greatest)) < FAILURES_FOR_LEVEL - 1e-6:
            return None
        centre = values @ counts / counts.sum()
        return cls(source, centre, *_knots(values, counts, least, greatest))

    @property
    def shapes(self) -> range:
        return range(3 if len(self.knots) else 1)

    @property
    def unit(self) -> float:
        return self.span * self.source.unit

    def names(self, shape: int) -> list[str]:
        name = self.source.name
        return [[name], [f"bend({name})"], [f"low bend({name})", f"high bend({name})"]][shape]

    def columns(self, values: Array) -> list[Array]:
        """The columns of each shape, as arrays of columns by rows."""
        line = (values[None] - self.centre) * (1 / self.span)
        if not len(self.knots):
            return [line]

        # With u from 0 to 1, the bend at the knot k is (1 − k)·u³ − (u − k)₊³. Beyond 1 it goes on straight.
        knots = self.knots[:, None]
        position = np.maximum(line + (self.centre - self.low) / self.span, 0)
        inside = np.minimum(position, 1)
        past = np.maximum(inside - knots, 0)
        bends = (3 * knots) * (position - inside)
        bends += inside * inside * inside
        bends *= 1 - knots
        bends -= past * past * past
        return [line, bends[:1], bends[1:]]


@dataclass(frozen=True, eq=False)
class Category(Stored, tag="category predictor"):
    """A category, as contrasts among its common levels. A rare level is taken as their average.

    Attributes
    ----------
    contrasts : ndarray of shape (common levels - 1, levels)
    """

    source: Source
    common: Array
    contrasts: Array

    shapes = range(1)
    unit = 1.0

    @classmethod
    def learn(cls, source: Source, values: Array, counts: Array, known: Array) -> Self | None:
        """It gives None unless several levels have enough of the `known`, and those levels are not too many."""
        is_common = np.bincount(values, known) >= FAILURES_FOR_LEVEL - 1e-6
        common = np.flatnonzero(is_common)
        if not 1 < len(common) <= MANY_LEVELS:
            return None
        sizes = np.bincount(values, counts)[common]
        contrasts = np.zeros((len(common) - 1, len(is_common) + 1))  # the last is for levels that no failure had
        contrasts[:, common] = (np.eye(len(common)) - sizes[:, None] / sizes.sum())[1:]
        return cls(source, common, contrasts)

    def names(self, shape: int) -> list[str]:
        return [self.source.level_name(code) for code in self.common[1:]]

    def columns(self, values: Array) -> list[Array]:
        """The columns of its one shape, as an array of columns by rows."""
        return [self.contrasts.take(values, axis=1, mode="clip")]


Predictor = Number | Category


def _knots(values: Array, counts: Array, least: float, greatest: float) -> tuple[float, float, Array]:
    """The `low`, `span` and `knots` of a `Number`. A histogram gives them, since sorting would slow every fit.

    They are the same from either end of the scale.
    """
    width = (greatest - least) / KNOT_BINS
    bins = ((values - least) * (1 / width) + 0.5).astype(np.intp)
    ends = np.bincount(bins, counts, KNOT_BINS + 1).cumsum()
    first = int(ends.searchsorted(OUTER_KNOT * ends[-1] - 1e-6))
    last = int(ends.searchsorted((1 - OUTER_KNOT) * ends[-1] + 1e-6))

    # If outliers crowd the other values into a few bins, look closer. If those are all one value, take the whole range.
    if last - first < KNOT_BINS / 16:
        central = values[(first <= bins) & (bins <= last)]
        least_central, greatest_central = central.min(), central.max()
        if greatest_central - least_central > 1e-12 * abs(least_central):
            return _knots(values.clip(least_central, greatest_central), counts, least_central, greatest_central)
        first, last = 0, KNOT_BINS

    # The inner knots are quantiles of what lies between the outer ones, so that a pile of zeros takes none.
    inner = np.empty(0)
    if between := ends[last - 1] - ends[first]:
        ranks = ends[first] + between * np.array(INNER_KNOTS)
        inner = (ends.searchsorted(ranks - 1e-6) + ends.searchsorted(ranks + 1e-6)) / 2
    return least + first * width, (last - first) * width, (inner - first) / (last - first)
