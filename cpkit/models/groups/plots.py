"""The figure of the groups' incidences."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from matplotlib.axes import Axes

from cpkit.display import style
from cpkit.display.at_risk import LINE, Row, add_counts
from cpkit.display.curves import thin_shading
from cpkit.display.layout import settle
from cpkit.display.stacked import share_legend
from cpkit.fitting.cif_options import CifOptions
from cpkit.inference.curve import setting_of
from cpkit.inference.drawing import label_axes
from cpkit.inference.results import Result
from cpkit.models.groups.equality import describe
from cpkit.models.groups.record import Comparison

LETTER = 4.8  # the mean width of one in the table, in points


@dataclass(frozen=True)
class GroupPlot:
    """The options of a plot, and its two kinds of panel.

    Attributes
    ----------
    rows : list of str
        The kinds of count in the table under a panel.
    """

    record: Comparison
    options: CifOptions
    rows: list[str]

    def compare(self, causes: list[int], tests: Mapping[int, Result], ax: Any) -> list[Axes]:
        """Every group's curves, in a panel for each cause, or all in the one given."""
        if isinstance(ax, Axes) or (len(causes) == 1 and ax is None):
            ax = style.axes(ax, self.options.figsize)
            self._compare(ax, causes, tests)
            return [ax]
        names = [self.record.groups.name_of(group) for group in range(len(self.record.groups.labels))]
        axes = self._panels(len(causes), ax, len(self.rows) * (len(names) + 1.4), names)
        for panel, cause in zip(axes, causes):
            self._compare(panel, [cause], tests)
        settle(axes)
        return axes

    def stack(self, causes: list[int], ax: Any) -> list[Axes]:
        """Each group's causes piled up, on one scale."""
        record, names = self.record, [self._cause_name(cause) for cause in causes]
        rows = self._counts(0, causes)
        axes = self._panels(len(record.groups.labels), ax, len(rows), rows)
        for group, panel in enumerate(axes):
            curves = [record.incidence(group, cause) for cause in causes]
            self.options.stack(panel, curves, names, record.study.time_label, None)
            label = style.given(f"{self._quantity}, stacked", record.start_time)
            panel.set(title=style.wrapped(record.groups.name_of(group), 40), ylabel=style.wrapped(label, 36))
            if self.rows:
                add_counts(panel, (None, [Row(*row) for row in self._counts(group, causes).items()]))
        share_legend(axes, top=min(1.0, 1.05 * max(panel.dataLim.ymax for panel in axes)))
        return axes

    def _compare(self, ax: Axes, causes: list[int], tests: Mapping[int, Result]) -> None:
        """The colour tells the group. The dash tells the cause or the call, or if there is but one, the group too."""
        record, options, drawn = self.record, self.options, style.lines_drawn(ax)
        groups, several, colours = range(len(record.groups.labels)), len(causes) > 1, {}
        for (place, cause), group in product(enumerate(causes), groups):
            dash = drawn // len(groups) + place if several or drawn else group
            parts = options.label, record.groups.name_of(group), self._cause_name(cause) if several else None
            line = options.line(group, dash, group, len(groups), *parts)
            censored = record.study.censoring_times(record.start_time, record.groups.codes == group)
            options.draw(curve := record.incidence(group, cause), ax, line, censored)
            colours[group] = line["color"]
        thin_shading(ax)
        quantity = self._quantity + ("" if several else f": {self._cause_name(causes[0])}")
        notes = [
            ": ".join([self._cause_name(cause)] * several + [", ".join(describe(tests[cause]))])
            for cause in causes
            if cause in tests
        ]
        label_axes(replace(setting_of(curve), quantity=quantity), ax, options.band, notes=notes)
        if self.rows:
            counts = [self._counts(group, causes) for group in groups]
            names = [record.groups.name_of(group) for group in groups]
            blocks = [(kind, [Row(names[g], counts[g][kind], colours[g]) for g in groups]) for kind in counts[0]]
            add_counts(ax, *blocks)

    def _panels(self, count: int, ax: Any, table_lines: float, names: Iterable[str]) -> list[Axes]:
        """Each with room for its table, whose rows have these `names`."""
        width = 4.6 + bool(self.rows) * max(0.8, LETTER / 72 * max(map(len, names), default=0))
        return self.options.panels(count, ax, (width, 3.8 + LINE / 72 * table_lines))

    @property
    def _quantity(self) -> str:
        return "Cumulative incidence" if self.record.adjustment.method is None else "Adjusted cumulative incidence"

    def _cause_name(self, cause: int) -> str:
        return style.cause_name(self.record.study.causes[cause])

    def _counts(self, group: int, causes: list[int]) -> dict[str, Any]:
        shown = {"events" if len(causes) == 1 else self._cause_name(cause): cause for cause in causes}
        return self.record.counts(group).rows(self.rows, shown)
