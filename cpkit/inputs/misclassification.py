"""How often each true cause is recorded as each label: known chances, or a validation study's counts."""

from typing import Any

import numpy as np
import pandas as pd

from cpkit.constants import FEW_VALIDATED, FROM_SINGULAR
from cpkit.core import InfluenceFunction
from cpkit.exceptions import listing, suggestion, warn
from cpkit.inputs.outcomes import plain_labels
from cpkit.inputs.values import label_order
from cpkit.numerics.arrays import Array, ratio

_LAYOUT = "with the true causes down and the recorded ones across"


class Misclassification:
    """The option ``misclassification``, checked.

    Attributes
    ----------
    is_counted : bool
        Whether it holds counts, and not known probabilities.
    others : list
        The recorded labels that are no true cause.
    """

    def __init__(self, table: Any) -> None:
        if not isinstance(table, pd.DataFrame):
            raise TypeError(
                f"misclassification must be a pandas DataFrame {_LAYOUT}, as from pd.crosstab(true, recorded), "
                f"not this {type(table).__name__}."
            )

        # Check the labels.
        true = plain_labels(table.index.tolist())
        recorded = plain_labels(table.columns.tolist())
        has_repeats = len(set(true)) < len(true) or len(set(recorded)) < len(recorded)
        if has_repeats or not true or set(true) - set(recorded):
            raise ValueError(
                f"misclassification has the labels {listing(true)} down and {listing(recorded)} across. Give it "
                "each cause once, under the data's labels, as both a row and a column."
            )

        # Check the numbers. Rows that sum to 1 are chances, and any others must be counts.
        values = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError("misclassification must hold numbers, none of them missing or negative. Give 0 for never.")
        sums = values.sum(axis=1)
        self.is_counted = not np.allclose(sums, 1, rtol=0, atol=1e-6)
        if self.is_counted and ((values % 1).any() or not sums.all()):
            turned = " Its columns do, so it may need .T." if np.allclose(values.sum(axis=0), 1) else ""
            raise ValueError(
                f"The rows of misclassification sum to {listing(sums.round(6))}. Each must sum to 1, {_LAYOUT}; or "
                f"else hold the whole counts of a validation study, with some of every true cause.{turned}"
            )

        # The labels are put in a fixed order, so that one validation study is recognised in any layout.
        self._true = sorted(true, key=label_order)
        self.others = sorted(set(recorded) - set(true), key=label_order)
        rows = [true.index(label) for label in self._true]
        columns = [recorded.index(label) for label in [*self._true, *self.others]]
        self._values = values[np.ix_(rows, columns)]

    def chances(self, causes: list[Any], present: list[Any], column: Any) -> Array:
        """The chance of each record under each true cause, once the table is known to suit the data.

        It has one row for each of `causes`, and one column for each of them and then of `others`.
        """
        if unlisted := [cause for cause in causes if cause not in self._true]:
            raise ValueError(
                f"Column {column!r} has the label {listing(unlisted)}, which misclassification lacks."
                f"{suggestion(unlisted[0], self._true)} Its labels are {listing(self._true)}. Give it every cause."
            )
        if absent := [cause for cause in self._true if cause not in causes]:
            raise ValueError(
                f"misclassification has the cause {listing(absent)}, but no failure in column {column!r} is recorded "
                f"so. The causes are {listing(causes)}. Correct that label, or drop its row and column."
            )
        chances = self._chances[self._order(causes)]
        labels = [*causes, *self.others]
        if never := [label for label, some in zip(labels, chances.sum(axis=0)) if label in present and not some]:
            raise ValueError(f"By misclassification, no cause is ever recorded as {listing(never)}, but some are.")
        if np.linalg.svd(chances, compute_uv=False).min() < 1e-8:
            raise ValueError(
                "The misclassification matrix is singular, so the records cannot identify the causes: different "
                "mixes of true causes would be recorded alike. Correct it, or merge the causes that it confuses."
            )
        return chances

    def warn_if_too_few(self) -> None:
        """Warn where the validation study is too small for the estimates to be nearly linear in its counts."""
        if not self.is_counted:
            return

        # The least singular value s = u'Pv says how far the chances P are from singular. Each row of P is a
        # multinomial proportion, so var(s) = sum_i u_i^2 var_i(v) / n_i.
        sizes = self._values.sum(axis=1)
        left, singular_values, right = np.linalg.svd(self._chances, full_matrices=False)
        variances = self._chances @ right[-1] ** 2 - (self._chances @ right[-1]) ** 2
        variance = left[:, -1] ** 2 @ (variances / sizes)
        is_nearly_singular = singular_values[-1] ** 2 < FROM_SINGULAR**2 * variance
        if sizes.min() < FEW_VALIDATED or is_nearly_singular:
            warn(
                f"The counts in misclassification, {listing(sizes.astype(int))} for each true cause, are too few to "
                "say well how far the records tell the causes apart, so the intervals may be too narrow. Compare "
                "fits with other plausible tables, or use cpkit.bootstrap."
            )

    def influence(self, causes: list[Any], grouping: Array) -> InfluenceFunction | None:
        """The influence of the logarithm of ``chances @ grouping``, row after row; None if the chances are known."""
        if not self.is_counted:
            return None
        order = self._order(causes)
        cells = np.arange(self._values.size).reshape(self._values.shape)
        chances = self._chances[order]

        # With a true cause's chances p = n / sum(n), d log (pG)_k / d log n_j = p_j G_jk / (pG)_k - p_j.
        jacobian = np.zeros((len(causes), grouping.shape[1], self._values.size))
        for slopes, own, columns in zip(jacobian, chances, cells[order]):
            slopes[:, columns] = ratio(grouping.T * own, (own @ grouping)[:, None]) - own
        counts = InfluenceFunction.of_counts(self._values.ravel(), repr([*self._true, *self.others]))
        return counts.chain(jacobian.reshape(-1, self._values.size))

    @property
    def _chances(self) -> Array:
        return np.asarray(self._values / self._values.sum(axis=1, keepdims=True))

    def _order(self, causes: list[Any]) -> tuple[Array, ...]:
        """The index that puts the table's rows, and its first columns, in the order of `causes`."""
        rows = [self._true.index(cause) for cause in causes]
        return np.ix_(rows, [*rows, *range(len(rows), self._values.shape[1])])


def resampled(table: Any, generator: np.random.Generator) -> Any:
    """The option for a bootstrap replicate: each true cause's counts drawn again, or known chances as they are."""
    if table is None or not Misclassification(table).is_counted:
        return table
    counts = table.astype(float).to_numpy()
    sizes = counts.sum(axis=1)
    drawn = generator.multinomial(sizes.astype(np.int64), counts / sizes[:, None])
    return pd.DataFrame(drawn, table.index, table.columns)
