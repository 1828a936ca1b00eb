"""One regression, or several side by side, as a journal prints them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cpkit.display import style
from cpkit.display.forest import merged
from cpkit.display.numbers import capitalised, count_text, interval_text, p_text
from cpkit.display.text_table import TextTable, ordered_index
from cpkit.exceptions import checked_options
from cpkit.fitting.coefficient_tables import CoefficientTables
from cpkit.fitting.regression_results import RegressionResults
from cpkit.fitting.table_rows import Labels, TableRow, table_rows
from cpkit.inference.results import confidence_level

Rows = dict[tuple[Any, ...], dict[str, str]]


@checked_options
def regression_table(fits: Any, *, cause: Any = None, labels: Mapping[Any, str] | None = None) -> TextTable:
    """The ratios of one regression, or of several side by side, with reference levels, counts and p-values.

    A spline or a polynomial is one row, with the p-value of all its coefficients: draw it with `plot_effect`.
    A variable that is part of an interaction is named with the values of the others at which its ratio holds.
    A model of differences shows those in place of ratios. An intercept is left out.

    Parameters
    ----------
    fits : fitted regression, or dict of them by name
        Results of `pool` will do too; their counts are means over the data sets.
    cause : label or list, optional
        By default, every cause that was modelled.
    labels : dict, optional
        Names to print for columns, terms and causes, as in ``{"age": "Age, per year"}``. A pair renames a level,
        as in ``{("smoker", 1): "Yes"}``.

    Returns
    -------
    TextTable
        A DataFrame of text with ``to_latex``, ``to_excel`` and ``to_html``, indexed by (variable, level), under the
        cause if there are several. ``N`` counts subjects, ``Events`` the failures recorded as that cause, and
        ``Unknown`` those whose cause is not fully known, up to any horizon. Counts carry any weights, and a subject
        with several rows is counted in the last. Fits with the same counts share those columns.

    Examples
    --------
    >>> import cpkit
    >>> model = cpkit.MissingCauseCoxFitter().fit(cpkit.datasets.load_flchain(), formula="age + sex")
    >>> cpkit.regression_table(model, cause=1, labels={"age": "Age, per year", "sex": "Sex"})
                            N Events Unknown Hazard ratio (95% CI)       p
    variable      level
    Age, per year        7874    745      38   1.14 (1.13 to 1.15)  <0.001
    Sex           F      4350    401      25             Reference
                  M      3524    344      13   1.60 (1.38 to 1.84)  <0.001
    """
    named, names = dict(fits) if isinstance(fits, Mapping) else {None: fits}, Labels(labels)
    if not named or not all(isinstance(fit, CoefficientTables) for fit in named.values()):
        raise TypeError(
            "fits must be a fitted regression, or a dict of them such as {'Crude': crude, 'Adjusted': adjusted}, "
            f"not {fits!r}. For groups, see GroupIncidenceFitter.table."
        )
    counts, effects = zip(*(_rows(fit, cause, names) for fit in named.values()))
    if not (keys := merged(effects)):
        raise ValueError("The model has no covariates to show.")
    shared = {key: cells for own in counts for key, cells in own.items() if cells}
    parts = [(name, rows) for name, *both in zip(named, counts, effects) for rows in both]
    if all(cells in ({}, shared.get(key)) for own in counts for key, cells in own.items()):
        parts = [("", shared), *zip(named, effects)]
    columns = {
        (str(name), heading): [rows.get(key, {}).get(heading, "") for key in keys]
        for name, rows in parts
        for heading in dict.fromkeys(heading for cells in rows.values() for heading in cells)
    }
    rows = [(names(label, style.cause_name(label)), variable, level) for label, variable, level, _ in keys]
    headings = ordered_index(list(columns)) if isinstance(fits, Mapping) else [heading for _, heading in columns]
    table = TextTable(list(zip(*columns.values())), ordered_index(rows, ["cause", "variable", "level"]), headings)
    return table if len({key[0] for key in keys}) > 1 else table.droplevel("cause")


def _rows(fit: CoefficientTables, cause: Any, labels: Labels) -> tuple[Rows, Rows]:
    """The cells of the counts, and those of the effects, by (cause, variable, level, repetition)."""
    results, is_ratio = fit._results, fit.ratio_name is not None
    heading = f"{capitalised(fit.ratio_name or fit.coefficient_name)} ({confidence_level(fit.alpha)} CI)"
    limits = fit.summary.iloc[:, [1, 5, 6] if is_ratio else [0, 3, 4]].to_numpy()
    counts: Rows = {}
    effects: Rows = {}
    for index in results.chosen_causes(cause):
        for line in table_rows(results, index, labels):
            key = results.cohort.causes[index], line.variable, line.level, 0
            while key in effects:  # two terms were given one label
                key = *key[:3], key[3] + 1
            counts[key], effects[key] = _counts(results, index, line), {heading: "Reference", "p": ""}
            if line.places:
                estimate, lower, upper = limits[line.places[0]]
                text = "" if line.is_curve else interval_text(estimate, lower, upper, is_ratio)
                p = results.coefficients.test_of(line.places)[1]
                effects[key] = {heading: text, "p": "" if text and pd.isna(p) else p_text(p)}
    return counts, effects


def _counts(results: RegressionResults[Any], cause: int, line: TableRow) -> dict[str, str]:
    if line.counts is None:
        return {}
    unknown, are_dropped = line.counts[1], results.cohort.first_stage.method == "complete-case"
    horizon = results.covariates.designs[cause].horizon
    by = "" if horizon is None else f" by {horizon:g}"
    counts = {"N": line.counts.sum() - unknown * are_dropped, f"Events{by}": line.counts[2 + cause]}
    counts |= {f"Unknown{by}": unknown} if results.cohort.counts[1] and not are_dropped else {}
    return {name: count_text(count) for name, count in counts.items()}
