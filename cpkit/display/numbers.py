"""Estimates, counts and p-values as journals print them."""

import numpy as np

NOT_ESTIMABLE = "not estimable"
_USUAL_LEVELS = (0.05, 0.01)  # rounding must not carry a p-value up to one of these


def p_text(p: float, decimals: int = 2) -> str:
    """A p-value as text.

    Below 0.1 it has at least three decimals. It has more if rounding would hide that it is below a usual level.
    """
    if np.isnan(p):
        return NOT_ESTIMABLE
    digits = max(decimals, 3 if p < 0.1 else 2)
    smallest = 10.0**-digits
    if p < smallest:
        return f"<{smallest:.{digits}f}"
    if round(p, digits) == 1:
        return f">{1 - smallest:.{digits}f}"
    while any(p < level <= round(p, digits) for level in _USUAL_LEVELS):
        digits += 1
    return f"{p:.{digits}f}"


def p_phrase(p: float) -> str:
    """A p-value as a phrase, such as "p = 0.045" or "p < 0.001"."""
    if np.isnan(p):
        return NOT_ESTIMABLE
    text = p_text(p)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def interval_text(estimate: float, lower: float, upper: float, is_ratio: bool) -> str:
    """An estimate with its interval, such as "1.48 (1.28 to 1.71)".

    It has more decimals where two would hide the interval's width or a small ratio.
    """
    if np.isnan(lower):
        return NOT_ESTIMABLE
    finest = min(upper - lower, lower) if is_ratio else (upper - lower) / 10  # the smallest amount that must show
    digits = max(2, int(np.ceil(-np.log10(finest)))) if 0 < finest < np.inf else 2

    # Extreme numbers get three significant figures. A ratio near 1 keeps its decimals, or it would read as 1.
    is_huge = max(abs(lower), abs(upper)) >= 1e6
    is_tiny = digits > 6 and not (is_ratio and lower > 0.5)
    form = ".3g" if is_huge or is_tiny else f"z.{digits}f"
    return f"{estimate:{form}} ({lower:{form}} to {upper:{form}})"


def estimate_text(estimate: float, is_ratio: bool) -> str:
    """An estimate that has no interval. It has two decimals, or enough to tell it from no effect."""
    distance = min(estimate, abs(estimate - 1)) if is_ratio else abs(estimate)
    digits = max(2, int(np.ceil(-np.log10(distance)))) if 0 < distance < np.inf else 2
    return f"{estimate:z.{digits}f}" if digits <= 6 and abs(estimate) < 1e6 else f"{estimate:.3g}"


def count_text(count: float) -> str:
    """A count as text: a whole number as it is, and a weighted or expected count to one decimal."""
    digits = 1 if abs(count - round(count)) > 1e-6 else 0
    return f"{count:z.{digits}f}"


def capitalised(text: str) -> str:
    """The text with a capital first letter. Unlike `str.capitalize`, it keeps any other capitals."""
    return text[:1].upper() + text[1:]
