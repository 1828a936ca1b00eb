"""What the text of a label suggests: another label typed differently, censoring, or an unknown cause."""

import difflib
import unicodedata
from itertools import groupby, pairwise
from typing import Any

import numpy as np

MISSING_MARKS = {"", "?", ".", "-", "--", "na", "n/a", "n.a", "#n/a", "<na>", "nan", "null"}

# The starts of words, so that "withdr" finds "Withdrew consent" and "lost" does not find "colostomy".
_CENSORING = ("lost", "loss to f", "loss of f", "ltfu", "withdr", "censor", "alive", "emigrat", "transfer")
_UNKNOWN = (
    *("unknown", "unk ", "undetermined", "indeterminate", "unascertain", "unavailable", "missing"),
    *("not known", "notknown", "not available", "not determined", "not recorded", "not stated"),
)
_UNKNOWN_ALONE = {"none", "inf", "unspecified", *MISSING_MARKS}
_UNKNOWN_CODES = {9, 99, 999, 9999}


def spelling(label: Any) -> str:
    """What is left of a label without letter case, spaces, invisible marks, leading zeros or a final stop."""
    if not isinstance(label, str):
        return str(label)
    text = "".join(unicodedata.normalize("NFKC", label).casefold().split())
    if not text.isascii():
        text = "".join(mark for mark in text if unicodedata.category(mark) != "Cf")
    if text.isdecimal():
        return text.lstrip("0") or "0"
    return text.removesuffix(".") if text[-2:-1].isalpha() else text


def nearly_match(label: Any, other: Any) -> bool:
    """Whether one label looks like a slip for the other. "C50" and "C51", or "type I" and "type II", do not."""
    first, second = spelling(label), spelling(other)
    if first == second or not (isinstance(label, str) and isinstance(other, str)):
        return first == second
    if _codes(label) != _codes(other):
        return False

    # Count the letters that differ, outside the words that both labels have.
    shared = set(_words(label)) & set(_words(other))  # "oral cancer" is no nearer "anal cancer" for its last word
    own, others = ("".join(word for word in _words(text) if word not in shared) for text in (label, other))
    matcher = difflib.SequenceMatcher(None, own, others)
    slips = sum(
        max(end - start, other_end - other_start)
        for change, start, end, other_start, other_end in matcher.get_opcodes()
        if change != "equal"
    )
    return slips <= 2 and matcher.ratio() >= 0.75


def reads_as_censoring(label: Any) -> bool:
    return isinstance(label, str) and _mentions(label, _CENSORING)


def reads_as_unknown(label: Any, causes: list[Any]) -> bool:
    """Whether a label looks like a mark for an unknown cause, such as "not stated", 99 or -1."""
    if isinstance(label, str):
        return spelling(label) in _UNKNOWN_ALONE or _mentions(label, _UNKNOWN)
    is_code = label in _UNKNOWN_CODES and label - 1 not in causes
    return is_code or (isinstance(label, int | float) and not 0 <= label < np.inf)


def _words(text: str) -> list[str]:
    """The runs of letters and of digits, in lower case. A capital after a small letter starts a word."""
    pairs = pairwise(f" {text}")
    spaced = "".join(f" {mark}" if before.islower() and mark.isupper() else mark for before, mark in pairs)
    runs = groupby(spaced.casefold(), lambda mark: (mark.isalpha(), mark.isdigit()))
    return ["".join(marks) for kind, marks in runs if any(kind)]


def _codes(text: str) -> list[str]:
    """The numbers, short words and signs, in which one mark makes all the difference."""
    signs = [mark for mark in text if mark in "+<>≤≥"]
    return [word for word in _words(text) if word.isdigit() or len(word) <= 3] + signs


def _mentions(text: str, starts: tuple[str, ...]) -> bool:
    """Whether any word of the text begins with one of the `starts`."""
    words = f" {' '.join(_words(text))} "
    return any(f" {start}" in words for start in starts)
