"""The figure of the groups' incidences."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cpkit.display import style
from cpkit.display.at_risk import LINE, Row, add_counts
from cpkit.display.curves import mark_censored, thin_shading
from cpkit.display.layout import settle
from cpkit.display.stacked import draw_stacked, share_legend
from cpkit.inference.curve import draw, estimate_at, label_axes, restyled
from cpkit.inference.results import Result
from cpkit.inputs.outcomes import CENSORED
from cpkit.models.groups.equality import describe
from cpkit.models.groups.record import Comparison
from cpkit.numerics.arrays import Array, is_after


@dataclass(frozen=True)
class Figure:
    """The options of a plot, and its two kinds of panel.

    Attributes
    ----------
    rows : list of str
        The kinds of count in the table under a panel.
    censor_styles : mapping or None
        None for no marks.
    """

    record: Comparison
    band: str | None
    rows: list[str]
    censor_styles: Mapping[str, Any] | None
    styling: Mapping[str, Any]

    def compare(self, causes: list[int], tests: Mapping[int, Result], ax: Any, figsize: Any) -> list[Axes]:
        """Every group's curves, in a panel for each cause, or all in the one given."""
        if isinstance(ax, Axes) or (len(causes) == 1 and ax is None):
            ax = style.axes(ax, figsize)
            self._compare(ax, causes, tests)
            return [ax]
        axes = self._panels(len(causes), ax, figsize, len(self.rows) * (len(self.record.groups.labels) + 1.4))
        for panel, cause in zip(axes, causes):
            self._compare(panel, [cause], tests)
        settle(axes)
        return axes

    def stack(self, causes: list[int], ax: Any, figsize: Any) -> list[Axes]:
        """Each group's causes piled up, on one scale."""
        record, names = self.record, [self._cause_name(cause) for cause in causes]
        axes = self._panels(len(record.groups.labels), ax, figsize, len(self._counts(0, causes)))
        for group, panel in enumerate(axes):
            curves = [record.incidence(group, cause) for cause in causes]
            times = np.unique(np.concatenate([curve.timeline for curve in curves]))
            heights = [estimate_at(curve, times).clip(0, 1) for curve in curves]
            draw_stacked(panel, times, heights, names, record.study.time_label, None, self.styling)
            label = style.given(f"{self._quantity}, stacked", record.start_time)
            panel.set(title=style.wrapped(record.groups.name_of(group), 40), ylabel=style.wrapped(label, 36))
            if self.rows:
                add_counts(panel, (None, [Row(*row) for row in self._counts(group, causes).items()]))
        share_legend(axes, top=min(1.0, 1.05 * max(panel.dataLim.ymax for panel in axes)))
        return axes

    def _compare(self, ax: Axes, causes: list[int], tests: Mapping[int, Result]) -> None:
        """The colour tells the group. The dash tells the cause or the call, or if there is but one, the group too."""
        record, styling, drawn = self.record, dict(self.styling), style.lines_drawn(ax)
        groups, label, colours = range(len(record.groups.labels)), styling.pop("label", None), {}
        mapped, several = style.colours_of(styling.pop("cmap", None), len(groups)), len(causes) > 1
        for (place, cause), group in product(enumerate(causes), groups):
            dash = drawn // len(groups) + place if several or drawn else group
            line = style.line_style(group, dash, mapped[group] | styling)
            parts = label, record.groups.name_of(group), self._cause_name(cause) if several else None
            line["label"], colours[group] = ", ".join(str(part) for part in parts if part is not None), line["color"]
            draw(curve := record.incidence(group, cause), ax, self.band, line)
            if self.censor_styles is not None:
                times = self._censoring_times(group)
                mark_censored(ax, times, estimate_at(curve, times).clip(0, 1), line["color"], self.censor_styles)
        thin_shading(ax)
        quantity = self._quantity + ("" if several else f": {self._cause_name(causes[0])}")
        notes = [
            ": ".join([self._cause_name(cause)] * several + [", ".join(describe(tests[cause]))])
            for cause in causes
            if cause in tests
        ]
        label_axes(restyled(curve, quantity=quantity), ax, self.band, notes=notes)
        if self.rows:
            counts = [self._counts(group, causes) for group in groups]
            names = [record.groups.name_of(group) for group in groups]
            blocks = [(kind, [Row(names[g], counts[g][kind], colours[g]) for g in groups]) for kind in counts[0]]
            add_counts(ax, *blocks)

    def _panels(self, count: int, ax: Any, figsize: Any, table_lines: float) -> list[Axes]:
        axes = style.panels(count, ax, (5.4 if self.rows else 4.6, 3.8 + LINE / 72 * table_lines))
        if ax is None and figsize is not None:
            axes[0].figure.figure.set_size_inches(figsize)
        return axes

    @property
    def _quantity(self) -> str:
        return "Cumulative incidence" if self.record.adjustment.method is None else "Adjusted cumulative incidence"

    def _cause_name(self, cause: int) -> str:
        return style.cause_name(self.record.study.causes[cause])

    def _counts(self, group: int, causes: list[int]) -> dict[str, Any]:
        shown = {"events" if len(causes) == 1 else self._cause_name(cause): cause for cause in causes}
        return self.record.counts(group).rows(self.rows, shown)

    def _censoring_times(self, group: int) -> Array:
        study = self.record.study
        censored = (self.record.groups.codes == group) & (study.codes == CENSORED) & (study.weights > 0)
        return np.unique(study.durations[censored & is_after(study.durations, self.record.start_time)])
