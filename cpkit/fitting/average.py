"""Incidence averaged over the rows of a population."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpkit._storage import Stored
from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.numerics.arrays import Array, require_room
from cpkit.numerics.low_rank import LowRank, stacked

FOR_ERRORS = 1e-5  # the tolerance on each entry of a table that serves only for standard errors

Population = CountingProcess | Array  # sampled rows, whose weights may be estimated; or fixed weights


class Total(NamedTuple):
    """A weighted sum of incidences at some times, and its influence with the weights held fixed.

    `table` holds the incidences, as profiles by times, closely enough for a variance.
    """

    estimate: Array
    influence: InfluenceFunction
    table: LowRank


class Linear(NamedTuple):
    """Many profiles' incidences at one time, whose influence is ``influence.chain(jacobian)``.

    `pooled`, if given, holds the variances and degrees of freedom by Rubin's rules.
    """

    values: Array
    jacobian: Array
    influence: InfluenceFunction
    pooled: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class Average(Stored, tag="average path"):
    """The path of ``Σ sign·(weighted mean of the incidences)`` over populations of the same rows.

    `strata` holds each stratum's rows, with what maps their weights, and times, to their `Total`. `samples` is
    "independent" if the populations were sampled apart from the rows of the fit.
    """

    strata: Sequence[tuple[Array, Callable[[Array, Array], Total]]]
    populations: tuple[tuple[float, Population], ...]
    knots: Array
    samples: str | None
    is_step = False

    def evaluate(self, times: Array) -> tuple[Array, InfluenceFunction]:
        shares = [_shares(population) for _, population in self.populations]
        weights = np.sum([sign * share for (sign, _), share in zip(self.populations, shares)], axis=0)
        estimate, influences, tables, width = np.zeros(len(times)), [], [], 0
        for rows, total_of in self.strata:
            total = total_of(weights[rows], times)
            estimate += total.estimate
            influences.append(total.influence)
            tables.append((rows, total.table))
            width += total.table.left.shape[1]
            require_room(len(weights) + len(times), 2 * width, "The average's influence", "Use fewer strata.")
        influence, (left, right) = _added(influences), stacked(tables, len(weights))
        for (sign, population), share in zip(self.populations, shares):
            if isinstance(population, CountingProcess):
                # A row pulls the mean towards its own incidence, in proportion to its share of the weight.
                # The mean is a column apart, so that a stratum's columns stay zero on the other strata's rows.
                pulls = np.empty((len(left), left.shape[1] + 1), order="F")
                pulls[:, :-1], pulls[:, -1] = left, -1.0
                pulls *= sign * share[:, None]
                loadings = np.vstack([right.T, right @ (share @ left)]).T
                influence = population.among_units(influence)
                influence = influence.add(population.influence(pulls).chain(loadings, times), samples=self.samples)
        return estimate, influence


def _added(influences: Sequence[InfluenceFunction]) -> InfluenceFunction:
    """The sum, by halves, since each addition compares all the terms so far."""
    half = len(influences) // 2
    return _added(influences[:half]) + _added(influences[half:]) if half else influences[0]


def _shares(population: Population) -> Array:
    weights = population.weights if isinstance(population, CountingProcess) else population
    return weights / weights.sum()
