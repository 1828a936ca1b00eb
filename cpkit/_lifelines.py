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
    frame: FrameType | None = sys._getframe()
    while frame and not frame.f_code.co_name.startswith("_expected_value_of_survival"):
        frame = frame.f_back
    return frame is not None
