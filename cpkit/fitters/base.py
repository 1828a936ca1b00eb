"""What all four fitters share."""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Concatenate, ParamSpec, Self, TypeVar

import numpy as np
from lifelines.fitters import BaseFitter
from lifelines.utils import CensoringType

from cpkit._storage import Versioned
from cpkit.curves.curve import Setting
from cpkit.exceptions import NotFittedError, checked_options
from cpkit.fitters.cause_check import CauseModelCheck
from cpkit.fitters.first_stage import FirstStage, FirstStageFit
from cpkit.inputs.outcomes import UNKNOWN, cause_index
from cpkit.inputs.sample import Sample
from cpkit.results import checked_alpha

Arguments = ParamSpec("Arguments")
Fitter = TypeVar("Fitter", bound="CompetingRisksFitter")


def fit_method(
    method: Callable[Concatenate[Fitter, Arguments], Fitter],
) -> Callable[Concatenate[Fitter, Arguments], Fitter]:
    """Check the options' names, keep them in ``_fit_options``, and undo a fit that fails."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def fit(self: Fitter, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Fitter:
        try:
            arguments = signature.bind(self, *args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(
                f"{method.__qualname__}: {error}. It takes {', '.join(list(signature.parameters)[1:])}."
            ) from None
        earlier = dict(self.__dict__)
        try:
            self._fit_options = {name: value for name, value in arguments.items() if name not in self._DATA_ARGUMENTS}
            CensoringType.set_censoring_type(self, self._CENSORING)
            return method(self, *args, **kwargs)
        except BaseException:
            self.__dict__ = earlier
            raise

    return checked_options(fit)


class CompetingRisksFitter(Versioned, BaseFitter):
    """A fitter's causes, counts and first stage."""

    _CENSORING = CensoringType.RIGHT
    _DATA_ARGUMENTS: ClassVar[tuple[str, ...]] = ("self", "df")
    _INSTEAD: ClassVar[dict[str, str]] = {}  # for what lifelines' users may look for

    causes_: list[Any]
    _fit_options: dict[str, Any]
    _first_stage: FirstStage

    def __init__(self, alpha: float = 0.05, label: str | None = None) -> None:
        super().__init__(alpha=checked_alpha(alpha), label=label)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__") and "causes_" not in self.__dict__:
            needs = "This needs" if name.startswith("_") else f"{name!r} is not there; results need"
            raise NotFittedError(f"{needs} a fitted model. Call {type(self).__name__}.fit first.")
        if name in self._INSTEAD:
            raise AttributeError(f"{type(self).__name__} has no {name}. Use {self._INSTEAD[name]}.")
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        name = f"cpkit.{type(self).__name__}" + (f": {self.label!r}" if self.label else "")
        if "causes_" not in self.__dict__:
            return f"<{name}>"
        return (
            f"<{name}, fitted with {self._counts.sum():.10g} observations: {self._counts[0]:.10g} censored, "
            f"{self._counts[2:].sum():.10g} failures of known cause and {self._counts[1]:.10g} of unknown cause>"
        )

    @property
    def cause_model_(self) -> FirstStageFit | None:
        """The model for a failure's cause, with a `summary`; None where none was needed."""
        return self._first_stage.cause_fit

    @checked_options
    def check_cause_model(self, *, n_draws: int = 1000, random_state: Any = 0) -> CauseModelCheck:
        """Test the cause model's fit over time, by its cumulative residuals.

        Parameters
        ----------
        n_draws : int
            The number of multiplier draws from the null distribution.
        random_state : int, Generator or None

        Returns
        -------
        CauseModelCheck
            A `StatisticalResult` with one `p_value`, a `summary` by cause, and a `plot`.
        """
        if self._first_stage.cause_model is None:
            raise ValueError(
                "This fit has no cause model to check: every cause was known, there was only one cause, "
                "or the method does not use one."
            )
        return CauseModelCheck(
            self._first_stage.cause_model, self.causes_, self.alpha, self._time_label, n_draws, random_state
        )

    def _remember(self, sample: Sample, first_stage: FirstStage) -> None:
        """Keep what every report needs of the sample."""
        self.causes_, self._first_stage, self._roles = sample.causes, first_stage, sample.roles
        self.durations, self.weights, self.event_observed = sample.durations, sample.weights, sample.failed
        self._codes = sample.codes
        # The censored, then the unknown, then each cause.
        self._counts = np.bincount(sample.codes - UNKNOWN + 1, sample.subject_weights, len(sample.causes) + 2)
        self._time_label = f"{'time' if sample.roles.duration_col is None else sample.roles.duration_col}" + (
            " (days)" if sample.in_days else ""
        )

    def _cause_index(self, cause: Any) -> int:
        return cause_index(cause, self.causes_)

    def _setting(
        self, scale: str, quantity: str, label: str, band_range: tuple[float, float], last_time: float
    ) -> Setting:
        return Setting(scale, self.alpha, band_range, float(last_time), label, quantity, self._time_label)

    def _blank(self) -> Self:
        """An unfitted copy, from the settings that are kept under their arguments' names."""
        return type(self)(**{name: getattr(self, name) for name in inspect.signature(type(self)).parameters})

    def _fit_frame(self, df: Any, **options: Any) -> Self:
        """Fit to a frame whose columns the options name, as resampling needs."""
        return self.fit(df, **options)

    def _settled_options(self) -> dict[str, Any]:
        """What this fit decided from its data, and a refit to a resample must not decide again."""
        return {}

    def _modelled_columns(self) -> list[Hashable]:
        """The columns whose values, and not just the groups they form, enter the model."""
        return []

    def _column_options(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options of `_fit_frame` under the names that the regression fitters give them."""
        return options
