"""The figure of the groups' incidences."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from matplotlib.axes import Axes

from cpkit.display import style
from cpkit.display.at_risk import LINE, Row, add_counts
from cpkit.display.curves import thin_shading
from cpkit.display.layout import finish_layout
from cpkit.display.stacked import share_legend
from cpkit.fitting.incidence_plots import PlotOptions
from cpkit.inference.reporting import label_axes
from cpkit.inference.results import HypothesisTest
from cpkit.models.groups.equality import describe
from cpkit.models.groups.results import GroupResults

LETTER = 4.8  # the mean width of one in the table, in points


@dataclass(frozen=True)
class GroupPlot:
    """The options of a plot, and its two kinds of panel.

    Attributes
    ----------
    rows : list of str
        The kinds of count in the table under a panel.
    """

    results: GroupResults
    options: PlotOptions
    rows: list[str]

    def compare(self, causes: list[int], tests: Mapping[int, HypothesisTest], ax: Any) -> list[Axes]:
        """Every group's curves, in a panel for each cause, or all in the one given."""
        if isinstance(ax, Axes) or (len(causes) == 1 and ax is None):
            ax = style.axes(ax, self.options.figsize)
            self._compare(ax, causes, tests)
            return [ax]
        names = [self.results.groups.name_of(group) for group in range(len(self.results.groups.labels))]
        axes = self._panels(len(causes), ax, len(self.rows) * (len(names) + 1.4), names)
        for panel, cause in zip(axes, causes):
            self._compare(panel, [cause], tests)
        finish_layout(axes)
        return axes

    def stack(self, causes: list[int], ax: Any) -> list[Axes]:
        """Each group's causes piled up, on one scale."""
        results, names = self.results, [self._cause_name(cause) for cause in causes]
        rows = self._counts(0, causes)
        axes = self._panels(len(results.groups.labels), ax, len(rows), rows)
        for group, panel in enumerate(axes):
            curves = [results.incidence(group, cause) for cause in causes]
            self.options.stack(panel, curves, names, results.cohort.time_label, None)
            label = style.given(f"{self._quantity}, stacked", results.start_time)
            panel.set(title=style.wrapped(results.groups.name_of(group), 40), ylabel=style.wrapped(label, 36))
            if self.rows:
                add_counts(panel, (None, [Row(*row) for row in self._counts(group, causes).items()]))
        share_legend(axes, top=min(1.0, 1.05 * max(panel.dataLim.ymax for panel in axes)))
        return axes

    def _compare(self, ax: Axes, causes: list[int], tests: Mapping[int, HypothesisTest]) -> None:
        """The colour tells the group. The dash tells the cause or the call, or if there is but one, the group too."""
        results, options, drawn = self.results, self.options, style.lines_drawn(ax)
        groups, several, colours = range(len(results.groups.labels)), len(causes) > 1, {}
        for (place, cause), group in product(enumerate(causes), groups):
            dash = drawn // len(groups) + place if several or drawn else group
            parts = options.label, results.groups.name_of(group), self._cause_name(cause) if several else None
            line = options.line(group, dash, group, len(groups), *parts)
            censored = results.cohort.censoring_times(results.start_time, results.groups.codes == group)
            options.draw(curve := results.incidence(group, cause), ax, line, censored)
            colours[group] = line["color"]
        thin_shading(ax)
        quantity = self._quantity + ("" if several else f": {self._cause_name(causes[0])}")
        notes = [
            ": ".join([self._cause_name(cause)] * several + [describe(results, tests[cause])])
            for cause in causes
            if cause in tests
        ]
        label_axes(replace(curve._reporting, quantity=quantity), ax, options.band, notes=notes)
        if self.rows:
            counts = [self._counts(group, causes) for group in groups]
            names = [results.groups.name_of(group) for group in groups]
            blocks = [(kind, [Row(names[g], counts[g][kind], colours[g]) for g in groups]) for kind in counts[0]]
            add_counts(ax, *blocks)

    def _panels(self, count: int, ax: Any, table_lines: float, names: Iterable[str]) -> list[Axes]:
        """Each with room for its table, whose rows have these `names`."""
        width = 4.6 + bool(self.rows) * max(0.8, LETTER / 72 * max(map(len, names), default=0))
        return self.options.panels(count, ax, (width, 3.8 + LINE / 72 * table_lines))

    @property
    def _quantity(self) -> str:
        return "Cumulative incidence" if self.results.adjustment.method is None else "Adjusted cumulative incidence"

    def _cause_name(self, cause: int) -> str:
        return style.cause_name(self.results.cohort.causes[cause])

    def _counts(self, group: int, causes: list[int]) -> dict[str, Any]:
        shown = {"events" if len(causes) == 1 else self._cause_name(cause): cause for cause in causes}
        return self.results.counts(group).rows(self.rows, shown)
