"""The effects in subgroups, as a table of text and as a forest plot."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes

from cpkit._storage import Stored
from cpkit.display import style
from cpkit.display.forest import Entry, Key, Model, add_model
from cpkit.display.labels import Labels
from cpkit.display.numbers import capitalised, count_text, interval_text, p_text
from cpkit.display.report import Report
from cpkit.display.text_table import TextTable, ordered_index
from cpkit.inference.results import confidence_level

OVERALL = "Overall"
P_FOR_INTERACTION = "p for interaction"


class _Row(NamedTuple):
    """One subgroup as it is shown. It has an entry for each comparison, and the first of a variable has its `p`."""

    variable: str
    level: str
    counts: dict[str, str]
    entries: dict[str, Entry]
    p: str


@dataclass(frozen=True)
class SubgroupResult(Stored, tag="subgroup result"):
    """An exposure's effect on one cause, overall and in each subgroup.

    Attributes
    ----------
    summary : DataFrame
        By (variable, level, exposure): the counts, as in `regression_table`; the ``estimate`` with its ``se``,
        ``lower``, ``upper`` and ``p``, as in a fit's `contrast`; and the variable's ``p for interaction``. The
        exposure's reference level has no estimate. An exposure that is a number has the one level "per unit".
    """

    summary: pd.DataFrame
    exposure: Hashable
    cause: Any
    alpha: float
    ratio_name: str | None
    coefficient_name: str
    labels: Mapping[Any, str] | None

    @property
    def table(self) -> TextTable:
        """The counts, effects and p-values as text, by (variable, level), with ``to_latex`` and ``to_excel``."""
        rows = list(self._rows(Labels(self.labels)))
        quantity = f"{self._quantity} ({confidence_level(self.alpha)} CI)"
        cells = []
        for row in rows:
            effects = {f"{name}: {quantity}": entry.text for name, entry in row.entries.items()}
            if len(effects) == 1:
                effects = {capitalised(quantity): next(iter(effects.values()))}
            cells.append(row.counts | effects | {P_FOR_INTERACTION: row.p})
        return TextTable(cells, ordered_index([(row.variable, row.level) for row in rows], ["variable", "level"]))

    def plot(
        self,
        ax: Axes | None = None,
        *,
        labels: Mapping[Any, str] | None = None,
        counts: bool | None = None,
        **errorbar_kwargs: Any,
    ) -> Axes:
        """Draw the `table` as a forest plot. Ratios are on a log axis.

        Parameters
        ----------
        ax : Axes, optional
        labels : dict, optional
            Names to print, as in `regression_table`. By default, those of the table.
        counts : bool, optional
            Whether to show the counts. By default they are shown unless the figure is too narrow.
        **errorbar_kwargs
            Styling, a ``label`` for the legend, or ``figsize``.
        """
        names = Labels(self.labels if labels is None else labels)
        rows = list(self._rows(names))
        figsize = errorbar_kwargs.pop("figsize", None)
        ax = style.axes(ax, figsize)
        level = confidence_level(self.alpha)

        # Each comparison is drawn as a model. The first also has the p-values, in the rows that name the variables.
        comparisons = list(rows[0].entries)
        heading = f"{names.cause(self.cause)}: {comparisons[0] if len(comparisons) == 1 else names(self.exposure)}"
        for comparison in comparisons:
            entries: dict[Key, Entry] = {}
            for row in rows:
                if row.p and comparison == comparisons[0]:
                    entries[heading, row.variable, "", ""] = Entry("", notes={P_FOR_INTERACTION: row.p})
                entries[heading, row.variable, row.level, ""] = row.entries[comparison]._replace(counts=row.counts)
            name = str(errorbar_kwargs.get("label") or comparison)
            model = Model(entries, name, self._quantity, level, bool(self.ratio_name), errorbar_kwargs, counts)
            add_model(ax, model, keep_size=figsize is not None)
        return ax

    def __repr__(self) -> str:
        return f"{self._title}\n{self.table!r}"

    def _repr_html_(self) -> str:
        return Report(self._title, {}, self.table).html()

    @property
    def _title(self) -> str:
        names = Labels(self.labels)
        comparisons = " and ".join(next(self._rows(names)).entries)
        return f"<cpkit: {comparisons}, in subgroups, for {names.cause(self.cause)}>"

    @property
    def _quantity(self) -> str:
        return self.ratio_name or self.coefficient_name

    def _rows(self, labels: Labels) -> Iterator[_Row]:
        """The summary as text, with one row for each subgroup."""
        keys = list(self.summary.index)
        arms = [labels.group(self.exposure, arm) for arm in dict.fromkeys(arm for _, _, arm in keys)]
        comparisons = [f"{arm} vs {arms[0]}" for arm in arms[1:]] or [f"{labels(self.exposure)}, per unit"]
        size, events, *unknown = self.summary.columns[: self.summary.columns.get_loc("estimate")]

        for start in range(0, len(keys), len(arms)):
            variable, level, _ = keys[start]
            own = self.summary.iloc[start : start + len(arms)]
            headings = [f"{arm}: {events.lower()}/{size}" for arm in arms] if len(arms) > 1 else [f"{events}/{size}"]
            cells = [f"{count_text(part)}/{count_text(whole)}" for part, whole in zip(own[events], own[size])]
            counts = dict(zip(headings, cells)) | {name: count_text(own[name].sum()) for name in unknown}

            entries = {}
            effects = own[["estimate", "lower", "upper"]].to_numpy()[-len(comparisons) :]
            for name, (estimate, lower, upper) in zip(comparisons, effects):
                text = interval_text(estimate, lower, upper, bool(self.ratio_name))
                entries[name] = Entry(text, None if pd.isna(lower) else (estimate, lower, upper))

            is_first = start > 0 and variable != keys[start - 1][0]
            p = p_text(own[P_FOR_INTERACTION].iloc[0]) if is_first else ""
            yield _Row(labels(variable), labels.level(variable, level), counts, entries, p)
