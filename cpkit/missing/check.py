"""The goodness-of-fit test for the cause model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpkit.constants import CHECKED_QUANTILES
from cpkit.core import NO_INFERENCE, CountingProcess
from cpkit.display import style
from cpkit.display.curves import annotate, draw_curve
from cpkit.display.labels import Labels
from cpkit.display.numbers import p_phrase
from cpkit.inference.results import HypothesisTest, confidence_level
from cpkit.inference.supremum import draw_suprema, p_value
from cpkit.inputs.outcomes import cause_index
from cpkit.missing.candidate_terms import CandidateTerms
from cpkit.missing.cause_model import CauseModel
from cpkit.missing.predictors import BEND
from cpkit.missing.score_tests import ScoreTests
from cpkit.missing.stratified_residuals import StratifiedResiduals
from cpkit.numerics.arrays import Array


class CauseModelCheck(HypothesisTest, tag="cause model check"):
    """Observed less expected failures of each cause, among those of known cause.

    They are summed along time and along each number, and set against each bend and product that the model lacks.

    Attributes
    ----------
    p_value : float
        For the whole model. It allows for looking at every cause, stratum and term.
    test_statistic : float
        The largest absolute residual along time.
    by_term : DataFrame
        Each look at the model, the most doubtful first. `p` allows for all the looks. For a doubtful term that the
        model lacks, `shift` is the most that adding it would move a result, in standard errors.
    summary : DataFrame
        Each cause's largest absolute residual along time, and its p-value.
    residuals : DataFrame
        The processes, divided by the total weight of the rows: times down, causes across.
    by_stratum : DataFrame or None
        With strata, each one's largest residual in units of its binomial spread, and a p-value that allows for the
        number of strata, by (cause, stratum). The `summary`'s p-values take these in, though the plot does not.
    """

    by_stratum: pd.DataFrame | None = None
    by_term: pd.DataFrame | None = None  # a check that an earlier release stored has none

    def __init__(
        self,
        model: CauseModel,
        causes: list[Any],
        alpha: float,
        time_label: str,
        n_draws: int,
        random_state: Any,
    ) -> None:
        if model.terms.ridge is not None:
            raise ValueError(f"The cause model had so many terms that it took a ridge, and has no test. {NO_INFERENCE}")
        labels = [causes[index] for index in model.classes]
        total_weight = model.process.weights.sum()
        has_two_causes = len(labels) == 2  # the second then mirrors the first, and needs no test of its own
        tested = (model.classes[:1] if has_two_causes else model.classes).tolist()

        # Sum each cause's residuals over time.
        process = model.residuals()
        sums = [process.events(cause).cumsum() for cause in tested]
        for residuals in sums:  # where the model fits by construction, only rounding is left
            residuals[np.abs(residuals) < 1e-8 * np.sqrt(total_weight)] = 0.0

        # Compare the largest absolute sums with draws of them under the model.
        if len(model.strata) > 1:
            stratified = StratifiedResiduals(model, process, tested, n_draws, random_state)
            suprema = stratified.overall[:, 1:]
            self.by_stratum = _by_stratum(stratified, labels)
            p_values = [p_value(row[0], row[1:]) for row in stratified.scores]
            largest = stratified.scores.max(axis=0)
            overall_p = p_value(largest[0], largest[1:])
        else:
            tests = [
                _test_cause(process, cause, residuals, total_weight, n_draws, random_state)
                for cause, residuals in zip(tested, sums)
            ]
            p_values = [p for p, _ in tests]
            suprema = np.array([draws for _, draws in tests])
            overall_p = min(1.0, len(p_values) * min(p_values))  # Bonferroni's bound

        # Report the sums, and the band that should hold them, per unit of weight.
        sums = [residuals / total_weight for residuals in sums]
        self._limits = list(np.quantile(suprema, 1 - alpha, axis=1) / total_weight)
        if has_two_causes:
            sums.append(-sums[0])
            p_values.append(p_values[0])
            self._limits.append(self._limits[0])
        self.residuals = pd.DataFrame(dict(zip(labels, sums)), index=pd.Index(process.times, name="time"))
        statistics = self.residuals.abs().max().to_numpy()
        along_time = float(statistics[np.argmin(p_values)])

        # Look along the other numbers, and at the terms that the model lacks.
        parts = [[_Look(f"along {time_label}", along_time, overall_p)]]
        if model.sources:
            pool = model.candidates()
            tester = ScoreTests(model, pool)
            parts.append(_along_numbers(model, pool, tester, tested, n_draws, random_state))
            parts.append(_at_candidates(tester, n_candidates=len(pool.listed(model.added_terms))))
        self.by_term = _by_term(parts)
        overall_p = float(self.by_term["p"].iloc[0])

        header = {"n_draws": n_draws, "overall_p": overall_p, "most_doubtful": self.by_term.index[0]}
        super().__init__(p_values, statistics, labels, "cumulative-residual test of the cause model", **header)
        self.p_value = overall_p
        self.test_statistic = along_time
        self._index_names = ["cause"]
        self._alpha = alpha
        self._time_label = time_label

    def plot(
        self, cause: Any = None, ax: Axes | None = None, *, labels: Mapping[Any, str] | None = None, **kwargs: Any
    ) -> Axes:
        """Draw the residuals inside the band that holds them when the model is right.

        Parameters
        ----------
        cause : label, optional
            By default the first of two causes, or all of more.
        ax : Axes, optional
        labels : dict, optional
            Names to print for the time and the causes, as in `regression_table`.
        **kwargs
            Styling for the lines, or ``figsize``.
        """
        names = Labels(labels)
        ax = style.axes(ax, kwargs.pop("figsize", None))
        causes = list(self.residuals)
        if cause is not None:
            places = [cause_index(cause, causes)]
        elif len(causes) == 2:
            places = [0]
        else:
            places = list(range(len(causes)))

        for place in places:
            limit = self._limits[place]
            residuals = self.residuals.iloc[:, place]
            bounds = pd.DataFrame({"lower": -limit, "upper": limit}, index=residuals.index[[0, -1]])
            label = f"{names.cause(causes[place])}, {p_phrase(self._columns['p'][place])}"
            line = style.line_style(place, place, {"label": label, **kwargs})
            draw_curve(ax, residuals, None, step=True, style=line, band=bounds)
            ax.update_datalim([(bounds.index[0], -limit), (bounds.index[0], limit)])

        ax.axhline(0, color="0.4", linewidth=0.8)
        ax.margins(y=0.2 + 0.1 * len(places))
        band = f"{confidence_level(self._alpha)} band if the model is right"
        annotate(ax, names.time(self._time_label), "Cumulative residual", None, band=band)
        return ax


def _test_cause(
    process: CountingProcess, cause: int, residuals: Array, total_weight: float, n_draws: int, random_state: Any
) -> tuple[float, Array]:
    """One cause's p-value without strata, and the draws of its largest residual."""
    influence = process.event_influence(cause)
    variance = influence.variance()
    variance[variance < 1e-14 * total_weight] = 0.0
    suprema = draw_suprema(influence, variance, np.ones(len(variance)), n_draws, random_state)
    # The draws' variance holds the residuals themselves, which does the work of the small-sample rule.
    return p_value(np.abs(residuals[variance > 0]).max(initial=0.0), suprema), suprema


