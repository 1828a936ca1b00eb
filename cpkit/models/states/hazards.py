"""A Cox model for each move: what it is fitted to, and the probabilities of the states for a profile."""

import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from cpkit.constants import BIAS_THAT_MATTERS, FEWEST_TIED
from cpkit.core import PartialLikelihood
from cpkit.fitting.cohort import Cohort
from cpkit.fitting.reading import ModelData, share_causes
from cpkit.inference.curve import Curve
from cpkit.inputs.covariates import Covariates, Matrices, Profiles, needs
from cpkit.inputs.design import EVERYONE
from cpkit.inputs.faults import naming_all_faults
from cpkit.inputs.options import Options
from cpkit.inputs.outcomes import CENSORED
from cpkit.inputs.stays import StaySample
from cpkit.missing.first_stage import Method
from cpkit.models.hazards.model import HazardModel
from cpkit.models.hazards.predictor import FittedHazards
from cpkit.models.states.base import describe
from cpkit.models.states.moves import Hazard, Moves, excusing_unseen_moves, require_moves
from cpkit.models.states.occupation import Occupation, Start
from cpkit.models.states.steps import exponential, follow, product_limit
from cpkit.numerics.arrays import Array
from cpkit.numerics.newton import dependent_columns

FOR_COARSE_TIMES = "Use finer times if you have them, or MultiStateFitter with groups, which allows for any ties."


class MoveCohort(Cohort, tag="cohort of moves"):
    """A cohort whose causes are the moves, as a table of coefficients needs. Its `counts` stay those of `failures`.

    Attributes
    ----------
    failures : Cohort
        The same rows as the first stage sees them, with the absorbing states as causes.
    """

    def __init__(self, failures: Cohort, moves: Moves, codes: Array) -> None:
        vars(self).update(vars(failures))
        self.failures = failures
        self.causes = moves.names
        self.codes = codes
        self.header = describe(failures.header, moves)
        self.first_stage = copy.copy(failures.first_stage)
        self.first_stage.process = moves.process


@dataclass(frozen=True)
class MoveData(ModelData):
    """All that the models of the moves are fitted to. The causes of its sample are the moves."""

    moves: Moves
    move_cohort: MoveCohort

    @property
    def cohort(self) -> MoveCohort:
        return self.move_cohort


def read_moves(df: Any, options: Options, method: Method) -> MoveData:
    """Check the frame, encode each move's covariates, and share out the unknown moves."""
    with naming_all_faults(df, partial(needs, options)):
        sample = StaySample(df, options)
        require_moves(sample)
        by_move = sample.by_move()
        covariates = Covariates(by_move, options.formula)
        matrices = covariates.learn(by_move, options.time_interactions)
    with excusing_unseen_moves(sample) as stages:
        stages.append(share_causes(sample.with_state_left(), method, covariates, matrices).first_stage)

    moves = Moves(sample, stages[0].process)
    _count_by_state(covariates, matrices, by_move)
    cohort = MoveCohort(Cohort(sample, stages[0]), moves, by_move.codes)
    return MoveData(by_move, cohort.first_stage, covariates, matrices, moves, cohort)


def _count_by_state(covariates: Covariates, matrices: Matrices, by_move: StaySample) -> None:
    """Give each move's design the counts of the stays in the state that it leaves, in place of those of subjects."""
    copies = {}
    for move, origin in enumerate(by_move.origins.tolist()):
        design = covariates.designs[move]
        if (design, origin) not in copies:
            columns = dict(zip(design.names, matrices[move].T * design.scales[:, None] + design.centres[:, None]))
            marked = {name: name == EVERYONE or columns[name] > 0.5 for name in design.tally or {}}
            in_state = by_move.at_risk_of(move)
            copies[design, origin] = own = copy.copy(design)
            own.tally = {
                name: np.bincount(by_move.codes - CENSORED, in_state * mask, len(by_move.causes) + 2)
                for name, mask in marked.items()
            }
        covariates.designs[move] = copies[design, origin]


