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
    """`task` of each argument in order, on whichever joblib backend is configured."""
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
        A mask of the coefficients that are not estimable, whose errors and limits are NaN.
    """

    estimate: pd.Series
    replicates: pd.DataFrame
    failures: pd.Series
    alpha: float
    weight_type: str | None = None
    diverging: Array | bool = False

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
    refit, frame = Refit.of(fitter, {**(fit_options or {}), **options}), read_frame(df)
    fitted = refit(frame)
    is_of_coefficients = statistic is None and isinstance(fitted, EstimatingFitter)
    statistic = statistic or fitted._default_statistic()
    estimate, results = _as_series(statistic(fitted)), fitted._results
    weight_type, modelled = results.cohort.weight_type, getattr(results, "modelled_columns", [])
    refit, frame = refit.with_columns_of(fitted, frame)
    resampler = Resampler(frame, refit.shared_options, weight_type == "frequency", strata, modelled)
    # Only among the coefficients themselves is it known which values rest on one that diverges.
    diverging = _diverging(fitted) if is_of_coefficients else set()
    if diverging:
        warn_not_estimable(estimate.index[estimate.index.isin(diverging)], "it has no bootstrap error or interval")
    refit = refit.keeping_choices_of(fitted).updated(resampler.redirected)
    replicate = _Replicate(refit, resampler, statistic, estimate.index, diverging)
    seeds = np.random.default_rng(random_state).integers(2**63, size=n_bootstrap)
    outcomes = dict(enumerate(run_all(replicate, seeds.tolist(), "Bootstrap", n_jobs, show_progress)))

    failures = pd.Series({number: why for number, why in outcomes.items() if isinstance(why, str)}, dtype=object)
    if len(failures):
        commonest = Counter(failures).most_common(1)[0][0]
        report = f"{len(failures)} of {n_bootstrap} bootstrap replicates failed, most often with: {commonest}"
        if len(failures) > n_bootstrap - 2:
            raise ValueError(report)
        warn(f"{report} The rest may understate the variance.")
    succeeded = {number: values for number, values in outcomes.items() if not isinstance(values, str)}
    return BootstrapResult(
        estimate,
        pd.DataFrame(list(succeeded.values()), list(succeeded), estimate.index),
        failures,
        fitted.alpha,
        weight_type,
        estimate.index.isin(diverging) if diverging else False,
    )


class Resampler:
    """Draws small strata, or else clusters, or else subjects, or else rows; a frequency counts as that many.

    Attributes
    ----------
    redirected : dict
        The options of ``fit`` that must change for the resamples.
    """

    def __init__(
        self, frame: pd.DataFrame, roles: Options, frequencies: bool, strata: Any, modelled: list[Hashable]
    ) -> None:
        self._frame, cluster, subject = frame, roles.cluster_col, roles.id_col
        # Drawn units get new labels, in a new column if the model needs the old one too.
        self.redirected: dict[str, Any] = {
            option: f"resampled {option}" for option in ("cluster_col", "id_col") if getattr(roles, option) in modelled
        }
        self._labels: dict[Hashable, Array] = {
            self.redirected.get(option, name): identifiers(frame[name])
            for option, name in (("cluster_col", cluster), ("id_col", subject))
            if name is not None
        }
        groups = np.zeros(len(frame), dtype=np.intp)
        for name in as_names(strata):
            codes = factorise(column(frame, name, "strata"))[0] + 1
            groups = np.unique(groups * (codes.max() + 1) + codes, return_inverse=True)[1]

        weights = np.ones(len(frame)) if roles.weights_col is None else to_numbers(frame[roles.weights_col])
        self._in_small, sets = self._small_strata(roles, count_subjects(weights, frequencies), groups)
        if self._in_small.any():
            self.redirected["strata"] = [*as_names(roles.strata), COPY]
        units = next(iter(self._labels.values()), np.arange(len(frame)))
        _, first_rows, self._units = np.unique(np.where(sets < 0, units, -1 - sets), True, True)
        # These rows are drawn by changing their frequency, and the others by repeating them.
        self._weights, self._reweighted = roles.weights_col, (sets < 0) & (frequencies and cluster is None)
        self._counts = np.where(self._reweighted, weights, 1)[first_rows].astype(np.int64)

        if (groups != groups[first_rows][self._units]).any():
            raise ValueError(f"Some subjects or clusters lie in more than one of the strata {strata!r}.")
        by_group = np.argsort(groups[first_rows], kind="stable")
        self._groups = np.split(by_group, np.flatnonzero(np.diff(groups[first_rows][by_group])) + 1)

    def _small_strata(self, roles: Options, counts: Array, groups: Array) -> tuple[Array, Array]:
        """Whether each row is in a small stratum of the fit that is drawn whole, and its matched set or -1."""
        codes, none = Strata(self._frame, as_names(roles.strata), "strata").codes, np.full(len(counts), -1)
        subjects = None if roles.id_col is None else identifiers(self._frame[roles.id_col])
        is_small = matching.small_strata(codes, subjects, counts)
        with collected_warnings():  # the fit gave them
            sets = matching.matched_sets(codes, is_small, next(iter(self._labels.values()), None))
        if sets is None:
            return is_small[codes], none
        cells = np.unique(sets[sets >= 0] * (groups.max() + 1) + groups[sets >= 0])
        n_sets = len(np.unique(sets[sets >= 0]))
        if len(cells) == n_sets and len(np.unique(groups)) < n_sets:
            return is_small[codes], sets
        warn(
            "The fit's small strata, such as matched pairs, should be drawn whole, but the bootstrap's own strata "
            "keep them from it, so its errors may be far off. Leave those out; the fit's go in fit_options."
        )
        return none >= 0, none

    def __call__(self, generator: np.random.Generator) -> pd.DataFrame:
        drawn = np.zeros_like(self._counts)
        for members in self._groups:
            if total := self._counts[members].sum():
                drawn[members] = generator.multinomial(total, self._counts[members] / total)
        drawn = drawn[self._units]
        copies = np.where(self._reweighted, drawn > 0, drawn)
        rows, copy_number = repeat_rows(copies)
        frame = self._frame.iloc[rows].reset_index(drop=True)
        if self._reweighted.any():
            frame[self._weights] = np.where(self._reweighted[rows], drawn[rows], to_numbers(frame[self._weights]))
        for name, codes in self._labels.items():  # a unit drawn twice is two units
            frame[name] = codes[rows] * copies.max() + copy_number
        if self._in_small.any():
            frame[COPY] = copy_number * self._in_small[rows]
        return frame


def _diverging(model: Any) -> set[tuple[Any, str]]:
    coefficients = model._results.coefficients
    return set(coefficients.diverging_among(range(len(coefficients.terms))))


def _as_series(value: Any) -> pd.Series:
    if isinstance(value, pd.DataFrame | Mapping):
        value = value.unstack() if isinstance(value, pd.DataFrame) else pd.Series(value)
    if np.asarray(value).dtype.kind not in "fiub":
        raise TypeError(
            f"statistic must give numbers, not {type(value).__name__}. For a curve, use .at(times).estimate."
        )
    return value.astype(float) if isinstance(value, pd.Series) else pd.Series(np.ravel(value), dtype=float)


@dataclass(eq=False)  # Dask hashes what it calls
class _Replicate:
    refit: Refit
    resample: Resampler
    statistic: Callable[[Any], Any]
    index: pd.Index
    excused: set[tuple[Any, str]]  # the coefficients that diverge in the data themselves, and so in every resample

    def __call__(self, seed: int) -> Array | str:
        """The statistic of one resample, or why there is none."""
        generator, settings = np.random.default_rng(seed), {}
        if "random_state" in vars(self.refit.fitter):  # imputations must vary between replicates too
            settings["random_state"] = int(generator.integers(2**32))
        try:
            with collected_warnings() as caught:
                frame, refit = self.resample(generator), self.refit
                if (table := refit.options.get("misclassification")) is not None:
                    refit = refit.updated({"misclassification": resampled(table, generator)})
                fitted = refit(frame, **settings)
                values = _as_series(self.statistic(fitted))
        except (ValueError, KeyError) as error:
            return f"{type(error).__name__}: {error}"
        for warning in () if self.excused and _diverging(fitted) == self.excused else caught:
            if isinstance(warning, ConvergenceWarning) and not isinstance(warning, SeparationWarning):
                return str(warning)
        if not values.index.equals(self.index):
            if not values.index.is_unique or set(values.index) != set(self.index):
                return "The statistic had other labels: a cause or a level was lost, or its times are not fixed."
            values = values.loc[self.index]
        if not np.isfinite(values).all():
            return "The statistic was not finite."
        return values.to_numpy()
