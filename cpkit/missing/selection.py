"""Which terms a cause model gains, and the warning that it still lacks one."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from cpkit.constants import (
    ADDED_ONE_BY_ONE,
    BIAS_THAT_MATTERS,
    CHANCE_FOR_FAMILY,
    CHANCE_FOR_TERM,
    FAILURES_FOR_FULL_LEVEL,
    FAILURES_PER_ADDED_TERM,
    FAILURES_TO_CONFIRM_BEND,
    MOST_ADDED_TERMS,
    PLAIN_REJECTION,
    SHIFT_WORTH_A_TERM,
)
from cpkit.exceptions import warn
from cpkit.missing.candidate_terms import AddedTerms, Candidate, CandidateTerms, width_of
from cpkit.missing.cause_model import CauseModel
from cpkit.missing.predictors import BEND, Source
from cpkit.missing.score_tests import ScoreTests, TermTest
from cpkit.missing.terms import Terms
from cpkit.numerics.arrays import Array


class Selection:
    """A cause model as it gains terms. No choice depends on the offsets or on the clusters.

    Parameters
    ----------
    fit : callable
        From terms to a cause model that is fitted on them.
    terms : Terms
        Those that the model starts from.
    sources : dict
        What further terms could be made of, as `CandidateTerms` takes it.

    Attributes
    ----------
    model : CauseModel
    """

    def __init__(self, fit: Callable[[Terms], CauseModel], terms: Terms, sources: dict[Source, Any]) -> None:
        self._fit = fit
        self._base = terms
        self._chosen: list[Candidate] = []
        self._latest: tuple[ScoreTests, list[TermTest]] | None = None  # of every candidate, against this model
        self.model = fit(terms)
        self.model.sources = sources

    def add_those_called_for(self) -> None:
        """Add the best candidates, for as long as any is called for, matters, and can be estimated."""
        while True:
            tester, tests = self._all_tests()
            n_chosen = len(self._chosen)
            tests = self._add_best(tester, tests)
            if len(self._chosen) == n_chosen:
                return

            # Before all are tested again, go on with those that were next in line.
            while waiting := {test.candidate.terms[-1] for test in tests}:
                candidates = [each for each in self._pool.listed(self.model.added_terms) if each.terms[-1] in waiting]
                tester = ScoreTests(self.model, self._pool)
                tests = self._add_best(tester, tester.of(candidates))

    def add_all_affordable(self) -> None:
        """Add the candidates with no test. Those of one width and family go in together, or not at all."""

        def kind(candidate: Candidate) -> tuple[int, int]:
            return width_of(candidate.terms[-1]), candidate.family

        for _, alike in groupby(sorted(self._pool.listed(), key=kind), kind):
            candidates = list(alike)
            if self._can_afford(candidates) and not self._add(candidates, may_diverge=False):
                # Some cannot be estimated, as where two levels never meet. Take those that can be, each on its own.
                sound = [each for each in candidates if self._fitted_with([each], may_diverge=False)]
                if 0 < len(sound) < len(candidates):
                    self._add(sound, may_diverge=False)

    def warn_if_rejected(self, remedy: str, reliance: Array | None) -> None:
        """Warn if the known causes plainly call for a term that the model lacks, and that could bias the results.

        `reliance` is as in `ScoreTests.shift`.
        """
        tester, tests = self._all_tests()
        for test in sorted(filter(_is_plain, tests), key=_order):
            shift = tester.shift(test, reliance)
            if shift > BIAS_THAT_MATTERS and tester.robust_p(test) * test.n_looks < PLAIN_REJECTION:
                warn(
                    f"The failures of known cause reject the cause model, which lacks {test.candidate.name!r}. "
                    f"That could bias a result by up to {shift:.1f} standard errors. {remedy} "
                    "check_cause_model() has the details."
                )
                return

    @cached_property
    def _pool(self) -> CandidateTerms:
        return self.model.candidates()

    def _all_tests(self) -> tuple[ScoreTests, list[TermTest]]:
        if self._latest is None:
            tester = ScoreTests(self.model, self._pool)
            self._latest = tester, tester.of_all()
        return self._latest

    def _add_best(self, tester: ScoreTests, tests: list[TermTest]) -> list[TermTest]:
        """Add the most significant candidate that passes, if any does. Give the tests that were next in line."""
        tests = self._called_for(tests)

        # A model that has gained many takes as many again, so that a large cohort does not need a fit for each.
        n_at_once = len(self._chosen)
        if n_at_once >= ADDED_ONE_BY_ONE:
            batch = [test.candidate for test in tests[:n_at_once] if tester.shift(test) > SHIFT_WORTH_A_TERM]
            if len(batch) > 1 and self._can_afford(batch) and self._add(batch, may_diverge=False):
                return tests[n_at_once:]

        for place, test in enumerate(tests):
            is_wanted = self._can_afford([test.candidate]) and tester.shift(test) > SHIFT_WORTH_A_TERM
            if is_wanted and self._add([test.candidate], may_diverge=_is_plain(test)):
                return tests[place + 1 :]
        return []

    def _called_for(self, tests: list[TermTest]) -> list[TermTest]:
        """The tests that call for their terms, the most significant first."""
        # More evidence is needed where the known failures are few for the model.
        n_informative = self._n_informative()
        plenty = n_informative / (FAILURES_FOR_FULL_LEVEL * (self.model.terms.shared.shape[1] + 1))
        strictness = min(plenty, 1) ** 2

        def is_large_bend(test: TermTest) -> bool:
            """Whether a bend moves the results, in a sample so small that even a strong one can fail its test."""
            (predictor, shape), *other_factors = test.candidate.terms[-1]
            if n_informative >= FAILURES_TO_CONFIRM_BEND or shape != BEND or other_factors:
                return False
            z = np.sqrt(strictness * test.statistic / test.size)
            return bool(z > BIAS_THAT_MATTERS and z * self._pool.extrapolation(predictor) > BIAS_THAT_MATTERS)

        return sorted((test for test in tests if _surprise(test) < strictness or is_large_bend(test)), key=_order)

    def _can_afford(self, candidates: Sequence[Candidate]) -> bool:
        """Whether there are enough known failures for the added columns, with those of some more candidates."""
        terms = {*self.model.added_terms, *(term for candidate in candidates for term in candidate.terms)}
        width = sum(map(width_of, terms))
        return width <= MOST_ADDED_TERMS and self._n_informative() >= FAILURES_PER_ADDED_TERM * width - 1e-6

    def _n_informative(self) -> float:
        """The known failures outside the commonest cause, for each set of log odds. Of two causes, the rarer's."""
        records = self.model.records
        named = records.name_a_cause
        if self.model.model.diverging.any():  # a failure whose cause the model is certain of tells it no more
            named &= self.model.probabilities(self.model.terms).max(axis=0) < 1
        by_cause = np.bincount(records.kinds[named], self._pool.known[named], minlength=1)
        return float(by_cause.sum() - by_cause.max()) / (len(self.model.classes) - 1)

    def _add(self, candidates: Sequence[Candidate], may_diverge: bool) -> bool:
        """Add some candidates if they can be estimated, and say whether they were added."""
        model = self._fitted_with(candidates, may_diverge)
        if model:
            self.model = model
            self._chosen += candidates
            self._latest = None
        return model is not None

    def _fitted_with(self, candidates: Sequence[Candidate], may_diverge: bool) -> CauseModel | None:
        """The model with some more candidates, or None if the known failures cannot estimate it."""
        weights = self.model.process.weights[self._base.rows]
        found = AddedTerms.learn(self._pool, [*self._chosen, *candidates], self._base, self.model.fitted, weights)
        if found is None or found[1].shared.shape[1] == self.model.terms.shared.shape[1]:
            return None
        model = self._fit(found[1])
        model.sources = self.model.sources
        model.added = found[0]
        return model if may_diverge or _n_ruled_out(model) <= _n_ruled_out(self.model) else None


def _surprise(test: TermTest) -> float:
    """A test's p-value over the level at which it is significant."""
    return test.p / min(CHANCE_FOR_TERM, CHANCE_FOR_FAMILY / test.candidate.family_size)


def _order(test: TermTest) -> tuple[float, float]:
    return _surprise(test), -test.statistic  # the smallest p-values are all rounded to zero


def _is_plain(test: TermTest) -> bool:
    return test.p * test.n_looks < PLAIN_REJECTION


def _n_ruled_out(model: CauseModel) -> int:
    """How many of the failures' probabilities of the causes have been driven to zero by diverging coefficients."""
    if not model.model.diverging.any():
        return 0
    return int(np.count_nonzero(model.model.probabilities(model.terms) == 0))
