"""Estimates, counts and p-values as journals print them."""

import numpy as np

NOT_ESTIMABLE = "not estimable"
LEVELS = (0.05, 0.01)  # which rounding must not carry a p-value up to


def p_text(p: float, decimals: int = 2) -> str:
    """At least three decimals below 0.1, and more where rounding would hide that it is below a usual level."""
    if np.isnan(p):
        return NOT_ESTIMABLE
    digits = max(decimals, 3 if p < 0.1 else 2)
    if p < 10.0**-digits:
        return f"<{10.0**-digits:.{digits}f}"
    if round(p, digits) == 1:
        return f">{1 - 10.0**-digits:.{digits}f}"
    while any(p < level <= round(p, digits) for level in LEVELS):
        digits += 1
    return f"{p:.{digits}f}"


def p_phrase(p: float) -> str:
    """As "p = 0.045" or "p < 0.001"."""
    text = p_text(p)
    return text if np.isnan(p) else f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def interval_text(estimate: float, lower: float, upper: float, is_ratio: bool) -> str:
    """As "1.48 (1.28 to 1.71)", with more decimals where two would hide the interval's width or a small ratio."""
    if np.isnan(lower):
        return NOT_ESTIMABLE
    finest = min(upper - lower, lower) if is_ratio else (upper - lower) / 10
    digits = max(2, int(np.ceil(-np.log10(finest)))) if 0 < finest < np.inf else 2
    is_extreme = max(abs(lower), abs(upper)) >= 1e6 or (digits > 6 and not (is_ratio and lower > 0.5))
    return "{:{form}} ({:{form}} to {:{form}})".format(
        estimate, lower, upper, form=".3g" if is_extreme else f"z.{digits}f"
    )


def count_text(count: float) -> str:
    """A whole number as it is, and a weighted or expected count to one decimal."""
    return f"{count:z.{int(abs(count - round(count)) > 1e-6)}f}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
