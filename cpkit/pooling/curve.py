"""Curves pooled over imputations, time by time."""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.constants import NEAR_END
from cpkit.display import style
from cpkit.display.labels import Labels
from cpkit.exceptions import checked_options, each_warning_once, one_of
from cpkit.inference import rubin, scales
from cpkit.inference.crossing import times_to
from cpkit.inference.curve import Curve
from cpkit.inference.reporting import draw_estimates, label_axes
from cpkit.numerics.correction import Correction


class PooledCurve(Stored, tag="pooled curve"):
    """One curve from each imputed data set, pooled by Rubin's rules. `cpkit.pool` makes it.

    The curves are averaged on the scale of their intervals: log(−log) for an incidence, log for a hazard or a
    ratio, and plain for a difference. The rules give no band or supremum test. For a difference, a ratio or an
    integral, take it within each fit and pool those curves.

    Attributes
    ----------
    curves : list of Curve
    """

    def __init__(self, curves: Sequence[Curve]) -> None:
        self.curves = list(curves)

    @cached_property
    def timeline(self) -> np.ndarray:
        """The times of all the curves."""
        return reduce(np.union1d, (curve.timeline for curve in self.curves))

    def at(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """The pooled estimate, its standard error and its pointwise interval.

        Parameters
        ----------
        times : number or array_like, optional
            In any order. By default, the `timeline`.

        Returns
        -------
        DataFrame
            Indexed by time, with the columns estimate, se, lower and upper.
        """
        reporting = self.curves[0]._reporting
        times = self.timeline if times is None else times
        with each_warning_once():
            wanted, estimates, variances, corrections = zip(*(curve._pointwise(times) for curve in self.curves))
            values = scales.within_range(np.array(estimates), reporting.scale, quiet=reporting.may_leave_range)

        estimate, variance, rubin_degrees = rubin.pool_on_scale(values, np.array(variances), reporting.scale)
        correction = Correction.typical(corrections).with_noise(rubin_degrees)
        errors = np.sqrt(variance)
        margins = correction.margins(reporting.alpha, variance)
        near = NEAR_END * errors if reporting.may_leave_range else 0.0
        lower, upper = scales.bounds(estimate, margins, reporting.scale, near)
        reciprocals = [each for curve in self.curves if (each := curve._reporting.reciprocal)]
        if len(reciprocals) == len(self.curves):
            denominators = PooledCurve([each.curve for each in reciprocals])
            lower, upper = reciprocals[0].limits(lambda _: denominators.at(times))
        columns = {"estimate": estimate, "se": errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(wanted[0], name="time"))

    def time_to(self, levels: ArrayLike) -> pd.DataFrame:
        """The first times at which the pooled curve and its pointwise limits reach each level, as in `Curve.time_to`.

        Parameters
        ----------
        levels : number or array_like

        Returns
        -------
        DataFrame
            Indexed by level, with the columns estimate, lower and upper. A time is ``inf`` if the level is not
            reached while every curve is followed.
        """
        first = self.curves[0]
        end = min(curve._reporting.last_time for curve in self.curves)
        return times_to(levels, self.at, self.timeline, end, first._reporting, first._path.is_step)

    @checked_options
    def plot(
        self,
        ax: Axes | None = None,
        band: str | None = "pointwise",
        *,
        labels: Mapping[Any, str] | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw the curve, as far as the follow-up goes in every data set.

        Parameters
        ----------
        ax : Axes, optional
        band : {"pointwise", None}
        labels : dict, optional
            Names to print for the time, causes, states and groups, as in `regression_table`.
        **kwargs
            Styling for the line, such as ``color`` or ``label``.
        """
        one_of("band", band, ("pointwise", None))
        names = Labels(labels)
        reporting = self.curves[0]._reporting
        is_step = self.curves[0]._path.is_step
        times = self.timeline
        for curve in self.curves:
            times = curve._reporting.drawn_times(times, is_step)
        table = self.at(times)

        ax = style.axes(ax, kwargs.pop("figsize", None))
        number = style.lines_drawn(ax)
        line = style.line_style(number, number, {"label": names.within(reporting.label, reporting.group_col), **kwargs})
        draw_estimates(ax, reporting, table if band and reporting.has_intervals else table[["estimate"]], is_step, line)
        label_axes(reporting, ax, band, names)
        return ax

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(Curve, name):
            raise AttributeError(
                f"A pooled curve has no {name}, as Rubin's rules hold one time at a time. Derive a curve within "
                "each fit, and pool those, as in cpkit.pool([fit.cif(z0, 1).integrate() for fit in fits])."
            )
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        reporting = self.curves[0]._reporting
        name = ", ".join(filter(None, [reporting.quantity, reporting.label]))
        return f"<cpkit: {name}, pooled over {len(self.curves)} imputed data sets>"
