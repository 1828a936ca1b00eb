"""Facts and tables as lines that fit a page."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

WIDTH = 100
LONGEST_NAME = 48  # to which the names of facts are aligned


def header_lines(header: Mapping[str, Any]) -> list[str]:
    width = max((len(name) for name in header if len(name) <= LONGEST_NAME), default=0)
    return [line for name, value in header.items() for line in wrap(f"{name:>{width}} = {value}", width + 3)]


def wrap(text: str, indent: int = 0) -> list[str]:
    return textwrap.wrap(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False) or [""]


def table_lines(cells: pd.DataFrame, has_names: bool) -> list[str]:
    """A frame of text. If it is too wide, its outer names become headings, and its columns come in blocks."""
    lines = [line.rstrip() for line in cells.to_string(index=has_names).splitlines()]
    if max(map(len, lines)) <= WIDTH:
        return lines
    names = cells.index.to_frame().to_numpy(object) if has_names else [[""]] * len(cells)
    headings = [", ".join(map(_named, cells.index.names[:-1], row)) for row in names]
    labels = [f"{'  ' * bool(heading)}{row[-1]}" for heading, row in zip(headings, names)]
    columns = [_aligned([str(name), *values]) for name, values in cells.items()]
    units = _joined(columns, [not _needs_the_last(str(name)) for name in cells])
    margin = max(min(max(map(len, labels)), WIDTH - max(len(unit[0]) for unit in units)), 0)
    starts, used = [], WIDTH
    for unit in units:
        starts.append(used + len(unit[0]) > WIDTH)
        used = (margin if starts[-1] else used) + len(unit[0])
    lines = []
    for head, *rows in _joined(units, starts):
        lines += ["", " " * margin + head]
        for earlier, heading, label, row in zip(["", *headings], headings, labels, rows):
            lines += wrap(heading) if heading != earlier else []
            lines += [label.ljust(margin) + row] if len(label) <= margin else [*wrap(label, 4), " " * margin + row]
    return lines[1:]


def _named(level: Any, value: Any) -> str:
    return value if isinstance(value, str) else f"{level or ''} {value}".strip()


def _needs_the_last(column: str) -> bool:
    """Whether a column must stay beside the one before it, as an estimate's error and limits must."""
    return column in ("se", "se(coef)") or bool({"lower", "upper"} & set(column.split()))


def _aligned(texts: list[str]) -> list[str]:
    width = 2 + max(map(len, texts))
    return [text.rjust(width) for text in texts]


def _joined(columns: list[list[str]], starts: list[bool]) -> list[list[str]]:
    """Runs of columns side by side, with a new run at each of the `starts`."""
    runs: list[list[str]] = []
    for column, is_start in zip(columns, starts):
        runs.append(column if is_start or not runs else [left + right for left, right in zip(runs.pop(), column)])
    return runs
