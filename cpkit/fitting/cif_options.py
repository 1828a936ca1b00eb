"""The options that every ``plot_cif`` takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cpkit.display import style
from cpkit.display.curves import mark_censored
from cpkit.display.stacked import draw_stacked
from cpkit.exceptions import each_warning_once, one_of
from cpkit.inference.curve import Curve, draw, estimate_at, setting_of
from cpkit.inference.setting import BANDS
from cpkit.numerics.arrays import Array


@dataclass(frozen=True)
class CifOptions:
    """How curves are drawn.

    Attributes
    ----------
    censor_styles : mapping or None
        None for no marks.
    styling : mapping
        For the lines or, if `stacked`, the areas.
    """

    stacked: bool
    band: str | None
    censor_styles: Mapping[str, Any] | None
    label: Any
    colour_map: Any
    figsize: Any
    styling: Mapping[str, Any]

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "CifOptions":
        """From the ``locals()`` of a ``plot_cif``."""
        band, styling = one_of("band", arguments["band"], (*BANDS, "pointwise", None)), dict(arguments["kwargs"])
        extras = band not in ("equal-precision", None) or arguments["show_censors"] or arguments.get("p_value")
        if arguments["stacked"] and extras:
            raise ValueError("A stacked plot has no bands, p-value or censoring marks. Leave those out, or stacked.")
        marks = (arguments["censor_styles"] or {}) if arguments["show_censors"] else None
        label, colour_map, figsize = (styling.pop(name, None) for name in ("label", "cmap", "figsize"))
        band = band if arguments["ci_show"] else None
        return cls(bool(arguments["stacked"]), band, marks, label, colour_map, figsize, styling)

    def line(self, colour: int, dash: int, place: int, count: int, *names: Any) -> dict[str, Any]:
        """The style of a line, which in a colour map has one `place` of `count`, and whose `names` may be None."""
        line = style.line_style(colour, dash, style.colours_of(self.colour_map, count)[place] | dict(self.styling))
        return line | {"label": ", ".join(str(name) for name in names if name not in (None, ""))}

    def draw(self, curve: Curve, ax: Axes, line: dict[str, Any], censored: Array | None = None) -> None:
        """A curve with its band, and any marks at the times when someone was `censored`."""
        draw(curve, ax, self.band, line)
        if self.censor_styles is not None and censored is not None:
            mark_censored(ax, censored, estimate_at(curve, censored).clip(0, 1), line["color"], self.censor_styles)

    def areas(self, count: int) -> list[dict[str, Any]]:
        """The styling of each layer of a stack."""
        return [mapped | dict(self.styling) for mapped in style.colours_of(self.colour_map, count)]

    def panels(self, count: int, ax: Any, size: tuple[float, float] = (4.6, 3.8)) -> list[Axes]:
        axes = style.panels(count, ax, size)
        if ax is None and self.figsize is not None:
            axes[0].figure.figure.set_size_inches(self.figsize)
        return axes

    def stack(self, ax: Axes, curves: list[Curve], names: list[str], time_label: str, title: Any) -> None:
        """Pile up the causes' curves."""
        times = np.unique(np.concatenate([curve.timeline for curve in curves]))
        with each_warning_once():
            for curve in curves:
                setting_of(curve).caution(times)
        heights = [estimate_at(curve, times).clip(0, 1) for curve in curves]
        draw_stacked(ax, times, heights, names, time_label, title, self.areas(len(curves)))
