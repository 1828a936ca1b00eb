"""The figure of the groups' incidences."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from matplotlib.axes import Axes

from cpkit.display import style
from cpkit.display.at_risk import LETTER, LINE, Row, add_counts
from cpkit.display.curves import thin_shading
from cpkit.display.layout import finish_layout
from cpkit.display.stacked import share_legend
from cpkit.fitting.incidence_plots import PlotOptions
from cpkit.inference.reporting import label_axes
from cpkit.inference.results import HypothesisTest
from cpkit.models.groups.equality import describe
from cpkit.models.groups.results import GroupResults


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
        names = self.results.groups.short_names(self.options.labels)
        axes = self._panels(len(causes), ax, len(self.rows) * (len(names) + 1.4), names)
        for panel, cause in zip(axes, causes):
            self._compare(panel, [cause], tests)
        finish_layout(axes)
        return axes

    def stack(self, causes: list[int], ax: Any) -> list[Axes]:
        """Each group's causes piled up, on one scale."""
        results = self.results
        names = [self._cause_name(cause) for cause in causes]
        rows = self._counts(0, causes)
        axes = self._panels(len(results.groups.labels), ax, len(rows), rows)
        for group, panel in enumerate(axes):
            curves = [results.incidence(group, cause)._reported_with(quantity=self._quantity) for cause in causes]
            self.options.stack(panel, curves, names, None)
            panel.set_title(style.wrapped(self._group_names[group], 40))
            if self.rows:
                add_counts(panel, (None, [Row(*row) for row in self._counts(group, causes).items()]))
        share_legend(axes, top=min(1.0, 1.05 * max(panel.dataLim.ymax for panel in axes)))
        return axes

    def _compare(self, ax: Axes, causes: list[int], tests: Mapping[int, HypothesisTest]) -> None:
        """Draw every group's incidence of some causes in one panel, with any tests and counts."""
        results = self.results
        options = self.options
        drawn = style.lines_drawn(ax)
        names = self._group_names
        groups = range(len(names))
        has_several_causes = len(causes) > 1

        # The colour tells the group. The dash tells the cause, or this call's curves from those already drawn.
        # Where it is needed for neither, it tells the group too.
        colours = {}
        for (place, cause), group in product(enumerate(causes), groups):
            dash = drawn // len(groups) + place if has_several_causes or drawn else group
            cause_name = self._cause_name(cause) if has_several_causes else None
            line = options.line(group, dash, group, len(groups), options.label, names[group], cause_name)
            censored = results.cohort.censoring_times(results.start_time, results.groups.codes == group)
            curve = results.incidence(group, cause)
            options.draw(curve, ax, line, censored)
            colours[group] = line["color"]
        thin_shading(ax)

        # A single cause is named on the axis, and several are named in the legend.
        quantity = self._quantity if has_several_causes else f"{self._quantity}: {self._cause_name(causes[0])}"
        notes = []
        for cause in causes:
            if cause in tests:
                verdict = describe(results, tests[cause])
                notes.append(f"{self._cause_name(cause)}: {verdict}" if has_several_causes else verdict)
        reporting = replace(curve._reporting, quantity=quantity)
        label_axes(reporting, ax, options.band, options.labels, notes=notes, groups=options.labels(results.groups.name))

        # The table has a block for each kind of count, with a row for each group.
        if self.rows:
            counts = [self._counts(group, causes) for group in groups]
            names = results.groups.short_names(options.labels)
            blocks = []
            for kind in counts[0]:
                rows = [Row(names[group], counts[group][kind], colours[group]) for group in groups]
                blocks.append((kind, rows))
            add_counts(ax, *blocks)

    def _panels(self, count: int, ax: Any, table_rows: float, names: Iterable[str]) -> list[Axes]:
        """Panels that each have room for a table of counts, whose rows have these `names`."""
        width = 4.6  # in inches, of 72 points each
        if self.rows:
            longest_name = max(map(len, names), default=0)
            width += max(0.8, LETTER / 72 * longest_name)
        height = 3.8 + LINE / 72 * table_rows
        return self.options.panels(count, ax, (width, height))

    @property
    def _quantity(self) -> str:
        return "Cumulative incidence" if self.results.adjustment.method is None else "Adjusted cumulative incidence"

    @property
    def _group_names(self) -> list[str]:
        return self.results.groups.legend_names(self.options.labels)

    def _cause_name(self, cause: int) -> str:
        return self.options.labels.cause(self.results.cohort.causes[cause])

    def _counts(self, group: int, causes: list[int]) -> dict[str, Any]:
        """The rows of one group's counts by name, each as a function of time."""
        shown = {"events" if len(causes) == 1 else self._cause_name(cause): cause for cause in causes}
        return self.results.counts(group).rows(self.rows, shown)
