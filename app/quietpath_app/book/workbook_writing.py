"""Writing rows of cells as an .xlsx file."""

import io
import re
from collections.abc import Sequence
from typing import Any

import openpyxl
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from quietpath_app.book.sheets import EMPTY, Cell

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LEAST_WIDTH, _MOST_WIDTH = 12, 50  # characters; a number shows nine digits or so at the least


def write_workbook(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> bytes:
    """An entry is None, a number, text, or a `Cell` of the book that was read."""
    workbook = openpyxl.Workbook()
    sheet: Any = workbook.active
    sheet.title, sheet.freeze_panes = title, "B2"
    widths = [_LEAST_WIDTH] * len(header)
    for line, entries in enumerate([header, *rows], 1):
        for index, entry in enumerate(entries):
            if entry not in (None, "", EMPTY):
                written = _put(sheet.cell(line, index + 1), entry)
                widths[index] = max(widths[index], min(len(written) + 2, _MOST_WIDTH))
    for index, width in enumerate(widths, 1):
        sheet.cell(1, index).font = Font(bold=True)
        sheet.column_dimensions[get_column_letter(index)].width = width
    workbook.save(file := io.BytesIO())
    return file.getvalue()


def _put(target: Any, entry: Any) -> str:
    """Gives back any text that the column must be wide enough for."""
    if isinstance(entry, Cell) and entry.value is not None:
        target.value, target.number_format = entry.value, entry.number_format
        return entry.text
    if isinstance(entry, Cell):
        entry = entry.text if entry.written.startswith('="') else entry.written
    if not isinstance(entry, str):
        target.value = entry
        return ""
    target.value = _NOT_IN_XML.sub("?", entry)
    target.data_type = "s"  # or text that begins with = would be a formula
    target.quotePrefix = entry.startswith(("=", "+", "-", "@"))
    return entry
