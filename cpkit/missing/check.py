"""The goodness-of-fit test for the cause model."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit.core import CountingProcess
from cpkit.display import style
from cpkit.display.curves import annotate, draw_curve
from cpkit.display.numbers import p_phrase
from cpkit.inference.results import HypothesisTest, confidence_level
from cpkit.inference.supremum import draw_suprema, p_value
from cpkit.inputs.outcomes import cause_index
from cpkit.missing.cause_model import CauseModel
from cpkit.missing.stratified_residuals import StratifiedResiduals
from cpkit.numerics.arrays import Array


class CauseModelCheck(HypothesisTest, tag="cause model check"):
    """Observed less expected failures of each cause, summed over time among those of known cause.

    Attributes
    ----------
    p_value : float
        For the whole model. It allows for looking at every cause, and within every stratum.
    summary : DataFrame
        Each cause's largest absolute residual and its p-value.
    residuals : DataFrame
        The processes, divided by the number of subjects: times down, causes across.
    by_stratum : DataFrame or None
        With strata, each one's largest residual in units of its binomial spread, and a p-value that allows for the
        number of strata, by (cause, stratum). The `summary`'s p-values take these in, though the plot does not.
    """

    by_stratum: pd.DataFrame | None = None

    def __init__(
        self,
        model: CauseModel,
        causes: list[Any],
        alpha: float,
        time_label: str,
        n_draws: int,
        random_state: Any,
    ) -> None:
        labels, size = [causes[index] for index in model.classes], model.process.weights.sum()
        process, tested = model.residuals(), model.classes[: 1 if len(labels) == 2 else None].tolist()
        processes = [process.events(cause).cumsum() for cause in tested]
        for residuals in processes:  # where the model fits by construction, only rounding is left
            residuals[np.abs(residuals) < 1e-8 * np.sqrt(size)] = 0.0
        if len(model.strata) > 1:
            found = StratifiedResiduals(model, process, tested, n_draws, random_state)
            suprema, self.by_stratum = found.overall[:, 1:], _by_stratum(found, labels)
            p_values, overall = [p_value(row[0], row[1:]) for row in found.scores], found.scores.max(axis=0)
            overall_p = p_value(overall[0], overall[1:])
        else:
            pairs = [_test(process, *each, size, n_draws, random_state) for each in zip(tested, processes)]
            p_values, suprema = [p for p, _ in pairs], np.array([draws for _, draws in pairs])
            overall_p = min(1.0, len(p_values) * min(p_values))
        processes, self._limits = [each / size for each in processes], list(np.quantile(suprema, 1 - alpha, 1) / size)
        if len(labels) == 2:  # the second cause mirrors the first
            processes, p_values, self._limits = [processes[0], -processes[0]], 2 * p_values, 2 * self._limits
        self.residuals = pd.DataFrame(dict(zip(labels, processes)), index=pd.Index(process.times, name="time"))
        statistics = self.residuals.abs().max().to_numpy()
        name = "cumulative-residual test of the cause model"
        super().__init__(p_values, statistics, labels, name, n_draws=n_draws, overall_p=overall_p)
        self.p_value, self.test_statistic = overall_p, float(statistics[np.argmin(p_values)])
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
            label = f"{style.cause_name(labels[place])}, {p_phrase(self._columns['p'][place])}"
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


def _test(
    process: CountingProcess, cause: int, residuals: Array, size: float, n_draws: int, random_state: Any
) -> tuple[float, Array]:
    """One cause's p-value without strata, and the draws of its largest residual."""
    influence = process.event_influence(cause)
    variance = influence.variance()
    variance[variance < 1e-14 * size] = 0.0
    suprema = draw_suprema(influence, variance, np.ones(len(variance)), n_draws, random_state)
    # The draws' variance holds the residuals themselves, which does the work of the small-sample rule.
    return p_value(np.abs(residuals[variance > 0]).max(initial=0.0), suprema), suprema


def _by_stratum(found: StratifiedResiduals, causes: list[Any]) -> pd.DataFrame:
    rows = [
        (statistic, p_value(statistic, draws[1:]))
        for statistics, draws in zip(found.by_stratum, found.within)
        for statistic in statistics
    ]
    levels = [causes[: len(found.within)], pd.Index(found.strata, tupleize_cols=False)]
    return pd.DataFrame(rows, pd.MultiIndex.from_product(levels, names=["cause", "stratum"]), ["test_statistic", "p"])