class _Look(NamedTuple):
    """One test of the model. Its p-value allows for the other tests of its own kind, and may exceed 1."""

    term: str
    test_statistic: float
    p: float
    shift: float = np.nan


def _along_numbers(
    model: CauseModel, pool: CandidateTerms, tester: ScoreTests, causes: list[int], n_draws: int, random_state: Any
) -> list[_Look]:
    """For each number but time, the largest sum of any cause's residuals up to one of its quantiles."""
    numbers = [each for each in pool.predictors if BEND in each.shapes and not each.source.is_time]
    looks = []
    for number in numbers:
        values = pool.values(number)[model.fitted]
        cuts = _cuts(values, model.counts[model.fitted])
        sums, influence = tester.sums(values <= cuts[:, None], causes)

        # Where the model fits by construction, only rounding is left.
        variance = influence.variance()
        variance[variance < 1e-14 * (model.process.weights**2).sum()] = 0.0
        largest = np.abs(sums[variance > 0]).max(initial=0.0)
        p = p_value(largest, draw_suprema(influence, variance, np.ones(len(sums)), n_draws, random_state))
        looks.append(_Look(f"along {number.source.name}", largest / model.process.weights.sum(), len(numbers) * p))
    return looks


def _cuts(values: Array, counts: Array) -> Array:
    """The distinct values at some evenly spaced quantiles."""
    order = np.argsort(values)
    ends = np.cumsum(counts[order])
    parts = np.arange(1, CHECKED_QUANTILES + 1) / (CHECKED_QUANTILES + 1)
    return np.unique(values[order[ends.searchsorted(parts * ends[-1] - 1e-6)]])


def _at_candidates(tester: ScoreTests, n_candidates: int) -> list[_Look]:
    """The score test of each term that the model lacks."""
    looks = []
    for test in tester.of_all():
        look = _Look(test.candidate.name, test.statistic, n_candidates * test.p)
        if look.p < 1:  # the sandwich can only raise a p-value
            look = look._replace(p=n_candidates * tester.robust_p(test), shift=tester.shift(test))
        looks.append(look)
    return looks


def _by_term(parts: list[list[_Look]]) -> pd.DataFrame:
    """The looks of every kind, the most doubtful first, under Bonferroni's correction for the number of kinds."""
    table = pd.DataFrame([look for looks in parts for look in looks]).set_index("term")
    table = table.sort_values(["p", "test_statistic"], ascending=[True, False])
    return table.assign(p=np.minimum(table["p"] * sum(map(bool, parts)), 1.0))


def _by_stratum(stratified: StratifiedResiduals, causes: list[Any]) -> pd.DataFrame:
    """Each stratum's statistic, with its p-value against the draws of the largest in any stratum."""
    rows = [
        (statistic, p_value(statistic, draws[1:]))
        for statistics, draws in zip(stratified.by_stratum, stratified.within)
        for statistic in statistics
    ]
    levels = [causes[: len(stratified.within)], pd.Index(stratified.strata, tupleize_cols=False)]
    index = pd.MultiIndex.from_product(levels, names=["cause", "stratum"])
    return pd.DataFrame(rows, index=index, columns=["test_statistic", "p"])
