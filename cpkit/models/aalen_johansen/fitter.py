"""The nonparametric fitter: its settings, its fit, and how it is fitted again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cpkit.core import AalenJohansen
from cpkit.exceptions import checked_options, one_of, whole_number
from cpkit.fitting.late_entry import read_start_time
from cpkit.fitting.study import Study, options_among
from cpkit.inference.results import checked_alpha
from cpkit.inference.setting import warn_past_follow_up
from cpkit.inputs.encoding import Formula
from cpkit.inputs.frames import as_names, column
from cpkit.inputs.roles import Roles
from cpkit.inputs.sample import Sample
from cpkit.inputs.values import read_times
from cpkit.inputs.vectors import ROLE_OF_VECTOR, as_roles, frame_of
from cpkit.missing.first_stage import FirstStage
from cpkit.models.aalen_johansen import variances
from cpkit.models.aalen_johansen.curves import CauseCurves
from cpkit.models.aalen_johansen.interest import find_interest
from cpkit.models.aalen_johansen.record import Incidences
from cpkit.models.aalen_johansen.univariate import DEFAULT_LABEL


class ImputedAalenJohansenFitter(CauseCurves, tag="Aalen-Johansen fitter"):
    """Nonparametric cumulative incidence of every cause, when some causes are missing at random.

    It drops in for lifelines' `AalenJohansenFitter`, and is exact under ties.

    Parameters
    ----------
    alpha : float
        Intervals have the confidence level 1 − alpha.
    n_imputations : int, optional
        By default, the exact limit of infinitely many, which involves no randomness.
    imputation : {"improper", "proper"}
        Improper imputations are drawn from the fitted cause model. Proper ones draw its coefficients
        too, and give Rubin's variance and t intervals; they need ``n_imputations`` of 2 or more.
    variance : {"influence", "martingale"}
        "martingale" is the reference's, corrected. It assumes that ties are few, and like proper
        imputation it cannot allow for clusters or sampling weights. Bands always use the influence.
    random_state : int, Generator or None
        For the imputations.
    label : str, optional
        The name in legends.
    calculate_variance : bool
        As in lifelines: False makes `variance_` and `confidence_interval_` None.
    seed : int, optional
        lifelines' name for `random_state`.
    jitter_level : float, optional
        Accepted as in lifelines, though ties are exact here and nothing is jittered.
    small_sample : bool
        Whether intervals, bands and tests allow for few events or clusters. False gives the normal and
        chi-squared references of R and the papers. Estimates and standard errors are the same under both.

    References
    ----------
    Lee, Dignam and Han (2014). Statistics in Medicine 33, 4605–4626, doi:10.1002/sim.6258.

    Examples
    --------
    >>> from cpkit import ImputedAalenJohansenFitter
    >>> from cpkit.datasets import load_flchain
    >>> df = load_flchain()
    >>> model = ImputedAalenJohansenFitter().fit(df["time"], df["event"], event_of_interest=1)
    >>> model.cif(2).at([1826, 3652]).round(4)
            estimate      se   lower   upper
    time
    1826.0    0.0342  0.0021  0.0303  0.0385
    3652.0    0.0640  0.0028  0.0586  0.0697
    >>> ax = model.plot_cif(stacked=True, at_risk_counts=True)
    """

    @checked_options
    def __init__(
        self,
        alpha: float = 0.05,
        *,
        n_imputations: int | None = None,
        imputation: str = "improper",
        variance: str = "influence",
        random_state: Any = 0,
        label: str | None = None,
        calculate_variance: bool = True,
        seed: int | None = None,
        jitter_level: float | None = None,
        small_sample: bool = True,
    ) -> None:
        super().__init__(alpha, label, small_sample)
        self.imputation = one_of("imputation", imputation, ("improper", "proper"))
        self.variance = one_of("variance", variance, variances.VARIANCES)
        self.n_imputations = None if n_imputations is None else whole_number("n_imputations", n_imputations)
        if imputation == "proper" and (n_imputations or 0) < 2:
            raise ValueError("imputation='proper' needs n_imputations of at least 2, such as n_imputations=10.")
        if seed is not None and random_state not in (0, seed):
            raise ValueError("seed is another name for random_state. Give only one of them.")
        self.random_state, self.seed = random_state if seed is None else seed, seed
        self.calculate_variance, self.jitter_level = calculate_variance, jitter_level

    def fit(
        self,
        durations: Any,
        event_observed: Any,
        event_of_interest: Any = None,
        timeline: ArrayLike | None = None,
        entry: Any = None,
        label: str | None = None,
        *,
        weights: Any = None,
        weight_type: str | None = None,
        cause_observed: Any = None,
        censored: Any = None,
        unknown: Any = None,
        candidates: Mapping[Any, Any] | None = None,
        misclassification: pd.DataFrame | None = None,
        auxiliary: Any = None,
        cause_formula: Formula | None = None,
        cause_offset: Mapping[Any, float] | None = None,
        eligible: Any = None,
        clusters: Any = None,
        alpha: float | None = None,
        ci_labels: Sequence[str] | None = None,
    ) -> Self:
        """Fit every cause. The data are arrays or Series of one length, and Series must share one index.

        Parameters
        ----------
        durations : array_like
        event_observed : array_like
            0 if censored, missing if the cause is unknown, and otherwise the cause.
        event_of_interest : label, optional
            By default, the first of `causes_`. One that never occurs has a zero curve.
        timeline : array_like, optional
            The times of `cumulative_density_` and its intervals; by default, those of `event_table`.
        entry : array_like, optional
            Rows are at risk on (entry, duration].
        label : str, optional
        weights : array_like, optional
        weight_type : {"frequency", "sampling"}, optional
            By default, whole numbers are frequencies and other weights are sampling weights.
        cause_observed : array_like, optional
            The causes, when `event_observed` says only whether each row failed.
        censored, unknown : label or list, optional
            The labels for censoring, in place of 0, and those that also mean an unknown cause.
        candidates : dict, optional
            From a label to the causes that it stands for, as in ``{"not cancer": ["heart", "stroke"]}``.
        misclassification : DataFrame, optional
            True causes down and recorded ones across: known chances, or the counts of a validation study.
        auxiliary : DataFrame, Series, dict or array, optional
            Variables for the cause model. They may be missing on rows that it never uses.
        cause_formula : str, optional
            In ``time`` and the auxiliaries' names; by default time + log(time) + auxiliaries.
        cause_offset : dict, optional
            By cause, what to add to its log odds among unknown causes: missing not at random.
        eligible : array_like, optional
            Marks the failures whose cause could have been unknown, as in double sampling.
        clusters : array_like, optional
            Rows that share a value, such as a clinic's patients, may be correlated.
        alpha : float, optional
            For this fit's intervals alone.
        ci_labels : (str, str), optional
            Names for the lower and upper columns of `confidence_interval_`.

        Returns
        -------
        self
        """
        arguments = options_among(locals())
        frame, names = frame_of(arguments)
        sample = Sample(frame, Roles.among(as_roles(arguments | names)))
        study, estimator, rubin = self._estimate(sample if self.n_imputations is None else sample.expanded(), arguments)
        self._label: Any = next(name for name in (label, self._label, DEFAULT_LABEL) if name is not None)
        alpha = self.alpha if alpha is None else checked_alpha(alpha)
        if ci_labels is None:
            ci_labels = [f"{self._label}_{end}_{1 - alpha:g}" for end in ("lower", "upper")]
        if not pd.api.types.is_list_like(ci_labels) or len(ci_labels) != 2:
            raise ValueError(f"ci_labels must be two names, for the lower and the upper limit, not {ci_labels!r}.")
        interest = find_interest(event_of_interest, sample)
        self._record = Incidences(study, estimator, rubin, *interest, alpha, list(ci_labels))
        if timeline is not None:
            self._record.made["timeline"] = np.unique(read_times(timeline, "timeline"))
            warn_past_follow_up(self.timeline, self._record.last_time)
        return self

    def _estimate(
        self, sample: Sample, options: Mapping[str, Any]
    ) -> tuple[Study, AalenJohansen, list[variances.StepVariance] | None]:
        is_proper = self.imputation == "proper"
        if is_proper:
            variances.require_plain_subjects(sample, "imputation='proper'")
        if self.variance == "martingale":
            variances.require_martingale(sample)
        draws, generator = self.n_imputations, np.random.default_rng(self.random_state)
        stage = FirstStage(sample, None, {}, "imputation", options, self.alpha, None if is_proper else draws, generator)
        rubin = None
        if is_proper and draws and stage.cause_model:
            stage.process, rubin = variances.impute_properly(
                stage.process, stage.cause_model, draws, self.variance, generator
            )
        return Study(sample, stage, options), AalenJohansen(stage.process), rubin

    def _record_from(self, start_time: Any) -> Incidences:
        record, stage = self._record, self._study.first_stage
        if (start := read_start_time(start_time, record.last_time)) is None:
            return record
        process, rubin = stage.process.starting_at(start), None
        if record.rubin and stage.cause_model and self.n_imputations:  # a seed draws the same imputations again
            generator = np.random.default_rng(self.random_state)
            process, rubin = variances.impute_properly(
                stage.process, stage.cause_model, self.n_imputations, self.variance, generator, start
            )
        return replace(record, estimator=AalenJohansen(process), rubin=rubin, made={}, start_time=start)

    def _options_to_keep(self, options: dict[str, Any]) -> dict[str, Any]:
        """The data give way to their names, by which a refit looks for them in its frame."""
        names = {vector: getattr(self._study.roles, role) for vector, role in ROLE_OF_VECTOR.items()}
        names |= {"auxiliary": self._study.roles.auxiliary}
        if options.get("timeline") is not None:
            names["timeline"] = self.timeline
        given = {name: value for name, value in options.items() if name not in names}
        return given | {name: value for name, value in names.items() if value is not None}

    def _fit_frame(self, df: Any, **options: Any) -> Self:
        options = as_roles(options)
        roles = Roles.among(options).resolved(df)
        vectors = {
            argument: column(df, name, argument)
            for argument, role in ROLE_OF_VECTOR.items()
            if (name := getattr(roles, role)) is not None
        }
        others = {name: value for name, value in options.items() if name not in ROLE_OF_VECTOR.values()}
        auxiliary = as_names(roles.auxiliary)
        return self.fit(**vectors, **others | {"auxiliary": df[auxiliary] if auxiliary else None})

    def _settled_options(self) -> dict[str, Any]:
        return super()._settled_options() | {"event_of_interest": self.event_of_interest}
