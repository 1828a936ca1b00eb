"""Markdown tables."""

from collections.abc import Iterable, Sequence

import pandas as pd


def count(flags: pd.Series) -> str:
    return f"{flags.sum():,} of {len(flags):,}"


def span(values: pd.Series, style: str = ".3f") -> str:
    if values.empty:
        return "not run"
    ends = (format(value, f"z{style}").replace("-", "−") for value in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])
