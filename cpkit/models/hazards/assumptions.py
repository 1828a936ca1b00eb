"""The test of proportional hazards."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ProportionalHazardAssumptionError
from matplotlib.axes import Axes

from cpkit.core import Martingale, WeightedRiskSet
from cpkit.display import style
from cpkit.display.curves import annotate
from cpkit.display.labels import Labels
from cpkit.display.layout import finish_layout
from cpkit.display.numbers import p_phrase
from cpkit.display.report import Report
from cpkit.display.residuals import draw_residuals
from cpkit.display.text_table import ordered_index
from cpkit.exceptions import listing, one_of
from cpkit.fitting.cohort import Cohort
from cpkit.inference.results import HypothesisTest, centred, confidence_level, quadratic_form, warn_not_estimable
from cpkit.models.hazards import residuals
from cpkit.models.hazards.model import HazardModel
from cpkit.numerics import student
from cpkit.numerics.arrays import Array, last_index, previous

QUANTITY = "Coefficient + scaled residual"


class ProportionalHazardsCheck(HypothesisTest, tag="proportional hazards check"):
    """For each coefficient, the robust score test of its interaction with a function of time.

    Attributes
    ----------
    summary : DataFrame
        Chi-squared statistics on one degree of freedom and their p-values, by (cause, covariate).
        Both are NaN for a coefficient that is not estimable.
    by_term : DataFrame
        The joint test of each term's coefficients, such as a category's or a spline's, by (cause, term).
    overall : DataFrame
        The joint test of all the coefficients in the `summary` that are estimable, by cause.
    """

    def __init__(
        self,
        models: Mapping[int, HazardModel],
        cohort: Cohort,
        term_of: Mapping[tuple[int, str], str],
        transform: str,
        small_sample: bool,
        alpha: float,
    ) -> None:
        one_of("time_transform", transform, ("rank", "km", "identity", "log"))

        # Test each coefficient alone. One that already changes with time has no test.
        causes = cohort.causes
        tested_causes = dict.fromkeys(cause for cause, _ in term_of)
        scores = {cause: TimeScores(models[cause], transform, small_sample) for cause in tested_causes}
        tests = {cause: own.singly() for cause, own in scores.items()}
        terms = [(cause, name) for cause, name in term_of if name in tests[cause]]
        if not terms:
            raise ValueError("There is no covariate to test, among those whose effect is constant in time.")
        statistics, p_values, degrees = np.array([tests[cause][name] for cause, name in terms]).T
        names = [(causes[cause], name) for cause, name in terms]
        if untested := [name for name, statistic in zip(names, statistics) if np.isnan(statistic)]:
            warn_not_estimable(untested, "it has no test of proportional hazards")

        header: dict[str, Any] = {
            "time_transform": transform,
            "null_distribution": "Hotelling's T squared" if small_sample else "chi squared",
            "degrees_of_freedom": 1,
            "small_sample": small_sample,
            **cohort.weight_header,
        }
        df = degrees if small_sample else None
        super().__init__(p_values, statistics, names, "proportional hazards test", df=df, **header)
        self._index_names = ["cause", "covariate"]
        self._time_label = cohort.time_label
        self._models = [models[cause] for cause, _ in terms]
        self._alpha = alpha

        # Test the coefficients of each term together, and then those of each cause.
        labelled = {causes[cause]: own for cause, own in scores.items()}
        self.by_term, self.overall = joint_tests(labelled, names, [term_of[term] for term in terms])

    def plot(
        self, ax: Any = None, *, n_bootstraps: int = 0, labels: Mapping[Any, str] | None = None, **kwargs: Any
    ) -> list[Axes]:
        """Draw each coefficient plus its scaled Schoenfeld residuals, with a smooth that should be flat.

        The smooth has pointwise limits. The few furthest residuals count in it, but are not drawn. A panel covers only
        the times at which its covariate varies among those at risk.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            One for each row of `summary`; by default, a new figure.
        n_bootstraps : int
            How many smooths of resampled residuals to draw behind the main one.
        labels : dict, optional
            Names to print for the time, causes, columns and levels, as in `regression_table`.
        **kwargs
            Styling for the smooth.
        """
        names = Labels(labels)
        time_label = names.time(self._time_label)
        axes = style.panels(len(self.name)) if ax is None else list(np.ravel(ax))
        if len(axes) != len(self.name):
            raise ValueError(
                f"There are {len(self.name)} terms to draw, but {len(axes)} axes. Choose terms with columns=."
            )
        for panel, model, (cause, name), p in zip(axes, self._models, self.name, self._columns["p"]):
            title = f"{names.cause(cause)}: {names.coefficient(name)}"
            panel.set_title(style.wrapped(title if np.isnan(p) else f"{title}, {p_phrase(p)}", 44), fontsize="medium")
            if np.isnan(p):
                panel.set(xticks=[], yticks=[])
                style.mark_not_estimable(panel)
            else:
                self._draw(panel, model, name, n_bootstraps, kwargs)
                panel.set(xlabel=style.literal(time_label), ylabel=QUANTITY)
        drawn = [panel for panel, p in zip(axes, self._columns["p"]) if not np.isnan(p)]
        for panel in drawn[:1]:  # one legend serves all
            annotate(panel, time_label, QUANTITY, f"{confidence_level(self._alpha)} pointwise intervals")
        finish_layout(axes)
        return axes

    def _draw(self, ax: Axes, model: HazardModel, name: str, n_bootstraps: int, styling: Mapping[str, Any]) -> None:
        """Draw one coefficient's panel."""
        rows = np.flatnonzero(model.likelihood.mass)
        place = model.names.index(name)
        departures = residuals.departures(model, rows)

        # While all those at risk have one value, as when an arm's follow-up has ended, a failure says nothing of it.
        times = model.process.durations[rows]
        distances = np.abs(departures[:, place])
        informative = times[distances >= 1e-8 * distances.max()]
        is_shown = (informative.min() <= times) & (times <= informative.max())
        rows = rows[is_shown]
        times = times[is_shown]

        coefficient = model.coefficients[place] / model.scales[place]
        values = coefficient + residuals.scaled(model, departures[is_shown])[:, place]
        mass = model.likelihood.mass[rows]
        cause = model.point.martingale.cause
        curve = residuals.smooth_with_limits(
            model.process, cause, rows, values, alpha=self._alpha, small_sample=self.df is not None
        )

        # Each resample gives every failure a random exponential weight.
        generator = np.random.default_rng(0)
        weights = (mass * generator.exponential(size=len(rows)) for _ in range(n_bootstraps))
        resampled = [residuals.smooth(times, values, each, curve.index.to_numpy()) for each in weights]

        draw_residuals(ax, times, values, mass, coefficient, curve, resampled, styling)
        ax.margins(x=0)


