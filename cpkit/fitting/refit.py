"""Fitting a model again, to other rows or with other options."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd
from lifelines.fitters import UnivariateFitter

from cpkit.fitting.base import CompetingRisksFitter
from cpkit.inputs.options import Options
from cpkit.inputs.vectors import as_options, with_vectors


@dataclass(frozen=True, eq=False)  # Dask hashes what it calls
class Refit:
    """An unfitted copy of a fitter, and the options to fit it with."""

    fitter: Any
    options: Mapping[str, Any]

    @classmethod
    def of(cls, fitter: Any, options: Mapping[str, Any]) -> Self:
        """With the options of its last fit, if it has been fitted, updated by `options`."""
        blank = copy.copy(_checked(fitter))
        blank.__dict__.pop("_results", None)
        return cls(blank, {**blank.__dict__.pop("_refit_options", {}), **options})

    @property
    def shared_options(self) -> Options:
        """Those of the options that all fitters share, which name the columns."""
        return Options.among(as_options(self.options))

    def updated(self, options: Mapping[str, Any]) -> Self:
        return replace(self, options={**self.options, **options})

    def keeping_choices_of(self, fitted: CompetingRisksFitter) -> Self:
        """For resamples of the data of `fitted`: quiet, and bound by what that fit decided."""
        quiet = {"show_progress": False} if "show_progress" in self.options else {}
        return self.updated(fitted._choices().options | quiet)

    def with_columns_of(self, fitted: CompetingRisksFitter, frame: pd.DataFrame) -> tuple[Self, pd.DataFrame]:
        """Bound too by what `fitted` decided of each row of its `frame`, with that frame holding the decisions."""
        columns = fitted._choices().columns
        refit = self.updated({option: f"chosen {option}" for option in columns})
        return refit, frame.assign(**{f"chosen {option}": values for option, values in columns.items()})

    def __call__(self, df: Any, **settings: Any) -> Any:
        """A new fit. `settings` replace those that the fitter has."""
        fitter = copy.deepcopy(self.fitter)
        vars(fitter).update({name: value for name, value in settings.items() if name in vars(fitter)})
        if isinstance(fitter, UnivariateFitter):  # as in lifelines, it takes arrays in place of a frame
            return fitter.fit(**with_vectors(self.options, df))
        return fitter.fit(df, **self.options)


def _checked(fitter: Any) -> CompetingRisksFitter:
    if not isinstance(fitter, CompetingRisksFitter):
        raise TypeError(f"fitter must be one of cpkit's fitters, such as MissingCauseCoxFitter(), not {fitter!r}.")
    return fitter
