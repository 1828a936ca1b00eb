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

# Signs and Greek letters, as LaTeX's mathematics. A Greek letter that looks like a Latin one has no command.
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA") for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_SIGNS = (
    {"×": r"\times", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "±": r"\pm", "−": "-", "∞": r"\infty"}
    | {"\N{MICRO SIGN}": r"\mu", "\N{INCREMENT}": r"\Delta", "\N{OHM SIGN}": r"\Omega"}
    | {"ς": r"\varsigma", "\N{GREEK SMALL LETTER OMICRON}": "o"}
    | {letter: f"\\{name.lower()}" for letter, name in _GREEK.items()}
    | {letter: f"\\{_GREEK[letter.lower()].title()}" for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"}
    | {letter: f"\\mathrm{{{latin}}}" for letter, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX")}  # noqa: RUF001
)

# A bracket or a star that opens a row would be read as an option of the line break before it.
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
    | {sign: f"${code}$" for sign, code in _SIGNS.items()}
)


@dataclass
class Report:
    """A title, a header and a table. A row whose p-value is missing reads "not estimable"."""

    title: str
    header: Mapping[str, Any]
    table: pd.DataFrame
    decimals: int = 2
    columns: Sequence[str] | None = None  # those shown, if not all

    def select(self, columns: Sequence[str] | None) -> "Report":
        """A report that shows only these columns of the table. With None, it is unchanged."""
        if columns is None:
            return self
        columns = [columns] if isinstance(columns, str) else columns
        if absent := [column for column in columns if column not in self.table]:
            raise ValueError(f"The summary has no column {listing(absent)}. It has {listing(self.table)}.")
        return replace(self, columns=list(columns))

    def show(self, style: str | None = None) -> None:
        """Print in a style; by default as HTML in a notebook, and as text elsewhere."""
        one_of("style", style, ("ascii", "html", "latex", None))
        if style is None and _in_notebook():
            sys.modules["IPython.display"].display_html(self.html(), raw=True)
        elif style == "html":
            print(self.html())
        elif style == "latex":
            print(self.latex())
        else:
            print(self.text())

    def text(self) -> str:
        table = table_lines(self._cells(), self._has_names) if len(self.table) else ["No rows."]
        return "\n".join([*wrap(self.title), *header_lines(self.header), "", *table])

    def html(self) -> str:
        names, rows, n_labels = self._rows()
        header = "".join(_html_row(item, n_headings=1) for item in self.header.items())
        head = _html_row(names, n_headings=len(names))
        body = "".join(_html_row(row, n_headings=n_labels) for row in rows)
        return (
            f'<div class="{NO_MATHS}"><table><caption>{html.escape(self.title)}</caption>'
            f"{header}</table><table><thead>{head}</thead><tbody>{body}</tbody></table></div>"
        )

    def latex(self) -> str:
        names, rows, n_labels = self._rows()
        header = _tabular("ll", [("model", self.title), *self.header.items()])
        alignment = "l" * n_labels + "r" * (len(names) - n_labels)
        return header + "\n\n" + _tabular(alignment, [names], rows)

    @property
    def _has_names(self) -> bool:
        """Whether the rows have names to show, and not just numbers."""
        return not isinstance(self.table.index, pd.RangeIndex)

    def _rows(self) -> tuple[list[Any], list[list[Any]], int]:
        """The columns' names, the rows with their labels first, and the number of labels in each row."""
        cells = self._cells()
        labels = cells.index.to_frame() if self._has_names else cells.iloc[:, :0]
        n_labels = labels.shape[1]
        label_names = [name or "" for name in cells.index.names][:n_labels]
        rows = np.hstack([labels.to_numpy(object), cells.to_numpy(object)]).tolist()
        return [*label_names, *cells.columns], rows, n_labels

    def _cells(self) -> pd.DataFrame:
        """The columns that are shown, as text."""
        shown = self.table if self.columns is None else self.table[self.columns]
        cells = {name: [_cell(value, name, self.decimals) for value in values] for name, values in shown.items()}
        table = pd.DataFrame(cells, index=self.table.index)
        if "p" in self.table:
            untested = self.table["p"].isna().to_numpy()
            if untested.any():
                table.loc[untested] = [NOT_ESTIMABLE if name in (table.columns[0], "p") else "-" for name in table]
        return table


def title_of(fitter: object, label: Any) -> str:
    """The heading of a fitter's summary."""
    return f"cpkit.{type(fitter).__name__}" + (f": {label}" if label else "")


def latex_text(text: str) -> str:
    """Text that LaTeX shows as typed."""
    return text.translate(_LATEX)


def _cell(value: Any, column: str, decimals: int) -> str:
    """One value of a table as text. An exponent is used for a huge number, and for one that must not read as zero."""
    if not isinstance(value, float):
        return str(value)
    if column == "p":
        return p_text(value, decimals)
    rounds_to_zero = 0 < abs(value) < 0.5 * 10.0**-decimals
    must_show = column in ("coef", "se(coef)", "se", "test_statistic")
    notation = "e" if (rounds_to_zero and must_show) or abs(value) >= 1e6 else "f"
    return f"{value:z.{decimals}{notation}}"


def _in_notebook() -> bool:
    """Whether IPython is running with a kernel. This does not import IPython."""
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_shell is not None and hasattr(get_shell(), "kernel")


def _html_row(values: Sequence[Any], n_headings: int) -> str:
    """A row of an HTML table, whose first cells are headings."""
    cells = []
    for place, value in enumerate(values):
        tag = "th" if place < n_headings else "td"
        cells.append(f"<{tag}>{html.escape(str(value))}</{tag}>")
    return "<tr>" + "".join(cells) + "</tr>"


def _tabular(alignment: str, *blocks: Sequence[Sequence[Any]]) -> str:
    """A LaTeX table, with a rule between its blocks of rows."""
    texts = ["".join(map(_latex_row, block)) for block in blocks]
    return f"\\begin{{tabular}}{{{alignment}}}\n" + "\\hline\n".join(texts) + "\\end{tabular}"


def _latex_row(values: Sequence[Any]) -> str:
    return " & ".join(latex_text(str(value)) for value in values) + " \\\\\n"
