"""The rows of a book that are not trades: totals, headings and closing remarks."""

import re
from dataclasses import replace

from quietpath_app.book.columns import Column, Role
from quietpath_app.book.damage import is_marked
from quietpath_app.book.descriptions import terms_in
from quietpath_app.book.sheets import Row, Sheet

_LABEL = re.compile(
    r"\b((sub|grand) ?)?(totals?|totale|totaal|summe|gesamt|sum|net|average|count)\b", re.IGNORECASE
)
_A_VALUE = re.compile(r"[{\[].*|\W*\d[^a-z]*(e[+-]?\d+|[a-z]{0,3}[^a-z]*)", re.DOTALL)  # and not a sentence
_AN_ID = re.compile(r"(?=.*\d)[\w.-]+")
_A_WORD = re.compile(r"\w\S*")
_FEWEST_TERMS = 5  # of a whole trade: a spot, a rate, a volatility, a maturity and what it is


def _is_a_trade(row: Row, columns: list[Column], breaks_off: bool) -> bool:
    """A total may have sums under a few of the terms. A trade may have lost its terms, and then fails."""
    filled = [(column, text) for column in columns if (text := row.at(column.index).text) not in ("", "-")]
    terms = [text for column, text in filled if column.is_read]
    if len(terms) >= _FEWEST_TERMS or is_marked(row):
        return True
    if any(
        _LABEL.search(text) for column, text in filled if not column.field.endswith((".combine", ".average"))
    ):
        return False
    if any(_A_VALUE.fullmatch(text[:100]) for text in terms):
        return True
    if breaks_off and all(_A_WORD.fullmatch(text) or terms_in(text) for _, text in filled):
        return True  # what is left of one; a closing remark is a sentence
    has_a_size = any(column.role == Role.QUANTITY for column, _ in filled)
    return any(
        has_a_size or _AN_ID.fullmatch(text[:100]) for column, text in filled if column.role == Role.ID
    )


def without_footers(sheet: Sheet, columns: list[Column], notes: list[str]) -> Sheet:
    trades = []
    for row in sheet.rows:
        breaks_off = row.line == sheet.cut_off_line and bool(sheet.form and sheet.form.ends_mid_line)
        if _is_a_trade(row, columns, breaks_off):
            trades.append(row)
        else:
            label = next(cell.text for cell in row.cells if cell.text)
            notes.append(f"{sheet.place(row.line)} ({label[:40]}) is not a trade, and was skipped.")
    return replace(sheet, rows=trades)
