"""Rows whose fault a priced book would hide: one that is cut off, or has more cells than the header.

The output gives every row the same width. So such a row comes back with a mark in a further column, and is
refused until the user has cleared that.
"""

from quietpath_app.book.columns import Column
from quietpath_app.book.fields import Takes, takes
from quietpath_app.book.numbers import reads_either_way
from quietpath_app.book.sheets import Row, Sheet

HEADER, MARK = "damage", "#DAMAGED!"


def is_cut_short(header: Row, rows: list[Row], ends_mid_line: bool) -> bool:
    """Return whether the last row lacks cells, unless the file leaves out every row's last empty ones."""
    width = max(index for index, cell in enumerate(header.cells) if cell.text) + 1
    if not rows or len(rows[-1].cells) >= width:
        return False
    is_ragged = any(width / 2 < len(row.cells) < width for row in rows[:-1])  # a heading is shorter still
    return ends_mid_line or not is_ragged


def is_marked(row: Row) -> bool:
    return any(cell.text.startswith(MARK) for cell in row.cells)


def check(sheet: Sheet, row: Row, width: int) -> None:
    """Raise ValueError if the row is damaged. `width` is the number of the book's columns."""
    if is_marked(row):
        raise ValueError(f"was damaged in an earlier file; mend it, and clear its {MARK} cell")
    if sheet.form is None:
        return
    delimiter = sheet.form.delimiter
    if row.line == sheet.cut_off_line:
        raise ValueError(
            f"is cut off: the file ends before the row does. If it is whole, close any quote, "
            f"and add a '{delimiter}' for each empty cell"
        )
    for number, cell in enumerate(row.cells[width:], width + 1):
        if cell.text:
            raise ValueError(
                f"'{cell.text}' is in column {number}, which has no name; quote any '{delimiter}'"
            )


def mark_of(sheet: Sheet, row: Row, width: int) -> str | None:
    """Return the mark that a damaged row comes back with. It keeps any cells that have no column."""
    if row.line == sheet.cut_off_line:
        return f"{MARK} cut off"
    surplus = [cell.written for cell in row.cells[width:] if cell.text]
    return f"{MARK} {' | '.join(surplus)}" if surplus else None


def mark_of_a_doubtful_number(row: Row, columns: list[Column]) -> str | None:
    """Return a mark for a workbook's row with text such as 1.250, which a CSV file's form would settle."""
    for column in (each for each in columns if each.field not in ("", "reference")):
        cell = row.at(column.index)
        if cell.value is None and reads_either_way(cell.text) and Takes.COUNT not in takes(column.field):
            return f"{MARK} {cell.text} under {column.header} could be read in two ways"
    return None
