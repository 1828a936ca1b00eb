"""All that the library needs of lifelines' private parts."""

import sys
from types import FrameType
from typing import Any

from lifelines.plotting import _plot_estimate
from matplotlib.axes import Axes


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


def _is_called_from(function: str) -> bool:
    frame: FrameType | None = sys._getframe()
    while frame and not (
        frame.f_code.co_name.startswith(function) and "lifelines" in frame.f_globals.get("__name__", "")
    ):
        frame = frame.f_back
    return frame is not None