class TimeScores:
    """The scores for an interaction with time, of those covariates of one cause that have none."""

    def __init__(self, model: HazardModel, transform: str, small_sample: bool) -> None:
        likelihood = model.likelihood
        size = model.likelihood.size

        # Add a term, covariate × time, for each covariate that has none. Its coefficient is zero under the null.
        varying = {column for block in likelihood.interactions for column in block.columns}
        columns = np.array([c for c in range(likelihood.covariates.shape[1]) if c not in varying], dtype=np.intp)
        added = columns, _standardised_time(model, transform)
        score, information = model.point.derivatives_for([*likelihood.blocks, added])
        self.names = [model.names[column] for column in columns]
        self.small_sample = small_sample
        self.diverging = {model.names[column] for column in columns[model.diverging[columns]]}

        # The added scores are taken at estimated coefficients, so their influence loses the part through those.
        # Firth's estimates leave the model's own scores a little off zero, and that part is taken out too.
        self._scores = score[size:] - information[size:, :size] @ model.inverse_information @ score[:size]
        self._influence = model.point.score_influence([added]) - model.influence.chain(information[size:, :size])
        self._covariance = self._influence.covariance()

        # A score has no variance if, for example, all the failures are at one time.
        self._informative = np.diag(self._covariance) > 1e-12 * np.abs(likelihood.mass).sum()

    def singly(self) -> dict[str, tuple[float, float, float]]:
        """The statistic, p-value and degrees of freedom of each covariate's test, by its name."""
        variance = np.where(self._informative, np.diag(self._covariance), np.inf)
        statistics = np.where([name in self.diverging for name in self.names], np.nan, self._scores**2 / variance)
        degrees = self._influence.degrees_of_freedom() + 1 if self.small_sample else np.full(len(variance), np.inf)
        return dict(zip(self.names, zip(statistics, self._p_value(statistics, 1, degrees), degrees)))

    def jointly(self, names: Sequence[str]) -> tuple[float, int, float, float]:
        """The statistic, size, p-value and degrees of freedom of the named covariates' joint test, or else NaN."""
        places = [place for place in map(self.names.index, names) if self._informative[place]]
        if not names or self.diverging.intersection(names):
            return np.nan, len(names), np.nan, np.nan
        if not places:
            return 0.0, len(names), 1.0, np.inf
        try:
            statistic = quadratic_form(self._scores[places], self._covariance[np.ix_(places, places)])
        except ValueError:  # too few failures or clusters
            return np.nan, len(places), np.nan, np.nan
        chosen = self._influence.chain(np.eye(len(self.names))[places])
        degrees = chosen.joint_degrees_of_freedom() + 1 if self.small_sample else np.inf
        return statistic, len(places), float(self._p_value(statistic, len(places), degrees)), degrees

    def _p_value(self, statistic: Any, size: int, degrees: Any) -> Array:
        n_units = self._influence.n_units if self.small_sample else np.inf
        return student.hotelling_tail(centred(statistic, n_units), size, degrees)


