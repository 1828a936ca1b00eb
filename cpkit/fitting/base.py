"""What every fitter shares."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import pandas as pd
from lifelines.fitters import BaseFitter, UnivariateFitter
from lifelines.utils import CensoringType

from cpkit import _lifelines
from cpkit._storage import Stored
from cpkit.core import CountingProcess
from cpkit.exceptions import NotFittedError, checked_options, listing
from cpkit.fitting.cohort import Cohort
from cpkit.inference.results import checked_alpha, checked_small_sample
from cpkit.inputs.options import Options
from cpkit.inputs.outcomes import CENSORED
from cpkit.inputs.vectors import without_vectors
from cpkit.missing.check import CauseModelCheck
from cpkit.missing.cross_fitting import ClassifierFit
from cpkit.missing.first_stage import FirstStageFit
from cpkit.numerics.arrays import Array


class Results(Protocol):
    """All that a fit found. Each kind of fitter adds its own estimates to the cohort."""

    @property
    def cohort(self) -> Cohort: ...


class Choices(NamedTuple):
    """What a fit decided from its data, and a refit to a resample must not decide again.

    Attributes
    ----------
    options : dict
        Options of ``fit``, such as a formula with its knots.
    columns : dict
        From an option that names a column to the value that it must have in each row of the data.
    """

    options: dict[str, Any]
    columns: dict[str, Array]

    def with_options(self, options: dict[str, Any]) -> "Choices":
        return Choices(self.options | options, self.columns)


class Effects(NamedTuple):
    """What a sensitivity analysis follows.

    `effects` is indexed by (cause, name). Its first column is an estimate of `quantity`, for which 0 is no effect,
    and its limits are the first columns with "lower" and "upper" in their names. If the estimates are logarithms of
    ratios, `ratio_name` says of which; `not_ratios` are any that still mean nothing as one, such as a spline's bases.
    """

    effects: pd.DataFrame
    incidence: pd.DataFrame | None
    quantity: str
    ratio_name: str | None = None
    not_ratios: tuple[tuple[Any, str], ...] = ()
    has_intervals: bool = True


def _guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make a ``fit`` check its options' names, keep them for refitting, and change nothing if it fails."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def fit(self: "CompetingRisksFitter", /, *args: Any, **kwargs: Any) -> Any:
        # The options are kept, and a Series among them would bring the frame's index with it.
        for name in ("censored", "unknown", "timeline"):
            if isinstance(kwargs.get(name), pd.Series):
                kwargs[name] = kwargs[name].tolist()
        try:
            call = signature.bind(self, *args, **kwargs)
        except TypeError as error:
            raise TypeError(
                f"{type(self).__name__}.fit: {error}. It takes {', '.join(list(signature.parameters)[1:])}."
            ) from None

        # A fit that fails, or is interrupted, leaves the fitter as it was.
        earlier = dict(self.__dict__)
        try:
            CensoringType.set_censoring_type(self, self._CENSORING)
            method(*call.args, **call.kwargs)
        except BaseException:
            self.__dict__ = earlier
            raise

        # Keep the options, so that `Refit` can repeat the call on other data.
        options: dict[str, Any] = {}
        for name, value in list(call.arguments.items())[2:]:  # after self and the data
            options |= value if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD else {name: value}
        if isinstance(self, UnivariateFitter):  # its options hold arrays of data
            options = without_vectors(options, self._cohort.options)
        if "cause_model" in options:  # as the record holds it, a classifier stays out of pickles
            options["cause_model"] = Options(cause_model=options["cause_model"]).cause_model
        self._refit_options = options
        return self

    return checked_options(fit)


def _constructor_arguments(kind: type) -> list[str]:
    """The names that a class's constructor takes, with those that it passes up in ``**kwargs``."""
    names: list[str] = []
    for constructor in [vars(base)["__init__"] for base in kind.__mro__ if "__init__" in vars(base)]:
        parameters = list(inspect.signature(constructor).parameters.values())[1:]
        names += [each.name for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
        if not any(each.kind is each.VAR_KEYWORD for each in parameters):
            break
    return list(dict.fromkeys(names))


class CompetingRisksFitter(Stored, BaseFitter, tag="fitter"):
    """A fitter is its settings and, once ``fit`` has set them, its `_results`. All else is read from those.

    Three hooks serve the tools that fit it again: `_resampling_choices`, `_default_statistic` and
    `_sensitivity_effects`.
    """

    _CENSORING = CensoringType.RIGHT
    _INSTEAD: ClassVar[dict[str, str]] = {}  # for what lifelines' users may look for

    _results: Results
    _refit_options: dict[str, Any]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)

        # Guard `fit`, and any alias of it that lifelines expects.
        fit = vars(cls).get("fit")
        names_of_fit = [name for name, value in vars(cls).items() if fit and value is fit]
        for name in names_of_fit:
            setattr(cls, name, _guarded(vars(cls)[name]))

        # The library's own public methods check their options' names. A user's methods are left alone.
        if cls.__module__.startswith("cpkit."):
            for name, value in list(vars(cls).items()):
                if inspect.isfunction(value) and not name.startswith("_"):
                    setattr(cls, name, checked_options(value))

    def __init__(self, alpha: float = 0.05, label: str | None = None, small_sample: bool = True) -> None:
        super().__init__(alpha=checked_alpha(alpha), label=label)
        self.small_sample = checked_small_sample(small_sample)

    def __getattr__(self, name: str) -> Any:
        """Say why an attribute is absent, and what to do about it."""
        if not name.startswith("__"):
            if not self._is_fitted:
                needs = "This needs" if name.startswith("_") else f"{name!r} is not there; results need"
                raise NotFittedError(f"{needs} a fitted model. Call {type(self).__name__}.fit first.")
            if replacement := _lifelines.replacement():
                raise AttributeError(replacement)
        if name in self._INSTEAD:
            raise AttributeError(f"{type(self).__name__} has no {name}. Use {self._INSTEAD[name]}.")
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        name = f"cpkit.{type(self).__name__}" + (f": {self.label!r}" if self.label else "")
        if not self._is_fitted:
            return f"<{name}>"
        counts = self._cohort.counts
        weight_type = self._cohort.weight_type
        weights = f" ({weight_type} weights)" if weight_type else ""
        return (
            f"<{name}, fitted with {counts.sum():.10g} observations{weights}: {counts[0]:.10g} censored, "
            f"{counts[2:].sum():.10g} failures of known cause and {counts[1]:.10g} of unknown cause>"
        )

    @checked_options
    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments by name, as scikit-learn's ``clone`` wants them. `deep` changes nothing."""
        names = _constructor_arguments(type(self))
        if absent := [name for name in names if not hasattr(self, name)]:
            raise AttributeError(f"{type(self).__name__} must keep {listing(absent)} in an attribute of that name.")
        return {name: getattr(self, name) for name in names}

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments, with the constructor's own checks. Any fit is discarded."""
        self.__dict__ = type(self)(**self.get_params() | params).__dict__
        return self

    def __sklearn_tags__(self) -> Any:
        """What scikit-learn asks of any estimator. Only it calls this, so it is not imported before."""
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def __sklearn_is_fitted__(self) -> bool:
        return self._is_fitted

    @property
    def causes_(self) -> list[Any]:
        """The labels of all the causes, modelled or not."""
        return self._cohort.causes

    @property
    def process_(self) -> CountingProcess:
        """The rows as a `CountingProcess` that carries the first stage. Its columns of shares follow `causes_`."""
        return self._cohort.first_stage.process

    @property
    def durations(self) -> Array:
        """Each row's time of exit."""
        return self._cohort.durations

    @property
    def weights(self) -> Array:
        """Each row's weight."""
        return self._cohort.weights

    @property
    def event_observed(self) -> Array:
        """Whether each row failed, of any cause."""
        return self._cohort.codes != CENSORED

    @property
    def cause_model_(self) -> FirstStageFit | ClassifierFit | None:
        """The model for a failure's cause, with a `summary`; None where none was needed."""
        fit = self._cohort.first_stage.cause_fit
        return fit and fit.reported(self.small_sample, self.alpha)

    @property
    def cause_probabilities_(self) -> pd.DataFrame:
        """Each failure's probability of each cause, given its record and the cause model.

        They are 0 and 1 for a known cause, and NaN for an unknown one under a method with no cause model. The index
        is the frame's. A pickle does not keep that, so after loading one it is the row's position.
        """
        return self._failures.cause_probabilities()

    @checked_options
    def check_cause_model(self, *, n_draws: int = 1000, random_state: Any = 0) -> CauseModelCheck:
        """Test the cause model's fit along time and each covariate, and against each bend or product that it lacks.

        Parameters
        ----------
        n_draws : int
            The number of multiplier draws from the null distribution.
        random_state : int, Generator or None

        Returns
        -------
        CauseModelCheck
            A `StatisticalResult` with one `p_value`, the tables `by_term` and `summary`, and a `plot`.
        """
        model = self._cohort.first_stage.cause_model
        if isinstance(self._cohort.first_stage.cause_fit, ClassifierFit):
            raise ValueError("A classifier has no terms to check. See the summary and calibration of cause_model_.")
        if model is None:
            raise ValueError(
                "This fit has no cause model to check: every cause was known, there was only one cause, "
                "or the method does not use one."
            )
        check = CauseModelCheck(
            model, self._failures.causes, self.alpha, self._cohort.time_label, n_draws, random_state
        )
        check.noting(self._cohort.weight_header)
        return check

    @property
    def _is_fitted(self) -> bool:
        return "_results" in self.__dict__

    @property
    def _cohort(self) -> Cohort:
        return self._results.cohort

    @property
    def _failures(self) -> Cohort:
        """The cohort as the first stage sees it. It is `_cohort`, unless the model has other causes, such as moves."""
        return self._cohort

    def _resampling_choices(self) -> Choices:
        """What this fit decided from its data, which a refit to a resample must keep."""
        return Choices(self._cohort.first_stage.resampling_options, {})

    def _default_statistic(self) -> Callable[[Any], Any]:
        """What the bootstrap takes from each resample's fit, when the user gives no statistic."""
        raise ValueError("This fitter has no coefficients. Give a statistic, such as lambda fit: fit.predict(5).")

    def _sensitivity_effects(self, z0: Any, times: Any) -> Effects:
        """What a sensitivity analysis follows: the effects, and with `times` the incidences of the profile `z0`."""
        raise TypeError(
            "sensitivity_analysis takes a regression fitter or GroupIncidenceFitter. For one Aalen–Johansen curve, "
            "fit with cause_offset= in a loop."
        )
