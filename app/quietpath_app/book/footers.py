"""The rows of a book that are not trades: totals, headings and closing remarks."""

import re
from dataclasses import replace

from quietpath_app.book.columns import Column, Role
from quietpath_app.book.numbers import is_number
from quietpath_app.book.sheets import Row, Sheet

_LABEL = re.compile(
    r"\b((sub|grand) ?)?(totals?|totale|totaal|summe|gesamt|sum|average|mean"
    r"|count|rows|records|trades|end)\b",
    re.IGNORECASE,
)
_NO_WORD = re.compile(r"-|#[A-Z/0]+[!?]?")  # an empty sum, or one that failed


def _is_no_trade(row: Row, columns: list[Column], is_at_the_end: bool) -> bool:
    """A row that has a trade's id and no terms is a trade, and fails as one."""
    filled = [(index, cell.text) for index, cell in enumerate(row.cells) if cell.text]
    by_index = {column.index: column for column in columns}
    words = [(index, text) for index, text in filled if not is_number(text) and not _NO_WORD.fullmatch(text)]
    if len(words) == 1 and _LABEL.search(words[0][1]):
        column = by_index.get(words[0][0])
        return not (column and column.field.endswith((".combine", ".average")))
    if len(filled) == 1 and words:
        return filled[0][1].startswith("#") or " " in filled[0][1] or bool(re.fullmatch(r"\W+", filled[0][1]))
    has_terms = any(column.is_read and row.at(column.index).text for column in columns)
    has_id = any(column.role == Role.ID and row.at(column.index).text for column in columns)
    is_labelled = any(_LABEL.search(text) for _, text in words)
    return not has_terms and (is_labelled or (is_at_the_end and not has_id))


def without_footers(sheet: Sheet, columns: list[Column], notes: list[str]) -> Sheet:
    trades: list[Row] = []
    skipped: list[Row] = []
    for row in reversed(sheet.rows):
        (skipped if _is_no_trade(row, columns, is_at_the_end=not trades) else trades).append(row)
    for row in reversed(skipped):
        label = next(cell.text for cell in row.cells if cell.text)
        notes.append(f"{sheet.place(row.line)} ({label[:40]}) is not a trade, and was skipped.")
    return replace(sheet, rows=trades[::-1])
