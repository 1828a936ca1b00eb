"""Summaries as text, HTML and LaTeX, with users' names shown as typed."""

import html
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpkit.display.numbers import NOT_ESTIMABLE, p_text
from cpkit.display.plain_text import header_lines, table_lines, wrap
from cpkit.exceptions import listing, one_of

NO_MATHS = "tex2jax_ignore mathjax_ignore"  # classes that keep a notebook from reading $ as mathematics

_SIGNS = {"×": "times", "≤": "leq", "≥": "geq", "±": "pm", "µ": "mu"} | {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθκλμνξπρστφχψω"
}

# A bracket or a star that opens a row would be read as an option of the line break before it.
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
    | {sign: f"$\\{name}$" for sign, name in _SIGNS.items()}
    | {"−": "$-$"}
)


def latex_text(text: str) -> str:
    return text.translate(_LATEX)


@dataclass
class Report:
    """A title, some labelled facts and a table. A row whose p-value is missing reads "not estimable"."""

    title: str
    header: Mapping[str, Any]
    table: pd.DataFrame
    decimals: int = 2
    columns: Sequence[str] | None = None  # those shown, if not all

    def select(self, columns: Sequence[str] | None) -> "Report":
        if columns is None:
            return self
        columns = [columns] if isinstance(columns, str) else columns
        if absent := [column for column in columns if column not in self.table]:
            raise ValueError(f"The summary has no column {listing(absent)}. It has {listing(self.table)}.")
        return replace(self, columns=list(columns))

    def show(self, style: str | None = None) -> None:
        """Print in a style; by default as HTML in a notebook, and as text elsewhere."""
        one_of("style", style, ("ascii", "html", "latex", None))
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        if style is None and hasattr(shell, "kernel"):
            sys.modules["IPython.display"].display_html(self.html(), raw=True)
        else:
            print({"html": self.html, "latex": self.latex}.get(style or "", self.text)())

    def text(self) -> str:
        table = table_lines(self._cells(), self._has_names) if len(self.table) else ["No rows."]
        return "\n".join([*wrap(self.title), *header_lines(self.header), "", *table])

    def html(self) -> str:
        def row(values: Sequence[Any], headings: int) -> str:
            tags = ["th"] * headings + ["td"] * len(values)
            return "<tr>" + "".join(f"<{t}>{html.escape(str(v))}</{t}>" for t, v in zip(tags, values)) + "</tr>"

        names, rows, labels = self._rows()
        header = "".join(row(value, 1) for value in self.header.items())
        body = "".join(row(values, labels) for values in rows)
        return (
            f'<div class="{NO_MATHS}"><table><caption>{html.escape(self.title)}</caption>'
            f"{header}</table><table><thead>{row(names, len(names))}</thead><tbody>{body}</tbody></table></div>"
        )

    def latex(self) -> str:
        def tabular(alignment: str, *blocks: Sequence[Sequence[Any]]) -> str:
            lines = [
                "".join(" & ".join(latex_text(str(v)) for v in row) + " \\\\\n" for row in block) for block in blocks
            ]
            return f"\\begin{{tabular}}{{{alignment}}}\n" + "\\hline\n".join(lines) + "\\end{tabular}"

        names, rows, labels = self._rows()
        header = tabular("ll", [("model", self.title), *self.header.items()])
        return header + "\n\n" + tabular("l" * labels + "r" * (len(names) - labels), [names], rows)

    @property
    def _has_names(self) -> bool:
        return not isinstance(self.table.index, pd.RangeIndex)

    def _rows(self) -> tuple[list[Any], list[list[Any]], int]:
        cells = self._cells()
        labels = cells.index.to_frame() if self._has_names else cells.iloc[:, :0]
        names = [name or "" for name in cells.index.names][: labels.shape[1]]
        rows = np.hstack([labels.to_numpy(object), cells.to_numpy(object)]).tolist()
        return [*names, *cells.columns], rows, labels.shape[1]

    def _cells(self) -> pd.DataFrame:
        smallest = 0.5 * 10.0**-self.decimals

        def cell(value: Any, column: str) -> str:
            if not isinstance(value, float):
                return str(value)
            if column == "p":
                return p_text(value, self.decimals)
            # A standard error must not read as zero.
            hidden = 0 < abs(value) < smallest and column in ("coef", "se(coef)", "se", "test_statistic")
            return f"{value:z.{self.decimals}{'e' if hidden or abs(value) >= 1e6 else 'f'}}"

        shown = self.table if self.columns is None else self.table[self.columns]
        cells = {name: [cell(value, name) for value in values] for name, values in shown.items()}
        table = pd.DataFrame(cells, index=self.table.index)
        if "p" in self.table and (untested := self.table["p"].isna().to_numpy()).any():
            table.loc[untested] = [NOT_ESTIMABLE if name in (table.columns[0], "p") else "-" for name in table]
        return table


def title_of(fitter: object, label: Any) -> str:
    """The heading of a fitter's summary."""
    return f"cpkit.{type(fitter).__name__}" + (f": {label}" if label else "")
