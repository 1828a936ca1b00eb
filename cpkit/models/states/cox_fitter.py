"""A Cox model for each move between states, when some causes of death are unknown."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceWarning
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from cpkit.core import CountingProcess, PartialLikelihood, WeightedRiskSet
from cpkit.exceptions import checked_options, collected_warnings, each_warning_once, listing, one_of, warn
from cpkit.fitting.base import Effects
from cpkit.fitting.cohort import Cohort
from cpkit.fitting.incidence_plots import MAX_PLOTTED_PROFILES, require_profiles
from cpkit.fitting.reading import ModelData
from cpkit.fitting.regression_results import RegressionResults
from cpkit.inference.coefficients import Coefficients
from cpkit.inference.curve import Curve
from cpkit.inference.results import warn_not_estimable
from cpkit.inputs.covariates import Profiles
from cpkit.inputs.encoding import Formula
from cpkit.inputs.options import Options, documenting_options
from cpkit.inputs.sample import Sample
from cpkit.inputs.stays import StaySample
from cpkit.inputs.values import plain_label
from cpkit.models.hazards.coarse_times import warn_if_ties_bias
from cpkit.models.hazards.fitter import PartialLikelihoodFitter
from cpkit.models.hazards.model import HazardModel
from cpkit.models.hazards.predictor import warn_if_strata_are_tiny
from cpkit.models.states.base import StateFitter, draw_states
from cpkit.models.states.hazards import FOR_COARSE_TIMES, MoveCohort, MoveData, MoveHazards, beyond_reach, read_moves
from cpkit.models.states.moves import Moves
from cpkit.models.states.occupation import Start
from cpkit.numerics.arrays import Array
from cpkit.numerics.penalties import HeldAtZero, Penalty


class MultiStateCoxFitter(StateFitter, PartialLikelihoodFitter, tag="multi-state Cox fitter"):
    """A Cox model for each move between states, with a joint covariance. A last move may be of unknown cause.

    Each move is named as in ``"care -> lost"``, and takes the place of a cause in the tables, tests, plots and checks
    of `MissingCauseCoxFitter`. Time runs from the origin, and not from entry to a state. A profile's probabilities
    assume that the hazards depend on the past only through the present state and the covariates.

    Parameters
    ----------
    alpha : float
        Intervals have the confidence level 1 − alpha.
    ties : {"efron", "breslow"}
        The approximation for moves at the same time.
    label : str, optional
        The model's name in legends.
    small_sample : bool
        Whether intervals, bands and tests allow for few events or clusters. False gives the normal and
        chi-squared references of R.

    Examples
    --------
    >>> from cpkit import MultiStateCoxFitter
    >>> from cpkit.datasets import simulate_care
    >>> columns = {"id_col": "id", "entry_col": "start", "state_col": "state", "censored": "censored"}
    >>> model = MultiStateCoxFitter().fit(simulate_care(500), "stop", "event", **columns, formula="x + arm")
    >>> model.summary.loc["care -> lost", ["coef", "se(coef)"]].round(2)
               coef  se(coef)
    covariate
    x         -0.15      0.05
    arm       -0.56      0.10
    >>> back_in_care = model.probability({"x": 0, "arm": 1}, "care", start_time=1, start_state="lost")
    >>> back_in_care.at(3)[["estimate", "se"]].round(2)
          estimate    se
    time
    3.0        0.4  0.04
    """

    _INSTEAD: ClassVar[dict[str, str]] = {
        "hazard_ratios_": "summary['exp(coef)']",
        "plot_cif": "plot_states(z0)",
        **dict.fromkeys(["cif", "predict_cumulative_incidence"], "probability(z0, state)"),
    }

    _results: RegressionResults[MoveHazards]

    @checked_options
    def __init__(
        self, alpha: float = 0.05, *, ties: str = "efron", label: str | None = None, small_sample: bool = True
    ) -> None:
        super().__init__(alpha, label=label, small_sample=small_sample)
        self.ties = one_of("ties", ties, ("efron", "breslow"))

    @documenting_options
    def fit(  # type: ignore[override]
        self,
        df: Any,
        duration_col: Hashable = None,
        event_col: Hashable = None,
        *,
        id_col: Hashable,
        entry_col: Hashable,
        state_col: Hashable = None,
        formula: Formula | Mapping[Any, Formula] | None = None,
        cause_col: Hashable = None,
        censored: Any = None,
        unknown: Any = None,
        candidates: Mapping[Any, Any] | None = None,
        misclassification: pd.DataFrame | None = None,
        auxiliary: Any = None,
        cause_formula: Formula | None = None,
        cause_model: Any = "auto",
        eligible_col: Hashable = None,
        cause_offset: Mapping[Any, float] | None = None,
        strata: Any = None,
        time_interactions: Mapping[str, str] | None = None,
        weights_col: Hashable = None,
        weight_type: str | None = None,
        cluster_col: Hashable = None,
        robust: bool = True,
        show_progress: bool = False,
    ) -> Self:
        """Fit rows that are stays: each is in one state on (entry, duration].

        Parameters
        ----------
        duration_col : column, optional
            The end of each stay. By default, the column named time, duration or T.
        event_col : column, optional
            The state then entered. It is 0 if there is no move, and missing for an unknown absorbing state.
        id_col, entry_col : column
            The subject, and the start of each stay.
        formula : str, list or dict by move, optional
            The covariates, which have their own coefficients in each move. By default, every column that has no
            other role.
        cause_formula : str, optional
            The model for which absorbing state is entered. By default, time + log(time) + covariates + strata +
            auxiliaries + the state that was left.

        Returns
        -------
        self
        """
        return self._fit_regression(df, Options.among(locals()))

    def probability(self, z0: Any, state: Any, *, start_time: float | None = None, start_state: Any = None) -> Curve:
        """One profile's probability of being in a state. Its ``integrate()`` is the mean time spent there.

        Parameters
        ----------
        z0 : dict, Series, one-row DataFrame or None
            Values of the raw columns, which stay fixed. None gives medians and commonest levels.
        state : label
        start_time : float, optional
            The process starts then. By default it starts at 0.
        start_state : label, optional
            The state at the start. By default it is shared out as among all those then at risk in the stratum,
            whatever their covariates.
        """
        index = self._moves.index(state)
        return self._curves(self._profiles(z0), Start.read(self._moves, start_time, start_state))[index]

    def plot_states(
        self,
        z0: Any = None,
        state: Any = None,
        *,
        start_time: float | None = None,
        start_state: Any = None,
        band: str | None = "equal-precision",
        labels: Mapping[Any, str] | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Axes | list[Axes]:
        """Pile up the states' probabilities, in a panel for each profile; or draw one state's curve by profile.

        Parameters
        ----------
        z0 : dict, Series or DataFrame, optional
            One profile or a few. By default, medians and commonest levels.
        state : label or list, optional
            The states to draw as lines with intervals. By default, all are stacked.
        start_time, start_state : optional
            As in `probability`.
        band : {"equal-precision", "hall-wellner", "pointwise", None}
            The pointwise intervals are shaded, unless this is None. A simultaneous band adds two thin lines.
        labels : dict, optional
            Names to print for the time, states, columns and levels, as in `regression_table`.
        ax : Axes or list of Axes, optional
        **kwargs
            Styling for the lines or the areas, and ``cmap`` or ``figsize``.

        Returns
        -------
        Axes, or a list of them for several panels
        """
        profiles = self._profiles(z0, MAX_PLOTTED_PROFILES)
        start = Start.read(self._moves, start_time, start_state)
        with each_warning_once():
            curves = [self._curves(profiles.row(row), start) for row in range(len(profiles.frame))]
        values = profiles.frame[list(self._results.covariates.typical())]
        return draw_states(self._moves, values, curves, start, locals())

    @property
    def log_likelihood_(self) -> float:
        """The maximised partial log-likelihood, summed over the moves, with unknown causes shared."""
        return self._results.model.log_likelihood

    # The fit

    def _read_data(self, df: Any, options: Options) -> MoveData:
        return read_moves(df, options, replace(self._sharing_method(), takes_classifier=False))

    def _read_again(self, df: Any) -> Sample:
        with collected_warnings():  # they were given at the fit
            return StaySample(df, self._cohort.options, self._failures.causes).by_move()

    def _solve(self, data: ModelData) -> tuple[Coefficients, MoveHazards]:
        assert isinstance(data, MoveData)
        models = self._maximise(data)
        warn_if_ties_bias(models, data.sample.causes, FOR_COARSE_TIMES)
        hazards = MoveHazards(models, data.training_rows.digest, data.options.show_progress, data.moves)
        return self._coefficients(data, hazards, header={}), hazards

    def _hazard_model(
        self, likelihood: PartialLikelihood, cause: int, data: ModelData, penalty: Penalty | None = None
    ) -> HazardModel:
        """One move's model. What its events cannot estimate is left out, so that the other moves still fit."""
        held, lost = beyond_reach(likelihood, n_known=data.sample.subject_counts @ (data.sample.codes == cause))
        if not held.any():
            return super()._hazard_model(likelihood, cause, data, penalty)
        model = super()._hazard_model(likelihood, cause, data, HeldAtZero(held))
        model.diverging = model.diverging | lost
        warn(
            f"For the move {data.sample.causes[cause]!r}, the coefficient of {listing(np.array(model.names)[lost])} is "
            "not estimable: there are too few events, or it is constant or collinear among those at risk. The move is "
            "fitted without it. Give the move fewer terms, with formula={move: ...}.",
            ConvergenceWarning,
        )
        return model

    def _risk_sets(self, sample: Sample, process: CountingProcess, causes: list[int]) -> list[WeightedRiskSet]:
        return [WeightedRiskSet(process)] * len(causes)  # whose strata are the states

    def _model_based(self, sandwich: Array, blocks: list[Array]) -> Array:
        return block_diag(*blocks)  # the moves' martingales are orthogonal

    @property
    def _has_plain_subjects(self) -> bool:
        """As for competing risks, if nobody moves twice. A subject's moves may be correlated."""
        return super()._has_plain_subjects and np.bincount(self._moves.subjects, self.process_.failed).max() <= 1

    @property
    def _failures(self) -> Cohort:
        assert isinstance(self._cohort, MoveCohort)
        return self._cohort.failures

    # The curves

    @property
    def _moves(self) -> Moves:
        return self._results.model.moves

    def _profiles(self, z0: Any, most: int = 1) -> Profiles:
        with each_warning_once():
            return require_profiles(self._results.covariates.profiles(z0), most)

    def _curves(self, profile: Profiles, start: Start) -> list[Curve]:
        """One profile's curve of every state."""
        results = self._results
        warn_if_strata_are_tiny(self._moves.failures, profile.strata)
        if lost := [label for move in self._models for label in results.diverging(move)]:
            warn_not_estimable(lost, "the probabilities may not suit this profile, and their intervals are too narrow")

        used = [name for name in results.covariates.typical() if name in profile.frame]
        estimand = {
            "the fitter": type(self).__name__,
            "the list of terms": [sorted(design.encoder.terms) for design in results.covariates.designs.values()],
            "the profile": {name: plain_label(profile.frame[name].iloc[0]) for name in used},
        }
        details = {"estimand": estimand, "alpha": self.alpha, "small_sample": self.small_sample}
        return results.model.curves(self._cohort, profile, start, details)

    def _sensitivity_effects(self, z0: Any, times: ArrayLike | None) -> Effects:
        if times is None:
            return super()._sensitivity_effects(z0, None)
        curves = self._curves(self._profiles(z0), Start(None, None))
        tables = pd.concat([curve.at(times) for curve in curves], keys=self.states_, names=["state"])
        return super()._sensitivity_effects(None, None)._replace(incidence=tables)
