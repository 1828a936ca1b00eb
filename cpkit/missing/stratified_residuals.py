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
        Those that are examined alone.
    overall : ndarray of shape (causes, 1 + draws)
        The data's, and then the draws'.
    within : ndarray of shape (causes, 1 + draws)
        The largest in any stratum, in units of that stratum's binomial spread.
    by_stratum : ndarray of shape (causes, len(strata))
        The data's in each, in the same units.
    """

    def __init__(
        self, model: CauseModel, process: CountingProcess, causes: Sequence[int], n_draws: int, random_state: Any
    ) -> None:
        n_draws, generator = whole_number("n_draws", n_draws), np.random.default_rng(random_state)
        terms, counts = model.terms.take(model.fitted), model.counts[model.fitted]
        codes, weights, slots = model.strata.codes[terms.rows], process.weights[terms.rows], process.exit_index
        alone = np.bincount(codes, counts, len(model.strata)) >= FAILURES_TO_CHECK_STRATUM
        self.strata = [label for label, kept in zip(labels_of(model.strata), alone) if kept]
        groups = np.where(alone, np.cumsum(alone) - 1, len(self.strata))[codes]
        # In this order the draws do not depend on that of the rows.
        order = np.lexsort([process.shares[terms.rows, causes[0]].astype(np.float32), slots[terms.rows], groups])
        self._process, self._order, self._rows = process, order, terms.rows[order]
        self._table = model.records.influence
        self._in_groups = _Suprema(groups[order], slots[self._rows])
        self._in_all = _Suprema(0 * groups, slots[self._rows])

        probabilities, squares = model.probabilities(terms)[causes], weights**2 / counts
        one = np.sqrt(np.bincount(groups, squares) / np.bincount(groups, counts))  # the weight of one failure
        scales = np.sqrt([np.bincount(groups, squares * p * (1 - p)) + one**2 for p in probabilities])
        overall, within, by_stratum = [], [], []
        for cause, scale in zip(causes, scales):
            observed = (process.weights * process.share(cause))[self._rows, None]
            # The penalty on a stratum's own terms leaves it a fraction of a failure, even where they fit exactly.
            by_stratum.append(np.maximum(self._in_groups(observed)[:, 0] - one / 2, 0) / scale)
            overall.append([self._in_all(observed)[0]])
            within.append([by_stratum[-1].max(keepdims=True)])
        for place, increments in self._draws(causes, n_draws, generator):
            overall[place].append(self._in_all(increments)[0])
            within[place].append(scale_rows(1 / scales[place], self._in_groups(increments)).max(axis=0))
        self.overall, self.within = (np.array([np.concatenate(parts) for parts in each]) for each in (overall, within))
        self.overall[self.overall < 1e-8 * np.sqrt(squares.sum())] = 0.0  # the model fits these by construction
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
        process, rows, weights = self._process, self._rows, self._process.weights[self._rows]
        errors: list[Any] = []
        slopes = []
        for influence, _, jacobian in process.share_dependences:
            own = [scale_rows(weights, jacobian[cause][self._order]) for cause in causes]
            if isinstance(influence, BlockInfluence):
                blocks = influence.blocks[rows], influence.n_blocks
                errors.append(spread(influence.values[rows], *blocks).T)
                slopes.append([spread(each, *blocks) for each in own])
            else:
                errors.append(None if influence is self._table else influence.to_array()[rows].T)
                slopes.append(own)
        for multipliers in process.multipliers(rows, n_draws, generator):
            outside = self._table and normal_draws(self._table.covariance(), generator, multipliers.shape[1])
            changes = [outside if error is None else error @ multipliers for error in errors]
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
        sums = increments[self._order].cumsum(axis=0)[self._ends]
        before = sums[self._starts - 1] * (self._starts > 0)[:, None]
        highest, lowest = np.maximum.reduceat(sums, self._starts), np.minimum.reduceat(sums, self._starts)
        return np.asarray(np.maximum(highest - before, before - lowest))
