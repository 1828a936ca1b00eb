"""A frame of text that stays text wherever it is exported."""

import re
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import pandas as pd

from cpkit._storage import Stored
from cpkit.display.report import NO_MATHS, latex_text

_WIDEST = 60  # of a spreadsheet's columns, in characters
_FORMULA = re.compile(r"\s*[-+=@].", re.DOTALL)  # how a formula starts, in a spreadsheet
_SIGNED_NUMBER = re.compile(r"[-+][\d.e+-]+( \([\d.e+ -]+(to [\d.e+-]+)?\))?")  # perhaps with its limits or its spread
_MARKUP = re.compile(r"[\\`*_\[\]<>|&~$]")  # the characters that mean something within a line of Markdown


class TextTable(pd.DataFrame, Stored, tag="text table"):
    """A pandas DataFrame of text, whose names stay text in HTML, LaTeX, Excel, CSV and Markdown.

    Selecting rows or columns, renaming and joining such tables gives another. But ``style``, and a single row or
    column, are pandas' own, and escape nothing.
    """

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def __repr__(self) -> str:
        return str(self.to_string())

    def _repr_html_(self) -> str:
        return f'<div class="{NO_MATHS}">{self.to_html(border=0)}</div>'

    def to_latex(self, buf: Any = None, *, columns: Any = None, escape: bool | None = True, **options: Any) -> Any:
        """Write the table as LaTeX, with pandas' options. Every cell and name is escaped unless ``escape=False``.

        It needs Jinja2 in Python, and the package booktabs in the document.
        """
        frame = pd.DataFrame(self if columns is None else self[list(columns)])
        if escape is not False:
            frame = _escaped(frame, latex_text)
        n_labels = frame.index.nlevels if options.get("index", True) else 0
        alignment = "l" * n_labels + "r" * frame.shape[1]
        usual = {"column_format": alignment, "multirow": False, "multicolumn_format": "c", "index_names": False}
        return frame.to_latex(buf, escape=False, **usual | options)

    def to_csv(
        self, path_or_buf: Any = None, *args: Any, columns: Any = None, escape: bool = True, **options: Any
    ) -> Any:
        """Write the table as CSV, with pandas' options.

        Text that a spreadsheet would run as a formula, such as "=A1", gets an apostrophe in front, unless
        ``escape=False``.
        """
        frame = pd.DataFrame(self if columns is None else self[list(columns)])
        return (_escaped(frame, _csv_text) if escape else frame).to_csv(path_or_buf, *args, **options)

    def to_markdown(self, buf: Any = None, *, index: bool = True, escape: bool = True, **options: Any) -> Any:
        """Write the table as Markdown, with pandas' options. Every cell and name is escaped unless ``escape=False``.

        Each level of the index becomes a column, and the levels of a heading are joined. It needs tabulate.
        """
        frame = _escaped(pd.DataFrame(self), _markdown_text) if escape else pd.DataFrame(self)
        headings = frame.columns.to_frame().astype(str).to_numpy()
        frame = frame.set_axis([": ".join(filter(None, parts)) for parts in headings], axis=1)
        if index:
            frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
        return frame.to_markdown(buf, index=False, **{"disable_numparse": True} | options)

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        """Write the table to Excel, with pandas' options. No text becomes a formula, and the columns are widened.

        It needs openpyxl or XlsxWriter.
        """
        writer_options = {
            name: options.pop(name) for name in ("engine", "engine_kwargs", "storage_options") if name in options
        }
        is_open = isinstance(excel_writer, pd.ExcelWriter)
        with nullcontext(excel_writer) if is_open else pd.ExcelWriter(excel_writer, **writer_options) as writer:
            if writer.engine == "xlsxwriter":
                sheet = writer.sheets.get(sheet_name) or writer.book.add_worksheet(sheet_name)
                sheet.add_write_handler(str, _write_text)
            earlier = _text_cells(writer.book) if writer.engine == "openpyxl" else set()
            pd.DataFrame(self).to_excel(writer, sheet_name=sheet_name, **options)
            if writer.engine == "xlsxwriter":
                sheet.add_write_handler(str, lambda *_: None)  # the user's own formulas may follow
                sheet.autofit()
            elif writer.engine == "openpyxl":
                for cell, _ in _text_cells(writer.book) - earlier:
                    _keep_as_text(cell)


def ordered_index(keys: list[tuple[Any, ...]], names: list[str] | None = None) -> pd.MultiIndex:
    """An index of the keys, whose codes are in order of appearance. So pandas does not warn that it is unsorted."""
    codes, levels = zip(*(pd.factorize(pd.Series(labels, dtype=object)) for labels in zip(*keys)))
    return pd.MultiIndex(levels, codes, names=names)


def _escaped(frame: pd.DataFrame, escape: Callable[[str], str]) -> pd.DataFrame:
    """A copy of a frame, with every cell, label and name escaped if it is text."""

    def if_text(value: Any) -> Any:
        return escape(value) if isinstance(value, str) else value

    return frame.map(if_text).rename(index=if_text, columns=if_text).rename_axis(index=if_text, columns=if_text)


def _csv_text(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def _markdown_text(text: str) -> str:
    return " ".join(_MARKUP.sub(r"\\\g<0>", text).splitlines())


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> Any:
    """Write a cell as text with XlsxWriter. Returning None leaves an empty cell to its usual handling."""
    return sheet.write_string(row, column, text, *style) if text else None


def _text_cells(book: Any) -> set[tuple[Any, str]]:
    """The cells of an openpyxl workbook that hold text or a formula, each with its contents."""
    cells = (cell for sheet in book.worksheets for row in sheet.iter_rows() for cell in row)
    return {(cell, cell.value) for cell in cells if cell.value and isinstance(cell.value, str)}


def _keep_as_text(cell: Any) -> None:
    """Mark a cell as text, and widen its column. openpyxl would take "=A" for a formula, and "#N/A" for an error."""
    if cell.data_type != "s":
        cell.data_type = "s"
        cell.quotePrefix = True
    column = cell.parent.column_dimensions[cell.column_letter]
    column.width = max(column.width, min(_WIDEST, 2 + len(cell.value)))
