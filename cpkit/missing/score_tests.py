"""Score tests of the terms that a fitted cause model lacks, and how far each would move the results."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from cpkit.constants import NOISE_IN_SHIFT, PRODUCTS_TESTED
from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.inference.results import centred
from cpkit.missing.candidate_terms import FAMILIES, Candidate, CandidateTerms, Term, width_of
from cpkit.missing.cause_model import CauseModel
from cpkit.missing.multinomial import class_covariances
from cpkit.missing.predictors import LINE
from cpkit.missing.terms import outer
from cpkit.numerics import student
from cpkit.numerics.arrays import Array, block_slices, ratio, scale_rows, weighted_gram
from cpkit.numerics.blocks import block_products, times_own
from cpkit.numerics.newton import inverse

_BATCH_WIDTH = 40  # columns whose products with one another are found together
_BLOCK_ROWS = 4096  # rows whose columns are made together, and then stay in the processor's cache
_NO_VARIANCE = 1e-9  # the part of a candidate's variance that rounding leaves, where the model already has it


class _Batch(NamedTuple):
    """The scores of some columns, class after class, and their information once the model's own terms are fitted.

    Attributes
    ----------
    shared, own : ndarray
        How far the shared coefficients fall as the columns' rise, and each block's with the shared ones held.
    """

    scores: Array
    information: Array
    gross: Array  # the diagonal of the information before the model's own terms are fitted
    shared: Array
    own: Array


class TermTest(NamedTuple):
    """The score test of a candidate's last term, with the variance that the model gives to independent failures."""

    candidate: Candidate
    statistic: float
    size: int  # its degrees of freedom
    p: float
    batch: _Batch
    places: Array  # of its scores in the batch, column after column
    root: Array  # from those scores to uncorrelated ones of its last term, with unit variance

    @property
    def n_looks(self) -> int:
        """What Bonferroni's correction multiplies its p-value by, so that every candidate is covered."""
        return self.candidate.family_size * len(FAMILIES)


