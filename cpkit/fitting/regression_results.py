"""The results of a regression, and how users name its causes and terms."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from cpkit._storage import Stored
from cpkit.exceptions import listing, suggestion
from cpkit.fitting.cohort import Cohort
from cpkit.fitting.follow_up import FollowUp
from cpkit.inference.coefficients import Coefficients
from cpkit.inputs.covariates import Covariates, Matrices
from cpkit.inputs.frames import as_names
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.structure import Term, terms_of

Model = TypeVar("Model", covariant=True)


@dataclass(frozen=True)
class RegressionResults(Stored, Generic[Model], tag="regression results"):
    """A fitted regression. `model` holds whatever else its fitter predicts from.

    A regression that uses censoring weights has a `follow_up`, and the standardised `matrices` to fit it again with.
    """

    cohort: Cohort
    covariates: Covariates
    coefficients: Coefficients
    model: Model
    follow_up: FollowUp | None = None
    matrices: Matrices | None = None

    @property
    def modelled_columns(self) -> list[Hashable]:
        """The columns whose values, and not just the groups they form, enter the model."""
        options = self.cohort.options
        of_censoring = [
            *as_names(options.censoring_strata),
            *(self.follow_up.modelled_columns if self.follow_up else ()),
        ]
        return [*self.covariates.typical(), *of_censoring, *as_names(options.auxiliary)]

    def chosen_causes(self, cause: Any) -> list[int]:
        """The indexes of the causes named, or of all that were modelled."""
        return self.cohort.chosen_causes(cause, self.covariates.designs)

    def single_cause(self, cause: Any) -> int:
        """The index of the cause named, or of the only one that was modelled."""
        return self.cohort.single_cause(cause, self.covariates.designs)

    def places(self, cause: int) -> dict[str, int]:
        """The position of each of one cause's coefficients, by name."""
        return {name: place for place, (own, name) in enumerate(self.coefficients.terms) if own == cause}

    def terms(self, cause: int) -> list[Term]:
        """The terms of one cause's formula, each with the names of its coefficients."""
        return terms_of(self.covariates.designs[cause], self.covariates.time_terms, list(self.places(cause)))

    def diverging(self, cause: int) -> list[tuple[Any, str]]:
        """The labels of one cause's coefficients that are not estimable."""
        return self.coefficients.diverging_among(self.places(cause).values())

    def positions(self, terms: Any, causes: Any = None) -> list[int]:
        """The coefficients that users mean by covariates, causes or pairs of them, within any `causes`."""
        is_pair = isinstance(terms, tuple) and len(terms) == 2 and not any(isinstance(t, tuple) for t in terms)
        allowed = self.chosen_causes(causes)
        positions = []
        for term in [terms] if is_pair else as_names(terms):
            # A pair keeps the search to its own cause.
            if isinstance(term, tuple):
                among = [cause for cause in allowed if cause == cause_index(term[0], self.cohort.causes)]
                name = term[1]
            else:
                among = allowed
                name = term

            # Try the name as a covariate's, and then as a cause's.
            found = [place for cause in among for place in self._named(cause, name)]
            if not found and not isinstance(term, tuple):
                found = [place for c in among if self.cohort.causes[c] == term for place in self.places(c).values()]
            if not found:
                names = list(dict.fromkeys(own for cause, own in self.coefficients.terms if cause in among))
                where = "" if causes is None else f" for cause {causes!r}"
                raise ValueError(
                    f"The model has no term {term!r}{where}.{suggestion(name, names)} It has {listing(names)}."
                )
            positions += found
        if not positions:
            raise ValueError("Name at least one term.")
        return list(dict.fromkeys(positions))

    def _named(self, cause: int, name: Any) -> list[int]:
        """The positions of a coefficient, a term or a raw column's lone term, however it is spaced."""
        text = str(name).replace(" ", "")
        meant = self.covariates.designs[cause].encoder.names_of(name)
        if not meant and self.covariates.time_terms:
            meant = [own for term in self.terms(cause) if term.text.replace(" ", "") == text for own in term.names]
        return [place for own, place in self.places(cause).items() if own in meant or own.replace(" ", "") == text]
