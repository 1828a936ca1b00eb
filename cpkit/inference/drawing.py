"""A curve on some axes, drawn and named as its setting says."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit.display import style
from cpkit.display.curves import annotate, draw_curve, mark_no_effect, scale_as_ratios
from cpkit.inference.paths import Path
from cpkit.inference.results import confidence_level
from cpkit.inference.scales import within_range
from cpkit.inference.setting import BANDS, Setting
from cpkit.numerics.arrays import Array


def draw_path(
    ax: Axes,
    path: Path,
    setting: Setting,
    times: Array,
    bounds: pd.DataFrame | None,
    outside: Sequence[pd.DataFrame],
    line: dict[str, Any],
) -> None:
    """The estimate over `times` in the style `line`, between its `bounds` and, `outside` their span, lighter limits."""
    if not path.is_step:
        times = np.union1d(times, np.linspace(times[0], times[-1], 200))
    estimate = pd.Series(within_range(path.evaluate(times)[0], setting.scale, setting.strays), times)
    earlier = ax.dataLim.intervaly.copy()
    draw_curve(ax, estimate, bounds, path.is_step, {"label": setting.label, **line}, outside)
    if setting.no_effect is not None:
        mark_no_effect(ax, setting.no_effect)
    if setting.no_effect == 1 and setting.scale == "log":
        start, end = setting.band_range
        steady = [estimate.loc[start:], *([] if bounds is None else [bounds.loc[start:end, ["lower", "upper"]]])]
        scale_as_ratios(ax, np.concatenate([np.ravel(values) for values in steady]), earlier)


def label_axes(
    setting: Setting, ax: Axes, band: str | None, title: str | None = None, notes: Sequence[str] = ()
) -> None:
    """Name the axes after a curve, and make the legend."""
    name = band and f"{confidence_level(setting.alpha)} {BANDS.get(band, 'pointwise intervals')}"
    if setting.scale == "log-log":
        ax.set_ylim(bottom=0, auto=None)
    outside = "pointwise limits outside it" if band in BANDS else None
    annotate(ax, setting.time_label, style.given(setting.quantity, setting.start_time), name, title, outside, notes)
