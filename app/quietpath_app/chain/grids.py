"""Reading a grid of implied volatilities, with expiries down and strikes across or the other way round."""

import re

from quietpath.api.errors import QuietpathError
from quietpath_app.book.dates import looks_like_a_date
from quietpath_app.book.numbers import is_number
from quietpath_app.book.reading import Settings
from quietpath_app.book.sheets import Row, Sheet
from quietpath_app.chain.columns import QuoteColumn, Term, quote_column
from quietpath_app.chain.percentages import are_percentages, in_percent
from quietpath_app.chain.quotes import Expiry, Quote
from quietpath_app.chain.table import Table
from quietpath_app.chain.tenors import read_tenor

_AXES = (Term.EXPIRY, Term.STRIKE)


def _is_a_time(text: str) -> bool:
    return looks_like_a_date(text) or read_tenor(text) is not None


def _first_column(header: Row) -> QuoteColumn:
    """Return the column that the corner names. In `Expiry \\ Strike`, the first word is the rows'."""
    return quote_column(0, re.split(r"[/\\]", header.at(0).text)[0].strip())


def is_a_header(row: Row) -> bool:
    """Return whether the row is a corner, and then strikes or expiries. By a named corner, most will do."""
    across = [cell.text for cell in row.cells[1:] if cell.text]
    labels = max(sum(map(is_number, across)), sum(map(_is_a_time, across)))
    if row.at(0).text:
        return labels > max(1, len(across) / 2) and _first_column(row).term in _AXES
    return labels == len(across) > 1


def grid_table(sheet: Sheet, settings: Settings, notes: list[str]) -> Table:
    """Return the table. Dates and tenors show which way the expiries run, and otherwise the corner does."""
    first = _first_column(sheet.header)
    if any(_is_a_time(cell.text) for cell in sheet.header.cells[1:]):
        first = first if first.term == Term.STRIKE else QuoteColumn(0, first.header).holding(Term.STRIKE)
    elif any(_is_a_time(row.at(0).text) for row in sheet.rows):
        first = first if first.term == Term.EXPIRY else QuoteColumn(0, first.header).holding(Term.EXPIRY)
    elif first.term not in _AXES:
        place = sheet.place(sheet.header.line, 0)
        raise QuietpathError(f"{place} is empty; write expiry or strike there, to say what is below it.")
    across = [
        QuoteColumn(index, cell.text).holding(Term.VOLATILITY)
        for index, cell in enumerate(sheet.header.cells)
        if index and any(row.at(index).text for row in sheet.rows)
    ]
    return Table(sheet, [first, *across], settings, notes)


def read_grid(table: Table) -> list[Quote]:
    (first, *across), header = table.columns, table.sheet.header
    [other_axis] = (each for each in _AXES if each != first.term)
    tops = [_label(table, header, QuoteColumn(each.index, "").holding(other_axis)) for each in across]
    if are_percentages(table, across):
        across = [in_percent(column) for column in across]
    quotes = []
    for row in table.sheet.rows:
        if not any(is_number(row.at(column.index).text) for column in across):
            table.pass_over(row)
            continue
        for column, top in zip(across, tops, strict=True):
            with table.skipping(row):
                table.check_whole(row)
                left = _label(table, row, first)
                expiry, strike = (left, top) if first.term == Term.EXPIRY else (top, left)
                if table.number(row, column) and (volatility := table.positive(row, column)):
                    quotes.append(Quote(row, expiry, {Term.VOLATILITY: volatility}, float(strike)))
    table.report(has_quotes=bool(quotes))
    table.notes.append(
        f"Read a grid of {len(quotes):,} implied volatilities, with a row for each {first.term}."
    )
    return quotes


def _label(table: Table, row: Row, column: QuoteColumn) -> Expiry:
    label = table.expiry(row, column) if column.term == Term.EXPIRY else table.positive(row, column)
    if label is None:
        raise table.bad(row, column, "is empty")
    return label
