"""What tools that work on any fitter need of one: its record, and a way to fit it again."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from cpkit.fitting.base import CompetingRisksFitter, Findings
from cpkit.fitting.tables import CoefficientTables
from cpkit.inputs.roles import Roles
from cpkit.inputs.vectors import as_roles


def record_of(fitter: Any) -> Any:
    """The record of a fitted model, or of a pool of fits."""
    return (fitter if isinstance(fitter, CoefficientTables) else _checked(fitter))._record


def default_statistic(fitted: Any) -> Callable[[Any], Any] | None:
    """What the bootstrap takes from each fit, if not its coefficients."""
    return _checked(fitted)._default_statistic()


def has_findings(fitter: Any) -> bool:
    return hasattr(type(fitter), "_findings")


def findings_of(fitted: Any, z0: Any, times: Any) -> Findings:
    """The effects that a model estimates, and with `times` its incidences."""
    return fitted._findings(z0, times)


@dataclass(frozen=True, eq=False)  # Dask hashes what it calls
class Refit:
    """An unfitted copy of a fitter, and the options to fit it with."""

    fitter: Any
    options: Mapping[str, Any]

    @classmethod
    def of(cls, fitter: Any, options: Mapping[str, Any]) -> Self:
        """With the options of its last fit, if it has been fitted, updated by `options`."""
        blank = copy.copy(_checked(fitter))
        blank.__dict__.pop("_record", None)
        return cls(blank, {**blank.__dict__.pop("_refit_options", {}), **options})

    @property
    def roles(self) -> Roles:
        """The columns that the options name."""
        return Roles.among(as_roles(self.options))

    def updated(self, options: Mapping[str, Any]) -> Self:
        return replace(self, options={**self.options, **options})

    def settled_by(self, fitted: CompetingRisksFitter) -> Self:
        """For resamples of the data of `fitted`: quiet, and bound by what that fit decided."""
        quiet = {"show_progress": False} if "show_progress" in self.options else {}
        return self.updated(fitted._settled_options() | quiet)

    def with_columns_of(self, fitted: CompetingRisksFitter, frame: pd.DataFrame) -> tuple[Self, pd.DataFrame]:
        """Bound too by what `fitted` decided of each row of its `frame`, with that frame holding the decisions."""
        columns = fitted._settled_columns()
        refit = self.updated({option: f"settled {option}" for option in columns})
        return refit, frame.assign(**{f"settled {option}": values for option, values in columns.items()})

    def __call__(self, df: Any, **settings: Any) -> Any:
        """A new fit. `settings` replace those that the fitter has."""
        fitter = copy.deepcopy(self.fitter)
        vars(fitter).update({name: value for name, value in settings.items() if name in vars(fitter)})
        return fitter._fit_frame(df, **self.options)


def _checked(fitter: Any) -> CompetingRisksFitter:
    if not isinstance(fitter, CompetingRisksFitter):
        raise TypeError(f"fitter must be one of cpkit's fitters, such as MissingCauseCoxFitter(), not {fitter!r}.")
    return fitter
