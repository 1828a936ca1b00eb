"""The public base class of regressions."""

import copy
import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from numbers import Real
from operator import attrgetter
from typing import Any, Self

import numpy as np
import pandas as pd
from lifelines.fitters import RegressionFitter
from numpy.typing import ArrayLike

from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.display.labels import Labels
from cpkit.display.numbers import capitalised
from cpkit.exceptions import checked_options, collected_warnings, each_warning_once, listing, one_of
from cpkit.fitting.base import Choices, CompetingRisksFitter, Effects
from cpkit.fitting.censoring_results import CensoringCheck, CensoringSummary
from cpkit.fitting.coefficient_tables import CoefficientTables
from cpkit.fitting.cohort import paired_rows, places_in_fit
from cpkit.fitting.follow_up import FollowUp, required, suspects_of
from cpkit.fitting.reading import ModelData, read_data, read_sample
from cpkit.fitting.regression_results import RegressionResults
from cpkit.fitting.sample_size import warn_if_levels_are_rare, warn_if_too_small
from cpkit.fitting.table_rows import table_rows
from cpkit.fitting.unfollowed import columns_of
from cpkit.inference.coefficients import Coefficients
from cpkit.inference.results import warn_if_diverging
from cpkit.inputs.covariates import Covariates, Matrices
from cpkit.inputs.encoding import Formula
from cpkit.inputs.frames import read_profiles
from cpkit.inputs.options import Options, documenting_options
from cpkit.inputs.sample import Sample
from cpkit.missing.cross_fitting import ClassifierFit
from cpkit.missing.first_stage import WITHOUT_DRAWS, FirstStageFit, Method
from cpkit.numerics.arrays import Array

_SHARED_SETTINGS = ("alpha", "label", "small_sample")  # settings that a summary shows in its own way


