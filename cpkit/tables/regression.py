"""One regression, or several side by side, as a journal prints them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from cpkit.display.forest import merged, told_apart
from cpkit.display.labels import Labels
from cpkit.display.numbers import capitalised, estimate_text, interval_text, p_text
from cpkit.display.text_table import TextTable, ordered_index
from cpkit.exceptions import checked_options
from cpkit.fitting.coefficient_tables import CoefficientTables
from cpkit.fitting.table_rows import row_counts, table_rows
from cpkit.inference.results import confidence_level, interval_columns
from cpkit.tables.one_by_one import UnivariableResult

# The text of some cells: by (cause, variable, level, repetition), and then by the column's heading. Until the fits'
# rows are `told_apart`, a key ends in the variable's references.
_Cells = dict[tuple[Any, ...], dict[str, str]]


@checked_options
def regression_table(fits: Any, *, cause: Any = None, labels: Mapping[Any, str] | None = None) -> TextTable:
    """The ratios of one regression, or of several side by side, with reference levels, counts and p-values.

    A spline or a polynomial is one row, with the p-value of all its coefficients: draw it with `plot_effect`.
    A variable that is part of an interaction is named with the values of the others at which its ratio holds.
    A model of differences shows those in place of ratios. An intercept is left out. A penalised fit has no
    intervals or p-values. Fits that have different reference levels get separate rows.

    Parameters
    ----------
    fits : fitted regression, or dict of them by name
        Results of `univariable` and `pool` will do too. The counts of a pool are means over the data sets.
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
    named = dict(fits) if isinstance(fits, Mapping) else {None: fits}
    names = Labels(labels)
    if not named or not all(isinstance(fit, CoefficientTables | UnivariableResult) for fit in named.values()):
        raise TypeError(
            "fits must be a fitted regression, or a dict of them such as {'Crude': crude, 'Adjusted': adjusted}, "
            f"not {fits!r}. For groups, see GroupIncidenceFitter.table."
        )

    counts, effects = map(told_apart, zip(*(_cells(fit, cause, names) for fit in named.values())))
    keys = merged(effects)
    if not keys:
        raise ValueError("The model has no covariates to show.")

    # A column for each heading of each block, which is blank in the rows that its fit lacks.
    columns = {}
    for name, block in _blocks(list(named), counts, effects):
        for heading in dict.fromkeys(heading for cells in block.values() for heading in cells):
            columns[str(name), heading] = [block.get(key, {}).get(heading, "") for key in keys]

    rows = [(names.cause(label), variable, level) for label, variable, level, _ in keys]
    headings = ordered_index(list(columns)) if isinstance(fits, Mapping) else [heading for _, heading in columns]
    table = TextTable(list(zip(*columns.values())), ordered_index(rows, ["cause", "variable", "level"]), headings)
    has_several_causes = len({key[0] for key in keys}) > 1
    return table if has_several_causes else table.droplevel("cause")


def _blocks(names: list[Any], counts: Sequence[_Cells], effects: Sequence[_Cells]) -> list[tuple[Any, _Cells]]:
    """The named blocks of columns, from left to right. If the fits agree on the counts, those come once and first."""
    all_counts = [(key, cells) for of_fit in counts for key, cells in of_fit.items() if cells]
    shared = dict(all_counts)
    if all(cells == shared[key] for key, cells in all_counts):
        return [("", shared), *zip(names, effects)]

    blocks = []
    for name, fit_counts, fit_effects in zip(names, counts, effects):
        blocks += [(name, fit_counts), (name, fit_effects)]
    return blocks


def _cells(fit: CoefficientTables | UnivariableResult, cause: Any, labels: Labels) -> tuple[_Cells, _Cells]:
    """The cells of one column's counts, and the cells of its effects."""
    counts: _Cells = {}
    effects: _Cells = {}
    repetitions: Counter[tuple[Any, ...]] = Counter()
    for part in fit.parts if isinstance(fit, UnivariableResult) else [fit]:
        for (*name, against), own_counts, own_effects in _rows(part, cause, labels):
            key = *name, repetitions[*name], against
            repetitions[*name] += 1  # two terms may have been given one label
            counts[key] = own_counts
            effects[key] = own_effects
    return counts, effects


def _rows(fit: CoefficientTables, cause: Any, labels: Labels) -> Iterator[tuple[Any, dict[str, str], dict[str, str]]]:
    """For each row of one fit: its (cause, variable, level, references), its counts and its effects."""
    results = fit._results
    is_ratio = fit.ratio_name is not None
    has_intervals = results.coefficients.has_intervals
    note = f"{confidence_level(fit.alpha)} CI" if has_intervals else "penalised, no CI: see validate and bootstrap"
    heading = f"{capitalised(fit.ratio_name or fit.coefficient_name)} ({note})"
    intervals = fit.summary[interval_columns(fit.alpha, is_ratio)].to_numpy()

    for index in results.chosen_causes(cause):
        for row in table_rows(results, index, labels):
            if not has_intervals:
                text = estimate_text(intervals[row.places[0], 0], is_ratio) if row.places else "Reference"
                effects = {heading: "" if row.is_curve else text}
            elif row.places:
                estimate, lower, upper = intervals[row.places[0]]
                text = "" if row.is_curve else interval_text(estimate, lower, upper, is_ratio)
                p = results.coefficients.test_of(row.places)[1]
                effects = {heading: text, "p": "" if text and pd.isna(p) else p_text(p)}
            else:
                effects = {heading: "Reference", "p": ""}
            name = results.cohort.causes[index], row.variable, row.level, row.against
            yield name, row_counts(results, index, row), effects
