"""Fitting a model again, to other rows or with other options."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd
from lifelines.fitters import UnivariateFitter

from cpkit.fitting.base import CompetingRisksFitter
from cpkit.inputs.classifier import Classifier
from cpkit.inputs.options import Options
from cpkit.inputs.vectors import as_options, with_vectors


@dataclass(frozen=True, eq=False)  # Dask hashes what it calls
class Refit:
    """An unfitted copy of a fitter, and the options to fit it with."""

    fitter: Any
    options: Mapping[str, Any]

    @classmethod
    def of(cls, fitter: Any, options: Mapping[str, Any]) -> Self:
        """A refit of a fitter. It has the options of the fitter's last fit, if any, updated by `options`."""
        if not isinstance(fitter, CompetingRisksFitter):
            raise TypeError(f"fitter must be one of cpkit's fitters, such as MissingCauseCoxFitter(), not {fitter!r}.")
        unfitted = copy.copy(fitter)
        unfitted.__dict__.pop("_results", None)
        last_options = unfitted.__dict__.pop("_refit_options", {})
        options = {**last_options, **options}
        if isinstance(options.get("cause_model"), Classifier):  # the classifier itself can be sent to a worker
            options["cause_model"] = options["cause_model"].estimator
        return cls(unfitted, options)

    @property
    def shared_options(self) -> Options:
        """The options that all fitters share, which include the names of the columns."""
        return Options.among(as_options(self.options))

    def updated(self, options: Mapping[str, Any]) -> Self:
        """A copy in which `options` are added to the present ones, or replace them."""
        return replace(self, options={**self.options, **options})

    def keeping_choices_of(self, fitted: CompetingRisksFitter) -> Self:
        """A copy for resamples of the data of `fitted`. It keeps what that fit decided, and shows no progress bar."""
        quiet = {"show_progress": False} if "show_progress" in self.options else {}
        return self.updated(fitted._resampling_choices().options | quiet)

    def with_columns_of(self, fitted: CompetingRisksFitter, frame: pd.DataFrame) -> tuple[Self, pd.DataFrame]:
        """A copy that keeps what `fitted` decided for each row, and a copy of its `frame` that holds the decisions.

        The decisions go in new columns, so that they follow their rows into a resample.
        """
        decisions = fitted._resampling_choices().columns
        column_names = {option: f"chosen {option}" for option in decisions}
        new_columns = {column_names[option]: values for option, values in decisions.items()}
        return self.updated(column_names), frame.assign(**new_columns)

    def sharing_causes_as(self, fitted: Any) -> Self:
        """A copy whose models for unknown causes keep the covariates of a fitted regression, whatever its formula.

        Its fits are for their coefficients. They cannot share out the unknown causes of new data.
        """
        fitter = copy.copy(self.fitter)
        vars(fitter).update(_covariates_for_causes=fitted._results.covariates)
        return replace(self, fitter=fitter)

    def __call__(self, df: Any, **settings: Any) -> Any:
        """Fit a new copy of the fitter to `df`. Each of `settings` replaces the fitter's own, if it has that one."""
        fitter = copy.deepcopy(self.fitter)
        vars(fitter).update({name: value for name, value in settings.items() if name in vars(fitter)})
        if isinstance(fitter, UnivariateFitter):  # as in lifelines, it takes arrays in place of a frame
            return fitter.fit(**with_vectors(self.options, df))
        return fitter.fit(df, **self.options)
