"""What strata add to the default terms of a first-stage model."""

from itertools import compress
from typing import Any

import numpy as np

from cpkit._storage import Stored
from cpkit.constants import FAILURES_FOR_STRATUM_INTERCEPT
from cpkit.core import WeightedRiskSet
from cpkit.exceptions import listing, warn
from cpkit.inputs.sample import Sample
from cpkit.inputs.strata import Strata
from cpkit.missing.terms import Blocks
from cpkit.numerics.arrays import Array, ratio, scale_rows
from cpkit.numerics.blocks import block_products, times_own


class StratumTerms(Stored, tag="stratum terms"):
    """A stratum's own intercept and time terms, as far as its failures can bear them.

    Which strata have which depends on counts of failures, and never on their causes, which would bias the fit.

    Parameters
    ----------
    sample : Sample
    rows : ndarray
        The failures that the model is applied to.
    worth : ndarray
        What each tells the model, from 1 for a known outcome to 0 for an unknown.
    for_time : int
        The worth that a stratum needs for time terms of its own.

    Attributes
    ----------
    is_small, n_failures, n_fitted : ndarray of shape (strata,)
    block_of : ndarray of shape (strata,)
        The small strata share the last block.
    widths : ndarray of shape (blocks,)
        How many of the intercept, time and log(time) each block has to itself.
    """

    def __init__(self, sample: Sample, rows: Array, worth: Array, for_time: int) -> None:
        self.strata = sample.strata
        codes = sample.strata.codes[rows]
        counts = sample.subject_counts[rows]
        self.n_failures = np.bincount(codes, counts, len(self.strata))
        self.n_fitted = np.bincount(codes, counts * worth, len(self.strata))

        # Each large stratum is a block, and the small ones make one more.
        self.is_small = self.n_failures < FAILURES_FOR_STRATUM_INTERCEPT
        self.block_of = np.where(self.is_small, np.count_nonzero(~self.is_small), np.cumsum(~self.is_small) - 1)
        self._sizes = np.bincount(self.block_of, self.n_failures)

        # A block has all three terms to itself, or the intercept alone, or none.
        has_time_terms = np.bincount(self.block_of, self.n_fitted) >= for_time
        has_intercept = self._sizes >= FAILURES_FOR_STRATUM_INTERCEPT
        self.widths = np.where(has_time_terms, 3, has_intercept)
        if np.count_nonzero(self._sizes) < 2:  # a lone block has nothing to depart from
            self.widths[:] = 0
        self._centres: Array | None = None

    def learn(self, sample: Sample, rows: Array, times: Array) -> None:
        """Make each block's terms orthonormal among its failures, however narrow the range of their `times`."""
        n_blocks = len(self.widths)
        blocks = self.block_of[self.strata.codes[rows]]
        is_own = np.arange(3) < self.widths[:, None]  # blocks by terms

        # If a block's mean products of its terms are V·diag(λ)·Vᵀ, then V/√λ is an orthonormal basis.
        allowed = times * is_own[blocks]
        gram = block_products(allowed, allowed * sample.subject_counts[rows, None], blocks, n_blocks)
        values, vectors = np.linalg.eigh(ratio(gram, self._sizes.reshape(n_blocks, 1, 1)))
        values[values <= 1e-11 * values[:, -1:]] = np.inf  # few distinct times leave fewer terms
        self.bases = is_own[..., None] * vectors / np.sqrt(values)[:, None]
        if self.widths.max() == 1:  # with intercepts alone, only the last eigenvalue is not zero
            self.bases = self.bases[..., -1:]

    def transform(self, sample: Sample, rows: Array, times: Array) -> tuple[Array, Blocks]:
        """The blocks' own terms, from the standardised intercept, time and log(time) of some rows."""
        blocks = Blocks(self.block_of[self._codes(sample)], self._sizes)
        return np.asfortranarray(times_own(times, blocks.of_rows[rows], self.bases)), blocks

    def risk_set_means(self, sample: Sample, rows: Array, covariates: Array) -> Array:
        """Who else is at risk in a small stratum when each of `rows` fails. In other strata these are zero.

        The columns are the covariates' means over the risk set, then one over its size. The partial likelihood sets
        a failure against that set, so without them differences between strata would pass for effects within them.
        """
        process = sample.process()
        risk_set = WeightedRiskSet(process.with_weights(ratio(sample.subject_counts, sample.weights)))
        sums = np.column_stack([risk_set.sum(covariates), np.ones(len(process.times))])
        means = process.at_exit(ratio(sums, risk_set.sum()[:, None]))[rows]
        small = self.is_small[self._codes(sample)[rows]]
        if self._centres is None:  # these are the rows of the fit
            self._centres = np.average(means, axis=0, weights=small * sample.subject_counts[rows])
        return scale_rows(small, means - self._centres)

    def warn_if_causes_are_scarce(self) -> None:
        """Warn of strata whose failures are nearly all of unknown cause, beyond what chance would leave."""
        unknown = self.n_failures - self.n_fitted

        # Too few are known: under 5, and under a third of the failures after the first 15.
        scarce = self.n_fitted < np.minimum(5, (self.n_failures - 15) / 3)

        # Or none is known, in a stratum that holds several of the unknown causes, and a tenth of them all.
        scarce |= (self.n_fitted == 0) & (unknown >= max(3, unknown.sum() / 10))
        if scarce.any():
            warn(
                f"Hardly any failure has a known cause in stratum {listing(compress(labels_of(self.strata), scarce))}, "
                "so the cause model borrows from the other strata, and the standard errors there may be too small. "
                "Merge strata, or say how they differ in a cause_formula."
            )

    def _codes(self, sample: Sample) -> Array:
        """Each row's stratum, numbered as in the fit."""
        return sample.strata.codes if sample.strata is self.strata else self.strata.encode(sample.frame)


def labels_of(strata: Strata) -> list[Any]:
    """The label of each stratum. Without strata, the one label is None."""
    labels = strata.labels()
    return [None] if labels is None else labels.categories.tolist()
