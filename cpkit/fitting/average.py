"""Incidence averaged over the rows of a population."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.core import CountingProcess, InfluenceFunction, sum_of_strata
from cpkit.fitting.cohort import Cohort
from cpkit.fitting.contrasts import require_column
from cpkit.inputs.values import identifiers, non_negative
from cpkit.numerics.arrays import Array, Scattered, scale_rows, sum_of_steps
from cpkit.numerics.low_rank import LowRank

POPULATIONS = ("training", "independent", "fixed")
NOT_TRAINING = (
    "population='training' needs the very rows that the model was fitted to, with their outcomes, and at= to change "
    "a column. For other rows say population='independent' if they are another sample, whose sampling error should "
    "count, or population='fixed' if they are the whole population of interest."
)

Population = CountingProcess | Array  # sampled rows, whose weights may be estimated; or fixed weights


class Total(NamedTuple):
    """A weighted sum of incidences at the times of its influence, which holds the weights fixed.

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

    `strata` holds each stratum's rows, with a function from their weights and some times to their `Total`.
    `samples` is "independent" if the populations were sampled apart from the rows of the fit.
    If the model has steps, the path may be evaluated only at its `knots`, as `as_steps` does.
    """

    strata: Sequence[tuple[Array, Callable[[Array, Array], Total]]]
    populations: tuple[tuple[float, Population], ...]
    knots: Array
    samples: str | None
    is_step = False

    def evaluate(self, times: Array) -> tuple[Array, InfluenceFunction]:
        shares = [_shares(population) for _, population in self.populations]
        weights = np.sum([sign * share for (sign, _), share in zip(self.populations, shares)], axis=0)

        sampled = [
            (population, sign * share)
            for (sign, population), share in zip(self.populations, shares)
            if isinstance(population, CountingProcess)
        ]

        # Sampling the rows adds sign · shareᵢ · (Fᵢ(t) − mean F(t)) for row i. Each stratum adds the first term to
        # the influence through the fitted model, and notes its part in the estimate and in the means.
        steps: list[tuple[Array, Array]] = []

        def influences() -> Iterator[InfluenceFunction]:
            for rows, total_of in self.strata:
                estimate, influence, (left, right) = total_of(weights[rows], times)
                own_times = influence.times
                if own_times is None or not len(own_times):
                    continue
                columns = [estimate]
                for population, signed in sampled:
                    pulls = scale_rows(signed[rows], left)
                    by_row: Any = pulls if len(rows) == len(weights) else Scattered(len(weights), rows, pulls)
                    sampling = population.influence(by_row).chain(right, own_times)
                    influence = population.among_units(influence).add(sampling, samples=self.samples)
                    columns.append(right @ pulls.sum(axis=0))
                steps.append((np.searchsorted(times, own_times), np.column_stack(columns)))
                yield influence

        # Sum over the strata, and add the second term.
        influence = sum_of_strata(influences(), times)
        estimate, *means = np.ascontiguousarray(sum_of_steps(steps, len(times), 1 + len(sampled)).T)
        for (population, signed), mean in zip(sampled, means):
            influence = influence.add(population.influence(-np.abs(signed)).chain(mean[:, None], times))
        return estimate, influence


def require_one_row_each(cohort: Cohort) -> None:
    """Refuse a fit to start–stop rows."""
    if cohort.options.id_col is not None and not np.isclose(cohort.counts.sum(), cohort.weights.sum(), rtol=1e-12):
        raise ValueError(
            f"The model was fitted to start–stop rows, several to a subject of column {cohort.options.id_col!r}. A "
            "subject's covariates are then unknown after it fails or is censored, so there is no incidence to average. "
            "Fit to one row a subject, with the covariates at entry."
        )


def with_values(frame: pd.DataFrame, at: Mapping[Any, Any] | None, columns: list[Any]) -> pd.DataFrame:
    """The model's `columns` of a frame, with those in `at` set to one value for every row."""
    if not isinstance(at, Mapping | pd.Series | None):
        raise TypeError(f"at must be a dict from columns to values, such as {{'arm': 1}}, not {at!r}.")
    frame = frame[[name for name in frame.columns if name in columns]].copy()
    if at is None:
        return frame
    for name, value in at.items():
        require_column(name, columns)
        if pd.api.types.is_list_like(value):
            raise ValueError(f"at must give one value of {name!r}, for every row. Make a curve for each value.")
        frame[name] = value
    return frame


def other_population(frame: pd.DataFrame, cohort: Cohort, columns: list[Any], sampled: bool) -> Population:
    """Rows that the fit has not seen, with its columns of weights and clusters if the frame has them."""
    options = cohort.options
    weights_col = options.weights_col if options.weights_col in frame.columns else None
    cluster_col = options.cluster_col if options.cluster_col in frame.columns else None
    weights = np.ones(len(frame)) if weights_col is None else non_negative(frame[weights_col])
    if not weights.any():
        raise ValueError(f"Column {weights_col!r} is zero in every row, which leaves nobody to average over.")
    if not sampled:
        return weights

    # Curves over the same rows share their sampling error, so the rows are known by their contents.
    contents = frame[[name for name in dict.fromkeys([*columns, weights_col, cluster_col]) if name in frame.columns]]
    hashes = pd.util.hash_pandas_object(contents, index=not len(contents.columns)).to_numpy()
    return CountingProcess(
        np.arange(len(frame)),
        np.zeros(len(frame)),
        weights=weights,
        frequencies=cohort.weight_type == "frequency" and not (weights % 1).any(),
        clusters=None if cluster_col is None else identifiers(frame[cluster_col]),
        name=hashlib.sha256(hashes.tobytes()).hexdigest(),
    )


def _shares(population: Population) -> Array:
    """Each row's part of the population's total weight."""
    weights = population.weights if isinstance(population, CountingProcess) else population
    return weights / weights.sum()
