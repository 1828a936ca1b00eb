"""The bootstrap: resamples of a frame's independent units, and their fits through joblib."""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from lifelines.exceptions import ConvergenceWarning

from cpkit._progress import progress
from cpkit._storage import Stored
from cpkit.display.numbers import NOT_ESTIMABLE
from cpkit.exceptions import SeparationWarning, checked_options, collected_warnings, warn, whole_number
from cpkit.fitting.estimating import EstimatingFitter
from cpkit.fitting.refit import Refit
from cpkit.inference.results import warn_not_estimable
from cpkit.inputs import matching
from cpkit.inputs.classifier import ORIGIN
from cpkit.inputs.frames import as_names, column, read_frame
from cpkit.inputs.misclassification import resampled
from cpkit.inputs.options import Options
from cpkit.inputs.strata import COPY, Strata
from cpkit.inputs.subjects import count_subjects
from cpkit.inputs.values import factorise, identifiers, to_numbers
from cpkit.numerics.arrays import Array, repeat_rows


def run_all(
    task: Callable[..., Any], arguments: Sequence[Any], label: str, n_jobs: int | None, show_progress: bool
) -> list[Any]:
    """Call `task` on each argument, on whichever joblib backend is configured. The results keep their order."""
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend gives its results only at the end
        parallel = Parallel(n_jobs=n_jobs)
    # pandas sets and restores warnings filters, and threads that do so in turn can leave one set.
    with warnings.catch_warnings():
        outcomes = parallel(delayed(task)(argument) for argument in arguments)
        return list(progress(outcomes, label, show_progress, len(arguments)))


@dataclass(frozen=True)
class BootstrapResult(Stored, tag="bootstrap result"):
    """A statistic and its bootstrap replicates.

    Attributes
    ----------
    estimate : Series
        The statistic of the data themselves.
    replicates : DataFrame
        One row for each replicate that succeeded, indexed by its number.
    failures : Series
        The reason for each replicate that failed.
    alpha : float
        Intervals have the confidence level 1 − alpha.
    weight_type : str or None
        How any weights were read: a frequency is resampled as that many subjects.
    diverging : ndarray or False
        A mask of the coefficients that are not estimable, whose standard errors and limits are NaN.
    is_shrunken : bool
        Whether the fits were penalised. The limits then show how the estimates vary, and need not hold the true values.
    """

    estimate: pd.Series
    replicates: pd.DataFrame
    failures: pd.Series
    alpha: float
    weight_type: str | None = None
    diverging: Array | bool = False
    is_shrunken: bool = False

    @property
    def n_failed(self) -> int:
        """The number of replicates that could not be fitted."""
        return len(self.failures)

    @property
    def summary(self) -> pd.DataFrame:
        """The estimates, their standard errors and percentile intervals."""
        lower, upper = np.quantile(self.replicates.to_numpy(), [self.alpha / 2, 1 - self.alpha / 2], axis=0)
        spread = {"se": self.replicates.std().to_numpy(), "lower": lower, "upper": upper}
        columns = {name: np.where(self.diverging, np.nan, values) for name, values in spread.items()}
        return pd.DataFrame({"estimate": self.estimate.to_numpy(), **columns}, self.estimate.index)

    def __repr__(self) -> str:
        weights = f", {self.weight_type} weights" if self.weight_type else ""
        table = self.summary.to_string(na_rep=NOT_ESTIMABLE, max_rows=60)
        if self.is_shrunken:
            table += "\nThe limits show how the penalised estimates vary. They are not confidence limits."
        return f"<cpkit bootstrap: {len(self.replicates)} replicates, {self.n_failed} failed{weights}>\n{table}"


