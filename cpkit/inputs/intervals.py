"""Failure times that are known only to lie between two visits."""

import numpy as np

from cpkit.inputs.frames import offenders
from cpkit.inputs.sample import Sample
from cpkit.inputs.values import non_negative, to_numbers
from cpkit.numerics.arrays import Array, tied


class IntervalSample(Sample):
    """Rows that fail in (lower, upper]. Their `durations` are the upper bounds, or if censored the lower.

    Attributes
    ----------
    lower, upper : ndarray
        Equal for an exact time. `upper` is infinite for a censored row.
    entered : ndarray
        When observation began, which is never after `lower`.
    """

    def tie_breakers(self) -> list[Array]:
        return [*super().tie_breakers(), self.lower, self.entered]

    def _read_follow_up(self) -> tuple[Array, None]:
        """Read the bounds, and return the durations with no entries.

        The entries stay out of the process, as a subject may be seen on entry and never again.
        """
        options = self.options
        if len({options.lower_bound_col, options.upper_bound_col, options.event_col}) < 3:
            raise ValueError("lower_bound_col, upper_bound_col and event_col must be three different columns.")

        # Read the times. A blank upper bound is infinite, and ties that rounding has broken are restored.
        lowers, uppers = self.frame[options.lower_bound_col], self.frame[options.upper_bound_col]
        bad = ~np.isfinite(to_numbers(lowers))
        if bad.any():
            raise ValueError(
                f"Column {lowers.name!r} is missing or infinite in {offenders(lowers, bad)}. Give the last time "
                "at which the subject was known not to have failed, which is 0 before the first visit."
            )
        entry = np.zeros(len(lowers)) if options.entry_col is None else non_negative(self.frame[options.entry_col])
        upper = to_numbers(uppers)
        lower, upper, self.entered = tied(
            np.array([non_negative(lowers), np.where(np.isnan(upper), np.inf, upper), entry])
        )

        self._refuse(lower > upper, "is below the lower bound", "Correct or drop those rows.")
        self._refuse(
            self.failed & np.isinf(upper),
            "gives a failure no upper bound",
            "Give the visit at which the failure was found, or mark the row as censored.",
        )
        self._refuse(
            ~self.failed & np.isfinite(upper) & (upper > lower),
            "gives a censored row an upper bound",
            "Censored means not failed by the lower bound: leave the upper blank or infinite. If the subject failed "
            "in the interval, give the cause (lifelines' code 0 for an interval means something else).",
        )

        # Nobody has failed on entry, so an interval cannot start earlier.
        self.lower = np.where(self.failed, np.maximum(lower, self.entered), lower)
        self.upper = np.where(self.failed, upper, np.inf)
        self._check_entry()
        return np.where(self.failed, upper, lower), None

    def _check_entry(self) -> None:
        if self.options.entry_col is None:
            return
        bad = (self.entered > self.lower) | (self.entered >= self.upper)
        if bad.any():
            values = self.frame[self.options.entry_col]
            raise ValueError(
                f"Column {values.name!r} is after a censored row's lower bound, or not before a failure's upper "
                f"bound, in {offenders(values, bad)}. Correct or drop those rows."
            )

    def _refuse(self, bad: Array, problem: str, remedy: str) -> None:
        if bad.any():
            lowers, uppers = self.frame[self.options.lower_bound_col], self.frame[self.options.upper_bound_col]
            raise ValueError(
                f"Column {uppers.name!r} {problem} in {offenders(uppers, bad)}, where column {lowers.name!r} is "
                f"{lowers.iloc[int(bad.argmax())]}. {remedy}"
            )
