"""Writing rows of cells as an .xlsx file."""

import io
import re
from collections.abc import Sequence
from typing import Any

import openpyxl
from openpyxl.packaging.custom import StringProperty
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from quietpath.api.errors import InvalidRequestError
from quietpath_app.book.sheets import EMPTY, Cell
from quietpath_app.book.workbooks import MARK_PROPERTY

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LEAST_WIDTH, _MOST_WIDTH = 12, 50  # characters; a number shows nine digits or so at the least
_MOST_CHARACTERS, _MOST_COLUMNS = 32_767, 16_384  # that a workbook holds in a cell, and in a row


def check_fit(grid: Sequence[Sequence[Any]]) -> None:
    """Refuse what a workbook cannot hold, since openpyxl would cut it without a word."""
    advice = "write the results as CSV"
    for line, entries in enumerate(grid, 1):
        if len(entries) > _MOST_COLUMNS:
            raise InvalidRequestError(f"A workbook holds at most {_MOST_COLUMNS:,} columns; {advice}.")
        for number, entry in enumerate(entries, 1):
            text = entry.written if isinstance(entry, Cell) else entry
            if isinstance(text, str) and len(text) > _MOST_CHARACTERS:
                raise InvalidRequestError(
                    f"The cell {get_column_letter(number)}{line} would have {len(text):,} characters, "
                    f"and a workbook holds at most {_MOST_CHARACTERS:,}; {advice}."
                )


def write_workbook(
    title: str,
    header: Sequence[Any],
    rows: Sequence[Sequence[Any]],
    decimal_mark: str | None = None,
) -> bytes:
    """Return the file. An entry is None, a number, text, or a `Cell` of the book that was read.

    The book's decimal mark goes with it, so that numbers in text keep their meaning.
    """
    check_fit([header, *rows])
    workbook: Any = openpyxl.Workbook()
    if decimal_mark:
        workbook.custom_doc_props.append(StringProperty(MARK_PROPERTY, decimal_mark))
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
