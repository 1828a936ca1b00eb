"""The validation data with their predicted risks, from which the outcome at each time is made."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Self

from cpkit._storage import Stored
from cpkit.fitting.cohort import Cohort
from cpkit.fitting.reading import share_causes
from cpkit.inputs.frames import as_names
from cpkit.inputs.sample import Sample
from cpkit.inputs.variables import Variable
from cpkit.missing.first_stage import Method
from cpkit.numerics.arrays import Array
from cpkit.validation.logistic import clipped_logit
from cpkit.validation.outcome import Outcome


@dataclass(frozen=True, eq=False)
class ValidationData(Stored, tag="validation data"):
    """A sample, and each model's risks of one cause as rows by times.

    Outcomes are made when they are wanted, since each holds several numbers a row.

    Attributes
    ----------
    variables : tuple of Variable
        The models' own covariates, which the cause model may gain as terms.
    """

    sample: Sample
    cause: int
    times: Array
    risks: Mapping[Hashable, Array]
    n_folds: int | None = None
    variables: tuple[Variable, ...] = ()

    def with_variables(self, is_category: Mapping[Hashable, bool]) -> Self:
        """A copy whose cause model may gain terms in some columns of the frame."""
        sample = self.sample
        if sample.options.cause_model == "linear" or not sample.has_unknown:
            return self
        learnt = [Variable.learn(sample.frame[name], kind)[0] for name, kind in is_category.items()]
        return replace(self, variables=tuple(learnt))

    def risks_at(self, place: int) -> dict[Hashable, Array]:
        """Each model's risks at one of the times."""
        return {name: table[:, place] for name, table in self.risks.items()}

    def cohort(self, place: int) -> Cohort:
        """The sample with its unknown causes shared, for one of the times.

        By default the cause model has that time's risks among its terms. Without them, a failure of unknown cause
        would be as much a case at a low risk as at a high one, and every model would seem worse than it is.
        """
        sample = copy.copy(self.sample)
        if sample.options.cause_formula is None:
            sample.frame = sample.frame.copy(deep=False)
            terms = as_names(sample.options.auxiliary)
            for name, risks in self.risks_at(place).items():
                term = f"logit({name})"
                while term in sample.frame.columns:
                    term += "_"
                sample.frame[term] = clipped_logit(risks)
                terms.append(term)
            sample.options = replace(sample.options, auxiliary=terms)
        return Cohort(self.sample, share_causes(sample, Method(other_variables=self.variables)).first_stage)

    def outcome(self, place: int, cohort: Cohort | None = None) -> Outcome:
        """The cases and controls at one of the times, from its `cohort`."""
        time = self.times[place]
        label = self.sample.causes[self.cause]
        outcome = Outcome((cohort or self.cohort(place)).first_stage.process, self.cause, time)
        if not outcome.cases.any():
            raise ValueError(f"There is no case by time {time:g}: no failure of cause {label!r}. Choose a later time.")
        if not outcome.controls.any():
            raise ValueError(
                f"There is no control at time {time:g}: all have failed of cause {label!r}. Choose an earlier time."
            )
        return outcome

    def detached(self, cohort: Cohort) -> Self:
        """A copy for keeping, with only the columns that a `cohort` reads, safe from changes to the user's frame."""
        sample = copy.copy(self.sample)
        needed = {*(name for _, name in sample.options.named()), *cohort.first_stage.columns}
        needed |= {variable.name for variable in self.variables}
        sample.frame = sample.frame[[name for name in sample.frame.columns if name in needed]].copy()
        return replace(self, sample=sample)