class ScoreTests:
    """The tests of candidates against one fitted cause model."""

    def __init__(self, model: CauseModel, pool: CandidateTerms) -> None:
        self._model = model
        self._pool = pool
        terms = model.terms.take(model.fitted)
        self._weights = weights = model.process.weights[terms.rows]
        self._n_odds = len(model.classes) - 1

        # Each fitted row's residuals, and its information on each pair of log odds.
        records = model.records.take(model.fitted)
        self._expected = expected = model.probabilities(terms)[model.classes]
        self._curvatures = weights * class_covariances(expected)
        if records.in_doubt.any():
            observed = model.probabilities(terms, records)[model.classes]
            self._curvatures -= weights * class_covariances(observed)
        else:
            observed = records.kinds == model.classes[:, None]
        self._residuals = weights * (observed - expected)

        # The model's own scores are zero, unless it has a penalty.
        self._own_scores = (self._residuals[:-1] @ terms.shared).ravel()

        # The subjects that one unit of weight is worth. Sampling weights count for Kish's effective size.
        self._worth = weights.sum() / (weights @ (weights / model.counts[model.fitted]))

    def of_all(self) -> list[TermTest]:
        """The test of every candidate. Of very many products, only the most promising are tested."""
        return self.of(self._pool.listed(self._model.added_terms, self._promising_pairs()))

    def of(self, candidates: Sequence[Candidate]) -> list[TermTest]:
        """The tests of some candidates. One that the model has in another form gets none."""
        tests = []
        for members, places in _batches(candidates):
            batch = self._batch(list(places))
            n_columns = len(batch.scores) // self._n_odds

            # Candidates of one shape are tested together.
            by_shape: dict[tuple[int, int], list[tuple[Candidate, list[int]]]] = {}
            for candidate in members:
                columns = [column for term in candidate.terms for column in places[term]]
                own = [j * n_columns + column for column in columns for j in range(self._n_odds)]
                n_last = self._n_odds * len(places[candidate.terms[-1]])
                by_shape.setdefault((len(own), n_last), []).append((candidate, own))
            for (_, n_last), alike in by_shape.items():
                tests += self._tests(batch, *zip(*alike), n_last=n_last)
        return tests

    def shift(self, test: TermTest, reliance: Array | None = None) -> float:
        """How far one Newton step with a candidate would move the results, in their standard errors.

        The results are stood in for by a regression of the shares on the model's terms and the candidate's. This is
        the most that any combination of its coefficients would move. Under AIPW, the `reliance` of a failure's
        shares on the model is 1 − known/π. A right π then leaves only noise in the move, which is taken out.
        """
        model = self._model
        batch = test.batch
        lines = [((predictor, LINE),) for predictor, _ in test.candidate.terms[-1]]

        # The step in the candidate's coefficients, with the model's own following.
        step = test.root @ (test.root.T @ batch.scores[test.places])
        shared_step = -batch.shared[:, test.places] @ step
        own_step = -batch.own[..., test.places] @ step - model.model.information.coupling @ shared_step
        own_step = np.swapaxes(own_step.reshape(model.model.departures.shape), 1, 2)
        steps = np.hstack([shared_step.reshape(self._n_odds, -1), step.reshape(-1, self._n_odds).T])

        change: Any = 0.0
        noise: Any = 0.0
        information: Any = 0.0
        for block in block_slices(len(model.terms.rows), 1, 4 * _BLOCK_ROWS):
            # The step in each failure's log odds.
            places = np.arange(block.start, block.stop)
            terms = model.terms.take(places)
            regressors = np.concatenate([terms.shared.T, self._pool.columns([*test.candidate.terms, *lines], block)])
            odds = steps @ regressors[: steps.shape[1]]
            if terms.blocks:
                odds += times_own(terms.own, terms.codes, own_step).T

            # The step in its shares. A cause that is known does not move.
            weights = model.process.weights[terms.rows]
            expected = weights * class_covariances(model.probabilities(terms)[model.classes])
            if reliance is None:
                given_records = model.probabilities(terms, model.records.take(places))[model.classes]
                slopes = weights * class_covariances(given_records)
            else:
                slopes = reliance[block] * expected

            # The regression's score moves with the shares. The information of all the failures measures how far.
            moved = np.einsum("jki,ki->ji", slopes, odds)
            change += (moved @ regressors.T).ravel()
            information += np.block([[(each * regressors) @ regressors.T for each in row] for row in expected])
            if reliance is not None:
                noise += weighted_gram(outer(regressors.T, moved), 1 / model.counts[block])
        metric = inverse(information, floor=_NO_VARIANCE)
        square = change @ metric @ change - NOISE_IN_SHIFT * np.sum(metric * noise)
        return float(np.sqrt(self._worth * max(square, 0.0)))

    def robust_p(self, test: TermTest) -> float:
        """The larger of a test's p-value and that by the sandwich, which allows for clusters and any weights."""
        columns = self._pool.columns(test.candidate.terms, self._model.fitted)
        scores, influence = self.sums(columns, self._model.classes[:-1])
        root = test.root.reshape(len(columns), self._n_odds, -1).swapaxes(0, 1).reshape(len(scores), -1)
        scores = scores @ root
        influence = influence.chain(root.T)
        if influence.n_units <= test.size + 1:
            return 1.0
        statistic = centred(scores @ inverse(influence.covariance()) @ scores, influence.n_units)
        return max(test.p, float(student.hotelling_tail(statistic, test.size, influence.joint_degrees_of_freedom())))

    def sums(self, columns: Array, causes: Iterable[int]) -> tuple[Array, InfluenceFunction]:
        """The sums of each cause's residuals times some columns of the fitted rows, and their influence."""
        process = self._residual_process
        marks = np.zeros((len(process.weights), len(columns)), order="F")
        marks[self._model.terms.rows[self._model.fitted]] = (self._weights * columns).T
        by_weight = {cause: scale_rows(process.shares[:, cause], marks) for cause in causes}
        influences = [process.influence(values, {cause: marks}) for cause, values in by_weight.items()]
        sums = np.ravel([values.sum(axis=0) for values in by_weight.values()])
        return sums, InfluenceFunction.concatenate(influences)

    @cached_property
    def _residual_process(self) -> CountingProcess:
        return self._model.residuals()

    def _batch(self, candidate_terms: list[Term]) -> _Batch:
        """The scores and the information of some terms' columns."""
        model = self._model.model
        fitted = self._model.fitted
        n_odds = self._n_odds
        n_columns = sum(map(width_of, candidate_terms))
        n_blocks, _, n_own = model.departures.shape

        # For each pair of classes, sum curvature·z·xᵀ over the rows, with z the columns and x any terms.
        scores = np.zeros((n_odds, n_columns))
        among: Array = np.zeros((n_odds, n_columns, n_odds, n_columns))
        shared: Array = np.zeros((n_odds, model.coefficients.shape[1], n_odds, n_columns))
        own: Array = np.zeros((n_blocks, n_odds, n_own, n_odds, n_columns))
        for rows in block_slices(len(fitted), 1, _BLOCK_ROWS):
            terms = self._model.terms.take(fitted[rows])
            columns = self._pool.columns(candidate_terms, fitted[rows])
            scores += self._residuals[:-1, rows] @ columns.T
            for j, k in combinations_with_replacement(range(n_odds), 2):
                weighted = (self._curvatures[j, k, rows] * columns).T
                among[k, :, j] = among[j, :, k] = among[j, :, k] + columns @ weighted
                shared[k, :, j] = shared[j, :, k] = shared[j, :, k] + terms.shared.T @ weighted
                if terms.blocks:
                    products = block_products(terms.own, weighted, terms.codes, n_blocks)
                    own[:, k, :, j] = own[:, j, :, k] = own[:, j, :, k] + products
        size = n_odds * n_columns
        among = among.reshape(size, size)
        shared = shared.reshape(-1, size)
        own = own.reshape(n_blocks, n_odds * n_own, size)
        gross = among.diagonal()

        # Take out what each block's own terms absorb, and then what the shared terms do.
        own_falls = model.information.inverses @ own
        if n_blocks:
            among = among - own.reshape(-1, size).T @ own_falls.reshape(-1, size)
            shared = shared - model.information.coupling.reshape(-1, len(shared)).T @ own.reshape(-1, size)
        shared_falls = model.covariance @ shared
        net_scores = scores.ravel() - self._own_scores @ shared_falls
        return _Batch(net_scores, among - shared.T @ shared_falls, gross, shared_falls, own_falls)

    def _tests(
        self, batch: _Batch, candidates: Sequence[Candidate], positions: Sequence[list[int]], *, n_last: int
    ) -> list[TermTest]:
        """The tests of candidates whose scores are at some `positions` in a batch. `n_last` are of their last terms."""
        places = np.array(positions)
        information = batch.information[places[:, :, None], places[:, None, :]]
        least = _NO_VARIANCE * batch.gross[places].sum(axis=1, keepdims=True) + 1e-100

        # Test the last term as if the others, which it needs, were in the model.
        if n_needed := places.shape[1] - n_last:
            root = _inverse_root(information[:, :n_needed, :n_needed], least)
            net = np.tile(np.eye(places.shape[1])[:, n_needed:], (len(places), 1, 1))
            net[:, :n_needed] = -root @ root.swapaxes(1, 2) @ information[:, :n_needed, n_needed:]
            roots = net @ _inverse_root(net.swapaxes(1, 2) @ information @ net, least)
        else:
            roots = _inverse_root(information, least)
        statistics = self._worth * ((batch.scores[places][:, None] @ roots)[:, 0] ** 2).sum(axis=1)
        sizes = roots.any(axis=1).sum(axis=1)
        found = zip(candidates, statistics.tolist(), sizes.tolist(), chdtrc(sizes, statistics).tolist(), places, roots)
        return [
            TermTest(candidate, statistic, size, p, batch, own, root[:, -size:])
            for candidate, statistic, size, p, own, root in found
            if size
        ]

    def _promising_pairs(self) -> Array | None:
        """The pairs of predictors whose products score highest, or None if all can be tested.

        The variance of each score is taken without the model's own terms, so all of them cost two matrix products.
        """
        predictors = self._pool.predictors
        if len(predictors) * (len(predictors) - 1) // 2 <= PRODUCTS_TESTED:
            return None

        # Make a category's columns orthonormal, so that its reference level does not matter.
        lines = [((predictor, LINE),) for predictor in predictors]
        columns = self._pool.columns(lines, self._model.fitted)
        widths = np.array(list(map(width_of, lines)))
        starts = np.cumsum(widths) - widths
        for start, width in zip(starts[widths > 1], widths[widths > 1]):
            own = columns[start : start + width]
            own[:] = np.linalg.solve(np.linalg.cholesky(weighted_gram(own.T, self._weights)), own)

        def by_pair(table: Array) -> Array:
            return np.add.reduceat(np.add.reduceat(table, starts, axis=0), starts, axis=1)

        # The last class's scores are minus the sum of the others'. With them, the order of the causes does not matter.
        scores = np.array([weighted_gram(columns.T, residuals) for residuals in self._residuals[:-1]])
        squares = by_pair((scores**2).sum(axis=0) + scores.sum(axis=0) ** 2)
        spread = self._weights * (1 - (self._expected**2).sum(axis=0))
        variances = by_pair(weighted_gram((columns**2).T, spread))
        sizes = self._n_odds * np.outer(widths, widths)
        first, second = np.triu_indices(len(predictors), 1)
        statistics = (self._worth * sizes * ratio(squares, variances))[first, second]
        best = np.lexsort([-statistics, chdtrc(sizes[first, second], statistics)])[:PRODUCTS_TESTED]
        return np.column_stack([first, second])[np.sort(best)]


def _inverse_root(matrices: Array, least: Array) -> Array:
    """For each matrix, R such that R·Rᵀ is its inverse. Its first columns are zero for eigenvalues under `least`."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors / np.sqrt(np.where(values > least, values, np.inf))[:, None])


def _batches(candidates: Sequence[Candidate]) -> Iterator[tuple[list[Candidate], dict[Term, range]]]:
    """Runs of candidates, each with the places of its distinct terms' columns."""
    members: list[Candidate] = []
    places: dict[Term, range] = {}
    width = 0
    for candidate in candidates:
        if width >= _BATCH_WIDTH:
            yield members, places
            members, places, width = [], {}, 0
        members.append(candidate)
        for term in candidate.terms:
            if term not in places:
                places[term] = range(width, width + width_of(term))
                width = places[term].stop
    if members:
        yield members, places
