"""What a validation needs to know of a model, besides its risks."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

from cpkit._storage import Stored
from cpkit.fitting.base import Results
from cpkit.fitting.regression_results import RegressionResults
from cpkit.inputs.frames import as_names
from cpkit.inputs.options import ABOUT, Options

INHERITED = [name for name, about in ABOUT.items() if about.is_inherited]


@dataclass(frozen=True)
class Provenance(Stored, tag="provenance"):
    """How a model's data were read, and what it is a model of.

    Attributes
    ----------
    causes, modelled : list
        The labels of all the causes, and of those that a regression models.
    variables : dict
        The raw columns on which its risks depend, and whether each is a category.
    """

    options: Options
    causes: list[Any]
    modelled: list[Any]
    variables: dict[Hashable, bool]

    @classmethod
    def of(cls, results: Results) -> Self:
        cohort = results.cohort
        designs = results.covariates.designs if isinstance(results, RegressionResults) else {}
        variables = [variable for design in designs.values() for variable in design.encoder.variables]
        is_category = {variable.name: variable.levels is not None for variable in variables}
        is_category |= dict.fromkeys(as_names(cohort.options.strata), True)
        return cls(cohort.options, cohort.causes, [cohort.causes[index] for index in designs], is_category)

    def without_data(self) -> Self:
        """A copy with only the options that a validation inherits, and none of what they may have learnt."""
        kept = {name: getattr(self.options, name) for name in [*INHERITED, "upper_bound_col"]}
        if not isinstance(kept["cause_model"], str):  # a classifier may have been fitted to rows
            del kept["cause_model"]
        if isinstance(kept["censoring_formula"], str):
            kept["censoring_formula"] = str(kept["censoring_formula"])  # and not a formula with its knots
        return replace(self, options=Options(**kept))