def joint_tests(
    scores: Mapping[Any, TimeScores], names: Sequence[tuple[Any, str]], terms: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tests by term and by cause, given the (cause, covariate) and the term of each coefficient."""
    by_term: dict[tuple[Any, str], list[str]] = {}
    by_cause: dict[Any, list[str]] = {}
    for (cause, name), term in zip(names, terms):
        by_term.setdefault((cause, term), []).append(name)
        estimable = by_cause.setdefault(cause, [])
        if name not in scores[cause].diverging:
            estimable.append(name)

    def table(tests: list[tuple[float, int, float, float]], index: pd.Index) -> pd.DataFrame:
        frame = pd.DataFrame(tests, index, ["test_statistic", "coefficients", "p", "df"])
        return frame if scores[names[0][0]].small_sample else frame.drop(columns="df")

    term_tests = [scores[cause].jointly(own) for (cause, _), own in by_term.items()]
    term_index = ordered_index(list(by_term), ["cause", "term"])
    cause_tests = [scores[cause].jointly(own) for cause, own in by_cause.items()]
    cause_index = pd.Index(by_cause, name="cause", tupleize_cols=False)
    return table(term_tests, term_index), table(cause_tests, cause_index)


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
        for title, table in (("By term", check.by_term), ("Overall", check.overall)):
            if (table["coefficients"] > 1).any():
                print()
                Report(title, {}, table, decimals=3).show()
        print(f"\n{verdict}")
    if failing and raise_on_fail:
        raise ProportionalHazardAssumptionError(verdict)


def _standardised_time(model: HazardModel, transform: str) -> Array:
    """The transformed time at each slot, with mean 0 and variance 1 among the failures. It is 0 if it is constant."""
    process = model.process
    events = np.abs(model.point.martingale.events)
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

    deviations = distinct[place] - np.average(distinct[place], weights=events)
    spread = np.sqrt(np.average(deviations**2, weights=events))
    return deviations / spread if spread > 1e-9 * np.abs(distinct).max() else 0 * deviations
