"""Finding the header of a file of quotes, which also tells its layout."""

from dataclasses import replace
from itertools import zip_longest

from quietpath.api.errors import QuietpathError
from quietpath_app.book.columns import numbers_in
from quietpath_app.book.header import with_row_of_units
from quietpath_app.book.sheets import EMPTY, Row, Sheet, TableKind
from quietpath_app.chain import grids, risk_engine
from quietpath_app.chain.columns import QUOTED, WINGS, Term, columns_in

_NAMES_PER_NUMBER = 3  # a header has more, and a title such as Symbol, SPY, Last, 601.2 fewer
_MOST_SUMMARY_ROWS = 5  # of a table on the underlying itself, which brokers put above the chain


def names_in(row: Row) -> int:
    """Return how many known columns the row names, or 0 unless they are enough for a table of quotes."""
    numbers = numbers_in(row)
    if _NAMES_PER_NUMBER * numbers > len(row.cells) - numbers:
        return 0
    columns = [column for column in columns_in(row) if column.term]
    terms = {column.term for column in columns}
    has_symbols = Term.BID in terms and any(column.option for column in columns)  # under Calls and Puts
    is_by_strike = (terms & {Term.STRIKE, Term.SYMBOL} or has_symbols) and terms & {*QUOTED}
    is_by_delta = {Term.EXPIRY, Term.ATM} <= terms and terms & {*WINGS}
    return (
        len(columns) if (is_by_strike or is_by_delta) and _NAMES_PER_NUMBER * numbers <= len(columns) else 0
    )


def _strength(row: Row) -> int:
    return names_in(row) or int(risk_engine.key_column(row) is not None or grids.is_a_header(row))


CHAIN = TableKind(
    "quotes",
    _strength,
    "A chain needs columns such as expiry, strike, type, bid and ask, or symbol, bid and ask; "
    "volatilities need expiry, strike and iv; and an FX table needs tenor, ATM, 25RR and 25BF.",
    rare_delimiters=" ",  # as in the Open Source Risk Engine's own examples
)


def with_one_header(sheet: Sheet) -> Sheet:
    """Return the sheet with its whole header in one row, and with no repeat of that among its rows."""
    sheet = with_row_of_units(_with_second_row(_below_any_summary(sheet)))
    rows = [row for row in sheet.rows if _names(row) != _names(sheet.header)]
    for row in (each for each in rows if not numbers_in(each) and _is_a_whole_header(each)):
        place = sheet.place(row.line)
        raise QuietpathError(f"{place} is another header; put each table in a file of its own.")
    return replace(sheet, rows=rows)


def _names(row: Row) -> list[str]:
    return [cell.text.lower() for cell in row.cells if cell.text]


def _is_a_whole_header(row: Row) -> bool:
    """Return whether the row is a header, and more than a banner of Calls, Strike and Puts."""
    return bool(names_in(row)) and any(each.term in QUOTED and not each.option for each in columns_in(row))


def _below_any_summary(sheet: Sheet) -> Sheet:
    """Return the sheet with a first small table, such as Symbol, Last, Bid and Ask, among its titles."""
    if any(column.term == Term.STRIKE for column in columns_in(sheet.header)):
        return sheet
    for place, row in enumerate(sheet.rows[:_MOST_SUMMARY_ROWS]):
        if names_in(row) and _names(row) != _names(sheet.header):
            titles = [*sheet.titles, sheet.header, *sheet.rows[:place]]
            return replace(sheet, titles=titles, header=row, rows=sheet.rows[place + 1 :])
    return sheet


def _with_second_row(sheet: Sheet) -> Sheet:
    """Return the sheet with a banner that holds some of the names joined to the row that holds the rest."""
    if not sheet.rows or numbers_in(second := sheet.rows[0]):
        return sheet
    if not any(column.term in QUOTED and not column.option for column in columns_in(second)):
        return sheet
    pairs = zip_longest(sheet.header.cells, second.cells, fillvalue=EMPTY)
    header = Row(second.line, [below if below.text else above for above, below in pairs])
    return replace(sheet, titles=[*sheet.titles, sheet.header], header=header, rows=sheet.rows[1:])
