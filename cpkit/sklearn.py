"""An adapter for scikit-learn's pipelines and searches. It needs scikit-learn, which the rest of cpkit does not."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cpkit.exceptions import listing
from cpkit.fitting.refit import Refit
from cpkit.inputs.frames import read_profiles
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.values import read_times
from cpkit.models.fine_gray.fitter import FineGrayFitter
from cpkit.models.horizon.fitter import HorizonRegressionFitter
from cpkit.numerics.arrays import Array
from cpkit.validation.risks import predict
from cpkit.validation.tuning import comparable_brier

try:
    from sklearn.base import BaseEstimator, clone
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("cpkit.sklearn needs scikit-learn 1.6 or later: pip install 'cpkit[sklearn]'.") from error

__all__ = ["RiskEstimator"]

_FORM_OF_Y = "y must be a frame or a structured array of two columns, the duration and then the event"


class RiskEstimator(BaseEstimator):
    """One cause's risk by one time, as an estimator for `Pipeline`, `GridSearchCV` and `cross_val_score`.

    `X` is a frame or an array, whose columns are then called x0, x1 and so on. `y` is a frame or a structured array
    of two columns: the duration, and then the event, which is missing where the cause is unknown. Their rows are
    paired by position.

    Parameters
    ----------
    fitter : one of cpkit's fitters
        It is not changed. A search reaches its settings by names such as ``fitter__penalizer``.
    time : float
    cause : label
    fit_options : dict, optional
        Passed to the fitter's ``fit``, such as ``formula``, ``strata`` or ``weights_col``. They name columns of `X`.

    Attributes
    ----------
    fitter_
        The fitted copy of `fitter`.

    Examples
    --------
    >>> import cpkit
    >>> from sklearn.model_selection import GridSearchCV, KFold
    >>> df = cpkit.datasets.load_mgus2()
    >>> X, y = df[["age", "sex", "mspike"]], df[["time", "event"]]
    >>> estimator = cpkit.sklearn.RiskEstimator(cpkit.FineGrayFitter(l1_ratio=1), time=120, cause=1)
    >>> folds = KFold(3, shuffle=True, random_state=0)
    >>> search = GridSearchCV(estimator, {"fitter__penalizer": [0.003, 0.1]}, cv=folds).fit(X, y)
    >>> search.best_params_
    {'fitter__penalizer': 0.003}
    """

    def __init__(self, fitter: Any, *, time: float, cause: Any, fit_options: Mapping[str, Any] | None = None) -> None:
        self.fitter = fitter
        self.time = time
        self.cause = cause
        self.fit_options = fit_options

    def fit(self, X: Any, y: Any) -> Self:
        """Fit a copy of the fitter.

        Returns
        -------
        self
        """
        self._times()
        covariates = _as_frame(X)
        frame, outcome = _with_outcome(covariates, y)
        options = dict(self.fit_options or {})
        if taken := options.keys() & outcome.keys():
            raise ValueError(f"fit_options cannot hold {listing(sorted(taken))}, as y is the outcome. Leave it out.")
        if isinstance(self.fitter, FineGrayFitter | HorizonRegressionFitter):  # they need no model of the other causes
            options.setdefault("event_of_interest", self.cause)

        fitted = Refit.of(clone(self.fitter, safe=False), options | outcome)(frame)
        cause_index(self.cause, fitted.causes_)
        validate_data(self, X, skip_check_array=True)
        self.fitter_ = fitted
        self._columns = covariates.columns
        return self

    def predict(self, X: Any) -> Array:
        """Each row's probability of having failed of the cause by the time."""
        return self._risks(self._read_again(X))

    def score(self, X: Any, y: Any) -> float:
        """Minus the Brier score of `cpkit.validate`, so that a larger score is better.

        Unknown causes are shared by a model in the time and in all the columns of `X`, and not in the predicted risks.
        So all the candidates that are scored on the same `X` and `y` meet the same shares and weights.
        """
        covariates = self._read_again(X)
        frame, outcome = _with_outcome(covariates, y)
        return -comparable_brier(self.fitter_, frame, outcome, self._risks(covariates), self._times(), self.cause)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def _times(self) -> Array:
        """The time, as an array of one."""
        times = read_times(self.time, "time")
        if len(times) != 1 or not 0 < times[0] < np.inf:
            raise ValueError(f"time must be one positive number, not {self.time!r}.")
        return times

    def _read_again(self, X: Any) -> pd.DataFrame:
        """New rows, under the names that their columns had in the fit."""
        check_is_fitted(self)
        covariates = _as_frame(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        return covariates.set_axis(self._columns, axis=1)

    def _risks(self, covariates: pd.DataFrame) -> Array:
        return predict("fitter", self.fitter_, covariates, self._times(), self.cause)[:, 0]


def _as_frame(X: Any) -> pd.DataFrame:
    """The covariates as a frame."""
    if hasattr(X, "columns"):
        return read_profiles(X)
    values = X.toarray() if sparse.issparse(X) else np.asarray(X)
    if values.ndim != 2:
        raise ValueError(f"X must be a frame, or an array of rows by columns, but has the shape {values.shape}.")
    return pd.DataFrame(values).infer_objects().add_prefix("x")


def _with_outcome(covariates: pd.DataFrame, y: Any) -> tuple[pd.DataFrame, dict[str, Hashable]]:
    """One frame of the covariates and the outcome, and the options that name the outcome's columns."""
    if hasattr(y, "columns"):
        outcome = read_profiles(y)
    else:
        values = np.asarray(y)
        if values.ndim != (1 if values.dtype.names else 2):
            raise ValueError(f"{_FORM_OF_Y}, but it has the shape {values.shape}.")
        outcome = pd.DataFrame(values).infer_objects()
    if outcome.shape != (len(covariates), 2):
        raise ValueError(f"{_FORM_OF_Y}, for the {len(covariates)} rows of X, but it has the shape {outcome.shape}.")
    if pd.api.types.is_bool_dtype(outcome.iloc[:, 0]):
        raise ValueError(f"{_FORM_OF_Y}, but its first column is Boolean. Change their order.")

    # The outcome keeps any names of its own, by which a cause_formula can use the duration.
    if not all(isinstance(name, str) for name in outcome.columns):
        outcome = outcome.set_axis(["time", "event"], axis=1)
    if shared := [name for name in outcome.columns if name in covariates.columns]:
        raise ValueError(f"X has the column {listing(shared)}, as y does. Drop the outcome from X, or rename it.")
    frame = covariates.assign(**{str(name): values.array for name, values in outcome.items()})
    return frame, dict(zip(["duration_col", "event_col"], outcome.columns))
