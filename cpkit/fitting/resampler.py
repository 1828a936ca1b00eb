"""Resamples of a frame's independent units."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import collected_warnings, warn
from cpkit.inputs import matching
from cpkit.inputs.frames import as_names, column
from cpkit.inputs.roles import Roles
from cpkit.inputs.strata import COPY, Strata
from cpkit.inputs.values import factorise, identifiers, to_numbers
from cpkit.numerics.arrays import Array, repeat_rows


class Resampler:
    """Draws small strata, or else clusters, or else subjects, or else rows; a frequency counts as that many.

    Attributes
    ----------
    redirected : dict
        The options of ``fit`` that must change for the resamples.
    """

    def __init__(
        self, frame: pd.DataFrame, roles: Roles, frequencies: bool, strata: Any, modelled: list[Hashable]
    ) -> None:
        self._frame, cluster, subject = frame, roles.cluster_col, roles.id_col
        # Drawn units get new labels, in a new column if the model needs the old one too.
        self.redirected: dict[str, Any] = {
            option: f"resampled {option}" for option in ("cluster_col", "id_col") if getattr(roles, option) in modelled
        }
        self._labels: dict[Hashable, Array] = {
            self.redirected.get(option, name): identifiers(frame[name])
            for option, name in (("cluster_col", cluster), ("id_col", subject))
            if name is not None
        }
        groups = np.zeros(len(frame), dtype=np.intp)
        for name in as_names(strata):
            codes = factorise(column(frame, name, "strata"))[0] + 1
            groups = np.unique(groups * (codes.max() + 1) + codes, return_inverse=True)[1]

        weights = np.ones(len(frame)) if roles.weights_col is None else to_numbers(frame[roles.weights_col])
        self._in_small, sets = self._small_strata(roles, weights if frequencies else weights > 0, groups)
        if self._in_small.any():
            self.redirected["strata"] = [*as_names(roles.strata), COPY]
        units = next(iter(self._labels.values()), np.arange(len(frame)))
        _, first_rows, self._units = np.unique(np.where(sets < 0, units, -1 - sets), True, True)
        # These rows are drawn by changing their frequency, and the others by repeating them.
        self._weights, self._reweighted = roles.weights_col, (sets < 0) & (frequencies and cluster is None)
        self._counts = np.where(self._reweighted, weights, 1)[first_rows].astype(np.int64)

        if (groups != groups[first_rows][self._units]).any():
            raise ValueError(f"Some subjects or clusters lie in more than one of the strata {strata!r}.")
        by_group = np.argsort(groups[first_rows], kind="stable")
        self._groups = np.split(by_group, np.flatnonzero(np.diff(groups[first_rows][by_group])) + 1)

    def _small_strata(self, roles: Roles, counts: Array, groups: Array) -> tuple[Array, Array]:
        """Whether each row is in a small stratum of the fit that is drawn whole, and its matched set or -1."""
        codes, none = Strata(self._frame, as_names(roles.strata), "strata").codes, np.full(len(counts), -1)
        subjects = None if roles.id_col is None else identifiers(self._frame[roles.id_col])
        is_small = matching.small_strata(codes, subjects, counts)
        with collected_warnings():  # the fit gave them
            sets = matching.matched_sets(codes, is_small, next(iter(self._labels.values()), None))
        if sets is None:
            return is_small[codes], none
        cells = np.unique(sets[sets >= 0] * (groups.max() + 1) + groups[sets >= 0])
        n_sets = len(np.unique(sets[sets >= 0]))
        if len(cells) == n_sets and len(np.unique(groups)) < n_sets:
            return is_small[codes], sets
        warn(
            "The fit's small strata, such as matched pairs, should be drawn whole, but the bootstrap's own strata "
            "keep them from it, so its errors may be far off. Leave those out; the fit's go in fit_options."
        )
        return none >= 0, none

    def __call__(self, generator: np.random.Generator) -> pd.DataFrame:
        drawn = np.zeros_like(self._counts)
        for members in self._groups:
            if total := self._counts[members].sum():
                drawn[members] = generator.multinomial(total, self._counts[members] / total)
        drawn = drawn[self._units]
        copies = np.where(self._reweighted, drawn > 0, drawn)
        rows, copy_number = repeat_rows(copies)
        frame = self._frame.iloc[rows].reset_index(drop=True)
        if self._reweighted.any():
            frame[self._weights] = np.where(self._reweighted[rows], drawn[rows], to_numbers(frame[self._weights]))
        for name, codes in self._labels.items():  # a unit drawn twice is two units
            frame[name] = codes[rows] * copies.max() + copy_number
        if self._in_small.any():
            frame[COPY] = copy_number * self._in_small[rows]
        return frame
