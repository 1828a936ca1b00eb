"""The check of the sieve's fit, by cause, term and time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ProportionalHazardAssumptionError
from matplotlib.axes import Axes

from cpkit.constants import MISFIT_LEVEL, MISFIT_THAT_MATTERS
from cpkit.core import InfluenceFunction
from cpkit.display import style
from cpkit.display.curves import annotate, mark_no_effect
from cpkit.display.labels import Labels
from cpkit.display.layout import finish_layout
from cpkit.display.numbers import p_phrase
from cpkit.display.report import Report
from cpkit.display.text_table import ordered_index
from cpkit.exceptions import listing, warn
from cpkit.fitting.regression_results import RegressionResults
from cpkit.inference.results import HypothesisTest, warn_not_estimable
from cpkit.models.sieve.misfit import Misfit
from cpkit.numerics.arrays import Array

_REMEDY = (
    "The causes are fitted together, so every cause's coefficients may be off. Try another odds_rate, or censoring "
    "the follow-up earlier, and compare with FineGrayFitter, which fits each cause alone."
)
_YES_OR_NO = {"0": "no", "1": "yes"}  # the values of a level's indicator
_JOINT_COLUMNS = ["test_statistic", "degrees_of_freedom", "p"]

Columns = Mapping[str, tuple[Array, float, float]]  # as `Covariates.columns` gives them


class SieveCheck(HypothesisTest, tag="sieve check"):
    """For each coefficient, a test that observed and expected failures agree at all values of its covariate.

    Attributes
    ----------
    summary : DataFrame
        Chi-squared statistics, their degrees of freedom and their p-values, by (cause, covariate). They are NaN for
        a coefficient that is not estimable.
    by_term : DataFrame
        The joint test of each term's coefficients, such as a category's or a spline's, by (cause, term).
    overall : DataFrame
        The joint test of all the coefficients in the `summary` that are estimable, by cause.
    counts : DataFrame
        The observed and the expected failures, by (cause, covariate, values, start, end). A covariate's values are
        split in two, and time into periods (start, end].
    """

    def __init__(
        self,
        results: RegressionResults[Any],
        chosen: Sequence[tuple[int, str]],
        misfits: Iterable[Misfit],
        columns: Columns,
        subjects: Array,
    ) -> None:
        tests: dict[Any, tuple[float, ...]] = {}
        by_term: dict[Any, tuple[float, ...]] = {}
        overall: dict[Any, tuple[float, ...]] = {}
        counts: dict[tuple[Any, ...], Array] = {}
        for cause, misfit in enumerate(misfits):
            label = results.cohort.causes[cause]
            names = [name for own, name in chosen if own == cause]
            if not names:
                continue
            excess = misfit.excess(list(map(list(columns).index, names)), results.model.pooled.influence, subjects)

            # Test each coefficient, each term and the whole cause, without the coefficients that diverge.
            diverging = {name for _, name in results.diverging(cause)}
            groups = [(tests, (label, name), [name]) for name in names]
            groups += [(by_term, (label, term.text), term.names) for term in results.terms(cause)]
            for table, key, members in [*groups, (overall, label, names)]:
                if present := [name for name in members if name in names]:
                    places = [names.index(name) for name in present if name not in diverging]
                    table[key] = excess.test(places) if places else (np.nan,) * 3
            for name in names:
                counts |= {(label, name, *key): cell for key, cell in _counts(misfit, *columns[name], subjects)}

        if not tests:
            raise ValueError("There is no covariate to test.")
        statistics, degrees, p_values = np.array(list(tests.values())).T
        if untested := [name for name, p in zip(tests, p_values) if np.isnan(p)]:
            warn_not_estimable(untested, "it has no test of its fit")
        super().__init__(
            p_values,
            statistics,
            list(tests),
            "test of observed against expected failures",
            estimates={"degrees_of_freedom": degrees},
            null_distribution="chi squared",
            **results.cohort.weight_header,
        )
        self._index_names = ["cause", "covariate"]
        self._time_label = results.cohort.time_label
        self.by_term = pd.DataFrame(by_term.values(), ordered_index(list(by_term), ["cause", "term"]), _JOINT_COLUMNS)
        self.overall = pd.DataFrame(overall.values(), pd.Index(list(overall), name="cause"), _JOINT_COLUMNS)
        levels = ["cause", "covariate", "values", "start", "end"]
        self.counts = pd.DataFrame(counts.values(), ordered_index(list(counts), levels), ["observed", "expected"])

    def plot(self, ax: Any = None, *, labels: Mapping[Any, str] | None = None, **kwargs: Any) -> list[Axes]:
        """Draw observed over expected failures in each period, for the lower and the higher values of each covariate.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            One for each row of `summary`; by default, a new figure.
        labels : dict, optional
            Names to print for the time, causes, columns and levels, as in `regression_table`.
        **kwargs
            Styling for the lines.
        """
        style.require_line_options(kwargs)
        names = Labels(labels)
        axes = style.panels(len(self.name), ax)
        tables = self.counts.reset_index().groupby(["cause", "covariate"], sort=False)
        for panel, ((cause, name), table), p in zip(axes, tables, self._columns["p"]):
            for number, (values, rows) in enumerate(table.groupby("values", sort=False)):
                is_level = "[T." in name and values in _YES_OR_NO
                label = style.literal(_YES_OR_NO[values] if is_level else names.level(name, values))
                line = style.line_style(number, number, {"marker": "os"[number], "label": label, **kwargs})
                panel.plot((rows["observed"] / rows["expected"].where(rows["expected"] > 0)).to_numpy(), **line)
            mark_no_effect(panel, 1.0)
            term = names.coefficient(name)
            annotate(panel, names.time(self._time_label), "Observed / expected failures", None, groups=term)
            periods = [f"{start:.4g} to {end:.4g}" for start, end in zip(rows["start"], rows["end"])]
            panel.set_xticks(range(len(periods)), periods, fontsize="small")
            panel.set_xlim(-0.5, len(periods) - 0.5)
            title = f"{names.cause(cause)}: {term}"
            panel.set_title(style.wrapped(title if np.isnan(p) else f"{title}, {p_phrase(p)}", 44), fontsize="medium")
        finish_layout(axes)
        return axes


def advise(check: SieveCheck, threshold: float, advice: bool, raise_on_fail: bool) -> None:
    """Print, or raise, what the check says. The counts are printed for the coefficients that fail."""
    failing = [name for name, p in zip(check.name, check.summary["p"]) if p < threshold]
    verdict = f"No term has p < {threshold:g}: no sign here that the model fits badly."
    if failing:
        verdict = f"Observed and expected failures differ with {listing(failing)} (p < {threshold:g}). {_REMEDY}"
    if advice:
        check.print_summary(decimals=3)
        if failing:
            print()
            shown = [key[:2] in failing for key in check.counts.index]
            Report("Failures", {}, check.counts[shown], decimals=1).show()
        print(f"\n{verdict}")
    if failing and raise_on_fail:
        raise ProportionalHazardAssumptionError(verdict)


def warn_if_misfit(
    misfits: Iterable[Misfit],
    causes: list[Any],
    names: list[str],
    used: Array,
    influence: InfluenceFunction,
    subjects: Array,
) -> None:
    """Warn if observed and expected failures differ by much, and beyond chance. `used` marks each cause's terms."""
    found = []
    for label, own, misfit in zip(causes, used, misfits):
        # The sizes cost little, and in a large sample they spare a sound model the test.
        columns = np.flatnonzero(own).tolist()
        large = [column for column, size in zip(columns, misfit.sizes(columns)) if size > MISFIT_THAT_MATTERS]
        if not large:
            continue
        excess = misfit.excess(large, influence, subjects)
        p_values = [excess.test([place])[2] for place in range(len(large))]
        if failing := [names[column] for column, p in zip(large, p_values) if p * used.sum() < MISFIT_LEVEL]:
            found.append(f"{listing(failing)} for cause {label!r}")
    if found:
        warn(
            f"The model fits badly: observed and expected failures differ with {'; '.join(found)}. "
            f"See check_assumptions. {_REMEDY}"
        )


def _counts(
    misfit: Misfit, values: Array, centre: float, scale: float, subjects: Array
) -> Iterator[tuple[tuple[str, float, float], Array]]:
    """The observed and expected failures in each period, on either side of a standardised covariate's median."""
    levels, place = np.unique(values[subjects > 0], return_inverse=True)
    so_far = np.bincount(place, subjects[subjects > 0]).cumsum()
    cut = levels[min(np.searchsorted(so_far, so_far[-1] / 2), len(levels) - 2)]

    def raw(level: float) -> str:
        return f"{round(centre / scale + level, 10) * scale:z.4g}"

    names = map(raw, levels) if len(levels) == 2 else (f"≤ {raw(cut)}", f"> {raw(cut)}")
    for name, rows in zip(names, (values <= cut, values > cut)):
        totals = np.column_stack([rows @ misfit.observed, rows @ misfit.expected])
        for start, end, total in zip(misfit.edges, misfit.edges[1:], totals):
            yield (name, start, end), total
