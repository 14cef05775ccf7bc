"""Reading FX quotes in the Open Source Risk Engine's format, where each line is a date, a key and a value."""

import re
from dataclasses import replace

from quietpath.api.errors import QuietpathError
from quietpath_app.book.reading import Settings
from quietpath_app.book.sheets import Cell, Row, Sheet
from quietpath_app.chain.columns import QuoteColumn, Term
from quietpath_app.chain.quotes import Quote
from quietpath_app.chain.table import Table, listed, shortened
from quietpath_app.chain.tenors import read_tenor

_ANY_KEY = re.compile(
    r"[A-Z_]+/[A-Z_]{4,}/\S+", re.IGNORECASE
)  # an instrument, a kind of quote, and the rest
_PAIR = r"(?P<pair>[A-Z]{3}/[A-Z]{3})"
_SPOT = re.compile(rf"FX/RATE/{_PAIR}")
_POINTS = re.compile(rf"FXFWD/RATE/{_PAIR}/(?P<tenor>\w+)")
_VOLATILITY = re.compile(rf"FX_OPTION/RATE_LNVOL/{_PAIR}/(?P<tenor>\w+)/(?P<quote>ATM|(25|10)(RR|BF))")
_TERMS = {"ATM": Term.ATM, "25RR": Term.RR25, "25BF": Term.BF25, "10RR": Term.RR10, "10BF": Term.BF10}
# Each is the points from one day to the next. Those of every other tenor are counted from the spot.
_ROLLS = ("ON", "TN", "SN")


def key_column(row: Row) -> int | None:
    """Return the index of the row's key, or None if it is no line of this format."""
    return next((index for index, cell in enumerate(row.cells) if _ANY_KEY.fullmatch(cell.text)), None)


def risk_engine_table(sheet: Sheet, settings: Settings, notes: list[str]) -> Table:
    """Return the table. The format has no header, so what was found as one is its first line."""
    key = key_column(sheet.header)
    if not key or key + 1 == len(sheet.header.cells):
        raise QuietpathError(
            f"{sheet.place(sheet.header.line)} must be a date, a key and a value, in that order."
        )
    rows = [row for row in (sheet.header, *sheet.rows) if not row.at(0).text.startswith("#")]
    columns = [
        QuoteColumn(key - 1, "date").holding(Term.VALUATION_DATE),
        QuoteColumn(key, "key"),
        QuoteColumn(key + 1, "value").holding(Term.ATM),
    ]
    cells = list(sheet.header.cells)  # which set the rows' width, even if the first line lacks its value
    cells[key - 1 : key + 2] = [Cell.of(column.header) for column in columns]
    header = Row(sheet.header.line, cells)
    return Table(replace(sheet, header=header, rows=rows), columns, settings, notes)


def read_risk_engine(table: Table) -> list[Quote]:
    """Return the quotes of those currency pairs that have volatilities."""
    _, keys, values = table.columns
    quotes, unread = [], []
    for row in table.sheet.rows:
        key = table.text(row, keys).upper()
        parts = _SPOT.fullmatch(key) or _POINTS.fullmatch(key) or _VOLATILITY.fullmatch(key)
        if not _ANY_KEY.fullmatch(key):
            table.pass_over(row)
        elif parts is None or (parts.re is _POINTS and parts["tenor"] in _ROLLS):
            unread.append(key)
        else:
            with table.skipping(row):
                table.check_whole(row)
                if (value := table.number(row, values)) is None:
                    raise table.bad(row, values, "is empty")
                quotes.append(_quote(table, row, parts, value))
    table.report(has_quotes=bool(quotes or unread))
    pairs = {quote.underlying for quote in quotes if Term.ATM in quote.values}
    if not pairs:
        raise QuietpathError(
            "There is no FX volatility, with a key such as FX_OPTION/RATE_LNVOL/EUR/USD/1Y/ATM."
        )
    table.notes += _on_the_unread(unread)
    return [quote for quote in quotes if quote.underlying in pairs]


def _quote(table: Table, row: Row, key: re.Match[str], value: float) -> Quote:
    pair = key["pair"].replace("/", "")
    if key.re is _SPOT:
        return Quote(row, 0.0, {Term.SPOT: value}, underlying=pair)
    if (tenor := read_tenor(key["tenor"])) is None:
        raise table.bad(row, table.columns[1], f"'{shortened(key['tenor'])}' is not a tenor such as 3M")
    return Quote(
        row, tenor, {Term.POINTS if key.re is _POINTS else _TERMS[key["quote"]]: value}, underlying=pair
    )


def _on_the_unread(keys: list[str]) -> list[str]:
    rolls = dict.fromkeys(parts["tenor"] for key in keys if (parts := _POINTS.fullmatch(key)))
    others = [key for key in keys if not _POINTS.fullmatch(key)]
    notes = (
        [f"Points for {listed(rolls)} are a day's roll and no outright, and were not read."] if rolls else []
    )
    return notes + ([f"These keys were not read: {listed(others)}."] if others else [])
