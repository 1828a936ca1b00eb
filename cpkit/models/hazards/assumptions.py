"""The test of proportional hazards."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from lifelines.exceptions import ProportionalHazardAssumptionError
from matplotlib.axes import Axes

from cpkit.core import Martingale, WeightedRiskSet
from cpkit.display import style
from cpkit.display.residuals import draw_residuals
from cpkit.exceptions import listing, one_of
from cpkit.inference.results import Result, centred, warn_not_estimable
from cpkit.models.hazards import residuals
from cpkit.models.hazards.model import HazardModel
from cpkit.numerics import student
from cpkit.numerics.arrays import Array, last_index, previous


class ProportionalHazardsCheck(Result):
    """For each coefficient, the robust score test of its interaction with a function of time.

    Attributes
    ----------
    summary : DataFrame
        Chi-squared statistics on one degree of freedom and their p-values, by (cause, covariate).
        Both are NaN for a coefficient that is not estimable.
    """

    def __init__(
        self,
        models: Mapping[int, HazardModel],
        causes: list[Any],
        terms: list[tuple[int, str]],
        transform: str,
        time_label: str,
        small_sample: bool,
    ) -> None:
        one_of("time_transform", transform, ("rank", "km", "identity", "log"))
        found = {cause: _statistics(models[cause], transform, small_sample) for cause in dict(terms)}
        terms = [(cause, name) for cause, name in terms if name in found[cause]]
        if not terms:
            raise ValueError("There is no covariate to test, among those whose effect is constant in time.")
        statistics, p_values, degrees = np.array([found[cause][name] for cause, name in terms]).T
        names = [(causes[cause], name) for cause, name in terms]
        if untested := [name for name, statistic in zip(names, statistics) if np.isnan(statistic)]:
            warn_not_estimable(untested, "it has no test of proportional hazards")
        facts: dict[str, Any] = {
            "time_transform": transform,
            "null_distribution": "Hotelling's T squared" if small_sample else "chi squared",
            "degrees_of_freedom": 1,
            "small_sample": small_sample,
        }
        df = degrees if small_sample else None
        super().__init__(p_values, statistics, names, "proportional hazards test", df=df, **facts)
        self._index_names, self._time_label = ["cause", "covariate"], time_label
        self._models = [models[cause] for cause, _ in terms]

    def plot(self, ax: Any = None, *, n_bootstraps: int = 0, **kwargs: Any) -> list[Axes]:
        """Draw each coefficient plus its scaled Schoenfeld residuals, with a smooth that should be flat.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            One for each row of `summary`; by default, a new figure.
        n_bootstraps : int
            How many smooths of resampled residuals to draw behind the main one.
        **kwargs
            Styling for the smooth.
        """
        axes = style.panels(len(self.name)) if ax is None else list(np.ravel(ax))
        if len(axes) != len(self.name):
            raise ValueError(
                f"There are {len(self.name)} terms to draw, but {len(axes)} axes. Choose terms with columns=."
            )
        for panel, model, (cause, name), p in zip(axes, self._models, self.name, self._columns["p"]):
            if np.isnan(p):
                panel.set(title=style.literal(f"{style.cause_name(cause)}: {name}"), xticks=[], yticks=[])
                style.mark_not_estimable(panel)
                continue
            rows, place = np.flatnonzero(model.likelihood.mass), model.names.index(name)
            coefficient = model.coefficients[place] / model.scales[place]
            values = coefficient + residuals.scaled(model, residuals.departures(model, rows))[:, place]
            times, mass = model.process.durations[rows], model.likelihood.mass[rows]
            draw_residuals(panel, times, values, mass, coefficient, n_bootstraps, kwargs)
            title = f"{style.cause_name(cause)}: {name} ({'p < 0.001' if p < 0.001 else f'p = {p:.3f}'})"
            panel.set(
                title=style.literal(title),
                xlabel=style.literal(self._time_label),
                ylabel="Coefficient + scaled residual",
            )
        return axes


def advise(check: ProportionalHazardsCheck, threshold: float, advice: bool, raise_on_fail: bool) -> None:
    """Print, or raise, what the test says of each term."""
    failing = [name for name, p in zip(check.name, check.summary["p"]) if p < threshold]
    verdict = f"No term has p < {threshold:g}: no sign here that hazards are not proportional."
    if failing:
        verdict = (
            f"The effect of {listing(failing)} seems to change with time (p < {threshold:g}). "
            "See the plot, then consider strata= for a category, or time_interactions=."
        )
    if untested := [name for name, p in zip(check.name, check.summary["p"]) if np.isnan(p)]:
        verdict += f" The effect of {listing(untested)} is not estimable, and was not tested."
    if advice:
        check.print_summary(decimals=3)
        print(f"\n{verdict}")
    if failing and raise_on_fail:
        raise ProportionalHazardAssumptionError(verdict)


def _statistics(model: HazardModel, transform: str, small_sample: bool) -> dict[str, tuple[float, float, float]]:
    """The statistic, p-value and degrees of freedom of each covariate that does not already interact with time."""
    likelihood, size = model.likelihood, model.likelihood.size
    varying = {column for block in likelihood.interactions for column in block.columns}
    columns = np.array([c for c in range(likelihood.covariates.shape[1]) if c not in varying], dtype=np.intp)
    added = columns, _standardised_time(model, transform)
    score, information = model.point.derivatives_for([*likelihood.blocks, added])
    influence = model.point.score_influence([added]) - model.influence.chain(information[size:, :size])
    variance = influence.variance()
    informative = variance > 1e-12 * np.abs(likelihood.mass).sum()  # not so with one failure time
    statistics = np.where(informative, score[size:] ** 2 / np.where(informative, variance, 1.0), 0.0)
    statistics[model.diverging[columns]] = np.nan
    degrees = influence.degrees_of_freedom() + 1 if small_sample else np.full(len(columns), np.inf)
    p_values = student.hotelling_tail(centred(statistics, influence.n_units if small_sample else np.inf), 1, degrees)
    return dict(zip((model.names[column] for column in columns), zip(statistics, p_values, degrees)))


def _standardised_time(model: HazardModel, transform: str) -> Array:
    process, events = model.process, np.abs(model.point.martingale.events)
    distinct, place = np.unique(process.times, return_inverse=True)
    if transform == "rank":
        mass = np.bincount(place, events)
        distinct = mass.cumsum() - mass / 2
    elif transform == "km":
        pooled = Martingale(WeightedRiskSet(process.with_events(process.failed)))
        failure = 1 - previous(np.cumprod(1 - pooled.hazard), first=1.0)
        distinct = failure[last_index(pooled.process.times, distinct)]
    elif transform == "log":
        if distinct[0] == 0:
            raise ValueError("There are failures at time 0, which has no logarithm. Use time_transform='rank'.")
        distinct = np.log(distinct)
    centred = distinct[place] - np.average(distinct[place], weights=events)
    spread = np.sqrt(np.average(centred**2, weights=events))
    return centred / spread if spread > 1e-9 * np.abs(distinct).max() else 0 * centred