class EstimatingFitter(CoefficientTables, CompetingRisksFitter, RegressionFitter, tag="estimating fitter"):
    """The base of every regression. A subclass writes `estimate`, and has the rest.

    It inherits `fit`, which reads the data and shares out the unknown causes; a joint covariance across causes;
    tables, plots and tests; and pickling, `bootstrap` and `sensitivity_analysis`. Its own settings belong in
    its constructor, under their arguments' names, from where they reach the summary.

    Parameters
    ----------
    alpha : float
        Intervals have the confidence level 1 − alpha.
    method : {"mpple", "aipw", "ipw", "complete-case"}
        For unknown causes, as in `MissingCauseCoxFitter`.
    label : str, optional
        The model's name in legends.
    small_sample : bool
        Whether intervals, bands and tests allow for few events or clusters. False gives the normal and
        chi-squared references of R and the papers. Estimates and standard errors are the same under both.

    Attributes
    ----------
    ratio_name : str or None
        What ``exp(coef)`` is called. A subclass sets None where it means nothing, as for a difference in risk.
    coefficient_name : str
        What tables and plots then call a coefficient, such as "risk difference".
    horizon : float or None
        If a subclass sets it, `regression_table` counts only the failures by that time.

    Examples
    --------
    Cox's model, in two lines:

    >>> import cpkit
    >>> from cpkit.core import PartialLikelihood, WeightedRiskSet
    >>> class MyCox(cpkit.EstimatingFitter):
    ...     def estimate(self, process, X, cause):
    ...         return PartialLikelihood(WeightedRiskSet(process), cause, X).solve()
    >>> MyCox().fit(cpkit.datasets.load_flchain()).summary.loc[1, ["coef", "se(coef)"]].round(3)
                coef  se(coef)
    covariate
    age        0.128     0.004
    sex[T.M]   0.393     0.074
    kappa      0.242     0.032
    """

    method = "mpple"
    ratio_name: str | None = "ratio"
    horizon: Any = None

    _results: RegressionResults[Any]
    _covariates_for_causes: Covariates | None = None  # see Refit.sharing_causes_as

    @checked_options
    def __init__(
        self, alpha: float = 0.05, *, method: str = "mpple", label: str | None = None, small_sample: bool = True
    ) -> None:
        super().__init__(alpha, label, small_sample)
        self.method = one_of("method", method, WITHOUT_DRAWS)

    def estimate(self, process: CountingProcess, X: pd.DataFrame, cause: int) -> tuple[Any, InfluenceFunction]:
        """Fit one cause. This is the method that a subclass writes, and `fit` calls.

        Parameters
        ----------
        process : CountingProcess
            The rows, with their weights, strata and clusters, and the unknown causes shared out.
        X : DataFrame
            The terms of the formula for the same rows, on the user's scale, with no intercept.
        cause : int
            A column of the process's shares.

        Returns
        -------
        coefficients : Series
            Indexed by their names. An array will do if there is one for each column of `X`.
        influence : InfluenceFunction
            Of the coefficients, made from `process`.
        diverging : array of bool, optional
            A third item marks the coefficients that have no finite estimate. They are reported as not estimable.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no estimate(process, X, cause). A subclass of EstimatingFitter must write it."
        )

    @documenting_options
    def fit(
        self,
        df: Any,
        duration_col: Hashable = None,
        event_col: Hashable = None,
        *,
        event_of_interest: Any = None,
        cause_col: Hashable = None,
        censored: Any = None,
        unknown: Any = None,
        candidates: Mapping[Any, Any] | None = None,
        misclassification: pd.DataFrame | None = None,
        formula: Formula | Mapping[Any, Formula] | None = None,
        auxiliary: Any = None,
        cause_formula: Formula | None = None,
        cause_model: Any = "auto",
        missingness_formula: Formula | None = None,
        eligible_col: Hashable = None,
        cause_offset: Mapping[Any, float] | None = None,
        entry_col: Hashable = None,
        id_col: Hashable = None,
        strata: Any = None,
        censoring_strata: Any = None,
        censoring_formula: Formula | None = None,
        weights_col: Hashable = None,
        weight_type: str | None = None,
        cluster_col: Hashable = None,
        show_progress: bool = False,
    ) -> Self:
        """Fit one cause, or each.

        Parameters
        ----------
        strata : column or list, optional
            The strata of the process.
        censoring_strata : column or list, optional
            Groups with censoring distributions of their own, in the process's `censoring_weights`.

        Returns
        -------
        self
        """
        return self._fit_regression(df, Options.among(locals()))

    def _fit_regression(self, df: Any, options: Options) -> Self:
        """The steps of every regression's `fit`."""
        data = self._read_data(df, options)
        coefficients, model = self._solve(data)

        # Nearly collinear powers were fitted net of one another. Report those of the formula.
        coefficients = coefficients.mapped(data.covariates.to_formula(coefficients.terms))
        coefficients = replace(coefficients, small_sample=self.small_sample, are_logs=self.ratio_name is not None)
        if self.small_sample and coefficients.has_intervals:
            warn_if_too_small(data.sample, (cause for cause, _ in coefficients.terms))
            warn_if_levels_are_rare(data)
        self._results = RegressionResults(data.cohort, data.covariates, coefficients, model)
        self._check_follow_up(data)
        return self

    def _check_follow_up(self, data: ModelData) -> None:
        """If the fit used censoring weights, keep how, and warn where they cannot be right."""
        designs = data.covariates.designs
        follow_up = FollowUp.of(data.sample, lambda: suspects_of(zip(designs.values(), data.matrices.values())))
        if follow_up is None:
            return
        if data.options.formula is None:
            follow_up = follow_up.with_default_formula(data.options.free_columns(data.sample.frame))
        self._results = replace(self._results, follow_up=follow_up, matrices=data.matrices)

        if follow_up.warn_if_futile(data.sample, lambda: columns_of(data.sample.frame, designs.values())):
            return
        if data.options.censoring_formula is None and self._results.coefficients.has_intervals:
            follow_up.warn_if_dependent(
                self._refitted, lambda key: f"the coefficient of {key[1]!r} for cause {listing(key[:1])}"
            )

    def _refitted(self, process: CountingProcess) -> pd.DataFrame:
        """The coefficients with their standard errors, and their values on a process with other censoring weights."""
        results = self._results
        coefficients = results.coefficients
        moved = self._estimates_on(process)
        to_formula = results.covariates.to_formula(coefficients.terms)
        allowing = moved if to_formula is None else to_formula @ moved
        errors = np.where(coefficients.diverging, np.nan, coefficients.errors)
        columns = {"estimate": coefficients.estimates, "se": errors, "allowing": allowing}
        return pd.DataFrame(columns, coefficients.index)

    def _estimates_on(self, process: CountingProcess) -> Array:
        """What `_solve` would estimate from the same rows, if they had the censoring weights of another process."""
        results = self._results
        assert results.matrices is not None
        fitter = copy.copy(self)  # a subclass's `estimate` may set attributes
        estimates = []
        for cause, design in results.covariates.designs.items():
            X = pd.DataFrame(design.restored(results.matrices[cause]), self._cohort.row_index, design.names, copy=False)
            estimates.append(np.asarray(fitter.estimate(process, X, cause)[0], dtype=float))
        return np.concatenate(estimates)

    def _read_data(self, df: Any, options: Options) -> ModelData:
        """The frame as all that the model is fitted to."""
        horizon = float(self.horizon) if isinstance(self.horizon, Real) else None
        return read_data(df, options, self._sharing_method(), is_regression=True, horizon=horizon)

    def _sharing_method(self) -> Method:
        """How the fitter's settings say that unknown causes are to be handled."""
        return Method(self.method, takes_classifier=True, covariates=self._covariates_for_causes)

    def _solve(self, data: ModelData) -> tuple[Coefficients, Any]:
        """The coefficients of all the modelled causes, and any model to predict from. By default, by `estimate`."""
        frame = data.sample.frame
        terms = []
        estimates = []
        influences = []
        diverging = []
        with each_warning_once():
            for cause, design in data.covariates.designs.items():
                X = pd.DataFrame(design.unscaled(frame), frame.index, design.names, copy=False)
                label = data.sample.causes[cause]
                coefficients, influence, mask = self._checked_estimate(data.process, X, cause, label)
                warn_if_diverging(label, coefficients.index[mask])
                diverging.append(mask)
                terms += [(cause, str(name)) for name in coefficients.index]
                estimates.append(coefficients.to_numpy(dtype=float))
                influences.append(influence)

        # The subclass's own settings go into the summary.
        names = [name for name in inspect.signature(type(self)).parameters if name not in _SHARED_SETTINGS]
        header = {name.replace("_", " "): vars(self)[name] for name in names if vars(self).get(name) is not None}
        joint = InfluenceFunction.concatenate(influences)
        coefficients = Coefficients(data.sample.causes, terms, np.concatenate(estimates), joint, header)
        return replace(coefficients, diverging=np.concatenate(diverging)), None

    def _checked_estimate(
        self, process: CountingProcess, X: pd.DataFrame, cause: int, label: Any
    ) -> tuple[pd.Series, InfluenceFunction, Array]:
        """Call a subclass's `estimate`, and explain any mistake in what it returns."""
        try:
            result = self.estimate(process, X, cause)
        except ValueError as error:
            error.args = (f"For cause {label!r}: {error}",)
            raise

        # The result must be a vector and its influence, of one length.
        where = f"{type(self).__name__}.estimate"
        is_sequence = isinstance(result, tuple | list) and len(result) in (2, 3)
        if not (is_sequence and isinstance(result[1], InfluenceFunction)):
            raise TypeError(f"{where} must return the pair (coefficients, InfluenceFunction), as process.solve does.")
        values, influence, diverging = (*result, False)[:3]
        if influence.times is not None:
            raise ValueError(f"{where} returned the influence of a curve, which is the wrong shape. Use its final().")
        if np.shape(values) != (influence.size,):
            raise ValueError(
                f"{where} returned coefficients of shape {np.shape(values)}, but an influence of shape "
                f"({influence.size},). They must be two vectors of one length."
            )

        # The coefficients must be finite, and have names.
        if not isinstance(values, pd.Series) and influence.size != X.shape[1]:
            raise ValueError(
                f"{where} returned an array of shape {np.shape(values)} for {X.shape[1]} terms, so the coefficients "
                "have no names. Return a Series."
            )
        coefficients = values if isinstance(values, pd.Series) else pd.Series(values, X.columns)
        if not coefficients.index.is_unique or not np.isfinite(coefficients).all():
            raise ValueError(
                f"{where} must return finite coefficients with distinct names, but for cause {label!r} it gave "
                f"{listing(coefficients.items())}."
            )

        # The influence must come from this fit's process.
        try:
            influence.relative_to(process.influence(np.zeros(len(X))), None)
        except ValueError:
            raise ValueError(
                f"{where} returned the influence of another process, which knows nothing of this fit's clusters or "
                "unknown causes. Derive yours from the one given, as with process.with_events."
            ) from None
        return coefficients, influence, np.broadcast_to(np.asarray(diverging, dtype=bool), influence.size)

    def encode(self, X: Any, cause: Any = None) -> pd.DataFrame:
        """The terms of the formula for new rows, as `estimate` was given them.

        Parameters
        ----------
        X : DataFrame, dict or Series
            Values of the raw columns. Any far outside the training data give a warning.
        cause : label, optional
            Needed only where the causes have different formulas.
        """
        results = self._results
        first, *others = results.chosen_causes(cause)
        if any(results.covariates.designs[other] is not results.covariates.designs[first] for other in others):
            results.single_cause(cause)  # raises, and asks for one cause
        design = results.covariates.designs[first]
        frame = read_profiles(X)
        return pd.DataFrame(design.encode(frame), frame.index, design.names, copy=False)

    def compute_residuals(self, training_dataframe: Any, kind: Any, *args: Any, **kwargs: Any) -> Any:
        """Only a model with a partial likelihood has residuals."""
        raise NotImplementedError(
            f"{type(self).__name__} has no residuals. For each row's effect on the coefficients, use "
            "influence_.to_array(). To check the fit, see check_cause_model and cpkit.validate."
        )

    def plot_covariate_groups(self, *args: Any, **kwargs: Any) -> Any:
        """Only a model with curves over time can draw them."""
        raise NotImplementedError(f"{type(self).__name__} has no curves over time to draw. Use plot_effect.")

    @property
    def influence_(self) -> InfluenceFunction:
        """The influence function of the coefficients, in the order of `params_`."""
        return self._results.coefficients.influence

    @property
    def missingness_model_(self) -> FirstStageFit | ClassifierFit | None:
        """The model for whether a cause is known, with a `summary`; None where none was needed."""
        fit = self._cohort.first_stage.missingness_fit
        return fit and fit.reported(self.small_sample, self.alpha)

    @property
    def censoring_model_(self) -> CensoringSummary | None:
        """The Cox model of ``censoring_formula``, with a `summary`; None without one."""
        follow_up = self._results.follow_up
        return follow_up.summary(self.alpha, self.small_sample) if follow_up else None

    def check_censoring(self) -> CensoringCheck:
        """Test whether censoring depends on each term of the model, and see how far the coefficients would move.

        The tests are within any ``censoring_strata``, and given the terms of any ``censoring_formula``. Delayed entry
        is tested too.

        Returns
        -------
        CensoringCheck
            A `StatisticalResult` with one `p_value`, a `summary` by term, the `shifts`, and a `remedy` for ``fit``.
        """
        follow_up = required(self._results.follow_up)
        self._results.coefficients.require_intervals("standard error by which to judge the censoring weights")
        return follow_up.check(self._refitted)

    def _sensitivity_effects(self, z0: Any, times: ArrayLike | None) -> Effects:
        results = self._results
        modelled = results.chosen_causes(None)

        # An intercept, or one basis of a curve, means nothing as a ratio.
        rows = [row for cause in modelled for row in table_rows(results, cause, Labels(None))]
        not_ratios = self.params_.index.delete([place for row in rows if not row.is_curve for place in row.places])
        effects = Effects(self.summary, None, capitalised(self.coefficient_name), self.ratio_name, tuple(not_ratios))
        effects = effects._replace(has_intervals=results.coefficients.has_intervals)

        if times is None:
            if z0 is not None:
                raise ValueError("z0 needs times, at which to report its cumulative incidence.")
            return effects
        if not hasattr(type(self), "cif"):
            raise ValueError(f"{type(self).__name__} has no curves. Leave out z0 and times.")
        causes = [self.causes_[index] for index in modelled]
        incidence = pd.concat({cause: self.cif(z0, cause).at(times) for cause in causes}, names=["cause"])
        return effects._replace(incidence=incidence)

    def _resampling_choices(self) -> Choices:
        results = self._results
        options = results.covariates.resampling_options(self.causes_)
        if results.follow_up is not None:
            options |= results.follow_up.resampling_options(self.fit)
        return super()._resampling_choices().with_options(options)

    def _default_statistic(self) -> Callable[[Any], Any]:
        return attrgetter("params_")

    def _read_again(self, df: Any) -> Sample:
        """New data, or the training data again, read as the training data were."""
        with collected_warnings():  # they were given at the fit
            return read_sample(df, self._cohort.options, fitted_causes=self.causes_)

    def _training_rows(self, df: Any) -> tuple[Sample, Array]:
        """The frame as a sample, and where each of its rows stood in the fit."""
        sample, matrices = self._read_as_fitted(df)
        return sample, places_in_fit(sample, matrices, self._cohort, self._results.model.training_rows())

    def _is_fitted_to(self, df: Any) -> bool:
        """Whether a frame holds the rows of the fit, in any order."""
        model = self._results.model
        fitted = None if model is None else model.training_rows()
        return paired_rows(*self._read_as_fitted(df), self._cohort, fitted) is not None

    def _read_as_fitted(self, df: Any) -> tuple[Sample, Matrices]:
        """A frame's sample, with its rows repeated if those of the fit were, and the matrices of its covariates."""
        sample = self._read_again(df)
        if self._sharing_method().repeats_rows(self._cohort.options):
            with collected_warnings():
                sample = sample.expanded()
        return sample, self._results.covariates.transform(sample.frame)
