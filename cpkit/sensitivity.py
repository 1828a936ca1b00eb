"""How the conclusions move when unknown causes are not missing at random."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.display import style
from cpkit.display.curves import annotate, draw_curve, mark_no_effect, scale_as_ratios, thin_shading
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
    """

    summary: pd.DataFrame
    incidence: pd.DataFrame | None
    cause: Any
    alpha: float
    quantity: str = "Coefficient"
    ratio_name: str | None = None
    not_ratios: tuple[tuple[Any, str], ...] = ()
    weight_type: str | None = None

    @property
    def tipping_points(self) -> pd.DataFrame:
        """The nearest offsets below and above zero at which each coefficient's interval starts or stops holding 0.

        They are interpolated between the offsets tried, and NaN where the conclusion never turns. They are
        NaN too, with a warning, for a coefficient that is not estimable at some offset.
        """
        if diverging := [term for term, table in self._by_term().items() if _diverges(table)]:
            warn_not_estimable(diverging, "its tipping points are unknown")
        return self._tipping_points()

    def _tipping_points(self) -> pd.DataFrame:
        points = {}
        for term, table in self._by_term().items():
            offsets, crossings = table.index.to_numpy(), []
            for bound in () if _diverges(table) else (table["lower"].to_numpy(), table["upper"].to_numpy()):
                at = np.flatnonzero((bound[:-1] > 0) != (bound[1:] > 0))
                crossings += list(offsets[at] + np.diff(offsets)[at] * bound[at] / (bound[at] - bound[at + 1]))
            below, above = [c for c in crossings if c < 0], [c for c in crossings if c >= 0]
            points[term] = max(below, default=np.nan), min(above, default=np.nan)
        index = pd.MultiIndex.from_tuples(points, names=self.summary.index.names[1:])
        return pd.DataFrame(list(points.values()), index, ["below", "above"])

    def plot(self, terms: Any = None, ax: Any = None, **kwargs: Any) -> Axes | list[Axes]:
        """Draw the ratios or differences with their intervals against the offset, marking where a conclusion turns.

        Parameters
        ----------
        terms : (cause, covariate), covariate or list, optional
            By default, those of the cause that was offset. An intercept or a spline's basis is drawn only
            if it is named, and then as a coefficient.
        ax : Axes or list of Axes, optional
            One for all the terms, or one for each. By default, a new figure with one for each.
        **kwargs
            Styling for the lines.
        """
        tables, tipping = self._by_term(), self._tipping_points()
        wanted = [terms] if isinstance(terms, tuple) else as_names(terms)
        usual = [term for term in tables if term not in self.not_ratios] or list(tables)
        chosen = [term for term in usual if term[0] == self.cause] or usual
        if wanted:
            found = [
                [term for term in tables if name in (term, term[1], term[1].partition("[T.")[0])] for name in wanted
            ]
            chosen = [term for terms in found for term in terms] if all(found) else []
        if not chosen:
            raise ValueError(f"There is no term {terms!r} to draw. The terms are {listing(tables)}.")
        axes = style.panels(len(chosen)) if ax is None else list(np.ravel(ax))
        if len(axes) not in (1, len(chosen)):
            raise ValueError(f"There are {len(chosen)} terms to draw, but {len(axes)} axes.")
        for place, term in enumerate(chosen):
            panel, table, turns = axes[place % len(axes)], tables[term], tipping.iloc[list(tables).index(term)].dropna()
            as_ratio = bool(self.ratio_name) and not set(chosen if len(axes) == 1 else [term]) & set(self.not_ratios)
            name = f"{style.cause_name(term[0])}: {style.coefficient_name(term[1])}"
            line = style.line_style(place, place // len(axes), {"label": name, **kwargs})
            if _diverges(table):
                line["label"] += f" ({NOT_ESTIMABLE}{' at some offsets' * bool(table['lower'].notna().any())})"
            table, earlier = table.where(table["lower"].notna()), panel.dataLim.intervaly.copy()
            table = np.exp(table.clip(-300, 300)) if as_ratio else table
            draw_curve(panel, table["coef"], table, False, line)
            mark_no_effect(panel, float(as_ratio))
            if as_ratio:
                scale_as_ratios(panel, table.to_numpy().ravel(), earlier)
            if len(turns):
                is_named = "conclusion turns" in panel.get_legend_handles_labels()[1]
                panel.plot(turns, 0 * turns + as_ratio, "ko", label=None if is_named else "conclusion turns")
            thin_shading(panel)
            offset_name = style.filled(f"Added to the log odds of {style.cause_name(self.cause)}", 45)
            quantity = capitalised(str(self.ratio_name)) if as_ratio else self.quantity
            annotate(panel, offset_name, quantity, f"{confidence_level(self.alpha)} interval")
        finish_layout(axes)
        return axes[0] if len(axes) == 1 else axes

    def __repr__(self) -> str:
        points = self._tipping_points()
        if any(diverging := [_diverges(table) for table in self._by_term().values()]):
            points = points.round(6).astype(object)
            points.loc[diverging] = NOT_ESTIMABLE
        weights = f", {self.weight_type} weights" if self.weight_type else ""
        return f"<cpkit: offsets for cause {self.cause!r} at which a conclusion turns{weights}>\n{points}"

    def _by_term(self) -> dict[tuple[Any, str], pd.DataFrame]:
        limits = [next(name for name in self.summary if end in name) for end in ("lower", "upper")]
        table = self.summary[[self.summary.columns[0], *limits]].set_axis(["coef", "lower", "upper"], axis=1)
        return {
            (plain_label(cause), name): rows.droplevel([1, 2])
            for (cause, name), rows in table.groupby(level=[1, 2], sort=False)
        }


def _diverges(table: pd.DataFrame) -> bool:
    return bool(table["lower"].isna().any())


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
    at_offset = _AtOffset(refit, df, cause, z0, times)
    found, weight_types, caught = zip(*run_all(at_offset, values, "Offsets", n_jobs, show_progress))
    warn_once_each(warning for warnings in caught for warning in warnings)

    first = found[0]
    summary = pd.concat([each.effects for each in found], keys=values, names=["offset"])
    incidence = None
    if first.incidence is not None:
        incidence = pd.concat([each.incidence for each in found], keys=values, names=["offset"])
    return SensitivityResult(
        summary, incidence, cause, fitter.alpha, first.quantity, first.ratio_name, first.not_ratios, weight_types[0]
    )


@dataclass(eq=False)  # Dask hashes what it calls
class _AtOffset:
    refit: Refit
    df: Any
    cause: Any
    z0: Any
    times: ArrayLike | None

    def __call__(self, offset: float) -> tuple[Effects, str | None, Sequence[Warning]]:
        offsets = {**(self.refit.options.get("cause_offset") or {}), self.cause: offset}
        with collected_warnings() as caught:
            model = self.refit.updated({"cause_offset": offsets})(self.df)
            if model.cause_model_ is None or not model._results.cohort.counts[1]:
                warn("No unknown failure could be of more than one cause, so the offsets change nothing.")
            return model._effects(self.z0, self.times), model._results.cohort.weight_type, caught
