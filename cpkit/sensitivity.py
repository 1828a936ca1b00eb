"""How the conclusions move when unknown causes are not missing at random."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.core import NO_INFERENCE
from cpkit.display import style
from cpkit.display.curves import annotate, draw_curve, mark_no_effect, scale_as_ratios, thin_shading
from cpkit.display.labels import Labels
from cpkit.display.layout import finish_layout
from cpkit.display.numbers import NOT_ESTIMABLE, capitalised
from cpkit.exceptions import checked_options, collected_warnings, listing, warn, warn_once_each
from cpkit.fitting.base import Effects
from cpkit.fitting.refit import Refit
from cpkit.inference.results import confidence_level, warn_not_estimable
from cpkit.inputs.frames import as_names
from cpkit.inputs.values import finite_numbers, plain_label
from cpkit.resampling import run_all


@dataclass(frozen=True)
class SensitivityResult(Stored, tag="sensitivity result"):
    """A model refitted over a range of offsets.

    Attributes
    ----------
    summary : DataFrame
        The fits' summaries, indexed by (offset, cause, covariate). For groups, the differences from the
        reference take the place of the coefficients, here and in every method.
    incidence : DataFrame or None
        With `times`: the cumulative incidences, indexed by (offset, cause, time), and any group.
    weight_type : str or None
        How any weights were read.
    has_intervals : bool
        False for a penalised fit, which has estimates alone, and so no tipping points.
    """

    summary: pd.DataFrame
    incidence: pd.DataFrame | None
    cause: Any
    alpha: float
    quantity: str = "Coefficient"
    ratio_name: str | None = None
    not_ratios: tuple[tuple[Any, str], ...] = ()
    weight_type: str | None = None
    has_intervals: bool = True
    _group_col: Hashable = None  # by which the labels of a plot find any groups

    @property
    def tipping_points(self) -> pd.DataFrame:
        """The nearest offsets below and above zero at which each coefficient's interval starts or stops holding 0.

        They are interpolated between the offsets tried, and NaN where the conclusion never turns. They are
        NaN too, with a warning, for a coefficient that is not estimable at some offset.
        """
        if not self.has_intervals:
            raise ValueError(f"A tipping point is where an interval reaches no effect. {NO_INFERENCE}")
        if diverging := [term for term, table in self._by_term().items() if _diverges(table)]:
            warn_not_estimable(diverging, "its tipping points are unknown")
        return self._tipping_points()

    def _tipping_points(self) -> pd.DataFrame:
        """The table of `tipping_points`, without its warning."""
        points = {}
        for term, table in self._by_term().items():
            crossings = [] if _diverges(table) else _zero_crossings(table["lower"]) + _zero_crossings(table["upper"])
            below = [offset for offset in crossings if offset < 0]
            above = [offset for offset in crossings if offset >= 0]
            points[term] = max(below, default=np.nan), min(above, default=np.nan)
        index = pd.MultiIndex.from_tuples(points, names=self.summary.index.names[1:])
        return pd.DataFrame(list(points.values()), index, ["below", "above"])

    def plot(
        self, terms: Any = None, ax: Any = None, *, labels: Mapping[Any, str] | None = None, **kwargs: Any
    ) -> Axes | list[Axes]:
        """Draw the ratios or differences with their intervals against the offset, marking where a conclusion turns.

        Parameters
        ----------
        terms : (cause, covariate), covariate or list, optional
            By default, those of the cause that was offset. An intercept or a spline's basis is drawn only
            if it is named, and then as a coefficient.
        ax : Axes or list of Axes, optional
            One for all the terms, or one for each. By default, a new figure with one for each.
        labels : dict, optional
            Names to print for causes, columns, levels and groups, as in `regression_table`.
        **kwargs
            Styling for the lines.
        """
        names = Labels(labels)
        tables = self._by_term()
        tipping_points = self._tipping_points()
        chosen = self._chosen_terms(terms, list(tables))
        axes = style.panels(len(chosen)) if ax is None else list(np.ravel(ax))
        if len(axes) not in (1, len(chosen)):
            raise ValueError(f"There are {len(chosen)} terms to draw, but {len(axes)} axes.")

        for place, term in enumerate(chosen):
            panel = axes[place % len(axes)]
            table = tables[term]

            # A panel shows ratios only if every term on it is the logarithm of one.
            on_panel = chosen if len(axes) == 1 else [term]
            as_ratio = bool(self.ratio_name) and set(on_panel).isdisjoint(self.not_ratios)

            name = f"{names.cause(term[0])}: {names.coefficient(term[1], self._group_col)}"
            line = style.line_style(place, place // len(axes), {"label": name, **kwargs})
            if self.has_intervals and _diverges(table):
                where = " at some offsets" if table["lower"].notna().any() else ""
                line["label"] += f" ({NOT_ESTIMABLE}{where})"

            # Draw the estimates, but not those that have lost their limits by diverging.
            if self.has_intervals:
                table = table.where(table["lower"].notna())
            earlier_range = panel.dataLim.intervaly.copy()
            if as_ratio:
                table = np.exp(table.clip(-300, 300))  # the clip prevents overflow
            draw_curve(panel, table["coef"], table if self.has_intervals else None, False, line)
            mark_no_effect(panel, float(as_ratio))
            if as_ratio:
                scale_as_ratios(panel, table.to_numpy().ravel(), earlier_range)

            # Mark the tipping points on the line of no effect, with one entry in the legend.
            turns = tipping_points.iloc[list(tables).index(term)].dropna()
            if len(turns):
                is_named = "conclusion turns" in panel.get_legend_handles_labels()[1]
                panel.plot(turns, 0 * turns + as_ratio, "ko", label=None if is_named else "conclusion turns")

            thin_shading(panel)
            offset_name = style.filled(f"Added to the log odds of {names.cause(self.cause)}", 45)
            quantity = capitalised(str(self.ratio_name)) if as_ratio else self.quantity
            shading = f"{confidence_level(self.alpha)} interval" if self.has_intervals else None
            panel.locator_params(axis="x", nbins=5)  # negative decimals are wide
            annotate(panel, offset_name, quantity, shading)
        finish_layout(axes)
        return axes[0] if len(axes) == 1 else axes

    def __repr__(self) -> str:
        if not self.has_intervals:
            estimates = self.summary["coef"].unstack("offset")
            return f"<cpkit: penalised coefficients by offset for cause {self.cause!r}; no intervals>\n{estimates}"
        points = self._tipping_points()
        diverging = [_diverges(table) for table in self._by_term().values()]
        if any(diverging):
            points = points.round(6).astype(object)
            points.loc[diverging] = NOT_ESTIMABLE
        weights = f", {self.weight_type} weights" if self.weight_type else ""
        return f"<cpkit: offsets for cause {self.cause!r} at which a conclusion turns{weights}>\n{points}"

    def _chosen_terms(self, terms: Any, available: list[tuple[Any, str]]) -> list[tuple[Any, str]]:
        """The (cause, covariate) pairs that `plot` draws for a user's `terms`."""
        wanted = [terms] if isinstance(terms, tuple) else as_names(terms)
        if wanted:
            # A name is a pair, a coefficient, or a category that stands for all its levels. Each must be found.
            found = [
                [term for term in available if name in (term, term[1], term[1].partition("[T.")[0])] for name in wanted
            ]
            chosen = [term for matches in found for term in matches] if all(found) else []
        else:
            usual = [term for term in available if term not in self.not_ratios] or available
            chosen = [term for term in usual if term[0] == self.cause] or usual
        if not chosen:
            raise ValueError(f"There is no term {terms!r} to draw. The terms are {listing(available)}.")
        return chosen

    def _by_term(self) -> dict[tuple[Any, str], pd.DataFrame]:
        """For each (cause, covariate), a table of its coef, lower and upper by offset."""
        limits = [next(name for name in self.summary if end in name) for end in ("lower", "upper")]
        table = self.summary[[self.summary.columns[0], *limits]].set_axis(["coef", "lower", "upper"], axis=1)
        return {
            (plain_label(cause), name): rows.droplevel([1, 2])
            for (cause, name), rows in table.groupby(level=[1, 2], sort=False)
        }


