"""Headers and tables as lines of text that fit a page."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

_WIDTH = 100
_LONGEST_NAME = 48  # a longer name in a header does not push the others to the right


def header_lines(header: Mapping[str, Any]) -> list[str]:
    """A header as lines of "name = value", with the equals signs under one another."""
    width = max((len(name) for name in header if len(name) <= _LONGEST_NAME), default=0)
    return [line for name, value in header.items() for line in wrap(f"{name:>{width}} = {value}", width + 3)]


def wrap(text: str, indent: int = 0) -> list[str]:
    """Text as lines that fit the page, with an `indent` on all but the first."""
    return textwrap.wrap(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False) or [""]


def table_lines(cells: pd.DataFrame, has_names: bool) -> list[str]:
    """A frame of text as lines. If it is too wide, its outer names become headings, and its columns come in blocks."""
    lines = [line.rstrip() for line in cells.to_string(index=has_names).splitlines()]
    if max(map(len, lines)) <= _WIDTH:
        return lines

    # The index's last level labels each row, and its other levels make a heading above.
    names = cells.index.to_frame().to_numpy(object) if has_names else [[""]] * len(cells)
    headings = [", ".join(map(_named, cells.index.names[:-1], row)) for row in names]
    labels = [f"  {row[-1]}" if heading else f"{row[-1]}" for heading, row in zip(headings, names)]

    # Group the columns that must stay together. The labels' margin leaves room for the widest group.
    columns = [_aligned([str(name), *values]) for name, values in cells.items()]
    groups = _joined(columns, starts=[not _stays_with_previous(str(name)) for name in cells])
    widths = [len(group[0]) for group in groups]
    margin = max(min(max(map(len, labels)), _WIDTH - max(widths)), 0)

    lines = []
    for column_names, *rows in _joined(groups, _block_starts(widths, margin)):
        lines += ["", " " * margin + column_names]
        for earlier, heading, label, row in zip(["", *headings], headings, labels, rows):
            if heading != earlier:
                lines += wrap(heading)
            if len(label) <= margin:
                lines.append(label.ljust(margin) + row)
            else:
                lines += [*wrap(label, 4), " " * margin + row]
    return lines[1:]  # without the blank line above the first block


def _block_starts(widths: list[int], margin: int) -> list[bool]:
    """Whether each group of columns starts a new block, because it does not fit beside those before it."""
    starts = []
    used = _WIDTH
    for width in widths:
        is_start = used + width > _WIDTH
        starts.append(is_start)
        used = (margin if is_start else used) + width
    return starts


def _named(level: Any, value: Any) -> str:
    """A value of an index as part of a heading. One that is not text follows its level's name, as in "time 5"."""
    return value if isinstance(value, str) else f"{level or ''} {value}".strip()


def _stays_with_previous(column: str) -> bool:
    """Whether a column must stay beside the one before it, as an estimate's standard error and limits must."""
    return column in ("se", "se(coef)") or bool({"lower", "upper"} & set(column.split()))


def _aligned(texts: list[str]) -> list[str]:
    width = 2 + max(map(len, texts))
    return [text.rjust(width) for text in texts]


def _joined(columns: list[list[str]], starts: list[bool]) -> list[list[str]]:
    """Join columns side by side into wider ones, with a new one at each of the `starts`."""
    runs: list[list[str]] = []
    for column, is_start in zip(columns, starts):
        if is_start or not runs:
            runs.append(column)
        else:
            runs[-1] = [left + right for left, right in zip(runs[-1], column)]
    return runs
