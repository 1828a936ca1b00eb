"""What the text of a label suggests: another label typed differently, censoring, or an unknown cause."""

import difflib
import unicodedata
from collections.abc import Callable, Collection, Iterable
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
_PLAIN_MARKS = str.maketrans(
    "\u2018\u2019\u201c\u201d\u2010\u2013\u2014\u2212", "''\"\"----"
)  # as a typewriter has them


def _without_invisible_marks(text: str) -> str:
    return text if text.isascii() else "".join(mark for mark in text if unicodedata.category(mark) != "Cf")


# The ways in which one label can be typed differently, each with the step that removes it.
_TIDYING: dict[str, Callable[[str], str]] = {
    "Unicode form": lambda text: unicodedata.normalize("NFKC", text),
    "letter case": str.casefold,
    "spaces": lambda text: "".join(text.split()),
    "invisible characters": _without_invisible_marks,
    "the shape of a quote or a dash": lambda text: text.translate(_PLAIN_MARKS),
    "leading zeros": lambda text: (text.lstrip("0") or "0") if text.isdecimal() else text,
    "a final full stop": lambda text: text.removesuffix(".") if text[-2:-1].isalpha() else text,
}


def spelling(label: Any, ways: Iterable[str] = _TIDYING) -> str:
    """What is left of a label without the `ways` of typing it, such as its letter case and its spaces."""
    text = str(label)
    if isinstance(label, str):
        for way in ways:
            text = _TIDYING[way](text)
    return text


def differences(labels: Collection[Any]) -> str:
    """The ways in which labels of one spelling differ, such as "letter case and spaces"."""
    ways = list(_TIDYING)
    for way in _TIDYING:
        others = [other for other in ways if other != way]
        if len({spelling(label, others) for label in labels}) == len(set(map(spelling, labels))):
            ways = others
    return " and ".join(ways) or "being text or numbers"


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
