"""A frame of text that stays text wherever it is exported."""

from contextlib import nullcontext
from typing import Any

import pandas as pd

from cpkit._storage import Stored
from cpkit.display.report import NO_MATHS, latex_text

_WIDEST = 60  # of a spreadsheet's columns, in characters


class TextTable(pd.DataFrame, Stored, tag="text table"):
    """A pandas DataFrame of text, whose names stay as typed in ``to_html``, ``to_latex`` and ``to_excel``.

    Selecting, renaming and joining such tables gives another.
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
            frame = frame.map(_escaped).rename(index=_escaped, columns=_escaped)
            frame = frame.rename_axis(index=_escaped, columns=_escaped)
        n_labels = frame.index.nlevels if options.get("index", True) else 0
        alignment = "l" * n_labels + "r" * frame.shape[1]
        usual = {"column_format": alignment, "multirow": False, "multicolumn_format": "c", "index_names": False}
        return frame.to_latex(buf, escape=False, **usual | options)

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
            pd.DataFrame(self).to_excel(writer, sheet_name=sheet_name, **options)
            if writer.engine == "xlsxwriter":
                sheet.add_write_handler(str, lambda *_: None)  # the user's own formulas may follow
                sheet.autofit()
            elif writer.engine == "openpyxl":
                _keep_as_text(writer.sheets[sheet_name], self._texts())

    def _texts(self) -> set[str]:
        """Every cell, label and name in the table, as text."""
        texts = {str(name) for name in [*self.index.names, *self.columns.names]}
        for part in (self, self.index.to_frame(), self.columns.to_frame()):
            texts.update(map(str, part.to_numpy(object).flat))
        return texts


def ordered_index(keys: list[tuple[Any, ...]], names: list[str] | None = None) -> pd.MultiIndex:
    """An index of the keys, whose codes are in order of appearance. So pandas does not warn that it is unsorted."""
    codes, levels = zip(*(pd.factorize(pd.Series(labels, dtype=object)) for labels in zip(*keys)))
    return pd.MultiIndex(levels, codes, names=names)


def _escaped(value: Any) -> Any:
    return latex_text(value) if isinstance(value, str) else value


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> Any:
    """Write a cell as text with XlsxWriter. Returning None leaves an empty cell to its usual handling."""
    return sheet.write_string(row, column, text, *style) if text else None


def _keep_as_text(sheet: Any, texts: set[str]) -> None:
    """Mark the table's cells as text, and widen their columns.

    Otherwise openpyxl takes "=A" for a formula, and "#N/A" for an error.
    """
    for cells in sheet.iter_cols():
        written = [cell for cell in cells if cell.value and cell.value in texts]
        for cell in written:
            if cell.data_type != "s":
                cell.data_type = "s"
                cell.quotePrefix = True
        if written:
            column = sheet.column_dimensions[written[0].column_letter]
            longest = max(len(cell.value) for cell in written)
            column.width = max(column.width, min(_WIDEST, 2 + longest))
