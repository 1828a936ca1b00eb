"""The figures of a regression's effects."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit.display import style
from cpkit.display.curves import annotate, draw_curve, mark_no_effect, scale_as_ratios, thin_shading
from cpkit.display.forest import Entry, Key
from cpkit.display.labels import Labels
from cpkit.display.numbers import capitalised, estimate_text, interval_text, p_phrase
from cpkit.exceptions import each_warning_once
from cpkit.fitting.contrasts import Contrasts, require_column
from cpkit.fitting.regression_results import RegressionResults
from cpkit.fitting.table_rows import row_counts, table_rows
from cpkit.inference.results import confidence_level, interval_columns
from cpkit.inputs.frames import as_names, read_profiles
from cpkit.inputs.structure import reference_of
from cpkit.inputs.values import finite_numbers, plain_label, read_times
from cpkit.numerics.arrays import Array

N_POINTS = 100  # along the curve of an effect


def forest_entries(
    results: RegressionResults[Any],
    causes: list[int],
    chosen: list[int] | None,
    labels: Labels,
    alpha: float,
    as_ratios: bool,
) -> Iterator[tuple[Key, Entry]]:
    """What the forest plot shows for each row of the regression's table, with the row's key."""
    coefficients = results.coefficients
    limits = coefficients.table(alpha)[interval_columns(alpha, as_ratios)].to_numpy()
    for cause in causes:
        for row in table_rows(results, cause, labels, chosen):
            if row.is_flag and not row.places:  # a column of 0 and 1 shows only its 1
                continue
            if not row.places:
                entry = Entry("reference", is_reference=True)
            elif row.is_curve and coefficients.has_intervals:
                entry = Entry(f"{row.level}, {p_phrase(coefficients.test_of(row.places)[1])}")
            elif row.is_curve:
                entry = Entry(row.level)
            elif coefficients.has_intervals:
                estimate, lower, upper = limits[row.places[0]]
                text = interval_text(estimate, lower, upper, as_ratios)
                entry = Entry(text, None if np.isnan(lower) else (estimate, lower, upper))
            else:
                estimate = limits[row.places[0], 0]
                entry = Entry(estimate_text(estimate, as_ratios), (estimate, estimate, estimate))

            level = "" if row.is_flag or row.is_curve else row.level
            key = labels.cause(results.cohort.causes[cause]), row.variable, level, row.against
            yield key, entry._replace(counts=row_counts(results, cause, row))


class EffectLine(NamedTuple):
    """One line of `plot_effect`: a cause's contrasts at some `positions` along the horizontal axis.

    `facts` holds what tells it from the other lines of its cause, by column, besides the modifiers of its effect.
    """

    cause: int
    contrasts: Contrasts
    positions: Array
    facts: dict[Hashable, Any]


def lines_along_covariate(
    results: RegressionResults[Any],
    causes: list[int],
    covariate: Hashable,
    reference: Any,
    values: ArrayLike | None,
    at: Any,
    time: Any,
) -> list[EffectLine]:
    """For each cause, each row of `at` and each `time`, the contrasts along a covariate."""
    rows = _held_fixed(results, covariate, reference, at)
    spans = {name: span for design in results.covariates.designs.values() for name, span in design.spans.items()}
    if covariate not in spans:
        raise ValueError(
            f"{covariate!r} is a category or a stratum, and has no curve. Use plot or contrast; or if its effect "
            "changes with time, say over='time'."
        )
    if values is None and np.isnan(spans[covariate]).any():
        raise ValueError(f"This fit did not keep the range of {covariate!r}. Give the values to draw, as values=.")
    reference = results.covariates.typical()[covariate] if reference is None else reference

    # The grid includes the reference, so that the curve passes through no effect.
    grid = np.linspace(*spans[covariate], N_POINTS) if values is None else values
    grid = np.unique(finite_numbers(pd.Series([reference, *np.ravel(grid)], name=covariate)))
    if len(grid) <= 3:  # only the ends of the range were given
        grid = np.union1d(grid, np.linspace(grid[0], grid[-1], N_POINTS))

    lines = []
    profiles = pd.DataFrame({covariate: grid})
    for cause, row, own_time in product(causes, rows, as_names(time) or [None]):
        contrasts = Contrasts.read(results, profiles, {**row, covariate: reference}, own_time)
        facts: dict[Hashable, Any] = {} if own_time is None else {results.cohort.time_label: contrasts.time}
        lines.append(EffectLine(cause, contrasts, grid, facts))
    return lines


def lines_over_time(
    results: RegressionResults[Any],
    causes: list[int],
    covariate: Hashable,
    reference: Any,
    values: Any,
    at: Any,
    time: Any,
) -> list[EffectLine]:
    """For each cause, each of the covariate's `values` and each row of `at`, the contrasts over time."""
    rows = _held_fixed(results, covariate, reference, at)
    changing = [cause for cause in causes if _changes_with_time(results, cause, covariate)]
    if not changing:
        raise ValueError(
            f"In this model the effect of {covariate!r} is the same at every time. A Cox or Fine–Gray model lets it "
            f"change, with time_interactions={{{covariate!r}: 't'}}."
        )

    # By default a category's levels are set against its reference, and a number goes up by 1 within its range.
    design = results.covariates.designs[changing[0]]
    levels = next(variable.levels for variable in design.encoder.variables if variable.name == covariate)
    if levels is None:
        least, greatest = design.spans[covariate]
        if reference is None:
            reference = max(min(round(design.typical[covariate]), np.floor(greatest) - 1), least)
        others = as_names(values) or [reference + 1]
    else:
        reference = _reference_level(results, changing[0], covariate, levels) if reference is None else reference
        others = as_names(values) or [level for level in levels if level != plain_label(reference)]

    lines = []
    for cause, value, row in product(causes, others, rows):
        last_times = results.covariates.designs[cause].last_times or {}
        end = min(last_times.get((covariate, plain_label(side)), np.inf) for side in (value, reference))
        times = _times_to_draw(results, cause, time, end)
        contrasts = Contrasts.read(results, {covariate: value}, {**row, covariate: reference}, times)
        lines.append(EffectLine(cause, contrasts, times, {covariate: value}))
    return lines


