"""The figures of a regression's effects."""

from collections.abc import Hashable, Mapping
from typing import Any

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
from cpkit.inputs.frames import read_profiles
from cpkit.inputs.values import finite_numbers

N_POINTS = 100  # along the curve of an effect


def forest_entries(
    results: RegressionResults[Any],
    causes: list[int],
    chosen: list[int] | None,
    labels: Labels,
    alpha: float,
    as_ratios: bool,
) -> dict[Key, Entry]:
    """What the forest plot shows for each row of the regression's table."""
    limits = results.coefficients.table(alpha)[interval_columns(alpha, as_ratios)].to_numpy()
    entries: dict[Key, Entry] = {}
    for cause in causes:
        label = results.cohort.causes[cause]
        for row in table_rows(results, cause, labels, chosen):
            level = "" if row.is_flag or row.is_curve else row.level
            key: Key = (labels.cause(label), row.variable, level)
            while any(key == other[:3] for other in entries):  # two terms were given one label
                key = key[0], f"{key[1]}\N{ZERO WIDTH SPACE}", key[2]
            key += (row.against,)

            if row.places and not results.coefficients.has_intervals:
                estimate = limits[row.places[0], 0]
                point = Entry(estimate_text(estimate, as_ratios), (estimate, estimate, estimate))
                entries[key] = Entry(row.level) if row.is_curve else point
            elif row.is_curve:
                p_value = results.coefficients.test_of(row.places)[1]
                entries[key] = Entry(f"{row.level}, {p_phrase(p_value)}")
            elif row.places:
                estimate, lower, upper = limits[row.places[0]]
                text = interval_text(estimate, lower, upper, as_ratios)
                entries[key] = Entry(text, None if np.isnan(lower) else (estimate, lower, upper))
            elif not row.is_flag:
                entries[key] = Entry("reference", is_reference=True)
            if key in entries:
                entries[key] = entries[key]._replace(counts=row_counts(results, cause, row))
    return entries


def effect_curves(
    results: RegressionResults[Any], covariate: Hashable, reference: Any, values: ArrayLike | None, at: Any, time: Any
) -> list[Contrasts]:
    """For each row of `at`, the contrasts along a covariate."""
    typical = results.covariates.typical()
    require_column(covariate, typical)
    spans = {name: span for design in results.covariates.designs.values() for name, span in design.spans.items()}
    if covariate not in spans:
        raise ValueError(f"{covariate!r} is a category or a stratum, and has no curve. Use plot or contrast.")
    if values is None and np.isnan(spans[covariate]).any():
        raise ValueError(f"This fit did not keep the range of {covariate!r}. Give the values to draw, as values=.")
    reference = typical[covariate] if reference is None else reference
    if np.ndim(reference) or isinstance(reference, Mapping):
        raise TypeError(f"reference must be one value of {covariate!r}, not {reference!r}. Other columns go in at=.")

    # The grid includes the reference, so that the curve passes through no effect.
    grid = np.linspace(*spans[covariate], N_POINTS) if values is None else values
    grid = np.unique(finite_numbers(pd.Series([reference, *np.ravel(grid)], name=covariate)))
    if len(grid) <= 3:  # only the ends of the range were given
        grid = np.union1d(grid, np.linspace(grid[0], grid[-1], N_POINTS))

    held_fixed = pd.DataFrame(index=[0]) if at is None else read_profiles(at)
    for name in held_fixed:
        require_column(name, [other for other in typical if other != covariate])
    profiles = pd.DataFrame({covariate: grid}, grid)
    rows = held_fixed.to_dict("records") or [{}]
    return [Contrasts.read(results, profiles, {**row, covariate: reference}, time) for row in rows]


def draw_effects(
    ax: Axes,
    curves: list[Contrasts],
    covariate: Hashable,
    causes: list[int],
    labels: Labels,
    alpha: float,
    quantity: str,
    as_ratios: bool,
    styling: Mapping[str, Any],
) -> None:
    """Draw a line with its pointwise limits, for each cause and each of the `curves`."""
    results = curves[0].results
    has_intervals = results.coefficients.has_intervals
    n_drawn = style.lines_drawn(ax)
    earlier_range = ax.dataLim.intervaly.copy()
    pairs = [(cause, curve) for cause in causes for curve in curves]
    with each_warning_once():
        tables = [curve.table(cause, alpha, as_ratios) for cause, curve in pairs]

    # A line's label names its cause, and the values of whatever modifies the effect.
    for number, ((cause, curve), table) in enumerate(zip(pairs, tables), n_drawn):
        line = style.line_style(number, number, styling)
        label = results.cohort.causes[cause]
        modifiers = curve.modifiers([cause])
        if curve.time is not None:
            modifiers[results.cohort.time_label] = curve.time
        parts = line.get("label"), labels.cause(label), labels.profile(modifiers)
        bounds = table if has_intervals else None
        draw_curve(ax, table["estimate"], bounds, False, line | {"label": ", ".join(str(p) for p in parts if p)})

    thin_shading(ax)
    mark_no_effect(ax, float(as_ratios))
    if as_ratios:  # the limits at the sparse ends of a spline must not flatten it
        ends = [table[["lower", "upper"]].stack().quantile([0.05, 0.95]) for table in tables]
        scale_as_ratios(ax, np.concatenate([*(table["estimate"] for table in tables), *ends]), earlier_range)
    against = f"{quantity} against {float(curves[0].references[covariate].iloc[0]):g}"
    annotate(
        ax,
        labels(covariate),
        style.name_of_axis(ax, capitalised(against)),
        f"{confidence_level(alpha)} pointwise intervals" if has_intervals else None,
    )