@checked_options
def bootstrap(
    fitter: Any,
    df: Any,
    statistic: Callable[[Any], Any] | None = None,
    *,
    n_bootstrap: int = 200,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: Any = 0,
    show_progress: bool = False,
    fit_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> BootstrapResult:
    """Refit to resampled subjects, clusters or small strata, with the models for unknown causes.

    Counts in `misclassification` are drawn again too, within each true cause.
    A seed gives the same result serially, in processes and on a Dask cluster. A replicate that
    fails or does not converge is counted, kept with its reason, and warned of.

    Parameters
    ----------
    fitter : one of cpkit's fitters
        It is not changed. If it is fitted, the options of that fit are used again.
    df : DataFrame
    statistic : callable, optional
        From a fitted model to a number, an array or a Series. By default, its `params_`; for
        `GroupIncidenceFitter`, the incidences and their differences at the times of its `summary`.
    n_bootstrap : int
    strata : column or list, optional
        Groups that keep their sizes, which is right only if the design fixed those sizes. By default, none.
    n_jobs : int, optional
        As in joblib, whose ``parallel_config`` chooses the backend.
    random_state : int, Generator or None
    show_progress : bool
    fit_options : dict, optional
    **options
        Both are passed to `fit`; the first can hold names that this function takes too, such as
        strata. For `ImputedAalenJohansenFitter` they name the columns that hold its arrays.

    Returns
    -------
    BootstrapResult
        With `summary`, `replicates` and `failures`.

    Examples
    --------
    >>> import cpkit
    >>> df = cpkit.datasets.simulate_bakoyannis(300)
    >>> result = cpkit.bootstrap(cpkit.MissingCauseCoxFitter(), df, n_bootstrap=20)
    >>> result.summary.shape, result.n_failed
    ((4, 4), 0)
    """
    whole_number("n_bootstrap", n_bootstrap, least=2)
    refit = Refit.of(fitter, {**(fit_options or {}), **options})
    frame = read_frame(df)

    # Fit the data themselves.
    fitted = refit(frame)
    is_of_coefficients = statistic is None and isinstance(fitted, EstimatingFitter)
    statistic = statistic or fitted._default_statistic()
    estimate = _as_series(statistic(fitted))
    weight_type = fitted._results.cohort.weight_type

    # Find the units to draw.
    refit, frame = refit.with_columns_of(fitted, frame)
    resampler = _Resampler(
        frame,
        refit.shared_options,
        frequencies=weight_type == "frequency",
        strata=strata,
        modelled_columns=getattr(fitted._results, "modelled_columns", []),
    )

    # Only among the coefficients themselves is it known which values rest on one that diverges.
    diverging = _diverging(fitted) if is_of_coefficients else set()
    if diverging:
        warn_not_estimable(
            estimate.index[estimate.index.isin(diverging)], "it has no bootstrap standard error or interval"
        )

    # Each replicate has its own seed, so that it does not matter which worker runs it.
    refit = refit.keeping_choices_of(fitted).updated(resampler.changed_options)
    replicate = _Replicate(refit, resampler, statistic, estimate.index, diverging)
    seeds = np.random.default_rng(random_state).integers(2**63, size=n_bootstrap)
    outcomes = dict(enumerate(run_all(replicate, seeds.tolist(), "Bootstrap", n_jobs, show_progress)))

    # A replicate that failed gave its reason, as text. A standard error needs two that succeeded.
    failures = pd.Series({number: why for number, why in outcomes.items() if isinstance(why, str)}, dtype=object)
    if len(failures):
        commonest = Counter(failures).most_common(1)[0][0]
        report = f"{len(failures)} of {n_bootstrap} bootstrap replicates failed, most often with: {commonest}"
        if len(failures) > n_bootstrap - 2:
            raise ValueError(report)
        warn(f"{report} The rest may understate the variance.")
    succeeded = {number: values for number, values in outcomes.items() if not isinstance(values, str)}
    return BootstrapResult(
        estimate=estimate,
        replicates=pd.DataFrame(list(succeeded.values()), list(succeeded), estimate.index),
        failures=failures,
        alpha=fitted.alpha,
        weight_type=weight_type,
        diverging=estimate.index.isin(diverging) if diverging else False,
        is_shrunken=isinstance(fitted, EstimatingFitter) and not fitted._results.coefficients.has_intervals,
    )


class _Resampler:
    """Draws resamples of a frame's units: small strata, or else clusters, or else subjects, or else rows.

    A row with a frequency counts as that many subjects. Each of the bootstrap's own `strata`, here called a group,
    keeps its number of units.

    Attributes
    ----------
    changed_options : dict
        The options of ``fit`` that must change for the resamples.
    """

    def __init__(
        self, frame: pd.DataFrame, options: Options, frequencies: bool, strata: Any, modelled_columns: list[Hashable]
    ) -> None:
        self._frame = frame
        self._weights_col = options.weights_col
        self._has_classifier = options.has_classifier

        # Drawn units get new labels, in a new column if the model needs the old one too.
        self.changed_options: dict[str, Any] = {}
        self._labels: dict[Hashable, Array] = {}
        for option, name in (("cluster_col", options.cluster_col), ("id_col", options.id_col)):
            if name in modelled_columns:
                self.changed_options[option] = f"resampled {option}"
            if name is not None:
                self._labels[self.changed_options.get(option, name)] = identifiers(frame[name])

        # Number the groups: one for each combination of the values of `strata`.
        groups = np.zeros(len(frame), dtype=np.intp)
        for name in as_names(strata):
            codes = factorise(column(frame, name, "strata"))[0] + 1
            groups = np.unique(groups * (codes.max() + 1) + codes, return_inverse=True)[1]

        # Each copy of a small stratum must be a stratum of its own in the refit.
        weights = np.ones(len(frame)) if options.weights_col is None else to_numbers(frame[options.weights_col])
        self._in_small_stratum, sets = self._small_strata(options, count_subjects(weights, frequencies), groups)
        if self._in_small_stratum.any():
            self.changed_options["strata"] = [*as_names(options.strata), COPY]

        # Number the units. Matched sets take negative codes, to keep them apart from clusters, subjects and rows.
        units = next(iter(self._labels.values()), np.arange(len(frame)))
        units = np.where(sets < 0, units, -1 - sets)
        _, first_rows, self._units = np.unique(units, return_index=True, return_inverse=True)

        # These rows are drawn by changing their frequency, and the others by repeating them.
        self._reweighted = (sets < 0) & (frequencies and options.cluster_col is None)
        self._counts = np.where(self._reweighted, weights, 1)[first_rows].astype(np.int64)

        # List the units of each group.
        group_of_unit = groups[first_rows]
        if (groups != group_of_unit[self._units]).any():
            raise ValueError(f"Some subjects or clusters lie in more than one of the strata {strata!r}.")
        by_group = np.argsort(group_of_unit, kind="stable")
        self._groups = np.split(by_group, np.flatnonzero(np.diff(group_of_unit[by_group])) + 1)

    def _small_strata(self, options: Options, counts: Array, groups: Array) -> tuple[Array, Array]:
        """Whether each row is in a small stratum of the fit that is drawn whole, and its matched set or -1."""
        codes = Strata(self._frame, as_names(options.strata), "strata").codes
        no_sets = np.full(len(counts), -1)
        subjects = None if options.id_col is None else identifiers(self._frame[options.id_col])
        is_small = matching.small_strata(codes, subjects, counts)
        with collected_warnings():  # the fit gave them
            sets = matching.matched_sets(codes, is_small, next(iter(self._labels.values()), None))
        if sets is None:
            return is_small[codes], no_sets

        # The sets can be drawn whole if each lies in one group, and there are fewer groups than sets.
        cells = np.unique(sets[sets >= 0] * (groups.max() + 1) + groups[sets >= 0])
        n_sets = len(np.unique(sets[sets >= 0]))
        if len(cells) == n_sets and len(np.unique(groups)) < n_sets:
            return is_small[codes], sets
        warn(
            "The fit's small strata, such as matched pairs, should be drawn whole, but the bootstrap's own strata "
            "keep them from it, so its standard errors may be far off. Leave those out; the fit's go in fit_options."
        )
        return np.zeros(len(counts), dtype=bool), no_sets

    def __call__(self, generator: np.random.Generator) -> pd.DataFrame:
        """Draw one resample."""
        # How often each unit is drawn, within its group.
        drawn = np.zeros_like(self._counts)
        for members in self._groups:
            if total := self._counts[members].sum():
                drawn[members] = generator.multinomial(total, self._counts[members] / total)

        # Repeat each row that often, or keep it once with that frequency.
        drawn = drawn[self._units]
        copies = np.where(self._reweighted, drawn > 0, drawn)
        rows, copy_number = repeat_rows(copies)
        frame = self._frame.iloc[rows].reset_index(drop=True)
        if self._reweighted.any():
            frame[self._weights_col] = np.where(
                self._reweighted[rows], drawn[rows], to_numbers(frame[self._weights_col])
            )

        # A unit that is drawn twice becomes two units.
        for name, codes in self._labels.items():
            frame[name] = codes[rows] * copies.max() + copy_number
        if self._in_small_stratum.any():
            frame[COPY] = copy_number * self._in_small_stratum[rows]

        # A classifier must not learn from one copy of a unit and then predict another.
        if self._has_classifier and not self._reweighted.any():
            frame.index = pd.Index(self._units[rows], name=ORIGIN)
        return frame


def _diverging(model: Any) -> set[tuple[Any, str]]:
    """The labels of a fit's coefficients that are not estimable."""
    coefficients = model._results.coefficients
    return set(coefficients.diverging_among(range(len(coefficients.terms))))


def _as_series(value: Any) -> pd.Series:
    """The value of a user's statistic, as a Series of floats."""
    if isinstance(value, pd.DataFrame):
        value = value.unstack()
    elif isinstance(value, Mapping):
        value = pd.Series(value)
    if np.asarray(value).dtype.kind not in "fiub":
        raise TypeError(
            f"statistic must give numbers, not {type(value).__name__}. For a curve, use .at(times).estimate."
        )
    return value.astype(float) if isinstance(value, pd.Series) else pd.Series(np.ravel(value), dtype=float)


@dataclass(eq=False)  # Dask hashes what it calls
class _Replicate:
    """The task of one replicate: draw a resample, fit it, and take the statistic."""

    refit: Refit
    resample: _Resampler
    statistic: Callable[[Any], Any]
    index: pd.Index
    excused: set[tuple[Any, str]]  # the coefficients that diverge in the data themselves, and so in every resample

    def __call__(self, seed: int) -> Array | str:
        """The statistic of one resample, or why there is none."""
        generator = np.random.default_rng(seed)
        settings = {}
        if "random_state" in vars(self.refit.fitter):  # imputations must vary between replicates too
            settings["random_state"] = int(generator.integers(2**32))
        try:
            with collected_warnings() as caught:
                frame = self.resample(generator)
                refit = self.refit
                table = refit.options.get("misclassification")
                if table is not None:
                    refit = refit.updated({"misclassification": resampled(table, generator)})
                fitted = refit(frame, **settings)
                values = _as_series(self.statistic(fitted))
        except (ValueError, KeyError) as error:
            return f"{type(error).__name__}: {error}"

        # A fit that did not converge has failed, unless it diverges just where the fit to the data does.
        is_excused = self.excused and _diverging(fitted) == self.excused
        if not is_excused:
            for warning in caught:
                if isinstance(warning, ConvergenceWarning) and not isinstance(warning, SeparationWarning):
                    return str(warning)

        # The statistic must have the estimate's labels, in any order.
        if not values.index.equals(self.index):
            if not values.index.is_unique or set(values.index) != set(self.index):
                return "The statistic had other labels: a cause or a level was lost, or its times are not fixed."
            values = values.loc[self.index]
        if not np.isfinite(values).all():
            return "The statistic was not finite."
        return values.to_numpy()
