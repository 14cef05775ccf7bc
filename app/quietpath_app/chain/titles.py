"""What the lines above a header say of the market, as Cboe's do of the spot and the date."""

import re
from collections.abc import Container, Iterator
from itertools import pairwise

from quietpath_app.book.dates import date_within
from quietpath_app.book.numbers import is_number
from quietpath_app.book.sheets import Cell, Row
from quietpath_app.chain.columns import QuoteColumn, Term, quote_column
from quietpath_app.chain.table import Table, words_of

_LAST_PRICE = re.compile(
    r"last( price| sale)?|[\^$.]?[A-Z.]+ \(.+\)", re.IGNORECASE
)  # or `SPX (S&P 500 INDEX)`
_OF_A_MOMENT = re.compile(r"\d:\d\d|\b(as of|date|on)\b", re.IGNORECASE)
_OF_AN_EXPIRY = re.compile(r"\bexpir.*", re.IGNORECASE)


def _labelled_cells(titles: list[Row]) -> Iterator[tuple[str, Row, int]]:
    """Yield each label with the place of a cell that may be its value: after a colon, beside it or below."""
    for row, below in pairwise([*titles, Row(0, [])]):
        for index, cell in enumerate(row.cells):
            label, _, value = (each.strip() for each in cell.text.partition(":"))
            if value:
                yield label, Row(row.line, [Cell.of(value)] * (index + 1)), index
            elif label:
                yield label, row, index + 1
                yield label, below, index


def number_in_titles(table: Table, term: Term) -> tuple[float, Row] | None:
    """Return the first number that is labelled as the term, and its line."""
    for label, row, index in _labelled_cells(table.sheet.titles):
        column = quote_column(index, label)
        if term == Term.SPOT and column.term in (None, Term.PRICE) and _LAST_PRICE.fullmatch(label):
            column = QuoteColumn(index, label).holding(Term.SPOT)
        if column.term == term and is_number(row.at(index).text):
            number = table.number(row, column)
            return None if number is None else (number, row)
    return None


def dates_in_titles(table: Table, expiries: Container[object]) -> dict[str, Row]:
    """Return the dates on which the quotes may have been taken. A bare date may only head an expiry."""
    found: dict[str, Row] = {}
    for row in table.sheet.titles:
        words = _OF_AN_EXPIRY.sub("", words_of(row))
        try:
            day = date_within(words, table.order)
        except ValueError as error:
            raise table.bad(row, None, f"{error}, or --valuation-date.") from None
        if day and (day not in expiries or _OF_A_MOMENT.search(words)):
            found.setdefault(day, row)
    return found
