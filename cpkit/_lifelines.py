"""All that the library needs of lifelines' private parts."""

import sys
from types import FrameType
from typing import Any

from lifelines.plotting import _plot_estimate
from matplotlib.axes import Axes

_REPLACEMENTS = {
    "survival_probability_calibration": "cpkit.validate(model, df, times=t0, cause=cause).plot_calibration()",
    "survival_difference_at_fixed_point_in_time_test": "a.cif(cause=cause).subtract(b.cif(cause=cause), "
    "samples='independent').at(t), the difference in incidence with its standard error and interval",
    "loglogs_plot": "check_assumptions(df, show_plots=True) of a Cox or Fine–Gray fit",
}


def plot_cumulative_density(fitter: Any, **options: Any) -> Axes:
    """lifelines' plot of a univariate fitter, with all its options."""
    return _plot_estimate(fitter, estimate="cumulative_density_", **options)


def is_integrating_survival() -> bool:
    """Whether the caller was reached from lifelines' restricted mean, which takes `predict` for survival."""
    return _is_called_from("_expected_value_of_survival")


def is_testing_proportional_hazards() -> bool:
    """Whether the caller was reached from lifelines' test, which takes every failure for one of a single cause."""
    return _is_called_from("proportional_hazard_test")


def is_cross_validating() -> bool:
    """Whether the caller was reached from lifelines' cross-validation, which without `event_col` makes one up."""
    return _is_called_from("k_fold_cross_validation")


def is_drawing_survival() -> bool:
    """Whether the caller was reached from lifelines' log-log plot, which takes `predict` for survival."""
    return _is_called_from("loglogs_plot")


def replacement() -> str | None:
    """What to use instead, if the caller was reached from a function of lifelines' that needs one kind of event."""
    name = next(filter(_is_called_from, _REPLACEMENTS), None)
    return name and f"lifelines' {name} does not suit this fit of competing risks. Use {_REPLACEMENTS[name]}."


def _is_called_from(function: str) -> bool:
    frame: FrameType | None = sys._getframe()
    while frame and not (
        frame.f_code.co_name.startswith(function) and "lifelines" in frame.f_globals.get("__name__", "")
    ):
        frame = frame.f_back
    return frame is not None
