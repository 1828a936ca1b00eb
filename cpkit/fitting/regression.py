"""The record of a regression, and how users name its causes and terms."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from cpkit.exceptions import listing, suggestion
from cpkit.fitting.study import Study
from cpkit.inference.coefficients import Coefficients
from cpkit.inputs.covariates import Covariates
from cpkit.inputs.frames import as_names
from cpkit.inputs.outcomes import cause_index

Model = TypeVar("Model", covariant=True)


@dataclass(frozen=True)
class Regression(Generic[Model]):
    """A fitted regression. `model` holds whatever else its fitter predicts from."""

    study: Study
    covariates: Covariates
    coefficients: Coefficients
    model: Model

    @property
    def modelled_columns(self) -> list[Hashable]:
        """The columns whose values, and not just the groups they form, enter the model."""
        roles = self.study.roles
        return [*self.covariates.typical(), *as_names(roles.censoring_strata), *as_names(roles.auxiliary)]

    def some_causes(self, cause: Any) -> list[int]:
        """The indexes of the causes named, or of all that were modelled."""
        modelled = list(self.covariates.designs)
        chosen = modelled if cause is None else [cause_index(label, self.study.causes) for label in as_names(cause)]
        if not chosen or set(chosen) - set(modelled):
            raise ValueError(
                f"Cause {cause!r} was not modelled. Use {listing(self.study.causes[index] for index in modelled)}, "
                "or fit without event_of_interest."
            )
        return chosen

    def one_cause(self, cause: Any) -> int:
        first, *others = self.some_causes(cause)
        if others:
            raise ValueError(f"Name one cause: the causes are {listing(self.study.causes)}.")
        return first

    def diverging(self, cause: int) -> list[tuple[Any, str]]:
        """The labels of one cause's coefficients that are not estimable."""
        terms = self.coefficients.terms
        return self.coefficients.diverging_among(place for place, (own, _) in enumerate(terms) if own == cause)

    def positions(self, terms: Any) -> list[int]:
        """The coefficients that users mean by covariates, causes or pairs of them."""
        is_pair = isinstance(terms, tuple) and len(terms) == 2 and not any(isinstance(t, tuple) for t in terms)
        fitted, positions = self.coefficients.terms, []
        for term in [terms] if is_pair else as_names(terms):
            cause, name = (
                (cause_index(term[0], self.study.causes), term[1]) if isinstance(term, tuple) else (None, term)
            )
            designs = self.covariates.designs
            meant = {(c, column) for c in designs if cause in (None, c) for column in designs[c].encoder.names_of(name)}
            meant |= {
                (c, n) for c, n in fitted if cause in (None, c) and n.replace(" ", "") == str(name).replace(" ", "")
            }
            found = [position for position, its in enumerate(fitted) if its in meant]
            if not found and cause is None:
                found = [
                    position for position, (its_cause, _) in enumerate(fitted) if self.study.causes[its_cause] == term
                ]
            if not found:
                names = list(dict.fromkeys(n for its_cause, n in fitted if cause in (None, its_cause)))
                raise ValueError(f"The model has no term {term!r}.{suggestion(name, names)} It has {listing(names)}.")
            positions += found
        if not positions:
            raise ValueError("Name at least one term.")
        return list(dict.fromkeys(positions))
