"""The goodness-of-fit test for the cause model."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit.display import style
from cpkit.display.curves import annotate, draw_curve
from cpkit.inference.results import Result, confidence_level
from cpkit.inference.supremum import draw_suprema, p_value
from cpkit.inputs.outcomes import cause_index
from cpkit.missing.cause_model import CauseModel


class CauseModelCheck(Result):
    """Observed less expected failures of each cause, summed over time among those of known cause.

    Attributes
    ----------
    p_value : float
        For the whole model. With more than two causes it is the smallest, under Bonferroni's correction.
    summary : DataFrame
        Each cause's largest absolute residual and its p-value.
    residuals : DataFrame
        The processes, divided by the number of subjects: times down, causes across.
    """

    def __init__(
        self,
        model: CauseModel,
        causes: list[Any],
        alpha: float,
        time_label: str,
        n_draws: int,
        random_state: Any,
    ) -> None:
        labels, size = [causes[index] for index in model.classes], model._process.weights.sum()
        processes, p_values, self._limits = [], [], []
        for cause in model.classes[: 1 if len(labels) == 2 else None]:
            residuals, influence = model.residual_process(cause)
            variance = influence.variance()
            # Where the model fits by construction, only rounding is left of both.
            variance[variance < 1e-14 * size] = 0.0
            residuals[np.abs(residuals) < 1e-8 * np.sqrt(size)] = 0.0
            suprema = draw_suprema(influence, variance, np.ones(len(variance)), n_draws, random_state)
            processes.append(residuals / size)
            p_values.append(p_value(np.abs(residuals[variance > 0]).max(initial=0.0), suprema))
            self._limits.append(np.quantile(suprema, 1 - alpha) / size)
        overall = min(1.0, len(p_values) * min(p_values))
        if len(labels) == 2:  # the second cause mirrors the first
            processes, p_values, self._limits = [processes[0], -processes[0]], 2 * p_values, 2 * self._limits
        self.residuals = pd.DataFrame(dict(zip(labels, processes)), index=pd.Index(influence.times, name="time"))
        statistics = self.residuals.abs().max().to_numpy()
        name = "cumulative-residual test of the cause model"
        super().__init__(p_values, statistics, labels, name, n_draws=n_draws, overall_p=overall)
        self.p_value, self.test_statistic = overall, float(statistics[np.argmin(p_values)])
        self._index_names, self._alpha, self._time_label = ["cause"], alpha, time_label

    def plot(self, cause: Any = None, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw the residuals inside the band that holds them when the model is right.

        Parameters
        ----------
        cause : label, optional
            By default the first of two causes, or all of more.
        ax : Axes, optional
        **kwargs
            Styling for the lines.
        """
        ax, labels = style.axes(ax), list(self.residuals)
        places = [cause_index(cause, labels)] if cause is not None else range(1 if len(labels) == 2 else len(labels))
        for place in places:
            limit, residuals = self._limits[place], self.residuals.iloc[:, place]
            bounds = pd.DataFrame({"lower": -limit, "upper": limit}, index=residuals.index[[0, -1]])
            label = f"{style.cause_name(labels[place])}, p = {self._columns['p'][place]:.3f}"
            line = style.line_style(place, place, {"label": label, **kwargs})
            draw_curve(ax, residuals, bounds if len(places) == 1 else None, True, line)
            if len(places) > 1:  # shadings would hide one another
                line.update(linewidth=0.8, label=None)
                ax.plot(bounds.index, bounds.to_numpy(), **line)
        ax.axhline(0, color="0.4", linewidth=0.8)
        ax.margins(y=0.2 + 0.1 * len(places))
        band = f"{confidence_level(self._alpha)} band if the model is right"
        shading, title = (band, None) if len(places) == 1 else (None, f"Level lines: {band}")
        annotate(ax, self._time_label, "Cumulative residual", shading, title)
        return ax