@checked_options
def sensitivity_analysis(
    fitter: Any,
    df: Any,
    cause: Any,
    offsets: ArrayLike = (-2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2),
    *,
    z0: Any = None,
    times: ArrayLike | None = None,
    n_jobs: int | None = None,
    show_progress: bool = False,
    **options: Any,
) -> SensitivityResult:
    """See how results move if causes are not missing at random, by refitting with several `cause_offset` values.

    Parameters
    ----------
    fitter : a regression fitter or GroupIncidenceFitter
        It is not changed. If it is fitted, the options of that fit are used again.
    df : DataFrame
    cause : label
    offsets : array_like
        What to add to the log odds of `cause` among unknown causes. Zero is missing at random.
    z0, times : optional
        With `times`, the cumulative incidences at this profile are reported too. Groups have no profile,
        and are compared at `times`: by default the last of their `summary`.
    n_jobs : int, optional
        As in joblib, whose ``parallel_config`` chooses the backend.
    show_progress : bool
    **options
        Passed to `fit`.

    Returns
    -------
    SensitivityResult
        With `summary`, `tipping_points`, `incidence` and `plot`.

    Examples
    --------
    >>> import cpkit
    >>> df = cpkit.datasets.simulate_bakoyannis(400)
    >>> result = cpkit.sensitivity_analysis(cpkit.MissingCauseCoxFitter(), df, cause=1, offsets=[-1, 0, 1])
    >>> list(result.tipping_points.columns)
    ['below', 'above']
    >>> ax = result.plot((2, "z2"))
    """
    refit = Refit.of(fitter, options)
    if pd.api.types.is_list_like(cause):
        raise TypeError(f"cause must be one label, not {cause!r}.")
    values = np.unique(finite_numbers(pd.Series(as_names(offsets), name="offsets", dtype=object))).tolist()
    if not values:
        raise ValueError("offsets must hold at least one number.")

    # Fit at each offset. The fits' warnings are given here, once each.
    at_offset = _AtOffset(refit, df, cause, z0, times)
    found, weight_types, caught = zip(*run_all(at_offset, values, "Offsets", n_jobs, show_progress))
    warn_once_each(warning for warnings in caught for warning in warnings)

    first = found[0]
    summary = pd.concat([each.effects for each in found], keys=values, names=["offset"])
    incidence = None
    if first.incidence is not None:
        incidence = pd.concat([each.incidence for each in found], keys=values, names=["offset"])
    return SensitivityResult(
        summary=summary,
        incidence=incidence,
        cause=cause,
        alpha=fitter.alpha,
        quantity=first.quantity,
        ratio_name=first.ratio_name,
        not_ratios=first.not_ratios,
        weight_type=weight_types[0],
        has_intervals=first.has_intervals,
        _group_col=refit.options.get("group_col"),
    )


