"""The cause model's residuals within strata, set against multiplier draws."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cpkit.constants import FAILURES_TO_CHECK_STRATUM
from cpkit.core import BlockInfluence, CountingProcess
from cpkit.exceptions import whole_number
from cpkit.missing.cause_model import CauseModel, normal_draws
from cpkit.missing.strata import labels_of
from cpkit.numerics.arrays import Array, ratio, scale_rows
from cpkit.numerics.blocks import spread


class StratifiedResiduals:
    """The largest cumulative residual of each cause, overall and in each stratum, with draws from their joint null.

    Every stratum may have parameters of its own, so the residuals have no short influence function. The multipliers
    are therefore applied to the rows themselves, at a cost of rows times draws.

    Attributes
    ----------
    strata : list
        The labels of the strata that are large enough to be examined alone.
    overall : ndarray of shape (causes, 1 + draws)
        The largest residual of all strata together: first in the data, and then in each draw.
    within : ndarray of shape (causes, 1 + draws)
        The largest residual in any stratum, in units of that stratum's binomial spread. The data come first.
    by_stratum : ndarray of shape (causes, len(strata))
        The data's largest residual in each stratum, in units of its binomial spread.
    """

    def __init__(
        self, model: CauseModel, process: CountingProcess, causes: Sequence[int], n_draws: int, random_state: Any
    ) -> None:
        n_draws = whole_number("n_draws", n_draws)
        generator = np.random.default_rng(random_state)
        terms = model.terms.take(model.fitted)
        counts = model.counts[model.fitted]
        codes = model.strata.codes[terms.rows]
        weights = process.weights[terms.rows]
        slots = process.exit_index

        # Each large stratum is a group, and the small ones make one more.
        alone = np.bincount(codes, counts, len(model.strata)) >= FAILURES_TO_CHECK_STRATUM
        self.strata = [label for label, kept in zip(labels_of(model.strata), alone) if kept]
        groups = np.where(alone, np.cumsum(alone) - 1, len(self.strata))[codes]

        # Sort the rows by their contents, so that the draws do not depend on their order in the frame.
        order = np.lexsort([process.shares[terms.rows, causes[0]].astype(np.float32), slots[terms.rows], groups])
        self._process = process
        self._order = order
        self._rows = terms.rows[order]
        self._table_influence = model.records.influence
        in_groups = _Suprema(groups[order], slots[self._rows])
        in_all = _Suprema(np.zeros_like(groups), slots[self._rows])

        # A group's binomial spread is √Σ weight²·p(1 − p). One failure is added, so that it is never zero.
        probabilities = model.probabilities(terms)[causes]
        squares = weights**2 / counts
        one_failure = np.sqrt(np.bincount(groups, squares) / np.bincount(groups, counts))  # its typical weight
        scales = np.sqrt([np.bincount(groups, squares * p * (1 - p)) + one_failure**2 for p in probabilities])

        # Find the largest residuals in the data.
        overall = []
        within = []
        by_stratum = []
        for cause, scale in zip(causes, scales):
            observed = (process.weights * process.share(cause))[self._rows, None]
            # The penalty on a stratum's own terms leaves it a fraction of a failure, even where they fit exactly.
            by_stratum.append(np.maximum(in_groups(observed)[:, 0] - one_failure / 2, 0) / scale)
            overall.append([in_all(observed)[0]])
            within.append([by_stratum[-1].max(keepdims=True)])

        # Find the largest residuals in each draw.
        for place, increments in self._draws(causes, n_draws, generator):
            overall[place].append(in_all(increments)[0])
            within[place].append(scale_rows(1 / scales[place], in_groups(increments)).max(axis=0))

        self.overall = np.array([np.concatenate(parts) for parts in overall])
        self.overall[self.overall < 1e-8 * np.sqrt(squares.sum())] = 0.0  # the model fits these by construction
        self.within = np.array([np.concatenate(parts) for parts in within])
        self.by_stratum = np.array(by_stratum)[:, : len(self.strata)]

    @property
    def scores(self) -> Array:
        """For each cause, the further out of `overall` and `within`, in standard deviations of their draws."""
        both = np.array([self.overall, self.within] if self.strata else [self.overall])
        draws = both[..., 1:]
        return np.asarray(ratio(both - draws.mean(-1, keepdims=True), draws.std(-1, keepdims=True)).max(axis=0))

    def _draws(
        self, causes: Sequence[int], n_draws: int, generator: np.random.Generator
    ) -> Iterator[tuple[int, Array]]:
        """For each batch of draws and each cause, how the rows' weighted residuals move, the model's fit included."""
        process = self._process
        rows = self._rows
        weights = process.weights[rows]
        table = self._table_influence

        # For each set of parameters, gather the rows' influence on it and each cause's slopes in it.
        influences: list[Any] = []
        slopes = []
        for influence, _, jacobian in process.share_dependences:
            by_cause = [scale_rows(weights, jacobian[cause][self._order]) for cause in causes]
            if isinstance(influence, BlockInfluence):
                blocks = influence.blocks[rows]
                influences.append(spread(influence.values[rows], blocks, influence.n_blocks).T)
                slopes.append([spread(each, blocks, influence.n_blocks) for each in by_cause])
            else:
                influences.append(None if influence is table else influence.to_array()[rows].T)
                slopes.append(by_cause)

        for multipliers in process.multipliers(rows, n_draws, generator):
            # A validation study is a sample of its own, so its table is drawn apart from the multipliers.
            table_change = normal_draws(table.covariance(), generator, multipliers.shape[1]) if table else None
            changes = [table_change if values is None else values @ multipliers for values in influences]
            for place, cause in enumerate(causes):
                increments = scale_rows(weights * process.shares[rows, cause], multipliers)
                for by_cause, change in zip(slopes, changes):
                    increments += by_cause[place] @ change
                yield place, increments


class _Suprema:
    """For each group and column, the largest absolute running sum in time of some rows' increments."""

    def __init__(self, groups: Array, slots: Array) -> None:
        keys = groups * (slots.max() + 1) + slots
        self._order = np.argsort(keys, kind="stable")
        self._ends = np.flatnonzero(np.diff(keys[self._order], append=-1))  # tied rows count together
        self._starts = np.flatnonzero(np.diff(groups[self._order][self._ends], prepend=-1))

    def __call__(self, increments: Array) -> Array:
        # One running sum passes through all the groups, so take from each group what came before it.
        sums = increments[self._order].cumsum(axis=0)[self._ends]
        before = sums[self._starts - 1]
        before[0] = 0.0
        highest = np.maximum.reduceat(sums, self._starts)
        lowest = np.minimum.reduceat(sums, self._starts)
        return np.asarray(np.maximum(highest - before, before - lowest))