def beyond_reach(likelihood: PartialLikelihood, n_known: float) -> tuple[Array, Array]:
    """Two masks of a move's coefficients: those to hold at zero, and those that are not estimable.

    With no more known events than coefficients, that is all of them. Otherwise it is those that are constant or
    collinear among the rows at risk, of which as few are held as will let the rest be fitted.
    """
    held = np.full(likelihood.size, n_known <= likelihood.size)
    if held.all():
        return held, held
    information = likelihood(np.zeros(likelihood.size)).derivatives()[1]
    mass = np.abs(likelihood.mass).sum()
    flat = dependent_columns(information, mass)
    while flat.any() and (left := dependent_columns(information[~held][:, ~held], mass)).any():
        held[np.flatnonzero(~held)[left][-1]] = True
    return held, flat


class MoveHazards(FittedHazards, tag="hazards of moves"):
    """One `HazardModel` for each move, and the probabilities of the states that they give."""

    def __init__(self, models: dict[int, HazardModel], digest: Array, show_progress: bool, moves: Moves) -> None:
        super().__init__(models, digest, show_progress)
        self.moves = moves

    def curves(self, cohort: Cohort, profile: Profiles, start: Start, details: dict[str, Any]) -> list[Curve]:
        """One profile's curve of every state, with the `details` of its `Reporting`. The latest are kept."""
        key = (*(matrix.tobytes() for matrix in profile.matrices.values()), start, repr(details))
        curves = self._latest.get(key)
        if curves is None:
            self._latest.clear()
            occupation = self._occupation(profile, start)
            curves = self._latest[key] = self._with_warnings_of_ties(occupation.curves(cohort, **details), occupation)
        return curves

    @cached_property
    def _latest(self) -> dict[tuple[Any, ...], list[Curve]]:
        return {}

    def _occupation(self, profile: Profiles, start: Start) -> Occupation:
        moves = self.moves
        stratum = int(profile.strata[0])
        hazards: dict[int, Hazard] = {}
        for label, leaving in moves.by_state(stratum):
            in_state = profile._replace(strata=np.array([self.process.strata.index(label)]))
            hazards.update(zip(leaving, self._jumps_of(in_state, leaving)))
        return Occupation(moves, stratum, moves.rows_of(stratum), start, hazards, exponential)

    def _with_warnings_of_ties(self, curves: list[Curve], occupation: Occupation) -> list[Curve]:
        """The curves of an occupation, each with a warning from any time at which coarse times bias it."""
        is_heavy = occupation.n_moving >= FEWEST_TIED
        if not is_heavy.any():
            return curves

        # Without covariates, the Aalen–Johansen estimate is right however coarse the times. Set against it this
        # model's steps wherever many moves are tied.
        ties = next(iter(self.models.values())).likelihood.ties
        own = occupation.paths(self.moves.crude_hazards(occupation.stratum, ties=ties), exponential)
        exact = occupation.paths(self.moves.crude_hazards(occupation.stratum), product_limit)
        mixed = follow(exact.probabilities[0], np.where(is_heavy[:, None, None], own.keep, exact.keep))
        biases = np.abs(mixed - exact.probabilities).T

        # Judge a bias by the largest standard error so far, since one that has shrunk would make every step matter.
        warned = []
        for curve, bias in zip(curves, biases):
            error = np.sqrt(np.maximum.accumulate(curve.influence_at(occupation.times).variance()))
            places = np.flatnonzero(bias > BIAS_THAT_MATTERS * error + 1e-9)
            if len(places):
                first = places[0]
                message = (
                    f"The times are coarse, and with so many moves tied the probability of {curve._reporting.label} at "
                    f"time {occupation.times[first]:g} is off by about {bias[first]:.2g}, beside a standard error of "
                    f"about {error[first]:.2g}. {FOR_COARSE_TIMES}"
                )
                later = (occupation.just_before(first), message)
                curve = curve._reported_with(later_warnings=(*curve._reporting.later_warnings, later))
            warned.append(curve)
        return warned