def draw_effects(
    ax: Axes,
    lines: list[EffectLine],
    across: str,
    against: str,
    labels: Labels,
    alpha: float,
    quantity: str,
    as_ratios: bool,
    styling: Mapping[str, Any],
) -> None:
    """Draw the lines with their pointwise limits. `across` names the horizontal axis, and `against` the reference."""
    results = lines[0].contrasts.results
    has_intervals = results.coefficients.has_intervals
    n_drawn = style.lines_drawn(ax)
    earlier_range = ax.dataLim.intervaly.copy()
    with each_warning_once():
        tables = [line.contrasts.table(line.cause, alpha, as_ratios).set_axis(line.positions) for line in lines]

    # A line's label names its cause, and the values of whatever modifies the effect.
    for number, ((cause, contrasts, _, facts), table) in enumerate(zip(lines, tables), n_drawn):
        look = style.line_style(number, number, styling)
        profile = labels.profile(contrasts.modifiers([cause]) | facts)
        parts = look.get("label"), labels.cause(results.cohort.causes[cause]), profile
        bounds = table if has_intervals else None
        draw_curve(ax, table["estimate"], bounds, False, look | {"label": ", ".join(str(p) for p in parts if p)})

    thin_shading(ax)
    mark_no_effect(ax, float(as_ratios))
    if as_ratios:  # the limits at the sparse ends of a spline must not flatten it
        ends = [table[["lower", "upper"]].stack().quantile([0.05, 0.95]) for table in tables]
        scale_as_ratios(ax, np.concatenate([*(table["estimate"] for table in tables), *ends]), earlier_range)
    annotate(
        ax,
        across,
        style.name_of_axis(ax, capitalised(f"{quantity} against {against}")),
        f"{confidence_level(alpha)} pointwise intervals" if has_intervals else None,
    )


def _held_fixed(results: RegressionResults[Any], covariate: Hashable, reference: Any, at: Any) -> list[dict[Any, Any]]:
    """Check the covariate and its reference, and give the values of other columns in each row of `at`."""
    typical = results.covariates.typical()
    require_column(covariate, typical)
    if np.ndim(reference) or isinstance(reference, Mapping):
        raise TypeError(f"reference must be one value of {covariate!r}, not {reference!r}. Other columns go in at=.")
    held_fixed = pd.DataFrame(index=[0]) if at is None else read_profiles(at)
    for name in held_fixed:
        require_column(name, [other for other in typical if other != covariate])
    return held_fixed.to_dict("records") or [{}]


def _changes_with_time(results: RegressionResults[Any], cause: int, covariate: Hashable) -> bool:
    """Whether some term of a covariate has an interaction with time, in one cause's model."""
    design = results.covariates.designs[cause]
    interacting = {name for names, _ in results.covariates.time_terms.interactions(design) for name in names}
    return any(str(covariate) in term.columns and interacting.intersection(term.names) for term in results.terms(cause))


def _reference_level(results: RegressionResults[Any], cause: int, covariate: Hashable, levels: list[Any]) -> Any:
    """A category's reference level in one cause's model, or its first level if it has some other coding."""
    terms = results.terms(cause)
    factors = [factor for term in terms if term.columns == [str(covariate)] for factor in term.factors]
    references = (reference_of(factor, terms) for factor in factors)
    return next((reference for reference in references if reference in levels), levels[0])


def _times_to_draw(results: RegressionResults[Any], cause: int, time: Any, end: float) -> Array:
    """The times that were given, or a grid between two. By default it spans a cause's failures, up to an `end`."""
    if time is None:
        process = results.cohort.first_stage.process
        failures = process.durations[process.weights * process.share(cause) > 0]
        return np.linspace(min(failures.min(), end), min(failures.max(), end), N_POINTS)
    times = np.unique(read_times(time, "time"))
    if len(times) < 2:
        raise ValueError(f"With over='time', time must be the times to draw, or the ends of their range, not {time!r}.")
    return np.linspace(times[0], times[1], N_POINTS) if len(times) == 2 else times
