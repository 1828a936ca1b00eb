"""The independent units of a sample."""

import uuid

import numpy as np

from cpkit._storage import Stored
from cpkit.numerics.arrays import Array, scale_rows, tally


class Units(Stored, tag="units"):
    """Which rows belong together, and how many real units each group stands for.

    Parameters
    ----------
    durations : ndarray of shape (rows,)
        Kept only to notice when two samples said to be the same are in different orders.
    codes : ndarray of shape (rows,), optional
        Each row's unit, from 0. By default every row is its own.
    counts : ndarray of shape (rows,), optional
        Frequencies, equal within a unit.
    name : str, optional
        Shared by every `Units` of the same sample. By default this is the only one.

    Attributes
    ----------
    unmatched : Units or None
        If these join the rows of matched sets, the units before they were joined.
    outer : Units or None
        If these serve the curves of strata that each lie within one of the sample's units, those units.
    is_outside : bool
        Whether they are of another study, and so no part of any sample.
    signs : ndarray or None
        If these hold the shortfall of a sandwich, whether each one's square adds to it or takes from it.
    is_reported : bool
        Whether that shortfall is part of the variance, and not only of the floor under the limits.
    """

    unmatched: "Units | None" = None
    outer: "Units | None" = None
    is_outside = False
    signs: Array | None = None
    is_reported = False

    def __init__(
        self, durations: Array, codes: Array | None = None, counts: Array | None = None, name: str | None = None
    ) -> None:
        self.n_rows = len(durations)
        self.size = self.n_rows if codes is None else int(codes.max()) + 1
        self.token = name or uuid.uuid4()  # an identity that survives pickling
        self.count = float(self.size)
        self._durations = durations
        self._codes = codes
        self._scale = None
        if counts is not None and (counts != 1).any():
            unit_counts = np.zeros(self.size)
            unit_counts[self.of(np.arange(self.n_rows))] = counts
            self.count = float(unit_counts.sum())
            # w copies, each with influence φ/w, add φ²/w to a variance.
            self._scale = 1 / np.sqrt(np.maximum(unit_counts, 1))

    @classmethod
    def outside(cls, counts: Array, name: str) -> "Units":
        """The subjects of another study, by cell. Its identity follows from its contents, so that fits can share it."""
        units = cls(counts[counts > 0], None, counts[counts > 0], f"{name}{counts.tolist()}")
        units.is_outside = True
        return units

    @classmethod
    def signed(cls, signs: Array, is_reported: bool = False) -> "Units":
        """Stand-ins for what a sandwich cannot see. They are no part of any table of influences."""
        units = cls(signs)
        units.is_outside = True
        units.signs = signs
        units.is_reported = is_reported
        return units

    @property
    def are_rows(self) -> bool:
        """Whether every row is one unit, with no copies."""
        return self._codes is None and self._scale is None

    def of(self, rows: Array) -> Array:
        """The unit of each of `rows`."""
        return rows if self._codes is None else self._codes[rows]

    def matched(self, sets: Array, counts: Array | None) -> "Units":
        """These units, with the rows of each set as one, copies and all. A negative set is none."""
        units = self._replaced(sets >= 0, sets, None if counts is None else np.where(sets >= 0, 1.0, counts))
        units.unmatched = self
        return units

    def holds_whole(self, strata: Array) -> Array:
        """Whether each stratum lies within one unit."""
        codes = self.of(np.arange(self.n_rows))

        # Take any one unit of each stratum, and count the stratum's rows outside it.
        one_unit = np.zeros(strata.max() + 1, dtype=np.intp)
        one_unit[strata] = codes
        return np.bincount(strata, codes != one_unit[strata]) == 0

    def within(self, strata: Array, subjects: Array | None, counts: Array | None, are_clusters: bool) -> "Units":
        """The units before any matching, but where a stratum lies within one of those, its subjects."""
        own = self.unmatched or self
        parted = own.holds_whole(strata)[strata]
        copies = np.where(parted, counts, 1.0) if are_clusters and counts is not None else counts
        units = own._replaced(parted, np.arange(self.n_rows) if subjects is None else subjects, copies)
        units.outer = self
        return units

    def _replaced(self, rows: Array, labels: Array, counts: Array | None) -> "Units":
        """New units, in which the `rows` of a mask are grouped by `labels`, and the others stay as they are."""
        codes = np.where(rows, self.size + labels, self.of(np.arange(self.n_rows)))
        return Units(self._durations, np.cumsum(np.bincount(codes) > 0)[codes] - 1, counts)

    def scaled(self, values: Array, units: Array) -> Array:
        """Scale influences on `units` so that their squares add to a variance."""
        return values if self._scale is None else values * self._scale[units]

    def total(self, values: Array) -> Array:
        """Add the rows' influences within units, scaled so that their squares add to a variance."""
        if self._codes is not None:
            values = tally(self._codes, values, self.size)
        return values if self._scale is None else scale_rows(self._scale, values)

    def per_copy(self, values: Array) -> Array:
        """Add one value a row within units, and divide by the number of real units that each stands for."""
        totals = self.total(values)
        return totals if self._scale is None else totals * self._scale

    @property
    def copies(self) -> Array:
        """How many real units each stands for; 1 for one of no weight, which has no influence."""
        return np.ones(self.size) if self._scale is None else np.rint(self._scale**-2)

    def has_times_of(self, other: "Units") -> bool:
        """Whether two samples have the same durations, in the same order."""
        return np.array_equal(self._durations, other._durations)

    def require_same_rows(self, other: "Units") -> None:
        """Raise unless `other` could describe the same rows in the same order."""
        problem = None
        if self.n_rows != other.n_rows:
            problem = f"have {self.n_rows} and {other.n_rows} rows"
        elif not self.has_times_of(other) and np.array_equal(np.sort(self._durations), np.sort(other._durations)):
            problem = "have their rows in different orders"
        else:
            # Equal units give equal totals of any values. One side's matched sets may be left out.
            probe = np.arange(1.0, self.n_rows + 1)
            pairs = (self, other), (self.unmatched or self, other), (self, other.unmatched or other)
            if not any(a.size == b.size and np.allclose(a.total(probe), b.total(probe), rtol=1e-12) for a, b in pairs):
                problem = "differ in their clusters, subjects or frequency weights"
        if problem:
            raise ValueError(
                f"samples='same' needs two fits to the same rows, but these {problem}. "
                "Fit both to one frame, or use samples='independent' if they share no subjects."
            )