@dataclass(eq=False)  # Dask hashes what it calls
class _AtOffset:
    """The task of one offset: refit, and give the effects, the type of any weights, and the warnings."""

    refit: Refit
    df: Any
    cause: Any
    z0: Any
    times: ArrayLike | None

    def __call__(self, offset: float) -> tuple[Effects, str | None, Sequence[Warning]]:
        offsets = {**(self.refit.options.get("cause_offset") or {}), self.cause: offset}
        with collected_warnings() as caught:
            model = self.refit.updated({"cause_offset": offsets})(self.df)
            n_unknown = model._results.cohort.counts[1]
            if model.cause_model_ is None or not n_unknown:
                warn("No unknown failure could be of more than one cause, so the offsets change nothing.")
            return model._sensitivity_effects(self.z0, self.times), model._results.cohort.weight_type, caught


def _diverges(table: pd.DataFrame) -> bool:
    """Whether a coefficient is not estimable at some offset."""
    return bool(table["lower"].isna().any())


def _zero_crossings(limit: pd.Series) -> list[float]:
    """The offsets at which a confidence limit crosses zero, by linear interpolation between those tried."""
    offsets = limit.index.to_numpy()
    values = limit.to_numpy()
    at = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    return list(offsets[at] + np.diff(offsets)[at] * values[at] / (values[at] - values[at + 1]))
