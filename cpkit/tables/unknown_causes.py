"""Whose causes are unknown, and what they are expected to have been."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.display.labels import Labels
from cpkit.display.numbers import capitalised, count_text
from cpkit.display.report import Report
from cpkit.display.text_table import TextTable, ordered_index
from cpkit.exceptions import checked_options, collected_warnings, listing, warn
from cpkit.fitting.reading import read_data
from cpkit.inputs.covariates import require_causes
from cpkit.inputs.encoding import Formula
from cpkit.inputs.frames import as_names
from cpkit.inputs.options import Options, documenting_options
from cpkit.inputs.sample import Sample
from cpkit.inputs.values import factorise, read_times
from cpkit.inputs.variables import Variable
from cpkit.missing.first_stage import Method
from cpkit.numerics.arrays import Array, last_index
from cpkit.tables.failure_counts import Failures, Row

_MOST_LEVELS = 30  # of a column that nobody asked for


@dataclass(frozen=True)
class UnknownCauses(Stored, tag="unknown causes"):
    """Failures of known and unknown cause, compared.

    Attributes
    ----------
    table : TextTable
        All of it as text, with ``to_latex``, ``to_excel`` and ``to_html``.
    summary : DataFrame
        By (variable, level): the counts or means among failures whose cause is known, partly known or unknown, and
        among all. Then the ``percent unknown`` and the standardised ``difference`` of the unknown from the known,
        in both of which the partly known count as unknown. Periods of follow-up come last.
    counts : DataFrame
        By cause: the failures ``recorded`` as that cause, and those ``expected`` once the rest are shared out.
    facts : dict
        How the data were read, and the terms of the cause model.
    """

    table: TextTable
    summary: pd.DataFrame
    counts: pd.DataFrame
    facts: Mapping[str, Any]

    def __repr__(self) -> str:
        return self._report.text()

    def _repr_html_(self) -> str:
        return self._report.html()

    @property
    def _report(self) -> Report:
        return Report("<cpkit: failures of known and unknown cause>", self.facts, self.table)


@checked_options
@documenting_options
def describe_unknown_causes(
    df: Any,
    duration_col: Hashable = None,
    event_col: Hashable = None,
    *,
    formula: Formula | Mapping[Any, Formula] | None = None,
    times: ArrayLike | None = None,
    labels: Mapping[Any, str] | None = None,
    cause_col: Hashable = None,
    censored: Any = None,
    unknown: Any = None,
    candidates: Mapping[Any, Any] | None = None,
    misclassification: pd.DataFrame | None = None,
    auxiliary: Any = None,
    cause_formula: Formula | None = None,
    cause_model: Any = "auto",
    eligible_col: Hashable = None,
    cause_offset: Mapping[Any, float] | None = None,
    entry_col: Hashable = None,
    id_col: Hashable = None,
    strata: Any = None,
    weights_col: Hashable = None,
    weight_type: str | None = None,
    cluster_col: Hashable = None,
) -> UnknownCauses:
    """Compare the failures of known and unknown cause, by covariate and over time, and share out the unknown.

    A variable that differs between them, and bears on the cause, belongs in the model's formula or among its
    auxiliaries. No table can show that causes are missing at random: see `sensitivity_analysis`.

    Parameters
    ----------
    formula : str or list, optional
        Its columns are compared, and its terms join the cause model, so that the expected counts are those of a
        regression with this formula. By default every column without another role is compared, missing values
        and all, and the cause model has only time, strata and auxiliaries.
    times : array_like, optional
        Where to cut follow-up into periods; by default, at the quartiles of the failures.
    labels : dict, optional
        Names to print for columns, causes and (column, level) pairs.
    eligible_col : column, optional
        Only the failures that it marks are compared.
    weights_col : column, optional
        Each row's weight, which the counts and means carry.
    strata : column or list, optional
        They are compared, and join the cause model.

    Returns
    -------
    UnknownCauses
        With a `table` for a paper, and its numbers in `summary` and `counts`.

    Examples
    --------
    >>> import cpkit
    >>> found = cpkit.describe_unknown_causes(cpkit.datasets.load_flchain(), formula="age + sex")
    >>> found.counts.round(1)
           recorded  expected
    cause
    1         745.0     758.5
    2         567.0     574.2
    3         819.0     836.3
    """
    data = read_data(df, Options.among(locals()), Method())
    names = Labels(labels)
    sample = data.sample
    cohort = data.cohort
    require_causes(sample)
    everyone = Failures(sample, sample.failed)
    compared = Failures(sample, sample.eligible)

    # Choose the columns to compare. Time is left out here, since it is compared by periods.
    covariates = data.learnt_covariates
    columns = sample.options.free_columns(sample.frame) if covariates is None else list(covariates.typical())
    asked = [*as_names(strata), *as_names(auxiliary), *cohort.first_stage.columns]
    time_col = sample.options.duration_col
    columns = [name for name in dict.fromkeys([*columns, *asked]) if name in sample.frame and name != time_col]

    rows = [everyone.total("Failures")]
    if eligible_col is not None:
        rows.append(compared.total("Eligible failures"))
    rows += _by_column(sample, compared, columns, asked if formula is None else columns, names)
    rows += _by_period(sample, compared, times, names(time_col, cohort.time_label))

    # The table of text has those rows, and then each cause's failures.
    shares = cohort.first_stage.process.shares
    cause_names = [names.cause(cause) for cause in cohort.causes]
    by_cause = {}
    if misclassification is not None:
        for index, name in enumerate(cause_names):
            by_cause["Recorded as", name] = everyone.sums(sample.codes == index)
    for index, name in enumerate(cause_names):
        by_cause["Expected failures", name] = everyone.sums(shares[:, index])
    cells = {row.key: row.cells for row in rows}
    cells |= {key: [*map(count_text, sums), "", ""] for key, sums in by_cause.items()}
    headings = [*map(capitalised, everyone.kinds), "% unknown", "Std. diff."]
    table = TextTable(list(cells.values()), ordered_index(list(cells), ["variable", "level"]), headings)

    summary = pd.DataFrame(
        [row.numbers for row in rows],
        index=ordered_index([row.key for row in rows], ["variable", "level"]),
        columns=[*everyone.kinds, "percent unknown", "difference"],
    )
    counts = pd.DataFrame(
        {"recorded": cohort.counts[2:], "expected": sample.weights @ shares},
        index=pd.Index(cohort.causes, name="cause", tupleize_cols=False),
    )
    header = {key: value for key, value in cohort.header.items() if key != "method" and not key.startswith("failures")}
    return UnknownCauses(table, summary, counts, header)


def _by_column(
    sample: Sample, compared: Failures, columns: list[Hashable], asked: list[Hashable], labels: Labels
) -> Iterator[Row]:
    """The rows that compare each column. One that cannot be summarised is left out, unless it was `asked` for."""
    skipped = []
    for name in columns:
        values = sample.frame[name][compared.rows]
        present = values.notna().to_numpy()
        try:
            with collected_warnings():  # they are about coefficients
                variable, encoded = Variable.learn(values[present])
        except ValueError:
            if name in asked:
                raise
            variable = None
        if variable is None or (name not in asked and len(variable.levels or ()) > _MOST_LEVELS):
            skipped.append(name)
            continue

        # Numbers get a mean, unless they take only one or two values. Levels get a count each.
        levels = variable.levels
        if levels is None and len(np.unique(encoded)) <= 2:
            encoded, levels = factorise(pd.Series(encoded))
        if levels is None:
            yield compared.mean(labels(name), encoded, present)
        else:
            yield from compared.levels(labels(name), [labels.level(name, level) for level in levels], encoded, present)

        # The missing values have the code 0, which is the only level that is named and so the only row.
        if not present.all():
            yield from compared.levels(labels(name), ["(missing)"], present.astype(int))
    if skipped:
        warn(f"Column {listing(skipped)} is neither numbers nor a few levels, and is left out. Choose with formula=.")


def _by_period(sample: Sample, compared: Failures, times: ArrayLike | None, name: str) -> Iterator[Row]:
    """The rows that count the failures in each period of follow-up."""
    durations = sample.durations[compared.rows]
    if not len(durations):
        return
    cuts: Array = _quartiles(durations, compared.weights) if times is None else read_times(times)
    cuts = np.unique(cuts[cuts < durations.max()])
    ends = [f"{cut:g}" for cut in cuts]
    periods = [f"over {start} to {end}" if start else f"up to {end}" for start, end in zip(["", *ends], ends)]
    periods.append(f"over {ends[-1]}" if ends else "any")
    codes = last_index(cuts, durations, strict=True) + 1
    yield from compared.levels(name, periods, codes)


def _quartiles(values: Array, weights: Array) -> Array:
    """The three weighted quartiles, rounded to three significant figures."""
    order = np.argsort(values)
    running = weights[order].cumsum()
    places = np.searchsorted(running, [share * running[-1] for share in (0.25, 0.5, 0.75)])
    return np.array([float(f"{quartile:.3g}") for quartile in values[order[places]]])
